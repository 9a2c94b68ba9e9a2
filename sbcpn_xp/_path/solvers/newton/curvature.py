"""The matrices ``Q`` of a batch's steps.

The method converges with any positive definite ``Q``, and only the gradient certifies. So a
costly Hessian is formed once for each problem, at its middle ``lam``, and kept for as long as the
rows' curvatures stay near.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...._backend import Array, HostArray
from ...._linalg import FIRST_BLEND, adapted_blend
from ....losses._row_losses import RowLosses
from ...batch import Batch
from ...hessians import ByProducts, HessianCache, Hessians, Thinned, hessians_for, is_worth_forming
from ...joint_hessians import JointFormed, JointProducts
from ...working_set import WorkingSet
from .systems import Adjustment, Systems

# The array calls that a row's own Hessian may cost at each step. Costlier ones are shared.
_OWN_HESSIAN_CALLS = 150
# The products with a batch that forming a shared Hessian may cost: CG takes about as many.
# Thinned products are cheaper, and on text CG needs fewer.
_FORMING_PRODUCTS, _THINNED_PRODUCTS = 100, 35
# The relative change in the curvatures that a kept Hessian survives: in a new segment, where it
# is about that between the segment's own lams; and after a slow step, or if it is cheap.
_NEAR, _VERY_NEAR = 0.05, 0.01
# A step that leaves this fraction of the error is slow, and asks for new Hessians.
_SLOW_RATE = 0.5
# Some blend always stays, so that rows on a loss's flat parts keep the Hessian regular.
_LEAST_BLEND = 1e-4
# The steps for which a row's model leaves out negative curvature, after it has misled one.
_CAUTIOUS_STEPS = 2
# The intercept's model needs a minimum, so the curvatures must sum to this much of their sizes.
_LEAST_NET_CURVATURE = 0.3
# The logarithm of the most by which a diagonal entry is rescaled.
_MOST_RESCALING = 3.0


class CurvatureRule:
    """For one segment. ``gram`` is a quadratic loss's own Hessian."""

    def __init__(self, batch: Batch, cache: HessianCache, gram: Hessians | None) -> None:
        self._cache, self._gram, self._loss = cache, gram, batch.problems.samples.loss
        # For each row: the IRLS matrix's weight in Q, and the cautious steps that are left.
        self._blends = np.full(batch.count, FIRST_BLEND)
        self._caution = np.zeros(batch.count, int)
        self._last: Systems | None = None
        self._adjustment: Adjustment | None = None
        self._is_stale, self._steps = True, 0
        (m, size), costs = batch.working.matrix.shape, batch.backend.costs
        # Passes over the columns: to weigh them, or to take their sums over Cox's risk sets.
        passes = 100 if self._loss.coupling == "rows" else 4
        own_cost = m * size * (2 * costs.flop * size + passes * costs.dense_entry)
        self._is_cheap = own_cost < _OWN_HESSIAN_CALLS * costs.call
        if not batch.problems.is_plain:
            # These are larger, so all rows' together must be cheap. A quadratic's never changes.
            is_cheap = batch.count * own_cost < _OWN_HESSIAN_CALLS * costs.call
            fits = is_worth_forming(batch.working, batch.count)
            self._is_cheap = is_cheap and fits and not self._loss.is_quadratic
        self._problems = batch.problems.count

    def systems(self, batch: Batch, x: Array, rows: RowLosses | None) -> Systems:
        concave, earlier = batch.separable.concave, self._last
        negative = None
        self._steps += 1
        if concave:
            is_bold = batch.backend.asarray(self._caution[:, None] == 0)
            negative = is_bold * concave.second_derivative(x)
        if self._gram is None:
            assert rows is not None
            find = self._hessians if batch.problems.is_plain else self._joint_hessians
            hessians, adjustment = find(batch, rows)
        else:
            hessians, adjustment = self._gram, Adjustment.none(self._gram, batch.count)
        self._last, self._adjustment = Systems(batch, hessians, adjustment, negative), adjustment
        if earlier is not None and earlier.hessians is hessians:
            self._last.inherit(earlier)
        return self._last

    def learn(self, cut: HostArray, failed: HostArray, rate: float) -> None:
        """From the rows whose line search ``cut`` the step, or whose inner solve ``failed``; and
        from the fraction of its error that a typical unfinished row has kept.
        """
        misled = cut | failed
        self._caution = np.where(misled, _CAUTIOUS_STEPS, np.maximum(self._caution - 1, 0))
        self._blends = np.maximum(adapted_blend(self._blends, cut), _LEAST_BLEND)
        self._is_stale = bool(rate > _SLOW_RATE or misled.any())
        # A first step may be slow for its start's sake; a later one shows that the folds differ.
        if self._is_stale and self._steps > 1 and self._gram is None:
            self._cache.pools = False

    def must_stay(self, going: HostArray) -> HostArray:
        """The rows to keep in the batch. Problems that share Hessians need equally many."""
        if self._is_cheap and self._gram is None:
            return going
        return np.tile(going.reshape(self._problems, -1).any(axis=0), self._problems)

    def keep(self, batch: Batch, kept: HostArray) -> None:
        """The batch has shrunk to these rows."""
        self._blends, self._caution = self._blends[kept], self._caution[kept]
        self._adjustment = self._adjustment and self._adjustment.subset(batch, kept)
        if self._last is not None and self._last.hessians.count > self._problems:
            self._last = None

    def _hessians(self, batch: Batch, rows: RowLosses) -> tuple[Hessians, Adjustment]:
        working, columns, everyone = batch.working, batch.working.columns, np.arange(batch.count)
        forming = columns.gram_cost(columns.shape[1]) / columns.stack_cost(batch.count)
        m, n = batch.problems.matrix.shape
        is_text_like = m < n and columns.is_at_hand and not columns.is_dense
        own: Callable[[WorkingSet, Array], Hessians] | None = None
        if self._is_cheap:
            own = hessians_for
        elif is_text_like and self._loss.convex and forming > _THINNED_PRODUCTS:
            own = Thinned
        elif forming > _FORMING_PRODUCTS and not (batch.term.smooth and columns.is_dense):
            own = ByProducts  # But a dense ridge problem needs a matrix, for its eigenvectors.
        if own:
            hessians = own(working, self._weights(batch, rows, everyone)[1])
            return hessians, Adjustment.none(hessians, batch.count)
        if self._last and self._adjustment and not self._is_stale:
            return self._last.hessians, self._adjustment
        distance = _VERY_NEAR if self._last or batch.problems.has_cheap_gram else _NEAR
        if self._problems == 1 and batch.count > 2 and m < n:
            return self._rescaled(batch, rows, distance)
        middles = everyone[batch.length // 2 :: batch.length]
        hessians = self._cache.near(working, self._weights(batch, rows, middles)[1], distance)
        return hessians, Adjustment.none(hessians, batch.count)

    def _joint_hessians(self, batch: Batch, rows: RowLosses) -> tuple[Hessians, Adjustment]:
        """The same choice, where the loss couples rows or there are several outputs."""
        working, chosen = batch.working, np.arange(batch.count)
        if not self._is_cheap and is_worth_forming(working, self._problems):
            if self._last and self._adjustment and not self._is_stale:
                return self._last.hessians, self._adjustment
            chosen = chosen[batch.length // 2 :: batch.length]
        is_formed = is_worth_forming(working, len(chosen))
        kind = JointFormed if is_formed else JointProducts
        hessians = kind(working, *self._weights(batch, rows, chosen))
        return hessians, Adjustment.none(hessians, batch.count)

    def _rescaled(
        self, batch: Batch, rows: RowLosses, distance: float
    ) -> tuple[Hessians, Adjustment]:
        """The middle Hessian, scaled to each row's diagonal as interpolated from three of them.

        That saves steps on wide data. On tall data, whose columns are often collinear, the
        scaling would spoil the small eigenvalues.
        """
        backend, xp = batch.backend, batch.backend.xp
        chosen = np.array([0, batch.count // 2, batch.count - 1])
        three = ByProducts(batch.working, self._weights(batch, rows, chosen)[1])
        hessians = self._cache.near(batch.working, three.weights[1:2, :], distance)
        # The last term keeps the abscissae rising where a lam repeats.
        along = np.abs(np.log(batch.lams / batch.lams[0])) + 1e-9 * np.arange(batch.count)
        hats = [np.interp(along, along[chosen], unit) for unit in np.eye(3)]
        interpolation = backend.asarray(np.transpose(hats))
        logs = xp.log(three.diagonal + backend.tiny)
        ratios = interpolation @ logs - logs[1, :]
        scales = xp.exp(0.5 * xp.minimum(xp.maximum(ratios, -_MOST_RESCALING), _MOST_RESCALING))
        means = None if three.means is None else interpolation @ three.means
        inverses = 1 / xp.abs(interpolation @ three.totals)
        return hessians, Adjustment(means, inverses, None if batch.term.smooth else scales)

    def _weights(self, batch: Batch, rows: RowLosses, chosen: HostArray) -> tuple[RowLosses, Array]:
        """For the ``chosen`` rows of the batch: the losses, and the curvatures to model them by."""
        backend, xp, sums = batch.backend, batch.backend.xp, batch.samples.output_sums
        if len(chosen) < batch.count:
            index = backend.index(chosen)
            rows = batch.samples.of(index).at(backend.take(rows.z, index))
        if self._loss.is_strictly_convex:
            return rows, rows.gram_weights
        weights = rows.blended_curvatures(backend.asarray(self._blends[chosen, None]))
        if self._loss.convex:
            return rows, weights
        cancels = sums(weights) < _LEAST_NET_CURVATURE * sums(xp.abs(weights))
        is_cautious = (self._caution[chosen] > 0) | backend.to_host(cancels).any(axis=1)
        return rows, weights - backend.asarray(is_cautious[:, None]) * xp.minimum(weights, 0.0)
