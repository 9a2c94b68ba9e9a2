"""One short report on a GPU: its answers, its costs, and its speed beside NumPy's."""

from __future__ import annotations

import contextlib
import io
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .. import datasets
from .._backend import Backend, HostBackend, backend_named
from .._backend.base import to_host
from ..operators._convert import as_matrix
from .check import check
from .races import races


def _timed(backend: Backend, run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    run()
    backend.synchronize()
    return time.perf_counter() - start


def _seconds(backend: Backend, run: Callable[[], Any], repeats: int = 3) -> float:
    """The median, after a first run that compiles kernels."""
    return statistics.median([_timed(backend, run) for _ in range(repeats + 1)][1:])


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
    single = backend.with_precision("float32")
    square = single.asarray(square)
    flop = seconds(lambda: square @ square) / (2 * (side // 2) ** 3)
    yield f"| flop in float32 | {flop:.2g} | {single.costs.flop:.2g} |"
    yield f"| sync | {seconds(lambda: float(v[0]), 20):.2g} | |"


def _race(backend: Backend, scale: float) -> Iterator[str]:
    yield "| problem | shape | NumPy, s | transfer, s | device, s | gain | difference |"
    yield "| --- " * 7 + "|"
    host = HostBackend()
    for name, shape, place, run in races(scale):
        here, there = place(host), place(backend)
        on_host, on_device = partial(run, host.name, *here), partial(run, backend.name, *there)
        # These runs also compile the kernels.
        expected, found = to_host(on_host()), to_host(on_device())
        seconds = [
            _timed(host, on_host),
            _timed(backend, partial(place, backend)),
            _timed(backend, on_device),
        ]
        difference = np.abs(found - expected).max() / np.abs(expected).max()
        figures = " | ".join(f"{v:.3g}" for v in (*seconds, seconds[0] / seconds[2], difference))
        yield f"| {name} | {shape[0]} x {shape[1]} | {figures} |"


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
            # The races' short grids are meant, and so are no cause for advice.
            with chosen.running(), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The best alpha")
                for line in table(chosen, scale):
                    add(line)
        except Exception as error:  # The report should hold that too.
            add(f"FAIL {error!r}")
            failed = 1
    print(f"\nWritten to {out}. Please send it to us.")
    return failed
