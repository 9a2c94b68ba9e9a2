"""Rao's score test of each column: whether it explains more of a fit's residuals than noise would.

For residuals ``r`` and row weights ``w`` that sum to 1, the statistic of a column ``a`` is
``sum(w r a) / (sd(a) rms(r) / sqrt(m))``. It does not depend on the column's units, as the penalty
does, and is about standard normal for a column without an effect.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._backend import Array, HostArray
from ..penalties import Penalty
from ._task import Task

# A rare column can pass on one or two odd rows. So its rows must also agree, by this many of their
# own standard errors, which takes at least five of them.
_AGREEING = 2.1


class ScoreTest(NamedTuple):
    # A row for each model. A column that a bound or an infinite weight holds has 0.
    statistics: HostArray
    # What the largest of that many statistics rarely passes by chance.
    critical: float
    rows: int
    # For each model, the root mean square of its residuals.
    noise: HostArray


def score_test(
    task: Task, penalty: Penalty, x: HostArray, z: Array, least_share: float = 0.0
) -> ScoreTest:
    """For the solver's coefficients ``x``, whose predictions of ``task.merged``'s rows are ``z``.

    A model's rare columns go unchecked if no column explains ``least_share`` of its residuals.
    """
    backend, xp, host, matrix = task.backend, task.backend.xp, task.data.backend, task.merged.placed
    with backend.running():
        row_weights = task.merged.placed_fitted_weights
        rows = backend.count(task.placed_fitted_weights)
        residuals = xp.where(row_weights > 0, task.merged.residuals(z), 0.0)
        weighted = residuals * row_weights
        noise = np.sqrt(backend.to_host(backend.dot(weighted, residuals)).astype(float))
        gradient = backend.to_host(matrix.rmatvec(weighted))
        statistics = gradient * math.sqrt(rows) / (noise[:, None] * task.scales)
        statistics = host.asarray(np.nan_to_num(statistics, posinf=0, neginf=0))
        term = penalty._with_lam(0.0)._term(host, len(task.column_scales))
        statistics = np.abs(term.violation(x, statistics, None))
        critical = 1 + math.sqrt(2 * math.log(2 * statistics.size))
        is_clear = statistics > max(critical, math.sqrt(least_share * rows))
        for model in np.flatnonzero(is_clear.any(axis=1)).tolist():
            variances = weighted[model, :] * residuals[model, :] / rows
            squares = matrix.centred_squares(variances, matrix.rmatvec(row_weights))
            errors = np.sqrt(backend.to_host(squares))
            statistics[model, np.abs(gradient[model]) < _AGREEING * errors] = 0
    return ScoreTest(statistics, critical, rows, noise)
