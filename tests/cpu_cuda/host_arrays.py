"""The bytes of the arrays that NumPy makes, counted through its pluggable allocator (NEP 49).

Arithmetic on a vector makes a new one, so this shows work that the host does on the rows. Only
reductions and work in place escape it.
"""

import contextlib
import ctypes
import functools
import sys
from collections import Counter
from ctypes import PYFUNCTYPE, c_char_p, c_size_t, c_void_p, py_object

import numpy as np

# Their places in the table of NumPy's C API.
_SET_HANDLER, _GET_HANDLER = 304, 305
_MALLOC = PYFUNCTYPE(c_void_p, c_void_p, c_size_t)
_CALLOC = PYFUNCTYPE(c_void_p, c_void_p, c_size_t, c_size_t)
_NAME = b"mem_handler"
_open = []


class _Handler(ctypes.Structure):
    _fields_ = (
        ("name_and_version", ctypes.c_char * 128),
        *((name, c_void_p) for name in ("context", "malloc", "calloc", "realloc", "free")),
    )


def _python(name, *types):
    return PYFUNCTYPE(*types)((name, ctypes.pythonapi))


def caller(frame):
    """The innermost line of the package; ``None`` if the bed is standing in for CUDA."""
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        if module.startswith(f"{__package__}."):
            return None
        if module == "sbcpn_xp._backend.memory":  # Its one block is never touched.
            return None
        if module.startswith("sbcpn_xp.") and not module.startswith("sbcpn_xp._backend"):
            return f"{module}:{frame.f_lineno}"
        frame = frame.f_back
    return None


def _note(size):
    if _open and size >= _open[-1][0] and (line := caller(sys._getframe(1).f_back)):
        _open[-1][1][line] += size


@functools.cache
def _counting_handler():
    """NumPy's setter, our handler, and what must outlive every array that it has made."""
    pointer = _python("PyCapsule_GetPointer", c_void_p, py_object, c_char_p)
    table = (c_void_p * (_GET_HANDLER + 1)).from_address(
        pointer(np._core._multiarray_umath._ARRAY_API, None)
    )
    usual = _Handler.from_address(pointer(PYFUNCTYPE(py_object)(table[_GET_HANDLER])(), _NAME))
    malloc, calloc = _MALLOC(usual.malloc), _CALLOC(usual.calloc)
    hooks = (
        _MALLOC(lambda context, size: _note(size) or malloc(context, size)),
        _CALLOC(lambda context, count, size: _note(count * size) or calloc(context, count, size)),
    )
    handler = _Handler.from_buffer_copy(usual)
    handler.malloc, handler.calloc = (ctypes.cast(hook, c_void_p) for hook in hooks)
    new = _python("PyCapsule_New", py_object, c_void_p, c_char_p, c_void_p)
    kept = handler, hooks, _NAME
    _python("Py_IncRef", None, py_object)(kept)
    setter = PYFUNCTYPE(py_object, py_object)(table[_SET_HANDLER])
    return setter, new(ctypes.addressof(handler), _NAME, None)


@contextlib.contextmanager
def counting(least=0):
    """In this thread: the bytes of arrays of at ``least`` that size, by the package's line."""
    set_handler, handler = _counting_handler()
    _open.append((least, Counter()))
    previous = set_handler(handler)
    try:
        yield _open[-1][1]
    finally:
        set_handler(previous)
        _open.pop()
