"""Reading a 2-D array in pieces that follow its storage: by rows, by columns or by chunks.

Only ``shape``, ``dtype`` and slices are asked of it. ``chunks`` (HDF5, Zarr) or ``strides`` tell
its layout, and without either it is taken to be stored by rows.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import _progress
from .._backend import HostArray

# The bytes of one read: enough to amortise a library's overhead, and to span many rows.
_READ_BYTES = 2**24
# A piece is converted in tiles of this many entries, whose floats stay in a core's cache.
_TILE_ENTRIES = 2**17
# A tile's length along the contiguous axis. The other side then still suits a matrix product.
_TILE_LENGTH = 512


def _is_column_major(array: Any) -> bool:
    if strides := getattr(array, "strides", None):
        return bool(abs(strides[0]) < abs(strides[1]))
    return bool(getattr(getattr(array, "flags", None), "f_contiguous", False))


def _chunk_shape(source: Any) -> tuple[int, int]:
    """The block that must be read for any one of its entries."""
    (m, n), chunks = source.shape, getattr(source, "chunks", None)
    if isinstance(chunks, tuple) and all(isinstance(side, int) for side in chunks):
        return min(chunks[0], m), min(chunks[1], n)
    return (m, 1) if _is_column_major(source) else (1, n)


def _as_slice(indices: HostArray) -> slice | HostArray:
    """A run of consecutive indices selects a view, where others need a copy."""
    is_run = (np.diff(indices) == 1).all()
    return slice(int(indices[0]), int(indices[-1]) + 1) if is_run else indices


def unmasked(name: str, piece: Any) -> HostArray:
    """A slice as a plain array. netCDF's have masks, under which lie fill values."""
    if np.ma.is_masked(piece):
        raise ValueError(f"{name} has masked entries. Read it into memory, and fill or drop them.")
    return np.asarray(piece)


def type_of_slices(source: Any) -> np.dtype[Any]:
    """Packed data, as netCDF's may be, declares integers but gives floats."""
    declared: np.dtype[Any] = np.dtype(source.dtype)
    is_plain = isinstance(source, np.ndarray) or declared.kind == "f"
    return declared if is_plain else np.promote_types(declared, np.asarray(source[:0, :]).dtype)


class _Dataset:
    """One of h5py's. A model may outlive the ``with`` block in which its file was open."""

    def __init__(self, dataset: Any) -> None:
        self._dataset, self._open = dataset, type(dataset.file)
        self._path, self._name = os.path.abspath(dataset.file.filename), dataset.name
        self._shape, self._first_row = dataset.shape, dataset[0].tobytes()

    def opened(self) -> Any:
        """A file that is opened here closes when the last reference to its dataset goes."""
        if self._dataset:
            return self._dataset
        with contextlib.suppress(OSError, KeyError):
            again = self._open(self._path, "r")[self._name]
            if again.shape == self._shape and again[0].tobytes() == self._first_row:
                return again
        raise ValueError(
            f"The matrix is read from {self._path} as it is needed, but that file was closed, and "
            "is now changed or cannot be opened. Keep it open, or pass the whole array: dataset[:]."
        )


class Reader:
    """A user's own array has a ``name``, and a progress bar is told of each read of it."""

    def __init__(self, source: Any, name: str = "") -> None:
        self.source, self.name = source, name
        self.dtype = type_of_slices(source)
        self.shape = self._m, self._n = int(source.shape[0]), int(source.shape[1])
        self._dataset = _Dataset(source) if type(source).__module__.startswith("h5py.") else None
        self._chunk_height, self._chunk_width = _chunk_shape(source)
        self._entries = _READ_BYTES // self.dtype.itemsize
        chunks = max(self._entries // (self._chunk_height * self._chunk_width), 1)
        self._width = chunks * self._chunk_width

    def read(
        self, columns: HostArray | None = None, first: int = 0, last: int | None = None
    ) -> Iterator[tuple[int, HostArray, HostArray]]:
        """The ``columns``, or all, of the rows from ``first`` to before ``last``.

        Each piece comes after the places of its first row and its columns among those asked for.
        """
        last = self._m if last is None else last
        order = np.arange(self._n) if columns is None else np.argsort(columns)
        source = self.source if self._dataset is None else self._dataset.opened()
        for place, span, wanted in self._bands(None if columns is None else columns[order]):
            width = span.stop - span.start if isinstance(span, slice) else len(span)
            height = max(self._entries // (width * self._chunk_height), 1) * self._chunk_height
            for start in range(first, last, height):
                piece = unmasked(self.name, source[start : min(start + height, last), span])
                if self.name:
                    _progress.count_passes(piece.size / (self._m * self._n))
                piece = piece if wanted is None else piece[:, wanted]
                yield start - first, order[place : place + piece.shape[1]], piece

    def _bands(self, columns: HostArray | None) -> Iterator[tuple[int, Any, HostArray | None]]:
        """For each band of sorted columns: its place, what to read, and what to keep of that."""
        width = self._width
        if columns is None:
            for start in range(0, self._n, width):
                yield start, slice(start, min(start + width, self._n)), None
        elif isinstance(self.source, np.ndarray) and self._chunk_width == 1:
            for place in range(0, len(columns), width):
                yield place, _as_slice(columns[place : place + width]), None
        elif len(columns):  # A band ends where a whole chunk can be skipped.
            ends = (np.diff(columns // self._chunk_width) > 1) | (np.diff(columns // width) > 0)
            places = np.append(0, np.flatnonzero(ends) + 1).tolist()
            for place, band in zip(places, np.split(columns, places[1:]), strict=True):
                yield place, slice(int(band[0]), int(band[-1]) + 1), band - band[0]

    def tiles(
        self, columns: HostArray | None, dtype: Any
    ) -> Iterator[tuple[slice, slice | HostArray, HostArray]]:
        """The same as small copies in floats, each with its rows and its places."""
        for row, places, piece in self.read(columns):
            is_flipped = _is_column_major(piece)
            lines, length = piece.shape[::-1] if is_flipped else piece.shape
            along = min(length, max(_TILE_LENGTH, _TILE_ENTRIES // lines))
            across = _TILE_ENTRIES // along
            height, width = (along, across) if is_flipped else (across, along)
            for j in range(0, piece.shape[1], width):
                own = _as_slice(places[j : j + width])
                for i in range(0, piece.shape[0], height):
                    tile = piece[i : i + height, j : j + width].astype(dtype)
                    yield slice(row + i, row + i + len(tile)), own, tile

    def gathered(
        self, columns: HostArray | None, dtype: Any, first: int = 0, last: int | None = None
    ) -> HostArray:
        """The same as one new array, stored by columns."""
        height = (self._m if last is None else last) - first
        whole = np.empty((height, self._n if columns is None else len(columns)), dtype, order="F")
        for row, places, piece in self.read(columns, first, last):
            whole[row : row + len(piece), _as_slice(places)] = piece
        return whole


class Rows:
    """Some rows of such an array, in any order. They are read only when they are sliced."""

    ndim = 2

    def __init__(self, source: Any, rows: HostArray) -> None:
        self._source, self._rows = source, rows
        self.shape, self.dtype = (len(rows), int(source.shape[1])), type_of_slices(source)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> HostArray:
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        wanted = np.atleast_1d(self._rows[rows])
        order = np.argsort(wanted)
        runs = np.split(wanted[order], np.flatnonzero(np.diff(wanted[order]) != 1) + 1)
        spans = [slice(run[0], run[-1] + 1) for run in runs] if len(wanted) else [slice(0, 0)]
        parts = [unmasked("X", self._source[span, columns]) for span in spans]
        entries: HostArray = np.concatenate(parts)[np.argsort(order)]
        return entries if np.ndim(self._rows[rows]) else entries[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> HostArray:
        return np.asarray(self[:], dtype)
