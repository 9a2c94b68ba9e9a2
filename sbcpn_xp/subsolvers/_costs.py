"""What each way to solve a model costs, in rough seconds, and when its matrix is formed."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .._model.subproblem import Subproblem
from .._smooth.hessians import Hessian

# The Newton steps that a solve by SSN is expected to take.
_EXPECTED_STEPS = 8
# The most CG iterations for one system. Ill-conditioned ones often take as many.
MOST_CG_ITERATIONS = 500


@dataclass
class NewtonPace:
    """The CG iterations that SSN's last Newton system took."""

    cg_iterations: int = 30


def form_matrix_if_it_pays(subproblem: Subproblem, saving: float) -> None:
    """The one rule: form ``Q`` if it fits, and costs less than what having it will save."""
    if _forming_cost(subproblem) < saving:
        subproblem.form_matrix()


def _forming_cost(subproblem: Subproblem) -> float:
    size, fits = subproblem.size, subproblem.size**2 <= subproblem.backend.costs.factor_entries
    return subproblem.hessian.matrix_cost(size) if fits else math.inf


def factoring_costs(hessian: Hessian, size: int) -> tuple[float, float]:
    """Rough seconds to factor on ``size`` coordinates, and on the rows; infinity if too large."""
    costs, height = hessian.backend.costs, hessian.root_height
    by_columns = by_rows = math.inf
    if size * size <= costs.factor_entries:
        by_columns = hessian.matrix_cost(size) + costs.factor(size)
    if height < size and height * size <= costs.factor_entries:
        forming = height * size * (costs.flop * height + 12 * costs.dense_entry)
        by_rows = forming + costs.factor(height)
    return by_columns, by_rows


def iterating_cost(hessian: Hessian, iterations: float = MOST_CG_ITERATIONS) -> float:
    """Rough seconds to solve by CG."""
    return iterations * (hessian.product_cost + 20 * hessian.backend.costs.call)


def product_saving(subproblem: Subproblem, products: float) -> float:
    """What a formed matrix saves over that many products."""
    dense = subproblem.backend.costs.dense_entry * subproblem.size**2
    return products * (subproblem.hessian.product_cost - dense)


def _newton_costs(subproblem: Subproblem) -> tuple[float, float]:
    """Rough seconds for a solve by factorisations: with ``Q`` as it is, and with it formed."""
    hessian, size, costs = subproblem.hessian, subproblem.size, subproblem.backend.costs
    active, overhead = max(1, 3 * size // 4), 120 * costs.call
    as_it_is = min(factoring_costs(hessian, active)) + 2 * hessian.product_cost + overhead
    formed = costs.factor(active) + 6 * costs.dense_entry * size * size + overhead
    return _EXPECTED_STEPS * as_it_is, _EXPECTED_STEPS * formed


def newton_saving(subproblem: Subproblem) -> float:
    """What a formed matrix saves over a solve by SSN."""
    (as_it_is, formed), pace = _newton_costs(subproblem), subproblem.run.state(NewtonPace)
    iterating = _EXPECTED_STEPS * iterating_cost(subproblem.hessian, pace.cg_iterations)
    return min(as_it_is, iterating) - formed


def expected_cost(subproblem: Subproblem) -> float:
    """Rough seconds for a solve by factorisations; infinity if they do not fit or pay."""
    as_it_is, formed = _newton_costs(subproblem)
    cost = min(as_it_is, _forming_cost(subproblem) + formed)
    return cost if cost < _EXPECTED_STEPS * iterating_cost(subproblem.hessian) else math.inf
