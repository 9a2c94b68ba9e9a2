"""What a scout sees: one problem's smooth term on a working set, with centred columns."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ...._backend import Array, HostArray
from ...._cached import cached_property
from ....losses import Loss
from ....losses._samples import model_curvatures
from .updated_gram import UpdatedGram, keeps_gram


class Objective(ABC):
    """The coordinates are the working set's, and then any level that is not minimised out."""

    # The scout's word that its last steps went well, so that an older Hessian will do.
    is_calm = False

    @abstractmethod
    def gradient(self, values: HostArray, face: HostArray) -> HostArray:
        """With these ``values`` on ``face``, and zero off it. Later Hessians are at this point."""

    @abstractmethod
    def hessian(self, face: HostArray, blend: float) -> HostArray:
        """A new matrix. Any ``blend`` of the safe curvature also drops what is negative."""


class Quadratic(Objective):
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


class Rows(Objective):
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

    @cached_property
    def _gram(self) -> UpdatedGram:
        return UpdatedGram(self._columns, self._weights)

    def _choose(self, face: HostArray) -> None:
        size, rows = self._columns.shape
        self._face, self._is_kept = face, keeps_gram(rows, size) and 4 * len(face) > size
        in_place = self._is_kept and 2 * len(face) > size
        self._part = self._columns if in_place else self._columns.take(face, 0)

    def gradient(self, values: HostArray, face: HostArray) -> HostArray:
        if face is not self._face:
            self._choose(face)
        if self._part is self._columns:
            values = np.bincount(face, values, len(self._columns))
        z = values.dot(self._part)
        z = self._z = z if self._offset is None else z + self._offset
        self._slopes = self._loss.derivative(z, self._targets)
        gradient: HostArray = self._columns.dot(self._slopes * self._weights)
        return gradient

    def hessian(self, face: HostArray, blend: float) -> HostArray:
        if face is not self._face:
            self._choose(face)
        if self._is_kept and self.is_calm and self._gram.is_formed and not blend:
            return self._gram.on(face)
        at = self._z, self._targets
        weights = self._weights * model_curvatures(self._loss, self._slopes, *at, blend)
        if self._is_kept:
            self._gram.follow(weights)
            return self._gram.on(face)
        matrix: HostArray = (self._part * weights).dot(self._part.T)
        return matrix
