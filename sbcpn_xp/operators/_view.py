"""A matrix on one backend, as code on another sees it. Products send only vectors."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable

from .._backend import Array, Backend, HostArray
from ._base import StoredMatrix


class View(StoredMatrix):
    def __init__(self, matrix: StoredMatrix, backend: Backend) -> None:
        self.matrix, self.backend = matrix, backend
        self.shape, self.is_dense = matrix.shape, matrix.is_dense

    @abstractmethod
    def _there(self, action: Callable[..., Array], *arrays: Array | None) -> Array:
        """``action(*arrays)`` where the matrix is, with the answer on the view's backend."""

    def matvec(self, x: Array) -> Array:
        return self._there(self.matrix.matvec, x)

    def rmatvec(self, u: Array) -> Array:
        return self._there(self.matrix.rmatvec, u)

    def column_squares(self, weights: Array | None = None) -> Array:
        return self._there(self.matrix.column_squares, weights)

    def centred_squares(self, weights: Array, means: Array) -> Array:
        return self._there(self.matrix.centred_squares, weights, means)

    def gram(self, weights: Array, centre: Array | None = None) -> Array:
        return self._there(self.matrix.gram, weights, centre)

    def column_bytes(self) -> HostArray:
        return self.matrix.column_bytes()
