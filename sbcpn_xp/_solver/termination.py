"""When a run ends, and with which status. Nothing here moves the point.

A run has converged once three things hold:

1. the KKT residual is small, on a gradient recomputed from the data (``_optimality``);
2. no direction of separation makes it small without a minimiser (``separation``);
3. Newton's step is small, wherever the penalty gives the residual no scale (``newton_step``).

It has reached the precision limit once neither the objective nor the residual improves.
"""

from __future__ import annotations

import math

from .._backend import HostArray
from .._point.iterate import Iterate
from .._run import Run
from .._smooth.function import FunctionSmooth
from .._smooth.linear import LinearSmooth
from .function_step import FunctionStep
from .newton_step import LEAST_GAIN, FaceStep, NewtonStep, UnpenalisedStep
from .result import Status
from .separation import separating_columns

# Without max_iter, the most KKT checks of a run: one is made for each pass over the coordinates.
_MOST_CHECKS = 10_000
# And the most that follow a model too ill conditioned to solve. Such runs only creep.
_MOST_FAILURES = 200
# The checks without progress that any run is allowed. Damping needs a few to adapt.
_LEAST_PATIENCE = 10
# A residual must fall to this fraction of its record to count as progress.
_RECORD = 0.9
# On separable data Newton's method divides the gradient by e at each step, so it passes any
# tolerance in fewer checks than this. If it has not, it creeps, and separation is searched for.
_FIRST_SEARCH = 55
# After tests 2 or 3 have failed, the residual must fall to this fraction before they are repeated.
_RETEST = 0.3


class Monitor:
    """Whether the objective or the residual still improves, from one KKT check to the next."""

    def __init__(self) -> None:
        self.checks = 0
        # The checks that followed a failed inner solve.
        self.failures = 0
        self._last_progress = 0
        self._first_objective = self._best_objective = math.inf
        self._best_error = self._best_norm = math.inf

    @property
    def idle(self) -> int:
        """The checks since the last progress."""
        return self.checks - self._last_progress

    @property
    def stalled(self) -> bool:
        # A slow method is given more patience than a fast one.
        return self.idle > max(_LEAST_PATIENCE, self._last_progress / 2)

    def record(self, iterate: Iterate, failed: bool) -> None:
        self.checks += 1
        self.failures += failed
        if self.checks == 1:
            self._first_objective = iterate.objective
        if self._lowers_objective(iterate) or self._lowers_residual(iterate):
            self._last_progress = self.checks

    def restarted(self) -> None:
        self._last_progress, self.failures = self.checks, 0

    def _lowers_objective(self, iterate: Iterate) -> bool:
        objective, state = iterate.objective, iterate.kkt().stationarity
        # A decrease counts if it clears rounding, and is not lost beside those before it.
        rounding = 16 * iterate.backend.eps * abs(objective)
        so_far = min(self._first_objective - objective, abs(objective))
        least = max(rounding, LEAST_GAIN * iterate.tolerance.tol * so_far)
        if not objective + least < self._best_objective:
            return False
        self._best_objective = objective
        self._best_error, self._best_norm = state.error, state.scaled_norm
        return True

    def _lowers_residual(self, iterate: Iterate) -> bool:
        backend, state = iterate.backend, iterate.kkt().stationarity
        error, norm = state.error, state.scaled_norm
        if not (error < _RECORD * self._best_error or norm < _RECORD * self._best_norm):
            return False
        self._best_error, self._best_norm = min(error, self._best_error), min(norm, self._best_norm)
        # Rounding noise sets new records too.
        worst = float(backend.largest(state.violation / state.units))
        return bool(worst > backend.eps * iterate.derivative_norms.now)


class Termination:
    """The tests of one run. ``limited`` says that it has no ``max_iter``, so needs our limits."""

    def __init__(self, run: Run, limited: bool, is_newton: bool) -> None:
        self._run, self._limited = run, limited
        self.monitor = Monitor()
        # Other methods than the default take many checks anyway, so their count shows nothing.
        self._next_search = _FIRST_SEARCH if is_newton else 0
        self._retest_below = math.inf
        # Newton's step, if the last check found it too large.
        self.large_step: FaceStep | None = None
        # The separating columns, if the last search found any.
        self.diverging: HostArray | None = None

    def check(self, iterate: Iterate, failed: bool, polishing: bool) -> Status | None:
        """The status, if the run ends here.

        ``failed`` says whether an inner solve has failed since the last check. ``polishing`` says
        that a large Newton step will be taken, so that the costly tests are worth each repeat.
        """
        monitor, self.large_step = self.monitor, None
        if status := self._optimality(iterate, math.inf if polishing else self._retest_below):
            return status
        monitor.record(iterate, failed)
        if monitor.checks == self._next_search:
            self._next_search *= 2
            if self._diverges(iterate):
                return "unbounded"
        # Early in a stall and at its end, see whether the rounding of x explains the residual.
        if monitor.idle == 2 or monitor.stalled:
            iterate.allow_for_cancellation()
            if status := self._optimality(iterate):
                return status
        if monitor.stalled or (self._limited and monitor.failures > _MOST_FAILURES):
            return "precision_limit"
        return "iteration_limit" if self._limited and monitor.checks > _MOST_CHECKS else None

    def final_status(self, iterate: Iterate, status: Status) -> Status:
        """What the last point shows, whatever ended the run."""
        if status in ("converged", "callback", "unbounded"):
            return status
        if found := self._optimality(iterate):
            return found
        gave_up = status == "precision_limit" or (self._limited and status != "time_limit")
        return "unbounded" if gave_up and self._diverges(iterate) else status

    def _diverges(self, iterate: Iterate) -> bool:
        self.diverging = separating_columns(iterate)
        return self.diverging is not None

    def _optimality(self, iterate: Iterate, retest_below: float = math.inf) -> Status | None:
        """The three tests of this file's opening. The last two need a residual below the bound."""
        if not _has_small_residual(iterate):
            # Past this, squares of the objective overflow.
            return "unbounded" if iterate.objective < -math.sqrt(iterate.backend.huge) else None
        residual = iterate.kkt().stationarity.scaled_norm
        if residual > retest_below:
            return None
        if self._diverges(iterate):
            return "unbounded"
        step = newton_step(iterate, self._run) or _unpenalised_step(iterate, self._run)
        if step is None or step.is_small():
            return "converged"
        self.large_step, self._retest_below = step, _RETEST * residual
        return None


def newton_step(iterate: Iterate, run: Run) -> FaceStep | None:
    """The step at this point, not yet computed; or ``None`` where it is no part of the test."""
    if iterate.tolerance.atol is not None or not iterate.term.has_no_kink:
        return None
    if isinstance(iterate.smooth, FunctionSmooth):
        return FunctionStep(iterate, run)
    is_convex = iterate.smooth.convex and not iterate.separable.concave
    return NewtonStep(iterate, run) if is_convex else None


def _unpenalised_step(iterate: Iterate, run: Run) -> FaceStep | None:
    """The same for a linear model whose penalty has kinks, but leaves some coordinates free."""
    term, smooth = iterate.term, iterate.smooth
    is_convex_model = isinstance(smooth, LinearSmooth) and smooth.convex
    may_free = term.has_free_groups if term.groups.joined else not isinstance(term.kinkless, float)
    if iterate.tolerance.atol is not None or not (is_convex_model and may_free):
        return None
    step = UnpenalisedStep(iterate, run)
    return step if step.is_worthwhile else None


def _has_small_residual(iterate: Iterate) -> bool:
    if not iterate.kkt().stationarity.error <= 1:
        return False
    # Only a residual that comes straight from the data can end a run well.
    kkt = iterate.kkt(from_data=True)
    return kkt.stationarity.error <= 1 and kkt.whole(iterate).centred_error() <= 1
