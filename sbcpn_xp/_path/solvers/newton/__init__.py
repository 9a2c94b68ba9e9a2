"""The batched proximal Newton method: all of a segment's points at once, in array API code."""

from ..base import PathSolver
from .outer import MOST_STEPS, solve

BATCHED_NEWTON = PathSolver("batched_newton", solve, is_sequential=False)

__all__ = ["BATCHED_NEWTON", "MOST_STEPS"]
