"""Regularisation paths, for one problem or for many on one matrix.

``engine.py`` is the loop and ``route.py`` picks its solver. See ``docs/architecture.md``.
"""

from .api import PathResult, checked_lams, default_grid, default_ratio, lambda_max, solve_path
from .problem_batch import ProblemBatch
from .solutions import Solutions
from .streamed import StreamedBatch, batch_of

__all__ = [
    "PathResult",
    "ProblemBatch",
    "Solutions",
    "StreamedBatch",
    "batch_of",
    "checked_lams",
    "default_grid",
    "default_ratio",
    "lambda_max",
    "solve_path",
]
