"""The scales of columns, plain or robust, and each row's outlyingness in ``X``.

The robust scale is the median absolute deviation (MAD) from the weighted median, over 0.6745.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._backend import Array, Backend, HostArray, backend_of
from ..operators._base import StoredMatrix

# The median absolute value of a standard Gaussian.
GAUSSIAN_MAD = 0.6745
# In robust scales from its column's median, an entry that could make a leverage point.
_ODD = 3.0


def standard_deviations(matrix: StoredMatrix, row_weights: HostArray) -> HostArray:
    """For row weights that sum to 1, where the matrix is. A column that is constant gets 0."""
    backend = matrix.backend
    with backend.running():
        weights = backend.asarray(row_weights)
        means = matrix.rmatvec(weights) / backend.sum(weights)
        variances = matrix.centred_squares(weights, means)
        means, variances = backend.to_host(backend.xp.stack([means, variances]))
    # Entries that are equal but for their last two bits differ only by rounding.
    scales = np.sqrt(variances)
    return np.where(scales > 4 * backend.eps * np.abs(means), scales, 0.0).astype(float)


def medians(values: Array, row_weights: Array) -> Array:
    """Along the last axis. Where half of the weight lies to each side, the midpoint."""
    backend = backend_of(values)
    xp = backend.xp
    if row_weights.ndim == 1:
        kept = row_weights > 0
        count = backend.count(kept)
        if count and count == backend.count(row_weights == backend.max(row_weights)):
            is_whole = count == row_weights.shape[0]
            return backend.medians(
                values if is_whole else backend.take_last(values, xp.nonzero(kept)[0])
            )
    order = xp.argsort(values, axis=-1, stable=False)
    ordered = xp.take_along_axis(xp.broadcast_to(row_weights, values.shape), order, axis=-1)
    passed = backend.running_sums(xp.astype(ordered, xp.float64, copy=False))
    # The slack keeps rounding from choosing between two middle values.
    ends = [
        xp.sum(passed < passed[..., -1:] * half, axis=-1, keepdims=True)
        for half in (0.5 - 1e-9, 0.5 + 1e-9)
    ]
    places = xp.take_along_axis(order, xp.concat(ends, axis=-1), axis=-1)
    return xp.mean(xp.take_along_axis(values, places, axis=-1), axis=-1)


@dataclass
class RobustColumns:
    """Each column's robust scale, and each row's distance from the columns' medians.

    A column whose entries are mostly equal, as indicators are, is measured by its other entries.
    """

    backend: Backend
    column_scales: HostArray
    # Each row's largest deviation, and the root of its mean squared one, in units of a column's.
    peaks: Array
    distances: Array

    @staticmethod
    def of(matrix: StoredMatrix, row_weights: Array) -> RobustColumns:
        backend, (m, n) = matrix.backend, matrix.shape
        found = RobustColumns(backend, np.zeros(n), backend.full(m), backend.full(m))
        by_columns = matrix.is_dense or matrix.is_streamed
        full = np.arange(n) if by_columns else found._add_sparse(matrix, row_weights)
        # A weighted median holds about eight arrays of the columns' size.
        entries = min(backend.costs.chunk_entries, backend.costs.factor_entries // 8)
        width = max(entries // m, 1)
        for start in range(0, len(full), width):
            chosen = full[start : start + width]
            found._add_dense(chosen, matrix.columns(chosen).dense().T, row_weights)
        found.distances = backend.xp.sqrt(found.distances / n)
        return found

    def far_rows(self, row_weights: Array, reach: float) -> Array:
        """Those with an odd entry that lie further out than the usual row, by ``reach`` spreads."""
        xp = self.backend.xp
        sizes = xp.stack([self.peaks, self.distances])
        middles = medians(sizes, row_weights)[:, None]
        spreads = medians(xp.abs(sizes - middles), row_weights)[:, None] / GAUSSIAN_MAD
        # The floor is for tables of categories, where most rows are equally far out.
        beyond = sizes > middles + reach * xp.maximum(spreads, 0.05 * middles)
        return xp.any(beyond, axis=0) & (self.peaks > _ODD)

    def _add_dense(self, chosen: HostArray, columns: Array, row_weights: Array) -> None:
        backend, xp = self.backend, self.backend.xp
        deviations = xp.abs(columns - medians(columns, row_weights)[:, None])
        units = backend.to_host(medians(deviations, row_weights)) / GAUSSIAN_MAD
        self.column_scales[chosen] = units
        if len(tied := np.flatnonzero(units == 0)):
            own = backend.take(deviations, backend.index(tied))
            others = row_weights * (own > 0)
            units[tied], share = backend.to_hosts(medians(own, others), backend.sum(others))
            # The standard deviation of a column that is off its median by that unit in those rows.
            self.column_scales[chosen[tied]] = units[tied] * np.sqrt(share * (1 - share))
        divisors = backend.asarray(np.where(self.column_scales[chosen] > 0, units, np.inf))
        scores = deviations / divisors[:, None]
        self.peaks = xp.maximum(self.peaks, xp.max(scores, axis=0))
        self.distances += backend.column_squares(scores, None)

    def _add_sparse(self, matrix: StoredMatrix, row_weights: Array) -> HostArray:
        """Measure the columns that are mostly zero by their entries alone, and return the rest."""
        backend, xp, take = self.backend, self.backend.xp, self.backend.take
        m, n = matrix.shape
        rows, columns, values = matrix.nonzeros()
        weights, sizes = take(row_weights, rows) * (values != 0), xp.abs(values)
        filled = backend.to_host(backend.bin_sums(columns, weights, n))
        thin = filled < 0.5 - 1e-9
        if not len(present := np.flatnonzero(thin & (filled > 0))):
            return np.flatnonzero(~thin)
        kept = xp.nonzero(take(backend.asarray(thin), columns))[0]
        kept = take(kept, backend.lexical_order(take(columns, kept), take(sizes, kept)))
        rows, columns, sizes = (take(part, kept) for part in (rows, columns, sizes))
        # Each column's weighted median size, from one running sum over all columns' entries.
        passed, totals = backend.running_sums(take(weights, kept)), filled[present]
        halves = totals.cumsum() - totals / 2 + np.array([[-1e-6], [1e-6]]) * totals
        middles = take(sizes, xp.searchsorted(passed, backend.asarray(halves.ravel())))
        units = np.full(n, np.inf)
        units[present] = backend.to_host(middles).reshape(2, -1).mean(axis=0)
        self.column_scales[present] = units[present] * np.sqrt(totals * (1 - totals))
        scores = sizes / take(backend.asarray(units), columns)
        self.peaks = backend.bin_maxima(rows, scores, m)
        self.distances = backend.bin_sums(rows, scores * scores, m)
        return np.flatnonzero(~thin)
