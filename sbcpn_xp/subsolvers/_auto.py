"""The choice of an inner solver by cost."""

from __future__ import annotations

from dataclasses import dataclass

from .._backend import Array
from .._local.subproblem import Subproblem
from ._base import BoundedSubsolver, Progress
from ._cg import projected_cg, smooth_cg
from ._fista import fista
from ._ssn import SSN, expected_cost, semismooth_newton

TUNE = dict(budget=1.0, free="cg")


@dataclass(frozen=True, kw_only=True)
class Auto(BoundedSubsolver):
    """The default: products first, and factorisations once products have cost as much.

    The product method is Newton-CG on the penalty's current face, or FISTA for a user's
    penalty. The factoring one is SSN. Costs come from the operator and the backend.
    """

    max_iter: int = 2_000

    def solve(self, subproblem: Subproblem) -> Array:
        memory, term = subproblem.memory, subproblem.term
        if subproblem.is_diagonal:
            step = 1 / subproblem.shift
            return term.prox(subproblem.centre - step * subproblem.gradient, step)
        progress, budget = Progress.at_centre(subproblem), self._budget(subproblem)
        if memory.cg_products < budget:
            first = memory.inner_iterations
            progress = _by_products(subproblem, progress, min(budget, self.max_iter))
            used = memory.inner_iterations - first
            memory.cg_products = used if progress.done else 4 * max(used, budget)
            if progress.done or budget > self.max_iter:
                return progress.y
        else:
            memory.cg_products *= 0.9  # So that products get another try in time.
        progress = semismooth_newton(subproblem, progress, min(SSN.max_iter, self.max_iter))
        if not (progress.done or memory.out_of_time()):
            progress = _by_products(subproblem, progress, min(max(budget, 100), self.max_iter))
        return progress.y

    def _budget(self, subproblem: Subproblem) -> int:
        """The iterations by products that cost as much as a solve by factorisations."""
        costs, size, memory = subproblem.backend.costs, subproblem.size, subproblem.memory
        hessian = subproblem.hessian
        saving = hessian.product_cost - costs.dense_entry * size * size
        if size * size <= costs.factor_entries and hessian.matrix_cost(size) < saving * max(memory.cg_products, 5):
            subproblem.form_matrix()
        iteration = subproblem.hessian.product_cost + 30 * (costs.call + costs.dense_entry * size)
        return int(min(TUNE["budget"] * expected_cost(subproblem) / iteration, 1e9)) + 1


def _by_products(subproblem: Subproblem, start: Progress, limit: int) -> Progress:
    if not subproblem.term.structured or TUNE["free"] == "fista":
        return fista(subproblem, start, limit)
    if subproblem.term.smooth and start.y is subproblem.centre:
        return smooth_cg(subproblem, limit)
    return projected_cg(subproblem, start, limit)
