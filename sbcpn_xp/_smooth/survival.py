"""Cox's model at a point. Its loss couples the rows, and no shift of the scores changes it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._backend import Array, Backend, HostArray
from .._cached import cached_property
from .._terms.groups import Block
from ..losses import _margins as margins
from ..losses._risk_sets import Events, RiskSets, TimeOrder
from ..losses._samples import RowLosses, Samples
from ..operators._base import Matrix
from .base import SmoothBlock
from .hessians import Hessian, WeightedGram
from .linear import LinearBlock, LinearSmooth


@dataclass(eq=False, kw_only=True)
class SurvivalSamples(Samples):
    """The targets are the events' marks. The user's weights are ``unit`` times these."""

    order: TimeOrder
    unit: float

    elementwise = False

    @cached_property
    def events(self) -> Events:
        return Events(self.order, self.weight_vector, self.unit)

    def at(self, z: Array) -> PartialLikelihood:
        return PartialLikelihood(self, z)

    def least_value(self) -> Array:
        return self.events.least_value()

    def in_time_order(self) -> SurvivalSamples:
        """With the rows sorted, which spares each evaluation its gathers."""
        return replace(
            self._mapped(self.backend, self.order.sort), order=self.order.for_sorted_rows()
        )

    def to(self, backend: Backend) -> SurvivalSamples:
        order = (
            self.order
            if backend.same_place(self.backend) and backend.precision == self.backend.precision
            else self.order.to(backend)
        )
        return replace(super().to(backend), order=order)


class PartialLikelihood(RowLosses):
    """Its ``curvatures`` are a diagonal above the Hessian."""

    def __init__(self, samples: SurvivalSamples, z: Array) -> None:
        super().__init__(samples, z)
        self.risks, self._times = RiskSets(samples.events, z), samples.order.times

    @cached_property
    def values(self) -> Array:
        return self.risks.values()

    @cached_property
    def derivatives(self) -> Array:
        return self.risks.derivatives()

    @cached_property
    def curvatures(self) -> Array:
        return self.risks.expected_events()

    @cached_property
    def safe_curvatures(self) -> Array:
        return self.curvatures

    def hessian_product(self, v: Array) -> Array:
        return self.risks.hessian_product(v)

    def margins(self) -> margins.Margins:
        return margins.of_events(self._times, *self._on_host())


class SurvivalSmooth(LinearSmooth):
    def restrict(self, block: Block) -> SmoothBlock:
        return SurvivalBlock(self, block)


class SurvivalBlock(LinearBlock):
    def hessian(self, row_weights: Array | None, intercept_shift: float) -> Hessian:
        return RiskHessian(self.columns, self.fit)


class RiskHessian(Hessian):
    semidefinite = True

    def __init__(self, columns: Matrix, fit: RowLosses) -> None:
        self.backend, (self.rank, self.size) = columns.backend, columns.shape
        self._columns, self._fit, costs = columns, fit, columns.backend.costs
        self._gram = WeightedGram(columns, fit.curvatures, centred=True)
        self._passes = 40 * costs.dense_entry * columns.shape[0]
        self.product_cost = 2 * columns.product_cost + 20 * costs.call + self._passes

    def _image(self, z: Array) -> Array:
        # Centred scores give the same, without the rounding of a large mean.
        z = z - self.backend.dot(z, self._gram.weights)[..., None] / (self._gram.total or 1.0)
        return self._columns.rmatvec(self._fit.hessian_product(z))

    def product(self, v: Array) -> Array:
        return self._image(self._columns.matvec(v))

    def diagonal(self) -> Array:
        return self._gram.diagonal

    def restrict(self, indices: HostArray) -> Hessian:
        return RiskHessian(self._columns.columns(indices), self._fit)

    def matrix(self) -> Array:
        columns, (m, n) = self._columns, self._columns.shape
        if not columns.is_at_hand:
            return super().matrix()
        width = max(self.backend.costs.chunk_entries // m, 8)
        parts = (columns.columns(np.arange(j, min(j + width, n))) for j in range(0, n, width))
        rows = self.backend.xp.concat([self._image(p.dense().T) for p in parts])
        return (rows + rows.T) / 2

    def matrix_cost(self, size: int) -> float:
        if not self._columns.is_at_hand:
            return super().matrix_cost(size)
        products = self._columns.stack_cost(size) * size / self.size
        return products + size * self._passes + 40 * self.backend.costs.call
