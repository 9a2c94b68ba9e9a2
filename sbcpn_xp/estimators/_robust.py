"""Robust losses at the data's own scale, and the rows that they set aside."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from .. import losses
from .._backend import Array, HostArray
from .._cached import cached_property
from .._problem import LinearModel, Problem
from .._solver import setup
from .._solver.driver import solve_silently
from ..losses._robust import RobustLoss
from ..losses._samples import Samples
from ..operators._device_view import DeviceView
from ..penalties import Penalty
from ._indicators import misfitted_indicators, with_levels_refitted
from ._messages import listed, warn
from ._scales import RobustColumns, medians
from ._start import EFFICIENT_WIDTH, robust_start
from ._task import Task

# Each loss with the width, in standard deviations, that is 95% efficient for Gaussian noise.
ROBUST: dict[str, tuple[RobustLoss, float]] = {
    "huber": (losses.Huber(1.0), 1.345),
    "student_t": (losses.StudentT(1.0), 2.385),
    "tukey": (losses.Tukey(1.0), EFFICIENT_WIDTH),
    "biweight": (losses.Biweight(), 3.787),
    "geman_mcclure": (losses.GemanMcClure(), 3.787 / 2),
}
# In scales: the residual that marks an outlier, and the one past which a start leaves a row out.
OUTLYING, _GROSS = 2.5, 3.5
# In scales, the residual from which Tukey's loss gives a row no weight.
REJECTED = EFFICIENT_WIDTH
# A row is a leverage point if it lies this many spreads further out in X than is usual.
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


@dataclass(eq=False, kw_only=True)
class RobustTask(Task):
    scale: float
    # The rows that are no gross outliers; and those that the objective counts, if not all.
    inliers: HostArray
    counted: HostArray | None
    # The targets. With several outputs, a robust fit stands in for their gross outliers.
    cleaned: HostArray

    @cached_property
    def seems_convex(self) -> bool:
        return self.loss.convex

    @cached_property
    def scored_weights(self) -> HostArray:
        row_weights: HostArray = self.row_weights * self.inliers
        return row_weights

    def scored_samples(self) -> list[Samples]:
        """A row may be an inlier in one output only. Its other targets must not be scored."""
        cleaned = self if self.joint is None else replace(self, joint=self.cleaned.T)
        return Task.scored_samples(cleaned)

    @cached_property
    def placed_fitted_weights(self) -> Array:
        return self.backend.asarray(self.fitted_weights(self.row_weights))

    @cached_property
    def placed_inliers(self) -> Array:
        return self.backend.xp.asarray(self.inliers)

    @cached_property
    def placed_cleaned(self) -> Array:
        return self.backend.asarray(self.cleaned)

    def residuals(self, z: Array) -> Array:
        """Inliers that a bounded loss has lost count as under Huber's, not as nothing."""
        xp, own = self.backend.xp, super().residuals(z)
        if self.loss.convex:
            return own
        errors = z - self.placed_cleaned
        is_lost = self.placed_inliers & (xp.abs(errors) > REJECTED * self.scale)
        return xp.where(is_lost, xp.copysign(ROBUST["huber"][1] * self.scale, errors), own)

    def fitted_weights(self, weights: HostArray) -> HostArray:
        """Rows that are left out still count in the mean, so that ``alpha`` keeps its units."""
        fitted = super().fitted_weights(weights)
        return fitted if self.counted is None else fitted * self.counted

    def problem(
        self, penalty: Penalty, index: int = 0, row_weights: HostArray | None = None
    ) -> Problem:
        if self.counted is None:
            return super().problem(penalty, index, row_weights)
        weights = self.fitted_weights(self.row_weights if row_weights is None else row_weights)
        return Problem(self.model(self.b(index), self.loss, weights, "sum"), penalty)

    def on_inliers(self, loss: losses.Loss) -> LinearModel:
        b = self.cleaned[0] if self.joint is None else self.cleaned.T
        return self.model(b, loss, self.scored_weights, "sum")

    def pilot(self, penalty: Penalty) -> Problem:
        """Least squares on the inliers, from whose solution a nonconvex loss starts."""
        return Problem(self.on_inliers(losses.Squared()), penalty)

    def start(self, penalty: Penalty) -> HostArray | None:
        if self.loss.convex:
            return None
        options = setup.checked_options(None, 1e-6, None, None, None, 0, None)
        result = solve_silently(self.pilot(penalty), options)
        return self.on_host(result.x, result.intercept)[0]

    def robust_weights(self, residuals: HostArray) -> HostArray:
        """What the loss makes each row count, from 0 to 1."""
        assert isinstance(self.loss, RobustLoss)
        weights: HostArray = np.minimum(self.loss._weight(residuals), 1.0)
        return weights if self.counted is None else weights * self.counted

    def lost_rows(self, residuals: Array, names: HostArray) -> str | None:
        """A warning's text, if a bounded loss sets most rows aside, or most of a level's."""
        if self.loss.convex:
            return None
        backend, row_weights = self.backend, self.placed_weights
        sizes = backend.xp.abs(residuals)
        if backend.max(backend.floats(sizes > OUTLYING * self.scale) @ row_weights) > 0.5:
            return (
                f"Most rows are outliers of this fit: alpha is too large for the noise's scale of "
                f"{self.scale:.3g}. Lower alpha, pass a larger scale, or use SparseRegressorCV."
            )
        is_gross = sizes > _GROSS * self.scale
        found = [misfitted_indicators(self.placed, row_weights, rows) for rows in is_gross]
        if not (levels := [repr(names[j]) for j in dict.fromkeys(np.concatenate(found))]):
            return None
        return (
            f"Most rows with {listed(levels)} are outliers of this fit, so it says little about "
            "them. Lower alpha, if it holds their effect back. If they follow another model, add "
            'the interactions with that column, or use loss="huber".'
        )


def robust_task(task: Task, name: str, scale: float | None) -> tuple[RobustTask, HostArray]:
    """``task`` for the robust loss of this name, with the scale estimated unless it is given.

    Each output is divided by its entry of the array that comes with it, so that all share a scale.
    """
    given = {field.name: getattr(task, field.name) for field in fields(task)}
    if isinstance(task.placed, DeviceView):  # The start reads all columns, which the host has.
        task = replace(task, placed=task.data.placed(task.data.backend), backend=task.data.backend)
    backend, xp, convex = task.backend, task.backend.xp, ROBUST[name][0].convex
    with backend.running():
        columns = RobustColumns.of(task.placed, task.placed_weights)
        targets = task.placed_targets - task.placed_offsets
        found = [_fitted(task, columns, y, convex, scale) for y in targets]
        scales = np.array([own for own, _, _ in found])
        inliers = xp.stack([rows for _, _, rows in found])
        # A row that is both badly fitted and far out could lever even a bounded loss to itself.
        is_near = ~columns.far_rows(task.placed_weights, _FAR)
        counted = backend.to_host(xp.all(inliers, axis=0) | is_near)
        inliers = backend.to_host(inliers)
    scale = float(scales[0] if len(scales) == 1 else np.exp(np.log(scales).mean()))
    units = scales / scale
    # Student-t scores the folds: odd rows barely count, yet it still ranks poor fits.
    given |= {"loss": at_scale(name, scale), "score": at_scale("student_t", scale)}
    given["column_scales"], cleaned = columns.column_scales, task.targets
    if len(scales) > 1:
        targets = task.targets / units[:, None]
        cleaned = task.targets.copy()
        for own, (_, residuals, _), is_inlier in zip(cleaned, found, inliers, strict=True):
            with backend.running():
                gross = np.flatnonzero(~is_inlier)
                own[gross] -= backend.to_host(backend.take(residuals, backend.index(gross)))
        cleaned /= units[:, None]
        offset = None if task.offset is None else (task.offsets / units[:, None]).T
        given |= {"targets": targets, "joint": targets.T, "offset": offset}
    robust = RobustTask(
        **given,
        scale=scale,
        inliers=inliers[0] if len(scales) == 1 else counted,
        counted=None if convex else counted,
        cleaned=cleaned,
    )
    return robust, units


def _fitted(
    task: Task, columns: RobustColumns, y: Array, convex: bool, scale: float | None
) -> tuple[float, Array, Array]:
    """One output's scale, its residuals from a robust start, and its inliers."""
    backend, xp, row_weights = task.backend, task.backend.xp, task.placed_weights
    start = robust_start(task.placed, columns, y, row_weights, task.intercept)
    if start.tied >= 0.5:
        warn(
            f"Most of the targets ({start.tied:.0%}) are equal, so a robust loss may take all "
            'others for outliers. If they are not, use loss="squared" or "poisson".'
        )
    if start.tied > 0.5 and not convex:
        residuals = y - medians(y, row_weights) if task.intercept else y
        if not medians(xp.abs(residuals), row_weights):  # The constant fits most rows exactly.
            start = replace(start, residuals=residuals, scale=0.1 * start.scale)
    scale = start.scale if scale is None else scale
    limit = _GROSS * max(scale, start.scale)
    residuals = with_levels_refitted(task.placed, row_weights, start.residuals, limit)
    inliers = xp.abs(residuals) <= limit
    if start.remote is not None:
        remote = row_weights * start.remote
        # Where many are bad, the others fit only by chance.
        if backend.sum(remote * ~inliers) > backend.sum(remote) / 3:
            inliers = inliers & ~start.remote
    return scale, residuals, inliers
