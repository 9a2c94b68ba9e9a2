"""A matrix on a device or a cluster, for code whose own arrays are on the host."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._backend import Array, Backend, HostArray, HostBackend
from ._base import StoredMatrix


class HostView(StoredMatrix):
    """Only vectors travel, unless entries are asked for."""

    # What the user passed, as an array; and a data frame's names of its columns.
    source: Any = None
    names: list[Any] | None = None

    def __init__(self, matrix: StoredMatrix) -> None:
        self.matrix, self.shape = matrix, matrix.shape
        self.backend = HostBackend(matrix.backend.precision)
        self.is_dense, self.is_remote = matrix.is_dense, matrix.is_remote
        self.is_streamed = matrix.is_streamed

    def to(self, backend: Backend) -> StoredMatrix:
        return self.matrix.placed(backend)

    def placed(self, backend: Backend) -> StoredMatrix:
        return self.to(backend)

    def astype(self, dtype: type, copy: bool = False) -> HostView:
        return HostView(self.to(self.matrix.backend.with_precision(np.dtype(dtype).name)))

    def _there(self, action: Callable[..., Array], *arrays: HostArray | None) -> HostArray:
        backend = self.matrix.backend
        with backend.running():
            return backend.to_host(
                action(*(a if a is None else backend.asarray(a) for a in arrays))
            )

    def matvec(self, x: Array) -> Array:
        return self._there(self.matrix.matvec, x)

    def rmatvec(self, u: Array) -> Array:
        return self._there(self.matrix.rmatvec, u)

    def column_squares(self, weights: Array | None = None) -> Array:
        return self._there(self.matrix.column_squares, weights)

    def centred_squares(self, weights: Array, means: Array) -> Array:
        return self._there(self.matrix.centred_squares, weights, means)

    def gram(self, weights: Array, centre: Array | None = None) -> Array:
        return self._there(self.matrix.gram, weights, centre)

    def columns(self, indices: HostArray) -> StoredMatrix:
        with self.matrix.backend.running():
            return HostView(self.matrix.columns(indices))

    def rows(self, indices: HostArray) -> StoredMatrix:
        with self.matrix.backend.running():
            return HostView(self.matrix.rows(indices))

    def column_bytes(self) -> HostArray:
        return self.matrix.column_bytes()

    def row_chunks(self, height: int) -> Iterator[Array]:
        chunks = self.matrix.row_chunks(height)
        for _ in range(0, self.shape[0], height):
            yield self._there(lambda: next(chunks))
