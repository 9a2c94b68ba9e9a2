"""The group lasso's path: ``min tr(x' Q x) / 2 + tr(q' x) + lam * sum_g r_g ||x_g||``.

It uses the variational form that Bach, Jenatton, Mairal and Obozinski describe:

    lam * r * ||x|| = min over s >= 0 of (s * (lam * r)**2 + ||x||**2 / s) / 2.

For given scales ``s`` the best ``x`` solves a ridge problem, for all outputs at once. What is left
is smooth and convex in ``s``, and is minimised by projected Newton steps.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...._backend import HostArray, HostBackend
from ..base import BACKTRACK

# A lam mostly takes two or three steps, and no cut.
_MOST_STEPS, _MOST_CUTS = 25, 6
# A group joins with this ``s`` times its curvature: too little to move any other.
_SEED = 1e-8
# The relative shift of Newton's matrix, which is singular if two groups are copies.
_SHIFT = 1e-7
# The times that a step is solved again without the scales that it would make negative.
_MOST_PROJECTIONS = 3
_HOST = HostBackend()


@dataclass
class Model:
    """``Q``, ``q``, the group of each row of ``x``, and ``r``. ``x`` has a column an output."""

    gram: HostArray
    linear: HostArray
    labels: HostArray
    radii: HostArray
    # For an elastic net, what each unit of lam adds to the diagonal of Q.
    convexity: HostArray | None = None

    def at(self, lam: float) -> Model:
        if self.convexity is None:
            return self
        return replace(self, gram=_HOST.add_diagonal(self.gram.copy(), lam * self.convexity))

    def norms(self, rows: HostArray) -> HostArray:
        return np.sqrt(np.bincount(self.labels, np.vecdot(rows, rows), len(self.radii)))


class _RidgeFit:
    """The best ``x`` for the scales ``s``. ``inverts`` says that its Hessian will be needed."""

    def __init__(self, model: Model, s: HostArray, lam: float, inverts: bool) -> None:
        self.s, each = s, s[model.labels]
        face = self.face = each.nonzero()[0]
        rows, linear = model.gram.take(face, 0), model.linear.take(face, 0)
        self._ridges = 1 / each[face]
        self._matrix = _HOST.add_diagonal(rows.take(face, 1), self._ridges)
        self._inverse = self._inverted() if inverts else None
        self.x = -(self._inverse @ linear if inverts else _HOST.solve(self._matrix, linear))
        self.gradient = model.linear + rows.T @ self.x
        # Each group's gradient over its KKT bound, which is 1 on the face of a minimiser.
        self.ratios = model.norms(self.gradient) / (lam * model.radii)
        self.error = float(np.where(s > 0, np.abs(self.ratios - 1), self.ratios - 1).max())
        # Twice the objective in s.
        self.value = np.vdot(linear, self.x) + np.square(lam * model.radii[s > 0]) @ s[s > 0]

    def _inverted(self) -> HostArray:
        inverse: HostArray = _HOST.solve(self._matrix, np.eye(len(self.face)))
        return inverse

    def hessian(self, model: Model) -> HostArray:
        """In the nonzero ``s``: ``(D - D (Q + D)^-1 D) * (grad grad')``, summed by groups."""
        inverse = self._inverted() if self._inverse is None else self._inverse
        gradient, ridges = self.gradient[self.face], self._ridges
        hessian: HostArray = _HOST.add_diagonal(-ridges * inverse * ridges[:, None], ridges)
        hessian *= gradient @ gradient.T
        if len(model.radii) < len(model.labels):
            members = model.labels[self.face, None] == self.s.nonzero()[0]
            hessian = members.T @ hessian @ members
        shifted: HostArray = _HOST.add_diagonal(hessian, _SHIFT * hessian.diagonal())
        return shifted


def follow(
    model: Model, x: HostArray, lam: float, lams: HostArray, tol: float, largest_face: float
) -> list[HostArray]:
    """The minimisers at ``lams`` as far as they can be found, from ``x`` at ``lam``."""
    seeds = _SEED / np.bincount(model.labels, model.gram.diagonal())
    found, recent = [], [(lam, model.norms(x))]
    for now in lams.tolist():
        # The groups' norms are extrapolated, by at most twice their last move.
        (earlier, before), (latest, last) = recent[0], recent[-1]
        steps = (now - latest) / (latest - earlier) if abs(latest - earlier) > 1e-3 * now else 0.0
        norms = np.maximum(last + min(max(steps, 0.0), 2.0) * (last - before), 0.0)
        fit = _minimiser(model.at(now), norms / (now * model.radii), now, seeds, tol)
        if fit is None:
            break
        x = np.zeros_like(x)
        x[fit.face] = fit.x
        found.append(x)
        recent = [recent[-1], (now, fit.s * (now * model.radii))]
        if len(fit.face) > largest_face:
            break
    return found


def _minimiser(
    model: Model, s: HostArray, lam: float, seeds: HostArray, tol: float
) -> _RidgeFit | None:
    fit = _RidgeFit(model, s, lam, inverts=False)
    for _ in range(_MOST_STEPS):
        if not fit.error > tol:
            return fit if fit.error <= tol else None
        joining = ((fit.s == 0) & (fit.ratios > 1 + tol)).nonzero()[0]
        if len(joining):  # The worst violators, so that the face grows by at most a quarter.
            room = 3 + np.count_nonzero(fit.s) // 4
            joining = joining[np.argsort(-fit.ratios[joining])[:room]]
            s = fit.s.copy()
            s[joining] = seeds[joining]
            fit = _RidgeFit(model, s, lam, inverts=True)
        step = _step(model, fit, lam)
        for _ in range(_MOST_CUTS):
            trial = _RidgeFit(model, np.maximum(fit.s + step, 0.0), lam, inverts=False)
            # Near the minimiser the value's fall is lost in rounding, but the error's is not.
            if trial.value < fit.value or trial.error < 0.5 * fit.error:
                break
            step = BACKTRACK * step
        else:
            return None
        fit = trial
    return None


def _step(model: Model, fit: _RidgeFit, lam: float) -> HostArray:
    """Newton's step on ``1 / ratios = 1``, which is nearly linear in ``s``."""
    inside, hessian = fit.s.nonzero()[0], fit.hessian(model)
    s, ratios = fit.s[inside], fit.ratios[inside]
    rhs = np.square(lam * model.radii[inside] * ratios) * (ratios - 1)
    step, leaving = _HOST.solve(hessian, rhs), np.zeros(len(s), bool)
    for _ in range(_MOST_PROJECTIONS):
        if not (crossed := s + step < 0).any():
            break
        leaving |= crossed
        kept, step = (~leaving).nonzero()[0], -s * leaving
        step[kept] = _HOST.solve(_HOST.submatrix(hessian, kept), (rhs - hessian @ step)[kept])
    whole = np.zeros(len(fit.s))
    whole[inside] = step
    return whole
