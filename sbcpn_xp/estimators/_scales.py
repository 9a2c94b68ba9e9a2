"""The scales of columns, plain or robust, and each row's outlyingness in ``X``.

The robust scale is the median absolute deviation (MAD) from the weighted median, over 0.6745.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._backend import HostArray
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


def _plain_medians(values: HostArray) -> HostArray:
    """``np.median`` selects two places at once, which takes several times as long."""
    count = values.shape[-1]
    parted = np.partition(values, count // 2)
    middles: HostArray = (
        parted[..., : (count + 1) // 2].max(axis=-1) + parted[..., count // 2]
    ) / 2
    return middles


def medians(values: HostArray, row_weights: HostArray) -> HostArray:
    """Along the last axis. Where half of the weight lies to each side, the midpoint."""
    if row_weights.ndim == 1 and (largest := row_weights.max()) > 0:
        kept = row_weights > 0
        if row_weights[kept].min() == largest:
            return _plain_medians(values if kept.all() else values[..., kept])
    order = np.argsort(values, axis=-1)
    passed = np.take_along_axis(np.broadcast_to(row_weights, values.shape), order, -1).cumsum(
        axis=-1
    )
    # The slack keeps rounding from choosing between two middle values.
    ends = [
        (passed < passed[..., -1:] * half).sum(axis=-1, keepdims=True)
        for half in (0.5 - 1e-9, 0.5 + 1e-9)
    ]
    places = np.take_along_axis(order, np.concatenate(ends, axis=-1), -1)
    middles: HostArray = np.take_along_axis(values, places, -1).mean(axis=-1)
    return middles


@dataclass
class RobustColumns:
    """Each column's robust scale, and each row's distance from the columns' medians.

    A column whose entries are mostly equal, as indicators are, is measured by its other entries.
    """

    column_scales: HostArray
    # Each row's largest deviation, and the root of its mean squared one, in units of a column's.
    peaks: HostArray
    distances: HostArray

    @staticmethod
    def of(matrix: StoredMatrix, row_weights: HostArray) -> RobustColumns:
        m, n = matrix.shape
        found = RobustColumns(np.zeros(n), np.zeros(m), np.zeros(m))
        full = np.arange(n) if matrix.is_dense else found._add_sparse(matrix, row_weights)
        width = max(matrix.backend.costs.chunk_entries // m, 1)
        for start in range(0, len(full), width):
            chosen = full[start : start + width]
            found._add_dense(chosen, matrix.columns(chosen).dense().T, row_weights)
        found.distances = np.sqrt(found.distances / n)
        return found

    def far_rows(self, row_weights: HostArray, reach: float) -> HostArray:
        """Those with an odd entry that lie further out than the usual row, by ``reach`` spreads."""
        sizes = np.stack([self.peaks, self.distances])
        middles = medians(sizes, row_weights)[:, None]
        column_scales = medians(np.abs(sizes - middles), row_weights)[:, None] / GAUSSIAN_MAD
        # The floor is for tables of categories, where most rows are equally far out.
        beyond = sizes > middles + reach * np.maximum(column_scales, 0.05 * middles)
        far: HostArray = beyond.any(axis=0) & (self.peaks > _ODD)
        return far

    def _add_dense(self, chosen: HostArray, columns: HostArray, row_weights: HostArray) -> None:
        deviations = np.abs(columns - medians(columns, row_weights)[:, None])
        units = medians(deviations, row_weights) / GAUSSIAN_MAD
        self.column_scales[chosen] = units
        if (tied := units == 0).any():
            others = row_weights * (deviations[tied] > 0)
            units[tied] = medians(deviations[tied], others)
            # The standard deviation of a column that is off its median by that unit in those rows.
            share = others.sum(axis=1)
            self.column_scales[chosen[tied]] = units[tied] * np.sqrt(share * (1 - share))
        scores = deviations / np.where(self.column_scales[chosen] > 0, units, np.inf)[:, None]
        np.maximum(self.peaks, scores.max(axis=0), out=self.peaks)
        self.distances += np.vecdot(scores.T, scores.T)

    def _add_sparse(self, matrix: StoredMatrix, row_weights: HostArray) -> HostArray:
        """Measure the columns that are mostly zero by their entries alone, and return the rest."""
        m, n = matrix.shape
        rows, columns, values = matrix.nonzeros()
        weights = row_weights[rows] * (values != 0)
        filled = np.bincount(columns, weights, n)
        thin = filled < 0.5 - 1e-9
        kept = np.flatnonzero(thin[columns])
        kept = kept[np.lexsort((np.abs(values[kept]), columns[kept]))]
        rows, columns, sizes = rows[kept], columns[kept], np.abs(values[kept])
        present = np.flatnonzero(thin & (filled > 0))
        # Each column's weighted median size, from one running sum over all columns' entries.
        passed = weights[kept].cumsum()
        totals = filled[present]
        halves = totals.cumsum() - totals / 2
        units = np.full(n, np.inf)
        units[present] = (
            sum(sizes[passed.searchsorted(halves + slack * totals)] for slack in (-1e-6, 1e-6)) / 2
        )
        self.column_scales[present] = units[present] * np.sqrt(totals * (1 - totals))
        scores = sizes / units[columns]
        np.maximum.at(self.peaks, rows, scores)
        self.distances += np.bincount(rows, scores * scores, m)
        return np.flatnonzero(~thin)
