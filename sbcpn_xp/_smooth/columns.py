"""The sizes of a matrix's columns, which make tolerances and shifts free of units."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .._backend import Array, Backend
from .._cached import cached_property
from ..operators._base import Matrix


@dataclass(eq=False)
class ColumnSizes:
    backend: Backend
    # The size of each coordinate's effect: its column's weighted norm. Zero means no effect.
    norms: Array
    # Only with an intercept: its own column's norm, and the others' means and norms about those.
    intercept: float = 0.0
    means: Array | None = None
    spreads: Array = None

    @staticmethod
    def centred(matrix: Matrix, weights: Array, norms: Array) -> ColumnSizes:
        """The sizes beside an intercept, from the ``norms`` for these row ``weights``."""
        backend, xp = matrix.backend, matrix.backend.xp
        total = float(backend.sum(weights))
        means = matrix.rmatvec(weights) / total
        whole = xp.square(norms)
        squares = whole - total * xp.square(means)
        # The difference is lost if the norms are estimates, or if a mean dwarfs its spread.
        lost = squares < (1e3 * backend.eps if matrix.stored else math.inf) * whole
        if backend.count(lost):
            squares = xp.where(lost, matrix.probed_squares(weights, means), squares)
        return ColumnSizes(backend, norms, math.sqrt(total), means, xp.sqrt(squares))

    @cached_property
    def varies(self) -> Array:
        """Which columns hold more than the intercept's, and its rounding."""
        if self.means is None:
            return self.norms > 0
        return self.spreads > 30 * self.backend.eps * self.norms

    @cached_property
    def units(self) -> Array:
        """A positive size for each column, which leaves out what an intercept can take up."""
        xp, largest = self.backend.xp, float(self.backend.max(self.norms))
        units = xp.where(self.norms > 0, self.norms, largest or 1.0)
        return units if self.means is None else xp.where(self.varies, self.spreads, units)
