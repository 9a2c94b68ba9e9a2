"""The last two points of a path, and the line through them.

Between two changes of its support, a lasso's solution and its gradient are linear in ``lam``.
For other problems they nearly are, so this line starts the next segment.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from .._backend import Array, HostArray
from .._cached import cached_property
from .._point.iterate import Iterate
from .problems import Problems
from .working_set import WorkingSet

# Two lams nearer than this ratio define no line: the solutions' own errors would set its slope.
_DISTINCT = 1e-3


@dataclass
class PathPoint:
    """A point for each problem at one ``lam``, as rows. Scalars are columns."""

    # NaN at a start that is not known to solve any lam.
    lam: float
    # The coordinates of x. Their columns are never gathered, so a path at rest holds none.
    working: WorkingSet
    x: Array
    intercepts: Array
    # The linear predictor, if it has been computed.
    known_z: Array | None
    # The loss's gradient, on all coordinates and on the intercept; and its derivatives' norm.
    gradient: Array
    intercept_gradient: Array
    derivative_norm: Array
    is_solution: bool = True

    @property
    def z(self) -> Array:
        if self.known_z is None:
            problems = self.working.problems
            z = problems.samples.shifted(problems.matrix.matvec(self.working.expanded(self.x)))
            self.known_z = z + problems.samples.per_row(self.intercepts)
        return self.known_z

    @cached_property
    def is_finite(self) -> bool:
        xp = self.working.problems.backend.xp
        return bool(xp.isfinite(xp.sum(xp.abs(self.gradient)) + xp.sum(self.derivative_norm)))

    @cached_property
    def support(self) -> HostArray:
        """The groups that any problem uses."""
        backend, working = self.working.problems.backend, self.working
        used = backend.xp.any(working.term.groups.norms(self.x) > 0, axis=0)
        return working.groups[backend.where_true(used)]

    @cached_property
    def largest_support(self) -> int:
        """The most nonzero coordinates of any one problem."""
        problems, xp = self.working.problems, self.working.problems.backend.xp
        if problems.count == 1 and not problems.term.groups.joined:
            return len(self.support)
        return int(xp.max(xp.count_nonzero(self.x, axis=1)))

    @staticmethod
    def at_start(problems: Problems, x: Array | None) -> PathPoint:
        """At ``x`` or the origin, with the best intercepts. Zero's ``lam`` is ``lambda_max``."""
        backend, samples, count = problems.backend, problems.samples, problems.count
        m, n = problems.matrix.shape
        x = problems.term.project(backend.full((count, n)) if x is None else x)
        at_zero = not backend.count(x)
        z = samples.shifted(backend.full((count, m)) if at_zero else problems.matrix.matvec(x))
        intercepts = backend.full((count, samples.outputs))
        if problems.intercept and samples.loss.is_quadratic:
            rows = samples.at(z)
            intercepts = rows.intercept_steps(rows.derivative_sums)
        elif problems.intercept:
            best = [samples.of(i).best_intercept(z[i, :]) for i in range(count)]
            intercepts = backend.asarray(np.reshape(best, (count, -1)))
        z = z + samples.per_row(intercepts)
        point = PathPoint._evaluated(problems, math.nan, x, intercepts, z, None)
        point.is_solution = False
        if at_zero and not problems.has_unpenalised:
            gradients = backend.to_host(point.gradient).astype(float)
            with contextlib.suppress(ValueError):  # A ridge has no lambda_max.
                point.lam = max(map(problems.penalty._threshold, gradients))
        return point

    @staticmethod
    def at_iterates(problems: Problems, lam: float, iterates: list[Iterate]) -> PathPoint:
        stack = problems.backend.xp.stack
        intercepts = np.reshape([i.smooth.intercept for i in iterates], (len(iterates), -1))
        x = stack([i.x for i in iterates])
        z = stack([i.smooth.predictions() for i in iterates])
        gradient = stack([i.kkt().data_gradient for i in iterates])
        intercepts = problems.backend.asarray(intercepts)
        return PathPoint._evaluated(problems, lam, x, intercepts, z, gradient)

    @staticmethod
    def _evaluated(
        problems: Problems, lam: float, x: Array, intercepts: Array, z: Array, gradient: Array
    ) -> PathPoint:
        rows = problems.samples.at(z)
        gradient = problems.matrix.rmatvec(rows.derivatives) if gradient is None else gradient
        scalars = rows.derivative_sums, rows.derivative_norms[:, None]
        return PathPoint(lam, WorkingSet.of(problems, None), x, intercepts, z, gradient, *scalars)


@dataclass
class WarmStart:
    """``before`` is ``last`` while the path has only one point."""

    before: PathPoint
    last: PathPoint

    def steps_ahead(self, lams: HostArray) -> HostArray:
        """How many times the last move each of ``lams`` lies ahead."""
        if self.before is self.last or not abs(self.before.lam / self.last.lam - 1) > _DISTINCT:
            return np.zeros(len(lams))
        steps: HostArray = (lams - self.last.lam) / (self.last.lam - self.before.lam)
        return steps

    def extrapolated(self, before: Array, last: Array, lams: HostArray) -> Array:
        """A quantity at each of ``lams``, problem after problem, from its rows at the points."""
        problems = self.last.working.problems
        # On a nonconvex path the last move may have been a jump.
        steps = problems.backend.asarray(self.steps_ahead(lams)[:, None] * problems.is_convex)
        ahead = steps * (last - before)[:, None, :]
        ahead += last[:, None, :]
        return problems.backend.xp.reshape(ahead, (-1, last.shape[1]))
