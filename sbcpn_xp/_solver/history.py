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
        columns = dict(zip(_COLUMNS, np.array(self._rows).T.copy(), strict=True))
        for name in ("block_size", "inner_iterations"):
            columns[name] = columns[name].astype(np.int64)
        return {"iteration": np.arange(len(self._rows)), **columns}


def one_step_histories(seconds: float, *columns: HostArray) -> list[dict[str, HostArray]]:
    """The records of several runs of one iteration each, or none where ``step_size`` is 0.

    ``columns`` are each run's objective at the start, and then its row after the iteration.
    """
    start, *ends = columns
    table = np.zeros((len(start), 6, 2))
    table[:, 0, 1], table[:, 1, 0], table[:, 2, 0] = seconds, start, math.nan
    table[:, 1:, 1] = np.transpose(ends)
    idle = table[:, 4, 1] == 0
    table[idle, :3, 0] = table[idle, :3, 1]
    counts = table[:, [0, 3, 5]].astype(np.int64)
    counts[:, 0] = 0, 1
    arrays = counts[:, 0], *table[:, :3].swapaxes(0, 1), counts[:, 1], table[:, 4], counts[:, 2]
    records: list[dict[str, HostArray]] = [{} for _ in start]
    for name, rows in zip(("iteration", *_COLUMNS), arrays, strict=True):
        for record, row in zip(records, rows, strict=False):
            record[name] = row
    for i in idle.nonzero()[0]:
        records[i] = {name: column[:1] for name, column in records[i].items()}
    return records
