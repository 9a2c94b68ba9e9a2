"""Sparse matrices of SciPy and CuPy, kept by columns."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._backend import Array, Backend, HostArray
from .._backend.base import Map
from .._cached import cached_property
from ._base import Matrix, StoredMatrix
from ._dense import DenseMatrix

# Up to this many entries, a dense block is cheaper to set up and to apply than a sparse one.
_SMALL_DENSE_BLOCK = 20_000
# Squared entries are kept for a block up to this size, and made piece by piece beyond it.
_SQUARES_KEPT = 2**23


class SparseMatrix(StoredMatrix):
    copies_chunks = True

    def __init__(self, csc: Any, backend: Backend) -> None:
        self.backend, self.shape = backend, (int(csc.shape[0]), int(csc.shape[1]))
        self.entries = csc

    def to(self, backend: Backend) -> Matrix:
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

    def matvec(self, x: Array) -> Array:
        return self._products[0](x)

    def rmatvec(self, u: Array) -> Array:
        return self._products[1](u)

    def columns(self, indices: HostArray) -> StoredMatrix:
        backend = self.backend
        return SparseMatrix(backend.sparse_columns(self.entries, self._starts, indices), backend)

    def compact_columns(self, indices: HostArray) -> tuple[Array, Matrix] | None:
        backend, k = self.backend, len(indices)
        counts = self._starts[indices + 1] - self._starts[indices]
        starts = np.concatenate([[0], counts.cumsum()])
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
        data, starts = (
            self.entries.data[entries],
            self.entries.indptr[first : last + 1] - entries.start,
        )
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
            return self._all_squares(weights)
        weights = self.backend.full(self.shape[0], 1.0) if weights is None else weights
        inner = np.searchsorted(self._starts, np.arange(_SQUARES_KEPT, entries, _SQUARES_KEPT))
        cuts = sorted({0, *inner.tolist(), n})
        pieces = [self._squares(a, b)(weights) for a, b in itertools.pairwise(cuts)]
        return self.backend.xp.concat(pieces)

    def column_bytes(self) -> HostArray:
        return np.diff(self._starts) * float(
            self.entries.data.itemsize + self.entries.indices.itemsize
        )

    def row_chunks(self, height: int) -> Iterator[Array]:
        return self.backend.sparse_row_chunks(self.entries, height)
