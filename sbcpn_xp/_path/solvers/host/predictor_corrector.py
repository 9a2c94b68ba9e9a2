"""A path of ``min f(x) + lam * g(x)``, for any loss and a penalty on single coordinates.

It is a predictor-corrector method, as in Park and Hastie's for generalised linear models. On the
face, the set of nonzero coordinates, the KKT conditions are the smooth equations

    grad f(x) / lam + sign(x) * threshold = 0.

One Newton step on them predicts the next ``lam``'s point. Further steps correct it, and let
violating coordinates join. Each ``lam`` starts from the last, so a nonconvex path keeps its branch.
All gradients here are in units of ``lam``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...._backend import HostArray, HostBackend
from ...._backend.base import Map
from ...._linalg import adapted_blend
from ...._terms.concave import Concave
from ..base import BACKTRACK
from .objectives import Objective

# A lam mostly takes one or two steps, but a jump to another branch may take dozens.
_MOST_STEPS, _MOST_CUTS = 60, 8
# A step is checked for descent if the equations' root mean square residual is above this. So are
# all corrections but the first, which could cycle between the pieces of a loss like Huber's.
_TRUSTED_RESIDUAL = 0.1
# A first correction of up to this many times the tolerance keeps the predictor's factor.
_SMALL_CORRECTION = 20
# Below this the blend is dropped, so that Newton's quadratic convergence returns.
_LEAST_BLEND = 3e-3
# It keeps a singular face solvable, whose long step then ends at the next kink.
_SHIFT = 1e-11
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
    # The largest face that can be regular, and the face at which to stop.
    rank: int
    largest_face: float
    # Whether the last coordinate is the only intercept.
    ends_in_intercept: bool


class PredictorCorrector:
    def __init__(self, objective: Objective, settings: Settings, x: HostArray) -> None:
        self._objective, self._settings, self._x = objective, settings, x.copy()
        is_unpenalised = (settings.thresholds == 0).all(axis=0)
        self._inside = (x != 0) | is_unpenalised
        self._signs = np.sign(x) * ~is_unpenalised
        # The KKT conditions say that each gradient lies from low to high: one value on the face.
        down, up = settings.thresholds
        self._high = np.where(self._signs > 0, -up, down)
        self._low = np.where(self._signs < 0, down, -up)
        self._gather_face()
        # The weight of the IRLS matrix in Newton's, and the last such matrix.
        self._blend = 0.0
        self._matrix = np.empty((0, 0))
        # Each violation at the last two lams, in units of what is allowed. Negative is slack.
        self._violations_before = self._violations = np.full(len(x), np.nan)
        # The residual that the last predictor left. The next one will nearly repeat it.
        self._bias = np.zeros(len(x))
        self._loss_gradient = objective.gradient(x[self._face], self._face)

    def _gather_face(self) -> None:
        face = self._face = self._inside.nonzero()[0]
        self._face_signs = self._signs[face]
        self._subgradient = -self._high[face]
        self._factor: Map | None = None

    def points(self, lams: HostArray) -> list[HostArray]:
        """As far as they can be found."""
        found: list[HostArray] = []
        # Where the grid keeps its ratio to a fifth, one lam's step tells what the next will do.
        ratios = lams[1:] / lams[:-1]
        steady = (np.abs(ratios[1:] - ratios[:-1]) < 0.2 * np.abs(1 - ratios[1:])).tolist()
        # The second lam has only one ratio behind it, so it goes by the third's test, if any.
        steady = [False, steady[0] if steady else False, *steady]
        for lam, is_steady in zip(lams.tolist(), steady, strict=False):
            if len(self._face) > self._settings.largest_face or not self._solve(lam, is_steady):
                break
            found.append(self._x.copy())
            if self._settings.ends_in_intercept and self._matrix[-1, -1] > 0:
                # A step on the intercept alone, which mostly spares the KKT check its own.
                found[-1][-1] -= self._loss_gradient[-1] / self._matrix[-1, -1]
        return found

    def _gradient(self, lam: float) -> HostArray:
        """That of all terms but the L1 norm."""
        settings, x, gradient = self._settings, self._x, self._loss_gradient
        gradient = (gradient if settings.ridge is None else gradient + settings.ridge * x) / lam
        if settings.convexity is not None:
            gradient += settings.convexity * x
        if settings.concave is not None:
            gradient += settings.concave.derivative(x / lam)
        return gradient

    def _solve(self, lam: float, is_steady: bool) -> bool:
        gradient = self._predict(lam, is_steady)
        for corrections in range(_MOST_STEPS):
            violations = np.maximum(gradient - self._high, self._low - gradient)
            violations /= self._settings.allowed
            worst = violations[violations.argmax()]  # Several times faster than max().
            if not worst > 1:
                self._violations_before, self._violations = self._violations, violations
                self._objective.may_reuse_hessian = corrections < 2
                if corrections > 2:  # So rough a step tells less of the next.
                    self._bias *= 0.5
                return bool(worst <= 1)
            if corrections or worst > _SMALL_CORRECTION:
                self._factor = None
                self._objective.may_reuse_hessian = False
            self._admit(gradient, violations)
            residual = gradient[self._face] + self._subgradient
            gradient = self._step(lam, residual, gradient, may_trust=not corrections)
        return False

    def _predict(self, lam: float, is_steady: bool) -> HostArray:
        """The first step at ``lam``, and the gradient after it."""
        gradient, self._factor = self._gradient(lam), None
        if is_steady:
            # Coordinates whose extrapolated violation is clear join at once, which saves a step.
            ahead = self._violations - self._violations_before
            ahead += self._violations
            if ahead[ahead.argmax()] > 2:
                self._admit(gradient, ahead)
        else:
            self._bias[:] = 0
        if len(face := self._face):
            target = self._bias[face] + self._subgradient
            gradient = self._step(lam, gradient[face] + target, gradient, may_trust=True)
            if self._face is face:
                self._bias[face] = gradient[face] + target
        return gradient

    def _admit(self, gradient: HostArray, violations: HostArray) -> None:
        """Let the worst violators join the face."""
        violations[self._face] = 0
        joining, size = (violations > 1).nonzero()[0], len(self._face)
        if not len(joining):
            return
        # Correlated columns that join together mostly leave again, so the face grows by a quarter.
        room = max(min(3 + size // 4, (self._settings.rank - size) // 2), 1)
        if len(joining) > room:
            joining = joining[np.argsort(-violations[joining])[:room]]
        # A newcomer's bias will be like the others'.
        bias = self._bias[self._face].dot(self._face_signs) / max(size, 1)
        for j in joining.tolist():
            high, low = self._high.item(j), self._low.item(j)
            rises = gradient.item(j) - high < low - gradient.item(j)
            self._high[j] = self._low[j] = low if rises else high
            self._inside[j] = True
            self._signs[j] = 1 if rises else -1
            self._bias[j] = bias if rises else -bias
        self._gather_face()

    def _drop_zeros(self) -> None:
        for j in self._face[(self._x[self._face] == 0) & (self._face_signs != 0)].tolist():
            down, up = self._settings.thresholds[:, j]
            self._high[j], self._low[j] = down, -up
            self._signs[j] = self._bias[j] = self._inside[j] = 0
        self._gather_face()

    def _step(
        self, lam: float, residual: HostArray, gradient: HostArray, may_trust: bool
    ) -> HostArray:
        """One step that lowers the objective, and the gradient after it."""
        face, start = self._face, self._x[self._face]
        if not len(face):
            return gradient
        end, has_zeros = self._newton_point(lam, start, residual)
        is_small = residual.dot(residual) <= _TRUSTED_RESIDUAL**2 * len(face)
        is_trusted = may_trust and is_small and not self._blend
        for cuts in range(_MOST_CUTS):
            if cuts:
                end = start + BACKTRACK * (end - start)
            self._x[face] = end
            self._loss_gradient = self._objective.gradient(end, face)
            after = self._gradient(lam)
            if is_trusted:
                break
            # Twice the change, by the trapezoid rule on gradients, which is exact for a quadratic.
            if ((gradient + after)[face] + 2 * self._subgradient).dot(end - start) <= 0:
                break
        if cuts or self._blend:
            blend = float(adapted_blend(self._blend, bool(cuts)))
            self._blend = blend if blend > _LEAST_BLEND else 0.0
        if has_zeros or cuts:
            self._drop_zeros()
        return after

    def _newton_point(
        self, lam: float, x: HostArray, residual: HostArray
    ) -> tuple[HostArray, bool]:
        """The model's minimiser within the face's signs, and whether a coordinate met zero."""
        while self._factor is None:
            self._matrix = self._newton_matrix(lam)
            self._factor = _HOST.small_cholesky(self._matrix)
            if self._factor is None:  # Not positive definite. Three tries reach the IRLS matrix.
                if self._blend >= 1:
                    return x, False
                self._blend = min(max(30 * self._blend, 1e-3), 1.0)
        step = self._factor(-lam * residual)
        # For each coordinate that is fixed at zero, the model's cheapest move that adds 1 to it.
        moves: dict[int, HostArray] = {}
        while True:
            end = x + step
            signed = end * self._face_signs
            if not signed[signed.argmin()] < 0:
                return end, bool(moves)
            # Go to the first zero, and fix that coordinate. The same factor gives the new step.
            crossed = (signed < 0).nonzero()[0]
            lengths = -x[crossed] / step[crossed]
            j, length = int(crossed[lengths.argmin()]), lengths.min()
            unit = np.zeros(len(x))
            unit[j] = 1
            column = self._factor(unit)
            for k, move in moves.items():
                column -= column[k] * move
            moves[j] = column / column[j]
            x = x + length * step
            x[j] = 0
            step = (1 - length) * (step - step[j] * moves[j])

    def _newton_matrix(self, lam: float) -> HostArray:
        settings, face = self._settings, self._face
        matrix = self._objective.hessian(face, self._blend)
        diagonal = matrix.ravel()[:: len(face) + 1]
        diagonal *= 1 + _SHIFT
        if settings.ridge is not None:
            diagonal += settings.ridge[face]
        if settings.convexity is not None:
            diagonal += lam * settings.convexity[face]
        if settings.concave is not None and self._blend < 1:
            # The root makes the penalty's negative curvature fade sooner than the loss's.
            negative = settings.concave.second_derivative(self._x / lam)[face]
            diagonal += (1 - self._blend ** (1 / 3)) * negative
        return matrix
