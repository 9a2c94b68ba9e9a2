"""The loss that users subclass, with what the solver may know of a built-in one."""

from __future__ import annotations

from abc import ABC, abstractmethod

from .._backend import Array, namespace


class Loss(ABC):
    """A loss and its first two derivatives in ``z``, each on arrays of one backend."""

    # Whether the second derivative is the same everywhere.
    is_quadratic = False
    # Whether the loss can fall for ever as z runs off, so that there may be no minimiser.
    _open_ended = False
    # Whether it flattens for large residuals, where Newton's model is then too bold.
    is_robust = False
    # Whether its second derivative can vanish, or turn negative, at rows that matter.
    is_strictly_convex = False
    # Whether the prediction is the logarithm of the targets' mean.
    _log_link = False
    # The size of a prediction whose rounding equals that of the slope's own formula.
    rounding_unit = 0.0
    coupling: str | None = None

    def __init_subclass__(cls) -> None:
        # What the solver knows of a built-in loss need not hold for one that changes it.
        if "value" in vars(cls):
            cls.is_quadratic = vars(cls).get("is_quadratic", False)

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

    @property
    def _is_built_in(self) -> bool:
        """A user's subclass may have changed anything."""
        return type(self).__module__.startswith("sbcpn_xp.")

    def check_targets(self, b: Array) -> None:  # noqa: B027
        """Raise ``ValueError`` for targets outside the loss's domain."""

    def saturated(self, b: Array) -> Array:
        """The infimum over ``z``."""
        return 0 * b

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


class ConvexLoss(Loss):
    @property
    def convex(self) -> bool:
        return True
