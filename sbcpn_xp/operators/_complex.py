"""A complex matrix as a real one on pairs: each entry ``a + ib`` becomes ``[[a, -b], [b, a]]``.

An intercept is one more complex column, of ones.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from .. import _checks
from .._backend import (
    Array,
    Backend,
    HostBackend,
    backend_of,
    is_complex,
    is_dask,
    is_sparse,
    namespace,
)
from .._backend.memory import require_room
from .._containers import unwrapped
from .._pairs import from_pairs, to_pairs
from ._base import Operator
from ._convert import checked_shape, is_operator


def on_pairs(A: Any, intercept: bool, real_x: bool = False) -> Any:
    """A real array, sparse matrix or operator, on the device that holds ``A``."""
    A = unwrapped(A)
    if is_dask(A):
        raise TypeError("A is a Dask array, and the problem is complex. Pass A.compute().")
    if is_operator(A):
        return PairsOperator(A, intercept, real_x)
    A = A if is_sparse(A) else _checks.numeric_array("A", A)
    m, n = checked_shape(A.shape)
    backend = backend_of(A)
    if isinstance(backend, HostBackend):
        require_room((2 * m, 2 * n), backend.precision, 4 * A.size)
    with backend.running():
        return _sparse(A, intercept, backend) if is_sparse(A) else _dense(A, intercept, backend)


def has_real_domain(A: Any, b: Array) -> bool:
    """Whether it is an operator from real vectors to complex ones, as a real FFT is."""
    if not is_operator(A):
        return False
    backend, (m, n) = backend_of(b), checked_shape(getattr(A, "shape", None))
    with backend.running():
        if not (is_complex(A) or is_complex(_flat_product(A.matvec, backend.full(n, 1.0)))):
            return False
        u = from_pairs(backend.asarray(np.random.default_rng(0).standard_normal(2 * m)))
        try:
            image = to_pairs(_flat_product(A.rmatvec, u))
        except NotImplementedError:  # The test of the adjoint names this.
            return False
        return backend.count(image[0::2]) > 0 and backend.count(image[1::2]) == 0


def _dense(A: Array, intercept: bool, backend: Backend) -> Array:
    xp, m = backend.xp, A.shape[0]
    if not is_complex(A):
        A = backend.asarray(A) + 0j
    if intercept:
        A = xp.concat([A, xp.ones_like(A[:, :1])], axis=1)
    # The columns that a real part and an imaginary part of x multiply.
    return xp.reshape(xp.stack([to_pairs(A), to_pairs(1j * A)], axis=2), (2 * m, -1))


def _sparse(A: Any, intercept: bool, backend: Backend) -> Any:
    if is_complex(A):
        host = scipy.sparse.csc_array(A if scipy.sparse.issparse(A) else A.get())
    else:  # Repeated entries must be summed as floats.
        host = HostBackend(backend.precision).to_csc(A)
    if intercept:
        host = scipy.sparse.hstack([host, np.ones((A.shape[0], 1))], format="csc")
    real = scipy.sparse.kron(host.real, [[1, 0], [0, 1]], format="csc")
    real = real + scipy.sparse.kron(host.imag, [[0, -1], [1, 0]], format="csc")
    real.eliminate_zeros()
    return backend.to_csc(real)


class PairsOperator(Operator):
    """With ``real_x``, only the rows are pairs."""

    def __init__(self, A: Any, intercept: bool, real_x: bool = False) -> None:
        m, n = checked_shape(getattr(A, "shape", None))
        self._A, self._intercept, self._real_x = A, intercept, real_x
        self.shape = 2 * m, n if real_x else 2 * (n + intercept)
        declared = np.dtype(getattr(A, "dtype", None))
        self.dtype = "float32" if declared in (np.float32, np.complex64) else "float64"
        # A real operator may drop imaginary parts without a word, so it gets each part apart,
        # until a complex result shows that its declared type is only a default.
        self._takes_complex = declared.kind == "c" or real_x

    def _applied(self, product: Callable[[Array], Array], pairs: Array) -> Array:
        xp = namespace(pairs)
        if self._takes_complex:
            return _flat_product(product, from_pairs(pairs))
        real, imaginary = (
            xp.asarray(_flat_product(product, xp.asarray(pairs[k::2], copy=True)), copy=True)
            for k in (0, 1)
        )
        self._takes_complex = is_complex(real)
        return real + 1j * imaginary

    def matvec(self, x: Array) -> Array:
        if self._real_x:
            return to_pairs(_flat_product(self._A.matvec, x))
        if not self._intercept:
            return to_pairs(self._applied(self._A.matvec, x))
        return to_pairs(self._applied(self._A.matvec, x[:-2]) + from_pairs(x[-2:]))

    def rmatvec(self, u: Array) -> Array:
        xp, v = namespace(u), to_pairs(self._applied(self._A.rmatvec, u))
        if self._real_x:
            return v[::2]
        return xp.concat([v, xp.sum(xp.reshape(u, (-1, 2)), axis=0)]) if self._intercept else v


def _flat_product(product: Callable[[Array], Array], v: Array) -> Array:
    xp = namespace(v)
    try:
        return xp.reshape(xp.asarray(product(v)), (-1,))
    except TypeError as error:
        error.add_note("The problem is complex. Give each factor of A dtype=complex.")
        raise
