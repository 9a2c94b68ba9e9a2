"""scikit-learn's scorers, applied to the folds' models."""

from __future__ import annotations

import copy
import inspect
import warnings
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.metrics import get_scorer

from .._backend import HostArray
from ..operators._host_view import HostView
from . import _frames, _placed
from ._base import SparseEstimator
from ._held_out import Fold
from ._messages import warn


def _takes(function: Any, argument: str) -> bool:
    return argument in inspect.signature(function).parameters


class FoldScorer:
    """``X`` and ``weights`` are as the user gave them."""

    def __init__(
        self, estimator: SparseEstimator, scoring: Any, X: Any, y: HostArray, weights: Any
    ) -> None:
        if not (isinstance(scoring, str) or callable(scoring)):
            raise TypeError('scoring must be one scorer: a name like "r2", or a function.')
        self._estimator, self._X, self._y = estimator, X, y
        self._scorer, self._held_out = get_scorer(scoring), dict[Fold, Any]()
        # A scorer of scikit-learn's takes any argument, and passes it on to its metric.
        self._metric = getattr(self._scorer, "_score_func", self._scorer)
        self._weights = None
        if weights is not None and _takes(self._metric, "sample_weight"):
            self._weights = np.broadcast_to(weights, len(y))
        elif weights is not None and self._metric is not self._scorer and np.ptp(weights):
            warn(f"scoring={scoring!r} takes no weights, so all held-out rows count alike in it.")

    def __call__(self, fold: Fold, x: HostArray, intercepts: HostArray, z: HostArray) -> float:
        rows = fold.rows
        if fold not in self._held_out:
            take = _placed.take_rows if isinstance(self._X, HostView) else _frames.take_rows
            self._held_out[fold] = take(self._X, rows)
        X, model = self._held_out[fold], copy.copy(self._estimator)
        is_flat = len(x) == 1 and not is_classifier(model)
        model.coef_, model.intercept_ = (x[0], intercepts[0]) if is_flat else (x, intercepts)
        if fold.task.score.coupling == "rows":
            model._prepare_for_scoring(fold.task, z, fold.fitting, rows)
            z = z[:, rows]
        # The predictions are known, and hold the offset, which a scorer could not pass.
        model._known_scores = X, z[0] if is_flat else z.T
        y = self._y[rows]
        keywords = {} if self._weights is None else {"sample_weight": self._weights[rows]}
        if not is_classifier(model) or len(np.unique(y)) == len(model.classes_):
            return float(self._scorer(model, X, y, **keywords))
        with warnings.catch_warnings(action="ignore", category=UndefinedMetricWarning):
            return self._without_a_class(model, X, y, keywords)

    def _without_a_class(self, model: Any, X: Any, y: HostArray, keywords: dict[str, Any]) -> float:
        """The score of rows that lack some class; NaN if the metric needs them all."""
        scorers = [self._scorer]
        if self._metric is not self._scorer and _takes(self._metric, "labels"):
            scorers.append(told := copy.copy(self._scorer))
            told._kwargs = {"labels": model.classes_} | told._kwargs
        for scorer in scorers:
            try:
                return float(scorer(model, X, y, **keywords))
            except ValueError:
                if self._metric is self._scorer:
                    raise
        return np.nan
