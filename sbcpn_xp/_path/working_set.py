"""The groups of coordinates on which a segment of a path is solved. All others stay at zero."""

from __future__ import annotations

import numpy as np

from .._backend import Array, HostArray
from .._cached import cached_property
from .._terms.base import Term
from .._terms.groups import Block
from ..operators._base import Matrix, StoredMatrix
from .problems import Problems, for_one_output


class WorkingSet:
    """A block, whose columns are gathered when they are first needed."""

    def __init__(self, problems: Problems, block: Block) -> None:
        self.problems, self.block = problems, block

    @staticmethod
    def of(problems: Problems, groups: HostArray | None) -> WorkingSet:
        """For these sorted groups, or for all."""
        return WorkingSet(problems, problems.term.groups.block(groups))

    @property
    def is_whole(self) -> bool:
        return self.block.groups is None

    @cached_property
    def term(self) -> Term:
        return self.problems.term.restrict(self.block)

    @cached_property
    def matrix(self) -> Matrix:
        matrix = self.problems.matrix
        # A streamed matrix's columns are floats if there is room, even all of them.
        is_ready = self.block.coordinates is None and not matrix.is_streamed
        return matrix if is_ready else matrix.columns(self.coordinates)

    @property
    def columns(self) -> StoredMatrix:
        """Those of the data, which several outputs share."""
        columns = for_one_output(self.matrix)
        assert isinstance(columns, StoredMatrix)
        return columns

    @cached_property
    def host_columns(self) -> HostArray:
        """``columns`` as the rows of a dense array."""
        return self.problems.backend.to_host(self.columns.dense()).astype(float, copy=False).T

    def release(self) -> None:
        """Free the gathered columns."""
        for name in ("matrix", "host_columns"):
            vars(self).pop(name, None)

    @cached_property
    def coordinates(self) -> HostArray:
        chosen = self.block.coordinates
        return np.arange(self.block.size) if chosen is None else chosen

    @cached_property
    def groups(self) -> HostArray:
        chosen = self.block.groups
        return np.arange(self.problems.term.groups.count) if chosen is None else chosen

    def expanded(self, x: Array) -> Array:
        """The rows ``x`` on all coordinates."""
        if self.is_whole:
            return x
        backend, n = self.problems.backend, self.problems.matrix.shape[1]
        places = backend.index((n * np.arange(x.shape[0])[:, None] + self.coordinates).ravel())
        flat = backend.put(backend.full(x.shape[0] * n), places, backend.xp.reshape(x, (-1,)))
        return backend.xp.reshape(flat, (-1, n))

    def adopt(self, x: Array, other: WorkingSet) -> Array:
        """The rows ``x`` of ``other`` on this set, with zeros for the new coordinates."""
        if other.block.groups is self.block.groups:
            return x
        if other.is_whole:
            return self.block.take(x)
        # Coordinates that the other lacks read a column of zeros after its own.
        backend = self.problems.backend
        places = np.full(self.problems.matrix.shape[1], other.block.size)
        places[other.coordinates] = np.arange(other.block.size)
        padded = backend.xp.concat([x, backend.full((x.shape[0], 1))], axis=1)
        return backend.take_last(padded, backend.index(places[self.coordinates]))
