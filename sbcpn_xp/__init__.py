"""Minimise ``f(x) + g(x)`` by Zhu and Qian's stochastic block-coordinate proximal Newton method."""

from . import (
    curvature,
    datasets,
    losses,
    methods,
    operators,
    penalties,
    plotting,
    sampling,
    steps,
    subsolvers,
)
from ._backend import BackendError, available_backends
from ._method import Method
from ._path import PathResult, lambda_max, solve_path
from ._problem import LinearModel, Problem, SmoothFunction
from ._public import publish as _publish
from ._solver.driver import solve
from ._solver.result import ConvergenceWarning, Result, State

__version__ = "0.3.0"

__all__ = [
    "BackendError",
    "ConvergenceWarning",
    "LinearModel",
    "Method",
    "PathResult",
    "Problem",
    "Result",
    "SmoothFunction",
    "State",
    "available_backends",
    "curvature",
    "datasets",
    "lambda_max",
    "losses",
    "methods",
    "operators",
    "penalties",
    "plotting",
    "sampling",
    "solve",
    "solve_path",
    "steps",
    "subsolvers",
]
_publish(globals())
