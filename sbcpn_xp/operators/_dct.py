"""Rows or columns of the discrete cosine transform, applied in ``O(n log n)``."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _checks
from .._backend import Array, Backend, HostArray, backend_of, is_complex
from .._containers import without_empty_mask
from ._base import Matrix, Operator


class SubsampledDCT(Operator):
    """The given ``rows`` and ``columns`` of the orthonormal DCT-II of order ``size``.

    ``None`` keeps them all. Indices must be distinct.
    """

    def __init__(
        self, size: int, *, rows: Any = None, columns: Any = None, dtype: Any = "float64"
    ) -> None:
        self.size = _checks.integer("size", size)
        self.rows, self.columns = self._indices("rows", rows), self._indices("columns", columns)
        m, n = (self.size if kept is None else len(kept) for kept in (self.rows, self.columns))
        self.shape, self.dtype = (m, n), np.dtype(dtype)

    def _indices(self, name: str, value: Any) -> HostArray | None:
        if value is None:
            return None
        numbers = _checks.parameter(name, value)
        valid = numbers.ndim == 1 and len(np.unique(numbers)) == len(numbers) > 0
        if not (valid and ((numbers >= 0) & (numbers < self.size) & (numbers % 1 == 0)).all()):
            raise ValueError(f"{name} must be distinct integers from 0 to {self.size - 1}.")
        return numbers.astype(np.int64)

    def matvec(self, x: Array) -> Array:
        return self._product("x", x, adjoint=False)

    def rmatvec(self, u: Array) -> Array:
        return self._product("u", u, adjoint=True)

    def _product(self, name: str, v: Array, adjoint: bool) -> Array:
        """A column gives a column, as SciPy's ``LinearOperator`` expects, and rows give rows.

        A number stands for a constant vector.
        """
        v = _checks.numeric_array(name, without_empty_mask(v))
        backend, length = backend_of(v), self.shape[0 if adjoint else 1]
        if v.ndim == 0:
            v = backend.xp.broadcast_to(v, (length,))
        if v.ndim > 1 and v.shape[-1] == length:
            if not v.shape[0]:
                return backend.xp.zeros((*v.shape[:-1], self.shape[adjoint]), dtype=backend.dtype)
            return backend.xp.stack([self._product(name, row, adjoint) for row in v])
        if tuple(v.shape) not in ((length,), (length, 1)):
            raise ValueError(f"{name} has shape {tuple(v.shape)}. Pass {length} entries.")
        with backend.running():
            matrix = CosineMatrix(self.size, self.rows, self.columns, backend)
            product, xp = matrix.rmatvec if adjoint else matrix.matvec, backend.xp
            flat = xp.reshape(v, (-1,))
            if is_complex(v):
                image = product(xp.real(flat)) + 1j * product(xp.imag(flat))
            else:
                image = product(backend.asarray(flat))
            return xp.reshape(image, (-1, *v.shape[1:]))


class CosineMatrix(Matrix):
    def __init__(
        self, size: int, rows: HostArray | None, columns: HostArray | None, backend: Backend
    ) -> None:
        self.backend = backend
        self._size, self._host_rows, self._host_columns = size, rows, columns
        self._rows = None if rows is None else backend.index(rows)
        self._columns = None if columns is None else backend.index(columns)
        self.shape = size if rows is None else len(rows), size if columns is None else len(columns)

    def to(self, backend: Backend) -> Matrix:
        return CosineMatrix(self._size, self._host_rows, self._host_columns, backend)

    @property
    def product_cost(self) -> float:
        return self.backend.costs.transform(self._size)

    def _apply(self, v: Array, source: Array | None, target: Array | None, inverse: bool) -> Array:
        backend = self.backend
        padded = (
            backend.copy(v) if source is None else backend.put(backend.full(self._size), source, v)
        )
        image = backend.dct(padded, inverse)
        return image if target is None else backend.take(image, target)

    def matvec(self, x: Array) -> Array:
        return self._apply(x, self._columns, self._rows, False)

    def rmatvec(self, u: Array) -> Array:
        return self._apply(u, self._rows, self._columns, True)

    def columns(self, indices: HostArray) -> Matrix:
        kept = indices if self._host_columns is None else self._host_columns[indices]
        return CosineMatrix(self._size, self._host_rows, kept, self.backend)

    def column_squares(self, weights: Array | None = None) -> Array:
        # Each squared entry is 1/size on average.
        total = self.shape[0] if weights is None else self.backend.xp.sum(weights)
        return self.backend.full(self.shape[1], 1 / self._size) * total
