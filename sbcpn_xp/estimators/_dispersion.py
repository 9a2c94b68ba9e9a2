"""The negative binomial's dispersion ``a``, by maximum likelihood.

As in ``glm.nb`` of Venables and Ripley, the coefficients for a given ``a`` alternate with the best
``a`` for the fitted means. With ``theta = 1 / a`` and ``u = (y - mu) / (theta + mu)``, a row's
score in ``theta`` is

    digamma(y + theta) - digamma(theta) - log(1 + y / theta) + log(1 + u) - u.

An ``a`` of 0 is Poisson's model. Several outputs share one ``a``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.optimize
import scipy.special

from .._backend import Array, HostArray
from .._solver.result import ConvergenceWarning, Result
from ..losses import Loss, NegativeBinomial, Poisson
from ._messages import warn
from ._task import Task

Solver = Callable[[Task, HostArray | None], list[Result]]

# A change of the variance by this fraction moves the best alpha by about one step of the grid.
CV_LEEWAY = 0.2
# A dispersion counts as zero if it adds less than this fraction to the variance of every row.
_NEGLIGIBLE = 1e-8
# Only counts that are all zero but for a rounding error would take it further.
_LARGEST = 1e8
# Without a penalty the two are orthogonal parameters, and settle in three or four rounds.
_MOST_ROUNDS = 50


def loss_for(dispersion: float) -> Loss:
    return NegativeBinomial(dispersion) if dispersion else Poisson()


def task_for(task: Task, dispersion: float) -> Task:
    return replace(task, loss=loss_for(dispersion), score=loss_for(dispersion))


def dispersion_of(task: Task) -> float:
    return float(getattr(task.loss, "dispersion", 0.0))


def _digamma_less_log(x: HostArray) -> HostArray:
    """From 50 on by its asymptotic series, since the difference would cancel."""
    inverse = 1 / np.square(np.maximum(x, 50.0))
    series = -0.5 / x - inverse * (1 / 12 - inverse * (1 / 120 - inverse / 252))
    return np.where(x < 50, scipy.special.digamma(x) - np.log(x), series)


def most_likely(task: Task, z: Array) -> float:
    """For the linear predictor ``z``, which has a row for each output."""
    with task.backend.running():
        return _most_likely(task, z)


def _most_likely(task: Task, z: Array) -> float:
    backend, xp = task.backend.with_precision("float64"), task.backend.xp
    counted = xp.nonzero(task.placed_weights > 0)[0]
    y, z = (backend.asarray(backend.take_last(a, counted)) for a in (task.placed_targets, z))
    weights = backend.take(backend.asarray(task.row_weights), counted)
    means = xp.exp(xp.minimum(z, 100.0))
    # The score at a = 0 is half of the excess.
    excess, squares, largest = backend.fetch(
        xp.sum((xp.square(y - means) - y) @ weights),
        xp.sum(xp.square(means) @ weights),
        xp.max(means),
    )
    if not (excess > 0 and backend.count(y)):
        return 0.0
    # The standard has no digamma function, and only the distinct counts need it.
    counts, places = np.unique(task.targets, return_inverse=True)
    of_targets = np.broadcast_to(task.row_weights, task.targets.shape)
    counts, frequencies = counts.astype(float), np.bincount(places.ravel(), of_targets.ravel())

    def score(log_dispersion: float) -> float:
        """It is positive where the dispersion is too large."""
        theta = math.exp(-log_dispersion)
        u = (y - means) / (theta + means)
        logs = xp.where(
            u > -0.5, xp.log1p(xp.maximum(u, -0.5)), xp.log((theta + y) / (theta + means))
        )
        gammas = _digamma_less_log(counts + theta) - _digamma_less_log(np.array(theta))
        return float(gammas @ frequencies) + float(xp.sum((logs - u) @ weights))

    # A bracket grows from the estimate by moments.
    least, most = math.log(_NEGLIGIBLE / max(largest, 1.0)), math.log(_LARGEST)
    low = high = min(max(math.log(excess / squares) if squares else math.inf, least), most)
    while score(low) > 0:
        if (low := low - 1.5) < least:
            return 0.0
    while score(high) <= 0:
        if (high := high + 1.5) > most:
            return _LARGEST
    return math.exp(scipy.optimize.brentq(score, low, high, xtol=1e-11))


def of_null_model(task: Task) -> Task:
    """Where the search starts. Columns only explain variance, so it goes down from here."""
    z = np.zeros(task.targets.shape) + task.offsets
    counted = task.row_weights > 0
    with np.errstate(divide="ignore"):
        wanted = np.log(task.targets @ task.row_weights)
    reached = scipy.special.logsumexp(z[:, counted], axis=1, b=task.row_weights[counted])
    z = task.backend.with_precision("float64").asarray(z + (wanted - reached)[:, None])
    return task_for(task, most_likely(task, z))


def is_near(task: Task, dispersion: float, tol: float) -> bool:
    """Whether a usual row's variance under ``dispersion`` is within ``tol`` of the task's."""
    mean, old = float(np.mean(task.targets @ task.row_weights)), dispersion_of(task)
    return abs(dispersion - old) * mean / (1 + old * mean) <= tol


def alternated(
    task: Task, x: HostArray | None, solved: Solver, tol: float, leeway: float
) -> tuple[Task, HostArray]:
    """The task whose dispersion is the most likely for its own fit, and that fit, from ``x``.

    A smaller dispersion weakens the penalty, and so with many columns the two can drive each other
    to an exact fit. The first task is kept if the variance moves by more than ``leeway``.
    """
    first: tuple[Task, HostArray] | None = None
    for _ in range(_MOST_ROUNDS):
        points = [task.on_host(result.x, result.intercept) for result in solved(task, x)]
        x, intercepts = (np.concatenate(part) for part in zip(*points, strict=True))
        first, dispersion = first or (task, x), most_likely(task, task.predictions(x, intercepts))
        if is_near(task, dispersion, tol):
            return task, x
        if not is_near(first[0], dispersion, leeway):
            return first
        task = task_for(task, dispersion)
    warn(
        f"The dispersion has not settled after {_MOST_ROUNDS} fits, and is {dispersion:.3g}. "
        "Pass a dispersion, or a larger alpha.",
        ConvergenceWarning,
    )
    assert x is not None
    return task, x


def after_search(task: Task, x: HostArray, intercepts: HostArray) -> Task | None:
    """For a cross-validation that chose this fit: the task of another, if one is called for."""
    dispersion = most_likely(task, task.predictions(x, intercepts))
    return None if is_near(task, dispersion, CV_LEEWAY / 2) else task_for(task, dispersion)
