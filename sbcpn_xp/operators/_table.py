"""A table's matrix: a dense block ``N`` of numbers, and one-hot columns ``B P`` kept as codes.

``_bundles.py`` explains ``B`` and ``P``. The two kinds of column may come in any order.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._backend import Array, Backend, HostArray, HostBackend
from .._backend.base import Map
from .._backend.memory import keep_temporaries_mapped
from .._cached import cached_property
from ._base import MOST_CANCELLED, StoredMatrix
from ._bundles import Bundles, bundled
from ._dense import DenseMatrix

# Up to this many one-hot entries, a dense product takes less time than the calls of one by codes.
_SMALL = 2**16
# The same for P, which also multiplies matrices.
_SMALL_MEMBERS = 2**13


def table_matrix(
    columns: Sequence[HostArray], levels: Sequence[int | None], precision: str = "float64"
) -> StoredMatrix:
    """The matrix in which each categorical column expands, in place, to one column a level.

    Where ``levels[j]`` is ``None``, ``columns[j]`` holds numbers. Otherwise it holds codes below
    ``levels[j]``, or -1 for a row of zeros.
    """
    keep_temporaries_mapped()
    backend, rows = HostBackend(precision), len(columns[0])
    starts = np.cumsum([0, *(1 if count is None else count for count in levels)])
    numbers, places, codes, targets = [], [], [], []
    for column, count, start in zip(columns, levels, starts.tolist(), strict=False):
        if count is None:
            numbers.append(column)
            places.append(start)
            continue
        has_gaps = int(column.min(initial=0) < 0)
        codes.append(column.astype(np.int32) + 1 if has_gaps else column)
        targets.append(np.append([-1] * has_gaps, start + np.arange(count)).astype(int))
    block = DenseMatrix(np.array(numbers, precision).reshape(len(numbers), rows).T, backend)
    if not codes:
        return block
    bundles, members = bundled(codes, targets, backend)
    return _cheapest(TableMatrix(block, np.array(places, int), bundles, members, int(starts[-1])))


def indicator_csc(columns: Sequence[HostArray], levels: Sequence[int | None]) -> Any:
    """The same matrix in SciPy's CSC format."""
    matrix = table_matrix(columns, levels)
    return matrix.to_scipy() if isinstance(matrix, TableMatrix) else _csc(matrix.dense())


def _csc(entries: Any, shape: tuple[int, int] | None = None) -> Any:
    return scipy.sparse.csc_array(entries, shape)


def _cheapest(table: TableMatrix) -> StoredMatrix:
    m, n = table.shape
    is_small = m * (n - table.numbers.shape[1]) <= _SMALL
    return DenseMatrix(table.dense(), table.backend) if is_small and m else table


class TableMatrix(StoredMatrix):
    """``places`` are the columns that ``numbers`` fill.

    ``members`` is ``P``: for each code, a row of the columns in which it has a 1, padded with -1.
    """

    copies_chunks = True
    is_dense = False

    def __init__(
        self,
        numbers: StoredMatrix,
        places: HostArray,
        bundles: Bundles,
        members: HostArray,
        width: int,
    ) -> None:
        self.backend, self.shape = bundles.backend, (bundles.rows, width)
        self.numbers, self._host_places = numbers, places
        self._places = self.backend.index(places)
        self._bundles, self._members = bundles, members

    def to(self, backend: Backend) -> StoredMatrix:
        return self._with(self.numbers.to(backend), self._bundles.to(backend))

    def rows(self, indices: HostArray) -> StoredMatrix:
        return self._with(self.numbers.rows(indices), self._bundles.take_rows(indices))

    def _with(self, numbers: StoredMatrix, bundles: Bundles) -> TableMatrix:
        return TableMatrix(numbers, self._host_places, bundles, self._members, self.shape[1])

    def columns(self, indices: HostArray) -> StoredMatrix:
        # The spare last entry keeps the padding at -1.
        renumbered = np.full(self.shape[1] + 1, -1)
        renumbered[indices] = np.arange(len(indices))
        assert np.count_nonzero(renumbered >= 0) == len(indices), "The columns must be distinct."
        places, members = renumbered[self._host_places], renumbered[self._members]
        kept = np.flatnonzero(places >= 0)
        kept = kept[places[kept].argsort()]
        is_whole = np.array_equal(kept, np.arange(len(places)))
        numbers = self.numbers if is_whole else self.numbers.columns(kept)
        if len(kept) == len(indices):
            return numbers
        bundles, used = self._bundles, members.max(axis=1) >= 0
        # New codes cost a few products, so the old ones serve unless most of them are idle.
        if 0 < 2 * np.count_nonzero(used) < len(used):
            bundles, old = bundles.merged(used)
            members = members[old]
        return _cheapest(TableMatrix(numbers, places[kept], bundles, members, len(indices)))

    # Products

    @property
    def product_cost(self) -> float:
        return 30 * self.backend.costs.call + self._coded_cost + self.numbers.product_cost

    @property
    def _coded_cost(self) -> float:
        entries: int = self.shape[0] * (self._bundles.count + 1) + self._members.size
        return self.backend.costs.sparse_entry * entries

    def stack_cost(self, count: int) -> float:
        calls = 30 * self.backend.costs.call
        return calls + count * self._coded_cost + self.numbers.stack_cost(count)

    @cached_property
    def _member_products(self) -> tuple[Map, Map]:
        backend, n, (codes, slots) = self.backend, self.shape[1], self._members.shape
        # Each slot's padding gets a spare column of its own, after the matrix's.
        columns = np.sort(np.where(self._members < 0, n + np.arange(slots), self._members), axis=1)
        if codes * n <= _SMALL_MEMBERS:
            ones = np.zeros((codes, n + slots))
            np.put_along_axis(ones, columns, 1.0, axis=1)
            dense = backend.asarray(ones[:, :n].copy())
            return lambda x: dense @ x, lambda sums: dense.T @ sums
        product, adjoint = backend.indicator_products(backend.codes(columns), n + slots)
        return (
            lambda x: product(backend.xp.concat([x, backend.full((slots, *x.shape[1:]))])),
            lambda sums: adjoint(sums)[:n, ...],
        )

    def _by_code(self, x: Array) -> Array:
        """``P x``, for a vector or the columns of a matrix."""
        return self._member_products[0](x)

    def _by_column(self, sums: Array) -> Array:
        """``P' sums``, likewise."""
        return self._member_products[1](sums)

    def matvec(self, x: Array) -> Array:
        z = self._bundles.matvec(self._by_code(x if x.ndim == 1 else x.T))
        if len(self._host_places):
            z += self.numbers.matvec(self.backend.take_last(x, self._places))
        return z

    def rmatvec(self, u: Array) -> Array:
        return self._sums_beside(u, self.numbers.rmatvec)

    def _sums_beside(self, u: Array, of_numbers: Map) -> Array:
        """The one-hot columns' products with ``u``, and ``of_numbers(u)`` for the others."""
        sums = self._by_column(self._bundles.rmatvec(u))
        if len(self._host_places):
            part = of_numbers(u)
            sums = self.backend.put(sums, self._places, part if u.ndim == 1 else part.T)
        return sums if u.ndim == 1 else self.backend.transposed(sums)

    def column_squares(self, weights: Array | None = None) -> Array:
        weights = self.backend.full(self.shape[0], 1.0) if weights is None else weights
        return self._sums_beside(weights, self.numbers.column_squares)

    # Centred sums of squares and products

    def _safe_to_centre(self, centre: Array) -> TableMatrix:
        """With nearly constant one-hot columns as numbers, which are centred entry by entry.

        The others are centred after their sums, which then cancels few digits.
        """
        backend, xp = self.backend, self.backend.xp
        near_one = backend.where_true(xp.abs(centre - 1) < 1 - MOST_CANCELLED)
        moved = np.setdiff1d(near_one, self._host_places) if len(near_one) else near_one
        if not len(moved):
            return self
        block = xp.concat([self.numbers.dense().T, self.columns(moved).dense().T]).T
        members = np.where(np.isin(self._members, moved), -1, self._members)
        places = np.append(self._host_places, moved)
        return TableMatrix(
            DenseMatrix(block, backend), places, self._bundles, members, self.shape[1]
        )

    def deviations(self, weights: Array, centre: Array) -> tuple[Array, Array]:
        backend, table = self.backend, self._safe_to_centre(centre)
        sums = table._by_column(table._bundles.rmatvec(weights))
        centred_sums = sums - backend.sum(weights) * centre
        squares = sums - centre * (sums + centred_sums)
        if not len(table._host_places):
            return squares, centred_sums
        places = table._places
        exact = table.numbers.deviations(weights, backend.take(centre, places))
        return backend.put(squares, places, exact[0]), backend.put(centred_sums, places, exact[1])

    def _coded_gram_cost(self, columns: int) -> float:
        costs, bundles, k = self.backend.costs, self._bundles, min(self.numbers.shape[1], columns)
        # Fewer columns leave bundles and codes idle, which ``columns`` then drops.
        count = min(bundles.count, columns)
        codes = min(len(self._members), columns * int(bundles.sizes.max()))
        codes = min(codes, 4 * len(self._members) * columns // self.shape[1] + count)
        pairs = count * (count - 1) / 2
        tables = pairs * (10 * costs.call + costs.sparse_entry * self.shape[0])
        folding = costs.sparse_entry * (
            codes**2 * (2 + self._members.shape[1] / 2) + 3 * columns**2
        )
        numbers = self.numbers.gram_cost(k) + k * self._coded_cost / 2
        return float(60 * costs.call * (count + 1) + self._coded_cost + tables + folding + numbers)

    def gram_cost(self, columns: int) -> float:
        return min(super().gram_cost(columns), self._coded_gram_cost(columns))

    def gram(self, weights: Array, centre: Array | None = None) -> Array:
        n = self.shape[1]
        if super().gram_cost(n) < self._coded_gram_cost(n):
            return super().gram(weights, centre)
        table = self if centre is None else self._safe_to_centre(centre)
        return table._coded_gram(weights, centre)

    def _coded_gram(self, weights: Array, centre: Array | None) -> Array:
        backend, xp, bundles = self.backend, self.backend.xp, self._bundles
        # P' U P, for the half U of B' W B.
        parts = [(self._by_column(strip.T), sums) for strip, sums in bundles.half_gram(weights)]
        half = self._by_column(xp.concat([strip for strip, _ in parts], axis=1).T)
        if centre is not None:
            totals = xp.concat([sums for _, sums in parts])
            # (A - 1 c')' W (A - 1 c') = A' W A - d c' - c d', with d = A' w - sum(w) c / 2.
            half -= (self._by_column(totals) - backend.sum(weights) / 2 * centre)[:, None] * centre
        gram = half + half.T
        if not len(self._host_places):
            return gram
        rows = self._number_rows(weights, centre)
        gram = backend.put(gram, self._places, rows)
        return backend.put(gram.T, self._places, rows).T

    def _number_rows(self, weights: Array, centre: Array | None) -> Array:
        """The numbers' rows of the Gram matrix."""
        backend, places, entries = self.backend, self._places, self.numbers.dense().T
        own = None if centre is None else backend.take(centre, places)
        step = max(backend.costs.factor_entries // 4 // self.shape[0], 1)
        blocks = []
        for first in range(0, entries.shape[0], step):
            some = slice(first, min(first + step, entries.shape[0]))
            part = weights * (
                entries[some, :] if own is None else entries[some, :] - own[some, None]
            )
            block = self._by_column(self._bundles.rmatvec(part))
            blocks.append(block if centre is None else block - centre[:, None] * backend.sum(part))
        columns = backend.xp.concat(blocks, axis=1)
        return backend.put(columns, places, self.numbers.gram(weights, own)).T

    def grams(self, weights: Array, means: Array | None) -> Array:
        n = self.shape[1]
        if super().gram_cost(n) < self._coded_gram_cost(n):
            return super().grams(weights, means)
        return self._grams_one_by_one(weights, means)

    # Entries

    def row_keys(self) -> list[HostArray] | None:
        host = self.backend.to_host
        return [*self._bundles.joined_codes(), *host(self.numbers.dense()).T]

    def column_bytes(self) -> HostArray:
        (m, n), k = self.shape, self.numbers.shape[1]
        sizes = np.full(n, 4 * m * self._bundles.count / (n - k))
        sizes[self._host_places] = self.numbers.column_bytes()
        return sizes

    def _categories(self) -> list[tuple[int, Array]]:
        """For each, its bundle and each code's column. One past the last column stands for none."""
        return [
            (a, self.backend.index(np.where(column < 0, self.shape[1], column)))
            for a, own in enumerate(np.split(self._members, self._bundles.starts[1:-1]))
            for column in own.T
            if column.max() >= 0
        ]

    def row_chunks(self, height: int) -> Iterator[Array]:
        backend, xp, (m, n), bundles = self.backend, self.backend.xp, self.shape, self._bundles
        categories = self._categories()
        for start in range(0, m, height):
            rows = slice(start, min(start + height, m))
            h = rows.stop - start
            # By columns, with a spare one for the rows that have no 1.
            flat, ones = backend.full((n + 1) * h), backend.full(h, 1.0)
            within = xp.arange(h, device=backend.device)
            for a, columns in categories:
                places = backend.take(columns * h, bundles.codes[a, rows]) + within
                flat = backend.put(flat, places, ones)
            chunk = xp.reshape(flat, (n + 1, h))[:n, :]
            if len(self._host_places):
                chunk = backend.put(chunk, self._places, self.numbers.entries[rows, :].T)
            yield chunk.T

    def to_scipy(self) -> Any:
        """On the host, in CSC format."""
        host, bundles, (m, n) = self.backend.to_host, self._bundles, self.shape
        numbers = scipy.sparse.coo_array(host(self.numbers.dense()))
        ones = self._members[host(bundles.codes) + bundles.starts[:-1, None]]
        held = ones >= 0
        rows = np.concatenate([numbers.row, held.nonzero()[1]], dtype=np.int32)
        columns = np.concatenate([self._host_places[numbers.col], ones[held]], dtype=np.int32)
        values = np.append(numbers.data, np.ones(len(rows) - numbers.nnz, numbers.dtype))
        return _csc((values, (rows, columns)), (m, n))

    def nonzeros(self) -> tuple[Array, Array, Array]:
        backend, xp, numbers = self.backend, self.backend.xp, self.numbers.dense().T
        places, rows = xp.nonzero(numbers)
        values = backend.take_flat(numbers, places * self.shape[0] + rows)
        parts = [(rows, backend.take(self._places, places), values)]
        for a, of_codes in self._categories():
            columns = backend.take(of_codes, self._bundles.codes[a, :])
            rows = xp.nonzero(columns < self.shape[1])[0]
            parts.append((rows, backend.take(columns, rows), backend.full(rows.shape[0], 1.0)))
        rows, columns, values = (xp.concat(part) for part in zip(*parts, strict=True))
        return rows, columns, values
