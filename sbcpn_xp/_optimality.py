"""The KKT test: whether a point is near enough to ``0 in grad f(x) + dg(x)``.

A group's *violation* is the shortest vector in its part of that set. It passes if

    ||violation_g|| <= max(tol * ||grad_g f||, floor * ||A_g||),

where the ``Floors`` cover rounding, and groups whose gradient vanishes at a solution. A gradient
is small when ``Stationarity.error`` and ``centred_error`` are both at most 1, and it comes
straight from the data. ``_solver/termination.py`` says what else a converged run needs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ._backend import Array, Backend, fused, namespace, plus_times
from ._cached import cached_property
from ._smooth.base import DerivativeNorms
from ._smooth.columns import ColumnSizes
from ._terms.base import Term
from ._terms.groups import Block

# In multiples of tol, the relative error that a ridge must prove. It is ten times what Newton's
# step may be, since the bound ignores the loss's own curvature.
RIDGE_BOUND = 100.0


class Floors(NamedTuple):
    """The violation that is always allowed, per unit of column norm."""

    # For groups with a kink, whose strength is their scale: only what rounding forces.
    kinked: Array
    # For the others. It is far below tol, since nothing gives them a scale of their own.
    free: Array
    # What a centred column keeps for each unit of its whole norm: its mean's rounding.
    of_means: Array


@dataclass(frozen=True)
class Tolerance:
    """The stopping rule. With ``atol`` it is the paper's, ``||G(x)|| <= atol``.

    Otherwise each group's distance from ``-grad f`` to the subdifferential must be at most
    ``tol`` times the larger of its gradient's norm and a floor times its columns' norm.
    """

    tol: float
    atol: float | None = None

    def floors(self, norms: DerivativeNorms, eps: float) -> Floors:
        """From the norms of the loss's derivatives, which bound ``|grad_j f| / ||A_j||``."""
        tol, now = self.tol, norms.now
        is_batch = not isinstance(now, float)
        larger = namespace(now).maximum if is_batch else max
        smaller = namespace(now).minimum if is_batch else min
        size = larger(now, norms.null)
        # 1. The rounding of the sum A' u. It counts, but never past tol: what the float type cannot
        # reach is not reached. If the intercept alone fits, only its rounding is left to go by.
        rounding = min(tol, 16 * eps)
        kinked = rounding * (larger(size, norms.sensitivity) if norms.null_is_flat else size)
        # 2. The rounding of the predictions, as it shows in u. A batch may go without.
        if not (is_batch and isinstance(norms.sensitivity, float)):
            from_predictions = 2 * eps * larger(norms.sensitivity, norms.cancellation or 0.0)
            kinked = larger(kinked, smaller(tol * size, from_predictions))
        # 3. Without a kink the gradient vanishes, so ||u|| is its only scale. It bounds the error
        # in x only through the condition number: allow for 1e3.
        free = larger(kinked, 1e-3 * tol * now)
        # 4. At a perfect fit u vanishes too. Once the run stops gaining, the null model's u serves.
        if norms.cancellation is not None:
            free = larger(free, 1e-6 * tol * norms.null)
        return Floors(kinked, free, min(tol, 2 * eps) * now)


@dataclass
class Stationarity:
    """The test on one block. ``term``, ``x`` and ``gradient`` are the block's.

    They may be a batch of points, with the scalars as columns. Members that give floats are for
    one point.
    """

    block: Block
    term: Term
    x: Array
    gradient: Array
    # With several outputs, a host vector.
    intercept_gradient: Array
    # The gradient step by which a user's penalty is probed; None for the others.
    probe: Array | None
    columns: ColumnSizes
    tolerance: Tolerance
    floors: Floors

    @cached_property
    def units(self) -> Array:
        return self.block.take(self.columns.units)

    @cached_property
    def _intercept_norm(self) -> float:
        gradient = self.intercept_gradient
        return abs(gradient) if isinstance(gradient, float) else float(np.hypot.reduce(gradient))

    @cached_property
    def violation(self) -> Array:
        return self.term.violation(self.x, self.gradient, self.probe)

    @cached_property
    def residual_vector(self) -> Array:
        """The paper's ``G(x) = x - prox(x - gradient)``."""
        return _residual(self.term, self.x, self.gradient, self.violation)

    @cached_property
    def residual(self) -> float:
        return math.hypot(self.term.backend.norm(self.residual_vector), self._intercept_norm)

    @cached_property
    def _sizes(self) -> list[float]:
        """The worst group's error, and the violation's squared norm with unit columns."""
        backend, scaled = self.term.backend, self.violation / self.units
        return backend.fetch(self._plain_errors(), backend.dot(scaled, scaled))

    @cached_property
    def scaled_norm(self) -> float:
        """The violation's norm with unit columns, by which progress is judged."""
        intercept = self._intercept_norm / (self.columns.intercept or 1.0)
        return math.hypot(math.sqrt(self._sizes[1]), intercept)

    @cached_property
    def intercept_error(self) -> float:
        atol = self.tolerance.atol
        # Under atol it is a part of the residual, which a tenth leaves almost wholly to the rest.
        allowed = self.floors.free * self.columns.intercept if atol is None else 0.1 * atol
        return _ratio(self._intercept_norm, allowed)

    @cached_property
    def error(self) -> float:
        """The distance from stationarity as a multiple of what the tolerance allows."""
        if self.tolerance.atol is not None:
            return _ratio(self.residual, self.tolerance.atol)
        # A block's norm is seldom asked for.
        return self._error(self._sizes[0] if self.block.groups is None else self._plain_errors())

    def centred_error(self) -> float:
        """The same for centred columns, so that a large mean does not loosen the test."""
        if self.tolerance.atol is not None or self.columns.means is None:
            return 0.0
        return self._error(self._centred_errors())

    def _error(self, errors: Array) -> float:
        worst = float(errors)
        if math.isnan(worst) or not math.isfinite(self.floors.free):
            return math.inf
        return max(worst, self.intercept_error)

    def _plain_errors(self) -> Array:
        """The worst group's violation over what it is allowed, for the columns as they are."""
        least = self._least_allowed(self.block.take(self.columns.norms))
        return self._errors(self.violation, self.gradient, least)

    def _centred_errors(self) -> Array:
        gradient = self.gradient - self.columns.intercept_term(self.intercept_gradient, self.block)
        return self.measure(self.term.violation(self.x, gradient, self.probe), gradient)

    def measure(self, violation: Array, gradient: Array) -> Array:
        """The error of any violation and gradient of the centred columns, by these floors."""
        return self._errors(violation, gradient, self._least_centred)

    @cached_property
    def _least_centred(self) -> Array:
        columns, take = self.columns, self.block.take
        if columns.means is None:
            return self._least_allowed(take(columns.norms))
        norms = self._parts(take(columns.norms))
        return plus_times(
            self._least_allowed(take(columns.centred_norms)), self.floors.of_means, norms
        )

    def _parts(self, v: Array, own: Array | None = None) -> Array:
        """What is tested apart: each group's norm, and with free groups ``own`` or ``v`` itself.

        In a free group a large column would else hide the gradient of a small one.
        """
        groups = self.term.groups
        norms = groups.norms(v) if groups.joined else v
        if not self.term.has_free_groups:
            return norms
        return self.term.backend.xp.concat([norms, v if own is None else own], axis=-1)

    def _least_allowed(self, column_norms: Array) -> Array:
        """``floor * ||A_g||`` for each part, with the floor that suits it."""
        floors, term, kinkless = self.floors, self.term, self.term.kinkless
        if term.has_free_groups:
            kinkless = term.backend.xp.concat([kinkless, term.groups.spread(kinkless)], axis=-1)
        floor = floors.kinked + kinkless * (floors.free - floors.kinked)
        return plus_times(term.backend.tiny, floor, self._parts(column_norms))

    def _errors(self, violation: Array, gradient: Array, least: Array) -> Array:
        term, backend = self.term, self.term.backend
        own = violation * term.groups.spread(term.kinkless) if term.has_free_groups else None
        parts = self._parts(violation, own), self._parts(gradient)
        return backend.max(_errors(backend, *parts, least, self.tolerance.tol))

    def residuals(self) -> Array:
        """``residual`` for each point of a batch."""
        backend, gradient = self.term.backend, self.intercept_gradient
        units = backend.largest(self.residual_vector)[:, None] + backend.tiny
        scaled = self.residual_vector / units
        norms = units[:, 0] * backend.xp.sqrt(backend.dot(scaled, scaled))
        if isinstance(gradient, float):
            return norms
        return backend.xp.hypot(norms, self._intercept_norms)

    @cached_property
    def _intercept_norms(self) -> Array:
        backend, gradient = self.term.backend, self.intercept_gradient
        if gradient.shape[1] == 1:
            return abs(gradient[:, 0])
        return backend.xp.sqrt(backend.dot(gradient, gradient))

    def passes(self) -> Array:
        """The whole test under ``tol``, for each point of a batch."""
        xp, free = self.term.backend.xp, self.floors.free
        passes = self._plain_errors() <= 1
        passes = passes & xp.isfinite(free[:, 0] + self.term.backend.sum(self.x))
        if self.columns.means is None:
            return passes
        if not isinstance(self.intercept_gradient, float):
            passes = passes & (self._intercept_norms <= (free * self.columns.intercept)[:, 0])
        return passes & (self._centred_errors() <= 1)

    def is_near_minimiser(self, ridges: Array, sizes: Array) -> Array:
        """Whether strong convexity alone proves ``x`` accurate, for a point or each of a batch.

        With the violation ``v``, ``|x_j - x*_j|**2 <= sum_i(v_i**2 / ridges_i) / ridges_j``. Each
        such bound must be at most ``RIDGE_BOUND * tol * sizes``. Coordinates without a ridge are
        left out, so it is a proof only if there are none.
        """
        backend, xp = self.term.backend, self.term.backend.xp
        ridges = ridges + xp.zeros_like(self.x)
        inverses = xp.where(ridges > 0, 1 / ridges, 0.0)
        total = backend.dot(self.violation, inverses * self.violation)[..., None]
        return xp.all(
            xp.sqrt(total * inverses) <= RIDGE_BOUND * self.tolerance.tol * sizes, axis=-1
        )

    def is_exact(self) -> bool:
        """Whether the violation is zero, so that a step on this block has nothing to gain."""
        is_small = self.tolerance.atol is not None or self.error <= 1
        return (
            is_small and not self.term.backend.count(self.violation) and self.intercept_error <= 1
        )


@fused
def _residual(term: Term, x: Array, gradient: Array, violation: Array) -> Array:
    moved = term.prox(x - gradient, 1.0)
    # Where x dwarfs the gradient, the plain difference would round to a false zero.
    return namespace(x).where(moved == x, violation, x - moved)


@fused
def _errors(backend: Backend, violation: Array, gradient: Array, least: Array, tol: float) -> Array:
    return backend.xp.abs(violation) / backend.xp.maximum(tol * backend.xp.abs(gradient), least)


def _ratio(size: float, allowed: float) -> float:
    if size == 0:
        return 0.0
    return size / allowed if allowed > 0 and math.isfinite(size) else math.inf
