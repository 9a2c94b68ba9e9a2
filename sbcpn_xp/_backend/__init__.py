"""The only layer that names NumPy's, SciPy's or CuPy's device routines."""

from .base import Array, Backend, HostArray, namespace
from .foreign import is_complex
from .fusion import fused, plus_times
from .host import HostBackend
from .selection import (
    BackendError,
    available_backends,
    backend_named,
    backend_of,
    is_dask,
    is_sparse,
)

__all__ = [
    "Array",
    "Backend",
    "BackendError",
    "HostArray",
    "HostBackend",
    "available_backends",
    "backend_named",
    "backend_of",
    "fused",
    "is_complex",
    "is_dask",
    "is_sparse",
    "namespace",
    "plus_times",
]
