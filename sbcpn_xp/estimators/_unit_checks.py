"""Signs that the units of columns or outputs, and not their effects, decide what is kept.

Each check gives the text of a warning, or ``None``.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._backend import HostArray
from ..penalties import L1
from ._messages import listed
from ._scales import medians
from ._score_test import ScoreTest, score_test
from ._search import Search
from ._task import Task

# Units are blamed only for this share of the held-out loss, or of the residuals' variance.
_FOR_UNITS = 0.1
# Overfitting costs about the coefficients' number over the rows'. Below this it is immaterial.
_CROWDED = 0.03
# Columns whose spreads differ by this factor are in different units.
_OTHER_UNITS = 10.0
# The same for outputs. With more, the noise of the larger one alone sets a shared alpha.
_OTHER_NOISE = 4.0
# From this factor on, an output has no say in the choice, whatever a test of its columns shows.
_NO_SAY = 100.0


def units_of_columns(search: Search, names: HostArray) -> str | None:
    """Columns of large values go almost unpenalised, so where rows are few they overfit."""
    task, (m, n) = search.task, search.task.data.shape
    column_scales = task.column_scales
    if task.is_large or n < _CROWDED * m:
        return None
    largest = column_scales.argmax()
    least = np.where(column_scales > 0, column_scales, np.inf).argmin()
    # A rare level's spread is small although its unit is not, and a common level's is 0.5.
    least_unit = max(column_scales[least], min(0.5, column_scales[largest] / 100))
    if column_scales[largest] < _OTHER_UNITS * least_unit:
        return None
    settings = replace(search.settings, alphas=None, min_ratio=None, progress=False)
    other = Search(replace(task, standardize=True), search.penalty, search.splits, settings)
    ours, theirs = search.record.loss_curve(), other.record.loss_curve()
    lost, error = theirs.above(ours.losses[ours.best], theirs.best)
    if not lost > max(error, _FOR_UNITS * theirs.excess[theirs.best]):
        return None
    return (
        f"The columns' units decide what is kept: {names[largest]!r} has a spread of "
        f"{column_scales[largest]:.3g}, and {names[least]!r} of {column_scales[least]:.3g}. "
        f"The held-out loss is {lost / theirs.excess[theirs.best]:.0%} higher for it. "
        "Pass standardize=True."
    )


def outputs_test(search: Search) -> ScoreTest:
    """That of the chosen fit, with each output's noise in the output's own units."""
    task, backend = search.task, search.task.backend
    x, c = search.folds.path[search.place], search.folds.intercepts[search.place]
    test = score_test(task, search.penalty, x, task.merged.predictions(x, c))
    if not task.loss.is_robust:
        return test
    with backend.running():  # Its derivatives are bounded, and so hide the units.
        sizes = backend.xp.abs(task.placed_targets - task.predictions(x, c))
        return test._replace(noise=backend.to_host(medians(sizes, task.placed_weights)))


def units_of_outputs(test: ScoreTest, outputs: Sequence[str], is_joint: bool) -> str | None:
    """An output in small units, in which a shared ``alpha`` leaves clear effects out."""
    is_small = _OTHER_NOISE * test.noise < test.noise.max()
    has_no_say = (test.noise > 0) & (_NO_SAY * test.noise < test.noise.max())
    is_erased = is_small & (test.statistics.max(axis=1) > 1.5 * test.critical)
    erased = np.flatnonzero(is_erased | has_no_say)
    if not len(erased):
        return None
    names = listed([outputs[k] for k in erased.tolist()])
    remedy = "Divide each output by its spread" if is_joint else "Pass alpha_per_output=True"
    return (
        f"One alpha serves all outputs, and {'is' if is_erased.any() else 'may be'} too large for "
        f"{names}, whose units are "
        f"{test.noise.max() / test.noise[erased].max():,.0f} times smaller than "
        f"those of {outputs[int(test.noise.argmax())]}. {remedy}."
    )


def dropped_for_units(
    task: Task, x: HostArray, c: HostArray, names: HostArray, is_level: HostArray
) -> str | None:
    """A column left out although it explains much, while one of far larger values is kept."""
    column_scales = task.column_scales
    kept = column_scales * x.any(axis=0)
    largest = int(kept.argmax())
    # A rare level has a small spread, but the same units as a common one.
    units = np.where(is_level, 0.5, column_scales)
    is_small = (x == 0) & (column_scales > 0) & (_OTHER_UNITS * units < kept[largest])
    if not is_small.any():
        return None
    test = score_test(task, L1(1.0), x, task.merged.predictions(x, c), _FOR_UNITS)
    statistics = (test.statistics * is_small).max(axis=0)
    j = int(statistics.argmax())
    if statistics[j] < max(2 * test.critical, math.sqrt(_FOR_UNITS * test.rows)):
        return None
    return (
        f"The columns' units decide what is kept: {names[j]!r} is left out, though it explains "
        f"about {min(statistics[j] ** 2 / test.rows, 1):.0%} of the residuals. Its spread is "
        f"{column_scales[j]:.3g}, and that of {names[largest]!r} {column_scales[largest]:.3g}. "
        "Pass standardize=True."
    )


def picked_for_units(
    column_scales: HostArray, sources: HostArray, names: Sequence[str]
) -> str | None:
    """Columns whose units alone would have stability selection pick them first."""
    by_column = np.zeros(len(names))
    np.maximum.at(by_column, sources, column_scales)
    large = int(by_column.argmax())
    small = int(np.where(by_column > 0, by_column, np.inf).argmin())
    if by_column[large] <= _OTHER_UNITS * by_column[small]:
        return None
    return (
        f"The columns' units decide what is picked, so bound_ does not hold: the spread of "
        f"{names[large]!r} is {by_column[large]:.3g}, and that of {names[small]!r} "
        f"{by_column[small]:.3g}. Give the estimator standardize=True."
    )
