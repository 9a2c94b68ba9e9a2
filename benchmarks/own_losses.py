"""The time of a user's loss, which gives only its three formulas, over that of the built-in one."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sbcpn_xp import LinearModel, Problem, losses, penalties, solve, solve_path
from sbcpn_xp.estimators import SparseRegressorCV

from . import common, path_cases


class Own(losses.Loss):
    """The same formulas, so that only the route and the search for its facts can differ."""

    def __init__(self, loss: losses.Loss, convex: bool) -> None:
        self._loss, self._convex = loss, convex

    @property
    def convex(self) -> bool:
        return self._convex

    def value(self, z: Any, b: Any) -> Any:
        return self._loss.value(z, b)

    def derivative(self, z: Any, b: Any) -> Any:
        return self._loss.derivative(z, b)

    def second_derivative(self, z: Any, b: Any) -> Any:
        return self._loss.second_derivative(z, b)


def _problem(X: Any, y: Any, loss: losses.Loss, lam: float = 1.0) -> Problem:
    return Problem(LinearModel(X, y, loss, intercept=True), penalties.L1(lam))


def _jobs(X: Any, y: Any, loss: losses.Loss) -> dict[str, Any]:
    """Each takes a loss."""
    options = {"min_ratio": 0.01, "tol": path_cases.ACCURACY}
    lams = solve_path(_problem(X, y, loss), **options).lams
    return {
        "solve": lambda loss: solve(_problem(X, y, loss, lams[50])),
        "path": lambda loss: solve_path(_problem(X, y, loss), **options),
        "CV": lambda loss: SparseRegressorCV(loss, alphas=lams[::3]).fit(X, y),
    }


def rows(folder: Path) -> Iterator[dict[str, Any]]:
    for name, loss in (
        ("cancer", losses.Logistic()),
        ("colon", losses.Logistic()),
        ("a9a", losses.Logistic()),
        ("rcv1", losses.Logistic()),
        ("diabetes", losses.Poisson()),
        ("diabetes", losses.Huber(30.0)),
        ("riboflavin", losses.Huber(0.5)),
        ("diabetes", losses.Squared()),
        ("riboflavin", losses.Squared()),
    ):
        case = path_cases.build(name, folder)
        y = np.round(np.exp(case.y / case.y.std())) if loss == losses.Poisson() else case.y
        row = {"data": name, "loss": type(loss).__name__}
        for title, job in _jobs(case.X, y, loss).items():
            sides = {"built-in": loss, "own": Own(loss, True), "not said convex": Own(loss, False)}
            repeats = 1 if name in ("a9a", "rcv1") and title == "CV" else 3
            times = common.alternate({k: partial(job, v) for k, v in sides.items()}, repeats)
            ratios = (times[side] / times["built-in"] for side in list(sides)[1:])
            row[title] = " / ".join(f"{ratio:.2f}" for ratio in ratios)
        yield row


if __name__ == "__main__":
    options = common.parser(__doc__, backend=False).parse_args()
    warnings.simplefilter("ignore", UserWarning)
    common.report("own-losses", rows(options.data), options.out)
