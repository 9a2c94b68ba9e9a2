"""Which backend holds some data, and which one a name means."""

from __future__ import annotations

import functools
import importlib
import itertools
import math
import os
import sys
from pathlib import Path
from typing import Any

import array_api_compat
import numpy as np
import scipy.sparse

from .base import Backend, namespace
from .host import HostBackend

_INSTALL = "Install the extra for your CUDA version: sbcpn_xp[cuda12] or sbcpn_xp[cuda13]."
_LIBRARIES = (
    "cupy.cublas",
    "cupy.cuda.cufft",
    "cupyx.cusolver",
    "cupyx.cusparse",
    "cupyx.scipy.linalg",
)
# A solve takes some forty products, beside which a GPU needs 10 ms for launches and the time of
# three products for the transfer. From here on that is under half of the host's time.
_WORTH_A_GPU = 1e-3
# A machine's first job also compiles kernels for up to 17 s, which those products must repay.
_WORTH_COMPILING = 0.4
# The most files of CuPy's cache that are searched for our kernels.
_MOST_SEARCHED = 2000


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
        for module in _LIBRARIES:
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
    """NVRTC, CUDA's headers, cuBLAS and cuSOLVER are loaded by their first use, not by import."""
    probe = cupy.ElementwiseKernel("float32 x", "float32 y", "y = x + 1", "sbcpn_xp_probe")
    ones = probe(cupy.zeros((2, 2), "float32"))
    cupy.linalg.cholesky(ones @ ones + cupy.eye(2, dtype="float32")).get()


def _has_compiled() -> bool:
    """Whether CuPy's cache on disk holds a solver's kernels. Each has its name in its file."""
    # Path.expanduser raises for a user without a home, as in many containers.
    cache = Path(os.path.expanduser(os.environ.get("CUPY_CACHE_DIR", "~/.cupy/kernel_cache")))
    try:
        files = itertools.islice(cache.glob("*.cubin"), _MOST_SEARCHED)
        return any(b"sbcpn_xp_gather" in file.read_bytes() for file in files)
    except OSError:
        return False


def _repays_a_gpu(product_cost: float) -> bool:
    is_large = product_cost >= _WORTH_COMPILING or (
        product_cost >= _WORTH_A_GPU and _has_compiled()
    )
    return is_large and not _why_no_cupy()


def available_backends() -> list[str]:
    """The names that ``solve(..., backend=name)`` can use on this machine."""
    return ["numpy"] if _why_no_cupy() else ["numpy", "cupy"]


def backend_named(name: object, home: Backend, product_cost: float = math.inf) -> Backend:
    """The backend that ``name`` means for data held by ``home``.

    ``"auto"`` moves it only if a product with it takes long enough there, in rough seconds.
    """
    if name == "auto":
        name = "cupy" if _repays_a_gpu(product_cost) else None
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
