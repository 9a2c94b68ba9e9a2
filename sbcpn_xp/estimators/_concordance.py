"""Harrell's concordance, without a pass over all pairs of rows."""

from __future__ import annotations

import numpy as np

from .._backend import HostArray, HostBackend
from ..losses._risk_sets import TimeOrder


def concordance(b: HostArray, scores: HostArray, weights: HostArray) -> float:
    """Among the pairs in which one row is known to fail first, the share that it outscores.

    Equal scores count half, and a pair weighs the product of its rows' weights.
    """
    order, m = TimeOrder(HostBackend(), b[:, 0], b[:, 1], efron=False), len(b)
    ranks, weights = np.unique(order.sort(scores), return_inverse=True)[1], order.sort(weights)
    # The rows that outlive an event are those before its run: a union of aligned blocks.
    outlived = np.append(0.0, weights.cumsum())[order.first]
    beaten = np.zeros(m)
    for bit in range(m.bit_length()):
        keys = (np.arange(m) >> bit) * m + ranks
        sorter = keys.argsort()
        passed, blocks = np.append(0.0, weights[sorter].cumsum()), (order.first >> bit) - 1
        keys, wanted = keys[sorter], blocks * m + ranks
        below = (passed[keys.searchsorted(wanted)] + passed[keys.searchsorted(wanted, "right")]) / 2
        beaten += np.where(blocks % 2 == 0, below - passed[np.maximum(blocks, 0) << bit], 0.0)
    events = weights * order.happened
    if not events @ outlived:
        raise ValueError("No row has an event before another's time, so there is no concordance.")
    return float(events @ beaten / (events @ outlived))
