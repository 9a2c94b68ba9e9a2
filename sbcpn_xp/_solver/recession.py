"""The search for a direction of recession of a linear model: one that separates its rows.

With ``M d`` the change of the margins along ``d``, it seeks ``M d >= 0`` and ``M d != 0``, where
the margins that cannot grow stay as they are. That is a linear programme over the null space of
those margins (Albert and Anderson's separation, as Konis tests it).
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import scipy.optimize
import scipy.sparse.linalg

from .._backend import Array, HostArray
from .._cached import cached_property
from .._smooth.linear import LinearSmooth
from ..losses._margins import Margins

# With more free coordinates than this, the null space is known only by projections on it.
_MOST_FORMED = 1500
_MOST_PROJECTIONS, _MOST_PRODUCTS = 5, 500
# The most entries of the linear programme that shortens the list of columns.
_MOST_TIDIED = 100_000
# The rounding that the linear programme forgives by itself.
_FEASIBLE = 1e-7
# In units of its rounding, a widening that no forgiven narrowing explains.
_CLEAR = 1e4


class Directions:
    """Those of the ``free`` coordinates and the intercepts, for centred columns of unit size.

    Directions are the rows of host arrays, and so are the changes of the margins that they cause.
    """

    def __init__(
        self, smooth: LinearSmooth, margins: Margins, free: HostArray, sides: HostArray, x: Array
    ) -> None:
        backend, sizes, samples = smooth.backend, smooth.sizes, smooth.samples
        self._backend, self._samples, matrix = backend, samples, smooth.matrix
        self._columns = matrix if len(free) == matrix.shape[1] else matrix.columns(free)
        self._margins, self._count = margins.matrix(matrix.shape[0]), len(free)
        self._may_widen = ~margins.fixed
        self._intercepts = samples.outputs if sizes.intercept else 0
        self._size, self._total = len(free) + self._intercepts, sizes.intercept or 1.0
        self._units = backend.to_host(sizes.units)[free].astype(float)
        self._relative_norms = backend.to_host(sizes.norms)[free] / self._units
        self._means = np.zeros((len(free), self._intercepts))
        if sizes.intercept:
            means = backend.to_host(sizes.means)[free]
            self._means[np.arange(len(free)), free % self._intercepts] = means
        self._sides = np.pad(sides, ((0, 0), (0, self._intercepts)), constant_values=True)
        x = backend.to_host(x)[free].astype(float)
        intercepts = np.ravel(smooth.intercept)[: self._intercepts] + x @ self._means
        self._point = np.concatenate([x * self._units, intercepts * self._total])
        # What rounding leaves of a zero: in a direction of unit length, and in its margins.
        shift = float(np.max(np.abs(self._means) / self._units[:, None], initial=0.0))
        weight = float(backend.sum(samples.weight_vector)) / samples.outputs
        self._rounding = max(1e-9, 30 * backend.eps * (1 + shift * self._total))
        self._margin_rounding = self._rounding / math.sqrt(weight)

    def _product(self, forward: bool, rows: HostArray) -> HostArray:
        stack = self._backend.asarray(rows)
        return self._backend.to_host(self._columns.stacked(stack, adjoint=not forward)).astype(
            float
        )

    def _changes(self, directions: HostArray) -> HostArray:
        x = directions[:, : self._count] / self._units
        z = self._product(True, x)
        if self._intercepts:
            intercepts = directions[:, self._count :] / self._total - x @ self._means
            z = z + intercepts.repeat(z.shape[1] // self._intercepts, axis=1)
        changes: HostArray = (self._margins @ z.T).T
        return changes

    def _adjoint(self, changes: HostArray) -> HostArray:
        u = (self._margins.T @ changes.T).T
        sums = u.reshape(len(u), self._samples.outputs, -1).sum(axis=2)[:, : self._intercepts]
        products = (self._product(False, u) - sums @ self._means.T) / self._units
        return np.concatenate([products, sums / self._total], axis=1)

    def _in_parts(self, directions: HostArray) -> list[HostArray]:
        height = max(1, 8 * self._backend.costs.chunk_entries // max(self._margins.shape))
        return [directions[i : i + height] for i in range(0, len(directions), height)]

    @cached_property
    def _allowed(self) -> HostArray:
        allowed: HostArray = np.where(self._sides, [[-np.inf], [np.inf]], 0.0)
        return allowed

    def _separates(self, direction: HostArray, changes: HostArray, may_grow: HostArray) -> bool:
        rounding = self._margin_rounding * np.linalg.norm(direction)
        keeps = (
            np.abs(changes[~may_grow]).max(initial=0.0) <= rounding and changes.min() >= -rounding
        )
        is_allowed = (
            np.abs(direction - direction.clip(*self._allowed)).max()
            <= self._rounding * np.abs(direction).max()
        )
        return bool(keeps and is_allowed and changes.max() > 100 * rounding)

    def separating(self, may_grow: HostArray) -> HostArray | None:
        """A direction that widens some ``may_grow`` margins, narrows none, and keeps the others."""
        changes = self._changes(self._point[None, :])[0]
        if self._separates(self._point, changes, self._may_widen):
            return self._point
        if self._size > _MOST_FORMED:
            return self._by_projections(may_grow)
        basis = self._null_space(~may_grow)
        if not len(basis):
            return None
        changes = np.concatenate([self._changes(part) for part in self._in_parts(basis)])
        for combination in self._candidates(basis, changes[:, may_grow]):
            if self._separates(combination @ basis, combination @ changes, may_grow):
                return self._sparsest(combination, basis, changes)
        return None

    def _candidates(self, basis: HostArray, changes: HostArray) -> Iterator[HostArray]:
        """Combinations of the ``basis``, the cheapest first."""
        yield basis @ self._point
        yield self._by_linear_programme(basis, changes, 0.0)
        if self._rounding > _FEASIBLE:
            # A direction that keeps many margins as they are does so only to their rounding.
            combination = self._by_linear_programme(basis, changes, 0.3 * self._margin_rounding)
            if (combination @ changes).max() > _CLEAR * self._margin_rounding:
                yield combination

    def _sparsest(self, combination: HostArray, basis: HostArray, changes: HostArray) -> HostArray:
        """Among the directions with the same changes, one that names few columns, and rare ones."""
        _, sizes, right_vectors = np.linalg.svd(np.linalg.qr(changes.T, mode="r"))
        rank = np.count_nonzero(sizes > math.sqrt(self._backend.eps) * sizes[0])
        direction: HostArray = combination @ right_vectors[:rank].T @ right_vectors[:rank] @ basis
        neutral = right_vectors[rank:] @ basis
        if not 0 < len(neutral) * self._size <= _MOST_TIDIED:
            return direction
        # The least weighted L1 norm, by its dual: its multipliers combine the neutral directions.
        costs = np.append(self._relative_norms, np.zeros(self._intercepts))
        found = scipy.optimize.linprog(
            direction, A_eq=neutral, b_eq=np.zeros(len(neutral)), bounds=np.c_[-costs, costs]
        )
        return direction - found.eqlin.marginals @ neutral if found.success else direction

    def _null_space(self, kept: HostArray) -> HostArray:
        """Orthonormal rows that span the directions that leave these margins as they are."""
        parts = self._in_parts(np.eye(self._size))
        gram = np.concatenate([self._adjoint(kept * self._changes(part)) for part in parts])
        values, vectors = np.linalg.eigh((gram + gram.T) / 2)
        # The Gram matrix has only half of the digits, so it only picks the candidates.
        candidates: HostArray = vectors.T[values <= math.sqrt(self._backend.eps) * values[-1]]
        if not (len(candidates) and kept.any()):
            return candidates
        changes = np.concatenate([self._changes(p)[:, kept] for p in self._in_parts(candidates)])
        _, sizes, right_vectors = np.linalg.svd(np.linalg.qr(changes.T, mode="r"))
        rank = np.count_nonzero(sizes > self._margin_rounding * math.sqrt(np.count_nonzero(kept)))
        basis: HostArray = right_vectors[rank:] @ candidates
        return basis

    def _by_linear_programme(
        self, basis: HostArray, changes: HostArray, allowance: float
    ) -> HostArray:
        """The combination that widens the margins most, and narrows none by ``allowance``."""
        lengths = np.linalg.norm(changes, axis=0)
        moved = (changes / np.maximum(lengths, self._margin_rounding))[
            :, lengths > self._margin_rounding
        ]
        signs = np.concatenate([basis[:, ~self._sides[0]], -basis[:, ~self._sides[1]]], axis=1)
        signs = np.where(np.abs(signs) > self._rounding, signs, 0.0)
        limits = np.concatenate([moved, signs], axis=1)
        slack = np.append(
            allowance / lengths[lengths > self._margin_rounding], np.zeros(len(signs.T))
        )
        # Few of the constraints bind, so they are added as they are broken.
        used, combination = np.zeros(limits.shape[1], bool), np.zeros(len(basis))
        while moved.size:
            found = scipy.optimize.linprog(
                -moved.sum(axis=1), -limits[:, used].T, slack[used], bounds=(-1, 1)
            )
            combination = np.zeros(len(basis)) if found.x is None else found.x
            room = np.where(used, 0.0, combination @ limits + slack)
            worst = np.argsort(room)[: 100 + 3 * len(basis)]
            if room[worst[0]] >= -1e-12:
                break
            used[worst] = True
        return combination

    def _by_projections(self, may_grow: HostArray) -> HostArray | None:
        """The point's own part in the null space. Margins that this narrows are then kept too."""
        direction: HostArray = self._point
        movable = self._sides.all(axis=0) | (np.clip(direction, *self._allowed) != 0)
        for _ in range(_MOST_PROJECTIONS):
            start: HostArray = movable * direction
            direction = start - self._least_norm(
                ~may_grow, movable, self._changes(start[None, :])[0]
            )
            changes = self._changes(direction[None, :])[0]
            if self._separates(direction, changes, may_grow):
                return direction
            narrowed = may_grow & (changes < 0)
            if changes.max() < 1 or not narrowed.any():
                break
            may_grow = may_grow & ~narrowed
        return None

    def _least_norm(self, kept: HostArray, movable: HostArray, changes: HostArray) -> HostArray:
        """The shortest direction that changes the ``kept`` margins by as much."""
        operator = scipy.sparse.linalg.LinearOperator(
            (len(kept), self._size),
            lambda direction: kept * self._changes((movable * direction)[None, :])[0],
            lambda u: movable * self._adjoint((kept * u)[None, :])[0],
            dtype=float,
        )
        eps = self._backend.eps
        found: HostArray = scipy.sparse.linalg.lsqr(
            operator, kept * changes, atol=10 * eps, btol=10 * eps, iter_lim=_MOST_PRODUCTS
        )[0]
        return found
