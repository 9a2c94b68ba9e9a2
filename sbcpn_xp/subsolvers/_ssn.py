"""Semismooth Newton on the duals of proximal-point steps, after Li, Sun and Toh's SSNAL.

With ``Q = B' B``, a proximal-point step has a smooth convex dual in ``B w``. Working with ``w``
itself needs only products with ``Q`` and the Jacobian of the prox, so any ``f`` will do. The
primal point is ``y(w) = prox(base - step * Q w)``, and ``w`` is optimal at ``y(w) - centre``.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from .._backend import Array
from .._model.subproblem import NegativeCurvature, Subproblem
from .._terms.base import Term
from ._base import BoundedSubsolver, Progress
from ._costs import form_matrix_for_ssn
from ._newton_system import solve_newton_system

# A proximal-point step that takes more Newton steps than this was too long.
_MOST_STEPS_PER_ANCHOR = 25


@dataclass
class _Proximal:
    """The weight of the proximal term at which the last solve ended."""

    weight: float = 1e-2


class _Dual:
    """The dual of one proximal-point step from ``anchor``, at the point ``w``."""

    def __init__(self, subproblem: Subproblem, start: Progress) -> None:
        self.subproblem, self.backend = subproblem, subproblem.backend
        # The shift goes into the prox, unless Q needs it to be convex.
        whole_shift = subproblem.shift + self.backend.xp.zeros_like(start.y)
        self._outer_shift = subproblem.shift if subproblem.convex else 0.0
        self._inner_shift = None if subproblem.convex else whole_shift
        self._product = subproblem.hessian.product if subproblem.convex else subproblem.product
        self._w = start.y - subproblem.centre
        self._Qw = start.gradient - subproblem.gradient - self._outer_shift * self._w

    def set_anchor(self, anchor: Array, weight: float) -> None:
        problem = self.subproblem
        self._anchor, self._proximal_weights = anchor, weight * problem.metric
        self._step = 1 / (self._outer_shift + self._proximal_weights)
        self._base = problem.centre + self._step * (
            self._proximal_weights * (anchor - problem.centre) - problem.gradient
        )
        self._settle(*self._primal(self._Qw))

    def _primal(self, Qw: Array) -> tuple[Array, Array]:
        v = self._base - self._step * Qw
        return v, self.subproblem.term.prox(v, self._step)

    def _settle(self, v: Array, y: Array) -> None:
        problem = self.subproblem
        self._v, self.y, d = v, y, y - problem.centre
        # As Q d - Q w, it would hold their rounding, which the long steps of the prox magnify.
        self._r = d - self._w
        self._Qr = self._product(self._r)
        self.gradient = problem.gradient + self._Qw + self._Qr + self._outer_shift * d

    def measures(self) -> list[float]:
        """The model's excess; twice the duality gap and the gain that bounds it; the two parts
        of the model's subgradient, from this step's inexactness and from its anchor."""
        problem, dot, move = self.subproblem, self.backend.dot, self.y - self._anchor
        proximal_gradient = self._proximal_weights * move
        return self.backend.fetch(
            problem.excess(self.y, self.gradient),
            dot(self._r, self._Qr),
            dot(move, proximal_gradient),
            problem.squared_size(self._Qr),
            problem.squared_size(proximal_gradient),
        )

    def newton_step(self) -> bool:
        """Move ``w``; return whether there was a direction of descent."""
        problem, dot = self.subproblem, self.backend.dot
        root = problem.term.jacobian(self._v, self._step).root(self._step)
        correction = solve_newton_system(problem, self._inner_shift, root, self._r, self._Qr)
        if correction is None:
            return False
        dw = self._r - correction
        Qdw = self._product(dw)
        start, curvature = self.backend.fetch(-dot(self._r, Qdw), dot(dw, Qdw))
        if not (start < 0 and curvature > 0):
            return False
        # Regula falsi on the dual's derivative, which rounding spares for longer than its value.
        # It ends once that has shrunk to between -0.5 and 0.1 of its first size (Wolfe's test).
        low, high, alpha = (0.0, start), (1.0, math.inf), 1.0
        for _ in range(30):
            v, y = self._primal(self._Qw + alpha * Qdw)
            slope = start + alpha * curvature - float(dot(y - self.y, Qdw))
            if slope <= -0.1 * start and (alpha == 1 or slope >= 0.5 * start):
                break
            low, high = ((alpha, slope), high) if slope < 0 else (low, (alpha, slope))
            fraction = low[1] / (low[1] - high[1]) if math.isfinite(slope) else 0.0
            alpha = low[0] + min(max(fraction, 0.2), 0.8) * (high[0] - low[0])
        else:
            return False
        self._w, self._Qw = self._w + alpha * dw, self._Qw + alpha * Qdw
        self._settle(v, y)
        return True


def semismooth_newton(subproblem: Subproblem, start: Progress, limit: int) -> Progress:
    proximal, eps = subproblem.run.state(_Proximal), subproblem.backend.eps
    form_matrix_for_ssn(subproblem)
    least_weight = max(1e-11, 100 * eps)
    # A prox with a long step loses the digits that its threshold cancels.
    rounding = (8 * eps) ** 2 * float(subproblem.squared_size(subproblem.gradient))
    dual, best, weight = _Dual(subproblem, start), start, proximal.weight
    dual.set_anchor(best.y, weight)
    steps = failures = 0
    for _ in range(limit):
        moved = dual.newton_step()
        steps += 1
        subproblem.effort.iterations += 1
        excess, gap, gain, inexact, anchored = dual.measures()
        if not subproblem.convex and (gap < -gain or (not moved and gap > gain)):
            raise NegativeCurvature
        if excess <= 0:
            return Progress(dual.y, dual.gradient, done=True)
        # Rockafellar's relative test for an inexact proximal-point step, on the duality gap.
        descends = gap <= 0.3 * gain
        at_rounding = inexact * weight**2 <= rounding
        if descends and (inexact <= anchored or at_rounding or not moved):
            best = Progress(dual.y, dual.gradient)
            if inexact > anchored and (at_rounding or not moved):
                weight, failures = 30 * weight, failures + 1
            else:  # The fewer Newton steps this one took, the longer the next may be.
                weight *= 0.1 if steps <= 3 else 0.4 if steps <= 8 else 1.0
        elif not moved or at_rounding or steps >= _MOST_STEPS_PER_ANCHOR:
            weight, failures = 30 * weight, failures + 1
            dual = _Dual(subproblem, best)
        elif not subproblem.run.out_of_time():
            continue
        if failures > 10 or subproblem.run.out_of_time():
            break
        weight, steps = min(max(weight, least_weight), 1e3), 0
        proximal.weight = min(weight, 1.0)
        dual.set_anchor(best.y, weight)
    return best


@dataclass(frozen=True, kw_only=True)
class SSN(BoundedSubsolver):
    """A semismooth Newton method for any separable penalty. ``max_iter`` counts its Newton steps.

    It factors on the active coordinates, or on the rows where those are fewer, and uses CG
    where that has been cheaper.
    """

    max_iter: int = 300

    def _check(self, term: Term) -> None:
        if not term.has_jacobian:
            raise ValueError(
                "subsolvers.SSN needs a separable penalty, but this one's prox couples "
                "coordinates. Use Auto or FISTA."
            )

    def solve(self, subproblem: Subproblem) -> Array:
        return semismooth_newton(subproblem, Progress.at_centre(subproblem), self.max_iter).y
