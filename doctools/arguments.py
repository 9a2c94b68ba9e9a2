"""The page of the estimators' arguments, from their signatures and docstrings."""

import inspect

from sbcpn_xp import estimators

from . import docstrings
from .pages import ROOT

PAGE = ROOT / "docs/arguments.md"
_FAMILIES = "Regressor", "Classifier", "Cox"
_KINDS = [f"Sparse{family}{cv}" for family in _FAMILIES for cv in ("", "CV")]
_OPENING = """\
<!-- Written by `make manual` from the docstrings: edit sbcpn_xp/estimators/_help.py. -->

# The estimators' arguments

These are the arguments of `SparseRegressor`, `SparseClassifier`, `SparseCox` and their `CV` forms.
[Estimators](estimators.md) shows them in use, and `StabilitySelector`'s are
[with its method](certainty.md#stable-columns).
"""


def _rows():
    """Each argument, as a table's row, with the estimators that have it so."""
    rows = {}
    for name in _KINDS:
        kind = getattr(estimators, name)
        for argument, meaning in docstrings.arguments(kind).items():
            default = repr(inspect.signature(kind).parameters[argument].default).replace("'", '"')
            rows.setdefault(f"| `{argument}={default}` | {meaning} |", []).append(name)
    return rows


def page():
    common, for_cv, others = [], [], []
    for row, names in _rows().items():
        if names == _KINDS:
            common.append(row)
        elif names == _KINDS[1::2]:
            for_cv.append(row)
        else:
            others.append(f"{row} {', '.join(f'`{name}`' for name in names)} |")
    return "\n".join(
        [
            _OPENING,
            "## The model\n\n| Argument | Meaning | Estimators |\n|---|---|---|",
            *others,
            "\n## For all six\n\n| Argument | Meaning |\n|---|---|",
            *common,
            "\n## For the `CV` forms\n\n| Argument | Meaning |\n|---|---|",
            *for_cv,
            "",
        ]
    )
