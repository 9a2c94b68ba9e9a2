"""Data that stays where it is: on a GPU, or on a cluster."""

from __future__ import annotations

import functools
import importlib
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import array_api_compat
import numpy as np
import sklearn

from .. import _checks
from .._backend import HostArray, HostBackend, available_backends, backend_of, is_dask
from .._containers import gathered, gathered_frame, is_dask_frame, unwrapped
from ..operators._base import StoredMatrix
from ..operators._convert import as_matrix
from ..operators._host_view import HostView
from ..operators._reader import Rows
from ..operators._streamed import StreamedMatrix, streamed_if_large
from ._messages import counted, scorer_frame, warn

_Method = TypeVar("_Method", bound=Callable[..., Any])


def _is_cudf(X: Any) -> bool:
    return type(X).__module__.startswith("cudf.")


def is_on_gpu(X: Any) -> bool:
    return type(X).__module__.startswith(("cupy.", "cupyx.")) or array_api_compat.is_cupy_array(X)


def _from_tensor(tensor: Any) -> Any:
    """CuPy's view of a tensor on a GPU, and NumPy's of any other. Neither tracks gradients."""
    tensor = tensor.detach()
    if tensor.is_floating_point() and tensor.element_size() < 4:  # NumPy has no bfloat16.
        tensor = tensor.float()
    if tensor.is_cuda and "cupy" in available_backends():
        return importlib.import_module("cupy").from_dlpack(tensor)
    return tensor.cpu().numpy()


def on_host(values: Any) -> Any:
    """Targets, weights and the like, for scikit-learn's checks."""
    values = values.compute() if hasattr(values, "compute") else values
    if array_api_compat.is_torch_array(values):
        values = _from_tensor(values.cpu().to_dense())
    if _is_cudf(values):
        return values.to_pandas()
    return values.get() if array_api_compat.is_cupy_array(values) else values


def opened(X: Any, has_categories: bool, is_robust: bool = False, imputes: bool = False) -> Any:
    """A view of ``X`` if it can stay where it is, and else ``X`` in a form for the host."""
    if isinstance(X, HostView):
        return X
    if _is_cudf(X):  # Frames are checked and encoded on the host.
        return X.to_pandas()
    _check_is_no_file(X)
    if isinstance(X, np.ma.MaskedArray) and np.ma.is_masked(X):
        X = _unmasked(X, imputes)
    data = X if is_dask_frame(X) and has_categories else unwrapped(X)
    if array_api_compat.is_torch_array(data):
        X = data = _from_tensor(data)
    if is_dask_frame(data):
        return gathered_frame("X", data)
    if is_dask(data) and is_robust:
        remedy = "Pass a loss object with a scale of your own, such as losses.Huber(1.0)."
        whole = gathered(
            "X", X if is_dask_frame(X) else data, "a robust start reads whole columns", remedy
        )
        return opened(whole, has_categories, imputes=imputes)
    # scikit-learn would convert float16 to float64.
    source, data = data, streamed_if_large("X", data, "float64")
    if isinstance(data, StreamedMatrix):
        return _streamed_view(data, source, imputes, has_categories or is_robust)
    if not (is_dask(data) or is_on_gpu(data)):
        return data
    view = HostView(matrix := _stored(data))
    with matrix.backend.running():
        is_finite = np.isfinite(view.column_squares()).all()
    if not (is_finite or imputes):
        raise ValueError(f'{_checks.not_finite("X", matrix.backend)} Or pass missing="impute".')
    if not is_finite or (has_categories and imputes):
        return _fetched(X)
    view.names, view.source = list(X.columns) if is_dask_frame(X) else None, data
    return view


def _check_is_no_file(X: Any) -> None:
    is_group = type(X).__module__.startswith(("h5py.", "zarr.")) and hasattr(X, "keys")
    if is_group or isinstance(X, str | os.PathLike):
        raise ValueError(
            f"X is a file or its name ({X!r:.60}). Pass an array in it, such as "
            'h5py.File(name)["X"], zarr.open_array(name) or np.load(name, mmap_mode="r").'
        )


def _unmasked(X: Any, imputes: bool) -> HostArray:
    """A masked array's entries, with NaN for its gaps if those will be filled."""
    entries: HostArray = np.ma.getdata(X)
    if imputes:
        return np.where(X.mask, np.nan, entries)
    warn(
        f"X has {counted(int(X.mask.sum()), 'masked value')}, but the mask is ignored and the "
        'numbers under it are used. Pass missing="impute" to treat them as gaps.'
    )
    return entries


def _streamed_view(matrix: StreamedMatrix, data: Any, imputes: bool, needs_all: bool) -> Any:
    """Its first pass will find any gaps. Fills, indicators and medians need it in memory."""
    if imputes and (needs_all or not matrix.is_finite()):
        return _unmasked(whole, True) if np.ma.is_masked(whole := data[:, :]) else np.asarray(whole)
    view = HostView(matrix)
    view.source = data
    return view


def _fetched(X: Any) -> Any:
    """``X`` on the host, where its gaps are filled."""
    if not is_on_gpu(X):
        X = gathered("X", X, "gaps are filled there", "Fill them first, as with fillna.")
    return X.get() if is_on_gpu(X) else X


def _stored(data: Any) -> StoredMatrix:
    if len(data.shape) != 2:
        raise ValueError(f"X must have two dimensions, rows by columns; its shape is {data.shape}.")
    matrix = as_matrix(data, HostBackend())
    assert isinstance(matrix, StoredMatrix)
    return matrix


def outline(view: HostView) -> Any:
    """Something with the view's columns and one row, from which scikit-learn learns their names."""
    empty = np.empty((1, view.shape[1]))
    if view.names is None:
        return empty
    return _checks.optional_package("pandas", "dask", "A Dask frame").DataFrame(
        empty, columns=view.names
    )


def take_rows(view: HostView, rows: HostArray) -> Any:
    """For a scorer. Those of a Dask array are not computed."""
    data = view.source
    if view.is_streamed:
        return Rows(data, rows)
    if is_dask(data):
        return (data.copy().compute_chunk_sizes() if np.isnan(data.shape[0]) else data)[rows]
    with view.matrix.backend.running():
        return (data if view.is_dense else data.tocsr())[view.matrix.backend.index(rows)]


def _scorer_needs_host() -> bool:
    """Whether a scorer asks whose metric reads only NumPy's arrays. Else its score would be NaN."""
    if sklearn.get_config()["array_api_dispatch"] or (frame := scorer_frame()) is None:
        return False
    while frame is not None and frame.f_globals.get("__name__") == "sklearn.metrics._scorer":
        if is_on_gpu(frame.f_locals.get("y_true")):
            warn(
                "scikit-learn's metrics cannot read a y on the GPU, so this score will fail or be "
                "NaN. Pass y.get(), or leave scoring out."
            )
            break
        frame = frame.f_back
    return True


def answers_in_place(method: _Method) -> _Method:
    """For a method that computes numbers from ``X``: they go to the GPU that holds it."""

    @functools.wraps(method)
    def placed(self: Any, X: Any, *arguments: Any, **options: Any) -> Any:
        if not is_on_gpu(X) or (self._known_scores and X is self._known_scores[0]):
            return method(self, X, *arguments, **options)
        found = method(self, self._reopened(X), *arguments, **options)
        if _scorer_needs_host():
            return found
        backend = backend_of(X)
        with backend.running():
            return backend.xp.asarray(found) if found.dtype.kind in "fiub" else found

    return cast(_Method, placed)
