"""How accurate a side of a large job was, judged by code outside both.

The measure is the largest distance from minus the gradient to the penalty's subdifferential, over
``alpha``: at a path's last point, or at the ``alpha`` that a cross-validation chose.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.special import expit, softmax

_POWERS = {"poisson": 1.0, "tweedie": 1.5, "gamma": 2.0}


class Point(NamedTuple):
    """``x`` has a column for each class. For a frame it is a series, indexed by names."""

    alpha: float
    x: Any
    intercept: Any = 0.0


def of_estimator(fit: Any, alpha: float) -> Point:
    x = np.ravel(fit.coef_)
    names = getattr(fit, "coef_names_", getattr(fit, "feature_names_", None))
    if hasattr(fit, "feature_names_in_") or hasattr(fit, "feature_names_"):  # It had a frame.
        # glum writes a level as column[level].
        x = pd.Series(x, [re.sub(r"^(\w+)\[(.*)\]$", r"\1=\2", name) for name in names])
    return Point(float(alpha), x, float(np.ravel(fit.intercept_)[0]))


def _one_hot(frame: pd.DataFrame, x: pd.Series) -> tuple[Any, Any]:
    columns = pd.get_dummies(frame, prefix_sep="=", sparse=True, dtype=float)
    matrix = scipy.sparse.csc_array(columns.astype(pd.SparseDtype(float, 0.0)).sparse.to_coo())
    assert set(x.index) <= set(columns)
    return matrix, x.reindex(columns.columns, fill_value=0.0).to_numpy()


def _breslow_derivatives(z: Any, times: Any, events: Any) -> Any:
    risks, places = np.exp(z - z.max()), np.unique(times, return_inverse=True)[1]
    at_risk = np.bincount(places, risks)[::-1].cumsum()[::-1]
    return risks * (np.bincount(places, events) / at_risk).cumsum()[places] - events


@dataclass(frozen=True)
class Objective:
    """The elastic net is half and half, groups have four columns, and MCP's ``gamma`` is 3."""

    loss: str = "squared"
    penalty: str = "l1"

    def derivatives(self, z: Any, y: Any) -> Any:
        if self.loss in _POWERS:
            return np.exp((1 - _POWERS[self.loss]) * z) * (np.exp(z) - y)
        if self.loss == "multinomial":
            return softmax(z, axis=1) - np.eye(z.shape[1])[y]
        if self.loss == "cox":
            return _breslow_derivatives(z, *y.T)
        return expit(z) - y if self.loss == "logistic" else z - y

    def violation(self, X: Any, y: Any, weights: Any, point: Point) -> float:
        alpha, x, intercept = point
        if isinstance(X, pd.DataFrame):
            X, x = _one_hot(X, x)
        weights = np.ones(len(y)) if weights is None else weights
        derivatives = self.derivatives(X @ x + intercept, y)
        return self.distance(X.T @ (derivatives.T * weights / weights.sum()).T, x, alpha)

    def distance(self, gradient: Any, x: Any, alpha: float) -> float:
        """The violation at ``x``, from the mean loss's gradient there."""
        gradient = gradient / alpha
        if self.penalty == "ridge":  # Its gradient has the scale of x.
            return float(np.abs(gradient + x).max() / np.abs(x).max())
        width = 4 if self.penalty == "groups" else 1
        x, gradient = x.reshape(-1, width), gradient.reshape(-1, width)
        sizes, bounds = np.linalg.norm(x, axis=1, keepdims=True), 1.0
        if self.penalty == "elastic net":
            gradient, bounds = gradient + 0.5 * x, 0.5
        if self.penalty == "mcp":
            bounds = np.maximum(1 - sizes / (3 * alpha), 0.0)
        residuals = gradient + bounds * x / np.where(sizes > 0, sizes, 1)
        distances = np.linalg.norm(residuals, axis=1, keepdims=True) - bounds * (sizes == 0)
        return float(distances.max())
