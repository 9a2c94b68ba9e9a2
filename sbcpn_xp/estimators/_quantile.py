"""Quantile regression: the smoothed loss, narrowed until it stands for the pinball loss."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from .._backend import HostArray
from .._solver.result import ConvergenceWarning, Result
from ..losses import Quantile
from ..penalties import Penalty
from ._messages import warn
from ._spreads import GAUSSIAN_MAD, medians
from ._task import Task

# How far the pinball objective may lie above its least value, as a share of it.
_ACCURACY = 1e-3
# A width of this many standard deviations of the noise moves a quantile by about 2% of itself.
_WIDTH = 0.1
_MOST_NARROWINGS = 25
# The tolerance of the solves that only lead to the last.
_ROUGH = 1e-2

# From a task, a start and a tolerance to a result.
Solver = Callable[[Task, HostArray | None, float], Result]


def _with_width(task: Task, level: float, width: float) -> Task:
    return replace(task, loss=Quantile(level, width), score=Quantile(level, 1e-9 * width))


def quantile_task(task: Task, level: float) -> Task:
    """With a width that suits the targets' own spread."""
    y, shares = task.targets - task.offsets, task.shares
    sizes = np.abs(y - medians(y, shares)[:, None] * task.intercept)
    spreads = medians(sizes, shares) / GAUSSIAN_MAD
    spreads = np.where(spreads > 0, spreads, sizes @ shares)
    return _with_width(task, level, _WIDTH * float(spreads.mean() or np.abs(y).max() or 1.0))


def sharpened(task: Task, held_out_loss: float) -> Task | None:
    """With a width that suits the noise, if that proves far smaller than the targets' spread."""
    loss, normal = task.loss, NormalDist()
    assert isinstance(loss, Quantile)
    width = _WIDTH * held_out_loss / len(task.targets) / normal.pdf(normal.inv_cdf(loss.level))
    return _with_width(task, loss.level, width) if 0 < width < loss.width / 3 else None


def narrowed(
    task: Task, penalty: Penalty, start: HostArray | None, tol: float, solver: Solver
) -> Result:
    """For a task of one problem. The smooth loss's slopes are a dual point that bounds the gap."""
    loss, host = task.loss, task.data.backend
    assert isinstance(loss, Quantile)
    rounding = 100 * host.eps * float(np.sum(np.abs(task.targets) @ task.shares))
    rough, steps = max(tol, _ROUGH), 0
    accuracy = rough
    for _ in range(_MOST_NARROWINGS):
        result = solver(replace(task, loss=loss), start, accuracy)
        (x, intercepts), steps = task.on_host(result.x, result.intercept), steps + result.n_iter
        start, z = x, task.predictions(x, intercepts)
        pinball = loss._pinball(z, task.targets)
        gap = float(
            np.sum((pinball - loss.derivative(z, task.targets) * (z - task.targets)) @ task.shares)
        )
        least = (
            float(np.sum(pinball @ task.shares)) + float(penalty.value(task.for_solver(x))) - gap
        )
        allowed = 0.8 * _ACCURACY * least + rounding
        if gap > allowed:
            # The gap falls as the square of the width, while many rows lie within that.
            factor = min(max(0.8 * math.sqrt(max(allowed, 0.0) / gap), 0.15), 0.6)
            loss, accuracy = Quantile(loss.level, factor * loss.width), rough
        elif accuracy > tol:
            accuracy = tol
        else:
            return replace(result, n_iter=steps)
    warn(
        f"The pinball objective may be {gap:.2g} above its least value. Raise alpha, or pass "
        "float64 data.",
        ConvergenceWarning,
    )
    return replace(result, n_iter=steps, converged=False)
