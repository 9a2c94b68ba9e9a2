"""A duality gap: a proved bound on a convex objective less its least value.

The dual point is the loss's slopes, each shrunk by a factor from 0 to 1: first so that no
intercept pulls, and then so that the penalty can bear the gradient. A conjugate is convex, so
shrinking a row's slope by a share costs at most that share of its loss above its least value.
Neither conjugates nor a product are needed.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from ._backend import Array
from ._cached import cached_property
from ._smooth.columns import ColumnSizes
from ._smooth.samples import RowLosses
from ._terms.base import Term

# In epsilons, the rounding that a sum or a product is taken to have.
_ROUNDING = 4


def has_gap(rows: RowLosses) -> bool:
    """Only a built-in loss's least value is known."""
    loss = rows.samples.loss
    return loss.convex and type(loss).__module__.startswith("sbcpn_xp.")


@dataclass
class Duality:
    """One point, or a stack of them with the scalars as columns. All but ``rows`` is a block's."""

    rows: RowLosses
    # The sum of the rows' losses, and the size of their slopes.
    value: Array
    slope_size: Array
    term: Term
    ridge: float
    sizes: ColumnSizes
    x: Array
    # With the ridge's.
    gradient: Array
    intercepts: Array

    @cached_property
    def _balancing(self) -> Array:
        """The most that a slope must shrink, as a share, for the slopes to sum to zero."""
        has_intercept = not isinstance(self.sizes.intercept, float) or self.sizes.intercept
        return self.rows.balancing() if has_intercept else 0.0

    @cached_property
    def blur(self) -> Array:
        """For each unit of a column's norm, how far that and rounding can move its gradient."""
        return (self._balancing + _ROUNDING * self.term.backend.eps) * self.slope_size

    def gaps(self, most_share: Array = 1.0) -> Array:
        """Infinity where there is none. ``most_share`` is what groups outside the block bear."""
        backend, term, x, xp = self.term.backend, self.term, self.x, self.term.backend.xp
        blur = self.blur * self.sizes.norms
        excess = xp.maximum(self.value - self.rows.samples.least_value()[..., None], 0.0)
        power = 2 if self.rows.samples.loss._quadratic else 1  # There the cost is known exactly.
        gaps = xp.full_like(excess, math.inf)
        if self.ridge or term.has_ridge:
            pulls = xp.abs(term.violation(x, self.gradient, None)) + blur
            far = xp.full_like(x, backend.huge)
            held = term.project(far) == term.project(-far)
            falls = xp.where(
                held | (pulls == 0), 0.0, pulls * (pulls / (term.convexity + self.ridge))
            )
            gaps = self._balancing**power * excess + backend.sum(falls)[..., None] / 2
        if (share := term.dual_share(self.gradient, blur)) is not None:
            share = xp.minimum(share, most_share)
            slack = term.dual_slack(x, share * self.gradient, share * blur)[..., None]
            if self.ridge:
                slack = slack + (1 - share) ** 2 * self.ridge / 2 * backend.dot(x, x)[..., None]
            shrunk = (1 - share + share * self._balancing) ** power * excess + slack
            gaps = xp.minimum(gaps, xp.where(share > 0, shrunk, math.inf))
        return (xp.maximum(gaps, 0.0) + self._rounding())[..., 0]

    def _rounding(self) -> Array:
        """That of the objective, and of the predictions that it was computed from."""
        backend, xp = self.term.backend, self.term.backend.xp
        reach = backend.dot(self.sizes.norms, xp.abs(self.x))[..., None]
        reach = reach + self.sizes.intercept * backend.sum(xp.abs(self.intercepts))[..., None]
        sizes = (
            xp.abs(self.value)
            + (self.term.value(self.x) + self.ridge * backend.dot(self.x, self.x))[..., None]
        )
        return _ROUNDING * backend.eps * (sizes + self.slope_size * reach)
