from .._path import ProblemBatch as Family

__all__ = ["Family"]
