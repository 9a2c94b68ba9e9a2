"""Harrell's concordance, without a pass over all pairs of rows."""

from __future__ import annotations

import numpy as np

from .._backend import HostArray
from ..losses._risk_sets import on_one_axis


def concordance(b: HostArray, scores: HostArray, weights: HostArray) -> float:
    """Among the pairs of an event and a row at risk that outlives it, the share in the right order.

    ``b`` is as for ``losses.Cox``, so pairs lie within a stratum. Equal scores count half, and a
    pair weighs the product of its rows' weights.
    """
    starts, stops, happened = on_one_axis(b)
    ranks = np.unique(scores, return_inverse=True)[1]
    # Counted back in time, a row censored at an event's time comes before that event.
    places = np.unique(np.append(-stops, -starts), return_inverse=True)[1].reshape(2, -1)
    events = 2 * places[0, happened] + 1, ranks[happened]
    joined = _weights_before(2 * places[0] + happened, ranks, weights, *events)
    # The rows that start at the event's time or later are not at risk of it.
    left = _weights_before(2 * places[1], ranks, weights, *events) if b.shape[1] > 2 else 0.0
    beaten, outlived = (joined - left) @ weights[happened]
    if not outlived > 1e-14 * (joined[1] @ weights[happened]):
        raise ValueError("No row has an event before another's time, so there is no concordance.")
    return float(np.clip(beaten / outlived, 0, 1))


def _weights_before(
    keys: HostArray, ranks: HostArray, weights: HostArray, limits: HostArray, rivals: HostArray
) -> HostArray:
    """Of the rows with keys below each limit: the weight ranked below its rival, and all of it."""
    order, m = np.argsort(keys, kind="stable"), len(keys)
    ends, ranks, weights = keys[order].searchsorted(limits), ranks[order], weights[order]
    below = np.zeros(len(ends))
    # Those rows are a prefix, which is a union of aligned blocks: one for each bit of its length.
    for bit in range(m.bit_length()):
        by_block = (np.arange(m) >> bit) * m + ranks
        sorter = by_block.argsort()
        passed, by_block = np.append(0.0, weights[sorter].cumsum()), by_block[sorter]
        using = np.flatnonzero((ends >> bit) % 2)
        blocks = (ends[using] >> bit) - 1
        low, high = (by_block.searchsorted(blocks * m + rivals[using] + k) for k in (0, 1))
        below[using] += (passed[low] + passed[high]) / 2 - passed[blocks << bit]
    return np.stack([below, np.append(0.0, weights.cumsum())[ends]])
