"""From the columns of ``X`` to those of the matrix that the coefficients multiply.

A number stays in place, a category expands in place to an indicator for each level, and the
indicators of gaps come last.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._backend import HostArray
from ..operators._base import StoredMatrix
from ..operators._table import indicator_csc, table_matrix
from ._frames import Column, precision_of
from ._gaps import typical_value
from ._levels import Levels, normal_form, number_fault, positions, refuse
from ._messages import counted, listed, warn


class Table(NamedTuple):
    """A frame, encoded. ``columns`` and ``counts`` are the arguments of ``table_matrix``."""

    columns: list[HostArray]
    counts: list[int | None]
    # What the rows with unseen levels add to that matrix: the levels' frequencies in training.
    unseen: Any | None
    precision: str

    def matrix(self) -> StoredMatrix:
        """Without ``unseen``."""
        return table_matrix(self.columns, self.counts, self.precision)

    def products(self, coefficients: HostArray) -> HostArray:
        """``X @ coefficients.T``."""
        precision = np.result_type(self.precision, coefficients).name
        matrix = table_matrix(self.columns, self.counts, precision)
        products: HostArray = matrix.matvec(coefficients.astype(precision, copy=False)).T
        if self.unseen is not None:
            products += self.unseen @ coefficients.T
        return products

    def sparse(self) -> Any:
        matrix = indicator_csc(self.columns, self.counts)
        return (matrix if self.unseen is None else matrix + self.unseen).astype(self.precision)


@dataclass
class Encoding:
    """What ``fit`` learnt of the columns. All fields are plain data, which a pickle may hold."""

    # None unless a frame had categories.
    levels: Levels | None = None
    # A frame's own names, also where they are not text.
    names: list[Any] | None = None
    # By column: each level's share of the training weight, and the order that its type declares.
    frequencies: dict[int, HostArray] = field(default_factory=dict)
    orders: dict[int, list[int]] = field(default_factory=dict)
    # Under missing="impute": what fills each column's gaps, and the columns that had some.
    fills: HostArray | None = None
    gaps: list[int] = field(default_factory=list)

    def learn(self, columns: list[Column], weights: HostArray, imputes: bool, robust: bool) -> None:
        """Set what ``table`` needs besides ``levels``. ``weights`` sum to 1."""
        assert self.levels is not None
        fills = np.zeros(len(columns))
        for j, (column, known) in enumerate(zip(columns, self.levels, strict=True)):
            if known is not None:
                if declared := column.declared_order():
                    rank: dict[str | None, int] = {key: i for i, key in enumerate(declared)}
                    ranks = [rank.get(level, len(rank)) for level in known]
                    self.orders[j] = np.argsort(ranks, kind="stable").tolist()
            elif imputes:
                fills[j] = typical_value(column.numbers, weights, robust)
                if weights @ np.isnan(column.numbers):
                    self.gaps.append(j)
        self.fills = fills if imputes else None

    def learn_frequencies(self, matrix: StoredMatrix, weights: HostArray) -> None:
        """They are the means of the training matrix's indicators."""
        assert self.levels is not None
        means, start = matrix.rmatvec(weights.astype(matrix.dtype, copy=False)).astype(float), 0
        for j, known in enumerate(self.levels):
            end = start + (1 if known is None else len(known))
            if known is not None:
                self.frequencies[j] = means[start:end] / means[start:end].sum()
            start = end

    def table(self, columns: list[Column], is_training: bool = False) -> Table:
        assert self.levels is not None
        pairs = list(zip(columns, self.levels, strict=True))
        imputes = self.fills is not None
        if not is_training:
            refuse([(c, number_fault(c, imputes)) for c, known in pairs if known is None])
        arrays: list[HostArray] = []
        for j, (column, known) in enumerate(pairs):
            if known is not None:
                found = positions(column.keys, known)
                is_same = np.array_equal(found, np.arange(len(found)))
                arrays.append(column.codes if is_same else found.take(column.codes, mode="clip"))
            elif self.fills is not None:
                arrays.append(np.where(np.isnan(column.numbers), self.fills[j], column.numbers))
            else:
                arrays.append(column.numbers)
        arrays += [np.isnan(columns[j].numbers).astype(float) for j in self.gaps]
        counts = [None if known is None else len(known) for known in self.levels]
        unseen = None if is_training else self._unseen(columns, arrays)
        precision = precision_of([column for column, known in pairs if known is None])
        return Table(arrays, counts + [None] * len(self.gaps), unseen, precision)

    def _unseen(self, columns: list[Column], codes: list[HostArray]) -> Any | None:
        """The entries for rows with unseen levels, after one warning of them all."""
        assert self.levels is not None
        sources, rows = self.sources(len(columns)), len(codes[0])
        total, lines = None, []
        for j, known in enumerate(self.levels):
            if known is None or codes[j].min(initial=0) >= 0:
                continue
            lines.append(_unseen_line(columns[j], known, codes[j] < 0))
            # An estimator that release 0.2 stored has no frequencies.
            average = np.zeros((1, len(sources)))
            average[0, sources == j] = self.frequencies.get(j, 0.0)
            marked = scipy.sparse.csc_array((codes[j] < 0).reshape(rows, 1).astype(float))
            entries = marked @ scipy.sparse.csc_array(average)
            total = entries if total is None else total + entries
        if lines:
            effect = "the training rows' average effect" if self.frequencies else "no effect"
            advice = "Correct any that are misspelt, or fit again with such rows."
            warn("\n".join([f"Levels that fit never saw get {effect}. {advice}", *lines]))
        return total

    def sources(self, columns: int) -> HostArray:
        """For each coefficient, the number of its column."""
        counts = [1 if known is None else len(known) for known in self.levels or [None] * columns]
        return np.append(np.arange(columns).repeat(counts), np.array(self.gaps, int))

    def coefficient_names(self, columns: list[str]) -> list[str]:
        names = []
        for column, known in zip(columns, self.levels or [None] * len(columns), strict=True):
            names += [column] if known is None else [f"{column}={level_name(k)}" for k in known]
        return names + [f"{columns[j]}={level_name(None)}" for j in self.gaps]

    def level_order(self, column: int) -> list[int]:
        """The positions of a column's levels, in the order in which to show them."""
        assert self.levels is not None
        return self.orders.get(column, list(range(len(self.levels[column] or ()))))


def level_name(level: str | None) -> str:
    return "<missing>" if level is None else level


def _unseen_line(column: Column, known: list[str | None], is_unseen: HostArray) -> str:
    counts = np.bincount(column.codes[is_unseen])
    commonest = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    similar = {normal_form(level): level for level in known if level is not None}
    values = []
    for key in (column.keys[code] for code in commonest):
        meant = None if key is None else similar.get(normal_form(key))
        hint = "" if meant is None else f" (meant as {meant!r}?)"
        values.append("a missing entry" if key is None else f"{key!r}{hint}")
    rows = f"{counted(int(counts.sum()), 'row')} of {len(is_unseen)}"
    return f"- {column.name!r} has {listed(values)}, in {rows}."
