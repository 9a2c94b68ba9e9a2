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
# From this many rows on, the host gains more by visiting two bundles at once than its calls cost.
_PAIRED_ROWS = 2**15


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

    @cached_property
    def _pairs(self) -> list[tuple[int, int]] | None:
        """The first and last of each two bundles, or of a single one, that a product reads at once.

        It looks both up in one table of sums, and its adjoint takes a contingency table's margins.
        That halves the passes over the rows. Short tables and devices use one sparse product.
        """
        if self.rows < _PAIRED_ROWS or not self.backend.costs.free_syncs:
            return None
        sizes, pairs, first = self.sizes.tolist(), [], 0
        while first < self.count:
            fits = first + 1 < self.count and 4 * sizes[first] * sizes[first + 1] <= self.rows
            pairs.append((first, first + fits))
            first += 1 + fits
        return pairs

    @cached_property
    def _pair_codes(self) -> list[Array]:
        xp, codes = self.backend.xp, self.codes
        return [
            xp.astype(
                codes[a, :] * int(self.sizes[b]) + codes[b, :] if a < b else codes[a, :], xp.int64
            )
            for a, b in self._pairs or ()
        ]

    def _own(self, values: Array, bundle: int) -> Array:
        return values[int(self.starts[bundle]) : int(self.starts[bundle + 1])]

    def _contingency(self, a: int, b: int, weights: Array) -> Array:
        shape = int(self.sizes[a]), int(self.sizes[b])
        return self.backend.contingency(self.codes[a, :], self.codes[b, :], weights, shape)

    def matvec(self, values: Array) -> Array:
        """``B values``. The columns of a matrix give the rows of the answer."""
        backend = self.backend
        if self._pairs is None:
            z = self._products[0](values)
            return z if values.ndim == 1 else backend.transposed(z)
        if values.ndim == 2:
            z = backend.xp.empty((values.shape[1], self.rows), dtype=backend.dtype)
            for i in range(values.shape[1]):
                z[i, :] = self.matvec(values[:, i])
            return z
        total: Array = None
        for (a, b), codes in zip(self._pairs, self._pair_codes, strict=True):
            table = self._own(values, a)
            if a < b:
                table = table[:, None] + self._own(values, b)
            if total is None:
                total = backend.take_flat(table, codes)
            else:
                total += backend.take_flat(table, codes)
        return total

    def rmatvec(self, u: Array) -> Array:
        """``B' u``. The rows of a matrix give the columns of the answer."""
        backend, xp = self.backend, self.backend.xp
        if self._pairs is None:
            return self._products[1](u if u.ndim == 1 else backend.transposed(u))
        if u.ndim == 2:
            return xp.stack([self.rmatvec(u[i, :]) for i in range(u.shape[0])], axis=1)
        margins = []
        for a, b in self._pairs:
            if a < b:
                table = self._contingency(a, b, u)
                margins += [xp.sum(table, axis=1), xp.sum(table, axis=0)]
            else:
                margins.append(backend.bin_sums(self.codes[a, :], u, int(self.sizes[a])))
        return xp.concat(margins)

    def half_gram(self, weights: Array) -> Iterator[tuple[Array, Array]]:
        """Each bundle's rows of the triangular ``U`` with ``U + U' = B' diag(weights) B``.

        With them comes the bundle's part of ``B' weights``, which is a margin of any of its tables.
        """
        backend, xp = self.backend, self.backend.xp
        tables: list[Array] = []
        for a, size in enumerate(self.sizes.tolist()):
            if a + 1 < self.count:
                tables = [self._contingency(a, b, weights) for b in range(a + 1, self.count)]
                totals = xp.sum(tables[0], axis=1)
            else:
                totals = xp.sum(tables[0], axis=0) if tables else self.rmatvec(weights)
                tables = []
            zeros = backend.full((size, int(self.starts[a])))
            diagonal = backend.add_diagonal(backend.full((size, size)), totals / 2)
            yield xp.concat([zeros, diagonal, *tables], axis=1), totals

    def joined_codes(self) -> list[HostArray]:
        """On the host, as few 64-bit numbers for each row as hold all its codes."""
        joined: list[HostArray] = []
        room = 0
        for codes, size in zip(self.backend.to_host(self.codes), self.sizes.tolist(), strict=True):
            if room < size:
                joined.append(codes.astype(np.int64))
                room = 2**63
            else:
                joined[-1] *= size
                joined[-1] += codes
            room //= size
        return joined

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
        if (a := next(fits, None)) is None:
            joint.append(codes[j].astype(np.int32))
            members.append(columns[j][:, None])
            continue
        joint[a] *= levels
        joint[a] += codes[j]
        old, level = np.divmod(np.arange(len(members[a]) * levels), levels)
        members[a] = np.column_stack([members[a][old], columns[j][level]])
    sizes = np.array([len(known) for known in members])
    table = np.full((sizes.sum(), max(known.shape[1] for known in members)), -1)
    for start, known in zip(sizes.cumsum() - sizes, members, strict=True):
        table[start : start + len(known), : known.shape[1]] = known
    return Bundles(backend.codes(np.array(joint, np.int32)), sizes, backend), table
