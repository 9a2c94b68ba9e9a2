"""Penalties that act on each coordinate: any sum of an L1 norm, a ridge and a box."""

from __future__ import annotations

import math

from .._backend import Array, HostArray
from .base import Face, Jacobian, Term, l1_violation, soft_threshold
from .groups import Block, Groups


class CoordinateTerm(Term):
    """``l1``, ``l2``, ``lower`` and ``upper`` are each a float, an array, or ``None`` if absent."""

    def __init__(
        self,
        groups: Groups,
        l1: Array | None = None,
        l2: Array | None = None,
        lower: Array | None = None,
        upper: Array | None = None,
    ) -> None:
        super().__init__(groups)
        self._l1, self._l2, self._lower, self._upper = l1, l2, lower, upper
        self.convexity, self.has_ridge = 0.0 if l2 is None else l2, l2 is not None
        # Whether the L1 norm is sure to reach every coordinate.
        self._even = isinstance(l1, float)
        self.smooth = l1 is None and lower is None and upper is None

    def restrict(self, block: Block) -> Term:
        if block.coordinates is None:
            return self
        parts = self._l1, self._l2, self._lower, self._upper
        return CoordinateTerm(Groups(self.backend, block.size), *map(block.take, parts))

    def scaled(self, factors: Array) -> Term:
        l1, l2 = (None if part is None else part * factors for part in (self._l1, self._l2))
        term = CoordinateTerm(self.groups, l1, l2, self._lower, self._upper)
        term._even = self._even
        return term

    @property
    def kinkless(self) -> Array:
        if self._l1 is None or self._even:
            return float(self._l1 is None)
        return self.backend.floats(self._l1 == 0)

    @property
    def has_no_kink(self) -> bool:
        return self._l1 is None

    def _ridge(self, u: Array, v: Array) -> Array:
        halved = 0.5 * self.convexity
        even = isinstance(halved, float)
        return halved * self.backend.dot(u, v) if even else self.backend.dot(u, halved * v)

    def value(self, x: Array) -> Array:
        if self._l1 is None:
            return self._ridge(x, x) if self._l2 is not None else self.backend.full(x.shape[:-1])
        total = self.backend.sum(self._l1 * self.backend.xp.abs(x))
        return total if self._l2 is None else self._ridge(x, x) + total

    def change(self, x: Array, y: Array) -> Array:
        xp = self.backend.xp
        if self._l1 is None:
            return self._ridge(y - x, y + x)
        total = self.backend.sum(self._l1 * (xp.abs(y) - xp.abs(x)))
        return total if self._l2 is None else total + self._ridge(y - x, y + x)

    def project(self, x: Array) -> Array:
        xp = self.backend.xp
        x = x if self._lower is None else xp.maximum(x, self._lower)
        return x if self._upper is None else xp.minimum(x, self._upper)

    def prox(self, v: Array, step: Array) -> Array:
        v = v if self._l1 is None else soft_threshold(v, step * self._l1)
        return self.project(v / (1 + step * self._l2) if self._l2 is not None else v)

    def _between_kinks(self, x: Array) -> Array:
        free = x == x if self._l1 is None else x != 0
        if not (self._l1 is None or self._even):
            free = free | (self._l1 == 0)
        free = free if self._lower is None else free & (x > self._lower)
        return free if self._upper is None else free & (x < self._upper)

    def jacobian(self, v: Array, step: Array) -> Jacobian:
        moving = self.backend.floats(self._between_kinks(self.prox(v, step)))
        return Jacobian(moving / (1 + step * self._l2) if self._l2 is not None else moving)

    def violation(self, x: Array, gradient: Array, step: Array) -> Array:
        xp = self.backend.xp
        v = gradient + self._l2 * x if self._l2 is not None else gradient
        v = v if self._l1 is None else l1_violation(x, v, self._l1)
        v = v if self._lower is None else xp.where(x <= self._lower, xp.minimum(v, 0.0), v)
        return v if self._upper is None else xp.where(x >= self._upper, xp.maximum(v, 0.0), v)

    def margins(self, x: Array, gradient: Array, step: Array) -> Array:
        xp = self.backend.xp
        lower, upper = self._lower, self._upper
        if lower is None and upper is None:
            held = xp.abs(gradient) if self._l1 is None else xp.abs(gradient) - self._l1
            return xp.where(self._between_kinks(x), math.inf, held)
        down = gradient if self._l2 is None else gradient + self._l2 * x
        up = -down
        if self._l1 is not None:  # At a bound off zero, the norm helps a move towards zero.
            up, down = up - xp.copysign(self._l1, x + 0.0), down - xp.copysign(self._l1, 0.0 - x)
        up = up if upper is None else xp.where(x < upper, up, -math.inf)
        down = down if lower is None else xp.where(x > lower, down, -math.inf)
        return xp.where(self._between_kinks(x), math.inf, xp.maximum(up, down))

    def dual_share(self, gradient: Array, blur: Array) -> Array | None:
        if self.has_ridge:
            return None
        xp = self.backend.xp
        if self._lower is None and self._upper is None:
            pulls = xp.abs(gradient) + blur
        else:
            lower, upper = self._bounds(gradient)
            down = xp.where(xp.isinf(lower), blur + gradient, 0.0)
            pulls = xp.maximum(down, xp.where(xp.isinf(upper), blur - gradient, 0.0))
        if self._l1 is None:
            return self.backend.floats(self.backend.max(pulls) <= 0)[..., None]
        shares = xp.where(pulls > self._l1, self._l1 / pulls, 1.0)
        return self.backend.min(shares)[..., None]

    def _bounds(self, like: Array) -> tuple[Array, Array]:
        zeros = self.backend.xp.zeros_like(like)
        lower = zeros + (-math.inf if self._lower is None else self._lower)
        return lower, zeros + (math.inf if self._upper is None else self._upper)

    def dual_slack(self, x: Array, gradient: Array, blur: Array) -> Array:
        if self._lower is None and self._upper is None:
            return super().dual_slack(x, gradient, blur)
        # The least is at a corner: a bound, or the point nearest to zero.
        xp, slack = self.backend.xp, self.backend.xp.zeros_like(x)
        for corner in (self.project(slack), *self._bounds(x)):
            y = xp.where(xp.isinf(corner), x, corner)
            fall = gradient * (x - y) + blur * xp.abs(x - y)
            fall = fall if self._l1 is None else fall + self._l1 * (xp.abs(x) - xp.abs(y))
            slack = xp.maximum(slack, fall)
        return self.backend.sum(slack)

    def thresholds(self) -> HostArray | None:
        if self._l1 is None:
            return None
        xp, zeros = self.backend.xp, self.backend.full(self.groups.n)
        strengths = self._l1 + zeros
        bounds = [zeros + bound for bound in (self._lower, self._upper) if bound is not None]
        if any(self.backend.count(xp.isfinite(bound) & (bound != 0)) for bound in bounds):
            return None
        down = (
            strengths if self._lower is None else xp.where(zeros > self._lower, strengths, math.inf)
        )
        up = (
            strengths if self._upper is None else xp.where(zeros < self._upper, strengths, math.inf)
        )
        return self.backend.to_host(xp.stack([down, up]))

    def face(self, x: Array, violation: Array, diagonal: Array) -> Face:
        xp, l2 = self.backend.xp, self._l2
        inside = self._between_kinks(x)
        free = inside | (violation != 0)
        curvature = (lambda p: l2 * p) if l2 is not None else None
        side = None if self._l1 is None else xp.copysign(1.0, xp.where(x == 0, -violation, x))
        if not (self._l1 is None or self._even):
            side = xp.where(self._l1 > 0, side, 0.0)

        def project(y: Array) -> Array:
            return self.project(y if side is None else xp.where(y * side < 0, 0.0, y))

        inverses: list[Array] = []

        def precondition(r: Array) -> Array:
            if not inverses:  # Solves by factors never ask for it.
                inverses.append(
                    self.backend.floats(free) / (diagonal if l2 is None else diagonal + l2)
                )
            return inverses[0] * r

        edges = None if self.smooth else project
        return Face(precondition, curvature, edges, free, inside)
