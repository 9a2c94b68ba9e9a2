"""Columns of zeros and ones whose rows a robust fit has taken for outliers.

A rare level with a large effect looks like a cluster of outliers until its coefficient is fitted.
"""

from __future__ import annotations

import numpy as np
from scipy.special import bdtrc

from .._backend import Array, HostArray
from ..operators._base import StoredMatrix
from ._scales import medians

# The chance, over all indicators, that scattered outliers pass for a level's effect.
_BY_CHANCE = 0.01
_MOST_REFITTED = 50


def is_indicator(matrix: StoredMatrix, row_weights: Array) -> HostArray:
    """Whether each column's sum is its sum of squares, as it is for zeros and ones alone."""
    backend = matrix.backend
    # Unlike weighted sums, counts are exact in float32 too.
    counted = backend.floats(row_weights > 0)
    sums, squares = matrix.rmatvec(counted), matrix.column_squares(counted)
    return backend.to_host((sums > 0) & (backend.xp.abs(squares - sums) <= 1e-9 * sums))


def misfitted_indicators(matrix: StoredMatrix, row_weights: Array, is_bad: Array) -> HostArray:
    """Those with mostly bad rows, and more than chance would give them. The clearest come first."""
    backend, is_counted = matrix.backend, row_weights > 0
    masks = backend.floats(backend.xp.stack([is_counted, is_counted & is_bad]))
    all_rows, all_bad = backend.to_host(backend.sum(masks))
    if not (all_bad and (indicators := is_indicator(matrix, row_weights)).any()):
        return np.empty(0, int)
    rows, bad = backend.to_host(matrix.rmatvec(masks)).round().astype(int)
    suspects = np.flatnonzero(indicators & (2 * bad > rows))
    # The rate of bad rows among the others, by Laplace's rule of succession.
    rates = (all_bad - bad[suspects] + 1) / (all_rows - rows[suspects] + 2)
    probabilities = bdtrc(bad[suspects] - 1, rows[suspects], rates) * np.count_nonzero(indicators)
    found: HostArray = suspects[np.argsort(probabilities)][np.sort(probabilities) < _BY_CHANCE]
    return found


def with_levels_refitted(
    matrix: StoredMatrix, row_weights: Array, residuals: Array, limit: float
) -> Array:
    """The residuals, less the median of each level whose rows lie together past the ``limit``."""
    backend, xp = matrix.backend, matrix.backend.xp
    residuals = backend.copy(residuals)
    for j in misfitted_indicators(matrix, row_weights, xp.abs(residuals) > limit)[:_MOST_REFITTED]:
        rows = xp.nonzero(matrix.matvec(backend.asarray(np.arange(matrix.shape[1]) == j)))[0]
        own, weights = backend.take(residuals, rows), backend.take(row_weights, rows)
        shifted = own - medians(own, weights)
        within = (backend.sum(weights * (xp.abs(r) <= limit)) for r in (own, shifted))
        before, after, total = backend.fetch(*within, backend.sum(weights))
        if after > max(before, total / 2):
            residuals = backend.put(residuals, rows, shifted)
    return residuals
