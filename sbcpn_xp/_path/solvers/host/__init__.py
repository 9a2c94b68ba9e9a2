"""Path solvers for small active sets, which take one ``lam`` after another.

There array calls cost more than arithmetic, so these are lean NumPy code, in float64 on the host.
"""

from ..base import PathSolver
from .restriction import by_group_lasso, by_homotopy, by_predictor_corrector

HOMOTOPY = PathSolver("homotopy", by_homotopy, is_sequential=True)
GROUP_LASSO = PathSolver("group_lasso", by_group_lasso, is_sequential=True)
PREDICTOR_CORRECTOR = PathSolver("predictor_corrector", by_predictor_corrector, is_sequential=True)

__all__ = ["GROUP_LASSO", "HOMOTOPY", "PREDICTOR_CORRECTOR"]
