"""Numbers and dates that are written as text, and the user's code that converts them.

Each function gives an expression in the frame ``X`` and in ``pd`` or ``pl``, for the column's own
library, or ``None`` if the column does not hold such text.
"""

from __future__ import annotations

import re
from statistics import median

from ._frames import Column, number_of

# The share of a column's distinct entries that must have the form. The rest may be marks for gaps.
_MOST = 0.7
# Patterns are tried on this many distinct entries, which bounds the time for identifiers.
_SAMPLE = 500
_MINUS = "\u2212\u2013"
_NUMBER = re.compile(
    rf"\s*\(?[<>~\u2264\u2265]?\s*[-+{_MINUS}]?"
    r"(?:[A-Z]{0,2}[$\u00a2-\u00a5\u20a0-\u20bf]|(?:USD|EUR|GBP|CHF|INR|JPY|Rs\.?|kr\.?))?\s*"
    rf"[-+{_MINUS}]?(?P<digits>(?:\d+|[.,]\d+)(?:[,.]\d+|['\u2019\s]\d{{3}})*)"
    r"\s*(?P<unit>[^\d\s()][^\d()]{0,11})?\)?\s*"
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
# Such as feet and inches, or minutes and seconds.
_COMPOUND = re.compile(r"\s*\d+\s*(?:['\u2019\u2032:]|ft|hr?|m(?:in)?)\s*\d[\d.:]*\s*\D{0,4}")
_CLOCK = r"(?:[01]?\d|2[0-3]):\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?"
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
    if _matches(_DATE, column) or _matches(_COMPOUND, column):
        return None
    found = _matches(_NUMBER, column)
    if len({match["unit"] for match in found if match["unit"]}) > 1:
        return None  # Dropping "k" and "M", or "g" and "kg", would give wrong numbers.
    if not (found or is_expected):
        return None
    text = _text(column)
    for pattern, replacement in _replacements(found):
        replacement = replacement.replace(r"\1", r"\\1" if column.is_pandas else "${1}")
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
    if all(number_of(match[0]) is not None for match in found):
        return []
    steps = []
    if any(match[0].rstrip().endswith("-") for match in found):
        steps.append((r"^(.*)-\s*$", r"-\1"))
    if any(set(match[0]) & set(_MINUS + "(") for match in found):
        steps.append((f"[{_MINUS}(]", "-"))  # Accountants put negative amounts in brackets.
    if any("." in match[0].replace(match["digits"], "") for match in found):
        steps.append((r"[A-Za-z]\.", ""))  # As in "Rs." or "sq. ft.".
    # A comma that three digits do not follow, or a point before another separator.
    decimal_comma = re.compile(r",(\d{1,2}|\d{4,})$|\..*[.,]|^0?,")
    digits = [match["digits"] for match in found]
    if any(map(decimal_comma.search, digits)) or _points_part_thousands(digits):
        return [*steps, ("[^0-9,-]", ""), (",", ".")]
    return [*steps, ("[^0-9.-]", "")]


def _points_part_thousands(digits: list[str]) -> bool:
    """As in 950 beside 4.282: three digits follow each point, and the others are the larger."""
    pointed = [text.split(".") for text in digits if "." in text]
    whole = [int(text) for text in digits if text.isdecimal()]
    if not (pointed and whole and all(len(parts[-1]) == 3 for parts in pointed)):
        return False
    heads = [int(parts[0]) for parts in pointed if parts[0].isdecimal()]
    return len(heads) == len(pointed) and median(heads) < median(whole) and max(whole) < 1000


def reading(column: Column) -> str:
    """What ``as_numbers`` makes of its longest entry, so that the user can check it."""
    found = _matches(_NUMBER, column)
    entry = text = max((match[0] for match in found), key=len)
    for pattern, replacement in _replacements(found):
        text = re.sub(pattern, replacement, text)
    return f"{entry!r} as {text.strip()}"


def has_units(column: Column) -> bool:
    """Whether it holds numbers in two or three units. More would be codes, like seats' "12F"."""
    units = {match["unit"] for match in _matches(_NUMBER, column) if match["unit"]}
    return 1 < len(units) <= 3 or bool(_matches(_COMPOUND, column))


def as_days(column: Column) -> str | None:
    """Dates become days since 1970, and times of day hours."""
    name = f"X[{column.name!r}]"
    kind = str(column.dtype)
    if kind.startswith("Duration"):
        return f"{name}.dt.total_seconds()"
    clock = _matches(re.compile(_CLOCK, re.IGNORECASE), column)
    is_clock = bool(clock) and len(clock) >= len(_matches(_COMPOUND, column))
    found = _matches(_DATE, column)
    if not (found or is_clock or column.dtype.is_temporal()):
        return None
    if not column.is_pandas:
        if column.dtype.is_temporal():
            return f'{name}.dt.epoch("d")'
        # Polars infers only some formats, and never the month before the day.
        if found and all(re.match(r"\d{4}-\d\d-\d\d", match[0]) for match in found):
            return f'{_text(column)}.str.head(10).str.to_date(strict=False).dt.epoch("d")'
        name = f"pd.Series({name}.to_list())"
    options = 'format="mixed"'
    if any(int(match["first"] or 0) > 12 for match in found):
        options += ", dayfirst=True"
    elif found and all(re.fullmatch(r"[A-Za-z]{3}[- ]\d\d", match[0]) for match in found):
        options = f'format="%b{found[0][0][3]}%y"'
    dates = f'pd.to_datetime({name}, {options}, errors="coerce", utc=True)'
    if is_clock:
        numbers = f"{dates}.pipe(lambda t: t.dt.hour + t.dt.minute / 60)"
    else:
        numbers = f'({dates} - pd.Timestamp(0, tz="UTC")).dt.days'
    return numbers if column.is_pandas else f"pl.Series({numbers}.to_numpy())"


def as_tidy_text(column: Column) -> str:
    """In one Unicode form and case, with single spaces."""
    text = f'{_text(column)}.str.normalize("NFKC")'
    if column.is_pandas:
        return f'{text}.str.split().str.join(" ").str.casefold()'
    return rf'{text}.str.replace_all(r"\s+", " ").str.strip_chars().str.to_lowercase()'
