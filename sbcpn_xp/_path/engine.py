"""Paths in waves: several consecutive ``lam``s on one working set, certified by one product."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator

import numpy as np

from .._backend import Array, HostArray
from .._backend.memory import keep_temporaries_mapped
from .._run import Run
from .._solver import setup
from .batch import Batch, WorkingSet
from .hessians import Hessians
from .kkt import KKTCheck
from .problems import Problems
from .sequential import SequentialPath, threshold
from .solutions import SegmentSolutions, Solutions
from .solvers import host
from .solvers.newton.curvatures import hessians_for
from .solvers.newton.outer import Descent, descend
from .warm_start import PathPoint, WarmStart

# The logarithm of the factor in lam that a wave spans at first, and at most. A scout's is twice.
_FIRST_SPAN, _LONGEST_SPAN = 0.7, 2.0
_SHORTEST_SPAN = 0.3
# A wave that needs no more steps for each digit than the first could be longer, one that needs
# more than the second was too long, and past the third the ordinary driver is faster.
_EASY, _HARD, _FUTILE = 1.01, 1.7, 2.5
_ROUNDS_PER_STEP = 2.5
# The surveys that one lam may fail before the ordinary driver takes it.
_MOST_TRIES = 5
# The groups in a working set for each that is expected to join the support.
_SPARE = 1.4


class BatchedPath:
    """The paths of some problems, in step with each other. ``starts`` has a row for each."""

    def __init__(
        self, problems: Problems, starts: Array | None, options: setup.Options, deadline: float
    ) -> None:
        keep_temporaries_mapped()
        self._problems, self._options, self._run = problems, options, Run(deadline)
        self._starts, start = starts, PathPoint.at_start(problems, starts)
        self._recent = WarmStart(start, start)
        # The groups that the last wave's failed points used or lacked.
        self._needed = np.empty(0, int)
        self._span, self._tries, self._setbacks = _FIRST_SPAN, 0, 0
        # The next lams that go to the ordinary driver in place of a batch, or without a scout.
        unfitted = starts is None and problems.penalty._unpenalised_only() is not None
        self._scout_pause = int(unfitted or not start.is_usable)
        self._pause = int(self._scout_pause or (starts is not None and problems.count == 1))
        self._largest_scouted = host.largest_face(problems)
        self._release()

    def _release(self) -> None:
        self._working: WorkingSet | None = None
        self._gram: Hessians | None = None
        self._ordinary: list[SequentialPath] = []
        self._ordinary_at: PathPoint | None = None

    def lambda_max(self) -> float:
        """For problems that are still at the origin."""
        problems, known = self._problems, self._recent.last.lam
        if known >= 0:
            return known
        iterates = (problems.iterate(i, 1.0, None) for i in range(problems.count))
        return max(threshold(problems.penalty, iterate) for iterate in iterates)

    def solve(self, lams: HostArray) -> Iterator[Solutions]:
        """Go on along these, from where the last call ended."""
        place = 0
        while place < len(lams):
            length = self._length(lams[place:])
            if not length:
                yield from self._one_by_one(float(lams[place]), place)
                place += 1
            elif solutions := self._wave(lams[place : place + length], place):
                place += len(solutions.positions) // self._problems.count
                yield solutions
        self._release()

    def _length(self, lams: HostArray) -> int:
        """How many of ``lams`` the next wave takes; 0 if the ordinary driver takes the first."""
        problems, start = self._problems, self._recent.last.lam
        if self._run.out_of_time() or not lams[0] > 0:
            return 0
        scouted = self._may_scout(lams[0])
        if not scouted and (self._pause or not self._stack_pays()):
            return 0
        span = 2 * self._span if scouted else self._span
        if problems.term.groups.joined and not (problems.is_narrow or scouted):
            span = min(span, _FIRST_SPAN)  # Groups join in crowds, and each must then be turned.
        if problems.is_narrow if scouted else problems.term.smooth and problems.is_quadratic:
            span = math.inf
        if not (start > lams[0] or (start > 0 and len(self._recent.last.support))):
            start = lams[0]
        distances = np.abs(np.log(lams / start))
        near = (distances <= span) & (lams > 0)
        length = len(lams) if near.all() else int(near.argmin())
        if not length:  # One far step gains nothing from a wave, unless it is for many problems.
            is_near = distances[0] < _FIRST_SPAN
            return int(
                (is_near or problems.is_narrow) if problems.count > 1 else is_near and scouted
            )
        # A short rest is not worth a wave of its own.
        length = len(lams) if len(lams) <= 1.3 * length and (lams > 0).all() else length
        length = max(1, min(length, problems.longest_segment))
        return length if scouted or length * problems.count > 1 else 0

    def _stack_pays(self) -> bool:
        """A device always gains by the launches saved. On the host, some problems defeat it."""
        problems, support = self._problems, self._recent.last.largest_support
        if not (problems.is_plain and problems.backend.costs.free_syncs) or problems.term.smooth:
            return problems.is_plain
        # Jumps between branches, rows whose curvature jumps, and faces about as wide as tall.
        crowding = support / problems.matrix.shape[0]
        if problems.separable.concave or (
            not problems.samples.loss.is_strictly_convex and crowding > 0.25
        ):
            return bool(problems.term.groups.joined and support < 300)
        return not (problems.term.groups.joined and support > 300 and crowding > 0.6)

    def _may_scout(self, lam: float) -> bool:
        last = self._recent.last
        # It needs room for the support to grow.
        if self._scout_pause or 1.2 * last.largest_support + 8 > self._largest_scouted:
            return False
        # Kinks are followed down from a minimiser.
        is_minimiser = last.lam >= lam or (last.lam > 0 and not len(last.support))
        return is_minimiser or not host.follows_kinks(self._problems)

    def _wave(self, lams: HostArray, place: int) -> Solutions | None:
        problems, began, scouted = self._problems, time.perf_counter(), self._may_scout(lams[0])
        self._scout_pause = max(self._scout_pause - 1, 0)
        working = self._working_set(float(lams[-1]), host.spare(problems) if scouted else _SPARE)
        if scouted and not host.can_reach(working):
            self._largest_scouted = 0
            return None
        gram = self._gram_on(working) if not scouted or host.needs_gram(working) else None
        if scouted:
            scouting = host.scout(working, self._recent.last, lams, gram)
            if scouting is None:
                self._scout_pause = 1
                return None
            batch, descent = scouting
        else:
            batch = Batch.of_segment(working, lams)
            descent = descend(batch, self._recent.points(batch, gram), gram, self._run)
        solved, certified = batch.leading(descent.solved), 0
        if solved:
            check = KKTCheck(batch, descent, self._recent.last.previous)
            if not problems.convex:
                solved = min(solved, batch.leading(check.keeps_branch() | ~check.certified))
            certified = min(solved, batch.leading(check.certified))
        self._needed = check.wanted(certified, solved) if solved > certified else self._needed[:0]
        lacked = not np.isin(self._needed, working.groups).all() if len(self._needed) else False
        self._adapt(descent, batch.length, certified, scouted, lacked)
        if not certified:
            return None
        self._pause = max(self._pause - certified, 0) if scouted else self._pause
        before = PathPoint.surveyed(check, certified - 2) if certified > 1 else self._recent.last
        self._recent = WarmStart(before, PathPoint.surveyed(check, certified - 1))
        return SegmentSolutions(
            check, place, certified, descent.rounds, time.perf_counter() - began
        )

    def _adapt(
        self, descent: Descent, length: int, certified: int, scouted: bool, lacked: bool
    ) -> None:
        """``lacked`` says that the wave ended early for want of groups."""
        failed = certified < length and not lacked
        digits = max(-math.log10(self._problems.tolerance.tol), 3.0)
        work = max(descent.steps / digits, descent.rounds / (_ROUNDS_PER_STEP * (2 + digits / 2)))
        self._tries = 0 if certified else self._tries + 1
        hopeless = (failed or work > _FUTILE) and (self._span <= _SHORTEST_SPAN or length == 1)
        if failed and scouted:
            self._scout_pause = int(2 * certified < length)
        elif hopeless or self._tries >= _MOST_TRIES:
            self._setbacks, self._tries = self._setbacks + 1, 0
            self._scout_pause = int(not certified)
            self._pause = 3 ** (self._setbacks - 1 + bool(descent.steps))
        elif failed or 4 * certified < 3 * length or work > _HARD:
            self._span = max(
                (0.7 if lacked or work <= _FUTILE else 0.4) * self._span, _SHORTEST_SPAN
            )
        elif certified == length and work <= _EASY:
            self._span = min(1.3 * self._span, _LONGEST_SPAN)

    def _working_set(self, lam: float, spare: float) -> WorkingSet:
        groups = self._recent.likely_groups(lam, self._needed, spare)
        if self._working is None or not (groups is None and self._working.block.groups is None):
            self._working = WorkingSet(self._problems, self._problems.term.groups.block(groups))
        return self._working

    def _gram_on(self, working: WorkingSet) -> Hessians | None:
        problems = self._problems
        if problems.is_quadratic and not (self._gram and self._gram.working is working):
            weights = problems.samples.weight_vector + problems.backend.full((problems.count, 1))
            self._gram = hessians_for(working, weights, self._gram)
        return self._gram

    def _one_by_one(self, lam: float, place: int) -> Iterator[Solutions]:
        problems, last = self._problems, self._recent.last
        if self._ordinary_at is not last:
            x, intercepts = last.working.expanded(last.x), problems.backend.to_host(last.intercepts)
            self._ordinary = self._ordinary or [
                self._path_of(i, lam) for i in range(problems.count)
            ]
            for i, path in enumerate(self._ordinary if last.is_solution else []):
                path.restart(
                    x[i, :],
                    intercepts[i].astype(float)
                    if problems.samples.outputs > 1
                    else float(intercepts[i, 0]),
                )
        for problem, path in enumerate(self._ordinary):
            yield path.step(lam, problem, place)
        point = self._ordinary_at = PathPoint.at_iterates(
            problems, lam, [p.iterate for p in self._ordinary]
        )
        self._recent = WarmStart(last if last.is_solution and last.lam * lam > 0 else point, point)
        self._scout_pause = int(not point.is_usable)
        self._pause = max(self._pause - 1, self._scout_pause)

    def _path_of(self, problem: int, lam: float) -> SequentialPath:
        problems, x0 = self._problems, None if self._starts is None else self._starts[problem, :]
        iterate = problems.iterate(problem, lam, x0)
        return SequentialPath(iterate, problems.penalty, self._options, self._run.deadline)
