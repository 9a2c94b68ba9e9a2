"""Preconditioned conjugate gradients, for smooth penalties and on the faces of the others."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from .._backend import Array
from .._backend.base import Map
from .._local.subproblem import NegativeCurvature, Subproblem
from .._terms.base import Face, Term
from ._base import BoundedSubsolver, Patience, Progress

TUNE = dict(cut=1.0, shrink=0.3, aim=0.5)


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
    backend, memory = subproblem.backend, subproblem.memory
    xp, dot, tiny, every = backend.xp, backend.dot, backend.tiny, backend.costs.check_every
    p, r = xp.zeros_like(rhs), rhs
    direction = precondition(r)
    rz = dot(r, direction)
    lowest = rz * 0
    for k in range(1, limit + 1):
        image = product(direction)
        bend = dot(direction, image)
        if not subproblem.convex:
            lowest = xp.minimum(lowest, bend / (dot(direction, direction) + tiny))
        alpha = xp.where(bend > 0, rz / bend, 0.0)
        p, r = p + alpha * direction, r - alpha * image
        z = precondition(r)
        previous, rz = rz, dot(r, z)
        direction = z + (rz / (previous + tiny)) * direction
        memory.inner_iterations += 1
        if k % every == 0 or k == limit:
            left, moved, least = backend.fetch(excess(p, r, rz), alpha, lowest)
            if least < 0:
                raise NegativeCurvature(least)
            if not (left > 0 and moved > 0) or memory.out_of_time():
                break
    return p, r


def _curved(subproblem: Subproblem, face: Face) -> Map:
    curvature = face.curvature
    if curvature is None:
        return subproblem.product
    return lambda v: subproblem.product(v) + curvature(v)


def smooth_cg(subproblem: Subproblem, limit: int) -> Progress:
    """Newton's equation for a smooth penalty."""
    centre, violation, memory = subproblem.centre, subproblem.start_violation, subproblem.memory
    face = subproblem.term.face(centre, violation, subproblem.diagonal)
    first = memory.inner_iterations

    def excess(p: Array, r: Array, _rz: Array) -> Array:
        return subproblem.squared_size(r) - subproblem.allowance(p)

    product = _curved(subproblem, face)
    p, r = conjugate_gradients(subproblem, product, face.precondition, -violation, excess, limit)
    image = -violation - r - (face.curvature(p) if face.curvature else 0.0)
    return Progress(centre + p, subproblem.gradient + image, memory.inner_iterations - first < limit)


def projected_cg(subproblem: Subproblem, start: Progress, limit: int) -> Progress:
    """Rounds of CG on the penalty's current face, each followed by a projected search."""
    backend, memory, patience = subproblem.backend, subproblem.memory, Patience(20)
    y, gradient, end = start.y, start.gradient, memory.inner_iterations + limit
    at_centre = y is subproblem.centre
    violation = subproblem.start_violation if at_centre else subproblem.violation(y, gradient)
    for rounds in range(limit):
        size, allowed = subproblem.squared_size(violation), subproblem.allowance(y - subproblem.centre)
        face = subproblem.term.face(y, violation, subproblem.diagonal)
        p, image = _face_step(subproblem, face, y, violation, allowed / size, end - memory.inner_iterations)
        for trial in range(30):
            new = y + p if face.project is None else face.project(y + p)
            step = new - y
            if trial or image is None or bool(backend.xp.any(new != y + p)):
                image = subproblem.product(step)
                memory.inner_iterations += 1
            new_gradient = gradient + image
            new_violation = subproblem.violation(new, new_gradient)
            size = subproblem.squared_size(new_violation)
            slope, bend, left, size = backend.fetch(
                backend.dot(gradient, step) + subproblem.term.change(y, new),
                backend.dot(step, image),
                size - subproblem.allowance(new - subproblem.centre),
                size,
            )
            if bend < 0 and not subproblem.convex:
                raise NegativeCurvature(bend / float(backend.dot(step, step)))
            if slope + 0.51 * bend < 0:
                break
            if not bend > 0:
                return Progress(y, gradient, done=True)
            p = TUNE["shrink"] * p
        else:
            return Progress(y, gradient)
        y, gradient, violation = new, new_gradient, new_violation
        if left <= 0 or memory.out_of_time():
            return Progress(y, gradient, done=True)
        if memory.inner_iterations >= end or patience.exhausted(size, rounds):
            break
    return Progress(y, gradient)


def _face_step(
    subproblem: Subproblem, face: Face, y: Array, violation: Array, wanted: Array, limit: int
) -> tuple[Array, Array | None]:
    """A Newton step on the face, and its product with ``H`` where that comes free."""
    backend, diagonal, project = subproblem.backend, subproblem.diagonal, face.project
    floor = 1e-4 if subproblem.paper_test else 0.0
    target = (TUNE["aim"] * wanted + floor) * backend.dot(violation, face.precondition(violation))

    def excess(p: Array, _r: Array, rz: Array) -> Array:
        if project is None:
            return rz - target
        # Once the overshoot past the face's edges outweighs the residual, the face is wrong.
        beyond = y + p
        beyond = beyond - project(beyond)
        return rz - target - TUNE["cut"] * backend.dot(beyond, diagonal * beyond)

    product = _curved(subproblem, face)
    p, r = conjugate_gradients(subproblem, product, face.precondition, -violation, excess, limit)
    image = -violation - r
    return p, image if face.curvature is None else image - face.curvature(p)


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
