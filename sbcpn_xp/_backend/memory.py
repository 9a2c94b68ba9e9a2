"""The host's memory. A problem that it cannot hold is refused before any allocation."""

from __future__ import annotations

import contextlib
import functools
import math
import os
from pathlib import Path

import numpy as np

# About how many vectors of each dimension a solve holds at its peak.
_VECTORS = 20
# Smaller needs are not worth a look at the limits.
_UNCHECKED_BYTES = 2**27


def _room() -> float:
    """The least of the physical memory, the container's limit and the free address space."""
    limits = [math.inf]
    # Each source exists only on some systems.
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(ImportError, OSError):
        import resource

        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        if cap != resource.RLIM_INFINITY:
            pages = int(Path("/proc/self/statm").read_text().split()[0])
            limits.append(cap - pages * resource.getpagesize())
    return min(limits)


def require_room(shape: tuple[int, ...], precision: str, copied_entries: int = 0) -> None:
    needed = (4 if precision == "float32" else 8) * (_VECTORS * sum(shape) + copied_entries)
    if needed > _UNCHECKED_BYTES and needed > (room := _room()):
        raise MemoryError(
            f"A problem of shape {shape} needs about {needed / 2**30:.3g} GiB beside its data, "
            f"and {room / 2**30:.3g} GiB are available. Drop empty columns, pass float32 data "
            "(sparse data as CSC), or use a machine with more memory."
        )


@functools.cache
def keep_temporaries_mapped() -> None:
    """Stop glibc from handing a batch's temporaries back to the system between two uses.

    Mapping their pages again costs more than the arithmetic on them. Its threshold follows the
    largest block ever freed, up to 32 MiB, so one block is freed untouched.
    """
    np.empty(31 * 2**20, np.uint8)
