"""The values of ``alpha`` that cross-validation tries, and whether they went far enough."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from .. import _checks
from .._backend import HostArray
from .._cached import cached_property
from .._path import ProblemBatch, checked_lams, default_grid, default_ratio, lambda_max
from .._problem import Problem
from .._solver import setup
from ..losses import Cox, Huber
from ..penalties import Penalty, SquaredL2
from ._folds import Folds
from ._start import distinct_rows
from ._task import Task

_PER_DECADE = 12
# A default grid grows by a factor of ten at a time, and at most this often.
_MOST_DECADES = 12
# A change in the held-out loss is clear if it is this share of the loss, over this many values.
_CLEAR_FALL, _CLEAR_RISE, _REACH = 2e-3, 0.1, 4
# Below this share of the first held-out loss, the fit is as good as perfect.
_PERFECT = 1e-8
# The same for classes. Once they are separated, smaller values only scale the fit up.
_SEPARATED = 0.03
# A matrix with more entries than this is worth running a grid in parts, to end it early.
_LARGE = 50_000
# In scales, how far a penalty may move a robust fit's predictions.
_SAFE_SHRINKAGE = 0.6


def mean_and_error(losses: HostArray, shares: HostArray) -> tuple[HostArray, HostArray]:
    """Over the folds, which are the columns of ``losses``."""
    with np.errstate(invalid="ignore", over="ignore"):
        mean = losses @ shares / shares.sum()
        variance = np.square(losses - mean[:, None]) @ shares / shares.sum()
    return mean, np.sqrt(variance / max(len(shares) - 1, 1))


def choices(mean: HostArray, error: HostArray) -> tuple[int, int]:
    """The places of the best ``alpha``, and of the largest within one standard error of it."""
    best = int(np.nan_to_num(mean, nan=np.inf, posinf=np.inf).argmin())
    return best, min(best, int((mean <= mean[best] + np.nan_to_num(error[best])).argmax()))


class Grid:
    def __init__(
        self, task: Task, penalty: Penalty, folds: Folds, alphas: Any, min_ratio: Any
    ) -> None:
        self._task, self._penalty, self._folds = task, penalty, folds
        self.is_default, self.is_given = alphas is None and min_ratio is None, bool(np.ndim(alphas))
        self._is_ridge = isinstance(penalty, SquaredL2) or not getattr(penalty, "_l1_ratio", 1.0)
        self.planned = self._plan(alphas, min_ratio)
        if task.needs_pilot and self.is_default:
            self.planned = self.planned[self._first_safe() :]

    def _first_safe(self) -> int:
        """The place of the largest ``alpha`` that shrinks a fit by well under the noise's scale.

        Above it a bounded loss loses its hold on the inliers, and the fit falls to zero.
        """
        task, backend = self._task, self._task.backend
        assert task.inliers is not None and task.scale is not None
        options, errors = setup.checked_options(None, 1e-3, None, None, None, 0, None), np.empty(0)
        shares = task.shares * task.inliers / (task.shares @ task.inliers)
        with backend.running():
            batch = ProblemBatch(task.pilot(self._penalty), backend, options, 0.0)
            # The place is mostly in the first decade.
            parts = np.split(self.planned, [_PER_DECADE])
            for found in itertools.chain.from_iterable(map(batch.solve, parts)):
                z = backend.to_host(found.predictions).reshape(-1, *task.targets.shape)
                residuals = (z - task.trusted_targets) * task.inliers / task.scale
                alphas = self.planned[len(errors) :].tolist()
                fits = task.on_host(found.coefficients(), found.intercepts)[0]
                self._folds.pilot_fits.update(zip(alphas, fits, strict=False))
                errors = np.append(errors, np.square(residuals).mean(axis=1) @ shares)
                if errors[-1] <= 1 + _SAFE_SHRINKAGE**2:
                    break
        # Heavy tails, or a scale that was passed, may keep the errors above 1 throughout.
        least = errors[-1] if 1 + _SAFE_SHRINKAGE**2 < errors[-1] < 2 else 1.0
        return int((errors <= least + _SAFE_SHRINKAGE**2).argmax())

    def _plan(self, alphas: Any, min_ratio: Any) -> HostArray:
        if self.is_given:
            return np.sort(checked_lams("alphas", alphas))[::-1]
        top, ratio = self._range()
        if min_ratio is not None:
            ratio = _checks.number("min_ratio", min_ratio, above=0, at_most=1)
        count = 1 + round(-_PER_DECADE * math.log10(ratio)) if alphas is None else alphas
        return default_grid(top, _checks.integer("alphas", count), ratio)

    def _range(self) -> tuple[float, float]:
        task, penalty, (m, n) = self._task, self._penalty, self._task.data.shape
        if self._is_ridge:
            # No ridge gives zero, so the grid starts where it outweighs the data's curvature.
            squares = (
                np.square(task.spreads) if task.intercept else task.data.column_squares(task.shares)
            )
            weights = getattr(penalty, "weights", None)
            weights = 1.0 if weights is None else np.where(weights > 0, weights, np.inf)
            return 10 * float(np.sum(squares * task.factors**2 / weights)), 1e-6
        if task.inliers is None:
            # Weights count as repeated rows.
            weights = task.weights
            rows = m if weights is None else max(weights.sum(), np.count_nonzero(weights))
        else:
            rows = distinct_rows(task.data, task.targets[0], task.shares)
        # Outliers do not inflate a robust loss's lambda_max, so it starts to overfit sooner.
        ratio = 0.05 if task.loss.is_robust and rows < n else default_ratio(bool(rows < n))
        if not task.needs_pilot:
            return self._folds.lambda_max(), ratio
        assert task.scale is not None
        convex = task.model(Huber(1.345 * task.scale), task.inliers, trusted=True)
        return lambda_max(Problem(convex, penalty)), ratio

    def next_alphas(self) -> HostArray:
        """What the folds should try next; nothing once they have gone far enough."""
        planned, done, (m, n) = self.planned, len(self._folds.alphas), self._task.data.shape
        if not self.is_default:
            return planned[done:]
        if not done:
            # One factorisation serves all of a quadratic's ridges.
            is_free = self._is_ridge and self._task.loss.is_quadratic
            is_dear = m * n > _LARGE and n > m / 4 and not is_free
            return planned[: max(2 * len(planned) // 3, 2 * _REACH)] if is_dear else planned
        if done < len(planned):
            ended = self._has_risen() and not self._holds_back(2.0)
            return planned[done : done if ended else done + _REACH]
        if done >= len(planned) + _MOST_DECADES * _PER_DECADE or not self.falls_short():
            return planned[:0]
        more: HostArray = self._folds.alphas[-1] * np.logspace(0, -1, _PER_DECADE + 1)[1:]
        return more

    def falls_short(self, clearly: float = _CLEAR_FALL) -> bool:
        """Whether smaller values promise a lower held-out loss."""
        excess = self._excess(self._folds.losses)
        loss = self._task.loss
        # Whether all rows can gain for ever at once, as labels can and counts cannot.
        signs = 1 if loss.coupling else loss.recession(self._task.targets[0])
        perfect = _SEPARATED if signs is not None and np.all(signs) else _PERFECT
        if len(excess) < 2 or not perfect * excess[0] < excess[-1] < np.inf:
            return False
        earlier = excess[max(len(excess) - 1 - _REACH, 0)]
        is_lowest = excess[-1] <= min(excess[-2], 1.02 * excess.min())
        falls = is_lowest and excess[-1] < (1 - clearly) * earlier
        return bool(falls) or self._holds_back(2.0 if self._has_risen() else 1.0)

    @cached_property
    def _perfect_loss(self) -> float:
        task = self._task
        return float(np.sum(task.score.saturated(task.targets.astype(float)) @ task.shares))

    def _excess(self, losses: HostArray) -> HostArray:
        """The mean held-out loss above that of a perfect fit."""
        return np.maximum(mean_and_error(losses, self._folds.shares)[0] - self._perfect_loss, 0.0)

    def _has_risen(self) -> bool:
        excess = self._excess(self._folds.losses)
        error = mean_and_error(self._folds.losses, self._folds.shares)[1]
        best = int(excess.argmin())
        return bool(
            best < len(excess) - _REACH
            and excess[-1] > excess[best] + max(_CLEAR_RISE * excess[best], error[best])
        )

    def _holds_back(self, margin: float) -> bool:
        """Whether some column, in its own units, still explains far more than noise would.

        The held-out loss can lie flat for decades before a column of small values joins.
        """
        task, z = self._task, self._folds.last_predictions
        rows = 1.0 if task.counted is None else task.counted
        shares, backend = task.shares * rows, task.data.backend
        with backend.running():
            slopes = np.where(shares > 0, task.slopes(z), 0.0)
            noise = np.sqrt(np.square(slopes) @ shares / np.count_nonzero(shares))[:, None]
            pulls = task.data.rmatvec(backend.asarray(slopes * shares)) / (noise * task.spreads)
        # A column that a bound or an infinite weight holds does not wait for a smaller alpha.
        term = self._penalty._with_lam(0.0)._term(backend, len(task.spreads))
        x = self._folds.path[-1]
        waits = term.violation(x, backend.asarray(np.nan_to_num(pulls, posinf=0, neginf=0)), None)
        return bool(np.abs(waits).max() > margin * (1 + math.sqrt(2 * math.log(2 * waits.size))))

    def caught_up(self, place: int) -> int:
        """The first place from here whose fit on all rows is as good as the folds promise.

        A nonconvex path jumps, and the one on all rows may do so later than those of the folds.
        """
        task, folds, backend = self._task, self._folds, self._task.data.backend
        is_convex = task.loss.convex and self._penalty._concave(backend) is None
        # Cox's held-out loss cannot be compared with a fit's own.
        if is_convex or isinstance(task.loss, Cox):
            return place
        mean, error = mean_and_error(folds.losses, folds.shares)
        shares = task.shares if task.inliers is None else task.shares * task.inliers
        rows = np.flatnonzero(shares)
        for later in range(place, len(mean)):
            z = task.predictions(folds.path[later], folds.intercepts[later])[:, rows]
            parts = enumerate(np.split(z[None, :, :], task.problems, axis=1))
            own = (
                sum(task.row_losses(part, rows, i)[0] for i, part in parts)
                @ shares[rows]
                / shares.sum()
            )
            if own <= mean[place] + 3 * error[place] + _CLEAR_RISE * abs(mean[place]):
                return later
        return place

    def steering_row(self) -> tuple[int, bool] | None:
        """A held-out row whose loss alone moves the choice by far, and whether it overflows."""
        excess, trimmed = self._excess(self._folds.losses), self._folds.trimmed_losses
        trimmed = mean_and_error(trimmed, self._folds.shares)[0] - self._perfect_loss
        chosen, wanted = int(excess.argmin()), int(trimmed.argmin())
        lost = trimmed[chosen] - trimmed[wanted]
        if wanted <= chosen or not (
            lost > 0.03 * abs(trimmed[chosen]) and excess[wanted] > 3 * excess[chosen]
        ):
            return None
        return self._folds.worst_row(wanted), not np.isfinite(excess[chosen + 1 : wanted + 1]).all()
