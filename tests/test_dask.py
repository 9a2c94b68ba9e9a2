"""Matrices on a real cluster of two worker processes."""

import copy
import itertools
import os

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sparse as pydata
import xarray
from distributed import Client, LocalCluster, futures_of, wait
from sklearn.base import clone

from sbcpn_xp import ConvergenceWarning, LinearModel, losses, solve, solve_path
from sbcpn_xp.estimators import SparseRegressor, SparseRegressorCV
from sbcpn_xp.operators import _chunks

from . import problems
from .test_device_estimators import case

pytestmark = pytest.mark.xdist_group("dask")
M, N, BUDGET = 400, 900, "sbcpn_xp.fetch-budget"
LOCAL = {
    "n_workers": 2,
    "threads_per_worker": 1,
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
}


@pytest.fixture(scope="module")
def client():
    with LocalCluster(**LOCAL) as cluster, Client(cluster) as client:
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
        _chunks, "stacked", lambda *a: fetched.append((part := stacked(*a)).shape[1]) or part
    )
    with dask.config.set({BUDGET: budget}):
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


@pytest.mark.bed
@pytest.mark.parametrize("budget", ["1 GB", 0])
def test_cupy_chunks_cross_process_boundaries(bed_cupy, budget):
    spec = spec_of("Logistic", n=200)

    def on_gpu(A):
        meta = bed_cupy.empty((0, 0))
        return dense(A, (50, -1)).map_blocks(bed_cupy.asarray, meta=meta)

    options = LOCAL | {"preload": "tests.cpu_cuda"}
    with LocalCluster(**options) as cluster, Client(cluster), dask.config.set({BUDGET: budget}):
        result = solve(problems.build(spec, on_gpu))
        problems.assert_optimal(spec, result, x=result.x.get())
        problems.assert_optimal(spec, solve(problems.build(spec, sparse), backend="cupy"))


def test_sparse_chunks_weigh_what_they_hold():
    chunk = _chunks.join("float64", None, scipy.sparse.csr_array(np.ones((100, 100))))
    assert 120_000 < dask.sizeof.sizeof(chunk) < 121_000


@pytest.mark.parametrize("store", [dense, sparse])
def test_small_chunks_are_joined_where_they_are(client, store):
    spec = spec_of()
    A = store(spec.A, (4, -1)).map_blocks(copy.copy).persist()
    wait(A)
    holders = [workers[0] for workers in client.who_has(futures_of(A)).values()]
    matrix = LinearModel(A, spec.b, losses.Squared())._matrix
    assert sorted(matrix._pieces.heights) == sorted(4 * holders.count(w) for w in set(holders))
    agrees(spec, lambda _: A)


@pytest.mark.parametrize("family", problems.JOINT[:4])
@pytest.mark.parametrize("store", [dense, sparse])
def test_joint_models(client, family, store):
    spec = problems.make_joint(family, m=M, n=8, fraction=0.4, intercept=True)
    problems.assert_optimal(spec, solve(problems.build(spec, store), tol=1e-4), tol=1e-4)


@pytest.mark.parametrize("budget", ["1 GB", 0])
def test_a_paths_round_trips(trips, budget):
    spec = spec_of()
    with dask.config.set({BUDGET: budget}):
        path = solve_path(problems.build(spec, dense), min_ratio=0.05)
    expected = solve_path(problems.build(spec), min_ratio=0.05)
    np.testing.assert_allclose(path.coefficients, expected.coefficients, atol=1e-5)
    assert len(trips) <= 25


def test_the_workers_find_the_slopes_of_a_block_that_they_keep(trips):
    spec = spec_of("Logistic", n=40)
    spec.offset = 0.3 * np.cos(np.arange(M))
    path = solve_path(problems.build(spec, dense), min_ratio=0.1, tol=1e-4)
    for spec.settings["lam"], result in zip(path.lams, path.results, strict=True):
        problems.assert_optimal(spec, result, 1e-4)
    assert len(trips) <= 40


@pytest.mark.parametrize("loss", ["Logistic", "Huber"])
def test_tall_chunks_whose_stacks_leave_the_cache(client, loss):
    spec = problems.make(loss, m=50_000, n=12, intercept=True)
    tall = problems.build(spec, lambda A: dense(A, (25_000, -1)))
    path = solve_path(tall, min_ratio=0.1, tol=1e-4)
    for spec.settings["lam"], result in zip(path.lams[::9], path.results[::9], strict=True):
        problems.assert_optimal(spec, result, 1e-4)


def frame(A):
    return dd.from_pandas(pd.DataFrame(A).add_prefix("x"), npartitions=3)


FORMS = {
    "array": dense,
    "sparse": sparse,
    "pydata": lambda A: dense(A, (130, -1)).map_blocks(pydata.COO),
    "frame": frame,
    "xarray": lambda A: xarray.DataArray(dense(A)),
}


@pytest.fixture
def nothing_gathered(monkeypatch):
    for kind in (da.Array, dd.DataFrame):
        compute = kind.compute
        monkeypatch.setattr(
            kind, "compute", lambda x, f=compute, **k: f(x, **k) if x.ndim == 1 else 1 / 0
        )
    monkeypatch.setattr("sbcpn_xp.operators._dask.DaskMatrix.row_chunks", None)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_stays_on_the_workers(client, nothing_gathered, form):
    spec = spec_of(n=30)
    agrees(spec, FORMS[form])
    X, estimator = FORMS[form](spec.A), SparseRegressorCV(standardize=True, scoring="r2")
    expected, fit = clone(estimator).fit(spec.A, spec.b), estimator.fit(X, da.from_array(spec.b))
    np.testing.assert_allclose(fit.predict(X), expected.predict(spec.A), atol=1e-5)
    assert fit.score(X, spec.b) == pytest.approx(expected.score(spec.A, spec.b))
    assert hasattr(fit, "feature_names_in_") == (form == "frame")


def test_pydata_sparse_in_memory():
    spec = spec_of(n=30)
    for kind in (pydata.COO, pydata.GCXS):
        agrees(spec, kind.from_numpy)
        assert SparseRegressor(alpha=0.01).fit(kind.from_numpy(spec.A), spec.b).coef_.any()


@pytest.mark.parametrize(
    "name",
    [
        "Tweedie",
        "logistic CV",
        "one against the rest",
        "Cox",
        "outputs",
        "late entry",
        "negative binomial",
        "row elastic net",
    ],
)
def test_other_estimators(client, nothing_gathered, name):
    estimator, X, y, weights = case(name, M)
    expected = clone(estimator).fit(X, y, weights)
    np.testing.assert_allclose(estimator.fit(dense(X), y, weights).coef_, expected.coef_, atol=1e-4)


@pytest.mark.parametrize("folds", [5, 10])
def test_round_trips_do_not_grow_with_the_folds(trips, folds):
    spec = spec_of()
    SparseRegressorCV(cv=folds, min_ratio=0.05).fit(dense(spec.A), spec.b)
    assert len(trips) <= 30


def test_what_cannot_stay_is_gathered_with_a_warning(client):
    spec = spec_of(n=5)
    with pytest.warns(UserWarning, match=r"X \(0.016 MB\) was gathered.*robust.*losses.Huber"):
        SparseRegressor("huber", alpha=0.1).fit(dense(spec.A), spec.b)
    table = pd.DataFrame({"size": spec.A[:, 0], "kind": np.where(spec.b > 0, "high", "low")})
    with pytest.warns(UserWarning, match="MB.*gathered.*get_dummies"):
        fit = SparseRegressor(alpha=0.1).fit(dd.from_pandas(table, npartitions=2), spec.b)
    assert "kind=high" in fit.coef_names_


@pytest.fixture
def doomed():
    """A cluster for one test, since a killed worker does not always come back."""
    with LocalCluster(**LOCAL) as cluster, Client(cluster) as client:
        yield client


def kill_a_holder(client):
    holder = max(client.has_what().items(), key=lambda item: len(item[1]))[0]
    os.kill(client.run(os.getpid)[holder], 9)


def test_a_worker_lost_in_cross_validation(doomed):
    spec, calls = spec_of(), itertools.count()

    def score(estimator, X, y):
        if next(calls) == 3:
            kill_a_holder(doomed)
        return estimator.score(X, y)

    fit = SparseRegressorCV(scoring=score, min_ratio=0.05).fit(dense(spec.A), spec.b)
    expected = SparseRegressorCV(scoring="r2", min_ratio=0.05).fit(spec.A, spec.b)
    np.testing.assert_allclose(fit.coef_, expected.coef_, atol=1e-5)


def test_lost_data_that_was_scattered(doomed):
    spec = spec_of(n=30)
    parts = doomed.scatter(np.split(spec.A, 2), hash=False)
    A = da.concatenate([da.from_delayed(part, (M // 2, 30), float) for part in parts])
    problem = problems.build(spec, lambda _: A)
    for pid in doomed.run(os.getpid).values():
        os.kill(pid, 9)
    with pytest.raises(RuntimeError, match=r"lost a chunk.*scattered.*from_zarr"):
        solve(problem)


def test_a_lost_worker_costs_time_and_not_the_answer(doomed):
    spec, before, calls = spec_of("Logistic"), doomed.run(os.getpid), itertools.count()

    def kill_one(state):
        if next(calls) == 1:
            kill_a_holder(doomed)

    with dask.config.set({BUDGET: 0}):
        result = solve(problems.build(spec, sparse), callback=kill_one)
    problems.assert_optimal(spec, result)
    assert set(doomed.run(os.getpid).values()) != set(before.values())
