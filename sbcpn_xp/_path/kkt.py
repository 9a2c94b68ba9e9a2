"""The KKT check of a segment: is ``-grad f(x)`` in ``lam * subdifferential of g(x)``?

It is the stopping test of ``_optimality``, on all coordinates, with gradients straight from the
data. One product with the matrix serves all of the segment's points.
"""

from __future__ import annotations

import math

import numpy as np

from .._backend import Array, HostArray, namespace
from .._cached import cached_property
from .._duality import Duality, has_gap
from .._optimality import Stationarity
from ..losses._row_losses import RowLosses
from .batch import Batch
from .solvers.base import Candidates
from .warm_start import PathPoint
from .working_set import WorkingSet

# After a failure the working set gains at most this many groups more than the points use.
_MOST_ADDED = 30


class KKTCheck:
    """``batch`` and ``points`` cover the working set, and all outside groups that may violate.

    ``previous`` is the path's point before the segment.
    """

    def __init__(self, found: Candidates, previous: PathPoint) -> None:
        batch, x, self._previous = found.batch, found.x, previous
        problems, backend, working = batch.problems, batch.backend, batch.working
        given = found.rows or batch.samples.at(batch.predictions(x, found.intercepts))
        rows, intercepts = batch.refitted(given, found.intercepts)
        gradient = found.gradient
        if gradient is None or rows is not given or not working.is_whole:
            gradient = problems.matrix.rmatvec(rows.derivatives)
        # In units of lam, so that one bound serves all rows.
        self._gradients = gradient / batch.lam_column
        if len(suspects := self._suspects(batch, rows)):
            wider = WorkingSet.of(problems, np.union1d(working.groups, suspects))
            x, batch = wider.adopt(x, working), batch.on(wider)
        self.batch, self.rows = batch, rows
        self.points = batch.points(x, intercepts, rows, batch.working.block.take(gradient))
        self.test = batch.stationarity(self.points)
        self.passed: HostArray = backend.to_host(self.test.passes())
        if not self.passed.all():  # Only now is the predictions' rounding worth measuring.
            sensitivity = rows.stacked_norms(rows.curvatures * rows.z)[:, None]
            self.test = batch.stationarity(self.points, sensitivity)
            self.passed = backend.to_host(self.test.passes())
        self.passed = self.passed & self._is_accurate(self.test)

    def _is_accurate(self, test: Stationarity) -> HostArray | bool:
        """A ridge gives the gradient no scale, so there the error in ``x`` is bounded too.

        Where this bound fails, block Newton takes over, and tests Newton's step.
        """
        batch, backend = self.batch, self.batch.backend
        if not batch.term.has_no_kink:
            return True
        ridges = batch.term.convexity + batch.separable.ridge
        norms = backend.xp.sqrt(backend.dot(test.x, test.x))[:, None]
        return backend.to_host(test.is_near_minimiser(ridges, norms))

    def predictions(self, chosen: slice, places: HostArray | None) -> Array:
        """The linear predictor of the ``chosen`` rows of the batch, at these places or at all."""
        backend, z = self.batch.backend, self.rows.z[chosen, :]
        return z if places is None else backend.take_last(z, backend.index(places))

    @cached_property
    def _extremes(self) -> tuple[Array, Array]:
        """The extreme gradients over the batch: if these meet the KKT bound, all do."""
        xp = namespace(self._gradients)
        return xp.max(self._gradients, axis=0), xp.min(self._gradients, axis=0)

    def _suspects(self, batch: Batch, rows: RowLosses) -> HostArray:
        """The groups outside the working set that may violate the bound at some point."""
        problems, backend, xp = batch.problems, batch.backend, batch.backend.xp
        if batch.working.is_whole:
            return np.empty(0, int)
        high, low = self._extremes
        if problems.sizes.means is not None:  # The test must also hold for the centred columns.
            of_intercept = rows.derivative_sums / batch.lam_column
            slack = xp.max(xp.abs(of_intercept)) * _largest(xp.abs(problems.sizes.means))
            high, low = high + slack, low - slack
        scores = problems.term.scores(xp.zeros_like(high), _worst_cases(batch, high, low), None)
        is_safe = backend.to_host(xp.all(scores <= 0, axis=0)).copy()
        is_safe[batch.working.groups] = True
        return np.flatnonzero(~is_safe)

    def needed_groups(self, first: int, last: int) -> HostArray:
        """The groups that the points in this range of positions use, and their worst violators."""
        batch, backend = self.batch, self.batch.backend
        if first >= last:
            return np.empty(0, int)

        def largest(rows: Array) -> HostArray:
            part = batch.by_problem(batch.term.groups.norms(rows))[:, first:last, :]
            return backend.to_host(backend.xp.max(part, axis=(0, 1)))

        used = largest(self.points.x) > 0
        violations = np.where(used, 0.0, largest(self.test.violation / self.test.units))
        most = min(np.count_nonzero(violations), _MOST_ADDED + np.count_nonzero(used))
        groups = batch.working.groups
        return np.concatenate([groups[used], groups[np.argsort(-violations)[:most]]])

    def path_point(self, position: int) -> PathPoint:
        batch, points = self.batch, self.points
        rows, lam = slice(position, batch.count, batch.length), float(batch.lams[position])
        sums = points.intercept_gradient
        return PathPoint(
            lam,
            WorkingSet(batch.problems, batch.working.block),
            points.x[rows, :],
            points.intercepts[rows, :],
            self._kept_predictions(rows),
            lam * self._gradients[rows, :],
            sums if isinstance(sums, float) else sums[rows, :],
            points.derivative_norm[rows, :],
        )

    def _kept_predictions(self, chosen: slice) -> Array | None:
        z = self.rows.z[chosen, :]  # A view would keep the whole segment alive.
        return z if self.batch.length == 1 else self.batch.backend.copy(z)

    # What results report

    @cached_property
    def _losses(self) -> Array:
        return self.batch.backend.sum(self.rows.values)

    def _delayed(self, first: Array, rows: Array) -> Array:
        """``rows`` moved on by one ``lam``, with each problem's ``first`` in front."""
        xp = self.batch.backend.xp
        joined = xp.concat([first[:, None, :], self.batch.by_problem(rows)], axis=1)
        return xp.reshape(joined[:, :-1, :], rows.shape)

    @cached_property
    def _predecessors(self) -> Array:
        first = self.batch.working.adopt(self._previous.x, self._previous.working)
        return self._delayed(first, self.points.x)

    @cached_property
    def objectives(self) -> HostArray:
        """Two rows: each objective at its point, and at the point of the ``lam`` before it."""
        batch, backend = self.batch, self.batch.backend
        first = backend.sum(batch.problems.samples.at(self._previous.z).values)
        earlier = self._delayed(first[:, None], self._losses[:, None])[:, 0]
        pairs = (self._losses, self.points.x), (earlier, self._predecessors)
        both = [loss + batch.separable.value_with(batch.term, x) for loss, x in pairs]
        return backend.to_host(backend.xp.stack(both))

    def moved(self) -> Array:
        return self.batch.backend.xp.any(self.points.x != self._predecessors, axis=1)

    def keeps_branch(self) -> HostArray:
        """Which points are no worse than their predecessors, as a descent from those would be."""
        ends, starts = self.objectives
        kept: HostArray = ends <= starts + 100 * self.batch.backend.eps * np.abs(starts)
        return kept

    def gaps(self) -> Array:
        """Each point's duality gap, or infinity."""
        batch, points, block = self.batch, self.points, self.batch.working.block
        problems, backend, xp = batch.problems, batch.backend, batch.backend.xp
        if problems.separable.concave or not has_gap(self.rows):
            return backend.full(batch.count, math.inf)
        data = self.rows, self._losses[:, None], points.derivative_norm
        penalty = batch.term, problems.ridge, batch.sizes
        duality = Duality(*data, *penalty, points.x, self.test.gradient, points.intercepts)
        if batch.working.is_whole:
            return duality.gaps(None)
        # The dual point must also be feasible for the groups outside the working set.
        zeros = backend.full(block.size)
        high, low = (block.put(backend.copy(part), zeros) for part in self._extremes)
        error = xp.max(duality.gradient_error / batch.lam_column) * _largest(problems.sizes.norms)
        scaling = problems.term.dual_scaling(
            _worst_cases(batch, high, low), block.put(error, zeros)
        )
        return duality.gaps(None if scaling is None else xp.min(scaling))


def _largest(sizes: Array) -> Array:
    """For each coordinate, over the problems."""
    return sizes if sizes.ndim == 1 else namespace(sizes).max(sizes, axis=0)


def _worst_cases(batch: Batch, high: Array, low: Array) -> Array:
    """Rows of gradients that meet the KKT bound only if all from ``low`` to ``high`` do."""
    xp = batch.backend.xp
    by_sizes = batch.term.groups.joined and batch.term.is_symmetric
    return xp.maximum(high, -low)[None, :] if by_sizes else xp.stack([high, low])
