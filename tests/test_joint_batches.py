"""Cox, multinomial and multi-output paths and folds as batches, as a device runs them."""

import collections
import warnings

import numpy as np
import pandas as pd
import pytest

from sbcpn_xp import solve_path
from sbcpn_xp._path import route
from sbcpn_xp._path.engine import BatchedPath
from sbcpn_xp._path.solvers.newton import curvature
from sbcpn_xp.estimators import SparseClassifierCV, SparseCoxCV, SparseRegressorCV

from .cpu_cuda import meter
from .problems import INTERVALS, JOINT, STORES, assert_optimal, build, make_joint
from .test_joint import extras


@pytest.fixture
def only_batches(monkeypatch):
    monkeypatch.setattr(route.Route, "_step_support", 0)
    monkeypatch.setattr(route.Route, "_group_support", 0)
    monkeypatch.setattr(route.Route, "_batch_pays", lambda *_: True)


@pytest.fixture
def solvers(monkeypatch):
    """How many of the paths' points each solver finds, by the number of problems in step."""
    found, solve = collections.Counter(), BatchedPath.solve

    def counted(self, lams):
        for solutions in solve(self, lams):
            found[solutions.solver, self._problems.count] += len(solutions.problems)
            yield solutions

    monkeypatch.setattr(BatchedPath, "solve", counted)
    return found


def assert_batched_and_optimal(spec, store, host=np.asarray):
    spec.settings.pop("weights", None)
    lams = spec.settings["lam"] * np.geomspace(8, 1, 10)
    path = solve_path(build(spec, store), lams, tol=1e-6)
    assert {result.solver for result in path.results} == {"batched_newton"}
    for lam, result in zip(lams[::3], path.results[::3], strict=True):
        spec.settings["lam"] = lam
        assert_optimal(spec, result, x=host(result.x))


@pytest.mark.parametrize("family", [*JOINT, *INTERVALS])
@pytest.mark.parametrize("penalty", ["l1", "rows", "elastic_rows"])
@pytest.mark.parametrize("hessians", ["own", "shared", "products"])
def test_paths_meet_the_oracle(only_batches, monkeypatch, family, penalty, hessians):
    monkeypatch.setattr(curvature, "_OWN_HESSIAN_CALLS", np.inf if hessians == "own" else 0)
    if hessians == "products":
        monkeypatch.setattr(curvature, "is_worth_forming", lambda *_: False)
    spec = make_joint(family, penalty, m=150, intercept=hessians != "own", **extras(150))
    assert_batched_and_optimal(spec, STORES["sparse" if penalty == "rows" else "dense"])


@pytest.mark.parametrize("family", [*JOINT[:4], INTERVALS[2]])
def test_paths_on_a_device(device, family):
    spec = make_joint(family, "rows", m=100, intercept=True, **extras(100))
    assert_batched_and_optimal(spec, device.dense, device.host)


def test_columns_that_a_fold_lacks_keep_a_multinomial_ridge_cv_batched(only_batches, solvers):
    rng = np.random.default_rng(0)
    X = np.c_[rng.standard_normal((90, 6)), np.eye(90)[:, :3]]
    SparseClassifierCV("multinomial", penalty="l2").fit(
        X, (X[:, :3] + rng.gumbel(size=(90, 3))).argmax(1)
    )
    assert {name for name, _ in solvers} == {"batched_newton"}


def table(name, m=2000, n=60):
    """A matrix or a frame, and five columns of linear predictors."""
    rng = np.random.default_rng(0)
    m, n = {"plain": (m, n), "wide": (60, 150)}.get(name, (400, 20))
    X = rng.standard_normal((m, n))
    if name == "correlated":
        X = 0.45 * X + 0.9 * rng.standard_normal((m, 1))
    if name == "ill-conditioned":
        for j in range(1, n):
            X[:, j] = 0.99 * X[:, j - 1] + 0.14 * X[:, j]
    z = X[:, rng.choice(n, 8, replace=False)] @ rng.normal(0, 0.6, (8, 5))
    if name == "ill-conditioned":
        X = X * np.geomspace(0.1, 10, n) + 5
    if name == "frame":
        codes = rng.integers(12, size=m)
        X = pd.DataFrame(X).add_prefix("x").assign(kind=pd.Categorical(codes))
        z += rng.normal(0, 0.5, (12, 5))[codes]
    return X, z, rng


def jobs(z, rng, **settings):
    times = np.c_[np.ceil(20 * rng.exponential(np.exp(-z[:, 0]))), rng.random(len(z)) < 0.7]
    classes = (z + rng.gumbel(size=z.shape)).argmax(axis=1)
    return {
        "logistic": (SparseClassifierCV(**settings), z[:, 0] + rng.logistic(size=len(z)) > 0),
        "Cox": (SparseCoxCV(**settings), times),
        "multinomial": (SparseClassifierCV("multinomial", **settings), classes),
        "outputs": (SparseRegressorCV(penalty="row_l2", **settings), z + rng.normal(size=z.shape)),
    }


@pytest.mark.parametrize("name", ["plain", "correlated", "ill-conditioned", "wide", "frame"])
def test_a_cv_launches_at_most_three_times_a_logistic_ones(bed_cupy, solvers, name):
    X, z, rng = table(name)
    launches = {}
    short = {"alphas": 6, "min_ratio": 0.3 if name == "wide" else 0.15, "cv": 3}
    for job, (estimator, y) in list(jobs(z, rng, **short).items())[: 4 if name == "frame" else 3]:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # The grid is short.
            expected = estimator.fit(X, y).coef_path_
            solvers.clear()
            with meter.counting() as counts:
                found = estimator.set_params(backend="cupy").fit(X, y).coef_path_
        np.testing.assert_allclose(found, expected, atol=2e-3 * abs(expected).max())
        assert solvers == {("batched_newton", 3): 18, ("batched_newton", 1): 6}
        launches[job] = counts.launches
    assert max(launches.values()) <= 3 * launches["logistic"], launches


def test_the_folds_of_tall_data_go_in_step_on_a_device(bed_cupy, solvers):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((140_000, 2))
    estimator, y = jobs(X, rng, alphas=2, min_ratio=0.6, cv=3, backend="cupy")["logistic"]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        estimator.fit(X, y)
    assert solvers == {("batched_newton", 3): 6, ("batched_newton", 1): 2}
