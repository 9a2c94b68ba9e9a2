"""Signs that cross-validation chose by something other than the model's merit.

Each function gives the text of a warning, or ``None``.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from .._backend import HostArray
from ..penalties import L1
from ._curve import Curve
from ._messages import listed
from ._scales import medians
from ._score_test import ScoreTest, score_test
from ._search import Search
from ._splits import Splitter
from ._task import Task

# The share by which the held-out loss must still change at a grid's end, for a warning.
_ALARMING = 0.02
# Rows count as ordered if chance would give such a pattern this rarely.
_ORDERED = 1e-3
# A loss is material if it is this share of the deviance, or that share of all that a model gains.
_OF_DEVIANCE, _OF_GAIN = 0.05, 0.1
# Units are blamed only for this share of the held-out loss, or of the residuals' variance.
_FOR_UNITS = 0.1
# Overfitting costs about the coefficients' number over the rows'. Below this it is immaterial.
_CROWDED = 0.03
# Columns whose spreads differ by this factor are in different units.
OTHER_UNITS = 10.0
# The same for outputs. With more, the noise of the larger one alone sets a shared alpha.
_OTHER_NOISE = 4.0
# From this factor on, an output has no say in the choice, whatever a test of its columns shows.
_NO_SAY = 100.0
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


def _clearly_above(curve: Curve, place: int, other: int, null: HostArray) -> bool:
    """Whether the loss at ``place`` is materially above that at ``other``, beyond its noise."""
    lost, error = curve.above(curve.losses[place], other)
    gain = curve.above(null, other)[0]
    material = max(min(_OF_DEVIANCE * curve.excess[other], _OF_GAIN * gain), 0.0)
    # Five folds estimate the error poorly, so the smaller the loss, the wider its margin must be.
    margins = (0.5, 2.5), (1, 2), (2, 1)
    return any(lost > max(share * material, errors * error) for share, errors in margins)


def _looks_ordered(search: Search, strata: HostArray | None) -> bool:
    """Whether the fit's predictions, residuals or their sizes depend on the rows' positions.

    The tests are those of the correlation of neighbours, and of equal means in all folds.
    """
    task, folds, xp = search.task, search.folds, search.task.backend.xp
    backend, best = task.backend.with_precision("float64"), folds.record.loss_curve().best
    z = task.predictions(folds.path[best], folds.intercepts[best])
    residuals, is_counted = task.residuals(z), backend.floats(task.placed_weights > 0)
    series = backend.asarray(xp.concat([z - task.placed_offsets, residuals, xp.abs(residuals)]))
    rows, sizes = backend.count(is_counted), [len(fold.rows) for fold in folds.held_out]
    if strata is not None:
        classes, labels = np.unique(strata, return_inverse=True)
        labels = backend.index(labels)
        counts = xp.maximum(backend.bin_sums(labels, is_counted, len(classes)), 1.0)
    for values in series * is_counted:
        if strata is None:
            means = backend.sum(values) / rows
        else:  # Folds share out each class evenly, so only the order within a class counts.
            means = backend.take(backend.bin_sums(labels, values, len(classes)) / counts, labels)
        centred = (values - means) * is_counted
        pairs = (values, values), (centred, centred), (centred[1:], centred[:-1])
        whole, squares, lagged, *sums = backend.fetch(
            *(backend.dot(*pair) for pair in pairs),
            *(fold.sums(centred) for fold in folds.held_out),
        )
        if not squares > 1e-20 * whole:
            continue
        serial = rows * (lagged / squares) ** 2
        between = rows * np.sum(np.square(sums) / sizes) / squares
        chance = min(chdtrc(1, serial), chdtrc(max(len(sizes) - 1, 1), between))
        if chance < _ORDERED / series.shape[0]:
            return True
    return False


def _has_uneven_columns(search: Search) -> bool:
    """Whether some column's mean differs between the folds, by an analysis of variance."""
    task, folds = search.task, search.folds.held_out
    backend, m = task.backend, task.data.shape[0]
    own = [
        backend.put(backend.full(m), f.placed_rows, backend.full(len(f.rows), 1.0)) for f in folds
    ]
    members = backend.xp.stack([*own, backend.floats(task.placed_weights > 0)])
    counts = backend.to_host(backend.sum(members))
    means = backend.to_host(task.placed.rmatvec(members)) / counts[:, None]
    scores = (means[:-1] - means[-1]) / np.where(task.column_scales > 0, task.column_scales, np.inf)
    largest = (counts[:-1] @ np.square(scores)).max()
    return bool(chdtrc(max(len(folds) - 1, 1), largest) < _ORDERED / len(task.column_scales))


def order_of_rows(search: Search, splitter: Splitter) -> str | None:
    """Folds that follow a sorted file ask the model to extrapolate, and differ from each other."""
    with search.task.backend.running():
        # Among many rows some column always drifts, and a second search would cost too much.
        is_uneven = not search.task.is_large and _has_uneven_columns(search)
        if not (is_uneven or _looks_ordered(search, splitter.strata)):
            return None
    settings = replace(search.settings, progress=False)
    mixed = Search(search.task, search.penalty, splitter.splits(shuffle=True), settings)
    alphas, alpha = mixed.folds.alphas, search.folds.alphas[search.place]
    place, curve = int(np.abs(alphas - alpha).argmin()), mixed.record.loss_curve()
    # Order makes alpha too large. One that is smaller is within the noise of any folds' choice.
    null = mixed.folds.null_losses()
    if not (place < mixed.place and _clearly_above(curve, place, mixed.place, null)):
        return None
    kept = (np.count_nonzero(s.folds.path[s.place]) for s in (search, mixed))
    return (
        f"The rows are in some order, and folds that follow it chose alpha = {alpha:.3g}, with "
        f"{next(kept)} nonzero coefficients. Shuffled folds choose {alphas[mixed.place]:.3g}, with "
        f"{next(kept)}. Pass shuffle=True; or shuffle=False if the order matters, as in a time "
        "series."
    )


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
    if x.any() or search.is_cut or not search.grid.is_default:
        return None
    z = task.merged.predictions(x, search.folds.intercepts[search.place])
    test = score_test(task, search.penalty, x, z)
    statistics = test.statistics.max(axis=0)
    if statistics.max() < 2 * test.critical:
        return None
    remedy = 'Pass select="best"' if search.settings.select == "1se" else "Look for outlying rows"
    return (
        f"The chosen model is empty, although {names[statistics.argmax()]!r} alone has an effect "
        f"of {statistics.max():.0f} standard errors. {remedy}, or try another loss."
    )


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
    if column_scales[largest] < OTHER_UNITS * least_unit:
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
    is_small = (x == 0) & (column_scales > 0) & (OTHER_UNITS * units < kept[largest])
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
