"""A linear model ``f(x, c) = sum_i w_i loss(a_i . x + c + offset_i, b_i)`` at a point.

The linear predictor is cached, so that a line search costs no product with the matrix.
"""

from __future__ import annotations

import math

import numpy as np

from .._backend import Array, fused, namespace, plus_times
from .._cached import cached_property
from .._terms.groups import Block
from ..losses import _intercept
from ..losses._row_losses import RowLosses
from ..losses._samples import Samples
from ..operators._base import Matrix
from .base import DerivativeNorms, Line, Smooth, SmoothBlock
from .columns import ColumnSizes
from .hessians import GramHessian, Hessian, WeightedGram
from .joint_hessians import CoupledRowsHessian

# Beyond this many rows for each column, a whole Gram matrix is regular and worth having.
_TALL = 1.5
# An intercept's gradient of more than this fraction of its bound, by Cauchy-Schwarz, is no fit.
_UNBALANCED = 0.1
# If no row's weight has changed by this fraction, neither has the curvature in any direction. It
# is half of what the default sampler lets an inner solve leave.
_LAG = 0.01


class LinearSmooth(Smooth):
    has_rows = True

    def __init__(
        self, matrix: Matrix, samples: Samples, norms: Array, intercept: bool, origin: Array
    ) -> None:
        self.backend, self.matrix, self.samples = matrix.backend, matrix, samples
        loss, (m, n) = samples.loss, matrix.shape
        self.outputs, self.gradient_cost = samples.outputs, matrix.product_cost
        self.quadratic, self.convex, self.robust = loss.is_quadratic, loss.convex, loss.is_robust
        self.cheaper_blocks, self.is_matrix_free = matrix.stored, not matrix.stored
        # An iteration of the driver takes about a thousand array calls.
        self.is_small = _TALL * n <= m and matrix.gram_cost(n) < 1000 * self.backend.costs.call
        self.has_lipschitz_bound = loss.curvature_bound is not None
        self.weighs_rows = samples.elementwise
        self.sizes = ColumnSizes.of(matrix, samples, norms, intercept)
        self.lipschitz_constants: dict[object, float] = {}
        # The norm of the predictions after the last step, and its peak since they were exact.
        self.prediction_norm = self.peak_norm = 0.0
        self._fit_null_model(origin)
        if loss.convex and not (loss.is_robust or loss.is_strictly_convex or samples.may_diverge):
            # A loss that does not say that it flattens may show it, by the curvature that it lacks.
            parts = self.fit.curvatures, self.fit.safe_curvatures
            curvature, safe = self.backend.fetch(*map(self.backend.sum, parts))
            self.robust = curvature < 0.9 * safe

    def _fit_null_model(self, origin: Array) -> None:
        """The derivatives' norm at ``x = 0`` is a scale for the tolerance, if it can be trusted."""
        self._fit_intercept(self.backend.full(self.matrix.shape[0]))
        norm, sensitivity = self.fit.norms(self._terms())
        # Derivatives that are only the intercept's rounding error measure nothing.
        self.null_is_flat = norm <= 4 * self.backend.eps * sensitivity < math.inf
        self.null_norm = 0.0 if self.null_is_flat or self._has_failed(norm) else norm
        if self.null_is_flat and self.backend.count(origin):
            self.start_at(origin)
            norm = self.fit.norms()[0]
            self.null_norm = 0.0 if self._has_failed(norm) else norm

    def _has_failed(self, norm: float) -> bool:
        """Whether the intercept is far from its best, so that ``norm`` may be of any size."""
        if self.quadratic or not math.isfinite(norm):
            return not math.isfinite(norm)
        gradient = float(np.abs(self.intercept_gradient()).max())
        return gradient > _UNBALANCED * float(self.sizes.intercept) * norm

    def _terms(self) -> Array:
        """The sizes that set the predictions' rounding."""
        z, offset, own = self.fit.z, self.samples.offset, self.samples.loss.rounding_unit
        if offset is None and not own:
            return z
        return abs(z) + (own if offset is None else own + abs(offset))

    def start_at(self, x: Array) -> None:
        self._fit_intercept(self.matrix.matvec(x))

    def _fit_intercept(self, z: Array) -> None:
        samples = self.samples
        if self.sizes.intercept and samples.outputs == 1:
            self.intercept, self.fit = _intercept.minimise(samples, samples.shifted(z))
            self.prediction_norm = self.peak_norm = self.backend.norm(self.fit.z)
            return
        if self.sizes.intercept:
            self.intercept = samples.best_intercept(samples.shifted(z))
        else:
            self.intercept = 0.0 if samples.outputs == 1 else np.zeros(samples.outputs)
        self._predict(z)

    def move_to(self, x: Array, within: SmoothBlock | None = None) -> None:
        if isinstance(within, LinearBlock) and within.rows is None:
            z = within.columns.matvec(within.block.take(x))
        else:
            z = self.matrix.matvec(x)
        self._predict(z)

    def _predict(self, z: Array) -> None:
        z = self.samples.shifted(z)
        self.fit = self.samples.at(
            z + self.samples.per_row(self.intercept) if self.sizes.intercept else z
        )
        self.prediction_norm = self.peak_norm = self.backend.norm(self.fit.z)

    def predictions(self) -> Array:
        return self.fit.z

    def has_drifted(self) -> bool:
        # The cached predictions then have lost three digits.
        return self.peak_norm > 1e3 * self.prediction_norm

    def value(self) -> float:
        return self.fit.value()

    def value_plus(self, other: Array) -> float:
        return sum(self.backend.fetch(self.backend.sum(self.fit.values), other))

    def gradient(self) -> Array:
        return self.matrix.rmatvec(self.fit.derivatives)

    def intercept_gradient(self) -> Array:
        return float(self.backend.sum(self.fit.derivatives)) if self.sizes.intercept else 0.0

    def derivative_norms(self, x: Array | None = None) -> DerivativeNorms:
        backend, errors = self.backend, [self._terms()]
        if x is not None:
            # With random signs the terms of A x no longer cancel, so their own size shows.
            signs = backend.asarray(np.random.default_rng(0).choice([-1.0, 1.0], x.shape[0]))
            terms = backend.xp.abs(self.matrix.matvec(signs * x))
            errors.append(terms + self.samples.per_row(abs(self.intercept)))
        now, *moves = self.fit.norms(*errors)
        return DerivativeNorms(now, self.null_norm, self.null_is_flat, *moves)

    def restrict(self, block: Block) -> SmoothBlock:
        return LinearBlock(self, block)


class LinearBlock(SmoothBlock):
    """A block's columns. If they touch few rows, all its work is on those ``rows`` alone."""

    def __init__(self, smooth: LinearSmooth, block: Block) -> None:
        self.smooth, self.block, self.backend = smooth, block, smooth.backend
        self.rows, self.columns, self.samples = None, smooth.matrix, smooth.samples
        if block.coordinates is not None:
            # An intercept moves with every block, and touches every row.
            alone = smooth.samples.elementwise and not smooth.sizes.intercept
            if compact := alone and smooth.matrix.compact_columns(block.coordinates):
                self.rows, self.columns = compact
                self.samples = smooth.samples.subset(self.rows)
            else:
                self.columns = smooth.matrix.columns(block.coordinates)
        self.gradient_cost = self.columns.product_cost
        self.gram: WeightedGram | None = None
        self._fits: tuple[RowLosses, RowLosses] | None = None

    @property
    def row_losses(self) -> RowLosses | None:
        return self.fit if self.smooth.weighs_rows else None

    @property
    def fit(self) -> RowLosses:
        whole = self.smooth.fit
        if self.rows is None:
            return whole
        if self._fits is None or self._fits[0] is not whole:
            self._fits = whole, RowLosses(self.samples, self.backend.take(whole.z, self.rows))
        return self._fits[1]

    def gradient(self) -> Array:
        return self.columns.rmatvec(self.fit.derivatives)

    def hessian(self, row_weights: Array | None, intercept_shift: float) -> Hessian:
        if not self.smooth.weighs_rows:
            return CoupledRowsHessian(self.columns, self.fit)
        weights = self.fit.curvatures if row_weights is None else row_weights
        return GramHessian(self._gram(weights), intercept_shift)

    def lagged(self, row_weights: Array) -> Array:
        gram = self.gram
        if gram is None or gram.formed is None:
            return row_weights
        is_near = not self.backend.count(_has_changed(gram.weights, row_weights))
        return gram.weights if is_near else row_weights

    def _gram(self, weights: Array) -> WeightedGram:
        if self.gram is None or self.gram.weights is not weights:
            squares = None
            if weights is self.samples.weight_vector or not self.columns.stored:
                squares = self.backend.xp.square(self.block.take(self.smooth.sizes.norms))
                if weights is not self.samples.weight_vector:
                    squares = squares * self._mean(weights)
            self.gram = WeightedGram(
                self.columns, weights, self.smooth.sizes.intercept > 0, squares
            )
        return self.gram

    def _mean(self, weights: Array) -> float:
        return float(self.backend.sum(self.backend.xp.abs(weights))) / self._total_weight

    @cached_property
    def _total_weight(self) -> float:
        return float(self.backend.sum(self.samples.weight_vector)) + self.backend.tiny

    def typical_curvature(self) -> float:
        if self.smooth.quadratic:
            return 1.0
        if self.gram and self.gram.weights is self.fit.curvatures and self.gram.semidefinite:
            return (
                self.gram.total / self._total_weight or self._mean(self.fit.safe_curvatures) or 1.0
            )
        typical = self._mean(self.fit.curvatures) or self._mean(self.fit.safe_curvatures)
        if not self.smooth.weighs_rows:  # Nothing else holds back the steps of a confident misfit.
            typical = max(typical, 0.01 * self._mean(self.fit.derivatives))
        return typical or self.samples.loss.curvature_bound or 1.0

    def line(self, d: Array, intercept_step: Array) -> Line:
        v, dz, image = self.gram.last_product if self.gram else (None, None, None)
        dz = dz if v is d else self.columns.matvec(d)
        if self.smooth.sizes.intercept:
            return LinearLine(self, dz + self.samples.per_row(intercept_step), intercept_step)
        line = LinearLine(self, dz, intercept_step)
        if v is d and self.gram and self.gram.weights is self.fit.curvatures:
            line.gradient_change = image if self.smooth.quadratic else None
        return line

    def lipschitz(self) -> float:
        # Runs of consecutive coordinates recur, and there are few of them to remember.
        run, known = self.block.coordinates, self.smooth.lipschitz_constants
        recurs = run is None or bool((np.diff(run) == 1).all())
        key = ("run", self.block.size, 0 if run is None else int(run[0])) if recurs else None
        if key is None or key not in known:
            known[key] = self._squared_norm() * (self.samples.loss.curvature_bound or math.inf)
        return known[key]

    def _squared_norm(self) -> float:
        """The largest eigenvalue of the weighted Gram matrix, the intercept's column included."""
        backend, size, xp = self.backend, self.block.size, self.backend.xp
        gram = GramHessian(WeightedGram(self.columns, self.samples.weight_vector, False), 0.0)
        ones: float = self.smooth.sizes.intercept**2
        if size <= 256 and gram.matrix_cost(size) <= 50 * gram.product_cost:
            return backend.eigenvalue_range(gram.matrix())[1] + ones
        v = backend.asarray(np.random.default_rng(0).random(size) - 0.25)
        for _ in range(25):
            v = gram.product(v / (xp.sqrt(backend.dot(v, v)) + backend.tiny))
        # Power iteration approaches from below.
        return 1.05 * math.sqrt(float(backend.dot(v, v))) + ones


@fused
def _has_changed(old: Array, new: Array) -> Array:
    return namespace(old).abs(new - old) > _LAG * old


@fused
def _magnitudes(values: Array, derivatives: Array, z: Array) -> Array:
    return namespace(z).abs(values) + namespace(z).abs(derivatives * z)


class LinearLine(Line):
    def __init__(self, block: LinearBlock, dz: Array, intercept_step: Array) -> None:
        self._block, self._dz, self._intercept_step = block, dz, intercept_step
        self._start = block.fit
        self._trial = 0.0, self._start
        self._noise: float | None = None
        if block.smooth.quadratic:
            self.curvature = float(block.backend.dot(dz, block.samples.weights * dz))

    def _at(self, alpha: float) -> RowLosses:
        if alpha != self._trial[0]:
            self._trial = alpha, self._block.samples.at(plus_times(self._start.z, alpha, self._dz))
        return self._trial[1]

    def value_change(self, alpha: float, y: Array) -> float:
        backend = self._block.backend
        change = backend.sum(self._at(alpha).values - self._start.values)
        if self._noise is not None:
            return float(change)
        found, self._noise = backend.fetch(change, self._sum_of_magnitudes())
        return found

    def slope_change(self, alpha: float, y: Array) -> float:
        return float(
            self._block.backend.dot(self._at(alpha).derivatives - self._start.derivatives, self._dz)
        )

    def _sum_of_magnitudes(self) -> Array:
        fit, own = self._start, self._start.samples.loss.rounding_unit
        sizes = _magnitudes(fit.values, fit.derivatives, fit.z)
        if own:
            sizes = sizes + own * fit.curvatures * (1 + abs(fit.z))
        return self._block.backend.sum(sizes)

    def noise(self) -> float:
        if self._noise is None:
            self._noise = float(self._sum_of_magnitudes())
        return 8 * self._block.backend.eps * self._noise

    def accept(self, alpha: float, y: Array) -> None:
        block, smooth, fit = self._block, self._block.smooth, self._at(alpha)
        norm = block.backend.norm(fit.z)
        if block.rows is not None:
            # The other rows' part, found without a pass over them.
            before = block.backend.norm(self._start.z) / (smooth.prediction_norm or 1.0)
            norm = math.hypot(
                norm, smooth.prediction_norm * math.sqrt(max(1 - before * before, 0.0))
            )
            fit = RowLosses(smooth.samples, block.backend.put(smooth.fit.z, block.rows, fit.z))
        smooth.prediction_norm, smooth.peak_norm = norm, max(norm, smooth.peak_norm)
        smooth.fit = fit
        smooth.intercept = smooth.intercept + alpha * self._intercept_step
