"""Signs that a bounded loss on labels has taken good rows for outliers.

Such a loss can be least where some rows are fitted exactly and the others are given up. Each check
gives the text of a warning, or ``None``. ``x`` is in the solver's units, and ``c`` the intercepts.
"""

from __future__ import annotations

from .._backend import Array, HostArray
from ._messages import listed
from ._task import Task

# A class is lost if less than this share of its own rows is predicted as it.
_LOST = 0.1
# Each coefficient lets a linear rule fit about this many random labels, by Cover's theorem.
_ROWS_PER_COEFFICIENT = 2
# Standard errors that chance passes in about one fit of a thousand.
_CLEAR = 3.0
_REMEDY = 'Use loss="logistic" or "squared_hinge".'


def _own_and_predicted(task: Task, x: HostArray, c: HostArray) -> tuple[Array, Array]:
    """For each class and row, whether that is the row's class, and whether it is predicted."""
    xp, z = task.backend.xp, task.predictions(x, c)
    z, targets = (xp.concat([-a, a]) if len(z) == 1 else a for a in (z, task.placed_targets))
    return targets > 0, xp.argmax(z, axis=0) == xp.arange(len(z))[:, None]


def lost_classes(task: Task, x: HostArray, c: HostArray, classes: HostArray) -> str | None:
    backend = task.backend
    with backend.running():
        is_own, is_predicted = _own_and_predicted(task, x, c)
        weights = is_own * task.placed_weights
        is_lost = backend.sum(weights * is_predicted) < _LOST * backend.sum(weights)
    if not len(lost := classes[backend.to_host(is_lost)]):
        return None
    return (
        f"The bounded loss has taken the rows of class {listed(lost.tolist())} for outliers, and "
        f"hardly ever predicts it. {_REMEDY}"
    )


def beaten_by_logistic(
    task: Task, fit: tuple[HostArray, HostArray], pilot: tuple[HostArray, HostArray]
) -> str | None:
    """McNemar's test of ``fit`` against the logistic ``pilot``, on the training rows.

    With weights ``w`` that sum to 1, and ``d`` of 1 or -1 where only the pilot or only the fit is
    right, the pilot gains ``sum(w d)``, with a variance of ``sum((w d)^2)``. The rows that its
    coefficients could fit by chance are not counted.
    """
    backend, xp, weights = task.backend, task.backend.xp, task.placed_weights
    with backend.running():
        own, other = (
            weights * xp.any(xp.logical_and(*_own_and_predicted(task, *model)), axis=0)
            for model in (fit, pilot)
        )
        sums = backend.sum(xp.stack([own, other, (other - own) ** 2, weights**2]))
    accuracy, wanted, variance, one_row = backend.to_host(sums)
    chance = _ROWS_PER_COEFFICIENT * (pilot[0] != 0).sum() * one_row
    if wanted - accuracy <= chance + _CLEAR * variance**0.5:
        return None
    return (
        f"The bounded loss has taken good rows for outliers: it classifies {accuracy:.0%} of the "
        f"training rows rightly, and the logistic loss {wanted:.0%}. {_REMEDY}"
    )
