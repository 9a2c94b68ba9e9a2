"""Sparse and robust regression."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin

from .. import _checks, losses
from .._backend import HostArray
from . import _robust
from ._base import SparseEstimator, Task, by_name
from ._cv import CrossValidated

_PLAIN = {"squared": losses.Squared(), "poisson": losses.Poisson()}


class _Regressor(RegressorMixin, SparseEstimator):  # type: ignore[misc]
    scale: float | None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self._is_poisson()
        return tags

    def _is_poisson(self) -> bool:
        return isinstance(self.loss, losses.Poisson) or self.loss == "poisson"

    def _task(self, X: Any, y: Any, sample_weight: Any) -> Task:
        X, y, weights = self._validated(X, y, sample_weight, y_numeric=True)
        y, loss = y.astype(X.dtype, copy=False), self.loss
        self.scale_: float | None = None
        if not isinstance(loss, losses.Loss):
            by_name("loss", loss, _PLAIN | _robust.ROBUST)
            loss = _PLAIN.get(loss)
        if loss is not None:
            return Task(X, [y], weights, loss, None, loss)
        if self.scale is None:
            self.scale_ = _robust.estimate_scale(X, y, weights, self.fit_intercept, self.backend)
        else:
            self.scale_ = _checks.number("scale", self.scale, above=0)
        # Student-t scores the folds: outliers barely count, yet it still ranks poor fits.
        loss, pilot, score = (
            _robust.at_scale(name, self.scale_) for name in (self.loss, "huber", "student_t")
        )
        return Task(X, [y], weights, loss, None if loss.convex else pilot, score)

    def _flatten(self) -> Self:
        self.coef_, self.intercept_ = self.coef_[0], float(self.intercept_[0])
        return self

    def predict(self, X: Any) -> HostArray:
        """The linear prediction; for the Poisson loss, its exponential: the expected count."""
        scores = self._scores(X)
        return np.exp(scores) if self._is_poisson() else scores


class SparseRegressor(_Regressor):
    """Regression that minimises ``mean(loss) + alpha * penalty``.

    Args:
        loss: ``"squared"``, ``"poisson"``, a ``losses.Loss``, or a robust loss: ``"huber"``,
            ``"student_t"``, ``"tukey"``, ``"biweight"`` or ``"geman_mcclure"``. One given by name
            is set to the data's scale and is ``r**2 / 2`` near zero, so ``alpha`` keeps its units.
        penalty: ``"l1"``, ``"l2"``, ``"elastic_net"``, ``"group_l2"``, ``"sparse_group"``,
            ``"mcp"``, ``"scad"``, or a ``penalties.Penalty``.
        alpha: The penalty's ``lam``. By default 1, or a penalty object's own.
        l1_ratio: For ``"elastic_net"`` and ``"sparse_group"``.
        groups: For ``"group_l2"`` and ``"sparse_group"``: a size, or a label for each feature.
        gamma: For ``"mcp"`` (by default 3) and ``"scad"`` (3.7).
        scale: The noise's standard deviation, for a robust loss. By default it is estimated.
        fit_intercept: Whether to fit an unpenalised intercept.
        backend: As for ``solve``. The data and the fitted attributes stay on the host.
        tol: As for ``solve``. By default 1e-8, or 1e-4 for float32 data.
        max_iter: As for ``solve``.
        warm_start: Whether a fit starts from the last one's coefficients.
        progress: Whether to show a progress bar.

    After ``fit``: ``coef_``, ``intercept_``, ``scale_``, ``n_iter_`` and ``converged_``.
    """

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
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        penalty = self._penalty(self.alpha)
        self._fit(self._task(X, y, sample_weight), penalty, self.progress)
        return self._flatten()


class SparseRegressorCV(_Regressor, CrossValidated):
    """A ``SparseRegressor`` whose ``alpha`` is chosen by cross-validation.

    Args:
        alphas: The values to try, or their number on a grid down from ``lambda_max``. By
            default the grid has 12 for each factor of ten.
        min_ratio: The grid's end over its start: by default 0.01 with more features than rows
            (0.05 for a robust loss), and else 0.001.
        cv: A number of folds (by default 5), a scikit-learn splitter, or a list of splits.

    After ``fit``, also: ``alpha_``, ``alphas_``, and ``cv_losses_`` with a column for each fold.
    """

    def __init__(
        self,
        loss: Any = "squared",
        penalty: Any = "l1",
        *,
        alphas: Any = None,
        min_ratio: float | None = None,
        cv: Any = None,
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
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        task = self._task(X, y, sample_weight)
        self._fit_best(task, task.targets[0])
        return self._flatten()
