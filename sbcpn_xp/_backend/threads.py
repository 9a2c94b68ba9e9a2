"""Threads for sparse products, which SciPy runs on one core with the GIL released."""

from __future__ import annotations

import functools
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from .base import Array, Map

# Sparse products are bound by memory, so more threads than this gain little.
_MOST_THREADS = 8


def thread_count() -> int:
    """The usable cores, limited by the variables that also limit BLAS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1, _MOST_THREADS]
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        setting = os.environ.get(name, "")
        if setting.isdigit() and int(setting) > 0:
            limits.append(int(setting))
    return min(limits)


@functools.cache
def _pool(_process: int) -> ThreadPoolExecutor:
    # Keyed by process, since threads do not survive a fork.
    return ThreadPoolExecutor(_MOST_THREADS - 1, thread_name_prefix="sbcpn_xp")


def in_parallel(maps: Sequence[Map], arguments: Sequence[Array]) -> list[Array]:
    """Each map applied to its argument; the first runs in the calling thread."""
    pool = _pool(os.getpid())
    jobs = list(zip(maps[1:], arguments[1:], strict=True))
    futures = [pool.submit(*job) for job in jobs]
    results = [maps[0](arguments[0])]
    # A job that no thread has begun is done here, so busy cores cost no wait.
    for future, (apply, argument) in zip(futures, jobs, strict=True):
        results.append(apply(argument) if future.cancel() else future.result())
    return results
