"""The minimisers of a batch's models, by rounds of Newton steps on faces.

Many coordinates join and leave a face in a round, as in block pivoting. Unlike there, a step that
would raise its model is cut short at the first kink, so that the rounds cannot cycle.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._backend import Array, HostArray
from ...._optimality import Stationarity
from ...._terms.base import Face
from .systems import Systems

MOST_ROUNDS, _MOST_CUTS = 40, 10
# A model is solved until its error is this share of what the tolerance allows.
_GOAL = 0.5


class Minimisers(NamedTuple):
    y: Array
    errors: HostArray
    # Which models proved not convex, or could not be solved.
    failed: HostArray
    rounds: int


def minimise(systems: Systems, test: Stationarity, errors: HostArray, forcing: float) -> Minimisers:
    """From the points of ``test``, until ``forcing`` times their ``errors`` is left."""
    backend, term = systems.backend, test.term
    y, gradient, violation = test.x, test.gradient, test.violation
    goals = np.maximum(_GOAL, forcing * errors)
    failed, gate, rounds = np.zeros(len(errors), bool), _Gate(systems), 0
    while (unsolved := (errors > goals) & ~failed).any() and rounds < MOST_ROUNDS:
        if rounds > 2 and systems.wastes_products(unsolved):
            break
        pull = gate.admitted(y, violation)
        # A faint pull makes a group leave zero along it, where its norm is exactly linear.
        face = term.face(y, 1e-3 * pull if term.groups.joined else pull, systems.diagonal)
        d = systems.solve(face, -pull, unsolved, goals / errors)
        descends = backend.to_host(backend.dot(pull, d) < 0)
        if (astray := unsolved & ~descends).any():
            failed |= astray
            d = backend.xp.where(backend.asarray(astray[:, None]) > 0, 0.0, d)
        y, image = _step(systems, face, y, gradient, d, gate)
        gradient, rounds = gradient + image, rounds + 1
        violation = term.violation(y, gradient, None)
        errors = backend.to_host(test.measure(violation, gradient))
    return Minimisers(y, errors, failed, rounds)


def _step(
    systems: Systems, face: Face, y: Array, gradient: Array, d: Array, gate: _Gate
) -> tuple[Array, Array]:
    """Points towards ``y + d`` that lower the models, and the change in their gradients."""
    backend, term, xp = systems.backend, systems.batch.term, systems.backend.xp
    ahead = y + d
    if face.project is None:
        return ahead, systems.product(d)
    new = face.project(ahead)
    step, clipped, joined = new - y, new != ahead, term.groups.joined
    image = systems.product(step)
    if not (joined or backend.count(clipped)):
        return new, image
    for attempt in range(_MOST_CUTS if joined else 1):
        rises = ~(backend.dot(gradient + 0.5 * image, step) + term.change(y, new) <= 0)[:, None]
        if not backend.count(rises):
            break
        if attempt:  # A group's norm is curved, so any length may be too long.
            d = (0.3 if attempt + 1 < _MOST_CUTS else 0.0) * d
            shorter, clipped = face.project(y + d), clipped & ~rises
        else:
            reaches = xp.where(clipped, step / d, 1.0)
            if joined:  # A whole group leaves when its part along its old direction is gone.
                along, moves = (term.groups.spread(term.groups.sums(face.unit * v)) for v in (y, d))
                reaches = xp.where(along + moves < 0, -along / moves, reaches)
            first = backend.min(reaches)[:, None]
            stops, d = reaches <= first, first * d
            shorter = xp.where(stops, new, face.project(y + d))
            clipped = clipped & (stops | ~rises)
            gate.hold(rises, face.free)
        new = xp.where(rises, shorter, new)
        step = new - y
        image = systems.product(step)
    gate.bar(clipped)
    return new, image


class _Gate:
    """Decides which coordinates may leave their kinks in a round."""

    def __init__(self, systems: Systems) -> None:
        self._systems, self._barred = systems, None

    def hold(self, rows: Array, free: Array) -> None:
        """These rows have not reached their face's minimiser, so the face may only shrink."""
        self._barred = rows & ~free

    def bar(self, clipped: Array) -> None:
        self._barred = clipped if self._barred is None else self._barred | clipped

    def admitted(self, y: Array, violation: Array) -> Array:
        """``violation``, less the newcomers that are barred or find no room."""
        batch, backend = self._systems.batch, self._systems.backend
        xp, barred, self._barred = backend.xp, self._barred, None
        if barred is not None:
            # A row that has nothing else to do is let off.
            others = xp.where(barred, 0.0, violation)
            idle = backend.largest(others) <= 1e-3 * backend.largest(violation)
            violation = xp.where(idle[:, None], violation, others)
        if batch.term.smooth:
            return violation
        groups, rank = batch.term.groups, batch.problems.rank
        outside = backend.to_host(groups.sums(xp.abs(y)) == 0)
        strengths = outside * backend.to_host(
            groups.sums(violation * violation / self._systems.diagonal)
        )
        inside = groups.count - outside.sum(axis=1)
        room = np.maximum(np.minimum(6 + inside, rank - inside) // (4 if groups.joined else 2), 1)
        if (np.count_nonzero(strengths, axis=1) <= room).all():
            return violation
        least = np.sort(strengths, axis=1)[np.arange(len(room)), -np.minimum(room, groups.count)]
        return violation * groups.spread(backend.asarray(~outside | (strengths >= least[:, None])))
