"""A loss of a complex residual's modulus, ``f = sum_i w_i loss(|r_i|)``, on pairs of real rows.

In the plane of one residual, the Hessian has the eigenvalue ``loss''(|r|)`` along ``r``, and
``loss'(|r|) / |r|`` across it. So in a frame that turns with each residual it is diagonal, and
the curvature rules can weigh those two directions as they weigh real rows.
"""

from __future__ import annotations

import math
from dataclasses import fields, replace
from typing import Any

import numpy as np

from .. import _checks
from .._backend import Array, Backend, backend_of
from .._cached import cached_property
from .._pairs import doubled, interleaved, to_pairs
from .._terms.groups import Block
from ..losses import Loss
from ..losses._row_losses import RowLosses
from ..losses._samples import Samples
from ..operators._base import Matrix
from .base import SmoothBlock
from .hessians import Hessian, ProductHessian
from .linear import LinearBlock, LinearSmooth


def rows_on_pairs(
    loss: Loss, b: Array, weights: Any, offset: Any, rows: int
) -> tuple[Array, Array, Array]:
    """A complex model's checked targets, weights and offset, with two rows for each."""
    name, backend = type(loss).__name__, backend_of(b)
    if not b.ndim or b.shape[0] != rows:
        raise ValueError(
            f"b has shape {tuple(b.shape)}; pass {rows} values, one for each row of A."
        )
    if math.prod(b.shape) > rows and not loss.is_quadratic:
        raise ValueError(f"With complex data, {name} takes one output. Solve for each in turn.")
    with backend.running():
        if not _is_of_modulus(loss, backend):
            raise ValueError(
                f"The data is complex, but {name} is not a function of |z - b|. Use an even loss "
                "of the residual, such as Squared, Huber or StudentT."
            )
        if weights is not None:
            weights = doubled(_checks.vector("weights", weights, rows, "row of A", backend))
        if offset is not None:
            offset = _checks.numeric_array("offset", offset)
            if not offset.ndim or offset.shape[0] != rows:
                raise ValueError(f"offset has shape {tuple(offset.shape)}; pass {rows} values.")
            offset = to_pairs(offset)
        return to_pairs(b), weights, offset


def samples_on_pairs(rows: Samples, factor: float) -> Samples:
    """With the weights times ``factor``. A squared modulus is a sum over its two parts as it is."""
    rows = replace(rows, weights=factor * rows.weights)
    if rows.loss.is_quadratic:
        return rows
    return ModulusSamples(*(getattr(rows, field.name) for field in fields(Samples)))


def _is_of_modulus(loss: Loss, backend: Backend) -> bool:
    """Whether the loss depends on ``|z - b|`` alone, by a trial at several scales."""
    if loss.coupling is not None:
        return False
    r = backend.asarray(2.0 ** np.arange(-6, 7, 2))
    pairs = (r, 0 * r), (-r, 0 * r), (r + 1, 0 * r + 1), (2 - r, 0 * r + 2)
    first, *others = (backend.to_host(loss.value(z, b)) for z, b in pairs)
    return all(np.allclose(first, other, rtol=1e-4, atol=1e-6 * first.max()) for other in others)


class ModulusSamples(Samples):
    @property
    def elementwise(self) -> bool:
        return False

    @property
    def may_diverge(self) -> bool:
        return False

    def takes_any_rows(self) -> bool:
        return False

    def at(self, z: Array) -> RowLosses:
        return ModulusLosses(self, z)

    def least_value(self) -> Array:
        return self.backend.sum(self.weighted(self.loss.saturated(0 * self.targets))) / 2


class ModulusLosses(RowLosses):
    """``curvatures`` are in the turned frame: along each residual, and then across it."""

    def __init__(self, samples: Samples, z: Array) -> None:
        super().__init__(samples, z)
        self._residual, xp = z - samples.targets, samples.backend.xp
        self._moduli = xp.hypot(self._residual[0::2], self._residual[1::2])

    def _formula(self, name: str) -> Array:
        return getattr(self.samples.loss, name)(self._moduli, 0 * self._moduli)

    @cached_property
    def _along(self) -> Array:
        return self._formula("second_derivative")

    @cached_property
    def _across(self) -> Array:
        ratio = self._formula("derivative") / self._moduli
        return self.samples.backend.xp.where(self._moduli > 0, ratio, self._along)

    @cached_property
    def values(self) -> Array:
        return self.samples.weighted(doubled(self._formula("value") / 2))

    @cached_property
    def derivatives(self) -> Array:
        return self.samples.weighted(doubled(self._across) * self._residual)

    @cached_property
    def curvatures(self) -> Array:
        return self.samples.weighted(interleaved(self._along, self._across))

    @cached_property
    def safe_curvatures(self) -> Array:
        return self.samples.weighted(doubled(self._formula("_safe_curvature")))

    @cached_property
    def gram_weights(self) -> Array:
        larger = self.samples.backend.xp.maximum(self._along, self._across)
        return self.samples.weighted(doubled(larger))

    def hessian_product(self, v: Array) -> Array:
        if v.ndim == 1:
            return self.rotated_product(v, self.curvatures)
        return self.samples.backend.xp.stack([self.hessian_product(row) for row in v])

    def blended_curvatures(self, blend: Array) -> Array:
        return self.curvatures + blend * (self.safe_curvatures - self.curvatures)

    @cached_property
    def _phases(self) -> tuple[Array, Array]:
        where, moduli, r = self.samples.backend.xp.where, self._moduli, self._residual
        return where(moduli > 0, r[0::2] / moduli, 1.0), where(moduli > 0, r[1::2] / moduli, 0.0)

    def rotated_product(self, v: Array, curvatures: Array) -> Array:
        """``v`` turned into the residuals' frames, times ``curvatures``, and turned back."""
        cos, sin = self._phases
        along = curvatures[0::2] * (cos * v[0::2] + sin * v[1::2])
        across = curvatures[1::2] * (cos * v[1::2] - sin * v[0::2])
        return interleaved(cos * along - sin * across, sin * along + cos * across)


class ModulusSmooth(LinearSmooth):
    def __init__(
        self, matrix: Matrix, samples: Samples, norms: Array, intercept: bool, origin: Array
    ) -> None:
        super().__init__(matrix, samples, norms, intercept, origin)
        self.weighs_rows = True

    def restrict(self, block: Block) -> SmoothBlock:
        return ModulusBlock(self, block)


class ModulusBlock(LinearBlock):
    def hessian(self, row_weights: Array | None, intercept_shift: float) -> Hessian:
        backend, columns, fit = self.backend, self.columns, self.fit
        assert isinstance(fit, ModulusLosses)
        weights = fit.curvatures if row_weights is None else row_weights

        def product(v: Array) -> Array:
            return columns.rmatvec(fit.rotated_product(columns.matvec(v), weights))

        diagonal = self.block.take(self.smooth.sizes.norms) ** 2 * self._mean(weights)
        cost = 2 * columns.product_cost + 20 * backend.costs.call
        hessian = ProductHessian(backend, product, diagonal, cost, bool(backend.min(weights) >= 0))
        hessian.rank = columns.shape[0]
        return hessian
