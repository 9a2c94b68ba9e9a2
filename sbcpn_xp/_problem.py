"""The problem as a user states it. These objects are checked once and never change."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from . import _checks
from ._backend import Array, Backend, HostArray, backend_of, is_complex, namespace
from ._backend.foreign import ComplexResult
from ._containers import unwrapped
from ._pairing import paired
from ._pairs import from_pairs, to_pairs
from ._smooth.base import Smooth
from ._smooth.differences import Callables
from ._smooth.function import FunctionSmooth
from ._smooth.kinds import checked_targets, linear_smooth, samples_of
from ._smooth.modulus import rows_on_pairs, samples_on_pairs
from .losses import Loss
from .losses._samples import Samples
from .operators._base import Matrix, StoredMatrix
from .operators._complex import has_real_domain, on_pairs
from .operators._convert import as_matrix
from .operators._outputs import OutputsMatrix
from .operators._shaped import FlatLinop, flattened, is_linop, is_shaped, shapes_of
from .penalties import Penalty, SquaredL2


class LinearModel:
    """``f(x) = s * sum_i weights[i] * loss(z[i], b[i]) + ridge / 2 * ||x||**2``.

    The predictions are ``z = A @ x + c + offset``, where ``offset`` is known for each row.

    ``s`` is ``1 / sum(weights)`` for ``reduction="mean"``, and 1 for ``"sum"``. The intercept
    ``c`` is fitted if asked for, and never penalised. ``A`` is a dense array, a sparse matrix,
    a ``LinearOperator``, an ``operators.Operator`` or a Dask array. The model may share its
    memory, so do not write to ``A`` while the model is in use. A large array of integers or
    float16, or one in HDF5 or Zarr, is read piece by piece: keep its file open.

    With ``K`` outputs, ``x`` is ``(n, K)`` and a row's loss is the sum over them. They are the
    columns of ``b``, or the classes of ``losses.Multinomial``. ``offset`` may then be ``(m, K)``.

    If ``A``, ``b`` or ``offset`` is complex, so is ``x``, and the loss acts on ``|z - b|``. For one
    of PyLops' or SigPy's operators, ``b`` may have the operator's own shape, and then so has ``x``.
    """

    # For complex data, the same model on real pairs. It is the one that is solved.
    _real: LinearModel | None = None
    # False also where an operator takes real vectors to complex data.
    _has_complex_x = False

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
        if self._intercept and loss.coupling == "rows":
            raise ValueError(
                f"{type(loss).__name__} has no intercept: the baseline takes it. Leave it out."
            )
        A, b, weights, offset = paired(A, b, weights, offset)
        self._A, self._reduction, self._shapes = A, reduction, shapes_of(A)
        b = _checks.numeric_array("b", b)
        self._has_shaped_data = is_shaped(A, b)
        b, weights, offset = (flattened(A, part) for part in (b, weights, offset))
        if is_linop(A):
            A = FlatLinop(A, str(b.dtype) if is_complex(b) else backend_of(b).precision)
        try:
            is_real = not any(map(is_complex, (unwrapped(A), b, offset)))
            (self._read if is_real else self._embed)(A, b, loss, weights, offset)
        except ComplexResult:  # An operator's declared type is often only a default.
            self._embed(A, b, loss, weights, offset)

    def _read(self, A: Any, b: Array, loss: Loss, weights: Any, offset: Any) -> None:
        self._matrix = as_matrix(A, backend_of(b))
        self._check_is_flat(b, self.shape[0])
        backend, mean = self._matrix.backend, self._reduction == "mean"
        with backend.running():
            self._b = checked_targets(backend, loss, b, self.shape[0])
            self._samples = samples_of(backend, loss, self._b, weights, offset, mean)
            if self._matrix.is_streamed and isinstance(self._matrix, StoredMatrix):
                self._matrix.expect(self._samples.output(0).weight_vector, self._samples.targets)
            self._norms = self._column_norms()

    def _check_is_flat(self, b: Array, rows: int) -> None:
        if b.ndim > 1 and b.shape[0] != rows == math.prod(b.shape):
            own = f"the operator's shape {self._shapes.range}, or " if self._shapes else ""
            raise ValueError(f"b has shape {tuple(b.shape)}; pass {own}{rows} values: b.ravel().")

    def _embed(self, A: Any, b: Array, loss: Loss, weights: Any, offset: Any) -> None:
        """Make ``_real``, with two rows for each, and the intercept as its last two columns."""
        if self._intercept and self._ridge:
            raise ValueError(
                "With complex data, ridge cannot be combined with an intercept. "
                "Use penalties.SquaredL2 or penalties.ElasticNet instead."
            )
        self._has_complex_x = self._intercept or not has_real_domain(A, b)
        A = on_pairs(A, self._intercept, real_x=not self._has_complex_x)
        self._check_is_flat(b, A.shape[0] // 2)
        b, weights, offset = rows_on_pairs(loss, b, weights, offset, A.shape[0] // 2)
        settings: Any = {"ridge": self._ridge, "reduction": self._reduction, "offset": offset}
        real = LinearModel(A, b, loss, weights=weights, **settings)
        # A mean is over the pairs, not the rows.
        factor = 2.0 if self._reduction == "mean" else 1.0
        with real._matrix.backend.running():
            real._samples = samples_on_pairs(real._samples, factor)
            real._norms = math.sqrt(factor) * real._norms
        self._real, self._matrix, self._samples = real, real._matrix, real._samples

    def _on_pairs(self) -> LinearModel:
        """The model to solve for a complex ``x``."""
        if self._real:
            return self._real
        with self._matrix.backend.running():
            state = self.__getstate__()
            return LinearModel(**state | {"b": state["b"] + 0j})._on_pairs()

    # A pickle holds the constructor's arguments, which outlive any change to the internals.
    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = (self._real or self)._arguments()
        state |= {"A": self._A, "intercept": self._intercept}
        if self._real:
            b, weights, offset = state["b"], state["weights"], state["offset"]
            state["b"] = from_pairs(b)
            state["weights"] = None if weights is None else weights[::2]
            state["offset"] = None if offset is None else from_pairs(offset)
        if self._shapes and self._has_shaped_data:
            state["b"] = namespace(state["b"]).reshape(state["b"], self._shapes.range)
        return state

    def _arguments(self) -> dict[str, Any]:
        samples, weights = self._samples, self._samples.output(0).weights
        offset = samples.offset
        if offset is not None and samples.outputs > 1:
            offset = samples.by_output(offset).T
        weights = None if isinstance(weights, float) else getattr(samples, "unit", 1) * weights
        return {
            "A": self._A,
            "b": self._b,
            "loss": samples.loss,
            "weights": weights,
            "intercept": self._intercept,
            "ridge": self._ridge,
            "reduction": self._reduction,
            "offset": offset,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        LinearModel.__init__(self, **state)

    def _column_norms(self) -> Array:
        """The weighted norms, whose computation also finds any entry that is not finite."""
        backend, weights = self._matrix.backend, self._samples.output(0).weights
        if isinstance(weights, float):
            squares = self._matrix.column_squares() * weights
        else:
            squares = self._matrix.column_squares(weights)
        if not math.isfinite(float(backend.max(squares))):
            raise _checks.not_finite("A", backend)
        return backend.xp.sqrt(squares)

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self._matrix.shape
        return m // 2 if self._real else m, n // 2 - self._intercept if self._has_complex_x else n

    @property
    def n(self) -> int:
        return self.shape[1]

    @property
    def _outputs(self) -> int:
        return self._samples.outputs

    @property
    def _size(self) -> int:
        return self.n * self._outputs

    @property
    def loss(self) -> Loss:
        return self._samples.loss

    def __repr__(self) -> str:
        kind = "complex " * bool(self._real) + self._matrix.backend.precision
        return (
            f"LinearModel({self.shape[0]} x {self.n} {kind}, "
            f"{self.loss!r}, intercept={self._intercept}, ridge={self._ridge})"
        )

    def _home(self, x0: Any) -> tuple[Backend, float]:
        """Where the data is, and a product's cost there; or 0 if it may not work elsewhere."""
        return self._matrix.backend, self._matrix.product_cost if self._matrix.portable else 0.0

    def _parts(self, backend: Backend) -> tuple[Matrix, Samples, Array]:
        """The matrix, the rows' data and the columns' norms, on ``backend``."""
        matrix, samples, norms = self._matrix, self._samples, self._norms
        if backend is not matrix.backend:
            matrix = (
                matrix.placed(backend) if isinstance(matrix, StoredMatrix) else matrix.to(backend)
            )
            samples, norms = samples.to(backend), backend.asarray(norms)
        if samples.outputs == 1:
            return matrix, samples, norms
        outputs = OutputsMatrix(matrix, samples.outputs)
        return outputs, samples, outputs.for_coordinates(norms)

    def _on_columns(self, matrix: Matrix, columns: HostArray) -> LinearModel:
        """The model on these of its ``columns``, which ``matrix`` holds. It is only for solving."""
        model, home, backend = object.__new__(LinearModel), self._matrix.backend, matrix.backend
        norms = backend.asarray(home.to_host(self._norms)[columns])
        vars(model).update(vars(self), _matrix=matrix, _norms=norms)
        model._samples = self._samples.to(backend)
        return model

    def _smooth(self, backend: Backend, origin: Array) -> Smooth:
        return linear_smooth(*self._parts(backend), self._intercept, origin)


@dataclass(frozen=True)
class SmoothFunction:
    """Any smooth ``f`` of ``n`` variables.

    ``value(x)``, ``gradient(x)`` and ``hessian_product(x, v)`` get vectors of the solve's
    backend, which by default is that of ``x0``, or NumPy. Without ``hessian_product``,
    differences of the gradient stand in for it.

    With a complex ``x0`` they get complex vectors, and the gradient is ``df/dRe + 1j * df/dIm``.
    """

    n: int
    value: Callable[[Array], Any]
    gradient: Callable[[Array], Array]
    hessian_product: Callable[[Array, Array], Array] | None = None

    _ridge = 0.0
    _outputs = 1

    @property
    def _size(self) -> int:
        return self.n

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", _checks.integer("n", self.n))
        for name in ("value", "gradient", "hessian_product"):
            given = getattr(self, name)
            if not (callable(given) or (given is None and name == "hessian_product")):
                raise TypeError(f"{name} must be a function; got {given!r:.80}.")

    def _home(self, x0: Any) -> tuple[Backend, float]:
        return backend_of(x0), 0.0

    def _on_pairs(self) -> SmoothFunction:
        def real(function: Callable[..., Array]) -> Callable[..., Array]:
            def call(*pairs: Array) -> Array:
                return to_pairs(namespace(pairs[0]).asarray(function(*map(from_pairs, pairs))))

            return call

        product = None if self.hessian_product is None else real(self.hessian_product)
        return SmoothFunction(
            2 * self.n, lambda x: self.value(from_pairs(x)), real(self.gradient), product
        )

    def _smooth(self, backend: Backend, origin: Array) -> Smooth:
        callables = Callables(
            backend, self.n, self.value, self.gradient, self.hessian_product, backend.eps
        )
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
        """The penalty on the flat ``x`` that the solver works with."""
        penalty = SquaredL2(0.0) if self.penalty is None else self.penalty
        return penalty._for_outputs(self.smooth.n, self.smooth._outputs)
