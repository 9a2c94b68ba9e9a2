"""Semismooth Newton on the duals of proximal-point steps, after Li, Sun and Toh's SSNAL.

With ``d = y - centre``, the outer loop takes proximal-point steps from an ``anchor``:

    min_y  gradient' d + d' Q d / 2 + shift ||d||^2 / 2 + g(y) + weight ||y - anchor||_M^2 / 2,

in the subproblem's diagonal metric ``M``. All but ``Q`` is separable. So with the tangent at ``w``
in place of ``d' Q d / 2``, the minimiser is one prox,

    y(w) = prox(base - step * Q w, step),    step = 1 / (shift + weight M).

The least value is the dual function of ``w``. It is concave, its gradient is ``Q r`` for the
residual ``r = y(w) - centre - w``, and the duality gap is ``r' Q r / 2``. The inner loop takes
Newton steps on it. They need only products with ``Q`` and the Jacobian of the prox.

A small weight makes the outer loop fast and the inner one hard, so the weight adapts.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from .._backend import Array
from .._model.subproblem import NegativeCurvature, Subproblem
from .._terms.base import Term
from ._base import BoundedSubsolver, Progress
from ._costs import form_matrix_for_ssn
from ._newton_system import solve_newton_system

# A proximal-point step that takes more Newton steps than this was too long.
_MOST_STEPS_PER_ANCHOR = 25
# The weight's growth after a step that was too long, which undoes a fall or two; and how often.
_BACK_OFF, _MOST_BACK_OFFS = 30, 10
# Each trial cuts the line search's bracket by a fifth at least, and mostly by far more.
_MOST_TRIALS = 30


@dataclass
class _Proximal:
    """The weight of the proximal term at which the last solve ended."""

    weight: float = 1e-2


class _Measures(NamedTuple):
    # ``Subproblem.excess`` at the primal point.
    excess: float
    # Twice the duality gap, and twice the proximal term.
    gap: float
    proximal_term: float
    # The squared sizes of the two parts of the model's subgradient. Newton steps remove the
    # first, and only a new anchor removes the second.
    inner_error: float
    outer_error: float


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
        self._set_primal(*self._primal(self._Qw))

    def _primal(self, Qw: Array) -> tuple[Array, Array]:
        """The prox's argument, and ``y(w)``."""
        v = self._base - self._step * Qw
        return v, self.subproblem.term.prox(v, self._step)

    def _set_primal(self, v: Array, y: Array) -> None:
        problem = self.subproblem
        self._v, self.y = v, y
        d = y - problem.centre
        self._r = d - self._w
        # As Q d - Q w, it would hold their rounding, which the long steps of the prox magnify.
        self._Qr = self._product(self._r)
        self.gradient = problem.gradient + self._Qw + self._Qr + self._outer_shift * d

    def measures(self) -> _Measures:
        problem, dot = self.subproblem, self.backend.dot
        move = self.y - self._anchor
        proximal_gradient = self._proximal_weights * move
        found = self.backend.fetch(
            problem.excess(self.y, self.gradient),
            dot(self._r, self._Qr),
            dot(move, proximal_gradient),
            problem.squared_size(self._Qr),
            problem.squared_size(proximal_gradient),
        )
        return _Measures(*found)

    def newton_step(self) -> bool:
        """Move ``w``; return whether there was a direction of ascent.

        With ``R^2 = step * Jacobian``, Newton's equation is ``(I + R^2 Q) dw = r``. By Woodbury's
        identity ``dw = r - R (I + R Q R)^-1 R Q r``, a symmetric system on the prox's support.
        """
        problem, dot = self.subproblem, self.backend.dot
        root = problem.term.jacobian(self._v, self._step).root(self._step)
        correction = solve_newton_system(problem, self._inner_shift, root, self._r, self._Qr)
        if correction is None:
            return False
        dw = self._r - correction
        Qdw = self._product(dw)
        # The slopes below are those of minus the dual, which is to fall.
        start, curvature = self.backend.fetch(-dot(self._r, Qdw), dot(dw, Qdw))
        if not (start < 0 and curvature > 0):
            return False
        # Regula falsi on the dual's derivative, which rounding spares for longer than its value.
        # It ends once that has shrunk to between -0.5 and 0.1 of its first size (Wolfe's test).
        low, low_slope, high, high_slope = 0.0, start, 1.0, math.inf
        alpha = 1.0
        for _ in range(_MOST_TRIALS):
            v, y = self._primal(self._Qw + alpha * Qdw)
            slope = start + alpha * curvature - float(dot(y - self.y, Qdw))
            if slope <= -0.1 * start and (alpha == 1 or slope >= 0.5 * start):
                break
            if slope < 0:
                low, low_slope = alpha, slope
            else:
                high, high_slope = alpha, slope
            fraction = low_slope / (low_slope - high_slope) if math.isfinite(slope) else 0.0
            alpha = low + min(max(fraction, 0.2), 0.8) * (high - low)
        else:
            return False
        self._w, self._Qw = self._w + alpha * dw, self._Qw + alpha * Qdw
        self._set_primal(v, y)
        return True


def semismooth_newton(subproblem: Subproblem, start: Progress, limit: int) -> Progress:
    proximal, eps = subproblem.run.state(_Proximal), subproblem.backend.eps
    form_matrix_for_ssn(subproblem)
    # Below this the Newton systems' condition, about 1 / weight, leaves them too few digits.
    least_weight = max(1e-11, 100 * eps)
    # A prox with a long step loses the digits that its threshold cancels.
    rounding = (8 * eps) ** 2 * float(subproblem.squared_size(subproblem.gradient))
    best, weight = start, proximal.weight
    dual = _Dual(subproblem, start)
    dual.set_anchor(best.y, weight)
    steps = back_offs = 0
    for _ in range(limit):
        # 1. A Newton step on the dual.
        moved = dual.newton_step()
        steps += 1
        subproblem.effort.iterations += 1
        excess, gap, proximal_term, inner_error, outer_error = dual.measures()
        is_indefinite = gap < -proximal_term or (not moved and gap > proximal_term)
        if is_indefinite and not subproblem.convex:
            raise NegativeCurvature
        if excess <= 0:
            return Progress(dual.y, dual.gradient, done=True)
        # 2. Accept its point as the next anchor, by Rockafellar's relative test on the duality
        # gap; or start again from the last anchor; or go on.
        is_solved = inner_error <= outer_error
        is_stuck = not moved or inner_error * weight**2 <= rounding
        if gap <= 0.3 * proximal_term and (is_solved or is_stuck):
            best, was_too_long = Progress(dual.y, dual.gradient), not is_solved
        elif is_stuck or steps >= _MOST_STEPS_PER_ANCHOR:
            dual, was_too_long = _Dual(subproblem, best), True
        elif subproblem.run.out_of_time():
            break
        else:
            continue
        # 3. The next weight. The fewer Newton steps this anchor took, the smaller it may be.
        back_offs += was_too_long
        if back_offs > _MOST_BACK_OFFS or subproblem.run.out_of_time():
            break
        weight *= _BACK_OFF if was_too_long else 0.1 if steps <= 3 else 0.4 if steps <= 8 else 1.0
        weight = min(max(weight, least_weight), 1e3)
        proximal.weight = min(weight, 1.0)
        dual.set_anchor(best.y, weight)
        steps = 0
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
