"""Minimise ``f(x) + g(x)`` by Zhu and Qian's stochastic block-coordinate proximal Newton method."""

from . import curvature, losses, methods, operators, penalties, sampling, steps, subsolvers
from ._backend import BackendError, available_backends
from ._method import Method
from ._problem import LinearModel, Problem, SmoothFunction
from ._solver.driver import solve
from ._solver.result import ConvergenceWarning, Result, State
