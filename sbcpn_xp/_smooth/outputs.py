"""A linear model with several outputs. ``x`` is flat here, and the intercepts are on the host."""

from __future__ import annotations

import numpy as np

from .._backend import Array, Backend
from .._terms.groups import Block
from ..operators._outputs import OutputsMatrix
from .base import SmoothBlock
from .hessians import Hessian
from .joint_hessians import OutputsHessian
from .linear import LinearBlock, LinearSmooth


class OutputsSmooth(LinearSmooth):
    def _predict(self, z: Array) -> None:
        # A shift that all classes share would only add to the rounding.
        self.intercept = self.samples.reported(self.intercept)
        super()._predict(z)

    def intercept_gradient(self) -> Array:
        if not self.sizes.intercept:
            return 0.0
        sums = self.samples.output_sums(self.fit.derivatives)
        return self.backend.to_host(sums).astype(float)

    def restrict(self, block: Block) -> SmoothBlock:
        return OutputsBlock(self, block)

    def reported(self, x: Array, home: Backend) -> tuple[Array, Array]:
        table = self.backend.xp.reshape(self.backend.copy(x), (-1, self.samples.outputs))
        return home.asarray(table), home.asarray(self.samples.reported(np.array(self.intercept)))


class OutputsBlock(LinearBlock):
    columns: OutputsMatrix
    _last: tuple[Array, float, Hessian] | None = None

    def hessian(self, row_weights: Array | None, intercept_shift: float) -> Hessian:
        fit, last = self.fit, self._last
        coupled = None if fit.samples.elementwise else fit
        weights = fit.gram_weights if row_weights is None else row_weights
        if last is None or last[0] is not weights or last[1] != intercept_shift:
            means = self.block.take(self.smooth.sizes.means)
            even = self.smooth.quadratic and row_weights is None
            hessian = OutputsHessian(self.columns, weights, coupled, means, intercept_shift, even)
            last = self._last = weights, intercept_shift, hessian
        return last[2]
