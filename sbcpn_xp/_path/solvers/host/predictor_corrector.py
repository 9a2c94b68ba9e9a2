"""A path of any loss with a penalty on single coordinates, by Newton steps on its face.

Each ``lam`` starts from the last, so a nonconvex path follows its branch.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...._backend import HostArray, HostBackend
from ...._backend.base import Map
from ...._terms.concave import Concave
from .objectives import Objective

_MOST_STEPS, _MOST_CUTS = 60, 8
# Where pulls are out of balance by more than this share of lam, a step's fall is checked.
# So is that of all corrections but the first, which could cycle between the bends of a loss.
_SURE = 0.1
# A first correction of up to this many times what is allowed keeps the last step's factor.
_TOUCH_UP = 20
_HOST = HostBackend()


@dataclass
class Settings:
    """The penalty and the accuracy, for each unit of ``lam``."""

    # Two rows: the gradient, and minus it, beyond which a coordinate leaves zero.
    thresholds: HostArray
    convexity: HostArray | None
    concave: Concave | None
    # The violation to allow.
    allowed: HostArray
    # The model's ridge, which does not scale with lam.
    ridge: HostArray | None
    # The most coordinates that leave a face regular, and the most that a scout can afford.
    rank: int
    largest_face: int
    # Whether the last coordinate is the only intercept.
    ends_in_level: bool


class PredictorCorrector:
    def __init__(self, objective: Objective, settings: Settings, x: HostArray) -> None:
        self._objective, self._settings, self._x = objective, settings, x.copy()
        self._free = (settings.thresholds == 0).all(axis=0)
        self._blend, self._model = 0.0, np.empty((0, 0))
        self._inside, self._signs = (x != 0) | self._free, np.sign(x) * ~self._free
        # The range in which each pull is balanced: one value on the face.
        down, up = settings.thresholds
        self._high = np.where(self._signs > 0, -up, down)
        self._low = np.where(self._signs < 0, down, -up)
        self._gather()
        # How far each pull lay outside its range at the last two lams, in units of what is allowed.
        self._before = self._last = np.full(len(x), np.nan)
        self._gradient = objective.gradient(x[self._face], self._face)
        # The model's error over the last lam's first step, which the next will nearly repeat.
        self._drift = np.zeros(len(x))

    def _gather(self) -> None:
        face = self._face = self._inside.nonzero()[0]
        self._face_slopes, self._face_signs = -self._high[face], self._signs[face]
        self._factored: Map | None = None

    def points(self, lams: HostArray) -> list[HostArray]:
        """As far as they can be found."""
        found: list[HostArray] = []
        ratios = lams[1:] / lams[:-1]
        # Where the grid keeps its pace, one lam's step tells what the next one's will do.
        steady = np.abs(ratios[1:] - ratios[:-1]) < 0.2 * np.abs(1 - ratios[1:])
        paces = [False, *steady[:1].tolist(), *steady.tolist(), False]
        for lam, is_steady in zip(lams.tolist(), paces, strict=False):
            if len(self._face) > self._settings.largest_face or not self._solve(lam, is_steady):
                break
            found.append(self._x.copy())
            if self._settings.ends_in_level and self._model[-1, -1] > 0:
                # This mostly spares the check a round of its own levelling.
                found[-1][-1] -= self._gradient[-1] / self._model[-1, -1]
        return found

    def _pulls(self, lam: float) -> HostArray:
        """The gradient of all but the L1 norm, in units of ``lam``."""
        settings, x = self._settings, self._x
        gradient = self._gradient if settings.ridge is None else self._gradient + settings.ridge * x
        pulls = gradient / lam
        if settings.convexity is not None:
            pulls += settings.convexity * x
        if settings.concave is not None:
            pulls += settings.concave.derivative(x / lam)
        return pulls

    def _solve(self, lam: float, is_steady: bool) -> bool:
        pulls, allowed, self._factored = self._pulls(lam), self._settings.allowed, None
        if is_steady:
            # Coordinates that are about to pull join at once, which saves a step.
            ahead = self._last - self._before
            ahead += self._last
            if ahead[ahead.argmax()] > 2:
                self._admit(pulls, ahead)
        else:
            self._drift[:] = 0
        if len(self._face):
            face = self._face
            drift = self._drift[face] + self._face_slopes
            pulls = self._step(lam, pulls[face] + drift, pulls, trusting=True)
            if self._face is face:
                self._drift[face] = pulls[face] + drift
        for step in range(_MOST_STEPS):
            excess = np.maximum(pulls - self._high, self._low - pulls)
            excess /= allowed
            worst = excess[excess.argmax()]
            if not worst > 1:
                self._before, self._last, self._objective.is_calm = self._last, excess, step < 2
                if step > 2:  # So rough a step tells less of the next.
                    self._drift *= 0.5
                return bool(worst <= 1)
            if step or worst > _TOUCH_UP:
                self._factored, self._objective.is_calm = None, False
            self._admit(pulls, excess)
            pulls = self._step(lam, pulls[self._face] + self._face_slopes, pulls, trusting=not step)
        return False

    def _admit(self, pulls: HostArray, excess: HostArray) -> None:
        """Let the strongest of the coordinates that pull away from zero join the face."""
        excess[self._face] = 0
        joining = (excess > 1).nonzero()[0]
        if len(joining):
            size = len(self._face)
            room = max(min(3 + size // 4, (self._settings.rank - size) // 2), 1)
            if len(joining) > room:
                joining = joining[np.argsort(-excess[joining])[:room]]
            # A newcomer's drift will be like the others'.
            typical = self._drift[self._face].dot(self._face_signs) / max(size, 1)
            for j in joining.tolist():
                high, low = self._high.item(j), self._low.item(j)
                rises = pulls.item(j) - high < low - pulls.item(j)
                self._high[j] = self._low[j] = low if rises else high
                self._signs[j], self._inside[j] = 1 if rises else -1, True
                self._drift[j] = typical if rises else -typical
            self._gather()

    def _release(self) -> None:
        """Take the coordinates that are at zero off the face."""
        for j in self._face[(self._x[self._face] == 0) & (self._face_signs != 0)].tolist():
            down, up = self._settings.thresholds[:, j]
            self._high[j], self._low[j] = down, -up
            self._signs[j] = self._drift[j] = self._inside[j] = 0
        self._gather()

    def _step(self, lam: float, residual: HostArray, pulls: HostArray, trusting: bool) -> HostArray:
        """One step that lowers the objective, with the pulls after it."""
        face, start = self._face, self._x[self._face]
        if not len(face):
            return pulls
        end, left = self._direction(lam, start, residual)
        sure = trusting and not self._blend and residual.dot(residual) <= _SURE**2 * len(face)
        cuts = 0
        while True:
            self._x[face] = end
            self._gradient = self._objective.gradient(end, face)
            after = self._pulls(lam)
            # The trapezoid rule on slopes, which is exact for a quadratic.
            if sure or ((pulls + after)[face] + 2 * self._face_slopes).dot(end - start) <= 0:
                break
            if (cuts := cuts + 1) == _MOST_CUTS:
                break
            end = start + 0.3 * (end - start)
        if cuts:
            self._blend = min(max(6 * self._blend, 0.05), 1.0)
        elif self._blend:
            self._blend = 0.1 * self._blend if self._blend > 1e-2 else 0.0
        if left or cuts:
            self._release()
        return after

    def _direction(self, lam: float, x: HostArray, residual: HostArray) -> tuple[HostArray, bool]:
        """The model's minimiser within the face's signs, and whether a coordinate met zero."""
        rhs, left = -lam * residual, False
        while True:
            if self._factored is None:
                self._model = self._model if left else self._matrix(lam)
                self._factored = _HOST.small_cholesky(self._model)
            if self._factored is None:
                if left or self._blend >= 1:
                    return x, left
                self._blend = min(max(30 * self._blend, 1e-3), 1.0)
                continue
            step = self._factored(rhs)
            end = x + step
            sizes = end * self._face_signs
            if not sizes[sizes.argmin()] < 0:
                return end, left
            crossed = (sizes < 0).nonzero()[0]
            reaches = -x[crossed] / step[crossed]
            j, reach = crossed[reaches.argmin()], reaches.min()
            x, rhs, left, self._factored = x + reach * step, (1 - reach) * rhs, True, None
            x[j] = rhs[j] = self._model[j] = self._model[:, j] = 0
            self._model[j, j] = 1

    def _matrix(self, lam: float) -> HostArray:
        settings, face = self._settings, self._face
        matrix = self._objective.hessian(face, self._blend)
        diagonal = matrix.ravel()[:: len(face) + 1]
        # It keeps a singular face solvable, whose long step then ends at the next kink.
        diagonal *= 1 + 1e-11
        if settings.ridge is not None:
            diagonal += settings.ridge[face]
        if settings.convexity is not None:
            diagonal += lam * settings.convexity[face]
        if settings.concave is not None and self._blend < 1:
            bends = settings.concave.second_derivative(self._x / lam)[face]
            diagonal += (1 - self._blend ** (1 / 3)) * bends
        return matrix
