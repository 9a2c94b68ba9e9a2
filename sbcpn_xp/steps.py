"""Lines 5 and 6 of Algorithm 1: how far to go towards the subproblem's answer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from . import _checks
from ._model.ray import Ray
from ._model.subproblem import Choice
from ._point.iterate import BlockView, Iterate
from ._run import Run

__all__ = ["AdaptiveLipschitz", "Armijo", "Backtracking", "Rule", "UnitStep"]

# Enough for the usual factors to take a step size down to underflow.
_MOST_TRIALS = 2_000
# These raise a Lipschitz estimate by 1e60. A gradient that needs more has no such constant.
_MOST_DOUBLINGS = 200


class Rule(ABC):
    """Decides how far each step goes. Write ``step_size``."""

    _failure = "No step along the direction lowers the objective."

    def _check(self, iterate: Iterate) -> None:  # noqa: B027
        """Raise ``ValueError`` unless the rule suits the problem."""

    def _models(
        self, choice: Choice, view: BlockView, run: Run, vanishes: bool
    ) -> Iterator[Choice]:
        """The models to try, one after another, until a step on one is accepted."""
        yield choice

    @abstractmethod
    def step_size(self, ray: Ray, run: Run) -> float | None:
        """A step size in (0, 1] that lowers the objective, or ``None`` if there is none.

        ``ray`` offers ``change(alpha)``, ``slope`` and ``squared_length``. ``run`` offers
        ``last_step_size``, and ``state(kind)`` for what the rule wants to remember.
        """


def _backtrack(ray: Ray, decrease: float, shrink: Callable[[float], float]) -> float | None:
    """The first step size that lowers the objective by ``decrease`` for each unit of step."""
    alpha = 1.0
    for _ in range(_MOST_TRIALS):
        if ray.change(alpha) <= -alpha * decrease:
            return None if alpha < 1 and ray.contradicts_gradient(alpha) else alpha
        alpha = shrink(alpha)
        if not alpha * ray.slope < -1e-300:
            break
    return None


@dataclass(frozen=True)
class Backtracking(Rule):
    """Algorithm 1: the first ``alpha = theta**j`` that gains ``tau / 2 * alpha * ||d||**2``.

    ``tau`` carries units, and must be below ``mu``. By default it is set at each step so that
    the gain asked for is 1e-4 of the linear model's, and wild overshoots skip some ``j``.
    """

    tau: float | None = None
    theta: float = 0.6

    def __post_init__(self) -> None:
        _checks.set_number(self, "tau", optional=True, above=0)
        _checks.set_number(self, "theta", above=0, below=1)

    @property
    def _failure(self) -> str:  # type: ignore[override]
        return Rule._failure + (" tau may be above the curvature: lower it." if self.tau else "")

    def step_size(self, ray: Ray, run: Run) -> float | None:
        if self.tau is not None:
            return _backtrack(ray, self.tau / 2 * ray.squared_length, lambda a: a * self.theta)

        def shrink(alpha: float) -> float:
            # The objective rose by a hundred times the decrease predicted.
            wild = ray.change(alpha) > -100 * alpha * ray.slope
            return alpha * self.theta ** (4 if wild else 1)

        return _backtrack(ray, -1e-4 * ray.slope, shrink)


@dataclass(frozen=True)
class Armijo(Rule):
    """VM's rule: the first ``alpha = theta**j`` that gains ``gamma`` of the linear model's gain."""

    gamma: float = 1e-4
    theta: float = 0.5

    def __post_init__(self) -> None:
        _checks.set_number(self, "gamma", above=0, below=1)
        _checks.set_number(self, "theta", above=0, below=1)

    def step_size(self, ray: Ray, run: Run) -> float | None:
        return _backtrack(ray, -self.gamma * ray.slope, lambda alpha: alpha * self.theta)


def _with_margin(choice: Choice, lipschitz: float) -> Choice:
    """A model with ``Q + (eta - lipschitz - mu) I >= 0``."""
    if choice.zero:
        return replace(choice, eta=max(choice.eta, lipschitz))
    return replace(choice, eta=choice.eta + lipschitz)


@dataclass(frozen=True)
class UnitStep(Rule):
    """Algorithm 2: no line search, with ``eta`` raised by the block's Lipschitz constant.

    A linear model whose loss has bounded curvature supplies that constant itself.
    """

    lipschitz: float | None = None

    _failure = "The unit step did not lower the objective: lipschitz may be too small."

    def __post_init__(self) -> None:
        _checks.set_number(self, "lipschitz", optional=True, above=0)

    def _check(self, iterate: Iterate) -> None:
        if self.lipschitz is None and not iterate.smooth.has_lipschitz_bound:
            raise ValueError(
                "steps.UnitStep needs lipschitz here: this smooth term has no known constant. "
                "Pass one, or use steps.AdaptiveLipschitz()."
            )

    def _models(
        self, choice: Choice, view: BlockView, run: Run, vanishes: bool
    ) -> Iterator[Choice]:
        if vanishes:
            yield choice
        lipschitz = self.lipschitz or view.lipschitz()
        yield _with_margin(choice, lipschitz)
        if self.lipschitz is None:  # A large block's constant is an estimate.
            yield from (_with_margin(choice, factor * lipschitz) for factor in (2, 4, 16))

    def step_size(self, ray: Ray, run: Run) -> float | None:
        return 1.0 if ray.change(1.0) <= -ray.mu / 2 * ray.squared_length else None


@dataclass
class _Estimate:
    lipschitz: float = 0.0
    least: float | None = None


@dataclass(frozen=True)
class AdaptiveLipschitz(Rule):
    """Algorithm 3: unit steps, with a Lipschitz estimate that doubles until it holds.

    The estimate starts at ``initial``, and halves after each step but never falls below that.
    The default is a thousandth of the first block's typical curvature.
    """

    initial: float | None = None

    def __post_init__(self) -> None:
        _checks.set_number(self, "initial", optional=True, above=0)

    def _models(
        self, choice: Choice, view: BlockView, run: Run, vanishes: bool
    ) -> Iterator[Choice]:
        estimate = run.state(_Estimate)
        if estimate.least is None:
            typical = float(view.backend.min(view.metric))
            estimate.least = self.initial or 1e-3 * typical
        estimate.lipschitz = max(estimate.lipschitz / 2, estimate.least)
        for _ in range(_MOST_DOUBLINGS):
            yield _with_margin(choice, estimate.lipschitz)
            estimate.lipschitz *= 2

    def step_size(self, ray: Ray, run: Run) -> float | None:
        holds = ray.remainder(1.0) <= run.state(_Estimate).lipschitz / 2 * ray.squared_length
        return 1.0 if holds and ray.change(1.0) <= 0 else None
