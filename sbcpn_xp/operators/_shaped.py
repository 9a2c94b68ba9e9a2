"""Operators between arrays of any shape: PyLops' ``dims`` and ``dimsd``, and SigPy's ``Linop``."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from .._backend import Array, backend_of, namespace
from ._base import Operator


class Shapes(NamedTuple):
    """Those of ``x`` and of ``A x``."""

    domain: tuple[int, ...]
    range: tuple[int, ...]


def shapes_of(A: Any) -> Shapes | None:
    for names in ("dims", "dimsd"), ("ishape", "oshape"):
        if all(hasattr(A, name) for name in names):
            return Shapes(*(tuple(map(int, getattr(A, name))) for name in names))
    return None


def is_linop(A: Any) -> bool:
    """Whether it is called on arrays of its own shape, and has its adjoint as ``A.H``."""
    return hasattr(A, "ishape") and hasattr(A, "H") and not hasattr(A, "rmatvec")


def is_shaped(A: Any, data: Any) -> bool:
    """Whether it has the shape of the operator's results, and is not just a flat vector."""
    shapes = shapes_of(A)
    if shapes is None or tuple(getattr(data, "shape", ())) != shapes.range:
        return False
    return is_linop(A) or shapes.range[0] != math.prod(shapes.range)


def flattened(A: Any, data: Any) -> Any:
    if not is_shaped(A, data):
        return data
    with backend_of(data).running():
        return namespace(data).reshape(data, (-1,))


class FlatLinop(Operator):
    """A ``Linop`` has no type of its own, so it takes the data's."""

    def __init__(self, linop: Any, dtype: str) -> None:
        self._forward, self._adjoint, self.dtype = linop, linop.H, dtype
        self.shape = math.prod(linop.oshape), math.prod(linop.ishape)

    def matvec(self, x: Array) -> Array:
        return _applied(self._forward, x)

    def rmatvec(self, u: Array) -> Array:
        return _applied(self._adjoint, u)


def _applied(linop: Any, v: Array) -> Array:
    return linop(namespace(v).reshape(v, tuple(linop.ishape))).reshape(-1)
