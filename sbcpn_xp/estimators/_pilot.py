"""The path of least squares on the inliers, from which a bounded loss's fits start.

A bounded loss ignores rows that fit badly. Under a large ``alpha`` that includes good rows, such
as those of a rare level with a large effect, and a warm start would never win them back. So each
fit starts from the pilot fit at its own ``alpha``, until it loses no inlier.
"""

from __future__ import annotations

import threading

import numpy as np

from .._backend import Array, HostArray
from .._path import Solutions, batch_of, lambda_max
from .._problem import Problem
from .._solver import setup
from ..penalties import Penalty
from ._robust import REJECTED, RobustTask, at_scale

# In scales, how far a penalty may move the predictions before a bounded loss loses most rows.
_SAFE_SHRINKAGE = 0.6
# The values of alpha that are solved together.
_AHEAD = 6


class PilotPath:
    def __init__(self, task: RobustTask, penalty: Penalty) -> None:
        self._task, self._penalty = task, penalty
        options = setup.checked_options(None, 1e-3, None, None, None, 0, None)
        with task.backend.running():
            self._batch = batch_of(task.pilot(penalty), task.backend, options, 0.0)
        self._row_weights = task.backend.asarray(task.scored_weights / task.scored_weights.sum())
        # By alpha: the coefficients, and the inliers' mean squared residual in scales.
        self._fits: dict[float, tuple[HostArray, float]] = {}
        self._lock = threading.Lock()

    def _first(self, alphas: HostArray) -> tuple[HostArray, float]:
        task, ahead = self._task, alphas[:_AHEAD]
        with self._lock, task.backend.running():
            for found in [] if alphas[0] in self._fits else self._batch.solve(ahead):
                x = task.on_host(found.coefficients(), found.intercepts)[0]
                squares = task.backend.xp.square(self._residuals(found))
                errors = task.backend.to_host(task.backend.dot(squares, self._row_weights))
                keys = ahead[found.positions].tolist()
                self._fits.update(
                    zip(keys, zip(x, errors.mean(axis=1).tolist(), strict=True), strict=True)
                )
        return self._fits[alphas[0]]

    def _residuals(self, found: Solutions) -> Array:
        """Those of the inliers, in scales. The axes are solution, output and row."""
        task, xp = self._task, self._task.backend.xp
        z = xp.reshape(found.predictions, (-1, *task.targets.shape))
        return xp.where(task.placed_inliers, (z - task.placed_cleaned) / task.scale, 0.0)

    def start(self, alphas: HostArray) -> HostArray:
        """The solver's ``x`` at the first of ``alphas``. The others will be asked for next."""
        return self._task.for_solver(self._first(alphas)[0])

    def holds_inliers(self, found: Solutions, weights: Array) -> bool:
        """Whether these fits of the bounded loss reject none of the inliers that they weigh."""
        backend, xp = self._task.backend, self._task.backend.xp
        is_lost = xp.any(xp.abs(self._residuals(found)) > REJECTED, axis=1)
        return not backend.count(
            is_lost & (backend.take(weights, backend.index(found.problems)) > 0)
        )

    def lambda_max(self) -> float:
        """That of Huber's loss on the inliers. The bounded loss's own ignores most of them."""
        task = self._task
        model = task.on_inliers(at_scale("huber", task.scale))
        return lambda_max(Problem(model, self._penalty))

    def first_safe(self, alphas: HostArray) -> int:
        """The place of the largest ``alpha`` that shrinks a fit by well under the noise's scale."""
        errors, safe = [], 1 + _SAFE_SHRINKAGE**2
        for place in range(len(alphas)):
            errors.append(self._first(alphas[place:])[1])
            if errors[-1] <= safe:
                return place
        # Heavy tails, or a scale that was passed, may keep the errors above that throughout.
        least = errors[-1] if errors[-1] < 2 else 1.0
        return int((np.array(errors) <= least + _SAFE_SHRINKAGE**2).argmax())
