"""Sparse classification, one class against the rest."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from scipy.special import log_expit, log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets

from .. import losses
from .._backend import HostArray
from ._base import SparseEstimator, Task, by_name
from ._cv import CrossValidated

_LOSSES = {
    "logistic": losses.Logistic(),
    "squared_hinge": losses.SquaredHinge(),
    "squared": losses.Squared(),
    "geman_mcclure": losses.GemanMcClure(),
    "biweight": losses.Biweight(),
}


def _is_logistic(estimator: SparseEstimator) -> bool:
    return isinstance(estimator.loss, losses.Logistic) or estimator.loss == "logistic"


class _Classifier(ClassifierMixin, SparseEstimator):  # type: ignore[misc]
    def _task(self, X: Any, y: Any, sample_weight: Any) -> tuple[Task, HostArray]:
        X, y, weights = self._validated(X, y, sample_weight)
        check_classification_targets(y)
        self.classes_ = np.unique(y if weights is None else y[weights > 0])
        if len(self.classes_) < 2:
            raise ValueError("y has only one class with positive weight. Pass two or more classes.")
        loss = (
            self.loss if isinstance(self.loss, losses.Loss) else by_name("loss", self.loss, _LOSSES)
        )
        positives = self.classes_[1:] if len(self.classes_) == 2 else self.classes_
        targets = [np.where(y == label, 1, -1).astype(X.dtype) for label in positives]
        return Task(X, targets, weights, loss, None, loss), y

    def decision_function(self, X: Any) -> HostArray:
        """The score of each class; for two classes, that of the second."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> HostArray:
        scores = self.decision_function(X)
        best = (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        labels: HostArray = self.classes_[best]
        return labels

    @available_if(_is_logistic)  # type: ignore[untyped-decorator]
    def predict_log_proba(self, X: Any) -> HostArray:
        scores = self._scores(X)
        scores = np.hstack([-scores, scores]) if scores.shape[1] == 1 else scores
        logs: HostArray = log_softmax(log_expit(scores), axis=1)
        return logs

    @available_if(_is_logistic)  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Any) -> HostArray:
        """Each class's probability against the rest, scaled so that a row sums to one."""
        probabilities: HostArray = np.exp(self.predict_log_proba(X))
        return probabilities


class SparseClassifier(_Classifier):
    """Classification that minimises ``mean(loss) + alpha * penalty`` for each class.

    ``loss`` is ``"logistic"``, ``"squared_hinge"``, ``"squared"``, ``"geman_mcclure"``,
    ``"biweight"`` or a ``losses.Loss``, on targets -1 and 1. ``alpha`` is by default 0.01, or a
    penalty object's own ``lam``; scikit-learn's ``C`` is ``1 / (alpha * n_samples)``. The rest
    is as for ``SparseRegressor``.

    After ``fit``: ``classes_``, ``coef_``, ``intercept_``, ``n_iter_`` and ``converged_``.
    """

    alpha: float | None

    def __init__(
        self,
        loss: Any = "logistic",
        penalty: Any = "l1",
        alpha: float | None = None,
        *,
        l1_ratio: float = 0.5,
        groups: Any = None,
        gamma: float | None = None,
        fit_intercept: bool = True,
        backend: str | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        warm_start: bool = False,
        progress: bool = False,
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        penalty = self._penalty(self.alpha, default=0.01)
        self._fit(self._task(X, y, sample_weight)[0], penalty, self.progress)
        return self


class SparseClassifierCV(_Classifier, CrossValidated):
    """A ``SparseClassifier`` with one ``alpha`` for all classes, chosen on stratified folds.

    The further arguments and attributes are those of ``SparseRegressorCV``.
    """

    def __init__(
        self,
        loss: Any = "logistic",
        penalty: Any = "l1",
        *,
        alphas: Any = None,
        min_ratio: float | None = None,
        cv: Any = None,
        l1_ratio: float = 0.5,
        groups: Any = None,
        gamma: float | None = None,
        fit_intercept: bool = True,
        backend: str | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        warm_start: bool = False,
        progress: bool = False,
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        self._fit_best(*self._task(X, y, sample_weight))
        return self
