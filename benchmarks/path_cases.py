"""The twelve L1 paths of the race against glmnet, and their accuracy, judged outside both."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from scipy.special import expit
from sklearn import datasets

from . import cases

# The largest violation, as a fraction of lam, at every point of a path.
ACCURACY = 1e-3


@dataclass
class PathCase:
    """For the logistic loss, ``y`` holds -1 and 1."""

    X: Any
    y: Any
    loss: str

    def __post_init__(self) -> None:
        if self.is_dense:
            self.X = np.asfortranarray((self.X - self.X.mean(axis=0)) / self.X.std(axis=0))
        self.y = np.asarray(self.y, float)
        if self.loss == "logistic":
            self.y = np.where(self.y == self.y.max(), 1.0, -1.0)
        m, n = self.X.shape
        top = abs((self.y - self.y.mean()) @ self.X).max() / m / (1 + (self.loss == "logistic"))
        self.lams = top * np.geomspace(1, 1e-3 if m > n else 1e-2, 100)

    @property
    def is_dense(self) -> bool:
        return not scipy.sparse.issparse(self.X)

    def violation(self, coefficients: Any, intercepts: Any) -> float:
        """The worst over the path, as a fraction of ``lam``; infinity for a path cut short."""
        if len(intercepts) < len(self.lams):
            return np.inf
        z, lams = (self.X @ coefficients.T).T + intercepts[:, None], self.lams[:, None]
        slopes = z - self.y if self.loss == "squared" else -self.y * expit(-self.y * z)
        g = slopes @ self.X / len(self.y)
        gaps = np.where(coefficients == 0, abs(g) - lams, abs(g + lams * np.sign(coefficients)))
        return float(max((gaps / lams).max(), abs(slopes.mean(axis=1) / self.lams).max()))


def _arrays(name: str, target: Callable[[Any], Any] = lambda y: y) -> Callable[[Path], Any]:
    def load(folder: Path) -> Any:
        with np.load(folder / f"{name}.npz") as f:
            return f["X"].astype(float), target(f["y"])

    return load


def _leukemia(folder: Path) -> Any:
    A, b = cases.load(folder, "leukemia")
    return A.toarray(), b


_USPS = _arrays("usps", lambda y: y >= 5)
_SOURCES = {
    "diabetes": (lambda _: datasets.load_diabetes(return_X_y=True), "squared"),
    "eyedata": (_arrays("eyedata"), "squared"),
    "gasoline": (_arrays("gasoline"), "squared"),
    "riboflavin": (_arrays("riboflavin"), "squared"),
    "dlbcl": (_arrays("dlbcl", lambda y: np.log(y + 0.1)), "squared"),
    "usps": (_USPS, "squared"),
    "cancer": (lambda _: datasets.load_breast_cancer(return_X_y=True), "logistic"),
    "colon": (_arrays("colon"), "logistic"),
    "leukemia": (_leukemia, "logistic"),
    "usps-logistic": (_USPS, "logistic"),
    "a9a": (lambda folder: cases.load(folder, "a9a"), "logistic"),
    "rcv1": (lambda folder: cases.load(folder, "rcv1"), "logistic"),
}
NAMES = list(_SOURCES)


def build(name: str, folder: Path) -> PathCase:
    source, loss = _SOURCES[name]
    return PathCase(*source(folder), loss)
