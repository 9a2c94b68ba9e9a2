"""Truncated Newton: ``(H + g'') p = -gradient`` by preconditioned conjugate gradients.

It solves the whole subproblem for a smooth penalty ``g``, and one face of it for the others.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from .._backend import Array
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


def advance_cg(
    subproblem: Subproblem,
    iterates: Iterator[CGIterate],
    excess: Callable[[CGIterate], Array],
    limit: int,
) -> CGIterate:
    """The first iterate whose ``excess`` is seen to be at most zero, or the last of ``limit``."""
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
        if not left > 0 or broke_down or k >= limit or subproblem.run.out_of_time():
            break
        next_check, quotients = k + _interval(subproblem), []
    return cg


def face_cg(subproblem: Subproblem, face: Face, violation: Array) -> Iterator[CGIterate]:
    """CG's iterates for Newton's equation on a face."""

    def product(v: Array) -> Array:
        image = subproblem.product(v)
        return image if face.curvature is None else image + face.curvature(v)

    return conjugate_gradients(subproblem.backend, product, face.precondition, -violation)


def face_image(face: Face, violation: Array, cg: CGIterate) -> Array:
    """The product of ``H`` with CG's solution, read from its residual."""
    image = -violation - cg.residual
    return image if face.curvature is None else image - face.curvature(cg.solution)


def smooth_cg(subproblem: Subproblem, limit: int) -> Progress:
    """Newton's equation for a smooth penalty."""
    centre, violation = subproblem.centre, subproblem.start_violation
    face = subproblem.term.face(centre, violation, subproblem.diagonal)
    first = subproblem.effort.iterations

    def excess(cg: CGIterate) -> Array:
        return subproblem.squared_size(cg.residual) - subproblem.allowance(cg.solution)

    cg = advance_cg(subproblem, face_cg(subproblem, face, violation), excess, limit)
    done = subproblem.effort.iterations - first < limit
    gradient = subproblem.gradient + face_image(face, violation, cg)
    return Progress(centre + cg.solution, gradient, done)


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
