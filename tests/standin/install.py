"""Puts the stand-in into ``sys.modules``, with only the names that the real wheel has."""

import functools
import importlib
import math
import sys
import types

import numpy as np
import scipy.fft

from . import libraries
from .array import Device, OutOfMemoryError, array, asarray, ndarray, on_device
from .wheel import wheel

# Functions that must read a result back to size their output.
_SYNCS = {"nonzero": 1, "flatnonzero": 1, "unique": 1, "bincount": 2, "repeat": 1, "eigvalsh": 1}
# Functions that CuPy runs on the host, on types and shapes.
_ON_HOST = {"isscalar", "issubdtype", "isdtype", "can_cast", "broadcast_shapes"}


def _module(name, folder=False, **members):
    module = sys.modules[name] = types.ModuleType(name)
    module.__path__ = [f"{wheel()['root']}/{name.replace('.', '/')}"] if folder else []
    module.__spec__ = importlib.machinery.ModuleSpec(name, None, is_package=True)
    vars(module).update(members)
    parent, _, child = name.rpartition(".")
    if parent:
        setattr(sys.modules[parent], child, module)
    return module


def _mirror(label, source):
    """Those members of a NumPy module that CuPy's has too."""
    members = {}
    for name, parameters in wheel()["names"][label].items():
        value = vars(source).get(name)
        if name.startswith("_") or value is None or isinstance(value, types.ModuleType):
            continue
        plain = isinstance(value, type) or not callable(value) or name in _ON_HOST
        if not plain and hasattr(value, "__name__"):
            value = on_device(value, _SYNCS.get(name, 0), parameters)
        members[name] = value
    return members


def _dtypes(function):
    return lambda *items: function(*(x.dtype if isinstance(x, ndarray) else x for x in items))


def _unused(*_, **__):
    return None


def _install_cupy():
    members = _mirror("cupy", np) | {"ndarray": ndarray, "array": array, "asarray": asarray}
    members |= {name: _dtypes(getattr(np, name)) for name in ("promote_types", "result_type")}
    members["add"].at = on_device(np.add.at)
    kernels = {"ElementwiseKernel": libraries.ElementwiseKernel, "ReductionKernel": _unused}
    cupy = _module("cupy", **members, **kernels, __all__=[*members], is_available=lambda: True)
    cupy.__version__ = wheel()["version"]
    linalg = _mirror("cupy.linalg", np.linalg) | {"cholesky": libraries.cholesky}
    _module("cupy.linalg", **linalg, __all__=[*linalg])
    _module("cupy.fft", **_mirror("cupy.fft", np.fft))
    _module("cupy.fft._fft", _cook_shape=lambda x, *_: x)
    _module("cupy.cublas")
    _module("cupy.exceptions", AxisError=np.exceptions.AxisError)
    _module(
        "cupy._util",
        BF16=None,
        is_shutting_down=sys.is_finalizing,
        memoize=lambda **_: functools.cache,
    )
    _module("cupy._core", **kernels, RawModule=_unused, RawKernel=_unused, ndarray=ndarray)
    _module("cupy._core.core", ndarray=ndarray)
    _module("cupy._core.internal", prod=math.prod)
    _module("cupy._core._scalar", get_typename=str)
    _module("cupy._core._dtype", get_dtype=np.dtype, to_cuda_dtype=lambda dtype, **_: dtype.name)
    _module("cupy._creation", basic=cupy)
    _module("cupy.cuda", Device=Device, Stream=type("Stream", (), {}))
    _module("cupy.cuda.device", Device=Device, get_cusparse_handle=_unused)
    _module("cupy.cuda.stream")
    _module("cupy.cuda.memory", OutOfMemoryError=OutOfMemoryError)
    runtime = _module("cupy.cuda.runtime", is_hip=False, CUDA_R_16F="float16")
    runtime.getDeviceProperties = lambda _: {"name": b"Host stand-in, not a GPU"}
    runtime.runtimeGetVersion = lambda: 0
    for name in ("cupy_backends", "cupy_backends.cuda"):
        _module(name)
    _module("cupy_backends.cuda.api", runtime=runtime, driver=None)
    _module("cupy_backends.cuda.libs", cusparse=libraries.Cusparse())


def _install_cupyx():
    _module("cupyx", folder=True, errstate=libraries.errstate)
    _module("cupyx.scipy", folder=True)
    parameters = wheel()["names"]["cupyx.scipy.linalg"]["solve_triangular"]
    _module(
        "cupyx.scipy.linalg", solve_triangular=on_device(libraries.solve_triangular, 0, parameters)
    )
    fft = _module("cupyx.scipy.fft", folder=True)
    transforms = {name: on_device(getattr(scipy.fft, name)) for name in ("fft", "ifft")}
    _module(
        "cupyx.scipy.fft._fft",
        **transforms,
        _scipy_fft=scipy.fft,
        _implements=lambda _: lambda f: f,
    )
    fft.dct = importlib.import_module("cupyx.scipy.fft._realtransforms").dct
    importlib.import_module("cupyx.scipy.sparse")


@functools.cache
def install():
    """Replace CuPy for the rest of this process, and return the replacement."""
    families = ("cupy", "cupyx", "cupy_backends")
    for name in [name for name in sys.modules if name.partition(".")[0] in families]:
        del sys.modules[name]
    _install_cupy()
    _install_cupyx()
    return sys.modules["cupy"]
