"""Dense arrays of any array API library."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._backend import Array, Backend, HostArray
from ._base import StoredMatrix


class DenseMatrix(StoredMatrix):
    def __init__(self, array: Array, backend: Backend) -> None:
        self.backend, self.shape = backend, (array.shape[0], array.shape[1])
        self.entries = array

    def to(self, backend: Backend) -> StoredMatrix:
        return DenseMatrix(backend.asarray(self.entries), backend)

    @property
    def product_cost(self) -> float:
        costs = self.backend.costs
        return 2 * costs.call + costs.dense_entry * self.shape[0] * self.shape[1]

    def stack_cost(self, count: int) -> float:
        flops = 2 * self.backend.costs.flop * count * self.shape[0] * self.shape[1]
        return self.product_cost + flops

    def matvec(self, x: Array) -> Array:
        return self.entries @ x if x.ndim == 1 else x @ self.entries.T

    def rmatvec(self, u: Array) -> Array:
        return u @ self.entries

    def columns(self, indices: HostArray) -> StoredMatrix:
        # Gathered as rows of the transpose, so that each column of a block is contiguous.
        gathered = self.backend.take(self.entries.T, self.backend.index(indices))
        return DenseMatrix(gathered.T, self.backend)

    def rows(self, indices: HostArray) -> StoredMatrix:
        backend, index = self.backend, self.backend.index(indices)
        # Gathered along the contiguous axis, whichever that is.
        if getattr(getattr(self.entries, "flags", None), "f_contiguous", False):
            return DenseMatrix(backend.take_last(self.entries.T, index).T, backend)
        return DenseMatrix(backend.take(self.entries, index), backend)

    def column_squares(self, weights: Array | None = None) -> Array:
        return self.backend.column_squares(self.entries, weights)

    def column_bytes(self) -> HostArray:
        return np.full(self.shape[1], self.shape[0] * np.dtype(self.backend.precision).itemsize)

    def row_chunks(self, height: int) -> Iterator[Array]:
        m = self.shape[0]
        for start in range(0, m, height):
            yield self.entries[start : min(start + height, m), :]
