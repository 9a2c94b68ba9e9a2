"""The values of ``alpha`` that cross-validation tries, and whether they went far enough."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .. import _checks
from .._backend import HostArray
from .._cached import cached_property
from .._path import checked_lams, default_grid, default_ratio
from ..penalties import SquaredL2
from ._folds import Folds
from ._robust import RobustTask
from ._score_test import score_test
from ._start import distinct_rows

_PER_DECADE = 12
# A ridge shrinks gradually, and so needs twice the decades of a lasso.
_RIDGE_RATIO = 1e-6
# A default grid grows past its plan by at most this many factors of ten.
_MOST_DECADES = 12
# A trend of the held-out loss is judged over this many values, a factor of two in alpha.
_REACH = 4
# A fall over those values is clear if it is this share of the deviance; and a rise, if it is that.
_CLEAR_FALL, CLEAR_RISE = 2e-3, 0.1
# Below this share of the first deviance, the fit is as good as perfect.
_PERFECT = 1e-8
# The same for classes. Once they are separated, smaller values only scale the fit up.
_SEPARATED = 0.03
# With more entries than this and few rows for each column, small values cost the most by far.
_WIDE_ENTRIES = 50_000


class Grid:
    def __init__(self, folds: Folds, alphas: Any, min_ratio: Any) -> None:
        self._task, self._folds, penalty = folds.task, folds, folds.penalty
        self.is_default, self.is_given = alphas is None and min_ratio is None, bool(np.ndim(alphas))
        self._is_ridge = isinstance(penalty, SquaredL2) or not getattr(penalty, "_l1_ratio", 1.0)
        self.planned = self._plan(alphas, min_ratio)
        if folds.pilot is not None and self.is_default:
            self.planned = self.planned[folds.pilot.first_safe(self.planned) :]

    def _plan(self, alphas: Any, min_ratio: Any) -> HostArray:
        if self.is_given:
            return np.sort(checked_lams("alphas", alphas))[::-1]
        top, ratio = self._range()
        if min_ratio is not None:
            ratio = _checks.number("min_ratio", min_ratio, above=0, at_most=1)
        count = 1 + round(-_PER_DECADE * math.log10(ratio)) if alphas is None else alphas
        return default_grid(top, _checks.integer("alphas", count), ratio)

    def _range(self) -> tuple[float, float]:
        """The first value, and the last over the first."""
        task, (m, n) = self._task, self._task.data.shape
        if self._is_ridge:
            return self._ridge_range()
        if isinstance(task, RobustTask):
            rows: float = distinct_rows(task.placed, task.placed_targets[0], task.placed_weights)
        else:  # Weights count as repeated rows.
            weights = task.weights
            rows = m if weights is None else max(float(weights.sum()), int((weights > 0).sum()))
        # Outliers do not inflate a robust loss's lambda_max, so it starts to overfit sooner.
        ratio = 0.05 if task.loss.is_robust and rows < n else default_ratio(bool(rows < n))
        return self._folds.lambda_max(), ratio

    def _ridge_range(self) -> tuple[float, float]:
        """No ridge gives zero, so the grid starts where it outweighs all columns' curvature.

        It goes down at least to the median column's, which one in large units would else hide.
        """
        task, weights = self._task, getattr(self._folds.penalty, "weights", None)
        squares = np.square(task.column_scales) if task.ignores_shifts else task.column_squares
        weights = 1.0 if weights is None else np.where(weights > 0, weights, np.inf)
        curvatures = squares * task.factors**2 / weights
        if not (top := 10 * float(np.sum(curvatures))):
            return top, _RIDGE_RATIO
        return top, min(_RIDGE_RATIO, float(np.median(curvatures[curvatures > 0])) / top)

    def next_alphas(self) -> HostArray:
        """What the folds should try next; nothing once they have gone far enough."""
        task, planned, done = self._task, self.planned, len(self._folds.alphas)
        if not self.is_default:
            return planned[done:]
        m, n = task.data.shape
        # One factorisation serves all of a quadratic's ridges.
        is_free = self._is_ridge and task.loss.is_quadratic
        is_wide = m * n > _WIDE_ENTRIES and n > m / 4 and not is_free
        # On large wide data each value costs about as much as all those a factor of two above it.
        # But a round trip, or a pass over a file, costs the same for many values.
        is_costly = task.is_large and task.placed.is_at_hand
        step = 2 if is_wide and is_costly else _REACH
        if done < len(planned):
            if not is_wide:
                return planned[done:]
            if not done:
                return planned[: max(len(planned) // 2, 2 * _REACH)]
            has_ended = self._has_risen() and not self._holds_back(2.0)
            return planned[:0] if has_ended else planned[done : done + step]
        if done >= len(planned) + _MOST_DECADES * _PER_DECADE or not self.falls_short():
            return planned[:0]
        count = step if task.is_large and not task.data.is_remote else _PER_DECADE
        more: HostArray = self._folds.alphas[-1] * 10 ** (-np.arange(1, count + 1) / _PER_DECADE)
        return more

    @cached_property
    def _is_separable(self) -> bool:
        """Whether all rows can gain for ever at once, as labels can and counts cannot."""
        loss = self._task.loss
        signs = 1 if loss.coupling else loss.recession(self._task.targets[0])
        return signs is not None and bool(np.all(signs))

    def falls_short(self, clearly: float = _CLEAR_FALL) -> bool:
        """Whether smaller values promise a lower held-out loss."""
        excess = self._folds.record.loss_curve().excess
        perfect = _SEPARATED if self._is_separable else _PERFECT
        if len(excess) < 2 or not perfect * excess[0] < excess[-1] < np.inf:
            return False
        earlier = excess[max(len(excess) - 1 - _REACH, 0)]
        is_lowest = excess[-1] <= min(excess[-2], 1.02 * excess.min())
        if is_lowest and excess[-1] < (1 - clearly) * earlier:
            return True
        return self._holds_back(2.0 if self._has_risen() else 1.0)

    def _has_risen(self) -> bool:
        """Whether the held-out loss has passed its minimum."""
        curve = self._folds.record.loss_curve()
        best, excess = curve.best, curve.excess
        clearly = max(CLEAR_RISE * excess[best], curve.error[best])
        if best < len(excess) - _REACH and excess[-1] > excess[best] + clearly:
            return True
        # Small data has a noisy curve, and loses little by going on. On large data it is enough
        # that the loss rises at each of the last values: in all folds alike, or for _REACH values.
        if not self._task.is_large or best >= len(excess) - 2:
            return False
        rise, error = curve.above(curve.losses[-1], best)
        rises = np.diff(excess[best:])[-_REACH:] > 0
        return bool(rises[-2:].all() and (rise > 3 * error or rises.sum() == _REACH))

    def _holds_back(self, margin: float) -> bool:
        """Whether some column, in its own units, still explains far more than noise would.

        The held-out loss can lie flat for decades before a column of small values joins.
        """
        folds = self._folds
        test = score_test(self._task, folds.penalty, folds.path[-1], folds.last_predictions)
        return bool(test.statistics.max() > margin * test.critical)
