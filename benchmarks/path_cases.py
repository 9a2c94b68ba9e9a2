"""The paths of the race against glmnet, and their accuracy, judged outside both."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from scipy.special import expit, softmax
from sklearn import datasets

from . import cases

# The largest violation, as a fraction of lam, at every point of a path.
ACCURACY = 1e-3


@dataclass
class PathCase:
    """For the logistic loss, ``y`` holds -1 and 1. Several outputs share their columns."""

    X: Any
    y: Any
    loss: str

    def __post_init__(self) -> None:
        if self.is_dense:
            self.X = np.asfortranarray((self.X - self.X.mean(axis=0)) / self.X.std(axis=0))
        self.y = np.asarray(self.y, float)
        if self.loss == "logistic":
            self.y = np.where(self.y == self.y.max(), 1.0, -1.0)
        if self.loss == "multinomial":
            self.y = np.unique(self.y, return_inverse=True)[1]
        m, n = self.X.shape
        slopes = self._slopes(np.zeros(self._shape))
        top = self._sizes(self.X.T @ (slopes - slopes.mean(axis=0))).max() / m
        self.lams = top * np.geomspace(1, 1e-3 if m > n else 1e-2, 100)

    @property
    def is_dense(self) -> bool:
        return not scipy.sparse.issparse(self.X)

    @property
    def _shape(self) -> tuple[int, ...]:
        """That of the predictions."""
        if self.loss == "multinomial":
            return len(self.y), self.y.max() + 1
        return self.y.shape if self.loss == "multi-task" else (len(self.y),)

    def _sizes(self, x: Any) -> Any:
        return np.linalg.norm(x, axis=1, keepdims=True) if self.loss == "multi-task" else abs(x)

    def _slopes(self, z: Any) -> Any:
        if self.loss == "multinomial":
            return softmax(z, axis=1) - np.eye(z.shape[1])[self.y]
        if self.loss == "cox":
            return _efron_slopes(z, *self.y.T)
        return -self.y * expit(-self.y * z) if self.loss == "logistic" else z - self.y

    def violation(self, coefficients: Any, intercepts: Any) -> float:
        """The worst over the path, as a fraction of ``lam``; infinity for a path cut short."""
        if len(intercepts) < len(self.lams):
            return np.inf
        worst = 0.0
        for lam, x, c in zip(self.lams, coefficients, intercepts, strict=True):
            slopes, sizes = self._slopes(self.X @ x + c), self._sizes(x)
            g = self.X.T @ slopes / len(self.y) + lam * x / np.where(sizes > 0, sizes, 1)
            gaps = self._sizes(g) - lam * (sizes == 0)
            worst = max(worst, gaps.max() / lam, abs(slopes.mean(axis=0)).max() / lam)
        return float(worst)


def _efron_slopes(z: Any, times: Any, events: Any) -> Any:
    risks, places = np.exp(z - z.max()), np.unique(times, return_inverse=True)[1]
    at_risk = np.bincount(places, risks)[::-1].cumsum()[::-1]
    dying, deaths = np.bincount(places, risks * events), np.bincount(places, events).astype(int)
    when = np.arange(len(deaths)).repeat(deaths)
    gone = (np.arange(len(when)) - (deaths.cumsum() - deaths)[when]) / deaths[when]
    hazards = 1 / (at_risk[when] - gone * dying[when])
    steps, spared = (np.bincount(when, part, len(deaths)) for part in (hazards, gone * hazards))
    return risks * (steps.cumsum()[places] - events * spared[places]) - events


def _arrays(name: str, target: Callable[[Any], Any] = lambda y: y) -> Callable[[Path], Any]:
    def load(folder: Path) -> Any:
        with np.load(folder / f"{name}.npz") as f:
            return f["X"].astype(float), target(f["y"])

    return load


def _survival(name: str) -> Callable[[Path], Any]:
    def load(folder: Path) -> Any:
        with np.load(folder / f"{name}.npz") as f:
            # glmnet refuses a time of zero, and only their order counts.
            return f["X"].astype(float), np.c_[f["time"] + 1, f["event"]]

    return load


def _leukemia(folder: Path) -> Any:
    A, b = cases.load(folder, "leukemia")
    return A.toarray(), b


_USPS = _arrays("usps", lambda y: y >= 5)
SOURCES = {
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
NAMES = list(SOURCES)
SOURCES |= {
    "khan": (_arrays("khan"), "multinomial"),
    "usps-digits": (_arrays("usps"), "multinomial"),
    **{f"{name}-cox": (_survival(name), "cox") for name in ("dlbcl", "nki70", "support2")},
    **{name: (_arrays(name), "multi-task") for name in ("yeast", "oes10")},
}
JOINT_NAMES = [name for name in SOURCES if name not in NAMES]


def build(name: str, folder: Path) -> PathCase:
    source, loss = SOURCES[name]
    return PathCase(*source(folder), loss)
