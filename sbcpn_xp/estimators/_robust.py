"""Robust losses at the data's own scale, and the rows that they set aside."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .. import losses
from .._backend import Array, HostArray
from ..losses._robust import RobustLoss
from ._messages import warn
from ._spreads import RobustColumns, medians
from ._start import robust_start
from ._task import Task

# Each loss with the width, in standard deviations, that is 95% efficient for Gaussian noise.
ROBUST: dict[str, tuple[RobustLoss, float]] = {
    "huber": (losses.Huber(1.0), 1.345),
    "student_t": (losses.StudentT(1.0), 2.385),
    "tukey": (losses.Tukey(1.0), 4.685),
    "biweight": (losses.Biweight(), 3.787),
    "geman_mcclure": (losses.GemanMcClure(), 3.787 / 2),
}
# In scales: the residual that marks an outlier, and the one past which a start leaves a row out.
OUTLYING, _GROSS = 2.5, 3.5
# The same for how far out in X a row lies, among all rows.
_FAR = 3.0


@dataclass(frozen=True)
class Stretched(RobustLoss):
    """``base`` for residuals in units of ``width``, scaled to be ``r**2 / 2`` near zero."""

    base: RobustLoss
    width: float

    @property
    def convex(self) -> bool:
        return self.base.convex

    @property
    def curvature_bound(self) -> float:
        return 1.0

    @property
    def _factor(self) -> float:
        bound = self.base.curvature_bound
        return 1.0 if bound is None else 1 / bound

    def value(self, z: Array, b: Array) -> Array:
        return self._factor * self.width**2 * self.base.value((z - b) / self.width, 0.0)

    def _weight(self, r: Array) -> Array:
        return self._factor * self.base._weight(r / self.width)

    def second_derivative(self, z: Array, b: Array) -> Array:
        return self._factor * self.base.second_derivative((z - b) / self.width, 0.0)


def at_scale(name: str, scale: float) -> losses.Loss:
    base, width = ROBUST[name]
    if isinstance(base, losses.Huber | losses.Tukey):  # They stretch themselves, in fewer passes.
        return type(base)(width * scale)
    return Stretched(base, width * scale)


def robust_task(task: Task, name: str, scale: float | None) -> tuple[Task, HostArray]:
    """``task`` for the robust loss of this name, with the scale estimated unless it is given.

    Each output is divided by its entry of the array that comes with it, so that all share a scale.
    """
    shares, convex = task.shares, ROBUST[name][0].convex
    with task.data.backend.running():
        columns = RobustColumns.of(task.data, shares)
        found = [_fitted(task, columns, y, convex, scale) for y in task.targets - task.offsets]
    scales, residuals, inliers = (np.array(part) for part in zip(*found, strict=True))
    # A row that is both badly fitted and far out could lever even a bounded loss to itself.
    counted = inliers.all(axis=0) | ~columns.far_rows(shares, _FAR)
    scale = float(scales[0] if len(scales) == 1 else np.exp(np.log(scales).mean()))
    task = replace(
        task,
        loss=at_scale(name, scale),
        # Student-t scores the folds: odd rows barely count, yet it still ranks poor fits.
        score=at_scale("student_t", scale),
        spreads=columns.spreads,
        scale=scale,
        inliers=inliers[0] if len(scales) == 1 else counted,
        counted=None if convex else counted,
    )
    units = scales / scale
    if len(scales) > 1:
        targets, cleaned = (
            y / units[:, None] for y in (task.targets, task.targets - residuals * ~inliers)
        )
        offset = None if task.offset is None else (task.offsets / units[:, None]).T
        task = replace(task, targets=targets, joint=targets.T, cleaned=cleaned, offset=offset)
    return task, units


def _fitted(
    task: Task, columns: RobustColumns, y: HostArray, convex: bool, scale: float | None
) -> tuple[float, HostArray, HostArray]:
    """One output's scale, its residuals from a robust start, and its inliers."""
    shares = task.shares
    start = robust_start(task.data, columns, y, shares, task.intercept, task.placed)
    if start.tied >= 0.5:
        warn(
            f"Most of the targets ({start.tied:.0%}) are equal, so a robust loss may take all "
            'others for outliers. If they are not, use loss="squared" or "poisson".'
        )
    if start.tied > 0.5 and not convex:
        residuals = y - medians(y, shares) if task.intercept else y
        if not medians(np.abs(residuals), shares):  # The constant fits most rows exactly.
            start = replace(start, residuals=residuals, scale=0.1 * start.scale)
    scale = start.scale if scale is None else scale
    inliers = np.abs(start.residuals) <= _GROSS * max(scale, start.scale)
    if start.remote is not None and shares @ (start.remote & ~inliers) > shares @ start.remote / 3:
        inliers = inliers & ~start.remote  # Where many are bad, the others fit only by chance.
    return scale, start.residuals, inliers


def row_weights(task: Task, residuals: HostArray) -> HostArray:
    """What the loss makes each row count, from 0 to 1."""
    assert isinstance(task.loss, RobustLoss)
    weights: HostArray = np.minimum(task.loss._weight(residuals), 1.0)
    return weights if task.counted is None else weights * task.counted
