"""A host matrix that a device cannot hold, for code whose own arrays are on that device."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from .._backend import Array, Backend, HostArray, HostBackend
from ._base import Matrix, StoredMatrix
from ._view import View

# The shares of a device's free memory for a whole matrix, a working set, and the kept columns.
# A solve gathers and weighs copies of each. A sparse matrix is also held by rows, so counts twice.
_WHOLE_SHARE, _WORKING_SHARE, _KEPT_SHARE = 2 / 3, 1 / 3, 1 / 8


def _fits(size: float, is_dense: bool, backend: Backend, share: float) -> bool:
    return size * (1 if is_dense else 2) <= share * backend.free_bytes()


def is_streamed_to(backend: Backend, matrix: Matrix) -> bool:
    """Whether ``backend`` would hold no more of the matrix than some of its columns."""
    is_upload = isinstance(matrix.backend, HostBackend) and not isinstance(backend, HostBackend)
    if not (is_upload and isinstance(matrix, StoredMatrix) and matrix.is_at_hand):
        return matrix.is_streamed
    return not _fits(matrix.column_bytes().sum(), matrix.is_dense, backend, _WHOLE_SHARE)


class DeviceView(View):
    """Products with all columns are taken on the host. Columns that fit are sent to the device."""

    is_streamed = True

    def to(self, backend: Backend) -> StoredMatrix:
        on_host = self.matrix.placed(HostBackend(backend.precision))
        return on_host if isinstance(backend, HostBackend) else DeviceView(on_host, backend)

    def _there(self, action: Callable[..., HostArray], *arrays: Array | None) -> Array:
        given = (a if a is None else self.backend.to_host(a) for a in arrays)
        return self.backend.asarray(action(*given))

    @property
    def product_cost(self) -> float:
        return self.matrix.product_cost

    def stack_cost(self, count: int) -> float:
        return self.matrix.stack_cost(count)

    def grams(self, weights: Array, means: Array | None) -> Array:
        return self._there(self.matrix.grams, weights, means)

    def expect(self, weights: Array, targets: Array) -> None:
        self.matrix.expect(*map(self.backend.to_host, (weights, targets)))

    @property
    def capacity(self) -> int:
        size = float(self.column_bytes().mean()) * (1 if self.is_dense else 2)
        return int(min(_KEPT_SHARE * self.backend.free_bytes() / size, self.matrix.capacity))

    @property
    def kept(self) -> HostArray:
        return self.matrix.kept

    def keep(self, indices: HostArray) -> StoredMatrix:
        return self._sent(self.matrix.keep(indices))

    def columns(self, indices: HostArray) -> StoredMatrix:
        return self._sent(self.matrix.columns(indices))

    def rows(self, indices: HostArray) -> StoredMatrix:
        return self._sent(self.matrix.rows(indices))

    def in_floats(self) -> StoredMatrix:
        return self._sent(self.matrix, _WHOLE_SHARE)

    def _sent(self, part: StoredMatrix, share: float = _WORKING_SHARE) -> StoredMatrix:
        if not _fits(part.column_bytes().sum(), part.is_dense, self.backend, share):
            return DeviceView(part, self.backend)
        return part.in_floats().to(self.backend)

    def row_chunks(self, height: int) -> Iterator[Array]:
        return map(self.backend.asarray, self.matrix.row_chunks(height))
