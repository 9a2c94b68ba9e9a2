"""The operator that users subclass, and the richer one that the solver works with."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._backend import Array, Backend, HostArray

# Random vectors for an estimate of column norms. Its relative error is sqrt(2 / 16), a third.
_PROBES = 16
# The share of a column's square that its mean may make up, if it is centred after its sums are
# taken. That cancels at most two digits.
MOST_CANCELLED = 0.99
# A Gram matrix that costs fewer array calls is not worth a test of its accuracy.
_HEAVY_GRAM_CALLS = 1000


class Operator(ABC):
    """A matrix known by its products. Set ``shape``, and write ``matvec`` and ``rmatvec``.

    Both get vectors of the solve's backend and return such vectors. Set ``dtype`` to
    ``"float32"`` for single precision, or to ``"complex128"`` or ``"complex64"``.
    """

    shape: tuple[int, int]
    dtype: Any = "float64"

    @abstractmethod
    def matvec(self, x: Array) -> Array:
        """``A @ x``."""

    @abstractmethod
    def rmatvec(self, u: Array) -> Array:
        """``A.T @ u``, with the conjugate of a complex ``A``."""


def adjoint_gap(backend: Backend, x: Array, z: Array, u: Array, v: Array) -> float:
    """``<z, u> - <x, v>`` over the size of a sum of its terms with random signs.

    Rounding makes that about epsilon at any size, and one wrong entry in n about 1 / sqrt(n).
    """
    left, right = z * u, x * v
    gap = float(backend.xp.sum(left) - backend.xp.sum(right))
    return abs(gap) / (sum(backend.norms(left, right)) or 1.0)


class Matrix(Operator):
    """An operator on a backend. The defaults need only its two products."""

    backend: Backend
    # Whether it holds its entries, so that fewer columns mean cheaper products.
    stored = False
    # Whether a cluster holds them.
    is_remote = False
    # Whether the backend holds them only piece by piece.
    is_streamed = False
    # Whether ``to`` is known to work for every backend.
    portable = True
    # Whether its products and ``column_squares`` also take a stack of vectors, as an array's rows.
    takes_stacks = False
    # How many outputs its rows run through, one after another.
    outputs = 1

    @abstractmethod
    def to(self, backend: Backend) -> Matrix:
        """The same matrix on another backend."""

    @property
    def is_at_hand(self) -> bool:
        """Whether its entries can be read at about the cost of a product."""
        return isinstance(self, StoredMatrix) and not (self.is_remote or self.is_streamed)

    @property
    def product_cost(self) -> float:
        """Rough seconds for one product; by default those of a fast transform."""
        return self.backend.costs.transform(max(self.shape))

    def stacked(self, rows: Array, adjoint: bool = False) -> Array:
        """The products with each row of an array, also if it does not take stacks."""
        product = self.rmatvec if adjoint else self.matvec
        if self.takes_stacks:
            return product(rows)
        return self.backend.xp.stack([product(rows[i, :]) for i in range(rows.shape[0])])

    def matvec_and_adjoint(
        self, x: Array, between: Callable[..., Array], *per_row: Array
    ) -> tuple[Array, Array]:
        """``z = A x``, and ``A' between(z, *per_row)`` for a function that acts on each row."""
        z = self.matvec(x)
        return z, self.rmatvec(between(z, *per_row))

    def dense(self) -> Array:
        """All entries. The caller must not write to them."""
        m, n = self.shape
        units = self.backend.asarray(np.eye(min(m, n)))
        return self.stacked(units).T if n <= m else self.stacked(units, adjoint=True)

    def stack_cost(self, count: int) -> float:
        """Rough seconds for the products with that many vectors."""
        return count * self.product_cost

    def gram_cost(self, columns: int) -> float:
        """Rough seconds for the Gram matrix of that many of the columns."""
        return 2 * columns * self.product_cost

    def columns(self, indices: HostArray) -> Matrix:
        return ColumnView(self, indices)

    def compact_columns(self, indices: HostArray) -> tuple[Array, Matrix] | None:
        """The rows that these columns touch and the matrix on them, if they are few."""
        return None

    def column_squares(self, weights: Array | None = None) -> Array:
        """``sum_i weights[i] * A[i, j]**2``; by default an estimate, for weights of one sign."""
        return self.probed_squares(weights)

    def centred_squares(self, weights: Array, means: Array) -> Array:
        """``column_squares`` for the columns less their ``means``, free of cancellation."""
        return self.probed_squares(weights, means)

    def probed_squares(self, weights: Array | None, means: Array | None = None) -> Array:
        """An estimate of ``column_squares`` from products, for the columns less any ``means``."""
        backend, (m, n) = self.backend, self.shape
        rng, total = np.random.default_rng(0), backend.full(n)
        roots = 1.0 if weights is None else backend.xp.sqrt(backend.xp.abs(weights))
        for _ in range(_PROBES):
            u = roots * backend.asarray(rng.standard_normal(m))
            image = self.rmatvec(u) if means is None else self.rmatvec(u) - backend.sum(u) * means
            total = total + image * image
        return total / _PROBES

    def gram(self, weights: Array, centre: Array | None = None) -> Array:
        """``B' diag(weights) B``, where ``B`` is the matrix less ``centre`` in each row."""
        backend, n = self.backend, self.shape[1]
        rows = []
        for j in range(n):
            unit = backend.put(backend.full(n), backend.index(np.array([j])), backend.full(1, 1.0))
            u = weights * (self.matvec(unit) - (0.0 if centre is None else centre[j]))
            row = self.rmatvec(u)
            rows.append(row if centre is None else row - backend.xp.sum(u) * centre)
        gram = backend.xp.stack(rows)
        return (gram + gram.T) / 2


class StoredMatrix(Matrix):
    """A matrix in memory, which can hand out its rows as dense chunks."""

    stored = takes_stacks = True
    # The array or sparse matrix itself.
    entries: Any
    # Whether ``row_chunks`` yields copies, which the caller may write to.
    copies_chunks = False
    is_dense = True

    @abstractmethod
    def to(self, backend: Backend) -> StoredMatrix: ...

    def placed(self, backend: Backend) -> StoredMatrix:
        """Itself if it is on ``backend`` already, and else a copy there."""
        is_there = backend.same_place(self.backend) and backend.precision == self.backend.precision
        from ._device_view import DeviceView, is_streamed_to  # It builds on this file.

        with backend.running():
            if not (is_there or self.is_streamed) and is_streamed_to(backend, self):
                return DeviceView(self, backend)
            return self if is_there else self.to(backend)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.backend.precision)

    def astype(self, dtype: type, copy: bool = False) -> StoredMatrix:
        """As an array's method, so that the estimators treat both alike."""
        return self.placed(self.backend.with_precision(np.dtype(dtype).name))

    @abstractmethod
    def columns(self, indices: HostArray) -> StoredMatrix: ...

    def rows(self, indices: HostArray) -> StoredMatrix:
        """A copy of some rows, for a matrix that ``is_at_hand``."""
        raise NotImplementedError

    # What a matrix that ``is_streamed`` offers to save passes

    def expect(self, weights: Array, targets: Array) -> None:
        """A model with these row weights and ``targets`` (as rows) is about to be fitted."""

    def keep(self, indices: HostArray) -> StoredMatrix:
        """These sorted ``columns``, in a form that stays in memory until others are kept."""
        return self.columns(indices)

    @property
    def kept(self) -> HostArray:
        return np.empty(0, int)

    @property
    def capacity(self) -> int:
        """How many columns it can ``keep``."""
        return self.shape[1]

    def in_floats(self) -> StoredMatrix:
        """The matrix at hand, if there is room for that, and else itself."""
        return self

    def row_keys(self) -> list[HostArray] | None:
        """A few vectors that are equal just where its rows are, if its rows may well repeat."""
        return None

    @abstractmethod
    def column_bytes(self) -> HostArray:
        """The memory that each column takes."""

    @abstractmethod
    def row_chunks(self, height: int) -> Iterator[Array]:
        """Consecutive dense chunks of ``height`` rows. Each may overwrite the last."""

    def dense(self) -> Array:
        return next(self.row_chunks(self.shape[0]))

    def nonzeros(self) -> tuple[Array, Array, Array]:
        """The rows, columns and values of the entries of a matrix that is not dense."""
        raise NotImplementedError

    def centred_squares(self, weights: Array, means: Array) -> Array:
        squares, centred_sums = self.deviations(weights, means)
        # The means' own rounding would pass for a variance.
        return self.backend.xp.maximum(
            squares - centred_sums * centred_sums / self.backend.sum(weights), 0.0
        )

    def deviations(self, weights: Array, centre: Array) -> tuple[Array, Array]:
        """``sum_i w_i (A_ij - c_j)^2`` and ``sum_i w_i (A_ij - c_j)``, for ``c = centre``.

        The second corrects the first for the centre's rounding: the corrected two-pass formula.
        """
        backend, start = self.backend, 0
        squares = centred_sums = 0.0
        for chunk in self.row_chunks(max(backend.costs.chunk_entries // self.shape[1], 1)):
            centred = chunk - centre
            part = weights[start : start + chunk.shape[0]]
            squares = squares + part @ (centred * centred)
            centred_sums = centred_sums + part @ centred
            start += chunk.shape[0]
        return squares, centred_sums

    def grams(self, weights: Array, means: Array | None) -> Array:
        """A stack of ``gram``s, for each row of ``weights`` and of the ``means`` by those."""
        backend, xp, (m, n), count = self.backend, self.backend.xp, self.shape, weights.shape[0]
        is_large = backend.costs.free_syncs and m * n > backend.costs.chunk_entries
        if count == 1 or is_large or count * m * n > backend.costs.factor_entries:
            return self._grams_one_by_one(weights, means)
        # Near the means is near enough: what is left of them cancels few digits.
        centre = None if means is None else xp.mean(means, axis=0)
        dense = backend.transposed(self.dense() if centre is None else self.dense() - centre)
        scaled = xp.reshape(weights[:, None, :] * dense, (-1, m))
        matrices = xp.reshape(scaled @ dense.T, (count, n, n))
        if centre is not None:
            left = means - centre
            matrices -= (backend.sum(weights)[:, None] * left)[:, :, None] * left[:, None, :]
        return matrices

    def grams_in_single(self, weights: Array, means: Array | None) -> Array:
        return self._grams_one_by_one(weights, means, in_single=True)

    def _grams_one_by_one(
        self, weights: Array, means: Array | None, in_single: bool = False
    ) -> Array:
        gram = self.gram_in_single if in_single else self.gram
        centres = [None if means is None else means[i, :] for i in range(weights.shape[0])]
        return self.backend.xp.stack([gram(weights[i, :], c) for i, c in enumerate(centres)])

    def gram_cost(self, columns: int) -> float:
        costs, m = self.backend.costs, self.shape[0]
        # The product, and the passes that gather, centre and weigh the columns.
        passes = costs.dense_entry * columns * (8 * m + 3 * columns)
        return 10 * costs.call + costs.gram(m, columns) + passes

    def gram(self, weights: Array, centre: Array | None = None) -> Array:
        return self.dense_gram(weights, centre, self.backend.dtype)

    def gram_in_single(self, weights: Array, centre: Array | None) -> Array:
        """``gram``, multiplied in float32. The result has the backend's float type."""
        return self.dense_gram(weights, centre, self.backend.xp.float32)

    @property
    def gains_by_single_precision(self) -> bool:
        """Whether ``gram_in_single`` is clearly cheaper than a costly ``gram``."""
        costs, (m, n), cost = self.backend.costs, self.shape, self.gram_cost(self.shape[1])
        dense = StoredMatrix.gram_cost(self, n)
        saved = (1 - costs.single_share) * costs.gram(m, n)
        if not self.is_dense:  # Its rows also need fewer passes (measured on text).
            saved = max(saved, 0.67 * dense)
        is_costly = cost > _HEAVY_GRAM_CALLS * costs.call
        is_double = self.dtype == np.float64
        return is_costly and is_double and self.is_at_hand and dense - saved < 0.8 * cost

    @property
    def _gram_height(self) -> int:
        """Each chunk also costs passes over the n x n result, which only many rows repay."""
        n = self.shape[1]
        return max(self.backend.costs.chunk_entries // n, min(5 * n, 2500), n)

    def dense_gram(self, weights: Array, centre: Array | None, dtype: Any) -> Array:
        """``gram`` from dense chunks: centred and weighted, then multiplied as ``dtype``."""
        backend, xp = self.backend, self.backend.xp
        least, most = backend.fetch(backend.min(weights), backend.max(weights))
        # X' X takes half the flops of X' (D X), but needs weights that have roots.
        signed = least < 0
        even = not signed and least == most
        factors = weights if signed or even else xp.sqrt(weights)
        in_place = not signed and (self.copies_chunks or centre is not None)
        total: Array = None
        start = 0
        for chunk in self.row_chunks(self._gram_height):
            rows = scaled = chunk if centre is None else chunk - centre
            if not even:
                column = factors[start : start + rows.shape[0], None]
                if in_place:
                    scaled *= column
                else:
                    scaled = column * rows
            scaled = xp.astype(scaled, dtype, copy=False)
            part = scaled.T @ (xp.astype(rows, dtype, copy=False) if signed else scaled)
            part = xp.astype(part, backend.dtype, copy=False)
            total = part if total is None else total + part
            start += rows.shape[0]
        if even:
            total *= most
        return total


class ColumnView(Matrix):
    """Some columns of a matrix that cannot hand them out."""

    def __init__(self, parent: Matrix, indices: HostArray) -> None:
        self.backend, self.shape = parent.backend, (parent.shape[0], len(indices))
        self._parent, self._host_indices = parent, indices
        self._indices = self.backend.index(indices)

    def to(self, backend: Backend) -> Matrix:
        return ColumnView(self._parent.to(backend), self._host_indices)

    @property
    def product_cost(self) -> float:
        return self._parent.product_cost

    def matvec(self, x: Array) -> Array:
        padded = self.backend.full(self._parent.shape[1])
        return self._parent.matvec(self.backend.put(padded, self._indices, x))

    def rmatvec(self, u: Array) -> Array:
        return self.backend.take(self._parent.rmatvec(u), self._indices)

    def columns(self, indices: HostArray) -> Matrix:
        return self._parent.columns(self._host_indices[indices])

    def column_squares(self, weights: Array | None = None) -> Array:
        return self.backend.take(self._parent.column_squares(weights), self._indices)
