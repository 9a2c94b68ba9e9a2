"""The intercept's solver: ``min_c sum_i w_i loss(z_i + c, b_i)`` by a damped Newton method.

``c`` is a float, or a host vector where the loss couples several outputs.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from .._backend import Array

if TYPE_CHECKING:
    from ._row_losses import RowLosses
    from ._samples import Samples

Guess = Callable[["Samples", Array], Array]

# Past this, exponentials of predictions are too steep for Newton's method, or overflow.
SAFE_SCORE = 10.0
# Armijo's constant. The limits only end a search along which the loss falls for ever.
_SUFFICIENT_DECREASE, _MOST_STEPS, _MOST_HALVINGS = 0.1, 100, 60
# A gradient counts as zero within this many epsilons of the sum of its terms' sizes. That covers
# the rounding of an exact guess, and is half of the least floor that the stopping test allows.
_GRADIENT_ROUNDING = 8


def zero(samples: Samples, z: Array) -> float:
    return 0.0


def median_residual(samples: Samples, z: Array) -> float:
    """It keeps a robust loss out of the basins of its outliers."""
    return samples.median(samples.targets - z)


def centring(samples: Samples, z: Array) -> float:
    """For a loss on the scale of a logit: what brings the usual row within range."""
    return -samples.median(z) if float(samples.backend.largest(z)) > SAFE_SCORE else 0.0


def log_ratio(samples: Samples, z: Array, power: float = 1.0) -> float:
    """For a log link. It is the minimiser where the variance is ``mean**power``."""
    c, xp = centring(samples, z), samples.backend.xp
    parts = samples.targets, xp.exp((2 - power) * (z + c))
    if power != 1:
        parts = samples.targets * xp.exp((1 - power) * (z + c)), parts[1]
    sums = (xp.sum(samples.weighted(part)) for part in parts)
    wanted, reached = samples.backend.fetch(*sums)
    is_usable = 0 < wanted < math.inf and 0 < reached < math.inf
    return c + math.log(wanted) - math.log(reached) if is_usable else c


# For a loss whose link is not known.
ALL_GUESSES = median_residual, centring, log_ratio


def _start(samples: Samples, z: Array) -> Array:
    guesses = [guess(samples, z) for guess in samples.loss._intercept_guesses]
    if len(guesses) == 1:
        return guesses[0]
    values = [samples.at(z + c).value() for c in guesses]
    return guesses[int(np.where(np.isfinite(values), values, np.inf).argmin())]


def _is_zero(gradient: Array, size: Array, eps: float) -> bool:
    """To the rounding of a sum of terms of this total ``size``. NaN ends the search too."""
    return not gradient > _GRADIENT_ROUNDING * eps * size


def minimise(samples: Samples, z: Array) -> tuple[Array, RowLosses]:
    """A local minimiser, or a point far along the way where the loss falls for ever; and the
    losses there.
    """
    backend, xp, eps = samples.backend, samples.backend.xp, samples.backend.eps
    c = _start(samples, z)
    fit = samples.at(z + samples.per_row(c))
    for _ in range(_MOST_STEPS):
        size = xp.sum(xp.abs(fit.derivatives))
        # The host looks first, which spares it the values and curvatures of the last point. A
        # device would pay a sync for that, so it makes the same test once it has fetched the step.
        if backend.costs.free_syncs and _is_zero(backend.largest(fit.derivative_sums), size, eps):
            break
        sums = xp.sum(fit.values), xp.sum(xp.abs(fit.values)), size
        gradient, step, (value, value_size, size) = fit.damped_intercept_step(*sums)
        if _is_zero(np.abs(gradient).max(), size, eps):
            break
        for _ in range(_MOST_HALVINGS):
            # Armijo's condition, with room for the rounding of the two values.
            bound = value + _SUFFICIENT_DECREASE * np.dot(step, gradient) + 8 * eps * value_size
            trial = samples.at(z + samples.per_row(c + step))
            if trial.value() <= bound:
                break
            step = step / 2
        else:
            break
        c, fit = c + step, trial
        if np.abs(step).max() <= 2 * eps * np.abs(c).max():
            break
    # As the float type holds it, so that the predictions belong to the intercept reported.
    if samples.outputs == 1 and (held := float(backend.full(1, c)[0])) != c:
        return held, samples.at(z + held)
    return c, fit
