"""NumPy and SciPy."""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import blas, lapack

from .base import Array, Backend, HostArray, Map, SparseBackend, namespace
from .threads import in_parallel, thread_count

# Below this many entries one part of a product is done before another thread has woken.
_ENTRIES_PER_THREAD = 200_000
# OpenBLAS wakes its threads for longer dot products, and they then spin on the cores that the
# sparse products need.
_LONGEST_SERIAL_DOT = 10_000
# SciPy's OpenBLAS factors larger matrices with threads, which would fight NumPy's.
_LARGEST_SERIAL_FACTOR = 63


class HostBackend(SparseBackend):
    costs = replace(
        Backend.costs,
        call=1e-6,
        free_syncs=True,
        check_every=1,
        chunk_entries=2**18,
        sparse_pair=2.5e-9,
        cached_entries=2**15,
    )

    def __init__(self, precision: str = "float64") -> None:
        super().__init__(namespace(np.empty(0)), "cpu", precision)

    def owns(self, x: object) -> bool:
        return type(x) is np.ndarray

    def index(self, indices: HostArray) -> Array:
        return indices

    def to_host(self, x: Array) -> HostArray:
        return np.asarray(x)

    def fetch(self, *scalars: Array) -> list[float]:
        return [float(scalar) for scalar in scalars]

    def full(self, shape: int | tuple[int, ...], value: float = 0.0) -> Array:
        return np.full(shape, value, self.dtype) if value else np.zeros(shape, self.dtype)

    def copy(self, x: Array) -> Array:
        return x.copy()

    def dot(self, u: Array, v: Array) -> Array:
        if v.ndim > 1 or u.ndim > 1:
            return np.vecdot(u, v)
        return u.dot(v) if len(u) <= _LONGEST_SERIAL_DOT else np.einsum("i,i", u, v)

    def choose(self, flag: Array, if_true: Array, if_false: Array) -> Array:
        return if_true if flag else if_false

    def sum(self, x: Array) -> Array:
        return np.add.reduce(x, -1)

    def min(self, x: Array) -> Array:
        return np.minimum.reduce(x, -1)

    def max(self, x: Array) -> Array:
        return np.maximum.reduce(x, -1)

    def column_sums(self, x: Array) -> Array:
        return np.add.reduce(x, -2, keepdims=True)

    def column_maxima(self, x: Array) -> Array:
        return np.maximum.reduce(x, -2, keepdims=True)

    def running_sums(self, x: Array, backwards: bool = False) -> Array:
        return x[..., ::-1].cumsum(-1)[..., ::-1] if backwards else x.cumsum(-1)

    def medians(self, x: Array) -> Array:
        # np.median selects two places at once, which takes several times as long.
        count = x.shape[-1]
        parted = np.partition(x, count // 2)
        return (parted[..., : (count + 1) // 2].max(axis=-1) + parted[..., count // 2]) / 2

    def floats(self, mask: Array) -> Array:
        return mask.astype(self.dtype)

    def take(self, x: Array, indices: Array) -> Array:
        return x[indices]

    def take_last(self, x: Array, indices: Array) -> Array:
        return x[indices] if x.ndim == 1 else x.take(indices, -1, mode="clip")

    def take_flat(self, x: Array, indices: Array) -> Array:
        return x.take(indices, mode="clip")

    def transposed(self, matrix: Array) -> Array:
        return np.ascontiguousarray(matrix.T)

    def submatrix(self, matrix: Array, indices: Array) -> Array:
        return matrix.take(indices, 0).take(indices, 1, mode="clip")

    def put(self, x: Array, indices: Array, values: Array) -> Array:
        x[indices] = values
        return x

    def where_true(self, mask: Array) -> HostArray:
        indices: HostArray = mask.nonzero()[0]
        return indices

    def segment_sums(self, labels: HostArray, count: int) -> Map:
        n = len(labels)
        width = n // count
        # Consecutive segments of one width are the rows of a matrix.
        even = width * count == n and bool(
            (np.arange(count) == labels.reshape(count, width).T).all()
        )
        ones = np.ones(width, self.dtype)
        # The sparse indicator matrix of the labels, once a batch has needed it.
        indicators: list[Any] = []

        def sums(values: Array) -> Array:
            if values.ndim > 2:
                return sums(values.reshape(-1, n)).reshape(*values.shape[:-1], count)
            if values.ndim == 2 and even:
                return (values.reshape(-1, width) @ ones).reshape(-1, count)
            if values.ndim == 2:
                if not indicators:
                    indicators.append(self.csc(self.full(n, 1.0), labels, np.arange(n + 1), count))
                return (indicators[0] @ values.T).T
            if even and n <= _LONGEST_SERIAL_DOT:
                return values.reshape(count, width) @ ones
            return self.bin_sums(labels, values, count)

        return sums

    def bin_sums(self, bins: Array, values: Array, count: int) -> Array:
        if bins.dtype == np.int32:  # bincount would first widen them, and check their range.
            return _summed((bins,), values, (count,)).astype(self.dtype, copy=False)
        return np.bincount(bins, values, count).astype(self.dtype, copy=False)

    def bin_maxima(self, bins: Array, values: Array, count: int) -> Array:
        maxima = self.full(count)
        np.maximum.at(maxima, bins, values)
        return maxima

    def contingency(
        self, rows: Array, columns: Array, weights: Array, shape: tuple[int, int]
    ) -> Array:
        return _summed((rows, columns), weights, shape).astype(self.dtype, copy=False)

    def add_diagonal(self, matrix: Array, value: Array) -> Array:
        matrix.flat[:: len(matrix) + 1] += value
        return matrix

    def add_diagonals(self, matrices: Array, values: Array) -> Array:
        np.einsum("kii->ki", matrices)[...] += values
        return matrices

    def cholesky(self, matrix: Array) -> Map | None:
        # NumPy and SciPy each load their own OpenBLAS, and the two thread pools fight. So NumPy
        # factors, and SciPy lends only its triangular solve, which is serial.
        try:
            upper = np.linalg.cholesky(matrix).T
        except np.linalg.LinAlgError:
            return None
        if not np.isfinite(upper[-1, -1]):
            return None
        solve = blas.dtrsv if upper.dtype == np.float64 else blas.strsv
        return lambda rhs: solve(upper, solve(upper, rhs, trans=1), overwrite_x=1)

    def small_cholesky(self, matrix: Array) -> Map | None:
        """``cholesky`` for float64, at the least cost in calls."""
        if len(matrix) > _LARGEST_SERIAL_FACTOR:
            return self.cholesky(matrix)
        factor, failed = lapack.dpotrf(matrix.T, 1, 0)
        return None if failed else lambda rhs: lapack.dpotrs(factor, rhs, 1)[0]

    def column_squares(self, matrix: Array, weights: Array | None) -> Array:
        if weights is not None and weights.ndim == 2:
            return super().column_squares(matrix, weights)
        if weights is not None:
            return np.einsum("ij,ij,i->j", matrix, matrix, weights)
        if matrix.flags.f_contiguous:
            return np.vecdot(matrix.T, matrix.T)
        return np.einsum("ij,ij->j", matrix, matrix)

    def dct(self, x: Array, inverse: bool) -> Array:
        import scipy.fft

        return scipy.fft.dct(x, type=3 if inverse else 2, norm="ortho", overwrite_x=True)

    def to_csc(self, matrix: Any) -> Any:
        if not scipy.sparse.issparse(matrix):
            matrix = matrix.get()
        # The cast comes first, or repeated entries would be summed as booleans or small integers.
        if matrix.dtype != self.dtype:
            matrix = matrix.tocoo() if matrix.format not in ("csr", "csc") else matrix.copy()
            entries = matrix.data.astype(self.dtype)
            if matrix.format == "coo":
                matrix = scipy.sparse.coo_array((entries, matrix.coords), shape=matrix.shape)
            matrix.data = entries
        csc = scipy.sparse.csc_array(matrix)
        if not csc.has_canonical_format:
            csc = csc.copy()
            csc.sum_duplicates()
        return csc

    def csc(self, data: Array, rows: Array, starts: Array, height: int) -> Any:
        return _sharing(scipy.sparse.csc_array, data, rows, starts, (height, len(starts) - 1))

    def sparse_columns(self, csc: Any, starts: HostArray, indices: HostArray) -> Any:
        return csc[:, indices]

    def sparse_products(self, csc: Any) -> tuple[Map, Map]:
        (m, n), starts = csc.shape, csc.indptr
        # Each thread writes a whole output vector, which must be small beside its entries.
        threads = int(starts[-1]) // max(_ENTRIES_PER_THREAD, 2 * m)
        threads = min(threads, thread_count()) if threads > 1 else 1
        if threads == 1:
            return csc.__matmul__, csc.T.__matmul__
        # A column costs as much as four of its entries.
        work = starts + 4 * np.arange(n + 1)
        cuts = [0, *np.searchsorted(work, work[-1] * np.arange(1, threads) // threads), n]
        spans = [slice(a, b) for a, b in itertools.pairwise(cuts) if b > a]
        forward, backward = [], []
        for span in spans:
            entries = slice(starts[span.start], starts[span.stop])
            pointers = starts[span.start : span.stop + 1] - entries.start
            arrays, width = (csc.data[entries], csc.indices[entries], pointers), len(pointers) - 1
            forward.append(_sharing(scipy.sparse.csc_array, *arrays, (m, width)).__matmul__)
            backward.append(_sharing(scipy.sparse.csr_array, *arrays, (width, m)).__matmul__)

        def matvec(x: Array) -> Array:
            total, *others = in_parallel(forward, [x[span] for span in spans])
            for other in others:
                total += other
            return total

        return matvec, lambda u: np.concatenate(in_parallel(backward, [u] * len(spans)))

    def sparse_gram(self, csc: Any, weights: Array) -> Array | None:
        data = csc.data * weights[csc.indices]
        weighted = _sharing(scipy.sparse.csr_array, data, csc.indices, csc.indptr, csc.shape[::-1])
        return (weighted @ csc.tocsr()).toarray()

    def sparse_row_chunks(self, csc: Any, height: int) -> Iterator[Array]:
        m, n = csc.shape
        if height >= m:
            yield csc.toarray()
            return
        # One buffer serves all chunks, since fresh pages cost more than filling them.
        csr, buffer = csc.tocsr(), np.empty((height, n), csc.dtype)
        for start in range(0, m, height):
            pointers = csr.indptr[start : start + height + 1]
            entries = slice(pointers[0], pointers[-1])
            arrays = csr.data[entries], csr.indices[entries], pointers - pointers[0]
            chunk = buffer[: len(pointers) - 1]
            yield _sharing(scipy.sparse.csr_array, *arrays, chunk.shape).toarray(out=chunk)


def _summed(places: tuple[Array, ...], values: Array, shape: tuple[int, ...]) -> Array:
    """SciPy sums a COO matrix's repeated entries in one pass, in half the time of a bincount.

    The sums are long, so they are taken in double precision.
    """
    table = copy.copy(_empty_coo(shape))
    table.coords, table.data = places, values.astype(float, copy=False)
    return table.toarray()


@functools.lru_cache(256)
def _empty_coo(shape: tuple[int, ...]) -> Any:
    """To copy from, since SciPy's constructor takes as long as summing 30,000 entries."""
    return scipy.sparse.coo_array(shape)


def _sharing(kind: Any, data: Array, indices: Array, pointers: Array, shape: Any) -> Any:
    # SciPy's constructor copies a view that is under half of its base.
    matrix = kind(shape, dtype=data.dtype)
    matrix.data, matrix.indices = data, indices
    matrix.indptr = pointers.astype(indices.dtype, copy=False)
    return matrix
