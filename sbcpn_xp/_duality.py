"""The Fenchel duality gap: a proved bound on ``f(A x + c) + g(x)`` less its least value.

The dual point is the loss's derivatives ``u``, each shrunk by a factor ``t`` from 0 to 1: first so
that they sum to zero, as a free intercept demands, and then so that ``A' u`` is feasible for the
penalty. The loss's conjugate is convex, so a row's part of the gap is at most

    (1 - t) * (loss(z) - its saturated value),

and exactly ``(1 - t)**2`` times that for a quadratic. Neither conjugates nor a product are needed.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

from ._backend import Array, fused, namespace
from ._cached import cached_property
from ._smooth.columns import ColumnSizes
from ._terms.base import Term
from .losses import Loss
from .losses._row_losses import RowLosses

# In epsilons, the rounding that a sum or a product is taken to have.
_ROUNDING = 4


def has_gap(rows: RowLosses) -> bool:
    """A least value that was only found numerically proves nothing."""
    loss = rows.samples.loss
    return loss.convex and type(loss).saturated is not Loss.saturated


@dataclass
class Duality:
    """One point, or a batch of them with the scalars as columns. All but ``rows`` is a block's."""

    rows: RowLosses
    # The sum of the rows' losses, and the norm of their derivatives.
    value: Array
    derivative_norm: Array
    term: Term
    ridge: float
    sizes: ColumnSizes
    x: Array
    # With the ridge's.
    gradient: Array
    intercepts: Array

    @cached_property
    def _balancing(self) -> Array:
        """The largest fraction by which a derivative must shrink for them to sum to zero."""
        return self.rows.balancing() if self._has_intercept else 0.0

    @property
    def _has_intercept(self) -> bool:
        return not isinstance(self.sizes.intercept, float) or self.sizes.intercept > 0

    @cached_property
    def gradient_error(self) -> Array:
        """For each unit of a column's norm, how far that and rounding can move its gradient."""
        return (self._balancing + _ROUNDING * self.term.backend.eps) * self.derivative_norm

    def gaps(self, largest_scaling: Array | None = None) -> Array:
        """Infinity where there is none. Groups outside the block allow the ``largest_scaling``."""
        backend, term, x, xp = self.term.backend, self.term, self.x, self.term.backend.xp
        errors = self.gradient_error * self.sizes.norms
        excess = self.value - self.rows.samples.least_value()[..., None]
        is_exact, gaps = self.rows.samples.loss.is_quadratic, []
        if self.ridge or term.has_ridge:
            # 1. Any dual point is feasible, and strong convexity bounds the penalty's part.
            violations = xp.abs(term.violation(x, self.gradient, None)) + errors
            far = xp.full_like(x, backend.huge)
            is_fixed = term.project(far) == term.project(-far)
            decreases = violations * (violations / (term.convexity + self.ridge))
            decreases = xp.where(is_fixed | (violations == 0), 0.0, decreases)
            slack = backend.sum(decreases)[..., None] / 2
            gaps.append(_total(excess, xp.ones_like(slack), self._balancing, slack, is_exact))
        if (scaling := term.dual_scaling(self.gradient, errors)) is not None:
            # 2. The dual point is scaled into the ball of the penalty's dual norm.
            scaling = scaling if largest_scaling is None else xp.minimum(scaling, largest_scaling)
            slack = term.dual_slack(x, scaling * self.gradient, scaling * errors)[..., None]
            if self.ridge:
                slack = slack + (1 - scaling) ** 2 * self.ridge / 2 * backend.dot(x, x)[..., None]
            gaps.append(_total(excess, scaling, self._balancing, slack, is_exact))
        return (functools.reduce(xp.minimum, gaps) + self._rounding())[..., 0]

    def _rounding(self) -> Array:
        """That of the objective, and of the predictions that it was computed from."""
        backend, xp = self.term.backend, self.term.backend.xp
        sizes = (
            xp.abs(self.value)
            + self.derivative_norm * backend.dot(self.sizes.norms, xp.abs(self.x))[..., None]
        )
        sizes = sizes + self.term.value(self.x)[..., None]
        if self.ridge:
            sizes = sizes + self.ridge * backend.dot(self.x, self.x)[..., None]
        loss = self.rows.samples.loss
        if loss.is_strictly_convex and not loss.is_quadratic:
            # These losses are differences of larger terms. Coupled ones start from the top score.
            z, curvatures = xp.abs(self.rows.z), self.rows.curvatures
            shift = 1 if self.rows.samples.elementwise else 1 + backend.max(z)
            terms = backend.dot(curvatures, z) + shift * backend.sum(curvatures)
            sizes = sizes + terms[..., None]
        if self._has_intercept:
            intercepts = self.sizes.intercept * backend.sum(xp.abs(self.intercepts))[..., None]
            sizes = sizes + self.derivative_norm * intercepts
        # Near the least float, derivatives underflow to zero while the loss does not.
        return _ROUNDING * backend.eps * sizes + backend.tiny / backend.eps


@fused
def _total(excess: Array, scaling: Array, balancing: Array, slack: Array, is_exact: bool) -> Array:
    """The loss's part of the gap, which for a quadratic one is known exactly, and the penalty's."""
    xp, lost = namespace(excess), 1 - scaling + scaling * balancing
    gap = (lost * lost if is_exact else lost) * xp.maximum(excess, 0.0) + xp.maximum(slack, 0.0)
    return xp.where(scaling > 0, gap, math.inf)
