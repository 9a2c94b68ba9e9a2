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
from ._local.iterate import Iterate, Local
from ._local.linear import LinearBlock, LinearSmooth
from ._local.memory import Memory
from ._local.samples import Fit
from ._local.smooth import Smooth
from ._local.subproblem import Choice

__all__ = [
    "Adaptive",
    "Clipped",
    "Exact",
    "PaperBiweight",
    "PaperGemanMcClure",
    "PaperStudentT",
    "Vanishing",
    "Zero",
]

# The largest block whose lowest eigenvalue is computed outright.
_LARGEST_EIGENPROBLEM = 500


class _Rule(ABC):
    # Whether the unit step should first try the model without its Lipschitz margin.
    _vanishes = False

    @abstractmethod
    def _choose(self, local: Local, memory: Memory) -> Choice: ...

    def _check(self, iterate: Iterate) -> None:  # noqa: B027
        """Raise ``ValueError`` unless the rule suits the problem."""

    def _convexify(self, choice: Choice, local: Local, memory: Memory, lowest: float) -> Choice:
        """A choice that is more convex than one that showed the curvature ``lowest``."""
        if lowest < 0:
            return replace(choice, eta=2 * (choice.eta - lowest))
        return replace(choice, relative_eta=max(4 * choice.relative_eta, 1e-3))


class _RowRule(_Rule):
    """A rule that sets the curvature of each row of a linear model."""

    def _check(self, iterate: Iterate) -> None:
        if not isinstance(iterate.smooth, LinearSmooth):
            raise ValueError(
                f"curvature.{type(self).__name__} needs a LinearModel, whose rows it weighs. "
                "For a SmoothFunction use Adaptive, Exact or Vanishing."
            )


def _fit(local: Local) -> Fit:
    assert isinstance(local.smooth, LinearBlock)
    return local.smooth.fit


def _is_robust(smooth: Smooth) -> bool:
    return isinstance(smooth, LinearSmooth) and smooth.samples.loss._robust


def _least_damping(local: Local) -> float:
    return max(1e-13, local.backend.eps)


def _shifted(local: Local, mu: float | None, choice: Choice) -> Choice:
    """``choice`` shifted by ``mu``, or by a trace of the problem's own scale."""
    if mu is None:
        return replace(choice, relative_eta=max(1e-10, 10 * local.backend.eps))
    return replace(choice, eta=choice.eta + mu, mu=mu)


@dataclass(frozen=True)
class Adaptive(_Rule):
    """The default: the Hessian, made safer for as long as steps show that it misleads.

    A linear model's rows blend the loss's second derivative with the curvature of a parabola
    above the loss, and drop what is negative until the blend has faded. The shift is a small,
    adaptive multiple of the squared column norms.
    """

    def _choose(self, local: Local, memory: Memory) -> Choice:
        self._learn(local, memory)
        assert memory.blend is not None and memory.damping is not None
        bold = memory.blend <= 0.02 and not memory.caution
        choice = Choice(relative_eta=memory.damping, concave=bold)
        if not isinstance(local.smooth, LinearBlock) or local.iterate.smooth.quadratic:
            return choice
        fit = local.smooth.fit
        weights = fit.blended_curvatures(memory.blend) if memory.blend else fit.curvatures
        if not (bold or local.iterate.smooth.convex):
            weights = local.backend.xp.maximum(weights, 0.0)
        return replace(choice, row_weights=weights)

    def _learn(self, local: Local, memory: Memory) -> None:
        smooth, size = local.iterate.smooth, memory.step_size
        if memory.blend is None or memory.damping is None:
            memory.blend = 1.0 if _is_robust(smooth) or local.separable.concave else 0.0
            memory.damping = 1e3 * _least_damping(local) if local.backend.eps < 1e-10 else 1e-6
        elif size is None:
            return
        elif size == 1:
            memory.caution = max(memory.caution - 1, 0)
            memory.damping = max(memory.damping / 10, _least_damping(local))
            if memory.bend < 0.7:
                memory.blend = memory.blend * 0.3 if memory.blend > 1e-3 else 0.0
        elif size < 0.3 or not smooth.convex or _is_robust(smooth):
            memory.blend = min(1.0, max(4 * memory.blend, 0.05))
            if size < 0.1:
                memory.damping = min(1e3, 100 * memory.damping)

    def _convexify(self, choice: Choice, local: Local, memory: Memory, lowest: float) -> Choice:
        xp, rows = local.backend.xp, choice.row_weights
        concave = choice.concave and local.separable.concave
        if concave or (rows is not None and bool(xp.any(rows < 0))):
            memory.setbacks += 1
            memory.caution = min(memory.setbacks, 5)
            rows = None if rows is None else xp.maximum(rows, 0.0)
            return replace(choice, row_weights=rows, concave=False)
        needed = (
            -lowest / (float(local.backend.min(local.metric)) + local.backend.tiny)
            if lowest < 0
            else 1e-4
        )
        memory.damping = 2 * (choice.relative_eta + needed)
        return replace(choice, relative_eta=memory.damping)


@dataclass(frozen=True)
class Clipped(_RowRule):
    """``Q = A' max(loss'', floor) A`` and ``eta = mu``. No ``mu`` means a trace, free of units."""

    floor: float = 0.0
    mu: float | None = None

    def __post_init__(self) -> None:
        _checks.set_number(self, "floor", at_least=0)
        _checks.set_number(self, "mu", optional=True, at_least=0)

    def _choose(self, local: Local, memory: Memory) -> Choice:
        fit = _fit(local)
        weights = fit.curvatures
        if self.floor or not local.iterate.smooth.convex:
            weights = local.backend.xp.maximum(weights, self.floor * fit.samples.weights)
        return _shifted(local, self.mu, Choice(row_weights=weights))


def _negative_part(local: Local) -> float:
    """``max(0, -lambda_min)`` of the block's Hessian, where that is cheap to know."""
    if local.iterate.smooth.convex or local.block.size > _LARGEST_EIGENPROBLEM:
        return 0.0
    hessian = local.smooth.hessian(None, 0.0)
    if hessian.semidefinite:
        return 0.0
    return max(0.0, -local.backend.eigenvalue_range(hessian.matrix())[0] - local.separable.ridge)


@dataclass(frozen=True)
class Exact(_Rule):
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

    def _choose(self, local: Local, memory: Memory) -> Choice:
        eta = self.c1 * _negative_part(local)
        if self.c2:
            eta += self.c2 * local.stationarity.residual**self.power
        return _shifted(local, self.mu, Choice(eta=eta))


@dataclass(frozen=True)
class Zero(_Rule):
    """``Q = 0``: a proximal gradient step. No ``eta`` means the block's Lipschitz constant."""

    eta: float | None = None

    def __post_init__(self) -> None:
        _checks.set_number(self, "eta", optional=True, above=0)

    def _check(self, iterate: Iterate) -> None:
        if self.eta is None and not iterate.smooth.has_lipschitz_bound:
            raise ValueError(
                "curvature.Zero needs eta here: this smooth term has no known Lipschitz constant."
            )

    def _choose(self, local: Local, memory: Memory) -> Choice:
        return Choice(zero=True, eta=self.eta or local.lipschitz() or 1.0, mu=0.0)


@dataclass(frozen=True)
class Vanishing(_Rule):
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

    def _choose(self, local: Local, memory: Memory) -> Choice:
        factor = min(1.0, local.stationarity.residual) ** self.theta
        return Choice(eta=self.eta * factor, mu=self.mu * factor)


def _lowest(local: Local, weights: Array) -> float:
    return float(local.backend.min(weights))


@dataclass(frozen=True)
class PaperStudentT(_RowRule):
    """The rule of section 4.1.

    The paper leaves ``mu`` out of ``eta`` when the rows' curvature covers it, which is valid
    only for ``orthonormal`` columns.
    """

    orthonormal: bool = False

    def _choose(self, local: Local, memory: Memory) -> Choice:
        exact, residual = _fit(local).curvatures, local.stationarity.residual
        weights = local.backend.xp.where(exact > 0, exact, 1e-5)
        eta, mu = 5e-3 * max(residual, 1e-2), max(0.05 * residual, 1e-2)
        covered = self.orthonormal and _lowest(local, weights) + eta >= mu
        return Choice(row_weights=weights, eta=eta if covered else eta + mu, mu=mu)


@dataclass(frozen=True)
class PaperGemanMcClure(_RowRule):
    """The rule of section 4.2: the Hessian, and ``eta = 1.01 * max(-(ridge + min d), 1e-5)``."""

    def _choose(self, local: Local, memory: Memory) -> Choice:
        lowest, mu = _lowest(local, _fit(local).curvatures), 1e-5
        return Choice(eta=1.01 * max(-(local.separable.ridge + lowest), mu), mu=mu)


@dataclass(frozen=True)
class PaperBiweight(_RowRule):
    """The rule of section 4.3. ``orthonormal`` is as for ``PaperStudentT``."""

    orthonormal: bool = False

    def _choose(self, local: Local, memory: Memory) -> Choice:
        weights, mu = local.backend.xp.maximum(_fit(local).curvatures, 1e-8), 1e-3
        covered = self.orthonormal and _lowest(local, weights) + 0.01 * mu >= mu
        return Choice(row_weights=weights, eta=(0.01 if covered else 1.01) * mu, mu=mu)
