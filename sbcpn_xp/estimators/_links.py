"""Which link a loss has, and so how its coefficients are read."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..losses import Loss


def ratio_name(loss: Loss) -> str | None:
    """What the exponential of a coefficient is, if it means anything."""
    if loss.coupling == "rows":
        return "hazard ratio"
    if loss._has_log_odds or _has_inverse_link(loss, special.expit):
        return "odds ratio"
    if has_log_link(loss):
        return "rate ratio" if loss.unit_dispersion else "ratio of means"
    return None


def has_log_link(loss: Loss) -> bool:
    return _has_inverse_link(loss, np.exp)


def _has_inverse_link(loss: Loss, function: np.ufunc) -> bool:
    """A user's loss may give its link only numerically, so two points are compared."""
    z = np.array([-1.0, 2.0])
    return bool(np.abs(loss.inverse_link(z) - function(z)).max() < 1e-5)
