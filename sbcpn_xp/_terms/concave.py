"""The smooth concave part of MCP and SCAD."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from .._backend import Array, namespace


@dataclass(frozen=True)
class Concave:
    """An even function whose slope in ``|x|`` falls from 0 at ``start`` to ``-lam`` at ``end``."""

    # Each a float, or an array with an entry for each coordinate or for each point of a batch.
    lam: Array
    start: Array
    end: Array
    steepness: float

    def mapped(self, change: Callable[[Array], Array]) -> Concave:
        return Concave(change(self.lam), change(self.start), change(self.end), self.steepness)

    def _ramp(self, size: Array) -> Array:
        xp = namespace(size)
        return xp.minimum(xp.maximum(size, self.start), self.end)

    def folded_value(self, x: Array) -> Array:
        """The sum with the L1 norm. Apart, the two would cancel for large ``x``."""
        xp = namespace(x)
        size = xp.minimum(xp.abs(x), self.end)
        return xp.sum(self.lam * size, axis=-1) + self.change(xp.zeros_like(x), size)

    def change(self, x: Array, y: Array) -> Array:
        """The sum of the values at ``y`` less those at ``x``, free of cancellation."""
        xp = namespace(x)
        old, new = xp.abs(x), xp.abs(y)
        a, b = self._ramp(old), self._ramp(new)
        curved = 0.5 * self.steepness * (b - a) * (a + b - 2 * self.start)
        straight = self.lam * (xp.maximum(new, self.end) - xp.maximum(old, self.end))
        return -xp.sum(curved + straight, axis=-1)

    def derivative(self, x: Array) -> Array:
        xp = namespace(x)
        return xp.copysign(self.steepness * (self._ramp(xp.abs(x)) - self.start), -x)

    def second_derivative(self, x: Array) -> Array:
        xp = namespace(x)
        size = xp.abs(x)
        return -self.steepness * xp.astype((size > self.start) & (size < self.end), x.dtype)
