"""The differences of predictions along which an open-ended loss never rises."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from .._backend import HostArray


@dataclass
class Margins:
    """Each is ``z[high] - z[low]``, on the host. The index -1 stands for zero.

    The loss falls for ever along a move that widens some, narrows none, and keeps those ``fixed``.
    """

    high: HostArray
    low: HostArray
    fixed: HostArray
    # How hard the loss pulls each apart at this point, over the root of its row's weight.
    pulls: HostArray

    def matrix(self, predictions: int) -> scipy.sparse.csr_array:
        count = len(self.high)
        rows, columns = np.tile(np.arange(count), 2), np.concatenate([self.high, self.low])
        signs, real = np.repeat([1.0, -1.0], count), columns >= 0
        entries = signs[real], (rows[real], columns[real])
        return scipy.sparse.csr_array(entries, shape=(count, predictions))


def of_rows(targets: HostArray, weights: HostArray, slopes: HostArray, counts: bool) -> Margins:
    """For labels -1 and 1; or for ``counts``, of which only the zeros can gain for ever."""
    rows = np.flatnonzero(weights > 0)
    positive = targets[rows] > 0
    pulls = np.abs(slopes[rows]) / np.sqrt(weights[rows])
    high, low = np.where(positive, rows, -1), np.where(positive, -1, rows)
    return Margins(high, low, positive & counts, pulls)


def of_classes(indicators: HostArray, weights: HostArray, slopes: HostArray) -> Margins:
    """Each row's own class over each other one. ``indicators`` has a row for each class."""
    m = indicators.shape[1]
    low = np.flatnonzero((indicators.ravel() == 0) & (weights > 0))
    high = indicators.argmax(axis=0)[low % m] * m + low % m
    return Margins(high, low, np.zeros(len(low), bool), slopes[low] / np.sqrt(weights[low]))


def of_events(
    times: HostArray, events: HostArray, weights: HostArray, slopes: HostArray
) -> Margins:
    """An event over all who are at risk of it. It is enough to set it over the next in time."""
    rows = np.flatnonzero(weights > 0)
    rows = rows[np.lexsort((-events[rows], times[rows]))]
    rows = rows[np.argmax(events[rows] > 0) :]  # Those censored before all events do not count.
    happened = events[rows] > 0
    latest = np.maximum.accumulate(np.where(happened, np.arange(len(rows)), 0))
    high, low = rows[latest[:-1]], rows[1:]
    # An event hands on the pull of all rows that come after it.
    pulls = np.where(happened[1:], np.cumsum(slopes[low][::-1])[::-1], slopes[low])
    tied = happened[1:] & (times[high] == times[low])
    return Margins(high, low, tied, np.abs(pulls) / np.sqrt(weights[low]))
