"""The sparse group lasso, ``g(x) = sum(l1 * |x|) + sum_g radii[g] * ||x_g||``.

Its prox is a soft threshold of each entry, and then of each group's norm (Simon, Friedman, Hastie
and Tibshirani). Off zero, a group's norm has the Hessian ``(I - u u') / ||x_g||`` for the unit
vector ``u`` along ``x_g``.
"""

from __future__ import annotations

import math

from .._backend import Array, Backend, HostArray, fused
from .base import Face, Jacobian, Term, l1_violation, plus_rank_one, soft_threshold
from .groups import Block, Groups, LabelledGroups


class GroupTerm(Term):
    """An infinite factor holds its part at zero."""

    groups: LabelledGroups
    _operands = "backend", "groups", "_radii", "_l1", "_even"

    def __init__(
        self,
        groups: LabelledGroups,
        radii: Array,
        l1: Array | None = None,
        *,
        frees: bool = False,
        vanishes: bool = False,
    ) -> None:
        """``frees`` says that some radius is zero, and that ``l1`` is none or an array.

        ``vanishes`` says that every finite factor is zero.
        """
        super().__init__(groups)
        self.has_free_groups, self.has_no_kink = frees, vanishes
        # Finite, so that a group held at zero adds zero and not NaN.
        xp, huge = groups.backend.xp, groups.backend.huge
        self._even = l1 is None or isinstance(l1, float)
        self._radii = xp.minimum(radii, huge)
        self._l1: Array = l1 if self._even else xp.minimum(l1, huge)

    def restrict(self, block: Block) -> Term:
        if block.groups is None:
            return self
        radii = self.backend.take(self._radii, self.backend.index(block.groups))
        groups = self.groups.restrict(block.groups)
        return type(self)(groups, radii, block.take(self._l1), frees=self.has_free_groups)

    def on_host(self, host: Backend) -> Term:
        groups = LabelledGroups(host, self.groups.labels, self.groups.count)
        parts = self.backend.to_hosts(self._radii, self._l1)
        return type(self)(groups, *parts, frees=self.has_free_groups)

    def scaled(self, factors: Array) -> Term:
        def scale(part: Array) -> Array:
            if isinstance(part, float):
                return part * factors
            return self.backend.xp.where(part >= self.backend.huge, part, part * factors)

        l1 = None if self._l1 is None else scale(self._l1)
        term = type(self)(self.groups, scale(self._radii), l1, frees=self.has_free_groups)
        term._even = self._even
        return term

    @property
    def kinkless(self) -> Array:
        if self._l1 is not None and self._even:
            return 0.0
        bare = self._radii == 0
        if self._l1 is not None:
            bare = bare & (self.groups.sums(self.backend.floats(self._l1 == 0)) > 0)
        return self.backend.floats(bare)

    def radii(self) -> HostArray | None:
        return self.backend.to_host(self._radii) if self._l1 is None else None

    def _off_kinks(self, x: Array) -> Array:
        """The coordinates that the L1 norm does not hold at zero."""
        return x != 0 if self._even else (x != 0) | (self._l1 == 0)

    def _positive(self, norms: Array) -> Array:
        return self.backend.xp.maximum(norms, self.backend.tiny)

    def _shrinkage(self, norms: Array, radii: Array) -> Array:
        return self.backend.xp.maximum(norms - radii, 0.0) / self._positive(norms)

    def _per_group(self, step: Array) -> Array:
        return step if isinstance(step, float) else self.groups.first(step)

    @fused
    def _values(self, x: Array) -> Array:
        values = self._radii * self.groups.norms(x)
        if self._l1 is None:
            return values
        return values + self.groups.sums(self._l1 * self.backend.xp.abs(x))

    def value(self, x: Array) -> Array:
        return self.backend.sum(self._values(x))

    @fused
    def _changes(self, x: Array, y: Array) -> Array:
        xp, groups = self.backend.xp, self.groups
        # ||y|| - ||x|| = (y - x)' (y + x) / (||x|| + ||y||), which does not cancel.
        lengths = groups.spread(self._positive(groups.norms(x) + groups.norms(y)))
        changes = self._radii * groups.sums((y - x) * ((y + x) / lengths))
        if self._l1 is None:
            return changes
        return changes + groups.sums(self._l1 * (xp.abs(y) - xp.abs(x)))

    def change(self, x: Array, y: Array) -> Array:
        return self.backend.sum(self._changes(x, y))

    @fused
    def project(self, x: Array) -> Array:
        allowed = self.groups.spread(self._radii < self.backend.huge)
        return self.backend.xp.where(
            allowed if self._even else allowed & (self._l1 < self.backend.huge), x, 0.0
        )

    @fused
    def prox(self, v: Array, step: Array) -> Array:
        v = soft_threshold(v, step * self._l1) if self._l1 is not None else v
        kept = self._shrinkage(self.groups.norms(v), self._per_group(step) * self._radii)
        return v * self.groups.spread(kept)

    def jacobian(self, v: Array, step: Array) -> Jacobian:
        return Jacobian(*self._jacobian_parts(v, step), groups=self.groups)

    @fused
    def _jacobian_parts(self, v: Array, step: Array) -> tuple[Array, Array]:
        xp, spread = self.backend.xp, self.groups.spread
        v = soft_threshold(v, step * self._l1) if self._l1 is not None else v
        norms = self.groups.norms(v)
        kept = self._shrinkage(norms, self._per_group(step) * self._radii)
        kept = xp.where(self._radii == 0, 1.0, kept)
        along = xp.where(kept > 0, xp.sqrt(1 - kept), 0.0) / self._positive(norms)
        diagonal = spread(kept)
        if self._l1 is not None:
            diagonal = xp.where(self._off_kinks(v), diagonal, 0.0)
        return diagonal, v * spread(along)

    @fused
    def violation(self, x: Array, gradient: Array, step: Array) -> Array:
        xp, groups = self.backend.xp, self.groups
        norms = groups.norms(x)
        v = gradient + groups.spread(self._radii) * (x / groups.spread(self._positive(norms)))
        v = l1_violation(x, v, self._l1) if self._l1 is not None else v
        kept = xp.where(norms > 0, 1.0, self._shrinkage(groups.norms(v), self._radii))
        return v * groups.spread(kept)

    @fused
    def scores(self, x: Array, gradient: Array, step: Array) -> Array:
        xp = self.backend.xp
        shrunk = soft_threshold(gradient, self._l1) if self._l1 is not None else gradient
        excess = self.groups.norms(shrunk) - self._radii
        return xp.where(self.groups.sums(xp.abs(x)) > 0, math.inf, excess)

    def dual_scaling(self, gradient: Array, rounding: Array) -> Array | None:
        return self.backend.min(self._dual_scalings(gradient, rounding))[..., None]

    @fused
    def _dual_scalings(self, gradient: Array, rounding: Array) -> Array:
        xp, groups = self.backend.xp, self.groups
        worst = xp.abs(gradient) + rounding
        left = worst if self._l1 is None else xp.maximum(worst - self._l1, 0.0)
        norms = groups.norms(left)
        scalings = xp.where(norms > self._radii, self._radii / norms, 1.0)
        if self._l1 is not None:  # Or the L1 norm's own dual ball holds it.
            excess = groups.norms(xp.where(left > 0, left / self._l1, 0.0))
            scalings = xp.maximum(scalings, xp.where(excess < math.inf, 1 / (1 + excess), 0.0))
        return scalings

    def face(self, x: Array, violation: Array, diagonal: Array) -> Face:
        free, unit, curvature, inverse, gain, side, edge = self._face_parts(x, violation, diagonal)
        scaled_unit = inverse * unit
        return Face(
            lambda r: plus_rank_one(self.groups, inverse, gain, scaled_unit, r),
            lambda p: _across(self.groups, curvature, unit, p),
            lambda y: self._on_side(y, side, edge),
            free,
            norm_curvature=curvature,
            unit=unit,
        )

    @fused
    def _on_side(self, y: Array, side: Array, edge: Array) -> Array:
        """``y`` without the entries that cross zero, and the groups that turn from ``edge``."""
        xp, groups = self.backend.xp, self.groups
        y = xp.where(y * side < 0, 0.0, y) if self._l1 is not None else y
        return xp.where(groups.spread(groups.sums(y * edge) < 0), 0.0, y)

    @fused
    def _face_parts(self, x: Array, violation: Array, diagonal: Array) -> tuple[Array, ...]:
        xp, groups = self.backend.xp, self.groups
        spread, sums = groups.spread, groups.sums
        # A group that leaves zero is expanded about the point that a diagonal step would reach.
        at_zero = spread(sums(xp.abs(x)) == 0)
        heading = violation / spread(self._positive(groups.norms(violation)))
        along_heading = spread(self._positive(sums(heading * heading * diagonal)))
        anchor = xp.where(at_zero, -violation / along_heading, x)
        norms = groups.norms(anchor)
        unit = anchor / spread(self._positive(norms))
        curvature = spread(xp.where(norms > 0, self._radii, 0.0) / self._positive(norms))
        free = spread((norms > 0) | (self._radii == 0))
        if self._l1 is not None:
            is_inside = x != 0 if self._even else free & self._off_kinks(anchor)
            free = is_inside | (violation != 0)
        # The inverse of diag(diagonal + curvature) - curvature * unit unit', by Sherman-Morrison.
        inverse = self.backend.floats(free) / (diagonal + curvature)
        scaled_unit = inverse * unit
        gain = scaled_unit * curvature / spread(self._positive(sums(scaled_unit * unit * diagonal)))
        side = xp.copysign(1.0, xp.where(x == 0, -violation, x))
        side = side if self._even else xp.where(self._l1 > 0, side, 0.0)
        edge = xp.where(spread(self._radii > 0), unit, 0.0)
        return free, unit, curvature, inverse, gain, side, edge


@fused
def _across(groups: Groups, curvature: Array, unit: Array, v: Array) -> Array:
    """``curvature (I - unit unit') v``, within each group."""
    return curvature * (v - unit * groups.spread(groups.sums(unit * v)))


class NonnegativeGroupTerm(GroupTerm):
    """The groups' norms on ``x >= 0``. Its ``l1`` is 0, which gives each coordinate a kink at zero.

    The prox clips first. At a zero, the bound takes any positive gradient.
    """

    is_symmetric = False

    @property
    def kinkless(self) -> Array:
        return self.backend.floats(self._radii == 0)

    def _clipped(self, v: Array) -> Array:
        return self.backend.xp.maximum(v, 0.0)

    def project(self, x: Array) -> Array:
        return super().project(self._clipped(x))

    def prox(self, v: Array, step: Array) -> Array:
        return super().prox(self._clipped(v), step)

    def jacobian(self, v: Array, step: Array) -> Jacobian:
        return super().jacobian(self._clipped(v), step)

    def violation(self, x: Array, gradient: Array, step: Array) -> Array:
        is_blocked = (x == 0) & (gradient > 0)
        return super().violation(x, self.backend.xp.where(is_blocked, 0.0, gradient), step)

    def scores(self, x: Array, gradient: Array, step: Array) -> Array:
        return super().scores(x, self._clipped(-gradient), step)

    def dual_scaling(self, gradient: Array, rounding: Array) -> Array | None:
        return super().dual_scaling(self._clipped(rounding - gradient), 0.0)
