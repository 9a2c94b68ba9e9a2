"""A Cox model's ``y``, as users give it and as the solver takes it."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.utils.validation import check_array

from .._backend import HostArray
from ..losses import Cox
from . import _placed


def times_and_events(y: Any) -> HostArray:
    """Two or three columns, of which the last marks the events."""
    y = _placed.on_host(y)
    if (names := getattr(getattr(y, "dtype", None), "names", None)) and len(names) in (2, 3):
        # scikit-survival puts the event first.
        y = np.transpose([y[name] for name in sorted(names, key=lambda n: y.dtype[n].kind == "b")])
    if y is None or np.ndim(y) != 2 or np.shape(y)[1] not in (2, 3):
        raise ValueError(
            "y must have two columns: the times, and 1 for an event or 0 for a censored row. "
            "Or three, for rows at risk on (start, stop]: start, stop and event."
        )
    b: HostArray = check_array(y, dtype=float, input_name="y")
    Cox().check_targets(b)
    return b


def ranked(y: HostArray, strata: HostArray | None) -> HostArray:
    """The solver's targets. The times become ranks, which single precision does not tie."""
    ranks = np.unique(y[:, :-1], return_inverse=True)[1].reshape(len(y), -1)
    if strata is None:
        return np.column_stack([ranks, y[:, -1]])
    starts = [np.full(len(y), -1)] if y.shape[1] == 2 else []
    return np.column_stack([*starts, ranks, y[:, -1], strata])
