"""CuPy. Imported only when a GPU is asked for, or holds the data."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import array_api_compat.cupy as xp
import cupy
import cupyx
import cupyx.scipy.sparse
import numpy as np

from .base import Array, Backend, Costs, HostArray, Map
from .host import HostBackend


class CudaBackend(Backend):
    # Estimates for a data-centre card: launches are dear, and flops and bandwidth are cheap.
    costs = Costs(1e-5, 1e-11, 3e-11, 3e-13, 5e-4, False, 12, 2**25, 2**26)

    def __init__(self, device: Any = None, precision: str = "float64") -> None:
        super().__init__(xp, cupy.cuda.Device() if device is None else device, precision)

    def __str__(self) -> str:
        return f"cupy on GPU {self.device.id}"

    def describe(self) -> str:
        name = cupy.cuda.runtime.getDeviceProperties(self.device.id)["name"].decode()
        version = cupy.cuda.runtime.runtimeGetVersion()
        return f"{name} (GPU {self.device.id}), CuPy {cupy.__version__}, CUDA runtime {version}"

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        # New arrays go to the current device, whatever ``device=`` says. A Device object of its
        # own lets threads nest this context.
        with cupy.cuda.Device(self.device.id), super().running():
            try:
                yield
            except cupy.cuda.memory.OutOfMemoryError as error:
                raise MemoryError(
                    f"GPU {self.device.id} is out of memory ({error}). Use float32 data, "
                    'free other arrays on it, or pass backend="numpy".'
                ) from error

    def synchronize(self) -> None:
        self.device.synchronize()

    def asarray(self, x: Any) -> Array:
        if not isinstance(x, cupy.ndarray):
            x = HostBackend(self.precision).asarray(x)
        with cupy.cuda.Device(self.device.id):
            return cupy.asarray(x, dtype=self.dtype)

    def index(self, indices: HostArray) -> Array:
        return cupy.asarray(indices)

    def full(self, shape: int | tuple[int, ...], value: float = 0.0) -> Array:
        return cupy.full(shape, value, dtype=self.dtype)

    def copy(self, x: Array) -> Array:
        return x.copy()

    def take(self, x: Array, indices: Array) -> Array:
        return x[indices]

    def put(self, x: Array, indices: Array, values: Array) -> Array:
        x[indices] = values
        return x

    def segment_sums(self, labels: HostArray, count: int) -> Map:
        targets = self.index(labels)

        def sums(values: Array) -> Array:
            total = self.full((count, *values.shape[:-1]))
            cupy.add.at(total, targets, values.T)
            return total.T

        return sums

    def cholesky(self, matrix: Array) -> Map | None:
        from cupyx.scipy.linalg import solve_triangular

        try:
            # Unchecked, CuPy returns garbage for an indefinite matrix.
            with cupyx.errstate(linalg="raise"):
                upper = cupy.linalg.cholesky(matrix).T
        except np.linalg.LinAlgError:
            return None
        return lambda rhs: solve_triangular(upper, solve_triangular(upper, rhs, trans="T"))

    def dct(self, x: Array, inverse: bool) -> Array:
        from cupyx.scipy.fft import dct

        return dct(x, type=3 if inverse else 2, norm="ortho")

    def to_csc(self, matrix: Any) -> Any:
        if not cupyx.scipy.sparse.issparse(matrix):
            host = HostBackend(self.precision).to_csc(matrix)
            arrays = (cupy.asarray(a) for a in (host.data, host.indices, host.indptr))
            return self.csc(next(arrays), next(arrays), next(arrays), host.shape[0])
        # A copy, since CuPy puts a matrix into canonical form in place.
        own = matrix.copy()
        own.data = own.data.astype(self.dtype, copy=False)
        csc = own.tocsc()
        csc.sum_duplicates()
        return self.csc(csc.data, csc.indices, csc.indptr, csc.shape[0])

    def csc(self, data: Array, rows: Array, starts: Array, height: int) -> Any:
        arrays = data, rows, starts.astype(rows.dtype, copy=False)
        matrix = cupyx.scipy.sparse.csc_array(arrays, shape=(height, starts.shape[0] - 1))
        # Without the flag, every product would sync to check it.
        matrix.has_canonical_format = True
        return matrix

    def sparse_columns(self, csc: Any, starts: HostArray, indices: HostArray) -> Any:
        kept = np.concatenate([[0], np.cumsum(starts[indices + 1] - starts[indices])])
        new_starts = self.index(kept)
        positions = cupy.arange(int(kept[-1]))
        positions += self.index(starts[indices] - kept[:-1])[_column_of(positions, new_starts)]
        return self.csc(csc.data[positions], csc.indices[positions], new_starts, csc.shape[0])

    def sparse_products(self, csc: Any) -> tuple[Map, Map]:
        m, n = csc.shape
        if csc.data.shape[0] == 0:
            return lambda x: self.full((m, *x.shape[1:])), lambda u: self.full((n, *u.shape[1:]))
        transposed = csc.T
        transposed.has_canonical_format = True
        return csc.__matmul__, transposed.__matmul__

    def sparse_row_chunks(self, csc: Any, height: int) -> Iterator[Array]:
        m, n = csc.shape
        columns = _column_of(cupy.arange(csc.data.shape[0]), csc.indptr.astype(np.int64))
        for start in range(0, m, height):
            rows = min(height, m - start)
            # Entries of other chunks land in two spare rows, which needs no mask and so no sync.
            chunk = self.full((rows + 2, n))
            targets = cupy.minimum(cupy.maximum(csc.indices - (start - 1), 0), rows + 1)
            chunk[targets, columns] = csc.data
            yield chunk[1:-1]


def _column_of(positions: Array, starts: Array) -> Array:
    return cupy.searchsorted(starts, positions, side="right") - 1
