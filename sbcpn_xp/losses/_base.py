"""The contract of a model: all that the solvers and the estimators may know of a loss.

Three formulas are required. Every other fact has a default, which is either cautious or found
numerically from those formulas, so that a user's loss takes the same routes as a built-in one.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .._backend import Array, Backend, namespace
from .._backend.base import to_host
from . import _intercept, _probing
from ._samples import Samples

_FORMULAS = "value", "derivative", "second_derivative"
# The facts that hold only for the formulas that they were derived from.
_DERIVED = (
    "saturated",
    "recession",
    "information",
    "is_quadratic",
    "_broadcasts",
    "_together",
    "_curvature_given",
    "_intercept_guesses",
)


class Loss(ABC):
    """A loss of the linear predictor ``z`` against the target ``b``, on arrays of one backend."""

    # Whether the second derivative is 1 everywhere, so that a Gram matrix is the Hessian.
    is_quadratic = False
    # Whether it flattens for large residuals, where Newton's steps are then too long.
    is_robust = False
    # Whether it is a negative log likelihood as it stands, with no dispersion to estimate.
    unit_dispersion = False
    # None if each prediction has a loss of its own. "outputs" if a row's predictions share one.
    # "rows" if all rows do, and no common shift of their predictions changes it.
    coupling: str | None = None
    # What ``SparseRegressor`` calls it. The estimator's arguments fill the fields of their names.
    regression_name: str | None = None

    # Whether ``z`` is the log of the odds, even if ``inverse_link`` does not say so.
    _has_log_odds = False
    # Whether its curvature only smooths a kink, and so is no guide to standard errors.
    _smooths_a_kink = False
    # Whether its targets are only compared. Rounded to the matrix's float type, they could tie.
    _compares_targets = False
    # Whether the formulas take a matrix ``z`` against a vector ``b``. Else both are flattened.
    _broadcasts = False
    # If the three formulas share an exponential: a method that gives them all, in that order.
    _together: Any = None
    # The intercept's solver starts from the best of these.
    _intercept_guesses: tuple[_intercept.Guess, ...] = _intercept.ALL_GUESSES

    def __init_subclass__(cls) -> None:
        """A subclass that replaces a formula does not inherit what was derived from the old one."""
        parent = next((kind for kind in cls.__mro__[1:] if _is_complete(kind)), None)
        if parent and any(getattr(cls, name) is not getattr(parent, name) for name in _FORMULAS):
            own = [vars(kind) for kind in cls.__mro__[: cls.__mro__.index(parent)]]
            for name in _DERIVED:
                if not any(name in members for members in own):
                    setattr(cls, name, vars(Loss)[name])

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
    def is_strictly_convex(self) -> bool:
        """Whether it is always positive, so that Newton's method needs no safer curvature."""
        return False

    @property
    def curvature_bound(self) -> float | None:
        """The largest absolute second derivative, if there is one."""
        return None

    @property
    def rounding_unit(self) -> float:
        """The derivative is computed as if ``z`` were off by this many epsilons."""
        return 0.0

    def inverse_link(self, z: Array) -> Array:
        """What an estimator predicts."""
        return z

    def check_targets(self, b: Array) -> None:  # noqa: B027
        """Raise ``ValueError`` for targets outside the loss's domain."""

    def saturated(self, b: Array) -> Array:
        """Each target's least loss. The deviance is twice the loss above it."""
        return _probing.least_values(self.value, self.derivative, self.second_derivative, b)

    def recession(self, b: Array) -> Array | None:
        """For each target, the sign of the direction in which its loss falls for ever, or 0.

        ``None`` says that no target has one, so that the data cannot be separated.
        """
        return _probing.recession(self.derivative, b)

    def information(self, z: Array, b: Array) -> Array:
        """The mean of the second derivative under the model: Fisher's information."""
        return self.second_derivative(z, b)

    def _seems_convex(self, b: Array) -> bool:
        """Good enough to spare a search for better local minima, though not for a certificate."""
        return self.convex or _probing.is_never_negative(self.second_derivative, b)

    def _curvature_given(self, derivatives: Array, z: Array, b: Array) -> Array:
        """The second derivative, roughly, where the first is known."""
        return self.second_derivative(z, b)

    def _safe_curvature(self, z: Array, b: Array) -> Array:
        """A nonnegative curvature for where the second derivative makes steps too long."""
        xp, bound = namespace(z), self.curvature_bound
        if bound is not None:
            return xp.full_like(z, bound)
        # Where the loss is least at z = b, the secant to that point is the weight of IRLS.
        has_secant = (self.derivative(b, b) == 0) & (z != b)
        secants = self.derivative(z, b) / xp.where(has_secant, z - b, math.inf)
        return xp.maximum(xp.abs(self.second_derivative(z, b)), xp.where(has_secant, secants, 0.0))

    def _blend_weights(self, z: Array, b: Array, blend: Array) -> Array:
        """Each row's weight on the safe curvature, when the solver asks for ``blend``."""
        return blend

    def _inconsistency(self, b: Array, for_inference: bool = False) -> str | None:
        """What is wrong with a user's formulas. A fit can do with a rough second derivative."""
        kind, name = type(self), type(self).__name__
        if self._broadcasts:  # They are a built-in loss's.
            return None
        if not _probing.is_derivative(self.value, self.derivative, b):
            return (
                f"{name}.derivative is not the derivative of its value in z. Correct one of them."
            )
        if for_inference and not _probing.is_derivative(self.derivative, self.second_derivative, b):
            return (
                f"{name}.second_derivative is not the derivative of {name}.derivative, so the "
                "standard errors are wrong. Correct it."
            )
        owner = next(k for k in kind.__mro__ if "inverse_link" in vars(k))
        is_inherited = issubclass(owner, StatedLoss) and owner._broadcasts
        if is_inherited and not _probing.is_inverse_link(self.inverse_link, self.derivative, b):
            return (
                f"{name} inherits an inverse_link that does not suit its own formulas, and "
                "estimators predict by it. Define inverse_link."
            )
        return None

    def _samples(self, backend: Backend, b: Array, weights: Array, unit: float) -> Samples:
        """The rows for checked targets. The user's weights are ``unit`` times ``weights``."""
        outputs = 1 if b.ndim == 1 else b.shape[1]
        targets = b if b.ndim == 1 else backend.xp.reshape(b.T, (-1,))
        return Samples(backend, self, targets, 1.0, False, outputs=outputs).reweighed(weights)


def _is_complete(kind: type) -> bool:
    """Whether it is a loss with all of its formulas."""
    return issubclass(kind, Loss) and not any(
        getattr(getattr(kind, name), "__isabstractmethod__", False) for name in _FORMULAS
    )


class StatedLoss(Loss):
    """A loss that states its facts in closed form. These are those of a loss of the residual."""

    _broadcasts = True
    _intercept_guesses: tuple[_intercept.Guess, ...] = (_intercept.median_residual,)

    def saturated(self, b: Array) -> Array:
        return 0 * b

    def recession(self, b: Array) -> Array | None:
        return None


class ConvexLoss(StatedLoss):
    @property
    def convex(self) -> bool:
        return True


class StrictlyConvexLoss(ConvexLoss):
    @property
    def is_strictly_convex(self) -> bool:
        return self.convex


class CoupledLoss(StrictlyConvexLoss):
    """A loss that is no sum over single predictions. Its ``_samples`` hold its formulas."""

    unit_dispersion = True

    def __init_subclass__(cls) -> None:
        if CoupledLoss not in cls.__bases__ and {"value", "derivative"} & set(vars(cls)):
            raise TypeError(
                f"{cls.__name__} changes the formulas of a loss that is not elementwise, which the "
                "solver would ignore. Use a SmoothFunction instead."
            )

    def second_derivative(self, z: Array, b: Array) -> Array:
        raise TypeError(f"{type(self).__name__} is not elementwise: its Hessian is not diagonal.")


def refuse_rows(outside: Array, rule: str, remedy: str) -> None:
    """Raise ``ValueError`` if any entry is ``outside``, naming the first rows that have one."""
    if not namespace(outside).any(outside):
        return
    rows = np.unique(np.nonzero(np.atleast_1d(to_host(outside)))[0])
    listed = ", ".join(map(str, rows[:5])) + (f" and {len(rows) - 5} more" * (len(rows) > 5))
    where = f"rows {listed}" if len(rows) > 1 else f"row {listed}"
    raise ValueError(f"{rule}; see {where} (counted from 0). {remedy}")
