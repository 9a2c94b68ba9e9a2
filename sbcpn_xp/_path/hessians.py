"""The Hessians of a batch on its working set, with the intercepts minimised out:

    Q = (A - 1 u')' diag(w) (A - 1 u'),   u = A' w / sum(w),

for the rows' weighted curvatures ``w``. Without an intercept, ``u`` is 0.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from .._backend import Array, Backend, HostArray
from .._cached import cached_property
from ..operators._base import StoredMatrix
from .working_set import WorkingSet

# A mean over this many rows is known to a few percent of itself.
_SAMPLED_ROWS = 4096
# Rows below this fraction of the mean curvature hold only a few percent of it together.
_LITTLE_WEIGHT = 0.2
# Larger faces are solved by CG, which needs only products.
_LARGEST_FACTORED = 1000
# Rounding in float32 moves the eigenvalues of a matrix with a unit diagonal by up to about 1e-5.
_LEAST_SINGLE_EIGENVALUE = 1e-4


class Hessians(ABC):
    """One matrix for each row of ``weights``. Each serves as many consecutive rows of a batch."""

    # Whether they come from the folds' average curvatures.
    is_pooled = False
    # With intercepts, ``u`` for each matrix; with several outputs, a row of it for each output.
    means: Array | None

    def __init__(self, working: WorkingSet, weights: Array, means: Array | None = None) -> None:
        problems = working.problems
        self.working, self.weights = working, weights
        self.backend: Backend = problems.backend
        self.count, self.size = int(weights.shape[0]), working.block.size
        self.totals = self.backend.sum(weights)[:, None]
        self.means = means if problems.intercept else None
        if problems.intercept and problems.is_quadratic:  # The curvatures are the rows' weights.
            known = working.block.take(problems.sizes.means)
            self.means = known + self.backend.full((self.count, 1))
        elif problems.intercept and means is None:
            self.means = working.columns.rmatvec(weights) / self.totals

    @cached_property
    def inverse_pivots(self) -> Array:
        """The inverse of the intercepts' own Hessian: a column, or with several outputs a stack."""
        return 1 / self.backend.xp.abs(self.totals)

    def owners(self, rows: int) -> HostArray:
        """The matrix of each of a batch's rows."""
        return np.arange(self.count).repeat(rows // self.count)

    def spread(self, part: Array, rows: int) -> Array:
        """``part``, which has a row for each matrix, in a shape that suits the batch."""
        if self.count in (1, rows):
            return part
        return self.backend.take(part, self.backend.index(self.owners(rows)))

    @abstractmethod
    def product(self, v: Array) -> Array: ...

    @property
    @abstractmethod
    def diagonal(self) -> Array:
        """Nonnegative, with a row for each matrix."""


class ByProducts(Hessians):
    """Applied through the columns, and never formed."""

    def product(self, v: Array) -> Array:
        return self._product(self.working.columns, self.weights, v)

    @cached_property
    def diagonal(self) -> Array:
        return self._diagonal(self.working.columns, self.weights)

    def _product(self, columns: StoredMatrix, weights: Array, v: Array) -> Array:
        z = columns.matvec(v)
        if self.means is not None:
            z = z - self.backend.dot(self.spread(self.means, v.shape[0]), v)[:, None]
        return columns.rmatvec(self.spread(weights, v.shape[0]) * z)

    def _diagonal(self, columns: StoredMatrix, weights: Array) -> Array:
        xp = self.backend.xp
        squares = columns.column_squares(xp.abs(weights))
        if self.means is None:
            return squares
        centred = squares - self.backend.sum(weights)[:, None] * self.means * self.means
        return xp.maximum(centred, 16 * self.backend.eps * squares)  # The difference's rounding.

    def roots(self) -> Array:
        """The dense ``B`` with ``Q = B' B`` for each matrix, if no weight is negative."""
        rows = self.working.columns.dense()[None, :, :]
        rows = rows if self.means is None else rows - self.means[:, None, :]
        return self.backend.xp.sqrt(self.weights)[:, :, None] * rows


class Thinned(ByProducts):
    """For sparse wide data and nonnegative weights. Rows of little weight add only a diagonal.

    Late in a classifier's path most rows are fitted with confidence, and have next to no
    curvature. Their diagonal stays, since a rare column may have no other rows.
    """

    def __init__(self, working: WorkingSet, weights: Array) -> None:
        backend, columns = working.problems.backend, working.columns
        xp = backend.xp
        largest = xp.max(weights, axis=0)
        is_kept = largest > _LITTLE_WEIGHT * xp.mean(largest)
        kept = backend.where_true(is_kept)
        self._columns = columns.rows(kept)
        self._kept = backend.take_last(weights, backend.index(kept))
        self._rest = columns.column_squares(xp.where(is_kept, 0.0, weights))
        # Centred by their own means, the kept rows stay semidefinite.
        means = self._columns.rmatvec(self._kept) / backend.sum(self._kept)[:, None]
        super().__init__(working, weights, means)

    def product(self, v: Array) -> Array:
        return self._product(self._columns, self._kept, v) + self._rest * v

    @cached_property
    def diagonal(self) -> Array:
        return self._diagonal(self._columns, self._kept) + self._rest


class Formed(Hessians):
    """``in_single`` multiplies in float32: twice as fast, and far more on a consumer card."""

    def __init__(
        self, working: WorkingSet, weights: Array, pools: bool, in_single: bool = False
    ) -> None:
        problems, columns = working.problems, working.columns
        # A part takes some 50 array calls, which only a Gram matrix that costs more can repay.
        is_costly = columns.gram_cost(working.block.size) > 100 * problems.backend.costs.call
        if pools and problems.partition and is_costly and weights.shape[0] == problems.count:
            settings = problems.intercept, in_single
            self.matrices, means = problems.partition.grams(columns, weights, *settings)
            super().__init__(working, weights, means)
            self.is_pooled = True
        elif in_single:
            super().__init__(working, weights)
            self.matrices = columns.grams_in_single(weights, self.means)
        else:
            super().__init__(working, weights)
            self.matrices = columns.grams(weights, self.means)
            if working.term.smooth and self.count > 1:
                # They were centred together, which leaves rounding in a fold's empty columns.
                # Without a kink to hold those at zero, it would fail the KKT check.
                used = self.backend.floats(columns.column_squares(weights * weights) > 0)
                self.matrices *= used[:, :, None] * used[:, None, :]

    def survives_single_precision(self) -> bool:
        """Whether the first matrix's eigenvalues, for a unit diagonal, are far above rounding."""
        backend, diagonal = self.backend, self.diagonal[0, :]
        lowered = backend.copy(self.matrices[0, :, :])
        lowered = backend.add_diagonal(lowered, -_LEAST_SINGLE_EIGENVALUE * diagonal)
        return backend.cholesky(lowered) is not None

    def product_cost(self, rows: int) -> float:
        costs = self.backend.costs
        return self.size**2 * (self.count * costs.dense_entry + 2 * rows * costs.flop)

    def product(self, v: Array) -> Array:
        if self.count == 1:
            return v @ self.matrices[0, :, :]
        reshape = self.backend.xp.reshape
        return reshape(reshape(v, (self.count, -1, self.size)) @ self.matrices, v.shape)

    @cached_property
    def diagonal(self) -> Array:
        return self.backend.xp.abs(self.backend.xp.linalg.diagonal(self.matrices))


def is_worth_forming(working: WorkingSet, count: int, for_entries: bool = False) -> bool:
    """``for_entries`` says that the solver reads the matrices, and does not just multiply."""
    (m, size), problems = working.matrix.shape, working.problems
    costs = problems.backend.costs
    # Folds that share their passes may take half as much memory as their columns do.
    room = max(costs.factor_entries, bool(problems.partition) * m * size // 2)
    # A ridge's systems are solved by eigenvectors, on the matrix's shorter side. The 300 lets
    # small faces be factored whatever the shape.
    widest = m if working.term.smooth else 2 * m + 300
    is_slower = costs.dense_entry * size**2 > 2 * working.matrix.product_cost
    needs_entries = for_entries or working.term.smooth
    by_products = is_slower and size > _LARGEST_FACTORED and not needs_entries
    return count * size**2 <= room and size <= widest and not by_products


def hessians_for(working: WorkingSet, weights: Array, pools: bool = True) -> Hessians:
    is_formed = is_worth_forming(working, weights.shape[0])
    return Formed(working, weights, pools) if is_formed else ByProducts(working, weights)


class HessianCache:
    """The Hessians that a path keeps from one segment, or one call, to the next."""

    def __init__(self) -> None:
        self._kept: Hessians | None = None
        # Whether folds may take their Hessians from one set of curvatures, averaged over them.
        self.pools = True
        # Whether float32 has been accurate enough for a Hessian so far.
        self._allows_single = True

    def gram(self, working: WorkingSet, for_entries: bool = False) -> Hessians:
        """A quadratic loss's own."""
        kept, weights = self._kept, working.problems.samples.weight_vector
        if kept and kept.working is working and (isinstance(kept, Formed) or not for_entries):
            return kept
        self._kept = kept = None  # Freed first.
        weights = weights if weights.ndim == 2 else weights[None, :]
        if (curvature := working.problems.curvature) != 1:
            weights = curvature * weights
        is_formed = is_worth_forming(working, weights.shape[0], for_entries)
        self._kept = Formed(working, weights, True) if is_formed else ByProducts(working, weights)
        return self._kept

    def near(self, working: WorkingSet, weights: Array, distance: float) -> Hessians:
        """Those kept, if the mean relative change of a weight is within ``distance``; else new."""
        kept = self._kept
        if kept and kept.working is working and kept.weights.shape == weights.shape:
            is_trusted = self.pools or not kept.is_pooled
            if is_trusted and _relative_change(kept, weights) <= distance:
                return kept
        self._kept = kept = None  # Freed first.
        in_single = self._allows_single and working.columns.gains_by_single_precision
        if in_single and is_worth_forming(working, weights.shape[0]):
            rough = Formed(working, weights, self.pools, in_single=True)
            self._allows_single = rough.survives_single_precision()
            self._kept = rough if self._allows_single else None
        self._kept = self._kept or hessians_for(working, weights, self.pools)
        return self._kept


def _relative_change(hessians: Hessians, weights: Array) -> float:
    """Small weights count as much as large ones: their rows may have all the leverage."""
    backend, xp = hessians.backend, hessians.backend.xp
    stride = max(weights.shape[1] // _SAMPLED_ROWS, 1)
    old, new = hessians.weights[:, ::stride], weights[:, ::stride]
    sizes = xp.abs(old) + xp.abs(new)
    changes = 2 * xp.abs(new - old) / (sizes + backend.tiny)
    return float(xp.sum(changes) / xp.sum(backend.floats(sizes > 0)))
