"""A user's smooth function at a point."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._backend import Array, Backend
from .._backend.base import Map
from .._backend.foreign import call_on
from .._cached import cached_property
from .._terms.groups import Block
from .base import DerivativeNorms, Line, Smooth, SmoothBlock
from .columns import ColumnSizes
from .hessians import Hessian, ProductHessian


@dataclass(frozen=True)
class Callables:
    backend: Backend
    n: int
    value: Callable[[Array], Any]
    gradient: Map
    hessian_product: Callable[[Array, Array], Array] | None


class Point:
    """The function and its derivatives at ``x``, each computed once."""

    def __init__(self, callables: Callables, x: Array) -> None:
        self._callables, self.x, self._backend = callables, x, callables.backend

    @cached_property
    def value(self) -> float:
        try:
            result = call_on(self._backend, "value", self._callables.value, self.x, size=None)
        except OverflowError:
            return math.inf
        try:
            return float(result)
        except TypeError:
            raise TypeError(f"value must return one number; it returned {result!r:.80}.") from None

    @cached_property
    def gradient(self) -> Array:
        callables = self._callables
        return call_on(self._backend, "gradient", callables.gradient, self.x, size=callables.n)

    def is_finite(self) -> bool:
        xp = self._backend.xp
        return math.isfinite(self.value) and bool(xp.all(xp.isfinite(self.gradient)))

    def _gradient_change(self, v: Array, reach: float) -> tuple[Array, Array]:
        gap = reach / (self._backend.largest(v) + math.sqrt(self._backend.tiny))
        return Point(self._callables, self.x + gap * v).gradient - self.gradient, gap

    @cached_property
    def _reach(self) -> float:
        """A distance for differences, at which the gradient's change clears its rounding."""
        eps, size = self._backend.eps, float(self._backend.largest(self.gradient))
        reach = math.sqrt(eps) * (float(self._backend.largest(self.x)) or 1.0)
        for _ in range(4):
            change = float(self._backend.largest(self._gradient_change(self.gradient, reach)[0]))
            if not change < eps**0.75 * size:
                break
            reach *= 100
        return reach

    def hessian_product(self, v: Array) -> Array:
        backend, given = self._backend, self._callables.hessian_product
        if given is not None:
            product = call_on(backend, "hessian_product", given, self.x, v, size=self._callables.n)
        else:
            change, gap = self._gradient_change(v, self._reach)
            product = change / gap
        # Where curvature is undefined, the shift and the line search stand in for it.
        return backend.xp.where(backend.xp.isfinite(product), product, 0.0)

    @cached_property
    def typical_curvature(self) -> float:
        slope, extent = self._backend.fetch(
            self._backend.largest(self.gradient), self._backend.largest(self.x)
        )
        along = float(self._backend.largest(self.hessian_product(self.gradient / (slope or 1.0))))
        return along or slope / (extent or 1.0) or 1.0


class FunctionSmooth(Smooth):
    def __init__(self, callables: Callables, origin: Array) -> None:
        self.backend, self.callables = callables.backend, callables
        self.sizes = ColumnSizes(self.backend, self.backend.full(callables.n, 1.0))
        # The price of a user's function is unknown; this guesses a few passes over x.
        costs = self.backend.costs
        self.gradient_cost = 20 * (costs.call + costs.dense_entry * callables.n)
        self.point = Point(callables, self.backend.copy(origin))
        self.null_value = self._least_extent = 0.0
        self._origin_slope = self._origin_level = math.inf
        try:
            usable = self.point.is_finite()
        except (ValueError, ArithmeticError):  # The origin may lie outside its domain.
            usable = False
        if usable:
            self._origin_slope = float(self.backend.largest(self.point.gradient)) or math.inf
            self.null_value = self.point.value
            self._origin_level = self.null_value - 32 * self.backend.eps * abs(self.null_value)

    def start_at(self, x: Array) -> None:
        self._least_extent = 1e-3 * float(self.backend.largest(x))
        self.move_to(x)

    def move_to(self, x: Array, within: SmoothBlock | None = None) -> None:
        self.point = Point(self.callables, self.backend.copy(x))

    def value(self) -> float:
        return self.point.value

    def gradient(self) -> Array:
        return self.point.gradient

    def derivative_norms(self, x: Array | None = None) -> DerivativeNorms:
        """The gradient's change over the point's own size, unless that at the origin is less.

        The origin's alone could be so vast that a wrong point looked flat beside it.
        """
        extent = float(self.backend.largest(self.point.x))
        # A solution at zero has no size of its own, so it borrows from the start.
        if self.point.value >= self._origin_level:
            extent = max(extent, self._least_extent)
        size = min(self._origin_slope, self.point.typical_curvature * extent)
        return DerivativeNorms(size, cancellation=None if x is None else 0.0)

    def restrict(self, block: Block) -> SmoothBlock:
        return FunctionBlock(self, block)


class FunctionBlock(SmoothBlock):
    def __init__(self, smooth: FunctionSmooth, block: Block) -> None:
        self.smooth, self.block, self.gradient_cost = smooth, block, smooth.gradient_cost

    def gradient(self) -> Array:
        return self.block.take(self.smooth.gradient())

    def hessian(self, row_weights: Array | None, intercept_shift: float) -> Hessian:
        backend, block, point = self.smooth.backend, self.block, self.smooth.point

        def product(v: Array) -> Array:
            return block.take(point.hessian_product(block.put(backend.xp.zeros_like(point.x), v)))

        diagonal = backend.full(block.size, point.typical_curvature)
        return ProductHessian(backend, product, diagonal, self.gradient_cost, semidefinite=False)

    def typical_curvature(self) -> float:
        return self.smooth.point.typical_curvature

    def line(self, d: Array, intercept_step: float) -> Line:
        return FunctionLine(self.smooth, self.block, d)


class FunctionLine(Line):
    def __init__(self, smooth: FunctionSmooth, block: Block, d: Array) -> None:
        self._smooth, self._block, self._d, self._start = smooth, block, d, smooth.point
        self._trial = 0.0, self._start

    def _at(self, alpha: float, y: Array) -> Point:
        if alpha != self._trial[0]:
            copy = self._smooth.backend.copy
            x = self._block.put(copy(self._start.x), copy(y))
            self._trial = alpha, Point(self._smooth.callables, x)
        return self._trial[1]

    def value_change(self, alpha: float, y: Array) -> float:
        point = self._at(alpha, y)
        change = point.value - self._start.value
        # No step may end where the gradient is not finite.
        return change if change > self.noise() or point.is_finite() else math.inf

    def slope_change(self, alpha: float, y: Array) -> float:
        change = self._block.take(self._at(alpha, y).gradient - self._start.gradient)
        return float(self._smooth.backend.dot(change, self._d))

    def noise(self) -> float:
        # A value near zero may be the difference of terms as large as the value at the origin.
        smooth = self._smooth
        return 32 * smooth.backend.eps * (abs(self._start.value) + abs(smooth.null_value))

    def accept(self, alpha: float, y: Array) -> None:
        self._smooth.point = self._at(alpha, y)
