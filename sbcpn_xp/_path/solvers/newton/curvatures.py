"""Line 3 for a batch: each problem's own Hessian, or one from their midst that all share."""

from __future__ import annotations

import numpy as np

from ...._backend import Array, HostArray
from ....losses._samples import RowLosses
from ...batch import Batch, Points, WorkingSet
from ...hessians import ByProducts, Formed, Hessians
from .systems import Fitting, Systems

# The array calls that a problem's own Hessian may cost. Dearer ones are shared.
_OWN_HESSIAN_CALLS = 150
# The products with a batch that forming a shared Hessian may cost.
_FORMING_PRODUCTS = 100
_FIRST_BLEND, _LEAST_BLEND = 0.05, 1e-4


def hessians_for(working: WorkingSet, weights: Array, earlier: Hessians | None = None) -> Hessians:
    """Formed, if that fits and is not far larger than the columns."""
    (m, size), costs = working.columns.shape, working.problems.backend.costs
    fits = weights.shape[0] * size**2 <= costs.factor_entries
    if not fits or size > (m if working.term.smooth else 2 * m + 300):
        return ByProducts(working, weights)
    return Formed(working, weights, earlier if isinstance(earlier, Formed) else None)


class Curvatures:
    """As safe as each problem's steps ask. ``gram`` is a quadratic loss's own Hessian."""

    def __init__(self, batch: Batch, gram: Hessians | None) -> None:
        flat = not batch.samples.loss.is_strictly_convex
        self._blends = np.full(batch.count, _FIRST_BLEND if flat else 0.0)
        # The steps until a problem's model takes in negative curvature again.
        self._caution = np.zeros(batch.count, int)
        self._gram, self._is_stale = gram, True
        self._last: Systems | None = None
        self.fitting: Fitting | None = None

    def keep(self, batch: Batch, kept: HostArray) -> None:
        """The batch has shrunk to these problems."""
        self._blends, self._caution = self._blends[kept], self._caution[kept]
        if self._last is not None and self._last.hessians.count > 1:
            self._last = None
        self.fitting = self.fitting and self.fitting.subset(batch, kept)

    def learn(self, batch: Batch, cut: HostArray, failed: HostArray, slow: bool) -> None:
        self._caution = np.where(cut | failed, 2, np.maximum(self._caution - 1, 0))
        if not batch.samples.loss.is_strictly_convex:
            blends = np.where(cut, np.maximum(6 * self._blends, _FIRST_BLEND), 0.2 * self._blends)
            self._blends = np.clip(blends, _LEAST_BLEND, 1.0)
        self._is_stale = slow or bool((cut | failed).any())

    def systems(self, batch: Batch, points: Points) -> Systems:
        concave, bends, earlier = batch.separable.concave, None, self._last
        if concave:
            bold = batch.backend.asarray(self._caution[:, None] == 0)
            bends = bold * concave.second_derivative(points.x)
        if self._gram is None:
            assert points.rows is not None
            hessians = self._hessians(batch, points.rows)
        else:
            hessians, self.fitting = self._gram, Fitting.plain(self._gram, batch.count)
        assert self.fitting is not None
        self._last = Systems(batch, hessians, self.fitting, bends)
        if earlier is not None and earlier.hessians is hessians:
            self._last.inherit(earlier)
        return self._last

    def _hessians(self, batch: Batch, rows: RowLosses) -> Hessians:
        working, costs, everyone = batch.working, batch.backend.costs, np.arange(batch.count)
        (m, size), counts = working.columns.shape, np.unique(batch.who, return_counts=True)[1]
        own_cost = m * size * (2 * costs.flop * size + 4 * costs.dense_entry)
        forming = working.columns.gram_cost(size) / working.columns.stack_cost(batch.count)
        if own_cost < _OWN_HESSIAN_CALLS * costs.call or (counts != counts[0]).any():
            hessians = hessians_for(working, self._weights(batch, rows, everyone))
        elif forming > _FORMING_PRODUCTS and not (batch.term.smooth and working.columns.is_dense):
            hessians = ByProducts(working, self._weights(batch, rows, everyone))
        elif self._last is not None and not self._is_stale:
            return self._last.hessians
        elif len(counts) == 1 and batch.count > 2:
            return self._shared(batch, rows)
        else:
            middles = counts.cumsum() - (counts + 1) // 2
            hessians = hessians_for(working, self._weights(batch, rows, middles))
        self.fitting = Fitting.plain(hessians, batch.count)
        return hessians

    def _shared(self, batch: Batch, rows: RowLosses) -> Hessians:
        """The middle problem's, fitted to the others by the diagonals at both ends."""
        backend, xp, places = batch.backend, batch.backend.xp, np.arange(batch.count)
        chosen = np.array([0, batch.count // 2, batch.count - 1])
        three = ByProducts(batch.working, self._weights(batch, rows, chosen))
        along = np.abs(np.log(batch.lams / batch.lams[0])) + 1e-9 * places
        shares = backend.asarray(
            np.transpose([np.interp(along, along[chosen], e) for e in np.eye(3)])
        )
        logs = xp.log(three.diagonal + backend.tiny)
        stretch = xp.exp(0.5 * xp.minimum(xp.maximum(shares @ logs - logs[1, :], -3.0), 3.0))
        means = None if three.means is None else shares @ three.means
        self.fitting = Fitting(means, shares @ three.totals, None if batch.term.smooth else stretch)
        return hessians_for(batch.working, three.weights[1:2, :])

    def _weights(self, batch: Batch, rows: RowLosses, chosen: HostArray) -> Array:
        backend, loss = batch.backend, batch.samples.loss
        if len(chosen) < batch.count:
            index = backend.index(chosen)
            rows = RowLosses(batch.samples.of(index), backend.take(rows.z, index))
        if loss.is_strictly_convex:
            return rows.curvatures
        weights = rows.blended_curvatures(backend.asarray(self._blends[chosen, None]))
        if loss.convex:
            return weights
        # Rows that curve down must not outweigh the rest, or the intercept's model has no minimum.
        sunk = backend.to_host(backend.sum(weights) < 0.3 * backend.sum(backend.xp.abs(weights)))
        wary = ((self._caution[chosen] > 0) | sunk)[:, None]
        return weights - backend.asarray(wary) * backend.xp.minimum(weights, 0.0)
