"""Regularisation paths, for one problem or for many on one matrix. See ``docs/paths.md``."""

from .api import PathResult, checked_lams, default_grid, default_ratio, lambda_max, solve_path
from .problem_batch import ProblemBatch
from .solutions import Solutions

__all__ = [
    "PathResult",
    "ProblemBatch",
    "Solutions",
    "checked_lams",
    "default_grid",
    "default_ratio",
    "lambda_max",
    "solve_path",
]
