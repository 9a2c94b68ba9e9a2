"""The current point of a run, and its view from one block."""

from __future__ import annotations

from dataclasses import replace

from .._backend import Array, HostArray
from .._cached import cached_property
from .._terms.base import Term
from .._terms.concave import Concave
from .._terms.groups import Block
from .smooth import Smooth, SmoothBlock
from .stationarity import Stationarity, Tolerance

# With fewer groups than this, picking out those that matter costs more than it saves.
_FEW_GROUPS = 2_000


class Separable:
    """The parts of ``f`` that are sums over coordinates: a ridge, and a penalty's concave part."""

    def __init__(self, ridge: float, concave: Concave | None) -> None:
        self.ridge, self.concave = ridge, concave

    def __bool__(self) -> bool:
        return bool(self.ridge or self.concave)

    def add_gradient(self, gradient: Array, x: Array) -> Array:
        gradient = gradient + self.ridge * x if self.ridge else gradient
        return gradient + self.concave.derivative(x) if self.concave else gradient

    def value_with(self, term: Term, x: Array) -> float:
        """These parts and the convex penalty together."""
        total = self.concave.folded_value(x) if self.concave else term.value(x)
        return float(total + 0.5 * self.ridge * term.backend.dot(x, x) if self.ridge else total)

    def change(self, term: Term, x: Array, y: Array) -> float:
        total = 0.5 * self.ridge * term.backend.dot(y - x, y + x) if self.ridge else 0.0
        return float(total + self.concave.change(x, y) if self.concave else total)


class Iterate:
    """The point ``x`` with all that is known about it. Gradients are computed on demand."""

    def __init__(
        self, smooth: Smooth, term: Term, separable: Separable, x: Array, tolerance: Tolerance
    ) -> None:
        self.backend, self.smooth, self.x, self.tolerance = smooth.backend, smooth, x, tolerance
        largest = float(self.backend.max(smooth.scales))
        self.scales = self.backend.xp.where(smooth.scales > 0, smooth.scales, largest or 1.0)
        if smooth.means is not None:
            varies = smooth.spreads > 30 * self.backend.eps * smooth.scales
            self.scales = self.backend.xp.where(varies, smooth.spreads, self.scales)
        # Whether the caches come straight from the data, and not from a chain of updates.
        self.fresh = True
        self.columns: SmoothBlock | None = None
        self._data_gradient: Array | None = None
        self.set_penalty(term, separable)

    def set_penalty(self, term: Term, separable: Separable) -> None:
        self.term, self.separable = term, separable
        self._local: Local | None = None
        self._survey: Survey | None = None
        self._recompute_scalars()

    def _recompute_scalars(self) -> None:
        self.objective = self.smooth.value() + self.separable.value_with(self.term, self.x)
        self.floors = self.tolerance.floors(self.smooth)

    @cached_property
    def group_scales(self) -> Array:
        return self.term.groups.norms(self.scales)

    def _forget(self) -> None:
        self._data_gradient = self._local = self._survey = None

    def refresh(self) -> None:
        """Recompute the predictions from the data, which sheds their rounding drift."""
        if self.fresh:
            return
        count, within = self.backend.count, self.columns
        if within and count(self.x) > count(within.block.take(self.x)):
            within = None
        self.smooth.move_to(self.x, within)
        self.fresh = True
        self._forget()

    def allow_for_cancellation(self) -> None:
        """Until the next step, let the floors cover the rounding of ``x``. It costs a product."""
        self.refresh()
        self.survey()
        self.floors = self.tolerance.floors(self.smooth, self.smooth.cancellation(self.x))
        self._local = self._survey = None

    def jump(self, x: Array, intercept: float) -> None:
        """Go to another point of the domain."""
        self.x, self.smooth.intercept, self.fresh = x, intercept, False
        self.refresh()
        self._recompute_scalars()

    def jump_unless_worse(self, x: Array, intercept: float) -> None:
        back, before = (self.x, self.smooth.intercept), self.objective
        self.jump(x, intercept)
        if not self.objective <= before:
            self.jump(*back)

    def moved(self, block: Block, y: Array, change: float) -> None:
        self.x, self.fresh = block.put(self.x, y), False
        self._forget()
        self.objective += change
        if self.smooth.has_drifted():
            self.refresh()
        # A large fall leaves mostly the rounding error of the old value.
        if self.fresh or abs(change) > abs(self.objective):
            self._recompute_scalars()

    @property
    def surveyed(self) -> bool:
        return self._survey is not None

    def survey(self) -> Survey:
        """The state of all coordinates, for the price of the whole gradient."""
        if self._survey is None:
            if self._data_gradient is None:
                self._data_gradient = self.smooth.gradient()
                self._recompute_scalars()
            self._survey = Survey(self, self.separable.add_gradient(self._data_gradient, self.x))
        return self._survey

    def meets_tolerance(self) -> bool:
        """With an intercept, also for centred columns: a large mean must not loosen the test."""
        survey, smooth, tolerance = self.survey(), self.smooth, self.tolerance
        if not survey.stationarity.error <= 1:
            return False
        if tolerance.atol is not None or smooth.means is None:
            return True
        gradient = survey.gradient - survey.stationarity.intercept_gradient * smooth.means
        # A mean still counts by its rounding, which is that of the data itself.
        rounding = min(tolerance.tol, 2 * self.backend.eps) * smooth.slope_size()
        effects = smooth.spreads + rounding / (self.floors.kinked or 1.0) * smooth.scales
        centred = self.stationarity(self.term.groups.block(), self.x, gradient)
        return replace(centred, effects=effects).error <= 1

    def local(self, groups: HostArray | None) -> Local:
        """The view from a block. Passing the last block's array again reuses its columns."""
        whole = groups is None or len(groups) == self.term.groups.count
        if self.columns is None or self.columns.block.groups is not (None if whole else groups):
            self.columns = self._local = None  # Freed before the next block is gathered.
            self.columns = self.smooth.restrict(self.term.groups.block(groups))
        if self._local is None:
            if whole:
                self.survey()
            block, known = self.columns.block, self._data_gradient
            gradient = self.columns.gradient() if known is None else block.take(known)
            self._local = Local(self, self.columns, gradient)
        return self._local

    def probe(self, scales: Array) -> Array | None:
        if self.term.structured:
            return None
        curvature = self.smooth.restrict(self.term.groups.block()).typical_curvature()
        return 1 / (curvature * scales * scales)

    def stationarity(self, block: Block, x: Array, gradient: Array) -> Stationarity:
        smooth, scales = self.smooth, block.take(self.scales)
        return Stationarity(
            self.term.restrict(block),
            x,
            gradient,
            block.take(smooth.scales),
            scales,
            self.probe(scales),
            smooth.intercept_gradient(),
            smooth.intercept_scale,
            self.tolerance,
            self.floors,
        )


class Survey:
    """Which groups are free or want to move, and how far from stationary they are."""

    def __init__(self, iterate: Iterate, gradient: Array) -> None:
        backend, term, x = iterate.backend, iterate.term, iterate.x
        self.gradient = gradient
        margins = term.margins(x, gradient, iterate.probe(iterate.scales))
        # A coordinate with no effect needs no place in a block, unless something pulls at it.
        if term.smooth:
            idle = (iterate.smooth.scales == 0) & (x == 0) & (gradient == 0)
            margins = backend.xp.where(idle, 0.0, margins)
        self.margins = margins
        self.suspects = backend.where_true(~(margins <= 0))
        count = term.groups.count
        few = count > _FEW_GROUPS and 0 < len(self.suspects) < count / 2
        self.block = term.groups.block(self.suspects if few else None)
        self.stationarity = iterate.stationarity(
            self.block, self.block.take(x), self.block.take(gradient)
        )


class Local:
    """``f``, ``g`` and their first derivatives on one block, at the current point."""

    def __init__(self, iterate: Iterate, smooth: SmoothBlock, data_gradient: Array) -> None:
        self.iterate, self.smooth, self.block = iterate, smooth, smooth.block
        self.backend, self.separable = iterate.backend, iterate.separable
        self.y, self.data_gradient = self.block.take(iterate.x), data_gradient
        self.gradient = self.separable.add_gradient(data_gradient, self.y)
        if self.block.groups is None and iterate.survey().block.groups is None:
            self.stationarity = iterate.survey().stationarity
        else:
            self.stationarity = iterate.stationarity(self.block, self.y, self.gradient)
        self.term = self.stationarity.term

    @cached_property
    def typical_curvature(self) -> float:
        return self.smooth.typical_curvature()

    @cached_property
    def metric(self) -> Array:
        """A rough diagonal of the Hessian, constant within groups, that gives shifts a unit."""
        scales = self.stationarity.scales
        if not self.term.groups.joined:
            return self.typical_curvature * scales * scales
        # A harmonic mean, so that a group's large columns do not drown its small ones.
        return self.typical_curvature / self.term.groups.levelled(1 / (scales * scales))

    def lipschitz(self) -> float:
        """A bound on the curvature of ``f`` on the block."""
        return self.smooth.lipschitz() + self.separable.ridge
