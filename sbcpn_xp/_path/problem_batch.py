"""The one entry point for related problems: paths, folds, classes and starts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from .._backend import Array, Backend, HostArray, HostBackend
from .._backend.memory import require_room
from .._problem import LinearModel, Problem
from .._solver import setup
from ..losses._samples import Samples
from ..operators._base import Matrix, StoredMatrix
from ..operators._outputs import OutputsMatrix
from .engine import BatchedPath
from .problems import Problems
from .sequential import SequentialPath, threshold
from .solutions import Solutions
from .solvers.newton.outer import MOST_STEPS

# On the host, problems go in step while all their copies of the matrix would have this many
# entries. Past it, arithmetic outweighs the calls that a batch saves.
_SMALL = 2**21


class ProblemBatch:
    """``problem`` for several rows of ``targets``, of row ``weights`` or of ``starts``.

    Each row makes a problem, and an array of one row serves all. Each problem follows a path of
    ``lam``s, in waves where they suit and else under the ordinary driver.
    """

    def __init__(
        self,
        problem: Problem,
        backend: Backend,
        options: setup.Options,
        started: float,
        *,
        targets: HostArray | None = None,
        weights: HostArray | None = None,
        starts: Array | None = None,
    ) -> None:
        self._problem, self._backend, self._options = problem, backend, options
        self._penalty, self._deadline = problem._g._with_lam(1.0), started + options.max_time
        self._targets, self._weights, self._starts = targets, weights, starts
        self.count = max(1 if a is None else a.shape[0] for a in (targets, weights, starts))
        self._paths: dict[int, BatchedPath | SequentialPath] = {}
        model, self._in_waves = problem.smooth, False
        if isinstance(model, LinearModel):
            if isinstance(backend, HostBackend):
                require_room((model._size,), backend.precision)
            self._matrix, self._samples, self._norms = model._parts(backend)
            self._in_waves = _suits_waves(self._matrix, self._samples, options)
        size = self._batch_size() if self._in_waves else 1
        # The problems that go in step. Different stacks may run in different threads.
        self.batches = [range(i, min(i + size, self.count)) for i in range(0, self.count, size)]

    def _batch_size(self) -> int:
        (m, n), costs = self._matrix.shape, self._backend.costs
        remote = self._matrix.is_remote
        most = costs.factor_entries // (8 if remote else 256) // max(m, n)
        most = max(1, min(most, _SMALL // (m * n)) if costs.free_syncs and not remote else most)
        return -(-self.count // -(-self.count // most))

    def lambda_max(self) -> float:
        """The largest of the problems'. For a family without starts."""
        found = []
        for batch in self.batches:
            path = self._path(batch)
            if isinstance(path, SequentialPath):
                found.append(threshold(self._penalty, path.iterate))
            else:
                found.append(path.lambda_max())
        return max(found)

    def solve(self, lams: HostArray, batch: range | None = None) -> Iterator[Solutions]:
        """Go on along ``lams`` from where the last call ended, for one batch or for all."""
        for problems in self.batches if batch is None else [batch]:
            for solutions in self._path(problems).solve(lams):
                solutions.problems = solutions.problems + problems.start
                yield solutions

    def restart(self, batch: range, x: Array) -> None:
        """Let the batch's problems go on from ``x`` instead."""
        self._paths[batch.start] = self._new_path(batch, self._backend.asarray(x))

    def _path(self, batch: range) -> BatchedPath | SequentialPath:
        if batch.start not in self._paths:
            self._paths[batch.start] = self._new_path(batch, self._rows(self._starts, batch))
        return self._paths[batch.start]

    def _new_path(self, batch: range, starts: Array | None) -> BatchedPath | SequentialPath:
        backend, options = self._backend, self._options
        if self._in_waves:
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
                weights = weights / backend.max(weights)[..., None]
                weights = weights / backend.sum(weights)[..., None]
            samples = samples.reweighed(weights)
            norms = backend.xp.sqrt(self._matrix.column_squares(samples.weights))
        settings = model._intercept, model._ridge, self._penalty, self._options.tolerance
        return Problems(self._matrix, samples, norms, len(batch), *settings)


def _suits_waves(matrix: Matrix, samples: Samples, options: setup.Options) -> bool:
    """A user's own method, callback, loss or limit on iterations is meant for the driver."""
    own = options.method != setup.DEFAULT_METHOD or options.callback is not None
    limited = options.max_iter is not None and options.max_iter < MOST_STEPS
    reachable = options.tolerance.atol is None and options.tolerance.tol > 100 * matrix.backend.eps
    entries = matrix.parent if isinstance(matrix, OutputsMatrix) else matrix
    is_known = isinstance(entries, StoredMatrix) and samples.takes_any_rows()
    return is_known and reachable and not (own or limited)
