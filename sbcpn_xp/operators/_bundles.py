"""Categorical columns as integer codes, several columns to a code.

A *bundle* is a few categorical columns, and a row's code names its combination of their levels.
With ``B`` the one-hot matrix of all bundles' codes, and ``P`` the small 0/1 matrix from each code
to its levels, the one-hot matrix of the columns is ``B P``. So a product reads one entry a row for
each bundle, and ``B' diag(w) B`` is a weighted contingency table for each pair of bundles.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from .._backend import Array, Backend, HostArray
from .._backend.base import Map
from .._cached import cached_property

# The contingency table of two bundles of this size, 0.7 MB, still fits a core's cache.
_MOST_CODES = 300
# With more bundles, a product with a stack gains more by reading the codes once than it loses by
# transposing the stack.
_FEW_BUNDLES = 4


class Bundles:
    """``B``. For each bundle, ``codes`` has a row of int32 codes below its entry of ``sizes``."""

    def __init__(self, codes: Array, sizes: HostArray, backend: Backend) -> None:
        self.codes, self.sizes, self.backend = codes, sizes, backend
        self.count, self.rows = int(codes.shape[0]), int(codes.shape[1])
        # Where each bundle's columns of B start, and where the last one's end.
        self.starts = np.append(0, sizes.cumsum())

    def to(self, backend: Backend) -> Bundles:
        is_there = backend.same_place(self.backend)
        codes = self.codes if is_there else backend.codes(self.backend.to_host(self.codes))
        return Bundles(codes, self.sizes, backend)

    def take_rows(self, indices: HostArray) -> Bundles:
        codes = self.backend.take_last(self.codes, self.backend.index(indices))
        return Bundles(codes, self.sizes, self.backend)

    @cached_property
    def _products(self) -> tuple[Map, Map]:
        columns = self.codes.T + self.backend.codes(self.starts[:-1])
        return self.backend.indicator_products(columns, int(self.starts[-1]))

    def _one_at_a_time(self, vectors: int) -> bool:
        """Whether the transpose of a stack, out of the cache, would cost more than it saves."""
        costs = self.backend.costs
        is_large = costs.free_syncs and vectors * self.rows > costs.chunk_entries
        return is_large and self.count <= _FEW_BUNDLES

    def spread(self, values: Array) -> Array:
        """``B values``. The columns of a matrix give the rows of the answer."""
        backend, product = self.backend, self._products[0]
        if values.ndim == 1:
            return product(values)
        if values.shape[1] == 1:
            return product(values[:, 0])[None, :]
        if self._one_at_a_time(values.shape[1]):
            return backend.xp.stack([product(values[:, i]) for i in range(values.shape[1])])
        return backend.transposed(product(values))

    def sums(self, u: Array) -> Array:
        """``B' u``. The rows of a matrix give the columns of the answer."""
        backend, product = self.backend, self._products[1]
        if u.ndim == 1:
            return product(u)
        if self._one_at_a_time(u.shape[0]):
            return backend.xp.stack([product(u[i, :]) for i in range(u.shape[0])], axis=1)
        return product(backend.transposed(u))

    def half_gram(self, weights: Array, totals: Array) -> Iterator[Array]:
        """Each bundle's rows of the triangular ``U`` with ``U + U' = B' diag(weights) B``.

        ``totals`` is ``B' weights``.
        """
        backend, sizes, starts = self.backend, self.sizes.tolist(), self.starts.tolist()
        for a, size in enumerate(sizes):
            halves = totals[starts[a] : starts[a + 1]] / 2
            blocks = [
                backend.full((size, starts[a])),
                backend.add_diagonal(backend.full((size, size)), halves),
            ]
            blocks += [
                backend.contingency(self.codes[a, :], self.codes[b, :], weights, (size, sizes[b]))
                for b in range(a + 1, self.count)
            ]
            yield backend.xp.concat(blocks, axis=1)

    def merged(self, used: HostArray) -> tuple[Bundles, HostArray]:
        """Without the bundles that have no ``used`` code, and with one code for each one's others.

        With it comes an old column of ``B`` for each new one.
        """
        backend, codes, kept = self.backend, [], []
        for a, own in enumerate(np.split(used, self.starts[1:-1])):
            if own.any():
                renumbered = np.where(own, own.cumsum() - 1, own.sum())
                codes.append(backend.take(backend.codes(renumbered), self.codes[a, :]))
                kept.append(self.starts[a] + np.unique(renumbered, return_index=True)[1])
        sizes = np.array([len(old) for old in kept])
        return Bundles(backend.xp.stack(codes), sizes, backend), np.concatenate(kept)


def bundled(
    codes: Sequence[HostArray], columns: Sequence[HostArray], backend: Backend
) -> tuple[Bundles, HostArray]:
    """``B``, and for each of its columns a row of the matrix's columns in which it has a 1.

    ``columns[j][codes[j]]`` is the column of category ``j`` in each row. In both, -1 means none.
    Categories are packed by first fit, in decreasing order of their levels.
    """
    rows = len(codes[0])
    # Folding a contingency table costs about as much for each cell as filling it for four rows.
    most = min(_MOST_CODES, math.isqrt(rows // 4))
    joint: list[HostArray] = []
    members: list[HostArray] = []
    for j in sorted(range(len(codes)), key=lambda j: -len(columns[j])):
        levels = len(columns[j])
        fits = (a for a, known in enumerate(members) if len(known) * levels <= most)
        if (a := next(fits, len(members))) == len(members):
            joint.append(np.zeros(rows, np.intp))
            members.append(np.empty((1, 0), int))
        pairs = joint[a] * levels + codes[j]
        occurs = np.bincount(pairs) > 0
        old, level = np.divmod(occurs.nonzero()[0], levels)
        joint[a] = (occurs.cumsum() - 1).take(pairs)
        members[a] = np.column_stack([members[a][old], columns[j][level]])
    sizes = np.array([len(known) for known in members])
    table = np.full((sizes.sum(), max(known.shape[1] for known in members)), -1)
    for start, known in zip(sizes.cumsum() - sizes, members, strict=True):
        table[start : start + len(known), : known.shape[1]] = known
    return Bundles(backend.codes(np.array(joint, np.int32)), sizes, backend), table
