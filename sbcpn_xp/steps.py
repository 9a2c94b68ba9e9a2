"""Lines 5 and 6 of Algorithm 1: how far to go towards the subproblem's answer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from . import _checks
from ._local.iterate import Iterate, Local
from ._local.memory import Memory
from ._local.ray import Ray
from ._local.subproblem import Choice

__all__ = ["AdaptiveLipschitz", "Armijo", "Backtracking", "UnitStep"]

_MOST_TRIALS = 2_000


class _Rule(ABC):
    """A step rule offers models, one after another, until it accepts a step on one."""

    _failure = "No step along the direction lowers the objective."

    def _check(self, iterate: Iterate) -> None:  # noqa: B027
        """Raise ``ValueError`` unless the rule suits the problem."""

    def _models(
        self, choice: Choice, local: Local, memory: Memory, vanishes: bool
    ) -> Iterator[Choice]:
        yield choice

    @abstractmethod
    def _step_size(self, ray: Ray, memory: Memory) -> float | None:
        """The step size, or ``None`` to reject the model."""


def _backtrack(ray: Ray, fall: float, shrink: Callable[[float], float]) -> float | None:
    """The first step size that lowers the objective by ``fall`` for each unit of step."""
    alpha = 1.0
    for _ in range(_MOST_TRIALS):
        if ray.change(alpha) <= -alpha * fall:
            return None if alpha < 1 and ray.contradicts_gradient(alpha) else alpha
        alpha = shrink(alpha)
        if not alpha * ray.slope < -1e-300:
            break
    return None


@dataclass(frozen=True)
class Backtracking(_Rule):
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
        return _Rule._failure + (" tau may be above the curvature: lower it." if self.tau else "")

    def _step_size(self, ray: Ray, memory: Memory) -> float | None:
        if self.tau is not None:
            return _backtrack(ray, self.tau / 2 * ray.squared_length, lambda a: a * self.theta)

        def shrink(alpha: float) -> float:
            wild = ray.change(alpha) > -100 * alpha * ray.slope
            return alpha * self.theta ** (4 if wild else 1)

        return _backtrack(ray, -1e-4 * ray.slope, shrink)


@dataclass(frozen=True)
class Armijo(_Rule):
    """VM's rule: the first ``alpha = theta**j`` that gains ``gamma`` of the linear model's gain."""

    gamma: float = 1e-4
    theta: float = 0.5

    def __post_init__(self) -> None:
        _checks.set_number(self, "gamma", above=0, below=1)
        _checks.set_number(self, "theta", above=0, below=1)

    def _step_size(self, ray: Ray, memory: Memory) -> float | None:
        return _backtrack(ray, -self.gamma * ray.slope, lambda alpha: alpha * self.theta)


def _with_margin(choice: Choice, lipschitz: float) -> Choice:
    """A model with ``Q + (eta - lipschitz - mu) I >= 0``."""
    if choice.zero:
        return replace(choice, eta=max(choice.eta, lipschitz))
    return replace(choice, eta=choice.eta + lipschitz)


@dataclass(frozen=True)
class UnitStep(_Rule):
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
        self, choice: Choice, local: Local, memory: Memory, vanishes: bool
    ) -> Iterator[Choice]:
        if vanishes:
            yield choice
        lipschitz = self.lipschitz or local.lipschitz()
        yield _with_margin(choice, lipschitz)
        if self.lipschitz is None:  # A large block's constant is an estimate.
            yield from (_with_margin(choice, factor * lipschitz) for factor in (2, 4, 16))

    def _step_size(self, ray: Ray, memory: Memory) -> float | None:
        return 1.0 if ray.change(1.0) <= -ray.mu / 2 * ray.squared_length else None


@dataclass(frozen=True)
class AdaptiveLipschitz(_Rule):
    """Algorithm 3: unit steps, with a Lipschitz estimate that doubles until it holds.

    The estimate starts at ``initial``, and halves after each step but never falls below that.
    The default is a thousandth of the first block's typical curvature.
    """

    initial: float | None = None

    def __post_init__(self) -> None:
        _checks.set_number(self, "initial", optional=True, above=0)

    def _models(
        self, choice: Choice, local: Local, memory: Memory, vanishes: bool
    ) -> Iterator[Choice]:
        if memory.least_lipschitz is None:
            typical = float(local.backend.min(local.metric))
            memory.least_lipschitz = self.initial or 1e-3 * typical
        memory.lipschitz = max(memory.lipschitz / 2, memory.least_lipschitz)
        for _ in range(200):
            yield _with_margin(choice, memory.lipschitz)
            memory.lipschitz *= 2

    def _step_size(self, ray: Ray, memory: Memory) -> float | None:
        holds = ray.remainder(1.0) <= memory.lipschitz / 2 * ray.squared_length
        return 1.0 if holds and ray.change(1.0) <= 0 else None
