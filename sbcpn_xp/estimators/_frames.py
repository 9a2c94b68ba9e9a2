"""Data frames of pandas and Polars, and their columns as numbers or as levels."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import scipy.sparse

from .._backend import HostArray
from .._cached import cached_property

# The commonest, whose translation by narwhals would take a tenth of a small fit's time.
_PANDAS_TYPES = {"category": nw.Categorical(), "float64": nw.Float64()}


def as_frame(X: Any) -> Any:
    """``X`` as a data frame of narwhals, or ``None`` if it is no data frame."""
    if nw.dependencies.is_polars_lazyframe(X):
        raise TypeError("X is a Polars LazyFrame, which holds no data yet. Pass X.collect().")
    if not nw.dependencies.is_into_dataframe(X):
        return None
    if nw.dependencies.is_pandas_dataframe(X) and X.columns.has_duplicates:
        return None
    return nw.from_native(X, eager_only=True)


def take_rows(X: Any, rows: HostArray) -> Any:
    frame = as_frame(X)
    if frame is not None:
        return frame[rows].to_native()
    return X.tocsr()[rows] if scipy.sparse.issparse(X) else np.asarray(X)[rows]


def names_of(frame: Any) -> list[Any]:
    """The columns' names as Python's own types, which print plainly."""
    return [name.item() if isinstance(name, np.generic) else name for name in frame.columns]


def output_names(y: Any) -> list[str] | None:
    """Those of a frame's columns, or of a series, if they are text."""
    names: list[Any] = list(y.columns) if hasattr(y, "columns") else [getattr(y, "name", None)]
    return names if all(isinstance(name, str) and name for name in names) else None


def is_all_numbers(frame: Any, columns: Sequence[Column] = ()) -> bool:
    """Whether it reads as finite numbers, whatever its columns' types.

    Its ``columns`` give a quicker answer where their levels will be needed anyway.
    """
    try:
        if frame.implementation.is_pandas():  # Text fails here, and cheaply.
            native = frame.to_native()
            for j in np.flatnonzero([kind.kind == "O" for kind in native.dtypes]).tolist():
                is_known = bool(columns) and columns[j].has_category_type
                first = columns[j].texts if is_known else native.iloc[:, j].array
                np.asarray(first[:20], dtype=float)
        else:
            np.asarray(frame.head(20).to_native(), dtype=float)
        values = np.asarray(frame.to_native(), dtype=float)
    except (TypeError, ValueError):
        return False
    return bool(np.isfinite(values).all())


def key_of(value: Any) -> str:
    """A level's name, which is the same for 1 and 1.0."""
    if type(value) is str:
        return value
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return str(int(value)) if is_number and float(value).is_integer() else str(value)


def number_of(key: str | None, any_case: bool = False) -> float | None:
    """NaN for a gap, and ``None`` for text. ``any_case`` also reads "true" and "FALSE"."""
    if key is None:
        return np.nan
    word = key.strip().capitalize() if any_case else key
    try:
        return float({"True": "1", "False": "0"}.get(word, key))
    except ValueError:
        return None


def _own_codes(native: Any) -> HostArray | None:
    """Those of a pandas category type, if all its levels occur."""
    codes = getattr(native.array, "codes", None)
    if isinstance(codes, np.ndarray):
        # Mostly a sample of the rows shows that they do.
        for rows in (2000, 40_000, len(codes) + 1):
            some = codes[:: len(codes) // rows + 1]
            if np.count_nonzero(np.bincount(some[some >= 0])) == len(native.dtype.categories):
                return codes
    return None


class Column:
    """One column of a frame. Each reading of it is made once."""

    def __init__(self, frame: Any, name: Any) -> None:
        self._frame, self.name = frame, name
        self.is_pandas = bool(frame.implementation.is_pandas_like())

    @staticmethod
    def all_of(frame: Any) -> list[Column]:
        return [Column(frame, name) for name in names_of(frame)]

    @cached_property
    def series(self) -> Any:
        return self._frame.get_column(self.name)

    @cached_property
    def _native(self) -> Any:
        return self._frame.to_native()[self.name] if self.is_pandas else self.series.to_native()

    @cached_property
    def dtype(self) -> Any:
        known = _PANDAS_TYPES.get(self._native.dtype.name) if self.is_pandas else None
        return self.series.dtype if known is None else known

    @property
    def has_category_type(self) -> bool:
        return self.dtype in (nw.Categorical, nw.Enum)

    @cached_property
    def _factorised(self) -> tuple[list[str | None], HostArray]:
        native = self._native
        if hasattr(native, "factorize"):  # pandas finds them far faster, and marks a gap by -1.
            if (codes := _own_codes(native)) is not None:
                keys: list[str | None] = [*self._declared]
            else:
                codes, found = native.factorize()
                keys = [key_of(value) for value in found.tolist()]
            if codes.min(initial=0) < 0:
                codes = np.where(codes < 0, np.intp(len(keys)), codes)
                keys.append(None)
            return keys, codes
        series = self.series
        if series.implementation.is_polars() and (
            self.dtype == nw.String or self.has_category_type
        ):
            found = native.unique(maintain_order=True)
            numbered = native.replace_strict(found, list(range(len(found))), return_dtype=int)
            return found.to_list(), numbered.to_numpy()
        values = series.to_list()
        for i in series.is_null().to_numpy().nonzero()[0]:
            values[i] = None
        places = {value: i for i, value in enumerate(dict.fromkeys(values))}
        keys = [None if value is None or value != value else key_of(value) for value in places]
        return keys, np.fromiter(map(places.__getitem__, values), int, len(values))

    @property
    def keys(self) -> list[str | None]:
        """The names of the distinct entries, with ``None`` for a gap."""
        return self._factorised[0]

    @property
    def codes(self) -> HostArray:
        """Each row's position in ``keys``."""
        return self._factorised[1]

    @cached_property
    def texts(self) -> list[str]:
        return [key for key in self.keys if key is not None]

    @cached_property
    def numbers(self) -> HostArray:
        """With NaN for whatever is no number."""
        if self.dtype.is_numeric():
            is_plain = self.is_pandas and self._native.dtype == np.float64
            values: HostArray = (
                self._native if is_plain else self.series.cast(nw.Float64)
            ).to_numpy()
            return values
        if self.dtype.is_temporal():
            return np.full(len(self.series), np.nan)
        distinct = np.array([number_of(key, any_case=True) for key in self.keys], dtype=float)
        return distinct.take(self.codes)

    @cached_property
    def _declared(self) -> list[str]:
        """The levels of pandas' category type."""
        return [key_of(value) for value in self._native.dtype.categories.tolist()]

    def declared_order(self) -> list[str] | None:
        """The levels in the order that the column's type gives them, if it does."""
        if self.is_pandas and self.has_category_type:
            return self._declared
        if self.dtype == nw.Enum:
            return list(self.dtype.categories)
        return None


def precision_of(numeric: list[Column]) -> str:
    """float32 if some of these columns have that type, and it holds all others exactly."""
    exact = (nw.Float32, nw.Boolean, nw.Int8, nw.Int16, nw.UInt8, nw.UInt16)
    kinds = [column.dtype for column in numeric]
    is_single = nw.Float32 in kinds and all(kind in exact for kind in kinds)
    return "float32" if is_single else "float64"
