"""``g(x) = sum(l1 * |x| + l2 / 2 * x**2)`` on the box ``lower <= x <= upper``.

Its prox is a soft threshold, then a shrinkage, then a clip. Its *kinks* are zero and the bounds.
"""

from __future__ import annotations

import math

from .._backend import Array, Backend, HostArray, fused
from .base import Face, Jacobian, Term, l1_violation, soft_threshold
from .groups import Block, Groups


class CoordinateTerm(Term):
    """``l1``, ``l2``, ``lower`` and ``upper`` are each a float, an array, or ``None`` if absent."""

    _operands = "backend", "_l1", "_l2", "_lower", "_upper", "_even"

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
        self.has_no_kink = l1 is None
        self.smooth = l1 is None and lower is None and upper is None

    def restrict(self, block: Block) -> Term:
        if block.coordinates is None:
            return self
        parts = self._l1, self._l2, self._lower, self._upper
        return CoordinateTerm(Groups(self.backend, block.size), *map(block.take, parts))

    def on_host(self, host: Backend) -> Term:
        parts = self.backend.to_hosts(self._l1, self._l2, self._lower, self._upper)
        return CoordinateTerm(Groups(host, self.groups.n), *parts)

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

    def _ridge(self, u: Array, v: Array) -> Array:
        halved = 0.5 * self.convexity
        even = isinstance(halved, float)
        return halved * self.backend.dot(u, v) if even else self.backend.dot(u, halved * v)

    @fused
    def _sizes(self, y: Array, x: Array | None) -> Array:
        """The L1 norm's terms at ``y``, less any at ``x``."""
        size = self.backend.xp.abs
        return self._l1 * (size(y) if x is None else size(y) - size(x))

    def value(self, x: Array) -> Array:
        if self._l1 is None:
            return self._ridge(x, x) if self._l2 is not None else self.backend.full(x.shape[:-1])
        total = self.backend.sum(self._sizes(x, None))
        return total if self._l2 is None else self._ridge(x, x) + total

    def change(self, x: Array, y: Array) -> Array:
        if self._l1 is None:
            return self._ridge(y - x, y + x)
        total = self.backend.sum(self._sizes(y, x))
        return total if self._l2 is None else total + self._ridge(y - x, y + x)

    @fused
    def project(self, x: Array) -> Array:
        xp = self.backend.xp
        x = x if self._lower is None else xp.maximum(x, self._lower)
        return x if self._upper is None else xp.minimum(x, self._upper)

    @fused
    def prox(self, v: Array, step: Array) -> Array:
        v = v if self._l1 is None else soft_threshold(v, step * self._l1)
        return self.project(v / (1 + step * self._l2) if self._l2 is not None else v)

    def is_free(self, x: Array) -> Array:
        free = x == x if self._l1 is None else x != 0
        if not (self._l1 is None or self._even):
            free = free | (self._l1 == 0)
        free = free if self._lower is None else free & (x > self._lower)
        return free if self._upper is None else free & (x < self._upper)

    def jacobian(self, v: Array, step: Array) -> Jacobian:
        moving = self.backend.floats(self.is_free(self.prox(v, step)))
        return Jacobian(moving / (1 + step * self._l2) if self._l2 is not None else moving)

    @fused
    def violation(self, x: Array, gradient: Array, step: Array) -> Array:
        xp = self.backend.xp
        v = gradient + self._l2 * x if self._l2 is not None else gradient
        v = v if self._l1 is None else l1_violation(x, v, self._l1)
        v = v if self._lower is None else xp.where(x <= self._lower, xp.minimum(v, 0.0), v)
        return v if self._upper is None else xp.where(x >= self._upper, xp.maximum(v, 0.0), v)

    @fused
    def scores(self, x: Array, gradient: Array, step: Array) -> Array:
        xp = self.backend.xp
        lower, upper = self._lower, self._upper
        if lower is None and upper is None:
            excess = xp.abs(gradient) if self._l1 is None else xp.abs(gradient) - self._l1
            return xp.where(self.is_free(x), math.inf, excess)
        down = gradient if self._l2 is None else gradient + self._l2 * x
        up = -down
        if self._l1 is not None:  # At a bound off zero, the norm helps a move towards zero.
            up, down = up - xp.copysign(self._l1, x + 0.0), down - xp.copysign(self._l1, 0.0 - x)
        up = up if upper is None else xp.where(x < upper, up, -math.inf)
        down = down if lower is None else xp.where(x > lower, down, -math.inf)
        return xp.where(self.is_free(x), math.inf, xp.maximum(up, down))

    def dual_scaling(self, gradient: Array, rounding: Array) -> Array | None:
        if self.has_ridge:
            return None
        return self.backend.min(self._dual_scalings(gradient, rounding))[..., None]

    @fused
    def _dual_scalings(self, gradient: Array, rounding: Array) -> Array:
        xp, l1 = self.backend.xp, 0.0 if self._l1 is None else self._l1
        down, up = rounding + gradient, rounding - gradient
        if self._lower is not None:
            down = xp.where(xp.isinf(self._lower + xp.zeros_like(rounding)), down, 0.0)
        if self._upper is not None:
            up = xp.where(xp.isinf(self._upper + xp.zeros_like(rounding)), up, 0.0)
        worst = xp.maximum(down, up)
        return xp.where(worst > l1, l1 / worst, 1.0)

    def _bounds(self, like: Array) -> tuple[Array, Array]:
        zeros = self.backend.xp.zeros_like(like)
        lower = zeros + (-math.inf if self._lower is None else self._lower)
        return lower, zeros + (math.inf if self._upper is None else self._upper)

    def dual_slack(self, x: Array, gradient: Array, rounding: Array) -> Array:
        if self._lower is None and self._upper is None:
            return super().dual_slack(x, gradient, rounding)
        # The least is at a corner: a bound, or the point nearest to zero.
        xp, slack = self.backend.xp, self.backend.xp.zeros_like(x)
        for corner in (self.project(slack), *self._bounds(x)):
            y = xp.where(xp.isinf(corner), x, corner)
            decrease = gradient * (x - y) + rounding * xp.abs(x - y)
            if self._l1 is not None:
                decrease = decrease + self._l1 * (xp.abs(x) - xp.abs(y))
            slack = xp.maximum(slack, decrease)
        return self.backend.sum(slack)

    def thresholds(self) -> HostArray | None:
        if self._l1 is None:
            return None
        xp, zeros = self.backend.xp, self.backend.full(self.groups.n)
        strengths = self._l1 + zeros
        bounds = [zeros + bound for bound in (self._lower, self._upper) if bound is not None]
        if any(self.backend.count(xp.isfinite(bound) & (bound != 0)) for bound in bounds):
            return None
        # A bound at zero takes any gradient that points out of the box.
        lower, upper = self._bounds(zeros)
        down = xp.where(lower < 0, strengths, math.inf)
        up = xp.where(upper > 0, strengths, math.inf)
        return self.backend.to_host(xp.stack([down, up]))

    @fused
    def _sides(self, x: Array, violation: Array) -> tuple[Array, Array, Array]:
        """Which are off their kinks, which move, and the side of zero that each keeps to."""
        xp, inside, side = self.backend.xp, self.is_free(x), x
        if self._l1 is not None:
            side = xp.copysign(1.0, xp.where(x == 0, -violation, x))
            side = side if self._even else xp.where(self._l1 > 0, side, 0.0)
        return inside, inside | (violation != 0), side

    @fused
    def _on_side(self, y: Array, side: Array) -> Array:
        return self.project(y if self._l1 is None else self.backend.xp.where(y * side < 0, 0.0, y))

    @fused
    def _inverse(self, diagonal: Array, free: Array) -> Array:
        return self.backend.floats(free) / (diagonal if self._l2 is None else diagonal + self._l2)

    def face(self, x: Array, violation: Array, diagonal: Array) -> Face:
        l2, (inside, free, side) = self._l2, self._sides(x, violation)
        curvature = (lambda p: l2 * p) if l2 is not None else None
        inverse = self._inverse(diagonal, free)
        edges = None if self.smooth else lambda y: self._on_side(y, side)
        return Face(lambda r: inverse * r, curvature, edges, free, inside)
