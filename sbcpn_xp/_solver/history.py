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
