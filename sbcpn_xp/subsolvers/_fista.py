"""FISTA with restarts, diagonal scaling and an adaptive step, at one product an iteration."""

from __future__ import annotations

from dataclasses import dataclass

from .._backend import Array
from .._model.subproblem import NegativeCurvature, Subproblem
from ._base import BoundedSubsolver, Patience, Progress

# The stopping test costs about as many array calls as an iteration.
_LEAST_CHECK_INTERVAL = 5


@dataclass
class _Known:
    """The curvature that the last solve met, in units of its metric."""

    curvature: float = 1.0


def fista(subproblem: Subproblem, start: Progress, limit: int, boost: float = 1.0) -> Progress:
    """Every decision is made on the device, so that only the checks sync.

    The penalty starts at ``boost`` times its strength, and fades to its own.
    """
    backend, known, term = subproblem.backend, subproblem.run.state(_Known), subproblem.term
    xp, dot, choose, tiny = backend.xp, backend.dot, backend.choose, backend.tiny
    metric, inverse_metric = subproblem.metric, 1 / subproblem.metric
    every = max(backend.costs.check_every, _LEAST_CHECK_INTERVAL)
    patience = Patience(subproblem, 100)
    y = ahead = start.y
    gradient = ahead_gradient = start.gradient
    curvature, one, lowest = (backend.full((), v) for v in (known.curvature, 1.0, 0.0))
    t, done = one, False
    for k in range(1, limit + 1):
        step = inverse_metric / curvature
        new = term.prox(ahead - step * ahead_gradient, step if boost == 1 else boost * step)
        new_gradient = subproblem.gradient + subproblem.product(new - subproblem.centre)
        move, advance = new - ahead, new - y
        scaled = metric * move
        seen = dot(move, new_gradient - ahead_gradient) / (dot(move, scaled) + tiny)
        # A step that met more curvature than it allowed for is taken again, shorter.
        safe = seen <= 1.2 * curvature
        curvature = xp.maximum(choose(safe, 0.97 * curvature, 1.5 * curvature), seen)
        before = choose(dot(scaled, advance) < 0, one, t)
        after = 0.5 + xp.sqrt(0.25 + before * before)
        momentum = (before - 1) / after
        ahead = choose(safe, new + momentum * advance, ahead)
        ahead_gradient = choose(
            safe, new_gradient + momentum * (new_gradient - gradient), ahead_gradient
        )
        y = choose(safe, new, y)
        gradient = choose(safe, new_gradient, gradient)
        t = choose(safe, after, t)
        boost = max(1.0, 0.93 * boost)
        subproblem.effort.iterations += 1
        if (k % every or (boost > 1 and not subproblem.run.out_of_time())) and k < limit:
            continue
        if not subproblem.convex:
            d = y - subproblem.centre
            lowest = dot(d, gradient - subproblem.gradient) / (dot(d, d) + tiny)
        left, least, estimate = backend.fetch(subproblem.excess(y, gradient), lowest, curvature)
        if least < 0:
            raise NegativeCurvature(least)
        known.curvature = min(max(estimate, 1e-3), float(subproblem.size))
        done = not left > 0 or subproblem.run.out_of_time()
        if done or patience.exhausted(left, k):
            break
    return Progress(y, gradient, done)


@dataclass(frozen=True, kw_only=True)
class FISTA(BoundedSubsolver):
    """Accelerated proximal gradient steps with restarts. Needs only products and the prox."""

    def solve(self, subproblem: Subproblem) -> Array:
        return fista(subproblem, Progress.at_centre(subproblem), self.max_iter).y
