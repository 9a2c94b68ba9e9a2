"""Genotype-like matrices, and an array that counts how much of it is read."""

import numpy as np


def genotypes(m, n, linkage, seed=0):
    """Counts of 0 to 2. Each haplotype keeps its last column's draw with chance ``linkage``."""
    rng = np.random.default_rng(seed)
    G, draws = np.empty((m, n), np.int8, order="F"), rng.random((2, m), np.float32)
    for j in range(n):
        if j % 50 == 0:
            frequency = rng.uniform(0.05, 0.5)
        fresh = rng.random((2, m), np.float32)
        # Given that it is over ``linkage``, the same number is a new uniform draw.
        draws = np.where(fresh < linkage, draws, (fresh - linkage) / (1 - linkage))
        G[:, j] = (draws < frequency).sum(axis=0)
    return G


def signal(G, causes=10, seed=1):
    """A standardised sum of some columns' effects."""
    rng = np.random.default_rng(seed)
    columns = np.sort(rng.choice(G.shape[1], causes, replace=False))
    z = G[:, columns].astype(float) @ rng.choice([-1.0, 1.0], causes)
    return (z - z.mean()) / z.std()


class Counted:
    """It has only a shape, a type, chunks and slices. A read costs all chunks that it touches."""

    def __init__(self, array, chunks=None):
        self._array, self.shape, self.dtype = array, array.shape, array.dtype
        self.chunks, self.passes, self.largest = chunks, 0.0, 0.0

    def __getitem__(self, key):
        share = 1.0
        for span, size, chunk in zip(
            key, self.shape, self.chunks or (1, self.shape[1]), strict=True
        ):
            first, last, _ = span.indices(size)
            share *= (min(-(-last // chunk) * chunk, size) - first // chunk * chunk) / size
        self.passes, self.largest = self.passes + share, max(self.largest, share)
        return np.array(self._array[key])
