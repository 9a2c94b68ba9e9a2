"""The host's memory. A problem that it cannot hold is refused before any allocation."""

from __future__ import annotations

import contextlib
import copy
import functools
import math
import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from .base import Backend
from .host import HostBackend

# About how many vectors of each dimension a solve holds at its peak.
_VECTORS = 20
# How many of its largest temporaries must fit beside each other, and beside its columns.
_TEMPORARIES = 8
# Smaller needs are not worth a look at the limits.
_UNCHECKED_BYTES = 2**27


def room() -> float:
    """The least of the physical memory, the container's limit and what a cap leaves."""
    limits = [math.inf]
    # Each source exists only on some systems.
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(ImportError, OSError):
        import resource

        # Each with its field of statm. A mapped file counts only for the first.
        for limit, field in (resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5):
            if (cap := resource.getrlimit(limit)[0]) != resource.RLIM_INFINITY:
                pages = int(Path("/proc/self/statm").read_text().split()[field])
                limits.append(cap - pages * resource.getpagesize())
    return min(limits)


def has_room(size: int, share: float) -> bool:
    """Whether that many bytes are at most this share of ``room``."""
    return size <= share * _UNCHECKED_BYTES or size <= share * room()


def within_memory(backend: Backend, reserved: float = 0.0) -> Backend:
    """The same backend, with temporaries that suit its free memory, less ``reserved`` bytes."""
    free = room() if isinstance(backend, HostBackend) else backend.free_bytes()
    most = (free - reserved) / _TEMPORARIES / np.dtype(backend.precision).itemsize
    if most >= (costs := backend.costs).factor_entries:
        return backend
    entries, tight = 1 << int(max(most, 2**10)).bit_length() - 1, copy.copy(backend)
    chunk_entries = min(costs.chunk_entries, entries // 2)
    tight.costs = replace(costs, factor_entries=entries, chunk_entries=chunk_entries)
    return tight


def require_room(shape: tuple[int, ...], precision: str, copied_entries: int = 0) -> None:
    needed = (4 if precision == "float32" else 8) * (_VECTORS * sum(shape) + copied_entries)
    if needed > _UNCHECKED_BYTES and needed > (free := room()):
        raise MemoryError(
            f"A problem of shape {shape} needs about {needed / 2**30:.3g} GiB beside its data, "
            f"and {free / 2**30:.3g} GiB are available. Drop empty columns, pass float32 data "
            "(sparse data as CSC), or use a machine with more memory."
        )


@functools.cache
def keep_temporaries_mapped() -> None:
    """Stop glibc from handing a batch's temporaries back to the system between two uses.

    Mapping their pages again costs more than the arithmetic on them. Its threshold follows the
    largest block ever freed, up to 32 MiB, so one block is freed untouched.
    """
    np.empty(31 * 2**20, np.uint8)
