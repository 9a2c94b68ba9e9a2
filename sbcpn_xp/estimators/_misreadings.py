"""Frames that can be fitted, but are probably not read as their owner means them."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from .._backend import HostArray
from ._frames import Column, number_of
from ._levels import FEWEST_ROWS, Levels, is_few, normal_form
from ._messages import listed
from ._remedies import as_days, as_numbers, as_tidy_text, has_units, reading

_TOTAL = re.compile(r"(grand |sub-? ?)?(totals?|sum)\b.*|.*\b(sub)?total:?|all|overall")
_ROW_NUMBERS = re.compile(r"|unnamed: \d+|rownames|index|level_0|id|order|row", re.IGNORECASE)
# Totals and codes for gaps are sought in this many columns, and the latter in that many rows. That
# covers tables that people compile, and bounds the time for large matrices.
_SEARCHED, _FIRST_ROWS = 100, 5000
# The most columns that one warning describes in full.
_MOST_DESCRIBED = 10


def misreadings(
    frame: Any, columns: list[Column], levels: Levels | None, named: list[Any], y: HostArray
) -> str | None:
    """The text of one warning for all of them. A column named in ``categorical`` is as meant."""
    faults = []
    texts = _not_numeric(frame)
    for j, column in enumerate(columns):
        if column.name in named:
            continue
        if levels is not None and levels[j] is not None:
            fault = _as_levels(column)
        else:
            fault = _as_numbers(column) if texts[j] else _row_numbers(column)
            fault = fault or (_gap_code(column) if j < _SEARCHED and not texts[j] else None)
        if fault:
            faults.append((column.name, fault))
    lines = [f"- {name!r} {fault}" for name, fault in faults[:_MOST_DESCRIBED]]
    if others := [repr(name) for name, _ in faults[_MOST_DESCRIBED:]]:
        lines.append(f"- Likewise {listed(others, 20)}.")
    if total := _total_row(columns, levels or [None] * len(columns), y):
        lines.append(f"- {total}")
    return "\n".join(["X is probably misread.", *lines]) if lines else None


def _not_numeric(frame: Any) -> list[bool]:
    if frame.implementation.is_pandas_like():  # Its own types are far quicker to ask.
        return [kind.kind not in "fiub" for kind in frame.to_native().dtypes]
    return [not kind.is_numeric() for kind in frame.schema.dtypes()]


def _as_levels(column: Column) -> str | None:
    """The fault of a column that was read as a category."""
    texts, rows = column.texts, len(column.codes)
    read = f"was read as {len(texts)} levels"
    keep = f"If they are levels, pass categorical=[{column.name!r}]."
    strays = [text for text in texts if number_of(text) is None]
    if strays and len(texts) > 3 and not is_few(len(texts), rows):
        if remedy := as_days(column):
            return f"{read}, but holds dates or times, like {strays[0]!r}. {keep} Else use {remedy}"
        is_range = all(re.fullmatch(r"\d+\+|[<>]=? ?\d+", text) for text in strays)
        if is_range and 10 * len(texts) <= rows:
            return None  # Such as "0" to "20" and "21+", with enough rows for each.
        if remedy := as_numbers(column):
            return (
                f"{read}, but holds numbers, and entries like {strays[0]!r}. {keep} Else this "
                f'reads {reading(column)}, and needs missing="impute" for any gaps that it leaves: '
                f"{remedy}"
            )
        if has_units(column):
            return (
                f"{read}, but holds numbers in several units, like {strays[0]!r}. {keep} "
                "Else convert them to numbers in one unit."
            )
    if pair := respelt(texts):
        return (
            f"has levels that differ only in case, spaces or Unicode form, like {pair[0]!r} and "
            f"{pair[1]!r}. If they do differ, pass categorical=[{column.name!r}]. Else use "
            f"{as_tidy_text(column)}"
        )
    if rows >= FEWEST_ROWS and 2 * len(texts) > rows:
        return (
            f"{read} in {rows} rows, like {texts[0]!r}, as an identifier has. {keep} Else drop it, "
            "and pass it to a CV estimator's fit as groups= if it marks rows that belong together."
        )
    return None


def _as_numbers(column: Column) -> str | None:
    """The fault of a column of text or of a category type that was read as a number."""
    texts = column.texts
    if len(texts) <= 2:  # One coefficient fits two levels exactly.
        return None
    codes = [text for text in texts if re.match(r"\s*0\d|.*_", text)]
    if not (codes or column.has_category_type):
        return None
    sign = f"has entries like {codes[0]!r}" if codes else "has a category type"
    cast = "astype(float)" if column.is_pandas else "cast(pl.String).cast(pl.Float64)"
    return (
        f"{sign}, but was read as one number, since all its levels are numbers, like {texts[0]}. "
        f"For levels, pass categorical=[{column.name!r}]. Else use X[{column.name!r}].{cast}"
    )


def _row_numbers(column: Column) -> str | None:
    if not (isinstance(column.name, str) and _ROW_NUMBERS.fullmatch(column.name)):
        return None
    values = column.numbers
    if len(values) < FEWEST_ROWS or (values % 1).any() or len(np.unique(values)) < len(values):
        return None
    return (
        f"only numbers the rows, like {values[0]:.0f}, but was read as a measurement. Drop it, or "
        "rename it if it is one."
    )


def _gap_code(column: Column) -> str | None:
    """A value of nines that repeats, further from all others than twice their range."""
    values = column.numbers[:_FIRST_ROWS]
    values = values[np.isfinite(values)]
    for code in (values.min(), values.max()) if len(values) >= FEWEST_ROWS else ():
        if not re.fullmatch(r"-9{2,}|9{3,}", f"{code:.15g}"):
            continue
        others = values[values != code]
        repeats = 1 < len(others) < len(values) - 1
        if repeats and np.abs(others - code).min() > 2 * np.ptp(others) > 0:
            name = f"X[{column.name!r}]"
            gaps = (
                f"mask({name} == {code:.0f})" if column.is_pandas else f"replace({code:.0f}, None)"
            )
            return (
                f"repeats {code:.0f}, far from its other values, as a code for gaps would. If so, "
                f'pass missing="impute" and use {name}.{gaps}'
            )
    return None


def respelt(labels: list[Any]) -> tuple[str, str] | None:
    """Two that differ only in case, spaces or Unicode form."""
    first: dict[str, str] = {}
    for label in labels:
        if (
            isinstance(label, str)
            and (other := first.setdefault(normal_form(label), label)) != label
        ):
            return other, label
    return None


def _total_row(columns: list[Column], levels: Levels, y: HostArray) -> str | None:
    """A row that is labelled as a total and is the largest, or is the sum of all other rows."""
    numeric = [column for column, known in zip(columns, levels, strict=True) if known is None]
    amounts = {repr(column.name): column.numbers for column in numeric[:_SEARCHED]}
    if y.dtype.kind in "fiu":
        amounts = {"y": y.reshape(len(y), -1)[:, 0]} | amounts
    for column, known in zip(columns, levels, strict=True):
        for code, key in enumerate(column.keys if known else []):
            if key is None or not _TOTAL.fullmatch(normal_form(key)):
                continue
            rows = column.codes == code
            if not rows.all() and any(_stands_out(values, rows) for values in amounts.values()):
                return (
                    f"{column.name!r} has the level {key!r}, whose rows (from 0: "
                    f"{listed(np.flatnonzero(rows).tolist())}) seem to add up others. Drop them."
                )
    for row in (len(y) - 1, 0):
        sums = {name: values[row] for name, values in amounts.items() if _is_sum(values, row)}
        # One small count may equal the sum of the others by chance.
        if len(sums) > 1 or any(value % 1 or abs(value) > 100 for value in sums.values()):
            return (
                f"Row {row} (from 0) has the sum of all others in {listed(list(sums))}. "
                "Drop that total."
            )
    return None


def _stands_out(values: HostArray, rows: HostArray) -> bool:
    """Whether the rows are few, and hold at least 40% of a column that has no negative entry."""
    values = np.nan_to_num(values.astype(float))
    share = values[rows].sum() / (values.sum() or np.inf)
    return bool(values.min() >= 0 and share >= max(0.4, 1.5 * rows.mean()))


def _is_sum(values: HostArray, row: int) -> bool:
    # An entry that is no outlier is no sum of many, and a few entries rule that out cheaply.
    if not abs(values[row]) > 2 * np.abs(values[1:-1][:100]).max(initial=0):
        return False
    others = np.nan_to_num(np.delete(values, row).astype(float))
    return bool(np.count_nonzero(others) >= 8 and abs(others.sum() / values[row] - 1) < 1e-4)
