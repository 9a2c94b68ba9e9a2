"""What a family hands back: some of its members' solutions at some of its ``lam``s."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._backend import Array, Backend, HostArray
from .._solver.endings import CONVERGED, unbounded_message
from .._solver.history import one_step_histories
from .._solver.result import Result, Status
from .._solver.separation import open_sides, runaways
from .survey import Survey


class Solutions(ABC):
    """Row ``i`` is member ``members[i]`` at the ``lam`` in place ``places[i]``."""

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
        self, result: Result, backend: Backend, member: int, place: int, z: Array | None
    ) -> None:
        self._result, self.status = result, result.status
        self.problems, self.positions = np.array([member]), np.array([place])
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


class WaveSolutions(Solutions):
    """The first ``length`` of a wave's ``lam``s. Each reports the wave as its one iteration."""

    status = "converged"

    def __init__(
        self, survey: Survey, place: int, length: int, rounds: int, seconds: float
    ) -> None:
        self._survey, self._rounds, self._seconds = survey, rounds, seconds
        places = np.arange(survey.stack.count) % survey.stack.length
        self._rows = np.flatnonzero(places < length)
        self.problems, self.positions = survey.stack.who[self._rows], place + places[self._rows]
        self._outputs, intercepts = survey.stack.samples.outputs, survey.points.intercepts
        self.intercepts = self._kept(
            intercepts[:, 0] if self._outputs == 1 else survey.stack.samples.reported(intercepts)
        )
        self.predictions = self._kept(survey.rows.z)

    def _kept(self, part: Array) -> Array:
        stack, rows = self._survey.stack, self._rows
        return (
            part
            if len(rows) == stack.count
            else stack.backend.take(part, stack.backend.index(rows))
        )

    def coefficients(self) -> Array:
        stack = self._survey.stack
        x = stack.working.expanded(self._kept(self._survey.points.x))
        return (
            x
            if self._outputs == 1
            else stack.backend.xp.reshape(x, (x.shape[0], -1, self._outputs))
        )

    def results(self, home: Backend) -> list[Result]:
        survey, backend, rows = self._survey, self._survey.stack.backend, self._rows
        x, (ends, starts) = home.asarray(self.coefficients()), survey.objectives[:, rows]
        figures = [
            survey.points.intercepts[:, 0],
            survey.test.residuals(),
            backend.floats(survey.moved()),
            survey.gaps(),
        ]
        intercepts, residuals, steps, gaps = backend.to_host(backend.xp.stack(figures))[:, rows]
        sizes, inner = steps * survey.stack.working.block.size, steps * self._rounds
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
        survey, stack, backend = self._survey, self._survey.stack, self._survey.stack.backend
        members = stack.members
        if not members.samples.loss._open_ended:
            return
        falls, rises = open_sides(stack.term, stack.separable.concave, survey.points.x)
        is_open = backend.to_host(backend.xp.any(falls | rises, axis=1))[self._rows]
        for member in np.unique(self.problems).tolist():
            found = None
            one_sided = members.intercept and members.samples.of(member).is_one_sided()
            suspects = np.flatnonzero((self.problems == member) & (is_open | one_sided))
            for i in reversed(suspects.tolist()):
                if found is None or not members.convex:
                    row = int(self._rows[i])
                    x = stack.working.expanded(survey.points.x[row : row + 1, :])[0, :]
                    found = runaways(members.iterate(member, float(stack.lams[row]), x))
                if found is None:
                    break
                yield i, unbounded_message(found, self._outputs)
