"""CUDA's compiler and driver: g++ compiles CuPy's sources, and ``device.cpp`` runs the threads."""

import ctypes
import functools
import re

from cupy_backends.cuda.api import driver

from .meter import meter
from .native import HERE, built, device, digest, replace

# How a kernel's threads must run. ``device.cpp`` has the same numbers.
_ONE_THREAD, _ANY_ORDER, _IN_STEP = range(3)

# Every source that was compiled, and its library. A handle is a place in a list, from 1.
sources, _libraries, _functions = [], [], []


@functools.cache
def _header():
    built("device.h.gch", "-x", "c++-header", HERE / "include" / "device.h")
    return "device.h"


def _compiled(source):
    body = re.sub(
        r"#include [<\"]cupy/(complex|carray|atomics|math_constants)\.\w+[>\"]", "", source
    )
    body = re.sub(r"extern (__shared__ \w+ \w+)\[\]", r"\1[4096]", body)
    for name in re.findall(r"__global__\s+void\s+(\w+)\s*\(", source):
        body += f'\nextern "C" void run_{name}(void** values) {{ call({name}, values); }}'
    options = "-shared", "-include", _header(), "-x", "c++", "-"
    return ctypes.CDLL(built(f"{digest(source)}.so", *options, source=body))


def _function(module, name):
    source = sources[module - 1]
    if re.search("__syncthreads|__syncwarp|__shfl", source):
        order = _IN_STEP
    else:  # A loop over a grid of one thread visits all entries.
        order = _ONE_THREAD if "CUPY_FOR" in source and "atomic" not in source else _ANY_ORDER
    # CuPy compiles with -ftz, which flushes float32's subnormal numbers to zero.
    flushes = "float" in source and not re.search("typedef double|CArray<double", source)
    entry = ctypes.cast(getattr(_libraries[module - 1], f"run_{name}"), ctypes.c_void_p)
    _functions.append((name, entry, order, flushes))
    return len(_functions)


def _launch(
    function, blocks, blocks_y, blocks_z, threads, threads_y, threads_z, _, __, values, ___
):
    assert blocks_y == blocks_z == threads_y == threads_z == 1
    name, entry, order, flushes = _functions[function - 1]
    meter.launch(name)
    device().launch(entry, ctypes.c_void_p(values), blocks, threads, order, flushes)


def install_driver():
    replace(
        driver,
        moduleLoadData=int,
        moduleGetFunction=_function,
        moduleUnload="nothing",
        launchKernel=_launch,
        ctxGetCurrent=lambda: 1,
    )


def install_compiler():
    from cupy.cuda import compiler, function

    def compile_module(source, *_, **__):
        library, module = _compiled(source), function.Module()
        sources.append(source)
        _libraries.append(library)
        module.load(str(len(sources)).encode())
        return module

    compiler._compile_module_with_cache = compile_module
