"""The sizes of a matrix's columns, which make tolerances and shifts free of units."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from .._backend import Array, Backend
from .._cached import cached_property
from .._terms.groups import Block
from ..losses._samples import Samples
from ..operators._base import Matrix


@dataclass(eq=False)
class ColumnSizes:
    """For a batch of row weights, each array has a row for each."""

    backend: Backend
    # The size of each coordinate's effect: its column's weighted norm. Zero means no effect.
    norms: Array
    # Only with an intercept: its own column's norm, and the others' means and norms about those.
    intercept: Array = 0.0
    means: Array | None = None
    centred_norms: Array = None
    # With several intercepts, that of each coordinate.
    owners: Array | None = None

    @staticmethod
    def of(matrix: Matrix, samples: Samples, norms: Array, intercept: bool) -> ColumnSizes:
        """Centred where a shift of the predictions is free: by an intercept, or by the loss."""
        if not (intercept or samples.loss.coupling == "rows"):
            return ColumnSizes(matrix.backend, norms)
        sizes = ColumnSizes.centred(matrix, samples.weight_vector, norms)
        return sizes if intercept else replace(sizes, intercept=0.0)

    @staticmethod
    def centred(matrix: Matrix, weights: Array, norms: Array) -> ColumnSizes:
        """The sizes beside an intercept, from the ``norms`` for these row ``weights``."""
        backend, xp = matrix.backend, matrix.backend.xp
        is_batch = weights.ndim == 2
        # The sum of the weights is the squared norm of each output's intercept's column.
        total = backend.sum(weights)[:, None] if is_batch else float(backend.sum(weights))
        total = total / matrix.outputs
        means = matrix.rmatvec(weights) / total
        whole = xp.square(norms)
        squares = whole - total * xp.square(means)
        # The difference is lost if the norms are estimates, or if a mean dwarfs its spread
        # so far that fewer than three digits are left.
        lost = squares < (1e3 * backend.eps if matrix.stored else math.inf) * whole
        if backend.count(lost):
            # A batch does without, since a centred norm of zero only makes its test stricter.
            exact = 0.0 if is_batch else matrix.centred_squares(weights, means)
            squares = xp.where(lost, exact, squares)
        several = matrix.outputs > 1
        owners = backend.index(np.arange(matrix.shape[1]) % matrix.outputs) if several else None
        return ColumnSizes(backend, norms, total**0.5, means, xp.sqrt(squares), owners)

    def part(self, block: Block, problems: Array | None) -> ColumnSizes:
        """The sizes of a block's columns, for these problems of a batch or for all."""

        def rows(sizes: Array) -> Array:
            is_batch = problems is not None and getattr(sizes, "ndim", 0) == 2
            return self.backend.take(sizes, problems) if is_batch else sizes

        norms, means, centred_norms, units = (
            rows(block.take(sizes))
            for sizes in (self.norms, self.means, self.centred_norms, self.units)
        )
        part = ColumnSizes(
            self.backend, norms, rows(self.intercept), means, centred_norms, block.take(self.owners)
        )
        part.units = units
        return part

    def intercept_term(self, gradient: Array, block: Block) -> Array:
        """What the intercept's ``gradient`` adds to the block's, through the means."""
        if self.owners is not None:
            owners = block.take(self.owners)
            gradient = self.backend.take_last(self.backend.asarray(gradient), owners)
        return gradient * block.take(self.means)

    @cached_property
    def varies(self) -> Array:
        """Which columns hold more than the intercept's, and its rounding."""
        if self.means is None:
            return self.norms > 0
        return self.centred_norms > 30 * self.backend.eps * self.norms

    @cached_property
    def units(self) -> Array:
        """A positive size for each column, which leaves out what an intercept can take up."""
        xp, largest = self.backend.xp, float(self.backend.xp.max(self.norms))
        units = xp.where(self.norms > 0, self.norms, largest or 1.0)
        return units if self.means is None else xp.where(self.varies, self.centred_norms, units)
