"""Projected Newton-CG, as in Bertsekas' two-metric method and in OWL-QN's orthants.

Each round fixes a *face*, on which the penalty is smooth, solves ``(H + g'') p = -violation``
there by CG, and backtracks along the projection of ``y + p`` onto that face.
"""

from __future__ import annotations

import math

from .._backend import Array, fused
from .._linalg import CGIterate
from .._model.subproblem import NegativeCurvature, Subproblem
from .._terms.base import Face
from ._base import Progress
from ._cg import advance_cg, face_cg, face_image

# Rounds in a row that fail to halve the squared violation. More show a face that keeps changing.
_MOST_POOR_ROUNDS = 3
# The search's factor on a step, and its trials, which take the step down to float64's rounding.
_SHRINK, _MOST_TRIALS = 0.3, 30


def projected_cg(subproblem: Subproblem, start: Progress, limit: int) -> Progress:
    y, gradient, first = start.y, start.gradient, subproblem.effort.iterations
    violation, size, allowed = subproblem.start_violation, subproblem.start_size, subproblem.target
    if y is not subproblem.centre:
        violation = subproblem.violation(y, gradient)
        size, allowed = _measures(subproblem, y, violation)
    best, used, poor = size, 0, 0
    for _ in range(limit):
        if not size > allowed:
            return Progress(y, gradient, done=True)
        face = subproblem.term.face(y, violation, subproblem.diagonal)
        # The paper's allowance grows with the step, so it is looked at after every two digits.
        wanted = max(allowed / size, 1e-4 if subproblem.paper_test else 0.0)
        p, image = _newton_step(subproblem, face, y, violation, wanted, limit - used)
        found = _search(subproblem, face, Progress(y, gradient), p, image)
        if found is None:
            break
        y, gradient, violation, size, allowed = found
        used = subproblem.effort.iterations - first
        if size <= allowed or subproblem.run.out_of_time():
            return Progress(y, gradient, done=True)
        poor, best = (poor + 1, best) if size > 0.5 * best else (0, size)
        if used >= limit or poor > _MOST_POOR_ROUNDS:
            break
    return Progress(y, gradient)


def _measures(subproblem: Subproblem, y: Array, violation: Array, *more: Array) -> list[float]:
    """The violation's squared size, the most allowed at ``y``, and ``more`` scalars: one sync."""
    size = subproblem.squared_size(violation)
    if subproblem.paper_test:
        return subproblem.backend.fetch(size, subproblem.allowance(y - subproblem.centre), *more)
    size, *others = subproblem.backend.fetch(size, *more)
    return [size, subproblem.target, *others]


def _newton_step(
    subproblem: Subproblem, face: Face, y: Array, violation: Array, wanted: float, limit: int
) -> tuple[Array, Array]:
    """A step that leaves ``wanted`` of the squared violation, and its product with ``H``."""
    backend, diagonal, project = subproblem.backend, subproblem.full_diagonal, face.project

    def excess(cg: CGIterate) -> Array:
        overshoot = 0.0
        # Once the overshoot past the face's edges outweighs the residual, the face is wrong.
        if project is not None:
            ahead = y + cg.solution
            overshoot = backend.sum(_weighted_squares(ahead, project(ahead), diagonal))
        # Half of what is wanted leaves room for the coordinates that the step makes violate.
        return _excess(cg.size, 0.5 * wanted, cg.start_size, overshoot)

    cg = advance_cg(subproblem, face_cg(subproblem, face, violation), excess, limit)
    return cg.solution, face_image(face, violation, cg)


@fused
def _weighted_squares(u: Array, v: Array, weights: Array) -> Array:
    gap = u - v
    return gap * (weights * gap)


@fused
def _excess(rz: Array, fraction: float, start: Array, overshoot: Array) -> Array:
    return rz - fraction * start - overshoot


def _search(
    subproblem: Subproblem, face: Face, start: Progress, p: Array, image: Array
) -> tuple[Array, Array, Array, float, float] | None:
    """The first point along the projection of ``p`` that lowers the model, with its gradient,
    its violation and their ``_measures``."""
    backend, y = subproblem.backend, start.y
    for trial in range(_MOST_TRIALS):
        ahead = y + p
        new = ahead if face.project is None else face.project(ahead)
        step = new - y
        # Knowing that the projection changed nothing saves a product, but costs a sync.
        if trial or not backend.costs.free_syncs or backend.count(new != ahead):
            image = subproblem.product(step)
            subproblem.effort.iterations += 1
        gradient = start.gradient + image
        violation = subproblem.violation(new, gradient)
        parts = backend.dot(start.gradient, step), subproblem.term.change(y, new)
        size, allowed, curvature, *linear_parts = _measures(
            subproblem, new, violation, backend.dot(step, image), *parts
        )
        slope = sum(linear_parts)
        if curvature < 0 and not subproblem.convex:
            raise NegativeCurvature(curvature / (float(backend.dot(step, step)) + backend.tiny))
        # The model's change is slope + curvature / 2. The rest asks for a sufficient decrease.
        if -math.inf < slope + 0.51 * curvature < 0:
            return new, gradient, violation, size, allowed
        if not curvature > 0 or subproblem.run.out_of_time():
            break
        p = _SHRINK * p
    return None
