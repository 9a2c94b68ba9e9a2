"""What a ``ProblemBatch`` hands back: some of its problems' solutions at some of its ``lam``s."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from .._backend import Array, Backend, HostArray
from .._cached import cached_property
from .._solver.history import one_step_histories
from .._solver.messages import CONVERGED, unbounded_message
from .._solver.result import Result, Status
from .divergence import unbounded_rows
from .kkt import KKTCheck

_ALL = slice(None)


class Solutions(ABC):
    """Row ``i`` is problem ``problems[i]`` at the ``lam`` in place ``positions[i]``."""

    problems: HostArray
    positions: HostArray
    status: Status
    # As in Result.solver.
    solver: str
    intercepts: Array

    @cached_property
    def predictions(self) -> Array:
        return self.predictions_of(_ALL)

    @abstractmethod
    def predictions_of(self, chosen: slice, places: HostArray | None = None) -> Array:
        """The ``chosen`` solutions' linear predictors, at these ``places`` or at all.

        Rows of no weight have them too. Folds may compute them only now, so ask for few.
        """

    @abstractmethod
    def coefficients(self) -> Array: ...

    @abstractmethod
    def objectives(self) -> HostArray: ...

    @abstractmethod
    def results(self, home: Backend) -> list[Result]: ...


class OneSolution(Solutions):
    def __init__(
        self, result: Result, backend: Backend, problem: int, position: int, z: Array | None
    ) -> None:
        self._result, self.status, self.solver = result, result.status, result.solver
        self.problems, self.positions = np.array([problem]), np.array([position])
        c = result.intercept
        self.intercepts = backend.full(1, c) if isinstance(c, float) else c[None, :]
        self._backend, self._z = backend, None if z is None else backend.copy(z)

    def predictions_of(self, chosen: slice, places: HostArray | None = None) -> Array:
        assert self._z is not None, "A SmoothFunction has none."
        z = self._z if places is None else self._backend.take(self._z, self._backend.index(places))
        return z[None, :]

    def coefficients(self) -> Array:
        return self._result.x[None, ...]

    def objectives(self) -> HostArray:
        return np.array([self._result.objective])

    def results(self, home: Backend) -> list[Result]:
        x, c = self._result.x, self._result.intercept
        c = c if isinstance(c, float) else home.asarray(c)
        return [replace(self._result, x=home.asarray(x), intercept=c)]


class SegmentSolutions(Solutions):
    """The first ``length`` of a segment's ``lam``s. Each reports the segment as one iteration."""

    status = "converged"

    def __init__(
        self, check: KKTCheck, position: int, length: int, solver: str, inner: int, seconds: float
    ) -> None:
        self._check, self.length = check, length
        self.solver, self._inner, self._seconds = solver, inner, seconds
        batch, intercepts = check.batch, check.points.intercepts
        offsets = np.arange(batch.count) % batch.length
        self._rows = np.flatnonzero(offsets < length)
        self.problems, self.positions = batch.owners[self._rows], position + offsets[self._rows]
        self._outputs = batch.problems.samples.outputs
        intercepts = intercepts[:, 0] if self._outputs == 1 else batch.samples.reported(intercepts)
        self.intercepts = self._kept(intercepts)

    def predictions_of(self, chosen: slice, places: HostArray | None = None) -> Array:
        rows = self._rows[chosen]
        if rows[-1] - rows[0] == len(rows) - 1:
            return self._check.predictions(slice(int(rows[0]), int(rows[-1]) + 1), places)
        backend = self._check.batch.backend
        return backend.take(self._check.predictions(_ALL, places), backend.index(rows))

    def _kept(self, part: Array) -> Array:
        batch = self._check.batch
        if self.length == batch.length:
            return part
        return batch.backend.take(part, batch.backend.index(self._rows))

    def coefficients(self) -> Array:
        batch = self._check.batch
        x = batch.working.expanded(self._kept(self._check.points.x))
        if self._outputs == 1:
            return x
        return batch.backend.xp.reshape(x, (x.shape[0], -1, self._outputs))

    def objectives(self) -> HostArray:
        values: HostArray = self._check.objectives[0, self._rows]
        return values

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
        sizes, inner = steps * check.batch.working.block.size, steps * self._inner
        histories = one_step_histories(
            self._seconds / len(rows), starts, ends, residuals, sizes, steps, inner
        )
        shared = {
            "converged": True,
            "status": "converged",
            "message": CONVERGED,
            "backend": backend.name,
            "solver": self.solver,
        }
        several = None if self._outputs == 1 else home.asarray(self.intercepts)
        columns = (a.tolist() for a in (intercepts, ends, residuals, steps.astype(int), gaps))
        results = []
        for i, (c, value, residual, n_iter, gap) in enumerate(zip(*columns, strict=True)):
            # Made as a pickle makes it: a frozen class's constructor would slow a small path.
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
        for i, diverging in unbounded_rows(check, rows):
            text = unbounded_message(diverging, self._outputs)
            results[i].__dict__.update(converged=False, status="unbounded", message=text)
        return results
