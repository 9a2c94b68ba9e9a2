"""A test bed on which CuPy's real core, and the kernels that it generates, run on a CPU.

It shows CuPy's semantics and counts its work. It is no GPU: it shows nothing of speed, of streams,
or of CUDA's own libraries, for which NumPy and SciPy stand in.
"""

import functools
import importlib.metadata
import os
import shutil
import sys

from .meter import meter

__all__ = ["install", "meter", "obstacle"]

# The bed leans on this wheel's private names.
_WHEEL = "cupy-cuda12x", "14.3.0"


def obstacle():
    """Why the bed cannot run here, or ``None``."""
    if sys.platform != "linux" or not shutil.which("g++"):
        return "CuPy's test bed needs Linux and g++"
    found = {d.version for d in importlib.metadata.distributions(name=_WHEEL[0])}
    if found != {_WHEEL[1]}:
        return f"CuPy's test bed needs {'=='.join(_WHEEL)}: install the extra 'standin'"
    return None


@functools.cache
def install():
    """Put the bed under CuPy for the rest of this process, and return CuPy."""
    assert "cupy" not in sys.modules, "the bed must be installed before CuPy is imported"
    os.environ["CUPY_ACCELERATORS"] = ""  # CUB would need a device.
    from . import dense, kernels, runtime, sparse

    runtime.install()
    kernels.install_driver()
    dense.install_libraries()
    sparse.install()
    import cupy

    kernels.install_compiler()
    dense.install_routines(cupy)
    return cupy


def dask_setup(worker):
    """Dask calls this in each worker that preloads this module."""
    install()
