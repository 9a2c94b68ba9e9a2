"""The stopping test: how far a point is from stationary, and whether that is near enough.

A run has converged when ``Stationarity.error`` and ``centred_error`` are both at most 1 for a
gradient that comes straight from the data.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from ._backend import Array
from ._cached import cached_property
from ._smooth.base import SlopeSizes
from ._smooth.columns import ColumnSizes
from ._terms.base import Term
from ._terms.groups import Block


class Floors(NamedTuple):
    """The violation that is always allowed, per unit of column norm."""

    # For groups with a kink, whose strength is their scale: only what rounding forces.
    kinked: float
    # For the others. It is far below tol, since nothing gives them a scale of their own.
    free: float
    # The share of its norm by which a centred column still counts: its mean's rounding.
    mean_share: float


@dataclass(frozen=True)
class Tolerance:
    """The stopping rule. With ``atol`` it is the paper's, ``||G(x)|| <= atol``.

    Otherwise each group's distance from ``-grad f`` to the subdifferential must be at most
    ``tol`` times the larger of its gradient's norm and a floor times its columns' norm.
    """

    tol: float
    atol: float | None = None

    def floors(self, slopes: SlopeSizes, eps: float) -> Floors:
        tol, size = self.tol, max(slopes.now, slopes.null)
        # Rounding counts, but never past tol: what the float type cannot reach is not reached.
        rounding = min(tol, 16 * eps)
        # If the intercept alone fits, there is nothing but its rounding to measure by.
        least = rounding * (max(size, slopes.sensitivity) if slopes.null_is_flat else size)
        blur = 2 * eps * max(slopes.sensitivity, slopes.cancellation or 0.0)
        least = max(least, min(tol * size, blur))
        perfect_fit = 0.0 if slopes.cancellation is None else 1e-6 * tol * slopes.null
        free = max(least, 1e-3 * tol * slopes.now, perfect_fit)
        return Floors(least, free, min(tol, 2 * eps) * slopes.now / (least or 1.0))


@dataclass
class Stationarity:
    """The test on one block. ``term``, ``x`` and ``gradient`` are the block's."""

    block: Block
    term: Term
    x: Array
    gradient: Array
    intercept_gradient: float
    # The gradient step by which a user's penalty is probed; None for the others.
    probe: Array | None
    columns: ColumnSizes
    tolerance: Tolerance
    floors: Floors

    @cached_property
    def units(self) -> Array:
        return self.block.take(self.columns.units)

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
        scaled = self.violation / self.units
        intercept = self.intercept_gradient / (self.columns.intercept or 1.0)
        return math.hypot(math.sqrt(float(self.term.backend.dot(scaled, scaled))), intercept)

    @cached_property
    def intercept_error(self) -> float:
        atol = self.tolerance.atol
        allowed = self.floors.free * self.columns.intercept if atol is None else 0.1 * atol
        return _ratio(abs(self.intercept_gradient), allowed)

    @cached_property
    def error(self) -> float:
        """The distance from stationarity as a multiple of what the tolerance allows."""
        if self.tolerance.atol is not None:
            return _ratio(self.residual, self.tolerance.atol)
        return self._error(self.violation, self.gradient, self.block.take(self.columns.norms))

    def centred_error(self) -> float:
        """The same for centred columns, so that a large mean does not loosen the test."""
        columns, take = self.columns, self.block.take
        if self.tolerance.atol is not None or columns.means is None:
            return 0.0
        gradient = self.gradient - self.intercept_gradient * take(columns.means)
        effects = take(columns.spreads) + self.floors.mean_share * take(columns.norms)
        return self._error(self.term.violation(self.x, gradient, self.probe), gradient, effects)

    def _error(self, violation: Array, gradient: Array, effects: Array) -> float:
        backend, norms, floors = self.term.backend, self.term.groups.norms, self.floors
        floor = floors.kinked + self.term.kinkless * (floors.free - floors.kinked)
        allowed = backend.xp.maximum(self.tolerance.tol * norms(gradient), floor * norms(effects))
        worst = float(backend.max(norms(violation) / (allowed + backend.tiny)))
        if math.isnan(worst) or not math.isfinite(floors.free):
            return math.inf
        return max(worst, self.intercept_error)

    def is_exact(self) -> bool:
        return not self.term.backend.count(self.violation) and self.intercept_error <= 1


def _ratio(size: float, allowed: float) -> float:
    if size == 0:
        return 0.0
    return size / allowed if allowed > 0 and math.isfinite(size) else math.inf
