"""The ways in which a run ends, and what to tell the user. ``_optimality`` has the test."""

from __future__ import annotations

import math
import re

from .._backend import HostArray
from .._point.iterate import Iterate
from .._run import Run
from . import newton_test
from .newton_test import NewtonTest
from .result import Status
from .separation import runaways

CONVERGED = "Converged: the residual, recomputed from the data, meets the tolerance."

_LEAST_PATIENCE = 10
# A residual must fall to this share of its record to count as a gain.
_RECORD = 0.9
# Without max_iter, a run may look at the whole gradient this many times.
_MOST_LOOKS = 10_000
# And this many of them may follow a model too ill conditioned to solve. Such runs only creep.
_MOST_FAILURES = 200


# A quadratic that takes more looks than the first is ill conditioned, as is any other loss
# after the second.
_SLOW = 8, 60
# The default method goes down an endless slope in fewer looks, unless it creeps.
_FIRST_SEARCH = 55
# Newton's undamped steps that a run may take.
_MOST_EXACT_STEPS = 50
_MOST_NAMED = 8


class Judge:
    """Looks at the whole gradient, and remembers whether the run still gains."""

    def __init__(self, run: Run, limits_itself: bool, may_step: bool) -> None:
        """``may_step`` says that the method is the default, which may take Newton's own steps."""
        self._run, self._limits_itself, self._may_step = run, limits_itself, may_step
        self._exact_steps = _MOST_EXACT_STEPS if may_step else 0
        self._next_search = _FIRST_SEARCH if may_step else 0
        self._looks = self._last_gain = self._failures = self._waited = 0
        self._first_objective = self._best_objective = math.inf
        self._best_error = self._best_norm = math.inf
        # The test on x at this point, if it was made; and the gradient's size when it last failed.
        self._newton: NewtonTest | None = None
        self._failed_at = math.inf
        self.runaways: HostArray | None = None

    def verdict(self, iterate: Iterate, failed: bool) -> Status | None:
        """``failed`` says whether an inner solve has failed since the last look."""
        self._newton = None
        self._rescued(iterate, stalled=False)
        if status := self._settled(iterate, thrifty=True):
            return status
        self._looks, self._failures = self._looks + 1, self._failures + failed
        if self._looks == self._next_search:
            self._next_search *= 2
            if self._runs_off(iterate):
                return "unbounded"
        if self._gained(iterate):
            self._last_gain = self._looks
        idle = self._looks - self._last_gain
        # A slow method has earned more patience than a fast one.
        stalled = idle > max(_LEAST_PATIENCE, self._last_gain / 2)
        if idle == 2 or stalled:
            iterate.allow_for_cancellation()
            status = self._settled(iterate)
        if not (status or stalled) and self._limits_itself:
            stalled = self._failures > _MOST_FAILURES
            status = "iteration_limit" if self._looks > _MOST_LOOKS else None
        if status or not stalled:
            return status
        if self._rescued(iterate, stalled=True):
            return self.verdict(iterate, failed=False)
        return "precision_limit"

    def _rescued(self, iterate: Iterate, stalled: bool) -> bool:
        if not (self._may_step and iterate.refuge and iterate.refuge.rescues(iterate, stalled)):
            return False
        self._last_gain, self._failures = self._looks, 0
        return True

    def exact_step(self, iterate: Iterate) -> NewtonTest | None:
        """After a verdict: the test whose step should be the next, if the method's will not do."""
        test, self._newton = self._newton, None
        is_slow = self._failures or self._looks > _SLOW[not iterate.smooth.quadratic]
        if test is None and is_slow and self._exact_steps and newton_test.applies_to(iterate):
            test = NewtonTest(iterate, self._run)
            test = test if test.is_direct and self._has_earned(test) else None
        if test is None or not self._exact_steps:
            return None
        self._exact_steps -= 1
        return test

    def _has_earned(self, test: NewtonTest) -> bool:
        """A run that still gains may just be finding its bounds: it first spends a step's price."""
        is_stuck = self._failures or self._looks - self._last_gain > 1
        self._waited += 1
        if is_stuck or self._waited >= test.price:
            self._waited = 0
            return True
        return False

    def last_word(self, iterate: Iterate, status: Status) -> Status:
        """What the last point shows, whatever ended the run."""
        if status in ("converged", "callback", "unbounded"):
            return status
        gave_up = status == "precision_limit" or (self._limits_itself and status != "time_limit")
        found = self._settled(iterate)
        return found or ("unbounded" if gave_up and self._runs_off(iterate) else status)

    def _runs_off(self, iterate: Iterate) -> bool:
        self.runaways = runaways(iterate)
        return self.runaways is not None

    def _settled(self, iterate: Iterate, thrifty: bool = False) -> Status | None:
        """The ending that the point itself shows, whatever came before it."""
        if not has_small_gradient(iterate):
            return "unbounded" if iterate.objective < -math.sqrt(iterate.backend.huge) else None
        size = iterate.survey().stationarity.scaled_norm
        # A user's method may need many cheap steps before the dear tests can pass.
        if thrifty and not self._exact_steps and size > 0.3 * self._failed_at:
            return None
        if self._runs_off(iterate):
            return "unbounded"
        if not newton_test.applies_to(iterate):
            return "converged"
        self._newton = NewtonTest(iterate, self._run)
        if self._newton.passes():
            return "converged"
        self._failed_at = size
        return None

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


def has_small_gradient(iterate: Iterate) -> bool:
    if not iterate.survey().stationarity.error <= 1:
        return False
    # Only a residual that comes straight from the data can end a run well.
    survey = iterate.survey(from_data=True)
    return survey.stationarity.error <= 1 and survey.whole(iterate).centred_error() <= 1


def unbounded_message(coordinates: HostArray | None, outputs: int) -> str:
    """For the ``coordinates`` that run off, or ``None`` if the objective has no lower bound."""
    opening = "The objective keeps falling as the solution grows, so there is no minimiser"
    if coordinates is None:
        return f"{opening}: it is unbounded below. Add a penalty or a ridge."
    if not len(coordinates):
        return (
            f"{opening}: an intercept runs off, since a class has no rows or all targets are 0. "
            "Add such rows, or fit no intercept."
        )
    columns = list(dict.fromkeys((coordinates // outputs).tolist()))
    more = f" and {len(columns) - _MOST_NAMED} more" if len(columns) > _MOST_NAMED else ""
    return (
        f"{opening}: the rows are separable, wholly or in part, by "
        f"column{'s' * (len(columns) > 1)} {', '.join(map(str, columns[:_MOST_NAMED]))}{more} "
        "(from 0). Add a ridge or a convex penalty on them, or drop them."
    )


def with_names(text: str, names: HostArray) -> str:
    """A message with these names in place of the columns' numbers."""

    def named(found: re.Match[str]) -> str:
        return ", ".join(names[int(j)] for j in found[1].split(", ")) + (found[2] or "")

    return re.sub(r"(\d+(?:, \d+)*)( and \d+ more)? \(from 0\)", named, text)


def message(status: Status, iterate: Iterate, judge: Judge, step_failure: str) -> str:
    state, precision = iterate.survey().stationarity, iterate.backend.precision
    linear = iterate.smooth.has_rows
    left = f"with residual {state.residual:.2g}, {state.error:.2g} times the tolerance"
    if state.error <= 1 and status != "callback":
        left = "with a small gradient, but too ill conditioned for that to prove x right"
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
            return unbounded_message(judge.runaways, iterate.smooth.outputs)
    remedy = "use float64 data" if precision == "float32" else "centre and scale the data"
    doubt = "" if linear else " If the residual is still large, check the gradient."
    return (
        f"Stopped at the precision limit of {precision} {left}. "
        f"Loosen the tolerance, or {remedy}.{doubt}"
    )
