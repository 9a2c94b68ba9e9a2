"""The rows of a linear model: targets, weights, and the loss at given predictions."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from .._backend import Array, Backend, HostArray, fused
from .._cached import cached_property
from . import _margins as margins
from ._base import Loss

# Past this, exponentials of predictions are too steep for Newton's method, or overflow.
_SAFE_SCORE = 10.0


@dataclass(eq=False)
class Samples:
    """``weights`` is a vector, or one float for all rows.

    For a stack of problems, the targets or the weights may have a row for each. With several
    ``outputs``, the vectors run through all rows for one output after another.
    """

    backend: Backend
    loss: Loss
    targets: Array
    weights: Array
    has_zeros: bool
    offset: Array | None = None
    outputs: int = 1

    # Whether each prediction has a loss of its own.
    elementwise: ClassVar[bool] = True
    _operands = "backend", "loss", "targets", "weights", "has_zeros"

    def at(self, z: Array) -> RowLosses:
        return RowLosses(self, z)

    def reweighed(self, weights: Array) -> Samples:
        """With one float for all rows, or a weight for each that serves all its outputs."""
        if isinstance(weights, float):
            return replace(self, weights=weights, has_zeros=False)
        xp = self.backend.xp
        repeated = weights if self.outputs == 1 else xp.concat([weights] * self.outputs, axis=-1)
        return replace(self, weights=repeated, has_zeros=bool(xp.any(weights == 0)))

    def by_output(self, z: Array) -> Array:
        return self.backend.xp.reshape(z, (*z.shape[:-1], self.outputs, -1))

    def output(self, k: int) -> Samples:
        if self.outputs == 1:
            return self
        return replace(self._mapped(self.backend, lambda a: self.by_output(a)[k, :]), outputs=1)

    def per_row(self, intercepts: Array) -> Array:
        """What intercepts add to the predictions. With several outputs they are the last axis."""
        if self.outputs == 1 or isinstance(intercepts, float):
            return intercepts
        xp, rows = self.backend.xp, self.targets.shape[-1] // self.outputs
        table = xp.broadcast_to(
            self.backend.asarray(intercepts)[..., None], (*intercepts.shape, rows)
        )
        return xp.reshape(table, (*intercepts.shape[:-1], -1))

    def output_sums(self, v: Array) -> Array:
        """The adjoint of ``per_row``, with an entry on the last axis for each output."""
        return (
            self.backend.sum(v)[..., None]
            if self.outputs == 1
            else self.backend.sum(self.by_output(v))
        )

    def reported(self, intercepts: Array) -> Array:
        """Where several fit alike, those that users are given."""
        return intercepts

    def best_intercept(self, z: Array) -> Array:
        """For one problem: a float, or a host vector for several outputs."""
        if self.outputs == 1:
            return _best_intercept(self, z)
        table = self.by_output(z)
        return np.array([_best_intercept(self.output(k), table[k, :]) for k in range(self.outputs)])

    @cached_property
    def weight_vector(self) -> Array:
        if isinstance(self.weights, float):
            return self.backend.full(self.targets.shape[-1], self.weights)
        return self.weights

    @cached_property
    def weight_roots(self) -> Array:
        return self.backend.xp.sqrt(self.backend.xp.maximum(self.weights, self.backend.tiny))

    def formula(self, z: Array, name: str) -> Array:
        """The loss's method of that name, weighted."""
        most = self.backend.costs.cached_entries
        if z.ndim == 1 or not 0 < 4 * most < z.shape[0] * z.shape[1]:
            return self._formula(z, name)
        whole, height = self.backend.xp.empty_like(z), max(most // z.shape[1], 1)
        for start in range(0, z.shape[0], height):
            rows = slice(start, start + height)
            whole[rows] = self.of(rows)._formula(z[rows], name)
        return whole

    @fused
    def _formula(self, z: Array, name: str) -> Array:
        return self.weighted(getattr(self.loss, name)(z, self.targets))

    def weighted(self, values: Array) -> Array:
        if self.has_zeros:  # A row that does not count may overflow.
            values = self.backend.xp.where(self.weights > 0, values, 0.0)
        return self.weights * values

    def shifted(self, z: Array) -> Array:
        return z if self.offset is None else z + self.offset

    def _mapped(self, backend: Backend, change: Callable[[Array], Array], axes: int = 1) -> Self:
        """With ``change`` applied to each array of at least that many ``axes``."""
        targets, weights, offset = (
            change(part) if getattr(part, "ndim", 0) >= axes else part
            for part in (self.targets, self.weights, self.offset)
        )
        return replace(self, backend=backend, targets=targets, weights=weights, offset=offset)

    def subset(self, rows: Array) -> Samples:
        return self._mapped(self.backend, lambda part: self.backend.take(part, rows))

    def of(self, problems: Array | int | slice) -> Samples:
        """The samples of one problem of a stack, or of several."""
        if isinstance(problems, int | slice):
            return self._mapped(self.backend, lambda part: part[problems, :], 2)
        return self._mapped(self.backend, lambda part: self.backend.take(part, problems), 2)

    def to(self, backend: Backend) -> Self:
        return self._mapped(backend, backend.asarray)

    def least_value(self) -> Array:
        """A lower bound on the sum of the losses."""
        return self.backend.sum(self.weighted(self.loss.saturated(self.targets)))

    @property
    def may_diverge(self) -> bool:
        return self.loss._open_ended

    def takes_any_rows(self) -> bool:
        return self.loss._is_built_in

    def is_one_sided(self) -> bool:
        """Whether an open-ended loss pulls some output's intercept one way only."""
        sides = [self.targets > 0]
        if self.elementwise and not self.loss._log_link:
            sides.append(self.targets < 0)
        weights = self.backend.xp.stack([self.weighted(self.backend.floats(s)) for s in sides])
        return bool(self.backend.count(self.output_sums(weights) == 0))

    def median(self, values: Array) -> float:
        xp, take = self.backend.xp, self.backend.take
        order = xp.argsort(values, stable=False)
        passed = xp.cumulative_sum(take(self.weight_vector, order))
        # The slack keeps rounding from choosing between two middle values.
        middle = self.backend.count(passed < passed[-1] * (0.5 - 1e-6))
        return float(values[int(order[middle])])


class RowLosses:
    """The weighted loss and its derivatives at the predictions ``z``, each computed once."""

    def __init__(self, samples: Samples, z: Array) -> None:
        self.samples, self.z = samples, z

    @cached_property
    def values(self) -> Array:
        return self.samples.formula(self.z, "value")

    @cached_property
    def derivatives(self) -> Array:
        return self.samples.formula(self.z, "derivative")

    @cached_property
    def curvatures(self) -> Array:
        samples = self.samples
        if samples.loss.is_quadratic:
            return samples.weight_vector
        return samples.formula(self.z, "second_derivative")

    @cached_property
    def safe_curvatures(self) -> Array:
        return self.samples.formula(self.z, "_safe_curvature")

    def blended_curvatures(self, blend: Array) -> Array:
        """From the second derivatives, at 0, to the safe curvatures, at 1."""
        share = self.samples.loss._safe_share(self.z, self.samples.targets, blend)
        return _blended(self.curvatures, self.safe_curvatures, share)

    def hessian_product(self, v: Array) -> Array:
        return self.curvatures * v

    def intercept_steps(self, levels: Array) -> Array:
        """Newton's steps for a stack's intercepts alone, whose gradients are ``levels``."""
        bends = self.samples.output_sums(self.curvatures)
        return self.samples.backend.xp.where(bends > 0, -levels / bends, 0.0)

    def balancing(self) -> Array:
        """The most that any slope must shrink, as a share, for each output's to sum to zero."""
        backend, sums, xp = self.samples.backend, self.samples.output_sums, self.samples.backend.xp
        levels = xp.abs(sums(self.derivatives))
        shares = 2 * levels / (sums(xp.abs(self.derivatives)) + levels + backend.tiny)
        return backend.max(shares)[..., None]

    def _on_host(self) -> tuple[HostArray, HostArray, HostArray]:
        samples = self.samples
        parts = samples.backend.xp.stack([samples.targets, samples.weight_vector, self.derivatives])
        targets, weights, slopes = samples.backend.to_host(parts).astype(float)
        return targets, weights, slopes

    def margins(self) -> margins.Margins:
        """For an open-ended loss."""
        return margins.of_rows(*self._on_host(), counts=self.samples.loss._log_link)

    def value(self) -> float:
        return float(self.samples.backend.sum(self.values))

    def sizes(self, *errors: Array) -> list[float]:
        """The slopes' size; and how far each of these errors in the predictions can move it."""
        backend, weights = self.samples.backend, self.samples.weights
        weighted = self.derivatives, *(self.curvatures * error for error in errors)
        # Each is sqrt(sum(w * v**2)) from w * v, safe from overflow and underflow.
        if isinstance(weights, float):
            return [norm / math.sqrt(weights) for norm in backend.norms(*weighted)]
        return backend.norms(*(v / self.samples.weight_roots for v in weighted))

    @cached_property
    def derivative_norms(self) -> Array:
        return self.stacked_norms(self.derivatives)

    def stacked_norms(self, slopes: Array) -> Array:
        """Their size for each row of a stack. Overflow gives infinity, and underflow zero."""
        backend, weights, xp = self.samples.backend, self.samples.weights, self.samples.backend.xp
        if isinstance(weights, float):
            return xp.sqrt(backend.dot(slopes, slopes) / weights)
        return xp.sqrt(backend.dot(slopes, slopes / xp.maximum(weights, backend.tiny)))


@fused
def _blended(start: Array, end: Array, share: Array) -> Array:
    return start + share * (end - start)


def _first_intercept(samples: Samples, z: Array) -> float:
    backend, loss, xp = samples.backend, samples.loss, samples.backend.xp
    if not (loss._open_ended or loss.is_quadratic or loss._log_link):
        # The median keeps a robust loss out of the basins of its outliers.
        return samples.median(samples.targets - z)
    c = 0.0
    if not loss.is_quadratic and float(backend.largest(z)) > _SAFE_SCORE:
        c = -samples.median(z)
    if loss._log_link:
        means = (xp.sum(samples.weighted(part)) for part in (samples.targets, xp.exp(z + c)))
        wanted, reached = backend.fetch(*means)
        c += math.log(wanted / reached) if 0 < min(wanted, reached) <= reached < math.inf else 0.0
    return c


def _best_intercept(samples: Samples, z: Array) -> float:
    """A local minimiser of the loss at ``z + c``, by a safeguarded Newton method."""
    backend, loss, xp = samples.backend, samples.loss, samples.backend.xp
    c = _first_intercept(samples, z)
    fit = RowLosses(samples, z + c)
    for _ in range(100):
        sums = (
            fit.values,
            xp.abs(fit.values),
            fit.derivatives,
            xp.abs(fit.derivatives),
            fit.curvatures,
        )
        value, size, slope, slopes, curvature = backend.fetch(*(xp.sum(part) for part in sums))
        if not abs(slope) > 2 * backend.eps * slopes:
            break
        if not loss.is_quadratic:
            curvature = max(curvature, 0.01 * float(xp.sum(fit.safe_curvatures)))
        step = -slope / curvature if curvature > 0 else 0.0
        for _ in range(60):
            trial = RowLosses(samples, z + (c + step))
            if trial.value() <= value + 0.1 * step * slope + 8 * backend.eps * size:
                break
            step /= 2
        else:
            break
        c, fit = c + step, trial
        if abs(step) <= 2 * backend.eps * abs(c):
            break
    return float(backend.full(1, c)[0])
