"""A matrix in row chunks on Dask's workers. Dask does the scheduling and the recovery."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import dask
import numpy as np

from .. import _checks
from .._backend import Array, Backend, HostArray, backend_of
from . import _chunks
from ._base import Matrix

# The Dask setting for the most bytes of columns that the client may fetch, and its default.
BUDGET_SETTING, _DEFAULT_BUDGET = "sbcpn_xp.fetch-budget", "128 MiB"
# Rough seconds for one round trip through the scheduler.
_ROUND_TRIP = 0.05
# Partial sums are added on the workers, this many at a time.
_FAN_IN = 16


def _task(function: Callable[..., Any], *arguments: Any) -> Any:
    return dask.delayed(function, pure=False, traverse=False)(*arguments)


def _compute(tasks: Sequence[Any]) -> tuple[Any, ...]:
    # Vectors travel inside the graph, since Dask cannot recover scattered data.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
        results: tuple[Any, ...] = dask.compute(*tasks, optimize_graph=False)
    return results


def _total(tasks: list[Any]) -> HostArray:
    while len(tasks) > 1:
        tasks = [_task(_chunks.add, *tasks[i : i + _FAN_IN]) for i in range(0, len(tasks), _FAN_IN)]
    total: HostArray = _compute(tasks)[0]
    return total


class DaskMatrix(Matrix):
    stored = True
    # Only the user knows whether the workers have GPUs.
    portable = False

    def __init__(
        self, chunks: Sequence[Any], heights: Sequence[int], n: int, backend: Backend
    ) -> None:
        self.backend, self.shape = backend, (sum(heights), n)
        self._chunks, self._heights = dask.persist(*chunks, optimize_graph=False), heights
        # The bytes of each column, known after the first pass over the data.
        self._bytes = np.zeros(n)

    @staticmethod
    def of(A: Any) -> DaskMatrix:
        if A.ndim != 2:
            raise ValueError(
                f"A must have two dimensions, rows by columns; its shape is {A.shape}."
            )
        _checks.real_dtype("A", A.dtype)
        backend = backend_of(A._meta).with_precision(backend_of(A).precision)
        blocks = A.to_delayed()
        # A plain chunk is used as it is, so that the workers hold one copy.
        plain = blocks.shape[1] == 1 and A.dtype == backend.precision and backend.owns(A._meta)
        chunks = [
            row[0] if plain else _task(_chunks.join, backend.precision, *row) for row in blocks
        ]
        shapes = [(height, A.shape[1]) for height in A.chunks[0]]
        if np.isnan(shapes).any():
            chunks = dask.persist(*chunks, optimize_graph=False)
            shapes = list(_compute([_task(_chunks.shape, chunk) for chunk in chunks]))
        kept = [i for i, (height, _) in enumerate(shapes) if height]
        if not kept or not shapes[kept[0]][1]:
            raise ValueError("A has no entries. Pass at least one row and one column.")
        heights = [shapes[i][0] for i in kept]
        return DaskMatrix([chunks[i] for i in kept], heights, shapes[kept[0]][1], backend)

    def _each(
        self, action: Callable[..., Any], per_row: Array | None = None, *shared: Any
    ) -> list[Any]:
        """One task for each chunk, which gets its slice of ``per_row``, and all of ``shared``."""
        slices: Sequence[Any] = [None] * len(self._heights)
        if per_row is not None:
            slices = np.split(self.backend.to_host(per_row), np.cumsum(self._heights)[:-1])
        n, precision = self.shape[1], self.backend.precision
        once = [dask.delayed(value, pure=False, traverse=False) for value in shared]
        return [
            _task(_chunks.apply, action, chunk, (height, n), precision, rows, *once)
            for chunk, height, rows in zip(self._chunks, self._heights, slices, strict=True)
        ]

    def _like(self, chunks: list[Any], column_bytes: HostArray, backend: Backend) -> DaskMatrix:
        other = DaskMatrix(chunks, self._heights, len(column_bytes), backend)
        other._bytes = column_bytes
        return other

    def to(self, backend: Backend) -> Matrix:
        return self._like(self._each(_chunks.moved, None, backend.name), self._bytes, backend)

    def _fetch_budget(self) -> float:
        setting = dask.utils.parse_bytes(dask.config.get(BUDGET_SETTING, _DEFAULT_BUDGET))
        # However small the matrix, most of it stays on the workers.
        return float(min(setting, self._bytes.sum() / 4))

    @property
    def product_cost(self) -> float:
        return _ROUND_TRIP + self.backend.costs.dense_entry * float(self._bytes.sum()) / 8

    def gram_cost(self, columns: int) -> float:
        flops = self.backend.costs.flop * self.shape[0] * columns**2
        return _ROUND_TRIP + flops + 1e-8 * len(self._heights) * columns**2

    def matvec(self, x: Array) -> Array:
        parts = _compute(self._each(_chunks.matvec, None, self.backend.to_host(x)))
        return self.backend.asarray(np.concatenate(parts))

    def rmatvec(self, u: Array) -> Array:
        return self.backend.asarray(_total(self._each(_chunks.rmatvec, u)))

    def column_squares(self, weights: Array | None = None) -> Array:
        squares, self._bytes = _total(self._each(_chunks.column_summary, weights))
        return self.backend.asarray(squares)

    def gram(self, weights: Array, centre: Array | None = None) -> Array:
        shared = () if centre is None else (self.backend.to_host(centre),)
        return self.backend.asarray(_total(self._each(_chunks.gram, weights, *shared)))

    def columns(self, indices: HostArray) -> Matrix:
        parts = self._each(_chunks.columns, None, indices)
        if self._bytes[indices].sum() > self._fetch_budget():
            return self._like(parts, self._bytes[indices], self.backend)
        return _chunks.stacked(_compute(parts), self.backend)
