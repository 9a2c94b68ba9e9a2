"""Calls into users' code, which may work only on the host or return the wrong thing."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .base import Array, Backend, namespace
from .host import HostBackend


class ComplexResult(TypeError):
    """A function of real vectors returned imaginary parts that are more than rounding."""


def is_complex(value: Any) -> bool:
    if isinstance(value, list | tuple):
        try:
            value = np.asarray(value)
        except (TypeError, ValueError):  # The usual checks name the fault.
            return False
    dtype = getattr(value, "dtype", None)
    return getattr(dtype, "kind", None) in ("c", None) and "complex" in str(dtype)


def _real_part(name: str, result: Array) -> Array:
    xp = namespace(result)
    real, imaginary = xp.real(result), xp.imag(result)
    # A real filter applied by FFTs leaves about this much, if it works in single precision.
    if xp.max(xp.abs(imaginary)) > 1e-5 * xp.max(xp.abs(real)):
        raise ComplexResult(f"{name} returned complex values for a real x. Pass a complex x0.")
    return real


def _host_only(backend: Backend, name: str, symptom: str) -> TypeError:
    return TypeError(
        f"{name} does not work on {backend}: {symptom}. Write it with the array API and keep "
        f'its data on that device, or pass backend="numpy".'
    )


def call_on(
    backend: Backend, name: str, function: Callable[..., Any], *vectors: Array, size: int | None
) -> Array:
    """``function(*vectors)`` as a vector of ``size`` floats, or as it comes if that is ``None``.

    Both sides get copies, so the function may write to its arguments or reuse its output.
    """
    on_host = isinstance(backend, HostBackend)
    try:
        result = function(*(backend.copy(vector) for vector in vectors))
    except (TypeError, ValueError, RuntimeError) as error:
        if on_host:
            raise
        raise _host_only(backend, name, f"it raised {error!r}") from error
    if size is None:
        return result
    if not (on_host or backend.owns(result)):
        raise _host_only(backend, name, f"it returned a {type(result).__name__} from elsewhere")
    if is_complex(result):
        result = _real_part(name, result)
    result = backend.asarray(result)
    if tuple(result.shape) not in ((size,), (size, 1)):
        raise ValueError(f"{name} returned shape {tuple(result.shape)}; it must return ({size},).")
    return backend.copy(backend.xp.reshape(result, (size,)))
