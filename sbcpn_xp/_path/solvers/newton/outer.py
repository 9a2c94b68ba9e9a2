"""Algorithm 1 on a batch, with its working set as the block.

Nothing here needs to be sure: ``check.py`` certifies each point, or the ordinary driver takes it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._backend import Array, HostArray
from ...._optimality import Stationarity
from ...._run import Run
from ...batch import Batch, Points
from ...hessians import Hessians
from .active_set import MOST_ROUNDS, minimise
from .curvatures import Curvatures
from .systems import Fitting, Systems

MOST_STEPS = 30
# A point is done at this share of the tolerance, which leaves room to level its intercept.
_DONE = 0.8
# The share of its error that an inner solve may leave, where the model is not exact.
_FORCING = 0.01
# A shared Hessian is renewed once a step leaves more than this of the error.
_SLOW = 0.5
# In units of tol times the slopes, an intercept's gradient that the check can level.
_NEARLY_LEVEL = 10
_ITERATIONS_PER_ROUND = 15


class Descent(NamedTuple):
    x: Array
    intercepts: Array
    # The predictions there, if they are known from the data.
    z: Array | None
    solved: HostArray
    steps: int
    rounds: int


def descend(batch: Batch, points: Points, gram: Hessians | None, run: Run) -> Descent:
    """``gram`` is a quadratic loss's Hessian, which then stands in for the data."""
    curvatures, exact = Curvatures(batch, gram), gram is not None and not batch.separable.concave
    ends: list[tuple[HostArray, Points, HostArray]] = []
    active = everyone = np.arange(batch.count)
    steps = rounds = 0
    while True:
        systems = curvatures.systems(batch, points)
        test, errors, before = _tested(batch, points, systems.fitting)
        found = minimise(systems, test, errors, 0.0 if exact else _FORCING)
        points, cut = _line_search(systems, points, found.y, gram)
        errors = found.errors if exact else _tested(batch, points, systems.fitting)[2]
        going = (errors > _DONE) & np.isfinite(errors)
        steps, rounds = steps + 1, rounds + found.rounds
        # Long runs of CG count as further rounds, by the share of the batch that they served.
        rounds += systems.iterations * batch.count // (_ITERATIONS_PER_ROUND * len(everyone))
        spent = (
            (exact and not systems.wastes_products(going))
            or steps >= MOST_STEPS
            or rounds > 4 * MOST_ROUNDS
        )
        if spent or not going.any() or run.out_of_time():
            break
        slow = np.median((errors / before)[going]) > _SLOW
        curvatures.learn(batch, cut, found.failed, bool(slow))
        if (gram is None or gram.count == 1) and 4 * np.count_nonzero(~going) >= len(going):
            done, kept = np.flatnonzero(~going), np.flatnonzero(going)
            ends.append((active[done], points.subset(batch, done), errors[done] <= _DONE))
            points, batch, active = points.subset(batch, kept), batch.subset(kept), active[kept]
            curvatures.keep(batch, kept)
    ends.append((active, points, errors <= _DONE))
    return _joined(batch, ends, steps, rounds)


def _tested(
    batch: Batch, points: Points, fitting: Fitting
) -> tuple[Stationarity, HostArray, HostArray]:
    """The test and its errors, as they will be once the intercepts are level; and the errors
    that also count how far from level those are."""
    backend, level = batch.backend, None
    if fitting.means is not None and points.rows is not None:
        allowed = (
            _NEARLY_LEVEL * batch.problems.tolerance.tol * points.slope_size * batch.sizes.intercept
        )
        level = (backend.xp.abs(points.intercept_gradient) / (allowed + backend.tiny))[:, 0]
        gradient = points.gradient - points.intercept_gradient * fitting.means
        points = Points(points.x, points.intercepts, gradient, 0.0, points.slope_size, None)
    test = batch.stationarity(points)
    errors = test.measure(test.violation, test.gradient)
    return (
        test,
        backend.to_host(errors),
        backend.to_host(errors if level is None else backend.xp.maximum(errors, level)),
    )


def _joined(
    batch: Batch, ends: list[tuple[HostArray, Points, HostArray]], steps: int, rounds: int
) -> Descent:
    backend, order = batch.backend, np.argsort(np.concatenate([end[0] for end in ends]))

    def joined(parts: list[Array]) -> Array:
        if len(parts) == 1 or parts[0] is None:
            return parts[0]
        return backend.take(backend.xp.concat(parts), backend.index(order))

    points = [end[1] for end in ends]
    return Descent(
        joined([p.x for p in points]),
        joined([p.intercepts for p in points]),
        joined([p.rows and p.rows.z for p in points]),
        np.concatenate([end[2] for end in ends])[order],
        steps,
        rounds,
    )


def shifted(points: Points, gram: Hessians, x: Array) -> Points:
    """A quadratic's points at ``x``, from centred ``points`` whose intercepts are level."""
    step, intercepts = x - points.x, points.intercepts
    if gram.means is not None:
        intercepts = (
            intercepts - gram.backend.dot(gram.spread(gram.means, x.shape[0]), step)[:, None]
        )
    return Points(x, intercepts, points.gradient + gram.product(step), 0.0, points.slope_size, None)


def _line_search(
    systems: Systems, points: Points, y: Array, gram: Hessians | None
) -> tuple[Points, HostArray]:
    """Line 6, with the loss's change taken from its slopes. Also tells which steps were cut."""
    batch, fitting, backend = systems.batch, systems.fitting, systems.backend
    xp, x, cut = backend.xp, points.x, np.zeros(batch.count, bool)
    if gram is not None and not batch.separable.concave:
        return shifted(points, gram, y), cut
    rise = 0.0 * points.intercepts
    if gram is None and fitting.means is not None:
        rise = -points.intercept_gradient / xp.abs(fitting.totals)
        rise = rise - backend.dot(fitting.means, y - x)[:, None]
    for attempt in range(8):
        trial = batch.at(y, points.intercepts + rise) if gram is None else shifted(points, gram, y)
        change = 0.5 * backend.dot(points.gradient + trial.gradient, y - x) + batch.term.change(
            x, y
        )
        change = (
            change + (0.5 * (points.intercept_gradient + trial.intercept_gradient) * rise)[:, 0]
        )
        if batch.separable:
            change = change + batch.separable.change(batch.term, x, y)
        rises = ~(change <= backend.eps**1.5 * batch.term.value(x))[:, None]
        if not backend.count(rises):
            break
        cut |= backend.to_host(rises)[:, 0]
        share = 0.3 if attempt < 6 else 0.0
        y = xp.where(rises, batch.term.project(x + share * (y - x)) if share else x, y)
        rise = xp.where(rises, share * rise if share else 0.0, rise)
    return trial, cut
