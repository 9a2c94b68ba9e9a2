"""The points that a path has passed, and what they predict of the next wave."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from .._backend import Array, HostArray
from .._cached import cached_property
from .._point.iterate import Iterate
from .batch import Batch, Points, WorkingSet
from .hessians import Hessians
from .kkt import KKTCheck, Previous
from .problems import Problems
from .sequential import extrapolated
from .solvers.newton.outer import shifted

# The groups that may join in any wave, unforeseen.
_SPARE = 20
# Beyond this share of all groups, gathering a working set's columns does not pay.
_NEARLY_ALL = 0.7


@dataclass
class PathPoint:
    """A point for each problem at one ``lam``, as rows. Scalars are columns."""

    lam: float
    # Its columns are never gathered, so that a path at rest holds none.
    working: WorkingSet
    x: Array
    intercepts: Array
    z: Array
    # The gradient of the data's term, on all coordinates and on the intercept; its slopes' size.
    gradient: Array
    levels: Array
    slope_size: Array
    is_solution: bool = True

    @property
    def previous(self) -> Previous:
        return Previous(self.working, self.x, self.z)

    @property
    def is_usable(self) -> bool:
        xp = self.working.problems.backend.xp
        return bool(xp.isfinite(xp.sum(xp.abs(self.gradient)) + xp.sum(self.slope_size)))

    @cached_property
    def support(self) -> HostArray:
        """The groups that any problem uses."""
        backend, working = self.working.problems.backend, self.working
        used = backend.xp.any(working.term.groups.norms(self.x) > 0, axis=0)
        return working.groups[backend.where_true(used)]

    @cached_property
    def largest_support(self) -> int:
        problems = self.working.problems
        if problems.count == 1 and not problems.term.groups.joined:
            return len(self.support)
        return int(problems.backend.xp.max(problems.backend.xp.count_nonzero(self.x, axis=1)))

    @staticmethod
    def at_start(problems: Problems, x: Array | None) -> PathPoint:
        """At ``x`` or the origin, with the best intercepts. Zero's ``lam`` is ``lambda_max``."""
        backend, (m, n), count = problems.backend, problems.matrix.shape, problems.count
        x = problems.term.project(backend.full((count, n)) if x is None else x)
        at_zero = not backend.count(x)
        z = problems.matrix.matvec(x) if not at_zero else backend.full((count, m))
        z, samples = problems.samples.shifted(z), problems.samples
        intercepts = backend.full((count, samples.outputs))
        if problems.intercept and samples.loss.is_quadratic:
            rows = samples.at(z)
            intercepts = rows.intercept_steps(samples.output_sums(rows.derivatives))
        elif problems.intercept:
            best = [samples.of(i).best_intercept(z[i, :]) for i in range(count)]
            intercepts = backend.asarray(np.reshape(best, (count, -1)))
        point = PathPoint._measured(
            problems, math.nan, x, intercepts, z + samples.per_row(intercepts), None
        )
        point.is_solution, penalty = False, problems.penalty
        if at_zero and penalty._unpenalised_only() is None:
            gradients = backend.to_host(point.gradient).astype(float)
            with contextlib.suppress(ValueError):  # A ridge has none.
                point.lam = max(map(penalty._threshold, gradients))
        return point

    @staticmethod
    def at_iterates(problems: Problems, lam: float, iterates: list[Iterate]) -> PathPoint:
        stack = problems.backend.xp.stack
        intercepts = problems.backend.asarray(
            np.reshape([i.smooth.intercept for i in iterates], (len(iterates), -1))
        )
        x, z = stack([i.x for i in iterates]), stack([i.smooth.predictions() for i in iterates])
        gradient = stack([i.kkt().data_gradient for i in iterates])
        return PathPoint._measured(problems, lam, x, intercepts, z, gradient)

    @staticmethod
    def _measured(
        problems: Problems,
        lam: float,
        x: Array,
        intercepts: Array,
        z: Array,
        gradient: Array | None,
    ) -> PathPoint:
        rows = problems.samples.at(z)
        gradient = problems.matrix.rmatvec(rows.derivatives) if gradient is None else gradient
        whole = WorkingSet(problems, problems.term.groups.block())
        scalars = problems.samples.output_sums(rows.derivatives), rows.derivative_norms[:, None]
        return PathPoint(lam, whole, x, intercepts, z, gradient, *scalars)

    @staticmethod
    def surveyed(check: KKTCheck, place: int) -> PathPoint:
        """At the wave's ``lam`` in this place."""
        batch, points = check.batch, check.points
        rows, lam = slice(place, batch.count, batch.length), float(batch.lams[place])
        levels = points.intercept_gradient
        return PathPoint(
            lam,
            WorkingSet(batch.problems, batch.working.block),
            points.x[rows, :],
            points.intercepts[rows, :],
            batch.backend.copy(check.rows.z[rows, :]),
            lam * check.pulls[rows, :],
            levels if isinstance(levels, float) else levels[rows, :],
            points.slope_size[rows, :],
        )


@dataclass
class WarmStart:
    """The last two marks. ``before`` is ``last`` while there is only one."""

    before: PathPoint
    last: PathPoint

    def _reaches(self, lams: HostArray) -> HostArray:
        """How many times the last move each of ``lams`` lies ahead."""
        if self.before is self.last or not abs(self.before.lam / self.last.lam - 1) > 1e-3:
            return np.zeros(len(lams))
        reaches: HostArray = (lams - self.last.lam) / (self.last.lam - self.before.lam)
        return reaches

    def _extrapolated(self, working: WorkingSet, lams: HostArray) -> tuple[Array, Array]:
        """Points and intercepts for each problem and each of ``lams``."""
        problems = working.problems
        # On a nonconvex path the last move may have been a jump.
        reaches = problems.backend.asarray(self._reaches(lams)[:, None] * problems.convex)
        before, last = (working.adopt(m.x, m.working)[:, None, :] for m in (self.before, self.last))
        x = extrapolated(working.term, before, last, reaches)
        intercepts = self.last.intercepts[:, None, :]
        intercepts = intercepts + reaches * (intercepts - self.before.intercepts[:, None, :])
        reshape = problems.backend.xp.reshape
        return reshape(x, (-1, working.block.size)), reshape(intercepts, (-1, 1))

    def points(self, batch: Batch, gram: Hessians | None) -> Points:
        """Starts for a wave. ``gram`` is a quadratic loss's Hessian, which spares the data."""
        working, last = batch.working, self.last
        x, intercepts = self._extrapolated(working, batch.lams[: batch.length])
        if gram is None:
            return batch.at(x, intercepts)
        gradient, intercepts = working.block.take(last.gradient), last.intercepts
        if gram.means is not None:
            gradient = gradient - last.levels * gram.means
            intercepts = intercepts - last.levels / gram.totals
        # The slopes shrink along a path, and the floors with them.
        size = 0.1 * last.slope_size
        known = Points(working.adopt(last.x, last.working), intercepts, gradient, 0.0, size, None)
        return shifted(known.subset(batch, batch.who), gram, x)

    def likely_groups(self, lam: float, needed: HostArray, spare: float) -> HostArray | None:
        """The ``needed`` groups, the support, and those most likely to join it by ``lam``.

        ``spare`` is their number for each that is expected to. ``None`` stands for all groups.
        """
        last, before, problems = self.last, self.before, self.last.working.problems
        backend, term, xp = problems.backend, problems.term, problems.backend.xp
        if term.smooth or problems.is_narrow:
            return None
        pulls = last.gradient / (lam if before is last else last.lam)
        if reach := float(self._reaches(np.array([lam]))[0]):
            pulls = xp.concat(
                [pulls, (last.gradient + reach * (last.gradient - before.gradient)) / lam]
            )
        margins = xp.max(term.scores(xp.zeros_like(pulls[0, :]), pulls, None), axis=0)
        scores = np.array(backend.to_host(margins / problems.group_units))
        scores[last.support] = scores[needed] = math.inf
        kept, likely = (int(np.count_nonzero(scores > least)) for least in (1e300, 0))
        size = kept + int(spare * (_SPARE + min(likely - kept, _SPARE + kept)))
        if size > _NEARLY_ALL * term.groups.count:
            return None
        return np.sort(np.argpartition(-scores, size)[:size])
