"""What passes between the parts of a method. What a part learns, it keeps in a class of its own."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from typing import Any, TypeVar

_State = TypeVar("_State")

# The fraction of a block's violation that an inner solve may leave, unless the sampler says.
DEFAULT_FORCING = 0.1


@dataclass
class Effort:
    """The inner solves of one iteration: what was asked of them, and how they went."""

    forcing: float = DEFAULT_FORCING
    iterations: int = 0
    # Whether they aimed at the run's own tolerance.
    finishing: bool = False
    # Whether neither products nor factorisations could finish one.
    failed: bool = False
    # False while an operator's support has not settled, and first-order steps gain fastest.
    wants_working_set: bool = True


@dataclass(frozen=True)
class Report:
    """How a step went."""

    # Zero if none was found.
    step_size: float
    # Its curvature over its slope: about 1/2 for a good model, and more for one that is too flat.
    curvature_ratio: float
    effort: Effort


class Run:
    """One solve, or one path of solves, as its parts see it."""

    def __init__(self, deadline: float = math.inf) -> None:
        self.deadline = deadline
        self.last: Report | None = None
        self._states: dict[type, Any] = {}

    @property
    def last_step_size(self) -> float | None:
        """``None`` before the first step, and 0 after one that gained nothing."""
        return None if self.last is None else self.last.step_size

    def state(self, kind: type[_State]) -> _State:
        """This run's one instance of ``kind``, made without arguments when first asked for."""
        if kind not in self._states:
            self._states[kind] = kind()
        state: _State = self._states[kind]
        return state

    def forget(self, kind: type) -> None:
        self._states.pop(kind, None)

    def out_of_time(self) -> bool:
        return time.perf_counter() >= self.deadline
