"""Which backend holds some data, and which one a name means."""

from __future__ import annotations

import functools
import importlib
import math
import sys
from typing import Any

import array_api_compat
import numpy as np
import scipy.sparse

from .base import Backend, namespace
from .host import HostBackend

_INSTALL = "Install the extra for your CUDA version: sbcpn_xp[cuda12] or sbcpn_xp[cuda13]."
# A solve takes some forty products, beside which a GPU needs 10 ms for launches and the time of
# three products for the transfer. From here on that is under half of the host's time.
_WORTH_A_GPU = 1e-3


class BackendError(RuntimeError):
    """The backend that was asked for cannot run here."""


def _is_cupy_sparse(x: object) -> bool:
    module = sys.modules.get("cupyx.scipy.sparse")
    return module is not None and bool(module.issparse(x))


def is_sparse(x: object) -> bool:
    return bool(scipy.sparse.issparse(x)) or _is_cupy_sparse(x)


def is_dask(x: object) -> bool:
    return bool(array_api_compat.is_dask_array(x))


def backend_of(data: Any) -> Backend:
    """The backend that holds ``data``: float32 for short floats, and float64 for the rest."""
    if type(data) is np.ndarray:
        return HostBackend("float32" if data.dtype.char in "feF" else "float64")
    if _is_cupy_sparse(data):
        data = data.data
    short = str(getattr(data, "dtype", "")).endswith(("float32", "float16", "complex64"))
    precision = "float32" if short else "float64"
    if array_api_compat.is_cupy_array(data):
        from .cuda import CudaBackend

        return CudaBackend(data.device, precision)
    foreign = array_api_compat.is_array_api_obj(data) and not array_api_compat.is_numpy_array(data)
    if foreign and not (is_dask(data) or array_api_compat.is_pydata_sparse_array(data)):
        return Backend(namespace(data), array_api_compat.device(data), precision)
    return HostBackend(precision)


def _why_no_cupy() -> str | None:
    try:
        cupy = importlib.import_module("cupy")
    except ImportError as error:
        return f"CuPy cannot be imported ({error}). {_INSTALL}"
    if tuple(int(part) for part in cupy.__version__.split(".")[:2]) < (14, 2):
        return f"CuPy {cupy.__version__} is too old: 14.2 or later is needed. {_INSTALL}"
    try:
        found = cupy.is_available()
    except RuntimeError:
        found = False
    if not found:
        return (
            "CuPy finds no usable GPU. Check that nvidia-smi lists one, that the NVIDIA driver "
            "is new enough for your CuPy's CUDA version, and that CUDA_VISIBLE_DEVICES allows it."
        )
    try:
        for module in ("cupy.cublas", "cupy.cuda.cufft", "cupyx.cusparse", "cupyx.scipy.linalg"):
            importlib.import_module(module)
        _run_a_kernel(cupy)
    except (ImportError, RuntimeError, OSError, cupy.cuda.compiler.CompileException) as error:
        return (
            f"CuPy cannot use the CUDA libraries or compile a kernel ({error}). Install them with "
            'pip install "cupy-cuda12x[ctk]" or "cupy-cuda13x[ctk]", or install the CUDA Toolkit.'
        )
    return None


@functools.cache
def _run_a_kernel(cupy: Any) -> None:
    """It needs NVRTC and CUDA's headers, which no import shows."""
    probe = cupy.ElementwiseKernel("float32 x", "float32 y", "y = x + 1", "sbcpn_xp_probe")
    probe(cupy.zeros(1, "float32")).get()


def available_backends() -> list[str]:
    """The names that ``solve(..., backend=name)`` can use on this machine."""
    return ["numpy"] if _why_no_cupy() else ["numpy", "cupy"]


def backend_named(name: object, home: Backend, product_cost: float = math.inf) -> Backend:
    """The backend that ``name`` means for data held by ``home``.

    ``"auto"`` moves it only if a product with it takes long enough there, in rough seconds.
    """
    if name == "auto":
        name = "cupy" if product_cost >= _WORTH_A_GPU and not _why_no_cupy() else None
    if name is None and home.name == "jax.numpy" and product_cost:
        name = "numpy"  # JAX compiles each operation anew for each new size of a block.
    if name is None or name == home.name:
        return home
    if name == "numpy":
        return HostBackend(home.precision)
    if name != "cupy":
        raise ValueError(f'backend must be "numpy", "cupy", "auto" or None, not {name!r}.')
    if reason := _why_no_cupy():
        raise BackendError(f'backend="cupy" cannot run. {reason} Or pass backend="numpy".')
    from .cuda import CudaBackend

    return CudaBackend(precision=home.precision)
