"""The record of a run."""

from __future__ import annotations

import math
import time

import numpy as np

from .._backend import HostArray

_COLUMNS = ("time", "objective", "residual", "block_size", "step_size", "inner_iterations")


class History:
    def __init__(self, started: float) -> None:
        self._started = started
        self._rows: list[list[float]] = []

    @property
    def iteration(self) -> int:
        return len(self._rows) - 1

    def add(self, objective: float, size: int = 0, alpha: float = 0.0, inner: int = 0) -> None:
        elapsed = time.perf_counter() - self._started
        self._rows.append([elapsed, objective, math.nan, size, alpha, inner])

    def measured(self, objective: float, residual: float) -> None:
        """Complete the last row with what the whole gradient showed."""
        self._rows[-1][:3] = time.perf_counter() - self._started, objective, residual

    def leave_out(self, seconds: float) -> None:
        """Keep the time of a callback off the clock."""
        self._started += seconds

    def columns(self) -> dict[str, HostArray]:
        return {"iteration": np.arange(len(self._rows)), **_named(np.array(self._rows).T.copy())}


def _named(columns: HostArray) -> dict[str, HostArray]:
    named = dict(zip(_COLUMNS, columns, strict=True))
    return named | {key: named[key].astype(np.int64) for key in ("block_size", "inner_iterations")}


def one_step_histories(seconds: float, *columns: HostArray) -> list[dict[str, HostArray]]:
    """The records of several runs of one iteration each, or none where ``step_size`` is 0.

    ``columns`` are each run's objective at the start, and then its row after the iteration.
    """
    start, *ends = columns
    # By run, by entry of _COLUMNS, and by row: before the iteration, and after it.
    table = np.zeros((len(start), len(_COLUMNS), 2))
    table[:, 1, 0], table[:, 2, 0] = start, math.nan
    table[:, 0, 1], table[:, 1:, 1] = seconds, np.transpose(ends)
    idle = table[:, _COLUMNS.index("step_size"), 1] == 0
    table[idle, :3, 0] = table[idle, :3, 1]
    named = {"iteration": np.tile([0, 1], (len(start), 1)), **_named(table.swapaxes(0, 1))}
    records = [dict(zip(named, rows, strict=True)) for rows in zip(*named.values(), strict=True)]
    for i in idle.nonzero()[0]:
        records[i] = {name: column[:1] for name, column in records[i].items()}
    return records
