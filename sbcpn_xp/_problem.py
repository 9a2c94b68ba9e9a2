"""The problem as a user states it. These objects are checked once and never change."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from . import _checks
from ._backend import Array, Backend, backend_of
from ._smooth.base import Smooth
from ._smooth.function import Callables, FunctionSmooth
from ._smooth.linear import LinearSmooth
from ._smooth.samples import Samples
from .losses import Loss
from .operators._base import Matrix
from .operators._convert import as_matrix
from .penalties import Penalty, SquaredL2


class LinearModel:
    """``f(x) = s * sum_i weights[i] * loss(z[i], b[i]) + ridge / 2 * ||x||**2``.

    The predictions are ``z = A @ x + c + offset``, where ``offset`` is known for each row.

    ``s`` is ``1 / sum(weights)`` for ``reduction="mean"``, and 1 for ``"sum"``. The intercept
    ``c`` is fitted if asked for, and never penalised. ``A`` is a dense array, a sparse matrix,
    a ``LinearOperator``, an ``operators.Operator`` or a Dask array. The model may share its
    memory, so do not write to ``A`` while the model is in use.
    """

    def __init__(
        self,
        A: Any,
        b: Any,
        loss: Loss,
        *,
        weights: Any = None,
        intercept: bool = False,
        ridge: float = 0.0,
        reduction: str = "mean",
        offset: Any = None,
    ) -> None:
        _checks.instance("loss", loss, Loss, "losses.Squared()")
        if reduction not in ("mean", "sum"):
            raise ValueError(f'reduction must be "mean" or "sum", not {reduction!r}.')
        self._intercept = _checks.flag("intercept", intercept)
        self._ridge = _checks.number("ridge", ridge, at_least=0)
        b = _checks.real_array("b", b)
        self._A, self._reduction = A, reduction
        self._matrix = as_matrix(A, backend_of(b))
        backend = self._matrix.backend
        with backend.running():
            b = _checks.vector("b", b, self.shape[0], "row of A", backend)
            loss._check_targets(b)
            self._samples = _samples(backend, loss, backend.copy(b), weights, reduction == "mean")
            if offset is not None:
                offset = _checks.vector("offset", offset, self.shape[0], "row of A", backend)
                self._samples.offset = backend.copy(offset)
            self._norms = self._column_norms()

    # A pickle holds the constructor's arguments, which outlive any change to the internals.
    def __getstate__(self) -> dict[str, Any]:
        samples = self._samples
        return {
            "A": self._A,
            "b": samples.targets,
            "loss": samples.loss,
            "weights": None if isinstance(samples.weights, float) else samples.weights,
            "intercept": self._intercept,
            "ridge": self._ridge,
            "reduction": self._reduction,
            "offset": samples.offset,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        LinearModel.__init__(self, **state)

    def _column_norms(self) -> Array:
        """The weighted norms, whose computation also finds any entry that is not finite."""
        backend, weights = self._matrix.backend, self._samples.weights
        if isinstance(weights, float):
            squares = self._matrix.column_squares() * weights
        else:
            squares = self._matrix.column_squares(weights)
        if not math.isfinite(float(backend.max(squares))):
            raise _checks.not_finite("A", backend)
        return backend.xp.sqrt(squares)

    @property
    def shape(self) -> tuple[int, int]:
        return self._matrix.shape

    @property
    def n(self) -> int:
        return self.shape[1]

    @property
    def loss(self) -> Loss:
        return self._samples.loss

    def __repr__(self) -> str:
        return (
            f"LinearModel({self.shape[0]} x {self.n} {self._matrix.backend.precision}, "
            f"{self.loss!r}, intercept={self._intercept}, ridge={self._ridge})"
        )

    def _home(self, x0: Any) -> tuple[Backend, bool]:
        """Where the data is, and whether it is sure to work elsewhere."""
        return self._matrix.backend, self._matrix.portable

    def _parts(self, backend: Backend) -> tuple[Matrix, Samples, Array]:
        """The matrix, the rows' data and the columns' norms, on ``backend``."""
        if backend is self._matrix.backend:
            return self._matrix, self._samples, self._norms
        return self._matrix.to(backend), self._samples.to(backend), backend.asarray(self._norms)

    def _smooth(self, backend: Backend, origin: Array) -> Smooth:
        return LinearSmooth(*self._parts(backend), self._intercept, origin)


def _samples(backend: Backend, loss: Loss, b: Array, weights: Any, mean: bool) -> Samples:
    m, xp = b.shape[0], backend.xp
    if weights is None:
        return Samples(backend, loss, b, 1 / m if mean else 1.0, has_zeros=False)
    weights = _checks.vector("weights", weights, m, "row of A", backend)
    least, most = backend.fetch(backend.min(weights), backend.max(weights))
    if least < 0 or most == 0:
        raise ValueError("weights must not be negative, nor all zero. Pass weights >= 0.")
    weights = weights / most / xp.sum(weights / most) if mean else backend.copy(weights)
    return Samples(backend, loss, b, weights, has_zeros=bool(xp.any(weights == 0)))


@dataclass(frozen=True)
class SmoothFunction:
    """Any smooth ``f`` of ``n`` variables.

    ``value(x)``, ``gradient(x)`` and ``hessian_product(x, v)`` get vectors of the solve's
    backend, which by default is that of ``x0``, or NumPy. Without ``hessian_product``,
    differences of the gradient stand in for it.
    """

    n: int
    value: Callable[[Array], Any]
    gradient: Callable[[Array], Array]
    hessian_product: Callable[[Array, Array], Array] | None = None

    _ridge = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", _checks.integer("n", self.n))
        for name in ("value", "gradient", "hessian_product"):
            given = getattr(self, name)
            if not (callable(given) or (given is None and name == "hessian_product")):
                raise TypeError(f"{name} must be a function; got {given!r:.80}.")

    def _home(self, x0: Any) -> tuple[Backend, bool]:
        return backend_of(x0), False

    def _smooth(self, backend: Backend, origin: Array) -> Smooth:
        callables = Callables(backend, self.n, self.value, self.gradient, self.hessian_product)
        return FunctionSmooth(callables, origin)


@dataclass(frozen=True)
class Problem:
    """Minimise ``smooth(x) + penalty(x)``. No penalty means zero."""

    smooth: LinearModel | SmoothFunction
    penalty: Penalty | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.smooth, LinearModel | SmoothFunction):
            raise TypeError(
                f"smooth must be a LinearModel or a SmoothFunction; got {self.smooth!r:.80}."
            )
        if self.penalty is not None:
            _checks.instance("penalty", self.penalty, Penalty, "penalties.L1(0.1)")
            self.penalty._check_size(self.smooth.n)

    @property
    def _g(self) -> Penalty:
        return SquaredL2(0.0) if self.penalty is None else self.penalty
