"""Quantile regression: the smoothed loss, narrowed until it stands for the pinball loss.

With a width ``w``, a row with the residual ``r`` has a derivative that is ``expit(-|r| / w)`` off
the pinball loss's. The mean of that bounds the error in the share of rows below the fit, and its
mean times ``|r|`` is a duality gap. Far rows add nothing to either.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from .._backend import Array, HostArray
from .._solver.result import ConvergenceWarning, Result
from ..losses import Quantile
from ..penalties import Penalty
from ._messages import warn
from ._scales import GAUSSIAN_MAD, medians
from ._start import distinct_rows
from ._task import Task

# How far the pinball objective may lie above its least value, as a share of it. Residuals count in
# that up to the second number times their typical size, so that far rows cannot loosen it.
_ACCURACY, _CLIPPED = 1e-3, 10.0
# How far the share of rows below the fit may be off, as a share of the smaller tail.
_COVERAGE = 0.05
# Rows that tie with the fit stay within any width. It ends at this share of a typical residual.
_LEAST_WIDTH = 1e-5
# A width of this many standard deviations of the noise moves a quantile by about 2% of itself.
_WIDTH = 0.1
# A width within this factor of the right one is not worth changing.
_FAR_NARROWER = 3.0
_MOST_NARROWINGS = 25
# The tolerance of the solves that only lead to the last.
_ROUGH = 1e-2

# From a task, a start and a tolerance to a result.
Solver = Callable[[Task, HostArray | None, float], Result]


def _with_width(task: Task, level: float, width: float) -> Task:
    return replace(task, loss=Quantile(level, width), score=Quantile(level, 1e-9 * width))


def noise_of(task: Task) -> float:
    """The standard deviation that the task's width suits."""
    return float(vars(task.loss)["width"]) / _WIDTH


def _typical_size(task: Task, sizes: Array, least: float = 0.0) -> float:
    """The median of the sizes above ``least``; 0 if there is none."""
    weights = task.placed_weights * (sizes > least)
    return float(medians(sizes, weights)) if task.backend.count(weights) else 0.0


def _local_width(task: Task, residuals: Array, level: float, fitted: float) -> float:
    """That for Gaussian noise of the same density at the quantile, by Siddiqui's estimate.

    ``fitted`` is the share of the rows that a fit interpolates, which tell nothing of the noise.
    """
    backend, xp, take = task.backend, task.backend.xp, task.backend.take
    normal, reach = NormalDist(), min(level, 1 - level) / 2
    order = xp.argsort(residuals, stable=False)
    ends = np.clip([level - reach - fitted, level + reach + fitted], reach, 1 - reach)
    passed = backend.running_sums(take(task.placed_weights, order))
    places = xp.searchsorted(passed, backend.asarray(ends - 1e-9))
    low, high = backend.to_host(take(residuals, take(order, places))).tolist()
    deviation = (high - low) / (normal.inv_cdf(ends[1]) - normal.inv_cdf(ends[0]))
    # Ties have an infinite density, and need no narrow width to be found.
    least = 0.01 * _typical_size(task, xp.abs(residuals - (low + high) / 2))
    return _WIDTH * float(max(deviation, least)) if deviation else np.inf


def _suited(width: float, task: Task, level: float, r: Array, fitted: HostArray) -> float:
    """``width``, unless an output is far denser at the quantile: a skewed one, or a small one."""
    rows = zip(r, fitted.tolist(), strict=True)
    local = min(_local_width(task, residuals, level, share) for residuals, share in rows)
    return local if local < width / _FAR_NARROWER else width


def _check_ties(task: Task, y: Array, level: float) -> None:
    """Smoothing spreads out a mass of equal targets, and columns then explain places within it."""
    backend, row_weights = task.backend, task.placed_weights
    middles = medians(y, row_weights)[:, None]
    below, tied = backend.to_hosts(
        *(backend.floats(m) @ row_weights for m in (y < middles, y == middles))
    )
    is_within = (tied >= 0.5) & (tied < 1 - 1e-6) & (below < level) & (level < below + tied)
    if is_within.any():
        warn(
            f"Most of the targets ({tied[is_within].max():.0%}) are equal, and their {level:g} "
            "quantile is among them. Where the exact fit has zeros, the smoothed one then keeps "
            "tiny coefficients, which mean nothing. Fit a quantile beyond the ties, or for amounts "
            'with many zeros use loss="tweedie".'
        )


def quantile_task(task: Task, level: float) -> Task:
    """With a width that suits the targets' own spread."""
    backend, xp, row_weights = task.backend, task.backend.xp, task.placed_weights
    with backend.running():
        y = task.placed_targets - task.placed_offsets
        sizes = xp.abs(y - medians(y, row_weights)[:, None]) if task.intercept else xp.abs(y)
        mads = backend.to_host(medians(sizes, row_weights)) / GAUSSIAN_MAD
        _check_ties(task, y, level)
        spreads = [own or _typical_size(task, row) for own, row in zip(mads, sizes, strict=True)]
        width = _WIDTH * float(np.mean(spreads) or xp.max(xp.abs(y)) or 1.0)
        return _with_width(task, level, _suited(width, task, level, y, np.zeros(len(spreads))))


def sharpened(task: Task, held_out: float, x: HostArray, intercepts: HostArray) -> Task | None:
    """With a width that suits the noise, if that proves far smaller than the targets' spread.

    ``held_out`` is the pinball loss of this fit, without what far rows add.
    """
    loss, normal = task.loss, NormalDist()
    assert isinstance(loss, Quantile)
    width = _WIDTH * held_out / len(task.targets) / normal.pdf(normal.inv_cdf(loss.level))
    fitted = np.count_nonzero(x, axis=1) / _rows(task)
    with task.backend.running():
        residuals = task.placed_targets - task.predictions(x, intercepts)
        width = _suited(width, task, loss.level, residuals, fitted)
    return _with_width(task, loss.level, width) if 0 < width < loss.width / _FAR_NARROWER else None


def _rows(task: Task) -> int:
    return distinct_rows(task.placed, task.placed_targets[0], task.placed_weights)


def _narrowing(
    task: Task, loss: Quantile, penalty: Penalty, x: HostArray, c: HostArray, rows: int
) -> float:
    """The factor by which the width should shrink at this solution; at least 1 if it need not."""
    backend, xp, row_weights = task.backend, task.backend.xp, task.placed_weights
    residuals = task.placed_targets - task.predictions(x, c)
    penalised, tail = float(penalty.value(task.for_solver(x))), min(loss.level, 1 - loss.level)
    factors = [np.inf]
    for r, y, coefficients in zip(residuals, task.placed_targets, x, strict=True):
        sizes = xp.abs(r)
        errors = row_weights / (1 + xp.exp(sizes / loss.width))
        typical = _typical_size(task, sizes, 3 * loss.width) or loss.width
        clipped = xp.copysign(xp.minimum(sizes, _CLIPPED * typical), r)
        gap, objective, miscovered = backend.fetch(
            errors @ sizes, loss._pinball(0.0 * r, clipped) @ row_weights, backend.sum(errors)
        )
        # Each output bears its share of the penalty, but not another's in larger units.
        objective += penalised if len(x) == 1 else 0.0
        rounding = 100 * backend.eps * _typical_size(task, xp.abs(y))
        allowed = 0.8 * _ACCURACY * max(objective - gap, 0.0) + rounding
        if gap > allowed:  # The gap falls as the square of the width.
            factors.append(math.sqrt(allowed / gap))
        interpolated = (np.count_nonzero(coefficients) + task.intercept) / rows
        if gap <= allowed and loss.width > max(_LEAST_WIDTH * typical, rounding) and miscovered:
            factors.append((_COVERAGE * tail + interpolated / 2) / miscovered)
    return float(min(factors))


def narrowed(
    task: Task, penalty: Penalty, start: HostArray | None, tol: float, solver: Solver
) -> Result:
    """For a task of one problem."""
    loss, rows = task.loss, _rows(task)
    assert isinstance(loss, Quantile)
    # Within the tail's own share of the derivative's range.
    rough, steps = max(tol, min(_ROUGH, min(loss.level, 1 - loss.level) / 5)), 0
    accuracy = rough
    for _ in range(_MOST_NARROWINGS):
        result = solver(replace(task, loss=loss), start, accuracy)
        (start, intercepts), steps = task.on_host(result.x, result.intercept), steps + result.n_iter
        with task.backend.running():
            factor = _narrowing(task, loss, penalty, start, intercepts, rows)
        if factor < 1:
            # Steps of this size keep each start within reach of Newton's method.
            width = min(max(0.8 * factor, 0.15), 0.6) * loss.width
            loss, accuracy = Quantile(loss.level, width), rough
        elif accuracy > tol:
            accuracy = tol
        else:
            return replace(result, n_iter=steps)
    warn(
        "The smoothed quantile loss could not be narrowed enough. Raise alpha, or bring the "
        "outputs to like units.",
        ConvergenceWarning,
    )
    return replace(result, n_iter=steps, converged=False)
