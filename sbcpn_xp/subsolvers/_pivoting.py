"""Block pivoting: the primal-dual active set method of Hintermüller, Ito and Kunisch.

Each pivot minimises the model on a face of the penalty. Coordinates that overshoot then leave
the face, and those that violate the KKT conditions join it, all at once. It can cycle, but where it
does not, it ends in a few factorisations. It does cycle on a singular face, such as all levels of a
category beside an intercept. From there on, each step ends at its first kink (the ratio test of
the primal active set method), so that the model only falls.
"""

from __future__ import annotations

import math

import numpy as np

from .._backend import Array, HostArray
from .._linalg import least_shift
from .._model.subproblem import Subproblem
from .._smooth.hessians import DenseHessian
from .._terms.base import Face
from ._base import Progress

# About what one solve by SSN costs.
_MOST_PIVOTS = 25
# A face is singular if the curvature along its step is under this many times the least shift. One
# that is only ill conditioned is left to the bolder pivots, which solve mpg7 a tenth faster.
_SINGULAR = 100
# Up to this share of the rank, a face of generic columns is well conditioned.
SAFE_RANK = 0.8


def pivoting(subproblem: Subproblem, limit: int) -> Progress:
    """An accurate point, or else the centre. Needs a penalty on single coordinates."""
    backend, term, xp = subproblem.backend, subproblem.term, subproblem.backend.xp
    hessian = subproblem.form_matrix()
    y, gradient = subproblem.centre, subproblem.gradient
    # The violation that picks the next face, and the right-hand side of Newton's equation there.
    outward = residual = subproblem.start_violation
    shift = subproblem.shift + term.convexity + xp.zeros_like(y)
    if term.smooth:
        # No kink holds the rounding in a singular matrix's null space, so a shift must.
        shift = shift + math.sqrt(backend.eps) * subproblem.diagonal
    is_singular = False
    for _ in range(min(limit, _MOST_PIVOTS)):
        # 1. Minimise on the face.
        face = term.face(y, outward, subproblem.diagonal)
        project = face.project or term.project
        chosen = _within_rank(subproblem, backend.where_true(face.free), face, outward)
        step = _face_step(hessian, shift, chosen, residual)
        if step is None:
            break
        subproblem.effort.iterations += 1
        # 2. Clip what has crossed a kink, or on a singular face stop at the first kink.
        ahead = y + step
        new = project(ahead)
        clipped = new != ahead
        overshoots = backend.count(clipped)
        if overshoots and not is_singular:
            diagonal = backend.dot(step * step, subproblem.full_diagonal)
            least = _SINGULAR * least_shift(backend.eps) * diagonal
            is_singular = bool(-backend.dot(step, residual) < least)
        if overshoots and is_singular:
            fractions = xp.where(clipped, (new - y) / step, xp.inf)
            first = backend.min(fractions)
            clipped = fractions == first
            new = xp.where(clipped, new, project(y + first * step))
        # 3. Test the new point, and pick the next face.
        gradient = gradient + subproblem.product(new - y)
        y = new
        violation = subproblem.violation(y, gradient)
        small = subproblem.squared_size(violation) <= subproblem.allowance(y - subproblem.centre)
        if small and subproblem.change(y, gradient) <= 0:
            return Progress(y, gradient, done=True)
        if subproblem.run.out_of_time():
            break
        outward = residual = violation
        if overshoots and is_singular:  # None joins until the smaller face is minimised.
            outward = residual = xp.where(face.free & ~clipped, violation, 0.0)
        elif overshoots:
            # The face's own minimiser tells better than its projection which zeros will move.
            image = subproblem.product(new - ahead)
            outward = xp.where(clipped, 0.0, subproblem.violation(y, gradient - image))
            residual = outward + image
    return Progress.at_centre(subproblem)


def _within_rank(subproblem: Subproblem, free: HostArray, face: Face, outward: Array) -> HostArray:
    """``free``, less the weakest newcomers where they would make the face singular."""
    backend, rank = subproblem.backend, subproblem.rank
    if len(free) <= SAFE_RANK * rank:
        return free
    new = ~backend.to_host(face.inside)[free]
    old = len(free) - int(np.count_nonzero(new))
    if old > rank + 1:
        return free[:0]
    # Fill the face to its safe size, and past that by 30% of the room left (set on wide lassos).
    room = int(max(SAFE_RANK * rank - old, 0.3 * (rank - old), 1))
    gains = backend.to_host(outward * outward / subproblem.full_diagonal)[free]
    gains = np.where(new, gains, np.inf)
    return free[np.argsort(-gains, kind="stable")[: old + room]]


def _face_step(
    hessian: DenseHessian, shift: Array, chosen: HostArray, residual: Array
) -> Array | None:
    """Newton's step on the ``chosen`` coordinates, if the model is strictly convex there."""
    backend, index = hessian.backend, hessian.backend.index(chosen)
    if not len(chosen):
        return None
    matrix = backend.submatrix(hessian.matrix(), index)
    solve = backend.cholesky(backend.add_diagonal(matrix, backend.take(shift, index)))
    if solve is None:
        return None
    return backend.put(backend.full(hessian.size), index, -solve(backend.take(residual, index)))
