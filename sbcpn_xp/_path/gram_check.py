"""The KKT check of least squares on folds that hold the Gram matrices of all columns.

With the gradient ``g0`` at the path's start ``x0``, the gradient at ``x`` is ``g0 + G (x - x0)``.
That is the sum over the data in another order, at a cost free of the number of rows. It may cancel
digits, so a point passes only if it does for every gradient within the rounding bound

    sqrt(m) * eps * |a_j| * (|r0| + sum_k |a_k| * |x_k - x0_k|),

where ``|a_j|`` is a column's norm and ``r0`` the residual at the start. The factor ``sqrt(m)`` is
Higham and Mary's, for a sum of ``m`` terms.
"""

from __future__ import annotations

import math
from dataclasses import replace

from .._backend import Array, HostArray
from .._cached import cached_property
from ..losses._row_losses import RowLosses
from ..operators._base import StoredMatrix
from .batch import Points
from .hessians import Hessians
from .kkt import KKTCheck
from .partition import pieces
from .solvers.base import Candidates
from .warm_start import PathPoint


class GramCheck(KKTCheck):
    """``start`` is the path's first point, which was evaluated on the data."""

    def __init__(
        self, found: Candidates, previous: PathPoint, start: PathPoint, gram: Hessians
    ) -> None:
        backend, xp, problems = gram.backend, gram.backend.xp, gram.working.problems
        batch = self.batch = found.batch.on(gram.working)
        x, self._previous = gram.working.adopt(found.x, found.batch.working), previous
        owners = backend.index(batch.owners)
        x0, c0 = backend.take(start.x, owners), backend.take(start.intercepts, owners)
        g0 = backend.take(start.gradient, owners)
        sums = backend.take(start.intercept_gradient, owners)
        r0 = backend.take(start.derivative_norm, owners)
        if gram.means is not None:  # The start's intercepts are the best only to rounding.
            g0 = g0 - sums * gram.spread(gram.means, batch.count)
            c0 = c0 - sums / gram.spread(gram.totals, batch.count)
        points = Points(x0, c0, g0, 0.0, r0, None).moved(gram, x)

        rounding = math.sqrt(problems.matrix.shape[0]) * backend.eps
        terms = r0 + backend.dot(batch.sizes.norms, xp.abs(x - x0))[:, None]
        terms = terms + batch.sizes.intercept * xp.abs(c0)
        # The residual's norm sets the tolerance's floors, so it is rounded down.
        squares = r0 * r0 + backend.dot(g0 + points.gradient, x - x0)[:, None]
        points.derivative_norm = xp.sqrt(xp.maximum(squares - rounding * terms * terms, 0.0))
        points.intercept_gradient = xp.zeros_like(c0) if problems.intercept else 0.0
        self.points, self._gradients = points, points.gradient / batch.lam_column
        self.test = batch.stationarity(points)
        # The violation is convex in the gradient, so the two extremes stand for all between.
        error = xp.copysign(rounding * terms * batch.sizes.norms, points.gradient)
        of_intercept = rounding * terms * batch.sizes.intercept if problems.intercept else 0.0
        low, high = (
            batch.stationarity(replace(points, gradient=gradient, intercept_gradient=of_intercept))
            for gradient in (points.gradient - error, points.gradient + error)
        )
        self.passed = backend.to_host(low.passes() & high.passes())
        self.passed = self.passed & self._is_accurate(low) & self._is_accurate(high)

    @cached_property
    def rows(self) -> RowLosses:  # type: ignore[override]
        return self.batch.samples.at(self.batch.predictions(self.points.x, self.points.intercepts))

    def predictions(self, chosen: slice, places: HostArray | None) -> Array:
        problems, backend = self.batch.problems, self.batch.backend
        matrix, offset = problems.matrix, problems.samples.offset
        x = self.points.x[chosen, :]
        assert isinstance(matrix, StoredMatrix)
        if places is None:
            z = matrix.matvec(x)
        else:
            z = backend.xp.concat([rows.matvec(x) for _, rows in pieces(matrix, places)], axis=1)
            offset = offset if offset is None else backend.take(offset, backend.index(places))
        z += self.points.intercepts[chosen, :]
        return z if offset is None else z + offset

    def _kept_predictions(self, chosen: slice) -> Array | None:
        return None
