"""An estimator's data, checked and in the solver's terms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._backend import Backend, HostArray
from .._cached import cached_property
from .._problem import LinearModel, Problem
from .._progress import Bar
from .._run import Run
from .._solver import setup
from .._solver.driver import drive
from ..losses import Loss, Squared
from ..operators._base import Matrix, StoredMatrix
from ..operators._scaled import ScaledMatrix
from ..penalties import Penalty


@dataclass(eq=False)
class Task:
    # On the host, and in the data's units.
    data: StoredMatrix
    # A row for each model to fit.
    targets: HostArray
    weights: HostArray | None
    offset: HostArray | None
    intercept: bool
    backend: Backend
    loss: Loss
    # The loss that scores held-out rows.
    score: Loss
    spreads: HostArray
    standardize: bool
    # For a robust loss: its scale, the rows that are no gross outliers, and for a nonconvex one
    # those that its objective counts.
    scale: float | None = None
    inliers: HostArray | None = None
    counted: HostArray | None = None

    @property
    def needs_pilot(self) -> bool:
        """Whether fits start from those of the squared loss on the inliers."""
        return self.counted is not None

    @property
    def shares(self) -> HostArray:
        return shares_of(self.weights, self.data.shape[0])

    @cached_property
    def factors(self) -> HostArray:
        """What turns the solver's coefficients into the data's."""
        if not self.standardize:
            return np.ones(len(self.spreads), self.backend.precision)
        factors: HostArray = 1 / np.where(self.spreads > 0, self.spreads, np.inf)
        return factors.astype(self.backend.precision)

    @cached_property
    def matrix(self) -> Matrix:
        matrix = ScaledMatrix(self.data, self.factors) if self.standardize else self.data
        return matrix if self.backend.same_place(matrix.backend) else matrix.to(self.backend)

    def problem(self, penalty: Penalty, target: int = 0) -> Problem:
        return Problem(self.model(self.loss, self.counted, target), penalty)

    def pilot(self, penalty: Penalty) -> Problem:
        return Problem(self.model(Squared(), self.inliers), penalty)

    def pilot_fit(self, penalty: Penalty) -> HostArray:
        """Where a nonconvex robust loss starts. The folds share it, as they do the scale."""
        problem = self.pilot(penalty)
        options = setup.checked_options(None, 1e-6, None, None, None, 0, None)
        with self.backend.running():
            iterate = setup.start(problem, self.backend, self.backend, None, options.tolerance)
            return self.backend.to_host(drive(iterate, options, Run(), self.backend, 0.0, Bar()).x)

    def model(self, loss: Loss, rows: HostArray | None, target: int = 0) -> LinearModel:
        """Rows that are left out still count in the mean, so that ``alpha`` keeps its units."""
        return LinearModel(
            self.matrix,
            self.targets[target],
            loss,
            weights=self.weights if rows is None else self.shares * rows,
            intercept=self.intercept,
            reduction="mean" if rows is None else "sum",
            offset=self.offset,
        )


def shares_of(weights: HostArray | None, rows: int) -> HostArray:
    if weights is None:
        return np.full(rows, 1 / rows)
    shares: HostArray = weights.astype(float) / weights.max()
    return shares / float(shares.sum())
