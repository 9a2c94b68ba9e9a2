"""An estimator's data, checked and in the solver's terms."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._backend import Array, Backend, HostArray
from .._cached import cached_property
from .._problem import LinearModel, Problem
from .._smooth.kinds import samples_of
from ..losses import Loss
from ..losses._samples import Samples
from ..operators._base import StoredMatrix
from ..operators._repeats import Repeats, repeats_of
from ..operators._scaled import ScaledMatrix
from ..penalties import Penalty

# A matrix is large once a product with it takes this many array calls' time. With less, the
# interpreter sets the pace: threads only wait for it, and saving arithmetic saves nothing.
_LARGE = 300


@dataclass(eq=False)
class Task:
    """Its models are the rows of ``coef_``. Each is a problem, or together they are one."""

    # In the data's units: for arrays on the host, and on the backend that solves.
    data: StoredMatrix
    placed: StoredMatrix
    # A row for each model.
    targets: HostArray
    weights: HostArray | None
    # A vector, or a column for each model.
    offset: HostArray | None
    intercept: bool
    backend: Backend
    loss: Loss
    # The loss that scores held-out rows.
    score: Loss
    column_scales: HostArray
    standardize: bool
    # The solver's ``b``, if all models are one problem.
    joint: HostArray | None = None
    # The columns that vary but have no effect on the loss, if any. They are held at zero.
    idle: HostArray | None = None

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

    @cached_property
    def row_weights(self) -> HostArray:
        """The rows' weights, scaled to sum to 1."""
        return normalised(self.weights, self.data.shape[0])

    @property
    def total_weight(self) -> float:
        rows = self.data.shape[0]
        return float(rows if self.weights is None else self.weights.sum(dtype=float))

    @property
    def scored_weights(self) -> HostArray:
        """``row_weights``, with 0 for rows that cross-validation does not score."""
        return self.row_weights

    @cached_property
    def placed_weights(self) -> Array:
        """``row_weights`` on the backend, where all arithmetic on the rows is done."""
        return self.backend.asarray(self.row_weights)

    @property
    def placed_fitted_weights(self) -> Array:
        """The same, with 0 for rows that the objective leaves out."""
        return self.placed_weights

    @cached_property
    def placed_targets(self) -> Array:
        return self.backend.asarray(self.targets)

    @cached_property
    def placed_offsets(self) -> Array:
        return 0.0 if self.offset is None else self.backend.asarray(self.offsets)

    @cached_property
    def column_squares(self) -> HostArray:
        """The weighted mean square of each column."""
        with self.backend.running():
            return self.backend.to_host(self.placed.column_squares(self.placed_weights))

    @cached_property
    def seems_convex(self) -> bool:
        """Whether the loss is. A user's own may be so without saying it."""
        loss, b = self.loss, self.targets[0]
        # A user's formulas may work only on the backend's arrays.
        return loss.convex or loss._seems_convex(b if loss._broadcasts else self.backend.asarray(b))

    @property
    def is_large(self) -> bool:
        return (
            not self.placed.is_at_hand
            or self.matrix.product_cost > _LARGE * self.backend.costs.call
        )

    @property
    def ignores_shifts(self) -> bool:
        """Whether a constant added to a column changes no slope, as in Cox's model too."""
        return self.intercept or self.loss.coupling == "rows"

    @cached_property
    def scales(self) -> HostArray:
        """The spreads; but a constant column that stands in for the intercept has its size."""
        if self.ignores_shifts or self.column_scales.all():
            return self.column_scales
        return np.where(self.column_scales > 0, self.column_scales, np.sqrt(self.column_squares))

    @cached_property
    def factors(self) -> HostArray:
        """What turns the solver's coefficients into the data's."""
        factors = np.ones(len(self.column_scales)) if self.idle is None else 1.0 - self.idle
        if self.standardize:
            factors /= np.where(self.scales > 0, self.scales, np.inf)
        return factors.astype(self.backend.precision)

    @cached_property
    def matrix(self) -> StoredMatrix:
        if not self.standardize and self.idle is None:
            return self.placed
        return ScaledMatrix(self.placed, self.backend.asarray(self.factors))

    @cached_property
    def repeats(self) -> Repeats | None:
        """Rows with the same entries, targets and offset, if solving with one of each pays."""
        is_plain = type(self) is Task and self.loss.coupling != "rows"
        if not is_plain or (keys := self.data.row_keys()) is None:
            return None
        offsets = [] if self.offset is None else list(np.atleast_2d(self.offsets))
        return repeats_of([*keys, *self.targets, *offsets])

    @property
    def merged(self) -> Self:
        """The same objectives, with each set of ``repeats`` as one row of their total weight."""
        return self if self.repeats is None else self._merged

    @cached_property
    def _merged(self) -> Self:
        assert self.repeats is not None
        rows, data = self.repeats.distinct, self.data.rows(self.repeats.distinct)
        return replace(
            self,
            data=data,
            placed=data.placed(self.backend),
            targets=self.targets.take(rows, axis=1),
            weights=self.repeats.summed(self.row_weights),
            offset=None if self.offset is None else self.offset[rows],
            joint=None if self.joint is None else self.joint[rows],
        )

    def part(self, problem: int) -> Self:
        return self if self.problems == 1 else self.only(problem)

    def only(self, model: int) -> Self:
        """The task of one model, for a loss that does not couple them."""
        offset = self.offsets[model] if self.offsets.ndim == 2 else self.offset
        return replace(self, targets=self.targets[model : model + 1], offset=offset, joint=None)

    def in_solver_units(self, coefficients: HostArray) -> HostArray:
        """The inverse of multiplying by ``factors``."""
        x: HostArray = coefficients / np.where(self.factors > 0, self.factors, 1)
        return x

    def on_host(self, x: Array, intercepts: Array) -> tuple[HostArray, HostArray]:
        """A problem's point, or a stack of them, with a row of coefficients for each output."""
        x = self.backend.to_host(x)
        is_float = isinstance(intercepts, float)
        c = np.array(intercepts) if is_float else self.backend.to_host(intercepts)
        return (x[..., None, :], c[..., None]) if self.outputs == 1 else (x.swapaxes(-1, -2), c)

    def for_solver(self, x: HostArray) -> HostArray:
        """One problem's rows of coefficients as the solver's ``x``."""
        return x[0] if self.outputs == 1 else x.T

    def predictions(self, x: HostArray, intercepts: HostArray) -> Array:
        """All rows' linear predictor, on the backend, for the solver's ``x`` or a stack of them."""
        backend, flat = self.backend, (x * self.factors).reshape(-1, x.shape[-1])
        with backend.running():
            z = backend.xp.reshape(self.placed.matvec(backend.asarray(flat)), (*x.shape[:-1], -1))
            z = z + backend.asarray(intercepts[..., None])
            return z if self.offset is None else z + self.placed_offsets

    def b(self, problem: int) -> HostArray:
        return self.targets[problem] if self.joint is None else self.joint

    @cached_property
    def _coupled_samples(self) -> Samples:
        """A loss that couples rows sorts them on the host, so they are not fetched for that."""
        host = self.data.backend
        b = host.asarray(self.b(0))
        return samples_of(host, self.loss, b, self.weights, None, mean=True).to(self.backend)

    @cached_property
    def _coupled_model(self) -> LinearModel:
        """Its own sort is worth doing only once."""
        return self.model(self.b(0), self.loss, self.weights, "mean")

    def samples(self, backend: Backend, loss: Loss, problem: int = 0) -> Samples:
        """A problem's rows, without the offset, which predictions already hold."""
        if loss.coupling == "rows" and loss is self.loss and backend is self.backend:
            return self._coupled_samples
        b = backend.asarray(self.b(problem))
        return samples_of(backend, loss, b, self.weights, None, mean=True)

    def scored_samples(self) -> list[Samples]:
        """Each problem's rows on the backend, with the loss that scores them."""
        # Folds bring their own weights. Only a loss that couples rows needs the user's units.
        task = self if self.score.coupling == "rows" else replace(self, weights=None)
        return [task.samples(self.backend, self.score, i) for i in range(self.problems)]

    def residuals(self, z: Array) -> Array:
        """The loss's derivatives at all models' predictions, for each unit of a row's weight."""
        backend, xp, row_weights = self.backend, self.backend.xp, self.placed_weights
        if self.loss._broadcasts and not self.loss.coupling:
            found = self.loss.derivative(z, self.placed_targets)
        else:
            parts = enumerate(xp.reshape(z, (self.problems, -1)))
            weighted = [self.samples(backend, self.loss, i).at(v).derivatives for i, v in parts]
            found = xp.reshape(xp.stack(weighted), z.shape) / row_weights
        return found if self.weights is None else xp.where(row_weights > 0, found, 0.0)

    def fitted_weights(self, weights: HostArray) -> HostArray:
        """The factors of the rows in the objectives of fits with these rows of weights."""
        fitted: HostArray = weights / weights.sum(axis=-1, keepdims=True)
        return fitted

    def start(self, penalty: Penalty) -> HostArray | None:
        """Where a single fit starts, if not at zero."""
        return None

    def problem(
        self, penalty: Penalty, index: int = 0, row_weights: HostArray | None = None
    ) -> Problem:
        """``row_weights`` are a fold's part of the task's own."""
        if self.loss.coupling == "rows" and row_weights is None:
            return Problem(self._coupled_model, penalty)
        weights = self.weights if row_weights is None else self.total_weight * row_weights
        return Problem(self.model(self.b(index), self.loss, weights, "mean"), penalty)

    def model(self, b: HostArray, loss: Loss, weights: HostArray | None, how: str) -> LinearModel:
        settings = {"intercept": self.intercept, "reduction": how, "offset": self.offset}
        return LinearModel(self.matrix, b, loss, weights=weights, **settings)  # type: ignore[arg-type]


def normalised(weights: HostArray | None, rows: int) -> HostArray:
    if weights is None:
        return np.full(rows, 1 / rows)
    # The sum itself could overflow.
    row_weights: HostArray = np.divide(weights, weights.max(), dtype=float)
    row_weights /= row_weights.sum()
    return row_weights
