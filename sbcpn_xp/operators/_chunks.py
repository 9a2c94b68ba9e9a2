"""What a Dask worker does with one chunk of rows. Vectors come and go as host arrays."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .. import _checks
from .._backend import Backend, HostArray, HostBackend, backend_named, backend_of, is_sparse
from ._base import Matrix, StoredMatrix
from ._dense import DenseMatrix
from ._sparse import SparseMatrix


def _stored(chunk: Any, backend: Backend) -> StoredMatrix:
    if is_sparse(chunk):
        return SparseMatrix(backend.to_csc(chunk), backend)
    return DenseMatrix(backend.asarray(_checks.real_array("A", chunk)), backend)


def _concatenated(pieces: Sequence[Any], axis: int, backend: Backend) -> Any:
    if any(is_sparse(piece) for piece in pieces):
        host = HostBackend(backend.precision)
        blocks = [host.to_csc(p if is_sparse(p) else scipy.sparse.csc_array(p)) for p in pieces]
        return (scipy.sparse.hstack if axis else scipy.sparse.vstack)(blocks, format="csc")
    return backend.xp.concat([backend.asarray(piece) for piece in pieces], axis=axis)


def join(precision: str, *pieces: Any) -> Any:
    """A row of chunks as one, in the form that products and column gathers want."""
    backend = backend_of(pieces[0]).with_precision(precision)
    with backend.running():
        whole = pieces[0] if len(pieces) == 1 else _concatenated(pieces, 1, backend)
        return _stored(whole, backend).entries


def stacked(pieces: Sequence[Any], backend: Backend) -> Matrix:
    """Chunks that the client fetched, as a matrix in its memory."""
    return _stored(_concatenated(pieces, 0, backend), backend)


def shape(chunk: Any) -> tuple[int, ...]:
    return tuple(chunk.shape)


def add(*parts: HostArray) -> HostArray:
    return sum(parts[1:], parts[0])


def apply(
    action: Callable[..., Any],
    chunk: Any,
    expected: tuple[int, int],
    precision: str,
    rows: HostArray | None,
    *shared: Any,
) -> Any:
    if tuple(chunk.shape) != expected:
        raise ValueError(
            f"A has a chunk of shape {tuple(chunk.shape)} where {expected} was declared. "
            "Correct the array's chunks."
        )
    backend = backend_of(chunk).with_precision(precision)
    with backend.running():
        return action(
            _stored(chunk, backend), None if rows is None else backend.asarray(rows), *shared
        )


def matvec(matrix: StoredMatrix, _: None, x: HostArray) -> HostArray:
    return matrix.backend.to_host(matrix.matvec(matrix.backend.asarray(x)))


def rmatvec(matrix: StoredMatrix, u: Any) -> HostArray:
    return matrix.backend.to_host(matrix.rmatvec(u))


def column_summary(matrix: StoredMatrix, weights: Any) -> HostArray:
    return np.stack([matrix.backend.to_host(matrix.column_squares(weights)), matrix.column_bytes()])


def gram(matrix: StoredMatrix, weights: Any, centre: HostArray | None = None) -> HostArray:
    backend = matrix.backend
    return backend.to_host(
        matrix.gram(weights, None if centre is None else backend.asarray(centre))
    )


def columns(matrix: StoredMatrix, _: None, indices: HostArray) -> Any:
    return matrix.columns(indices).entries


def moved(matrix: StoredMatrix, _: None, name: str) -> Any:
    backend = backend_named(name, matrix.backend)
    with backend.running():
        return _stored(matrix.entries, backend).entries
