"""What the four estimators share: checks, the penalty, and one fit for each column of targets."""

from __future__ import annotations

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

from .. import _checks, penalties
from .._backend import HostArray
from .._problem import LinearModel, Problem
from .._solver.driver import solve
from .._solver.result import Result
from ..losses import Loss
from ..penalties import Penalty

FLOATS = [np.float64, np.float32]


@dataclass(frozen=True)
class Task:
    """Checked data. ``targets`` has one vector for each model to fit."""

    X: Any
    targets: list[HostArray]
    weights: HostArray | None
    loss: Loss
    # The convex loss whose fit starts a nonconvex one, and the loss that scores held-out rows.
    pilot: Loss | None
    score: Loss

    def rows(self, kept: HostArray) -> Task:
        weights = None if self.weights is None else self.weights[kept]
        targets = [b[kept] for b in self.targets]
        return Task(self.X[kept], targets, weights, self.loss, self.pilot, self.score)

    def problem(self, b: HostArray, loss: Loss, penalty: Penalty, intercept: bool) -> Problem:
        model = LinearModel(self.X, b, loss, weights=self.weights, intercept=intercept)
        return Problem(model, penalty)


def by_name(kind: str, name: object, known: dict[str, Any]) -> Any:
    if not isinstance(name, str) or name not in known:
        raise ValueError(f"{kind} must be one of {', '.join(known)}, or an object; got {name!r}.")
    return known[name]


class SparseEstimator(BaseEstimator):  # type: ignore[misc]
    loss: Any
    penalty: Any
    l1_ratio: float
    groups: Any
    gamma: float | None
    fit_intercept: bool
    backend: str | None
    tol: float | None
    max_iter: int | None
    warm_start: bool
    progress: bool
    coef_: HostArray
    intercept_: Any

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An older release's pickle lacks the newer arguments, whose defaults keep its meaning.
        arguments = inspect.signature(type(self)).parameters.values()
        defaults = {a.name: a.default for a in arguments if a.default is not a.empty}
        super().__setstate__(defaults | state)

    def _keep(self, arguments: dict[str, Any]) -> None:
        """Store the constructor's arguments untouched, as scikit-learn asks."""
        for name in self._get_param_names():
            setattr(self, name, arguments[name])

    def _validated(self, X: Any, y: Any, weights: Any, **checks: Any) -> tuple[Any, Any, Any]:
        X, y = validate_data(self, X, y, accept_sparse=["csc", "csr"], dtype=FLOATS, **checks)
        if weights is not None:
            weights = _check_sample_weight(weights, X, dtype=X.dtype, ensure_non_negative=True)
            if not weights.any():
                raise ValueError("sample_weight is all zero. Give some rows a positive weight.")
        return X, y, weights

    def _penalty(self, alpha: float | None, default: float = 1.0) -> Penalty:
        if alpha is not None:
            alpha = _checks.number("alpha", alpha, at_least=0)
        if isinstance(self.penalty, Penalty):
            keeps_own = alpha is None or not hasattr(self.penalty, "lam")
            return self.penalty if keeps_own else self.penalty._with_lam(alpha or 0.0)
        lam, shape = (
            default if alpha is None else alpha,
            () if self.gamma is None else (self.gamma,),
        )
        makers = {
            "l1": lambda: penalties.L1(lam),
            "l2": lambda: penalties.SquaredL2(lam),
            "elastic_net": lambda: penalties.ElasticNet(lam, self.l1_ratio),
            "group_l2": lambda: penalties.GroupL2(lam, self.groups),
            "sparse_group": lambda: penalties.SparseGroup(lam, self.groups, self.l1_ratio),
            "mcp": lambda: penalties.MCP(lam, *shape),
            "scad": lambda: penalties.SCAD(lam, *shape),
        }
        penalty: Penalty = by_name("penalty", self.penalty, makers)()
        return penalty

    def _tolerance(self, X: Any) -> float:
        if self.tol is not None:
            return self.tol
        return 1e-8 if X.dtype == np.float64 else 1e-4

    def _fit(self, task: Task, penalty: Penalty, progress: bool) -> None:
        shape = len(task.targets), task.X.shape[1]
        known = np.atleast_2d(getattr(self, "coef_", []))
        starts = known if self.warm_start and known.shape == shape else [None] * shape[0]
        options: dict[str, Any] = {"backend": self.backend, "max_iter": self.max_iter}
        results: list[Result] = []
        for b, x0 in zip(task.targets, starts, strict=True):
            if x0 is None and task.pilot is not None:
                problem = task.problem(b, task.pilot, penalty, self.fit_intercept)
                x0 = solve(problem, tol=self._tolerance(task.X), backend=self.backend).x
            problem = task.problem(b, task.loss, penalty, self.fit_intercept)
            results.append(
                solve(problem, x0=x0, tol=self._tolerance(task.X), progress=progress, **options)
            )
        self.coef_ = np.stack([result.x for result in results])
        self.intercept_ = np.array([result.intercept for result in results], task.X.dtype)
        # As scikit-learn counts, the pass that finds a start optimal is an iteration.
        self.n_iter_ = max(1, *(result.n_iter for result in results))
        self.converged_ = all(result.converged for result in results)

    def _scores(self, X: Any) -> HostArray:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=["csr", "csc", "coo"], dtype=FLOATS, reset=False)
        scores: HostArray = X @ self.coef_.T + self.intercept_
        return scores
