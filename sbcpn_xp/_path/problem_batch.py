"""The one entry point for related problems: paths, folds, classes and starts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from .._backend import Array, Backend, HostArray, HostBackend
from .._backend.memory import require_room
from .._cached import cached_property
from .._problem import LinearModel, Problem
from .._solver import setup
from .engine import BatchedPath
from .partition import Partition
from .problems import Problems, temporary_entries
from .route import allows_path_solvers
from .sequential import SequentialPath
from .solutions import Solutions

# On the host, any problems go in step while a copy of the matrix for each would have this many
# entries in all. Past it, arithmetic outweighs the array calls that a batch saves.
_SMALL = 2**21
# From this many dense columns on, a product costs more than the loss's elementwise formulas.
_WIDE_ROW = 48


class ProblemBatch:
    """``problem`` for several rows of ``targets``, of row ``weights`` or of ``starts``.

    Each row makes a problem, and an array of one row serves all. Each problem follows a path of
    ``lam``s. A later call of ``solve`` continues it, with its Hessians and its working set.
    """

    def __init__(
        self,
        problem: Problem,
        backend: Backend,
        options: setup.Options,
        started: float,
        *,
        targets: HostArray | None = None,
        weights: Array | None = None,
        starts: Array | None = None,
    ) -> None:
        self._problem, self._backend, self._options = problem, backend, options
        self._targets, self._weights, self._starts = targets, weights, starts
        self._penalty = problem._g._with_lam(1.0)
        self._deadline = started + options.max_time
        self._paths: dict[int, BatchedPath | SequentialPath] = {}
        self.count = max(1 if a is None else a.shape[0] for a in (targets, weights, starts))
        self._is_batched = False
        if isinstance(model := problem.smooth, LinearModel):
            if isinstance(backend, HostBackend):
                require_room((model._size,), backend.precision)
            self._matrix, self._samples, self._norms = model._parts(backend)
            self._is_batched = allows_path_solvers(self._matrix, self._samples, options)
        # The problems that go in step, in batches of even size. Batches may run in threads.
        count = -(-self.count // self._largest_batch())
        size = -(-self.count // count)
        self.batches = [range(i, min(i + size, self.count)) for i in range(0, self.count, size)]

    def lambda_max(self) -> float:
        """The largest of the problems'. For problems without starts."""
        return max(self._path(batch).lambda_max() for batch in self.batches)

    def solve(self, lams: HostArray, batch: range | None = None) -> Iterator[Solutions]:
        """Go on along ``lams`` from where the last call ended, for one batch or for all."""
        for chosen in self.batches if batch is None else [batch]:
            for solutions in self._path(chosen).solve(lams):
                solutions.problems = solutions.problems + chosen.start
                yield solutions

    def restart(self, batch: range, x: Array) -> None:
        """Let the batch's problems go on from ``x`` instead."""
        self._paths[batch.start] = self._new_path(batch, self._backend.asarray(x))

    def _largest_batch(self) -> int:
        if not self._is_batched or self.count == 1:
            return 1
        (m, n), costs = self._matrix.shape, self._backend.costs
        if self._shares_passes():
            return self.count
        if self._matrix.is_remote:  # Round trips are costly, so one lam may fill a temporary.
            return max(costs.factor_entries // 8 // max(m, n), 1)
        most = temporary_entries(self._matrix) // max(m, n)
        # The host leaves room for 32 lams. On a device, problems save as many launches as lams do,
        # and a short segment has the better warm start.
        return max(min(most // 32, _SMALL // (m * n)) if costs.free_syncs else most, 1)

    def _shares_passes(self) -> bool:
        """Whether these are folds of a tall dense matrix, which share products and Gram matrices.

        A product with such a matrix is bound by memory, and costs little more for 25 vectors than
        for two. Other folds gain more from threads, and from working sets of their own.
        """
        matrix, samples, (m, n) = self._matrix, self._samples, self._matrix.shape
        is_dense = matrix.is_at_hand and getattr(matrix, "is_dense", False)
        is_tall = m >= 2 * self.count * n  # All their Gram matrices take half its memory at most.
        if not (is_dense and is_tall and samples.elementwise and samples.outputs == 1):
            return False
        fits = self.count * m <= temporary_entries(matrix)
        is_alike = samples.loss.is_quadratic or (self._targets is None and n >= _WIDE_ROW)
        return fits and is_alike and samples.loss.convex and self._partition is not None

    @cached_property
    def _partition(self) -> Partition | None:
        # Its parts are lists on the host, and weights on a device are not fetched for them.
        if self._weights is None or not HostBackend().owns(self._weights):
            return None
        return Partition.of(self._weights)

    def _path(self, batch: range) -> BatchedPath | SequentialPath:
        if batch.start not in self._paths:
            self._paths[batch.start] = self._new_path(batch, self._rows(self._starts, batch))
        return self._paths[batch.start]

    def _new_path(self, batch: range, starts: Array | None) -> BatchedPath | SequentialPath:
        backend, options = self._backend, self._options
        if self._is_batched:
            starts = None if starts is None else starts + backend.full((len(batch), 1))
            return BatchedPath(self._problems(batch), starts, options, self._deadline)
        if isinstance(self._problem.smooth, LinearModel):
            iterate = self._problems(batch).iterate(0, 1.0, starts)
        else:
            iterate = setup.start(self._problem, backend, backend, starts, options.tolerance)
        return SequentialPath(iterate, self._penalty, options, self._deadline)

    def _rows(self, rows: Array | None, batch: range) -> Array | None:
        """The batch's rows on the backend; a vector if one serves them all."""
        if rows is None:
            return None
        first = batch.start if rows.shape[0] > 1 else 0
        alone = rows.shape[0] == 1 or len(batch) == 1
        return self._backend.asarray(rows[first, :] if alone else rows[first : batch.stop, :])

    def _problems(self, batch: range) -> Problems:
        model, backend = self._problem.smooth, self._backend
        samples, norms = self._samples, self._norms
        assert isinstance(model, LinearModel)
        if self._targets is not None:
            samples = replace(samples, targets=self._rows(self._targets, batch))
        if (weights := self._rows(self._weights, batch)) is not None:
            if model._reduction == "mean":
                weights = _normalised(backend, weights)
            samples = samples.reweighed(weights)
            norms = backend.xp.sqrt(self._matrix.column_squares(samples.weights))
        settings = model._intercept, model._ridge, self._penalty, self._options.tolerance
        partition = self._partition if self.count > 1 and self._shares_passes() else None
        return Problems(self._matrix, samples, norms, len(batch), *settings, partition)


def _normalised(backend: Backend, weights: Array) -> Array:
    """With sums of 1. If they have those already, to rounding, they are not copied."""
    if not backend.count(backend.xp.abs(backend.sum(weights) - 1) > 4 * backend.eps):
        return weights
    weights = weights / backend.max(weights)[..., None]  # The plain sum may overflow.
    return weights / backend.sum(weights)[..., None]
