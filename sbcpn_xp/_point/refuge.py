"""The way back to the null model, for a run that a wild start has sent far out."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._backend import Array
from .._smooth.linear import LinearSmooth

if TYPE_CHECKING:
    from .iterate import Iterate

# Where the loss is flat, one Newton step can multiply the predictions by far more than this.
_FLIGHT = 1e3


class Refuge:
    """The null model of a run that starts elsewhere. Make it with ``smooth`` at that start."""

    def __init__(self, smooth: LinearSmooth, origin: Array, intercept: Array) -> None:
        self._smooth, self._point = smooth, (origin, intercept)
        self._most_reach = _FLIGHT * smooth.reach

    def rescues(self, iterate: Iterate, stalled: bool) -> bool:
        """Move a run that has flown out or stalled to the null model, if that is lower."""
        if not (stalled or self._smooth.reach > self._most_reach):
            return False
        iterate.refuge = None  # The objective only falls, so one comparison is enough.
        return iterate.jump(*self._point, unless_worse=True)
