"""The work that the device has been asked for."""

import contextlib
from collections import Counter
from dataclasses import dataclass, field

# Rough seconds on a GPU.
_LAUNCH, _SYNC = 8e-6, 20e-6


@dataclass
class Counts:
    # Kernels, library calls, and copies within the device, by name.
    kernels: Counter = field(default_factory=Counter)
    # Copies to the host, for each of which it waits.
    syncs: int = 0
    uploaded: int = 0
    downloaded: int = 0
    largest_pinned: int = 0

    @property
    def launches(self):
        return self.kernels.total()

    @property
    def floor(self):
        """An estimate of the seconds that no GPU could beat. It leaves out all arithmetic."""
        return _LAUNCH * self.launches + _SYNC * self.syncs


class Meter:
    def __init__(self):
        self._open = []

    @contextlib.contextmanager
    def counting(self):
        self._open.append(Counts())
        try:
            yield self._open[-1]
        finally:
            self._open.pop()

    def launch(self, name):
        for counts in self._open:
            counts.kernels[name] += 1

    def upload(self, size):
        for counts in self._open:
            counts.uploaded += size

    def download(self, size):
        for counts in self._open:
            counts.syncs, counts.downloaded = counts.syncs + 1, counts.downloaded + size

    def pin(self, size):
        for counts in self._open:
            counts.largest_pinned = max(counts.largest_pinned, size)


meter = Meter()
