"""The labels of a Cox model's strata, as numbers."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._backend import HostArray
from ..losses._base import refuse_rows
from . import _placed


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas's NA has no truth value.
        return True


def numbered(strata: Any, rows: int, name: str = "strata") -> tuple[list[Any], HostArray]:
    """The distinct labels, and each row's place among them. One label may serve all rows."""
    strata = _placed.on_host(strata)
    # NumPy would turn a list's NaN into text, if there is other text.
    strata = np.asarray(strata, dtype=object if isinstance(strata, list | tuple) else None)
    strata = np.full(rows, strata) if strata.ndim == 0 else strata
    if strata.shape not in ((rows,), (rows, 1)):
        raise ValueError(
            f"{name} has shape {strata.shape}; pass one label for each of the {rows} rows. "
            "Join several columns into one label."
        )
    # Days and seconds would else give objects of different types for the same date.
    strata = strata.astype("datetime64[us]") if strata.dtype.kind == "M" else strata
    places: dict[Any, int] = {}
    numbers = np.array([places.setdefault(label, len(places)) for label in strata.ravel().tolist()])
    missing = np.array([_is_missing(label) for label in places])
    refuse_rows(missing[numbers], f"{name} has missing labels", "Label those rows, or drop them.")
    return list(places), numbers


def among(known: list[Any], strata: Any, rows: int) -> HostArray:
    """Each row's place among the ``known`` labels."""
    labels, numbers = numbered(strata, rows)
    places = {label: place for place, label in enumerate(known)}
    found: HostArray = np.array([places.get(label, -1) for label in labels])[numbers]
    unseen = ", ".join([repr(label) for label in labels if label not in places][:5])
    refuse_rows(
        found < 0,
        f"strata has labels that were unseen in fit, and so have no baseline hazard: {unseen}",
        "Give those rows a stratum that fit saw, or fit again with rows of theirs.",
    )
    return found
