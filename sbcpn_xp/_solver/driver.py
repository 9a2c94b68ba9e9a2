"""The loop around the step."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .. import sampling
from .._backend import Backend, HostArray
from .._local.iterate import Iterate
from .._local.memory import Memory
from .._method import Method
from .._problem import Problem
from .._progress import Bar
from . import setup
from .history import History
from .result import ConvergenceWarning, Result, State, Status
from .step import LineSearchFailed, step
from .stopping import Judge, message, settled

# Without max_iter, a run may look at the whole gradient this many times.
_MOST_PASSES = 10_000
# And this many of them may meet a model too ill conditioned to solve. Such runs only creep.
_MOST_FAILED_PASSES = 200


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
    home, working = setup.backends(problem, backend, x0)
    with Bar(progress, "solve", max_iter) as bar, working.running():
        iterate = setup.start(problem, home, working, x0, options.tolerance)
        memory = Memory(deadline=started + options.max_time)
        result = run(iterate, options, memory, home, started, bar)
    if result.status not in ("converged", "callback"):
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result


def run(
    iterate: Iterate,
    options: setup.Options,
    memory: Memory,
    home: Backend,
    started: float,
    bar: Bar,
) -> Result:
    """Iterate to the end, and report the last point on the backend ``home``."""
    method, history = options.method, History(started)
    context = sampling.Context(iterate, memory, options.rng)
    method.sampler._check(context)
    method.curvature._check(iterate)
    method.subsolver._check(iterate.term)
    method.step._check(iterate)
    history.add(iterate.objective)
    status = _loop(iterate, options, memory, _blocks(method.sampler, context), history, bar)

    iterate.refresh()
    if status not in ("converged", "callback", "unbounded"):
        status = settled(iterate) or status
    residual = iterate.survey().stationarity.residual
    history.measured(iterate.objective, residual)
    return Result(
        x=home.asarray(iterate.backend.copy(iterate.x)),
        intercept=iterate.smooth.intercept,
        objective=iterate.objective,
        residual=residual,
        converged=status == "converged",
        status=status,
        message=message(status, iterate, method.step._failure),
        n_iter=history.iteration,
        history=history.columns(),
        backend=iterate.backend.name,
    )


def _loop(
    iterate: Iterate,
    options: setup.Options,
    memory: Memory,
    blocks: Iterator[HostArray | None],
    history: History,
    bar: Bar,
) -> Status:
    n, unchecked, passes, failures, alpha = iterate.term.groups.n, 0, 0, 0, 1.0
    judge = Judge()
    while history.iteration != options.max_iter:
        groups = next(blocks)
        # The whole gradient is judged when it comes free, or else once for each n coordinates.
        if (iterate.surveyed and alpha > 0) or unchecked >= n:
            status = judge.verdict(iterate)
            history.measured(iterate.objective, iterate.survey().stationarity.residual)
            unchecked, passes = 0, passes + 1
            if status:
                return status
            failures, memory.solve_failed = failures + memory.solve_failed, False
            if options.max_iter is None and passes > _MOST_PASSES:
                break
            if options.max_iter is None and failures > _MOST_FAILED_PASSES:
                return "precision_limit"
        if memory.out_of_time():
            return "time_limit"
        local, memory.inner_iterations = iterate.local(groups), 0
        try:
            alpha = step(local, options.method, memory)
        except LineSearchFailed:
            return "line_search_failed"
        unchecked += local.block.size
        history.add(iterate.objective, local.block.size, alpha, memory.inner_iterations)
        bar.advance(objective=iterate.objective)
        if options.callback and _call_back(options.callback, iterate, history):
            return "callback"
    return "iteration_limit"


def _call_back(callback: Callable[[State], Any], iterate: Iterate, history: History) -> bool:
    paused = time.perf_counter()
    x = iterate.backend.copy(iterate.x)
    stop = callback(State(x, iterate.smooth.intercept, history.iteration, iterate.objective))
    history.leave_out(time.perf_counter() - paused)
    return bool(stop)


def _blocks(sampler: sampling.Sampler, context: sampling.Context) -> Iterator[HostArray | None]:
    """The sampler's blocks; checked, if it is a user's, since a GPU wraps bad indices."""
    if type(sampler).__module__ == sampling.__name__:
        yield from sampler.blocks(context)
    checked = np.full(1, np.nan)
    for block in sampler.blocks(context):
        if block is not None and not np.array_equal(block, checked):
            checked = np.array(block)
            valid = checked.ndim == 1 and checked.dtype.kind in "iu" and len(checked) > 0
            valid = valid and 0 <= checked.min() <= checked.max() < context.n_groups
            if not (valid and len(np.unique(checked)) == len(checked)):
                raise ValueError(
                    f"The sampler must yield distinct integers from 0 to {context.n_groups - 1}, "
                    f"or None; it yielded {block!r:.80}."
                )
        yield None if block is None else checked
    raise ValueError("The sampler ran out of blocks. Its blocks() must yield without end.")
