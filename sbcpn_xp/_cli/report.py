"""One short report on a GPU: its answers, its costs, and its speed beside NumPy's."""

from __future__ import annotations

import contextlib
import importlib.util
import io
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .. import LinearModel, Problem, datasets, lambda_max, losses, penalties, solve
from .._backend import Backend, HostArray, HostBackend, backend_named, is_sparse
from ..operators._convert import as_matrix
from .check import check


def _seconds(backend: Backend, run: Callable[[], Any], repeats: int = 3) -> float:
    """The median, after a first run that compiles kernels."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        run()
        backend.synchronize()
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])


def _costs(backend: Backend, scale: float) -> Iterator[str]:
    side = max(int(8000 * scale), 64)
    rng = np.random.default_rng(0)
    seconds = partial(_seconds, backend)
    dense, v = backend.asarray(rng.standard_normal((side, side))), backend.full(side, 1.0)
    sparse = datasets.unit_row_classification(50 * side, 10 * side)[0]
    matrix = as_matrix(sparse, backend).to(backend)
    u = backend.full(50 * side, 1.0)
    small = backend.asarray(np.eye(32))
    square = backend.copy(dense[: side // 2, : side // 2])
    measured = {
        "call": seconds(lambda: [small + small for _ in range(200)]) / 200,
        "dense_entry": seconds(lambda: dense @ v) / side**2,
        "sparse_entry": seconds(lambda: matrix.rmatvec(u)) / sparse.nnz,
        "flop": seconds(lambda: square @ square) / (2 * (side // 2) ** 3),
        "factor_call": seconds(lambda: backend.cholesky(small), 20),
    }
    yield from ("| cost | measured seconds | assumed |", "| --- | --- | --- |")
    for name, value in measured.items():
        yield f"| {name} | {value:.2g} | {getattr(backend.costs, name):.2g} |"
    yield f"| sync | {seconds(lambda: float(v[0]), 20):.2g} | |"


def _placed(A: Any, backend: Backend) -> Any:
    if is_sparse(A):
        return backend.to_csc(A)
    return backend.asarray(A) if isinstance(A, np.ndarray) else A


def _solver(A: Any, b: Any, loss: losses.Loss, x0: Any = None) -> Callable[[Any, Any], Any]:
    penalty = penalties.L1(0.1 * lambda_max(Problem(LinearModel(A, b, loss), penalties.L1(1.0))))
    return lambda A, b: solve(Problem(LinearModel(A, b, loss), penalty), x0=x0, tol=1e-5).x


def _cases(scale: float) -> Iterator[tuple[str, Any, HostArray, Callable[[Any, Any], Any]]]:
    """Each one's name and data, and what finds its coefficients where the data is."""
    side, rng = int(16_000 * scale), np.random.default_rng(0)
    A = rng.standard_normal((side, side))
    b = A[:, : side // 40].sum(axis=1) + rng.standard_normal(side)
    yield "dense lasso", A, b, _solver(A, b, losses.Squared())
    if importlib.util.find_spec("sklearn"):
        from ..estimators import SparseRegressorCV

        tall = np.ascontiguousarray(A[:, : side // 4])
        yield "5-fold CV", tall, b, lambda A, b: SparseRegressorCV().fit(A, b).coef_
    A, b = datasets.unit_row_classification(30 * side, 30 * side, per_row=100)
    yield "sparse logistic", A, b, _solver(A, b, losses.Logistic())
    data = datasets.student_t_recovery(2 ** round(np.log2(128 * side)), shape="wide")
    yield "DCT Student-t", data.A, data.b, _solver(data.A, data.b, losses.StudentT(0.25), data.x0)


def _race(backend: Backend, scale: float) -> Iterator[str]:
    yield "| problem | shape | NumPy, s | transfer, s | device, s | gain | difference |"
    yield "| --- " * 7 + "|"
    for name, A, b, run in _cases(scale):
        there, host = (_placed(A, backend), backend.asarray(b)), HostBackend()
        expected, found = run(A, b), host.asarray(run(*there))
        here = _seconds(host, partial(run, A, b), 1)
        moving, solving = (
            _seconds(backend, f, 1) for f in (partial(_placed, A, backend), partial(run, *there))
        )
        difference = np.abs(found - expected).max() / np.abs(expected).max()
        figures = " | ".join(
            f"{v:.3g}" for v in (here, moving, solving, here / solving, difference)
        )
        yield f"| {name} | {A.shape[0]} x {A.shape[1]} | {figures} |"


def report(backend: str, scale: float, out: Path) -> int:
    """Check a GPU, measure its costs, race it against NumPy, and write the results to a file."""
    chosen, lines = backend_named(backend, HostBackend()), list[str]()

    def add(*more: str) -> None:
        print(*more, sep="\n", flush=True)
        lines.extend(more)
        out.write_text("\n".join(lines) + "\n")

    with contextlib.redirect_stdout(io.StringIO()) as printed:
        failed = check(backend)
    add(*(line for line in printed.getvalue().splitlines() if not line.startswith("ok")))
    for table in (_costs, _race):
        add("")
        try:
            with chosen.running():
                for line in table(chosen, scale):
                    add(line)
        except Exception as error:  # The report should hold that too.
            add(f"FAIL {error!r}")
            failed = 1
    print(f"\nWritten to {out}. Please send it to us.")
    return failed
