"""One problem's loss ``f(x) = sum_i w_i * loss(a_i' x, b_i)``, restricted to a working set."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ...._backend import Array, HostArray
from ...._cached import cached_property
from ....losses._row_losses import model_curvatures
from ....losses._samples import Samples
from .updated_gram import UpdatedGram, updates_gram


class Objective(ABC):
    """The coordinates are the working set's, and then any intercepts that are not minimised out."""

    # Set by the solver while its steps converge quickly, so that an older Hessian will do.
    may_reuse_hessian = False

    @abstractmethod
    def gradient(self, values: HostArray, face: HostArray) -> HostArray:
        """With these ``values`` on ``face``, and zero off it. Later Hessians are at this point."""

    @abstractmethod
    def hessian(self, face: HostArray, blend: float) -> HostArray:
        """A new matrix. Any ``blend`` of the IRLS weights also drops negative curvature."""


class Quadratic(Objective):
    """Known by its gradient at one point, and by its Gram matrix or a root ``R``, as ``R R'``."""

    def __init__(self, x: HostArray, gradient: HostArray, matrix: HostArray, is_root: bool) -> None:
        self._matrix, self._is_root = matrix, is_root
        self.diagonal = np.vecdot(matrix, matrix) if is_root else matrix.diagonal()
        support = x.nonzero()[0]
        self._at_zero = gradient - self._product(x[support], support)

    def _product(self, values: HostArray, face: HostArray) -> Array:
        image: HostArray = values @ self._matrix[face]
        return self._matrix @ image if self._is_root else image

    def rows(self, chosen: HostArray | int) -> HostArray:
        """Those of the Gram matrix."""
        rows: HostArray = self._matrix[chosen]
        return rows @ self._matrix.T if self._is_root else rows

    def gradient(self, values: HostArray, face: HostArray) -> HostArray:
        gradient: HostArray = self._at_zero + self._product(values, face)
        return gradient

    def hessian(self, face: HostArray, blend: float) -> HostArray:
        rows = self._matrix[face]
        matrix: HostArray = rows @ rows.T if self._is_root else rows.take(face, 1)
        return matrix


class Elementwise(Objective):
    """Any loss of single predictions. ``columns`` has a row for each coordinate."""

    def __init__(self, columns: HostArray, samples: Samples) -> None:
        self._columns, self._weights = columns, samples.weights
        self._loss, self._targets, self._offset = samples.loss, samples.targets, samples.offset
        self._face: HostArray | None = None

    @cached_property
    def _gram(self) -> UpdatedGram:
        return UpdatedGram(self._columns, self._weights)

    def _choose(self, face: HostArray) -> None:
        size, rows = self._columns.shape
        self._face = face
        # Updating all columns' Gram matrix beats forming the face's once that has a quarter of
        # them. From a half on, a product with all columns beats gathering the face's too.
        self._updates = updates_gram(rows, size) and 4 * len(face) > size
        in_place = self._updates and 2 * len(face) > size
        self._part = self._columns if in_place else self._columns.take(face, 0)

    def gradient(self, values: HostArray, face: HostArray) -> HostArray:
        if face is not self._face:
            self._choose(face)
        if self._part is self._columns:
            values = np.bincount(face, values, len(self._columns))
        z = values.dot(self._part)
        self._z = z if self._offset is None else z + self._offset
        self._derivatives = self._loss.derivative(self._z, self._targets)
        gradient: HostArray = self._columns.dot(self._derivatives * self._weights)
        return gradient

    def hessian(self, face: HostArray, blend: float) -> HostArray:
        if face is not self._face:
            self._choose(face)
        if self._updates and self.may_reuse_hessian and self._gram.is_formed and not blend:
            return self._gram.on(face)
        curvatures = model_curvatures(self._loss, self._derivatives, self._z, self._targets, blend)
        weights = self._weights * curvatures
        if self._updates:
            self._gram.follow(weights)
            return self._gram.on(face)
        matrix: HostArray = (self._part * weights).dot(self._part.T)
        return matrix
