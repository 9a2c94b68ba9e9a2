"""How far some coordinates are from stationary, and whether that is near enough."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .._backend import Array
from .._cached import cached_property
from .._terms.base import Term
from .smooth import Smooth


@dataclass(frozen=True)
class Tolerance:
    """The stopping rule. With ``atol`` it is the paper's, ``||G(x)|| <= atol``.

    Otherwise each group's distance from ``-grad f`` to the subdifferential must be at most
    ``tol`` times the larger of its gradient's norm and ``floor`` times its columns' norm.
    """

    tol: float
    atol: float | None = None

    def floor(self, smooth: Smooth, cancellation: float = 0.0) -> float:
        """The allowance for coordinates whose gradient tends to zero, per unit of column norm."""
        # Far below tol, since no penalty's pull gives these a scale of their own. Rounding lifts
        # it, but never past tol: what the float type cannot reach is not called reached.
        tol, eps = self.tol, smooth.backend.eps
        slopes, null = smooth.slope_size(), smooth.null_slope_size
        rounding, sensitivity = min(tol, 16 * eps), smooth.slope_sensitivity()
        blur = min(tol * max(slopes, null), 2 * eps * max(sensitivity, cancellation))
        # If the intercept alone fits, there is nothing but its rounding to measure by.
        if smooth.null_is_flat:
            blur = max(blur, rounding * sensitivity)
        return max(max(1e-3 * tol, rounding) * slopes, max(1e-6 * tol, rounding) * null, blur)


@dataclass
class Stationarity:
    term: Term
    x: Array
    gradient: Array
    # Column norms; and positive units, which leave out what an intercept can take up.
    effects: Array
    scales: Array
    # The gradient step by which a user's penalty is probed; None for the others.
    probe: Array | None
    intercept_gradient: float
    intercept_scale: float
    tolerance: Tolerance
    floor: float

    @cached_property
    def violation(self) -> Array:
        return self.term.violation(self.x, self.gradient, self.probe)

    @cached_property
    def residual_vector(self) -> Array:
        """The paper's ``G(x) = x - prox(x - gradient)``."""
        xp, v = self.term.backend.xp, self.x - self.gradient
        moved = self.term.prox(v, 1.0)
        # Where x dwarfs the gradient, the plain difference would round to a false zero.
        return xp.where(moved == self.x, self.violation, self.x - moved)

    @cached_property
    def residual(self) -> float:
        return math.hypot(self.term.backend.norm(self.residual_vector), self.intercept_gradient)

    @cached_property
    def scaled_norm(self) -> float:
        """The violation's norm with unit columns, by which progress is judged."""
        scaled = self.violation / self.scales
        intercept = self.intercept_gradient / (self.intercept_scale or 1.0)
        return math.hypot(math.sqrt(float(self.term.backend.dot(scaled, scaled))), intercept)

    @cached_property
    def intercept_error(self) -> float:
        atol = self.tolerance.atol
        allowed = self.floor * self.intercept_scale if atol is None else 0.1 * atol
        return _ratio(abs(self.intercept_gradient), allowed)

    @cached_property
    def error(self) -> float:
        """The distance from stationarity as a multiple of what the tolerance allows."""
        if self.tolerance.atol is not None:
            return _ratio(self.residual, self.tolerance.atol)
        backend, norms, xp = self.term.backend, self.term.groups.norms, self.term.backend.xp
        pull = self.tolerance.tol * norms(self.gradient)
        allowed = xp.maximum(pull, self.floor * norms(self.effects))
        worst = float(backend.max(norms(self.violation) / (allowed + backend.tiny)))
        if math.isnan(worst) or not math.isfinite(self.floor):
            return math.inf
        return max(worst, self.intercept_error)

    def is_exact(self) -> bool:
        return not self.term.backend.count(self.violation) and self.intercept_error <= 1


def _ratio(size: float, allowed: float) -> float:
    if size == 0:
        return 0.0
    return size / allowed if allowed > 0 and math.isfinite(size) else math.inf
