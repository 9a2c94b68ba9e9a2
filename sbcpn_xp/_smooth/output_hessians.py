"""The Hessian of a model with several outputs, with its intercepts minimised out.

Row ``i`` adds ``a_i a_i'`` times its own Hessian in the outputs, which is ``diag(d_i) - u_i u_i'``.
The diagonal part gives a Gram matrix for each output. ``u`` is zero unless the loss couples them.
"""

from __future__ import annotations

import copy
import math

import numpy as np

from .._backend import Array, HostArray
from .._cached import cached_property
from ..losses._samples import RowLosses
from ..operators._base import Matrix, StoredMatrix
from ..operators._outputs import OutputsMatrix
from .hessians import Elimination, Hessian


class OutputsHessian(Hessian):
    """``weights`` are the rows' curvatures; or the ``gram_weights`` of a ``coupled`` loss.

    ``means`` are the columns', for each coordinate, if there are intercepts. The algebra is in the
    centred columns, and in their intercepts, the *levels*. ``shift`` holds back the
    intercepts. ``even`` says that all outputs have the same weights.
    """

    def __init__(
        self,
        columns: OutputsMatrix,
        weights: Array,
        coupled: RowLosses | None,
        means: Array | None,
        shift: float,
        even: bool,
    ) -> None:
        backend = self.backend = columns.backend
        self._weights = columns.by_output(weights)
        self._coupled, self._shift, self._even = coupled, shift, even
        self.semidefinite = float(backend.min(weights)) >= 0
        self._set_columns(columns, means)

    def _set_columns(self, columns: OutputsMatrix, means: Array | None) -> None:
        self._columns, self._means = columns, means
        rows, self.size = columns.shape
        self.rank = rows if self._coupled is None else rows - rows // columns.outputs
        # Over the rows, in one product. Centring doubles them.
        passes = (3 if self._coupled is None else 8) * (1 if means is None else 2)
        costs = self.backend.costs
        self.product_cost = 2 * columns.product_cost + passes * (
            costs.call + costs.dense_entry * rows
        )

    def restrict(self, indices: HostArray) -> Hessian:
        part, index = copy.copy(self), self.backend.index(indices)
        means = None if self._means is None else self.backend.take(self._means, index)
        part._set_columns(self._columns.columns(indices), means)
        part._diagonal = self.backend.take(self._diagonal, index)
        part.__dict__.pop("_matrix", None)
        return part

    def _weighed(self, table: Array) -> Array:
        if self._coupled is None:
            return self._weights * table
        flat = self.backend.xp.reshape(table, (-1,))
        return self._columns.by_output(self._coupled.hessian_product(flat))

    @cached_property
    def _pivots(self) -> Array:
        """The levels' own Hessian: a matrix for a coupled loss, and else its diagonal."""
        if self._coupled is not None:
            return self._coupled.intercept_hessian(self._shift)
        return self.backend.to_host(self.backend.sum(self._weights)).astype(float) + self._shift

    @cached_property
    def _inverse(self) -> Array:
        pivots = self._pivots
        if pivots.ndim == 2:
            return self.backend.asarray(np.linalg.inv(pivots))
        return self.backend.asarray(1 / np.where(pivots > self.backend.tiny, pivots, np.inf))

    def _solved(self, v: Array) -> Array:
        return v @ self._inverse if self._inverse.ndim == 2 else v * self._inverse

    def _levels(self, v: Array) -> tuple[Array, Array, Array]:
        """A step's centred predictions, its own levels, and how far the best ones lie below 0."""
        columns, total = self._columns, self.backend.sum
        own = total(columns.table(self._means * v))
        table = columns.by_output(columns.matvec(v)) - own[:, None]
        return table, own, self._solved(total(self._weighed(table)) - self._shift * own)

    def _gathered(self, table: Array, on_intercepts: Array) -> Array:
        """The centred columns' product with ``table``, plus the means' with ``on_intercepts``."""
        columns, xp = self._columns, self.backend.xp
        levels = on_intercepts - self.backend.sum(table)
        shape = columns.outputs, columns.parent.shape[1]
        spread = columns.coordinates(xp.broadcast_to(levels[:, None], shape))
        return columns.rmatvec(xp.reshape(table, (-1,))) + self._means * spread

    def product(self, v: Array) -> Array:
        columns = self._columns
        if self._means is None:
            table = self._weighed(columns.by_output(columns.matvec(v)))
            return columns.rmatvec(self.backend.xp.reshape(table, (-1,)))
        table, own, drop = self._levels(v)
        return self._gathered(self._weighed(table - drop[:, None]), self._shift * (own + drop))

    def eliminate(self, gradient: Array, mean_shift: float) -> Elimination:
        backend, pivots = self.backend, self._pivots
        gradient = backend.asarray(gradient)
        least = float(pivots.min() if pivots.ndim == 1 else pivots.diagonal().min())
        drop = self._solved(gradient)
        table = self._weighed(backend.xp.broadcast_to(drop[:, None], self._weights.shape))
        correction = self._gathered(table, gradient - self._shift * drop)
        # The relative shift holds back only the levels' own step, as with one output.
        if pivots.ndim == 1:  # It alone bounds the step of an output whose rows are all flat.
            held = np.maximum(pivots, 0) + mean_shift
            drop = gradient * backend.asarray(1 / np.where(held > backend.tiny, held, np.inf))
        else:
            size = float(pivots.diagonal().mean())
            drop = drop * (size / (size + mean_shift + backend.tiny))

        def step(d: Array) -> HostArray:
            _, own, more = self._levels(d)
            return backend.to_host(-drop - more - own).astype(float)

        return Elimination(least + mean_shift, correction, step)

    def diagonal(self) -> Array:
        return self._diagonal

    @cached_property
    def _diagonal(self) -> Array:
        backend, xp, columns = self.backend, self.backend.xp, self._columns
        weights = xp.reshape(xp.abs(self._weights), (-1,))
        weights = weights if self._coupled is None else self._coupled.curvatures
        squares = columns.column_squares(weights)
        if self._means is None:
            return squares
        totals = backend.sum(columns.by_output(weights)) + backend.tiny
        totals = backend.take(totals, backend.index(columns.owners[1]))
        # The difference may cancel, and an operator's squares are only estimates.
        trusted = 16 * backend.eps if columns.stored else 0.05
        return xp.maximum(squares - xp.square(columns.rmatvec(weights)) / totals, trusted * squares)

    def _is_formed_from(self, parent: Matrix) -> bool:
        """The coupling needs the entries; all else only Gram matrices."""
        return parent.is_at_hand or (parent.is_remote and self._coupled is None)

    def matrix_cost(self, size: int) -> float:
        parent, outputs, costs = self._columns.parent, self._columns.outputs, self.backend.costs
        if not self._is_formed_from(parent):
            return super().matrix_cost(size)
        if size == self.size and "_matrix" in vars(self):
            return 0.0
        cost = 10 * costs.dense_entry * size * size + 2 * self.product_cost
        if self._even:
            return cost + parent.gram_cost(min(size, parent.shape[1]))
        cost += outputs * (parent.gram_cost(math.ceil(size / outputs)) + 20 * costs.call)
        dense = parent.shape[0] * size * (costs.flop * size + 12 * costs.dense_entry)
        return cost + (0.0 if self._coupled is None else dense)

    def matrix(self) -> Array:
        return self._matrix

    @cached_property
    def _matrix(self) -> Array:
        parent, backend, xp = self._columns.parent, self.backend, self.backend.xp
        if not (isinstance(parent, StoredMatrix) and self._is_formed_from(parent)):
            return super().matrix()
        outputs = self._columns.owners[1]
        centre = None if self._means is None else self._columns.for_columns(self._means)
        matrix = self._within_outputs(parent, centre)
        # Each coordinate's own output, as a row of indicators.
        own = backend.asarray(outputs[:, None] == np.arange(self._columns.outputs))
        cross = 0.0
        if self._coupled is not None:
            matrix, cross = self._less_coupling(matrix, parent, centre)
        if self._means is None:
            return matrix
        sums = self._gathered(self._weights, backend.full(self._columns.outputs))
        cross = cross + (sums - self._shift * self._means)[:, None] * own
        if self._shift:
            matrix = matrix + self._shift * (self._means[:, None] * own) @ (own.T * self._means)
        # The Schur complement, in which the levels are minimised out.
        return matrix - self._solved(cross) @ xp.matrix_transpose(cross)

    def _within_outputs(self, parent: StoredMatrix, centre: Array | None) -> Array:
        backend, size, (columns, outputs) = self.backend, self.size, self._columns.owners
        if self._even:
            gram = backend.submatrix(
                parent.gram(self._weights[0, :], centre), backend.index(columns)
            )
            kinds = backend.index(outputs)
            return backend.xp.where(kinds[:, None] == kinds, gram, 0.0)
        places, entries = [], []
        for k in np.unique(outputs).tolist():
            own = np.flatnonzero(outputs == k)
            part = None if centre is None else backend.take(centre, backend.index(columns[own]))
            gram = parent.columns(columns[own]).gram(self._weights[k, :], part)
            places.append((size * own[:, None] + own).ravel())
            entries.append(backend.xp.reshape(gram, (-1,)))
        index = backend.index(np.concatenate(places))
        flat = backend.put(backend.full(size * size), index, backend.xp.concat(entries))
        return backend.xp.reshape(flat, (size, size))

    def _less_coupling(
        self, matrix: Array, parent: StoredMatrix, centre: Array | None
    ) -> tuple[Array, Array]:
        """``matrix`` less the coupling; and that part of the Hessian with the levels."""
        assert self._coupled is not None
        backend, start, cross = self.backend, 0, 0.0
        columns, outputs = (backend.index(part) for part in self._columns.owners)
        roots: Array = self._coupled.output_coupling
        for chunk in parent.row_chunks(max(backend.costs.chunk_entries // self.size, self.size)):
            part = roots[:, start : start + chunk.shape[0]]
            rows = backend.take((chunk if centre is None else chunk - centre).T, columns)
            rows = rows * backend.take(part, outputs)
            matrix = matrix - rows @ rows.T
            cross = cross - rows @ part.T
            start = start + part.shape[1]
        return matrix, cross
