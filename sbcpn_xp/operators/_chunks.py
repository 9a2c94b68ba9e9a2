"""What a Dask worker does with one chunk of rows. Only host arrays come and go."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .. import _checks
from .._backend import Backend, HostArray, HostBackend, backend_named, backend_of, is_sparse
from .._containers import unwrapped, without_empty_mask
from ._base import StoredMatrix
from ._dense import DenseMatrix
from ._sparse import SparseMatrix


class Held:
    """A chunk that Dask would weigh wrongly, or could not send. A pickle goes through the host."""

    def __init__(self, entries: Any) -> None:
        self.entries = entries

    def __sizeof__(self) -> int:
        chunk = self.entries
        parts = (chunk.data, chunk.indices, chunk.indptr) if is_sparse(chunk) else (chunk,)
        return sum(int(part.nbytes) for part in parts)


def _held(matrix: StoredMatrix) -> Any:
    return matrix.entries if type(matrix.entries) is np.ndarray else Held(matrix.entries)


def _entries(chunk: Any) -> Any:
    return chunk.entries if isinstance(chunk, Held) else unwrapped(without_empty_mask(chunk))


def _stored(chunk: Any, backend: Backend) -> StoredMatrix:
    if is_sparse(chunk):
        return SparseMatrix(backend.to_csc(chunk), backend)
    return DenseMatrix(backend.asarray(_checks.real_array("A", chunk)), backend)


def _concatenated(pieces: Sequence[Any], axis: int, backend: Backend) -> Any:
    pieces = [piece if is_sparse(piece) else _checks.real_array("A", piece) for piece in pieces]
    if any(is_sparse(piece) for piece in pieces):
        host = HostBackend(backend.precision)
        blocks = [host.to_csc(p if is_sparse(p) else scipy.sparse.csc_array(p)) for p in pieces]
        return (scipy.sparse.hstack if axis else scipy.sparse.vstack)(blocks, format="csc")
    return backend.xp.concat([backend.asarray(piece) for piece in pieces], axis=axis)


def _check_shape(chunk: Any, expected: tuple[int, int]) -> None:
    if tuple(chunk.shape) != expected:
        raise ValueError(
            f"A has a chunk of shape {tuple(chunk.shape)} where {expected} was declared. "
            "Correct the array's chunks."
        )


def join(precision: str, shapes: list[tuple[int, int]] | None, *pieces: Any) -> Any:
    """Chunks as one, in the form that products want. With ``shapes`` they hold different rows."""
    pieces = tuple(map(_entries, pieces))
    for piece, shape in zip(pieces, shapes or (), strict=False):
        _check_shape(piece, shape)
    backend = backend_of(pieces[0]).with_precision(precision)
    with backend.running():
        whole = pieces[0] if len(pieces) == 1 else _concatenated(pieces, int(not shapes), backend)
        return _held(_stored(whole, backend))


def stacked(pieces: Sequence[Any], back: HostArray | None, backend: Backend) -> StoredMatrix:
    """Chunks that the client fetched, as a matrix in its memory with the rows ``back``."""
    whole = _concatenated([_entries(p) for p in pieces], 0, HostBackend(backend.precision))
    return _stored(whole if back is None else whole[back], backend)


def shape(chunk: Any) -> tuple[int, ...]:
    return tuple(_entries(chunk).shape)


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
    _check_shape(chunk := _entries(chunk), expected)
    backend = backend_of(chunk).with_precision(precision)
    with backend.running():
        found = action(
            _stored(chunk, backend), None if rows is None else backend.asarray(rows), *shared
        )
        return _held(found) if isinstance(found, StoredMatrix) else backend.to_host(found)


def _placed(matrix: StoredMatrix, x: HostArray | None) -> Any:
    return None if x is None else matrix.backend.asarray(x)


def matvec(matrix: StoredMatrix, _: None, x: HostArray) -> Any:
    return matrix.matvec(_placed(matrix, x))


def rmatvec(matrix: StoredMatrix, u: Any) -> Any:
    return matrix.rmatvec(u)


def matvec_and_adjoint(
    matrix: StoredMatrix, tables: Any, x: HostArray, between: Callable[..., Any], ends: HostArray
) -> Any:
    """The adjoint product, and after it the chunk's linear predictor."""
    spans = itertools.pairwise([0, *ends.tolist()])
    # A single row was a vector, which serves all the problems of a batch.
    per_row = (tables[a, :] if b == a + 1 else tables[a:b, :] for a, b in spans)
    z, image = matrix.matvec_and_adjoint(_placed(matrix, x), between, *per_row)
    return matrix.backend.xp.concat([image, z], axis=-1)


def summary(matrix: StoredMatrix, weights: Any) -> Any:
    """The columns' weighted squares and sums; and then a row of their bytes."""
    backend, n = matrix.backend, matrix.shape[1]
    ones = backend.full(matrix.shape[0], 1.0) if weights is None else weights
    parts = (
        matrix.column_squares(weights),
        matrix.rmatvec(ones),
        backend.asarray(matrix.column_bytes()),
    )
    return backend.xp.concat([backend.xp.reshape(part, (-1, n)) for part in parts])


def deviations(matrix: StoredMatrix, weights: Any, centre: HostArray) -> Any:
    return matrix.backend.xp.stack(matrix.deviations(weights, _placed(matrix, centre)))


def grams(matrix: StoredMatrix, weights: Any, centres: HostArray | None) -> Any:
    each = [None] * weights.shape[0] if centres is None else centres
    found = [matrix.gram(weights[i, :], _placed(matrix, c)) for i, c in enumerate(each)]
    return matrix.backend.xp.stack(found)


def columns(matrix: StoredMatrix, _: None, indices: HostArray, to_host: bool) -> Any:
    part = matrix.columns(indices)
    return part.to(HostBackend(matrix.backend.precision)) if to_host else part


def moved(matrix: StoredMatrix, _: None, name: str, precision: str) -> Any:
    backend = backend_named(name, matrix.backend).with_precision(precision)
    with backend.running():
        return matrix.to(backend)
