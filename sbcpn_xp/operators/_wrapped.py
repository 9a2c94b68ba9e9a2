"""Operators known only by their two products: users' own, SciPy's, PyLops' and SigPy's."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._backend import Array, Backend
from .._backend.foreign import call_on
from .._cached import cached_property
from ._base import Matrix, adjoint_gap

# The probes that test whether the columns' norms differ, and those that estimate them if they do.
_FIRST_PROBES, _ALL_PROBES = 4, 12
# A norm that all columns share is within about 12% from this many squares. Few columns need more
# probes for them, up to the second number.
_SAMPLES, _MOST_PROBES = 144, 16
# An estimate from all probes is this many times too small for one column in 26,000.
_NOISE = 10.0
# The relative gap that a right adjoint stays under, even if it works in float32 inside.
_MOST_GAP = {"float64": 1e-5, "float32": 1e-4}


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

    @cached_property
    def _witness(self) -> tuple[Array, Array]:
        """A random vector and its product, against which each probe tests the adjoint."""
        x = self.backend.asarray(np.random.default_rng(1).standard_normal(self.shape[1]))
        return x, self.matvec(x)

    def _checked_rmatvec(self, u: Array) -> Array:
        """A wrong adjoint gives a wrong gradient, and so could give a wrong "converged"."""
        x, z = self._witness
        try:
            v = self.rmatvec(u)
        except NotImplementedError:
            raise TypeError(
                "A has no rmatvec. Give it one, which computes A.conj().T @ u."
            ) from None
        if (gap := adjoint_gap(self.backend, x, z, u, v)) > _MOST_GAP[self.backend.precision]:
            raise ValueError(
                f"A.rmatvec is not the transpose of A.matvec (relative gap {gap:.1e}), conjugated "
                "if complex. Correct it; operators.check_adjoint(A) measures the gap."
            )
        return v

    def probed_squares(self, weights: Array | None, means: Array | None = None) -> Array:
        """Hutchinson's estimate of ``diag(A' W A)``, without the noise that spoils a metric.

        From ``k`` Gaussian probes each entry is the truth times ``chi2(k) / k``. An entry that is
        too small shortens the steps of all coordinates; one that is too large, only its own.
        """
        backend, xp, rng = self.backend, self.backend.xp, np.random.default_rng(0)
        roots = 1.0 if weights is None else xp.sqrt(xp.abs(weights))

        def probe() -> Array:
            u = roots * backend.asarray(rng.standard_normal(self.shape[0]))
            image = self._checked_rmatvec(u)
            image = image if means is None else image - backend.sum(u) * means
            return image * image

        total: Array = sum(probe() for _ in range(_FIRST_PROBES))
        if self._are_equal(total / _FIRST_PROBES):
            count = min(max(_SAMPLES // self.shape[1], _FIRST_PROBES), _MOST_PROBES)
            total = sum((probe() for _ in range(_FIRST_PROBES, count)), total)
            common = float(backend.sum(total)) / count / backend.count(total)
            return common * backend.floats(total > 0)
        squares = sum((probe() for _ in range(_FIRST_PROBES, _ALL_PROBES)), total) / _ALL_PROBES
        # The largest estimate is about three times its truth. All near that count as equal.
        return xp.minimum(_NOISE * squares, backend.max(squares) / 3)

    def _are_equal(self, squares: Array) -> bool:
        """Whether noise explains how the first probes' nonzero estimates differ."""
        backend, xp = self.backend, self.backend.xp
        count = backend.count(squares)
        mean = float(backend.sum(squares)) / max(count, 1)
        least, most = backend.fetch(
            backend.min(xp.where(squares > 0, squares, math.inf)), backend.max(squares)
        )
        # For small t, chi2(4) / 4 < t has the probability 2 t**2; and chi2(4) / 4 > 10 has 4e-8.
        low = backend.count((squares > 0) & (squares < mean / 30))
        is_noise = low <= 0.01 * count and 2 * count * least * least > 0.01 * mean * mean
        return bool(is_noise and most < 10 * mean)
