"""The ways in which a run ends, and what to tell the user. ``_optimality`` has the test."""

from __future__ import annotations

import math

from .._point.iterate import Iterate
from .result import Status

CONVERGED = "Converged: the residual, recomputed from the data, meets the tolerance."

_LEAST_PATIENCE = 10
# A residual must fall to this share of its record to count as a gain.
_RECORD = 0.9
# Without max_iter, a run may look at the whole gradient this many times.
_MOST_LOOKS = 10_000
# And this many of them may follow a model too ill conditioned to solve. Such runs only creep.
_MOST_FAILURES = 200


class Judge:
    """Looks at the whole gradient, and remembers whether the run still gains."""

    def __init__(self, limits_itself: bool) -> None:
        self._limits_itself = limits_itself
        self._looks = self._last_gain = self._failures = 0
        self._first_objective = self._best_objective = math.inf
        self._best_error = self._best_norm = math.inf

    def verdict(self, iterate: Iterate, failed: bool) -> Status | None:
        """``failed`` says whether an inner solve has failed since the last look."""
        if status := settled(iterate):
            return status
        self._looks, self._failures = self._looks + 1, self._failures + failed
        if self._gained(iterate):
            self._last_gain = self._looks
        idle = self._looks - self._last_gain
        # A slow method has earned more patience than a fast one.
        stalled = idle > max(_LEAST_PATIENCE, self._last_gain / 2)
        if idle == 2 or stalled:
            iterate.allow_for_cancellation()
            status = settled(iterate)
        if not (status or stalled) and self._limits_itself:
            stalled = self._failures > _MOST_FAILURES
            status = "iteration_limit" if self._looks > _MOST_LOOKS else None
        return status or ("precision_limit" if stalled else None)

    def _gained(self, iterate: Iterate) -> bool:
        state, objective = iterate.survey().stationarity, iterate.objective
        if self._looks == 1:
            self._first_objective = objective
        # A fall counts if it clears rounding, and is not lost beside the falls before it.
        fallen, size = self._first_objective - objective, abs(objective)
        least = max(
            16 * iterate.backend.eps * size, 1e-3 * iterate.tolerance.tol * min(fallen, size)
        )
        error, norm = state.error, state.scaled_norm
        if objective + least < self._best_objective:
            self._best_objective, self._best_error, self._best_norm = objective, error, norm
        elif error < _RECORD * self._best_error or norm < _RECORD * self._best_norm:
            self._best_error = min(error, self._best_error)
            self._best_norm = min(norm, self._best_norm)
            # Rounding noise sets new records too.
            worst = float(iterate.backend.largest(state.violation / state.units))
            return bool(worst > iterate.backend.eps * iterate.slopes.now)
        else:
            return False
        return True


def settled(iterate: Iterate) -> Status | None:
    """The ending that the point itself shows, whatever came before it."""
    if iterate.survey().stationarity.error <= 1:
        # Only a residual that comes straight from the data can end a run well.
        survey = iterate.survey(from_data=True)
        if survey.stationarity.error <= 1 and survey.whole(iterate).centred_error() <= 1:
            return "unbounded" if _has_no_minimiser(iterate) else "converged"
    return "unbounded" if iterate.objective < -math.sqrt(iterate.backend.huge) else None


def _has_no_minimiser(iterate: Iterate) -> bool:
    """Whether the gradient is small only because the point is far out on an endless slope."""
    if not iterate.smooth.falls_for_ever() or iterate.separable.ridge:
        return False
    xp, term, x = iterate.backend.xp, iterate.term, iterate.x
    far = 2.0**30 * x
    if not bool(xp.all(term.project(far) == far)):
        return False
    return float(term.value(far)) <= float(term.value(x))


def message(status: Status, iterate: Iterate, step_failure: str) -> str:
    state, precision = iterate.survey().stationarity, iterate.backend.precision
    linear = iterate.smooth.has_rows
    left = f"with residual {state.residual:.2g}, {state.error:.2g} times the tolerance"
    suspect = "the loss's derivative" if linear else "the gradient"
    match status:
        case "converged":
            return CONVERGED
        case "iteration_limit":
            return (
                f"Stopped at the iteration limit {left}. Raise max_iter, or go on from x0=result.x."
            )
        case "time_limit":
            return f"Stopped at the time limit {left}. Raise max_time, or go on from x0=result.x."
        case "callback":
            return f"Stopped by the callback {left}."
        case "line_search_failed":
            return (
                f"The line search failed {left}. {step_failure} "
                f"Check {suspect} against differences of the value: it may be wrong."
            )
        case "unbounded":
            return (
                "The objective keeps falling as the solution grows, so there is no minimiser: "
                "it is unbounded below, or the classes are separable. Add a penalty or a ridge."
            )
    remedy = "use float64 data" if precision == "float32" else "centre and scale the data"
    doubt = "" if linear else " If the residual is still large, check the gradient."
    return (
        f"Stopped at the precision limit of {precision} {left}. "
        f"Loosen the tolerance, or {remedy}.{doubt}"
    )
