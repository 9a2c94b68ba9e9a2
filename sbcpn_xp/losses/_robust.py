"""Losses that flatten for large residuals."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

from .. import _checks
from .._backend import Array, namespace
from ._base import ConvexLoss, StatedLoss


class RobustLoss(StatedLoss):
    """An even loss of ``r`` whose weight ``loss'(r) / r`` falls with ``|r|``.

    That weight, as in IRLS, is the curvature of a parabola that touches the loss at ``r`` and
    lies above it.
    """

    is_robust = True

    @abstractmethod
    def _weight(self, r: Array) -> Array: ...

    def derivative(self, z: Array, b: Array) -> Array:
        r = z - b
        return r * self._weight(r)

    def _safe_curvature(self, z: Array, b: Array) -> Array:
        return self._weight(z - b)


@dataclass(frozen=True)
class StudentT(RobustLoss):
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


class _BoundedLoss(RobustLoss):
    """``height * r**2 / (r**2 + width)``."""

    _height: float
    _width: float

    @property
    def curvature_bound(self) -> float:
        return 2 * self._height / self._width

    def _decay(self, r: Array) -> Array:
        return self._width / (r * r + self._width)

    def value(self, z: Array, b: Array) -> Array:
        r = z - b
        return self._height * r * (r / (r * r + self._width))

    def _weight(self, r: Array) -> Array:
        decay = self._decay(r)
        return self.curvature_bound * decay * decay

    def second_derivative(self, z: Array, b: Array) -> Array:
        decay = self._decay(z - b)
        return self.curvature_bound * decay * decay * (4 * decay - 3)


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
class Huber(RobustLoss, ConvexLoss):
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

    def derivative(self, z: Array, b: Array) -> Array:
        xp = namespace(z)
        return xp.minimum(xp.maximum(z - b, -self.delta), self.delta)

    def second_derivative(self, z: Array, b: Array) -> Array:
        xp = namespace(z)
        return xp.astype(xp.abs(z - b) <= self.delta, z.dtype)


@dataclass(frozen=True)
class Tukey(RobustLoss):
    """``c**2 / 6 * (1 - (1 - (r / c)**2)**3)`` up to ``|r| = c``, and ``c**2 / 6`` beyond."""

    c: float

    def __post_init__(self) -> None:
        _checks.set_number(self, "c", above=0)

    @property
    def curvature_bound(self) -> float:
        return 1.0

    def _clipped_square(self, r: Array) -> Array:
        xp = namespace(r)
        return xp.minimum(xp.square(r / self.c), 1.0)

    def value(self, z: Array, b: Array) -> Array:
        t = self._clipped_square(z - b)
        return self.c**2 / 6 * t * (3 + t * (t - 3))

    def _weight(self, r: Array) -> Array:
        return namespace(r).square(1 - self._clipped_square(r))

    def second_derivative(self, z: Array, b: Array) -> Array:
        t = self._clipped_square(z - b)
        return (1 - t) * (1 - 5 * t)
