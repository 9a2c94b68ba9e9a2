"""The Gram matrices of all folds, for the cost of one.

Folds split the rows into parts, and within a part their row weights are proportional:
``W[p, i] = C[p, k] * w[i]`` for fold ``p`` and row ``i`` of part ``k``. Let part ``k`` have the
total weight ``t_k``, the column means ``u_k``, and the Gram matrix ``G_k`` about those. By Chan,
Golub and LeVeque's pooling formula, fold ``p``'s Gram matrix about its own means ``v_p`` is

    sum_k C[p, k] * (G_k + t_k * (u_k - v_p)(u_k - v_p)').

Nothing is subtracted from a total, so a huge entry in a held-out row cancels no digits.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._backend import Array, HostArray
from ..operators._base import StoredMatrix

# Rows are gathered in pieces of about this many entries, so that the data is never copied.
_PIECE = 2**20
# Each part costs a pass over all folds' matrices. K-fold splits have one part for each fold.
_MOST_PARTS_PER_FOLD = 4


def pieces(matrix: StoredMatrix, rows: HostArray) -> Iterator[tuple[slice, StoredMatrix]]:
    """Copies of these ``rows``, a few at a time, each with its span among them."""
    height = max(_PIECE // matrix.shape[1], 4 * matrix.shape[1])
    for start in range(0, len(rows), height):
        span = slice(start, min(start + height, len(rows)))
        yield span, matrix.rows(rows[span])


@dataclass
class Partition:
    """The rows of each part. Rows that have no weight in any fold are in none."""

    parts: list[HostArray]

    @staticmethod
    def of(weights: HostArray) -> Partition | None:
        """For a row of ``weights`` for each fold; ``None`` unless they have that form."""
        if len(weights) == 1:
            return None
        # Rows that count in the same folds get the same key, and others almost surely do not.
        keys = np.zeros(weights.shape[1])
        for row, key in zip(weights, np.random.default_rng(0).random(len(weights)), strict=True):
            keys += key * (row > 0)
        distinct = np.unique(keys[keys > 0])
        if len(distinct) > _MOST_PARTS_PER_FOLD * len(weights):
            return None
        parts = [np.flatnonzero(keys == key) for key in distinct]
        for rows in parts:
            factors = weights.take(rows, axis=1)
            factors = factors / factors.sum(axis=0)
            if np.ptp(factors, axis=1).max() > 16 * np.finfo(factors.dtype).eps:
                return None
        return Partition(parts)

    def grams(
        self, columns: StoredMatrix, weights: Array, centred: bool, in_single: bool = False
    ) -> tuple[Array, Array]:
        """The Gram matrix and the column means for each row of the nonnegative ``weights``.

        If these are curvatures, they are only nearly proportional. Each fold then gets the folds'
        average curvature, on its own rows. ``in_single`` multiplies in float32.
        """
        backend, xp = columns.backend, columns.backend.xp
        matrices, totals, means = 0.0, [], []
        for part in self.parts:
            own = backend.take_last(weights, backend.index(part))
            common = xp.sum(own, axis=0)
            factors = backend.sum(own) / (backend.sum(common) + backend.tiny)
            gram = 0.0
            for span, rows in pieces(columns, part):
                w = common[span]
                totals.append(factors * backend.sum(w))
                means.append(rows.rmatvec(w) / (backend.sum(w) + backend.tiny))
                centre = means[-1] if centred else None
                gram += rows.gram_in_single(w, centre) if in_single else rows.gram(w, centre)
            matrices += factors[:, None, None] * gram
        # A row for each fold, and a column for each piece.
        masses, centres = xp.stack(totals, axis=1), xp.stack(means)
        pooled = masses @ centres / backend.sum(masses)[:, None]
        if centred:
            between = xp.sqrt(masses)[:, :, None] * (centres - pooled[:, None, :])
            matrices += xp.matrix_transpose(between) @ between
        return matrices, pooled
