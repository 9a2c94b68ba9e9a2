"""The dot-product test of an adjoint, for users."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._backend import Array, backend_of, is_complex
from .._backend.foreign import ComplexResult
from ._base import Operator, adjoint_gap
from ._complex import PairsOperator, has_real_domain
from ._shaped import FlatLinop, is_linop
from ._wrapped import WrappedMatrix


def check_adjoint(operator: Operator, like: Array | None = None) -> float:
    """The relative gap between ``<A x, u>`` and ``<x, A' u>`` for random vectors.

    A right ``rmatvec`` gives about the float type's epsilon. The vectors take the library,
    device and float type of ``like``, by default NumPy's float64. They are complex if ``A`` is.
    """
    backend, rng = backend_of(like), np.random.default_rng(0)
    operator = FlatLinop(operator, backend.precision) if is_linop(operator) else operator

    def gap(A: Any) -> float:
        matrix = WrappedMatrix(A.matvec, A.rmatvec, A.shape, backend)
        u, x = (backend.asarray(rng.standard_normal(size)) for size in A.shape)
        return adjoint_gap(backend, x, matrix.matvec(x), u, matrix.rmatvec(u))

    with backend.running():
        try:
            if has_real_domain(operator, backend.full(1)):
                return gap(PairsOperator(operator, False, real_x=True))
            return gap(PairsOperator(operator, False) if is_complex(operator) else operator)
        except ComplexResult:
            return gap(PairsOperator(operator, False))
