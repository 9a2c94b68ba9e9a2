"""The differences of predictions along which a loss never rises, for the check for separation."""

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
    # A lower bound on how fast the loss falls as each widens, over the root of its row's weight.
    multipliers: HostArray

    def matrix(self, predictions: int) -> scipy.sparse.csr_array:
        count = len(self.high)
        rows, columns = np.tile(np.arange(count), 2), np.concatenate([self.high, self.low])
        signs, real = np.repeat([1.0, -1.0], count), columns >= 0
        entries = signs[real], (rows[real], columns[real])
        return scipy.sparse.csr_array(entries, shape=(count, predictions))
