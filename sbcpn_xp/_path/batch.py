"""Several problems at several ``lam``s on one working set, as the rows of arrays."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._backend import Array, HostArray, backend_of
from .._cached import cached_property
from .._optimality import Floors, Stationarity
from .._point.separable import Separable
from .._smooth.base import DerivativeNorms
from ..losses import Loss
from ..losses._row_losses import RowLosses
from ..losses._samples import Samples
from .hessians import Hessians
from .working_set import WorkingSet

# Newton's steps on the intercepts alone converge quadratically, from a start that is close.
_MOST_INTERCEPT_STEPS = 5


@dataclass
class Points:
    """A point for each row of a batch, with the gradient of the loss there.

    Scalars are columns. The intercepts and their gradients have a column for each output.
    """

    x: Array
    intercepts: Array
    gradient: Array
    # The float 0.0 if there is no intercept, or if it is minimised out.
    intercept_gradient: Array
    # The norm of the loss's derivatives over the data's rows. It scales the tolerance's floors.
    derivative_norm: Array
    # None where the gradient comes from a Hessian, and not from the data.
    rows: RowLosses | None

    def subset(self, batch: Batch, kept: HostArray) -> Points:
        index, take = batch.backend.index(kept), batch.backend.take
        parts = self.x, self.intercepts, self.gradient, self.intercept_gradient
        x, c, gradient, of_c = (a if isinstance(a, float) else take(a, index) for a in parts)
        rows = self.rows and self.rows.samples.of(index).at(take(self.rows.z, index))
        return Points(x, c, gradient, of_c, take(self.derivative_norm, index), rows)

    def moved(self, hessians: Hessians, x: Array) -> Points:
        """The quadratic model's points at ``x``. The intercepts must be minimised out."""
        step, intercepts = x - self.x, self.intercepts
        if hessians.means is not None:
            means = hessians.spread(hessians.means, x.shape[0])
            intercepts = intercepts - hessians.backend.dot(means, step)[:, None]
        gradient = self.gradient + hessians.product(step)
        return Points(x, intercepts, gradient, 0.0, self.derivative_norm, None)


class Batch:
    """Row ``i`` is problem ``owners[i]`` at ``lams[i]``."""

    def __init__(self, working: WorkingSet, owners: HostArray, lams: HostArray) -> None:
        problems = self.problems = working.problems
        backend = self.backend = problems.backend
        self.working, self.owners, self.lams, self.count = working, owners, lams, len(lams)
        self.lam_column = backend.asarray(lams[:, None])
        self.term = working.term.scaled(self.lam_column)
        concave = problems.separable.restrict(working.block).concave
        self.separable = Separable(
            problems.ridge, concave and concave.mapped(lambda part: part * self.lam_column)
        )
        self._index = backend.index(owners) if problems.count > 1 else None
        self.sizes = problems.sizes.part(working.block, self._index)

    @cached_property
    def samples(self) -> Samples:
        samples = self.problems.samples
        samples = samples if self._index is None else self.problems.repeated(self.owners)
        # Skip the zero-weight mask: it is costly, and an overflow only fails the batch.
        if samples.has_zeros and samples.loss.curvature_bound is not None:
            return replace(samples, has_zeros=False)
        return samples

    @staticmethod
    def of_segment(working: WorkingSet, lams: HostArray) -> Batch:
        """Every problem at each of ``lams``, problem after problem."""
        count = working.problems.count
        return Batch(working, np.arange(count).repeat(len(lams)), np.concatenate([lams] * count))

    @property
    def length(self) -> int:
        """The number of a segment's ``lam``s."""
        return self.count // self.problems.count

    def by_problem(self, rows: Array) -> Array:
        return self.backend.xp.reshape(rows, (self.problems.count, self.length, rows.shape[1]))

    def leading(self, good: HostArray) -> int:
        """How many of a segment's ``lam``s are good for all problems, before one that is not."""
        columns = good.reshape(-1, self.length).all(axis=0)
        return self.length if columns.all() else int(columns.argmin())

    def on(self, working: WorkingSet) -> Batch:
        return self if working is self.working else Batch(working, self.owners, self.lams)

    def subset(self, kept: HostArray) -> Batch:
        return Batch(self.working, self.owners[kept], self.lams[kept])

    def predictions(self, x: Array, intercepts: Array) -> Array:
        return self._with_intercepts(self.working.matrix.matvec(x), intercepts)

    def _with_intercepts(self, z: Array, intercepts: Array) -> Array:
        z = self.samples.shifted(z)
        if self.problems.intercept:
            z += self.samples.per_row(intercepts)  # In place, since it is a fresh product.
        return z

    def at(self, x: Array, intercepts: Array, refit: bool = False) -> Points:
        """The points, evaluated on the data. ``refit`` asks for the best intercepts instead."""
        samples, matrix = self.samples, self.working.matrix
        if matrix.is_remote:  # The workers find the derivatives too, which saves a round trip.
            on_host = self.backend.to_host(intercepts) * self.problems.intercept
            offset = samples.shifted(self.backend.full(samples.targets.shape[-1]))
            per_row = samples.targets, samples.weight_vector, offset
            between = partial(_derivatives, samples.loss, on_host)
            z, gradient = matrix.matvec_and_adjoint(x, between, *per_row)
            rows = samples.at(self._with_intercepts(z, intercepts))
            return self.points(x, intercepts, rows, gradient)
        if refit:  # The first rows get no name here, so that refitting can free them.
            rows, intercepts = self.refitted(
                samples.at(self.predictions(x, intercepts)), intercepts
            )
        else:
            rows = samples.at(self.predictions(x, intercepts))
        return self.points(x, intercepts, rows, matrix.rmatvec(rows.derivatives))

    def refitted(self, rows: RowLosses, intercepts: Array) -> tuple[RowLosses, Array]:
        """After Newton's steps on the intercepts alone, whose tolerance is by far the tightest.

        If they meet it already, the arguments themselves are returned.
        """
        if not self.problems.intercept:
            return rows, intercepts
        backend, xp, samples = self.backend, self.backend.xp, rows.samples
        # Half of their own tolerance, which bounds the norm over the outputs. Their gradient is
        # also in each column's, times its mean, and may use up a tenth of the tolerance there.
        own = self.floors(rows.derivative_norms[:, None]).free * self.sizes.intercept
        means = backend.largest(self.sizes.means)[..., None] + backend.tiny
        allowed = xp.minimum(
            0.5 / samples.outputs**0.5 * own,
            0.1 * self.problems.tolerance.tol * self.lam_column / means,
        )
        for _ in range(_MOST_INTERCEPT_STEPS):
            gradient = rows.derivative_sums
            unfitted = backend.largest(gradient)[:, None] > allowed
            if not backend.count(unfitted):
                break
            before = intercepts
            intercepts = before + xp.where(unfitted, rows.intercept_steps(gradient), 0.0)
            # The step as the float type holds it, so that z belongs to the intercept reported.
            rows = samples.at(rows.z + samples.per_row(intercepts - before))
        return rows, intercepts

    def points(self, x: Array, intercepts: Array, rows: RowLosses, gradient: Array) -> Points:
        sums = rows.derivative_sums if self.problems.intercept else 0.0
        return Points(x, intercepts, gradient, sums, rows.derivative_norms[:, None], rows)

    def floors(self, derivative_norm: Array, sensitivity: Array = 0.0) -> Floors:
        """They leave out the null model, so are never looser than those of a single solve."""
        norms = DerivativeNorms(derivative_norm, sensitivity=sensitivity)
        return self.problems.tolerance.floors(norms, self.backend.eps)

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
            self.floors(points.derivative_norm, sensitivity),
        )


def _derivatives(
    loss: Loss, intercepts: HostArray, z: Array, targets: Array, weights: Array, offset: Array
) -> Array:
    """What a cluster's worker computes on its rows, between the two products."""
    backend = backend_of(z)
    samples = Samples(backend, loss, targets, weights, has_zeros=True)
    return samples.at(z + offset + backend.asarray(intercepts)).derivatives
