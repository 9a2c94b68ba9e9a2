"""An exact Newton step on a small face, where a factorisation costs less than CG's array calls."""

from __future__ import annotations

from .._backend import Array
from .._local.hessians import DenseHessian
from .._local.subproblem import Subproblem
from .._terms.base import Face

_MOST_PIVOTS = 5
# The array calls of twenty CG iterations, which is what a pivot's dense work may cost.
_AFFORDABLE_CALLS = 800


def pivoting_pays(subproblem: Subproblem) -> bool:
    """Whether to pivot. If so, this forms the Hessian's matrix."""
    costs, hessian, size = subproblem.backend.costs, subproblem.hessian, subproblem.size
    # A device would wait for each pivot.
    if (
        costs.check_every > 1
        or costs.factor(min(size, subproblem.rank)) > _AFFORDABLE_CALLS * costs.call
    ):
        return False
    if (
        not isinstance(hessian, DenseHessian)
        and hessian.matrix_cost(size) < _AFFORDABLE_CALLS * costs.call
    ):
        subproblem.form_matrix()
    return isinstance(subproblem.hessian, DenseHessian)


def pivoting_step(subproblem: Subproblem, face: Face, y: Array, violation: Array) -> Array | None:
    """The face's minimiser, with the coordinates that overshoot held at its edges."""
    backend, hessian, xp = subproblem.backend, subproblem.hessian, subproblem.backend.xp
    if not isinstance(hessian, DenseHessian) or face.free is None or face.project is None:
        return None
    free, held, rhs = face.free, xp.zeros_like(y), -violation
    shift = subproblem.shift + subproblem.term.convexity + held
    for _ in range(_MOST_PIVOTS):
        chosen = backend.where_true(free)
        if not 0 < len(chosen) <= 0.8 * subproblem.rank:  # Nearly singular faces mislead.
            return None
        index = backend.index(chosen)
        matrix = backend.add_diagonal(hessian.submatrix(index), backend.take(shift, index))
        solve = backend.cholesky(matrix)
        if solve is None:
            return None
        subproblem.memory.inner_iterations += 1
        ahead = y + backend.put(backend.copy(held), index, solve(backend.take(rhs, index)))
        new = face.project(ahead)
        inside = new == ahead
        if xp.all(inside):
            break
        free = free & inside
        held = xp.where(free, 0.0, new - y)
        rhs = -violation - hessian.product(held)
    return new - y
