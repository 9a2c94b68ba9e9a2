"""A method is one choice for each line of Algorithm 1."""

from __future__ import annotations

from dataclasses import dataclass

from . import _checks
from .curvature import Adaptive
from .curvature import Rule as CurvatureRule
from .sampling import Sampler, WorkingSet
from .steps import Backtracking
from .steps import Rule as StepRule
from .subsolvers import Auto, Subsolver


@dataclass(frozen=True)
class Method:
    """The parts of the algorithm, each optional. ``Method()`` is the fast default."""

    sampler: Sampler = WorkingSet()
    curvature: CurvatureRule = Adaptive()
    subsolver: Subsolver = Auto()
    step: StepRule = Backtracking()

    def __post_init__(self) -> None:
        for name, kind, example in (
            ("sampler", Sampler, "sampling.TopK(100)"),
            ("curvature", CurvatureRule, "curvature.Clipped()"),
            ("subsolver", Subsolver, "subsolvers.SSN()"),
            ("step", StepRule, "steps.Backtracking()"),
        ):
            if getattr(self, name) is None:
                object.__setattr__(self, name, getattr(Method, name))
            _checks.instance(name, getattr(self, name), kind, example)
