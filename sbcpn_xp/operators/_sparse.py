"""Sparse matrices of SciPy and CuPy, in CSC format.

Columns are centred after their sums, so that they stay sparse: with ``s = A' w``,
``(A - 1 c')' W (A - 1 c') = A' W A - c s' - s c' + sum(w) c c'``. Where that would cancel
digits, the columns are made dense and centred first.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from .._backend import Array, Backend, HostArray
from .._backend.base import Map
from .._cached import cached_property
from ._base import MOST_CANCELLED, Matrix, StoredMatrix
from ._dense import DenseMatrix

# Up to this many entries, a dense block is cheaper to set up and to apply than a sparse one.
_SMALL_DENSE_BLOCK = 20_000
# Squared entries are kept for a block up to this size, and made piece by piece beyond it.
_SQUARES_KEPT = 2**23


class SparseMatrix(StoredMatrix):
    copies_chunks = True
    is_dense = False

    def __init__(self, csc: Any, backend: Backend) -> None:
        self.backend, self.shape = backend, (int(csc.shape[0]), int(csc.shape[1]))
        self.entries = csc

    def to(self, backend: Backend) -> StoredMatrix:
        return SparseMatrix(backend.to_csc(self.entries), backend)

    @cached_property
    def _starts(self) -> HostArray:
        return self.backend.to_host(self.entries.indptr)

    @cached_property
    def _products(self) -> tuple[Map, Map]:
        return self.backend.sparse_products(self.entries)

    @property
    def product_cost(self) -> float:
        costs = self.backend.costs
        return 10 * costs.call + costs.sparse_entry * (
            int(self.entries.data.shape[0]) + sum(self.shape)
        )

    def _each(self, product: Map, v: Array) -> Array:
        backend = self.backend
        if v.ndim == 1:
            return product(v)
        # SciPy's kernel for several vectors takes as long for two as four single products do.
        if backend.costs.free_syncs and 1 < v.shape[0] < 4:
            return backend.xp.stack([product(row) for row in v])
        return backend.transposed(product(backend.transposed(v)))

    def matvec(self, x: Array) -> Array:
        return self._each(self._products[0], x)

    def rmatvec(self, u: Array) -> Array:
        return self._each(self._products[1], u)

    def columns(self, indices: HostArray) -> StoredMatrix:
        backend = self.backend
        return SparseMatrix(backend.sparse_columns(self.entries, self._starts, indices), backend)

    def rows(self, indices: HostArray) -> StoredMatrix:
        backend = self.backend
        return SparseMatrix(backend.to_csc(self.entries.tocsr()[backend.index(indices)]), backend)

    def compact_columns(self, indices: HostArray) -> tuple[Array, Matrix] | None:
        backend, k = self.backend, len(indices)
        counts = self._starts[indices + 1] - self._starts[indices]
        starts = np.concatenate([[0], counts.cumsum()])
        # With more entries, gathering and scattering their rows costs more than all rows do.
        if not 0 < starts[-1] <= self.shape[0] // 4:
            return None
        offsets = (self._starts[indices] - starts[:-1]).repeat(counts)
        positions = backend.index(np.arange(starts[-1]) + offsets)
        data = backend.take(self.entries.data, positions)
        rows, renumbered = backend.xp.unique_inverse(backend.take(self.entries.indices, positions))
        m = rows.shape[0]
        if m * k > _SMALL_DENSE_BLOCK:
            csc = backend.csc(data, renumbered, backend.index(starts), m)
            return rows, SparseMatrix(csc, backend)
        places = backend.index((m * np.arange(k)).repeat(counts)) + renumbered
        dense = backend.put(backend.full(m * k), places, data).reshape(k, m)
        return rows, DenseMatrix(dense.T, backend)

    def _squares(self, first: int, last: int) -> Map:
        """The adjoint product with the squared entries of a range of columns."""
        entries = slice(int(self._starts[first]), int(self._starts[last]))
        data = self.entries.data[entries]
        starts = self.entries.indptr[first : last + 1] - entries.start
        squares = self.backend.csc(
            data * data, self.entries.indices[entries], starts, self.shape[0]
        )
        return self.backend.sparse_products(squares)[1]

    @cached_property
    def _all_squares(self) -> Map:
        return self._squares(0, self.shape[1])

    def column_squares(self, weights: Array | None = None) -> Array:
        entries, n = int(self._starts[-1]), self.shape[1]
        if weights is not None and entries <= _SQUARES_KEPT:
            return self._each(self._all_squares, weights)
        weights = self.backend.full(self.shape[0], 1.0) if weights is None else weights
        inner = np.searchsorted(self._starts, np.arange(_SQUARES_KEPT, entries, _SQUARES_KEPT))
        cuts = sorted({0, *inner.tolist(), n})
        pieces = [self._each(self._squares(a, b), weights) for a, b in itertools.pairwise(cuts)]
        return self.backend.xp.concat(pieces, axis=-1)

    def nonzeros(self) -> tuple[Array, Array, Array]:
        xp, csc = self.backend.xp, self.entries
        places = xp.arange(csc.data.shape[0], dtype=csc.indptr.dtype)
        return csc.indices, xp.searchsorted(csc.indptr[1:], places, side="right"), csc.data

    def deviations(self, weights: Array, centre: Array) -> tuple[Array, Array]:
        backend, whole, sums = self.backend, self.column_squares(weights), self.rmatvec(weights)
        centred_sums = sums - backend.sum(weights) * centre
        squares = whole - centre * (sums + centred_sums)
        # Only a column that is nearly full can have a mean that cancels its square.
        full = backend.where_true(squares < (1 - MOST_CANCELLED) * whole)
        if not len(full):
            return squares, centred_sums
        index = backend.index(full)
        exact = StoredMatrix.deviations(self.columns(full), weights, backend.take(centre, index))
        return backend.put(squares, index, exact[0]), backend.put(centred_sums, index, exact[1])

    def _sparse_gram_cost(self, share: float) -> float:
        """By a product of sparse matrices, for this share of the columns."""
        costs, entries = self.backend.costs, share * int(self._starts[-1])
        if not costs.sparse_pair:
            return math.inf
        # Rows differ in length, and each entry fetches its row from anywhere in memory.
        pairs = 1.25 * entries * entries / self.shape[0] + 25 * entries
        size = share * self.shape[1]
        return 200 * costs.call + costs.sparse_pair * (pairs + min(size * size, pairs))

    def gram_cost(self, columns: int) -> float:
        costs, share = self.backend.costs, columns / self.shape[1]
        if costs.sparse_pair:
            return min(super().gram_cost(columns), self._sparse_gram_cost(share))
        # A device fills each dense chunk by a pass over all entries.
        chunks = math.ceil(self.shape[0] * columns / costs.chunk_entries)
        filling = 2 * costs.call + costs.sparse_entry * share * int(self._starts[-1])
        return super().gram_cost(columns) + chunks * filling

    def gram(self, weights: Array, centre: Array | None = None) -> Array:
        if self._sparse_gram_cost(1.0) < super().gram_cost(self.shape[1]):
            gram = self._centred(partial(self.backend.sparse_gram, self.entries), weights, centre)
            if gram is not None:
                return gram
        return super().gram(weights, centre)

    def dense_gram(self, weights: Array, centre: Array | None, dtype: Any) -> Array:
        backend, entries = self.backend, self.entries

        def in_single(weights: Array) -> Array:
            # Weighed and cast while sparse, the chunks need no further pass.
            single, roots = backend.with_precision("float32"), backend.xp.sqrt(weights)
            data = single.asarray(entries.data * backend.take(roots, entries.indices))
            scaled = single.csc(data, entries.indices, entries.indptr, self.shape[0])
            chunks = single.sparse_row_chunks(scaled, self._gram_height)
            return backend.asarray(sum(chunk.T @ chunk for chunk in chunks))

        is_plain = dtype != backend.dtype and not backend.count(weights < 0)
        gram = self._centred(in_single, weights, centre) if is_plain else None
        return super().dense_gram(weights, centre, dtype) if gram is None else gram

    def _centred(self, uncentred: Map, weights: Array, centre: Array | None) -> Array | None:
        """The Gram matrix from ``uncentred(weights)``, unless centring would cancel its digits."""
        backend, xp = self.backend, self.backend.xp
        if centre is None:
            return uncentred(weights)
        sums, total = self.rmatvec(weights), backend.sum(weights)
        squares = self.column_squares(xp.abs(weights))
        if backend.count(xp.abs(total * centre * centre) > MOST_CANCELLED * squares):
            return None
        gram = uncentred(weights)
        if gram is not None:
            gram -= xp.stack([centre, sums]).T @ xp.stack([sums - total * centre, centre])
        return gram

    def column_bytes(self) -> HostArray:
        return np.diff(self._starts) * float(
            self.entries.data.itemsize + self.entries.indices.itemsize
        )

    def row_chunks(self, height: int) -> Iterator[Array]:
        return self.backend.sparse_row_chunks(self.entries, height)
