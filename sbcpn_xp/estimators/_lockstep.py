"""Many lassos on a few dense rows, ``min sum_i w_i (y_i - c - a_i' x)^2 / 2 + lam |x|_1``.

This is the homotopy (LARS) again, but each step moves all problems to their own next breakpoint.
The path engine takes one problem's breakpoints at a time, and on such small faces its array calls
cost three times the arithmetic. It is NumPy code, for the halves of stability selection alone.
The KKT conditions of each answer are checked, and one that fails is left to the engine.
"""

from __future__ import annotations

import numpy as np

from .._backend import HostArray

# The entries of the problems' gradients that stay in the cache together.
_CACHED = 2**17
# Places beyond the most columns wanted, for those that join between two values of the grid.
_SPARE = 8
# The steps for each place after which rounding has made a path cycle.
_MOST_STEPS = 20


def last_supports(
    A: HostArray,
    y: HostArray,
    weights: HostArray,
    intercept: bool,
    fractions: HostArray,
    most: int,
    tol: float,
) -> tuple[HostArray, HostArray]:
    """For each row of ``weights``, the support at the last ``lam`` before it has over ``most``.

    The grid is the ``fractions`` of the largest ``lambda_max``. With the supports comes a mask of
    those that are certified.
    """
    centring = weights * intercept
    correlations = (weights * (y - (centring @ y)[:, None])) @ A
    lams = np.abs(correlations).max() * fractions
    x, at = np.zeros(correlations.shape), np.full(len(weights), lams[0])
    step = max(_CACHED // A.shape[1], 8)
    for start in range(0, len(weights), step):
        some = slice(start, start + step)
        paths = _Paths(A, weights[some], centring[some], correlations[some], most)
        try:
            paths.follow(lams, x[some], at[some])
        except np.linalg.LinAlgError:
            at[some] = np.nan
    residuals = y - x @ A.T
    residuals -= np.vecdot(centring, residuals)[:, None]
    found = (weights * residuals) @ A / at[:, None]
    violations = np.where(x != 0, np.abs(found - np.sign(x)), np.abs(found) - 1)
    return x != 0, violations.max(axis=1) <= tol


class _Paths:
    """Each array has a row for each unfinished problem. A face has places, some of them empty."""

    def __init__(
        self, A: HostArray, weights: HostArray, centring: HostArray, c: HostArray, most: int
    ) -> None:
        self._A, self._most = A, most
        (count, m), places = weights.shape, min(most + _SPARE, len(A) + 1)
        self.problems, self.roots, self.centring = np.arange(count), np.sqrt(weights), centring
        # Minus the gradients, which are lam in size on the face, and at most that off it.
        self.correlations, self.lam = c.copy(), np.abs(c).max(axis=1)
        # By place: the column; its sign, or 0 if empty; its coefficient; its weighted entries.
        self.columns = np.zeros((count, places), int)
        self.signs, self.x = np.zeros((2, count, places))
        self.entries = np.zeros((count, places, m))
        self.gram = np.tile(np.eye(places), (count, 1, 1))
        # The next breakpoint: its column, whether that joins or leaves, and its place.
        self.column, self.joins = np.abs(c).argmax(axis=1), np.ones(count, bool)
        self.place = np.zeros(count, int)

    def follow(self, lams: HostArray, x: HostArray, at: HostArray) -> None:
        """Write each problem's last point into ``x``, and its ``lam`` into ``at``."""
        for _ in range(_MOST_STEPS * self.x.shape[1]):
            self._pivot()
            direction, rates = self._direction()
            step = np.minimum(self._next_breakpoint(direction, rates), self.lam)
            # The lowest value of the grid that is not below this piece, if it lies on the piece.
            lowest = lams[np.maximum(np.searchsorted(-lams, step - self.lam, "right") - 1, 0)]
            sizes, is_on_piece = np.count_nonzero(self.signs, axis=1), lowest < self.lam
            for i in np.flatnonzero(is_on_piece & (sizes <= self._most)):
                used = self.signs[i] != 0
                values = self.x[i] + (self.lam[i] - lowest[i]) * direction[i]
                x[self.problems[i]], at[self.problems[i]] = 0, lowest[i]
                x[self.problems[i], self.columns[i, used]] = values[used]
            self.correlations -= np.multiply(rates, step[:, None], out=rates)
            self.x += step[:, None] * direction
            self.lam = self.lam - step
            is_over = (is_on_piece & (sizes > self._most)) | (sizes == self.x.shape[1])
            goes_on = ~is_over & (self.lam > lams[-1])
            if not goes_on.any():
                return
            if not goes_on.all():
                vars(self).update({k: v[goes_on] for k, v in vars(self).items() if k[0] != "_"})
        at[self.problems] = np.nan

    def _pivot(self) -> None:
        at = np.arange(len(self.lam)), self.place
        entries = self._A[:, self.column].T
        entries = (entries - np.vecdot(self.centring, entries)[:, None]) * self.roots
        self.entries[at] = entries = entries * self.joins[:, None]
        products = (self.entries @ entries[:, :, None])[:, :, 0]
        products[at] += ~self.joins  # An empty place has a row of the identity.
        self.gram[at] = self.gram[at[0], :, self.place] = products
        self.signs[at] = np.sign(self.correlations[at[0], self.column]) * self.joins
        self.columns[at], self.x[at] = self.column, 0

    def _direction(self) -> tuple[HostArray, HostArray]:
        """How fast the coefficients grow, and the correlations shrink, as ``lam`` falls."""
        k = int(np.flatnonzero(self.signs.any(axis=0)).max(initial=0)) + 1
        direction = np.zeros(self.x.shape)
        direction[:, :k] = np.linalg.solve(self.gram[:, :k, :k], self.signs[:, :k, None])[:, :, 0]
        moves = (direction[:, None, :] @ self.entries)[:, 0] * self.roots
        return direction, moves @ self._A

    def _next_breakpoint(self, direction: HostArray, rates: HostArray) -> HostArray:
        """Set it, and return the fall in ``lam`` that reaches it. A speed is one over that."""
        rows = np.arange(len(self.lam))
        # Each side's rate over its slack. The margin keeps a copy of a column on the face from
        # giving 0 / 0, and the absolute value keeps rounding from turning a slack's sign.
        bound = self.lam[:, None] * (1 + 1e-12)
        upper, lower = bound - self.correlations, bound + self.correlations
        np.divide(1 - rates, np.abs(upper, out=upper), out=upper)
        np.divide(1 + rates, np.abs(lower, out=lower), out=lower)
        speeds = np.maximum(upper, lower, out=upper)
        # None joins that is on the face.
        problems, places = self.signs.nonzero()
        speeds[problems, self.columns[problems, places]] = 0
        leaving = np.where(self.x * self.signs > 0, -direction / self.x, 0.0)
        joiner, leaver = speeds.argmax(axis=1), leaving.argmax(axis=1)
        self.joins = speeds[rows, joiner] > leaving[rows, leaver]
        self.column = np.where(self.joins, joiner, self.columns[rows, leaver])
        self.place = np.where(self.joins, (self.signs == 0).argmax(axis=1), leaver)
        steps: HostArray = 1 / np.maximum(speeds[rows, joiner], leaving[rows, leaver])
        return steps
