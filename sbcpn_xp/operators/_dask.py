"""A matrix in row chunks on Dask's workers. Dask does the scheduling and the recovery."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import dask
import numpy as np

from .._backend import Array, Backend, HostArray
from .._cached import cached_property
from . import _chunks
from ._base import StoredMatrix
from ._cluster import Pieces, compute, persisted, task, total

# The Dask setting for the most bytes of columns that the client may fetch, and its default.
BUDGET_SETTING, _DEFAULT_BUDGET = "sbcpn_xp.fetch-budget", "128 MiB"
# Rough seconds for one round trip through the scheduler, and for each piece's task in it.
_ROUND_TRIP, _TASK = 0.03, 0.005
# Rough seconds for sending one number to or from a worker.
_SENT = 1e-8


class DaskMatrix(StoredMatrix):
    is_remote = True
    # Only the user knows whether the workers have GPUs.
    portable = False

    def __init__(self, pieces: Pieces, column_bytes: HostArray | None = None) -> None:
        self._pieces, self.backend, self._bytes = pieces, pieces.backend, column_bytes
        self.shape = sum(pieces.heights), pieces.columns
        # The last weights that the columns were summed by, with their squares and sums.
        self._summed: tuple[HostArray | None, HostArray, HostArray] | None = None

    def _host(self, x: Array | None) -> HostArray | None:
        return None if x is None else self.backend.to_host(x)

    def _each(self, action: Callable[..., Any], per_row: Array | None, *shared: Any) -> list[Any]:
        """One task for each piece, which gets its slice of ``per_row``, and all of ``shared``."""
        tasks, heights, n, order, backend = self._pieces
        slices: Sequence[Any] = [None] * len(heights)
        if (rows := self._host(per_row)) is not None:
            rows = rows if order is None else rows.take(order, axis=-1)
            slices = np.split(rows, np.cumsum(heights)[:-1], axis=-1)
        once = [
            dask.delayed(value, pure=False, traverse=False)
            if np.ndim(value) and len(tasks) > 4
            else value
            for value in shared
        ]
        return [
            task(_chunks.apply, action, piece, (height, n), backend.precision, part, *once)
            for piece, height, part in zip(tasks, heights, slices, strict=True)
        ]

    def _total(self, action: Callable[..., Any], per_row: Array | None, *shared: Any) -> Array:
        return self.backend.asarray(total(self._each(action, per_row, *shared)))

    @cached_property
    def _back(self) -> HostArray | None:
        return None if self._pieces.order is None else np.argsort(self._pieces.order)

    def to(self, backend: Backend) -> DaskMatrix:
        tasks = persisted(self._each(_chunks.moved, None, backend.name, backend.precision))
        return DaskMatrix(self._pieces._replace(tasks=tasks, backend=backend), self._bytes)

    def column_bytes(self) -> HostArray:
        if self._bytes is None:
            self.column_squares()
        assert self._bytes is not None
        return self._bytes

    @property
    def _overhead(self) -> float:
        return _ROUND_TRIP + _TASK * len(self._pieces.heights)

    @property
    def product_cost(self) -> float:
        return (
            self._overhead + self.backend.costs.dense_entry * float(self.column_bytes().sum()) / 8
        )

    def stack_cost(self, count: int) -> float:
        flops = self.backend.costs.flop * count * float(self.column_bytes().sum()) / 4
        return self.product_cost + flops + _SENT * count * self.shape[0]

    def gram_cost(self, columns: int) -> float:
        flops = self.backend.costs.flop * self.shape[0] * columns**2
        return self._overhead + flops + _SENT * len(self._pieces.heights) * columns**2

    def matvec(self, x: Array) -> Array:
        if not self.backend.count(x):
            return self.backend.full((*x.shape[:-1], self.shape[0]))
        return self._joined(compute(self._each(_chunks.matvec, None, self._host(x))))

    def _joined(self, parts: Sequence[HostArray]) -> Array:
        z = np.concatenate(parts, axis=-1)
        return self.backend.asarray(z if self._back is None else z.take(self._back, axis=-1))

    def matvec_and_adjoint(
        self, x: Array, between: Callable[..., Array], *per_row: Array
    ) -> tuple[Array, Array]:
        xp, n = self.backend.xp, self.shape[1]
        tables = [xp.reshape(part, (-1, self.shape[0])) for part in per_row]
        shared = self._host(x), between, np.cumsum([len(table) for table in tables])
        parts = compute(self._each(_chunks.matvec_and_adjoint, xp.concat(tables), *shared))
        image = _chunks.add(*(part[..., :n] for part in parts))
        return self._joined([part[..., n:] for part in parts]), self.backend.asarray(image)

    def _known(self, weights: Array | None) -> tuple[Array, Array] | None:
        """The columns' squares and sums, if the last pass was by a multiple of these weights."""
        if self._summed is None:
            return None
        (last, squares, sums), now = self._summed, self._host(weights)
        ones = np.ones(self.shape[0], self.backend.precision)
        last, now = (ones if part is None else part for part in (last, now))
        if last.shape != now.shape or not last.max() > 0:
            return None
        factor = float(now.max() / last.max())
        if not np.allclose(now, factor * last, rtol=4 * self.backend.eps, atol=0):
            return None
        return self.backend.asarray(factor * squares), self.backend.asarray(factor * sums)

    def rmatvec(self, u: Array) -> Array:
        known = self._known(u)
        return known[1] if known else self._total(_chunks.rmatvec, u)

    def column_squares(self, weights: Array | None = None) -> Array:
        if known := self._known(weights):
            return known[0]
        found = total(self._each(_chunks.summary, weights))
        shape = (*getattr(weights, "shape", ())[:-1], -1)
        squares, sums = (part.reshape(shape) for part in np.split(found[:-1], 2))
        kept = None if weights is None else self.backend.to_host(weights).copy()
        self._bytes, self._summed = found[-1].astype(float), (kept, squares, sums)
        return self.backend.asarray(squares.copy())

    def deviations(self, weights: Array, centre: Array) -> tuple[Array, Array]:
        found = self._total(_chunks.deviations, weights, self._host(centre))
        return found[0, :], found[1, :]

    def gram(self, weights: Array, centre: Array | None = None) -> Array:
        return self.grams(weights[None, :], None if centre is None else centre[None, :])[0, :, :]

    def grams(self, weights: Array, means: Array | None) -> Array:
        return self._total(_chunks.grams, weights, self._host(means))

    def _fetched(self, indices: HostArray) -> StoredMatrix:
        parts = compute(self._each(_chunks.columns, None, indices, True))
        return _chunks.stacked(parts, self._back, self.backend)

    def columns(self, indices: HostArray) -> StoredMatrix:
        sizes = self.column_bytes()
        budget = dask.utils.parse_bytes(dask.config.get(BUDGET_SETTING, _DEFAULT_BUDGET))
        # However small the matrix, most of it stays on the workers.
        if sizes[indices].sum() <= min(budget, sizes.sum() / 4):
            return self._fetched(indices)
        tasks = persisted(self._each(_chunks.columns, None, indices, False))
        return DaskMatrix(self._pieces._replace(tasks=tasks, columns=len(indices)), sizes[indices])

    def row_chunks(self, height: int) -> Iterator[Array]:
        return self._fetched(np.arange(self.shape[1])).row_chunks(height)
