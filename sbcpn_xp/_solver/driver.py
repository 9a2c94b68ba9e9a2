"""The loop of Algorithm 1, for ``min f(x) + g(x)``: draw a block, test, step, report."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from typing import Any

from .. import sampling
from .._backend import Backend
from .._method import Method
from .._point.iterate import Iterate
from .._problem import Problem
from .._progress import Bar
from .._run import Effort, Run
from . import setup
from .boundary import Boundary
from .history import History
from .messages import message
from .polishing import Polishing
from .restart import restart_if_lost
from .restriction import can_restrict, is_streamed
from .result import BLOCK_NEWTON, ConvergenceWarning, Result, State, Status
from .step import LineSearchFailed, step, undamped_step
from .streamed import solve_streamed
from .termination import Termination


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    backend: str | None = None,
    x0: Any = None,
    tol: float = 1e-6,
    atol: float | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    seed: int | None = 0,
    callback: Callable[[State], Any] | None = None,
    progress: bool = False,
) -> Result:
    """Find a stationary point of ``problem``: for a convex one, a minimiser.

    Args:
        problem: The objective ``f + g``.
        method: The parts of the algorithm; by default ``Method()``.
        backend: ``"numpy"``, ``"cupy"``, ``"auto"``, or ``None`` for where the data is.
        x0: The start, by default zero. It is projected into the domain of ``g``. If it is complex,
            so is the answer.
        tol: A relative tolerance, free of units. For an L1 penalty, about the largest violation
            of the optimality conditions as a fraction of ``lam``.
        atol: If given, stop on ``||G(x)|| <= atol`` alone.
        max_iter: The most iterations; by default those of 10,000 passes over the coordinates.
        max_time: The most seconds.
        seed: The seed for the sampler.
        callback: Called with a ``State`` after each iteration; returning ``True`` stops the run.
        progress: Whether to show a progress bar.

    A run that ends unconverged warns with ``ConvergenceWarning``, unless the callback ended it.
    """
    started = time.perf_counter()
    options = setup.checked_options(method, tol, atol, max_iter, max_time, seed, callback)
    boundary = Boundary(problem, x0)
    options = boundary.watched(options)
    result = solve_silently(boundary.problem, options, backend, boundary.x0, progress, started)
    if result.status not in ("converged", "callback"):
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return boundary.restored(result)


def solve_silently(
    problem: Problem,
    options: setup.Options,
    backend: str | None = None,
    x0: Any = None,
    progress: bool = False,
    started: float | None = None,
) -> Result:
    started = time.perf_counter() if started is None else started
    home, working = setup.backends(problem, backend, x0)
    with Bar(progress, "solve", options.max_iter) as bar, working.running():

        def driven(iterate: Iterate, options: setup.Options) -> Result:
            return drive(iterate, options, Run(started + options.max_time), home, started, bar)

        if is_streamed(problem, working) and can_restrict(problem, options):
            return solve_streamed(problem, home, working, x0, options, driven)
        return driven(setup.start(problem, home, working, x0, options.tolerance), options)


def drive(
    iterate: Iterate,
    options: setup.Options,
    run: Run,
    home: Backend,
    started: float,
    bar: Bar,
) -> Result:
    """Iterate to the end, and report the last point on the backend ``home``."""
    method, history = options.method, History(started)
    context = sampling.Context(iterate, run, options.rng)
    method.sampler._check(context)
    method.curvature._begin(iterate, run)
    method.subsolver._check(iterate.term)
    method.step._check(iterate)
    history.add(iterate.objective)
    termination = Termination(run, options.max_iter is None, method == setup.DEFAULT_METHOD)
    status = _loop(iterate, options, run, context, termination, history, bar)

    iterate.kkt(from_data=True)
    status = termination.final_status(iterate, status)
    residual = iterate.kkt().stationarity.residual
    history.measured(iterate.objective, residual)
    return Result(
        *iterate.smooth.reported(iterate.x, home),
        objective=iterate.objective,
        residual=residual,
        converged=status == "converged",
        status=status,
        message=message(status, iterate, termination.diverging, method.step._failure),
        n_iter=history.iteration,
        history=history.columns(),
        backend=iterate.backend.name,
        gap=iterate.gap(),
        solver=BLOCK_NEWTON,
    )


def _loop(
    iterate: Iterate,
    options: setup.Options,
    run: Run,
    context: sampling.Context,
    termination: Termination,
    history: History,
    bar: Bar,
) -> Status:
    method = options.method
    blocks = method.sampler._drawn(context)
    polishing = Polishing(run, enabled=method == setup.DEFAULT_METHOD)
    # Since the last KKT check: the coordinates visited, and whether a step has moved or an inner
    # solve has failed.
    unchecked, moved, failed = 0, True, False
    while history.iteration != options.max_iter:
        # 1. Draw a block.
        groups = next(blocks)
        # 2. Test the full gradient when it comes free, or else once for each n coordinates.
        newton = None
        if (iterate.has_full_gradient and moved) or unchecked >= iterate.term.groups.n:
            status = _checked(iterate, termination, failed, polishing.steps_left > 0)
            history.measured(iterate.objective, iterate.kkt().stationarity.residual)
            if status:
                return status
            unchecked, moved, failed = 0, False, False
            newton = polishing.next_step(iterate, termination)
        if run.out_of_time():
            return "time_limit"
        # 3. Step: by Newton's undamped step if one is due and it descends, else by Algorithm 1.
        view, effort = iterate.view(None if newton else groups), Effort(context._forcing)
        alpha = undamped_step(newton.ray, method, run, effort) if newton else 0.0
        if not (alpha or view.stationarity.is_exact()):
            try:
                run.last = step(view, method, run, effort)
            except LineSearchFailed:
                return "line_search_failed"
            alpha = run.last.step_size
        unchecked += view.block.size
        moved |= alpha > 0
        failed |= effort.failed
        # 4. Report.
        history.add(iterate.objective, view.block.size, alpha, effort.iterations)
        bar.advance(objective=iterate.objective)
        if options.callback and _call_back(options.callback, iterate, history):
            return "callback"
    return "iteration_limit"


def _checked(
    iterate: Iterate, termination: Termination, failed: bool, polishing: bool
) -> Status | None:
    """The termination's check, with a restart before it or in place of a stall."""
    if restart_if_lost(iterate):
        termination.monitor.restarted()
    status = termination.check(iterate, failed, polishing)
    if status == "precision_limit" and restart_if_lost(iterate, stalled=True):
        termination.monitor.restarted()
        return termination.check(iterate, False, polishing)
    return status


def _call_back(callback: Callable[[State], Any], iterate: Iterate, history: History) -> bool:
    paused = time.perf_counter()
    x, intercept = iterate.smooth.reported(iterate.x, iterate.backend)
    stop = callback(State(x, intercept, history.iteration, iterate.objective))
    history.leave_out(time.perf_counter() - paused)
    return bool(stop)
