"""Memory, time limits, interruptions, threads and pickles."""

import copy
import itertools
import math
import pickle
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from sbcpn_xp import (
    LinearModel,
    Method,
    Problem,
    SmoothFunction,
    lambda_max,
    losses,
    sampling,
    solve,
    solve_path,
    subsolvers,
)  # fmt: skip
from sbcpn_xp.estimators import SparseRegressorCV
from sbcpn_xp.penalties import L1

from . import problems
from .test_hard_inputs import stores, unconverged


@pytest.mark.parametrize("shape", [(200, 1_000_000), (1_000_000, 200), (300_000, 300_000)])
def test_memory_is_of_the_order_of_the_data(shape):
    rng = np.random.default_rng(0)
    A = sp.random_array(shape, density=2e5 / math.prod(shape), format="csr", random_state=rng)
    model = Problem(
        LinearModel(A, rng.standard_normal(shape[0]), losses.Squared(), intercept=True), L1(1)
    )
    problem = replace(model, penalty=L1(0.5 * lambda_max(model)))
    tracemalloc.start()
    result = solve(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged and peak < 20 * 8 * sum(shape)


@pytest.mark.parametrize(
    "subsolver",
    [
        subsolvers.Auto(),
        subsolvers.SSN(stop="paper"),
        subsolvers.CG(stop="paper"),
        subsolvers.FISTA(stop="paper"),
        subsolvers.SpaRSA(stop="paper"),
    ],
)
def test_the_time_limit_ends_a_long_inner_solve(subsolver, monkeypatch):
    # Each product takes a second on this clock.
    d, ticks, now = np.geomspace(1e-9, 1, 3000), itertools.count(1), [0]

    def product(x, v):
        now[0] = next(ticks)
        return d * v

    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    f = SmoothFunction(3000, lambda x: d @ x**2 / 2 - x.sum(), lambda x: d * x - 1, product)
    result = unconverged(Problem(f), Method(subsolver=subsolver), max_time=30)
    assert result.status == "time_limit" and now[0] < 45 and result.objective <= 0


def test_a_callback_stops_without_a_warning():
    seen = []
    problem = problems.build(problems.make("Logistic"))
    result = solve(problem, callback=lambda state: seen.append(state.x) or state.iteration == 2)
    assert (result.status, result.converged, result.n_iter) == ("callback", False, 2)
    assert np.array_equal(result.x, seen[-1])


def test_ctrl_c_reaches_the_caller_and_leaves_the_problem_usable(monkeypatch):
    spec = problems.make()
    problem = problems.build(spec)
    runs = (
        lambda: solve(problem),
        lambda: solve_path(problem),
        lambda: SparseRegressorCV().fit(spec.A, spec.b),
    )

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(subsolvers.Subproblem, "product", interrupt)
        patch.setattr("sbcpn_xp._path.solvers.host.homotopy._Tableau.row", interrupt)
        for run in runs:
            with pytest.raises(KeyboardInterrupt):
                run()
    problems.assert_optimal(spec, solve(problem))


@stores
@pytest.mark.parametrize("method", [Method(), Method(sampling.Uniform(40))])
def test_threads_share_a_problem_and_a_method(store, method):
    problem = problems.build(
        problems.make("StudentT", "group", m=200, n=120, intercept=True), store
    )
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(lambda seed: solve(problem, method, seed=seed).x, range(4)))
    for seed, x in enumerate(together):
        assert np.array_equal(x, solve(problem, method, seed=seed).x)


@stores
def test_problems_and_results_survive_a_pickle(store):
    spec = problems.make(penalty="labelled", intercept=True)
    problem = problems.build(spec, store)
    result = pickle.loads(pickle.dumps(solve(problem)))
    for again in (pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem)):
        assert np.array_equal(solve(again).x, result.x)
