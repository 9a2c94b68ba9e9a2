"""Newton's equations on the faces of a batch, ``(Q + D)[F, F] d = rhs[F]``, solved by cost.

``F`` is a row's set of free coordinates. ``D`` holds the ridge, the penalty's curvature and a tiny
shift. The choice is between conjugate gradients and the direct methods of ``direct.py``.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...._backend import Array, Backend, HostArray, plus_times
from ...._backend.base import Map
from ...._cached import cached_property
from ...._linalg import conjugate_gradients, least_shift
from ...._terms.base import Face
from ...._terms.groups import LabelledGroups
from ...batch import Batch
from ...hessians import Formed, Hessians
from .direct import Factored, Spectral, Swept

# Up to this size a face is factored in less time than a few CG iterations' calls take.
_SMALL_FACE = 24
# The iterations that CG is expected to need until it has run, and the most that it gets.
_EXPECTED_CG_ITERATIONS, _MOST_CG_ITERATIONS = 15, 100
# The elementwise operations of a CG iteration, and the rounds that one sweep serves.
_CG_OPERATIONS, _ROUNDS_PER_SWEEP = 30, 3
# Eigenvectors cost about as much as this many factorisations.
_FACTORS_PER_EIGH = 4
# CG leaves between these fractions of the residual. A face may be wrong, so closer is a waste.
_CLOSEST, _LOOSEST = 1e-2, 0.2


@dataclass
class Adjustment:
    """What each row has of its own, beside a ``Q`` that it may share."""

    # As in Hessians, if it has intercepts.
    means: Array | None = None
    inverse_pivots: Array = None
    # Its matrix is diag(scales) Q diag(scales).
    scales: Array | None = None

    @staticmethod
    def none(hessians: Hessians, rows: int) -> Adjustment:
        if hessians.means is None:
            return Adjustment()
        return Adjustment(
            *(hessians.spread(a, rows) for a in (hessians.means, hessians.inverse_pivots))
        )

    def subset(self, batch: Batch, kept: HostArray) -> Adjustment:
        index, parts = batch.backend.index(kept), (self.means, self.inverse_pivots, self.scales)
        return Adjustment(
            *(a if a is None or a.shape[0] == 1 else batch.backend.take(a, index) for a in parts)
        )

    def reduced(self, gradient: Array, intercept_gradient: Array) -> Array:
        """The gradient once the intercepts are minimised out of the model."""
        return gradient - _times(intercept_gradient, self.means)

    def intercept_step(self, backend: Backend, intercept_gradient: Array, step: Array) -> Array:
        """The model's best, beside this ``step`` of the coefficients."""
        means: Array = self.means
        falls = backend.dot(means if means.ndim == 3 else means[:, None, :], step[:, None, :])
        return -_times(intercept_gradient, self.inverse_pivots) - falls


def _times(rows: Array, matrices: Array) -> Array:
    """Each row times its matrix. With one output, the matrices lack their axis for the outputs."""
    return rows * matrices if matrices.ndim == 2 else (rows[:, None, :] @ matrices)[:, 0, :]


class Systems:
    """For each row, ``Q`` plus the ridge and the ``negative`` curvature of a concave penalty."""

    def __init__(
        self, batch: Batch, hessians: Hessians, adjustment: Adjustment, negative: Array | None
    ) -> None:
        self.batch, self.hessians, self.adjustment = batch, hessians, adjustment
        self.backend, self._negative, self._scales = batch.backend, negative, adjustment.scales
        ridge = batch.separable.ridge
        self._shift = (ridge or None) if negative is None else ridge + negative
        diagonal = hessians.spread(hessians.diagonal, batch.count)
        if self._scales is not None:
            diagonal = diagonal * self._scales * self._scales
        # The damping keeps singular faces solvable. Their long steps then end at the next kink.
        squares = batch.sizes.units**2
        curvature = self.backend.max(diagonal / squares)[:, None]
        self._damping = least_shift(self.backend.eps) * curvature * squares
        self.diagonal = diagonal + self._damping + ridge if ridge else diagonal + self._damping
        self._swept: Swept | None = None
        self._spectral: Spectral | None = None
        # CG's iterations: in its last run, and in all.
        self._last_iterations, self.iterations = _EXPECTED_CG_ITERATIONS, 0

    def inherit(self, earlier: Systems) -> None:
        """Take over the factors of systems with the same Hessians."""
        self._swept, self._spectral = earlier._swept, earlier._spectral
        self._last_iterations = earlier._last_iterations

    def product(self, v: Array) -> Array:
        scales, product = self._scales, self.hessians.product
        image = product(v) if scales is None else scales * product(scales * v)
        return image if self._shift is None else plus_times(image, self._shift, v)

    def solve(self, face: Face, rhs: Array, rows: HostArray, wanted: HostArray) -> Array:
        """Steps on ``face`` for the marked ``rows``, which may leave ``wanted`` of ``rhs``."""
        scales = self._scales
        solve = self._by_eigenvectors(rows) or self._by_factors(face, rows)
        if solve is None:
            return self._by_cg(face, rhs, rows, wanted)
        return solve(rhs) if scales is None else solve(rhs / scales) / scales

    @cached_property
    def _added(self) -> Array:
        """``D`` for each row, in the units of the shared ``Q``, less any group's curvature."""
        batch, shift = self.batch, 0.0 if self._shift is None else self._shift
        added = self.backend.full((batch.count, 1)) + (batch.term.convexity + shift) + self._damping
        return added if self._scales is None else added / (self._scales * self._scales)

    def _by_eigenvectors(self, rows: HostArray) -> Map | None:
        """For an even ridge and no other penalty, if many rows share ``Q`` or its rank is low."""
        batch, hessians = self.batch, self.hessians
        is_even_ridge = batch.term.smooth and isinstance(batch.working.term.convexity, float)
        if not (is_even_ridge and Spectral.suits(hessians)):
            return None
        is_wide = batch.problems.matrix.shape[0] < hessians.size
        if not (is_wide or batch.count > _FACTORS_PER_EIGH * hessians.count):
            return None
        spectral = self._spectral = self._spectral or Spectral(hessians)
        marked, ridges = self.backend.asarray(rows[:, None]), self.backend.min(self._added)[:, None]
        # An empty column has no scale to excuse the eigenvectors' rounding, so it is solved apart.
        is_empty, where = batch.sizes.norms == 0, self.backend.xp.where
        return lambda rhs: marked * where(is_empty, rhs / ridges, spectral.solve(ridges, rhs))

    def _by_factors(self, face: Face, rows: HostArray) -> Map | None:
        """A factor for each row or one sweep for all, unless CG is cheaper than both."""
        hessians, backend, costs = self.hessians, self.backend, self.backend.costs
        if not isinstance(hessians, Formed):
            return None
        free = backend.to_host(face.free) & rows[:, None]
        size = int(free.sum(axis=1).max())
        has_own_curvature = self._negative is not None or face.norm_curvature is not None
        is_one_matrix = hessians.count == 1 and not has_own_curvature
        sweeping = math.inf
        # A sweep takes one row's ridge for all, which will not do where that is the only penalty.
        if is_one_matrix and size > _SMALL_FACE and not self.batch.term.smooth:
            if self._swept and self._swept.is_near(free[rows]):
                return partial(self._swept.solve, free)
            sweep = 2 * costs.factor(size) + 4 * costs.flop * size * hessians.size**2
            sweeping = sweep / _ROUNDS_PER_SWEEP
        factoring = costs.factors(int(rows.sum()), size)
        vector_work = _CG_OPERATIONS * (costs.call + 2 * costs.dense_entry * free.size)
        iterating = self._last_iterations * (hessians.product_cost(len(rows)) + vector_work)
        if iterating < min(factoring, sweeping) and size > 2 * _SMALL_FACE:
            return None
        if factoring <= sweeping:
            return self._factored(hessians, face, free)
        # The sweep is on the coordinates that most rows use, with the middle row's diagonal.
        base = backend.to_host(face.inside)[rows].mean(axis=0) >= 0.5
        diagonal = self._added[len(rows) // 2, :]
        self._swept = Swept(backend, hessians.matrices[0, :, :], diagonal, base)
        return partial(self._swept.solve, free)

    def _factored(self, hessians: Formed, face: Face, free: HostArray) -> Map:
        added, groups, rank_ones = self._added, self.batch.term.groups, None
        if isinstance(groups, LabelledGroups):  # A norm's Hessian is c * (I - unit unit').
            scales = 1.0 if self._scales is None else self._scales
            added = added + face.norm_curvature / (scales * scales)
            vectors = self.backend.xp.sqrt(face.norm_curvature) * face.unit / scales
            rank_ones = vectors, groups.labels
        factored = Factored(self.backend, hessians.matrices, rank_ones)
        return partial(factored.solve, free, hessians.owners(len(free)), added)

    def _by_cg(self, face: Face, rhs: Array, rows: HostArray, wanted: HostArray) -> Array:
        backend = self.backend

        def product(v: Array) -> Array:
            image = self.product(v)
            return image if face.curvature is None else image + face.curvature(v)

        # CG measures squares. The half allows for its norm not being the test's.
        fractions = np.clip(0.5 * wanted, _CLOSEST if face.project else 0, _LOOSEST) ** 2
        fractions = backend.asarray(fractions[:, None])
        rhs = backend.asarray(rows[:, None]) * rhs
        iterates = conjugate_gradients(backend, product, face.precondition, rhs, fractions)
        next_look = 1
        for k, state in enumerate(itertools.islice(iterates, _MOST_CG_ITERATIONS), 1):
            if k == next_look:  # Each look is a sync on a device, so they thin out.
                going = (state.curvature > 0) & (state.size > fractions * state.start_size)
                if not backend.count(going):
                    break
                next_look += min(1 + k // 2, backend.costs.check_every)
        self._last_iterations = k
        self.iterations += k
        return state.solution
