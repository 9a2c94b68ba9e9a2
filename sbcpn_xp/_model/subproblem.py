"""The block's regularised quadratic model ``q``, and the test that ends its inexact solve."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass

from .._backend import Array, Backend, HostBackend, fused, plus_times
from .._cached import cached_property
from .._point.iterate import BlockView
from .._run import Effort, Run
from .._smooth.hessians import DenseHessian, Elimination, Hessian, ProductHessian


class NegativeCurvature(Exception):
    """The model is not convex. ``lowest`` is a Rayleigh quotient that shows it, or 0."""

    def __init__(self, lowest: float = 0.0) -> None:
        self.lowest = lowest


@dataclass(frozen=True, kw_only=True)
class Choice:
    """The paper's ``Q_k``, ``eta_k`` and ``mu``, as a curvature rule chooses them.

    Args:
        zero: Whether ``Q`` is zero, and not the Hessian.
        row_weights: For a linear model, these take the place of the view's ``row_curvatures``.
        concave: Whether ``Q`` takes in the negative curvature of MCP or SCAD.
        eta: The shift is ``eta * I + relative_eta * diag(view.metric)``.
        relative_eta: The part of the shift that is free of units.
        mu: If given, the inner solve ends on the paper's test with it.
    """

    zero: bool = False
    row_weights: Array | None = None
    concave: bool = False
    eta: float = 0.0
    relative_eta: float = 0.0
    mu: float | None = None


@fused
def _positive(backend: Backend, diagonal: Array, shift: Array, metric: Array) -> Array:
    return backend.xp.maximum(diagonal + shift, backend.eps * metric)


@fused
def _squares(
    backend: Backend, violation: Array, gradient: Array, x: Array, full_diagonal: Array, plain: bool
) -> tuple[Array, Array]:
    """The terms of the squared sizes of a violation, and of its rounding."""
    rounding = backend.eps * (backend.xp.abs(gradient) + full_diagonal * backend.xp.abs(x))
    if plain:
        return violation * violation, rounding * rounding
    return violation * (violation / full_diagonal), rounding * (rounding / full_diagonal)


class Subproblem:
    """``min_y  gradient'(y - centre) + (y - centre)' H (y - centre) / 2 + g(y)``.

    ``H`` is ``Q`` plus a diagonal shift. The intercept is already minimised out.
    """

    def __init__(
        self, view: BlockView, choice: Choice, run: Run, effort: Effort, test: str | None
    ) -> None:
        self.backend, self.term, self.run, self.effort = view.backend, view.term, run, effort
        self.centre, self.gradient, self.size = view.y, view.gradient, view.block.size
        self._view, self._choice = view, choice
        self.paper_test = choice.mu is not None if test is None else test == "paper"
        self.is_diagonal = choice.zero
        smooth = view.iterate.smooth
        self.is_matrix_free = smooth.is_matrix_free
        # Whether it is the objective itself, but for the shift.
        self.is_exact = smooth.quadratic and not (view.separable.concave or choice.eta)
        self._last_point: tuple[Array, Array] = None, None

        self.hessian = self._hessian()
        self.rank = self.hessian.rank
        self.shift = choice.eta + (0.0 if choice.zero else view.separable.ridge)
        if choice.relative_eta:
            self.shift = plus_times(self.shift, choice.relative_eta, view.metric)
        self._least_shift = self.shift
        if concave := choice.concave and view.separable.concave:
            self.shift = self.shift + concave.second_derivative(self.centre)

        # Whether Q and the shift are each known to be positive semidefinite.
        self.convex = self.hessian.semidefinite and not concave
        self._intercept = self._minimise_out_intercept()
        if self._intercept.correction is not None:
            self.gradient = self.gradient - self._intercept.correction
        if self.hessian.matrix_cost(self.size) == 0:
            self.form_matrix()

    def _minimise_out_intercept(self) -> Elimination:
        view, choice, state = self._view, self._choice, self._view.stationarity
        if not state.columns.intercept:
            return Elimination(0.0, None, lambda d: 0.0)
        if choice.zero:
            rate = 1 / choice.eta if choice.eta > 0 else 0.0
            return Elimination(choice.eta, None, lambda d: -rate * state.intercept_gradient)
        unit = view.typical_curvature * state.columns.intercept**2
        mean_shift = 0.0 if choice.eta else choice.relative_eta * unit
        found = self.hessian.eliminate(state.intercept_gradient, mean_shift)
        if found.pivot <= 0 and not self.hessian.semidefinite:
            raise NegativeCurvature(found.pivot)
        return found

    def _hessian(self) -> Hessian:
        if self._choice.zero:
            zeros = self.backend.full(self.size)
            return ProductHessian(self.backend, self.backend.xp.zeros_like, zeros, 0.0, True)
        return self._view.smooth.hessian(self._choice.row_weights, self._choice.eta)

    def form_matrix(self) -> DenseHessian:
        """Replace ``Q`` by its dense matrix."""
        self.hessian = DenseHessian(self.backend, self.hessian.matrix(), self.hessian.semidefinite)
        return self.hessian

    def on_host(self) -> Subproblem:
        """A copy in NumPy, with ``Q`` formed. It is made before a solve has cached anything."""
        twin, host = copy.copy(self), HostBackend(self.backend.precision)
        names = "centre", "gradient", "shift", "_least_shift", "_rough_diagonal"
        arrays = (getattr(self, name) for name in names)
        matrix, *vectors = self.backend.to_hosts(self.hessian.matrix(), *arrays)
        vars(twin).update(zip(names, vectors, strict=True))
        twin.backend, twin.term = host, self.term.on_host(host)
        twin.hessian = DenseHessian(host, matrix, self.hessian.semidefinite)
        twin.start_violation = twin.violation(twin.centre, twin.gradient)
        return twin

    def product(self, v: Array) -> Array:
        """``H @ v``."""
        return plus_times(self.hessian.product(v), self.shift, v)

    def gradient_at(self, y: Array) -> Array:
        """That of the model's smooth part."""
        self._last_point = y, y - self.centre
        return self.gradient + self.product(self._last_point[1])

    def direction(self, y: Array) -> Array:
        """``y - centre``: if possible the very array last multiplied, whose product is kept."""
        point, d = self._last_point
        return d if point is y else y - self.centre

    def prox(self, v: Array, step: Array) -> Array:
        """The prox of ``g`` on the block. A vector ``step`` must be constant within groups."""
        return self.term.prox(v, step)

    @cached_property
    def _rough_diagonal(self) -> Array:
        return self._view.metric

    @cached_property
    def diagonal(self) -> Array:
        """A positive stand-in for the diagonal of ``H``."""
        return _positive(
            self.backend, self.hessian.diagonal(), self._least_shift, self._rough_diagonal
        )

    @cached_property
    def full_diagonal(self) -> Array:
        """``diagonal`` with the penalty's own curvature."""
        return self.diagonal + self.term.convexity if self.term.has_ridge else self.diagonal

    @cached_property
    def metric(self) -> Array:
        """``diagonal`` made constant within groups, as a prox needs it."""
        return self.term.groups.means(self.diagonal)

    def violation(self, y: Array, gradient: Array) -> Array:
        """The shortest subgradient of the model at ``y``, given its smooth part's gradient."""
        return self.term.violation(y, gradient, None if self.term.structured else 1 / self.metric)

    def squared_size(self, v: Array) -> Array:
        """A gradient's squared norm, as the stopping test measures it."""
        return self.backend.dot(v, v if self.paper_test else v / self.full_diagonal)

    @cached_property
    def _sizes(self) -> list[float]:
        terms = _squares(
            self.backend,
            self.start_violation,
            self.gradient,
            self.centre,
            self.full_diagonal,
            self.paper_test,
        )
        return self.backend.fetch(*map(self.backend.sum, terms))

    @property
    def start_size(self) -> float:
        """The squared size of the violation at the centre."""
        return self._sizes[0]

    @property
    def rounding(self) -> float:
        """The squared size below which rounding hides a gradient."""
        return self._sizes[1]

    @cached_property
    def start_violation(self) -> Array:
        unchanged = self._intercept.correction is None and self.term.structured
        known = self._view.stationarity
        return known.violation if unchanged else self.violation(self.centre, self.gradient)

    @cached_property
    def target(self) -> float:
        """The squared size of a violation that is small enough at any step."""
        start = self.start_size
        # There is no use in going far below what the run's own tolerance asks.
        # The factor leaves room for the model's error, so that one step passes the KKT test.
        enough = 0.4 / max(self._view.stationarity.error, 1.0)
        self.effort.finishing = enough >= self.effort.forcing
        fraction = max(self.effort.forcing, enough)
        if self.paper_test:  # Without mu it asks for an exact solve, which ten digits stand for.
            fraction = max(4 * self.backend.eps, 0.0 if self.mu else 1e-10)
        return max(fraction**2 * start, min(self.rounding, 0.25 * start))

    @cached_property
    def mu(self) -> float:
        if self._choice.mu is not None:
            return self._choice.mu
        shift = self._least_shift
        return shift if isinstance(shift, float) else float(self.backend.min(shift))

    def allowance(self, d: Array) -> Array:
        """The largest ``squared_size`` of a subgradient at ``centre + d`` that ends the solve."""
        if not self.paper_test:
            return self.target
        return self.backend.xp.maximum(self.mu**2 / 4 * self.backend.dot(d, d), self.target)

    def change(self, y: Array, gradient: Array) -> Array:
        """The model at ``y`` less the model at the centre."""
        smooth = 0.5 * self.backend.dot(self.gradient + gradient, y - self.centre)
        return smooth + self.term.change(self.centre, y)

    def excess(self, y: Array, gradient: Array) -> Array:
        """At most zero once ``y`` is accurate enough."""
        d, violation = y - self.centre, self.violation(y, gradient)
        excess = self.squared_size(violation) - self.allowance(d)
        if self.paper_test:
            return excess
        # A small violation alone does not imply a decrease. By convexity this is enough for one.
        descends = self.backend.dot(gradient - self.gradient - 2 * violation, d) >= 0
        if self.term.structured:
            descends = descends | (self.change(y, gradient) <= 0)
        return self.backend.choose(descends, excess, math.inf)

    def intercept_step(self, d: Array) -> Array:
        return self._intercept.step(d)
