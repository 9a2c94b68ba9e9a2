"""The proximal Newton method on a batch. For each row, a step

1. takes a Hessian ``Q``, which rows may share (``curvature.py``);
2. minimises ``grad' (y - x) + (y - x)' Q (y - x) / 2 + lam * g(y)`` (``active_set.py``);
3. backtracks from ``y`` towards ``x`` until the objective falls.

It is the paper's Algorithm 1, with the working set as the block. On tall data the first step is a
predictor: its gradient is extrapolated along the path, which saves one pass over the data. Folds
that share their passes save most of the next one too (``interpolation.py``).
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...._backend import Array, HostArray
from ...._backend.base import Map
from ...._optimality import Stationarity
from ...batch import Batch, Points
from ...hessians import Formed, Hessians
from ...sequential import same_signs
from ..base import BACKTRACK, Candidates, Segment
from .active_set import MOST_ROUNDS, minimise
from .curvature import CurvatureRule
from .interpolation import FEWEST_LAMS, corrected
from .systems import Adjustment, Systems

MOST_STEPS = 30
# The most trials of a line search. After so many cuts a row keeps its point.
_MOST_TRIALS = 7
# A point is done at this fraction of the tolerance, which leaves room to refit its intercept.
_DONE = 0.8
# The fraction of its error that an inner solve may leave, where the model is not exact. It is
# larger where each inner iteration costs as much as a gradient.
_FORCING, _FORCING_BY_PRODUCTS = 0.01, 0.1
# In units of tol times the derivatives' norm, an intercept's gradient that the KKT check can
# remove without moving the other gradients past their tolerance.
_NEARLY_FITTED = 10
# As a fraction of the penalty, the rise in the objective that an extrapolated gradient may fake.
_PREDICTOR_SLACK = 0.1
# The array calls of an inner solve, beside its factors.
_INNER_SOLVE_CALLS = 300
# For the effort: the CG iterations that cost as much as a round, and a step's usual rounds.
_ITERATIONS_PER_ROUND, _ROUNDS_PER_STEP = 15, 2.5


def solve(segment: Segment) -> Candidates:
    whole = batch = Batch.of_segment(segment.working, segment.lams)
    problems = batch.problems
    # A quadratic loss's Gram matrix stands in for the data, and one inner solve is then exact.
    gram = segment.hessians.gram(segment.working) if problems.is_quadratic else None
    is_exact = gram is not None and not batch.separable.concave
    rule = CurvatureRule(batch, segment.hessians, gram)
    points, systems = _start(segment, batch, rule, gram)
    steps, rounds = 0, 0.0
    if _is_predicted(points, gram) and _can_interpolate(segment):
        points, rounds = _interpolated_step(segment, systems, points)
        steps = 1
    solved = np.zeros(batch.count, bool)
    # The rows that are still in the batch; and, once some have left, the results of all.
    active, results = np.arange(batch.count), None
    while True:
        test, errors, before = _tested(batch, points, systems.adjustment)
        forcing = _FORCING if isinstance(systems.hessians, Formed) else _FORCING_BY_PRODUCTS
        found = minimise(systems, test, errors, 0.0 if is_exact else forcing)
        if is_exact:
            points, errors = points.moved(systems.hessians, found.y), found.errors
        else:
            # A first step from an extrapolated gradient is too rough to be worth exact intercepts.
            is_rough = not steps and _is_predicted(points, gram)
            refit = not is_rough and _refits(batch)
            points, cut = _line_search(systems, points, found.y, gram, refit)
            errors = _tested(batch, points, systems.adjustment)[2]
        steps += 1
        iterations = systems.iterations * batch.count / whole.count
        rounds += found.rounds + iterations / _ITERATIONS_PER_ROUND
        solved[active] = errors <= _DONE
        going = (errors > _DONE) & np.isfinite(errors)
        is_spent = steps >= MOST_STEPS or rounds > 4 * MOST_ROUNDS or segment.run.out_of_time()
        if is_exact or is_spent or not going.any():
            break
        rule.learn(cut, found.failed, float(np.median((errors / before)[going])))
        # Rows that are done leave, once they are enough to repay the copies.
        stays = rule.must_stay(going)
        if 4 * np.count_nonzero(~stays) >= len(stays):
            results, kept = _updated(whole, results, active, points), np.flatnonzero(stays)
            points, batch, active = points.subset(batch, kept), batch.subset(kept), active[kept]
            rule.keep(batch, kept)
        systems = rule.systems(batch, points.x, points.rows)

    results = _updated(whole, results, active, points)
    found_all = Candidates(whole, results.x, results.intercepts, solved)
    if results.rows:
        found_all.rows, found_all.gradient = results.rows, results.gradient
    # From a good start, a shared Hessian gains about a digit with each step.
    digits = max(-math.log10(problems.tolerance.tol), 3.0)
    found_all.effort = max(steps / (digits + 1), rounds / (_ROUNDS_PER_STEP * (2 + digits / 2)))
    found_all.inner_iterations = round(rounds)
    return found_all


def _start(
    segment: Segment, batch: Batch, rule: CurvatureRule, gram: Hessians | None
) -> tuple[Points, Systems]:
    """Points on the line through the path's last two, and the first models there."""
    start, working = segment.start, segment.working
    pair = start.before, start.last

    def ahead(before: Array, last: Array) -> Array:
        return start.extrapolated(before, last, segment.lams)

    before, last = (working.adopt(point.x, point.working) for point in pair)
    on_line, intercepts = ahead(before, last), ahead(*(point.intercepts for point in pair))
    x = same_signs(batch.term, on_line, ahead(last, last))
    if not (gram or _predicts(batch)):
        points = batch.at(x, intercepts)
        return points, rule.systems(batch, x, points.rows)

    rows = None if gram else batch.samples.at(ahead(*(point.z for point in pair)))
    systems = rule.systems(batch, x, rows)
    gradient = ahead(*(working.block.take(point.gradient) for point in pair))
    if systems.adjustment.means is not None:
        sums = ahead(*(point.intercept_gradient for point in pair))
        gradient = systems.adjustment.reduced(gradient, sums)
        intercepts = intercepts - sums * systems.adjustment.inverse_pivots
    # The derivatives shrink along a path, and the tolerance's floors with them.
    norm = 0.1 * ahead(start.last.derivative_norm, start.last.derivative_norm)
    points = Points(on_line, intercepts, gradient, 0.0, norm, None)
    return points.moved(systems.hessians, x), systems


def _predicts(batch: Batch) -> bool:
    """Whether the gradient is smooth along the path, and costs more than a further inner solve."""
    problems, columns, costs = batch.problems, batch.working.columns, batch.backend.costs
    inner_solve = _INNER_SOLVE_CALLS * costs.call + costs.factor(columns.shape[1])
    is_costly = 2 * columns.stack_cost(batch.count) > batch.count * inner_solve
    is_smooth = problems.is_convex and problems.samples.loss.is_strictly_convex
    return is_costly and is_smooth and problems.is_plain


def _is_predicted(points: Points, gram: Hessians | None) -> bool:
    """Whether their gradients are estimates, from neither the data nor a quadratic's matrix."""
    return gram is None and points.rows is None


def _can_interpolate(segment: Segment) -> bool:
    """For folds that share their passes, at enough ``lam``s that lie ever further ahead."""
    if not segment.working.problems.partition or len(segment.lams) < FEWEST_LAMS:
        return False
    ahead = segment.start.steps_ahead(segment.lams)
    return bool((np.diff(ahead, prepend=0) > 0).all())


def _interpolated_step(segment: Segment, systems: Systems, points: Points) -> tuple[Points, float]:
    """A whole step from predicted ``points``, with its gradients interpolated; and its rounds."""
    test, errors, _ = _tested(systems.batch, points, systems.adjustment)
    found = minimise(systems, test, errors, _FORCING)
    moved = points.moved(systems.hessians, found.y)
    return corrected(systems, moved, segment.start.steps_ahead(segment.lams)), float(found.rounds)


def _refits(batch: Batch) -> bool:
    """Whether a line search's trials get their best intercepts.

    The errors are then those of the KKT check, and on all columns the last gradient serves it too.
    A device saves the launches unless it gains that product, or the outputs are coupled: a shared
    Hessian then foresees the intercepts' effect too poorly.
    """
    samples = batch.problems.samples
    pays = batch.working.is_whole or batch.backend.costs.free_syncs or not samples.elementwise
    return pays and samples.loss.is_strictly_convex


def _tested(
    batch: Batch, points: Points, adjustment: Adjustment
) -> tuple[Stationarity, HostArray, HostArray]:
    """The test and its errors with the intercepts minimised out; and the errors with theirs."""
    backend, xp, of_intercepts = batch.backend, batch.backend.xp, None
    if adjustment.means is not None and points.rows is not None:
        sums, norm = points.intercept_gradient, points.derivative_norm
        allowed = _NEARLY_FITTED * batch.problems.tolerance.tol * norm * batch.sizes.intercept
        of_intercepts = _over_outputs(backend.max, xp.abs(sums) / (allowed + backend.tiny))
        gradient = adjustment.reduced(points.gradient, sums)
        points = Points(points.x, points.intercepts, gradient, 0.0, norm, None)
    test = batch.stationarity(points)
    errors = test.measure(test.violation, test.gradient)
    if of_intercepts is None:
        errors = backend.to_host(errors)
        return test, errors, errors
    return test, backend.to_host(errors), backend.to_host(xp.maximum(errors, of_intercepts))


def _over_outputs(reduction: Map, table: Array) -> Array:
    """With one output it needs no launch."""
    return table[:, 0] if table.shape[1] == 1 else reduction(table)


def _line_search(
    systems: Systems, points: Points, y: Array, gram: Hessians | None, refit: bool
) -> tuple[Points, HostArray]:
    """Points towards ``y`` that do not raise the objective, and which steps were cut for that.

    The loss's change is taken by the trapezoid rule on its gradients, which cancels no digits.
    """
    batch, adjustment, backend = systems.batch, systems.adjustment, systems.backend
    xp, x, cut = backend.xp, points.x, np.zeros(batch.count, bool)
    fraction = _PREDICTOR_SLACK if _is_predicted(points, gram) else backend.eps**1.5
    slack = fraction * batch.term.value(x)
    intercept_step = 0.0 * points.intercepts
    if gram is None and adjustment.means is not None:
        intercept_step = adjustment.intercept_step(backend, points.intercept_gradient, y - x)
    for trials in range(1, _MOST_TRIALS + 2):
        if gram is None:
            trial = batch.at(y, points.intercepts + intercept_step, refit)
        else:
            trial = points.moved(gram, y)
        sums = points.intercept_gradient + trial.intercept_gradient
        change = 0.5 * backend.dot(points.gradient + trial.gradient, y - x)
        if batch.problems.intercept:
            moves = trial.intercepts - points.intercepts
            change = change + 0.5 * _over_outputs(backend.sum, sums * moves)
        change = change + batch.term.change(x, y)
        if batch.separable:
            change = change + batch.separable.change(batch.term, x, y)
        rises = ~(change <= slack)[:, None]
        if not backend.count(rises):
            break
        cut |= backend.to_host(rises)[:, 0]
        factor = BACKTRACK if trials < _MOST_TRIALS else 0.0
        y = xp.where(rises, batch.term.project(x + factor * (y - x)) if factor else x, y)
        intercept_step = xp.where(rises, factor * intercept_step if factor else 0.0, intercept_step)
    return trial, cut


def _updated(batch: Batch, whole: Points | None, active: HostArray, points: Points) -> Points:
    """The points of all rows, with those of the ``active`` ones replaced in place."""
    if whole is None:
        return points
    put, index = batch.backend.put, batch.backend.index(active)
    x, gradient = put(whole.x, index, points.x), put(whole.gradient, index, points.gradient)
    rows = None
    if whole.rows and points.rows:
        rows = whole.rows.samples.at(put(whole.rows.z, index, points.rows.z))
        rows.derivatives = put(whole.rows.derivatives, index, points.rows.derivatives)
        rows.derivative_norms = put(whole.derivative_norm, index, points.derivative_norm)[:, 0]
        if batch.problems.intercept:
            rows.derivative_sums = put(whole.intercept_gradient, index, points.intercept_gradient)
    intercepts = put(whole.intercepts, index, points.intercepts)
    return replace(whole, x=x, intercepts=intercepts, gradient=gradient, rows=rows)
