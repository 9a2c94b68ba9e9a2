"""The steps of a robust start: squared-loss fits of one target, for several rows of weights."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._backend import Array, HostArray
from .._path import batch_of
from .._problem import LinearModel, Problem
from .._solver import setup
from ..losses import Squared
from ..operators._base import StoredMatrix
from ..penalties import L1, Penalty, SquaredL2

# It settles the coefficients of repeated columns, and moves no others.
_RIDGE = 1e-10
# Up to this many columns, a Gram matrix costs less than the solver's products.
_MOST_FORMED = 300
# Up to this many, so does a table's, whose rare levels cost the solver hundreds of products.
_MOST_FORMED_CHEAPLY = 2000


@dataclass
class WeightedFits:
    """Each method gives the coefficients and the residuals, with a row for each of ``weights``.

    Vectors of the rows are on the matrix's backend, and coefficients on the host.
    """

    matrix: StoredMatrix
    y: Array
    intercept: bool

    def lassos(
        self, weights: Array, lams: HostArray, starts: HostArray | None
    ) -> tuple[HostArray, Array]:
        # Each problem's own lam goes into its weights.
        return self._as_batch(
            L1(1.0), 1e-7, weights / self.matrix.backend.asarray(lams)[:, None], starts
        )

    def least_squares(self, weights: Array) -> tuple[HostArray, Array]:
        matrix, backend = self.matrix, self.matrix.backend
        n = matrix.shape[1]
        limit = max(4 * backend.costs.factor(n), 200 * matrix.product_cost)
        is_cheap = not matrix.is_dense and matrix.gram_cost(n) < limit
        if n > (_MOST_FORMED_CHEAPLY if is_cheap else _MOST_FORMED):
            return self._as_batch(SquaredL2(1.0), 1e-4, weights / _RIDGE, None)
        row_weights = weights / backend.sum(weights)[:, None]
        target_means = self.intercept * (row_weights @ self.y)[:, None]
        centres = matrix.rmatvec(row_weights) if self.intercept else None
        grams = matrix.grams(row_weights, centres)
        correlations = matrix.rmatvec(row_weights * (self.y - target_means))
        grams = backend.add_diagonals(grams, _RIDGE * (1 + backend.xp.linalg.diagonal(grams)))
        x = backend.solve(grams, correlations[:, :, None])[:, :, 0]
        residuals, x = self.y - matrix.matvec(x), backend.to_host(x)
        return x, residuals - self.intercept * backend.dot(row_weights, residuals)[:, None]

    def _as_batch(
        self, penalty: Penalty, tol: float, weights: Array, starts: HostArray | None
    ) -> tuple[HostArray, Array]:
        matrix, backend = self.matrix, self.matrix.backend
        model = LinearModel(matrix, self.y, Squared(), intercept=self.intercept, reduction="sum")
        options = setup.checked_options(None, tol, None, 200, None, 0, None)
        x, residuals = np.empty((weights.shape[0], matrix.shape[1])), backend.full(weights.shape)
        problem = Problem(model, penalty)
        batch = batch_of(problem, backend, options, 0.0, weights=weights, starts=starts)
        for found in batch.solve(np.ones(1)):
            x[found.problems] = backend.to_host(found.coefficients())
            solved = backend.index(found.problems)
            residuals = backend.put(residuals, solved, self.y - found.predictions)
        return x, residuals
