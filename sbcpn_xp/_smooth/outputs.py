"""A linear model with several outputs. ``x`` is flat here, and the intercepts are on the host."""

from __future__ import annotations

import numpy as np

from .._backend import Array, Backend, HostArray
from .._terms.groups import Block
from ..operators._outputs import OutputsMatrix
from .base import SmoothBlock
from .classes import ClassLosses, ClassSamples, best_intercepts
from .columns import ColumnSizes
from .hessians import Hessian
from .linear import LinearBlock, LinearSmooth
from .output_hessians import OutputsHessian
from .samples import best_intercept


class OutputSizes(ColumnSizes):
    def intercept_pull(self, level: Array, block: Block) -> Array:
        coordinates = np.arange(block.size) if block.coordinates is None else block.coordinates
        return self.backend.asarray(level[coordinates % len(level)]) * block.take(self.means)


class OutputsSmooth(LinearSmooth):
    matrix: OutputsMatrix

    def _sizes(self, norms: Array, intercept: bool) -> ColumnSizes:
        backend, each = self.backend, self.backend.index(self.matrix.owners[0])
        if not intercept:
            return OutputSizes(backend, backend.take(norms, each))
        one = ColumnSizes.centred(self.matrix.parent, self.samples.output(0).weight_vector, norms)
        norms, means, spreads = (backend.take(a, each) for a in (norms, one.means, one.spreads))
        return OutputSizes(backend, norms, one.intercept, means, spreads)

    def _best_intercept(self, z: Array) -> HostArray:
        samples, table = self.samples, self.samples.by_output(z)
        if not self.sizes.intercept:
            return np.zeros(samples.outputs)
        if isinstance(samples, ClassSamples):
            return best_intercepts(samples, z)
        return np.array(
            [best_intercept(samples.output(k), table[k, :]) for k in range(samples.outputs)]
        )

    def intercept_gradient(self) -> Array:
        if not self.sizes.intercept:
            return 0.0
        sums = self.backend.sum(self.samples.by_output(self.fit.slopes))
        return self.backend.to_host(sums).astype(float)

    def restrict(self, block: Block) -> SmoothBlock:
        return OutputsBlock(self, block)

    def reported(self, x: Array, home: Backend) -> tuple[Array, Array]:
        # A common shift of the classes' intercepts changes nothing.
        shift = self.intercept.mean() if isinstance(self.samples, ClassSamples) else 0.0
        table = self.backend.xp.reshape(self.backend.copy(x), (-1, self.samples.outputs))
        return home.asarray(table), home.asarray(self.intercept - shift)


class OutputsBlock(LinearBlock):
    columns: OutputsMatrix
    _last: tuple[Array, float, Hessian] | None = None

    def hessian(self, row_weights: Array | None, intercept_shift: float) -> Hessian:
        fit, last = self.fit, self._last
        classes = fit if isinstance(fit, ClassLosses) else None
        weights = row_weights if row_weights is not None else (classes and classes.masses)
        weights = fit.curvatures if weights is None else weights
        if last is None or last[0] is not weights or last[1] != intercept_shift:
            means, even = self.block.take(self.smooth.sizes.means), self.smooth.quadratic
            even = even and row_weights is None
            hessian = OutputsHessian(self.columns, weights, classes, means, intercept_shift, even)
            last = self._last = weights, intercept_shift, hessian
        return last[2]
