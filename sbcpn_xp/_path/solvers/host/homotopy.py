"""The path of a quadratic model with an L1 norm, followed from kink to kink.

This is the homotopy of Osborne, Presnell and Turlach. Rounding can mislead it on nearly singular
faces.
"""

from __future__ import annotations

import bisect
import operator

import numpy as np

from ...._backend import HostArray, HostBackend
from .objectives import Quadratic

# A column that the face explains up to this share of its square cannot join.
_DEPENDENT = 1e-10
# The rate of a side that has no edge: its slack outlasts any lam.
_FAR = 1e30
_SIDES = np.array([[1.0], [-1.0]])


class _Tableau:
    """A matrix swept on a face, as the matrix less one outer product for each pivot.

    It maps the right side on the face and the step off it, to minus the step on the face and the
    right side off it. Only the rows that pivots need are ever computed.
    """

    def __init__(
        self, objective: Quadratic, ridge: float, units: HostArray, face: HostArray
    ) -> None:
        self._objective, self._units, self._count = objective, units, len(face)
        self._corrections = ridge * units * units
        self._left, self._right = np.empty((2, len(face) + 64, len(units)))
        self._face, places = face, np.arange(len(face))
        if len(face):
            rows = self._left[: len(face)]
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
    objective: Quadratic,
    ridge: float,
    x: HostArray,
    gradient: HostArray,
    thresholds: HostArray,
    lam: float,
    lams: HostArray,
) -> HostArray:
    """The minimisers at the falling ``lams``, as rows, from the minimiser ``x`` at ``lam``.

    ``thresholds`` has two rows: the gradient and minus the gradient, for each unit of ``lam``,
    beyond which a coordinate leaves zero.
    """
    diagonal, gradient = objective.diagonal + ridge, gradient + ridge * x
    lam = max(lam, lams[0])
    units = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    # In units where the diagonal and the first lam are 1.
    scale = lam * float(np.max(units * np.where(np.isfinite(thresholds), thresholds, 0.0))) or 1.0
    limits = np.minimum(thresholds * (units * (lam / scale)), _FAR)
    x, gradient, goals = x / (units * scale), gradient * (units / scale), (lams / lam).tolist()
    free = (limits == 0).all(axis=0)
    inside = (x != 0) & (diagonal > 0)
    tableau = _Tableau(objective, ridge, units, inside.nonzero()[0])
    # ``signs`` marks the side on which a coordinate's slack is its own size.
    signs = _SIDES * (_SIDES * x > 0)
    pulls = np.where(inside, np.where(x > 0, limits[1], -limits[0]), 0.0)
    edges = np.where(inside, _FAR * (signs == 0), np.where(free, _FAR, limits))
    slacks = np.maximum(edges - _SIDES * np.where(inside, -x, gradient), 1e-300)
    image, now, done, passed = tableau.image(pulls), 1.0, 0, []
    size, budget = len(x), 4 * len(x) + 50
    while True:
        rates = edges + _SIDES * image
        speeds = rates / slacks
        event = int(speeds.argmax())
        speed, budget = speeds.item(event), budget - 1
        step = 1 / speed if speed > 0 and budget > 0 else now
        if goals[done] >= now - step:
            reached = bisect.bisect_right(goals, step - now, key=operator.neg)
            passed.append((signs * slacks, signs * rates, now, reached - done))
            done = reached
            if done == len(goals):
                break
        now, slacks = now - step, np.maximum(slacks - step * rates, 1e-300)
        side, j = divmod(event, size)
        row, joins = tableau.row(j), not signs.item(event)
        pivot = row.item(j)
        if joins and not pivot > _DEPENDENT:
            edges[:, j], slacks[:, j] = _FAR, now * _FAR
            continue
        if not pivot:
            budget = 0
            continue
        # A gradient at its upper limit sends the coordinate down, and so onto the other side.
        pull = (2 * side - 1) * limits.item(event) if joins else pulls.item(j)
        change = ((pull if joins else 0.0) - image.item(j)) / pivot
        image += change * row
        image[j], pulls[j] = -change if joins else pull + change, pull
        tableau.pivot(j, row, pivot, joins)
        if joins:
            signs[1 - side, j], edges[side, j], edges[1 - side, j] = 2 * side - 1, _FAR, 0.0
            slacks[side, j], slacks[1 - side, j] = now * _FAR, 1e-300
        else:
            signs[side, j], edges[:, j] = 0.0, limits[:, j]
            slacks[side, j], slacks[1 - side, j] = now * (limits.item(event) + abs(pull)), 1e-300
    starts, rates, tops, counts = (np.array(part) for part in zip(*passed, strict=True))
    starts, rates, tops = (
        a.repeat(counts, axis=0) for a in (starts.sum(axis=1), rates.sum(axis=1), tops)
    )
    path: HostArray = (starts - (tops - goals)[:, None] * rates) * (units * scale)
    return path
