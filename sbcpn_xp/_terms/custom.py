"""A user's penalty, known only by its value and its prox."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable

import numpy as np

from .._backend import Array
from .._backend.foreign import call_on
from .base import Jacobian, Term
from .groups import Block, Groups


class CustomTerm(Term):
    """The user's functions always see all coordinates, so they may hold data for each."""

    structured = False

    def __init__(
        self,
        groups: Groups,
        value: Callable[[Array], Array],
        prox: Callable[[Array, Array], Array],
    ) -> None:
        super().__init__(groups)
        self._value, self._prox = value, prox
        self._block = groups.block()
        self._ones = self.backend.full(groups.n, 1.0)
        # Any point of the domain will do for the coordinates outside a block.
        self._filler = self.backend.full(groups.n)
        self._filler = self.project(self._filler)

    def restrict(self, block: Block) -> Term:
        if block.coordinates is None:
            return self
        part = copy.copy(self)
        part.groups, part._block = Groups(self.backend, block.size), block
        return part

    def _padded(self, filler: Array, x: Array) -> Array:
        return self._block.put(self.backend.copy(filler), x)

    def value(self, x: Array) -> Array:
        padded = self._padded(self._filler, x)
        total = call_on(self.backend, "penalty.value", self._value, padded, size=None)
        return self.backend.asarray(total if self.backend.owns(total) else np.asarray(total))

    def change(self, x: Array, y: Array) -> Array:
        return self.value(y) - self.value(x)

    def prox(self, v: Array, step: Array) -> Array:
        steps = self._padded(self._ones, step * self.backend.xp.ones_like(v))
        padded, n = self._padded(self._filler, v), self._ones.shape[0]
        moved = call_on(self.backend, "penalty.prox", self._prox, padded, steps, size=n)
        return self._block.take(moved)

    def jacobian(self, v: Array, step: Array) -> Jacobian:
        xp, backend = self.backend.xp, self.backend
        gap = math.sqrt(backend.eps) * (xp.abs(v) + 1e-3 * xp.mean(xp.abs(v))) + backend.tiny
        slope = (self.prox(v + gap, step) - self.prox(v - gap, step)) / (2 * gap)
        return Jacobian(xp.minimum(xp.maximum(slope, 0.0), 1.0))

    def project(self, x: Array) -> Array:
        if math.isfinite(float(self.value(x))):
            return x
        return self.prox(x, math.sqrt(self.backend.tiny))

    def violation(self, x: Array, gradient: Array, step: Array) -> Array:
        return (x - self.prox(x - step * gradient, step)) / step

    def scores(self, x: Array, gradient: Array, step: Array) -> Array:
        xp = self.backend.xp
        return xp.where(x != 0, math.inf, xp.abs(self.violation(x, gradient, step)))
