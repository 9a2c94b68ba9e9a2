"""Which of a frame's columns are categories, and which later entries are which of their levels."""

from __future__ import annotations

import contextlib
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from .._backend import HostArray
from ._frames import Column, number_of
from ._messages import listed
from ._remedies import as_days, as_numbers

# For each column its levels, with None for the missing one; or None for a column of numbers.
# Plain lists, since fitted estimators keep them and pickles may name no private class.
Levels: TypeAlias = list[list[str | None] | None]

# A text column with a level for this share of its rows is an identifier, given enough rows.
_IDENTIFYING, FEWEST_ROWS = 0.9, 20
# Text is taken for numbers with stray entries if it has at most this many distinct others.
_MOST_STRAYS = 3
# Up to this many repeated values, as of months or of "1" to "5+", indicators model numbers well.
FEW_LEVELS = 12
IMPUTE = 'Pass missing="impute", or drop those rows or columns'
_FAULTS = {
    "gaps": f"have missing numbers. {IMPUTE}",
    "infinite": "have infinite numbers. Drop those rows, or replace the numbers by NaN and pass "
    'missing="impute"',
    "dates": "hold dates or times. Turn them into numbers, or drop them",
    "strays": "hold numbers as text, with stray entries. Name them in categorical=, or convert "
    'them and pass missing="impute"',
    "text": 'were numbers in fit, but hold text. Convert them (gaps need missing="impute"), or '
    "if they are categories, fit again and name them in categorical=",
    "identifiers": "have a different level in nearly every row, like identifiers. Drop them, or "
    "name them in categorical=",
    "others": "hold neither numbers nor text. Convert or drop them",
}


def _sorted(keys: Iterable[str | None]) -> list[str | None]:
    def rank(key: str | None) -> tuple[bool, float, str]:
        number = number_of(key)
        return key is None, np.inf if number is None or number != number else number, key or ""

    return sorted(set(keys), key=rank)


def is_few(count: int, rows: int) -> bool:
    return count <= min(FEW_LEVELS, rows / 3)


def _read(column: Column, is_named: bool) -> tuple[list[str | None] | None, str | None]:
    """A column's levels if it is categorical, and its fault if it has one."""
    if column.dtype.is_nested():
        return None, "others"
    if not is_named and column.dtype.is_temporal():
        return None, "dates"
    if not is_named and column.dtype.is_numeric():
        return None, None
    try:
        keys, known, rows = column.keys, column.texts, len(column.codes)
    except TypeError:
        return None, "others"
    if is_named or (set(known) <= {"True", "False"} and None in keys and known):
        return _sorted(keys), None
    if not column.has_category_type:
        strays = [i for i, key in enumerate(keys) if number_of(key) is None]
        if not strays:
            return None, None
        if len(strays) <= _MOST_STRAYS and len(known) > 2 * len(strays):
            is_rare = np.isin(column.codes, strays).mean() < 0.5
            if is_rare and not is_few(len(known) - len(strays), rows):
                return None, "strays"
        if hasattr(column.series[int((column.codes == strays[0]).argmax())], "isoformat"):
            return None, "dates"
    identifies = rows >= FEWEST_ROWS and len(known) > _IDENTIFYING * rows
    return _sorted(keys), "identifiers" if identifies else None


def number_fault(column: Column, imputes: bool) -> str | None:
    """What keeps a column from being used as numbers."""
    if np.isfinite(column.numbers).all():
        return None
    if column.dtype.is_temporal():
        return "dates"
    if not column.dtype.is_numeric() and _stray_texts(column):
        return "text"
    if np.isinf(column.numbers).any():
        return "infinite"
    return None if imputes else "gaps"


def _stray_texts(column: Column) -> list[str]:
    return [key for key in column.texts if number_of(key, any_case=True) is None]


def _example(column: Column, fault: str) -> str:
    """An entry and its conversion, if the column holds numbers or dates in disguise."""
    if fault == "dates":
        return f" For {column.name!r}, use {as_days(column)}"
    if fault not in ("strays", "text", "identifiers"):
        return ""
    remedy = as_numbers(column, fault != "identifiers") or as_days(column)
    entries = listed([repr(text) for text in (_stray_texts(column) or column.texts)], 3)
    return f" {column.name!r} has {entries}" + (f": for numbers, use {remedy}" if remedy else ".")


def refuse(faults: list[tuple[Column, str | None]]) -> None:
    """Raise one error for all columns that have a fault."""
    lines = []
    for fault, text in _FAULTS.items():
        if columns := [column for column, found in faults if found == fault]:
            lines.append(f"The columns {[column.name for column in columns]} {text}.")
            lines += [example for column in columns[:5] if (example := _example(column, fault))]
    if lines:
        raise ValueError("\n".join(["X cannot be used as it is (NaN, infinity or text).", *lines]))


def learn_levels(columns: list[Column], named: list[object], imputes: bool) -> Levels:
    levels, faults = [], []
    for column in columns:
        found, fault = _read(column, column.name in named)
        if found is None and fault is None:
            fault = number_fault(column, imputes)
        levels.append(found)
        faults.append((column, fault))
    refuse(faults)
    return levels


def normal_form(text: str) -> str:
    """The same for texts that differ only in case, spaces or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _value(key: str | None) -> float | None:
    """The same for levels that are equal as numbers or booleans, also after a cast to float32."""
    number = number_of(key, any_case=True)
    if key is None or number is None or not np.isfinite(number) or "_" in key:
        return None
    with contextlib.suppress(ValueError):
        return int(key)  # Exact, also for codes of more digits than a float holds.
    return int(number) if number.is_integer() else float(np.float32(number))


def positions(keys: list[str | None], levels: list[str | None]) -> HostArray:
    """Each key's position in ``levels``, or -1 for a key that equals none of them."""
    by_name = {level: j for j, level in enumerate(levels)}
    found = np.array([by_name.get(key, -1) for key in keys], dtype=np.int32)
    if (found < 0).any():
        values = [_value(level) for level in levels]
        counts = Counter(values)
        by_value = {v: j for j, v in enumerate(values) if v is not None and counts[v] == 1}
        for i in np.flatnonzero(found < 0):
            found[i] = by_value.get(_value(keys[i]), -1)  # type: ignore[arg-type]
    return found
