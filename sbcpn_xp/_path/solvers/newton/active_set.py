"""The minimisers of ``grad' (y - x) + (y - x)' Q (y - x) / 2 + lam * g(y)``, for a batch's rows.

It is an active-set method. A round takes Newton's step on a face, the smooth piece of ``g`` that
the signs define, and projects it back onto that face. Many coordinates join and leave in a round,
as in block principal pivoting. Unlike there, a step that would raise its model is cut at the
first kink, so that the rounds cannot cycle.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._backend import Array, HostArray
from ...._optimality import Stationarity
from ...._terms.base import Face
from ..base import BACKTRACK
from .systems import Systems

# A good warm start needs about five rounds. Far more mean that the segment is too long.
MOST_ROUNDS = 40
# A group's norm is curved, so its step may need several cuts. After these it is given up.
_MOST_CUTS = 10
# A model is solved until its error is this fraction of what the tolerance allows.
_GOAL = 0.5
# A violation this much smaller than another is as good as none.
_FAINT = 1e-3
# The groups that may join an empty face, before the divisor in ``_Admission._room``.
_FIRST_ROOM = 6


class Minimisers(NamedTuple):
    y: Array
    errors: HostArray
    # Which models proved not convex, or could not be solved.
    failed: HostArray
    rounds: int


def minimise(systems: Systems, test: Stationarity, errors: HostArray, forcing: float) -> Minimisers:
    """From the points of ``test``, until ``forcing`` times their ``errors`` is left."""
    backend, term, admission = systems.backend, test.term, _Admission(systems)
    y, gradient, violation = test.x, test.gradient, test.violation
    goals = np.maximum(_GOAL, forcing * errors)
    failed, rounds = np.zeros(len(errors), bool), 0
    while (unsolved := (errors > goals) & ~failed).any() and rounds < MOST_ROUNDS:
        admitted = admission.admitted(y, violation)
        # A group that is expanded very near zero moves only along its violation, where its norm
        # is exactly linear.
        face = term.face(y, _FAINT * admitted if term.groups.joined else admitted, systems.diagonal)
        d = systems.solve(face, -admitted, unsolved, goals / errors)
        ascends = unsolved & ~backend.to_host(backend.dot(admitted, d) < 0)
        if ascends.any():
            failed |= ascends
            d = backend.xp.where(backend.asarray(ascends[:, None]) > 0, 0.0, d)
        y, image = _step(systems, face, y, gradient, d, admission)
        gradient = gradient + image
        violation = term.violation(y, gradient, None)
        errors = backend.to_host(test.measure(violation, gradient))
        rounds += 1
    return Minimisers(y, errors, failed, rounds)


def _step(
    systems: Systems, face: Face, y: Array, gradient: Array, d: Array, admission: _Admission
) -> tuple[Array, Array]:
    """Points towards ``y + d`` that lower the models, and the change in their gradients."""
    backend, term, xp = systems.backend, systems.batch.term, systems.backend.xp
    ahead, has_groups = y + d, term.groups.joined
    if face.project is None:
        return ahead, systems.product(d)
    new = face.project(ahead)
    step, clipped = new - y, new != ahead
    image = systems.product(step)
    if not (has_groups or backend.count(clipped)):
        return new, image
    # Without groups the model is quadratic up to the first kink, so one cut is enough.
    for cuts in range(_MOST_CUTS if has_groups else 1):
        rises = ~(backend.dot(gradient + 0.5 * image, step) + term.change(y, new) <= 0)[:, None]
        if not backend.count(rises):
            break
        if cuts:
            d = (BACKTRACK if cuts + 1 < _MOST_CUTS else 0.0) * d
            shorter, clipped = face.project(y + d), clipped & ~rises
        else:
            # The step length at which each coordinate meets its kink.
            lengths = xp.where(clipped, step / d, 1.0)
            if has_groups:  # A whole group leaves when its part along its old direction is gone.
                along, moves = (term.groups.spread(term.groups.sums(face.unit * v)) for v in (y, d))
                lengths = xp.where(along + moves < 0, -along / moves, lengths)
            first = backend.min(lengths)[:, None]
            stops, d = lengths <= first, first * d
            shorter = xp.where(stops, new, face.project(y + d))
            clipped = clipped & (stops | ~rises)
            # These rows have not reached their face's minimiser, so the face may only shrink.
            admission.bar(rises & ~face.free)
        new = xp.where(rises, shorter, new)
        step = new - y
        image = systems.product(step)
    admission.bar(clipped)
    return new, image


class _Admission:
    """Decides which coordinates may leave their kinks in a round."""

    def __init__(self, systems: Systems) -> None:
        self._systems = systems
        self._barred: Array = None

    def bar(self, coordinates: Array) -> None:
        """Keep these out of the next round."""
        self._barred = coordinates if self._barred is None else self._barred | coordinates

    def admitted(self, y: Array, violation: Array) -> Array:
        """``violation``, less the newcomers that are barred or find no room."""
        batch, backend, xp = self._systems.batch, self._systems.backend, self._systems.backend.xp
        if self._barred is not None:
            others = xp.where(self._barred, 0.0, violation)
            has_no_other = backend.largest(others) <= _FAINT * backend.largest(violation)
            violation = xp.where(has_no_other[:, None], violation, others)
            self._barred = None
        if batch.term.smooth:
            return violation
        groups = batch.term.groups
        outside = backend.to_host(groups.sums(xp.abs(y)) == 0)
        # Twice the decrease that each group would gain on its own.
        gains = groups.sums(violation * violation / self._systems.diagonal)
        gains = outside * backend.to_host(gains)
        room = self._room(groups.count - outside.sum(axis=1))
        if (np.count_nonzero(gains, axis=1) <= room).all():
            return violation
        least = np.sort(gains, axis=1)[np.arange(len(room)), -np.minimum(room, groups.count)]
        return violation * groups.spread(backend.asarray(~outside | (gains >= least[:, None])))

    def _room(self, inside: HostArray) -> HostArray:
        """How many groups may join. Correlated ones that join together mostly leave again."""
        batch = self._systems.batch
        room = np.minimum(_FIRST_ROOM + inside, batch.problems.rank - inside)
        limited: HostArray = np.maximum(room // (4 if batch.term.groups.joined else 2), 1)
        return limited
