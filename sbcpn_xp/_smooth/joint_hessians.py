"""``Q = A' H A``, where the loss's Hessian ``H`` in the predictions joins rows or outputs.

With several outputs, row ``i`` adds ``a_i a_i'`` times its own ``diag(d_i) - u_i u_i'``, where
``u`` is zero unless the loss couples them. The intercepts are minimised out, which leaves a Schur
complement. Block Newton and batched Newton share these classes: for a batch, the losses, the
vectors and all results have a leading axis.
"""

from __future__ import annotations

import copy
import math

import numpy as np

from .._backend import Array, HostArray, HostBackend
from .._cached import cached_property
from ..losses import _dense_hessian
from ..losses._row_losses import RowLosses
from ..operators._base import Matrix, StoredMatrix
from ..operators._outputs import OutputsMatrix
from .hessians import Elimination, Hessian, less_means


def _centred_squares(columns: Matrix, weights: Array, totals: Array) -> Array:
    """The diagonal of ``A' diag(weights) A`` for centred columns. ``totals`` sum the weights."""
    squares = columns.column_squares(weights)
    of_means = columns.backend.xp.square(columns.rmatvec(weights)) / totals
    return less_means(columns, squares, of_means)


def _has_entries(matrix: Matrix) -> bool:
    """Whether they can be read in dense pieces."""
    return matrix.is_at_hand or matrix.is_streamed


class CoupledRowsHessian(Hessian):
    """For one output, where the loss gives the products of ``H``, and ``H 1 = 0``."""

    semidefinite = True

    def __init__(self, columns: Matrix, fit: RowLosses) -> None:
        self.backend, (self.rank, self.size) = columns.backend, columns.shape
        self._columns, self._fit, costs = columns, fit, columns.backend.costs
        self._totals = self.backend.sum(fit.curvatures)[..., None] + self.backend.tiny
        # A product of H takes about this many passes over the rows.
        self._passes = 40 * costs.dense_entry * columns.shape[0]
        self.product_cost = 2 * columns.product_cost + 20 * costs.call + self._passes

    def _image(self, z: Array) -> Array:
        # Centred scores give the same, without the rounding of a large mean.
        z = z - self.backend.dot(z, self._fit.curvatures)[..., None] / self._totals
        u, reshape = self._fit.hessian_product(z), self.backend.xp.reshape
        if u.ndim <= 2:
            return self._columns.rmatvec(u)
        return reshape(self._columns.rmatvec(reshape(u, (-1, u.shape[-1]))), (*u.shape[:-1], -1))

    def product(self, v: Array) -> Array:
        return self._image(self._columns.matvec(v))

    def diagonal(self) -> Array:
        return self._diagonal

    @cached_property
    def _diagonal(self) -> Array:
        return _centred_squares(self._columns, self._fit.curvatures, self._totals)

    def restrict(self, indices: HostArray) -> Hessian:
        return CoupledRowsHessian(self._columns.columns(indices), self._fit)

    def matrix(self) -> Array:
        columns, (m, n), xp = self._columns, self._columns.shape, self.backend.xp
        if not _has_entries(columns):
            return super().matrix()
        batch = self._fit.z.shape[:-1]
        width = max(max(self.backend.costs.chunk_entries // m, 8) // math.prod(batch), 1)
        starts = range(0, n, width) if width < n else []
        parts = (columns.columns(np.arange(j, min(j + width, n))) for j in starts)
        stacks = (part.dense().T for part in (parts if starts else [columns]))
        rows = xp.concat([self._image(a[:, None, :] if batch else a) for a in stacks])
        rows = xp.permute_dims(rows, (1, 0, 2)) if batch else rows
        return (rows + xp.matrix_transpose(rows)) / 2

    def matrix_cost(self, size: int) -> float:
        if not _has_entries(self._columns):
            return super().matrix_cost(size)
        products = self._columns.stack_cost(size) * size / self.size
        return products + size * self._passes + 40 * self.backend.costs.call


class OutputsHessian(Hessian):
    """``weights`` are the rows' curvatures; or the ``gram_weights`` of a ``coupled`` loss.

    ``means`` are roughly the columns', for each coordinate, if there are intercepts. The algebra is
    in the centred columns, and in their intercepts, the *levels*. ``shift`` holds back the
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
        self.semidefinite = coupled is not None or float(backend.xp.min(weights)) >= 0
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
        for name in ("_matrix", "_cross", "_indicators"):
            vars(part).pop(name, None)
        return part

    def _weighed(self, table: Array) -> Array:
        if self._coupled is None:
            return self._weights * table
        return self._columns.by_output(self._coupled.hessian_product(self._flat(table)))

    def _flat(self, table: Array) -> Array:
        return self.backend.xp.reshape(table, (*table.shape[:-2], -1))

    @cached_property
    def _pivots(self) -> Array:
        """The levels' own Hessian: a matrix for a coupled loss, and else its diagonal."""
        if self._coupled is not None:
            return self._coupled.intercept_hessian(self._shift)
        return self.backend.to_host(self.backend.sum(self._weights)).astype(float) + self._shift

    @cached_property
    def inverse_pivots(self) -> Array:
        """The inverse of the levels' Hessian, as a matrix."""
        pivots, identity = self._pivots, np.eye(self._columns.outputs)
        if self._coupled is not None:
            return self.backend.asarray(HostBackend().solve(pivots, identity + 0 * pivots))
        pivots = np.where(pivots > self.backend.tiny, pivots, np.inf)
        return self.backend.asarray(identity / pivots[..., None])

    def _solved(self, v: Array) -> Array:
        return (v[..., None, :] @ self.inverse_pivots)[..., 0, :]

    @cached_property
    def _indicators(self) -> Array:
        """A row for each output, which marks its coordinates."""
        outputs = np.arange(self._columns.outputs)
        return self.backend.asarray(outputs[:, None] == self._columns.owners[1])

    @cached_property
    def _cross(self) -> Array:
        """The Hessian's block of the levels, as rows, with the centred columns."""
        backend, xp, count = self.backend, self.backend.xp, self._columns.outputs
        if self._coupled is None:
            sums = self._gathered(self._weights, backend.full(count, -self._shift))
            return sums[..., None, :] * self._indicators
        # The images of the levels' unit vectors, as many at once as fit into a chunk.
        shape = self._weights.shape
        units = backend.asarray(np.eye(count).reshape(count, *[1] * (len(shape) - 2), count))
        height, rows = max(backend.costs.chunk_entries // math.prod(shape), 1), []
        for start in range(0, count, height):
            part = units[start : min(start + height, count), ...]
            table = xp.broadcast_to(part[..., None], (part.shape[0], *shape))
            rows.append(self._gathered(self._weighed(table), -self._shift * part))
        return xp.moveaxis(xp.concat(rows), 0, -2)

    def intercept_slopes(self) -> Array:
        """A row for each intercept: how its best value falls as each coordinate rises."""
        return self.inverse_pivots @ self._cross + self._means * self._indicators

    def _levels(self, v: Array) -> tuple[Array, Array, Array]:
        """A step's centred predictions, its own levels, and how far the best ones lie below 0."""
        columns, total = self._columns, self.backend.sum
        own = total(columns.table(self._means * v))
        table = columns.by_output(columns.matvec(v)) - own[..., None]
        return table, own, self._solved(total(self._weighed(table)) - self._shift * own)

    def _gathered(self, table: Array, on_intercepts: Array) -> Array:
        """The centred columns' product with ``table``, plus the means' with ``on_intercepts``."""
        levels = on_intercepts - self.backend.sum(table)
        return self._columns.rmatvec(self._flat(table)) + self._means * (levels @ self._indicators)

    def product(self, v: Array) -> Array:
        columns = self._columns
        if self._means is None:
            return columns.rmatvec(self._flat(self._weighed(columns.by_output(columns.matvec(v)))))
        table, own, drop = self._levels(v)
        return self._gathered(self._weighed(table - drop[..., None]), self._shift * (own + drop))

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
        backend, columns, coupled = self.backend, self._columns, self._coupled
        weights = coupled.curvatures if coupled else self._flat(backend.xp.abs(self._weights))
        if self._means is None:
            return columns.column_squares(weights)
        totals = backend.sum(columns.by_output(weights)) @ self._indicators
        return _centred_squares(columns, weights, totals + backend.tiny)

    def _is_formed_from(self, parent: Matrix) -> bool:
        """The coupling needs the entries; all else only Gram matrices."""
        return _has_entries(parent) or (parent.is_remote and self._coupled is None)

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
        parent, xp = self._columns.parent, self.backend.xp
        if not (isinstance(parent, StoredMatrix) and self._is_formed_from(parent)):
            return super().matrix()
        centre = None if self._means is None else self._columns.for_columns(self._means)
        if self._coupled is None and self._weights.ndim == 2:
            matrix = self._within_outputs(parent, centre)
        else:
            matrix = self._from_dense_rows(parent, centre)
        if self._means is None:
            return matrix
        if self._shift:
            means = self._means * self._indicators
            matrix = matrix + self._shift * means.T @ means
        # The Schur complement, in which the levels are minimised out.
        return matrix - xp.matrix_transpose(self._cross) @ (self.inverse_pivots @ self._cross)

    def _within_outputs(self, parent: StoredMatrix, centre: Array | None) -> Array:
        """A Gram matrix for each output, which suits any storage."""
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

    def _from_dense_rows(self, parent: StoredMatrix, centre: Array | None) -> Array:
        backend, owners = self.backend, self._columns.owners
        count = math.prod(self._weights.shape[:-2])
        coupling = None if self._coupled is None else self._coupled.output_coupling
        height = max(backend.costs.chunk_entries // (count * self.size), self.size // count)
        matrix, start = 0.0, 0
        for chunk in parent.row_chunks(height):
            rows = slice(start, start := start + chunk.shape[0])
            parts = self._weights[..., rows], None if coupling is None else coupling[..., rows]
            columns = (chunk if centre is None else chunk - centre).T
            matrix += _dense_hessian.of_outputs(backend, columns, *owners, *parts, exact=True)
        return matrix
