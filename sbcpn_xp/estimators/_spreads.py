"""The centres and spreads of columns, plain or robust, and how far out each row lies."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._backend import HostArray
from ..operators._base import StoredMatrix

# The median absolute value of a standard Gaussian.
GAUSSIAN_MAD = 0.6745
# In spreads from its column's centre, an entry that could be a lever.
_ODD = 3.0


def standard_deviations(matrix: StoredMatrix, shares: HostArray) -> HostArray:
    """For row weights that sum to 1. A column that varies only by its rounding gets 0."""
    shares = shares.astype(matrix.backend.precision)
    means = matrix.rmatvec(shares) / shares.sum(dtype=float).astype(shares.dtype)
    spreads = np.sqrt(matrix.centred_squares(shares, means))
    blur = 4 * matrix.backend.eps * np.abs(means)
    return np.where(spreads > blur, spreads, 0.0).astype(float)


def _plain_medians(values: HostArray) -> HostArray:
    """``np.median`` selects two places at once, which takes several times as long."""
    count = values.shape[-1]
    parted = np.partition(values, count // 2)
    middles: HostArray = (
        parted[..., : (count + 1) // 2].max(axis=-1) + parted[..., count // 2]
    ) / 2
    return middles


def medians(values: HostArray, shares: HostArray) -> HostArray:
    """Along the last axis. Where half of the weight lies to each side, the midpoint."""
    if shares.ndim == 1 and (largest := shares.max()) > 0:
        kept = shares > 0
        if shares[kept].min() == largest:
            return _plain_medians(values if kept.all() else values[..., kept])
    order = np.argsort(values, axis=-1)
    passed = np.take_along_axis(np.broadcast_to(shares, values.shape), order, -1).cumsum(axis=-1)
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
    """What the bulk of the rows says of each column, and each row's distance from that bulk.

    A column whose entries are mostly equal, as indicators are, is measured by its other entries.
    """

    spreads: HostArray
    # Each row's largest deviation, and the root of its mean squared one, in units of a column's.
    peaks: HostArray
    distances: HostArray

    @staticmethod
    def of(matrix: StoredMatrix, shares: HostArray) -> RobustColumns:
        m, n = matrix.shape
        found = RobustColumns(np.zeros(n), np.zeros(m), np.zeros(m))
        full = np.arange(n) if matrix.is_dense else found._add_sparse(matrix, shares)
        width = max(matrix.backend.costs.chunk_entries // m, 1)
        for start in range(0, len(full), width):
            chosen = full[start : start + width]
            found._add_dense(chosen, matrix.columns(chosen).dense().T, shares)
        found.distances = np.sqrt(found.distances / n)
        return found

    def far_rows(self, shares: HostArray, reach: float) -> HostArray:
        """Those with an odd entry that lie further out than the usual row, by ``reach`` spreads."""
        sizes = np.stack([self.peaks, self.distances])
        middles = medians(sizes, shares)[:, None]
        spreads = medians(np.abs(sizes - middles), shares)[:, None] / GAUSSIAN_MAD
        beyond = sizes > middles + reach * np.maximum(spreads, 0.05 * middles)
        far: HostArray = beyond.any(axis=0) & (self.peaks > _ODD)
        return far

    def _add_dense(self, chosen: HostArray, columns: HostArray, shares: HostArray) -> None:
        deviations = np.abs(columns - medians(columns, shares)[:, None])
        units = medians(deviations, shares) / GAUSSIAN_MAD
        self.spreads[chosen] = units
        if (tied := units == 0).any():
            others = shares * (deviations[tied] > 0)
            units[tied], share = medians(deviations[tied], others), others.sum(axis=1)
            self.spreads[chosen[tied]] = units[tied] * np.sqrt(share * (1 - share))
        scores = deviations / np.where(self.spreads[chosen] > 0, units, np.inf)[:, None]
        np.maximum(self.peaks, scores.max(axis=0), out=self.peaks)
        self.distances += np.vecdot(scores.T, scores.T)

    def _add_sparse(self, matrix: StoredMatrix, shares: HostArray) -> HostArray:
        """Measure the columns that are mostly zero by their entries alone, and return the rest."""
        (rows, columns, values), (m, n) = matrix.nonzeros(), matrix.shape
        weights = shares[rows] * (values != 0)
        filled = np.bincount(columns, weights, n)
        thin = filled < 0.5 - 1e-9
        kept = np.flatnonzero(thin[columns])
        kept = kept[np.lexsort((np.abs(values[kept]), columns[kept]))]
        rows, columns, sizes = rows[kept], columns[kept], np.abs(values[kept])
        present = np.flatnonzero(thin & (filled > 0))
        passed, totals = weights[kept].cumsum(), filled[present]
        halves = totals.cumsum() - totals / 2
        units = np.full(n, np.inf)
        units[present] = (
            sum(sizes[passed.searchsorted(halves + slack * totals)] for slack in (-1e-6, 1e-6)) / 2
        )
        self.spreads[present] = units[present] * np.sqrt(totals * (1 - totals))
        scores = sizes / units[columns]
        np.maximum.at(self.peaks, rows, scores)
        self.distances += np.bincount(rows, scores * scores, m)
        return np.flatnonzero(~thin)
