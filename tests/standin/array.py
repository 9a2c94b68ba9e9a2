"""A device array that wraps a NumPy array, refuses what CuPy refuses, and counts what is dear."""

import contextlib
import operator
import threading
import types

import numpy as np

from .wheel import wheel


class OutOfMemoryError(MemoryError):
    pass


class _Machine(threading.local):
    def __init__(self):
        self.device, self.checks_linalg, self.largest_array = 0, False, np.inf
        self.calls = self.syncs = self.uploaded = 0

    @contextlib.contextmanager
    def counting(self):
        """The array calls, syncs and uploaded bytes of a ``with`` block."""
        names = "calls", "syncs", "uploaded"
        before, counts = [getattr(self, name) for name in names], types.SimpleNamespace()
        yield counts
        for name, old in zip(names, before, strict=True):
            setattr(counts, name, getattr(self, name) - old)


gpu = _Machine()


class Device:
    def __init__(self, device=None):
        self.id, self._outer = gpu.device if device is None else getattr(device, "id", device), []

    def __enter__(self):
        self._outer.append(gpu.device)
        gpu.device = self.id
        return self

    def __exit__(self, *_):
        gpu.device = self._outer.pop()

    def __eq__(self, other):
        return isinstance(other, Device) and other.id == self.id

    def synchronize(self):
        gpu.syncs += 1


def unwrap(x):
    if isinstance(x, ndarray):
        if x._device != gpu.device:
            raise ValueError(f"The array is on GPU {x._device}, but GPU {gpu.device} is current.")
        return x._host
    if isinstance(x, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    return type(x)(unwrap(item) for item in x) if type(x) in (tuple, list) else x


def wrap(x):
    if isinstance(x, np.ndarray | np.generic):
        return ndarray(np.asarray(x))
    return tuple(wrap(item) for item in x) if isinstance(x, tuple | list) else x


def on_device(function, syncs=0, parameters=None):
    """NumPy's ``function`` on device arrays, with only the keywords that CuPy's has."""

    def call(*args, **kwargs):
        if parameters is not None and (len(args) > len(parameters) or set(kwargs) - {*parameters}):
            raise TypeError(f"CuPy's {function.__name__} takes only {parameters}")
        gpu.calls, gpu.syncs = gpu.calls + 1, gpu.syncs + syncs
        with np.errstate(all="ignore"):
            return wrap(function(*unwrap(args), **{k: unwrap(v) for k, v in kwargs.items()}))

    call.__name__, call.__doc__ = function.__name__, ""
    return call


def _masks(key):
    parts = key if isinstance(key, tuple) else (key,)
    return sum(isinstance(part, ndarray) and part.dtype == bool for part in parts)


class ndarray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, host):
        if host.nbytes > gpu.largest_array:
            raise OutOfMemoryError(f"Out of memory allocating {host.nbytes} bytes")
        self._host, self._device = host, gpu.device

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def __getattr__(self, name):
        if name.startswith("_") or name not in wheel()["names"]["cupy.ndarray"]:
            raise AttributeError(f"CuPy's ndarray has no attribute {name!r}")
        if name in ("T", "real", "imag"):
            return wrap(getattr(unwrap(self), name))
        if not callable(value := getattr(self._host, name)):
            return value
        method = on_device(getattr(np.ndarray, name), syncs=int(name == "nonzero"))
        return lambda *args, **kwargs: method(self, *args, **kwargs)

    @property
    def device(self):
        return Device(self._device)

    @property
    def data(self):
        assert self._host.flags.forc, "a library routine would misread this strided memory"
        return types.SimpleNamespace(ptr=self._host)

    def get(self, stream=None):
        gpu.syncs += 1
        return self._host.copy()

    def item(self):
        return self.get().item()

    def tolist(self):
        return self.get().tolist()

    def __float__(self):
        return float(self.get())

    def __int__(self):
        return int(self.get())

    def __bool__(self):
        return bool(self.get())

    def __repr__(self):
        return repr(self.get())

    def __len__(self):
        return len(self._host)

    # An index out of range raises here, where CuPy would wrap it silently.
    def __getitem__(self, key):
        return on_device(operator.getitem, _masks(key))(self, key)

    def __setitem__(self, key, value):
        on_device(operator.setitem, _masks(key))(self, key, value)


def _operator(name):
    method = on_device(getattr(np.ndarray, name))

    def apply(self, *other):
        if other and not isinstance(other[0], ndarray | np.ndarray) and not np.isscalar(other[0]):
            return NotImplemented
        return method(self, *other)

    return apply


for _stem in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or"):
    for _side in ("", "r", "i"):
        setattr(ndarray, f"__{_side}{_stem}__", _operator(f"__{_side}{_stem}__"))
for _stem in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"):
    setattr(ndarray, f"__{_stem}__", _operator(f"__{_stem}__"))


def array(x, dtype=None, copy=True, order="K"):
    if isinstance(x, ndarray):
        kept = not copy and x._device == gpu.device and (dtype is None or dtype == x.dtype)
        return x if kept else ndarray(np.array(x._host, dtype, order=order))
    uploaded = ndarray(np.array(x, dtype, order=order))
    gpu.uploaded += uploaded.nbytes
    return uploaded


def asarray(x, dtype=None, order=None):
    return array(x, dtype, copy=None, order=order or "K")
