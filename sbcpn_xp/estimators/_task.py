"""An estimator's data, checked and in the solver's terms."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._backend import Array, Backend, HostArray
from .._cached import cached_property
from .._problem import LinearModel, Problem
from .._smooth.kinds import samples_of
from .._solver import setup
from .._solver.driver import solve_silently
from ..losses import Cox, Loss, Multinomial, Squared
from ..losses._samples import Samples
from ..operators._base import Matrix, StoredMatrix
from ..operators._scaled import ScaledMatrix
from ..penalties import Penalty


@dataclass(eq=False)
class Task:
    # In the data's units: for arrays on the host, and on the backend that solves.
    data: StoredMatrix
    placed: StoredMatrix
    # A row for each row of coefficients.
    targets: HostArray
    weights: HostArray | None
    # A vector, or a column for each output.
    offset: HostArray | None
    intercept: bool
    backend: Backend
    loss: Loss
    # The loss that scores held-out rows.
    score: Loss
    spreads: HostArray
    standardize: bool
    # The solver's ``b``, if all rows of coefficients are one problem and not one each.
    joint: HostArray | None = None
    # For a robust loss: its scale, the rows that are no gross outliers, and for a nonconvex one
    # those that its objective counts.
    scale: float | None = None
    inliers: HostArray | None = None
    counted: HostArray | None = None
    # With several outputs, also the targets with their gross outliers replaced by a robust fit.
    cleaned: HostArray | None = None

    @property
    def problems(self) -> int:
        return len(self.targets) if self.joint is None else 1

    @property
    def outputs(self) -> int:
        """Those of each problem."""
        return len(self.targets) // self.problems

    @property
    def offsets(self) -> HostArray:
        """In a shape that adds to the targets."""
        return np.zeros((), self.targets.dtype) if self.offset is None else self.offset.T

    @property
    def trusted_targets(self) -> HostArray:
        return self.targets if self.cleaned is None else self.cleaned

    def part(self, problem: int) -> Task:
        if self.problems == 1:
            return self
        return replace(self, targets=self.targets[problem : problem + 1])

    def on_host(self, x: Array, intercepts: Array) -> tuple[HostArray, HostArray]:
        """A problem's point, or a stack of them, with a row of coefficients for each output."""
        x = self.backend.to_host(x)
        c = (
            np.array(intercepts)
            if isinstance(intercepts, float)
            else self.backend.to_host(intercepts)
        )
        return (x[..., None, :], c[..., None]) if self.outputs == 1 else (x.swapaxes(-1, -2), c)

    def for_solver(self, x: HostArray) -> HostArray:
        """One problem's rows of coefficients as the solver's ``x``."""
        return x[0] if self.outputs == 1 else x.T

    def predictions(self, x: HostArray, intercepts: HostArray) -> HostArray:
        z: HostArray = self.data.matvec(x * self.factors) + intercepts[:, None] + self.offsets
        return z

    def row_losses(self, z: HostArray, rows: HostArray, problem: int) -> HostArray:
        """The scores of a stack of predictions of these rows, summed over a problem's outputs."""
        if isinstance(self.score, Multinomial):
            assert self.joint is not None
            table = z.swapaxes(1, 2).reshape(-1, self.outputs)
            values = self.score.value(table, np.tile(self.joint[rows], len(z)))
        else:
            targets = self.targets[problem : problem + self.outputs, rows]
            values = self.score.value(z.ravel(), np.tile(targets.ravel(), len(z)))
        losses: HostArray = values.reshape(len(z), -1, len(rows)).sum(axis=1)
        return losses

    def slopes(self, z: HostArray) -> HostArray:
        """For each unit of a row's weight."""
        if not isinstance(self.loss, Cox | Multinomial):
            return np.array(
                [self.loss.derivative(*pair) for pair in zip(z, self.targets, strict=True)]
            )
        slopes: HostArray = self.samples.at(z.ravel()).derivatives.reshape(z.shape) / self.shares
        return slopes

    @cached_property
    def samples(self) -> Samples:
        """A joint problem's, on the host."""
        return samples_of(self.data.backend, self.loss, self.joint, self.weights, None, mean=True)

    @property
    def needs_pilot(self) -> bool:
        """Whether fits start from those of the squared loss on the inliers."""
        return self.counted is not None

    @property
    def shares(self) -> HostArray:
        return shares_of(self.weights, self.data.shape[0])

    @cached_property
    def scales(self) -> HostArray:
        """The spreads; but a constant column that stands in for the intercept has its size."""
        if self.intercept or isinstance(self.loss, Cox) or self.spreads.all():
            return self.spreads
        sizes = np.sqrt(self.data.column_squares(self.data.backend.asarray(self.shares)))
        return np.where(self.spreads > 0, self.spreads, sizes)

    @cached_property
    def factors(self) -> HostArray:
        """What turns the solver's coefficients into the data's."""
        if not self.standardize:
            return np.ones(len(self.spreads), self.backend.precision)
        factors: HostArray = 1 / np.where(self.scales > 0, self.scales, np.inf)
        return factors.astype(self.backend.precision)

    @cached_property
    def matrix(self) -> Matrix:
        return (
            ScaledMatrix(self.placed, self.backend.asarray(self.factors))
            if self.standardize
            else self.placed
        )

    def problem(self, penalty: Penalty, target: int = 0) -> Problem:
        return Problem(self.model(self.loss, self.counted, target), penalty)

    def pilot(self, penalty: Penalty) -> Problem:
        return Problem(self.model(Squared(), self.inliers, trusted=True), penalty)

    def pilot_fit(self, penalty: Penalty) -> HostArray:
        """Where a nonconvex robust loss starts. The folds share it, as they do the scale."""
        options = setup.checked_options(None, 1e-6, None, None, None, 0, None)
        result = solve_silently(self.pilot(penalty), options)
        return self.on_host(result.x, result.intercept)[0]

    def model(
        self, loss: Loss, rows: HostArray | None, target: int = 0, trusted: bool = False
    ) -> LinearModel:
        """Rows that are left out still count in the mean, so that ``alpha`` keeps its units."""
        b = self.targets[target] if self.joint is None else self.joint
        return LinearModel(
            self.matrix,
            self.cleaned.T if trusted and self.cleaned is not None else b,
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
