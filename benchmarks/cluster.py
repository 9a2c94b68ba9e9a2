"""Dask on two worker processes: many chunks, round trips, and several GB against memory."""

from __future__ import annotations

import contextlib
import multiprocessing
import resource
import statistics
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import psutil
from distributed import Client, LocalCluster, wait

from sbcpn_xp import LinearModel, Problem, lambda_max, losses, penalties, solve, solve_path
from sbcpn_xp.estimators import SparseRegressorCV

from . import common

JOBS = "lasso", "logistic", "100-point path", "5-fold CV"
# Below this share of lambda_max all noise joins, and one Gram matrix takes all of the time.
_RATIO = 0.01


def _data(m: int, n: int, chunks: int = 8) -> tuple[Any, Any]:
    rng = da.random.default_rng(0)
    A = rng.standard_normal((m, n), chunks=(m // chunks, n))
    return A, A[:, :50].sum(axis=1) + 3 * rng.standard_normal(m, chunks=m // chunks)


def _problem(A: Any, b: Any, job: str, lam: float = 1.0) -> Problem:
    targets, loss = (np.sign(b), losses.Logistic()) if "logistic" in job else (b, losses.Squared())
    return Problem(LinearModel(A, targets, loss), penalties.L1(lam))


def _fit(A: Any, b: Any, job: str, lam: float) -> Any:
    if job == "5-fold CV":
        return SparseRegressorCV(min_ratio=_RATIO).fit(A, b).coef_
    problem = _problem(A, b, job, lam)
    result = solve_path(problem, min_ratio=_RATIO).results[-1] if "path" in job else solve(problem)
    assert result.converged
    return result.x


def _serve_in_memory(pipe: Any, m: int, n: int) -> None:
    (lazy, b), A = _data(m, n), np.empty((m, n))
    da.store(lazy, A, lock=False)
    b = b.compute()
    pipe.send("ready")
    while task := pipe.recv():
        start = time.perf_counter()
        x = _fit(A, b, *task)
        pipe.send((time.perf_counter() - start, x))


@contextlib.contextmanager
def _traffic(client: Client) -> Iterator[dict[str, Any]]:
    """The client's waits for results, and all bytes between it, the scheduler and the workers."""

    def sent() -> int:
        return psutil.net_io_counters(pernic=True)["lo"].bytes_sent

    trips, gather, before = [], client.gather, sent()
    client.gather = lambda *args, **options: trips.append(1) or gather(*args, **options)
    yield (found := {})
    client.gather = gather
    found |= {"round trips": len(trips), "MB moved": round((sent() - before) / 1e6)}


def _against_memory(client: Client, A: Any, b: Any, job: str, pipe: Any) -> dict[str, Any]:
    lam, ours, theirs = 0.1 * lambda_max(_problem(A, b, job)), [], []
    for _ in range(3 if job in JOBS[:2] else 1):
        pipe.send((job, lam))
        seconds, expected = pipe.recv()
        theirs.append(seconds)
        time.sleep(0.2)
        with _traffic(client) as traffic:
            start, x = time.perf_counter(), _fit(A, b, job, lam)
            ours.append(time.perf_counter() - start)
        np.testing.assert_allclose(x, expected, atol=1e-5)
    return {
        "job": job,
        "in memory": statistics.median(theirs),
        "on Dask": statistics.median(ours),
        "ratio": statistics.median(ours) / statistics.median(theirs),
        **traffic,
        "client's peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000,
    }


def _by_chunks(client: Client) -> Iterator[dict[str, Any]]:
    lazy, b = _data(30_000, 1000)
    forms, b = {k: lazy.rechunk((30_000 // k, -1)).persist() for k in (2, 300)}, b.compute()
    wait(list(forms.values()))
    for job in (*JOBS, "logistic path"):
        lam = 0.1 * lambda_max(_problem(forms[2], b, job))
        with _traffic(client) as traffic:
            _fit(forms[300], b, job, lam)
        runs = {f"{k} chunks": partial(_fit, A, b, job, lam) for k, A in forms.items()}
        times = common.alternate(runs, 3 if job in JOBS else 1)
        yield {"job": job, **times, "ratio": times["300 chunks"] / times["2 chunks"], **traffic}


def _scheduling(client: Client) -> Iterator[dict[str, Any]]:
    for count in (2, 100, 1000):
        tasks = partial(lambda k: dask.compute(*(dask.delayed(abs)(i) for i in range(k))), count)
        yield {"tasks": count} | common.alternate({"seconds for a round trip": tasks}, 7)


def main() -> None:
    parser = common.parser(__doc__, data=False, backend=False)
    parser.add_argument("--rows", type=int, default=200_000)
    parser.add_argument("--columns", type=int, default=3_000)
    parser.add_argument("--only", choices=["chunks", "memory"])
    options, context = parser.parse_args(), multiprocessing.get_context("spawn")
    local = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster) as client:
        if options.only != "chunks":
            pipe, far_end = context.Pipe()
            arguments = far_end, options.rows, options.columns
            context.Process(target=_serve_in_memory, args=arguments, daemon=True).start()
            pipe.recv()
            A, b = dask.persist(*_data(options.rows, options.columns))
            b = b.compute()
            rows = (_against_memory(client, A, b, job, pipe) for job in JOBS)
            common.report("cluster", rows, options.out)
            pipe.send(None)
            client.cancel(A)
        if options.only != "memory":
            common.report("chunks", _by_chunks(client), options.out)
            common.report("scheduling", _scheduling(client), options.out)


if __name__ == "__main__":
    main()
