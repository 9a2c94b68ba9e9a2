"""Rows that repeat, as many do in a tall table of categories.

A weighted sum over the rows is the same over the distinct ones, with their weights added up. They
are found by sorting hashes, and then compared in full. This is NumPy code, like a frame's reading.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._backend import HostArray
from .._cached import cached_property

# With fewer rows, a solve's time is mostly that of its calls.
_FEWEST_ROWS = 2**15
# Finding them costs about one Newton step, which a fit wins back if this share of the rows goes.
_LEAST_SAVING = 0.2
# 2**64 over the golden ratio: Knuth's multiplicative hash.
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


@dataclass
class Repeats:
    """``order`` puts equal rows side by side, and ``is_first`` marks where each run starts."""

    order: HostArray
    is_first: HostArray

    @cached_property
    def distinct(self) -> HostArray:
        """One row of each run."""
        return self.order.compress(self.is_first)

    @cached_property
    def inverse(self) -> HostArray:
        """Each row's place among the distinct ones."""
        places = np.empty(len(self.order), np.intp)
        places[self.order] = self.is_first.astype(np.intp).cumsum() - 1
        return places

    def summed(self, weights: HostArray) -> HostArray:
        """For a vector, or for each row of a matrix."""
        if weights.ndim == 2:
            return np.array([self.summed(row) for row in weights])
        return np.bincount(self.inverse, weights).astype(weights.dtype, copy=False)


def repeats_of(columns: list[HostArray]) -> Repeats | None:
    """Those of the rows that these vectors make, if there are enough to be worth merging."""
    rows = len(columns[0])
    if rows < _FEWEST_ROWS:
        return None
    bits = [column.view(f"u{column.itemsize}") for column in columns]
    # If a share s of the rows repeats an earlier one, this sample expects 64 s equal pairs or more.
    sample = np.unique(np.random.default_rng(0).integers(rows, size=8 * math.isqrt(rows)))
    hashes = np.sort(_hashes([column[sample] for column in bits]))
    if np.count_nonzero(hashes[1:] == hashes[:-1]) < 32 * _LEAST_SAVING:
        return None
    # A sort of hashes that end in the row's number is several times as fast as an argsort.
    low = np.uint64(2 ** rows.bit_length() - 1)
    keys = _hashes(bits)
    keys &= ~low
    keys |= np.arange(rows, dtype=np.uint64)
    keys.sort()
    keys &= low
    order, is_first = keys.view(np.int64), np.zeros(rows, bool)
    is_first[0] = True
    for column in bits:
        ordered = column.take(order, mode="clip")
        is_first[1:] |= ordered[1:] != ordered[:-1]
    saves = np.count_nonzero(is_first) <= (1 - _LEAST_SAVING) * rows
    return Repeats(order, is_first) if saves else None


def _hashes(columns: list[HostArray]) -> HostArray:
    hashes = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        hashes += column
        hashes ^= hashes >> np.uint64(32)  # Round floats differ in their high bits alone.
        hashes *= _MULTIPLIER
    return hashes
