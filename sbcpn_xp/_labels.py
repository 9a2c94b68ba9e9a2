"""Users' names in plots. matplotlib reads dollar signs as formulas, and hides names like _this."""

from __future__ import annotations

import contextlib
import functools
import importlib
import re
from collections.abc import Sequence
from typing import Any

# Longer names would squeeze the axes, so they are wrapped into at most that many lines.
_WIDTH, _LINES = 28, 3


def _wrapped(name: str) -> str:
    """The middle goes first, since a level's name is at the end."""
    name, room = " ".join(name.splitlines()), _WIDTH * _LINES
    if len(name) > room:
        name = f"{name[: room // 2 - 2]}...{name[1 - room // 2 :]}"
    lines = []
    while len(name) > _WIDTH:
        end = max(name.rfind(mark, _WIDTH // 2, _WIDTH) for mark in " _=") + 1 or _WIDTH
        lines.append(name[:end])
        name = name[end:]
    return "\n".join([*lines, name])


@functools.cache
def _families_with(characters: frozenset[str]) -> list[str]:
    """Installed fonts for those of the characters that the default font lacks."""
    fonts = importlib.import_module("matplotlib.font_manager")

    def covered(path: str) -> set[str]:
        with contextlib.suppress(OSError, RuntimeError):
            return {c for c in characters if fonts.get_font(path).get_char_index(ord(c))}
        return set()

    lacking, families = characters - covered(fonts.findfont(fonts.FontProperties())), []
    for font in fonts.fontManager.ttflist:
        if lacking and "Last Resort" not in font.name and (found := covered(font.fname) & lacking):
            lacking -= found
            families.append(font.name)
    return families


def as_plain_text(text: Any, name: str, keeps_formulas: bool = False) -> None:
    """Let matplotlib's ``text`` show the name as it is written."""
    is_formula = keeps_formulas and re.fullmatch(r"\$[^$]*[\\_^][^$]*\$", name)
    text.set(text=name if is_formula else _wrapped(name), parse_math=bool(is_formula))
    if not name.isascii():
        text.set_fontfamily([*text.get_fontfamily(), *_families_with(frozenset(name))])


def add_legend(ax: Any, lines: Sequence[Any], keeps_formulas: bool = False, **options: Any) -> None:
    if lines:
        legend = ax.legend(lines, ["name"] * len(lines), **options)
        for text, line in zip(legend.get_texts(), lines, strict=True):
            as_plain_text(text, line.get_label(), keeps_formulas)


def label_points(ax: Any, names: Sequence[str], xs: Any, ys: Any) -> None:
    """Put each name at the first corner of its point where it stays inside and covers no other."""
    ax.autoscale_view()
    taken: list[Any] = []
    for name, x, y in zip(names, xs, ys, strict=True):
        text = ax.annotate("name", (x, y), (0, 0), textcoords="offset points", fontsize="small")
        text.set_in_layout(False)
        as_plain_text(text, name)
        for right, up in (1, 1), (-1, 1), (1, -1), (-1, -1):
            text.set(ha="left" if right > 0 else "right", va="bottom" if up > 0 else "top")
            text.xyann = 3 * right, 2 * up
            box = text.get_window_extent()
            is_inside = all(ax.bbox.contains(*corner) for corner in box.corners())
            if is_inside and not box.count_overlaps(taken):
                break
        taken.append(box)
