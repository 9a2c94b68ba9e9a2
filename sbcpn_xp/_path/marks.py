"""The points that a path has passed, and what they predict of the next wave."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from .._backend import Array, HostArray
from .._cached import cached_property
from .._point.iterate import Iterate
from .hessians import Hessians
from .members import Members
from .newton import shifted
from .one_by_one import extrapolated
from .stack import Points, Stack, WorkingSet
from .survey import Previous, Survey

# The groups that may join in any wave, unforeseen.
_SPARE = 20
# Beyond this share of all groups, gathering a working set's columns does not pay.
_NEARLY_ALL = 0.7


@dataclass
class Mark:
    """A point for each member at one ``lam``, as rows. Scalars are columns."""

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
        xp = self.working.members.backend.xp
        return bool(xp.isfinite(xp.sum(xp.abs(self.gradient)) + xp.sum(self.slope_size)))

    @cached_property
    def support(self) -> HostArray:
        """The groups that any member uses."""
        backend, working = self.working.members.backend, self.working
        used = backend.xp.any(working.term.groups.norms(self.x) > 0, axis=0)
        return working.groups[backend.where_true(used)]

    @cached_property
    def largest_support(self) -> int:
        members = self.working.members
        if members.count == 1 and not members.term.groups.joined:
            return len(self.support)
        return int(members.backend.xp.max(members.backend.xp.count_nonzero(self.x, axis=1)))

    @staticmethod
    def at_start(members: Members, x: Array | None) -> Mark:
        """At ``x`` or the origin, with the best intercepts. Zero's ``lam`` is ``lambda_max``."""
        backend, (m, n), count = members.backend, members.matrix.shape, members.count
        x = members.term.project(backend.full((count, n)) if x is None else x)
        at_zero = not backend.count(x)
        z = members.matrix.matvec(x) if not at_zero else backend.full((count, m))
        z, samples = members.samples.shifted(z), members.samples
        intercepts = backend.full((count, samples.outputs))
        if members.intercept and samples.loss._quadratic:
            rows = samples.at(z)
            intercepts = rows.levelling_steps(samples.output_sums(rows.slopes))
        elif members.intercept:
            best = [samples.of(i).best_intercept(z[i, :]) for i in range(count)]
            intercepts = backend.asarray(np.reshape(best, (count, -1)))
        mark = Mark._measured(
            members, math.nan, x, intercepts, z + samples.per_row(intercepts), None
        )
        mark.is_solution, penalty = False, members.penalty
        if at_zero and penalty._unpenalised_only() is None:
            gradients = backend.to_host(mark.gradient).astype(float)
            with contextlib.suppress(ValueError):  # A ridge has none.
                mark.lam = max(map(penalty._threshold, gradients))
        return mark

    @staticmethod
    def at_iterates(members: Members, lam: float, iterates: list[Iterate]) -> Mark:
        stack = members.backend.xp.stack
        intercepts = members.backend.asarray(
            np.reshape([i.smooth.intercept for i in iterates], (len(iterates), -1))
        )
        x, z = stack([i.x for i in iterates]), stack([i.smooth.predictions() for i in iterates])
        gradient = stack([i.survey().data_gradient for i in iterates])
        return Mark._measured(members, lam, x, intercepts, z, gradient)

    @staticmethod
    def _measured(
        members: Members, lam: float, x: Array, intercepts: Array, z: Array, gradient: Array | None
    ) -> Mark:
        rows = members.samples.at(z)
        gradient = members.matrix.rmatvec(rows.slopes) if gradient is None else gradient
        whole = WorkingSet(members, members.term.groups.block())
        scalars = members.samples.output_sums(rows.slopes), rows.slope_sizes[:, None]
        return Mark(lam, whole, x, intercepts, z, gradient, *scalars)

    @staticmethod
    def surveyed(survey: Survey, place: int) -> Mark:
        """At the wave's ``lam`` in this place."""
        stack, points = survey.stack, survey.points
        rows, lam = slice(place, stack.count, stack.length), float(stack.lams[place])
        levels = points.intercept_gradient
        return Mark(
            lam,
            WorkingSet(stack.members, stack.working.block),
            points.x[rows, :],
            points.intercepts[rows, :],
            stack.backend.copy(survey.rows.z[rows, :]),
            lam * survey.pulls[rows, :],
            levels if isinstance(levels, float) else levels[rows, :],
            points.slope_size[rows, :],
        )


@dataclass
class Trail:
    """The last two marks. ``before`` is ``last`` while there is only one."""

    before: Mark
    last: Mark

    def _reaches(self, lams: HostArray) -> HostArray:
        """How many times the last move each of ``lams`` lies ahead."""
        if self.before is self.last or not abs(self.before.lam / self.last.lam - 1) > 1e-3:
            return np.zeros(len(lams))
        reaches: HostArray = (lams - self.last.lam) / (self.last.lam - self.before.lam)
        return reaches

    def _extrapolated(self, working: WorkingSet, lams: HostArray) -> tuple[Array, Array]:
        """Points and intercepts for each member and each of ``lams``."""
        members = working.members
        # On a nonconvex path the last move may have been a jump.
        reaches = members.backend.asarray(self._reaches(lams)[:, None] * members.convex)
        before, last = (working.adopt(m.x, m.working)[:, None, :] for m in (self.before, self.last))
        x = extrapolated(working.term, before, last, reaches)
        intercepts = self.last.intercepts[:, None, :]
        intercepts = intercepts + reaches * (intercepts - self.before.intercepts[:, None, :])
        reshape = members.backend.xp.reshape
        return reshape(x, (-1, working.block.size)), reshape(intercepts, (-1, 1))

    def points(self, stack: Stack, gram: Hessians | None) -> Points:
        """Starts for a wave. ``gram`` is a quadratic loss's Hessian, which spares the data."""
        working, last = stack.working, self.last
        x, intercepts = self._extrapolated(working, stack.lams[: stack.length])
        if gram is None:
            return stack.at(x, intercepts)
        gradient, intercepts = working.block.take(last.gradient), last.intercepts
        if gram.means is not None:
            gradient = gradient - last.levels * gram.means
            intercepts = intercepts - last.levels / gram.totals
        # The slopes shrink along a path, and the floors with them.
        size = 0.1 * last.slope_size
        known = Points(working.adopt(last.x, last.working), intercepts, gradient, 0.0, size, None)
        return shifted(known.subset(stack, stack.who), gram, x)

    def likely_groups(self, lam: float, needed: HostArray, spare: float) -> HostArray | None:
        """The ``needed`` groups, the support, and those most likely to join it by ``lam``.

        ``spare`` is their number for each that is expected to. ``None`` stands for all groups.
        """
        last, before, members = self.last, self.before, self.last.working.members
        backend, term, xp = members.backend, members.term, members.backend.xp
        if term.smooth or members.is_narrow:
            return None
        pulls = last.gradient / (lam if before is last else last.lam)
        if reach := float(self._reaches(np.array([lam]))[0]):
            pulls = xp.concat(
                [pulls, (last.gradient + reach * (last.gradient - before.gradient)) / lam]
            )
        margins = xp.max(term.margins(xp.zeros_like(pulls[0, :]), pulls, None), axis=0)
        scores = np.array(backend.to_host(margins / members.group_units))
        scores[last.support] = scores[needed] = math.inf
        kept, likely = (int(np.count_nonzero(scores > least)) for least in (1e300, 0))
        size = kept + int(spare * (_SPARE + min(likely - kept, _SPARE + kept)))
        if size > _NEARLY_ALL * term.groups.count:
            return None
        return np.sort(np.argpartition(-scores, size)[:size])
