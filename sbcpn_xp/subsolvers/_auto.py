"""The choice of an inner solver by cost."""

from __future__ import annotations

from dataclasses import dataclass

from .._backend import Array, HostBackend
from .._model.subproblem import Subproblem
from .._smooth.hessians import DenseHessian
from ._base import BoundedSubsolver, Progress
from ._cg import smooth_cg
from ._costs import (
    MOST_CG_ITERATIONS,
    NewtonPace,
    expected_cost,
    form_matrix_if_it_pays,
    product_saving,
)
from ._fista import accelerated
from ._matrix_free import Phase, continuation, first_order
from ._pivoting import SAFE_RANK, pivoting
from ._projected import projected_cg
from ._ssn import SSN, semismooth_newton

# The array calls of twenty CG iterations, which is what a pivot's dense work may cost.
_AFFORDABLE_CALLS = 800
# The pivots of a usual solve, and the array calls of each, as counted on tests/launch_cases.py.
_USUAL_PIVOTS, _CALLS_PER_PIVOT = 4, 50
# With this many free coordinates for each row, a face's Newton system is about singular.
_SATURATED = 0.95
# The products that a Newton solve on an operator is always allowed.
_LEAST_PRODUCTS = 20


@dataclass
class _Record:
    """How products and pivots have fared."""

    # The products that the last solve needed.
    products: float = 0.0
    # Solves that go without pivoting, and how often it has cycled.
    pivoting_pause: int = 0
    pivoting_failures: int = 0


@dataclass(frozen=True, kw_only=True)
class Auto(BoundedSubsolver):
    """The default: products first, and factorisations once products would cost as much.

    The product method is Newton-CG on the penalty's current face, or accelerated proximal gradient
    steps where that face is singular or unknown. The factoring ones are block pivoting, which small
    blocks try first, and SSN. Costs come from the operator and the backend. A matrix-free operator
    gets short first-order solves until the support settles.
    """

    max_iter: int = 10_000

    def solve(self, subproblem: Subproblem) -> Array:
        if subproblem.is_diagonal:
            step = 1 / subproblem.shift
            return subproblem.prox(subproblem.centre - step * subproblem.gradient, step)
        if _is_faster_on_host(subproblem):
            return subproblem.backend.asarray(self.solve(subproblem.on_host()))
        # So few columns can be read by as many products.
        if not subproblem.is_matrix_free or subproblem.size <= _LEAST_PRODUCTS:
            return _newton(subproblem, self.max_iter, self.max_iter).y
        phase = subproblem.run.state(Phase)
        if not phase.settled:
            progress = first_order(subproblem, phase, self.max_iter)
        else:
            # Products come in short runs, for callbacks. Factorisations wait until they have cost
            # as much in all.
            is_amortised = _budget(subproblem) <= phase.spent
            products = max(phase.spent // 4, _LEAST_PRODUCTS)
            limit = self.max_iter if is_amortised else min(products, self.max_iter)
            progress = _newton(subproblem, limit, self.max_iter)
        phase.record(subproblem, progress)
        return progress.y


def _newton(subproblem: Subproblem, most_products: int, max_iter: int) -> Progress:
    run, effort = subproblem.run, subproblem.effort
    record, progress = run.state(_Record), Progress.at_centre(subproblem)
    form_matrix_if_it_pays(subproblem, product_saving(subproblem, max(record.products, 5)))
    # 1. Pivots, on a small block.
    record.pivoting_pause -= 1
    if record.pivoting_pause < 0 and _pivots_pay(subproblem):
        progress = _by_pivots(subproblem, max_iter)
        if progress.done:
            return progress
    # 2. Products, until they have cost as much as factorisations would.
    budget = _budget(subproblem)
    if budget > most_products or not subproblem.term.has_jacobian:
        progress = _by_products(subproblem, progress, most_products)
        record.products = effort.iterations
        return progress
    if record.products < budget:
        first = effort.iterations
        progress = _by_products(subproblem, progress, int(budget))
        record.products = effort.iterations - first if progress.done else 4 * budget
    else:
        record.products *= 0.9  # So that products get another try in time.
    # 3. Factorisations.
    if not progress.done:
        run.state(NewtonPace).cg_iterations = MOST_CG_ITERATIONS  # CG has just proved slow.
        progress = semismooth_newton(subproblem, progress, min(SSN.max_iter, max_iter))
    # 4. Products again, which lose fewer digits.
    if not (progress.done or run.out_of_time()):
        progress = _by_products(subproblem, progress, int(budget) + 100)
        effort.failed |= not progress.done and max_iter >= SSN.max_iter
    return progress


def _is_faster_on_host(subproblem: Subproblem) -> bool:
    """Whether a device should hand a small model's matrix over: launches would dwarf its flops."""
    costs, host, size = subproblem.backend.costs, HostBackend.costs, subproblem.size
    if costs.free_syncs or subproblem.is_matrix_free or not subproblem.term.structured:
        return False
    saving = costs.factor(size) + _CALLS_PER_PIVOT * costs.call - host.factor(size)
    return subproblem.hessian.matrix_cost(size) < _USUAL_PIVOTS * saving


def _pivots_pay(subproblem: Subproblem) -> bool:
    term, costs, hessian = subproblem.term, subproblem.backend.costs, subproblem.hessian
    if not term.structured or term.groups.joined:
        return False
    if term.smooth and subproblem.size > SAFE_RANK * subproblem.rank:  # No face is smaller.
        return False
    forming = 0.0 if isinstance(hessian, DenseHessian) else hessian.matrix_cost(subproblem.size)
    factoring = costs.factor(min(subproblem.size, subproblem.rank))
    return max(forming, factoring) < _AFFORDABLE_CALLS * costs.call


def _by_pivots(subproblem: Subproblem, limit: int) -> Progress:
    """Pivots that cycle on one model tend to on the next, so each failure pauses them longer."""
    record, first = subproblem.run.state(_Record), subproblem.effort.iterations
    progress = pivoting(subproblem, limit)
    if not progress.done and subproblem.effort.iterations > first:
        record.pivoting_failures += 1
        record.pivoting_pause = record.pivoting_failures**2
    return progress


def _budget(subproblem: Subproblem) -> float:
    """The iterations by products that cost as much as a solve by factorisations."""
    costs = subproblem.backend.costs
    vectors = 30 * (costs.call + costs.dense_entry * subproblem.size)
    return 1 + expected_cost(subproblem) / (subproblem.hessian.product_cost + vectors)


def _by_products(subproblem: Subproblem, start: Progress, limit: int) -> Progress:
    term, rank, fresh = subproblem.term, subproblem.rank, start.y is subproblem.centre
    if not term.structured:
        return accelerated(subproblem, start, limit)
    if term.smooth and fresh:
        return smooth_cg(subproblem, limit)
    may_saturate = fresh and subproblem.size > rank
    if may_saturate and subproblem.backend.count(term.is_free(start.y)) > _SATURATED * rank:
        return accelerated(subproblem, start, limit, continuation=continuation(subproblem))
    first = subproblem.effort.iterations
    progress = projected_cg(subproblem, start, limit)
    left = limit - (subproblem.effort.iterations - first)
    return progress if progress.done or left < 1 else accelerated(subproblem, progress, left)
