"""Penalties that act on each coordinate: any sum of an L1 norm, a ridge and a box."""

from __future__ import annotations

import math

from .._backend import Array
from .base import Face, Jacobian, Term, l1_violation, soft_threshold
from .groups import Block, Groups


class CoordinateTerm(Term):
    """``l1``, ``lower`` and ``upper`` are each a float, a vector, or ``None`` if absent."""

    def __init__(
        self,
        groups: Groups,
        l1: Array | None = None,
        l2: float = 0.0,
        lower: Array | None = None,
        upper: Array | None = None,
    ) -> None:
        super().__init__(groups)
        self._l1, self._l2, self._lower, self._upper = l1, l2, lower, upper
        self.convexity = l2
        self.smooth = l1 is None and lower is None and upper is None

    def restrict(self, block: Block) -> Term:
        if block.coordinates is None:
            return self
        l1, lower, upper = (block.take(part) for part in (self._l1, self._lower, self._upper))
        return CoordinateTerm(Groups(self.backend, block.size), l1, self._l2, lower, upper)

    @property
    def kinkless(self) -> Array:
        if self._l1 is None or isinstance(self._l1, float):
            return float(not self._l1)
        return self.backend.floats(self._l1 == 0)

    def value(self, x: Array) -> Array:
        backend = self.backend
        ridge = 0.5 * self._l2 * backend.dot(x, x) if self._l2 else backend.full(())
        return ridge if self._l1 is None else ridge + backend.sum(self._l1 * backend.xp.abs(x))

    def change(self, x: Array, y: Array) -> Array:
        xp = self.backend.xp
        if self._l1 is None:
            return 0.5 * self._l2 * self.backend.dot(y - x, y + x)
        total = self.backend.sum(self._l1 * (xp.abs(y) - xp.abs(x)))
        return total + 0.5 * self._l2 * self.backend.dot(y - x, y + x) if self._l2 else total

    def project(self, x: Array) -> Array:
        xp = self.backend.xp
        x = x if self._lower is None else xp.maximum(x, self._lower)
        return x if self._upper is None else xp.minimum(x, self._upper)

    def prox(self, v: Array, step: Array) -> Array:
        v = v if self._l1 is None else soft_threshold(v, step * self._l1)
        return self.project(v / (1 + step * self._l2) if self._l2 else v)

    def _between_kinks(self, x: Array) -> Array:
        if self._l1 is None:
            free = x == x
        else:
            free = x != 0 if isinstance(self._l1, float) else (x != 0) | (self._l1 == 0)
        free = free if self._lower is None else free & (x > self._lower)
        return free if self._upper is None else free & (x < self._upper)

    def jacobian(self, v: Array, step: Array) -> Jacobian:
        moving = self.backend.floats(self._between_kinks(self.prox(v, step)))
        return Jacobian(moving / (1 + step * self._l2) if self._l2 else moving)

    def violation(self, x: Array, gradient: Array, step: Array) -> Array:
        xp = self.backend.xp
        v = gradient + self._l2 * x if self._l2 else gradient
        v = v if self._l1 is None else l1_violation(x, v, self._l1)
        v = v if self._lower is None else xp.where(x <= self._lower, xp.minimum(v, 0.0), v)
        return v if self._upper is None else xp.where(x >= self._upper, xp.maximum(v, 0.0), v)

    def margins(self, x: Array, gradient: Array, step: Array) -> Array:
        xp = self.backend.xp
        lower, upper = self._lower, self._upper
        if lower is None and upper is None:
            pull = xp.abs(gradient)
        else:
            up = -gradient if upper is None else xp.where(x < upper, -gradient, -math.inf)
            pull = xp.maximum(
                up, gradient if lower is None else xp.where(x > lower, gradient, -math.inf)
            )
        held = pull if self._l1 is None else pull - self._l1
        return xp.where(self._between_kinks(x), math.inf, held)

    def face(self, x: Array, violation: Array, diagonal: Array) -> Face:
        xp, l2 = self.backend.xp, self._l2
        inside = self._between_kinks(x)
        free = inside | (violation != 0)
        inverse = self.backend.floats(free) / (diagonal + l2 if l2 else diagonal)
        curvature = (lambda p: l2 * p) if l2 else None
        side = None if self._l1 is None else xp.copysign(1.0, xp.where(x == 0, -violation, x))
        if not (self._l1 is None or isinstance(self._l1, float)):
            side = xp.where(self._l1 > 0, side, 0.0)

        def project(y: Array) -> Array:
            return self.project(y if side is None else xp.where(y * side < 0, 0.0, y))

        edges = None if self.smooth else project
        return Face(lambda r: inverse * r, curvature, edges, free, inside)
