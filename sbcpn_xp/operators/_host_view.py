"""A matrix on a device or a cluster, for code whose own arrays are on the host."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._backend import Array, Backend, HostArray, HostBackend
from ._base import StoredMatrix
from ._view import View


class HostView(View):
    # What the user passed, as an array; and a data frame's names of its columns.
    source: Any = None
    names: list[Any] | None = None

    def __init__(self, matrix: StoredMatrix) -> None:
        super().__init__(matrix, HostBackend(matrix.backend.precision))
        self.is_remote, self.is_streamed = matrix.is_remote, matrix.is_streamed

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

    def columns(self, indices: HostArray) -> StoredMatrix:
        with self.matrix.backend.running():
            return HostView(self.matrix.columns(indices))

    def rows(self, indices: HostArray) -> StoredMatrix:
        with self.matrix.backend.running():
            return HostView(self.matrix.rows(indices))

    def row_chunks(self, height: int) -> Iterator[Array]:
        chunks = self.matrix.row_chunks(height)
        for _ in range(0, self.shape[0], height):
            yield self._there(lambda: next(chunks))
