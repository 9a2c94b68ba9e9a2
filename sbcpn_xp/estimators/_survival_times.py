"""A Cox model's ``y``, as users give it and as the solver takes it."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.utils.validation import check_array

from .._backend import HostArray
from ..losses import Cox
from . import _placed

# Times are equal within this fraction: the rounding of a month, taken between two calendar years.
_SAME_TIME = 1e-11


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
    try:
        b: HostArray = check_array(y, dtype=float, input_name="y")
    except (TypeError, ValueError) as error:
        if "NaN" in str(error) or "infinity" in str(error):
            raise
        raise type(error)(
            f"y must hold numbers ({error}). Turn dates and durations into numbers, as by "
            '.dt.days, and a status in text into marks of the event, as by status == "dead".'
        ) from None
    Cox().check_targets(b)
    return _with_ties_restored(b)


def time_unit(y: Any) -> str | None:
    """That of durations or dates in a structured array, such as "ns". They are read as numbers."""
    fields = getattr(getattr(y, "dtype", None), "fields", None) or {}
    kinds = [kind for kind, *_ in fields.values() if kind.kind in "mM"]
    return np.datetime_data(kinds[0])[0] if kinds else None


def _with_ties_restored(b: HostArray) -> HostArray:
    """Times that differ only by rounding become equal, as differences of equal gaps should be."""
    times, places = np.unique(b[:, :-1], return_inverse=True)
    is_new = np.append(True, np.diff(times) > _SAME_TIME * np.abs(times[1:]))
    if is_new.all():
        return b
    tied = times[is_new][is_new.cumsum() - 1][places].reshape(len(b), -1)
    # A row whose own start and stop are that near shows that such differences are meant.
    return b if (np.diff(tied, axis=1) == 0).any() else np.column_stack([tied, b[:, -1]])


def ranked(y: HostArray, strata: HostArray | None) -> HostArray:
    """The solver's targets. The times become ranks, which single precision does not tie."""
    ranks = np.unique(y[:, :-1], return_inverse=True)[1].reshape(len(y), -1)
    if strata is None:
        return np.column_stack([ranks, y[:, -1]])
    starts = [np.full(len(y), -1)] if y.shape[1] == 2 else []
    return np.column_stack([*starts, ranks, y[:, -1], strata])
