"""The lasso's path: ``min x' Q x / 2 + q' x + lam * sum(threshold * |x|)`` as ``lam`` falls.

This is the homotopy of Osborne, Presnell and Turlach, also known as LARS. Between two
breakpoints, the coordinates on the face and the gradients off it are linear in ``lam``. Each has
a *slack*: its distance from zero, or from its bound. A breakpoint is where a slack runs out, and
costs one pivot. Rounding can mislead the method on nearly singular faces.
"""

from __future__ import annotations

import bisect
import operator
from typing import NamedTuple

import numpy as np

from ...._backend import HostArray, HostBackend
from .objectives import Quadratic

# A column that the face explains up to this fraction of its square cannot join.
_DEPENDENT = 1e-10
# The bound of a side that has none, whose slack outlasts any lam; and the least slack.
_FAR, _TINY = 1e30, 1e-300
# Arrays of two rows have one for the gradient's upper side, and one for its lower.
_SIDES = np.array([[1.0], [-1.0]])


class Minimiser(NamedTuple):
    x: HostArray
    gradient: HostArray
    lam: float


class _Tableau:
    """``Q`` swept on a face, kept as ``Q + diag(corrections) - left' right``.

    It maps the right side on the face and the step off it, to minus the step on the face and the
    right side off it. Each pivot adds a row to both factors, so only the rows that pivots need
    are ever computed.
    """

    def __init__(
        self, objective: Quadratic, ridge: float, units: HostArray, face: HostArray
    ) -> None:
        self._objective, self._units, self._face = objective, units, face
        self._corrections = ridge * units * units
        self._count = len(face)
        self._left, self._right = np.empty((2, len(face) + 64, len(units)))
        if len(face):
            rows, places = self._left[: len(face)], np.arange(len(face))
            np.multiply(objective.rows(face) * units, units[face, None], out=rows)
            rows[places, face] += self._corrections[face] + 1e-3 * _DEPENDENT
            inverse = HostBackend().solve(rows[:, face], np.eye(len(face)))
            rows[places, face] -= 1
            np.matmul(inverse, rows, out=self._right[: len(face)])
            self._corrections[face] -= 2

    def image(self, rhs: HostArray) -> HostArray:
        """Before any pivot, for a right side on the face and no step off it."""
        image: HostArray = rhs[self._face] @ self._right[: self._count]
        return image - rhs

    def row(self, j: int) -> HostArray:
        row: HostArray = self._objective.rows(j) * (self._units.item(j) * self._units)
        row -= self._left[: self._count, j] @ self._right[: self._count]
        row[j] += self._corrections[j]
        return row

    def pivot(self, j: int, row: HostArray, pivot: float, joins: bool) -> None:
        if self._count == len(self._left):
            self._left, self._right = (np.concatenate([a, a]) for a in (self._left, self._right))
        row[j] += -1 if joins else 1
        self._left[self._count] = row
        np.divide(row, pivot, out=self._right[self._count])
        self._corrections[j] += -2 if joins else 2
        self._count += 1


def follow(
    objective: Quadratic, ridge: float, thresholds: HostArray, start: Minimiser, lams: HostArray
) -> HostArray:
    """The minimisers at the falling ``lams``, as rows.

    ``thresholds`` has two rows: the gradient and minus the gradient, for each unit of ``lam``,
    beyond which a coordinate leaves zero.
    """
    # 1. Change to units in which the diagonal, the first lam and the largest bound are 1.
    diagonal, lam = objective.diagonal + ridge, max(start.lam, lams[0])
    units = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    scale = lam * float(np.max(units * np.where(np.isfinite(thresholds), thresholds, 0.0))) or 1.0
    limits = np.minimum(thresholds * (units * (lam / scale)), _FAR)
    x = start.x / (units * scale)
    gradient = (start.gradient + ridge * start.x) * (units / scale)
    goals = (lams / lam).tolist()

    # 2. Set up the slacks. On the face, ``signs`` marks the side whose slack is |x|.
    inside = (x != 0) & (diagonal > 0)
    is_unpenalised = (limits == 0).all(axis=0)
    signs = _SIDES * (_SIDES * x > 0)
    subgradient = np.where(inside, np.where(x > 0, limits[1], -limits[0]), 0.0)
    bounds = np.where(inside, _FAR * (signs == 0), np.where(is_unpenalised, _FAR, limits))
    slacks = np.maximum(bounds - _SIDES * np.where(inside, -x, gradient), _TINY)
    tableau = _Tableau(objective, ridge, units, inside.nonzero()[0])
    image = tableau.image(subgradient)

    # 3. Go from breakpoint to breakpoint. Rounding could make them cycle, so they are limited:
    # then the last piece is simply extended, and fails the KKT check.
    now, done, pieces = 1.0, 0, []
    size, pivots_left = len(x), 4 * len(x) + 50
    while True:
        rates = bounds + _SIDES * image  # How fast each slack shrinks as lam falls.
        speeds = rates / slacks
        event = int(speeds.argmax())
        speed = speeds.item(event)
        pivots_left -= 1
        step = 1 / speed if speed > 0 and pivots_left > 0 else now
        if goals[done] >= now - step:
            reached = bisect.bisect_right(goals, step - now, key=operator.neg)
            pieces.append((signs * slacks, signs * rates, now, reached - done))
            done = reached
            if done == len(goals):
                break
        now -= step
        slacks = np.maximum(slacks - step * rates, _TINY)
        side, j = divmod(event, size)
        row, joins = tableau.row(j), not signs.item(event)
        pivot = row.item(j)
        if joins and not pivot > _DEPENDENT:
            bounds[:, j], slacks[:, j] = _FAR, now * _FAR
            continue
        if not pivot:
            pivots_left = 0
            continue
        # A gradient at its upper bound sends the coordinate down, and so onto the other side.
        own = (2 * side - 1) * limits.item(event) if joins else subgradient.item(j)
        change = ((own if joins else 0.0) - image.item(j)) / pivot
        image += change * row
        image[j] = -change if joins else own + change
        subgradient[j] = own
        tableau.pivot(j, row, pivot, joins)
        slacks[1 - side, j] = _TINY
        if joins:
            signs[1 - side, j] = 2 * side - 1
            bounds[side, j], bounds[1 - side, j] = _FAR, 0.0
            slacks[side, j] = now * _FAR
        else:
            signs[side, j] = 0.0
            bounds[:, j] = limits[:, j]
            slacks[side, j] = now * (limits.item(event) + abs(own))

    # 4. Read each goal off its linear piece.
    starts, rates, tops, counts = (np.array(part) for part in zip(*pieces, strict=True))
    starts, rates = starts.sum(axis=1), rates.sum(axis=1)  # Only one side of each is signed.
    starts, rates, tops = (a.repeat(counts, axis=0) for a in (starts, rates, tops))
    path: HostArray = (starts - (tops - goals)[:, None] * rates) * (units * scale)
    return path
