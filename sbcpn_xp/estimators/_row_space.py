"""Ridge paths on wide data, in the row space of the matrix.

With ``A' = Q R``, every minimiser of ``loss(A x) + lam / 2 * |x|^2`` is ``Q u``, where ``u``
minimises ``loss(R' u) + lam / 2 * |u|^2``. That holds for any loss and any row weights, so one
factorisation leaves all folds only as many columns as rows (Hastie and Tibshirani, 2004).
"""

from __future__ import annotations

from dataclasses import replace

from .._backend import Array
from ..operators._dense import DenseMatrix
from ..penalties import Penalty, SquaredL2
from ._task import Task

# The columns for each row from which the smaller problems repay the factorisation.
_WIDE = 3


def in_row_space(task: Task, penalty: Penalty) -> tuple[Task, Array | None]:
    """The task in ``u``, and ``Q'``; or the task itself, and ``None``."""
    backend, (m, n) = task.backend, task.data.shape
    is_dense = task.placed.is_dense and not task.placed.is_remote
    # Q is as large as the matrix. In float32 the rotation would drown columns of small units.
    is_safe = m * n <= 4 * backend.costs.factor_entries and backend.precision == "float64"
    is_ridge = type(penalty) is SquaredL2 and type(task) is Task
    if not (is_ridge and is_dense and is_safe and n >= _WIDE * m):
        return task, None
    with backend.running():
        if not (matrix := task.matrix.in_floats()).is_at_hand:
            return task, None
        q, r = backend.xp.linalg.qr(matrix.dense().T)
    # R already holds the columns' factors. Its own columns' spreads are never asked for.
    reduced = DenseMatrix(r.T, backend)
    unscaled = replace(task, column_scales=task.column_scales[:m], standardize=False, idle=None)
    return replace(unscaled, data=reduced, placed=reduced), q.T
