"""Runs a page's Python blocks, and compares or renews what the page shows of their results.

The blocks of a page share their names. A ``text`` block that follows one directly is what it
prints, with its warnings. The pictures between a block and the next heading or block are the
figures that it opens, in order.
"""

import contextlib
import io
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
from PIL import Image

from sbcpn_xp import ConvergenceWarning

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")])

_BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?"
    r"(?P<prose>.*?)(?=^```python|^#|\Z)",
    re.S | re.M,
)
_NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)")
# Folds are solved to 1e-3, so another machine's rounding can move what they decide by about that.
_RELATIVE_TOLERANCE = 5e-3
_STYLE = {"figure.figsize": (7.2, 4.0), "savefig.dpi": 110, "font.size": 10}


class Block(NamedTuple):
    code: str
    # The output that the page shows, if any, and where it stands in the page's text.
    shown: str | None
    span: tuple[int, int]
    pictures: list[Path]


def blocks(page):
    return [
        Block(
            found["code"],
            found["output"],
            found.span("output"),
            [page.parent / name for name in re.findall(r"!\[.*?\]\((.+?)\)", found["prose"])],
        )
        for found in _BLOCK.finditer(page.read_text(encoding="utf-8"))
    ]


def run(page, count=None):
    """Yield each of the first ``count`` blocks, with what it printed and its new figures."""
    plt.switch_backend("Agg")
    namespace = {"__name__": "__main__"}
    try:
        with plt.rc_context(_STYLE):
            for block in blocks(page)[:count]:
                before = set(plt.get_fignums())
                printed = _printed_by(compile(block.code, page.name, "exec"), namespace)
                yield block, printed, [plt.figure(i) for i in plt.get_fignums() if i not in before]
    finally:
        plt.close("all")


def _printed_by(code, namespace):
    def show(message, category, *_):
        # Other libraries' deprecations come and go, and some derive from UserWarning.
        if category in (UserWarning, ConvergenceWarning):
            print(f"{category.__name__}: {message}")

    with contextlib.redirect_stdout(io.StringIO()) as stream, warnings.catch_warnings():
        warnings.showwarning = show
        exec(code, namespace)
    return "".join(line.rstrip() + "\n" for line in stream.getvalue().splitlines())


def agree(shown, printed):
    """Whether two outputs have the same words and counts, and decimals alike but for their ends."""
    ours, theirs = (_NUMBER.split(text) for text in (shown, printed))
    words = [[piece.split() for piece in pieces[::2]] for pieces in (ours, theirs)]
    return words[0] == words[1] and all(map(_are_close, ours[1::2], theirs[1::2]))


def _are_close(a, b):
    if "." not in a + b and "e" not in a + b:
        return a == b
    last_digit = min(_last_digit(number) for number in (a, b))
    return abs(float(a) - float(b)) <= max(1.5 * last_digit, _RELATIVE_TOLERANCE * abs(float(a)))


def _last_digit(number):
    digits, _, exponent = number.partition("e")
    return 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))


def renew(page):
    """Write the page's outputs and pictures again. Blocks after the last of them are not run."""
    showing = [i for i, b in enumerate(blocks(page), 1) if b.shown is not None or b.pictures]
    if not showing:
        return
    text, outputs = page.read_text(encoding="utf-8"), []
    for block, printed, figures in run(page, showing[-1]):
        if block.shown is not None:
            outputs.append((block.span, printed))
        for path, figure in zip(block.pictures, figures, strict=bool(block.pictures)):
            _save(figure, path)
    for (start, end), printed in reversed(outputs):
        text = text[:start] + printed + text[end:]
    page.write_text(text, encoding="utf-8")


def _save(figure, path):
    """With a palette, which takes a third of the bytes."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    picture = Image.open(buffer).convert("RGB")
    if any(ax.images for ax in figure.axes):  # The manual's photographs are grey.
        picture = picture.convert("L")
    else:
        picture = picture.quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    picture.save(path, optimize=True)
