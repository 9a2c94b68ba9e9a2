"""Signs that cross-validation chose by something other than the model's merit.

Each function gives the text of a warning, or ``None``.
"""

from __future__ import annotations

import numpy as np

from .._backend import HostArray
from ._messages import listed
from ._robust import RobustTask
from ._score_test import score_test
from ._search import Search
from ._task import Task

# The share by which the held-out loss must still change at a grid's end, for a warning.
_ALARMING = 0.02
# More gross outliers than the robust losses are known to resist. They are then rarely errors.
_MANY_OUTLIERS = 1 / 3
SEVERAL_ROWS = "Many rows start where the row before them stops, as a subject's rows do."
PASS_GROUPS = "Pass each row's subject as groups."


def steering_row(search: Search, names: HostArray) -> str | None:
    """A held-out row whose loss alone moves the choice by far. It raises if that overflows."""
    record, task = search.folds.record, search.task
    excess, trimmed = record.loss_curve().excess, record.trimmed_curve().excess
    chosen, wanted = int(excess.argmin()), int(trimmed.argmin())
    if not np.isfinite(search.least):
        if record.scorer is not None:
            raise ValueError("scoring is not finite at any alpha. Choose another, or larger folds.")
        row, overflows = record.worst_row(0), True
    elif (
        record.scorer is None
        and wanted > chosen
        # Without that row a smaller alpha is clearly better, and with it far worse.
        and trimmed[wanted] < 0.97 * trimmed[chosen]
        and excess[wanted] > 3 * excess[chosen]
    ):
        row = record.worst_row(wanted)
        overflows = bool(np.isinf(excess[chosen + 1 : wanted + 1]).any())
    else:
        return None
    backend = task.backend
    with backend.running():
        marker = backend.floats(backend.xp.arange(task.data.shape[0]) == row)
        cells, means = backend.to_host(
            task.placed.rmatvec(backend.xp.stack([marker, task.placed_weights]))
        )
    spreads = np.where(task.column_scales > 0, task.column_scales, np.inf)
    j = int(np.argmax(np.abs(cells - means) / spreads))
    targets = ", ".join(f"{y:g}" for y in np.ravel(task.b(0)[row]))
    text = (
        f"The held-out loss of row {row} (from 0) "
        f"{'overflows' if overflows else 'decides alpha alone'}. It has {names[j]} = {cells[j]:g} "
        f"and y = {targets}. Correct or drop that row, or transform the column."
    )
    if overflows:
        raise ValueError(text)
    return text + ' loss="tukey" resists such rows.' * task.loss.is_quadratic


def undefined_scores(search: Search) -> str | None:
    lacking = np.flatnonzero(~search.record.scored).tolist()
    if not lacking:
        return None
    return (
        f"scoring is undefined on the folds {listed(lacking)} (from 0), as an AUC is for one "
        "class, so the others alone chose alpha. Pass fewer or stratified folds."
    )


def parted_subjects(search: Search, continued: HostArray) -> str | None:
    """``continued`` are the rows whose subject is also that of the next row."""
    if not len(continued):
        return None
    parted = [np.isin(continued, rows) != np.isin(continued + 1, rows) for _, rows in search.splits]
    # Random folds part most pairs. A few may be of two subjects, whose times meet by chance.
    if np.any(parted, axis=0).mean() < 0.2:
        return None
    return f"{SEVERAL_ROWS} Folds that part them choose too small an alpha. {PASS_GROUPS}"


def end_of_grid(search: Search) -> str | None:
    grid, alphas, curve = search.grid, search.folds.alphas, search.curve
    mean, best = curve.mean, curve.best
    is_flat = grid.is_default and mean[-1] <= mean[best] + 1e-9 * abs(mean[best])
    at_end = (best == len(mean) - 1 or is_flat) and not search.is_cut
    if at_end and alphas[-1] > 0 and search.blend == 1 and grid.falls_short(_ALARMING):
        remedy = "smaller alphas" if grid.is_given else "a smaller min_ratio"
        return (
            f"The best alpha, {alphas[best]:.3g}, is the smallest that was tried, and a smaller "
            f"one may fit better. Pass {remedy}, or standardize=True if the columns differ in "
            "their units."
        )
    at_start = grid.is_given and best == 0 < len(mean) - 1 and search.folds.path[0].any()
    if at_start and mean[1] - mean[0] > _ALARMING * abs(mean[0] - curve.floor):
        return (
            f"The best alpha, {alphas[0]:.3g}, is the largest that was tried. "
            "Pass larger alphas too."
        )
    return None


def one_error_rule(search: Search, null: HostArray) -> str | None:
    """The rule's error is that of the loss itself, which a few rows or folds can inflate."""
    curve = search.record.loss_curve()
    gain, error = curve.above(null, curve.best)
    lost = curve.above(curve.losses[search.place], curve.best)[0]
    if search.settings.select != "1se" or not (gain > 3 * error and lost > 0.5 * gain):
        return None
    return (
        f'select="1se" gives up {min(lost / gain, 1):.0%} of what the best model clearly gains '
        "over the null model, since the folds' losses differ widely. "
        'Pass select="best" to keep those effects.'
    )


def empty_model(search: Search, names: HostArray) -> str | None:
    """No coefficient is kept, although a column explains far more than noise would."""
    task, x = search.task, search.folds.path[search.place]
    if x.any() or search.settings.max_features == 0 or not search.grid.is_default:
        return None
    z = task.merged.predictions(x, search.folds.intercepts[search.place])
    test = score_test(task, search.penalty, x, z)
    statistics = test.statistics.max(axis=0)
    effect = statistics.max()
    remedy = 'Pass select="best"' if search.settings.select == "1se" else "Look for outlying rows"
    ending = f". {remedy}, or try another loss."
    if search.is_cut and search.place == len(search.folds.alphas) - 1:
        ending = ". Raise max_features: more columns than that enter at once."
    elif effect < 2 * test.critical and _may_be_frequencies(task):
        effect *= (task.total_weight / test.rows) ** 0.5
        ending = (
            ", if the weights count observations. Folds hold out whole rows, so repeat each row "
            "that many times instead."
        )
    if effect < 2 * test.critical:
        return None
    return (
        f"The chosen model is empty, although {names[statistics.argmax()]!r} alone has an effect "
        f"of {effect:.0f} standard errors{ending}"
    )


def _may_be_frequencies(task: Task) -> bool:
    """Whether the rows are labels with whole weights, like the cells of a contingency table."""
    is_whole = task.weights is not None and not (task.weights % 1).any()
    return is_whole and task.loss.coupling != "rows" and len(np.unique(task.targets)) == 2


def unscored_rows(task: Task) -> str | None:
    """Huber's loss fits all rows, but only the inliers choose its ``alpha``."""
    if not (isinstance(task, RobustTask) and task.loss.convex):
        return None
    if (share := 1 - task.scored_weights.sum()) <= _MANY_OUTLIERS:
        return None
    return (
        f"{share:.0%} of the rows are gross outliers, so the others alone chose alpha, which may "
        'be far too large. If they are errors, use loss="tukey". If y is only skewed, take its '
        'logarithm, or use loss="quantile" or "gamma".'
    )
