"""Gradients for all of a segment's ``lam``s, from the data at only two of them.

Take a point ``s`` times the path's last move ahead. Its gradient, extrapolated from the last two
points, has an error ``e(s)`` that vanishes at ``s = -1`` and ``s = 0``. So by Newton's formula

    e(s) = s * (s + 1) * q(s),

where ``q`` is taken to be linear, through its values at the middle ``lam`` and at the last.
"""

from __future__ import annotations

import numpy as np

from ...._backend import Array, HostArray
from ...batch import Points
from .systems import Systems

# With fewer lams, the two would be half of them or more.
FEWEST_LAMS = 5


def corrected(systems: Systems, points: Points, steps: HostArray) -> Points:
    """The extrapolated ``points`` with ``e`` added, for the rising values ``steps`` of ``s``."""
    batch, backend, adjustment = systems.batch, systems.backend, systems.adjustment
    middle, last = nodes = np.array([batch.length // 2, batch.length - 1])
    rows = (np.arange(0, batch.count, batch.length)[:, None] + nodes).ravel()
    guessed = points.subset(batch, rows)
    exact = batch.subset(rows).at(guessed.x, guessed.intercepts)
    errors = exact.gradient - guessed.gradient
    if backend.count(~backend.xp.isfinite(errors)):
        return points
    along, factors = (steps - steps[middle]) / (steps[last] - steps[middle]), steps * (steps + 1)
    weights = backend.asarray(np.c_[1 - along, along] * factors[:, None] / factors[nodes])

    def interpolated(known: Array) -> Array:
        by_problem = backend.xp.reshape(known, (batch.problems.count, 2, -1))
        return backend.xp.reshape(weights @ by_problem, (batch.count, -1))

    gradient, intercepts = points.gradient + interpolated(errors), points.intercepts
    if adjustment.means is not None:
        sums = interpolated(exact.intercept_gradient)
        gradient = adjustment.reduced(gradient, sums)
        intercepts = intercepts - sums * adjustment.inverse_pivots
    return Points(points.x, intercepts, gradient, 0.0, points.derivative_norm, None)
