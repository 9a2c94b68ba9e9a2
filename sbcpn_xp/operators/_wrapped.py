"""Users' own operators, and SciPy's ``LinearOperator``."""

from __future__ import annotations

from collections.abc import Callable

from .._backend import Array, Backend
from .._backend.foreign import call_on
from ._base import Matrix


class WrappedMatrix(Matrix):
    portable = False

    def __init__(
        self,
        matvec: Callable[[Array], Array],
        rmatvec: Callable[[Array], Array],
        shape: tuple[int, int],
        backend: Backend,
    ) -> None:
        self.backend, self.shape = backend, shape
        self._matvec, self._rmatvec = matvec, rmatvec

    def to(self, backend: Backend) -> Matrix:
        return WrappedMatrix(self._matvec, self._rmatvec, self.shape, backend)

    def matvec(self, x: Array) -> Array:
        return call_on(self.backend, "A.matvec", self._matvec, x, size=self.shape[0])

    def rmatvec(self, u: Array) -> Array:
        return call_on(self.backend, "A.rmatvec", self._rmatvec, u, size=self.shape[1])
