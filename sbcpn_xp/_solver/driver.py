"""The loop around the step."""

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
from .endings import Judge, message
from .history import History
from .result import BLOCK_NEWTON, ConvergenceWarning, Result, State, Status
from .step import LineSearchFailed, exact_step, step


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
        x0: The start, by default zero. It is projected into the domain of ``g``.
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
    result = solve_silently(problem, options, backend, x0, progress, started)
    if result.status not in ("converged", "callback"):
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result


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
        iterate = setup.start(problem, home, working, x0, options.tolerance)
        return drive(iterate, options, Run(started + options.max_time), home, started, bar)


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
    judge = Judge(run, options.max_iter is None, method == setup.DEFAULT_METHOD)
    status = _loop(iterate, options, run, context, judge, history, bar)

    iterate.survey(from_data=True)
    status = judge.last_word(iterate, status)
    residual = iterate.survey().stationarity.residual
    history.measured(iterate.objective, residual)
    return Result(
        *iterate.smooth.reported(iterate.x, home),
        objective=iterate.objective,
        residual=residual,
        converged=status == "converged",
        status=status,
        message=message(status, iterate, judge, method.step._failure),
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
    judge: Judge,
    history: History,
    bar: Bar,
) -> Status:
    blocks = options.method.sampler._drawn(context)
    unchecked, failed, alpha = 0, False, 1.0
    while history.iteration != options.max_iter:
        groups, newton = next(blocks), None
        # The whole gradient is judged when it comes free, or else once for each n coordinates.
        if (iterate.surveyed and alpha > 0) or unchecked >= iterate.term.groups.n:
            status, unchecked, failed = judge.verdict(iterate, failed), 0, False
            history.measured(iterate.objective, iterate.survey().stationarity.residual)
            if status:
                return status
            newton = judge.exact_step(iterate)
        if run.out_of_time():
            return "time_limit"
        view, effort = iterate.view(None if newton else groups), Effort(context._forcing)
        alpha = exact_step(newton.ray, options.method, run, effort) if newton else 0.0
        if not (alpha or view.stationarity.is_exact()):
            try:
                run.last = step(view, options.method, run, effort)
            except LineSearchFailed:
                return "line_search_failed"
            alpha = run.last.step_size
        unchecked, failed = unchecked + view.block.size, failed or effort.failed
        history.add(iterate.objective, view.block.size, alpha, effort.iterations)
        bar.advance(objective=iterate.objective)
        if options.callback and _call_back(options.callback, iterate, history):
            return "callback"
    return "iteration_limit"


def _call_back(callback: Callable[[State], Any], iterate: Iterate, history: History) -> bool:
    paused = time.perf_counter()
    x, intercept = iterate.smooth.reported(iterate.x, iterate.backend)
    stop = callback(State(x, intercept, history.iteration, iterate.objective))
    history.leave_out(time.perf_counter() - paused)
    return bool(stop)
