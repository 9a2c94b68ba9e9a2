"""Solutions for a sequence of penalty strengths."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._backend import Array, HostArray, backend_of
from .._method import Method
from .._optimality import Tolerance
from .._problem import LinearModel, Problem
from .._progress import Bar
from .._solver import setup
from .._solver.boundary import Boundary
from .._solver.restriction import is_streamed
from .._solver.result import ConvergenceWarning, Result, State
from ..penalties._base import Scaled
from .sequential import threshold
from .streamed import batch_of


@dataclass(frozen=True, eq=False)
class PathResult:
    """``results[i]`` is the solve at ``lams[i]``."""

    lams: HostArray
    results: list[Result]

    @property
    def coefficients(self) -> Array:
        """The solutions, stacked along a new first axis."""
        backend = backend_of(self.results[0].x)
        with backend.running():
            return backend.xp.stack([result.x for result in self.results])

    def __repr__(self) -> str:
        converged = sum(result.converged for result in self.results)
        return (
            f"PathResult: {len(self.lams)} values of lam from {self.lams[0]:.4g} to "
            f"{self.lams[-1]:.4g}, {converged} converged"
        )


def lambda_max(problem: Problem) -> float:
    """The smallest ``lam`` at which ``x = 0`` is stationary for the problem's kind of penalty.

    The intercept, and any coordinates whose weight is zero, are fitted first.
    """
    return _lambda_max_from(Boundary(problem).problem, None)


def _lambda_max_from(problem: Problem, like: Any) -> float:
    """``like`` tells a ``SmoothFunction`` its backend."""
    home, _ = setup.backends(problem, None, like)
    if problem.penalty is None:
        raise ValueError("lambda_max needs a problem with a penalty, such as penalties.L1(1.0).")
    with home.running():
        if is_streamed(problem, home) and isinstance(problem.penalty, Scaled):
            options = setup.checked_options(None, 1e-6, None, None, None, 0, None)
            return batch_of(problem, home, options, time.perf_counter()).lambda_max()
        return threshold(problem._g, setup.start(problem, home, home, None, Tolerance(1e-6)))


def default_ratio(wide: bool) -> float:
    """The end of a grid over its start. With more columns than rows, fits overfit sooner."""
    return 1e-2 if wide else 1e-3


def default_grid(top: float, count: int, min_ratio: float) -> HostArray:
    # If the gradient at zero vanishes, every lam gives zero.
    return (top or 1.0) * np.geomspace(1.0, min_ratio, count)


def checked_lams(name: str, lams: Any) -> HostArray:
    values = np.array(_checks.parameter(name, lams))
    if values.ndim != 1 or not len(values) or not ((values >= 0) & (values < np.inf)).all():
        raise ValueError(f"{name} must be a sequence of one or more finite numbers, none negative.")
    return values


def solve_path(
    problem: Problem,
    lams: Any = None,
    *,
    n_lams: int = 100,
    min_ratio: float | None = None,
    method: Method | None = None,
    backend: str | None = None,
    x0: Any = None,
    tol: float = 1e-6,
    atol: float | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    seed: int | None = 0,
    callback: Callable[[State], Any] | None = None,
    progress: bool = False,
) -> PathResult:
    """Solve ``problem`` with each of ``lams`` in place of its penalty's ``lam``.

    The solves run from the largest ``lam`` down, each starting from the last, and are reported
    in the order given. By default there are ``n_lams`` values, evenly spaced in the logarithm
    from ``lambda_max`` down to ``min_ratio`` times it: 0.01 with more columns than rows, else
    0.001. ``max_time`` bounds the whole path and ``max_iter`` each solve. A callback that
    returns ``True`` ends the path, with the solves so far. The rest is as for ``solve``.
    """
    started = time.perf_counter()
    options = setup.checked_options(method, tol, atol, max_iter, max_time, seed, callback)
    boundary = Boundary(problem, x0)
    problem, x0, options = boundary.problem, boundary.x0, boundary.watched(options)
    home, working = setup.backends(problem, backend, x0)
    if problem.penalty is None:
        raise ValueError("solve_path needs a problem with a penalty, such as penalties.L1(1.0).")
    problem.penalty._with_lam(1.0)
    grid = None if lams is None else checked_lams("lams", lams)
    count = _checks.integer("n_lams", n_lams) if grid is None else len(grid)
    if min_ratio is not None:
        _checks.number("min_ratio", min_ratio, above=0, at_most=1)
    with Bar(progress, "path", count) as bar, working.running():
        start = setup.checked_start(x0, problem, home, working)
        starts = None if start is None else start[None, :]
        batch = batch_of(problem, working, options, started, starts=starts)
        if grid is None:
            model = problem.smooth
            wide = isinstance(model, LinearModel) and model.shape[0] < model.n
            top = batch.lambda_max() if x0 is None else _lambda_max_from(problem, x0)
            grid = default_grid(top, count, min_ratio or default_ratio(wide))
        order, solved = np.argsort(-grid, kind="stable"), []
        for solutions in batch.solve(grid[order]):
            solved += solutions.results(home)
            bar.advance(len(solutions.positions), lam=grid[order[len(solved) - 1]])
    places = np.argsort(order[: len(solved)])
    path = PathResult(grid[order[places]], [boundary.restored(solved[i]) for i in places])
    if failed := [r for r in solved if r.status not in ("converged", "callback")]:
        text = f"{len(failed)} of {len(solved)} solves did not converge. {failed[0].message}"
        warnings.warn(text, ConvergenceWarning, stacklevel=2)
    return path
