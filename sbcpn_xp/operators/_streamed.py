"""A host matrix that is read piece by piece, since a copy in floats would be large.

A *pass* is one read of all of it. Each product is a pass, for any number of vectors. So is a
gather of columns that are stored by rows, and so one set of them is kept, in their own type.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import array_api_compat
import numpy as np

from .. import _checks
from .._backend import Array, Backend, HostArray, HostBackend, is_sparse
from .._backend.memory import has_room, room
from ._base import StoredMatrix
from ._dense import DenseMatrix
from ._device_view import DeviceView
from ._reader import Reader, unmasked

# A float copy of up to this many bytes is simply made.
SMALL_BYTES = 2**27
# So is that of an array in memory with up to this many columns, if there is room: one Gram matrix
# serves its whole path, and costs less than the passes would.
_NARROW = 1000
# The shares of the free memory for the columns that are kept, and for a working set's floats,
# of which a solver may make two more copies.
_KEPT_SHARE, _FLOAT_SHARE = 1 / 8, 1 / 5
# With more outputs, the products that the first pass remembers would take much memory.
_MOST_TARGETS = 32
# The most bytes of consecutive columns that are kept for a caller who walks along them.
_READ_AHEAD_BYTES = 2**26


def streamed_if_large(name: str, A: Any, half_precision: str = "float32") -> Any:
    """A ``StreamedMatrix`` if ``A`` needs one, and a NumPy array if it is a small file.

    Anything else is left as it is. float16 is computed in ``half_precision``.
    """
    shape: Any = getattr(A, "shape", ())
    dtype = getattr(A, "dtype", None)
    if not (isinstance(dtype, np.dtype) and dtype.kind in "fiub" and len(shape) == 2):
        return A
    if isinstance(A, np.ndarray):  # NumPy multiplies its own floats where they lie.
        is_sliced = dtype not in (np.float32, np.float64) and not np.ma.isMaskedArray(A)
    else:
        is_other = is_sparse(A) or array_api_compat.is_array_api_obj(A) or hasattr(A, "rmatvec")
        is_sliced = hasattr(A, "__getitem__") and not is_other
    if not is_sliced:
        return A
    precision = {"e": half_precision, "f": "float32"}.get(dtype.char, "float64")
    size = math.prod(map(int, shape)) * np.dtype(precision).itemsize
    is_narrow = type(A) is np.ndarray and shape[1] <= _NARROW
    if size <= SMALL_BYTES or (is_narrow and has_room(size, _FLOAT_SHARE)):
        return A if isinstance(A, np.ndarray) else unmasked(name, A[:, :])
    return StreamedMatrix(Reader(A, name), HostBackend(precision))


@dataclass
class _Moments:
    """What one pass learns, for row weights that sum to 1. All is in float64."""

    weights: HostArray
    # Orthonormal rows, and their products with the matrix.
    vectors: HostArray
    products: HostArray
    means: HostArray
    variances: HostArray

    def factor(self, weights: HostArray, eps: float) -> float | None:
        """``weights`` over its own, if they are proportional."""
        total = float(weights.sum(dtype=float))
        is_alike = np.allclose(weights, total * self.weights, rtol=8 * eps, atol=0)
        return total if is_alike else None

    def product(self, u: HostArray, eps: float) -> HostArray | None:
        """``u A``, if ``u`` is a combination of the vectors to within a product's rounding."""
        factors = u @ self.vectors.T
        # A second projection removes the rounding of the first one's long sums.
        factors += (u - factors @ self.vectors) @ self.vectors.T
        left = u - factors @ self.vectors
        is_spanned = np.abs(left).sum(axis=-1) <= 16 * eps * np.abs(u).sum(axis=-1)
        return factors @ self.products if is_spanned.all() else None


def _orthonormal(vectors: list[HostArray]) -> HostArray:
    """Gram and Schmidt's basis. Unlike Householder's, it keeps each entry's relative accuracy."""
    basis = np.empty((0, len(vectors[0])))
    for vector in vectors:
        left = vector - (basis @ vector) @ basis
        left -= (basis @ left) @ basis
        if 1e-8 * np.linalg.norm(vector) < (norm := np.linalg.norm(left)) < np.inf:
            basis = np.vstack([basis, left / norm])
    return basis


class StreamedMatrix(StoredMatrix):
    """The ``chosen`` columns of the reader's array, or all."""

    is_streamed = copies_chunks = True

    def __init__(self, reader: Reader, backend: Backend, chosen: HostArray | None = None) -> None:
        self._reader, self.backend, self._chosen = reader, backend, chosen
        m, n = reader.shape
        self.shape = m, n if chosen is None else len(chosen)
        # Those for the first weights that were asked about, and for the last.
        self._moments: list[_Moments] = []
        self._kept: tuple[HostArray, StreamedMatrix] | None = None

    def to(self, backend: Backend) -> StoredMatrix:
        if not isinstance(backend, HostBackend):
            return DeviceView(self.to(HostBackend(backend.precision)), backend)
        is_same = (backend.precision, backend.costs) == (self.backend.precision, self.backend.costs)
        return self if is_same else StreamedMatrix(self._reader, backend, self._chosen)

    @property
    def product_cost(self) -> float:
        # Each entry is converted, and then multiplied.
        return 2 * self.backend.costs.dense_entry * self.shape[0] * self.shape[1]

    def stack_cost(self, count: int) -> float:
        flops = 2 * self.backend.costs.flop * count * self.shape[0] * self.shape[1]
        return self.product_cost + flops

    def column_bytes(self) -> HostArray:
        return np.full(self.shape[1], self.shape[0] * self.dtype.itemsize)

    def _in_source(self, indices: HostArray) -> HostArray:
        return indices if self._chosen is None else self._chosen[indices]

    # Products

    def matvec(self, x: Array) -> Array:
        used = np.flatnonzero(np.atleast_2d(x).any(axis=0))
        if kept := self._among_kept(used):
            return kept[0]._product(x[..., used], kept[1])
        if 2 * len(used) > self.shape[1]:
            return self._product(x, self._chosen)
        return self._product(x[..., used], self._in_source(used))

    def _product(self, x: HostArray, columns: HostArray | None) -> HostArray:
        z = np.zeros((*x.shape[:-1], self.shape[0]), np.result_type(x, self.dtype))
        for rows, places, tile in self._reader.tiles(columns, z.dtype):
            z[..., rows] += x[..., places] @ tile.T
        return z

    def rmatvec(self, u: Array) -> Array:
        for moments in self._moments:
            if (known := moments.product(u, self.backend.eps)) is not None:
                return known.astype(self.dtype)
        return self._sums(u, squared=False)

    def _sums(self, u: HostArray, squared: bool) -> HostArray:
        sums = np.zeros((*u.shape[:-1], self.shape[1]), np.result_type(u, self.dtype))
        for rows, places, tile in self._reader.tiles(self._chosen, sums.dtype):
            sums[..., places] += u[..., rows] @ (np.square(tile, out=tile) if squared else tile)
        return sums

    # Sizes of the columns

    def is_finite(self) -> bool:
        pieces = (piece for _, _, piece in self._reader.read(self._chosen))
        return self._reader.dtype.kind != "f" or all(np.isfinite(p).all() for p in pieces)

    def column_squares(self, weights: Array | None = None) -> Array:
        if weights is not None and (weights.ndim == 2 or not self._are_weights(weights)):
            return self._sums(weights, squared=True)
        total, moments = self._moments_for(np.ones(self.shape[0]) if weights is None else weights)
        return (total * (moments.variances + np.square(moments.means))).astype(self.dtype)

    def centred_squares(self, weights: Array, means: Array) -> Array:
        if not self._are_weights(weights):
            return super().centred_squares(weights, means)
        total, moments = self._moments_for(weights)
        return (total * moments.variances).astype(self.dtype)

    @staticmethod
    def _are_weights(weights: HostArray) -> bool:
        return bool(weights.min() >= 0 and 0 < weights.sum(dtype=float) < np.inf)

    def _moments_for(
        self, weights: HostArray, targets: HostArray | None = None
    ) -> tuple[float, _Moments]:
        for moments in self._moments:
            if (total := moments.factor(weights, self.backend.eps)) is not None:
                return total, moments
        total = float(weights.sum(dtype=float))
        moments = self._measured(weights.astype(float) / total, targets)
        self._moments = [*self._moments[:1], moments]
        return total, moments

    def expect(self, weights: Array, targets: Array) -> None:
        self._moments_for(weights, targets.reshape(-1, self.shape[0]))

    def _measured(self, weights: HostArray, targets: HostArray | None) -> _Moments:
        """One pass. Tiles are pooled by Chan, Golub and LeVeque's formula, which cancels nothing.

        With a canonical link the null model's derivatives are ``weights * (mean - targets)``. So
        the products with ``weights`` and with ``weights * targets`` give its gradient.
        """
        n, spanning = self.shape[1], [weights]
        if targets is not None and len(targets) <= _MOST_TARGETS:
            spanning += list(weights * (targets - (targets @ weights)[:, None]))
        vectors = _orthonormal(spanning)
        stack = np.vstack([weights, vectors])
        products = np.zeros((len(vectors), n))
        totals, means, squares = np.zeros((3, n))
        for rows, places, tile in self._reader.tiles(self._chosen, float):
            own = weights[rows]
            # About one of its rows, a constant column is exactly zero.
            origin = tile[own.argmax()].copy()
            tile -= origin
            sums = stack[:, rows] @ tile
            products[:, places] += sums[1:] + vectors[:, rows].sum(axis=1)[:, None] * origin
            if total := own.sum():
                gap = origin + sums[0] / total - means[places]
                share = total / (totals[places] + total)
                within = own @ np.square(tile, out=tile) - np.square(sums[0]) / total
                squares[places] += np.maximum(within, 0) + totals[places] * share * np.square(gap)
                means[places] += share * gap
                totals[places] += total
        if not (np.isfinite(products).all() and np.isfinite(squares).all()):
            raise _checks.not_finite(self._reader.name, self.backend)
        return _Moments(weights, vectors, products, means, squares)

    # Entries

    @property
    def capacity(self) -> int:
        count = _KEPT_SHARE * room() / (self.shape[0] * self._reader.dtype.itemsize)
        return int(min(count, self.shape[1]))

    @property
    def kept(self) -> HostArray:
        return np.empty(0, int) if self._kept is None else self._kept[0]

    def _among_kept(self, indices: HostArray) -> tuple[StreamedMatrix, HostArray] | None:
        """The kept columns and the places of ``indices`` among them, if all are there."""
        if (kept := self._kept) is None:
            return None
        places = np.minimum(kept[0].searchsorted(indices), len(kept[0]) - 1)
        return (kept[1], places) if np.array_equal(kept[0][places], indices) else None

    def keep(self, indices: HostArray) -> StoredMatrix:
        if not (found := self._among_kept(indices)):
            self._kept = None
            # Twice the share is allowed, since the free memory changes.
            size = self.shape[0] * len(indices) * self._reader.dtype.itemsize
            if not has_room(size, 2 * _KEPT_SHARE):
                return StreamedMatrix(self._reader, self.backend, self._in_source(indices))
            entries = self._reader.gathered(self._in_source(indices), self._reader.dtype)
            found = StreamedMatrix(Reader(entries), self.backend), np.arange(len(indices))
            self._kept = indices, found[0]
        matrix, places = found
        entries = matrix._reader.source
        if entries.dtype == self.dtype:
            is_all = len(places) == entries.shape[1]
            return DenseMatrix(entries if is_all else entries[:, places], self.backend)
        size = self.shape[0] * len(places) * self.dtype.itemsize
        if size <= SMALL_BYTES and has_room(size, _KEPT_SHARE):
            return matrix.columns(places)
        return StreamedMatrix(matrix._reader, self.backend, places)

    def columns(self, indices: HostArray) -> StoredMatrix:
        """As floats if those fit, and else still read piece by piece."""
        self._read_ahead(indices)
        if kept := self._among_kept(indices):
            return kept[0].columns(kept[1])
        chosen = self._in_source(indices)
        if not has_room(self.shape[0] * len(indices) * self.dtype.itemsize, _FLOAT_SHARE):
            return StreamedMatrix(self._reader, self.backend, chosen)
        return DenseMatrix(self._reader.gathered(chosen, self.dtype), self.backend)

    def in_floats(self) -> StoredMatrix:
        if not has_room(int(self.column_bytes().sum()), _FLOAT_SHARE):
            return self
        return DenseMatrix(self._reader.gathered(self._chosen, self.dtype), self.backend)

    def _read_ahead(self, indices: HostArray) -> None:
        """One who asks a file for a run of columns will soon want those that follow."""
        count = _READ_AHEAD_BYTES // (self.shape[0] * self._reader.dtype.itemsize)
        is_run = 1 < len(indices) < count and (np.diff(indices) == 1).all()
        is_file = not isinstance(self._reader.source, np.ndarray)
        if is_run and is_file and not self._among_kept(indices):
            self.keep(np.arange(indices[0], min(indices[0] + count, self.shape[1])))

    def rows(self, indices: HostArray) -> StoredMatrix:
        entries = np.empty((len(indices), self.shape[1]), self._reader.dtype)
        for row, places, piece in self._reader.read(self._chosen):
            inside = np.flatnonzero((row <= indices) & (indices < row + len(piece)))
            entries[np.ix_(inside, places)] = piece[indices[inside] - row]
        matrix = StreamedMatrix(Reader(entries), self.backend)
        is_small = entries.size * self.dtype.itemsize <= SMALL_BYTES
        return DenseMatrix(entries.astype(self.dtype), self.backend) if is_small else matrix

    def row_chunks(self, height: int) -> Iterator[Array]:
        m = self.shape[0]
        for first in range(0, m, height):
            yield self._reader.gathered(self._chosen, self.dtype, first, min(first + height, m))
