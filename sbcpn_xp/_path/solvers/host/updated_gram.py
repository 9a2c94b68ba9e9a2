"""The Gram matrix ``A' diag(w) A`` of a tall ``A``, updated in the rows whose ``w`` moved far."""

from __future__ import annotations

import numpy as np

from ...._backend import HostArray

# The error that it may have in one row, as a fraction of a usual row's part; and in all rows
# together, as a fraction of the whole.
_STALE_ROW, _STALE_SUM = 0.2, 0.05


def updates_gram(rows: int, columns: int) -> bool:
    """Whether the rows are so many that the errors of their stale weights average out."""
    return rows >= 10 * columns and rows * columns**2 > 10**6


class UpdatedGram:
    """``columns`` has a row for each coordinate. ``row_weights`` are those of the data."""

    def __init__(self, columns: HostArray, row_weights: HostArray) -> None:
        self._columns, squares = columns, np.square(columns)
        sizes = squares @ (row_weights + np.zeros(columns.shape[1]))
        # Each row's leverage, as if the columns were orthogonal.
        self._leverages = (1 / np.where(sizes > 0, sizes, np.inf)) @ squares
        self._weights, self.is_formed = np.zeros(columns.shape[1]), False

    def follow(self, weights: HostArray) -> None:
        change = weights - self._weights
        moved = self._moved(change, weights) if self.is_formed else None
        if moved is not None:
            self._matrix += self._part(moved, change)
            self._weights[moved] = weights[moved]
            return
        # X X' takes half the flops of (X D) X', but needs weights that have roots.
        roots = self._columns * np.sqrt(np.maximum(weights, 0))
        negative = (weights < 0).nonzero()[0]
        self._matrix: HostArray = roots.dot(roots.T) + self._part(negative, weights)
        self._weights, self.is_formed = weights, True

    def _moved(self, change: HostArray, weights: HostArray) -> HostArray | None:
        """The rows to renew, unless a new matrix is cheaper."""
        moved: HostArray = (change != 0).nonzero()[0]
        if 8 * len(moved) < len(change):  # So few that the update can be exact.
            return moved
        errors, total = change * self._leverages, np.abs(weights).dot(self._leverages)
        moved = (np.abs(errors) > _STALE_ROW * total / len(errors)).nonzero()[0]
        errors[moved] = 0
        # An update costs twice the flops a row, and a gather.
        pays = 3 * len(moved) < len(errors) and abs(errors.sum()) < _STALE_SUM * total
        return moved if pays else None

    def _part(self, rows: HostArray, weights: HostArray) -> HostArray:
        columns = self._columns.take(rows, 1)
        part: HostArray = (columns * weights[rows]).dot(columns.T)
        return part

    def on(self, face: HostArray) -> HostArray:
        """A new matrix."""
        part: HostArray = self._matrix.take(face, 0).take(face, 1)
        return part
