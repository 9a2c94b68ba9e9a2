"""The one entry point for related problems: paths, folds, classes and starts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from .._backend import Array, Backend, HostArray, HostBackend
from .._backend.memory import require_room
from .._problem import LinearModel, Problem
from .._smooth.samples import Samples
from .._solver import setup
from ..operators._base import Matrix, StoredMatrix
from ..operators._outputs import OutputsMatrix
from .members import Members
from .newton import MOST_STEPS
from .one_by_one import OneByOne, threshold
from .solutions import Solutions
from .waves import Waves

# On the host, members go in step while all their copies of the matrix would have this many
# entries. Past it, arithmetic outweighs the calls that a stack saves.
_SMALL = 2**21


class ProblemBatch:
    """``problem`` for several rows of ``targets``, of row ``weights`` or of ``starts``.

    Each row makes a member, and an array of one row serves all. Each member follows a path of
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
        self._paths: dict[int, Waves | OneByOne] = {}
        model, self._in_waves = problem.smooth, False
        if isinstance(model, LinearModel):
            if isinstance(backend, HostBackend):
                require_room((model._size,), backend.precision)
            self._matrix, self._samples, self._norms = model._parts(backend)
            self._in_waves = _suits_waves(self._matrix, self._samples, options)
        size = self._stack_size() if self._in_waves else 1
        # The members that go in step. Different stacks may run in different threads.
        self.batches = [range(i, min(i + size, self.count)) for i in range(0, self.count, size)]

    def _stack_size(self) -> int:
        (m, n), costs = self._matrix.shape, self._backend.costs
        remote = self._matrix.is_remote
        most = costs.factor_entries // (8 if remote else 256) // max(m, n)
        most = max(1, min(most, _SMALL // (m * n)) if costs.free_syncs and not remote else most)
        return -(-self.count // -(-self.count // most))

    def lambda_max(self) -> float:
        """The largest of the members'. For a family without starts."""
        found = []
        for stack in self.batches:
            path = self._path(stack)
            if isinstance(path, OneByOne):
                found.append(threshold(self._penalty, path.iterate))
            else:
                found.append(path.lambda_max())
        return max(found)

    def solve(self, lams: HostArray, stack: range | None = None) -> Iterator[Solutions]:
        """Go on along ``lams`` from where the last call ended, for one stack or for all."""
        for members in self.batches if stack is None else [stack]:
            for solutions in self._path(members).solve(lams):
                solutions.problems = solutions.problems + members.start
                yield solutions

    def restart(self, stack: range, x: Array) -> None:
        """Let the stack's members go on from ``x`` instead."""
        self._paths[stack.start] = self._new_path(stack, self._backend.asarray(x))

    def _path(self, stack: range) -> Waves | OneByOne:
        if stack.start not in self._paths:
            self._paths[stack.start] = self._new_path(stack, self._rows(self._starts, stack))
        return self._paths[stack.start]

    def _new_path(self, stack: range, starts: Array | None) -> Waves | OneByOne:
        backend, options = self._backend, self._options
        if self._in_waves:
            starts = None if starts is None else starts + backend.full((len(stack), 1))
            return Waves(self._members(stack), starts, options, self._deadline)
        if isinstance(self._problem.smooth, LinearModel):
            iterate = self._members(stack).iterate(0, 1.0, starts)
        else:
            iterate = setup.start(self._problem, backend, backend, starts, options.tolerance)
        return OneByOne(iterate, self._penalty, options, self._deadline)

    def _rows(self, rows: Array | None, stack: range) -> Array | None:
        """The stack's rows on the backend; a vector if one serves them all."""
        if rows is None:
            return None
        first = stack.start if rows.shape[0] > 1 else 0
        alone = rows.shape[0] == 1 or len(stack) == 1
        return self._backend.asarray(rows[first, :] if alone else rows[first : stack.stop, :])

    def _members(self, stack: range) -> Members:
        model, backend = self._problem.smooth, self._backend
        samples, norms = self._samples, self._norms
        assert isinstance(model, LinearModel)
        if self._targets is not None:
            samples = replace(samples, targets=self._rows(self._targets, stack))
        if (weights := self._rows(self._weights, stack)) is not None:
            if model._reduction == "mean":
                weights = weights / backend.max(weights)[..., None]
                weights = weights / backend.sum(weights)[..., None]
            samples = samples.reweighed(weights)
            norms = backend.xp.sqrt(self._matrix.column_squares(samples.weights))
        settings = model._intercept, model._ridge, self._penalty, self._options.tolerance
        return Members(self._matrix, samples, norms, len(stack), *settings)


def _suits_waves(matrix: Matrix, samples: Samples, options: setup.Options) -> bool:
    """A user's own method, callback, loss or limit on iterations is meant for the driver."""
    own = options.method != setup.DEFAULT_METHOD or options.callback is not None
    limited = options.max_iter is not None and options.max_iter < MOST_STEPS
    reachable = options.tolerance.atol is None and options.tolerance.tol > 100 * matrix.backend.eps
    entries = matrix.parent if isinstance(matrix, OutputsMatrix) else matrix
    is_known = isinstance(entries, StoredMatrix) and samples.loss._is_built_in
    return is_known and reachable and not (own or limited)
