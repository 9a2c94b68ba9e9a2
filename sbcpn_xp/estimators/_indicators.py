"""Columns of zeros and ones whose rows a robust fit has taken for outliers.

A rare level with a large effect looks like a cluster of outliers until its coefficient is fitted.
"""

from __future__ import annotations

import numpy as np
from scipy.special import bdtrc

from .._backend import HostArray
from ..operators._base import StoredMatrix
from ._scales import medians

# The chance, over all indicators, that scattered outliers pass for a level's effect.
_BY_CHANCE = 0.01
_MOST_REFITTED = 50


def is_indicator(matrix: StoredMatrix, row_weights: HostArray) -> HostArray:
    """Whether each column's mean is its mean square, as it is for zeros and ones alone."""
    means = matrix.rmatvec(row_weights)
    found: HostArray = (means > 0) & (
        np.abs(matrix.column_squares(row_weights) - means) <= 1e-9 * means
    )
    return found


def misfitted_indicators(
    matrix: StoredMatrix, row_weights: HostArray, is_bad: HostArray
) -> HostArray:
    """Those with mostly bad rows, and more than chance would give them. The clearest come first."""
    counts = (row_weights > 0).astype(float)
    if not (counts @ is_bad and (indicators := is_indicator(matrix, row_weights)).any()):
        return np.empty(0, int)
    rows, bad = matrix.rmatvec(np.stack([counts, counts * is_bad])).round().astype(int)
    suspects = np.flatnonzero(indicators & (2 * bad > rows))
    # The rate of bad rows among the others, by Laplace's rule of succession.
    rates = (counts @ is_bad - bad[suspects] + 1) / (counts.sum() - rows[suspects] + 2)
    probabilities = bdtrc(bad[suspects] - 1, rows[suspects], rates) * np.count_nonzero(indicators)
    found: HostArray = suspects[np.argsort(probabilities)][np.sort(probabilities) < _BY_CHANCE]
    return found


def with_levels_refitted(
    matrix: StoredMatrix, row_weights: HostArray, residuals: HostArray, limit: float
) -> HostArray:
    """The residuals, less the median of each level whose rows lie together past the ``limit``."""
    residuals = residuals.copy()
    for j in misfitted_indicators(matrix, row_weights, np.abs(residuals) > limit)[:_MOST_REFITTED]:
        rows = np.flatnonzero(matrix.matvec(1.0 * (np.arange(matrix.shape[1]) == j)))
        own, weights = residuals[rows], row_weights[rows]
        shifted = own - medians(own, weights)
        if weights @ (np.abs(shifted) <= limit) > max(
            weights @ (np.abs(own) <= limit), weights.sum() / 2
        ):
            residuals[rows] = shifted
    return residuals
