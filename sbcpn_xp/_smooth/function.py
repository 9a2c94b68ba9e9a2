"""A user's smooth function during a run.

It has no columns, so the roots of its Hessian's diagonal stand in for their norms. As in
Marquardt's method, that frees the shift, the preconditioner and the stopping test of each
coordinate's unit. They are measured anew as the point moves.
"""

from __future__ import annotations

import math

import numpy as np

from .._backend import Array, HostArray
from .._terms.groups import Block
from .base import DerivativeNorms, Line, Smooth, SmoothBlock
from .columns import ColumnSizes
from .differences import Callables, Point
from .hessians import DenseHessian, Hessian, ProductHessian

# Up to this many coordinates, the whole Hessian takes no more gradients than a hard solve by CG.
_SMALL = 40
# A coordinate counts as zero below this fraction of its start, or of the others' effect.
_NEGLIGIBLE = 1e-3


class FunctionSmooth(Smooth):
    def __init__(self, callables: Callables, origin: Array) -> None:
        self.backend, self.callables = callables.backend, callables
        self.is_small = callables.n <= _SMALL
        self.sizes = ColumnSizes(self.backend, self.backend.full(callables.n, 1.0))
        # The cost of a user's function is unknown; this guesses a few passes over x.
        costs = self.backend.costs
        self.gradient_cost = 20 * (costs.call + costs.dense_entry * callables.n)
        self.point = Point(callables, self.backend.copy(origin))
        self.start = self.point.x
        # The point at which the sizes were measured; and there, a small function's Hessian.
        self._measured: Point | None = None
        self._matrix: HostArray | None = None
        # For differences: a typical distance in each coordinate.
        self.lengths = self.sizes.norms
        try:
            self._origin_value = self.point.value if self.point.is_finite() else math.inf
        except (ValueError, ArithmeticError):  # The origin may lie outside its domain.
            self._origin_value = math.inf

    def start_at(self, x: Array) -> None:
        self.move_to(x)
        self.start = self.point.x

    def move_to(self, x: Array, within: SmoothBlock | None = None) -> None:
        if self.backend.count(x != self.point.x):
            self.point = Point(self.callables, self.backend.copy(x))

    def value(self) -> float:
        return self.point.value

    def gradient(self) -> Array:
        return self.point.gradient

    def value_noise(self, value: float) -> float:
        # A value near zero may be the difference of terms as large as the value at the origin.
        origin = abs(self._origin_value) if math.isfinite(self._origin_value) else 0.0
        return 32 * self.callables.eps * (abs(value) + origin)

    def extent(self) -> float:
        """The largest effect of a coordinate: its size times its norm."""
        norms, value = self.sizes.norms, self.point.value
        extent = float(self.backend.largest(norms * self.point.x))
        if value < self._origin_value - self.value_noise(0.0):
            return extent
        # A solution at zero has no size of its own, so it borrows from the start.
        return max(extent, _NEGLIGIBLE * float(self.backend.largest(norms * self.start)))

    def coordinate_sizes(self) -> Array:
        """Each coordinate's own size; or for one near zero, the size that counts as zero."""
        xp, start = self.backend.xp, self.backend.xp.abs(self.start)
        # Where the function goes flat in a coordinate, its norm alone would excuse any error.
        typical = self.extent() / self.sizes.norms
        typical = xp.where(start > 0, xp.minimum(start, typical), typical)
        return xp.maximum(xp.abs(self.point.x), _NEGLIGIBLE * typical)

    def matrix(self) -> HostArray | None:
        """The Hessian at this point, if it is known."""
        return self._matrix if self._measured is self.point else None

    def derivative_norms(self, x: Array | None = None) -> DerivativeNorms:
        if self._measured is not self.point and self.point.is_finite():
            self._measure()
        extent = self.extent()
        # The gradient's rounding is that of 16 epsilons of the function's own precision.
        sensitivity = 8 * extent * self.callables.eps / self.backend.eps
        return DerivativeNorms(extent, 0.0, False, sensitivity, None if x is None else 0.0)

    def _measure(self) -> None:
        backend, xp, point, last = self.backend, self.backend.xp, self.point, self._measured
        if last is None and point.works_in_float32():
            self.callables.eps = float(np.finfo(np.float32).eps)
        if self.is_small:
            norms = self._from_matrix()
        elif last is None:
            norms, self.lengths = point.first_norms()
            norms = point.equilibrated(norms, self.lengths)
        elif float(backend.largest((point.x - last.x) / self.lengths)) > 0.01:
            norms = point.equilibrated(self.sizes.norms, self._lengths())
        else:  # Curvature seldom changes over so short a distance.
            return
        self.sizes, self._measured = ColumnSizes(backend, norms), point
        self.lengths = xp.maximum(self._lengths(), math.sqrt(backend.tiny))

    def _lengths(self) -> Array:
        """Those at which each coordinate has the largest one's effect, or a Newton step's."""
        norms = self.sizes.norms
        newton = float(self.backend.largest(self.point.gradient / norms))
        return (self.extent() or newton or 1.0) / norms

    def _from_matrix(self) -> Array:
        host = self.backend.to_host
        sizes = host(self.coordinate_sizes()) if self._measured else np.abs(host(self.point.x))
        sizes = np.where(sizes > 0, sizes, host(self.lengths)).astype(float)
        self._matrix = self.point.hessian(sizes)
        # With no curvature, take that which would cancel the gradient over the coordinate's size.
        squares = np.abs(self._matrix.diagonal())
        squares = np.where(squares > 0, squares, np.abs(host(self.point.gradient)) / sizes)
        usable = (squares > self.backend.tiny) & (squares < self.backend.huge)
        return self.backend.asarray(np.where(usable, np.sqrt(squares), host(self.sizes.norms)))

    def restrict(self, block: Block) -> SmoothBlock:
        return FunctionBlock(self, block)


class FunctionBlock(SmoothBlock):
    def __init__(self, smooth: FunctionSmooth, block: Block) -> None:
        self.smooth, self.block, self.gradient_cost = smooth, block, smooth.gradient_cost

    def gradient(self) -> Array:
        return self.block.take(self.smooth.gradient())

    def hessian(self, row_weights: Array | None, intercept_shift: float) -> Hessian:
        smooth, backend, block = self.smooth, self.smooth.backend, self.block
        point, lengths = smooth.point, smooth.lengths
        if (matrix := smooth.matrix()) is not None:
            whole = DenseHessian(backend, backend.asarray(matrix), semidefinite=False)
            return whole if block.coordinates is None else whole.restrict(block.coordinates)

        def product(v: Array) -> Array:
            padded = block.put(backend.xp.zeros_like(point.x), v)
            return block.take(point.hessian_product(padded, lengths))

        diagonal = block.take(smooth.sizes.norms) ** 2
        return ProductHessian(backend, product, diagonal, self.gradient_cost, semidefinite=False)

    def typical_curvature(self) -> float:
        return 1.0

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
        return self._smooth.value_noise(self._start.value)

    def accept(self, alpha: float, y: Array) -> None:
        self._smooth.point = self._at(alpha, y)
