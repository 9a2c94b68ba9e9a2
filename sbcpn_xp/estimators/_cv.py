"""The choice of ``alpha``, and of ``l1_ratio``, by cross-validation along paths."""

from __future__ import annotations

import copy
import inspect
import numbers
from typing import Any, ClassVar

import numpy as np
from sklearn.base import is_classifier, is_regressor
from sklearn.metrics import get_scorer
from sklearn.model_selection import GroupKFold, StratifiedGroupKFold, check_cv

from .. import _checks
from .._backend import HostArray
from .._progress import Bar
from .._solver.result import ConvergenceWarning
from ..operators._host_view import HostView
from ..penalties import Penalty
from . import _frames, _placed
from ._base import SparseEstimator
from ._folds import Folds, Scorer
from ._grid import Grid, choices, mean_and_error
from ._messages import warn
from ._penalty import penalty_of
from ._quantile import sharpened
from ._task import Task

# The share by which the held-out loss must still change at a grid's end, to earn a warning.
_ALARMING = 0.02
_MOST_SHARPENINGS = 3


class CrossValidated(SparseEstimator):
    alphas: Any
    min_ratio: float | None
    cv: Any
    select: str
    scoring: Any
    n_jobs: int | None

    # With metadata routing, the labels of rows come here unless the user says otherwise.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": True}
    _fold_shares: HostArray | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        older = {"l1_ratio_": state["l1_ratio"]} if "alpha_" in state else {}
        super().__setstate__(older | state)

    def _curve(self) -> tuple[HostArray, HostArray]:
        """The mean held-out loss at each of ``alphas_``, and its standard error."""
        even = np.ones(self.cv_losses_.shape[1])
        return mean_and_error(
            self.cv_losses_, even if self._fold_shares is None else self._fold_shares
        )

    def _choices(self) -> tuple[int, int]:
        return choices(*self._curve())

    def _fit_best(self, task: Task, X: Any, y: HostArray, groups: Any, weights: Any) -> None:
        """``X`` and ``weights`` are as the user gave them, for the splitter and the scorer."""
        if self.select not in ("best", "1se"):
            raise ValueError(f'select must be "best" or "1se", not {self.select!r}.')
        if self.n_jobs is not None and not _checks.integer("n_jobs", self.n_jobs, -(2**31)):
            raise ValueError("n_jobs must not be 0. Pass None, a number of threads, or -1 for all.")
        groups, weights = _placed.on_host(groups), _placed.on_host(weights)
        splits, scorer = self._splits(X, y, groups), self._scorer(X, y, weights)
        least, penalty, folds, grid = self._search(task, splits, scorer)
        for _ in range(_MOST_SHARPENINGS if self.loss == "quantile" else 0):
            held_out = mean_and_error(folds.losses, folds.shares)[0].min()
            if not (sharper := sharpened(task, float(held_out))):
                break
            least, penalty, folds, grid = self._search(task := sharper, splits, scorer)
        self.alphas_, self._fold_shares = folds.alphas, folds.shares
        self.cv_losses_ = -folds.scores if scorer else folds.losses
        self._check_choice(task, folds, grid, least)
        place = grid.caught_up(self._choices()[self.select == "1se"])
        self.alpha_ = float(self.alphas_[place])
        self._fit(task, penalty._with_lam(self.alpha_), folds.path[place], progress=False)
        self.coef_path_ = folds.path * task.factors
        self.coef_path_[place] = self.coef_

    def _search(
        self, task: Task, splits: list[tuple[Any, Any]], scorer: Scorer | None
    ) -> tuple[float, Penalty, Folds, Grid]:
        """The paths for the best ``l1_ratio``, after their least mean held-out loss."""
        reads_ratio = self.penalty in ("elastic_net", "sparse_group")
        ratios = np.ravel(self.l1_ratio).tolist()[: None if reads_ratio else 1]
        if not ratios:
            raise ValueError("l1_ratio is empty. Pass a number from 0 to 1, or a list of them.")
        best: tuple[float, float, Penalty, Folds, Grid] | None = None
        for ratio in ratios:
            penalty = penalty_of(self, 1.0, 1.0, ratio, task.factors)._with_lam(1.0)
            folds = Folds(task, penalty, splits, self.tol, self.max_iter, scorer)
            grid = Grid(task, penalty, folds, self.alphas, self.min_ratio)
            with Bar(
                self.progress, "CV", len(folds.shares) * len(grid.planned) * task.problems
            ) as bar:
                while len(alphas := grid.next_alphas()):
                    folds.extend(alphas, self.n_jobs, bar)
            mean = mean_and_error(-folds.scores if scorer else folds.losses, folds.shares)[0]
            least = float(np.nan_to_num(mean, nan=np.inf, posinf=np.inf).min())
            best = (least, ratio, penalty, folds, grid) if best is None or least < best[0] else best
        assert best is not None
        least, self.l1_ratio_, penalty, folds, grid = best
        return least, penalty, folds, grid

    def _splits(self, X: Any, y: HostArray, groups: Any) -> list[tuple[Any, Any]]:
        splitter = self.cv
        rows = X if hasattr(X, "shape") and not isinstance(X, HostView) else np.empty((len(y), 1))
        strata = self._strata(y)
        even, y = strata is not None, y if strata is None else strata
        if groups is None:
            return list(check_cv(splitter, y, classifier=even).split(rows, y))
        if splitter is None or isinstance(splitter, numbers.Integral):
            splitter = (StratifiedGroupKFold if even else GroupKFold)(splitter or 5)
        return list(check_cv(splitter).split(rows, y, groups))

    def _scorer(self, X: Any, y: HostArray, weights: Any) -> Scorer | None:
        if self.scoring is None:
            return None
        if not (isinstance(self.scoring, str) or callable(self.scoring)):
            raise TypeError('scoring must be one scorer: a name like "r2", or a function.')
        scorer, held_out = get_scorer(self.scoring), {}
        weighs = weights is not None and "sample_weight" in inspect.signature(scorer).parameters

        def score(rows: HostArray, x: HostArray, intercepts: HostArray, z: HostArray) -> float:
            if id(rows) not in held_out:
                held_out[id(rows)] = (
                    _placed.take_rows(X, rows)
                    if isinstance(X, HostView)
                    else _frames.take_rows(X, rows)
                )
            model, flat = copy.copy(self), len(x) == 1 and not is_classifier(self)
            model.coef_, model.intercept_ = (x[0], intercepts[0]) if flat else (x, intercepts)
            # The scores are known, and hold the offset, which a scorer could not pass.
            model._known_scores = held_out[id(rows)], z[0] if flat else z.T
            more = {"sample_weight": np.broadcast_to(weights, len(y))[rows]} if weighs else {}
            return float(scorer(model, held_out[id(rows)], y[rows], **more))

        return score

    def _check_choice(self, task: Task, folds: Folds, grid: Grid, least: float) -> None:
        if folds.failures:
            text = f"{folds.failures} solves on the folds did not converge."
            warn(f"{text} Raise max_iter or min_ratio.", ConvergenceWarning)
        steering = None if self.scoring is not None else grid.steering_row()
        if steering or not np.isfinite(least):
            row, overflows = steering or (folds.worst_row(0), True)
            targets = ", ".join(
                f"{y:g}"
                for y in np.ravel(task.targets[0, row] if task.joint is None else task.joint[row])
            )
            fault = "overflows" if overflows else "decides alpha alone"
            text = (
                f"The held-out loss of row {row} (from 0) {fault}. "
                f"It has {self._oddest_cell(task, row)} and y = {targets}. "
                "Correct or drop that row, or transform the column."
            )
            if not np.isfinite(least) and self.scoring is not None:
                text = "scoring is not finite at any alpha. Choose another, or larger folds."
            if overflows:
                raise ValueError(text)
            warn(text + ' loss="tukey" resists such rows.' * is_regressor(self))
            return
        mean, best = self._curve()[0], self._choices()[0]
        at_end = best == len(mean) - 1 or (
            grid.is_default and mean[-1] <= mean[best] + 1e-9 * abs(mean[best])
        )
        if at_end and self.alphas_[-1] > 0 and grid.falls_short(_ALARMING):
            remedy = "smaller alphas" if grid.is_given else "a smaller min_ratio"
            warn(
                f"The best alpha, {self.alphas_[best]:.3g}, is the smallest that was tried, and a "
                f"smaller one may fit better. Pass {remedy}, or standardize=True if the columns "
                "differ in their units."
            )
        elif (
            grid.is_given
            and best == 0 < len(mean) - 1
            and folds.path[0].any()
            and mean[1] - mean[0] > _ALARMING * abs(mean[0])
        ):
            warn(
                f"The best alpha, {self.alphas_[0]:.3g}, is the largest that was tried. "
                "Pass larger alphas too."
            )

    def _oddest_cell(self, task: Task, row: int) -> str:
        marker = np.zeros(task.data.shape[0], task.backend.precision)
        marker[row] = 1
        cells = task.data.rmatvec(marker)
        means = task.data.rmatvec(task.shares.astype(marker.dtype))
        j = int(np.argmax(np.abs(cells - means) / np.where(task.spreads > 0, task.spreads, np.inf)))
        return f"{self.coef_names_[j]} = {cells[j]:g}"
