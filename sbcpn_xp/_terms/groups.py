"""The partition of the coordinates into groups, and blocks of whole groups."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._backend import Array, Backend, HostArray, fused
from .._backend.base import Map
from .._cached import cached_property


@dataclass(frozen=True, eq=False)
class Block:
    """Some groups and their coordinates, group after group. ``None`` means all, in order."""

    backend: Backend
    size: int
    groups: HostArray | None = None
    coordinates: HostArray | None = None

    @cached_property
    def _index(self) -> Array:
        assert self.coordinates is not None
        return self.backend.index(self.coordinates)

    @property
    def count(self) -> int:
        return self.size if self.groups is None else len(self.groups)

    def holds(self, groups: HostArray) -> bool:
        """Whether it has all these groups. Its own must be sorted."""
        if self.groups is None:
            return True
        return bool(
            (self.groups.take(self.groups.searchsorted(groups), mode="clip") == groups).all()
        )

    def take(self, x: Array) -> Array:
        """The block's entries of ``x``. A number or ``None`` holds for all entries."""
        if self.coordinates is None or x is None or isinstance(x, float):
            return x
        return self.backend.take_last(x, self._index)

    def put(self, x: Array, values: Array) -> Array:
        """``x`` with the block set to ``values``. May reuse the memory of ``x``."""
        return values if self.coordinates is None else self.backend.put(x, self._index, values)


class Groups:
    """Each of ``n`` coordinates in a group of its own."""

    joined = False

    def __init__(self, backend: Backend, n: int) -> None:
        self.backend, self.n, self.count = backend, n, n

    @cached_property
    def sizes(self) -> HostArray:
        return np.ones(self.count, dtype=np.int64)

    def sums(self, x: Array) -> Array:
        return x

    def host_sums(self, x: HostArray) -> HostArray:
        return x

    def spread(self, per_group: Array) -> Array:
        return per_group

    def norms(self, x: Array) -> Array:
        return self.backend.xp.abs(x)

    def means(self, x: Array) -> Array:
        """``x`` with each entry replaced by its group's mean."""
        return x

    def _coordinates(self, groups: HostArray) -> HostArray:
        return groups

    def block(self, groups: HostArray | None = None) -> Block:
        """The block of these distinct groups, or of all."""
        if groups is None or len(groups) == self.count:
            return Block(self.backend, self.n)
        coordinates = self._coordinates(groups)
        return Block(self.backend, len(coordinates), groups, coordinates)


class LabelledGroups(Groups):
    """Groups given by one label from ``range(count)`` for each coordinate."""

    joined = True

    def __init__(self, backend: Backend, labels: HostArray, count: int) -> None:
        super().__init__(backend, len(labels))
        self.labels, self.count = labels, count

    @cached_property
    def sizes(self) -> HostArray:
        return np.bincount(self.labels, minlength=self.count)

    @cached_property
    def _sums(self) -> Map:
        return self.backend.segment_sums(self.labels, self.count)

    @cached_property
    def _index(self) -> Array:
        return self.backend.index(self.labels)

    @cached_property
    def _members(self) -> tuple[HostArray, HostArray]:
        return np.argsort(self.labels, kind="stable"), self.sizes.cumsum() - self.sizes

    @cached_property
    def membership(self) -> tuple[Array, Array]:
        """For a fused kernel: the bounds of each group in a list of all members, and that list."""
        order, starts = self._members
        return self.backend.index(np.append(starts, self.n)), self.backend.index(order)

    @cached_property
    def largest(self) -> int:
        return int(self.sizes.max())

    def sums(self, x: Array) -> Array:
        return self._sums(x)

    def host_sums(self, x: HostArray) -> HostArray:
        return np.bincount(self.labels, x, self.count)

    def spread(self, per_group: Array) -> Array:
        return self.backend.take_last(per_group, self._index)

    @cached_property
    def _first_members(self) -> Array:
        order, starts = self._members
        return self.backend.index(order[starts])

    def first(self, x: Array) -> Array:
        """One entry of ``x`` for each group."""
        return self.backend.take_last(x, self._first_members)

    @fused
    def norms(self, x: Array) -> Array:
        xp = self.backend.xp
        # Each group is scaled first, or tiny entries would square to zero and pass for optimal.
        units = self.sums(xp.abs(x)) + self.backend.tiny
        return xp.sqrt(self.sums(xp.square(x / self.spread(units)))) * units

    @fused
    def means(self, x: Array) -> Array:
        return self.spread(self.sums(x) / self.sums(self.backend.xp.ones_like(x)))

    def _coordinates(self, groups: HostArray) -> HostArray:
        order, starts = self._members
        sizes = self.sizes[groups]
        offsets = (starts[groups] - (sizes.cumsum() - sizes)).repeat(sizes)
        coordinates: HostArray = order[np.arange(len(offsets)) + offsets]
        return coordinates

    def restrict(self, groups: HostArray) -> LabelledGroups:
        labels = np.arange(len(groups)).repeat(self.sizes[groups])
        return LabelledGroups(self.backend, labels, len(groups))

    def subset(self, coordinates: HostArray) -> LabelledGroups:
        """The groups that these coordinates form among themselves."""
        kept, labels = np.unique(self.labels[coordinates], return_inverse=True)
        return LabelledGroups(self.backend, labels, len(kept))
