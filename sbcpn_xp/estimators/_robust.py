"""Robust losses at the data's own scale, and the estimate of that scale."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import losses
from .._backend import Array, HostArray
from .._problem import LinearModel, Problem
from .._solver.driver import solve
from .._solver.result import ConvergenceWarning
from ..penalties import L1

# Each loss with the width, in standard deviations, that is 95% efficient for Gaussian noise.
ROBUST: dict[str, tuple[losses._RobustLoss, float]] = {
    "huber": (losses.Huber(1.0), 1.345),
    "student_t": (losses.StudentT(1.0), 2.385),
    "tukey": (losses.Tukey(1.0), 4.685),
    "biweight": (losses.Biweight(), 3.787),
    "geman_mcclure": (losses.GemanMcClure(), 3.787 / 2),
}
# The median absolute value of a standard Gaussian.
_GAUSSIAN_MAD = 0.6745


@dataclass(frozen=True)
class Stretched(losses._RobustLoss):
    """``base`` for residuals in units of ``width``, scaled to be ``r**2 / 2`` near zero."""

    base: losses._RobustLoss
    width: float

    @property
    def convex(self) -> bool:
        return self.base.convex

    @property
    def curvature_bound(self) -> float:
        return 1.0

    @property
    def _factor(self) -> float:
        return 1 / (self.base.curvature_bound or 1.0)

    def value(self, z: Array, b: Array) -> Array:
        return self._factor * self.width**2 * self.base.value((z - b) / self.width, 0.0)

    def _weight(self, r: Array) -> Array:
        return self._factor * self.base._weight(r / self.width)

    def second_derivative(self, z: Array, b: Array) -> Array:
        return self._factor * self.base.second_derivative((z - b) / self.width, 0.0)


def at_scale(name: str, scale: float) -> losses.Loss:
    base, width = ROBUST[name]
    return Stretched(base, width * scale)


def _median(values: HostArray, weights: HostArray) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


def estimate_scale(
    X: Any, y: HostArray, weights: HostArray | None, intercept: bool, backend: str | None
) -> float:
    """The standard deviation of the inliers' noise.

    It alternates a Huber lasso, whose penalty is set by the scale as in Sun and Zhang's scaled
    lasso, with the median absolute residual of that fit. Rows beyond three scales sit a round out.
    """
    counts = np.ones(len(y)) if weights is None else weights.astype(np.float64)
    # Weights count as repeated rows, and all together as no fewer than there are.
    counts *= max(1.0, np.count_nonzero(counts) / float(counts.sum()))
    y = y - _median(y, counts) if intercept else y
    misfits = np.abs(y)
    scale = _median(misfits, counts) / _GAUSSIAN_MAD or float(np.average(misfits, weights=counts))
    if not scale:
        return 1.0
    spreads = _spreads(X, y, weights, intercept)
    least, x, tol = 1e-3 * scale, None, 1e-9 if X.dtype == np.float64 else 1e-4
    for _ in range(30):
        kept = counts * (misfits <= 3 * scale)
        rows, previous = float(kept.sum()), scale
        model = LinearModel(X, y, losses.Huber(1.5 * scale), weights=kept, intercept=intercept)
        lam = 0.5 * scale * math.sqrt(2 * math.log(X.shape[1] + 1) / rows)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            fit = solve(Problem(model, L1(lam, spreads)), x0=x, tol=tol, backend=backend)
        x, misfits = fit.x, np.abs(X @ fit.x + fit.intercept - y)
        freedom = max(1 - (np.count_nonzero(x) + intercept) / rows, 0.25)
        scale = max(_median(misfits, kept) / _GAUSSIAN_MAD / math.sqrt(freedom), least)
        if scale > 0.99 * previous:
            break
    return scale


def _spreads(X: Any, y: HostArray, weights: HostArray | None, intercept: bool) -> HostArray:
    """The columns' standard deviations; infinity for constant ones, which excludes them."""
    model = LinearModel(X, y, losses.Squared(), weights=weights, intercept=intercept)
    backend = model._matrix.backend
    with backend.running():
        sizes = model._smooth(backend, backend.full(model.n)).sizes
    return np.where(sizes.varies, sizes.units, np.inf)
