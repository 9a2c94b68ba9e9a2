"""Problems that share a matrix, a loss and a kind of penalty, but not their rows' data."""

from __future__ import annotations

from dataclasses import dataclass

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
from ..penalties import Penalty


@dataclass(eq=False)
class Problems:
    """``count`` problems. With several, the samples and ``norms`` may have a row for each."""

    matrix: Matrix
    samples: Samples
    norms: Array
    count: int
    intercept: bool
    ridge: float
    # With lam = 1.
    penalty: Penalty
    tolerance: Tolerance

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
    def group_units(self) -> Array:
        units = self.sizes.units
        return self.term.groups.norms(
            units if units.ndim == 1 else self.backend.xp.max(units, axis=0)
        )

    @cached_property
    def thresholds(self) -> HostArray | None:
        return self.term.thresholds()

    def thresholds_on(self, coordinates: HostArray) -> HostArray:
        assert self.thresholds is not None
        return self.thresholds.take(coordinates, axis=1)

    @property
    def is_plain(self) -> bool:
        """Whether each row has one prediction and a loss of its own, as a batch's steps need."""
        return self.samples.elementwise and self.samples.outputs == 1

    @property
    def is_quadratic(self) -> bool:
        """Whether one Gram matrix can stand in for the data."""
        return self.samples.loss.is_quadratic and self.samples.outputs == 1

    @property
    def longest_segment(self) -> int:
        """The most ``lam``s whose gradients and predictions fit in a temporary."""
        # A cluster's round trips are dear, and its client holds no matrix.
        entries = self.backend.costs.factor_entries // (3 if self.matrix.is_remote else 8)
        return entries // (self.count * max(self.matrix.shape))

    @cached_property
    def rank(self) -> int:
        """The most free coordinates that leave a face regular."""
        if self.ridge or self.term.has_ridge:
            return 2 * self.matrix.shape[1]
        rows = self.backend.xp.count_nonzero(self.samples.weight_vector, axis=-1)
        return int(self.backend.xp.min(rows)) - self.intercept * self.samples.outputs

    @cached_property
    def is_narrow(self) -> bool:
        """Whether a working set would save less than it costs."""
        columns = self.matrix.shape[1] // self.samples.outputs
        return columns <= (300 if self.samples.loss.is_quadratic else 50)

    @property
    def convex(self) -> bool:
        return self.samples.loss.convex and self.separable.concave is None

    def iterate(self, problem: int, lam: float, x0: Array | None) -> Iterate:
        """One problem on its own, for the ordinary driver."""
        penalty, n = self.penalty._with_lam(lam), self.matrix.shape[1]
        term = penalty._term(self.backend, n)
        origin = term.project(self.backend.full(n))
        norms = self.norms if self.norms.ndim == 1 else self.norms[problem, :]
        smooth = linear_smooth(self.matrix, self.samples.of(problem), norms, self.intercept, origin)
        separable = Separable(self.ridge, penalty._concave(self.backend))
        return setup.placed(smooth, term, separable, origin, x0, self.tolerance)
