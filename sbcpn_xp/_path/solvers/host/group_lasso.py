"""The path of a quadratic model with norms on groups, by Newton steps on the groups' sizes.

A norm is the least of ``(s * radius**2 + ||x||**2 / s) / 2`` over ``s >= 0``. For given ``s`` the
best ``x`` solves a ridge problem, for all outputs at once, and what is left is smooth and convex
in ``s``. Bach, Jenatton, Mairal and Obozinski describe this variational form.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...._backend import HostArray, HostBackend

_MOST_STEPS, _MOST_CUTS = 25, 6
# A group joins with this ``s`` times its curvature: too little to move any other.
_SEED = 1e-8
_HOST = HostBackend()


@dataclass
class Grouped:
    """``tr(x' gram x) / 2 + tr(pull' x) + lam * sum(radii * norms)``; ``x`` has a row a label."""

    gram: HostArray
    pull: HostArray
    labels: HostArray
    radii: HostArray

    def norms(self, rows: HostArray) -> HostArray:
        return np.sqrt(np.bincount(self.labels, np.vecdot(rows, rows), len(self.radii)))


class _Ridge:
    """The best ``x`` for the sizes ``s``."""

    def __init__(self, model: Grouped, s: HostArray, lam: float, inverts: bool) -> None:
        self.s, each = s, s[model.labels]
        face = self.face = each.nonzero()[0]
        rows, pull = model.gram.take(face, 0), model.pull.take(face, 0)
        self._shifts = 1 / each[face]
        self._matrix = _HOST.add_diagonal(rows.take(face, 1), self._shifts)
        self._inverse = self._inverted() if inverts else None
        self.x = -(self._inverse @ pull if inverts else _HOST.solve(self._matrix, pull))
        self.gradient = model.pull + rows.T @ self.x
        # Each group's pull over what its norm bears, which is 1 on the face of a minimiser.
        self.ratios = model.norms(self.gradient) / (lam * model.radii)
        self.error = float(np.where(s > 0, np.abs(self.ratios - 1), self.ratios - 1).max())
        self.value = np.vdot(pull, self.x) + np.square(lam * model.radii[s > 0]) @ s[s > 0]

    def _inverted(self) -> HostArray:
        inverse: HostArray = _HOST.solve(self._matrix, np.eye(len(self.face)))
        return inverse

    def hessian(self, model: Grouped) -> HostArray:
        """In the nonzero ``s``."""
        inverse = self._inverted() if self._inverse is None else self._inverse
        pulls, shifts = self.gradient[self.face], self._shifts
        hessian: HostArray = _HOST.add_diagonal(-shifts * inverse * shifts[:, None], shifts)
        hessian *= pulls @ pulls.T
        if len(model.radii) < len(model.labels):
            problem = model.labels[self.face, None] == self.s.nonzero()[0]
            hessian = problem.T @ hessian @ problem
        return _HOST.add_diagonal(hessian, 1e-7 * hessian.diagonal())  # type: ignore[no-any-return]


def follow(
    model: Grouped, x: HostArray, lam: float, lams: HostArray, tol: float, largest_face: int
) -> list[HostArray]:
    """The minimisers at ``lams`` as far as they can be found, from ``x`` at ``lam``."""
    seeds = _SEED / np.bincount(model.labels, model.gram.diagonal())
    found, trail = [], [(lam, model.norms(x))]
    for now in lams.tolist():
        (earlier, before), (latest, last) = trail[0], trail[-1]
        reach = (now - latest) / (latest - earlier) if abs(latest - earlier) > 1e-3 * now else 0.0
        sizes = np.maximum(last + min(max(reach, 0.0), 2.0) * (last - before), 0.0)
        point = _minimiser(model, sizes / (now * model.radii), now, seeds, tol)
        if point is None:
            break
        x = np.zeros_like(x)
        x[point.face] = point.x
        found.append(x)
        trail = [trail[-1], (now, point.s * (now * model.radii))]
        if len(point.face) > largest_face:
            break
    return found


def _minimiser(
    model: Grouped, s: HostArray, lam: float, seeds: HostArray, tol: float
) -> _Ridge | None:
    point = _Ridge(model, s, lam, inverts=False)
    for _ in range(_MOST_STEPS):
        if not point.error > tol:
            return point if point.error <= tol else None
        joining = ((point.s == 0) & (point.ratios > 1 + tol)).nonzero()[0]
        if len(joining):
            room, s = 3 + np.count_nonzero(point.s) // 4, point.s.copy()
            joining = joining[np.argsort(-point.ratios[joining])[:room]]
            s[joining] = seeds[joining]
            point = _Ridge(model, s, lam, inverts=True)
        step = _step(model, point, lam)
        for _ in range(_MOST_CUTS):
            trial = _Ridge(model, np.maximum(point.s + step, 0.0), lam, inverts=False)
            if trial.value < point.value or trial.error < 0.5 * point.error:
                break
            step = 0.3 * step
        else:
            return None
        point = trial
    return None


def _step(model: Grouped, point: _Ridge, lam: float) -> HostArray:
    """Newton's step on the pulls' reciprocals, which are nearly linear in ``s``."""
    inside, hessian = point.s.nonzero()[0], point.hessian(model)
    s, ratios = point.s[inside], point.ratios[inside]
    rhs, leaving = np.square(lam * model.radii[inside] * ratios) * (ratios - 1), s < 0
    step = _HOST.solve(hessian, rhs)
    for _ in range(3):
        if not (crossed := s + step < 0).any():
            break
        leaving |= crossed
        kept, step = (~leaving).nonzero()[0], -s * leaving
        step[kept] = _HOST.solve(_HOST.submatrix(hessian, kept), (rhs - hessian @ step)[kept])
    whole = np.zeros(len(point.s))
    whole[inside] = step
    return whole
