"""Missing numbers in a matrix: each column's typical value, and an indicator of its gaps."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from .._backend import HostArray
from ._scales import medians


def typical_value(values: HostArray, weights: HostArray, robust: bool) -> float:
    """The weighted mean or median of the entries that are there; 0 if none is."""
    known = ~np.isnan(values) & (weights > 0)
    if not known.any():
        return 0.0
    values, weights = values[known].astype(float), weights[known]
    return float(medians(values, weights) if robust else values @ weights / weights.sum())


def fills_and_gaps(X: Any, weights: HostArray, robust: bool) -> tuple[HostArray, list[int]]:
    """The typical value of each column, and the columns that have gaps in rows with weight."""
    if not scipy.sparse.issparse(X):
        fills = np.array([typical_value(column, weights, robust) for column in X.T])
        return fills, np.flatnonzero(weights @ np.isnan(X)).tolist()
    X = X.tocsc()
    is_gap = np.isnan(X.data)
    absent, stored, sums = (
        weights @ _with_entries(X, entries)
        for entries in (is_gap, np.ones(X.nnz), np.where(is_gap, 0, X.data))
    )
    known = weights.sum() - absent
    fills = np.zeros(len(known)) if robust else sums / np.where(known > 0, known, np.inf)
    if robust:  # The median of a column that is mostly zero is zero.
        for j in np.flatnonzero(2 * (stored - absent) >= known):
            fills[j] = typical_value(X[:, [j]].toarray().ravel(), weights, robust)
    return fills, np.flatnonzero(absent).tolist()


def _with_entries(X: Any, entries: HostArray) -> Any:
    return scipy.sparse.csc_array((entries.astype(X.dtype), X.indices, X.indptr), X.shape)


def imputed(X: Any, fills: HostArray, gaps: list[int]) -> Any:
    """``X`` with its gaps filled, followed by the indicators of the columns ``gaps``."""
    if not scipy.sparse.issparse(X):
        is_gap = np.isnan(X)
        if not (gaps or is_gap.any()):
            return X
        filled = np.hstack([X, is_gap[:, gaps]])
        np.copyto(filled[:, : X.shape[1]], fills.astype(X.dtype), where=is_gap)
        return filled
    X = X.tocsc()
    is_gap = np.isnan(X.data)
    filled = _with_entries(X, np.where(is_gap, fills.repeat(np.diff(X.indptr)), X.data))
    indicators = _with_entries(X, is_gap)[:, gaps]
    indicators.eliminate_zeros()
    return scipy.sparse.hstack([filled, indicators], format="csc")
