"""Sparse classification: one class against the rest, or all classes together."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.special import log_expit, log_softmax
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets

from .. import _checks, losses
from .._backend import HostArray
from ..penalties import Penalty
from . import _placed
from ._base import SparseEstimator, given_offset
from ._cv import CrossValidated
from ._help import explain
from ._label_checks import beaten_by_logistic, lost_classes
from ._messages import warn
from ._misreadings import respelt
from ._penalty import by_name
from ._row_checks import paired_with
from ._task import Task

_LOSSES = {
    "logistic": losses.Logistic(),
    "multinomial": losses.Multinomial(),
    "squared_hinge": losses.SquaredHinge(),
    "squared": losses.Squared(),
    "geman_mcclure": losses.GemanMcClure(),
    "biweight": losses.Biweight(),
}


def _has_probabilities(estimator: _Classifier) -> bool:
    is_logistic = getattr(estimator.loss, "_has_log_odds", False) or estimator.loss == "logistic"
    return is_logistic or estimator._is_multinomial


class _Classifier(ClassifierMixin, SparseEstimator):  # type: ignore[misc]
    class_weight: Any

    @property
    def _is_multinomial(self) -> bool:
        return getattr(self.loss, "coupling", None) == "outputs" or self.loss == "multinomial"

    def _strata(self, y: HostArray) -> HostArray | None:
        return y

    def _task(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> tuple[Task, HostArray]:
        # scikit-learn would turn pandas's nullable labels into floats.
        y = _placed.on_host(y)
        kinds: Any = getattr(y, "dtypes", None)
        kind = kinds.iloc[0] if hasattr(kinds, "iloc") else kinds
        X, y, weights = self._validated(X, y, sample_weight)
        y = y.astype(getattr(kind, "numpy_dtype", y.dtype)) if y.dtype == float else y
        check_classification_targets(y)
        weights = self._with_class_weights(y, weights, X.dtype)
        self.classes_ = np.unique(y if weights is None else y[weights > 0])
        if len(self.classes_) < 2:
            raise ValueError("y has only one class with positive weight. Pass two or more classes.")
        if pair := respelt(self.classes_.tolist()):
            warn(
                f"y has the classes {pair[0]!r} and {pair[1]!r}, which differ only in case, spaces "
                "or Unicode form. If they are one class, spell it one way."
            )
        loss = (
            self.loss if isinstance(self.loss, losses.Loss) else by_name("loss", self.loss, _LOSSES)
        )
        if self._is_multinomial:
            indicators = np.array([y == label for label in self.classes_], X.dtype)
            numbers = indicators.argmax(axis=0).astype(X.dtype)
            return self._plain_task(X, indicators, weights, offset, loss, numbers), y
        positives = self.classes_[1:] if len(self.classes_) == 2 else self.classes_
        targets = np.array([np.where(y == label, 1, -1) for label in positives], X.dtype)
        return self._plain_task(X, targets, weights, offset, loss), y

    def _with_class_weights(self, y: HostArray, weights: Any, dtype: Any) -> Any:
        given = self.class_weight
        if given is None:
            return weights
        classes, places = np.unique(y, return_inverse=True)
        if isinstance(given, Mapping):
            labels = classes.tolist()
            unknown = [label for label in given if label not in labels]
            # A fold may lack a class, so a name too many is a fault only beside one too few.
            if unknown and any(label not in given for label in labels):
                raise ValueError(f"class_weight names {unknown}, but the classes are {labels}.")
            factors = np.array(
                [_checks.number("class_weight", given.get(c, 1.0), at_least=0) for c in labels]
            )
        elif isinstance(given, str) and given == "balanced":
            totals = np.bincount(places, weights)
            factors = totals.mean() / np.where(totals > 0, totals, np.inf)
        else:
            raise ValueError(f'class_weight must be "balanced", a mapping or None, not {given!r}.')
        return (factors[places] * (1 if weights is None else weights)).astype(dtype)

    def _pilot(self, task: Task, penalty: Penalty, loss: str) -> tuple[HostArray, HostArray]:
        """The coefficients, in the solver's units, and the intercepts under a convex loss."""
        pilots = self._solved(replace(task, loss=_LOSSES[loss]), penalty, None, False)
        x, c = zip(*(task.on_host(pilot.x, pilot.intercept) for pilot in pilots), strict=True)
        return np.concatenate(x), np.concatenate(c)

    def _check_labels(self, task: Task, penalty: Penalty) -> Self:
        """Warn if the fit with this penalty has taken good rows for outliers."""
        if task.seems_convex:
            return self
        fit = task.in_solver_units(self.coef_), self.intercept_
        lost = lost_classes(task, *fit, self.classes_)
        if text := lost or beaten_by_logistic(task, fit, self._pilot(task, penalty, "logistic")):
            warn(text)
        return self

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> float:
        """The accuracy of the predictions."""
        X, y, weights, keywords = self._to_score(X, y, sample_weight, offset)
        return float(accuracy_score(y, self.predict(X, **keywords), sample_weight=weights))

    @_placed.answers_in_place
    def decision_function(self, X: Any, offset: Any = None) -> HostArray:
        """The score of each class; for two classes, that of the second over the first."""
        scores = self._scores(X, offset)
        if scores.shape[1] == 2:
            scores = np.diff(scores)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    @_placed.answers_in_place
    def predict(self, X: Any, offset: Any = None) -> HostArray:
        scores = self.decision_function(X, **given_offset(offset))
        best = (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        labels: HostArray = self.classes_[best]
        return labels

    @available_if(_has_probabilities)  # type: ignore[untyped-decorator]
    @_placed.answers_in_place
    def predict_log_proba(self, X: Any, offset: Any = None) -> HostArray:
        scores = self._scores(X, offset)
        scores = np.hstack([-scores, scores]) if scores.shape[1] == 1 else scores
        logs: HostArray = log_softmax(scores if self._is_multinomial else log_expit(scores), axis=1)
        return logs

    @available_if(_has_probabilities)  # type: ignore[untyped-decorator]
    @_placed.answers_in_place
    def predict_proba(self, X: Any, offset: Any = None) -> HostArray:
        """Each class's probability. Those against the rest are scaled to sum to one."""
        probabilities: HostArray = np.exp(self.predict_log_proba(X, **given_offset(offset)))
        return probabilities


class SparseClassifier(_Classifier):
    """Classification that minimises ``mean(loss) + alpha * penalty``."""

    alpha: float | None
    _default_alpha = 0.01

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
        standardize: bool = False,
        penalty_weights: Any = None,
        categorical: Any = None,
        class_weight: Any = None,
        missing: str = "error",
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> Self:
        """``X`` is an array, a sparse matrix or a data frame. ``offset`` adds to the scores."""
        X, y, sample_weight, offset = paired_with(
            X, y=y, sample_weight=sample_weight, offset=offset
        )
        task = self._task(self._opened(X), y, sample_weight, offset)[0]
        penalty = self._penalty(task, self.alpha)
        self._fit_one(task, penalty, self._warm_starts(task))
        return self._check_labels(task, penalty)


class SparseClassifierCV(_Classifier, CrossValidated):
    """A ``SparseClassifier`` with one ``alpha`` for all classes, chosen on stratified folds."""

    def __init__(
        self,
        loss: Any = "logistic",
        penalty: Any = "l1",
        *,
        alphas: Any = None,
        min_ratio: float | None = None,
        cv: Any = None,
        l1_ratio: Any = 0.5,
        groups: Any = None,
        gamma: float | None = None,
        fit_intercept: bool = True,
        backend: str | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        warm_start: bool = False,
        progress: bool = False,
        standardize: bool = False,
        penalty_weights: Any = None,
        categorical: Any = None,
        class_weight: Any = None,
        select: str = "best",
        scoring: Any = None,
        n_jobs: int | None = None,
        missing: str = "error",
        shuffle: bool | None = None,
        random_state: Any = 0,
        relax: bool = False,
        max_features: int | None = None,
    ) -> None:
        self._keep(locals())

    def _fit(self, task: Task, penalty: Penalty, *starts: HostArray | None, progress: bool) -> None:
        """A bounded loss's path begins at the larger class, so it also tries least squares' fit."""
        if not task.seems_convex:
            starts += (self._pilot(task, penalty, "squared")[0],)
        super()._fit(task, penalty, *starts, progress=progress)

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, offset: Any = None
    ) -> Self:
        """``groups`` labels rows that folds keep together. ``offset`` adds to the scores."""
        X, y, sample_weight, groups, offset = paired_with(
            X, y=y, sample_weight=sample_weight, groups=groups, offset=offset
        )
        X = self._opened(X)
        task, labels = self._task(X, y, sample_weight, offset)
        search = self._fit_best(task, X, labels, groups, sample_weight)
        return self._check_labels(search.task, search.penalty._with_lam(self.alpha_))


for _kind in (SparseClassifier, SparseClassifierCV):
    explain(
        _kind,
        "``classes_``, ``coef_``, ``coef_names_``, ``intercept_``, ``n_iter_`` and ``converged_``.",
        loss='``"multinomial"``, which fits all classes together; or for each class against the '
        'rest, on targets -1 and 1, ``"logistic"``, ``"squared_hinge"``, ``"squared"``, '
        '``"geman_mcclure"``, ``"biweight"`` or a ``losses.Loss``.',
        alpha="The penalty's ``lam``. By default 0.01, or a penalty object's own. scikit-learn's "
        "``C`` is ``1 / (alpha * n_samples)``.",
    )
