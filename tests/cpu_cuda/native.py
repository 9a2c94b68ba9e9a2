"""Compiling with g++, and replacing the functions by which CuPy's modules call each other."""

import ctypes
import fcntl
import functools
import hashlib
import importlib.util
import os
import re
import subprocess
from pathlib import Path

HERE = Path(__file__).parent
HEADERS = Path(importlib.util.find_spec("cupy").origin).parent / "_core" / "include"
_FLAGS = [
    "-std=c++17",
    "-O1",
    "-w",
    "-fpermissive",
    "-fPIC",
    "-fno-gnu-unique",
    "-U_FORTIFY_SOURCE",
]
_OWN_SOURCES = (HERE / "include" / "device.h").read_text() + (HERE / "device.cpp").read_text()


def digest(text):
    return hashlib.sha256(text.encode()).hexdigest()[:16]


_ROOT = Path(os.getenv("SBCPN_XP_KERNEL_CACHE") or HERE.parents[1] / ".kernels")
CACHE = _ROOT / digest(_OWN_SOURCES + str(_FLAGS))


def built(name, *arguments, source=None):
    """A file of the cache, compiled unless this or another process has done so."""
    target = CACHE / name
    if not target.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with open(f"{target}.lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not target.exists():
                paths = [f"-I{path}" for path in (CACHE, HERE / "include", HEADERS)]
                command = ["g++", *_FLAGS, *paths, *map(str, arguments), "-o", f"{target}.part"]
                run = subprocess.run(command, input=source, capture_output=True, text=True)
                if run.returncode:
                    raise RuntimeError(f"g++ failed on {name}:\n{run.stderr[:3000]}")
                os.replace(f"{target}.part", target)
    return target


@functools.cache
def device():
    """It holds the interpreter's lock, so that one kernel runs at a time."""
    library = built("device.so", "-shared", HERE / "device.cpp")
    return ctypes.PyDLL(library, ctypes.RTLD_GLOBAL)


_TYPES = {
    "int": ctypes.c_int,
    "unsigned int": ctypes.c_uint,
    "size_t": ctypes.c_size_t,
    "intptr_t": ctypes.c_ssize_t,
    "PyObject *": ctypes.py_object,
}
_new_capsule = ctypes.PYFUNCTYPE(ctypes.py_object, *[ctypes.c_void_p] * 3)(
    ("PyCapsule_New", ctypes.pythonapi)
)
# What the capsules point to.
_kept = []


def replace(module, **functions):
    """Cython modules that are imported later get these through ``module.__pyx_capi__``.

    A string names a function of ``device.cpp``, which still works while Python shuts down.
    """
    for name, function in functions.items():
        signature = repr(module.__pyx_capi__[name]).split('"')[1]
        result, parameters = re.fullmatch(r"(.*?) ?\((.*)\)", signature).groups()
        types = [_TYPES[p] for p in parameters.split(", ") if p in _TYPES]
        prototype = ctypes.PYFUNCTYPE(_TYPES[result], *types)
        if isinstance(function, str):
            pointer = function = prototype((function, device()))
        else:
            pointer = prototype(function)
        label = ctypes.create_string_buffer(signature.encode())
        _kept.append((pointer, label))
        module.__pyx_capi__[name] = _new_capsule(ctypes.cast(pointer, ctypes.c_void_p), label, None)
        setattr(module, name, function)
