"""What the solver needs of a convex separable penalty."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from .._backend import Array, Backend, HostArray, fused, namespace
from .._backend.base import Map
from .groups import Block, Groups, LabelledGroups


@dataclass(frozen=True)
class Jacobian:
    """``diag(diagonal)`` plus, for each group, the outer product of its part of ``vector``.

    Within a group, ``diagonal`` is constant wherever ``vector`` is not zero.
    """

    diagonal: Array
    vector: Array | None = None
    groups: LabelledGroups | None = None

    def apply(self, x: Array) -> Array:
        """The product with a vector, or with a matrix."""
        rows = x.T if x.ndim == 2 else x
        if self.vector is None or self.groups is None:
            result = self.diagonal * rows
        else:
            result = plus_rank_one(self.groups, self.diagonal, self.vector, self.vector, rows)
        return result.T if x.ndim == 2 else result

    def root(self, step: Array) -> Jacobian:
        """The square root of ``step`` times this matrix."""
        if self.vector is None or self.groups is None:
            return Jacobian(namespace(self.diagonal).sqrt(step * self.diagonal))
        return Jacobian(*_root(self.groups, self.diagonal, self.vector, step), groups=self.groups)

    def subset(self, backend: Backend, coordinates: HostArray) -> Jacobian:
        index = backend.index(coordinates)
        diagonal = backend.take(self.diagonal, index)
        if self.vector is None or self.groups is None:
            return Jacobian(diagonal)
        return Jacobian(diagonal, backend.take(self.vector, index), self.groups.subset(coordinates))


@dataclass
class Face:
    """The smooth piece of the penalty on which a Newton step from some point moves."""

    # The inverse of the approximate Hessian; zero on the coordinates that stay fixed.
    precondition: Map
    # The penalty's own Hessian there, or None for zero.
    curvature: Map | None
    # The nearest point of the piece, or None if it has no edge.
    project: Map | None
    # Which coordinates move; and for a penalty on single ones, which are off their kinks.
    free: Array = None
    inside: Array = None
    # For groups, ``curvature`` is ``norm_curvature * (I - unit unit')``.
    norm_curvature: Array = None
    unit: Array = None


class Term(ABC):
    """A penalty on ``groups.n`` coordinates. Vector steps are constant within each group.

    The built-in ones also take a batch of points, as the rows of an array.
    """

    # Whether it is twice differentiable everywhere.
    smooth = False
    # Whether it is known to be at most a ridge within bounds.
    has_no_kink = False
    # Whether ``face`` is offered, and ``change`` is free of cancellation.
    structured = True
    # The least curvature that it has everywhere.
    convexity: Array = 0.0
    has_ridge = False
    # Whether some groups of several coordinates may have no penalty at all.
    has_free_groups = False
    # For groups: whether the KKT bound at zero ignores the signs of the gradient's entries.
    is_symmetric = True

    def __init__(self, groups: Groups) -> None:
        self.groups, self.backend = groups, groups.backend

    @property
    def kinkless(self) -> Array:
        """For each group, or for all: 0 if it has a norm's kink at zero, and else 1."""
        return 1.0

    @property
    def has_jacobian(self) -> bool:
        """A user's prox shows only its Jacobian's diagonal."""
        return self.structured or not self.groups.joined

    @abstractmethod
    def value(self, x: Array) -> Array:
        """The penalty at a point of its domain."""

    @abstractmethod
    def change(self, x: Array, y: Array) -> Array:
        """``value(y) - value(x)``."""

    @abstractmethod
    def prox(self, v: Array, step: Array) -> Array: ...

    @abstractmethod
    def jacobian(self, v: Array, step: Array) -> Jacobian:
        """A generalised Jacobian of ``prox`` at ``v``."""

    @abstractmethod
    def project(self, x: Array) -> Array:
        """The nearest point of the domain."""

    @abstractmethod
    def violation(self, x: Array, gradient: Array, step: Array) -> Array:
        """The shortest vector in ``gradient`` plus the subdifferential at ``x``.

        A penalty known only by its prox estimates it from a gradient step of length ``step``.
        """

    @abstractmethod
    def scores(self, x: Array, gradient: Array, step: Array) -> Array:
        """Each group's excess of the gradient over the KKT bound; infinity off its kink."""

    def is_free(self, x: Array) -> Array:
        """Which coordinates are off their kinks: the support."""
        return x != 0

    def is_flat_towards(self, sign: float, like: Array) -> Array:
        """Which coordinates can go to infinity with this sign at no cost, shaped as ``like``."""
        # Only where the penalty is flat does a huge step of its prox leave a far point as it is.
        far = sign * 1e12 + self.backend.xp.zeros_like(like)
        return self.prox(far, 1e24) == far

    @abstractmethod
    def restrict(self, block: Block) -> Term: ...

    def on_host(self, host: Backend) -> Term:
        """A ``structured`` term's copy on the host."""
        raise NotImplementedError

    def scaled(self, factors: Array) -> Term:
        """The penalty for a batch, with each row's times its entry of the column ``factors``."""
        raise NotImplementedError

    def dual_scaling(self, gradient: Array, rounding: Array) -> Array | None:
        """As a column, the largest factor to 1 that makes ``gradient +- rounding`` dual feasible.

        For one that has a ridge, or whose conjugate is not known, ``None``.
        """
        return None

    def dual_slack(self, x: Array, gradient: Array, rounding: Array) -> Array:
        """How far ``gradient @ x + value(x)`` can exceed its least, if ``dual_scaling`` is 1."""
        sizes = self.backend.dot(rounding, self.backend.xp.abs(x))
        return self.value(x) + self.backend.dot(gradient, x) + sizes

    def thresholds(self) -> HostArray | None:
        """For an L1 norm whose only kinks are at zero, the KKT bounds there, as two rows:
        ``-second <= gradient <= first``.
        """
        return None

    def radii(self) -> HostArray | None:
        """For a sum of the groups' norms and at most a ridge, the factor of each norm."""
        return None

    def face(self, x: Array, violation: Array, diagonal: Array) -> Face:
        """The piece that steepest descent from ``x`` enters, for a model with this diagonal."""
        raise NotImplementedError


@fused
def plus_rank_one(groups: Groups, diagonal: Array, left: Array, right: Array, v: Array) -> Array:
    """``(diag(diagonal) + left right') v``, within each group."""
    return diagonal * v + left * groups.spread(groups.sums(right * v))


@fused
def _root(groups: Groups, diagonal: Array, vector: Array, step: Array) -> tuple[Array, Array]:
    """``sqrt(d I + v v') = sqrt(d) I + v v' / (sqrt(d + v' v) + sqrt(d))``, scaled by ``step``."""
    xp = namespace(diagonal)
    divisor = xp.sqrt(diagonal + groups.spread(groups.sums(vector * vector))) + xp.sqrt(diagonal)
    scale = xp.sqrt(xp.sqrt(step) / xp.maximum(divisor, groups.backend.eps))
    return xp.sqrt(step * diagonal), scale * vector


def soft_threshold(v: Array, threshold: Array) -> Array:
    xp = namespace(v)
    return v - xp.maximum(xp.minimum(v, threshold), -threshold)


def l1_violation(x: Array, gradient: Array, weight: Array) -> Array:
    xp = namespace(x)
    return xp.where(x == 0, soft_threshold(gradient, weight), gradient + xp.copysign(weight, x))
