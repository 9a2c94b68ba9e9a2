"""A dense matrix of several GB, generated on Dask workers, against the same solve in memory."""

from __future__ import annotations

import multiprocessing
import resource
import statistics
import time
from typing import Any

import dask
import dask.array as da
import numpy as np
import psutil
from distributed import Client, LocalCluster

from sbcpn_xp import LinearModel, Problem, lambda_max, losses, penalties, solve

from . import common

LOSSES = {"lasso": losses.Squared(), "logistic": losses.Logistic()}


def _data(m: int, n: int) -> tuple[Any, Any]:
    rng = da.random.default_rng(0)
    A = rng.standard_normal((m, n), chunks=(m // 8, n))
    return A, A[:, :50].sum(axis=1) + 3 * rng.standard_normal(m, chunks=m // 8)


def _fit(A: Any, b: Any, loss: str, lam: float | None) -> Any:
    model = LinearModel(A, b if loss == "lasso" else np.sign(b), LOSSES[loss])
    if lam is None:
        return 0.1 * lambda_max(Problem(model, penalties.L1(1.0)))
    result = solve(Problem(model, penalties.L1(lam)))
    assert result.converged
    return result.objective


def _serve_in_memory(pipe: Any, m: int, n: int) -> None:
    (lazy, b), A = _data(m, n), np.empty((m, n))
    da.store(lazy, A, lock=False)
    b = b.compute()
    pipe.send("ready")
    while task := pipe.recv():
        start = time.perf_counter()
        objective = _fit(A, b, *task)
        pipe.send((time.perf_counter() - start, objective))


def _compare(client: Client, A: Any, b: Any, loss: str, pipe: Any) -> dict[str, Any]:
    lam, trips, gather = _fit(A, b, loss, None), [], client.gather
    client.gather = lambda *args, **options: trips.append(1) or gather(*args, **options)
    ours, theirs = [], []
    for _ in range(3):
        pipe.send((loss, lam))
        seconds, expected = pipe.recv()
        theirs.append(seconds)
        time.sleep(0.2)
        trips.clear()
        sent, start = _loopback_bytes(), time.perf_counter()
        objective = _fit(A, b, loss, lam)
        ours.append(time.perf_counter() - start)
        sent = _loopback_bytes() - sent
        assert abs(objective - expected) <= 1e-9 * expected
    client.gather = gather
    return {
        "problem": loss,
        "matrix GB": A.nbytes / 1e9,
        "in memory": statistics.median(theirs),
        "on Dask": statistics.median(ours),
        "ratio": statistics.median(ours) / statistics.median(theirs),
        "round trips": len(trips),
        "MB moved": sent / 1e6,
        "client's peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3,
    }


def _loopback_bytes() -> int:
    """All traffic between the client, the scheduler and the workers."""
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent


def main() -> None:
    parser = common.parser(__doc__, data=False, backend=False)
    parser.add_argument("--rows", type=int, default=200_000)
    parser.add_argument("--columns", type=int, default=3_000)
    options, context = parser.parse_args(), multiprocessing.get_context("spawn")
    pipe, far_end = context.Pipe()
    context.Process(
        target=_serve_in_memory, args=(far_end, options.rows, options.columns), daemon=True
    ).start()
    pipe.recv()
    local = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster) as client:
        A, b = dask.persist(*_data(options.rows, options.columns))
        b = b.compute()
        common.report(
            "cluster", (_compare(client, A, b, loss, pipe) for loss in LOSSES), options.out
        )
    pipe.send(None)


if __name__ == "__main__":
    main()
