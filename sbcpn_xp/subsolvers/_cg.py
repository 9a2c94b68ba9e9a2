"""Truncated Newton: ``(H + g'') p = -gradient`` by preconditioned conjugate gradients.

It solves the whole subproblem for a smooth penalty ``g``, and one face of it for the others.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from .._backend import Array
from .._backend.base import Map
from .._linalg import CGIterate, conjugate_gradients
from .._model.subproblem import NegativeCurvature, Subproblem
from .._terms.base import Face, Term
from ._base import BoundedSubsolver, Progress

# The fewest iterations between two syncs of a device. Few solves end sooner.
_FIRST_CHECK = 5


def _interval(subproblem: Subproblem) -> int:
    """Most solves are short. So the iterations that overshoot stay in proportion to those made."""
    every = subproblem.backend.costs.check_every
    return min(max(_FIRST_CHECK, 2 * subproblem.effort.iterations), every)


def truncated_cg(
    subproblem: Subproblem,
    product: Map,
    precondition: Map,
    rhs: Array,
    excess: Callable[[CGIterate], Array],
    limit: int,
) -> tuple[Array, Array]:
    """The solution and the residual of ``product(p) = rhs``, once ``excess`` is at most zero."""
    if limit < 1:
        return subproblem.backend.xp.zeros_like(rhs), rhs
    iterates = conjugate_gradients(subproblem.backend, product, precondition, rhs)
    cg = advance_cg(subproblem, iterates, excess, limit)
    return cg.solution, cg.residual


def advance_cg(
    subproblem: Subproblem,
    iterates: Iterator[CGIterate],
    excess: Callable[[CGIterate], Array],
    limit: int,
) -> CGIterate:
    backend, next_check = subproblem.backend, _interval(subproblem)
    # Since the last check, the numerator and the denominator of each Rayleigh quotient.
    quotients: list[Array] = []
    for k, cg in enumerate(iterates, 1):
        subproblem.effort.iterations += 1
        if not subproblem.convex:
            quotients += [cg.curvature, backend.dot(cg.direction, cg.direction)]
        if k < min(next_check, limit):
            continue
        left, size, curvature, *parts = backend.fetch(
            excess(cg), cg.previous_size, cg.curvature, *quotients
        )
        pairs = zip(parts[::2], parts[1::2], strict=True)
        if parts and (lowest := min(a / (b + backend.tiny) for a, b in pairs)) < 0:
            raise NegativeCurvature(lowest)
        broke_down = not (size > 0 and 0 < curvature < math.inf)
        if not left > 0 or broke_down or k == limit or subproblem.run.out_of_time():
            break
        next_check, quotients = k + _interval(subproblem), []
    return cg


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

    def excess(cg: CGIterate) -> Array:
        return subproblem.squared_size(cg.residual) - subproblem.allowance(cg.solution)

    product = face_product(subproblem, face)
    p, r = truncated_cg(subproblem, product, face.precondition, -violation, excess, limit)
    image = -violation - r - (face.curvature(p) if face.curvature else 0.0)
    done = subproblem.effort.iterations - first < limit
    return Progress(centre + p, subproblem.gradient + image, done)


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
