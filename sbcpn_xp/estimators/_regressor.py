"""Sparse and robust regression."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin

from .. import _checks, losses
from .._backend import HostArray
from . import _robust
from ._base import SparseEstimator, warn
from ._cv import CrossValidated
from ._help import explain
from ._penalty import by_name
from ._task import Task

_PLAIN = {"squared": losses.Squared(), "poisson": losses.Poisson()}


class _Regressor(RegressorMixin, SparseEstimator):  # type: ignore[misc]
    scale: float | None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self._is_poisson()
        return tags

    def _is_poisson(self) -> bool:
        return isinstance(self.loss, losses.Poisson) or self.loss == "poisson"

    def _task(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> Task:
        X, y, weights = self._validated(X, y, sample_weight, y_numeric=True)
        self._dtype, loss = X.dtype.name, self.loss
        if not isinstance(loss, losses.Loss):
            by_name("loss", loss, _PLAIN | _robust.ROBUST)
            loss = _PLAIN.get(loss)
        if loss is not None:
            if self.scale is not None:
                warn("scale is ignored, since only a robust loss given by name reads it.")
            return self._plain_task(
                X, y.astype(X.dtype, copy=False)[None, :], weights, offset, loss
            )
        scale = None if self.scale is None else _checks.number("scale", self.scale, above=0)
        # Outliers dwarf the other rows, whose digits single precision would lose beside them.
        X, y = X.astype(float, copy=False), y.astype(float, copy=False)
        task = self._plain_task(X, y[None, :], weights, offset, _PLAIN["squared"])
        return _robust.robust_task(task, self.loss, scale)

    def _finish(self, task: Task) -> Self:
        coefficients, self.intercept_ = self.coef_[0], float(self.intercept_[0])
        self.coef_, self.scale_ = coefficients.astype(self._dtype), task.scale
        if task.scale is None:
            for name in ("outliers_", "robust_weights_"):
                self.__dict__.pop(name, None)
            return self
        fitted = task.data.matvec(coefficients) + self.intercept_
        residuals = task.targets[0] - (fitted if task.offset is None else fitted + task.offset)
        self.outliers_ = np.abs(residuals) > _robust.OUTLYING * task.scale
        self.robust_weights_ = _robust.row_weights(task, residuals)
        if task.needs_pilot and self.scale is None and task.shares @ self.outliers_ > 0.5:
            warn(
                f"Most rows are outliers of this fit: alpha is too large for the noise's scale of "
                f"{task.scale:.3g}. Lower alpha, pass a larger scale, or use SparseRegressorCV."
            )
        return self

    def predict(self, X: Any, offset: Any = None) -> HostArray:
        """The linear prediction plus any ``offset``; for the Poisson loss, its exponential."""
        scores = self._scores(X, offset)
        return np.exp(scores) if self._is_poisson() else scores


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
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> Self:
        """``X`` is an array, a sparse matrix or a data frame. ``offset`` adds to the scores."""
        task = self._task(X, y, sample_weight, offset)
        self._fit(task, self._penalty(task, self.alpha), self._warm_starts(task), self.progress)
        return self._finish(task)


class SparseRegressorCV(_Regressor, CrossValidated):
    """A ``SparseRegressor`` whose ``alpha`` is chosen by cross-validation."""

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
    ) -> None:
        self._keep(locals())

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, offset: Any = None
    ) -> Self:
        """``groups`` labels rows that folds keep together. ``offset`` adds to the scores."""
        task = self._task(X, y, sample_weight, offset)
        self._fit_best(task, X, task.targets[0], groups, sample_weight)
        self.coef_path_ = self.coef_path_[:, 0].astype(self._dtype, copy=False)
        return self._finish(task)


for _kind in (SparseRegressor, SparseRegressorCV):
    explain(
        _kind,
        "``coef_``, ``coef_names_``, ``intercept_``, ``n_iter_``, ``converged_``, and for a robust "
        "loss ``scale_``, ``outliers_`` and ``robust_weights_``.",
        loss='``"squared"``, ``"poisson"``, a ``losses.Loss``, or a robust loss: ``"tukey"``, '
        'which resists most, ``"student_t"``, ``"biweight"``, ``"geman_mcclure"``, or '
        '``"huber"``, which is convex and resists outliers only in ``y``. One given by name is '
        "set to the data's scale and is ``r**2 / 2`` near zero, "
        "so ``alpha`` keeps its units.",
        alpha="The penalty's ``lam``. By default 1, or a penalty object's own.",
    )
