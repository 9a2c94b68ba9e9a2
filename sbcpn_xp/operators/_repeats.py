"""Rows that repeat, as many do in a tall table of categories.

A weighted sum over the rows is the same over the distinct ones, with their weights added up. They
are found by sorting hashes, and then compared in full. This is NumPy code, like a frame's reading.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._backend import HostArray, HostBackend

# With fewer rows, a solve's time is mostly that of its calls.
_FEWEST_ROWS = 2**15
# Finding them costs about one Newton step, which a fit wins back if this share of the rows goes.
_LEAST_SAVING = 0.2
# 2**64 over the golden ratio: Knuth's multiplicative hash.
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


@dataclass
class Repeats:
    """One row of each kind; and each row's place among those. Both are in 32 bits if they fit."""

    distinct: HostArray
    inverse: HostArray

    def summed(self, weights: HostArray) -> HostArray:
        """For a vector, or for each row of a matrix."""
        if weights.ndim == 2:
            return np.array([self.summed(row) for row in weights])
        host = HostBackend(weights.dtype.name)
        sums: HostArray = host.bin_sums(self.inverse, weights, len(self.distinct))
        return sums


def repeats_of(columns: list[HostArray]) -> Repeats | None:
    """Those of the rows that these vectors make, if there are enough to be worth merging."""
    rows = len(columns[0])
    if rows < _FEWEST_ROWS:
        return None
    bits = [column.view(f"u{column.itemsize}") for column in columns]
    # If a share s of the rows repeats an earlier one, this sample expects 64 s equal pairs or more.
    sample = np.sort(np.random.default_rng(0).integers(rows, size=8 * math.isqrt(rows)))
    sample = sample[1:][sample[1:] > sample[:-1]]
    hashes = np.sort(_hashes([column[sample] for column in bits]))
    if np.count_nonzero(hashes[1:] == hashes[:-1]) < 32 * _LEAST_SAVING:  # Half, for the noise.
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
    if np.count_nonzero(is_first) > (1 - _LEAST_SAVING) * rows:
        return None
    inverse = np.empty(rows, np.int32 if rows < 2**31 else np.int64)
    inverse[order] = is_first.astype(inverse.dtype).cumsum(dtype=inverse.dtype) - 1
    return Repeats(order.compress(is_first).astype(inverse.dtype), inverse)


def _hashes(columns: list[HostArray]) -> HostArray:
    hashes = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        hashes += column
        hashes ^= hashes >> np.uint64(32)  # Round floats differ in their high bits alone.
        hashes *= _MULTIPLIER
    return hashes
