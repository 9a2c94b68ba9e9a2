"""A path in segments: consecutive ``lam``s that share a working set and a KKT check.

For each segment,

1. ``route.py`` picks a path solver, and the number of ``lam``s;
2. ``screening.py`` picks the working set;
3. the solver proposes points on it;
4. ``kkt.py`` tests them on all coordinates, with one product with the matrix;
5. the points before the first that fails are kept, and the path goes on from there.

A ``lam`` that no path solver takes goes to the paper's block Newton method.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import replace

from .._backend import Array, HostArray
from .._backend.memory import keep_temporaries_mapped
from .._run import Run
from .._solver import setup
from .divergence import first_diverging
from .gram_check import GramCheck
from .hessians import HessianCache
from .kkt import KKTCheck
from .problems import Problems
from .route import Choice, Route
from .screening import Screening
from .sequential import SequentialPath, threshold
from .solutions import SegmentSolutions, Solutions
from .solvers.base import Candidates, Segment
from .solvers.newton import BATCHED_NEWTON
from .warm_start import PathPoint, WarmStart
from .working_set import WorkingSet


class BatchedPath:
    """The paths of some problems, in step with each other. ``starts`` has a row for each."""

    def __init__(
        self, problems: Problems, starts: Array | None, options: setup.Options, deadline: float
    ) -> None:
        keep_temporaries_mapped()
        self._problems, self._starts, self._options = problems, starts, options
        self._run = Run(deadline)
        self._route = Route(problems)
        self._screening = Screening(problems)
        self._hessians = HessianCache()
        first = self._first = PathPoint.at_start(problems, starts)
        self._recent = WarmStart(first, first)
        # Block Newton's path for each problem, and the point at which they last stopped.
        self._single_paths: list[SequentialPath] = []
        self._single_paths_at: PathPoint | None = None
        # Block Newton copes with far starts: unpenalised columns at zero, or a user's own x0.
        if starts is None and problems.has_unpenalised:
            self._route.pause(1)
        elif starts is not None and problems.count == 1:
            self._route.pause(1, BATCHED_NEWTON)

    def lambda_max(self) -> float:
        """For problems that are still at the origin."""
        problems, known = self._problems, self._recent.last.lam
        if known >= 0:
            return known
        iterates = (problems.iterate(i, 1.0, None) for i in range(problems.count))
        return max(threshold(problems.penalty, iterate) for iterate in iterates)

    def solve(self, lams: HostArray) -> Iterator[Solutions]:
        """Go on along these, from where the last call ended."""
        position = 0
        while position < len(lams):
            rest, last = lams[position:], self._recent.last
            is_regular = rest[0] > 0 and last.is_finite and not self._run.out_of_time()
            choice = self._route.choose(last, rest) if is_regular else None
            if choice is None:
                yield from self._by_block_newton(float(rest[0]), position)
                position += 1
            elif solutions := self._segment(choice, rest[: choice.length], position):
                position += solutions.length
                yield solutions
                del solutions  # Its arrays would else live through the next segment.
        self._rest()

    def _rest(self) -> None:
        """Between calls a path keeps its working set and costly Hessians, but no columns."""
        if not any(path.separated for path in self._single_paths):  # Those must stay stopped.
            self._single_paths, self._single_paths_at = [], None
        if self._screening.working:
            self._screening.working.release()
        if self._problems.has_cheap_gram:  # There vectors of the rows outweigh the matrix.
            self._recent.before.known_z = self._recent.last.known_z = self._first.known_z = None
            self._hessians = HessianCache()
            self._problems.samples = replace(self._problems.samples)  # Without its caches.

    def _segment(self, choice: Choice, lams: HostArray, position: int) -> SegmentSolutions | None:
        began, recent, screening = time.perf_counter(), self._recent, self._screening
        working = screening.working_set(recent, float(lams[-1]), choice.spare)
        segment = Segment(working, lams, recent, self._hessians, self._run, choice.largest_support)
        found = choice.solver.solve(segment)
        solved = found.batch.leading(found.solved) if found else 0
        if not (found and solved):
            self._route.record(choice, 0, failed=True, effort=found.effort if found else 0.0)
            return None

        check = self._checked(found, working)
        if not self._problems.is_convex:
            solved = min(solved, found.batch.leading(check.keeps_branch() | ~check.passed))
        certified = min(solved, found.batch.leading(check.passed))
        screening.needed = check.needed_groups(certified, solved)
        lacked_groups = not working.block.holds(screening.needed)
        failed = certified < found.batch.length and not lacked_groups
        if failed and self._problems.is_quadratic and not self._problems.samples.loss.is_quadratic:
            self._problems.curvature, self._hessians = None, HessianCache()
        if (diverging := first_diverging(check, certified)) is not None:
            certified = diverging
            self._route.pause(math.inf)
        tried = choice._replace(length=found.batch.length)
        self._route.record(tried, certified, failed, found.effort)
        if not certified:
            return None

        before = check.path_point(certified - 2) if certified > 1 else recent.last
        self._recent = WarmStart(before, check.path_point(certified - 1))
        work = choice.solver.name, found.inner_iterations, time.perf_counter() - began
        return SegmentSolutions(check, position, certified, *work)

    def _checked(self, found: Candidates, working: WorkingSet) -> KKTCheck:
        last = self._recent.last
        if not self._route.checks_by_gram:
            return KKTCheck(found, last)
        check = GramCheck(found, last, self._first, self._hessians.gram(working))
        # After a failure the data takes over: rounding may be the cause, and would only grow.
        self._route.checks_by_gram = bool(check.passed.all())
        return check

    def _by_block_newton(self, lam: float, position: int) -> Iterator[Solutions]:
        problems, last = self._problems, self._recent.last
        paths = self._single_paths or [self._single_path(i, lam) for i in range(problems.count)]
        if last.is_solution and last is not self._single_paths_at:
            x = last.working.expanded(last.x)
            intercepts = problems.backend.to_host(last.intercepts).astype(float)
            for i, path in enumerate(paths):
                c = intercepts[i] if problems.samples.outputs > 1 else intercepts.item(i)
                path.restart(x[i, :], c)
        for i, path in enumerate(paths):
            yield path.step(lam, i, position)
        point = PathPoint.at_iterates(problems, lam, [path.iterate for path in paths])
        self._single_paths, self._single_paths_at = paths, point
        has_line = last.is_solution and last.lam * lam > 0
        self._recent = WarmStart(last if has_line else point, point)
        self._route.record_block_newton()

    def _single_path(self, problem: int, lam: float) -> SequentialPath:
        x0 = None if self._starts is None else self._starts[problem, :]
        iterate = self._problems.iterate(problem, lam, x0)
        return SequentialPath(iterate, self._problems.penalty, self._options, self._run.deadline)
