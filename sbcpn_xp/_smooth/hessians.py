"""The matrix ``Q`` of a block's model, in the forms that the subsolvers can use.

For a linear model it is ``A' H A``, with the Hessian ``H`` of the loss in the predictions. An
intercept is minimised out, which leaves the Schur complement: the same for centred columns.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from .._backend import Array, Backend, HostArray
from .._backend.base import Map
from .._cached import cached_property
from ..operators._base import Matrix


class Elimination(NamedTuple):
    """What is left of the intercept, once it is minimised out of a block's model."""

    # Its least curvature: the pivot of this block elimination.
    pivot: float
    # What its gradient takes from the block's.
    correction: Array | None
    # Its step, for a step of the block.
    step: Map


class Hessian(ABC):
    backend: Backend
    size: int
    # Whether it is known to be positive semidefinite.
    semidefinite: bool
    # Rough seconds for one product.
    product_cost: float
    # A bound on its rank.
    rank = math.inf

    @abstractmethod
    def product(self, v: Array) -> Array: ...

    @abstractmethod
    def diagonal(self) -> Array:
        """A nonnegative stand-in for the diagonal, good enough to precondition with."""

    def eliminate(self, intercept_gradient: Array, mean_shift: float) -> Elimination:
        """For a linear model's intercept, whose gradient is ``intercept_gradient``.

        ``mean_shift`` holds back the mean prediction. On the intercept itself, it would hold back
        every column with a large mean.
        """
        raise NotImplementedError

    def restrict(self, indices: HostArray) -> Hessian:
        """The principal submatrix."""
        backend, index = self.backend, self.backend.index(indices)

        def product(v: Array) -> Array:
            return backend.take(self.product(backend.put(backend.full(self.size), index, v)), index)

        diagonal = backend.take(self.diagonal(), index)
        return ProductHessian(backend, product, diagonal, self.product_cost, self.semidefinite)

    def matrix(self) -> Array:
        """The dense matrix. The caller must not write to it."""
        units = self.backend.asarray(np.eye(self.size))
        rows = self.backend.xp.stack([self.product(units[j, :]) for j in range(self.size)])
        return (rows + rows.T) / 2

    def matrix_cost(self, size: int) -> float:
        """Rough seconds for a dense principal submatrix of that size."""
        return size * (self.product_cost + 10 * self.backend.costs.call)

    @property
    def root_height(self) -> float:
        """The rows of a dense ``B`` with ``Q = B' B``; infinity if there is none."""
        return math.inf

    def root(self) -> Array:
        raise NotImplementedError

    def root_product(self, v: Array) -> Array:
        """``B @ v``."""
        raise NotImplementedError


class ProductHessian(Hessian):
    def __init__(
        self, backend: Backend, product: Map, diagonal: Array, cost: float, semidefinite: bool
    ) -> None:
        self.backend, self.size = backend, diagonal.shape[0]
        self.product_cost, self.semidefinite = cost, semidefinite
        self._product, self._diagonal = product, diagonal

    def product(self, v: Array) -> Array:
        return self._product(v)

    def diagonal(self) -> Array:
        return self._diagonal


class DenseHessian(Hessian):
    def __init__(self, backend: Backend, matrix: Array, semidefinite: bool) -> None:
        self.backend, self.size, self.semidefinite = backend, matrix.shape[0], semidefinite
        self.product_cost = 2 * backend.costs.call + backend.costs.dense_entry * self.size**2
        self._matrix = matrix

    def product(self, v: Array) -> Array:
        return self._matrix @ v

    def diagonal(self) -> Array:
        return self.backend.xp.abs(self.backend.xp.linalg.diagonal(self._matrix))

    def restrict(self, indices: HostArray) -> Hessian:
        part = self.backend.submatrix(self._matrix, self.backend.index(indices))
        return DenseHessian(self.backend, part, self.semidefinite)

    def matrix(self) -> Array:
        return self._matrix

    def matrix_cost(self, size: int) -> float:
        costs = self.backend.costs
        return 5 * costs.call + 3 * costs.dense_entry * size * (size + self.size)


def less_means(columns: Matrix, squares: Array, of_means: Array) -> Array:
    """The columns' sums of squares less their means' part, kept positive for a preconditioner."""
    # The difference may cancel, and an operator's squares are only estimates.
    trusted = 16 * columns.backend.eps if columns.stored else 0.05
    return columns.backend.xp.maximum(squares - of_means, trusted * squares)


class WeightedGram:
    """``A' D A`` for some columns ``A`` and row weights ``D``, with its expensive parts cached.

    With an intercept, the columns are centred by their ``D``-weighted means.
    """

    def __init__(
        self, columns: Matrix, weights: Array, centred: bool, squares: Array | None = None
    ) -> None:
        self.columns, self.weights, self.centred = columns, weights, centred
        self.backend, self._squares = columns.backend, squares
        self.total, lowest = self.backend.fetch(
            self.backend.sum(weights), self.backend.min(weights)
        )
        self.semidefinite = lowest >= 0
        self.formed: Array | None = None
        # For an operator: the last ``v``, ``A v`` and ``Q v``, which the line search may reuse.
        self.last_product: tuple[Array, Array, Array] = None, None, None

    @cached_property
    def means(self) -> Array | None:
        if not (self.centred and self.total):
            return None
        return self.columns.rmatvec(self.weights) / self.total

    @cached_property
    def diagonal(self) -> Array:
        xp, squares = self.backend.xp, self._squares
        if squares is None:
            sizes = self.weights if self.semidefinite else xp.abs(self.weights)
            squares = self.columns.column_squares(sizes)
        if self.means is None:
            return squares
        return less_means(self.columns, squares, self.total * self.means * self.means)

    def matrix(self) -> Array:
        if self.formed is None:
            self.formed = self.columns.gram(self.weights, self.means)
        return self.formed


class GramHessian(Hessian):
    """A linear model's ``Q``, after the intercept is minimised out of the block's model.

    That leaves ``A' D A - (A' d)(A' d)' / pivot``, where ``d`` is the diagonal of ``D`` and the
    pivot is ``sum(d)`` plus the intercept's own shift.
    """

    def __init__(self, gram: WeightedGram, intercept_shift: float) -> None:
        self.backend, self.size = gram.backend, gram.columns.shape[1]
        self.semidefinite = gram.semidefinite
        self.rank = gram.columns.shape[0]
        self.gram, self._intercept_shift = gram, intercept_shift
        self.pivot = gram.total + intercept_shift
        self.product_cost = 2 * gram.columns.product_cost + 3 * self.backend.costs.call

    def product(self, v: Array) -> Array:
        gram = self.gram
        z = gram.columns.matvec(v)
        u = gram.weights * z
        if gram.means is not None:
            u = u - gram.weights * (self.backend.sum(u) / self.pivot)
        image = gram.columns.rmatvec(u)
        if not gram.columns.stored:
            gram.last_product = v, z, image
        return image

    def diagonal(self) -> Array:
        return self.gram.diagonal

    def eliminate(self, intercept_gradient: Array, mean_shift: float) -> Elimination:
        gram, pivot = self.gram, self.pivot + mean_shift
        if pivot <= 0 or gram.means is None:
            return Elimination(
                pivot, None, lambda d: -intercept_gradient / pivot if pivot > 0 else 0.0
            )
        coupling = gram.means * ((gram.total + mean_shift) / pivot)
        return Elimination(
            pivot,
            intercept_gradient * coupling,
            lambda d: -intercept_gradient / pivot - float(self.backend.dot(coupling, d)),
        )

    def restrict(self, indices: HostArray) -> Hessian:
        gram, index = self.gram, self.backend.index(indices)
        part = copy.copy(gram)
        part.columns, part.formed = gram.columns.columns(indices), None
        part.diagonal = self.backend.take(gram.diagonal, index)
        part.means = None if gram.means is None else self.backend.take(gram.means, index)
        return GramHessian(part, self._intercept_shift)

    def matrix(self) -> Array:
        means = self.gram.means
        if means is None or not self._intercept_shift:
            return self.gram.matrix()
        kept = self.gram.total * self._intercept_shift / self.pivot
        return self.gram.matrix() + (kept * means)[:, None] * means

    def matrix_cost(self, size: int) -> float:
        if size == self.size and self.gram.formed is not None:
            return 0.0
        return self.gram.columns.gram_cost(size)

    @property
    def root_height(self) -> float:
        columns = self.gram.columns
        usable = self.semidefinite and columns.is_at_hand
        return columns.shape[0] if usable else math.inf

    @property
    def _root_centre(self) -> Array | None:
        means = self.gram.means
        return (
            None if means is None else (1 - math.sqrt(self._intercept_shift / self.pivot)) * means
        )

    def root_product(self, v: Array) -> Array:
        z, centre = self.gram.columns.matvec(v), self._root_centre
        z = z if centre is None else z - self.backend.dot(centre, v)
        return self.backend.xp.sqrt(self.gram.weights) * z

    def root(self) -> Array:
        columns, centre = self.gram.columns, self._root_centre
        rows = columns.dense()
        rows = rows if centre is None else rows - centre
        return self.backend.xp.sqrt(self.gram.weights)[:, None] * rows
