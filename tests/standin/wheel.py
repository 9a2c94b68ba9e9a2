"""The real wheel's names and signatures, read in a process where nothing replaces it."""

import ast
import functools
import importlib.util
import inspect
import json
import subprocess
import sys
from pathlib import Path


def _parameters(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    variadic = any(p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL) for p in parameters)
    return None if variadic else [p.name for p in parameters]


def _describe():
    import array_api_compat.cupy
    import cupy
    import cupyx.scipy.fft
    import cupyx.scipy.sparse

    owners = {
        "cupy": cupy,
        "cupy.add": cupy.add,
        "cupy.cuda": cupy.cuda,
        "cupy.cuda.Device": cupy.cuda.Device,
        "cupy.cuda.memory": cupy.cuda.memory,
        "cupy.cuda.runtime": cupy.cuda.runtime,
        "cupy.fft": cupy.fft,
        "cupy.linalg": cupy.linalg,
        "cupy.ndarray": cupy.ndarray,
        "cupyx": cupyx,
        "cupyx.scipy": cupyx.scipy,
        "cupyx.scipy.fft": cupyx.scipy.fft,
        "cupyx.scipy.sparse": cupyx.scipy.sparse,
        "xp": array_api_compat.cupy,
        "xp.linalg": array_api_compat.cupy.linalg,
    }
    names = {
        label: {name: _parameters(inspect.getattr_static(owner, name, None)) for name in dir(owner)}
        for label, owner in owners.items()
    }
    names["cupyx.scipy"] |= dict.fromkeys(cupyx.scipy._submodules)
    # This module cannot be imported without cuBLAS, so its source is read.
    root = Path(cupy.__file__).parents[1]
    source = ast.parse((root / "cupyx/scipy/linalg/_solve_triangular.py").read_text())
    functions = [node for node in source.body if isinstance(node, ast.FunctionDef)]
    names["cupyx.scipy.linalg"] = {f.name: [a.arg for a in f.args.args] for f in functions}
    try:
        has_gpu = cupy.is_available()
    except RuntimeError:
        has_gpu = False
    return {"root": str(root), "version": cupy.__version__, "has_gpu": has_gpu, "names": names}


@functools.cache
def wheel():
    """The wheel's folder, version and names, and whether it has a GPU; None if not installed."""
    if "cupy" not in sys.modules and importlib.util.find_spec("cupy") is None:
        return None
    run = subprocess.run([sys.executable, "-P", __file__], capture_output=True, check=True)
    return json.loads(run.stdout)


if __name__ == "__main__":
    print(json.dumps(_describe()))
