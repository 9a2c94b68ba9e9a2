"""The linear system of a semismooth Newton step, solved in the cheapest of three ways.

Those are Cholesky's factorisation on the active coordinates, the same on the rows, and CG.
"""

from __future__ import annotations

from .._backend import Array
from .._linalg import conjugate_gradients
from .._model.subproblem import Subproblem
from .._smooth.hessians import Hessian
from .._terms.base import Jacobian
from ._cg import advance_cg
from ._costs import MOST_CG_ITERATIONS, CgForecast, expected_iterating_cost, factoring_costs


def solve_newton_system(
    subproblem: Subproblem, shift: Array | None, root: Jacobian, r: Array, rhs: Array
) -> Array | None:
    """``R (I + R H R)^-1 R rhs``, or ``None`` if that matrix is not positive definite.

    ``R`` is ``root``, ``H`` is ``Q`` plus any diagonal ``shift``, and ``rhs`` is ``H r``.
    """
    backend, hessian = subproblem.backend, subproblem.hessian
    active = backend.where_true(root.diagonal > 0)
    if not len(active):
        return backend.xp.zeros_like(rhs)
    by_columns, by_rows = factoring_costs(hessian, len(active))
    by_products = expected_iterating_cost(subproblem)
    index, whole = backend.index(active), len(active) == subproblem.size
    if not whole:
        hessian, root = hessian.restrict(active), root.subset(backend, active)
        rhs, shift = backend.take(rhs, index), None if shift is None else backend.take(shift, index)
    rhs = root.apply(rhs)
    if shift is None and by_rows < min(by_columns, by_products):
        solution = _by_rows(hessian, root, subproblem.hessian.root_product(r))
    elif by_columns < by_products:
        solution = _by_columns(hessian, shift, root, rhs)
    else:
        solution = _by_products(subproblem, hessian, shift, root, rhs)
    if solution is None:
        return None
    solution = root.apply(solution)
    return solution if whole else backend.put(backend.full(subproblem.size), index, solution)


def _by_columns(hessian: Hessian, shift: Array | None, root: Jacobian, rhs: Array) -> Array | None:
    backend, matrix = hessian.backend, hessian.matrix()
    if shift is not None:
        matrix = backend.add_diagonal(backend.copy(matrix), shift)
    solve = backend.cholesky(backend.add_diagonal(root.apply(root.apply(matrix).T), 1.0))
    return solve(rhs) if solve else None


def _by_rows(hessian: Hessian, root: Jacobian, per_row: Array) -> Array | None:
    """For fewer rows than coordinates, from ``B r`` where ``Q = B' B``.

    Woodbury's identity on ``Q r`` gives the same, but cancels half of the digits.
    """
    backend, tall = hessian.backend, root.apply(hessian.root().T)
    solve = backend.cholesky(backend.add_diagonal(tall.T @ tall, 1.0))
    return tall @ solve(per_row) if solve else None


def _by_products(
    subproblem: Subproblem, hessian: Hessian, shift: Array | None, root: Jacobian, rhs: Array
) -> Array:
    def product(v: Array) -> Array:
        inner = root.apply(v)
        image = hessian.product(inner)
        return v + root.apply(image if shift is None else image + shift * inner)

    diagonal = root.diagonal if root.vector is None else root.diagonal + root.vector * root.vector
    inverse = 1 / (1 + diagonal * diagonal * hessian.diagonal())
    iterates = conjugate_gradients(hessian.backend, product, lambda r: inverse * r, rhs)
    forecast, first = subproblem.run.state(CgForecast), subproblem.effort.iterations
    # Three digits are enough for Newton's method to keep its pace.
    cg = advance_cg(
        subproblem, iterates, lambda cg: cg.size - 1e-6 * cg.start_size, MOST_CG_ITERATIONS
    )
    forecast.iterations = max(forecast.iterations, subproblem.effort.iterations - first)
    return cg.solution
