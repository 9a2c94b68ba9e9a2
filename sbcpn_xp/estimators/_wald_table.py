"""Estimates with their standard errors, p-values and Wald intervals, and how they print."""

from __future__ import annotations

import math
import textwrap
from typing import Any

import numpy as np
from scipy import special

from .._backend import HostArray

_COLUMNS = "name", "estimate", "std_error", "p_value", "lower", "upper"
# A longer table prints only its first and last rows.
_MOST_PRINTED = 200


class CoefTable(dict[str, HostArray]):
    """The columns ``name``, ``estimate``, ``std_error``, ``p_value``, ``lower`` and ``upper``.

    It prints as a table, and pandas and Polars make a frame of it.
    """

    _title = ""
    _notes: tuple[str, ...] = ()
    _level = 0.95
    # What the exponential of a coefficient is called, if it means anything.
    _ratio: str | None = None
    _has_intercept = False

    def __init__(self, columns: Any = ()) -> None:
        super().__init__(columns)

    def __repr__(self) -> str:
        bounds = [f"{50 * (1 + sign * self._level):g}%" for sign in (-1, 1)]
        header = ["", "estimate", "std error", "p-value", *bounds]
        header += [self._ratio, *bounds] if self._ratio else []
        count, half = len(self["name"]), _MOST_PRINTED // 2
        rows = [self._row(i) for i in range(count) if i < half or i >= count - half]
        if count > len(rows):
            rows.insert(half, [f"... {count - len(rows)} more"])
        table = [header, *(row + [""] * (len(header) - len(row)) for row in rows)]
        first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
        lines = [
            "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
            for name, *cells in table
        ]
        return "\n".join([self._title, *lines, *(textwrap.fill(note, 100) for note in self._notes)])

    def _row(self, i: int) -> list[str]:
        name, estimate, error, p, lower, upper = (self[key][i] for key in _COLUMNS)
        if math.isnan(estimate):
            return [name, "aliased"]
        cells = [name, f"{estimate:.5g}", f"{error:.4g}", "<1e-16" if p < 1e-16 else f"{p:.2g}"]
        cells += [f"{lower:.4g}", f"{upper:.4g}"]
        if self._ratio and (i or not self._has_intercept):
            with np.errstate(over="ignore"):
                cells += [f"{ratio:.4g}" for ratio in np.exp([estimate, lower, upper])]
        return cells


def wald_table(
    names: list[str],
    places: HostArray,
    estimates: HostArray,
    variances: HostArray,
    degrees: int | None,
    level: float,
) -> CoefTable:
    """The rows outside ``places`` are NaN. Without ``degrees``, the tests are Gaussian."""
    estimate, error = np.full((2, len(names)), np.nan)
    estimate[places], error[places] = estimates, np.sqrt(variances)
    with np.errstate(divide="ignore", invalid="ignore"):
        below, tail = -np.abs(estimate) / error, (1 - level) / 2
    p = 2 * (special.ndtr(below) if degrees is None else special.stdtr(degrees, below))
    reach = -error * (special.ndtri(tail) if degrees is None else special.stdtrit(degrees, tail))
    columns = np.array(names, dtype=object), estimate, error, p, estimate - reach, estimate + reach
    return CoefTable(zip(_COLUMNS, columns, strict=True))
