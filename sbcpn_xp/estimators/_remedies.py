"""Numbers and dates that are written as text, and the user's code that converts them.

Each function gives an expression in the frame ``X`` and in ``pd`` or ``pl``, for the column's own
library, or ``None`` if the column does not hold such text.
"""

from __future__ import annotations

import re

from ._frames import Column, number_of

# The share of a column's distinct entries that must have the form. The rest may be marks for gaps.
_MOST = 0.7
# Patterns are tried on this many distinct entries, which bounds the time for identifiers.
_SAMPLE = 500
_MINUS = "\u2212\u2013"
_NUMBER = re.compile(
    rf"\s*\(?[<>~\u2264\u2265]?\s*[-+{_MINUS}]?"
    r"(?:[A-Z]{0,2}[$\u00a2-\u00a5\u20a0-\u20bf]|(?:USD|EUR|GBP|CHF|INR|JPY|Rs\.?|kr\.?))?\s*"
    rf"[-+{_MINUS}]?(?P<digits>\d(?:[\d,.'\u2019\s]*\d)?|[.,]\d+)"
    r"\s*(?P<unit>[^\d\s()][^\d()]{0,11})?\)?\s*"
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?"
_DATE = re.compile(
    r"\s*(?:[a-z]{3,9},? )?(?:\d{4}[-/.]\d\d?[-/.]\d\d?|(?:19|20)\d\d-(?:0[1-9]|1[0-2])"
    r"|(?P<first>\d\d?)[-/.]\d\d?[-/.](?:\d\d){1,2}"
    rf"|(?:\d\d?[-. ]*)?{_MONTH}[- ]*(?:\d\d?,? )?\d{{2,4}})(?:[T ]{_CLOCK}\S*(?: \S+)?)?\s*",
    re.IGNORECASE,
)


def _matches(pattern: re.Pattern[str], column: Column) -> list[re.Match[str]]:
    """Those of the distinct entries, if most of them match."""
    texts = column.texts[:_SAMPLE]
    found = [match for text in texts if (match := pattern.fullmatch(text))]
    return found if len(found) >= _MOST * len(texts) else []


def _text(column: Column) -> str:
    return f"X[{column.name!r}]." + ('astype("string")' if column.is_pandas else "cast(pl.String)")


def as_numbers(column: Column, is_expected: bool = False) -> str | None:
    """``is_expected`` says that the column should hold numbers, however few of its entries do."""
    if _matches(_DATE, column):
        return None
    found = _matches(_NUMBER, column)
    if len({match["unit"] for match in found if match["unit"]}) > 1:
        return None  # Dropping "k" and "M", or "g" and "kg", would give wrong numbers.
    if not (found or is_expected):
        return None
    text = _text(column)
    for pattern, replacement in _replacements([m for m in found if number_of(m[0]) is None]):
        arguments = f'r"{pattern}", "{replacement}"'
        text += (
            f".str.replace({arguments}, regex=True)"
            if column.is_pandas
            else f".str.replace_all({arguments})"
        )
    if column.is_pandas:
        return f'pd.to_numeric({text}, errors="coerce").astype(float)'
    return f"{text}.cast(pl.Float64, strict=False)"


def _replacements(found: list[re.Match[str]]) -> list[tuple[str, str]]:
    """Regular expressions and their replacements, which leave plain numbers."""
    if not found:
        return []
    steps = []
    if any(set(match[0]) & set(_MINUS + "(") for match in found):
        steps.append((f"[{_MINUS}(]", "-"))  # Accountants put negative amounts in brackets.
    if any("." in match[0].replace(match["digits"], "") for match in found):
        steps.append((r"[A-Za-z]\.", ""))  # As in "Rs." or "sq. ft.".
    # A comma that three digits do not follow, or a point before another separator.
    decimal_comma = re.compile(r",(\d{1,2}|\d{4,})$|\..*[.,]|^0?,")
    if any(decimal_comma.search(match["digits"]) for match in found):
        return [*steps, ("[^0-9,-]", ""), (",", ".")]
    return [*steps, ("[^0-9.-]", "")]


def has_units(column: Column) -> bool:
    """Whether it holds numbers in two or three units. More would be codes, like seats' "12F"."""
    units = {match["unit"] for match in _matches(_NUMBER, column) if match["unit"]}
    return 1 < len(units) <= 3


def as_days(column: Column) -> str | None:
    """Dates become days since 1970, and times of day hours."""
    name = f"X[{column.name!r}]"
    kind = str(column.dtype)
    if kind.startswith("Duration"):
        return f"{name}.dt.total_seconds()"
    if _matches(re.compile(_CLOCK, re.IGNORECASE), column):
        if column.is_pandas:
            times = f'pd.to_datetime({_text(column)}, format="mixed", errors="coerce")'
            return f"{times}.pipe(lambda t: t.dt.hour + t.dt.minute / 60)"
        return f"{_text(column)}.str.split(':').list.first().cast(pl.Float64, strict=False)"
    found = _matches(_DATE, column)
    if not (found or column.dtype.is_temporal()):
        return None
    day_first = any(int(match["first"] or 0) > 12 for match in found)
    if not column.is_pandas:
        if column.dtype.is_temporal():
            return f'{name}.dt.epoch("d")'
        # Polars infers only some formats, and never the month before the day.
        is_iso = all(re.match(r"\d{4}-\d\d-\d\d", match[0]) for match in found)
        if is_iso:
            return f'{_text(column)}.str.head(10).str.to_date(strict=False).dt.epoch("d")'
        name = f"pd.Series({name}.to_list())"
    options = ", dayfirst=True" if day_first else ""
    dates = f'pd.to_datetime({name}, format="mixed", errors="coerce", utc=True{options})'
    days = f'({dates} - pd.Timestamp(0, tz="UTC")).dt.days'
    return days if column.is_pandas else f"pl.Series({days}.to_numpy())"


def as_tidy_text(column: Column) -> str:
    """In one Unicode form and case, with single spaces."""
    text = f'{_text(column)}.str.normalize("NFKC")'
    if column.is_pandas:
        return f'{text}.str.split().str.join(" ").str.casefold()'
    return rf'{text}.str.replace_all(r"\s+", " ").str.strip_chars().str.to_lowercase()'
