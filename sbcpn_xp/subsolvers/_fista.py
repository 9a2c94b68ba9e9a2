"""Accelerated proximal gradient steps on the model, at one product each.

With the last step ``p``, the metric ``M`` and an adaptive estimate ``L`` of the curvature,

    y <- prox(y + beta p - t (gradient + theta beta H p), t),    t = (1 + stretch beta) / (L M).

``theta = 1`` is Beck and Teboulle's FISTA, and ``theta = 0`` Polyak's heavy ball. Halfway between,
with ``beta = 1``, the energy ``q(y) + p' (1 / t - H / 2) p / 2`` falls for all ``t H <= 2``, so
steps may be longer than FISTA's. The momentum restarts when a step ends uphill, as O'Donoghue and
Candès propose.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from .._backend import Array, Backend, fused
from .._model.subproblem import NegativeCurvature, Subproblem
from ._base import BoundedSubsolver, Patience, Progress

# The stopping test costs about as many array calls as an iteration.
_LEAST_CHECK_INTERVAL = 5
# L falls by this factor at each step, so that it follows the curvature on a shrinking support.
_DECAY = 0.98
# A step is rejected if it met this many times L. For both schemes, that is where they diverge.
_UNSTABLE = 4 / 3


class Scheme(NamedTuple):
    theta: float
    stretch: float
    # Whether beta reaches 1 within a few steps, as in Liang, Luo and Schönlieb's greedy FISTA.
    is_greedy: bool


NESTEROV = Scheme(1.0, 0.0, False)
# The stretch was set on benchmarks/operator_cases.py, where 0.8 leaves stiff directions undamped.
LONG_STEPS = Scheme(0.5, 0.5, True)


class Momentum(NamedTuple):
    """The last step, its product with ``H``, and the steps since the last restart."""

    step: Array
    image: Array
    count: Array


@dataclass
class _Known:
    """What the last solve left: ``L``, its last point, and the momentum there."""

    curvature: float = 1.0
    y: Array = None
    momentum: Momentum | None = None


class Continuation(NamedTuple):
    """The penalty starts at ``factor`` times its strength, and fades by ``rate`` at each step."""

    factor: float = 1.0
    rate: float = 0.0


def accelerated(
    subproblem: Subproblem,
    start: Progress,
    limit: int,
    scheme: Scheme = LONG_STEPS,
    continuation: Continuation = Continuation(),  # noqa: B008
    pause_at: int | None = None,
    metric: Array = None,
) -> Progress:
    """Every decision is made on the device, so that only the checks sync.

    After ``pause_at`` steps it returns as soon as the model has fallen. A later call that starts
    from that very point goes on with its momentum.
    """
    backend, known, term = subproblem.backend, subproblem.run.state(_Known), subproblem.term
    xp, dot, choose, tiny = backend.xp, backend.dot, backend.choose, backend.tiny
    metric = subproblem.metric if metric is None else metric
    every = max(backend.costs.check_every, _LEAST_CHECK_INTERVAL)
    patience, factor = Patience(subproblem, 100), continuation.factor
    curvature, zero, one = (backend.full((), v) for v in (known.curvature, 0.0, 1.0))
    y, gradient, done = start.y, start.gradient, False
    at_rest = Momentum(xp.zeros_like(y), xp.zeros_like(y), zero)
    last, image, count = known.momentum if known.momentum and known.y is y else at_rest
    for k in range(1, limit + 1):
        # 1. The step.
        beta, damping, length = _coefficients(backend, count, curvature, *scheme)
        ahead, v, step = _extrapolated(y, last, gradient, image, beta, damping, length, metric)
        new = term.prox(v, step if factor == 1 else factor * step)
        new_gradient = subproblem.gradient_at(new)
        move, new_last, new_image, scaled = _changes(new, new_gradient, y, gradient, ahead, metric)
        # 2. The curvature that it met, and whether it ended uphill.
        products = [dot(a, b) for a in (move, new_last) for b in (new_image, image, scaled)]
        is_stable, curvature, count = _adapted(
            backend, curvature, count, beta, damping, length, *products
        )
        y, gradient = choose(is_stable, new, y), choose(is_stable, new_gradient, gradient)
        last, image = choose(is_stable, new_last, last), choose(is_stable, new_image, image)
        factor = max(1.0, continuation.rate * factor)
        subproblem.effort.iterations += 1
        # 3. The check.
        may_pause = pause_at is not None and k >= pause_at
        is_due = (may_pause or k % every == 0) and (factor == 1 or subproblem.run.out_of_time())
        if not (is_due or k == limit):
            continue
        lowest = zero
        if not subproblem.convex:
            d = y - subproblem.centre
            lowest = dot(d, gradient - subproblem.gradient) / (dot(d, d) + tiny)
        change = subproblem.change(y, gradient) if may_pause else zero
        left, lowest, estimate, change, accepted = backend.fetch(
            subproblem.excess(y, gradient), lowest, curvature, change, choose(is_stable, one, zero)
        )
        if lowest < 0:
            raise NegativeCurvature(lowest)
        # The same values, but as the array whose product the subproblem remembers.
        y = new if accepted else y
        # In units of the diagonal, no eigenvalue is above the size.
        known.curvature = min(max(estimate, 1e-3), float(subproblem.size))
        done = not left > 0 or subproblem.run.out_of_time()
        if done or (change < 0 and accepted) or patience.exhausted(left, k):
            break
    known.y, known.momentum = y, Momentum(last, image, count) if pause_at else None
    return Progress(y, gradient, done)


@fused
def _coefficients(
    backend: Backend, count: Array, curvature: Array, theta: float, stretch: float, is_greedy: bool
) -> tuple[Array, Array, Array]:
    """``beta``, ``theta beta`` and ``t M``, from the number of steps since the last restart."""
    xp = backend.xp
    k = xp.maximum(count, xp.ones_like(count))
    beta = 1 - xp.exp(math.log(2) * (1 - k)) if is_greedy else (k - 1) / (k + 2)
    return beta, theta * beta, (1 + stretch * beta) / curvature


@fused
def _extrapolated(
    y: Array,
    last: Array,
    gradient: Array,
    image: Array,
    beta: Array,
    damping: Array,
    length: Array,
    metric: Array,
) -> tuple[Array, Array, Array]:
    ahead, step = y + beta * last, length / metric
    return ahead, ahead - step * (gradient + damping * image), step


@fused
def _adapted(
    backend: Backend,
    curvature: Array,
    count: Array,
    beta: Array,
    damping: Array,
    length: Array,
    *products: Array,
) -> tuple[Array, Array, Array]:
    """Whether a step is accepted, and the next ``L`` and count.

    ``products`` are those of the move from the extrapolated point, and then of the whole step,
    each with the step's image under ``H``, the last step's, and ``M`` times the move.
    """
    xp = backend.xp
    move_new, move_old, move_metric, step_new, step_old, step_metric = products
    met = (move_new - beta * move_old) / (move_metric + backend.tiny)
    is_stable = met <= _UNSTABLE * curvature
    curvature = xp.maximum(xp.where(is_stable, _DECAY * curvature, curvature), met)
    # The model's derivative along the step, at its end, by the subgradient that the prox gives.
    is_uphill = step_new - damping * step_old > step_metric / length
    following = xp.where(is_uphill, xp.zeros_like(count), count + 1)
    return is_stable, curvature, xp.where(is_stable, following, count)


@fused
def _changes(
    new: Array, new_gradient: Array, y: Array, gradient: Array, ahead: Array, metric: Array
) -> tuple[Array, Array, Array, Array]:
    move = new - ahead
    return move, new - y, new_gradient - gradient, metric * move


@dataclass(frozen=True, kw_only=True)
class FISTA(BoundedSubsolver):
    """Accelerated proximal gradient steps with restarts. Needs only products and the prox."""

    def solve(self, subproblem: Subproblem) -> Array:
        return accelerated(subproblem, Progress.at_centre(subproblem), self.max_iter, NESTEROV).y
