"""Whether folds that follow the order of the rows have changed the chosen model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from .._backend import HostArray
from ._curve import Curve
from ._scales import standard_deviations
from ._search import Search
from ._splits import Splitter

# Rows count as ordered if chance would give such a pattern this rarely.
_ORDERED = 1e-3
# A loss is material if it is this share of the deviance, or that share of all that a model gains.
_OF_DEVIANCE, _OF_GAIN = 0.05, 0.1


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
    # A robust task's own scales leave out the far rows, which do move the means.
    spreads = standard_deviations(task.placed, task.row_weights)
    scores = (means[:-1] - means[-1]) / np.where(spreads > 0, spreads, np.inf)
    largest = (counts[:-1] @ np.square(scores)).max()
    return bool(chdtrc(max(len(folds) - 1, 1), largest) < _ORDERED / len(spreads))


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
