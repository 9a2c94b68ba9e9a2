"""The one rule for far starts: a run that is lost goes on from the null model, if that is lower.

Far out, losses are about linear or constant. Newton's steps then creep or overshoot, and the
rounding of large predictions limits the answer.
"""

from __future__ import annotations

from .._point.iterate import Iterate
from .._smooth.linear import LinearSmooth

# Where the loss is flat, one Newton step can multiply the predictions by far more than this.
_OVERSHOOT = 1e3
# At this many times the null model's loss, Cox's and the multinomial's are about piecewise linear.
_HOPELESS = 10.0


def restart_if_lost(iterate: Iterate, stalled: bool = False) -> bool:
    """Returns whether the iterate moved."""
    null, smooth = iterate.null_model, iterate.smooth
    if null is None or not isinstance(smooth, LinearSmooth):
        return False
    is_lost = (
        stalled
        # With no gradient at the null model, iterates would approach it with no scale to stop on.
        or iterate.derivative_norms.null_is_flat
        or smooth.prediction_norm > _OVERSHOOT * null.start_norm
        or (not smooth.weighs_rows and smooth.value() > _HOPELESS * abs(null.value))
    )
    if not is_lost:
        return False
    iterate.null_model = None  # The objective only falls, so one comparison is enough.
    return iterate.jump(null.x, null.intercept, unless_worse=True)
