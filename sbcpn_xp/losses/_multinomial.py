"""The multinomial model: ``sum_i w_i (logsumexp(z_i) - z_i[b_i])``, which couples a row's outputs.

With the probabilities ``p = softmax(z_i)``, a row's gradient is ``w (p - e_b)`` and its Hessian is
``w (diag(p) - p p')``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._backend import Array, Backend, HostArray, HostBackend, backend_of, namespace
from .._cached import cached_property
from ._base import CoupledLoss, refuse_rows
from ._intercept import SAFE_SCORE
from ._margins import Margins
from ._row_losses import RowLosses
from ._samples import Samples


def _log_frequencies(samples: Samples, z: Array) -> HostArray:
    """The best intercepts where ``z`` is constant. A class of no weight gets a very low one."""
    backend = samples.backend
    parts = backend.xp.stack([samples.weighted(samples.targets), samples.weighted(z)])
    totals, scores = backend.to_host(samples.output_sums(parts)).astype(float)
    logs = np.log(np.maximum(totals / totals.sum(), backend.eps**2))
    starts: list[HostArray] = [logs - scores / totals.sum()]
    if float(backend.largest(z)) <= SAFE_SCORE:
        return starts[0]
    # A few far rows drag the mean scores away, but not the medians.
    table = samples.by_output(z)
    starts.append(logs - [samples.output(k).median(table[k, :]) for k in range(samples.outputs)])
    return min(starts, key=lambda c: samples.at(z + samples.per_row(c)).value())


@dataclass(frozen=True)
class Multinomial(CoupledLoss):
    """``logsumexp(z) - z[b]``, for class numbers ``b`` from 0. ``z`` has a column for each."""

    coupling = "outputs"
    _intercept_guesses = (_log_frequencies,)

    @property
    def curvature_bound(self) -> float:
        return 0.5

    def check_targets(self, b: Array) -> None:
        if b.ndim == 2:
            raise ValueError(
                "b must be a vector of class numbers for Multinomial. Pass b.argmax(1)."
            )
        numbers = backend_of(b).to_host(b)
        classes = np.unique(numbers)
        if len(classes) < 2:
            raise ValueError("b has only one class. Pass two or more for Multinomial.")
        if (wrong := classes != np.arange(len(classes))).any():
            refuse_rows(
                numbers == classes[wrong][0],
                f"b must hold the class numbers 0, 1, ... with no gap for Multinomial; it has "
                f"{classes[wrong][0]:g} where {wrong.argmax()} should come",
                "Pass numpy.unique(b, return_inverse=True)[1].",
            )

    def value(self, z: Array, b: Array) -> Array:
        backend = backend_of(z)
        return _Softmax(backend, z.T, _indicators(backend, b, z.shape[1])).values()[0, :]

    def derivative(self, z: Array, b: Array) -> Array:
        backend = backend_of(z)
        return _Softmax(backend, z.T, _indicators(backend, b, z.shape[1])).derivatives().T

    def _samples(self, backend: Backend, b: Array, weights: Array, unit: float) -> Samples:
        classes = int(backend.xp.max(b)) + 1
        targets = backend.xp.reshape(_indicators(backend, b, classes), (-1,))
        return ClassSamples(backend, self, targets, 1.0, False, outputs=classes).reweighed(weights)


def _indicators(backend: Backend, b: Array, classes: int) -> Array:
    return backend.floats(backend.asarray(b) == backend.asarray(np.arange(classes)[:, None]))


class _Softmax:
    """The classes' probabilities at the scores ``z``. Both arrays have a row for each class."""

    def __init__(self, backend: Backend, z: Array, indicators: Array) -> None:
        self._backend, self._indicators = backend, indicators
        self._lowered = z - backend.column_maxima(z)
        odds = backend.xp.exp(self._lowered)
        self._total = backend.column_sums(odds)
        self.probabilities = odds / self._total
        # One less the true class's probability would lose the digits of a good fit.
        self._wrong = self.probabilities - self.probabilities * indicators
        self._missed = backend.column_sums(self._wrong)

    def values(self) -> Array:
        """As a row."""
        xp = self._backend.xp
        far = xp.log(self._total) - self._backend.column_sums(self._indicators * self._lowered)
        return xp.where(self._missed < 0.5, -xp.log1p(-xp.minimum(self._missed, 0.5)), far)

    def derivatives(self) -> Array:
        return self._wrong - self._indicators * self._missed


class ClassSamples(Samples):
    """The targets are each class's indicators."""

    def at(self, z: Array) -> ClassLosses:
        return ClassLosses(self, z)

    def reported(self, intercepts: Array) -> Array:
        return intercepts - namespace(intercepts).mean(intercepts, axis=-1, keepdims=True)

    def is_one_sided(self) -> bool:
        """Whether some class has no weight."""
        return bool(self.backend.count(self.output_sums(self.weighted(self.targets)) == 0))


class ClassLosses(RowLosses):
    """Its ``curvatures`` are the Hessian's diagonal."""

    def __init__(self, samples: Samples, z: Array) -> None:
        super().__init__(samples, z)
        scores, indicators = samples.by_output(z), samples.by_output(samples.targets)
        self._softmax = _Softmax(samples.backend, scores, indicators)
        self._probabilities = self._softmax.probabilities

    def _weighted(self, table: Array) -> Array:
        return self.samples.weighted(self.samples.backend.xp.reshape(table, self.z.shape))

    @cached_property
    def values(self) -> Array:
        return self._weighted(self.samples.by_output(self.samples.targets) * self._softmax.values())

    @cached_property
    def derivatives(self) -> Array:
        return self._weighted(self._softmax.derivatives())

    @cached_property
    def curvatures(self) -> Array:
        return self._weighted(self._probabilities * (1 - self._probabilities))

    @cached_property
    def safe_curvatures(self) -> Array:
        return 0.5 * self.samples.weight_vector  # Böhning's bound.

    @cached_property
    def gram_weights(self) -> Array:
        return self._weighted(self._probabilities)

    @cached_property
    def output_coupling(self) -> Array:
        weights = self.samples.by_output(self.gram_weights)
        return self.samples.backend.xp.sqrt(weights * self._probabilities)

    def hessian_product(self, v: Array) -> Array:
        backend, table = self.samples.backend, self.samples.by_output(v)
        centred = table - backend.column_sums(self._probabilities * table)
        return self.gram_weights * backend.xp.reshape(centred, v.shape)

    def intercept_hessian(self, shift: float = 0.0) -> HostArray:
        """Regular also along a common move of all intercepts, which changes nothing."""
        samples, backend = self.samples, self.samples.backend
        identity, transposed = np.eye(samples.outputs), backend.xp.matrix_transpose
        cross = samples.by_output(self.gram_weights) @ transposed(self._probabilities)
        cross = backend.to_host(cross) * (1 - identity)
        diagonal = cross.sum(axis=-1)
        if shift < backend.eps**0.5 * diagonal.max():
            # The largest class is held, so that a rare one's small entries keep their digits.
            diagonal += diagonal * identity[diagonal.argmax(axis=-1)]
        diagonal += shift + backend.eps * diagonal + backend.tiny**0.5
        hessian: HostArray = diagonal[..., None] * identity - cross
        return hessian

    def intercept_steps(self, gradients: Array) -> Array:
        backend = self.samples.backend
        steps = HostBackend().solve(self.intercept_hessian(), backend.to_host(gradients)[..., None])
        return backend.asarray(-steps[..., 0])

    def damped_intercept_step(self, *scalars: Array) -> tuple[Array, Array, list[float]]:
        backend = self.samples.backend
        gradient = backend.to_host(self.derivative_sums).astype(float)
        step = -np.linalg.solve(self.intercept_hessian(), gradient)
        return gradient, step / max(np.abs(step).max() / SAFE_SCORE, 1.0), backend.fetch(*scalars)

    def balancing(self) -> Array:
        """The rows of a class shrink alike, by its weight in a Markov chain's steady state."""
        samples, backend = self.samples, self.samples.backend
        targets = backend.xp.matrix_transpose(samples.by_output(samples.targets))
        # Entry (k, l) is what the rows of class l add to the gradient of intercept k.
        flows = backend.to_host(samples.by_output(self.derivatives) @ targets).astype(float)
        # The equations are dependent, so the first gives way to "the factors sum to 1".
        flows[..., 0, :] = 1
        total = np.eye(samples.outputs)[:, :1] + 0 * flows[..., :1]
        factors = HostBackend().solve(flows, total)[..., 0]
        lost = 1 - factors.min(axis=-1, keepdims=True) / factors.max(axis=-1, keepdims=True)
        return backend.asarray(np.nan_to_num(lost, nan=1.0).clip(0, 1))

    def margins(self) -> Margins:
        """Each row's own class over each other one."""
        samples = self.samples
        targets, weights, derivatives = self._on_host(
            samples.targets, samples.weight_vector, self.derivatives
        )
        m, classes = len(targets) // samples.outputs, targets.reshape(samples.outputs, -1).argmax(0)
        low = np.flatnonzero((targets == 0) & (weights > 0))
        high = classes[low % m] * m + low % m
        multipliers = derivatives[low] / np.sqrt(weights[low])
        return Margins(high, low, np.zeros(len(low), bool), multipliers)
