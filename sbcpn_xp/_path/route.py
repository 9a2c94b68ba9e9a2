"""Which solver takes a path's next ``lam``s, and how many of them.

``Route.choose`` is the table. Whatever no row of it takes goes to the paper's block Newton
method, one ``lam`` at a time. The limits on the support were tuned on ``benchmarks/path_cases``.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._backend import HostArray
from .._backend.base import Costs
from .._cached import cached_property
from .._solver import setup
from .._terms.groups import LabelledGroups
from ..losses._samples import Samples
from ..operators._base import Matrix, StoredMatrix
from .problems import Problems, for_one_output, temporary_entries
from .solvers.base import PathSolver
from .solvers.host import GROUP_LASSO, HOMOTOPY, PREDICTOR_CORRECTOR
from .solvers.host.updated_gram import updates_gram
from .solvers.newton import BATCHED_NEWTON, MOST_STEPS
from .warm_start import PathPoint

# Past this support, a lasso's breakpoints come too thick to follow one by one.
_HOMOTOPY_SUPPORT = 700
# The columns up to which an inverse for each lam is cheap: for one output, and for several.
_GROUP_COLUMNS, _MULTI_TASK_COLUMNS = 300, 1000
# Past this many predictions times coordinates, the host's CG beats forming a coupled Hessian.
_JOINT_ENTRIES = 2**22
# From this ratio of the support to the rows on, faces are ill conditioned and change quickly.
_CROWDED = 0.25
# The array calls that one predictor-corrector step may cost: about those of a batched step.
_STEP_CALLS = 600
# Past this support, even a Hessian that serves several lams costs more than their products.
_KEPT_HESSIAN_SUPPORT = 1600

# A segment's span is the logarithm of the ratio of its ends. Batched Newton's is at most this,
# a factor of two, since its lams share one warm start and one Hessian.
_SPAN = 0.7
# Under a ridge no support changes, and one set of eigenvectors serves more lams.
_SMOOTH_SPAN = 2.0
# A sequential solver's is bounded only by how far ahead screening can see.
_FIRST_SEQUENTIAL_SPAN, _LONGEST_SEQUENTIAL_SPAN = 1.4, 4.0
# Shorter segments save too few passes over the data.
_SHORTEST_SPAN = 0.3
# Above the first effort a segment was too long; above the second, block Newton is faster.
_HARD, _FUTILE = 1.7, 2.5
# The tries at one lam that may fail for lack of groups. Each doubles the working set.
_MOST_TRIES = 5


def allows_path_solvers(matrix: Matrix, samples: Samples, options: setup.Options) -> bool:
    """A user's own method, callback, ``atol`` or small ``max_iter`` is meant for block Newton."""
    own = options.method != setup.DEFAULT_METHOD or options.callback is not None
    limited = options.max_iter is not None and options.max_iter < MOST_STEPS
    # Near the float type's limit only block Newton's line search still resolves a decrease.
    reachable = options.tolerance.atol is None and options.tolerance.tol > 100 * matrix.backend.eps
    is_known = isinstance(for_one_output(matrix), StoredMatrix) and samples.takes_any_rows()
    return is_known and reachable and not (own or limited)


class Choice(NamedTuple):
    solver: PathSolver
    # The lams to take, and the support at which to stop short.
    length: int
    largest_support: float
    # The working set's groups for each that is expected to join.
    spare: float


@dataclass
class _Backoff:
    span: float
    failures: int = 0
    # The number of lams solved at which it may try again.
    resumes: float = 0


class Route:
    """The choices along one path."""

    def __init__(self, problems: Problems) -> None:
        self._problems = problems
        sequential = HOMOTOPY, GROUP_LASSO, PREDICTOR_CORRECTOR
        self._backoffs = {solver: _Backoff(_FIRST_SEQUENTIAL_SPAN) for solver in sequential}
        self._backoffs[BATCHED_NEWTON] = _Backoff(_SPAN)
        # The lams solved so far, by any solver; and the segments since that solved none.
        self._solved = self._tries = 0
        # Whether the KKT check reads the folds' Gram matrices, and not the data.
        is_declared = problems.is_quadratic and problems.samples.loss.is_quadratic
        is_least_squares = is_declared and problems.is_convex and bool(problems.partition)
        is_whole = problems.is_narrow or problems.term.smooth
        is_double = problems.backend.precision == "float64"
        self.checks_by_gram = is_least_squares and is_whole and is_double

    def choose(self, last: PathPoint, lams: HostArray) -> Choice | None:
        """For the ``lams`` that follow ``last``. ``None`` gives the first to block Newton."""
        problems, support = self._problems, last.largest_support
        on_host = problems.backend.costs.free_syncs
        by_coordinates = problems.thresholds is not None
        is_lasso = by_coordinates and problems.is_quadratic and self._is_norm
        # A homotopy runs down from a minimiser.
        descends = last.lam >= lams[0] or (last.lam > 0 and not support)
        table = (
            # The solver, the problems that it takes, and the support up to which it pays.
            (HOMOTOPY, is_lasso and descends, _HOMOTOPY_SUPPORT),
            (GROUP_LASSO, on_host and self._is_group_lasso, self._group_support),
            (PREDICTOR_CORRECTOR, on_host and by_coordinates and not is_lasso, self._step_support),
            (BATCHED_NEWTON, self._batch_pays(support), math.inf),
        )
        for solver, applies, largest in table:
            has_room = 1.2 * support + 8 <= largest  # For the support to grow.
            if applies and has_room and self._backoffs[solver].resumes <= self._solved:
                length = self._length(solver, last, lams)
                return Choice(solver, length, largest, self._spare(solver)) if length else None
        return None

    # The table's entries

    @property
    def _is_norm(self) -> bool:
        return self._problems.separable.concave is None and not self._problems.term.has_ridge

    @cached_property
    def _is_group_lasso(self) -> bool:
        """A quadratic loss, and penalised groups that each hold all outputs of their columns."""
        problems, radii = self._problems, self._problems.term.radii()
        if radii is None or not (radii.all() and problems.samples.loss.is_quadratic):
            return False
        groups = problems.term.groups
        assert isinstance(groups, LabelledGroups)
        return not np.ptp(groups.labels.reshape(-1, problems.samples.outputs), axis=1).any()

    @property
    def _group_support(self) -> int:
        outputs = self._problems.samples.outputs
        return outputs * _MULTI_TASK_COLUMNS if outputs > 1 else _GROUP_COLUMNS

    @cached_property
    def _step_support(self) -> int:
        problems, (m, n) = self._problems, self._problems.matrix.shape
        # Where curvature jumps, a batch cannot share Hessians, so single steps pay for longer.
        jumps = not problems.samples.loss.is_strictly_convex or problems.separable.concave
        # Coupled losses and several outputs have only block Newton to fall back on.
        calls = _STEP_CALLS * (3 if jumps else 1) * (1 if problems.is_plain else 10)
        rows = 0 if problems.is_quadratic else m // problems.samples.outputs
        largest = _affordable(problems.backend.costs, rows, calls)
        is_dense = getattr(for_one_output(problems.matrix), "is_dense", False)
        if is_dense and not (problems.is_plain or jumps):
            # They keep their Hessian. With five rows for each coordinate, factoring it then costs
            # less than the dense products of CG.
            return max(largest, min(rows // 5, _KEPT_HESSIAN_SUPPORT))
        if jumps and problems.is_plain and updates_gram(m, n) and 2 * largest > n:
            return max(largest, 2 * n)  # Past half of the columns, steps cost no more.
        return largest

    def _batch_pays(self, support: int) -> bool:
        """A device always gains by the launches saved. On the host, some problems defeat it."""
        problems = self._problems
        if not problems.is_plain:
            is_on_device = not problems.backend.costs.free_syncs
            return (is_on_device or self._is_small_and_regular) and not problems.matrix.is_remote
        if not problems.backend.costs.free_syncs or problems.term.smooth:
            return True
        has_groups = problems.term.groups.joined
        is_crowded = support > _CROWDED * problems.matrix.shape[0]
        # A concave penalty jumps between branches. With few rows for each coordinate, a loss
        # with flat parts changes its Hessian at every step.
        has_flat_parts = not problems.samples.loss.is_strictly_convex
        if problems.separable.concave or (is_crowded and has_flat_parts):
            return has_groups and support < _GROUP_COLUMNS
        # Many groups on a crowded face need more rounds than a batch can save.
        return not (has_groups and is_crowded and support > 0.8 * _GROUP_COLUMNS)

    @property
    def _is_small_and_regular(self) -> bool:
        """Where the host gains by a batch with coupled rows or several outputs: their Hessians
        are cheap, and with two rows for each coordinate they change slowly.
        """
        problems, (m, n) = self._problems, self._problems.matrix.shape
        is_smooth = problems.is_convex and problems.samples.loss.is_strictly_convex
        is_small = n <= _GROUP_COLUMNS and m * n <= _JOINT_ENTRIES
        return is_smooth and is_small and 2 * n <= m // problems.samples.outputs

    def _spare(self, solver: PathSolver) -> float:
        problems = self._problems
        if not solver.is_sequential:  # It computes on all of the working set.
            return 1.4
        if problems.term.groups.joined:
            return 2.0
        # The others compute on the support, so short columns cost next to nothing.
        # Steps that couple the rows cost more, and so do the points that a missing column spoils.
        entries = 2400 if problems.samples.loss.coupling == "rows" else 600
        return min(max(entries * problems.samples.outputs / problems.matrix.shape[0], 2.0), 9.0)

    def _ignores_span(self, solver: PathSolver) -> bool:
        """Whether neither screening nor the warm start limits a segment."""
        problems = self._problems
        if solver.is_sequential:
            return problems.is_narrow
        return problems.term.smooth and problems.is_quadratic

    def _length(self, solver: PathSolver, last: PathPoint, lams: HostArray) -> int:
        """How many of ``lams`` make a segment; 0 if block Newton is faster for the first."""
        problems = self._problems
        span = math.inf if self._ignores_span(solver) else self._backoffs[solver].span
        # The span counts from the last point, unless that is zero and its lam lies below.
        is_behind = last.lam > lams[0] or (last.lam > 0 and len(last.support))
        distances = np.abs(np.log(lams / (last.lam if is_behind else lams[0])))
        near = (distances <= span) & (lams > 0)
        length = len(lams) if near.all() else int(near.argmin())
        if not length:  # One far step gains nothing here, unless it is for many problems.
            return int(distances[0] < _SPAN or (problems.count > 1 and problems.is_narrow))
        if len(lams) <= 1.3 * length and (lams > 0).all():  # A short rest joins this segment.
            length = len(lams)
        m, n = problems.matrix.shape
        # A check by Gram matrices leaves only the held-out predictions, one fold's at a time.
        rows = m // problems.count if self.checks_by_gram else m * problems.count
        entries = max(rows, n * problems.count)
        return max(1, min(length, temporary_entries(problems.matrix) // entries))

    # Backing off

    def record(self, choice: Choice, certified: int, failed: bool, effort: float) -> None:
        """Learn from a segment. ``failed`` says that a point was wrong, not just short of groups.

        A solver's span grows after an easy segment, and shrinks after a hard or short one. Where
        a shorter span cannot mend a failure, the solver sits out 1, 3, 9, ... ``lam``s.
        """
        solver, backoff = choice.solver, self._backoffs[choice.solver]
        self._solved += certified
        self._tries = 0 if certified else self._tries + 1
        if solver.is_sequential:  # It would meet the same trouble at the same lam.
            gives_up = failed and 2 * certified < choice.length
        else:
            is_shortest = backoff.span <= _SHORTEST_SPAN or choice.length == 1
            # On a device a batch costs the launches of one problem, and block Newton those of all.
            in_step = 1 if self._problems.backend.costs.free_syncs else self._problems.count
            is_futile = effort > _FUTILE * in_step
            gives_up = (failed or is_futile) and (is_shortest or self._ignores_span(solver))
        if gives_up or self._tries >= _MOST_TRIES:
            self.pause(3**backoff.failures, solver)
            backoff.failures, self._tries = backoff.failures + 1, 0
        elif failed or 4 * certified < 3 * choice.length or effort > _HARD:
            factor = 0.4 if effort > _FUTILE else 0.7
            backoff.span = max(factor * backoff.span, _SHORTEST_SPAN)
        elif certified == choice.length and effort <= 1:
            longest = _SMOOTH_SPAN if self._problems.term.smooth else _SPAN
            longest = _LONGEST_SEQUENTIAL_SPAN if solver.is_sequential else longest
            backoff.span = min(1.3 * backoff.span, longest)
        if certified and not gives_up and effort <= 1:
            backoff.failures = 0

    def record_block_newton(self) -> None:
        self._solved += 1

    def pause(self, lams: float, solver: PathSolver | None = None) -> None:
        """Keep a solver, or all of them, from that many of the next ``lam``s."""
        for backoff in [self._backoffs[solver]] if solver else self._backoffs.values():
            backoff.resumes = max(backoff.resumes, self._solved + lams)


@functools.lru_cache
def _affordable(costs: Costs, rows: int, calls: int) -> int:
    """The largest face on which a Newton step costs no more than these array calls."""
    sizes = 2 ** (np.arange(4, 40) / 4)
    # The Hessian's flops, the loss's formulas, and the passes over the face's columns.
    forming = rows * (costs.flop * 2 * sizes**2 + costs.dense_entry * (100 + 10 * sizes))
    factoring = costs.flop * sizes**3 / 2 + 20 * costs.dense_entry * sizes**2
    return int(sizes[forming + factoring < calls * costs.call].max(initial=0))
