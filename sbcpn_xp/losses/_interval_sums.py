"""Sums over risk sets, with no cancellation and no overflow.

Row ``i`` belongs to the consecutive sets ``first[i] <= k < end[i]``, and has the risk
``r_i = w_i exp(z_i)``. Both classes of sums give, in units of ``exp(levels[k])`` for set ``k``,

    forward(v)[k] = sum of r_i v_i over the rows of set k,
    backward(h)[i] = r_i times the sum of h_k over the sets of row i   (its adjoint).

``RunningSums`` take a pass. ``TreeSums`` take a pass for each level of a segment tree, and serve
where the risks span too many orders of magnitude for that. Arrays may have a leading batch axis.
"""

from __future__ import annotations

import numpy as np

from .._backend import Array, Backend, HostArray
from .._cached import cached_property


class Gather:
    """The map from ``v`` to ``v[..., places]``, with 0 for places outside ``range(size)``."""

    def __init__(self, backend: Backend, places: HostArray, size: int) -> None:
        inside = (places >= 0) & (places < size)
        self._backend, self._index = backend, backend.index(np.where(inside, places, 0))
        self._mask = None if inside.all() else backend.asarray(inside)
        self._is_identity = len(places) == size and bool((places == np.arange(size)).all())

    def __call__(self, v: Array) -> Array:
        if self._is_identity:
            return v
        found = self._backend.take_last(v, self._index)
        return found if self._mask is None else found * self._mask


class Intervals:
    """The rows' ranges of sets. ``first`` never falls along the rows."""

    def __init__(self, backend: Backend, first: HostArray, end: HostArray, count: int) -> None:
        self.backend, self.first, self.end, self.count = backend, first, end, count
        sets, m = np.arange(count), len(first)
        # Whether each set holds all earlier ones, as without strata and late entry.
        self.is_nested = bool((end == count).all())
        # Set k is the rows that have joined by then, less those that have left.
        self.joined = Gather(backend, first.searchsorted(sets, "right") - 1, m)
        self.from_first = Gather(backend, first, count)
        if not self.is_nested:
            order = np.argsort(end, kind="stable")
            self.by_end, self.from_end = Gather(backend, order, m), Gather(backend, end, count)
            self.left = Gather(backend, end[order].searchsorted(sets, "right") - 1, m)

    @property
    def resolution(self) -> float:
        """The least sum, over that of all weights, that ``RunningSums`` get right."""
        if self.is_nested:  # Only an underflow can spoil it, or an overflow of its square.
            return float(self.backend.huge**-0.4)
        # The remainders' running sums, which do cancel, are about this large.
        return float(np.sqrt(len(self.first)) * np.finfo(float).eps)

    @cached_property
    def tree(self) -> tuple[_Edges, _Edges]:
        """The edges from the rows to the nodes that tile their ranges, and from those to sets."""
        row_edges, set_edges, sets = [], [], np.arange(self.count)
        first, end, nodes = self.first, self.end, 0
        for level in range(self.count.bit_length()):
            # An odd end of a range is no part of a node of the next level, so it is cut off here.
            low, high = (np.flatnonzero((first < end) & (side % 2 == 1)) for side in (first, end))
            used, own = np.unique(np.append(first[low], end[high] - 1), return_inverse=True)
            row_edges.append((np.append(low, high), nodes + own))
            below = np.flatnonzero(np.isin(sets >> level, used))
            set_edges.append((nodes + used.searchsorted(below >> level), below))
            first, end, nodes = (first + 1) // 2, end // 2, nodes + len(used)
        return (
            _Edges(self.backend, np.hstack(row_edges), len(self.first), nodes),
            _Edges(self.backend, np.hstack(set_edges), nodes, self.count),
        )


class RunningSums:
    """All sets share one unit, which is the largest score.

    Unless they are ``exact``, a set's sum has the rounding error of all the rows' sum.
    """

    def __init__(self, intervals: Intervals, weights: Array, z: Array, exact: bool) -> None:
        self._intervals, self._backend, self._is_exact = intervals, intervals.backend, exact
        self.levels = self._backend.max(z)[..., None]
        self._risks = weights * self._backend.xp.exp(z - self.levels)

    def forward(self, v: Array | None, exactly: bool = True) -> Array:
        """``None`` stands for ones. A Hessian can do without the sums' last digits."""
        intervals, running = self._intervals, self._backend.running_sums
        terms = self._risks if v is None else self._risks * v
        if intervals.is_nested:
            return intervals.joined(running(terms))
        parts = self._split(terms, exactly)
        joined, by_end = running(parts), intervals.by_end(parts)
        left = joined if by_end is parts else running(by_end)
        return self._added(intervals.joined(joined) - intervals.left(left))

    def backward(self, h: Array) -> Array:
        intervals, running = self._intervals, self._backend.running_sums
        if intervals.is_nested:
            return self._risks * intervals.from_first(running(h, backwards=True))
        later = running(self._split(h, exactly=True), backwards=True)
        return self._risks * self._added(intervals.from_first(later) - intervals.from_end(later))

    def _split(self, v: Array, exactly: bool) -> Array:
        """Along a new first axis: ``v`` on a grid so coarse that its sums are exact, and the rest.

        It is the extraction of Rump, Ogita and Oishi. Differences of running sums then lose only
        the digits of the remainders, which are themselves of the size of a rounding error.
        """
        xp = self._backend.xp
        v = xp.astype(v, xp.float64, copy=False)
        if not (exactly and self._is_exact):
            return v[None, ...]
        large = 4 * self._backend.sum(xp.abs(v))[..., None]
        coarse = (v + large) - large
        return xp.stack([coarse, v - coarse])

    def _added(self, parts: Array) -> Array:
        total = parts[0, ...] if parts.shape[0] == 1 else parts[0, ...] + parts[1, ...]
        return self._backend.xp.astype(total, self._backend.dtype, copy=False)


class _Edges:
    """A bipartite graph, from a row of sources and a row of targets."""

    def __init__(self, backend: Backend, edges: HostArray, sources: int, targets: int) -> None:
        self._backend, self._counts = backend, (sources, targets)
        self._ends = edges[:, np.argsort(edges[1], kind="stable")]
        self.index, self._sums = [backend.index(ends) for ends in self._ends], []
        for ends, count in zip(self._ends, self._counts, strict=True):
            used, labels = np.unique(ends, return_inverse=True)
            places = np.full(count, -1)
            places[used] = np.arange(len(used))
            spread = Gather(backend, places, len(used))
            self._sums.append((backend.segment_sums(labels, len(used)), spread))

    def maxima(self, values: HostArray) -> HostArray:
        """For each target, the largest of its sources' ``values``; or the least of all."""
        sources, targets = self._ends
        starts = np.flatnonzero(np.diff(targets, prepend=-1))
        found: HostArray = values.min(axis=-1, keepdims=True).repeat(self._counts[1], axis=-1)
        found[..., targets[starts]] = np.maximum.reduceat(values[..., sources], starts, axis=-1)
        return found

    def factors(self, of_sources: Array, of_targets: Array) -> Array:
        """What converts a term on each edge between the logarithmic units at its two ends."""
        take = self._backend.take_last
        return self._backend.xp.exp(
            take(of_sources, self.index[0]) - take(of_targets, self.index[1])
        )

    def carry(self, v: Array, factors: Array, to: int) -> Array:
        """The sums of ``v`` along the edges: to the targets for 1, and to the sources for 0."""
        if v.ndim > factors.ndim:  # There are many more edges than rows, so memory is spared.
            rows = [self.carry(v[i, :], factors, to) for i in range(v.shape[0])]
            return self._backend.xp.stack(rows)
        sums, spread = self._sums[to]
        return spread(sums(factors * self._backend.take_last(v, self.index[1 - to])))


class TreeSums:
    """Each node and each set has its largest score for a unit, so no factor exceeds 1.

    Each ``group`` of consecutive sets shares the unit of its last, which holds the others. The
    units are found on the host.
    """

    def __init__(self, intervals: Intervals, weights: Array, z: Array, group: int) -> None:
        backend, self._weights = intervals.backend, weights
        self._rows, self._sets = intervals.tree
        nodes = self._rows.maxima(backend.to_host(z))
        levels = self._sets.maxima(nodes)[..., group - 1 :: group].repeat(group, axis=-1)
        nodes, self.levels = backend.asarray(nodes), backend.asarray(levels)
        self._to_nodes = self._rows.factors(z, nodes)
        self._to_sets = self._sets.factors(nodes, self.levels)
        self._ones = backend.xp.ones_like(z)

    def forward(self, v: Array | None, exactly: bool = True) -> Array:
        terms = self._weights * (self._ones if v is None else v)
        return self._sets.carry(self._rows.carry(terms, self._to_nodes, 1), self._to_sets, 1)

    def backward(self, h: Array) -> Array:
        nodes = self._sets.carry(h, self._to_sets, 0)
        return self._weights * self._rows.carry(nodes, self._to_nodes, 0)
