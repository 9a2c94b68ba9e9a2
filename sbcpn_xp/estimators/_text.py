"""Tables as plain text, with users' names of any length and script."""

from __future__ import annotations

import unicodedata

# A longer name pushes its own row to the right, and leaves the others alone.
_WIDEST = 56


class Text(str):
    """It shows as itself at a prompt, not in quotes."""

    def __repr__(self) -> str:
        return str(self)


def one_line(text: str) -> str:
    return " ".join(text.splitlines()).replace("\t", " ")


def _width(text: str) -> int:
    """The cells of a terminal that it fills."""
    visible = (c for c in text if unicodedata.category(c) not in ("Mn", "Me", "Cf"))
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in visible)


def aligned(rows: list[list[str]]) -> list[str]:
    """The first and the last column are flush left, and the others right. Empty ones vanish."""
    rows = [[one_line(cell) for cell in row] for row in rows]
    widths = [min(max(map(_width, column)), _WIDEST) for column in zip(*rows, strict=True)]
    lines = []
    for name, *numbers, note in rows:
        cells = [name + " " * (widths[0] - _width(name))]
        cells += [cell.rjust(w) for cell, w in zip(numbers, widths[1:], strict=False) if w]
        lines.append("  ".join(["", *cells, note]).rstrip())
    return lines
