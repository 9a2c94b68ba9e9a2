"""What all subsolvers share."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal

from .. import _checks
from .._backend import Array
from .._model.subproblem import Subproblem
from .._terms.base import Term


class Subsolver(ABC):
    """Minimises the model of each block, inexactly. Write ``solve``."""

    stop: Literal["paper", "relative"] | None = None

    @abstractmethod
    def solve(self, subproblem: Subproblem) -> Array:
        """A point that lowers the model, and if possible one that passes its stopping test."""

    def _check(self, term: Term) -> None:  # noqa: B027
        """Raise ``ValueError`` unless the subsolver suits the penalty."""


@dataclass(frozen=True, kw_only=True)
class BoundedSubsolver(Subsolver):
    stop: Literal["paper", "relative"] | None = None
    max_iter: int = 5_000

    def __post_init__(self) -> None:
        _checks.integer("max_iter", self.max_iter)
        if self.stop not in ("paper", "relative", None):
            raise ValueError(f'stop must be "paper", "relative" or None, not {self.stop!r}.')


@dataclass(frozen=True)
class Progress:
    """A point of the subproblem, its smooth part's gradient, and whether it is accurate enough."""

    y: Array
    gradient: Array
    done: bool = False

    @staticmethod
    def at_centre(subproblem: Subproblem) -> Progress:
        return Progress(subproblem.centre, subproblem.gradient)


class Patience:
    """Notices when rounding, and no longer the method, sets the accuracy."""

    def __init__(self, subproblem: Subproblem, least: int) -> None:
        self._subproblem, self._least, self._best, self._best_at = subproblem, least, math.inf, 0

    def exhausted(self, squared_size: float, iteration: int) -> bool:
        if squared_size < self._best:
            self._best, self._best_at = squared_size, iteration
        # Over three digits from rounding, a long plateau is only a hard problem.
        near = self._best <= 1e6 * self._subproblem.rounding or self._best == math.inf
        return iteration - self._best_at > max(self._least, self._best_at) * (1 if near else 10)
