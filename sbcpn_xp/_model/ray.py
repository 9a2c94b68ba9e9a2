"""The objective along a step, accurate even where its values differ only by rounding.

    F(x + alpha d) - F(x) = alpha grad f(x)' d + [g(x + alpha d) - g(x)] + remainder(alpha)

Each term is computed without cancellation. All step rules search on this one function.
"""

from __future__ import annotations

import math

import numpy as np

from .._backend import Array
from .._cached import cached_property
from .._point.iterate import BlockView
from .._smooth.base import Line
from .subproblem import Subproblem


class Ray:
    """The points ``x + alpha * d``, where ``d`` leads to the subproblem's answer ``target``."""

    def __init__(self, view: BlockView, subproblem: Subproblem, target: Array) -> None:
        self._view, self._target, self._subproblem = view, target, subproblem
        backend, term = view.backend, view.term
        self._d = d = subproblem.direction(target)
        intercept_step = subproblem.intercept_step(d)
        intercept_slope = float(np.dot(intercept_step, view.stationarity.intercept_gradient))
        data_slope, smooth_slope, self._penalty_change, length = backend.fetch(
            (data := backend.dot(view.data_gradient, d)),
            data if view.gradient is view.data_gradient else backend.dot(view.gradient, d),
            term.change(view.y, target),
            backend.dot(d, d),
        )
        self._data_slope = data_slope + intercept_slope
        self._smooth_slope = smooth_slope + intercept_slope
        self.squared_length = length + float(np.dot(intercept_step, intercept_step))
        if not term.structured:
            self._repair_penalty_change(subproblem)
        # The change in the linearised objective over the whole step.
        self.slope = self._smooth_slope + self._penalty_change
        self._intercept_step = intercept_step
        self._changes: dict[float, float] = {}

    @property
    def mu(self) -> float:
        return self._subproblem.mu

    def _repair_penalty_change(self, subproblem: Subproblem) -> None:
        """Take a change that a user's values cannot resolve from the subproblem's optimality."""
        backend, d = self._view.backend, self._d
        noise = 100 * backend.eps * abs(float(self._view.term.value(self._target)))
        if abs(self._smooth_slope + self._penalty_change) <= noise:
            self._penalty_change = -float(
                backend.dot(subproblem.gradient + subproblem.product(d), d)
            )

    @cached_property
    def _line(self) -> Line:
        return self._view.smooth.line(self._d, self._intercept_step)

    @cached_property
    def noise(self) -> float:
        """A bound on the rounding error in differences of ``f``."""
        return self._line.noise()

    def _point(self, alpha: float) -> Array:
        if alpha == 1:  # Exactly on the kinks that the subsolver found.
            return self._target
        return self._view.term.project(self._view.y + alpha * self._d)

    def _data_remainder(self, alpha: float, y: Array) -> float:
        line = self._line
        if line.curvature is not None:
            return 0.5 * alpha * alpha * line.curvature
        by_values = line.value_change(alpha, y) - alpha * self._data_slope
        if not math.isfinite(by_values):
            return math.inf
        if abs(alpha * self.slope) > 100 * self.noise:
            return by_values
        # Within two digits of rounding, use the trapezoid rule on directional derivatives.
        by_slopes = 0.5 * alpha * line.slope_change(alpha, y)
        return by_slopes if abs(by_slopes - by_values) <= self.noise else by_values

    def remainder(self, alpha: float) -> float:
        """``f(x + alpha d) - f(x) - alpha * grad f(x)' d``."""
        view, y = self._view, self._point(alpha)
        remainder = self._data_remainder(alpha, y)
        if view.separable:
            slope = self._smooth_slope - self._data_slope
            remainder += float(view.separable.change(view.term, view.y, y)) - alpha * slope
        return math.inf if math.isnan(remainder) else remainder

    def change(self, alpha: float) -> float:
        """The objective at ``alpha`` less the objective now."""
        if alpha not in self._changes:
            penalty = alpha * self._penalty_change
            if alpha != 1:
                exact = float(self._view.term.change(self._view.y, self._point(alpha)))
                penalty = min(penalty, exact) if abs(alpha * self.slope) > self.noise else penalty
            self._changes[alpha] = alpha * self._smooth_slope + penalty + self.remainder(alpha)
        return self._changes[alpha]

    def contradicts_gradient(self, alpha: float) -> bool:
        """Whether ``alpha`` passed only by rounding, and values rise along a descent direction."""
        line, decrease = self._line, -self.slope
        if line.curvature is not None or not alpha * decrease <= 2 * self.noise < decrease / 30:
            return False
        # Compare the two at a step whose effect is well clear of rounding.
        alpha = min(1.0, 1e3 * self.noise / decrease)
        y = self._point(alpha)
        by_values = line.value_change(alpha, y) - alpha * self._data_slope
        by_slopes = 0.5 * alpha * line.slope_change(alpha, y)
        return bool(by_slopes < 0.1 * alpha * decrease and alpha * decrease < by_values < math.inf)

    def take(self, alpha: float) -> float:
        """Move the iterate. Returns the step's curvature over its slope."""
        if not 0 < alpha <= 1:
            raise ValueError(f"A step rule must return a step size in (0, 1] or None; got {alpha}.")
        change, y = self.change(alpha), self._point(alpha)
        self._line.accept(alpha, y)
        # For a quadratic f, the inner solve's last product may give the new gradient for free.
        view, image = self._view, self._line.gradient_change
        gradient = None if image is None else view.data_gradient + alpha * image
        view.iterate.moved(view.block, y, change, gradient)
        return 1 - change / alpha / self.slope
