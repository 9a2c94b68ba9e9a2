"""The current point of a run, and its view from one block."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._backend import Array, HostArray, fused
from .._cached import cached_property
from .._duality import Duality, has_gap
from .._optimality import Stationarity, Tolerance
from .._smooth.base import DerivativeNorms, Smooth, SmoothBlock
from .._smooth.linear import LinearSmooth
from .._terms.base import Term
from .._terms.groups import Block
from .separable import Separable

# With fewer groups than this, picking out those that matter costs more than it saves. On a
# device it always does.
_FEW_GROUPS = 2_000
# An operator's column norms are rounded up, by as much as this, which must not loosen the test.
_OVERESTIMATE = 10.0


class NullModel(NamedTuple):
    """The fit with no coefficients, from which a run may restart."""

    x: Array
    intercept: Array
    value: float
    # The norm of the predictions at the run's own start.
    start_norm: float


class Iterate:
    """The point ``x`` with all that is known about it. Gradients are computed on demand.

    Others say where to go and what they need to know. Only this class drops or renews a cache.
    """

    def __init__(
        self, smooth: Smooth, term: Term, separable: Separable, x: Array, tolerance: Tolerance
    ) -> None:
        self.backend, self.smooth, self.x, self.tolerance = smooth.backend, smooth, x, tolerance
        # Whether the caches come straight from the data, and not from a chain of updates.
        self._fresh = True
        self.columns: SmoothBlock | None = None
        # Set for a linear model that starts elsewhere, until a restart has been tried.
        self.null_model: NullModel | None = None
        self._data_gradient: Array | None = None
        self._intercept_gradient: Array | None = None
        self.set_penalty(term, separable)

    def set_penalty(self, term: Term, separable: Separable) -> None:
        self.term, self.separable = term, separable
        self._view: BlockView | None = None
        self._kkt: KKTCheck | None = None
        self._recompute_scalars()

    def _recompute_scalars(self) -> None:
        self.objective = self.smooth.value_plus(self.separable.value_with(self.term, self.x))
        self.derivative_norms = self.smooth.derivative_norms()
        self._set_floors(self.derivative_norms)
        self._scalars_hold = True

    def _set_floors(self, norms: DerivativeNorms) -> None:
        floors = self.tolerance.floors(norms, self.backend.eps)
        if self.smooth.is_matrix_free:
            floors = floors._replace(free=max(floors.kinked, floors.free / _OVERESTIMATE))
        self._floors = floors

    @cached_property
    def group_units(self) -> HostArray:
        return self.backend.to_host(self.term.groups.norms(self.smooth.sizes.units))

    def _forget(self) -> None:
        self._data_gradient = self._intercept_gradient = self._view = self._kkt = None
        self._scalars_hold = False

    def _refresh(self) -> None:
        """Recompute the predictions from the data, which sheds their rounding drift."""
        if self._fresh:
            return
        count, within = self.backend.count, self.columns
        if within and count(self.x) > count(within.block.take(self.x)):
            within = None
        self.smooth.move_to(self.x, within)
        self._fresh = True
        self._forget()

    def jump(self, x: Array, intercept: Array, unless_worse: bool = False) -> bool:
        """Go to another point of the domain. Returns whether it stayed there."""
        back, before = (self.x, self.smooth.intercept), self.objective
        self.x, self.smooth.intercept, self._fresh = x, intercept, False
        self._refresh()
        self._recompute_scalars()
        if unless_worse and not self.objective <= before:
            self.jump(*back)
            return False
        return True

    def moved(self, block: Block, y: Array, change: float, gradient: Array | None = None) -> None:
        """After a step, with the change in the objective and the block's new gradient if known."""
        self.x, self._fresh = block.put(self.x, y), False
        self._forget()
        self._data_gradient = gradient if block.groups is None else None
        self.objective += change
        if self.smooth.has_drifted():
            self._refresh()
        # A large fall leaves mostly the rounding error of the old value.
        if self._fresh or abs(change) > abs(self.objective):
            self._recompute_scalars()

    @property
    def has_full_gradient(self) -> bool:
        return self._kkt is not None

    def kkt(self, from_data: bool = False) -> KKTCheck:
        """The state of all coordinates, at the cost of the full gradient."""
        if from_data:
            self._refresh()
        if self._kkt is None:
            if self._data_gradient is None:
                self._data_gradient = self.smooth.gradient()
            if not self._scalars_hold:
                self._recompute_scalars()
            self._kkt = KKTCheck(self, self._data_gradient)
        return self._kkt

    def gap(self) -> float | None:
        """A duality gap, if there is a finite one."""
        smooth, backend, gradient = self.smooth, self.backend, self.kkt(from_data=True).gradient
        is_known = self.term.structured and not self.separable.concave
        if not (is_known and isinstance(smooth, LinearSmooth) and has_gap(smooth.fit)):
            return None
        sizes = smooth.sizes
        if not smooth.matrix.stored:  # Its norms are estimates.
            sizes = replace(sizes, norms=3 * sizes.norms)
        duality = Duality(
            rows=smooth.fit,
            value=backend.sum(smooth.fit.values)[None],
            derivative_norm=self.derivative_norms.now,
            term=self.term,
            ridge=self.separable.ridge,
            sizes=sizes,
            x=self.x,
            gradient=gradient,
            intercepts=backend.asarray(np.ravel(smooth.intercept)),
        )
        gap = float(duality.gaps())
        return gap if math.isfinite(gap) else None

    def allow_for_cancellation(self) -> None:
        """Until the next step, let the floors cover the rounding of ``x``. It costs a product."""
        self.kkt(from_data=True)
        self._set_floors(self.smooth.derivative_norms(self.x))
        self._view = self._kkt = None

    def view(self, groups: HostArray | None) -> BlockView:
        """The view from a block. Passing the last block's array again reuses its columns."""
        whole = groups is None or len(groups) == self.term.groups.count
        if self.columns is None or self.columns.block.groups is not (None if whole else groups):
            self.columns = self._view = None  # Freed before the next block is gathered.
            self.columns = self.smooth.restrict(self.term.groups.block(groups))
        if self._view is None:
            if whole:
                self.kkt()
            block, known = self.columns.block, self._data_gradient
            gradient = self.columns.gradient() if known is None else block.take(known)
            self._view = BlockView(self, self.columns, gradient)
        return self._view

    def probe(self, block: Block | None = None) -> Array | None:
        """The gradient step by which a user's penalty is probed."""
        if self.term.structured:
            return None
        whole = self.term.groups.block()
        units = (block or whole).take(self.smooth.sizes.units)
        squares = self.term.groups.means(units * units)  # With groups, the block is whole.
        return 1 / (self.smooth.restrict(whole).typical_curvature() * squares)

    def stationarity(self, block: Block, x: Array, gradient: Array) -> Stationarity:
        if self._intercept_gradient is None:
            self._intercept_gradient = self.smooth.intercept_gradient()
        return Stationarity(
            block,
            self.term.restrict(block),
            x,
            gradient,
            self._intercept_gradient,
            self.probe(block),
            self.smooth.sizes,
            self.tolerance,
            self._floors,
        )


class KKTCheck:
    """The candidates, which are off their kinks or violate the KKT conditions, and their test."""

    def __init__(self, iterate: Iterate, data_gradient: Array) -> None:
        backend, term, x = iterate.backend, iterate.term, iterate.x
        self.data_gradient = data_gradient
        self.gradient = gradient = iterate.separable.add_gradient(data_gradient, x)
        scores = term.scores(x, gradient, iterate.probe())
        # A coordinate with no effect needs no place in a block, unless it has a gradient.
        if term.smooth:
            idle = (iterate.smooth.sizes.norms == 0) & (x == 0) & (gradient == 0)
            scores = backend.xp.where(idle, 0.0, scores)
        self.scores = backend.to_host(scores)
        self.candidates = np.flatnonzero(~(self.scores <= 0))
        count = term.groups.count
        # The other groups have no violation, so the test may leave them out.
        is_worth_picking = backend.costs.free_syncs and count > _FEW_GROUPS
        are_few = is_worth_picking and 0 < len(self.candidates) < count / 2
        self.block = term.groups.block(self.candidates if are_few else None)
        self.stationarity = iterate.stationarity(
            self.block, self.block.take(x), self.block.take(gradient)
        )

    def is_within(self, block: Block) -> bool:
        """Whether the block has all candidates, so that its error is that of the whole."""
        if block.groups is None:
            return True
        return int(np.count_nonzero(self.scores[block.groups] > 0)) == len(self.candidates)

    def whole(self, iterate: Iterate) -> Stationarity:
        """The test on all groups, also those that plainly hold."""
        if self.block.groups is None:
            return self.stationarity
        return iterate.stationarity(iterate.term.groups.block(), iterate.x, self.gradient)


@fused
def _scaled_squares(factor: float, x: Array) -> Array:
    return factor * x * x


class BlockView:
    """``f``, ``g`` and their first derivatives on one block, at the current point."""

    def __init__(self, iterate: Iterate, smooth: SmoothBlock, data_gradient: Array) -> None:
        self.iterate, self.smooth, self.block = iterate, smooth, smooth.block
        self.backend, self.separable = iterate.backend, iterate.separable.restrict(self.block)
        self.y, self.data_gradient = self.block.take(iterate.x), data_gradient
        self.gradient = self.separable.add_gradient(data_gradient, self.y)
        if self.block.groups is None and iterate.kkt().block.groups is None:
            self.stationarity = iterate.kkt().stationarity
        else:
            self.stationarity = iterate.stationarity(self.block, self.y, self.gradient)
            if iterate.has_full_gradient and iterate.kkt().is_within(self.block):
                self.stationarity.error = iterate.kkt().stationarity.error
        self.term = self.stationarity.term

    @property
    def residual(self) -> float:
        """The paper's ``||G_S(x)||``."""
        return self.stationarity.residual

    @property
    def row_curvatures(self) -> Array | None:
        """A linear model's weighted second derivatives, for the rows that the block touches."""
        rows = self.smooth.row_losses
        return None if rows is None else rows.curvatures

    @cached_property
    def typical_curvature(self) -> float:
        return self.smooth.typical_curvature()

    @cached_property
    def metric(self) -> Array:
        """A rough diagonal of the Hessian, constant within groups, that gives shifts a unit."""
        units = self.stationarity.units
        if not self.term.groups.joined:
            return _scaled_squares(self.typical_curvature, units)
        # A harmonic mean, so that a group's large columns do not drown its small ones.
        return self.typical_curvature / self.term.groups.means(1 / (units * units))

    def lipschitz(self) -> float:
        """A bound on the curvature of ``f`` on the block."""
        return self.smooth.lipschitz() + self.separable.ridge
