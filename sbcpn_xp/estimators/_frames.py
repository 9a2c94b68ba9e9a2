"""Data frames as matrices: numbers as they are, and categories as sparse indicators."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from typing import Any, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
import scipy.sparse

from .._backend import HostArray

# For each column its levels, with None for the missing one; or None for a column of numbers.
# Plain lists, since fitted estimators keep them and pickles may name no private class.
Levels: TypeAlias = list[list[str | None] | None]

# A text column with a level for this share of its rows is an identifier, given enough rows.
_IDENTIFYING, _FEWEST_ROWS = 0.9, 20
# Text is taken for numbers with stray entries if it has at most this many distinct others.
_MOST_STRAYS = 3
_REMEDIES = {
    "gaps": "have missing or infinite numbers. Fill them in (with fillna, or SimpleImputer in a "
    "pipeline), or drop those rows or columns",
    "dates": "hold dates or times. Turn them into numbers, such as the year or the days since a "
    "start, or drop them",
    "strays": "hold numbers as text, with stray entries. Convert them (pandas.to_numeric with "
    'errors="coerce") and fill in the gaps, or name them in categorical=',
    "identifiers": "have a different level in nearly every row, like identifiers. Drop them, or "
    "name them in categorical=",
    "others": "hold neither numbers nor text. Convert or drop them",
}


def as_frame(X: Any) -> Any:
    """``X`` as a data frame of narwhals, or ``None`` if it is no data frame."""
    if not nw.dependencies.is_into_dataframe(X):
        return None
    if nw.dependencies.is_pandas_dataframe(X) and X.columns.has_duplicates:
        return None
    return nw.from_native(X, eager_only=True)


def take_rows(X: Any, rows: HostArray) -> Any:
    frame = as_frame(X)
    if frame is not None:
        return frame[rows].to_native()
    return X.tocsr()[rows] if scipy.sparse.issparse(X) else np.asarray(X)[rows]


def is_all_numbers(frame: Any) -> bool:
    """Whether it reads as finite numbers, as in release 0.1, whatever its columns' types."""
    try:
        np.asarray(frame.head(20).to_native(), dtype=float)  # Text fails here, and cheaply.
        values = np.asarray(frame.to_native(), dtype=float)
    except (TypeError, ValueError):
        return False
    return bool(np.isfinite(values).all())


def _key(value: Any) -> str:
    """A level's name, which is the same for 1 and 1.0."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return str(int(value)) if is_number and float(value).is_integer() else str(value)


def _keys(column: Any) -> tuple[list[str | None], HostArray]:
    """The column's distinct levels, and each row's place among them."""
    native = column.to_native()
    if hasattr(native, "factorize"):  # pandas finds them far faster, and marks a gap by -1.
        codes, found = native.factorize()
        return [*map(_key, found.tolist()), *[None] * bool((codes < 0).any())], np.where(
            codes < 0, len(found), codes
        )
    missing, values = column.is_null().to_numpy(), column.to_list()
    for i in missing.nonzero()[0]:
        values[i] = None
    places = {value: i for i, value in enumerate(dict.fromkeys(values))}
    keys = [None if value is None or value != value else _key(value) for value in places]
    return keys, np.fromiter(map(places.__getitem__, values), int, len(values))


def _number(key: str | None) -> float | None:
    try:
        return np.nan if key is None else float({"True": "1", "False": "0"}.get(key, key))
    except ValueError:
        return None


def _numbers(column: Any) -> HostArray:
    """With NaN for whatever is no number."""
    if column.dtype.is_numeric():
        values: HostArray = column.cast(nw.Float64).to_numpy()
        return values
    keys, places = _keys(column)
    return np.array([_number(key) for key in keys], dtype=float).take(places)


def _sorted(keys: Iterable[str | None]) -> list[str | None]:
    def rank(key: str | None) -> tuple[bool, float, str]:
        number = _number(key)
        return key is None, np.inf if number is None or number != number else number, key or ""

    return sorted(set(keys), key=rank)


def _read(column: Any, is_named: bool) -> tuple[list[str | None] | None, str | None]:
    """A column's levels if it is categorical, and its fault if it has one."""
    kind = column.dtype
    if kind.is_nested():
        return None, "others"
    if not is_named and kind.is_temporal():
        return None, "dates"
    if not is_named and kind.is_numeric():
        return None, None
    try:
        keys, places = _keys(column)
    except TypeError:
        return None, "others"
    known = [key for key in keys if key is not None]
    if is_named or (set(known) <= {"True", "False"} and None in keys):
        return _sorted(keys), None
    if kind not in (nw.Categorical, nw.Enum):
        strays = [i for i, key in enumerate(keys) if _number(key) is None]
        if not strays:
            return None, None
        is_stray = np.isin(places, strays)
        if len(strays) <= _MOST_STRAYS and len(known) > 2 * len(strays) and is_stray.mean() < 0.5:
            return None, "strays"
        if hasattr(column[int(is_stray.argmax())], "isoformat"):
            return None, "dates"
    identifies = len(places) >= _FEWEST_ROWS and len(known) > _IDENTIFYING * len(places)
    return _sorted(keys), "identifiers" if identifies else None


def _refuse(faults: dict[Any, str]) -> None:
    lines = [
        f"The columns {names} {remedy}."
        for fault, remedy in _REMEDIES.items()
        if (names := [name for name, found in faults.items() if found == fault])
    ]
    if lines:
        raise ValueError("\n".join(["X cannot be used as it is (NaN, infinity or text).", *lines]))


def learn_levels(frame: Any, categorical: Any) -> Levels:
    named = (
        [] if categorical is None else [categorical] if np.isscalar(categorical) else categorical
    )
    if unknown := [name for name in named if name not in frame.columns]:
        raise ValueError(f"categorical names {unknown}, which are not columns of X.")
    levels = []
    faults: dict[Any, str] = {}
    for column in frame.iter_columns():
        found, fault = _read(column, column.name in list(named))
        if found is None and fault is None and not np.isfinite(_numbers(column)).all():
            fault = "gaps"
        levels.append(found)
        faults |= {column.name: fault} if fault else {}
    _refuse(faults)
    return levels


def encoded(frame: Any, levels: Levels) -> Any:
    """A level that ``levels`` lacks has no indicator, so that it adds nothing to a prediction."""
    m, blocks = len(frame), []
    faults: dict[Any, str] = {}
    for column, known in zip(frame.iter_columns(), levels, strict=True):
        if known is None:
            values = np.full(m, np.nan) if column.dtype.is_temporal() else _numbers(column)
            faults |= {} if np.isfinite(values).all() else {column.name: "gaps"}
            blocks.append(scipy.sparse.csc_array(values[:, None]))
            continue
        keys, places = _keys(column)
        place_of = {level: j for j, level in enumerate(known)}
        codes = np.array([place_of.get(key, -1) for key in keys], dtype=np.int32)[places]
        rows = np.flatnonzero(codes >= 0).astype(np.int32)
        blocks.append(
            scipy.sparse.csc_array((np.ones(len(rows)), (rows, codes[rows])), (m, len(known)))
        )
    _refuse(faults)
    return scipy.sparse.hstack(blocks, format="csc")


def coefficient_names(columns: Iterable[Any], levels: Levels) -> list[str]:
    return [
        name
        for column, known in zip(columns, levels, strict=True)
        for name in (
            [str(column)]
            if known is None
            else [f"{column}={'<missing>' if level is None else level}" for level in known]
        )
    ]


def sources(levels: Levels) -> HostArray:
    """For each coefficient, the number of its column."""
    return np.arange(len(levels)).repeat([1 if known is None else len(known) for known in levels])
