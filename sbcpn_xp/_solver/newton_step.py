"""The test on ``x`` itself, where no kink gives the gradient a scale: Newton's step must be small.

    d = -(A' D A + ridge)^-1 gradient,    on the coordinates that no bound holds.

The step is found without damping, and for small ill-conditioned blocks without squaring their
condition. So it also finishes the runs whose models Algorithm 1's shift hides. It comes from the
first of these that serves:

1. the normal equations, by eigenvectors, if the Hessian can be formed and is well conditioned;
2. the SVD of its root (``least_squares``), if that fits and is affordable;
3. CG, which only estimates it.

The first two also bound what rounding alone puts into each coordinate, and the test excuses that.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from .._backend import Array, HostArray
from .._cached import cached_property
from .._linalg import conjugate_gradients
from .._model.ray import Ray
from .._model.subproblem import Choice, Subproblem
from .._point.iterate import Iterate
from .._run import Effort, Run
from .._smooth.hessians import Hessian
from .._smooth.linear import LinearSmooth
from ..subsolvers._cg import advance_cg
from .least_squares import LEAST_EIGENVALUE, LEAST_SINGULAR_VALUE, least_squares, unit_columns

# In multiples of tol, the step that passes.
SMALL_STEP = 10.0
# In multiples of tol, the relative fall of the objective that counts as progress.
LEAST_GAIN = 1e-3
# Rounding excuses a step of up to this fraction of a coordinate's size.
_MOST_ROUNDING = 1e-3
# In flops, what a factorisation may cost beyond thirty products: about half a second of a core.
_AFFORDABLE = 2e10
# Only large problems use CG, and this bounds their test by the cost of a hard solve.
_MOST_CG_ITERATIONS = 1000
# About what an iteration of the default method takes.
_PRODUCTS_PER_ITERATION, _CALLS_PER_ITERATION = 10, 1000
# In those iterations, what the step on unpenalised coordinates may cost: about half of a solve.
_MOST_ITERATIONS = 5


class FaceStep(ABC):
    """Newton's step on the coordinates that no bound holds. Nothing is computed until needed."""

    def __init__(self, iterate: Iterate, run: Run) -> None:
        self._iterate, self._backend, self._run = iterate, iterate.backend, run
        self._x = self._host(iterate.x)
        # Each coordinate's column norm, and the curvature that its ridge terms add.
        self._units = self._host(iterate.smooth.sizes.units)
        self._ridges = self._host(iterate.term.convexity + iterate.separable.ridge + 0 * iterate.x)

    @abstractmethod
    def is_small(self) -> bool: ...

    @property
    @abstractmethod
    def is_direct(self) -> bool:
        """Whether the step comes from a factorisation."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """The cost of a direct step, in iterations of the default method."""

    @cached_property
    @abstractmethod
    def ray(self) -> Ray: ...

    def _host(self, x: Array) -> HostArray:
        return self._backend.to_host(x).astype(float)

    def _ray_along(self, step: HostArray) -> Ray:
        """Projected onto the box if that descends, or else as far as the first bound."""
        model, view = self._model, self._iterate.view(None)
        d = np.zeros(len(self._x))
        d[self._face] = step
        ahead = model.centre + self._backend.asarray(d)
        inside = model.term.project(ahead)
        projected, moves = Ray(view, model, inside), self._host(inside) - self._x
        blocked = (self._host(inside) != self._host(ahead)) & (moves != 0)
        if not blocked.any() or (projected.slope < 0 and projected.change(1.0) < 0):
            return projected
        # Just past the first bound, so that the projection lands on it exactly.
        alpha = 1.000001 * np.min(moves[blocked] / d[blocked])
        ahead = model.centre + self._backend.asarray(alpha * d)
        return Ray(view, model, model.term.project(ahead))

    def _by_cg(self, shift: HostArray, diagonal: HostArray, target: float, limit: int) -> HostArray:
        """``-(H + shift)^-1 gradient``, until the residual's ``sum(r**2 / diagonal) <= target``."""
        if self._gradient @ (self._gradient / diagonal) <= target:
            return 0 * self._gradient
        shift, inverse, rhs = map(self._backend.asarray, (shift, 1 / diagonal, -self._gradient))
        iterates = conjugate_gradients(
            self._backend,
            lambda v: self._hessian.product(v) + shift * v,
            lambda r: inverse * r,
            rhs,
        )
        cg = advance_cg(self._model, iterates, lambda cg: cg.size - target, limit)
        return self._host(cg.solution)

    def _gains_nothing(self) -> bool:
        """Where curvature comes and goes, a long step proves nothing unless the objective falls."""
        iterate = self._iterate
        least = LEAST_GAIN * iterate.tolerance.tol * abs(iterate.objective) + self.ray.noise
        return not any(self.ray.change(alpha) < -least for alpha in (1.0, 0.1, 0.01))

    @cached_property
    def _model(self) -> Subproblem:
        return Subproblem(self._iterate.view(None), Choice(), self._run, Effort(), None)

    @cached_property
    def _face(self) -> HostArray:
        """The coordinates that no bound holds, and that the objective depends on."""
        model, backend = self._model, self._backend
        free = model.term.face(model.centre, model.start_violation, model.centre).free
        matters = backend.to_host(self._iterate.smooth.sizes.varies) | (self._ridges * self._x != 0)
        return np.flatnonzero(backend.to_host(free) & matters)

    @cached_property
    def _gradient(self) -> HostArray:
        return self._host(self._model.start_violation)[self._face]

    @cached_property
    def _hessian(self) -> Hessian:
        whole = self._iterate.view(None).smooth.hessian(None, 0.0)
        return whole if len(self._face) == whole.size else whole.restrict(self._face)


def _middle(values: HostArray) -> float:
    """A median, in a quarter of the time that NumPy's takes for a few thousand values."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


class _Step(NamedTuple):
    """On the face's coordinates, with what rounding alone may put into each."""

    d: HostArray
    rounding: HostArray


class NewtonStep(FaceStep):
    """For a convex linear model."""

    def __init__(self, iterate: Iterate, run: Run) -> None:
        super().__init__(iterate, run)
        assert isinstance(iterate.smooth, LinearSmooth)
        self._rows, self._matrix = iterate.smooth.fit, iterate.smooth.matrix

    @cached_property
    def _sizes(self) -> HostArray:
        """A size for each coordinate: its own, or that which moves a usual row's prediction."""
        rows, weights = self._rows, self._host(self._rows.samples.weight_vector)
        z, derivatives, curvatures = (
            self._host(v)[weights > 0] for v in (rows.z, rows.derivatives, rows.curvatures)
        )
        residuals = np.abs(derivatives) / np.where(curvatures > 0, curvatures, np.inf)
        centre = _middle(z)
        # The spread of the predictions, plus a usual working residual of IRLS.
        usual = _middle(np.abs(z - centre) + residuals)
        # Where all rows fit at zero, only a link's own unit is left.
        usual += math.sqrt(self._backend.eps) * (abs(centre) + rows.samples.may_diverge)
        # A link bends over a unit of z, whatever its spread.
        if not rows.samples.loss.is_quadratic:
            usual = min(usual, 1.0)
        total = weights.sum() / rows.samples.outputs
        sizes: HostArray = np.maximum(np.abs(self._x), usual * math.sqrt(total) / self._units)
        return sizes

    def is_small(self) -> bool:
        iterate, tol = self._iterate, self._iterate.tolerance.tol
        if self._ridges.all():
            ridges, sizes = map(self._backend.asarray, (self._ridges, self._sizes))
            if iterate.kkt().whole(iterate).is_near_minimiser(ridges, sizes):
                return True
        d, rounding = self._step
        sizes = self._sizes[self._face]
        allowed = SMALL_STEP * tol * sizes + np.minimum(rounding, _MOST_ROUNDING * sizes)
        if (np.abs(d) <= allowed).all():
            return True
        return not self._trusts_length and self._gains_nothing()

    @property
    def _trusts_length(self) -> bool:
        return self._rows.samples.loss.is_strictly_convex

    @property
    def is_direct(self) -> bool:
        return self._affords(min(self._forming_cost, self._svd_cost))

    @property
    def cost(self) -> float:
        iteration = _PRODUCTS_PER_ITERATION * self._hessian.product_cost
        iteration += _CALLS_PER_ITERATION * self._backend.costs.call
        return min(self._forming_cost, self._svd_cost) / iteration

    @cached_property
    def ray(self) -> Ray:
        return self._ray_along(self._step.d)

    def _affords(self, seconds: float) -> bool:
        allowed = self._backend.costs.flop * _AFFORDABLE + 30 * self._hessian.product_cost
        return seconds <= allowed

    @cached_property
    def _forming_cost(self) -> float:
        size, flop = len(self._face), self._backend.costs.flop
        # The eigenvectors take as long as 15 n^3 flops of a product.
        return self._hessian.matrix_cost(size) + 15 * flop * size**3 if size else 0.0

    @cached_property
    def _svd_cost(self) -> float:
        size, ridges = len(self._face), np.count_nonzero(self._ridges[self._face])
        short, long = sorted((size, self._rows.z.shape[0] + ridges))
        if short * long > self._backend.costs.factor_entries:
            return math.inf
        # A QR factorisation of the long side, and the SVD of its triangle.
        cost = self._backend.costs.flop * short**2 * (8 * long + 30 * short)
        return float(cost + self._matrix.stack_cost(short))

    @cached_property
    def _step(self) -> _Step:
        if not len(self._face):
            return _Step(np.empty(0), np.empty(0))
        may_decompose = self._affords(self._svd_cost)
        is_wide = len(self._face) > self._hessian.rank
        if self._affords(self._forming_cost) and not (is_wide and may_decompose):
            step, is_regular = self._by_normal_equations()
            if is_regular or not may_decompose:
                return step
        return self._by_svd() if may_decompose else self._by_products()

    @cached_property
    def _noise(self) -> tuple[float, float]:
        """The rounding of the predictions and of the loss's derivatives, in the Hessian's norm."""
        iterate, rows = self._iterate, self._rows
        curvatures, sizes = self._host(rows.curvatures), iterate.smooth.sizes
        typical = iterate.view(None).typical_curvature
        # A prediction is rounded at the size of its terms a_ij x_j, and at its own.
        terms = np.linalg.norm(self._x * self._host(sizes.norms)) * math.sqrt(typical)
        z = np.sqrt(np.abs(curvatures) @ self._host(rows.z) ** 2)
        eps = 4 * self._backend.eps
        return eps * float(terms + z), eps * iterate.derivative_norms.now / math.sqrt(typical)

    def _solved(
        self, vectors: HostArray, roots: HostArray, d: HostArray, scale: HostArray
    ) -> _Step:
        """From the scaled Hessian's eigenvectors, as rows, and the roots of its eigenvalues.

        As in least squares, an error in the predictions reaches ``x`` through ``H^-1/2``, and one
        in the gradient through ``H^-1``. The norms of those matrices' rows bound each coordinate.
        """
        inverse_root, inverse = (np.linalg.norm(vectors.T / roots**k, axis=1) for k in (1, 2))
        of_predictions, of_gradient = self._noise
        return _Step(-d / scale, (of_predictions * inverse_root + of_gradient * inverse) / scale)

    def _by_normal_equations(self) -> tuple[_Step, bool]:
        """The step within the eigenvalues that have three digits, and whether those are all."""
        matrix = self._host(self._hessian.matrix()) + np.diag(self._ridges[self._face])
        scale = np.sqrt(np.abs(matrix.diagonal()))
        scale = np.where(scale > 0, scale, 1.0)
        values, vectors = np.linalg.eigh(np.nan_to_num(matrix / scale / scale[:, None]))
        kept = values > LEAST_EIGENVALUE * self._backend.eps * values[-1]
        vectors, values = vectors.T[kept], values[kept]
        d = (vectors @ (self._gradient / scale) / values) @ vectors
        return self._solved(vectors, np.sqrt(values), d, scale), bool(kept.all())

    def _by_svd(self) -> _Step:
        face, sizes = self._face, self._iterate.smooth.sizes
        columns = self._host(self._matrix.columns(face).dense())
        # 1. State the step as least squares. No row's residual may be far beyond the predictions.
        largest_residual = 1e6 * self._sizes.max() * self._units.max() + 1.0
        root, residuals, other_gradient = least_squares(
            self._rows, columns, sizes.intercept, largest_residual
        )
        # 2. Each ridge is one more row.
        ridges = np.sqrt(self._ridges[face])
        if ridges.any():
            root = np.concatenate([root, np.diag(ridges)[ridges > 0]])
            residuals = np.concatenate([residuals, (ridges * self._x[face])[ridges > 0]])
        # 3. Decompose with unit columns. Singular values are zero below their rounding, or below
        # that of the columns' means, which centring leaves.
        root, scale = unit_columns(root)
        left, values, vectors = np.linalg.svd(root, full_matrices=False)
        uncentred = np.max(self._host(sizes.norms)[face] / self._units[face])
        kept = values > LEAST_SINGULAR_VALUE * self._backend.eps * max(values[0], uncentred)
        left, values, vectors = left[:, kept], values[kept], vectors[kept]
        coefficients = residuals @ left / values + vectors @ (other_gradient / scale) / values**2
        return self._solved(vectors, values, coefficients @ vectors, scale)

    def _by_products(self) -> _Step:
        """An estimate by CG, to a third of the digits, and no further than the gradient's noise."""
        backend, ridges = self._backend, self._ridges[self._face]
        of_predictions, of_gradient = self._noise
        diagonal = self._host(self._hessian.diagonal()) + ridges + backend.tiny
        start = self._gradient @ (self._gradient / diagonal)
        target = float(max(backend.eps ** (2 / 3) * start, len(ridges) * of_gradient**2))
        # The condition of the Hessian's root is not known, so 1e3 stands for it.
        rounding = 1e3 * of_predictions / np.sqrt(diagonal)
        return _Step(self._by_cg(ridges, diagonal, target, _MOST_CG_ITERATIONS), rounding)


class UnpenalisedStep(NewtonStep):
    """On the coordinates that have no penalty, with all others held.

    Those others are only as accurate as ``tol`` makes them, and their error reaches this step. So
    a long one counts only if the objective falls.
    """

    _trusts_length = False

    @property
    def is_worthwhile(self) -> bool:
        """One column cannot be ill conditioned, and many may cost more than the solve did."""
        return len(self._face) > 1 and self.cost <= _MOST_ITERATIONS

    @cached_property
    def _face(self) -> HostArray:
        iterate = self._iterate
        down, up = (iterate.term.is_flat_towards(sign, iterate.x) for sign in (-1.0, 1.0))
        return self._backend.where_true(down & up & iterate.smooth.sizes.varies)
