"""The certificate of a batch's points: the stopping test, on gradients straight from the data."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._backend import Array, HostArray, namespace
from .._cached import cached_property
from .._duality import Duality, has_gap
from .._optimality import RIDGE_BOUND
from ..losses._samples import RowLosses
from .batch import Batch, WorkingSet
from .solvers.newton.outer import Descent

_MOST_LEVELLINGS = 5


class Previous(NamedTuple):
    """Each problem's point before a wave, and its predictions."""

    working: WorkingSet
    x: Array
    z: Array


class KKTCheck:
    """``batch`` and ``points`` cover the working set, and all groups outside it that may pull."""

    def __init__(self, batch: Batch, descent: Descent, previous: Previous) -> None:
        problems, backend, working = batch.problems, batch.backend, batch.working
        x, intercepts = descent.x, descent.intercepts
        z = batch.predictions(x, intercepts) if descent.z is None else descent.z
        rows = batch.samples.at(z)
        if problems.intercept:
            rows, intercepts = _levelled(batch, rows, intercepts)
        # In units of lam, so that one bound serves all rows.
        self.pulls = problems.matrix.rmatvec(rows.derivatives / batch.factors)
        if len(suspects := self._suspects(batch, rows)):
            assert working.block.groups is not None
            wider = np.union1d(working.block.groups, suspects)
            working = WorkingSet(problems, problems.term.groups.block(wider))
            x, batch = working.adopt(x, batch.working), Batch(working, batch.who, batch.lams)
        gradient = working.block.take(self.pulls) * batch.factors
        self.batch, self.points = batch, batch.points(x, intercepts, rows, gradient)
        self.test = batch.stationarity(self.points)
        self.certified: HostArray = backend.to_host(self.test.passes())
        if not self.certified.all():  # Only now is the predictions' rounding worth measuring.
            sensitivity = rows.stacked_norms(rows.curvatures * rows.z)[:, None]
            self.test = batch.stationarity(self.points, sensitivity)
            self.certified = backend.to_host(self.test.passes())
        if batch.term.has_no_kink:
            self.certified = self.certified & self._is_near_minimiser()
        self.rows, self._previous = rows, previous

    def _is_near_minimiser(self) -> HostArray:
        """By the bound that a ridge gives. Where it fails, the driver tests Newton's step."""
        batch, backend, xp = self.batch, self.batch.backend, self.batch.backend.xp
        ridges, x = batch.term.convexity + batch.separable.ridge, self.points.x
        errors = xp.where(ridges + xp.zeros_like(x) > 0, self.test.violation / ridges, 0.0)
        allowed = (RIDGE_BOUND * batch.problems.tolerance.tol) ** 2 * backend.dot(x, x)
        return backend.to_host(backend.dot(errors, errors) <= allowed)

    def gaps(self) -> Array:
        """Each point's duality gap, or infinity."""
        batch, points = self.batch, self.points
        problems, backend, xp = batch.problems, batch.backend, batch.backend.xp
        if problems.separable.concave or not has_gap(self.rows):
            return backend.full(batch.count, math.inf)
        value, size = self._values[:, None], points.slope_size
        parts = batch.term, problems.ridge, batch.sizes, points.x, self.test.gradient
        duality = Duality(self.rows, value, size, *parts, points.intercepts)
        share = None
        if batch.working.block.groups is not None:
            zeros, norms = backend.full(batch.working.block.size), problems.sizes.norms
            high, low = (batch.working.block.put(backend.copy(p), zeros) for p in self._extremes)
            blur = xp.max(duality.gradient_error / batch.factors) * _largest(norms)
            blur = batch.working.block.put(blur, zeros)
            share = problems.term.dual_scaling(_ends(batch, high, low), blur)
        return duality.gaps(None if share is None else xp.min(share))

    @cached_property
    def _values(self) -> Array:
        return self.batch.backend.sum(self.rows.values)

    @cached_property
    def _extremes(self) -> tuple[Array, Array]:
        """The highest and the lowest pull on each coordinate."""
        xp = namespace(self.pulls)
        return xp.max(self.pulls, axis=0), xp.min(self.pulls, axis=0)

    def _suspects(self, batch: Batch, rows: RowLosses) -> HostArray:
        """The groups outside the working set that some problem's gradient may move."""
        problems, backend, xp = batch.problems, batch.backend, batch.backend.xp
        inside = batch.working.block.groups
        if inside is None:
            return np.empty(0, int)
        (high, low), means = self._extremes, problems.sizes.means
        if means is not None:  # The test also holds for the centred columns.
            level = xp.max(xp.abs(rows.samples.output_sums(rows.derivatives) / batch.factors))
            slack = level * _largest(xp.abs(means))
            high, low = high + slack, low - slack
        margins = problems.term.scores(xp.zeros_like(high), _ends(batch, high, low), None)
        held = backend.to_host(xp.all(margins <= 0, axis=0)).copy()
        held[inside] = True
        return np.flatnonzero(~held)

    def _moved_on(self, first: Array, rows: Array) -> Array:
        """``rows`` moved on by one ``lam``, with each problem's ``first`` in front."""
        xp = self.batch.backend.xp
        joined = xp.concat([first[:, None, :], self.batch.by_problem(rows)], axis=1)
        return xp.reshape(joined[:, :-1, :], rows.shape)

    @cached_property
    def _predecessors(self) -> Array:
        first = self.batch.working.adopt(self._previous.x, self._previous.working)
        return self._moved_on(first, self.points.x)

    @cached_property
    def objectives(self) -> HostArray:
        """Two rows: each problem's at its point, and at the point of the ``lam`` before it."""
        batch, backend = self.batch, self.batch.backend
        first = backend.sum(batch.problems.samples.at(self._previous.z).values)
        values = self._values
        earlier = self._moved_on(first[:, None], values[:, None])[:, 0]
        pairs = (values, self.points.x), (earlier, self._predecessors)
        both = [value + batch.separable.value_with(batch.term, x) for value, x in pairs]
        return backend.to_host(backend.xp.stack(both))

    def moved(self) -> Array:
        return self.batch.backend.xp.any(self.points.x != self._predecessors, axis=1)

    def keeps_branch(self) -> HostArray:
        """Which points are no worse than their predecessors, as a descent from those would be."""
        ends, starts = self.objectives
        kept: HostArray = ends <= starts + 100 * self.batch.backend.eps * np.abs(starts)
        return kept

    def wanted(self, first: int, last: int) -> HostArray:
        """The groups that the points in these places use, or that kept them from passing."""
        batch, backend = self.batch, self.batch.backend

        def largest(rows: Array) -> HostArray:
            part = batch.by_problem(batch.term.groups.norms(rows))[:, first:last, :]
            return backend.to_host(backend.xp.max(part, axis=(0, 1)))

        used = largest(self.points.x) > 0
        pulls = np.where(used, 0.0, largest(self.test.violation / self.test.units))
        most = min(np.count_nonzero(pulls), 30 + np.count_nonzero(used))
        groups = batch.working.groups
        return np.concatenate([groups[used], groups[np.argsort(-pulls)[:most]]])


def _levelled(batch: Batch, rows: RowLosses, intercepts: Array) -> tuple[RowLosses, Array]:
    """The intercepts, by Newton steps of their own, to their tolerance: it is far the tightest."""
    backend, xp = batch.backend, batch.backend.xp
    allowed = 0.1 * batch.floors(rows.derivative_norms[:, None]).free * batch.sizes.intercept
    # What is left of it is also in each gradient, times the column's mean.
    shifts = backend.largest(batch.sizes.means)[..., None] + backend.tiny
    allowed = xp.minimum(allowed, 0.1 * batch.problems.tolerance.tol * batch.factors / shifts)
    samples = rows.samples
    for _ in range(_MOST_LEVELLINGS):
        level = samples.output_sums(rows.derivatives)
        uneven = backend.largest(level)[:, None] > allowed
        if not (count := backend.count(uneven)):
            break
        if batch.problems.is_plain and 3 * count < batch.count and _is_dear(rows):
            rows, intercepts = _few_levelled(rows, intercepts, backend.where_true(uneven[:, 0]))
            continue
        step = xp.where(uneven, rows.intercept_steps(level), 0.0)
        # As the float type holds it, so that the predictions belong to the intercept reported.
        intercepts, before = intercepts + step, intercepts
        rows = samples.at(rows.z + samples.per_row(intercepts - before))
    return rows, intercepts


def _is_dear(rows: RowLosses) -> bool:
    """Whether a pass over the batch is a host's, and leaves its cache."""
    return bool(0 < rows.samples.backend.costs.cached_entries < math.prod(rows.z.shape))


def _few_levelled(rows: RowLosses, intercepts: Array, few: HostArray) -> tuple[RowLosses, Array]:
    """A step for these problems alone. It writes to the host arrays of ``rows``."""
    part, moved = rows.samples.of(few).at(rows.z[few]), intercepts.copy()
    moved[few] += part.intercept_steps(part.samples.output_sums(rows.derivatives[few]))
    rows.z[few] += (moved - intercepts)[few]
    rows.derivatives[few] = part.samples.at(rows.z[few]).derivatives
    levelled = rows.samples.at(rows.z)
    levelled.derivatives = rows.derivatives
    return levelled, moved


def _largest(sizes: Array) -> Array:
    """For each coordinate, over the problems."""
    return sizes if sizes.ndim == 1 else namespace(sizes).max(sizes, axis=0)


def _ends(batch: Batch, high: Array, low: Array) -> Array:
    """Rows of pulls, such that a kink that bears them bears all from ``low`` to ``high``."""
    xp = batch.backend.xp
    return xp.maximum(high, -low)[None, :] if batch.term.groups.joined else xp.stack([high, low])
