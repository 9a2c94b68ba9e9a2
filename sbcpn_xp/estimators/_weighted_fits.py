"""The steps of a robust start: squared-loss fits of one target, for several rows of weights."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._backend import HostArray
from .._path import ProblemBatch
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
    """Each method gives the coefficients and the residuals, with a row for each of ``weights``."""

    matrix: StoredMatrix
    y: HostArray
    intercept: bool

    def lassos(
        self, weights: HostArray, lams: HostArray, starts: HostArray | None
    ) -> tuple[HostArray, HostArray]:
        # Each member's own lam goes into its weights.
        return self._as_batch(L1(1.0), 1e-7, weights / lams[:, None], starts)

    def least_squares(self, weights: HostArray) -> tuple[HostArray, HostArray]:
        matrix, backend = self.matrix, self.matrix.backend
        n = matrix.shape[1]
        limit = max(4 * backend.costs.factor(n), 200 * matrix.product_cost)
        is_cheap = not matrix.is_dense and matrix.gram_cost(n) < limit
        if n > (_MOST_FORMED_CHEAPLY if is_cheap else _MOST_FORMED):
            return self._as_batch(SquaredL2(1.0), 1e-4, weights / _RIDGE, None)
        row_weights = weights / weights.sum(axis=1, keepdims=True)
        levels = self.intercept * (row_weights @ self.y)[:, None]
        with backend.running():
            there = backend.asarray(row_weights)
            centres = matrix.rmatvec(there) if self.intercept else None
            grams = backend.to_host(matrix.grams(there, centres))
            correlations = backend.to_host(
                matrix.rmatvec(backend.asarray(row_weights * (self.y - levels)))
            )
            diagonals = np.einsum("kii->ki", grams)
            diagonals += _RIDGE * (1 + diagonals)
            x = np.linalg.solve(grams, correlations[:, :, None])[:, :, 0]
            residuals = self.y - backend.to_host(matrix.matvec(backend.asarray(x)))
        return x, residuals - self.intercept * np.vecdot(row_weights, residuals)[:, None]

    def _as_batch(
        self, penalty: Penalty, tol: float, weights: HostArray, starts: HostArray | None
    ) -> tuple[HostArray, HostArray]:
        matrix, backend = self.matrix, self.matrix.backend
        model = LinearModel(matrix, self.y, Squared(), intercept=self.intercept, reduction="sum")
        options = setup.checked_options(None, tol, None, 200, None, 0, None)
        x, residuals = np.empty((len(weights), matrix.shape[1])), np.empty(weights.shape)
        with backend.running():
            problem = Problem(model, penalty)
            batch = ProblemBatch(problem, backend, options, 0.0, weights=weights, starts=starts)
            for found in batch.solve(np.ones(1)):
                x[found.problems] = backend.to_host(found.coefficients())
                residuals[found.problems] = self.y - backend.to_host(found.predictions)
        return x, residuals
