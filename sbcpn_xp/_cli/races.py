"""The problems on which ``report`` races a GPU against NumPy."""

from __future__ import annotations

import importlib.util
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .. import (
    LinearModel,
    Problem,
    datasets,
    lambda_max,
    losses,
    penalties,
    solve,
    solve_path,
)
from .._backend import Array, Backend, HostBackend, is_sparse, namespace
from ..operators import Operator
from ..operators._reader import Reader
from ..operators._streamed import StreamedMatrix


class Race(NamedTuple):
    name: str
    shape: tuple[int, int]
    # It puts on a backend whatever data can be there before the race.
    place: Callable[[Backend], tuple[Any, ...]]
    # From a backend's name and that data to the coefficients.
    run: Callable[..., Array]


class _Fourier(Operator):
    """Some rows of the unitary discrete Fourier transform."""

    dtype = "complex128"

    def __init__(self, size: int, rows: Array) -> None:
        self.shape, self._rows, self._xp = (len(rows), size), rows, namespace(rows)

    def matvec(self, x: Array) -> Array:
        return self._xp.fft.fft(x, norm="ortho")[self._rows]

    def rmatvec(self, u: Array) -> Array:
        whole = self._xp.zeros(self.shape[1], dtype=u.dtype)
        whole[self._rows] = u
        return self._xp.fft.ifft(whole, norm="ortho")


def _placing(A: Any, b: Any) -> Callable[[Backend], tuple[Any, ...]]:
    def place(backend: Backend) -> tuple[Any, ...]:
        there = backend.asarray(A) if isinstance(A, np.ndarray) else A
        return backend.to_csc(A) if is_sparse(A) else there, backend.xp.asarray(b)

    return place


def _solver(A: Any, b: Any, loss: losses.Loss, x0: Any = None) -> Callable[..., Array]:
    penalty = penalties.L1(0.1 * lambda_max(Problem(LinearModel(A, b, loss), penalties.L1(1.0))))
    return lambda _, A, b: solve(Problem(LinearModel(A, b, loss), penalty), x0=x0, tol=1e-5).x


def _cross_validations(A: Any, b: Any, rng: np.random.Generator) -> Iterator[Race]:
    from ..estimators import SparseClassifierCV, SparseRegressorCV

    side = len(b)
    grid: dict[str, Any] = {"alphas": 8, "min_ratio": 0.1, "cv": 3, "shuffle": True}
    A = np.ascontiguousarray(A[:, : side // 4])
    yield Race(
        "5-fold CV", A.shape, _placing(A, b), lambda _, *Ab: SparseRegressorCV().fit(*Ab).coef_
    )

    X = rng.standard_normal((10 * side, max(side // 80, 4)))
    classes = (X[:, :3] + rng.gumbel(size=(len(X), 3))).argmax(axis=1)
    multinomial = SparseClassifierCV("multinomial", **grid)
    yield Race(
        "multinomial CV", X.shape, _placing(X, classes), lambda _, *Xy: multinomial.fit(*Xy).coef_
    )

    if importlib.util.find_spec("pandas"):
        pandas, rows, levels = importlib.import_module("pandas"), 60 * side, max(side // 200, 4)
        frame = pandas.DataFrame(rng.standard_normal((rows, 5))).add_prefix("x")
        codes, names = rng.integers(levels, size=(5, rows)), [f"v{k}" for k in range(levels)]
        for j, column in enumerate(codes):
            frame[f"kind{j}"] = pandas.Categorical.from_codes(column, names)
        counts = rng.poisson(np.exp(0.3 * frame["x0"] + 0.5 * (codes[0] == 0)))

        def fitted(backend: str) -> Array:
            return SparseRegressorCV("poisson", backend=backend, **grid).fit(frame, counts).coef_

        yield Race("Poisson CV on a frame", frame.shape, lambda _: (), fitted)


def _complex(size: int, rng: np.random.Generator) -> Race:
    rows, x = np.flatnonzero(rng.random(size) < 0.25), np.zeros(size, complex)
    x[rng.choice(size, size // 100)] = np.exp(2j * np.pi * rng.random(size // 100))
    b = (A := _Fourier(size, rows)).matvec(x)
    return Race(
        "complex Fourier lasso",
        A.shape,
        lambda backend: (_Fourier(size, backend.index(rows)), backend.xp.asarray(b)),
        _solver(A, b, losses.Squared()),
    )


def _streamed(side: int, rng: np.random.Generator) -> Race:
    """The bytes stay on the host, and the device gets the working set."""
    G = rng.integers(0, 3, (side // 2, 4 * side), dtype=np.int8)
    y = G[:, :10].sum(axis=1) + rng.standard_normal(len(G))

    def path(backend: str) -> Array:
        # Streamed by hand, since a small matrix would simply be copied.
        matrix = StreamedMatrix(Reader(G), HostBackend())
        problem = Problem(LinearModel(matrix, y, losses.Squared(), intercept=True), penalties.L1(1))
        return solve_path(problem, n_lams=13, min_ratio=0.1, backend=backend).coefficients

    return Race("streamed int8 path", G.shape, lambda _: (), path)


def races(scale: float) -> Iterator[Race]:
    side, rng = int(16_000 * scale), np.random.default_rng(0)
    A = rng.standard_normal((side, side))
    b = A[:, : side // 40].sum(axis=1) + rng.standard_normal(side)
    yield Race("dense lasso", A.shape, _placing(A, b), _solver(A, b, losses.Squared()))
    if importlib.util.find_spec("sklearn"):
        yield from _cross_validations(A, b, rng)
    A, b = datasets.unit_row_classification(30 * side, 30 * side, per_row=100)
    yield Race("sparse logistic", A.shape, _placing(A, b), _solver(A, b, losses.Logistic()))
    size = 2 ** round(np.log2(128 * side))
    data = datasets.student_t_recovery(size, shape="wide")
    solver = _solver(data.A, data.b, losses.StudentT(0.25), data.x0)
    yield Race("DCT Student-t", data.A.shape, _placing(data.A, data.b), solver)
    yield _complex(size, rng)
    yield _streamed(side, rng)
