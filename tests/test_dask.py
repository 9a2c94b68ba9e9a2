"""Matrices on a real cluster of two worker processes."""

import itertools
import os

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from distributed import Client, LocalCluster

from sbcpn_xp import ConvergenceWarning, LinearModel, losses, solve, solve_path
from sbcpn_xp.operators import _chunks

from . import problems

pytestmark = pytest.mark.xdist_group("dask")
M, N = 400, 900


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture
def trips(client, monkeypatch):
    """One entry for each time that the client waits for results."""
    made, gather = [], client.gather
    monkeypatch.setattr(client, "gather", lambda *a, **k: made.append(1) or gather(*a, **k))
    return made


def dense(A, chunks=((150, 0, 1, 249), -1)):
    return da.from_array(A, chunks=chunks)


def sparse(A, chunks=(130, -1)):
    return dense(A, chunks).map_blocks(scipy.sparse.csr_array)


def spec_of(loss="Squared", penalty="l1", n=N):
    weights = np.random.default_rng(0).integers(3, size=M).astype(float)
    return problems.make(loss, penalty, M, n, 0.4, 0.2, intercept=True, weights=weights)


def agrees(spec, store):
    result = solve(problems.build(spec, store))
    problems.assert_optimal(spec, result)
    np.testing.assert_allclose(result.x, solve(problems.build(spec)).x, atol=1e-5)


@pytest.mark.parametrize("budget", ["1 GB", 0])
@pytest.mark.parametrize("store", [dense, sparse])
@pytest.mark.parametrize(("loss", "penalty"), [("Squared", "l1"), ("Logistic", "group")])
def test_answers_equal_those_in_memory_in_tens_of_round_trips(
    trips, monkeypatch, loss, penalty, store, budget
):
    fetched, stacked = [], _chunks.stacked
    monkeypatch.setattr(
        _chunks, "stacked", lambda p, b: fetched.append(p[0].shape[1]) or stacked(p, b)
    )
    with dask.config.set({"sbcpn_xp.fetch-budget": budget}):
        agrees(spec_of(loss, penalty), store)
    assert 3 <= len(trips) <= 40
    assert bool(fetched) == bool(budget) and max(fetched, default=0) <= N / 3


def test_blocks_too_wide_for_a_gram_matrix_use_distributed_products(client, monkeypatch):
    monkeypatch.setattr("sbcpn_xp.operators._dask.DaskMatrix.gram_cost", lambda *_: np.inf)
    agrees(spec_of(penalty="ridge", n=8), dense)


@pytest.mark.parametrize(
    "store",
    [
        lambda A: dense(A, (170, 9)),
        lambda A: sparse(A, (170, 9)),
        lambda A: dense(np.vstack([A, A]), (300, -1))[da.arange(2 * M, chunks=300) < M],
    ],
    ids=["by columns", "sparse by columns", "unknown and empty"],
)
def test_awkward_chunks(client, store):
    agrees(spec_of(n=20), store)


def test_other_types_and_targets_on_the_cluster(client):
    spec = spec_of(n=20)
    spec.A = spec.A.round()
    expected = solve(problems.build(spec)).x
    spec.b, spec.weights = da.from_array(spec.b, 77), da.from_array(spec.weights, 100)
    for kind, answer in (("int8", "float64"), ("float32", "float32")):
        x = solve(problems.build(spec, lambda A, kind=kind: dense(A.astype(kind))), tol=1e-5).x
        assert x.dtype == answer
        np.testing.assert_allclose(x, expected, atol=1e-4)


def test_checks_run_on_the_workers_in_one_pass(trips):
    A, b = np.ones((M, 3)), np.ones(M)
    LinearModel(dense(A), b, losses.Squared())
    assert len(trips) == 1
    A[300, 1] = np.nan
    for bad, text in (
        (dense(A), "A holds NaN"),
        (dense(A).map_blocks(lambda c: c[1:], dtype=float), "declared"),
        (dense(A)[:, 0], "two dimensions"),
        (dense(A)[:0], "at least one row"),
    ):
        with pytest.raises(ValueError, match=text):
            LinearModel(bad, b, losses.Squared())


def test_paths_progress_and_the_time_limit(client, capsys):
    spec = spec_of()
    there, here = (
        solve_path(problems.build(spec, s), n_lams=4, min_ratio=0.4, progress=True)
        for s in (dense, np.asarray)
    )
    np.testing.assert_allclose(there.coefficients, here.coefficients, atol=1e-5)
    assert "4/4" in capsys.readouterr().err
    with pytest.warns(ConvergenceWarning, match="time limit"):
        solve(problems.build(spec, dense), max_time=0)


def test_cupy_chunks_take_the_same_path(cuda):
    spec = spec_of("Logistic", n=100)

    def on_gpu(A):
        return dense(A, (130, -1)).map_blocks(cuda.dense, meta=cuda.dense(np.empty((0, 0))))

    with dask.config.set(scheduler="synchronous"):
        result = solve(problems.build(spec, on_gpu))
        problems.assert_optimal(spec, result, x=cuda.host(result.x))
        problems.assert_optimal(spec, solve(problems.build(spec, sparse), backend="cupy"))


def test_a_lost_worker_costs_time_and_not_the_answer(client):
    spec, before, calls = spec_of("Logistic"), client.run(os.getpid), itertools.count()

    def kill_one(state):
        if next(calls) == 1:
            holder = max(client.has_what().items(), key=lambda item: len(item[1]))[0]
            os.kill(before[holder], 9)

    with dask.config.set({"sbcpn_xp.fetch-budget": 0}):
        result = solve(problems.build(spec, sparse), callback=kill_one)
    problems.assert_optimal(spec, result)
    client.wait_for_workers(2)
    assert set(client.run(os.getpid).values()) != set(before.values())
