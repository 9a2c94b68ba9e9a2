"""The smooth parts of a batch's models, and the choice by cost of how to solve on their faces."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...._backend import Array, HostArray, fused, namespace, plus_times
from ...._backend.base import Map
from ...._cached import cached_property
from ...._terms.base import Face
from ...._terms.groups import LabelledGroups
from ...batch import Batch
from ...hessians import Formed, Hessians
from .faces import Factored, Spectral, Swept

# Faces up to this size are factored one by one, even where they could share a factor.
_SMALL_FACE = 24
# The products that CG is expected to need for a face, and the most that it gets.
_EXPECTED_CG_ITERATIONS, _MOST_CG_ITERATIONS = 15, 100


@fused
def _step_lengths(rz: Array, bend: Array, target: Array) -> Array:
    return namespace(rz).where((bend > 0) & (rz > target), rz / bend, 0.0)


@fused
def _advanced(p: Array, r: Array, alpha: Array, d: Array, image: Array) -> tuple[Array, Array]:
    return p + alpha * d, r - alpha * image


@fused
def _turns(rz: Array, previous: Array, alpha: Array, tiny: float) -> Array:
    return namespace(rz).where(alpha > 0, rz, 0.0) / (previous + tiny)


@dataclass
class Fitting:
    """What each problem has of its own beside a ``Q`` that it may share."""

    # The columns' means under its curvatures, if it has an intercept, and the curvatures' sum.
    means: Array | None
    totals: Array
    # Its matrix is diag(stretch) Q diag(stretch).
    stretch: Array | None = None

    @staticmethod
    def plain(hessians: Hessians, problems: int) -> Fitting:
        means = None if hessians.means is None else hessians.spread(hessians.means, problems)
        return Fitting(means, hessians.spread(hessians.totals, problems))

    def subset(self, batch: Batch, kept: HostArray) -> Fitting:
        index = batch.backend.index(kept)
        means, totals, stretch = (
            a if a is None or a.shape[0] == 1 else batch.backend.take(a, index)
            for a in (self.means, self.totals, self.stretch)
        )
        return Fitting(means, totals, stretch)


class Systems:
    """For each problem, ``Q`` plus the ridge and the negative ``bends`` of a concave penalty."""

    def __init__(
        self, batch: Batch, hessians: Hessians, fitting: Fitting, bends: Array | None
    ) -> None:
        self.batch, self.hessians, self.backend, self._bends = batch, hessians, batch.backend, bends
        ridge = batch.separable.ridge
        self._shift = (ridge or None) if bends is None else ridge + bends
        diagonal, squares = hessians.spread(hessians.diagonal, batch.count), batch.sizes.units**2
        self.fitting = fitting
        stretch = self._stretch = fitting.stretch
        diagonal = diagonal if stretch is None else diagonal * stretch * stretch
        typical = self.backend.max(diagonal / squares)[:, None]
        # It keeps singular faces solvable. Their long steps then end at the next kink.
        self._damping = max(1e-10, 30 * self.backend.eps) * typical * squares
        self.diagonal = diagonal + self._damping + ridge if ridge else diagonal + self._damping
        self._swept: Swept | None = None
        self._spectral: Spectral | None = None
        self._cg_iterations, self.iterations = _EXPECTED_CG_ITERATIONS, 0

    def inherit(self, earlier: Systems) -> None:
        """Take over the factors of systems with the same Hessians."""
        self._swept, self._spectral = earlier._swept, earlier._spectral
        self._cg_iterations = earlier._cg_iterations

    def product(self, v: Array, by: Map | None = None) -> Array:
        stretch, product = self._stretch, by or self.hessians.product
        image = product(v) if stretch is None else stretch * product(stretch * v)
        return image if self._shift is None else plus_times(image, self._shift, v)

    @cached_property
    def _added(self) -> Array:
        """What a face's matrix has on its diagonal beside ``Q``, for each problem."""
        batch, shift = self.batch, 0.0 if self._shift is None else self._shift
        added = self.backend.full((batch.count, 1)) + (batch.term.convexity + shift) + self._damping
        return added if self._stretch is None else added / (self._stretch * self._stretch)

    def wastes_products(self, rows: HostArray) -> bool:
        """Whether so few ``rows`` are left that a smaller batch would repay its making."""
        if self.hessians.count > 1 or 3 * rows.sum() > 2 * len(rows):
            return False
        return self.iterations > 0 and len(rows) * self.hessians.size > 2000

    def solve(self, face: Face, rhs: Array, rows: HostArray, wanted: HostArray) -> Array:
        """Steps on ``face`` for the marked ``rows``, which may leave ``wanted`` of ``rhs``."""
        stretch, solve = self._stretch, self._direct_solver(face, rows)
        if solve is None:
            return self._by_products(face, rhs, rows, wanted)
        return solve(rhs) if stretch is None else solve(rhs / stretch) / stretch

    def _direct_solver(self, face: Face, rows: HostArray) -> Map | None:
        """The cheapest way by factors, or ``None`` if products are cheaper still."""
        hessians = self.hessians
        term = self.batch.term
        backend = self.backend
        costs = self.backend.costs
        sharing, side = self.batch.count // hessians.count, min(hessians.columns.shape)
        even = isinstance(self.batch.working.term.convexity, float)
        if term.smooth and even and hessians.spectral and (sharing > 4 or side < hessians.size):
            spectral = self._spectral = self._spectral or Spectral(hessians)
            marked, ridges = backend.asarray(rows[:, None]), backend.min(self._added)[:, None]
            return lambda rhs: marked * spectral.solve(ridges, rhs)
        if not isinstance(hessians, Formed):
            return None
        free = backend.to_host(face.free) & rows[:, None]
        size, count = int(free.sum(axis=1).max()), int(rows.sum())
        shares = (
            hessians.count == 1
            and self._bends is None
            and face.norm_curvature is None
            and size > _SMALL_FACE
        )
        if shares and self._swept and self._swept.is_near(free[rows]):
            return partial(self._swept.solve, free)
        factoring = count * costs.factor(size)
        # A sweep serves about three rounds.
        sweeping = (2 * costs.factor(size) + 4 * costs.flop * size * hessians.size**2) / 3
        sweeping = sweeping if shares else math.inf
        iterating = self._cg_iterations * (
            hessians.product_cost(len(rows)) + 30 * (costs.call + 2 * costs.dense_entry * free.size)
        )
        if iterating < min(factoring, sweeping) and size > 2 * _SMALL_FACE:
            return None
        if factoring <= sweeping:
            added = self._added
            less = None
            stretch = 1.0 if self._stretch is None else self._stretch
            if isinstance(term.groups, LabelledGroups):
                bend = face.norm_curvature / (stretch * stretch)
                added = added + bend
                less = (
                    backend.xp.sqrt(face.norm_curvature) * face.unit / stretch,
                    term.groups.labels,
                )
            factored = Factored(backend, hessians.matrices, less)
            return partial(factored.solve, free, hessians.owners(len(rows)), added)
        base = backend.to_host(face.inside)[rows].mean(axis=0) >= 0.5
        added = self._added[len(rows) // 2, :]
        self._swept = Swept(backend, hessians.matrices[0, :, :], added, base)
        return partial(self._swept.solve, free)

    def _product_on(self, face: Face) -> Map:
        """A product that is right on the face, from only the part of ``Q`` that any face uses."""
        backend, hessians = self.backend, self.hessians
        if not (isinstance(hessians, Formed) and hessians.count == 1 and hessians.size > 300):
            return self.product
        used = backend.where_true(backend.xp.any(face.free, axis=0))
        if len(used) > 0.8 * hessians.size:
            return self.product
        index = backend.index(used)
        part = backend.submatrix(hessians.matrices[0, :, :], index)
        back = backend.index(np.minimum(used.searchsorted(np.arange(hessians.size)), len(used) - 1))
        return partial(
            self.product, by=lambda v: backend.take_last(backend.take_last(v, index) @ part, back)
        )

    def _by_products(self, face: Face, rhs: Array, rows: HostArray, wanted: HostArray) -> Array:
        """Preconditioned CG. A problem that meets negative curvature stops there."""
        backend, xp, tiny = self.backend, self.backend.xp, self.backend.tiny
        p, r = xp.zeros_like(rhs), backend.asarray(rows[:, None]) * rhs
        direction, product = face.precondition(r), self._product_on(face)
        rz = backend.dot(r, direction)[:, None]
        # The face may be wrong, which makes a close solve a waste.
        shares = np.clip(0.5 * wanted, 1e-2 if face.project else 0, 0.2) ** 2
        target, check = backend.asarray(shares[:, None]) * rz, 1
        for k in range(1, _MOST_CG_ITERATIONS + 1):
            image = product(direction)
            image = image if face.curvature is None else image + face.curvature(direction)
            bend = backend.dot(direction, image)[:, None]
            alpha = _step_lengths(rz, bend, target)
            p, r = _advanced(p, r, alpha, direction, image)
            z = face.precondition(r)
            previous, rz = rz, backend.dot(r, z)[:, None]
            if k == check:
                if not backend.count((bend > 0) & (rz > target)):
                    break
                check += min(1 + k // 2, backend.costs.check_every)
            direction = plus_times(z, _turns(rz, previous, alpha, tiny), direction)
        self._cg_iterations = k
        self.iterations += k
        return p
