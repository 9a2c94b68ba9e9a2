"""What the array API standard lacks, written for any library that follows it."""

from __future__ import annotations

import contextlib
import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import array_api_compat
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = Any
HostArray: TypeAlias = NDArray[Any]
Map: TypeAlias = Callable[[Array], Array]

_NAMESPACES: dict[type, Any] = {}
_LIMITS = {
    str(limits.dtype): (float(limits.eps), float(limits.tiny), float(limits.max))
    for limits in (np.finfo(np.float32), np.finfo(np.float64))
}


def namespace(x: Array) -> Any:
    """The array API namespace of ``x``, remembered by type since inner loops ask often."""
    kind = type(x)
    if kind not in _NAMESPACES:
        # NumPy follows the standard itself, and the wrappers would cost time in each call.
        plain = isinstance(x, np.ndarray | np.generic)
        _NAMESPACES[kind] = array_api_compat.array_namespace(x, use_compat=False if plain else None)
    return _NAMESPACES[kind]


@dataclass(frozen=True)
class Costs:
    """Rough seconds for each kind of work. Only their ratios matter."""

    # One array call on a few entries; on a device, one launch.
    call: float
    # Each entry of a dense matrix, or stored entry of a sparse one, in a product with a vector.
    dense_entry: float
    sparse_entry: float
    # One operation in a product of dense matrices.
    flop: float
    # The fixed part of a Cholesky factorisation.
    factor_call: float
    # Whether reading a scalar costs no more than any other call.
    free_syncs: bool
    # The most iterations that CG and FISTA run between two looks at their progress.
    check_every: int
    # Entries of the largest dense temporary: a chunk of rows, or a matrix to factor.
    chunk_entries: int
    factor_entries: int
    # For each pair of entries in a product of sparse matrices; 0 where that is not offered.
    sparse_pair: float = 0.0
    # Entries of temporaries that stay in the cache; 0 where work in pieces does not pay.
    cached_entries: int = 0
    # The flops of X' X for each row and pair of columns: 2 if its symmetry saves nothing.
    gram_flops: float = 1.0
    # The time of a flop in float32, as a share of one in float64.
    single_share: float = 0.5
    # The largest order up to which one call factors a whole stack of matrices.
    batched_factor_order: int = 0

    def gram(self, rows: float, columns: float) -> float:
        """The product ``X' X`` alone."""
        return self.gram_flops * self.flop * rows * columns**2

    def transform(self, size: int) -> float:
        """A fast transform: about ``1.5 n log2(n)`` passes over an entry."""
        return 20 * self.call + 1.5 * self.dense_entry * size * size.bit_length()

    def factor(self, size: float) -> float:
        """Cholesky's ``n^3 / 3`` flops at two thirds of a product's rate, and its copies."""
        return self.factor_call + self.flop * size**3 / 2 + 12 * self.dense_entry * size**2

    def factors(self, count: int, size: int) -> float:
        """Those of a stack of matrices."""
        saved_calls = count - 1 if size <= self.batched_factor_order else 0
        return count * self.factor(size) - saved_calls * self.factor_call


class Backend:
    """An array library, a device and a float type."""

    # Those of a CPU core, behind a library whose calls are slower than NumPy's.
    costs = Costs(
        call=2e-6,
        dense_entry=3e-10,
        sparse_entry=1.1e-9,
        flop=2.5e-11,
        factor_call=2e-5,
        free_syncs=False,
        check_every=10,
        chunk_entries=2**19,
        factor_entries=2**24,
    )

    def __init__(self, xp: Any, device: Any, precision: str = "float64") -> None:
        self.xp = xp
        self.device = device
        self.name: str = xp.__name__.removeprefix("array_api_compat.")
        self._set_precision(precision)

    def _set_precision(self, precision: str) -> None:
        self.precision = precision
        self.dtype = getattr(self.xp, precision)
        self.eps, self.tiny, self.huge = _LIMITS[precision]

    def with_precision(self, precision: str) -> Self:
        other = copy.copy(self)
        other._set_precision(precision)
        return other

    def same_place(self, other: Backend) -> bool:
        return self.name == other.name and bool(self.device == other.device)

    def __str__(self) -> str:
        return f"{self.name} on {self.device}"

    def describe(self) -> str:
        """The device, for a report."""
        return str(self)

    def running(self) -> contextlib.AbstractContextManager[None]:
        """The context for all arithmetic. Overflow at a trial point is handled, so is no news."""
        return np.errstate(all="ignore")

    def synchronize(self) -> None:
        """Wait until the device has done all queued work."""

    def free_bytes(self) -> float:
        """The memory left on a device, if it can tell."""
        return math.inf

    # Transfers

    def owns(self, x: object) -> bool:
        if not array_api_compat.is_array_api_obj(x) or namespace(x) is not self.xp:
            return False
        return bool(array_api_compat.device(x) == self.device)

    def asarray(self, x: Any) -> Array:
        """``x`` as floats on this backend, copied only where it must be."""
        if self.owns(x):
            x = x if type(x) is np.ndarray else detached(x)
            return x if x.dtype == self.dtype else self.xp.astype(x, self.dtype)
        return self._from_host(np.asarray(to_host(x), dtype=self.precision))

    def _from_host(self, x: HostArray) -> Array:
        # PyTorch refuses a reversed view, and warns of a read-only one.
        is_awkward = not x.flags.writeable or min(x.strides, default=0) < 0
        if is_awkward and array_api_compat.is_torch_namespace(self.xp):
            x = x.copy()
        return self.xp.asarray(x, device=self.device)

    def index(self, indices: HostArray) -> Array:
        return self._from_host(np.asarray(indices, dtype=np.int64))

    def codes(self, codes: HostArray) -> Array:
        """Small integers in 32 bits, which halves what a long array of them costs to read."""
        return self._from_host(codes.astype(np.int32, copy=False))

    def to_host(self, x: Array) -> HostArray:
        return to_host(x)

    def to_hosts(self, *parts: Array) -> list[Array]:
        """Several float arrays for the price of one sync. Floats and ``None`` pass as they are."""
        arrays = {id(part): part for part in parts if hasattr(part, "shape")}
        if not arrays:
            return list(parts)
        flat = to_host(self.xp.concat([self.xp.reshape(a, (-1,)) for a in arrays.values()]))
        ends = np.cumsum([math.prod(a.shape) for a in arrays.values()])
        pieces = dict(zip(arrays, np.split(flat, ends[:-1]), strict=True))
        return [pieces[id(p)].reshape(p.shape) if id(p) in pieces else p for p in parts]

    def fetch(self, *scalars: Array) -> list[float]:
        """Several 0-d float arrays as Python floats, for the price of one sync."""
        values: list[float] = to_host(self.xp.stack(scalars)).tolist()
        return values

    # Dense arrays. Reductions run along the last axis, so that they serve a stack of vectors too.

    def full(self, shape: int | tuple[int, ...], value: float = 0.0) -> Array:
        return self.xp.full(shape, value, dtype=self.dtype, device=self.device)

    def copy(self, x: Array) -> Array:
        return self.xp.asarray(x, copy=True)

    def dot(self, u: Array, v: Array) -> Array:
        return u @ v if u.ndim == v.ndim == 1 else self.sum(u * v)

    def choose(self, flag: Array, if_true: Array, if_false: Array) -> Array:
        """One of two arrays by a 0-d flag, with no sync."""
        return self.xp.where(flag, if_true, if_false)

    def sum(self, x: Array) -> Array:
        return self.xp.sum(x, axis=-1)

    def min(self, x: Array) -> Array:
        return self.xp.min(x, axis=-1)

    def max(self, x: Array) -> Array:
        return self.xp.max(x, axis=-1)

    def column_sums(self, x: Array) -> Array:
        """Those of a matrix, or of each of a stack, as a row."""
        return self.xp.sum(x, axis=-2, keepdims=True)

    def column_maxima(self, x: Array) -> Array:
        return self.xp.max(x, axis=-2, keepdims=True)

    def running_sums(self, x: Array, backwards: bool = False) -> Array:
        flip = self.xp.flip
        if backwards:
            return flip(self.running_sums(flip(x, axis=-1)), axis=-1)
        return self.xp.cumulative_sum(x, axis=-1)

    def medians(self, x: Array) -> Array:
        count, ordered = x.shape[-1], self.xp.sort(x, axis=-1, stable=False)
        return (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2

    def lexical_order(self, first: Array, second: Array) -> Array:
        """The indices that sort by ``first``, and its ties by ``second``."""
        order = self.xp.argsort(second, stable=False)
        return self.take(order, self.xp.argsort(self.take(first, order), stable=True))

    def count(self, x: Array) -> int:
        """The number of entries that are true, or not zero."""
        return int(self.xp.count_nonzero(x))

    def floats(self, mask: Array) -> Array:
        return self.xp.astype(mask, self.dtype)

    def norm(self, x: Array) -> float:
        """The Euclidean norm, safe from overflow and underflow."""
        return self._root(float(self.dot(x, x)), x)

    def norms(self, *vectors: Array) -> list[float]:
        """Several, for the price of one sync."""
        squares = self.fetch(*(self.dot(x, x) for x in vectors))
        return [self._root(square, x) for square, x in zip(squares, vectors, strict=True)]

    def _root(self, square: float, x: Array) -> float:
        # Above this, the squares that underflowed are less than the sum's rounding.
        if self.tiny / self.eps**2 < square < math.inf:
            return math.sqrt(square)
        if not (square or self.count(x)):
            return 0.0
        unit = self.largest(x) + self.tiny
        scaled = x / unit
        return float(unit * self.xp.sqrt(self.dot(scaled, scaled)))

    def largest(self, x: Array) -> Array:
        """The largest absolute entry."""
        return self.max(self.xp.abs(x))

    def take(self, x: Array, indices: Array) -> Array:
        """Entries of a vector, or rows of a matrix."""
        return self.xp.take(x, indices, axis=0)

    def take_last(self, x: Array, indices: Array) -> Array:
        """Entries of a vector, or columns of a matrix."""
        return self.xp.take(x, indices, axis=x.ndim - 1)

    def take_flat(self, x: Array, indices: Array) -> Array:
        """Entries by their place in row-major order, in the shape of ``indices``."""
        reshape = self.xp.reshape
        return reshape(self.take(reshape(x, (-1,)), reshape(indices, (-1,))), indices.shape)

    def transposed(self, matrix: Array) -> Array:
        """The transpose, laid out by rows."""
        return matrix.T

    def submatrix(self, matrix: Array, indices: Array) -> Array:
        """A copy of a principal submatrix."""
        return self.xp.take(self.take(matrix, indices), indices, axis=1)

    def put(self, x: Array, indices: Array, values: Array) -> Array:
        """``x`` with distinct ``indices`` set to ``values``. May reuse the memory of ``x``."""
        source = np.arange(x.shape[0])
        source[to_host(indices)] = x.shape[0] + np.arange(values.shape[0])
        return self.take(self.xp.concat([x, values]), self.index(source))

    def where_true(self, mask: Array) -> HostArray:
        return to_host(self.xp.nonzero(mask)[0])

    def segment_sums(self, labels: HostArray, count: int) -> Map:
        """The map from a vector, or from each row of a matrix, to its sums by label."""
        # Sums by doubling, since differences of one running sum would lose small segments.
        order = np.argsort(labels, kind="stable")
        ordered, n = labels[order], len(labels)
        sizes = np.bincount(labels, minlength=count)
        rounds = []
        for reach in 2 ** np.arange(int(sizes.max() - 1).bit_length()):
            partner = np.minimum(np.arange(n) + reach, n - 1)
            joins = (np.arange(n) + reach < n) & (ordered[partner] == ordered)
            rounds.append(self.index(np.where(joins, partner, n)))
        first = self.index(np.cumsum(sizes) - sizes)
        sorter = self.index(order)

        def sums(values: Array) -> Array:
            values, zero = self.take_last(values, sorter), self.full((*values.shape[:-1], 1))
            for partners in rounds:
                values = values + self.take_last(self.xp.concat([values, zero], axis=-1), partners)
            return self.take_last(values, first)

        return sums

    def bin_sums(self, bins: Array, values: Array, count: int) -> Array:
        """The sum of the ``values`` in each of ``count`` bins, for bins that are used once."""
        used, labels = np.unique(to_host(bins), return_inverse=True)
        sums = self.segment_sums(labels, len(used))(values)
        return self.put(self.full(count), self.index(used), sums)

    def bin_maxima(self, bins: Array, values: Array, count: int) -> Array:
        """The largest of the nonnegative ``values`` in each bin; 0 for an empty one."""
        xp, order = self.xp, self.lexical_order(bins, values)
        bins, values = self.take(bins, order), self.take(values, order)
        last = xp.nonzero(bins != xp.concat([bins[1:], bins[:1] - 1]))[0]
        return self.put(self.full(count), self.take(bins, last), self.take(values, last))

    def contingency(
        self, rows: Array, columns: Array, weights: Array, shape: tuple[int, int]
    ) -> Array:
        """The sums of ``weights`` by pairs of codes, as a matrix."""
        if shape[0] * shape[1] >= 2**31:
            rows = self.xp.astype(rows, self.xp.int64)
        sums = self.bin_sums(rows * shape[1] + columns, weights, shape[0] * shape[1])
        return self.xp.reshape(sums, shape)

    def indicator_products(self, columns: Array, width: int) -> tuple[Map, Map]:
        """``sparse_products`` for the 0/1 matrix with ones at each row's ascending ``columns``."""
        xp, (m, ones) = self.xp, columns.shape
        flat = xp.reshape(columns, (-1,))
        owners = self.index(np.arange(m).repeat(ones))

        def product(x: Array) -> Array:
            return xp.sum(xp.reshape(self.take(x, flat), (m, ones, *x.shape[1:])), axis=1)

        def adjoint(u: Array) -> Array:
            if u.ndim == 2:
                return xp.stack([adjoint(u[:, i]) for i in range(u.shape[1])], axis=1)
            return self.bin_sums(flat, self.take(u, owners), width)

        return product, adjoint

    def add_diagonal(self, matrix: Array, value: Array) -> Array:
        """``matrix + diag(value)``. May reuse the memory of ``matrix``."""
        return matrix + value * self.xp.eye(matrix.shape[0], dtype=self.dtype, device=self.device)

    def add_diagonals(self, matrices: Array, values: Array) -> Array:
        """The same for each matrix of a stack, and its row of ``values``."""
        eye = self.xp.eye(values.shape[-1], dtype=self.dtype, device=self.device)
        return matrices + values[:, None, :] * eye

    def solve(self, matrices: Array, rhs: Array) -> Array:
        """A stack of linear systems. The answer is not finite if one of them is singular."""
        try:
            return self.xp.linalg.solve(matrices, rhs)
        except (ValueError, RuntimeError):
            return math.nan * rhs

    def cholesky(self, matrix: Array) -> Map | None:
        """A solver for a positive definite ``matrix``, or ``None`` if it is not one."""
        try:
            factor = self.xp.linalg.cholesky(matrix)
        except (ValueError, RuntimeError):  # The standard names no error.
            return None
        if not self.xp.all(self.xp.isfinite(factor)):
            return None
        return lambda rhs: self.xp.linalg.solve(matrix, rhs)

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of a stack of symmetric matrices."""
        values, vectors = self.xp.linalg.eigh(matrices)
        return values, vectors

    def eigenvalue_range(self, matrix: Array) -> list[float]:
        values = self.xp.linalg.eigvalsh(matrix)
        return self.fetch(values[0], values[-1])

    def column_squares(self, matrix: Array, weights: Array | None) -> Array:
        """``weights @ matrix**2``, without a temporary of the matrix's size."""
        m, n = matrix.shape
        height = max(1, self.costs.chunk_entries // n)
        total = self.full(n if weights is None else (*weights.shape[:-1], n))
        for start in range(0, m, height):
            rows = slice(start, min(start + height, m))
            squares = matrix[rows, :] * matrix[rows, :]
            total += (
                self.xp.sum(squares, axis=0) if weights is None else weights[..., rows] @ squares
            )
        return total

    # What only NumPy and CuPy have

    def _lacks(self, what: str) -> TypeError:
        return TypeError(
            f"{what} need NumPy or CuPy, not {self.name}. "
            "Pass the other arrays as NumPy or CuPy arrays."
        )

    def dct(self, x: Array, inverse: bool) -> Array:
        """The orthonormal DCT-II of ``x``, or its inverse. May reuse the memory of ``x``."""
        raise self._lacks("Cosine transforms")

    def to_csc(self, matrix: Any) -> Any:
        """Any sparse matrix as canonical CSC on this backend. The input is not changed."""
        raise self._lacks("Sparse matrices")

    def csc(self, data: Array, rows: Array, starts: Array, height: int) -> Any:
        """A CSC matrix that shares these canonical arrays."""
        raise self._lacks("Sparse matrices")

    def sparse_columns(self, csc: Any, starts: HostArray, indices: HostArray) -> Any:
        raise self._lacks("Sparse matrices")

    def sparse_products(self, csc: Any) -> tuple[Map, Map]:
        """The maps ``x -> A x`` and ``u -> A' u``, for a vector or for the columns of a matrix."""
        raise self._lacks("Sparse matrices")

    def sparse_gram(self, csc: Any, weights: Array) -> Array | None:
        """The dense ``A' diag(weights) A``, where products of sparse matrices can be trusted."""
        return None

    def sparse_row_chunks(self, csc: Any, height: int) -> Iterator[Array]:
        """Consecutive dense chunks of ``height`` rows. Each may overwrite the last."""
        raise self._lacks("Sparse matrices")


class SparseBackend(Backend):
    """One that has sparse matrices."""

    def indicator_products(self, columns: Array, width: int) -> tuple[Map, Map]:
        xp, (m, ones) = self.xp, columns.shape
        flat = xp.reshape(columns, (-1,))
        if m * ones >= 2**31:
            flat = xp.astype(flat, xp.int64)
        starts = xp.arange(0, m * ones + 1, ones, dtype=flat.dtype)
        # Stored by rows, so that both products pass once along the long side.
        transpose = self.csc(self.full(m * ones, 1.0), flat, starts, width)
        adjoint, product = self.sparse_products(transpose)
        return product, adjoint


def detached(x: Any) -> Any:
    """A PyTorch tensor without its record of gradients, which a solve would only swell."""
    return x.detach() if array_api_compat.is_torch_array(x) else x


def to_host(x: Any) -> HostArray:
    if array_api_compat.is_jax_array(x):
        return np.asarray(x)
    if array_api_compat.is_cupy_array(x):
        return np.asarray(x.get())
    if array_api_compat.is_array_api_obj(x) and not array_api_compat.is_numpy_array(x):
        return np.from_dlpack(detached(x), device="cpu")
    return np.asarray(x)
