"""The matrices ``Q`` of a batch's models, with the intercepts minimised out."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from .._backend import Array, Backend, HostArray
from .._cached import cached_property
from .batch import WorkingSet


class Hessians(ABC):
    """One matrix for each row of ``weights``. Each serves as many consecutive problems."""

    def __init__(self, working: WorkingSet, weights: Array) -> None:
        self.working, self.columns, self.weights = working, working.columns, weights
        self.backend: Backend = working.problems.backend
        self.count, self.size = int(weights.shape[0]), working.block.size
        self.totals, self.means = self.backend.sum(weights)[:, None], None
        if working.problems.intercept and working.problems.is_quadratic:  # The weights are its own.
            known = working.block.take(working.problems.sizes.means)
            self.means = known + self.backend.full((self.count, 1))
        elif working.problems.intercept:
            self.means = self.columns.rmatvec(weights) / self.totals

    @property
    def spectral(self) -> bool:
        """Whether its eigenvectors, or those on the rows, are within reach."""
        (m, n), entries = self.columns.shape, self.backend.costs.factor_entries
        fits = self.count * m * n <= entries and self.columns.is_at_hand
        return fits and self.working.problems.samples.loss.convex and m < n

    def owners(self, problems: int) -> HostArray:
        return np.arange(self.count).repeat(problems // self.count)

    def spread(self, part: Array, problems: int) -> Array:
        """``part``, which has a row for each matrix, in a shape that suits the problems."""
        if self.count in (1, problems):
            return part
        return self.backend.take(part, self.backend.index(self.owners(problems)))

    @abstractmethod
    def product(self, v: Array) -> Array: ...

    @property
    @abstractmethod
    def diagonal(self) -> Array:
        """Nonnegative, with a row for each matrix."""


class ByProducts(Hessians):
    def product(self, v: Array) -> Array:
        weights = self.spread(self.weights, v.shape[0])
        z = self.columns.matvec(v)
        if self.means is not None:
            z = z - self.backend.dot(self.spread(self.means, v.shape[0]), v)[:, None]
        return self.columns.rmatvec(weights * z)

    @cached_property
    def diagonal(self) -> Array:
        xp = self.backend.xp
        squares = self.columns.column_squares(xp.abs(self.weights))
        if self.means is None:
            return squares
        centred = squares - self.totals * self.means * self.means
        return xp.maximum(centred, 16 * self.backend.eps * squares)

    def roots(self) -> Array:
        """The batch of dense ``B`` with ``Q = B' B``, for weights that are not negative."""
        rows = self.columns.dense()[None, :, :]
        rows = rows if self.means is None else rows - self.means[:, None, :]
        return self.backend.xp.sqrt(self.weights)[:, :, None] * rows


class Formed(Hessians):
    """``earlier`` has the same weights on another working set, and lends what the two share."""

    def __init__(self, working: WorkingSet, weights: Array, earlier: Formed | None = None) -> None:
        super().__init__(working, weights)
        if self.count > 1:
            self.matrices = self.columns.grams(weights, self.means)
            return
        means = None if self.means is None else self.means[0, :]
        matrix = self._extended(earlier, weights[0, :], means) if earlier else None
        matrix = self.columns.gram(weights[0, :], means) if matrix is None else matrix
        self.matrices = matrix[None, :, :]

    def _extended(self, earlier: Formed, weights: Array, means: Array | None) -> Array | None:
        backend, xp = self.backend, self.backend.xp
        places = self.working.places(earlier.working)
        is_new = places == earlier.size
        new, old = np.flatnonzero(is_new), np.flatnonzero(~is_new)
        cheap = self.columns.gram_cost(self.size) < 300 * backend.costs.call
        if cheap or 2 * len(new) > self.size:
            return None
        kept = backend.submatrix(earlier.matrices[0, :, :], backend.index(places[old]))
        if not len(new):
            return kept
        cross = self.columns.cross(new, weights, means)
        back = backend.index(np.argsort(np.concatenate([old, new])))
        top = xp.concat([kept, backend.take_last(cross, backend.index(old)).T], axis=1)
        return backend.take(xp.concat([backend.take_last(top, back), cross]), back)

    @property
    def spectral(self) -> bool:
        return self.working.problems.samples.loss.convex

    def product_cost(self, problems: int) -> float:
        costs = self.backend.costs
        return self.size**2 * (self.count * costs.dense_entry + 2 * problems * costs.flop)

    def product(self, v: Array) -> Array:
        if self.count == 1:
            return v @ self.matrices[0, :, :]
        reshape = self.backend.xp.reshape
        return reshape(reshape(v, (self.count, -1, self.size)) @ self.matrices, v.shape)

    @cached_property
    def diagonal(self) -> Array:
        return self.backend.xp.abs(self.backend.xp.linalg.diagonal(self.matrices))
