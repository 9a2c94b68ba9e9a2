"""From whatever a user passes as ``A`` to a ``Matrix``."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _checks
from .._backend import Backend, HostBackend, backend_of, is_dask, is_sparse
from .._backend.memory import require_room
from .._containers import gathered_frame, is_dask_frame, unwrapped
from ._base import Matrix, Operator
from ._dct import CosineMatrix, SubsampledDCT
from ._dense import DenseMatrix
from ._sparse import SparseMatrix
from ._streamed import streamed_if_large
from ._wrapped import WrappedMatrix


def checked_shape(shape: Any) -> tuple[int, int]:
    if shape is None or len(shape) != 2:
        raise ValueError(f"A must have two dimensions, rows by columns; its shape is {shape}.")
    if 0 in tuple(shape):
        raise ValueError(f"A has shape {tuple(shape)}. Pass at least one row and one column.")
    return int(shape[0]), int(shape[1])


def is_operator(A: Any) -> bool:
    return isinstance(A, Operator) or hasattr(A, "rmatvec")


def _by_products(A: Any, targets_backend: Backend) -> Matrix:
    shape, dtype = checked_shape(getattr(A, "shape", None)), np.dtype(getattr(A, "dtype", None))
    _checks.real_dtype("A", dtype)
    backend = targets_backend.with_precision("float32" if dtype == np.float32 else "float64")
    if isinstance(backend, HostBackend):
        require_room(shape, backend.precision)
    with backend.running():
        if type(A) is SubsampledDCT:  # A subclass may change the products.
            return CosineMatrix(A.size, A.rows, A.columns, backend)
        return WrappedMatrix(A.matvec, A.rmatvec, shape, backend)


def as_matrix(A: Any, targets_backend: Backend) -> Matrix:
    """``A`` on the backend that holds it. One that holds no arrays goes where the targets are."""
    if isinstance(A, Matrix):
        return A
    A = unwrapped(A)
    if is_dask_frame(A):
        A = gathered_frame("A", A)
    if is_dask(A):
        from ._cluster import pieces_of
        from ._dask import DaskMatrix

        return DaskMatrix(pieces_of(A))
    if is_operator(A):
        return _by_products(A, targets_backend)
    A = streamed_if_large("A", A)
    if isinstance(A, Matrix):
        require_room(A.shape, A.backend.precision)
        return A
    if not is_sparse(A):
        A = _checks.real_array("A", A)
    shape = checked_shape(A.shape)
    _checks.real_dtype("A", A.dtype)
    backend = backend_of(A)
    if isinstance(backend, HostBackend):
        shared = A.dtype == backend.dtype and getattr(A, "format", "csc") == "csc"
        # A sparse entry also has an index.
        require_room(shape, backend.precision, 0 if shared else A.size * (1 + is_sparse(A)))
    with backend.running():
        if is_sparse(A):
            return SparseMatrix(backend.to_csc(A), backend)
        return DenseMatrix(backend.asarray(A), backend)
