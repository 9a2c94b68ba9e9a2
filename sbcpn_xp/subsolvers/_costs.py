"""What each way to solve a model costs, in rough seconds, and when its matrix is formed.

A way's cost is its arithmetic plus its array calls, at the rates in ``Backend.costs``.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from .._backend import HostBackend
from .._model.subproblem import Subproblem
from .._smooth.hessians import DenseHessian, Hessian
from ._pivoting import SAFE_RANK

# For each method, the steps of a usual solve and the array calls of one step, as counted on
# benchmarks/cases.py and tests/launch_cases.py. For CG they are those of an easy solve.
_PIVOTS, _PIVOT_CALLS = 4, 50
_SSN_STEPS, _SSN_CALLS = 8, 120
_FEWEST_PRODUCTS, _PRODUCT_CALLS = 5, 30
# The most CG iterations for one of SSN's systems. Ill-conditioned ones often take as many.
MOST_CG_ITERATIONS = 500
# The array calls of about twenty CG iterations, which is what a pivot's dense work may cost.
_AFFORDABLE_CALLS = 800


@dataclass
class CgForecast:
    """The most CG iterations that one of a run's Newton systems has needed."""

    iterations: int = _FEWEST_PRODUCTS


def is_faster_on_host(subproblem: Subproblem) -> bool:
    """Whether a device should hand the formed model over, since launches would dwarf its flops."""
    costs, size = subproblem.backend.costs, subproblem.size
    if costs.free_syncs or subproblem.is_matrix_free or not subproblem.term.structured:
        return False
    saving = costs.factor(size) + _PIVOT_CALLS * costs.call - HostBackend.costs.factor(size)
    return subproblem.hessian.matrix_cost(size) < _PIVOTS * saving


def pivots_pay(subproblem: Subproblem) -> bool:
    term, costs, hessian = subproblem.term, subproblem.backend.costs, subproblem.hessian
    if not term.structured or term.groups.joined:
        return False
    if term.smooth and subproblem.size > SAFE_RANK * subproblem.rank:  # No face is smaller.
        return False
    forming = 0.0 if isinstance(hessian, DenseHessian) else hessian.matrix_cost(subproblem.size)
    factoring = costs.factor(min(subproblem.size, subproblem.rank))
    return max(forming, factoring) < _AFFORDABLE_CALLS * costs.call


def _forming_cost(subproblem: Subproblem) -> float:
    fits = subproblem.size**2 <= subproblem.backend.costs.factor_entries
    return subproblem.hessian.matrix_cost(subproblem.size) if fits else math.inf


def form_matrix_for_products(subproblem: Subproblem, products: float) -> None:
    """Form ``Q`` if that many products with it would repay that."""
    dense = subproblem.backend.costs.dense_entry * subproblem.size**2
    saving = max(products, _FEWEST_PRODUCTS) * (subproblem.hessian.product_cost - dense)
    if _forming_cost(subproblem) < saving:
        subproblem.form_matrix()


def form_matrix_for_ssn(subproblem: Subproblem) -> None:
    """Form ``Q`` if a solve by SSN would repay that."""
    as_it_is, formed = _ssn_costs(subproblem)
    if formed < min(as_it_is, _SSN_STEPS * expected_iterating_cost(subproblem)):
        subproblem.form_matrix()


def factoring_costs(hessian: Hessian, size: int) -> tuple[float, float]:
    """To factor on ``size`` coordinates, and on the rows; infinity if too large."""
    costs, height = hessian.backend.costs, hessian.root_height
    by_columns = by_rows = math.inf
    if size * size <= costs.factor_entries:
        by_columns = hessian.matrix_cost(size) + costs.factor(size)
    if height < size and height * size <= costs.factor_entries:
        # The root's product with its transpose, and the passes that centre and scale it.
        forming = height * size * (costs.flop * height + 12 * costs.dense_entry)
        by_rows = forming + costs.factor(height)
    return by_columns, by_rows


def _iterating_cost(hessian: Hessian, iterations: int = MOST_CG_ITERATIONS) -> float:
    """To solve a system by CG; by default an ill-conditioned one."""
    return iterations * (hessian.product_cost + 20 * hessian.backend.costs.call)


def expected_iterating_cost(subproblem: Subproblem) -> float:
    """An operator's matrix takes two products a column, so there CG must first prove slow."""
    if not subproblem.is_matrix_free:
        return _iterating_cost(subproblem.hessian)
    return _iterating_cost(subproblem.hessian, subproblem.run.state(CgForecast).iterations)


def _ssn_costs(subproblem: Subproblem) -> tuple[float, float]:
    """A solve by factorisations: with ``Q`` as it is, and with it formed first."""
    hessian, size, costs = subproblem.hessian, subproblem.size, subproblem.backend.costs
    active = max(1, 3 * size // 4)  # A working set is about a third larger than the support.
    as_it_is = min(factoring_costs(hessian, active)) + 2 * hessian.product_cost
    formed = costs.factor(active) + 6 * costs.dense_entry * size * size
    calls = _SSN_STEPS * _SSN_CALLS * costs.call
    return calls + _SSN_STEPS * as_it_is, calls + _SSN_STEPS * formed + _forming_cost(subproblem)


def product_budget(subproblem: Subproblem) -> float:
    """The iterations by products that cost as much as SSN; infinity if it would not factor."""
    costs, cost = subproblem.backend.costs, min(_ssn_costs(subproblem))
    if cost >= _SSN_STEPS * _iterating_cost(subproblem.hessian):
        return math.inf
    vectors = _PRODUCT_CALLS * (costs.call + costs.dense_entry * subproblem.size)
    return 1 + cost / (subproblem.hessian.product_cost + vectors)
