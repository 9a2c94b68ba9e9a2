"""``X -> A X`` for several outputs, on flat vectors: a Kronecker product, unformed."""

from __future__ import annotations

import numpy as np

from .._backend import Array, Backend, HostArray
from .._cached import cached_property
from ._base import Matrix


class OutputsMatrix(Matrix):
    """From ``x[j, k]``, laid out by rows, to the predictions, output after output.

    With ``places`` it has only those entries of ``x`` as its coordinates.
    """

    takes_stacks = True

    def __init__(self, parent: Matrix, outputs: int, places: HostArray | None = None) -> None:
        self.parent, self.outputs, self._places = parent, outputs, places
        (m, n), self.backend, self.stored = parent.shape, parent.backend, parent.stored
        self.is_remote = parent.is_remote
        self.shape = (outputs * m, outputs * n if places is None else len(places))

    def to(self, backend: Backend) -> Matrix:
        return OutputsMatrix(self.parent.to(backend), self.outputs, self._places)

    @property
    def product_cost(self) -> float:
        return self.parent.stack_cost(self.outputs) + 5 * self.backend.costs.call

    @cached_property
    def owners(self) -> tuple[HostArray, HostArray]:
        """Each coordinate's column of ``parent``, and its output."""
        places = np.arange(self.shape[1]) if self._places is None else self._places
        return places // self.outputs, places % self.outputs

    @cached_property
    def _indices(self) -> tuple[Array, Array]:
        """Each coordinate's place in a table, and each place's coordinate or else the size."""
        (columns, outputs), n, size = self.owners, self.parent.shape[1], self.shape[1]
        places, sources = outputs * n + columns, np.full(self.outputs * n, size)
        sources[places] = np.arange(size)
        return self.backend.index(places), self.backend.index(sources)

    def table(self, x: Array) -> Array:
        """The coordinates with a row for each output, and zeros for those that are left out."""
        backend, xp, stack = self.backend, self.backend.xp, x.shape[:-1]
        if self._places is None:
            return xp.matrix_transpose(xp.reshape(x, (*stack, -1, self.outputs)))
        padded = xp.concat([x, backend.full((*stack, 1))], axis=-1)
        return self.by_output(backend.take_last(padded, self._indices[1]))

    def coordinates(self, table: Array) -> Array:
        xp, shape = self.backend.xp, (*table.shape[:-2], -1)
        if self._places is None:
            return xp.reshape(xp.matrix_transpose(table), shape)
        return self.backend.take_last(xp.reshape(table, shape), self._indices[0])

    def by_output(self, z: Array) -> Array:
        return self.backend.xp.reshape(z, (*z.shape[:-1], self.outputs, -1))

    def _each(self, table: Array, adjoint: bool = False) -> Array:
        xp = self.backend.xp
        images = self.parent.stacked(xp.reshape(table, (-1, table.shape[-1])), adjoint)
        return xp.reshape(images, (*table.shape[:-1], -1))

    def matvec(self, x: Array) -> Array:
        table = self._each(self.table(x))
        return self.backend.xp.reshape(table, (*x.shape[:-1], -1))

    def rmatvec(self, u: Array) -> Array:
        return self.coordinates(self._each(self.by_output(u), adjoint=True))

    def column_squares(self, weights: Array | None = None) -> Array:
        weights = self.backend.full(self.shape[0], 1.0) if weights is None else weights
        xp, table, squares = self.backend.xp, self.by_output(weights), self.parent.column_squares
        rows = xp.reshape(table, (-1, table.shape[-1]))
        if self.parent.takes_stacks:
            found = squares(rows)
        else:
            found = xp.stack([squares(rows[k, :]) for k in range(rows.shape[0])])
        return self.coordinates(xp.reshape(found, (*table.shape[:-1], -1)))

    def for_columns(self, values: Array) -> Array:
        """One entry for each of the parent's columns, from ``values`` that its outputs share."""
        first = np.unique(self.owners[0], return_index=True)[1]
        return self.backend.take_last(values, self.backend.index(first))

    def for_coordinates(self, values: Array) -> Array:
        return self.backend.take_last(values, self.backend.index(self.owners[0]))

    def centred_squares(self, weights: Array, means: Array) -> Array:
        """For weights that all outputs share."""
        own = weights[: self.parent.shape[0]], self.for_columns(means)
        return self.for_coordinates(self.parent.centred_squares(*own))

    def columns(self, indices: HostArray) -> OutputsMatrix:
        columns, outputs = (part[indices] for part in self.owners)
        used, columns = np.unique(columns, return_inverse=True)
        places, whole = columns * self.outputs + outputs, len(used) == self.parent.shape[1]
        is_full = np.array_equal(places, np.arange(len(used) * self.outputs))
        parent = self.parent if whole else self.parent.columns(used)
        return OutputsMatrix(parent, self.outputs, None if is_full else places)
