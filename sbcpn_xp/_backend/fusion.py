"""Chains of elementwise operations that a device runs as one kernel, and the host as they are."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., Any])

# For each type of array that can be fused, what runs a function on some arguments.
FUSERS: dict[type, Callable[[Callable[..., Any], tuple[Any, ...], Any], Any]] = {}


def fused(function: _Function) -> _Function:
    """Mark a function of arrays and floats whose results all have their broadcast shape.

    It may branch only on ``None``, flags and strings. It may also take a backend, and objects of
    this package whose ``_operands`` name the attributes that it reads. One of those may be
    a ``LabelledGroups``: a result then has an entry for each coordinate, or one for each group.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        for argument in arguments if FUSERS else ():
            if type(argument) in FUSERS:
                return FUSERS[type(argument)](function, arguments, argument.dtype)
        return function(*arguments)

    return cast(_Function, call)


@fused
def plus_times(x: Any, factor: Any, y: Any) -> Any:
    return x + factor * y
