"""The choice of ``alpha``, and of ``l1_ratio``, by cross-validation along paths."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

from .. import _checks
from .._backend import HostArray
from .._solver.result import ConvergenceWarning
from ..losses import Squared
from . import _choice_checks as checks
from . import _placed
from ._base import SparseEstimator
from ._curve import Curve
from ._messages import warn
from ._order_check import order_of_rows
from ._penalty import finite_bounds, penalty_of, reads
from ._robust import RobustTask
from ._scoring import FoldScorer
from ._search import Search, Settings
from ._splits import Splits, Splitter
from ._task import Task
from ._unit_checks import outputs_test, units_of_columns, units_of_outputs

# How often a smoothed loss may be narrowed, each time with a new search.
_MOST_REFINEMENTS = 3


class CrossValidated(SparseEstimator):
    alphas: Any
    min_ratio: float | None
    cv: Any
    select: str
    scoring: Any
    n_jobs: int | None
    shuffle: bool | None
    random_state: Any
    relax: bool
    max_features: int | None

    # With metadata routing, the labels of rows come here unless the user says otherwise.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": True}
    # What an older release's pickle lacks: the fields of its Curve, and of the summary's line.
    _fold_shares: HostArray | None = None
    _fold_floors: HostArray | None = None
    _independent_folds: float | None = None
    _held_out: dict[str, Any] | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        older = {"l1_ratio_": state["l1_ratio"], "relax_": 1.0} if "alpha_" in state else {}
        super().__setstate__(older | state)

    def _curve(self) -> Curve:
        count = self.cv_losses_.shape[1]
        fold_weights = np.ones(count) if self._fold_shares is None else self._fold_shares
        floors = np.zeros(count) if self._fold_floors is None else self._fold_floors
        return Curve(self.cv_losses_, fold_weights, floors, self._independent_folds or count)

    def _refined(self, search: Search) -> Task | None:
        """A task that a search has shown to suit the data better, if there is one."""
        return None

    def _fit_best(self, task: Task, X: Any, y: HostArray, groups: Any, weights: Any) -> Search:
        """It returns the search that chose the model, whose task may be a refined one.

        ``X`` and ``weights`` are as the user gave them, for the splitter and the scorer.
        """
        groups, weights = _placed.on_host(groups), _placed.on_host(weights)
        settings = self._settings(X, y, weights)
        splitter = Splitter(self.cv, self.random_state, X, y, self._strata(y), groups)
        if self.shuffle is not None and not splitter.is_number:
            warn("shuffle is ignored, since cv is not a number of folds.")
        splits = splitter.splits(bool(self.shuffle))
        search = self._best_search(task, splits, settings)
        for _ in range(_MOST_REFINEMENTS):
            if (refined := self._refined(search)) is None:
                break
            search = self._best_search(refined, splits, settings)
        search.settle()
        steering = checks.steering_row(search, self.coef_names_)
        null = search.folds.null_losses()
        self._fit_chosen(search)
        self._keep_curve(search, null)
        if search.folds.failures:
            failed = f"{search.folds.failures} solves on the folds did not converge."
            warn(f"{failed} Raise max_iter or min_ratio.", ConvergenceWarning)
        if text := checks.undefined_scores(search):
            warn(text)
        if groups is None and (text := checks.parted_subjects(search, self._continued_rows(y))):
            warn(text)
        if text := steering or self._doubt(search, splitter, null):
            warn(text)
        return search

    def _settings(self, X: Any, y: HostArray, weights: Any) -> Settings:
        if self.select not in ("best", "1se"):
            raise ValueError(f'select must be "best" or "1se", not {self.select!r}.')
        if self.n_jobs is not None and not _checks.integer("n_jobs", self.n_jobs, -(2**31)):
            raise ValueError("n_jobs must not be 0. Pass None, a number of threads, or -1 for all.")
        if self.shuffle is not None:
            _checks.flag("shuffle", self.shuffle)
        if _checks.flag("relax", self.relax) and finite_bounds(self.penalty).size:
            raise ValueError("relax=True refits without the penalty's bounds. Drop one of the two.")
        most = self.max_features
        return Settings(
            alphas=self.alphas,
            min_ratio=self.min_ratio,
            select=self.select,
            relax=self.relax,
            max_features=None if most is None else _checks.integer("max_features", most, 0),
            sources=self._sources,
            tol=self.tol,
            max_iter=self.max_iter,
            n_jobs=self.n_jobs,
            progress=self.progress,
            scorer=None if self.scoring is None else FoldScorer(self, self.scoring, X, y, weights),
        )

    def _best_search(self, task: Task, splits: Splits, settings: Settings) -> Search:
        """That of the best ``l1_ratio``, which it sets."""
        ratios = np.ravel(self.l1_ratio).tolist()[: None if reads(self, "l1_ratio") else 1]
        if not ratios:
            raise ValueError("l1_ratio is empty. Pass a number from 0 to 1, or a list of them.")
        best: Search | None = None
        for ratio in ratios:
            penalty = penalty_of(self, 1.0, 1.0, ratio, task.factors)._with_lam(1.0)
            search = Search(task, penalty, splits, settings)
            if best is None or search.least < best.least:
                best, self.l1_ratio_ = search, ratio
        assert best is not None
        return best

    def _fit_chosen(self, search: Search) -> None:
        """Solve at the chosen ``alpha`` on all rows, to the full tolerance."""
        task, folds = search.task, search.folds
        self.alphas_ = folds.alphas
        while True:
            self.alpha_ = float(folds.alphas[search.place])
            penalty = search.penalty._with_lam(self.alpha_)
            starts = [folds.path[search.place], *([] if folds.is_convex else [None])]
            self._fit(task, penalty, *starts, progress=False)
            # The path is solved less tightly, and may have lacked a column that is just entering.
            if not (search.place and search.settings.is_too_many(self.coef_)):
                break
            search.place -= 1
        x, c = search.path()
        if search.blend < 1:
            own = task.in_solver_units(self.coef_)
            own, self.intercept_ = search.blended(own, self.intercept_, self._tolerance(task))
            self.coef_ = own * task.factors
        self.relax_ = search.blend
        self.coef_path_, self.intercept_path_ = x * task.factors, c.astype(x.dtype)
        self.coef_path_[search.place] = self.coef_
        self.intercept_path_[search.place] = self.intercept_

    def _keep_curve(self, search: Search, null: HostArray) -> None:
        curve, losses, task = search.curve, search.record.loss_curve(), search.task
        self.cv_losses_, self._fold_shares = curve.losses, curve.fold_weights
        self._fold_floors, self._independent_folds = curve.floors, curve.independent
        name, factor, floor = _measure(task), 1.0, 0.0
        if "deviance" in name or "squared" in name:
            factor = 2.0
            floor = np.average(search.folds.saturated, weights=losses.fold_weights)
        self._held_out = {
            "name": name,
            "factor": factor,
            "floor": float(floor),
            "mean": factor * float(losses.mean[search.place] - floor),
            "error": factor * float(losses.error[search.place]),
            "null": factor * float(np.average(null, weights=losses.fold_weights) - floor),
        }

    def _doubt(self, search: Search, splitter: Splitter, null: HostArray) -> str | None:
        """The first reason to doubt the choice. Later ones would mostly follow from it."""
        task, names = search.task, self.coef_names_
        if text := checks.end_of_grid(search) or checks.unscored_rows(task):
            return text
        may_shuffle = self.shuffle is None and splitter.is_number
        if may_shuffle and (text := order_of_rows(search, splitter)):
            return text
        if len(task.targets) > 1 and not hasattr(self, "classes_"):
            test = outputs_test(search)
            if text := units_of_outputs(test, self._output_labels(), self._shares_columns):
                return text
        if self._may_have_units and not search.is_cut:
            text = self._dropped_for_units(task) or units_of_columns(search, names)
        return text or checks.one_error_rule(search, null) or checks.empty_model(search, names)


def _measure(task: Task) -> str:
    """The usual name of what scores held-out rows."""
    if isinstance(task, RobustTask):
        return "Student-t loss of the inliers"
    if type(task.score) is Squared:
        return "mean squared error"
    if task.score.coupling == "rows":
        return "partial deviance per event"
    if task.score.unit_dispersion or task.score.regression_name:
        return "mean deviance"
    return "pinball loss" if hasattr(task.score, "_pinball") else "mean loss"
