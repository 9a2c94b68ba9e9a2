"""Tasks on Dask, and the pieces into which a Dask array's chunks are joined."""

from __future__ import annotations

import collections
import concurrent.futures
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import dask
import dask.system
import numpy as np

from .. import _checks
from .._backend import Backend, HostArray, backend_of
from . import _chunks

# Partial sums are added on the workers, this many at a time.
_FAN_IN = 16
# A task for a chunk of fewer entries than the first costs as much as its product. They are joined
# into pieces of up to the second.
_SMALL, _JOINED = 2**22, 2**25


def task(function: Callable[..., Any], *arguments: Any) -> Any:
    return dask.delayed(function, pure=False, traverse=False)(*arguments)


def persisted(tasks: Sequence[Any]) -> Sequence[Any]:
    kept: Sequence[Any] = dask.persist(*tasks, optimize_graph=False)
    return kept


def compute(tasks: Sequence[Any]) -> tuple[Any, ...]:
    """One round trip. Vectors travel inside the graph, since Dask cannot recover scattered data."""
    try:
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
            results: tuple[Any, ...] = dask.compute(*tasks, optimize_graph=False)
    except concurrent.futures.CancelledError as error:
        raise RuntimeError(
            "Dask has lost a chunk of A and cannot compute it again, as happens to scattered data "
            "when its worker goes. Build the array from tasks that read it, such as "
            "dask.array.from_zarr or from_delayed, or scatter it with broadcast=True."
        ) from error
    return results


def total(tasks: list[Any]) -> HostArray:
    while len(tasks) > _FAN_IN // 4:
        tasks = [task(_chunks.add, *tasks[i : i + _FAN_IN]) for i in range(0, len(tasks), _FAN_IN)]
    return _chunks.add(*compute(tasks))


class Pieces(NamedTuple):
    tasks: Sequence[Any]
    heights: list[int]
    columns: int
    # The matrix's row for each of the pieces' rows; ``None`` if they are in order.
    order: HostArray | None
    backend: Backend


def pieces_of(A: Any) -> Pieces:
    if A.ndim != 2:
        raise ValueError(f"A must have two dimensions, rows by columns; its shape is {A.shape}.")
    _checks.real_dtype("A", A.dtype)
    # Optimised, a persisted array's keys do not resolve in older versions of Dask.
    precision, blocks = backend_of(A).precision, A.to_delayed(optimize_graph=False)
    holders, threads = _holders(A, blocks[:, 0])
    # A plain chunk is used as it is, so that the workers hold one copy.
    plain = blocks.shape[1] == 1 and A.dtype == precision and type(A._meta) is np.ndarray
    chunks = [row[0] if plain else task(_chunks.join, precision, None, *row) for row in blocks]
    shapes = [(height, A.shape[1]) for height in A.chunks[0]]
    if np.isnan(shapes).any():
        chunks = list(persisted(chunks))
        shapes = list(compute([task(_chunks.shape, chunk) for chunk in chunks]))
        holders, threads = _holders(chunks, chunks)
    heights, n = np.array([height for height, _ in shapes]), max(width for _, width in shapes)
    if not (n and heights.any()):
        raise ValueError("A has no entries. Pass at least one row and one column.")
    # Only its worker knows how full a sparse chunk is, so it counts as 100 entries a row.
    width = n if hasattr(A._meta, "strides") else min(n, 100)
    groups = _grouped(heights * width, holders, threads)
    tasks = [
        chunks[group[0]]
        if len(group) == 1
        else task(_chunks.join, precision, [shapes[i] for i in group], *(chunks[i] for i in group))
        for group in groups
    ]
    ends = heights.cumsum()
    order = np.concatenate([np.arange(ends[i] - heights[i], ends[i]) for g in groups for i in g])
    return Pieces(
        persisted(tasks),
        [int(heights[group].sum()) for group in groups],
        n,
        None if (np.diff(order) > 0).all() else order,
        backend_of(A._meta).with_precision(precision),
    )


def _holders(whole: Any, chunks: Sequence[Any]) -> tuple[list[str | None], dict[str | None, int]]:
    """The worker that has each chunk, if any yet; and each one's threads, with all under None."""
    try:
        client = sys.modules["distributed"].default_client()
    except (KeyError, ValueError):
        return [None] * len(chunks), {None: dask.system.CPU_COUNT}
    futures = sys.modules["distributed"].futures_of(whole)
    held, threads = client.who_has(futures) if futures else {}, client.nthreads()
    holders = [next(iter(held.get(chunk.key, ())), None) for chunk in chunks]
    return holders, {**threads, None: sum(threads.values())}


def _grouped(
    entries: HostArray, holders: list[str | None], threads: dict[str | None, int]
) -> list[list[int]]:
    """The chunks of each piece. Small ones that share a worker are shared out among its threads."""
    groups, small = [], collections.defaultdict(list)
    for i in np.flatnonzero(entries).tolist():
        if entries[i] < _SMALL:
            small[holders[i]].append(i)
        else:
            groups.append([i])
    for holder, chunks in small.items():
        count = max(math.ceil(entries[chunks].sum() / _JOINED), threads.get(holder, 1), 1)
        groups += [part.tolist() for part in np.array_split(chunks, min(count, len(chunks)))]
    return sorted(groups)
