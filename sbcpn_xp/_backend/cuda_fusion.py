"""Traces a ``fused`` function into one of CuPy's elementwise kernels.

``cupy.fuse`` does not serve: it takes no objects, and Python's floats would widen float32.
"""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import cupy
import numpy as np

from .base import _NAMESPACES, Backend
from .fusion import FUSERS


class _Value:
    """A variable of the kernel's code, of the float type ``T`` or else a flag."""

    __array_ufunc__ = None
    dtype = "T"

    def __init__(self, lines: list[str], name: str, is_flag: bool) -> None:
        self.lines, self.name, self.is_flag = lines, name, is_flag

    def __bool__(self) -> bool:
        raise TypeError("A fused function cannot branch on the value of an array or a float.")


def _code(operand: Any) -> str:
    if isinstance(operand, _Value):
        return operand.name
    return f"T({float(operand)!r})".replace("inf", "CUDART_INF")


def _operation(template: str, is_flag: bool = False) -> Callable[..., _Value]:
    def apply(*operands: Any) -> _Value:
        lines = next(operand.lines for operand in operands if isinstance(operand, _Value))
        name, code = f"v{len(lines)}", template.format(*map(_code, operands))
        lines.append(f"const {'bool' if is_flag else 'T'} {name} = {code};")
        return _Value(lines, name, is_flag)

    return apply


_ARITHMETIC = {"add": "+", "sub": "-", "mul": "*", "truediv": "/"}
_LOGIC = {
    "lt": "<",
    "le": "<=",
    "gt": ">",
    "ge": ">=",
    "eq": "==",
    "ne": "!=",
    "and": "&&",
    "or": "||",
}
for _name, _sign in (_ARITHMETIC | _LOGIC).items():
    setattr(_Value, f"__{_name}__", _operation(f"{{0}} {_sign} {{1}}", _name in _LOGIC))
for _name, _template in {
    **{f"r{name}": f"{{1}} {sign} {{0}}" for name, sign in _ARITHMETIC.items()},
    "neg": "-{0}",
    "pow": "pow({0}, {1})",
    "invert": "!{0}",
}.items():
    setattr(_Value, f"__{_name}__", _operation(_template, _name == "invert"))

_NAMESPACES[_Value] = _SYMBOLIC = SimpleNamespace(
    **{
        name: _operation(name + "({0})")
        for name in ("exp", "expm1", "log", "log1p", "sqrt", "tanh")
    },
    **{name: _operation(name + "({0})", True) for name in ("isinf", "isfinite")},
    abs=_operation("fabs({0})"),
    square=_operation("{0} * {0}"),
    copysign=_operation("copysign({0}, {1})"),
    # As in NumPy, a NaN wins.
    maximum=_operation("{0} > {1} || isnan({0}) ? {0} : {1}"),
    minimum=_operation("{0} < {1} || isnan({0}) ? {0} : {1}"),
    where=_operation("{0} ? {1} : {2}"),
    astype=lambda x, _: _operation("{0}")(x),
    full_like=_operation("{1}"),
    ones_like=_operation("1"),
    zeros_like=_operation("0"),
)


def _symbolic_backend(precision: str) -> Backend:
    backend = Backend(np, None, precision)
    backend.xp = _SYMBOLIC
    return backend


def _operands(thing: Any) -> tuple[str, ...] | None:
    """The attributes to trace; ``None`` for an object that may do anything, as a user's may."""
    if not type(thing).__module__.startswith("sbcpn_xp."):
        return None
    if dataclasses.is_dataclass(thing) and not hasattr(thing, "_operands"):
        return tuple(field.name for field in dataclasses.fields(thing))
    return getattr(thing, "_operands", None)


class _Untraceable(Exception):
    pass


def _flatten(thing: Any, inputs: list[Any]) -> Any:
    """Gathers the kernel's ``inputs``, and returns all else that its code depends on."""
    if isinstance(thing, cupy.ndarray | float):
        inputs.append(thing)
        return getattr(thing, "dtype", float)
    if thing is None or isinstance(thing, bool | int | str):
        return thing
    if isinstance(thing, Backend):
        return thing.precision
    if (names := _operands(thing)) is None:
        raise _Untraceable
    return type(thing), *(_flatten(getattr(thing, name), inputs) for name in names)


class _Kernel:
    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...], real: str) -> None:
        self._lines: list[str] = []
        self._inputs: list[_Value] = []
        self._real, self._parameters = real, list[str]()
        found = function(*map(self._traced, arguments))
        results = found if isinstance(found, tuple) else (found,)
        # A function may hand its argument back, which needs no launch.
        self._passed = next((i for i, v in enumerate(self._inputs) if v is found), None)
        outputs = [f"{'bool' if v.is_flag else real} out{i}" for i, v in enumerate(results)]
        writes = [f"out{i} = {value.name};" for i, value in enumerate(results)]
        self._kernel = cupy.ElementwiseKernel(
            ", ".join(self._parameters),
            ", ".join(outputs),
            "\n".join(
                [f"typedef {'float' if real == 'float32' else 'double'} T;", *self._lines, *writes]
            ),
            f"sbcpn_xp_{function.__name__.strip('_')}",
            preamble="#include <cupy/math_constants.h>",
        )

    def _traced(self, thing: Any) -> Any:
        if isinstance(thing, cupy.ndarray | float):
            kind = str(getattr(thing, "dtype", self._real))
            self._parameters.append(f"{kind} in{len(self._inputs)}")
            self._inputs.append(_Value(self._lines, f"in{len(self._inputs)}", kind == "bool"))
            return self._inputs[-1]
        if thing is None or isinstance(thing, bool | int | str):
            return thing
        if isinstance(thing, Backend):
            return _symbolic_backend(thing.precision)
        twin = copy.copy(thing)
        vars(twin).update({n: self._traced(getattr(thing, n)) for n in _operands(thing) or ()})
        return twin

    def __call__(self, inputs: list[Any]) -> Any:
        return self._kernel(*inputs) if self._passed is None else inputs[self._passed]


_KERNELS: dict[tuple[Any, ...], _Kernel] = {}


def _run(function: Callable[..., Any], arguments: tuple[Any, ...], dtype: Any) -> Any:
    inputs: list[Any] = []
    try:
        key = function, *(_flatten(argument, inputs) for argument in arguments)
    except _Untraceable:
        return function(*arguments)
    if key not in _KERNELS:
        _KERNELS[key] = _Kernel(function, arguments, str(dtype))
    return _KERNELS[key](inputs)


FUSERS[cupy.ndarray] = _run
