"""Other libraries' containers, as the arrays and sparse matrices that they hold."""

from __future__ import annotations

import sys
import warnings
from typing import Any

import numpy as np
import scipy.sparse

from ._backend import is_dask


def _is_a(value: Any, module: str, name: str) -> bool:
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name, ()))


def is_dask_frame(value: Any) -> bool:
    return _is_a(value, "dask.dataframe", "DataFrame")


def _from_sparse_tensor(tensor: Any) -> Any:
    """On the host: SciPy's for a matrix, and else dense."""
    coo = tensor.detach().cpu().to_sparse_coo().coalesce()
    if coo.ndim != 2 or coo.dense_dim():
        return coo.to_dense().numpy()
    return scipy.sparse.coo_array((coo.values().numpy(), coo.indices().numpy()), tuple(coo.shape))


def unwrapped(value: Any) -> Any:
    """What is on a cluster stays there. A Dask frame with text or categories is left as it is."""
    if type(value) is np.ndarray:
        return value
    if _is_a(value, "xarray", "DataArray"):
        return unwrapped(value.data)
    if _is_a(value, "torch", "Tensor") and str(value.layout) != "torch.strided":
        return _from_sparse_tensor(value)
    if _is_a(value, "sparse", "SparseArray"):
        is_plain = value.ndim == 2 and value.fill_value == 0
        return value.asformat("coo").to_scipy_sparse() if is_plain else value.todense()
    if is_dask_frame(value) and all(kind.kind in "fiub" for kind in value.dtypes):
        is_short = all(kind.kind == "f" and kind.itemsize <= 4 for kind in value.dtypes)
        return value.astype("float32" if is_short else "float64").to_dask_array()
    return value


def without_empty_mask(value: Any) -> Any:
    """A netCDF file gives masked arrays even where no entry is missing."""
    has_empty_mask = np.ma.isMaskedArray(value) and not np.ma.is_masked(value)
    return np.asarray(value) if has_empty_mask else value


def gathered(name: str, value: Any, reason: str, remedy: str) -> Any:
    """A Dask array or frame on the client, with a warning."""
    whole = unwrapped(value.compute())
    if is_dask(value):
        size = whole.nbytes if hasattr(whole, "nbytes") else 1.5 * whole.data.nbytes
    else:
        size = whole.memory_usage(deep=True).sum()
    text = f"{name} ({size / 1e6:.3g} MB) was gathered on the client, since {reason}. {remedy}"
    warnings.warn(text, stacklevel=4)
    return whole


def gathered_frame(name: str, frame: Any) -> Any:
    remedy = "Encode them first, as with categorize() and dask.dataframe.get_dummies."
    return gathered(name, frame, "some of its columns are not plain numbers", remedy)
