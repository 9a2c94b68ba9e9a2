"""The choice of an inner solver by cost.

Products with ``Q`` are cheap, but their number grows with its condition, which is not known in
advance. Factorisations cost much the same whatever it is. So products go first, and give way once
they have cost as much as factorisations would: at most twice the time of the better choice.
"""

from __future__ import annotations

from dataclasses import dataclass

from .._backend import Array
from .._model.subproblem import Subproblem
from ._base import BoundedSubsolver, Progress
from ._cg import smooth_cg
from ._costs import (
    MOST_CG_ITERATIONS,
    CgForecast,
    form_matrix_for_products,
    is_faster_on_host,
    pivots_pay,
    product_budget,
)
from ._fista import accelerated
from ._matrix_free import Phase, continuation, first_order
from ._pivoting import pivoting
from ._projected import projected_cg
from ._ssn import SSN, semismooth_newton

# With this many free groups for each row, a face's Newton system is about singular.
_SATURATED = 0.95
# The products that a Newton solve on an operator is always allowed.
_LEAST_PRODUCTS = 20


@dataclass
class _Forecast:
    """One model is much like the last, so its solve will go much the same."""

    # The products that the last solve needed.
    products: float = 0.0
    # How often pivoting has cycled, and the solves that it now sits out.
    cycles: int = 0
    pause: int = 0


@dataclass(frozen=True, kw_only=True)
class Auto(BoundedSubsolver):
    """The default: products first, and factorisations once products would cost as much.

    The product method is Newton-CG on the penalty's current face, or accelerated proximal gradient
    steps where that face is singular or unknown. The factoring ones are block pivoting, which small
    blocks try first, and SSN. Costs come from the operator and the backend. A device hands a small
    block's matrix to the host. A matrix-free operator gets short first-order solves until the
    support settles.
    """

    max_iter: int = 10_000

    def solve(self, subproblem: Subproblem) -> Array:
        if subproblem.is_diagonal:
            step = 1 / subproblem.shift
            return subproblem.prox(subproblem.centre - step * subproblem.gradient, step)
        if is_faster_on_host(subproblem):
            return subproblem.backend.asarray(self.solve(subproblem.on_host()))
        # So few columns of an operator can be read by as many products.
        if not subproblem.is_matrix_free or subproblem.size <= _LEAST_PRODUCTS:
            return _newton(subproblem, self.max_iter, self.max_iter).y
        phase = subproblem.run.state(Phase)
        if not phase.settled:
            progress = first_order(subproblem, phase, self.max_iter)
        else:
            # Products come in short runs, for callbacks. Factorisations wait until the products
            # have cost as much in all.
            is_amortised = product_budget(subproblem) <= phase.spent
            products = max(phase.spent // 4, _LEAST_PRODUCTS)
            limit = self.max_iter if is_amortised else min(products, self.max_iter)
            progress = _newton(subproblem, limit, self.max_iter)
        phase.record(subproblem, progress)
        return progress.y


def _newton(subproblem: Subproblem, most_products: int, max_iter: int) -> Progress:
    run, effort = subproblem.run, subproblem.effort
    forecast, progress = run.state(_Forecast), Progress.at_centre(subproblem)
    form_matrix_for_products(subproblem, forecast.products)
    # 1. Pivots, on a small block.
    forecast.pause -= 1
    if forecast.pause < 0 and pivots_pay(subproblem):
        first = effort.iterations
        progress = pivoting(subproblem, max_iter)
        if progress.done:
            return progress
        if effort.iterations > first:
            forecast.cycles += 1
            forecast.pause = forecast.cycles**2
    # 2. Products, until they have cost as much as factorisations would.
    budget = product_budget(subproblem)
    if budget > most_products or not subproblem.term.has_jacobian:
        progress = _by_products(subproblem, progress, most_products)
        forecast.products = effort.iterations
        return progress
    if forecast.products < budget:
        first = effort.iterations
        progress = _by_products(subproblem, progress, int(budget))
        forecast.products = effort.iterations - first if progress.done else 4 * budget
    else:
        forecast.products *= 0.9  # From four budgets, products get another try after 14 solves.
    # 3. Factorisations.
    if not progress.done:
        run.state(CgForecast).iterations = MOST_CG_ITERATIONS  # Products have proved slow.
        progress = semismooth_newton(subproblem, progress, min(SSN.max_iter, max_iter))
    # 4. Products again, which lose fewer digits.
    if not (progress.done or run.out_of_time()):
        progress = _by_products(subproblem, progress, int(budget) + 100)
        effort.failed |= not progress.done and max_iter >= SSN.max_iter
    return progress


def _by_products(subproblem: Subproblem, start: Progress, limit: int) -> Progress:
    """Newton-CG on faces; and accelerated steps where a face is unknown, singular or unstable."""
    term, is_fresh = subproblem.term, start.y is subproblem.centre
    if not term.structured:
        return accelerated(subproblem, start, limit)
    if term.smooth and is_fresh:
        return smooth_cg(subproblem, limit)
    if is_fresh and _is_saturated(subproblem):
        return accelerated(subproblem, start, limit, continuation=continuation(subproblem))
    first = subproblem.effort.iterations
    progress = projected_cg(subproblem, start, limit)
    left = limit - (subproblem.effort.iterations - first)
    return progress if progress.done or left < 1 else accelerated(subproblem, progress, left)


def _is_saturated(subproblem: Subproblem) -> bool:
    """A norm is curved in all directions but one, so each free group takes up one of the rank."""
    backend, term = subproblem.backend, subproblem.term
    if term.groups.count <= subproblem.rank:
        return False
    free = term.groups.sums(backend.floats(term.is_free(subproblem.centre)))
    return backend.count(free) > _SATURATED * subproblem.rank
