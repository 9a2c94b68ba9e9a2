"""Checks of arguments. Each error names the argument and the remedy."""

from __future__ import annotations

import importlib
import math
import numbers
from types import ModuleType
from typing import Any

import array_api_compat
import numpy as np

from ._backend import (
    Array,
    Backend,
    HostArray,
    HostBackend,
    backend_of,
    is_complex,
    is_dask,
    is_sparse,
)
from ._containers import unwrapped, without_empty_mask


def number(
    name: str,
    value: Any,
    *,
    at_least: float = -math.inf,
    above: float = -math.inf,
    at_most: float = math.inf,
    below: float = math.inf,
) -> float:
    """``value`` as a finite Python float within the limits."""
    is_real = isinstance(value, numbers.Real) or (
        getattr(value, "shape", None) == () and "float" in str(value.dtype)
    )
    if isinstance(value, bool) or not is_real:
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    result = float(value)
    if not (at_least <= result <= at_most and above < result < below):
        limits = {"at least": at_least, "above": above, "at most": at_most, "below": below}
        wanted = "".join(f", {w} {limit:g}" for w, limit in limits.items() if math.isfinite(limit))
        raise ValueError(f"{name} must be a finite number{wanted}; got {result:g}.")
    return result


def integer(name: str, value: Any, at_least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < at_least:
        raise ValueError(f"{name} must be at least {at_least}; got {value}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def set_number(settings: object, name: str, optional: bool = False, **limits: float) -> None:
    """Check a field of a frozen dataclass, and store it as a Python float.

    NumPy's scalars would promote float32 arrays, and other libraries refuse them.
    """
    value = getattr(settings, name)
    if not (optional and value is None):
        object.__setattr__(settings, name, number(name, value, **limits))


def instance(name: str, value: object, kind: type, example: str) -> None:
    if isinstance(value, type) and issubclass(value, kind):
        raise TypeError(f"{name} is the class {value.__name__}; pass an instance, like {example}.")
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be an object like {example}; got {value!r:.80}.")


def real_dtype(name: str, dtype: object) -> None:
    kind = getattr(dtype, "kind", None) or ("c" if "complex" in str(dtype) else "f")
    if kind == "c":
        raise TypeError(
            f"{name} is complex. Pass real numbers: only a LinearModel's A, b and offset, and x0, "
            "may be complex."
        )
    if kind not in "fiub":
        raise TypeError(f"{name} holds {dtype} values. Convert it to numbers.")


def real_array(name: str, value: Any) -> Array:
    """``value`` as a dense real array, left in its own library if that follows the array API."""
    if type(value) is np.ndarray and value.dtype.kind == "f":
        return value
    value = numeric_array(name, value)
    real_dtype(name, value.dtype)
    return value


def numeric_array(name: str, value: Any) -> Array:
    """The same, but it may be complex."""
    _refuse_mask(name, value)
    value = unwrapped(value)
    if is_sparse(value):
        raise TypeError(f"{name} is sparse. Pass it as a dense array: {name}.toarray().")
    if is_dask(value):
        value = value.compute()
    if isinstance(value, np.ndarray | np.generic) or not array_api_compat.is_array_api_obj(value):
        try:
            value = np.asanyarray(value)
            if value.dtype == object:
                value = value.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be a regular array of real numbers ({error}).") from None
        # A Dask array, or a file's variable, shows its mask only now.
        _refuse_mask(name, without_empty_mask(value))
        value = np.asarray(value)
    if not is_complex(value):
        real_dtype(name, value.dtype)
    return value


def _refuse_mask(name: str, value: Any) -> None:
    if isinstance(value, np.ma.MaskedArray):
        raise TypeError(f"{name} is a masked array. Fill or drop its masked entries first.")


def vector(name: str, value: Any, size: int, per: str, backend: Backend) -> Array:
    """``value`` as ``size`` finite floats on ``backend``. A column counts as a vector."""
    return table(name, value, size, None, per, backend)


def table(name: str, value: Any, size: int, width: int | None, per: str, backend: Backend) -> Array:
    """The same with ``size`` rows of ``width`` floats; a vector if that is ``None``."""
    array, shape = real_array(name, value), (size,) if width is None else (size, width)
    holder = backend_of(array)
    if not (isinstance(holder, HostBackend) or holder.same_place(backend)):
        raise ValueError(
            f"{name} is held by {holder}, but the problem's data by {backend}. "
            "Put both on one device."
        )
    if tuple(array.shape) not in (shape, (size, width or 1)):
        wanted = f"{size} values" if width is None else f"{size} rows of {width} values"
        raise ValueError(
            f"{name} has shape {tuple(array.shape)}; pass {wanted}, one for each {per}."
        )
    with backend.running():
        array = backend.xp.reshape(backend.asarray(array), shape)
        if backend.count(backend.xp.isfinite(array)) < math.prod(shape):
            raise not_finite(name, backend)
    return array


def not_finite(name: str, backend: Backend) -> ValueError:
    return ValueError(
        f"{name} holds NaN or infinity, or values too large for {backend.precision}. "
        "Drop, impute or rescale them."
    )


def parameter(name: str, value: Any) -> HostArray:
    """A scalar or vector setting as a read-only host copy. Infinity is allowed; NaN is not."""
    array = np.array(HostBackend().asarray(real_array(name, value)))
    if array.ndim > 1:
        raise ValueError(f"{name} has shape {array.shape}; pass a number or a vector.")
    if np.isnan(array).any():
        raise ValueError(f"{name} holds NaN. Replace it with a number.")
    array.flags.writeable = False
    return array


def optional_package(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}. Install the extra: sbcpn_xp[{extra}]."
        ) from error
