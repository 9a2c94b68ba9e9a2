"""What a family hands back: some of its problems' solutions at some of its ``lam``s."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._backend import Array, Backend, HostArray
from .._solver.history import one_step_histories
from .._solver.messages import CONVERGED, unbounded_message
from .._solver.result import Result, Status
from .._solver.separation import open_sides, separating_columns
from .kkt import KKTCheck


class Solutions(ABC):
    """Row ``i`` is problem ``problems[i]`` at the ``lam`` in place ``places[i]``."""

    problems: HostArray
    positions: HostArray
    status: Status
    intercepts: Array
    # For all rows of the matrix, also those of no weight. None for a SmoothFunction.
    predictions: Array | None

    @abstractmethod
    def coefficients(self) -> Array: ...

    @abstractmethod
    def results(self, home: Backend) -> list[Result]: ...


class OneSolution(Solutions):
    def __init__(
        self, result: Result, backend: Backend, problem: int, place: int, z: Array | None
    ) -> None:
        self._result, self.status = result, result.status
        self.problems, self.positions = np.array([problem]), np.array([place])
        is_float = isinstance(result.intercept, float)
        self.intercepts = (
            backend.full(1, result.intercept) if is_float else result.intercept[None, :]
        )
        self.predictions = None if z is None else backend.copy(z)[None, :]

    def coefficients(self) -> Array:
        return self._result.x[None, ...]

    def results(self, home: Backend) -> list[Result]:
        x, c = self._result.x, self._result.intercept
        c = c if isinstance(c, float) else home.asarray(c)
        return [replace(self._result, x=home.asarray(x), intercept=c)]


class SegmentSolutions(Solutions):
    """The first ``length`` of a wave's ``lam``s. Each reports the wave as its one iteration."""

    status = "converged"

    def __init__(
        self, check: KKTCheck, place: int, length: int, rounds: int, seconds: float
    ) -> None:
        self._check, self._rounds, self._seconds = check, rounds, seconds
        places = np.arange(check.batch.count) % check.batch.length
        self._rows = np.flatnonzero(places < length)
        self.problems, self.positions = check.batch.who[self._rows], place + places[self._rows]
        self._outputs, intercepts = check.batch.samples.outputs, check.points.intercepts
        self.intercepts = self._kept(
            intercepts[:, 0] if self._outputs == 1 else check.batch.samples.reported(intercepts)
        )
        self.predictions = self._kept(check.rows.z)

    def _kept(self, part: Array) -> Array:
        batch, rows = self._check.batch, self._rows
        return (
            part
            if len(rows) == batch.count
            else batch.backend.take(part, batch.backend.index(rows))
        )

    def coefficients(self) -> Array:
        batch = self._check.batch
        x = batch.working.expanded(self._kept(self._check.points.x))
        return (
            x
            if self._outputs == 1
            else batch.backend.xp.reshape(x, (x.shape[0], -1, self._outputs))
        )

    def results(self, home: Backend) -> list[Result]:
        check, backend, rows = self._check, self._check.batch.backend, self._rows
        x, (ends, starts) = home.asarray(self.coefficients()), check.objectives[:, rows]
        figures = [
            check.points.intercepts[:, 0],
            check.test.residuals(),
            backend.floats(check.moved()),
            check.gaps(),
        ]
        intercepts, residuals, steps, gaps = backend.to_host(backend.xp.stack(figures))[:, rows]
        sizes, inner = steps * check.batch.working.block.size, steps * self._rounds
        histories = one_step_histories(
            self._seconds / len(rows), starts, ends, residuals, sizes, steps, inner
        )
        columns = (a.tolist() for a in (intercepts, ends, residuals, steps.astype(int), gaps))
        shared = {
            "converged": True,
            "status": "converged",
            "message": CONVERGED,
            "backend": backend.name,
        }
        results, several = [], None if self._outputs == 1 else home.asarray(self.intercepts)
        for i, (c, value, residual, n_iter, gap) in enumerate(zip(*columns, strict=True)):
            # Made as a pickle makes it, since a frozen class's constructor is slow beside a wave.
            results.append(result := object.__new__(Result))
            result.__dict__.update(
                shared,
                x=x[i, ...],
                intercept=c if several is None else several[i, :],
                objective=value,
                residual=residual,
                n_iter=n_iter,
                history=histories[i],
                gap=gap if gap < math.inf else None,
            )
        for i, text in self._endless():
            results[i].__dict__.update(converged=False, status="unbounded", message=text)
        return results

    def _endless(self) -> Iterator[tuple[int, str]]:
        """The rows that have no minimiser, and why. What runs off once goes on doing so."""
        check, batch, backend = self._check, self._check.batch, self._check.batch.backend
        problems = batch.problems
        if not problems.samples.may_diverge:
            return
        falls, rises = open_sides(batch.term, batch.separable.concave, check.points.x)
        is_open = backend.to_host(backend.xp.any(falls | rises, axis=1))[self._rows]
        for problem in np.unique(self.problems).tolist():
            found = None
            one_sided = problems.intercept and problems.samples.of(problem).is_one_sided()
            suspects = np.flatnonzero((self.problems == problem) & (is_open | one_sided))
            for i in reversed(suspects.tolist()):
                if found is None or not problems.convex:
                    row = int(self._rows[i])
                    x = batch.working.expanded(check.points.x[row : row + 1, :])[0, :]
                    found = separating_columns(problems.iterate(problem, float(batch.lams[row]), x))
                if found is None:
                    break
                yield i, unbounded_message(found, self._outputs)
