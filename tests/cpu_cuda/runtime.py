"""CUDA's runtime: two devices, whose memory is the host's and starts as NaN."""

import ctypes

import numpy as np
from cupy_backends.cuda.api import runtime

from .meter import meter
from .native import device, replace

_VERSION = 12090
# By CUDA's codes: the warp's size, the clock, the processors, the memory's clock and bus, the
# compute capability, and the slowdown of float64. They are those of an A100 and an RTX 4090.
DATA_CENTRE = {10: 32, 13: 1_410_000, 16: 108, 36: 1_215_000, 37: 5120, 75: 8, 76: 0, 87: 2}
CONSUMER = {10: 32, 13: 2_520_000, 16: 128, 36: 10_501_000, 37: 384, 75: 8, 76: 9, 87: 64}
attributes = dict(DATA_CENTRE)
# For CUDA's codes of float types.
FLOATS = {runtime.CUDA_R_32F: np.float32, runtime.CUDA_R_64F: np.float64}


def vector(pointer, size, dtype):
    """A view of the device's memory."""
    raw = (ctypes.c_byte * (size * np.dtype(dtype).itemsize)).from_address(pointer)
    return np.frombuffer(raw, dtype) if size else np.empty(0, dtype)


def matrix(pointer, rows, columns, stride, dtype):
    """The same for a matrix that is stored by columns."""
    assert stride >= rows
    entries = vector(pointer, stride * (columns - 1) + rows, dtype)
    return np.ndarray(
        (rows, columns), dtype, entries, 0, (entries.itemsize, stride * entries.itemsize)
    )


def _copy(target, source, size, kind, *_):
    ctypes.memmove(target, source, size)
    if kind == runtime.memcpyHostToDevice:
        meter.upload(size)
    elif kind == runtime.memcpyDeviceToHost:
        meter.download(size)
    else:
        meter.launch("copy")


def _copy_between_devices(target, _, source, __, size, *___):
    _copy(target, source, size, runtime.memcpyDeviceToDevice)


def _fill(pointer, value, size, *_):
    ctypes.memset(pointer, value, size)
    meter.launch("fill")


def install():
    allocate = ctypes.PYFUNCTYPE(ctypes.c_ssize_t, ctypes.c_size_t)(("allocate", device()))

    def pin(size, *_):
        meter.pin(size)
        return allocate(size)

    waits = "streamSynchronize", "deviceSynchronize", "eventSynchronize", "eventRecord"
    ends = "_ensure_context", "eventDestroy", "streamDestroy"
    handles = "eventCreate", "eventCreateWithFlags", "streamCreate", "streamCreateWithFlags"
    denials = "streamIsCapturing", "pointerGetMemoryType", "deviceCanAccessPeer", "eventQuery"
    replace(
        runtime,
        **dict.fromkeys((*waits, *ends), "nothing"),
        **dict.fromkeys(handles, lambda *_: 8),
        **dict.fromkeys(denials, lambda *_: 0),
        **dict.fromkeys(("runtimeGetVersion", "driverGetVersion"), lambda: _VERSION),
        **dict.fromkeys(("memcpy", "memcpyAsync"), _copy),
        **dict.fromkeys(("memcpyPeer", "memcpyPeerAsync"), _copy_between_devices),
        **dict.fromkeys(("memset", "memsetAsync"), _fill),
        **dict.fromkeys(("free", "freeHost"), "release"),
        malloc="allocate",
        hostAlloc=pin,
        getDevice="current_device",
        setDevice="set_device",
        getDeviceCount=lambda: 2,
        _getCUDAMajorVersion=lambda: _VERSION // 1000,
        deviceGetAttribute=lambda attribute, _: attributes.get(attribute, 0),
        getDeviceProperties=lambda _: {"name": b"A CPU under CuPy, not a GPU", "warpSize": 32},
        memGetInfo=lambda: (2**34, 2**34),
    )
