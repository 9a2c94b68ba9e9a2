"""Preconditioned conjugate gradients, for smooth penalties and on the faces of the others."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from .._backend import Array, Backend, fused
from .._backend.base import Map
from .._model.subproblem import NegativeCurvature, Subproblem
from .._terms.base import Face, Term
from ._base import BoundedSubsolver, Progress

# The fewest iterations between two of a device's looks.
_FIRST_CHECK = 5


def _interval(subproblem: Subproblem) -> int:
    """Most solves are short. So the iterations that overshoot stay in proportion to those made."""
    every = subproblem.backend.costs.check_every
    return min(max(_FIRST_CHECK, 2 * subproblem.effort.iterations), every)


def conjugate_gradients(
    subproblem: Subproblem,
    product: Map,
    precondition: Map,
    rhs: Array,
    excess: Callable[[Array, Array, Array, Array], Array],
    limit: int,
) -> tuple[Array, Array]:
    """Solve ``product(p) = rhs`` until ``excess(p, r, r' M r, rhs' M rhs) <= 0``.

    Returns ``p`` and ``r``. Scalars stay on the device between two checks.
    """
    backend = subproblem.backend
    xp, dot, tiny = backend.xp, backend.dot, backend.tiny
    p, r = xp.zeros_like(rhs), rhs
    direction = precondition(r)
    rz, check, bends = dot(r, direction), _interval(subproblem), []
    start = rz
    for k in range(1, limit + 1):
        image = product(direction)
        bend = dot(direction, image)
        if not subproblem.convex:
            bends += [bend, dot(direction, direction)]
        p, r = _advanced(backend, p, r, direction, image, rz, bend)
        z = precondition(r)
        previous, rz = rz, dot(r, z)
        subproblem.effort.iterations += 1
        if k in (check, limit):
            left, before, last, *seen = backend.fetch(
                excess(p, r, rz, start), previous, bend, *bends
            )
            least = (
                min(b / (d + tiny) for b, d in zip(seen[::2], seen[1::2], strict=True))
                if seen
                else 0.0
            )
            if least < 0:
                raise NegativeCurvature(least)
            if (
                not (left > 0 and before > 0 and 0 < last < math.inf)
                or subproblem.run.out_of_time()
            ):
                break
            check, bends = k + _interval(subproblem), []
        direction = _turned(z, direction, rz, previous, tiny)
    return p, r


@fused
def _advanced(
    backend: Backend, p: Array, r: Array, direction: Array, image: Array, rz: Array, bend: Array
) -> tuple[Array, Array]:
    alpha = backend.choose(bend > 0, rz / bend, 0.0)
    return p + alpha * direction, r - alpha * image


@fused
def _turned(z: Array, direction: Array, rz: Array, previous: Array, tiny: float) -> Array:
    return z + (rz / (previous + tiny)) * direction


def face_product(subproblem: Subproblem, face: Face) -> Map:
    curvature = face.curvature
    if curvature is None:
        return subproblem.product
    return lambda v: subproblem.product(v) + curvature(v)


def smooth_cg(subproblem: Subproblem, limit: int) -> Progress:
    """Newton's equation for a smooth penalty."""
    centre, violation = subproblem.centre, subproblem.start_violation
    face = subproblem.term.face(centre, violation, subproblem.diagonal)
    first = subproblem.effort.iterations

    def excess(p: Array, r: Array, *_: Array) -> Array:
        return subproblem.squared_size(r) - subproblem.allowance(p)

    product = face_product(subproblem, face)
    p, r = conjugate_gradients(subproblem, product, face.precondition, -violation, excess, limit)
    image = -violation - r - (face.curvature(p) if face.curvature else 0.0)
    return Progress(
        centre + p, subproblem.gradient + image, subproblem.effort.iterations - first < limit
    )


@dataclass(frozen=True, kw_only=True)
class CG(BoundedSubsolver):
    """Conjugate gradients with a diagonal preconditioner. Only for a smooth penalty, or none."""

    def _check(self, term: Term) -> None:
        if not term.smooth:
            raise ValueError(
                "subsolvers.CG solves a linear system, so it needs a smooth penalty (SquaredL2) "
                "or none. Use Auto, SSN or FISTA."
            )

    def solve(self, subproblem: Subproblem) -> Array:
        return smooth_cg(subproblem, self.max_iter).y
