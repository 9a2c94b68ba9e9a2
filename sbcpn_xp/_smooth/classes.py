"""The rows of a multinomial model, whose loss couples a row's outputs."""

from __future__ import annotations

import numpy as np

from .._backend import Array, HostArray, HostBackend, namespace
from .._cached import cached_property
from ..losses import _margins as margins
from ..losses._coupled import Softmax
from ..losses._samples import RowLosses, Samples


class ClassSamples(Samples):
    """The targets are each class's indicators."""

    elementwise = False

    def at(self, z: Array) -> ClassLosses:
        return ClassLosses(self, z)

    def reported(self, intercepts: Array) -> Array:
        return intercepts - namespace(intercepts).mean(intercepts, axis=-1, keepdims=True)

    def best_intercept(self, z: Array) -> HostArray:
        return _best_intercepts(self, z)


class ClassLosses(RowLosses):
    """A row's Hessian is ``diag(masses) - masses chances'``, and ``curvatures`` its diagonal."""

    def __init__(self, samples: Samples, z: Array) -> None:
        super().__init__(samples, z)
        self._softmax = Softmax(
            samples.backend, samples.by_output(z), samples.by_output(samples.targets)
        )
        self.chances = self._softmax.chances

    def _weighted(self, table: Array) -> Array:
        return self.samples.weighted(self.samples.backend.xp.reshape(table, self.z.shape))

    @cached_property
    def values(self) -> Array:
        return self._weighted(self.samples.by_output(self.samples.targets) * self._softmax.values())

    @cached_property
    def derivatives(self) -> Array:
        return self._weighted(self._softmax.derivatives())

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
        samples, backend = self.samples, self.samples.backend
        cross = samples.by_output(self.masses) @ backend.xp.matrix_transpose(self.chances)
        identity = np.eye(samples.outputs)
        cross = backend.to_host(cross) * (1 - identity)
        diagonal = cross.sum(axis=-1)
        if shift < backend.eps**0.5 * diagonal.max():
            # The largest class is held, so that a rare one's small entries keep their digits.
            diagonal += diagonal * identity[diagonal.argmax(axis=-1)]
        diagonal += shift + backend.eps * diagonal + backend.tiny**0.5
        hessian: HostArray = diagonal[..., None] * identity - cross
        return hessian

    def balancing(self) -> Array:
        """The rows of a class shrink alike, by its share in a Markov chain's steady state."""
        samples, backend, xp = self.samples, self.samples.backend, self.samples.backend.xp
        slopes, targets = samples.by_output(self.derivatives), samples.by_output(samples.targets)
        flows = backend.to_host(slopes @ xp.matrix_transpose(targets)).astype(float)
        flows[..., 0, :] = 1
        total = np.eye(samples.outputs)[:, :1] + 0 * flows[..., :1]
        shares = HostBackend().solve(flows, total)[..., 0]
        lost = 1 - shares.min(axis=-1, keepdims=True) / shares.max(axis=-1, keepdims=True)
        return backend.asarray(np.nan_to_num(lost, nan=1.0).clip(0, 1))

    def margins(self) -> margins.Margins:
        targets, weights, slopes = self._on_host()
        return margins.of_classes(targets.reshape(self.samples.outputs, -1), weights, slopes)

    def intercept_steps(self, levels: Array) -> Array:
        backend = self.samples.backend
        steps = HostBackend().solve(self.intercept_hessian(), backend.to_host(levels)[..., None])
        return backend.asarray(-steps[..., 0])


def _best_intercepts(samples: ClassSamples, z: Array) -> HostArray:
    """By Newton's method. A class of no weight gets a very low one."""
    backend, xp = samples.backend, samples.backend.xp

    def sums(part: Array) -> HostArray:
        return backend.to_host(samples.output_sums(part)).astype(float)

    totals = sums(samples.weighted(samples.targets))
    c: HostArray = np.log(np.maximum(totals / totals.sum(), backend.eps**2))
    c -= sums(samples.weighted(z)) / totals.sum()
    fit = samples.at(z + samples.per_row(c))
    for _ in range(100):
        slopes, value = sums(fit.derivatives), fit.value()
        if not np.abs(slopes).max() > 4 * backend.eps * float(xp.sum(xp.abs(fit.derivatives))):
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
    return c
