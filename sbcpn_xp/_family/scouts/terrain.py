"""What a scout sees: one member's smooth term on a working set, with centred columns."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ..._backend import Array, HostArray
from ...losses import Loss


class Terrain(ABC):
    """The coordinates are the working set's, and then any level that is not minimised out."""

    @abstractmethod
    def gradient(self, values: HostArray, face: HostArray) -> HostArray:
        """With these ``values`` on ``face``, and zero off it. Later Hessians are at this point."""

    @abstractmethod
    def hessian(self, face: HostArray, blend: float) -> HostArray:
        """A new matrix. Any ``blend`` of the safe curvature also drops what is negative."""


class Quadratic(Terrain):
    """Known by its gradient at one point, and its Gram matrix or else the rows of a root."""

    def __init__(self, x: HostArray, gradient: HostArray, matrix: HostArray, is_root: bool) -> None:
        self._matrix, self._is_root = matrix, is_root
        self.diagonal = np.vecdot(matrix, matrix) if is_root else matrix.diagonal()
        support = x.nonzero()[0]
        self._at_zero = gradient - self._product(x[support], support)

    def _product(self, values: HostArray, face: HostArray) -> Array:
        image: HostArray = values @ self._matrix[face]
        return self._matrix @ image if self._is_root else image

    def rows(self, chosen: HostArray | int) -> HostArray:
        rows: HostArray = self._matrix[chosen]
        return rows @ self._matrix.T if self._is_root else rows

    def gradient(self, values: HostArray, face: HostArray) -> HostArray:
        gradient: HostArray = self._at_zero + self._product(values, face)
        return gradient

    def hessian(self, face: HostArray, blend: float) -> HostArray:
        rows = self._matrix[face]
        matrix: HostArray = rows @ rows.T if self._is_root else rows.take(face, 1)
        return matrix


def blended(loss: Loss, curvatures: HostArray, z: HostArray, b: HostArray, blend: float) -> Array:
    if not blend:
        return curvatures
    share = loss._safe_share(z, b, blend)
    return np.maximum(curvatures + share * (loss._safe_curvature(z, b) - curvatures), 0)


class Rows(Terrain):
    """Any loss. ``columns`` has a row for each coordinate."""

    def __init__(
        self,
        columns: HostArray,
        loss: Loss,
        targets: HostArray,
        weights: HostArray,
        offset: HostArray | None,
    ) -> None:
        self._columns, self._weights = columns, weights
        self._loss, self._targets, self._offset = loss, targets, offset
        self._face: HostArray | None = None

    def _choose(self, face: HostArray) -> None:
        self._face, self._part = face, self._columns.take(face, 0)
        self._weighted_part = self._part * self._weights

    def gradient(self, values: HostArray, face: HostArray) -> HostArray:
        if face is not self._face:
            self._choose(face)
        z = values.dot(self._part)
        z = self._z = z if self._offset is None else z + self._offset
        self._slopes = self._loss.derivative(z, self._targets)
        gradient: HostArray = self._columns.dot(self._slopes * self._weights)
        return gradient

    def hessian(self, face: HostArray, blend: float) -> HostArray:
        if face is not self._face:
            self._choose(face)
        loss, at = self._loss, (self._z, self._targets)
        curvatures = blended(loss, loss._curvature_given(self._slopes, *at), *at, blend)
        matrix: HostArray = (self._weighted_part * curvatures).dot(self._part.T)
        return matrix
