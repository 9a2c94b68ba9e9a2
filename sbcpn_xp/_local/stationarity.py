"""How far some coordinates are from stationary, and whether that is near enough."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from .._backend import Array
from .._cached import cached_property
from .._terms.base import Term
from .smooth import Smooth


class Floors(NamedTuple):
    """The violation that is always allowed, per unit of column norm."""

    # For groups with a kink, whose strength is their scale: only what rounding forces.
    kinked: float
    # For the others. It is far below tol, since nothing gives them a scale of their own.
    free: float


@dataclass(frozen=True)
class Tolerance:
    """The stopping rule. With ``atol`` it is the paper's, ``||G(x)|| <= atol``.

    Otherwise each group's distance from ``-grad f`` to the subdifferential must be at most
    ``tol`` times the larger of its gradient's norm and a floor times its columns' norm.
    """

    tol: float
    atol: float | None = None

    def floors(self, smooth: Smooth, cancellation: float | None = None) -> Floors:
        """``cancellation`` is given once a run has stopped gaining."""
        tol, eps = self.tol, smooth.backend.eps
        slopes, null = smooth.slope_size(), smooth.null_slope_size
        sensitivity, size = smooth.slope_sensitivity(), max(slopes, null)
        # Rounding counts, but never past tol: what the float type cannot reach is not reached.
        rounding = min(tol, 16 * eps)
        # If the intercept alone fits, there is nothing but its rounding to measure by.
        least = rounding * (max(size, sensitivity) if smooth.null_is_flat else size)
        least = max(least, min(tol * size, 2 * eps * max(sensitivity, cancellation or 0.0)))
        perfect_fit = 0.0 if cancellation is None else 1e-6 * tol * null
        return Floors(least, max(least, 1e-3 * tol * slopes, perfect_fit))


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
    floors: Floors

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
        allowed = self.floors.free * self.intercept_scale if atol is None else 0.1 * atol
        return _ratio(abs(self.intercept_gradient), allowed)

    @cached_property
    def error(self) -> float:
        """The distance from stationarity as a multiple of what the tolerance allows."""
        if self.tolerance.atol is not None:
            return _ratio(self.residual, self.tolerance.atol)
        backend, norms, xp = self.term.backend, self.term.groups.norms, self.term.backend.xp
        pull = self.tolerance.tol * norms(self.gradient)
        floor = self.floors.kinked + self.term.kinkless * (self.floors.free - self.floors.kinked)
        allowed = xp.maximum(pull, floor * norms(self.effects))
        worst = float(backend.max(norms(self.violation) / (allowed + backend.tiny)))
        if math.isnan(worst) or not math.isfinite(self.floors.free):
            return math.inf
        return max(worst, self.intercept_error)

    def is_exact(self) -> bool:
        return not self.term.backend.count(self.violation) and self.intercept_error <= 1


def _ratio(size: float, allowed: float) -> float:
    if size == 0:
        return 0.0
    return size / allowed if allowed > 0 and math.isfinite(size) else math.inf
