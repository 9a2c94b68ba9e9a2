"""FISTA with restarts, diagonal scaling and an adaptive step, at one product an iteration."""

from __future__ import annotations

from dataclasses import dataclass

from .._backend import Array
from .._local.subproblem import NegativeCurvature, Subproblem
from ._base import BoundedSubsolver, Patience, Progress

# The stopping test costs about as many array calls as an iteration.
_LEAST_CHECK_INTERVAL = 3


def fista(subproblem: Subproblem, start: Progress, limit: int) -> Progress:
    """Every decision is a ``where`` on the device, so that only the checks sync."""
    backend, memory, term = subproblem.backend, subproblem.memory, subproblem.term
    xp, dot, tiny, metric = backend.xp, backend.dot, backend.tiny, subproblem.metric
    every, patience = max(backend.costs.check_every, _LEAST_CHECK_INTERVAL), Patience(200)
    y = ahead = start.y
    gradient = ahead_gradient = start.gradient
    curvature, t, lowest = (backend.full((), v) for v in (memory.fista_curvature, 1.0, 0.0))
    done = False
    for k in range(1, limit + 1):
        step = 1 / (curvature * metric)
        new = term.prox(ahead - step * ahead_gradient, step)
        new_gradient = subproblem.gradient + subproblem.product(new - subproblem.centre)
        move = new - ahead
        scaled = metric * move
        seen = dot(move, new_gradient - ahead_gradient) / (dot(move, scaled) + tiny)
        # A step that met more curvature than it allowed for is taken again, shorter.
        safe = seen <= 1.2 * curvature
        curvature = xp.maximum(xp.where(safe, 0.97, 1.5) * curvature, seen)
        new, new_gradient = xp.where(safe, new, y), xp.where(safe, new_gradient, gradient)
        advance = new - y
        t = xp.where(dot(scaled, advance) < 0, 1.0, t)
        previous, t = t, 0.5 + xp.sqrt(0.25 + t * t)
        momentum = (previous - 1) / t
        ahead = xp.where(safe, new + momentum * advance, ahead)
        ahead_gradient = xp.where(safe, new_gradient + momentum * (new_gradient - gradient), ahead_gradient)
        t = xp.where(safe, t, previous)
        y, gradient = new, new_gradient
        memory.inner_iterations += 1
        if k % every and k < limit:
            continue
        if not subproblem.convex:
            d = y - subproblem.centre
            lowest = dot(d, gradient - subproblem.gradient) / (dot(d, d) + tiny)
        left, least, estimate = backend.fetch(subproblem.excess(y, gradient), lowest, curvature)
        if least < 0:
            raise NegativeCurvature(least)
        memory.fista_curvature = min(max(estimate, 1e-3), float(subproblem.size))
        done = not left > 0 or memory.out_of_time()
        if done or patience.exhausted(left, k):
            break
    return Progress(y, gradient, done)


@dataclass(frozen=True, kw_only=True)
class FISTA(BoundedSubsolver):
    """Accelerated proximal gradient steps with restarts. Needs only products and the prox."""

    def solve(self, subproblem: Subproblem) -> Array:
        return fista(subproblem, Progress.at_centre(subproblem), self.max_iter).y
