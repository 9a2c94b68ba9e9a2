"""Losses of a prediction ``z`` against a target ``b``, elementwise, with ``r = z - b``."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from . import _checks
from ._backend import Array, namespace

__all__ = [
    "Biweight",
    "GemanMcClure",
    "Huber",
    "Logistic",
    "Loss",
    "Poisson",
    "Squared",
    "SquaredHinge",
    "StudentT",
    "Tukey",
]


class Loss(ABC):
    """A loss and its first two derivatives in ``z``, each on arrays of one backend."""

    # Whether the second derivative is the same everywhere.
    _quadratic = False
    # Whether the loss can fall for ever as z runs off, so that there may be no minimiser.
    _open_ended = False
    # Whether it flattens for large residuals, where Newton's model is then too bold.
    _robust = False
    # Whether its second derivative can vanish, or turn negative, at rows that matter.
    _flat_in_places = True

    def __init_subclass__(cls) -> None:
        # What the solver knows of a built-in loss need not hold for one that changes it.
        if "value" in vars(cls):
            cls._quadratic = vars(cls).get("_quadratic", False)

    @abstractmethod
    def value(self, z: Array, b: Array) -> Array: ...

    @abstractmethod
    def derivative(self, z: Array, b: Array) -> Array: ...

    @abstractmethod
    def second_derivative(self, z: Array, b: Array) -> Array: ...

    @property
    def convex(self) -> bool:
        """Whether the second derivative is never negative."""
        return False

    @property
    def curvature_bound(self) -> float | None:
        """The largest absolute second derivative, if there is one."""
        return None

    def _check_targets(self, b: Array) -> None:  # noqa: B027
        """Raise ``ValueError`` for targets outside the loss's domain."""

    def _curvature_given(self, slopes: Array, z: Array, b: Array) -> Array:
        """The second derivative, roughly, where the first is known to be ``slopes``."""
        return self.second_derivative(z, b)

    def _safe_curvature(self, z: Array, b: Array) -> Array:
        """A nonnegative curvature to lean on where the second derivative misleads."""
        xp, bound = namespace(z), self.curvature_bound
        return xp.abs(self.second_derivative(z, b)) if bound is None else xp.full_like(z, bound)

    def _safe_share(self, z: Array, b: Array, blend: Array) -> Array:
        """How far each row leans on the safe curvature, when the solver asks for ``blend``."""
        return blend


class _ConvexLoss(Loss):
    @property
    def convex(self) -> bool:
        return True


@dataclass(frozen=True)
class Squared(_ConvexLoss):
    """``r**2 / 2``."""

    _quadratic = True
    _flat_in_places = False

    @property
    def curvature_bound(self) -> float:
        return 1.0

    def value(self, z: Array, b: Array) -> Array:
        r = z - b
        return 0.5 * r * r

    def derivative(self, z: Array, b: Array) -> Array:
        return z - b

    def second_derivative(self, z: Array, b: Array) -> Array:
        return namespace(z).ones_like(z)


class _MarginLoss(_ConvexLoss):
    def _check_targets(self, b: Array) -> None:
        xp = namespace(b)
        if not xp.all(xp.abs(b) == 1):
            raise ValueError(
                f"b must hold the labels -1 and 1 for {type(self).__name__}. "
                "For labels 0 and 1, pass 2 * b - 1."
            )


@dataclass(frozen=True)
class Logistic(_MarginLoss):
    """``log(1 + exp(-b z))``, for labels -1 and 1."""

    _open_ended = True
    _flat_in_places = False

    @property
    def curvature_bound(self) -> float:
        return 0.25

    def value(self, z: Array, b: Array) -> Array:
        xp = namespace(z)
        return xp.log1p(xp.exp(-xp.abs(z))) - xp.minimum(b * z, 0.0)

    def derivative(self, z: Array, b: Array) -> Array:
        return b / (-1 - namespace(z).exp(b * z))

    def second_derivative(self, z: Array, b: Array) -> Array:
        xp = namespace(z)
        odds = xp.exp(-xp.abs(z))
        return odds / xp.square(1 + odds)

    def _curvature_given(self, slopes: Array, z: Array, b: Array) -> Array:
        return (-b - slopes) * slopes


@dataclass(frozen=True)
class SquaredHinge(_MarginLoss):
    """``max(0, 1 - b z)**2``, for labels -1 and 1."""

    @property
    def curvature_bound(self) -> float:
        return 2.0

    def value(self, z: Array, b: Array) -> Array:
        xp = namespace(z)
        return xp.square(xp.maximum(1 - b * z, 0.0))

    def derivative(self, z: Array, b: Array) -> Array:
        return -2 * b * namespace(z).maximum(1 - b * z, 0.0)

    def second_derivative(self, z: Array, b: Array) -> Array:
        return 2 * namespace(z).astype(b * z < 1, z.dtype)

    def _safe_share(self, z: Array, b: Array, blend: Array) -> Array:
        # The rows just past the margin are those that cut steps short. An even share would
        # either miss them or hold the far ones too, and steps would zigzag.
        return 1 / (1 + namespace(z).square((b * z - 1) / blend))


@dataclass(frozen=True)
class Poisson(_ConvexLoss):
    """``exp(z) - b z``, for counts ``b >= 0``."""

    _open_ended = True
    _flat_in_places = False

    def _check_targets(self, b: Array) -> None:
        if namespace(b).any(b < 0):
            raise ValueError("b must not be negative for Poisson. Pass counts or rates.")

    def value(self, z: Array, b: Array) -> Array:
        return namespace(z).exp(z) - b * z

    def derivative(self, z: Array, b: Array) -> Array:
        xp = namespace(z)
        # Near 0, exp would round away the digits of z that a count of 1 is fitted by.
        return xp.where(xp.abs(z) < 0.5, xp.expm1(z) + (1 - b), xp.exp(z) - b)

    def second_derivative(self, z: Array, b: Array) -> Array:
        return namespace(z).exp(z)

    def _safe_curvature(self, z: Array, b: Array) -> Array:
        xp = namespace(z)
        return xp.maximum(xp.exp(z), b)


class _RobustLoss(Loss):
    """An even loss of ``r`` whose weight ``loss'(r) / r`` falls with ``|r|``.

    That weight is the curvature of a parabola that touches the loss at ``r`` and lies above it.
    """

    _robust = True

    @abstractmethod
    def _weight(self, r: Array) -> Array: ...

    def derivative(self, z: Array, b: Array) -> Array:
        r = z - b
        return r * self._weight(r)

    def _safe_curvature(self, z: Array, b: Array) -> Array:
        return self._weight(z - b)


@dataclass(frozen=True)
class StudentT(_RobustLoss):
    """``log(1 + r**2 / nu)``."""

    nu: float

    def __post_init__(self) -> None:
        _checks.set_number(self, "nu", above=0)

    @property
    def curvature_bound(self) -> float:
        return 2 / self.nu

    def value(self, z: Array, b: Array) -> Array:
        r = z - b
        return namespace(z).log1p(r * r / self.nu)

    def _weight(self, r: Array) -> Array:
        return 2 / (self.nu + r * r)

    def second_derivative(self, z: Array, b: Array) -> Array:
        weight = self._weight(z - b)
        return weight * (self.nu * weight - 1)


class _BoundedLoss(_RobustLoss):
    """``height * r**2 / (r**2 + width)``."""

    _height: float
    _width: float

    @property
    def curvature_bound(self) -> float:
        return 2 * self._height / self._width

    def _nearness(self, r: Array) -> Array:
        return self._width / (r * r + self._width)

    def value(self, z: Array, b: Array) -> Array:
        r = z - b
        return self._height * r * (r / (r * r + self._width))

    def _weight(self, r: Array) -> Array:
        near = self._nearness(r)
        return self.curvature_bound * near * near

    def second_derivative(self, z: Array, b: Array) -> Array:
        near = self._nearness(z - b)
        return self.curvature_bound * near * near * (4 * near - 3)


@dataclass(frozen=True)
class GemanMcClure(_BoundedLoss):
    """``2 r**2 / (r**2 + 4)``."""

    _height = 2.0
    _width = 4.0


@dataclass(frozen=True)
class Biweight(_BoundedLoss):
    """``r**2 / (r**2 + 1)``, as in Zhu and Qian's paper. Tukey's biweight is ``Tukey``."""

    _height = 1.0
    _width = 1.0


@dataclass(frozen=True)
class Huber(_RobustLoss, _ConvexLoss):
    """``r**2 / 2`` up to ``|r| = delta``, and ``delta * (|r| - delta / 2)`` beyond."""

    delta: float

    def __post_init__(self) -> None:
        _checks.set_number(self, "delta", above=0)

    @property
    def curvature_bound(self) -> float:
        return 1.0

    def value(self, z: Array, b: Array) -> Array:
        xp = namespace(z)
        size = xp.abs(z - b)
        inner = xp.minimum(size, self.delta)
        return inner * (size - 0.5 * inner)

    def _weight(self, r: Array) -> Array:
        xp = namespace(r)
        return self.delta / xp.maximum(xp.abs(r), self.delta)

    def second_derivative(self, z: Array, b: Array) -> Array:
        xp = namespace(z)
        return xp.astype(xp.abs(z - b) <= self.delta, z.dtype)


@dataclass(frozen=True)
class Tukey(_RobustLoss):
    """``c**2 / 6 * (1 - (1 - (r / c)**2)**3)`` up to ``|r| = c``, and ``c**2 / 6`` beyond."""

    c: float

    def __post_init__(self) -> None:
        _checks.set_number(self, "c", above=0)

    @property
    def curvature_bound(self) -> float:
        return 1.0

    def _reach(self, r: Array) -> Array:
        xp = namespace(r)
        return xp.minimum(xp.square(r / self.c), 1.0)

    def value(self, z: Array, b: Array) -> Array:
        t = self._reach(z - b)
        return self.c**2 / 6 * t * (3 + t * (t - 3))

    def _weight(self, r: Array) -> Array:
        return namespace(r).square(1 - self._reach(r))

    def second_derivative(self, z: Array, b: Array) -> Array:
        t = self._reach(z - b)
        return (1 - t) * (1 - 5 * t)
