"""The search for a move that widens some margins of a linear model, and narrows none."""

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


class Moves:
    """The moves of the ``free`` coordinates and the intercepts, for centred columns of unit size.

    Moves are the rows of host arrays, and so are the changes of the margins that they cause.
    """

    def __init__(
        self, smooth: LinearSmooth, margins: Margins, free: HostArray, sides: HostArray, x: Array
    ) -> None:
        backend, sizes, samples = smooth.backend, smooth.sizes, smooth.samples
        self._backend, self._samples, matrix = backend, samples, smooth.matrix
        self._columns = matrix if len(free) == matrix.shape[1] else matrix.columns(free)
        self._margins, self._count = margins.matrix(matrix.shape[0]), len(free)
        self._may_widen = ~margins.fixed
        self._levels = samples.outputs if sizes.intercept else 0
        self._size, self._total = len(free) + self._levels, sizes.intercept or 1.0
        self._units = backend.to_host(sizes.units)[free].astype(float)
        self._fullness = backend.to_host(sizes.norms)[free] / self._units
        self._means = np.zeros((len(free), self._levels))
        if sizes.intercept:
            means = backend.to_host(sizes.means)[free]
            self._means[np.arange(len(free)), free % self._levels] = means
        self._sides = np.pad(sides, ((0, 0), (0, self._levels)), constant_values=True)
        x = backend.to_host(x)[free].astype(float)
        levels = np.ravel(smooth.intercept)[: self._levels] + x @ self._means
        self._point = np.concatenate([x * self._units, levels * self._total])
        # What rounding leaves of a zero: in a move of unit length, and in a change that it causes.
        shift = float(np.max(np.abs(self._means) / self._units[:, None], initial=0.0))
        weight = float(backend.sum(samples.weight_vector)) / samples.outputs
        self._rounding = max(1e-9, 30 * backend.eps * (1 + shift * self._total))
        self._blur = self._rounding / math.sqrt(weight)

    def _product(self, forward: bool, rows: HostArray) -> HostArray:
        stack = self._backend.asarray(rows)
        return self._backend.to_host(self._columns.stacked(stack, adjoint=not forward)).astype(
            float
        )

    def _changes(self, moves: HostArray) -> HostArray:
        x = moves[:, : self._count] / self._units
        z = self._product(True, x)
        if self._levels:
            levels = moves[:, self._count :] / self._total - x @ self._means
            z = z + levels.repeat(z.shape[1] // self._levels, axis=1)
        changes: HostArray = (self._margins @ z.T).T
        return changes

    def _adjoint(self, changes: HostArray) -> HostArray:
        u = (self._margins.T @ changes.T).T
        sums = u.reshape(len(u), self._samples.outputs, -1).sum(axis=2)[:, : self._levels]
        pulls = (self._product(False, u) - sums @ self._means.T) / self._units
        return np.concatenate([pulls, sums / self._total], axis=1)

    def _in_parts(self, moves: HostArray) -> list[HostArray]:
        height = max(1, 8 * self._backend.costs.chunk_entries // max(self._margins.shape))
        return [moves[i : i + height] for i in range(0, len(moves), height)]

    @cached_property
    def _allowed(self) -> HostArray:
        allowed: HostArray = np.where(self._sides, [[-np.inf], [np.inf]], 0.0)
        return allowed

    def _is_endless(self, move: HostArray, changes: HostArray, loose: HostArray) -> bool:
        blur = self._blur * np.linalg.norm(move)
        keeps = np.abs(changes[~loose]).max(initial=0.0) <= blur and changes.min() >= -blur
        is_allowed = (
            np.abs(move - move.clip(*self._allowed)).max() <= self._rounding * np.abs(move).max()
        )
        return bool(keeps and is_allowed and changes.max() > 100 * blur)

    def endless(self, loose: HostArray) -> HostArray | None:
        """A move that widens some ``loose`` margins, narrows none, and keeps the others."""
        changes = self._changes(self._point[None, :])[0]
        if self._is_endless(self._point, changes, self._may_widen):
            return self._point
        if self._size > _MOST_FORMED:
            return self._by_projections(loose)
        basis = self._null_space(~loose)
        if not len(basis):
            return None
        changes = np.concatenate([self._changes(part) for part in self._in_parts(basis)])
        for shares in self._candidates(basis, changes[:, loose]):
            if self._is_endless(shares @ basis, shares @ changes, loose):
                return self._plainest(shares, basis, changes)
        return None

    def _candidates(self, basis: HostArray, changes: HostArray) -> Iterator[HostArray]:
        """Shares of the ``basis``, the cheapest first."""
        yield basis @ self._point
        yield self._by_linear_programme(basis, changes, 0.0)
        if self._rounding > _FEASIBLE:
            # A move that keeps many margins as they are does so only to their rounding.
            shares = self._by_linear_programme(basis, changes, 0.3 * self._blur)
            if (shares @ changes).max() > _CLEAR * self._blur:
                yield shares

    def _plainest(self, shares: HostArray, basis: HostArray, changes: HostArray) -> HostArray:
        """Among the moves with the same changes, one that names few columns, and rare ones."""
        _, sizes, turn = np.linalg.svd(np.linalg.qr(changes.T, mode="r"))
        rank = np.count_nonzero(sizes > math.sqrt(self._backend.eps) * sizes[0])
        move: HostArray = shares @ turn[:rank].T @ turn[:rank] @ basis
        idle = turn[rank:] @ basis
        if not 0 < len(idle) * self._size <= _MOST_TIDIED:
            return move
        # The least weighted L1 norm, by its dual: the multipliers are the idle moves' shares.
        costs = np.append(self._fullness, np.zeros(self._levels))
        found = scipy.optimize.linprog(
            move, A_eq=idle, b_eq=np.zeros(len(idle)), bounds=np.c_[-costs, costs]
        )
        return move - found.eqlin.marginals @ idle if found.success else move

    def _null_space(self, kept: HostArray) -> HostArray:
        """Orthonormal rows that span the moves that leave these margins as they are."""
        parts = self._in_parts(np.eye(self._size))
        gram = np.concatenate([self._adjoint(kept * self._changes(part)) for part in parts])
        values, vectors = np.linalg.eigh((gram + gram.T) / 2)
        # The Gram matrix has only half of the digits, so it only picks the candidates.
        candidates: HostArray = vectors.T[values <= math.sqrt(self._backend.eps) * values[-1]]
        if not (len(candidates) and kept.any()):
            return candidates
        changes = np.concatenate([self._changes(p)[:, kept] for p in self._in_parts(candidates)])
        _, sizes, turn = np.linalg.svd(np.linalg.qr(changes.T, mode="r"))
        rank = np.count_nonzero(sizes > self._blur * math.sqrt(np.count_nonzero(kept)))
        basis: HostArray = turn[rank:] @ candidates
        return basis

    def _by_linear_programme(self, basis: HostArray, changes: HostArray, give: float) -> HostArray:
        """The shares of the ``basis`` that widen the margins most, and narrow none by ``give``."""
        lengths = np.linalg.norm(changes, axis=0)
        moved = (changes / np.maximum(lengths, self._blur))[:, lengths > self._blur]
        signs = np.concatenate([basis[:, ~self._sides[0]], -basis[:, ~self._sides[1]]], axis=1)
        signs = np.where(np.abs(signs) > self._rounding, signs, 0.0)
        limits = np.concatenate([moved, signs], axis=1)
        slack = np.append(give / lengths[lengths > self._blur], np.zeros(len(signs.T)))
        # Few of the constraints bind, so they are added as they are broken.
        used, shares = np.zeros(limits.shape[1], bool), np.zeros(len(basis))
        while moved.size:
            found = scipy.optimize.linprog(
                -moved.sum(axis=1), -limits[:, used].T, slack[used], bounds=(-1, 1)
            )
            shares = np.zeros(len(basis)) if found.x is None else found.x
            room = np.where(used, 0.0, shares @ limits + slack)
            worst = np.argsort(room)[: 100 + 3 * len(basis)]
            if room[worst[0]] >= -1e-12:
                break
            used[worst] = True
        return shares

    def _by_projections(self, loose: HostArray) -> HostArray | None:
        """The point's own part in the null space. Margins that this narrows are then kept too."""
        move: HostArray = self._point
        movable = self._sides.all(axis=0) | (np.clip(move, *self._allowed) != 0)
        for _ in range(_MOST_PROJECTIONS):
            start: HostArray = movable * move
            move = start - self._least_move(~loose, movable, self._changes(start[None, :])[0])
            changes = self._changes(move[None, :])[0]
            if self._is_endless(move, changes, loose):
                return move
            narrowed = loose & (changes < 0)
            if changes.max() < 1 or not narrowed.any():
                break
            loose = loose & ~narrowed
        return None

    def _least_move(self, kept: HostArray, movable: HostArray, changes: HostArray) -> HostArray:
        """The shortest move that changes the ``kept`` margins by as much."""
        operator = scipy.sparse.linalg.LinearOperator(
            (len(kept), self._size),
            lambda move: kept * self._changes((movable * move)[None, :])[0],
            lambda u: movable * self._adjoint((kept * u)[None, :])[0],
            dtype=float,
        )
        eps = self._backend.eps
        found: HostArray = scipy.sparse.linalg.lsqr(
            operator, kept * changes, atol=10 * eps, btol=10 * eps, iter_lim=_MOST_PRODUCTS
        )[0]
        return found
