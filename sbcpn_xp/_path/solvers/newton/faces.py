"""Newton's equations on a face for each problem of a batch, solved by factors."""

from __future__ import annotations

import numpy as np

from ...._backend import Array, Backend, HostArray
from ...hessians import ByProducts, Formed, Hessians


class Factored:
    """Principal subsystems of some ``matrices``, padded to one size and solved at once.

    ``less`` is a vector for each system, and labels. Within each label its outer product goes.
    """

    def __init__(
        self, backend: Backend, matrices: Array, less: tuple[Array, HostArray] | None = None
    ) -> None:
        self._less = less
        self._backend, self._matrices, self._size = backend, matrices, matrices.shape[1]

    def solve(self, chosen: HostArray, owners: HostArray, diagonal: Array, rhs: Array) -> Array:
        """For each row, with ``diagonal`` added and on its ``chosen`` entries. Zero elsewhere."""
        backend, size, xp = self._backend, self._size, self._backend.xp
        counts = chosen.sum(axis=1)
        rows = counts.nonzero()[0]
        if not len(rows):
            return xp.zeros_like(rhs)
        real = np.arange(counts.max()) < counts[rows, None]
        places, padded = chosen.ravel().nonzero()[0], np.zeros(real.shape, np.int64)
        padded[real] = places
        index, mask = backend.index(padded), backend.asarray(real)
        columns = padded % size
        starts = backend.index(size * (columns + size * owners[rows, None]))
        entries = starts[:, :, None] + backend.index(columns)[:, None, :]
        systems = backend.take_flat(self._matrices, entries)
        if self._less is not None:
            vectors = backend.take_flat(self._less[0], index)
            labels = backend.index(self._less[1][columns])
            together = labels[:, :, None] == labels[:, None, :]
            systems -= xp.where(together, vectors[:, :, None] * vectors[:, None, :], 0.0)
        # A padding row says that its unknown is zero, so its column may hold anything.
        systems *= mask[:, :, None]
        added = (
            1 - mask if diagonal is None else 1 - mask + mask * backend.take_flat(diagonal, index)
        )
        right = mask * backend.take_flat(rhs, index)
        solved = backend.solve(backend.add_diagonals(systems, added), right[:, :, None])
        found = backend.take_flat(solved, backend.index(real.ravel().nonzero()[0]))
        flat = backend.put(backend.full(chosen.size), backend.index(places), found)
        return xp.reshape(flat, chosen.shape)


class Swept:
    """One matrix, swept on a ``base`` face. Another face then costs only by how it differs.

    The swept matrix maps the right side on the base and the step off it, to minus the step on the
    base and the right side off it. It is Goodnight's sweep operator, on a unit diagonal.
    """

    def __init__(self, backend: Backend, matrix: Array, diagonal: Array, base: HostArray) -> None:
        xp, self._backend, self.base = backend.xp, backend, base
        self._units = 1 / xp.sqrt(xp.abs(xp.linalg.diagonal(matrix)) + diagonal)
        unit = self._units * matrix * self._units[:, None]
        marks, index = backend.asarray(base), backend.index(base.nonzero()[0])
        unit = backend.add_diagonal(unit, diagonal * self._units * self._units - marks)
        rows = backend.take(unit, index)
        corner = backend.add_diagonal(backend.take_last(rows, index), 1.0)
        unit -= rows.T @ (backend.solve(corner, backend.asarray(np.eye(rows.shape[0]))) @ rows)
        self._swept = backend.add_diagonal(unit, -marks)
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
    """The eigenvectors of each ``Q``, which serve every ridge alike."""

    def __init__(self, hessians: Hessians) -> None:
        xp, self._count = hessians.backend.xp, hessians.count
        self._xp, self._roots = xp, None
        if isinstance(hessians, ByProducts):  # With more columns than rows, on the rows.
            self._roots = hessians.roots()
            matrices = self._roots @ xp.matrix_transpose(self._roots)
        else:
            assert isinstance(hessians, Formed)
            matrices = hessians.matrices
        values, self._vectors = xp.linalg.eigh(matrices)
        self._values = xp.abs(values)[:, None, :]

    def solve(self, ridges: Array, rhs: Array) -> Array:
        xp, roots, vectors = self._xp, self._roots, self._vectors
        ridges, r = (xp.reshape(a, (self._count, -1, a.shape[1])) for a in (ridges, rhs))
        inner = r if roots is None else r @ xp.matrix_transpose(roots)
        inner = (inner @ vectors / (self._values + ridges)) @ xp.matrix_transpose(vectors)
        return xp.reshape(inner if roots is None else (r - inner @ roots) / ridges, rhs.shape)
