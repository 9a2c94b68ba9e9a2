"""The problems that go in step along a path. For ``p = 1, ..., count`` each is

    min over x and c of  sum_i w[p, i] * loss(a_i' x + c, b[p, i]) + ridge/2 |x|^2 + lam * g(x).

They share the matrix, the loss and the penalty, and may differ in weights, targets and starts.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .._backend import Array, Backend, HostArray
from .._cached import cached_property
from .._optimality import Tolerance
from .._point.iterate import Iterate
from .._point.separable import Separable
from .._smooth.columns import ColumnSizes
from .._smooth.kinds import linear_smooth
from .._solver import setup
from .._terms.base import Term
from ..losses._samples import Samples
from ..operators._base import Matrix
from ..operators._outputs import OutputsMatrix
from ..penalties import Penalty
from .partition import Partition

# Up to this many columns, screening saves less than its array calls cost: for a quadratic loss,
# whose one Gram matrix then serves the whole path, and for any other.
_NARROW_QUADRATIC, _NARROW = 300, 50
# Up to this many for each fold, the Gram matrices cost less than certifying a grid on the data.
_NARROW_FOR_EACH_FOLD = 200


def for_one_output(matrix: Matrix) -> Matrix:
    """``matrix``, less any repeats for several outputs."""
    return matrix.parent if isinstance(matrix, OutputsMatrix) else matrix


def has_cheap_gram(matrix: Matrix) -> bool:
    """Whether all columns' Gram matrix costs only a few products, as a table's does."""
    return matrix.gram_cost(matrix.shape[1]) < 5 * matrix.product_cost


def temporary_entries(matrix: Matrix) -> int:
    """The most entries in a batch's predictions or gradients. About eight such arrays are live."""
    costs, (m, n) = matrix.backend.costs, matrix.shape
    if matrix.is_remote:  # A cluster's round trips are costly, and its client holds no matrix.
        return costs.factor_entries // 3
    if getattr(matrix, "is_dense", False) and matrix.is_at_hand:
        # They may take half of a large matrix's memory.
        return max(costs.factor_entries // 8, m * n // 16)
    # On the host, stacking long vectors saves nothing if no costly Hessian is shared.
    return costs.factor_entries // (32 if costs.free_syncs and has_cheap_gram(matrix) else 8)


@dataclass(eq=False)
class Problems:
    """With several problems, the samples and the columns' ``norms`` may have a row for each."""

    matrix: Matrix
    samples: Samples
    norms: Array
    count: int
    intercept: bool
    ridge: float
    # With lam = 1.
    penalty: Penalty
    tolerance: Tolerance
    # For folds that share their Gram matrices.
    partition: Partition | None = None
    _repeated: tuple[HostArray, Samples] | None = field(default=None, init=False)

    @property
    def backend(self) -> Backend:
        return self.matrix.backend

    @cached_property
    def term(self) -> Term:
        return self.penalty._term(self.backend, self.matrix.shape[1])

    @cached_property
    def separable(self) -> Separable:
        return Separable(self.ridge, self.penalty._concave(self.backend))

    @cached_property
    def sizes(self) -> ColumnSizes:
        return ColumnSizes.of(self.matrix, self.samples, self.norms, self.intercept)

    @cached_property
    def thresholds(self) -> HostArray | None:
        """For a penalty on single coordinates with kinks only at zero: ``Term.thresholds``."""
        return self.term.thresholds()

    def repeated(self, owners: HostArray) -> Samples:
        """The samples with a row for each of ``owners``. Most segments ask for the same ones."""
        known = self._repeated
        if known and np.array_equal(known[0], owners):
            return known[1]
        samples = self.samples.of(self.backend.index(owners))
        if self.partition and not (known and len(owners) < len(known[0])):
            self._repeated = owners, samples
        return samples

    def thresholds_on(self, coordinates: HostArray) -> HostArray:
        assert self.thresholds is not None
        return self.thresholds.take(coordinates, axis=1)

    @cached_property
    def has_unpenalised(self) -> bool:
        return self.penalty._unpenalised_only() is not None

    @property
    def is_plain(self) -> bool:
        """Whether each row has one prediction and a loss of its own."""
        return self.samples.elementwise and self.samples.outputs == 1

    @property
    def is_quadratic(self) -> bool:
        """Whether the solvers may take one Gram matrix for the data."""
        return self.curvature is not None

    @cached_property
    def curvature(self) -> float | None:
        """A quadratic loss's second derivative. A guess is withdrawn once a point fails."""
        return self.samples.constant_curvature() if self.is_plain else None

    @property
    def is_convex(self) -> bool:
        return self.samples.loss.convex and self.separable.concave is None

    @cached_property
    def has_cheap_gram(self) -> bool:
        return has_cheap_gram(self.matrix)

    @property
    def is_narrow(self) -> bool:
        """Whether the working set is always all columns."""
        columns = self.matrix.shape[1] // self.samples.outputs
        if self.is_plain and self.has_cheap_gram:
            return True
        if self.partition and self.is_quadratic:
            return columns <= max(_NARROW_QUADRATIC, _NARROW_FOR_EACH_FOLD * self.count)
        is_quadratic = self.is_quadratic or self.samples.loss.is_quadratic
        return columns <= (_NARROW_QUADRATIC if is_quadratic else _NARROW)

    @cached_property
    def rank(self) -> int:
        """The largest active set whose Hessian can be regular."""
        if self.ridge or self.term.has_ridge:
            return 2 * self.matrix.shape[1]  # No limit.
        rows = self.backend.xp.count_nonzero(self.samples.weight_vector, axis=-1)
        return int(self.backend.xp.min(rows)) - self.intercept * self.samples.outputs

    def iterate(self, problem: int, lam: float, x0: Array | None) -> Iterate:
        """One problem on its own, for the paper's block Newton method."""
        penalty, n = self.penalty._with_lam(lam), self.matrix.shape[1]
        term = penalty._term(self.backend, n)
        origin = term.project(self.backend.full(n))
        norms = self.norms if self.norms.ndim == 1 else self.norms[problem, :]
        smooth = linear_smooth(self.matrix, self.samples.of(problem), norms, self.intercept, origin)
        separable = Separable(self.ridge, penalty._concave(self.backend))
        return setup.placed(smooth, term, separable, origin, x0, self.tolerance)
