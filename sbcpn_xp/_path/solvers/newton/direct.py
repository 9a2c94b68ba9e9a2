"""Direct solvers for the Newton equations ``(Q + D)[F, F] d = rhs[F]`` of a batch's rows."""

from __future__ import annotations

import numpy as np

from ...._backend import Array, Backend, HostArray
from ...hessians import ByProducts, Formed, Hessians


class Factored:
    """Principal subsystems of some ``matrices``, padded to one size and solved by one batched LU.

    ``rank_ones`` is a vector for each system, and the coordinates' labels. The outer product of
    each label's part of the vector is subtracted.
    """

    def __init__(
        self, backend: Backend, matrices: Array, rank_ones: tuple[Array, HostArray] | None = None
    ) -> None:
        self._backend, self._matrices, self._rank_ones = backend, matrices, rank_ones

    def solve(self, chosen: HostArray, owners: HostArray, diagonal: Array, rhs: Array) -> Array:
        """For each row, on its ``chosen`` entries of matrix ``owners[row]``. Zero elsewhere."""
        backend, xp, size = self._backend, self._backend.xp, self._matrices.shape[1]
        counts = chosen.sum(axis=1)
        rows = counts.nonzero()[0]
        if not len(rows):
            return xp.zeros_like(rhs)
        # Each system's flat places in rhs. Those after its own count are padding.
        is_real = np.arange(counts.max()) < counts[rows, None]
        places, padded = chosen.ravel().nonzero()[0], np.zeros(is_real.shape, np.int64)
        padded[is_real] = places
        index, mask, columns = backend.index(padded), backend.asarray(is_real), padded % size
        row_starts = backend.index(size * (columns + size * owners[rows, None]))
        entries = row_starts[:, :, None] + backend.index(columns)[:, None, :]
        systems = backend.take_flat(self._matrices, entries)
        if self._rank_ones is not None:
            vectors = backend.take_flat(self._rank_ones[0], index)
            labels = backend.index(self._rank_ones[1][columns])
            together = labels[:, :, None] == labels[:, None, :]
            systems -= xp.where(together, vectors[:, :, None] * vectors[:, None, :], 0.0)
        # A padding row says that its unknown is zero, so its column may hold anything.
        systems *= mask[:, :, None]
        added = 1 - mask
        if diagonal is not None:
            added = added + mask * backend.take_flat(diagonal, index)
        right = mask * backend.take_flat(rhs, index)
        solved = backend.solve(backend.add_diagonals(systems, added), right[:, :, None])
        found = backend.take_flat(solved, backend.index(is_real.ravel().nonzero()[0]))
        flat = backend.put(backend.full(chosen.size), backend.index(places), found)
        return xp.reshape(flat, chosen.shape)


class Swept:
    """One matrix, swept on a ``base`` face. Another face then costs only by how it differs.

    The swept matrix maps the right side on the base and the step off it, to minus the step on the
    base and the right side off it. It is Goodnight's sweep operator, on a unit diagonal.
    """

    def __init__(self, backend: Backend, matrix: Array, diagonal: Array, base: HostArray) -> None:
        self._backend, self.base = backend, base
        xp = backend.xp
        self._units = 1 / xp.sqrt(xp.abs(xp.linalg.diagonal(matrix)) + diagonal)
        unit = self._units * matrix * self._units[:, None]
        in_base, index = backend.asarray(base), backend.index(base.nonzero()[0])
        unit = backend.add_diagonal(unit, diagonal * self._units * self._units - in_base)
        rows = backend.take(unit, index)
        corner = backend.add_diagonal(backend.take_last(rows, index), 1.0)
        identity = backend.add_diagonal(xp.zeros_like(corner), 1.0)
        unit -= rows.T @ (backend.solve(corner, identity) @ rows)
        self._swept = backend.add_diagonal(unit, -in_base)
        self._factored = Factored(backend, self._swept[None, :, :])

    def is_near(self, free: HostArray) -> bool:
        """Whether these faces differ from the base by less than their own size."""
        return bool((free != self.base).sum(axis=1).max() <= 0.75 * free.sum(axis=1).max())

    def solve(self, free: HostArray, rhs: Array) -> Array:
        backend, rhs = self._backend, self._units * rhs
        kept, joined = (backend.asarray(free & side) for side in (self.base, ~self.base))
        image = (kept * rhs) @ self._swept
        differs = (free != self.base) & free.any(axis=1, keepdims=True)
        owners = np.zeros(len(free), np.int64)
        change = self._factored.solve(differs, owners, None, joined * rhs - image)
        return self._units * (joined * change - kept * (image + change @ self._swept))


class Spectral:
    """``(Q + ridge I)^-1`` from the eigenvectors of each ``Q``, which serve every ridge alike.

    With more columns than rows and ``Q = B' B``, Woodbury's identity needs only those of ``B B'``.
    """

    @staticmethod
    def suits(hessians: Hessians) -> bool:
        problems = hessians.working.problems
        if isinstance(hessians, Formed) or not problems.samples.loss.convex:
            return problems.samples.loss.convex
        columns, (m, n) = hessians.working.columns, hessians.working.columns.shape
        fits = hessians.count * m * n <= hessians.backend.costs.factor_entries
        return fits and m < n and columns.is_at_hand and problems.is_plain

    def __init__(self, hessians: Hessians) -> None:
        xp = self._xp = hessians.backend.xp
        self._count, self._roots = hessians.count, None
        if isinstance(hessians, ByProducts):
            self._roots = hessians.roots()
            matrices = self._roots @ xp.matrix_transpose(self._roots)
        else:
            assert isinstance(hessians, Formed)
            matrices = hessians.matrices
        values, self._vectors = hessians.backend.eigh(matrices)
        self._values = xp.abs(values)[:, None, :]

    def solve(self, ridges: Array, rhs: Array) -> Array:
        xp, roots, vectors = self._xp, self._roots, self._vectors
        ridges, r = (xp.reshape(a, (self._count, -1, a.shape[1])) for a in (ridges, rhs))
        inner = r if roots is None else r @ xp.matrix_transpose(roots)
        inner = (inner @ vectors / (self._values + ridges)) @ xp.matrix_transpose(vectors)
        return xp.reshape(inner if roots is None else (r - inner @ roots) / ridges, rhs.shape)
