"""A user's penalty, known only by its value and its prox.

If its prox couples coordinates, they all form one group. Every block is then the whole vector, and
every step the same for all coordinates, which is all that a proximal method needs of ``g``.
"""

from __future__ import annotations

import contextlib
import copy
import math
import warnings
from collections.abc import Callable

import numpy as np

from .._backend import Array
from .._backend.foreign import call_on
from .base import Jacobian, Term
from .groups import Block, Groups, LabelledGroups

# The sizes of the trial points, and their steps. A ball couples only points outside it, and a norm
# only those that its step neither clears nor leaves as they are.
_TRIALS = ((1.0, 1.0), (1e3, 1.0), (1.0, 1e3), (1e6, 1.0), (1.0, 1e6), (1e-6, 1e-6), (1e12, 1.0))
# A sound prox may well fail so far from the points that it is meant for.
_OUT_OF_RANGE = ArithmeticError, ValueError, RuntimeError, AssertionError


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
        if self._prox_contradicts_value():
            warnings.warn(
                "The penalty's prox does not minimise value(x) + sum((x - v)**2 / (2 * step)), so "
                "the answer may be wrong. Check that it uses step, and the same lam as value.",
                stacklevel=2,
            )
        if self._couples_coordinates():
            self.groups = LabelledGroups(self.backend, np.zeros(groups.n, int), 1)

    def _prox_contradicts_value(self) -> bool:
        rng = np.random.default_rng(0)
        for scale, length in _TRIALS[:3]:
            v = self.backend.asarray(scale * rng.standard_normal(self.groups.n))
            with contextlib.suppress(*_OUT_OF_RANGE):
                if self._is_beaten(v, 0.3 * length):  # Not 1, so that a forgotten step shows.
                    return True
        return False

    def _is_beaten(self, v: Array, step: float) -> bool:
        """Whether a nearby point does clearly better than the prox, on the prox's own objective."""
        backend, x = self.backend, self.prox(v, step)
        points = x, x + 0.1 * (v - x), x - 0.1 * (v - x), self.prox(v, 1.5 * step)
        distances = [backend.norm(point - v) ** 2 / (2 * step) for point in points]
        own, *others = (float(self.value(p)) + d for p, d in zip(points, distances, strict=True))
        # An inner iteration of the user's may leave a few percent.
        allowed = 0.03 * distances[0] + math.sqrt(backend.eps) * abs(own)
        return any(other < own - allowed for other in others)

    def _couples_coordinates(self) -> bool:
        rng = np.random.default_rng(0)
        for scale, length in _TRIALS:
            with contextlib.suppress(*_OUT_OF_RANGE):
                if self._mixes_badly(rng, scale, length):
                    return True
        return False

    def _mixes_badly(self, rng: np.random.Generator, scale: float, length: float) -> bool:
        """Whether the prox of a mixture of two points differs from that mixture of their proxes."""
        backend, xp, n = self.backend, self.backend.xp, self.groups.n
        points = [backend.asarray(scale * rng.standard_normal(n)) for _ in range(2)]
        images = [self.prox(v, length) for v in points]
        # An inner iteration of the user's may end a little sooner or later.
        allowed = 10 * math.sqrt(backend.eps) * (xp.abs(images[0]) + xp.abs(images[1]))
        allowed = allowed + 100 * backend.eps * scale
        for chosen in np.arange(n) % 2, np.arange(n) < n / 2, rng.random(n) < 0.5:
            mask = backend.asarray(chosen) > 0
            mixed = self.prox(xp.where(mask, *points), length)
            if backend.count(xp.abs(mixed - xp.where(mask, *images)) > allowed):
                return True
        return False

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

    def is_flat_towards(self, sign: float, like: Array) -> Array:
        try:
            return super().is_flat_towards(sign, like)
        except _OUT_OF_RANGE:  # As a penalty that grows fast does, by overflow.
            return self.backend.xp.zeros_like(like) > 0

    def violation(self, x: Array, gradient: Array, step: Array) -> Array:
        return (x - self.prox(x - step * gradient, step)) / step

    def scores(self, x: Array, gradient: Array, step: Array) -> Array:
        xp = self.backend.xp
        norms = self.groups.norms
        return xp.where(norms(x) > 0, math.inf, norms(self.violation(x, gradient, step)))
