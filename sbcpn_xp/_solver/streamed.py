"""One solve with a streamed matrix: restrict, solve, check on all columns, and grow."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._backend import Array, Backend
from .._point.iterate import Iterate
from .._problem import Problem
from . import setup
from .restriction import Restriction, whole_problem
from .result import Result


def solve_streamed(
    problem: Problem,
    home: Backend,
    backend: Backend,
    x0: Any,
    options: setup.Options,
    drive: Callable[[Iterate, setup.Options], Result],
) -> Result:
    """``drive`` iterates to the end, and reports on the backend ``home``."""
    restriction = Restriction(problem, backend)
    penalty, outputs = problem.penalty, problem.smooth._outputs
    assert penalty is not None
    results: list[Result] = []

    def solved(part: Problem, x: Array | None) -> Result:
        most = options.max_iter
        left = None if most is None else most - sum(result.n_iter for result in results)
        x = x if x is None or outputs == 1 else x.reshape(-1, outputs)
        iterate = setup.start(part, restriction.backend, restriction.backend, x, options.tolerance)
        return drive(iterate, replace(options, max_iter=left))

    x0 = setup.checked_start(x0, problem, home, backend)
    x = None if x0 is None else backend.to_host(x0)
    needed = restriction.needed(penalty, x)
    # After a path, the columns that it kept are the best guess, and cost no pass.
    has_columns = x is not None and restriction.reuse(needed)
    if not has_columns and not restriction.is_dense(needed):
        gradient = restriction.gradients(restriction.null_derivatives(restriction.samples))
        has_columns = restriction.choose(restriction.scores(gradient, penalty), needed)
    while has_columns:
        found = solved(restriction.problem(), None if x is None else restriction.restricted(x))
        results.append(result := restriction.expanded(replace(found, x=home.to_host(found.x))))
        x = result.x.ravel()
        derivatives = restriction.derivatives(restriction.samples, x, result.intercept)
        gradient = restriction.gradients(derivatives)
        if restriction.is_optimal(gradient, derivatives, penalty):
            return replace(_joined(results), x=home.asarray(result.x))
        if result.status in ("iteration_limit", "time_limit"):  # Only its figures are wanted.
            return _joined([*results, solved(problem, x)])
        if len(results) > 1:
            restriction.grow()
        scores = restriction.scores(gradient, penalty)
        has_columns = restriction.choose(scores, restriction.needed(penalty, x))
    return _joined([*results, solved(whole_problem(problem, backend), x)])


def _joined(results: list[Result]) -> Result:
    """The last, with the iterations of all. Only its last residual is that of all columns."""
    first, *later = (result.history for result in results)
    history = {name: np.concatenate([first[name], *(h[name][1:] for h in later)]) for name in first}
    history["iteration"] = np.arange(len(history["iteration"]))
    history["residual"][:-1], history["residual"][-1] = np.nan, results[-1].residual
    return replace(results[-1], history=history, n_iter=len(history["iteration"]) - 1)
