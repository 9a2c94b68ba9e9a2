"""The page of the estimators' arguments, from their signatures and docstrings."""

import inspect

from sbcpn_xp import estimators

from . import docstrings
from .pages import ROOT

PAGE = ROOT / "docs/arguments.md"
_FAMILIES = "SparseRegressor", "SparseClassifier", "SparseCox"
_OPENING = """\
<!-- Written by `make manual` from the docstrings: edit sbcpn_xp/estimators/_help.py. -->

# The estimators' arguments

These are the arguments of `SparseRegressor`, `SparseClassifier`, `SparseCox` and their `CV` forms.
[Estimators](estimators.md) shows them in use, and `StabilitySelector`'s are
[with its method](certainty.md#stable-columns).
"""


def _rows(name):
    """Each of the estimator's arguments, as the two cells of a table's row."""
    kind = getattr(estimators, name)
    parameters = inspect.signature(kind).parameters
    return [
        f"`{argument}={parameters[argument].default!r}`".replace("'", '"') + f" | {meaning}"
        for argument, meaning in docstrings.arguments(kind).items()
    ]


def _section(title, rows):
    body = "".join(f"| {row} |\n" for row in rows)
    return f"\n## {title}\n\n| Argument | Meaning |\n|---|---|\n{body}"


def _shared(tables):
    first, *others = tables
    return [row for row in first if all(row in other for other in others)]


def page():
    plain, cv = ({name: _rows(name + end) for name in _FAMILIES} for end in ("", "CV"))
    common = _shared([*plain.values(), *cv.values()])
    for_cv = [row for row in _shared(cv.values()) if row not in common]
    sections = []
    for name in _FAMILIES:
        own = [row + " Not for `CV`." * (row not in cv[name]) for row in plain[name]]
        own += [f"{row} Only for `CV`." for row in cv[name] if row not in plain[name] + for_cv]
        title = f"`{name}` and `{name}CV`"
        sections.append(_section(title, [row for row in own if row not in common]))
    sections += [_section("All six", common), _section("The three `CV` forms", for_cv)]
    return _OPENING + "".join(sections)
