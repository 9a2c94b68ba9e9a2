"""``A diag(factors)``: a stored matrix with its columns rescaled, without a copy."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from .._backend import Array, Backend, HostArray
from ._base import StoredMatrix


class ScaledMatrix(StoredMatrix):
    def __init__(self, parent: StoredMatrix, factors: Array) -> None:
        self.backend, self.shape, self.is_dense = parent.backend, parent.shape, parent.is_dense
        self._parent, self._factors, self.is_remote = parent, factors, parent.is_remote
        self.portable, self.is_streamed = parent.portable, parent.is_streamed

    def to(self, backend: Backend) -> StoredMatrix:
        return ScaledMatrix(self._parent.to(backend), backend.asarray(self._factors))

    @property
    def product_cost(self) -> float:
        return self._parent.product_cost

    def stack_cost(self, count: int) -> float:
        return self._parent.stack_cost(count)

    def gram_cost(self, columns: int) -> float:
        return self._parent.gram_cost(columns)

    def matvec(self, x: Array) -> Array:
        return self._parent.matvec(self._factors * x)

    def rmatvec(self, u: Array) -> Array:
        return self._factors * self._parent.rmatvec(u)

    def matvec_and_adjoint(
        self, x: Array, between: Callable[..., Array], *per_row: Array
    ) -> tuple[Array, Array]:
        z, image = self._parent.matvec_and_adjoint(self._factors * x, between, *per_row)
        return z, self._factors * image

    def _part(self, indices: HostArray) -> Array:
        return self.backend.take(self._factors, self.backend.index(indices))

    def columns(self, indices: HostArray) -> StoredMatrix:
        return ScaledMatrix(self._parent.columns(indices), self._part(indices))

    def keep(self, indices: HostArray) -> StoredMatrix:
        return ScaledMatrix(self._parent.keep(indices), self._part(indices))

    @property
    def kept(self) -> HostArray:
        return self._parent.kept

    @property
    def capacity(self) -> int:
        return self._parent.capacity

    def in_floats(self) -> StoredMatrix:
        return ScaledMatrix(self._parent.in_floats(), self._factors)

    def rows(self, indices: HostArray) -> StoredMatrix:
        return ScaledMatrix(self._parent.rows(indices), self._factors)

    def column_squares(self, weights: Array | None = None) -> Array:
        return self._factors * self._parent.column_squares(weights) * self._factors

    def _unscaled(self, centre: Array | None) -> Array | None:
        if centre is None:
            return None
        return centre / self.backend.xp.where(self._factors == 0, 1.0, self._factors)

    def centred_squares(self, weights: Array, means: Array) -> Array:
        squares = self._parent.centred_squares(weights, self._unscaled(means))
        return self._factors * squares * self._factors

    def gram(self, weights: Array, centre: Array | None = None) -> Array:
        gram = self._parent.gram(weights, self._unscaled(centre))
        return self._factors * gram * self._factors[:, None]

    def dense_gram(self, weights: Array, centre: Array | None, dtype: Any) -> Array:
        gram = self._parent.dense_gram(weights, self._unscaled(centre), dtype)
        return self._factors * gram * self._factors[:, None]

    def grams(self, weights: Array, means: Array | None) -> Array:
        grams = self._parent.grams(weights, self._unscaled(means))
        return self._factors * grams * self._factors[:, None]

    def column_bytes(self) -> HostArray:
        return self._parent.column_bytes()

    def row_chunks(self, height: int) -> Iterator[Array]:
        return (chunk * self._factors for chunk in self._parent.row_chunks(height))
