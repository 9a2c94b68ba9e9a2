"""The choice of ``alpha`` by cross-validation along warm-started paths."""

from __future__ import annotations

import math
import time
import warnings
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv

from .. import _checks
from .._backend import HostArray
from .._path import checked_lams, default_grid, default_ratio, lambda_max, trace
from .._progress import Bar
from .._solver import setup
from .._solver.result import ConvergenceWarning, Result
from ..losses import Loss
from ..penalties import L1, Penalty, SquaredL2
from ._base import SparseEstimator, Task

# Held-out losses need far less accuracy than coefficients do, and starting points less still.
_FOLD_TOLERANCE, _PILOT_TOLERANCE = 1e-3, 3e-2
_ALPHAS_PER_DECADE = 12


class CrossValidated(SparseEstimator):
    alphas: Any
    min_ratio: float | None
    cv: Any

    def _fit_best(self, task: Task, y: HostArray) -> None:
        penalty = self._penalty(1.0)._with_lam(1.0)
        alphas = self._grid(task, penalty)
        folds = list(check_cv(self.cv, y, classifier=is_classifier(self)).split(task.X, y))
        table, shares, failures = [], [], 0
        with Bar(self.progress, "CV", len(folds) * len(alphas) * len(task.targets)) as bar:
            for train, test in folds:
                fitting, held_out = task.rows(train), task.rows(test)
                if any(t.weights is not None and not t.weights.any() for t in (fitting, held_out)):
                    continue
                weights = (
                    np.ones(len(held_out.targets[0]))
                    if held_out.weights is None
                    else held_out.weights
                )
                total = np.zeros(len(alphas))
                for b, unseen in zip(fitting.targets, held_out.targets, strict=True):
                    for i, fit in enumerate(self._path(fitting, b, penalty, alphas, bar)):
                        with np.errstate(over="ignore"):
                            values = task.score.value(held_out.X @ fit.x + fit.intercept, unseen)
                        total[i] += np.average(values[weights > 0], weights=weights[weights > 0])
                        # A fold may lack a rare class, which leaves its intercept unbounded.
                        failures += fit.status not in ("converged", "unbounded")
                table.append(total)
                shares.append(weights.sum())
        if not table:
            raise ValueError("No fold has weight in both of its parts. Change cv or sample_weight.")
        if failures:
            text = f"{failures} solves on the folds did not converge. Raise max_iter or min_ratio."
            warnings.warn(text, ConvergenceWarning, stacklevel=3)
        self.alphas_, self.cv_losses_ = alphas, np.transpose(table)
        self.alpha_ = float(alphas[np.argmin(np.average(table, axis=0, weights=shares))])
        self._fit(task, penalty._with_lam(self.alpha_), progress=False)

    def _grid(self, task: Task, penalty: Penalty) -> HostArray:
        if np.ndim(self.alphas):
            return np.sort(checked_lams("alphas", self.alphas))[::-1]
        m, n = task.X.shape
        # Weights count as repeated rows.
        rows = (
            m if task.weights is None else max(task.weights.sum(), np.count_nonzero(task.weights))
        )
        loss = task.pilot or task.loss
        # Outliers do not inflate a robust loss's lambda_max, so it starts to overfit sooner.
        ratio = 0.05 if loss._robust and rows < n else default_ratio(rows < n)
        if isinstance(penalty, SquaredL2):
            # No ridge gives zero, so the grid starts where it outweighs the data's curvature.
            model: Any = task.problem(task.targets[0], loss, L1(1.0), False).smooth
            top, ratio = 10 * float(model._norms @ model._norms), 1e-6
        else:
            top = max(
                lambda_max(task.problem(b, loss, penalty, self.fit_intercept)) for b in task.targets
            )
        if self.min_ratio is not None:
            ratio = _checks.number("min_ratio", self.min_ratio, above=0, at_most=1)
        count = (
            1 + round(-_ALPHAS_PER_DECADE * math.log10(ratio))
            if self.alphas is None
            else self.alphas
        )
        return default_grid(top, _checks.integer("alphas", count), ratio)

    def _path(
        self, task: Task, b: HostArray, penalty: Penalty, alphas: HostArray, bar: Bar
    ) -> list[Result]:
        def along(loss: Loss, tol: float, bar: Bar, starts: list[Result] | None) -> list[Result]:
            problem = task.problem(b, loss, penalty, self.fit_intercept)
            options = setup.checked_options(None, tol, None, self.max_iter, None, 0, None)
            home, working = setup.backends(problem, self.backend, None)
            with working.running():
                iterate = setup.start(problem, home, working, None, options.tolerance)
                now = time.perf_counter()
                return list(trace(problem, iterate, alphas, options, home, now, bar, starts))

        starts = None if task.pilot is None else along(task.pilot, _PILOT_TOLERANCE, Bar(), None)
        return along(task.loss, _FOLD_TOLERANCE if self.tol is None else self.tol, bar, starts)
