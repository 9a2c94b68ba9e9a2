"""CuPy. Imported only when a GPU is asked for, or holds the data."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import array_api_compat.cupy as xp
import cupy
import cupyx
import cupyx.scipy.sparse
import numpy as np

from . import cuda_dct, cuda_fusion, cuda_kernels  # noqa: F401 (cuda_fusion registers itself)
from .base import Array, HostArray, Map, SparseBackend
from .cuda_costs import costs_of
from .host import HostBackend

# An upload pins as much host memory, rounded up to a power of two, and the pool keeps it.
_SLAB_BYTES = 2**25
# The products from a matrix's columns after which a copy by rows pays: cuSPARSE prefers those.
_PRODUCTS_BY_COLUMNS = 3
# CuPy sums each row of a stack in one block of threads. From this length on, and with fewer rows
# than fill a card, that takes longer than one more launch and a product.
_LONG_ROW, _FEW_ROWS = 2**15, 1000
# CuPy gives a stack to cuSOLVER's batched Jacobi method, which is meant for orders up to this.
_LARGEST_BATCHED_EIGH = 32


class CudaBackend(SparseBackend):
    def __init__(self, device: Any = None, precision: str = "float64") -> None:
        super().__init__(xp, cupy.cuda.Device() if device is None else device, precision)

    def _set_precision(self, precision: str) -> None:
        super()._set_precision(precision)
        costs = costs_of(self.device.id, precision)
        if old := vars(self).get("costs"):  # Its temporaries may have been fitted to the memory.
            costs = replace(
                costs, chunk_entries=old.chunk_entries, factor_entries=old.factor_entries
            )
        self.costs = costs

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

    def free_bytes(self) -> float:
        with cupy.cuda.Device(self.device.id):
            pool = cupy.get_default_memory_pool()
            free = cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
            return float(min(free, (pool.get_limit() or math.inf) - pool.used_bytes()))

    def asarray(self, x: Any) -> Array:
        with cupy.cuda.Device(self.device.id):
            if not isinstance(x, cupy.ndarray):
                return _uploaded(HostBackend(self.precision).asarray(x))
            x = cupy.asarray(x, dtype=self.dtype)
            # Each product would copy a strided matrix.
            return x if x.ndim < 2 or x.flags.c_contiguous or x.flags.f_contiguous else x.copy()

    def fetch(self, *scalars: Array) -> list[float]:
        if len(scalars) == 1:
            return [float(scalars[0])]
        gathered = cupy.empty(len(scalars), self.dtype)
        cuda_kernels.gather(len(scalars))(*map(self._scalar, scalars), gathered, size=1)
        values: list[float] = gathered.get().tolist()
        return values

    def _scalar(self, x: Array) -> Array:
        return x.astype(self.dtype, copy=False).reshape(1)

    def where_true(self, mask: Array) -> HostArray:
        # A byte for each entry costs less than the launches and the second sync of a search.
        return np.flatnonzero(mask.get())

    def index(self, indices: HostArray) -> Array:
        return cupy.asarray(indices)

    def full(self, shape: int | tuple[int, ...], value: float = 0.0) -> Array:
        return cupy.full(shape, value, dtype=self.dtype)

    def copy(self, x: Array) -> Array:
        return x.copy()

    def sum(self, x: Array) -> Array:
        length = x.shape[-1]
        is_thin = x.ndim > 1 and length >= _LONG_ROW and 0 < x.size < _FEW_ROWS * length
        if not (is_thin and x.dtype.kind == "f" and x.flags.c_contiguous):
            return x.sum(axis=-1)
        return (x.reshape(-1, length) @ cupy.ones(length, x.dtype)).reshape(x.shape[:-1])

    def take(self, x: Array, indices: Array) -> Array:
        return x[indices]

    def put(self, x: Array, indices: Array, values: Array) -> Array:
        x[indices] = values
        return x

    def segment_sums(self, labels: HostArray, count: int) -> Map:
        # Atomic adds would make two equal solves differ.
        n, width = len(labels), len(labels) // count
        if np.array_equal(labels, np.arange(count).repeat(width)):
            return lambda values: values.reshape(*values.shape[:-1], count, width).sum(axis=-1)
        starts = np.append(0, np.bincount(labels, minlength=count).cumsum())
        order = np.argsort(labels, kind="stable")
        members = self.csc(
            self.full(n, 1.0), self.index(order.astype(np.int32)), self.index(starts), n
        )
        product = self.sparse_products(members)[1]

        def sums(values: Array) -> Array:
            return (
                product(values.T).T
                if values.ndim < 3
                else sums(values.reshape(-1, n)).reshape(*values.shape[:-1], count)
            )

        return sums

    def bin_sums(self, bins: Array, values: Array, count: int) -> Array:
        # CuPy's bincount would sync twice.
        sums = self.full(count)
        cupy.add.at(sums, bins, values)
        return sums

    def solve(self, matrices: Array, rhs: Array) -> Array:
        # CUDA's own failures are RuntimeErrors, and must not pass for a singular matrix.
        try:
            return cupy.linalg.solve(matrices, rhs)
        except np.linalg.LinAlgError:
            return math.nan * rhs

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        if matrices.shape[-1] <= _LARGEST_BATCHED_EIGH:
            return super().eigh(matrices)
        values, vectors = zip(*map(cupy.linalg.eigh, matrices), strict=True)
        return cupy.stack(values), cupy.stack(vectors)

    def cholesky(self, matrix: Array) -> Map | None:
        from cupyx.scipy.linalg import solve_triangular

        try:
            # Unchecked, CuPy returns garbage for an indefinite matrix.
            with cupyx.errstate(linalg="raise"):
                upper = cupy.linalg.cholesky(matrix).T
        except np.linalg.LinAlgError:
            return None
        if not math.isfinite(float(upper[-1, -1])):  # cuSOLVER may succeed on NaN.
            return None
        return lambda rhs: solve_triangular(upper, solve_triangular(upper, rhs, trans="T"))

    def dct(self, x: Array, inverse: bool) -> Array:
        return cuda_dct.dct(x, inverse)

    def to_csc(self, matrix: Any) -> Any:
        if not cupyx.scipy.sparse.issparse(matrix):
            host = HostBackend(self.precision).to_csc(matrix)
            # CuPy's conversions use cuSPARSE only for short indices.
            kind = np.int32 if max(host.nnz, *host.shape) < 2**31 else np.int64
            rows, starts = (
                _uploaded(a.astype(kind, copy=False)) for a in (host.indices, host.indptr)
            )
            return self.csc(_uploaded(host.data), rows, starts, host.shape[0])
        if matrix.format == "csc" and matrix.dtype == self.dtype and matrix.has_canonical_format:
            return self.csc(matrix.data, matrix.indices, matrix.indptr, matrix.shape[0])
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
        data, rows = (cupy.empty(int(kept[-1]), a.dtype) for a in (csc.data, csc.indices))
        new_starts, sources = (self.index(a.astype(rows.dtype)) for a in (kept, starts[indices]))
        cuda_kernels.gather_columns(csc.data, csc.indices, new_starts, sources, data, rows)
        return self.csc(data, rows, new_starts, csc.shape[0])

    def sparse_products(self, csc: Any) -> tuple[Map, Map]:
        m, n = csc.shape
        if csc.data.shape[0] == 0:
            return lambda x: self.full((m, *x.shape[1:])), lambda u: self.full((n, *u.shape[1:]))
        transposed = csc.T
        transposed.has_canonical_format = True
        forward, uses = [csc], itertools.count()

        def matvec(x: Array) -> Array:
            if next(uses) == _PRODUCTS_BY_COLUMNS:
                forward[0] = csc.tocsr()
                forward[0].has_canonical_format = True
            return forward[0] @ x

        return matvec, transposed.__matmul__

    def sparse_row_chunks(self, csc: Any, height: int) -> Iterator[Array]:
        m, n = csc.shape
        starts = csc.indptr.astype(csc.indices.dtype, copy=False)
        for start in range(0, m, height):
            chunk = self.full((min(height, m - start), n))
            cuda_kernels.scatter_rows(csc.data, csc.indices, starts, start, chunk)
            yield chunk


def _uploaded(host: HostArray) -> Array:
    if host.nbytes <= _SLAB_BYTES:
        return cupy.asarray(host)
    if host.flags.f_contiguous and not host.flags.c_contiguous:
        return _uploaded(host.T).T
    whole, height = cupy.empty(host.shape, host.dtype), max(_SLAB_BYTES // host[0].nbytes, 1)
    for start in range(0, len(host), height):
        whole[start : start + height].set(np.ascontiguousarray(host[start : start + height]))
    return whole
