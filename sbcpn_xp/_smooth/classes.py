"""The rows of a multinomial model, whose loss couples a row's outputs."""

from __future__ import annotations

import numpy as np

from .._backend import Array, HostArray
from .._cached import cached_property
from ..losses._coupled import Softmax
from .samples import RowLosses, Samples


class ClassSamples(Samples):
    """The targets are each class's indicators."""

    elementwise = False

    def at(self, z: Array) -> ClassLosses:
        return ClassLosses(self, z)


class ClassLosses(RowLosses):
    """A row's Hessian is ``diag(masses) - masses chances'``, and ``curvatures`` its diagonal."""

    def __init__(self, samples: Samples, z: Array) -> None:
        super().__init__(samples, z)
        self._softmax = Softmax(samples.by_output(z), samples.by_output(samples.targets))
        self.chances = self._softmax.chances

    def _weighted(self, table: Array) -> Array:
        return self.samples.weighted(self.samples.backend.xp.reshape(table, (-1,)))

    @cached_property
    def values(self) -> Array:
        return self._weighted(self.samples.by_output(self.samples.targets) * self._softmax.values())

    @cached_property
    def slopes(self) -> Array:
        return self._weighted(self._softmax.slopes())

    @cached_property
    def masses(self) -> Array:
        return self._weighted(self.chances)

    @cached_property
    def curvatures(self) -> Array:
        return self._weighted(self.chances * (1 - self.chances))

    @cached_property
    def safe_curvatures(self) -> Array:
        return 0.5 * self.samples.weight_vector

    def intercept_hessian(self, shift: float = 0.0) -> HostArray:
        """Plus ``shift``; and regular also along a common move of all, which changes nothing."""
        samples, eps = self.samples, self.samples.backend.eps
        cross = samples.backend.to_host(samples.by_output(self.masses) @ self.chances.T)
        cross = cross.astype(float) * (1 - np.eye(samples.outputs))
        diagonal = cross.sum(axis=1)
        if shift < eps**0.5 * diagonal.max():
            # The largest class is held, so that a rare one's small entries keep their digits.
            diagonal[diagonal.argmax()] *= 2
        diagonal += shift + eps * diagonal + samples.backend.tiny**0.5
        hessian: HostArray = np.diag(diagonal) - cross
        return hessian


def best_intercepts(samples: ClassSamples, z: Array) -> HostArray:
    """Those that sum to 0, by Newton's method. A class of no weight gets a very low one."""
    backend, xp = samples.backend, samples.backend.xp

    def sums(part: Array) -> HostArray:
        return backend.to_host(backend.sum(samples.by_output(part))).astype(float)

    totals = sums(samples.weighted(samples.targets))
    c = np.log(np.maximum(totals / totals.sum(), backend.eps**2))
    c -= sums(samples.weighted(z)) / totals.sum()
    fit = samples.at(z + samples.per_row(c))
    for _ in range(100):
        slopes, value = sums(fit.slopes), fit.value()
        if not np.abs(slopes).max() > 4 * backend.eps * float(xp.sum(xp.abs(fit.slopes))):
            break
        step = -np.linalg.solve(fit.intercept_hessian(), slopes)
        step *= min(1.0, 10 / np.abs(step).max())
        for _ in range(30):
            trial = samples.at(z + samples.per_row(c + step))
            if trial.value() <= value + 0.1 * step @ slopes + 8 * backend.eps * value:
                break
            step /= 2
        else:
            break
        c, fit = c + step, trial
        if np.abs(step).max() <= 4 * backend.eps * (1 + np.abs(c).max()):
            break
    centred: HostArray = c - c.mean()
    return centred
