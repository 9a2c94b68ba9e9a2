"""Line 3 of Algorithm 1: the choices of ``Q_k``, ``eta_k`` and ``mu_k``.

A rule with a ``mu`` in the problem's units ends the inner solve on the paper's inexactness test.
The others are free of units, and end it on a fraction of the block's violation. If a subsolver
meets negative curvature, the shift is raised and the subproblem solved again.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

from . import _checks
from ._backend import Array
from ._linalg import adapted_blend, least_shift
from ._model.subproblem import Choice
from ._point.iterate import BlockView, Iterate
from ._public import publish as _publish
from ._run import Report, Run
from .losses._row_losses import RowLosses

__all__ = [
    "Adaptive",
    "Choice",
    "Clipped",
    "Exact",
    "PaperBiweight",
    "PaperGemanMcClure",
    "PaperStudentT",
    "Rule",
    "Vanishing",
    "Zero",
]

# The largest block whose lowest eigenvalue is computed outright.
_LARGEST_EIGENPROBLEM = 500


class Rule(ABC):
    """Chooses the model of each block. Write ``choose``."""

    # Whether the unit step should first try the model without its Lipschitz margin.
    _vanishes = False

    @abstractmethod
    def choose(self, view: BlockView, run: Run) -> Choice:
        """The model at this point.

        ``view`` offers the block's ``gradient``, ``residual``, ``metric`` and ``row_curvatures``.
        ``run`` offers ``last_step_size``, and ``state(kind)`` for what the rule wants to remember.
        """

    def _begin(self, iterate: Iterate, run: Run) -> None:  # noqa: B027
        """Called before each solve. Raises ``ValueError`` unless the rule suits the problem."""

    def _convexify(self, choice: Choice, view: BlockView, run: Run, lowest: float) -> Choice:
        """A choice that is more convex than one that showed the curvature ``lowest``."""
        if lowest < 0:
            return replace(choice, eta=2 * (choice.eta - lowest))
        return replace(choice, relative_eta=max(4 * choice.relative_eta, 1e-3))


class _RowRule(Rule):
    """A rule that sets the curvature of each row of a linear model."""

    def _begin(self, iterate: Iterate, run: Run) -> None:
        if not iterate.smooth.has_rows:
            raise ValueError(
                f"curvature.{type(self).__name__} needs a LinearModel, whose rows it weighs. "
                "For a SmoothFunction use Adaptive, Exact or Vanishing."
            )
        if not iterate.smooth.weighs_rows:
            raise ValueError(
                f"curvature.{type(self).__name__} weighs rows one by one, but the Hessians of "
                "Multinomial and Cox are not diagonal. Use Adaptive, Exact or Vanishing."
            )


def _rows(view: BlockView) -> RowLosses:
    rows = view.smooth.row_losses
    assert rows is not None
    return rows


def _least_relative_shift(view: BlockView) -> float:
    """Just enough to clear the rounding of a Gram matrix with a unit diagonal."""
    return max(1e-13, view.backend.eps)


def _shifted(view: BlockView, mu: float | None, choice: Choice) -> Choice:
    """``choice`` shifted by ``mu``, or by a trace of the problem's own scale."""
    if mu is None:
        return replace(choice, relative_eta=least_shift(view.backend.eps))
    return replace(choice, eta=choice.eta + mu, mu=mu)


# A step whose curvature over its slope is below this had a good model. The best have 1/2.
_GOOD_RATIO = 0.7
# Below this blend, negative curvature is trusted.
_FADED = 0.02
# Steps cut to less than these show a model that misleads, and one that is far too flat.
_SHORT_STEP, _TINY_STEP = 0.3, 0.1


@dataclass
class _Damping:
    """Levenberg-Marquardt damping: the weight of the IRLS matrix in ``Q``, and the relative shift.

    Both fall after a unit step and rise after a short one. A shift of zero marks a new run.
    """

    blend: float = 0.0
    shift: float = 0.0
    # The good steps until negative curvature is tried again, and how often it has failed.
    convex_steps_left: int = 0
    failures: int = 0

    def learn(self, view: BlockView, last: Report | None) -> None:
        smooth = view.iterate.smooth
        if not self.shift:
            self.blend = 1.0 if smooth.robust or view.separable.concave else 0.0
            # In float64, three good steps take the shift to its least. float32 starts near there.
            self.shift = 1e3 * _least_relative_shift(view) if view.backend.eps < 1e-10 else 1e-6
        elif last is None:
            return
        elif last.step_size == 1:
            self.convex_steps_left = max(self.convex_steps_left - 1, 0)
            self.shift = max(self.shift / 10, _least_relative_shift(view))
            if last.curvature_ratio < _GOOD_RATIO:
                is_negligible = self.blend <= 1e-3
                self.blend = 0.0 if is_negligible else float(adapted_blend(self.blend, False))
        elif last.step_size < _SHORT_STEP or not smooth.convex or smooth.robust:
            self.blend = float(adapted_blend(self.blend, misled=True))
            if last.step_size < _TINY_STEP:
                self.shift = min(1e3, 100 * self.shift)


@dataclass(frozen=True)
class Adaptive(Rule):
    """The default: the Hessian, made safer for as long as steps show that it misleads.

    A linear model's rows blend the loss's second derivative with the curvature of a parabola
    above the loss, and drop what is negative until the blend has faded. The shift is a small,
    adaptive multiple of the squared column norms.
    """

    def _begin(self, iterate: Iterate, run: Run) -> None:
        # On a nonconvex path, what the last solve learnt no longer holds.
        if not iterate.smooth.convex or iterate.separable.concave:
            run.forget(_Damping)

    def choose(self, view: BlockView, run: Run) -> Choice:
        state, rows = run.state(_Damping), view.smooth.row_losses
        state.learn(view, run.last)
        indefinite = state.blend <= _FADED and not state.convex_steps_left
        if rows is None or view.iterate.smooth.quadratic:
            return Choice(relative_eta=state.shift, concave=indefinite)
        weights = rows.blended_curvatures(state.blend) if state.blend else rows.curvatures
        if not (indefinite or view.iterate.smooth.convex):
            weights = view.backend.xp.maximum(weights, 0.0)
        weights = view.smooth.lagged(weights)
        return Choice(row_weights=weights, relative_eta=state.shift, concave=indefinite)

    def _convexify(self, choice: Choice, view: BlockView, run: Run, lowest: float) -> Choice:
        xp, rows, state = view.backend.xp, choice.row_weights, run.state(_Damping)
        concave = choice.concave and view.separable.concave
        if concave or (rows is not None and bool(xp.any(rows < 0))):
            state.failures += 1
            state.convex_steps_left = min(state.failures, 5)
            rows = None if rows is None else xp.maximum(rows, 0.0)
            return replace(choice, row_weights=rows, concave=False)
        # Twice the shift that cancels the curvature found; without one, a first guess.
        least_metric = float(view.backend.min(view.metric)) + view.backend.tiny
        needed = -lowest / least_metric if lowest < 0 else 1e-4
        state.shift = 2 * (choice.relative_eta + needed)
        return replace(choice, relative_eta=state.shift)


@dataclass(frozen=True)
class Clipped(_RowRule):
    """``Q = A' max(loss'', floor) A`` and ``eta = mu``. No ``mu`` means a trace, free of units."""

    floor: float = 0.0
    mu: float | None = None

    def __post_init__(self) -> None:
        _checks.set_number(self, "floor", at_least=0)
        _checks.set_number(self, "mu", optional=True, at_least=0)

    def choose(self, view: BlockView, run: Run) -> Choice:
        fit = _rows(view)
        weights = fit.curvatures
        if self.floor or not view.iterate.smooth.convex:
            weights = view.backend.xp.maximum(weights, self.floor * fit.samples.weights)
        return _shifted(view, self.mu, Choice(row_weights=weights))


def _negative_part(view: BlockView) -> float:
    """``max(0, -lambda_min)`` of the block's Hessian, where that is cheap to know."""
    if view.iterate.smooth.convex or view.block.size > _LARGEST_EIGENPROBLEM:
        return 0.0
    hessian = view.smooth.hessian(None, 0.0)
    if hessian.semidefinite:
        return 0.0
    return max(0.0, -view.backend.eigenvalue_range(hessian.matrix())[0] - view.separable.ridge)


@dataclass(frozen=True)
class Exact(Rule):
    """The Hessian, and ``eta = c1 * max(0, -lambda_min) + c2 * ||G_S||**power + mu``.

    Beyond 500 coordinates the lowest eigenvalue is not computed, and the subsolver finds the
    shift that it needs. No ``mu`` means a trace, free of units.
    """

    mu: float | None = None
    c1: float = 1.1
    c2: float = 0.0
    power: float = 1.0

    def __post_init__(self) -> None:
        _checks.set_number(self, "mu", optional=True, at_least=0)
        _checks.set_number(self, "c1", at_least=1)
        _checks.set_number(self, "c2", at_least=0)
        _checks.set_number(self, "power", at_least=0)

    def choose(self, view: BlockView, run: Run) -> Choice:
        eta = self.c1 * _negative_part(view)
        if self.c2:
            eta += self.c2 * view.residual**self.power
        return _shifted(view, self.mu, Choice(eta=eta))


@dataclass(frozen=True)
class Zero(Rule):
    """``Q = 0``: a proximal gradient step. No ``eta`` means the block's Lipschitz constant."""

    eta: float | None = None

    def __post_init__(self) -> None:
        _checks.set_number(self, "eta", optional=True, above=0)

    def _begin(self, iterate: Iterate, run: Run) -> None:
        if self.eta is None and not iterate.smooth.has_lipschitz_bound:
            raise ValueError(
                "curvature.Zero needs eta here: this smooth term has no known Lipschitz constant."
            )

    def choose(self, view: BlockView, run: Run) -> Choice:
        return Choice(zero=True, eta=self.eta or view.lipschitz() or 1.0, mu=0.0)


@dataclass(frozen=True)
class Vanishing(Rule):
    """Section 3.3: the Hessian, with ``eta`` and ``mu`` each times ``min(1, ||G_S||**theta)``.

    Under ``steps.UnitStep``, the Lipschitz margin is added only to steps that fail without it.
    """

    eta: float = 1.0
    mu: float = 0.5
    theta: float = 1.0

    _vanishes = True

    def __post_init__(self) -> None:
        _checks.set_number(self, "eta", above=0)
        _checks.set_number(self, "mu", above=0, at_most=self.eta)
        _checks.set_number(self, "theta", at_least=0, at_most=1)

    def choose(self, view: BlockView, run: Run) -> Choice:
        factor = min(1.0, view.residual) ** self.theta
        return Choice(eta=self.eta * factor, mu=self.mu * factor)


def _lowest(view: BlockView, weights: Array) -> float:
    return float(view.backend.min(weights))


@dataclass(frozen=True)
class PaperStudentT(_RowRule):
    """The rule of section 4.1.

    The paper leaves ``mu`` out of ``eta`` when the rows' curvature covers it, which is valid
    only for ``orthonormal`` columns.
    """

    orthonormal: bool = False

    def choose(self, view: BlockView, run: Run) -> Choice:
        exact, residual = _rows(view).curvatures, view.residual
        weights = view.backend.xp.where(exact > 0, exact, 1e-5)
        eta, mu = 5e-3 * max(residual, 1e-2), max(0.05 * residual, 1e-2)
        covered = self.orthonormal and _lowest(view, weights) + eta >= mu
        return Choice(row_weights=weights, eta=eta if covered else eta + mu, mu=mu)


@dataclass(frozen=True)
class PaperGemanMcClure(_RowRule):
    """The rule of section 4.2: the Hessian, and ``eta = 1.01 * max(-(ridge + min d), 1e-5)``."""

    def choose(self, view: BlockView, run: Run) -> Choice:
        lowest, mu = _lowest(view, _rows(view).curvatures), 1e-5
        return Choice(eta=1.01 * max(-(view.separable.ridge + lowest), mu), mu=mu)


@dataclass(frozen=True)
class PaperBiweight(_RowRule):
    """The rule of section 4.3. ``orthonormal`` is as for ``PaperStudentT``."""

    orthonormal: bool = False

    def choose(self, view: BlockView, run: Run) -> Choice:
        weights, mu = view.backend.xp.maximum(_rows(view).curvatures, 1e-8), 1e-3
        covered = self.orthonormal and _lowest(view, weights) + 0.01 * mu >= mu
        return Choice(row_weights=weights, eta=(0.01 if covered else 1.01) * mu, mu=mu)


_publish(globals())
