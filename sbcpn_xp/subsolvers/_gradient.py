"""Proximal gradient steps without momentum: ``y <- prox(y - gradient / (curvature * metric))``."""

from __future__ import annotations

from dataclasses import dataclass

from .._backend import Array
from .._model.subproblem import NegativeCurvature, Subproblem
from ._base import BoundedSubsolver, Patience


def _descend(subproblem: Subproblem, limit: int, window: int, spectral: bool) -> Array:
    """Steps that each end below the highest of the last ``window`` values of the model.

    The next step's length follows the curvature just seen: all the way if ``spectral``.
    """
    backend, term = subproblem.backend, subproblem.term
    dot, metric, patience = backend.dot, subproblem.metric, Patience(subproblem, 100)
    y, gradient, curvature = subproblem.centre, subproblem.gradient, 1.0
    # Earlier values less the current one: the values themselves would round the gaps away.
    headroom = [0.0]
    for k in range(limit):
        for _ in range(60):  # Each at least doubles the curvature, so these span float64's digits.
            step = 1 / (curvature * metric)
            new = term.prox(y - step * gradient, step)
            move = new - y
            image = subproblem.product(move)
            quadratic, length, left = backend.fetch(
                dot(move, image), dot(move, metric * move), subproblem.excess(new, gradient + image)
            )
            if not length > 0:
                return y
            if quadratic < 0 and not subproblem.convex:
                raise NegativeCurvature(quadratic / (float(dot(move, move)) + backend.tiny))
            # A bound on the model's change, from the optimality of the prox.
            change = quadratic / 2 - curvature * length
            if change <= max(headroom) - 0.01 * curvature * length:
                break
            curvature = max(2 * curvature, quadratic / length)
        else:
            return y
        y, gradient = new, gradient + image
        headroom = [*(above - change for above in headroom), 0.0][-window:]
        curvature = max(quadratic / length, (1e-6 if spectral else 0.9) * curvature)
        subproblem.effort.iterations += 1
        if left <= 0 or subproblem.run.out_of_time() or patience.exhausted(left, k):
            break
    return y


@dataclass(frozen=True, kw_only=True)
class ProximalGradient(BoundedSubsolver):
    """Monotone proximal gradient steps, with diagonal scaling and backtracking."""

    def solve(self, subproblem: Subproblem) -> Array:
        return _descend(subproblem, self.max_iter, window=1, spectral=False)


@dataclass(frozen=True, kw_only=True)
class SpaRSA(BoundedSubsolver):
    """Wright, Nowak and Figueiredo's method: Barzilai-Borwein steps, nonmonotone over five."""

    def solve(self, subproblem: Subproblem) -> Array:
        return _descend(subproblem, self.max_iter, window=5, spectral=True)
