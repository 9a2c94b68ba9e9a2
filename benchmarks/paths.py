"""A 100-point lasso path against celer and scikit-learn, and MCP and SCAD against skglm."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sbcpn_xp import LinearModel, Problem, losses, penalties, solve, solve_path

from . import cases, common
from .judge import Case

# The largest violation, as a fraction of lam, at every point of a path.
_ACCURACY = 1e-4


def _data(options: argparse.Namespace) -> Iterator[tuple[str, Any, Any]]:
    yield "rcv1", *cases.load(options.data, "rcv1")
    yield "leukemia", *cases.standardised(*cases.load(options.data, "leukemia"))
    yield "dense 500 x 5000", *cases.correlated(500, 5000, 0.5)


def _loosest(
    run: Callable[[float], Any], passes: Callable[[Any], bool], tol: float
) -> Callable[[], Any]:
    while not passes(run(tol)):
        tol /= 10**0.5
        if tol < 1e-15:
            raise SystemExit("A solver did not reach the accuracy at any tolerance.")
    return partial(run, tol)


def _lasso_row(name: str, A: Any, b: Any, backend: str) -> dict[str, Any]:
    from celer import celer_path
    from sklearn.linear_model import lasso_path

    case = Case(name, A, b, "squared").at_fraction(1.0)
    lams = case.lam * np.geomspace(1, 0.01, 100)

    def ours(tol: float) -> Any:
        problem = Problem(LinearModel(A, b, losses.Squared()), penalties.L1(1.0))
        return solve_path(problem, lams, tol=tol, backend=backend).coefficients

    def passes(xs: Any) -> bool:
        errors = (replace(case, lam=lam).error(x) for lam, x in zip(lams, xs, strict=True))
        return max(errors) <= _ACCURACY / 1e-5

    runs = {
        "sbcpn_xp": _loosest(ours, passes, _ACCURACY),
        "celer": _loosest(
            lambda tol: (
                celer_path(A, b, "lasso", alphas=lams, tol=tol, max_iter=1000, prune=True)[1].T
            ),
            passes,
            1e-5,
        ),
        "scikit-learn": _loosest(
            lambda tol: lasso_path(A, b, alphas=lams, tol=tol, max_iter=10**6)[1].T, passes, 1e-5
        ),
    }
    times = common.alternate(runs, 3)
    return (
        {"data": name}
        | times
        | {"lead": min(times["celer"], times["scikit-learn"]) / times["sbcpn_xp"]}
    )


def _folded_row(name: str, A: Any, b: Any, kind: str, gamma: float) -> dict[str, Any]:
    from skglm import datafits, solvers
    from skglm import penalties as theirs

    case = Case(name, A, b, "squared").at_fraction(0.05)
    lam, start = case.lam, case.lam * (kind == "SCAD")

    def slopes(size: Any) -> Any:
        return lam * np.clip((gamma * lam - size) / (gamma * lam - start), 0, 1)

    def passes(x: Any) -> bool:
        g = case.gradient(x)
        gaps = np.where(x == 0, abs(g) - lam, abs(g + np.sign(x) * slopes(abs(x))))
        return bool(gaps.max() <= 1e-5 * lam)

    def objective(x: Any) -> str:
        t = np.minimum(abs(x), gamma * lam)
        area = lam * t - np.maximum(t - start, 0) * (lam - slopes(t)) / 2
        return f"{case.loss_value(A @ x) + area.sum():.6g}"

    def ours(tol: float) -> Any:
        penalty = getattr(penalties, kind)(lam, gamma)
        return solve(Problem(LinearModel(A, b, losses.Squared()), penalty), tol=tol).x

    def skglm(tol: float) -> Any:
        penalty = (theirs.SCAD if kind == "SCAD" else theirs.MCPenalty)(lam, gamma)
        solver = solvers.AndersonCD(tol=tol * lam, fit_intercept=False, max_iter=1000)
        return solver.solve(A, b, datafits.Quadratic(), penalty)[0]

    runs = {"sbcpn_xp": _loosest(ours, passes, 1e-5), "skglm": _loosest(skglm, passes, 1e-4)}
    row = {"data": name, "penalty": kind} | common.alternate(runs)
    return row | {f"{k}'s objective": objective(run()) for k, run in runs.items()}


def main() -> None:
    options = common.parser(__doc__).parse_args()
    warnings.simplefilter("ignore")
    common.report("paths", (_lasso_row(*d, options.backend) for d in _data(options)), options.out)
    # skglm's coordinate steps need standardised columns for these values of gamma.
    kinds, dense = (("MCP", 3.0), ("SCAD", 3.7)), list(_data(options))[1:]
    common.report("folded", (_folded_row(*d, *kind) for d in dense for kind in kinds), options.out)


if __name__ == "__main__":
    main()
