"""A benchmark problem, and its objective and accuracy by formulas that no solver shares."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit


@dataclass
class Case:
    """``scale * sum loss(A x, b) + ridge/2 |x|^2 + lam * sum of the groups' norms``."""

    name: str
    A: Any
    b: Any
    loss: str
    peers: tuple[str, ...] = ()
    lam: float = 0.0
    group: int = 1
    ridge: float = 0.0
    nu: float = 1.0
    mean: bool = True
    x0: Any = None
    reference: float | None = None
    # Where set, accuracy is the paper's ||G(x)|| <= atol, not a fraction of lam.
    atol: float | None = None

    @property
    def scale(self) -> float:
        return 1.0 / len(self.b) if self.mean else 1.0

    def at_fraction(self, fraction: float) -> Case:
        """Set ``lam`` to a fraction of the value at which zero is stationary."""
        self.lam = fraction * self.norms(self.gradient(np.zeros(self.A.shape[1]))).max()
        return self

    def loss_value(self, z: Any) -> float:
        r = z - self.b
        if self.loss == "squared":
            return self.scale * (r @ r) / 2
        if self.loss == "logistic":
            return self.scale * np.logaddexp(0, -self.b * z).sum()
        if self.loss == "student_t":
            return self.scale * np.log1p(r * r / self.nu).sum()
        height, width = self._bounded()
        return self.scale * height * (r * r / (r * r + width)).sum()

    def loss_slope(self, z: Any) -> Any:
        r = z - self.b
        if self.loss == "squared":
            return self.scale * r
        if self.loss == "logistic":
            return -self.scale * self.b * expit(-self.b * z)
        if self.loss == "student_t":
            return self.scale * 2 * r / (self.nu + r * r)
        height, width = self._bounded()
        return self.scale * 2 * height * width * r / (r * r + width) ** 2

    def _bounded(self) -> tuple[float, float]:
        return {"geman_mcclure": (2.0, 4.0), "biweight": (1.0, 1.0)}[self.loss]

    def gradient(self, x: Any) -> Any:
        return self.A.T @ self.loss_slope(self.A @ x) + self.ridge * x

    def norms(self, x: Any) -> Any:
        if self.group == 1:
            return np.abs(x)
        return np.sqrt(np.add.reduceat(x * x, np.arange(0, len(x), self.group)))

    def _spread(self, values: Any) -> Any:
        return np.repeat(values, self.group)[: self.A.shape[1]]

    def prox(self, v: Any, step: float) -> Any:
        cut = step * self.lam
        if self.group == 1:
            return v - np.clip(v, -cut, cut)
        return v * self._spread(np.maximum(1 - cut / np.maximum(self.norms(v), 1e-300), 0))

    def objective(self, x: Any) -> float:
        penalty = self.lam * self.norms(x).sum() + self.ridge / 2 * (x @ x)
        return float(self.loss_value(self.A @ x) + penalty)

    def error(self, x: Any, gradient: Any = None) -> float:
        """The distance from optimality, as a multiple of what the suite allows."""
        g = self.gradient(x) if gradient is None else gradient
        if self.atol is not None:
            return float(np.linalg.norm(x - self.prox(x - g, 1.0)) / self.atol)
        size = self.norms(x)
        pull = self.lam * x / self._spread(np.where(size > 0, size, 1.0))
        gaps = np.where(size > 0, self.norms(g + pull), self.norms(g) - self.lam)
        return float(max(gaps.max(), 0.0) / (1e-5 * self.lam))
