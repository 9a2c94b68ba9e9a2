"""Several problems on one working set, as the rows of arrays."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._backend import Array, HostArray, backend_of
from .._cached import cached_property
from .._optimality import Floors, Stationarity
from .._point.separable import Separable
from .._smooth.base import DerivativeNorms
from .._terms.base import Term
from .._terms.groups import Block
from ..losses import Loss
from ..losses._samples import RowLosses, Samples
from ..operators._base import Matrix, StoredMatrix
from ..operators._outputs import OutputsMatrix
from .problems import Problems


class WorkingSet:
    """A block, with its columns gathered when they are first needed."""

    def __init__(self, problems: Problems, block: Block) -> None:
        self.problems, self.block = problems, block

    @cached_property
    def term(self) -> Term:
        return self.problems.term.restrict(self.block)

    @cached_property
    def matrix(self) -> Matrix:
        matrix, chosen = self.problems.matrix, self.block.coordinates
        return matrix if chosen is None else matrix.columns(chosen)

    @cached_property
    def columns(self) -> StoredMatrix:
        """``matrix``, less any repeats for several outputs."""
        columns = self.matrix.parent if isinstance(self.matrix, OutputsMatrix) else self.matrix
        assert isinstance(columns, StoredMatrix)
        return columns

    @cached_property
    def host_columns(self) -> HostArray:
        """``columns`` as the rows of a dense array."""
        return self.problems.backend.to_host(self.columns.dense()).astype(float, copy=False).T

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
        if self.block.coordinates is None:
            return x
        backend, n = self.problems.backend, self.problems.matrix.shape[1]
        places = backend.index((n * np.arange(x.shape[0])[:, None] + self.coordinates).ravel())
        flat = backend.put(backend.full(x.shape[0] * n), places, backend.xp.reshape(x, (-1,)))
        return backend.xp.reshape(flat, (-1, n))

    def places(self, other: WorkingSet) -> HostArray:
        """Where ``other`` has each of these coordinates; its size for those that it lacks."""
        places = np.full(self.problems.matrix.shape[1], other.block.size)
        places[other.coordinates] = np.arange(other.block.size)
        return places[self.coordinates]

    def adopt(self, x: Array, other: WorkingSet) -> Array:
        """The rows ``x`` of ``other`` on this set, with zeros for the new coordinates."""
        if other is self or other.block.groups is self.block.groups:
            return x
        backend = self.problems.backend
        if other.block.groups is None:
            return self.block.take(x)
        padded = backend.xp.concat([x, backend.full((x.shape[0], 1))], axis=1)
        return backend.take_last(padded, backend.index(self.places(other)))


@dataclass
class Points:
    """A point for each problem, with the gradient of the data's term. Scalars are columns.

    The intercepts and their gradients have a column for each output.
    """

    x: Array
    intercepts: Array
    gradient: Array
    intercept_gradient: Array
    slope_size: Array
    # None where a quadratic's gradient came from its Gram matrix, and not from the data.
    rows: RowLosses | None

    def subset(self, batch: Batch, kept: HostArray) -> Points:
        index, take = batch.backend.index(kept), batch.backend.take
        parts = self.x, self.intercepts, self.gradient, self.intercept_gradient, self.slope_size
        rows = self.rows and RowLosses(self.rows.samples.of(index), take(self.rows.z, index))
        x, intercepts, gradient, level, size = (
            a if isinstance(a, float) else take(a, index) for a in parts
        )
        return Points(x, intercepts, gradient, level, size, rows)


def _slopes(
    loss: Loss, levels: HostArray, z: Array, targets: Array, weights: Array, offset: Array
) -> Array:
    backend = backend_of(z)
    samples = Samples(backend, loss, targets, weights, has_zeros=True)
    return samples.at(z + offset + backend.asarray(levels)).derivatives


class Batch:
    """The problems of problems ``who`` at ``lams``."""

    def __init__(self, working: WorkingSet, who: HostArray, lams: HostArray) -> None:
        problems = self.problems = working.problems
        backend = self.backend = problems.backend
        self.working, self.who, self.lams, self.count = working, who, lams, len(lams)
        self.factors = backend.asarray(lams[:, None])
        self.term = working.term.scaled(self.factors)
        concave = problems.separable.restrict(working.block).concave
        self.separable = Separable(
            problems.ridge, concave and concave.mapped(lambda part: part * self.factors)
        )
        owners = backend.index(who) if problems.count > 1 else None
        self.samples = problems.samples if owners is None else problems.samples.of(owners)
        # Where a row of no weight overflows, the wave fails. That is rarer than masking is dear.
        if self.samples.has_zeros and self.samples.loss.curvature_bound is not None:
            self.samples = replace(self.samples, has_zeros=False)
        self.sizes = problems.sizes.part(working.block, owners)

    @staticmethod
    def of_segment(working: WorkingSet, lams: HostArray) -> Batch:
        """Every problem at each of ``lams``, problem after problem."""
        count = working.problems.count
        return Batch(working, np.arange(count).repeat(len(lams)), np.concatenate([lams] * count))

    @property
    def length(self) -> int:
        """The number of a wave's ``lam``s."""
        return self.count // self.problems.count

    def by_problem(self, rows: Array) -> Array:
        return self.backend.xp.reshape(rows, (self.problems.count, self.length, rows.shape[1]))

    def leading(self, good: HostArray) -> int:
        """How many of a wave's ``lam``s are good for all problems, before the first that is not."""
        columns = good.reshape(-1, self.length).all(axis=0)
        return self.length if columns.all() else int(columns.argmin())

    def subset(self, kept: HostArray) -> Batch:
        return Batch(self.working, self.who[kept], self.lams[kept])

    def predictions(self, x: Array, intercepts: Array) -> Array:
        return self._shifted(self.working.matrix.matvec(x), intercepts)

    def _shifted(self, z: Array, intercepts: Array) -> Array:
        z = self.samples.shifted(z)
        return z + self.samples.per_row(intercepts) if self.problems.intercept else z

    def at(self, x: Array, intercepts: Array) -> Points:
        samples = self.samples
        if self.working.matrix.is_remote:  # The workers find the slopes too, which saves a trip.
            levels = self.backend.to_host(intercepts) * self.problems.intercept
            per_row = (
                samples.targets,
                samples.weight_vector,
                samples.shifted(self.backend.full(samples.targets.shape[-1])),
            )
            between = partial(_slopes, samples.loss, levels)
            z, gradient = self.working.matrix.there_and_back(x, between, *per_row)
            return self.points(x, intercepts, samples.at(self._shifted(z, intercepts)), gradient)
        rows = samples.at(self.predictions(x, intercepts))
        return self.points(x, intercepts, rows, self.working.matrix.rmatvec(rows.derivatives))

    def points(self, x: Array, intercepts: Array, rows: RowLosses, gradient: Array) -> Points:
        level = self.samples.output_sums(rows.derivatives) if self.problems.intercept else 0.0
        return Points(x, intercepts, gradient, level, rows.derivative_norms[:, None], rows)

    def floors(self, slope_size: Array, sensitivity: Array = 0.0) -> Floors:
        """They leave out the null model, so are never looser than the ordinary driver's."""
        return self.problems.tolerance.floors(
            DerivativeNorms(slope_size, sensitivity=sensitivity), self.backend.eps
        )

    def stationarity(self, points: Points, sensitivity: Array = 0.0) -> Stationarity:
        return Stationarity(
            self.term.groups.block(),
            self.term,
            points.x,
            self.separable.add_gradient(points.gradient, points.x),
            points.intercept_gradient,
            None,
            self.sizes,
            self.problems.tolerance,
            self.floors(points.slope_size, sensitivity),
        )
