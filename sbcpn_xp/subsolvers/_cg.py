"""Preconditioned conjugate gradients, for smooth penalties and on the faces of the others."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from .._backend import Array
from .._backend.base import Map
from .._model.subproblem import NegativeCurvature, Subproblem
from .._terms.base import Face, Term
from ._base import BoundedSubsolver, Progress


def conjugate_gradients(
    subproblem: Subproblem,
    product: Map,
    precondition: Map,
    rhs: Array,
    excess: Callable[[Array, Array, Array], Array],
    limit: int,
) -> tuple[Array, Array]:
    """Solve ``product(p) = rhs`` until ``excess(p, r, r' M r) <= 0``. Returns ``p`` and ``r``.

    Scalars stay on the device between two checks.
    """
    backend = subproblem.backend
    xp, dot, tiny, every = backend.xp, backend.dot, backend.tiny, backend.costs.check_every
    p, r = xp.zeros_like(rhs), rhs
    direction = precondition(r)
    rz = dot(r, direction)
    lowest = zero = xp.zeros_like(rz)
    for k in range(1, limit + 1):
        image = product(direction)
        bend = dot(direction, image)
        if not subproblem.convex:
            lowest = xp.minimum(lowest, bend / (dot(direction, direction) + tiny))
        alpha = backend.choose(bend > 0, rz / bend, zero)
        p, r = p + alpha * direction, r - alpha * image
        z = precondition(r)
        previous, rz = rz, dot(r, z)
        direction = z + (rz / (previous + tiny)) * direction
        subproblem.effort.iterations += 1
        if k % every == 0 or k == limit:
            left, moved, least = backend.fetch(excess(p, r, rz), alpha, lowest)
            if least < 0:
                raise NegativeCurvature(least)
            if not (left > 0 and moved > 0) or subproblem.run.out_of_time():
                break
    return p, r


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

    def excess(p: Array, r: Array, _rz: Array) -> Array:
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
