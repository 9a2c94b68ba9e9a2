"""Sparse and robust regression."""

from __future__ import annotations

import copy
import math
from dataclasses import fields
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from .. import _checks, losses
from .._backend import HostArray
from .._solver.driver import solve
from .._solver.result import Result
from ..penalties import Penalty
from . import _dispersion, _frames, _placed, _precision, _quantile, _robust
from ._base import SparseEstimator
from ._cv import CrossValidated
from ._help import explain
from ._links import has_log_link
from ._messages import warn
from ._penalty import by_name, finite_bounds
from ._row_checks import paired_with, unlogged_exposure
from ._search import Search
from ._task import Task

# The losses that are known by name, and need nothing but their fields of the estimator's arguments.
_PLAIN = {
    kind.regression_name: kind
    for kind in (getattr(losses, name) for name in losses.__all__)
    if kind.regression_name
}


class _Regressor(RegressorMixin, SparseEstimator):  # type: ignore[misc]
    scale: float | None
    power: float
    quantile: float
    dispersion: float | None

    # How far the final fit may move an estimated dispersion.
    _dispersion_leeway = math.inf

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self._refuses_negatives()
        # scikit-learn's check of several outputs passes negative targets to every loss.
        tags.target_tags.multi_output = not tags.target_tags.positive_only
        return tags

    @property
    def _is_robust(self) -> bool:  # type: ignore[override]
        return isinstance(self.loss, str) and self.loss in _robust.ROBUST

    def _plain_loss(self) -> losses.Loss | None:
        """The loss, unless it is one that is set to the data's scale."""
        if isinstance(self.loss, losses.Loss):
            return self.loss
        if self.loss == "negative_binomial":
            # Until it is estimated, any dispersion gives the domain and the link.
            found = float(np.max(vars(self).get("dispersion_", 1.0)))
            given = found if self.dispersion is None else self.dispersion
            return _dispersion.loss_for(_checks.number("dispersion", given, at_least=0))
        kind = by_name("loss", self.loss, _PLAIN | dict.fromkeys([*_robust.ROBUST, "quantile"]))
        if kind is None:
            return None
        loss: losses.Loss = kind(**{f.name: getattr(self, f.name) for f in fields(kind)})
        return loss

    @property
    def _estimates_dispersion(self) -> bool:
        return bool(self.loss == "negative_binomial" and self.dispersion is None)

    def _refuses_negatives(self) -> bool:
        try:
            loss = self._plain_loss()
        except (TypeError, ValueError):  # It is for fit to say what is wrong with the arguments.
            return False
        try:
            (loss or losses.Squared()).check_targets(-np.ones(1))
        except ValueError:
            return True
        return False

    def _task(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> tuple[Task, HostArray]:
        """Also each output's unit in the task."""
        return self._at_scale(self._read(X, y, sample_weight, offset))

    def _read(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> Task:
        """The task, with the squared loss in place of one that is set to the data's scale."""
        y = _placed.on_host(y)
        self._output_names = _frames.output_names(y)
        shape = y.shape if hasattr(y, "shape") else np.asarray(y).shape
        checks = {"y_numeric": True, "multi_output": len(shape) == 2 and shape[1] > 1}
        X, y, weights = self._validated(X, y, sample_weight, **checks)
        self._dtype, y = X.dtype.name, np.atleast_2d(_checks.real_array("y", y).T)
        loss = self._plain_loss()
        if loss is not None and loss.coupling:
            raise ValueError(
                f"{loss} is no loss for regression. Use SparseCox or SparseClassifier."
            )
        if self.scale is not None and (loss is not None or self.loss == "quantile"):
            warn("scale is ignored, since only a robust loss given by name reads it.")
        if loss is not None:
            loss.check_targets(y.T)
            targets = y.astype(X.dtype, copy=False)
            task = self._plain_task(X, targets, weights, offset, loss)
            if task.offset is not None and has_log_link(loss):
                offsets = np.broadcast_to(task.offsets, y.shape)
                if text := unlogged_exposure(y[0], offsets[0], task.row_weights):
                    warn(text)
            return task
        if getattr(X, "is_streamed", False):  # Its tiles are cast as they are read: no copy.
            X = X.astype(float)
        # The targets keep their digits, since they may show that the fit needs float64.
        return self._plain_task(X, y.astype(float, copy=False), weights, offset, losses.Squared())

    def _at_scale(self, task: Task) -> tuple[Task, HostArray]:
        if self.loss == "quantile":
            level = _checks.number("quantile", self.quantile, above=0, below=1)
            scaled = _quantile.quantile_task(_precision.in_double(task), level)
            task = _precision.in_own_precision(scaled, task, _quantile.noise_of(scaled), self.tol)
        elif self._estimates_dispersion:
            task = _dispersion.of_null_model(task)
        elif self._is_robust:
            scale = None if self.scale is None else _checks.number("scale", self.scale, above=0)
            robust, units = _robust.robust_task(_precision.in_double(task), self.loss, scale)
            return _precision.in_own_precision(robust, task, robust.scale, self.tol), units
        return task, np.ones(len(task.targets))

    def _fit(self, task: Task, penalty: Penalty, *starts: HostArray | None, progress: bool) -> None:
        if self._estimates_dispersion:
            task, x = _dispersion.alternated(
                task,
                starts[0],
                lambda task, x: self._solved(task, penalty, x, progress),
                10 * self._tolerance(task),
                self._dispersion_leeway,
            )
            starts = (x,)
        super()._fit(task, penalty, *starts, progress=progress)
        self.__dict__.pop("dispersion_", None)
        if self.loss == "negative_binomial":
            self.dispersion_: Any = _dispersion.dispersion_of(task)

    def _solved(
        self, task: Task, penalty: Penalty, starts: HostArray | None, progress: bool
    ) -> list[Result]:
        if self.loss != "quantile":
            return super()._solved(task, penalty, starts, progress)

        def solver(task: Task, start: HostArray | None, tol: float) -> Result:
            x0 = None if start is None else task.for_solver(start)
            return solve(
                task.problem(penalty), x0=x0, tol=tol, max_iter=self.max_iter, progress=progress
            )

        # The width leaves an error of 0.1% in the objective, so further digits tell nothing.
        tol = 1e-5 if self.tol is None else self.tol
        begins = [None] * task.problems if starts is None else np.split(starts, task.problems)
        task = _precision.in_double(task)  # The last widths are within float32's rounding.
        return [
            _quantile.narrowed(task.part(i), penalty, x, tol, solver) for i, x in enumerate(begins)
        ]

    def _finish(self, task: Task, units: HostArray) -> Self:
        def shaped(rows: HostArray) -> Any:
            return rows[0] if len(units) == 1 else rows

        x, intercepts = self.coef_, self.intercept_
        self.coef_ = shaped((units[:, None] * x).astype(self._dtype))
        self.intercept_ = (
            float(intercepts[0]) if len(units) == 1 else (units * intercepts).astype(self._dtype)
        )
        if not isinstance(task, _robust.RobustTask):
            self.scale_ = None
            for name in ("outliers_", "robust_weights_"):
                self.__dict__.pop(name, None)
            return self
        self.scale_ = task.scale if len(units) == 1 else units * task.scale
        with task.backend.running():
            there = task.placed_targets - task.predictions(task.in_solver_units(x), intercepts)
            text = task.lost_rows(there, self.coef_names_) if self.scale is None else None
            residuals = task.backend.to_host(there)
        self.outliers_ = shaped(np.abs(residuals) > _robust.OUTLYING * task.scale).T
        self.robust_weights_ = shaped(task.robust_weights(residuals)).T
        if text:
            warn(text)
        if (units != 1).any() and finite_bounds(self.penalty).any():
            warn(
                "A robust loss measures each output in its own scale, which stretches the bounds, "
                "so coef_ may pass them. Fit each output alone, or pass one scale for all."
            )
        return self

    def _plotted_residuals(self, X: Any, y: HostArray, offset: Any) -> HostArray | None:
        """Deviance residuals, for a loss with a link. Raw ones would grow with the prediction."""
        if self._had_offset and offset is None:
            warn("fit had an offset, but these residuals have none. Pass offset=.")
        loss, z = self._plain_loss(), self._scores(X, offset).astype(float)
        if loss is None or np.array_equal(means := loss.inverse_link(z), z):
            return None
        flat = y.ravel()
        deviances = 2 * np.maximum(loss.value(z.ravel(), flat) - loss.saturated(flat), 0.0)
        return np.asarray(np.sign(y - means) * np.sqrt(deviances).reshape(y.shape))

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> float:
        """The coefficient of determination of the predictions."""
        X, y, weights, keywords = self._to_score(X, y, sample_weight, offset)
        return float(r2_score(y, self.predict(X, **keywords), sample_weight=weights))

    @_placed.answers_in_place
    def predict(self, X: Any, offset: Any = None) -> HostArray:
        """The linear prediction plus any ``offset``; through the loss's inverse link."""
        scores, loss = self._scores(X, offset), self._plain_loss()
        return scores if loss is None else loss.inverse_link(scores)


class SparseRegressor(_Regressor):
    """Regression that minimises ``mean(loss) + alpha * penalty``."""

    alpha: float | None

    def __init__(
        self,
        loss: Any = "squared",
        penalty: Any = "l1",
        alpha: float | None = None,
        *,
        l1_ratio: float = 0.5,
        groups: Any = None,
        gamma: float | None = None,
        scale: float | None = None,
        fit_intercept: bool = True,
        backend: str | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        warm_start: bool = False,
        progress: bool = False,
        standardize: bool = False,
        penalty_weights: Any = None,
        categorical: Any = None,
        power: float = 1.5,
        quantile: float = 0.5,
        missing: str = "error",
        dispersion: float | None = None,
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> Self:
        """``X`` is an array, a sparse matrix or a data frame. ``offset`` adds to the scores.

        If ``y`` has several columns, ``coef_`` has a row for each.
        """
        X, y, sample_weight, offset = paired_with(
            X, y=y, sample_weight=sample_weight, offset=offset
        )
        task, units = self._task(self._opened(X), y, sample_weight, offset)
        starts = self._warm_starts(task)
        starts = None if starts is None else starts / units[:, None]
        self._fit_one(task, self._penalty(task, self.alpha), starts)
        return self._finish(task, units)


class SparseRegressorCV(_Regressor, CrossValidated):
    """A ``SparseRegressor`` whose ``alpha`` is chosen by cross-validation."""

    alpha_per_output: bool
    _dispersion_leeway = _dispersion.CV_LEEWAY
    # Under that argument, the estimator of each output.
    _outputs: list[Self] | None = None

    def __init__(
        self,
        loss: Any = "squared",
        penalty: Any = "l1",
        *,
        alphas: Any = None,
        min_ratio: float | None = None,
        cv: Any = None,
        l1_ratio: Any = 0.5,
        groups: Any = None,
        gamma: float | None = None,
        scale: float | None = None,
        fit_intercept: bool = True,
        backend: str | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        warm_start: bool = False,
        progress: bool = False,
        standardize: bool = False,
        penalty_weights: Any = None,
        categorical: Any = None,
        select: str = "best",
        scoring: Any = None,
        n_jobs: int | None = None,
        power: float = 1.5,
        quantile: float = 0.5,
        missing: str = "error",
        shuffle: bool | None = None,
        random_state: Any = 0,
        relax: bool = False,
        max_features: int | None = None,
        alpha_per_output: bool = False,
        dispersion: float | None = None,
    ) -> None:
        self._keep(locals())

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, offset: Any = None
    ) -> Self:
        """``groups`` labels rows that folds keep together. ``offset`` adds to the scores."""
        X, y, sample_weight, groups, offset = paired_with(
            X, y=y, sample_weight=sample_weight, groups=groups, offset=offset
        )
        X = self._opened(X)
        task = self._read(X, y, sample_weight, offset)
        self.__dict__.pop("_outputs", None)
        if not (_checks.flag("alpha_per_output", self.alpha_per_output) and len(task.targets) > 1):
            return self._fit_task(task, X, groups, sample_weight)
        if self._shares_columns:
            raise ValueError(
                f"alpha_per_output needs a penalty that leaves the outputs apart, which "
                f'{self.penalty!r} does not. Drop it, or pass penalty="l1".'
            )
        outputs = [copy.copy(self) for _ in task.targets]
        for k, output in enumerate(outputs):
            output._output_names = self._output_names and self._output_names[k : k + 1]
            output._fit_task(task.only(k), X, groups, sample_weight)
        return self._joined(outputs)

    def _fit_task(self, task: Task, X: Any, groups: Any, weights: Any) -> Self:
        task, units = self._at_scale(task)
        y = task.targets[0] if len(units) == 1 else task.targets.T
        task = self._fit_best(task, X, y, groups, weights).task
        x, c = self.coef_path_ * units[:, None], self.intercept_path_ * units
        x, c = (x[:, 0], c[:, 0]) if len(units) == 1 else (x, c)
        self.coef_path_, self.intercept_path_ = x.astype(self._dtype), c.astype(self._dtype)
        return self._finish(task, units)

    def _refined(self, search: Search) -> Task | None:
        if self._estimates_dispersion:
            chosen = search.folds.path[search.place], search.folds.intercepts[search.place]
            return _dispersion.after_search(search.task, *chosen)
        if self.loss != "quantile":
            return None
        folds, curve = search.folds, search.folds.record.loss_curve()
        fit = folds.path[curve.best], folds.intercepts[curve.best]
        task = _quantile.sharpened(search.task, float(curve.excess[curve.best]), *fit)
        if task is None or _precision.is_sound_in_single(task, _quantile.noise_of(task), self.tol):
            return task
        return _precision.in_double(task)

    def _joined(self, outputs: list[Self]) -> Self:
        """Take the attributes of estimators that have each fitted one output."""

        def each(name: str) -> list[Any]:
            return [getattr(output, name) for output in outputs]

        self._outputs = outputs
        for name in ("coef_", "intercept_", "alpha_", "l1_ratio_", "relax_"):
            setattr(self, name, np.array(each(name)))
        for name in ("alphas_", "cv_losses_", "coef_path_", "intercept_path_"):
            setattr(self, name, each(name))
        for name in ("_spreads", "_training_rows", "_had_weights"):
            setattr(self, name, each(name)[0])
        for name in ("outliers_", "robust_weights_"):
            self.__dict__.pop(name, None)
            if self._is_robust:
                setattr(self, name, np.transpose(each(name)))
        self.__dict__.pop("dispersion_", None)
        if self.loss == "negative_binomial":
            self.dispersion_ = np.array(each("dispersion_"))
        self.scale_ = np.array(each("scale_")) if self._is_robust else None
        self.n_iter_, self.converged_ = max(each("n_iter_")), all(each("converged_"))
        self._had_offset = any(each("_had_offset"))
        return self


for _kind in (SparseRegressor, SparseRegressorCV):
    explain(
        _kind,
        "``coef_``, ``coef_names_``, ``intercept_``, ``n_iter_``, ``converged_``, for the "
        "negative binomial ``dispersion_``, and for a robust loss ``scale_``, ``outliers_`` and "
        "``robust_weights_``.",
        loss='``"squared"``, ``"poisson"``, ``"gamma"``, ``"tweedie"``, ``"binomial"``, '
        '``"negative_binomial"``, ``"quantile"``, a ``losses.Loss``, or a robust loss: '
        '``"tukey"``, which resists most, ``"student_t"``, ``"biweight"``, ``"geman_mcclure"``, or '
        '``"huber"``, which is convex and resists outliers only in ``y``. One given by name is '
        "set to the data's scale and is ``r**2 / 2`` near zero, "
        "so ``alpha`` keeps its units.",
        alpha="The penalty's ``lam``. By default 1, or a penalty object's own.",
    )
