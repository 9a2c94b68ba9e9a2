"""Related problems on a streamed matrix. All of them, at many ``lam``s, share each pass.

A ``ProblemBatch`` follows the paths on a ``Restriction``'s columns. After each *stage* of
consecutive ``lam``s, one pass tests its points on all other columns. Those before the first
``lam`` that fails are handed out, and the paths go on from there with other columns.
"""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, Backend, HostArray
from .._problem import LinearModel, Problem
from .._solver import setup
from .._solver.restriction import Restriction, can_restrict, is_streamed, whole_problem
from .._solver.result import Result
from ..losses._samples import Samples
from ..penalties import Penalty
from .problem_batch import ProblemBatch
from .solutions import OneSolution, Solutions

# A stage's span is the logarithm of the ratio of its ends. Work past a failure is lost, so it is
# halved after one. The longest is about a factor of three, and the shortest a factor of 1.3.
_LONGEST_SPAN, _SHORTEST_SPAN = 1.2, 0.3
# The most entries in a stage's gradients, or in its predictions.
_STAGE_ENTRIES = 2**22


def batch_of(
    problem: Problem, backend: Backend, options: setup.Options, started: float, **rows: Any
) -> ProblemBatch | StreamedBatch:
    """The arguments are those of ``ProblemBatch``."""
    is_restricted = is_streamed(problem, backend) and can_restrict(problem, options)
    kind = StreamedBatch if is_restricted else ProblemBatch
    return kind(problem, backend, options, started, **rows)


class _Point(NamedTuple):
    """A result on the restriction's columns. Its ``x`` and its predictions are on the host."""

    result: Result
    z: HostArray


class StreamedBatch:
    """It has the members of a ``ProblemBatch``, and all its problems are one batch."""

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
        assert problem.penalty is not None
        self._problem, self._penalty, self._backend = problem, problem.penalty, backend
        self._options, self._started = options, started
        self._targets, self._weights = targets, weights
        self.count = max(1 if a is None else a.shape[0] for a in (targets, weights, starts))
        self.batches = [range(self.count)]
        self._restriction = Restriction(problem, backend)
        self._samples = [self._samples_of(i) for i in range(self.count)]
        self._span = _LONGEST_SPAN
        # The points to go on from, with a row for each problem; and the lam that they solve.
        self._x = None if starts is None else backend.to_host(starts)
        self._lam: float | None = None
        # The gradients and the columns of the last points that were tested, which may have failed.
        self._gradients: HostArray | None = None
        self._used = np.empty(0, int)
        # The paths on the restriction's columns; or on all, once the support is dense.
        self._paths: ProblemBatch | None = None
        self._is_whole = False

    def _samples_of(self, problem: int) -> Samples:
        samples, host = self._restriction.samples, self._restriction.host
        if self._targets is not None:
            targets = host.asarray(self._targets[problem % len(self._targets)])
            samples = replace(samples, targets=targets)
        if self._weights is None:
            return samples
        weights, model = self._weights[problem % len(self._weights)], self._problem.smooth
        if isinstance(model, LinearModel) and model._reduction == "mean":
            weights = weights / weights.max()  # The plain sum may overflow.
            weights = weights / weights.sum()
        return samples.reweighed(host.asarray(weights))

    def _new_paths(self, problem: Problem, starts: HostArray | None) -> ProblemBatch:
        if starts is not None:
            starts = self._backend.asarray(np.broadcast_to(starts, (self.count, starts.shape[1])))
        rows = {"targets": self._targets, "weights": self._weights, "starts": starts}
        return ProblemBatch(
            problem, self._restriction.backend, self._options, self._started, **rows
        )

    def lambda_max(self) -> float:
        restriction, flat = self._restriction, self._problem._g
        if (unpenalised := self._penalty._unpenalised_only()) is not None:
            return self._lambda_max_beside(unpenalised)
        if restriction.used(restriction.origin(self._penalty)).any():
            return self._new_paths(self._problem, None).lambda_max()
        derivatives = np.array([restriction.null_derivatives(own) for own in self._samples])
        self._gradients = restriction.gradients(derivatives)
        return max(map(flat._threshold, self._gradients.astype(float)))

    def _lambda_max_beside(self, unpenalised: Penalty) -> float:
        """The columns without a penalty are fitted first."""
        restriction = self._restriction
        needed = restriction.needed(self._penalty._with_lam(1.0), None)
        if restriction.is_dense(needed) or not needed.any():
            return self._new_paths(self._problem, None).lambda_max()
        restriction.columns, self._paths = restriction.whole_groups(np.flatnonzero(needed)), None
        points = self._stage(self._new_paths(restriction.problem(unpenalised), None), np.ones(1))
        self._gradients = restriction.gradients(self._derivatives(points)[0])
        return max(map(self._problem._g._threshold, self._gradients.astype(float)))

    def restart(self, batch: range, x: Array) -> None:
        self._x, self._paths = np.atleast_2d(self._backend.to_host(x)), None
        self._lam, self._is_whole = None, False

    def solve(self, lams: HostArray, batch: range | None = None) -> Iterator[Solutions]:
        position, failures = 0, 0
        while position < len(lams):
            stage = self._next_stage(lams[position:])
            paths = self._paths_for(float(stage[0]), float(stage[-1]))
            if self._is_whole:
                for found in paths.solve(lams[position:]):
                    found.positions = found.positions + position
                    yield found
                return
            points = self._stage(paths, stage)
            passed = self._certified(points, stage)
            for place, problem in np.ndindex(passed, self.count):
                yield self._solution(points[place][problem], problem, position + place)
            position += passed
            failures = 0 if passed == len(stage) else 1 if passed else failures + 1
            if failures > 1:
                self._restriction.grow()
            factor = 0.5 if failures else 1.5
            self._span = min(max(factor * self._span, _SHORTEST_SPAN), _LONGEST_SPAN)

    def _next_stage(self, lams: HostArray) -> HostArray:
        model = self._problem.smooth
        assert isinstance(model, LinearModel)
        most = max(_STAGE_ENTRIES // (self.count * model._outputs * max(model.shape)), 1)
        return lams[: min(np.count_nonzero(lams >= lams[0] * math.exp(-self._span)) or 1, most)]

    def _paths_for(self, first: float, last: float) -> ProblemBatch:
        """Those so far if their columns will do for these ``lam``s, and else new ones."""
        restriction, penalty = self._restriction, self._penalty._with_lam(min(first, last))
        if self._is_whole and self._paths is not None:
            return self._paths
        needed = restriction.needed(penalty, self._x)
        needed[self._used] = True
        is_late = time.perf_counter() >= self._started + self._options.max_time
        if not (is_late or restriction.is_dense(needed)):
            scores = restriction.scores(self._last_gradients(), penalty)
            if self._paths is not None and restriction.serves(scores, needed):
                return self._paths
            self._paths = None  # Its columns are freed before the next are read.
            if restriction.choose(scores, needed):
                starts = None if self._x is None else restriction.restricted(self._x)
                return self._resumed(restriction.problem(), starts)
        self._is_whole, self._paths = True, None
        whole = self._problem if is_late else whole_problem(self._problem, self._backend)
        return self._resumed(whole, self._x)

    def _resumed(self, problem: Problem, starts: HostArray | None) -> ProblemBatch:
        self._paths = self._new_paths(problem, starts)
        if self._lam is not None:  # Path solvers go on only from a point that they know to solve.
            deque(self._paths.solve(np.array([self._lam])), maxlen=0)
        return self._paths

    def _last_gradients(self) -> HostArray:
        """At first, that of the null model on all rows: the first pass has mostly found it."""
        if self._gradients is None:
            restriction = self._restriction
            own = [restriction.samples] if self._targets is None else self._samples
            derivatives = np.array([restriction.null_derivatives(samples) for samples in own])
            self._gradients = restriction.gradients(derivatives)
        return self._gradients

    def _stage(self, paths: ProblemBatch, lams: HostArray) -> list[list[_Point]]:
        """For each ``lam``, the point of each problem."""
        points, to_host = dict[tuple[int, int], _Point](), self._backend.to_host
        for found in paths.solve(lams):
            places = zip(found.positions.tolist(), found.problems.tolist(), strict=True)
            parts = places, found.results(self._restriction.host), to_host(found.predictions)
            points |= {place: _Point(result, z) for place, result, z in zip(*parts, strict=True)}
            del found  # It holds a working set's columns.
        return [[points[i, problem] for problem in range(self.count)] for i in range(len(lams))]

    def _derivatives(self, points: list[list[_Point]]) -> HostArray:
        rows = (zip(self._samples, row, strict=True) for row in points)
        return np.array([[own.at(point.z).derivatives for own, point in row] for row in rows])

    def _certified(self, points: list[list[_Point]], lams: HostArray) -> int:
        """How many ``lam``s pass. The paths go on from the last of them."""
        restriction, derivatives = self._restriction, self._derivatives(points)
        gradients = restriction.gradients(derivatives.reshape(-1, derivatives.shape[-1]))
        gradients = gradients.reshape(len(lams), self.count, -1)
        for place, lam in enumerate(lams.tolist()):
            penalty = self._penalty._with_lam(lam)
            if not restriction.is_optimal(gradients[place], derivatives[place], penalty):
                self._paths = None
                break
        passed = place + (self._paths is not None)
        self._gradients = gradients[place].copy()
        table = np.column_stack([point.result.x for point in points[place]])
        self._used = restriction.columns[table.any(axis=1)]
        if passed:
            results = (restriction.expanded(point.result) for point in points[passed - 1])
            self._x = np.array([result.x.ravel() for result in results])
            self._lam = float(lams[passed - 1])
        return passed

    def _solution(self, point: _Point, problem: int, position: int) -> Solutions:
        result, placed = self._restriction.expanded(point.result), self._backend.asarray
        c = result.intercept if isinstance(result.intercept, float) else placed(result.intercept)
        result = replace(result, x=placed(result.x), intercept=c)
        return OneSolution(result, self._backend, problem, position, placed(point.z))
