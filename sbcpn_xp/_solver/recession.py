"""The search for a direction of recession of a linear model: one that separates its rows.

With ``M d`` the change of the margins along ``d``, it seeks ``M d >= 0`` and ``M d != 0``, where
the margins that cannot grow stay as they are. That is a linear programme over the null space of
those margins (Albert and Anderson's separation, as Konis tests it). The search has three stages:

1. Try the point itself, which is such a direction if the separation is complete.
2. Form a basis of the null space, and try the point's part in it. With many coordinates that part
   comes from least squares instead, and the search ends there.
3. Solve ``max sum(M d)`` subject to ``M d >= 0`` for a bounded ``d`` in that space.

Whatever a stage proposes is checked against all margins, so a poor proposal is never reported.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import scipy.optimize
import scipy.sparse.linalg

from .._backend import Array, HostArray
from .._smooth.linear import LinearSmooth
from ..losses._margins import Margins

# With more free coordinates than this, the null space is known only by projections on it.
_MOST_FORMED = 1500
# Their number, and LSQR's iterations for each. Together they cost about as much as a hard solve.
_MOST_PROJECTIONS, _MOST_PRODUCTS = 5, 500
# The most entries of the linear programme that shortens the list of columns.
_MOST_TIDIED = 100_000
# The rounding that the linear programme forgives by itself.
_FEASIBLE = 1e-7
# In units of its rounding, a widening that no forgiven narrowing explains.
_CLEAR = 1e4


def _singular_pairs(rows: HostArray) -> tuple[HostArray, HostArray]:
    """The singular values of a few long rows, and the combinations of the rows that have them."""
    return np.linalg.svd(np.linalg.qr(rows.T, mode="r"))[1:]


class Directions:
    """Those of the ``free`` coordinates and the intercepts, for centred columns of unit size.

    Directions are the rows of host arrays, and so are the changes of the margins that they cause.
    """

    def __init__(
        self, smooth: LinearSmooth, margins: Margins, free: HostArray, sides: HostArray, x: Array
    ) -> None:
        backend, sizes, matrix = smooth.backend, smooth.sizes, smooth.matrix
        self._backend, self._outputs = backend, smooth.outputs
        self._columns = matrix if len(free) == matrix.shape[1] else matrix.columns(free)
        # The sparse map from predictions to margins, and the margins whose loss falls for ever.
        self._margins, self._may_widen = margins.matrix(matrix.shape[0]), ~margins.fixed
        # A direction has an entry for each free coordinate, and then one for each intercept.
        self._count, self._intercepts = len(free), smooth.outputs if sizes.intercept else 0
        self._size = self._count + self._intercepts
        # The norms of the centred columns and of an intercept's, and each column's mean under
        # the intercept of its own output.
        self._units = backend.to_host(sizes.units)[free].astype(float)
        self._intercept_unit = sizes.intercept or 1.0
        self._relative_norms = backend.to_host(sizes.norms)[free] / self._units
        self._means = np.zeros((len(free), self._intercepts))
        if sizes.intercept:
            means = backend.to_host(sizes.means)[free]
            self._means[np.arange(len(free)), free % self._intercepts] = means
        # As two rows: whether each entry may be negative, and positive; and the same as bounds.
        self._sides = np.pad(sides, ((0, 0), (0, self._intercepts)), constant_values=True)
        self._allowed = np.where(self._sides, [[-np.inf], [np.inf]], 0.0)
        x = backend.to_host(x)[free].astype(float)
        intercepts = np.ravel(smooth.intercept)[: self._intercepts] + x @ self._means
        self._point = np.concatenate([x * self._units, intercepts * self._intercept_unit])
        # What rounding leaves of a zero: in a direction of unit length, and in its margins.
        # Centring multiplies it by a column's mean over its spread.
        largest_mean = float(np.max(np.abs(self._means) / self._units[:, None], initial=0.0))
        self._rounding = max(1e-9, 30 * backend.eps * (1 + largest_mean * self._intercept_unit))
        total_weight = float(backend.sum(smooth.samples.weight_vector)) / smooth.outputs
        self._margin_rounding = self._rounding / math.sqrt(total_weight)

    def _product(self, rows: HostArray, adjoint: bool = False) -> HostArray:
        products = self._columns.stacked(self._backend.asarray(rows), adjoint)
        return self._backend.to_host(products).astype(float)

    def _changes(self, directions: HostArray) -> HostArray:
        """``M d`` for each direction."""
        x = directions[:, : self._count] / self._units
        z = self._product(x)
        if self._intercepts:
            intercepts = directions[:, self._count :] / self._intercept_unit - x @ self._means
            z = z + intercepts.repeat(z.shape[1] // self._intercepts, axis=1)
        changes: HostArray = (self._margins @ z.T).T
        return changes

    def _adjoint(self, changes: HostArray) -> HostArray:
        u = (self._margins.T @ changes.T).T
        sums = u.reshape(len(u), self._outputs, -1).sum(axis=2)[:, : self._intercepts]
        products = (self._product(u, adjoint=True) - sums @ self._means.T) / self._units
        return np.concatenate([products, sums / self._intercept_unit], axis=1)

    def _in_parts(self, directions: HostArray) -> list[HostArray]:
        height = max(1, 8 * self._backend.costs.chunk_entries // max(self._margins.shape))
        return [directions[i : i + height] for i in range(0, len(directions), height)]

    def _separates(self, direction: HostArray, changes: HostArray, may_grow: HostArray) -> bool:
        rounding = self._margin_rounding * np.linalg.norm(direction)
        keeps_others = np.abs(changes[~may_grow]).max(initial=0.0) <= rounding
        narrows_none = changes.min() >= -rounding
        widens_some = changes.max() > 100 * rounding
        wrong_signs = np.abs(direction - direction.clip(*self._allowed)).max()
        is_allowed = wrong_signs <= self._rounding * np.abs(direction).max()
        return bool(keeps_others and narrows_none and widens_some and is_allowed)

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
        sizes, right_vectors = _singular_pairs(changes)
        rank = np.count_nonzero(sizes > math.sqrt(self._backend.eps) * sizes[0])
        direction: HostArray = combination @ right_vectors[:rank].T @ right_vectors[:rank] @ basis
        # These change no margin, as where a category's levels sum to the intercept's column.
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
        sizes, right_vectors = _singular_pairs(changes)
        rank = np.count_nonzero(sizes > self._margin_rounding * math.sqrt(np.count_nonzero(kept)))
        basis: HostArray = right_vectors[rank:] @ candidates
        return basis

    def _by_linear_programme(
        self, basis: HostArray, changes: HostArray, allowance: float
    ) -> HostArray:
        """The combination that widens the margins most, and narrows none by ``allowance``."""
        # The constraints are combination @ limits + slack >= 0. First come the margins that the
        # basis moves, each scaled to unit length, and then the entries that have one open side.
        lengths = np.linalg.norm(changes, axis=0)
        is_moved = lengths > self._margin_rounding
        moved = changes[:, is_moved] / lengths[is_moved]
        signs = np.concatenate([basis[:, ~self._sides[0]], -basis[:, ~self._sides[1]]], axis=1)
        signs = np.where(np.abs(signs) > self._rounding, signs, 0.0)
        limits = np.concatenate([moved, signs], axis=1)
        slack = np.append(allowance / lengths[is_moved], np.zeros(signs.shape[1]))
        # Few of the constraints bind, so they are added as they are broken, a few vertices' worth
        # at a time (constraint generation).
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
            changes = self._changes(start[None, :])[0]
            direction = start - self._least_norm(~may_grow, movable, changes)
            changes = self._changes(direction[None, :])[0]
            if self._separates(direction, changes, may_grow):
                return direction
            narrowed = may_grow & (changes < 0)
            # A point that has diverged keeps margins of more than 1 in the null space.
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
