"""What the user is told of each ending: the cause, and the remedy."""

from __future__ import annotations

import re

from .._backend import HostArray
from .._point.iterate import Iterate
from .result import Status

CONVERGED = "Converged: the residual, recomputed from the data, meets the tolerance."

# More columns than this would not fit a line or two.
_MOST_NAMED = 8


def unbounded_message(coordinates: HostArray | None, outputs: int) -> str:
    """For the ``coordinates`` that diverge, or ``None`` if the objective has no lower bound."""
    opening = "The objective keeps falling as the solution grows, so there is no minimiser"
    if coordinates is None:
        return f"{opening}: it is unbounded below. Add a penalty or a ridge."
    if not len(coordinates):
        return (
            f"{opening}: an intercept diverges, since a class has no rows or all targets are 0. "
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


def message(
    status: Status, iterate: Iterate, diverging: HostArray | None, step_failure: str
) -> str:
    state, precision = iterate.kkt().stationarity, iterate.backend.precision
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
            return unbounded_message(diverging, iterate.smooth.outputs)
    remedy = "use float64 data" if precision == "float32" else "centre and scale the data"
    doubt = "" if linear else " If the residual is still large, check the gradient."
    return (
        f"Stopped at the precision limit of {precision} {left}. "
        f"Loosen the tolerance, or {remedy}.{doubt}"
    )
