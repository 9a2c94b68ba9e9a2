"""Traces a ``fused`` function into one of CuPy's elementwise kernels.

``cupy.fuse`` does not serve: it takes no objects, and Python's floats would widen float32.

A function that sums within groups gets one thread for each group of each of a batch's rows. Each
sum is a loop over the group's members, and so is the writing of the results. Every loop repeats the
members' code so far, and the compiler drops what that loop does not use.
"""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import cupy
import numpy as np

from .base import _NAMESPACES, Backend
from .fusion import FUSERS

# One thread walks a whole group, so a larger one would take longer than the launches saved.
_LARGEST_GROUP = 128


class _Value:
    """A variable of the kernel's code, of the float type ``T`` or else a flag."""

    __array_ufunc__ = None
    dtype = "T"

    def __init__(self, lines: list[str], name: str, is_flag: bool) -> None:
        # The code that it belongs to: the thread's own, or its group's ``_MemberLines``.
        self.lines, self.name, self.is_flag = lines, name, is_flag

    def __bool__(self) -> bool:
        raise TypeError("A fused function cannot branch on the value of an array or a float.")


class _MemberLines(list[str]):
    """The code for the member ``j`` of a thread's group."""

    def loop(self, last: str) -> str:
        head = "for (ptrdiff_t k = starts[g]; k < starts[g + 1]; ++k) {"
        return "\n".join([head, "const ptrdiff_t j = members[k];", *self, last, "}"])


def _declared(lines: list[str], code: str, is_flag: bool) -> _Value:
    name = f"{'m' if isinstance(lines, _MemberLines) else 'v'}{len(lines)}"
    lines.append(f"const {'bool' if is_flag else 'T'} {name} = {code};")
    return _Value(lines, name, is_flag)


def _code(operand: Any) -> str:
    if isinstance(operand, _Value):
        return operand.name
    return f"T({float(operand)!r})".replace("inf", "CUDART_INF")


def _operation(template: str, is_flag: bool = False) -> Callable[..., _Value]:
    def apply(*operands: Any) -> _Value:
        owners = [operand.lines for operand in operands if isinstance(operand, _Value)]
        lines = next((lines for lines in owners if isinstance(lines, _MemberLines)), owners[0])
        return _declared(lines, template.format(*map(_code, operands)), is_flag)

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


def _flatten(thing: Any, inputs: list[Any], groups: list[Any]) -> Any:
    """Gathers the kernel's ``inputs`` and ``groups``, and returns all else that its code needs."""
    if hasattr(thing, "membership"):
        groups.append(thing)
        return type(thing)
    if isinstance(thing, cupy.ndarray | float):
        inputs.append(thing)
        return getattr(thing, "dtype", float)
    if thing is None or isinstance(thing, bool | int | str):
        return thing
    if isinstance(thing, Backend):
        return thing.precision
    if (names := _operands(thing)) is None:
        raise _Untraceable
    return type(thing), *(_flatten(getattr(thing, name), inputs, groups) for name in names)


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
        self._compile(function, outputs, writes)

    def _compile(self, function: Callable[..., Any], outputs: list[str], writes: list[str]) -> None:
        real = self._real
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


class _GroupKernel(_Kernel):
    """Its arrays are scalars, or have an entry for each group, or one for each coordinate.

    For a batch they may also have a row for each point, with the scalars as columns.
    """

    def __init__(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], real: str, groups: Any
    ) -> None:
        self._lines, self._members = (
            ["const ptrdiff_t row = i / count, g = i % count;"],
            _MemberLines(),
        )
        self._real, self._parameters, self._groups = real, [], groups
        found = function(*map(self._traced, arguments))
        results = found if isinstance(found, tuple) else (found,)
        self._parameters += ["raw int64 starts", "raw int64 members", "int64 count", "int64 width"]
        # The type of each result, and whether it has an entry for each coordinate.
        self._results = [("bool" if v.is_flag else real, v.lines is self._members) for v in results]
        outputs = [f"raw {kind} out{k}" for k, (kind, _) in enumerate(self._results)]
        writes = [
            f"out{k}[{'row * width + j' if v.lines is self._members else 'i'}] = {v.name};"
            for k, v in enumerate(results)
        ]
        self._compile(function, outputs, [self._members.loop("\n".join(writes))])

    def _traced(self, thing: Any) -> Any:
        if hasattr(thing, "membership"):
            twin = copy.copy(thing)
            vars(twin).update(sums=self._sums, spread=self._spread, first=self._first)
            twin.backend = _symbolic_backend(self._real)
            return twin
        if not isinstance(thing, cupy.ndarray | float):
            return super()._traced(thing)
        kind, name = str(getattr(thing, "dtype", self._real)), f"in{len(self._parameters)}"
        place = None if isinstance(thing, float) else _place(thing.shape, self._groups)
        self._parameters.append(f"{'raw ' * bool(place)}{kind} {name}")
        lines = self._members if place and place.endswith("j") else self._lines
        return _declared(lines, f"{name}[{place}]" if place else name, kind == "bool")

    def _reduced(self, value: _Value, statement: str) -> _Value:
        name = f"s{len(self._lines)}"
        loop = self._members.loop(statement.format(name, value.name))
        self._lines.append(f"T {name} = 0;\n{loop}")
        return _Value(self._lines, name, False)

    def _sums(self, value: _Value) -> _Value:
        return self._reduced(value, "{0} += {1};")

    def _first(self, value: _Value) -> _Value:
        return self._reduced(value, "{0} = {1}; break;")

    def _spread(self, value: _Value) -> _Value:
        return _declared(self._members, value.name, value.is_flag)

    def on(self, groups: Any, inputs: list[Any], batch: tuple[int, ...]) -> Any:
        sizes = groups.count, groups.n
        results = [cupy.empty((*batch, sizes[long]), kind) for kind, long in self._results]
        threads = groups.count * math.prod(batch)
        self._kernel(*inputs, *groups.membership, *sizes, *results, size=threads)
        return results[0] if len(results) == 1 else tuple(results)


def _place(shape: tuple[int, ...], groups: Any) -> str | None:
    """The code of a thread's flat index into an array of that shape, if it has one."""
    if len(shape) > 2:
        return None
    is_batch, width = len(shape) == 2 and shape[0] > 1, shape[-1] if shape else 1
    places = ("row", "i", "row * width + j") if is_batch else ("0", "g", "j")
    return dict(zip((1, groups.count, groups.n), places, strict=True)).get(width)


_KERNELS: dict[tuple[Any, ...], Any] = {}


def _run(function: Callable[..., Any], arguments: tuple[Any, ...], dtype: Any) -> Any:
    inputs: list[Any] = []
    found: list[Any] = []
    try:
        key = function, *(_flatten(argument, inputs, found) for argument in arguments)
    except _Untraceable:
        return function(*arguments)
    if not found:
        if key not in _KERNELS:
            _KERNELS[key] = _Kernel(function, arguments, str(dtype))
        return _KERNELS[key](inputs)
    groups, shapes = found[0], [getattr(x, "shape", ()) for x in inputs]
    places = [_place(shape, groups) for shape in shapes]
    # Groups of one are not traced, since a shape would not tell what it counts.
    if not (all(places) and 1 < groups.largest <= _LARGEST_GROUP):
        return function(*arguments)
    key = *key, *places
    if key not in _KERNELS:
        _KERNELS[key] = _GroupKernel(function, arguments, str(dtype), groups)
    return _KERNELS[key].on(groups, inputs, np.broadcast_shapes(*(s[:-1] for s in shapes)))


FUSERS[cupy.ndarray] = _run
