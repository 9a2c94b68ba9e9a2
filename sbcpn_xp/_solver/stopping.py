"""When a run is over, and what to tell the user."""

from __future__ import annotations

import math

from .._local.iterate import Iterate
from .._local.linear import LinearSmooth
from .result import Status

_LEAST_PATIENCE = 10


class Judge:
    """Looks at the whole gradient, and remembers whether the run still gains."""

    def __init__(self) -> None:
        self._looks = self._last_gain = 0
        self._first_objective = self._best_objective = math.inf
        self._best_measures = math.inf, math.inf

    def verdict(self, iterate: Iterate, may_stall: bool = True) -> Status | None:
        if iterate.survey().stationarity.error <= 1:
            # Only a residual that comes straight from the data can end a run well.
            iterate.refresh()
            if iterate.survey().stationarity.error <= 1:
                return "unbounded" if _has_no_minimiser(iterate) else "converged"
        error, objective = iterate.survey().stationarity.error, iterate.objective
        if objective < -math.sqrt(iterate.backend.huge):
            return "unbounded"
        if not may_stall:
            return None
        self._looks += 1
        if self._looks == 1:
            self._first_objective = objective
        # A fall counts if it clears rounding, and is not lost beside the falls before it.
        fallen, size = self._first_objective - objective, abs(objective)
        least = max(
            16 * iterate.backend.eps * size, 1e-3 * iterate.tolerance.tol * min(fallen, size)
        )
        measures = error, iterate.survey().stationarity.scaled_norm
        if objective + least < self._best_objective:
            self._last_gain, self._best_objective, self._best_measures = (
                self._looks,
                objective,
                measures,
            )
        elif any(now < 0.9 * best for now, best in zip(measures, self._best_measures, strict=True)):
            self._last_gain = self._looks
            self._best_measures = (
                min(error, self._best_measures[0]),
                min(measures[1], self._best_measures[1]),
            )
        # A slow method has earned more patience than a fast one.
        stalled = self._looks - self._last_gain > max(_LEAST_PATIENCE, self._last_gain / 2)
        return "precision_limit" if stalled else None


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
    linear = isinstance(iterate.smooth, LinearSmooth)
    left = f"with residual {state.residual:.2g}, {state.error:.2g} times the tolerance"
    suspect = "the loss's derivative" if linear else "the gradient"
    match status:
        case "converged":
            return "Converged: the residual, recomputed from the data, meets the tolerance."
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
