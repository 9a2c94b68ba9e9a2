"""Costs by card and precision, and float32 where it is sound."""

import warnings

import numpy as np
import pytest
import scipy.sparse
from scipy.special import expit

from sbcpn_xp._backend import backend_of
from sbcpn_xp._path import ProblemBatch
from sbcpn_xp._path.hessians import Formed
from sbcpn_xp.estimators import SparseClassifierCV, SparseRegressor, SparseRegressorCV
from sbcpn_xp.operators._convert import as_matrix

from . import whole_jobs
from .cpu_cuda import meter


@pytest.fixture
def card(bed_cupy, monkeypatch):
    """A function that swaps the bed's card, and gives its backend in float64."""
    from sbcpn_xp._backend.cuda_costs import costs_of

    from .cpu_cuda import runtime

    def swap(name, slower=1):
        attributes = dict(getattr(runtime, name))
        attributes |= {code: attributes[code] // slower for code in (13, 36)}  # The clocks.
        monkeypatch.setattr(runtime, "attributes", attributes)
        costs_of.cache_clear()
        return backend_of(bed_cupy.zeros(1))

    yield swap
    costs_of.cache_clear()


def test_costs_follow_the_card_and_the_precision(card):
    big, small = (
        (backend.costs, backend.with_precision("float32").costs)
        for backend in map(card, ("DATA_CENTRE", "CONSUMER"))
    )
    assert big[0].flop == pytest.approx(2 * big[1].flop)
    assert small[0].flop == pytest.approx(64 * small[1].flop)
    assert small[1].flop < big[1].flop and small[0].flop > 3 * big[0].flop
    # The makers state 1,555 and 1,008 GB/s.
    assert small[0].dense_entry / big[0].dense_entry == pytest.approx(1555 / 1008, rel=0.01)
    assert small[0].dense_entry == 2 * small[1].dense_entry


def test_gram_matrices_are_costed_as_they_are_made(card):
    backend, A = card("CONSUMER"), np.eye(2000)
    dense, sparse = (as_matrix(B, backend).to(backend) for B in (A, scipy.sparse.csc_array(A)))
    with meter.counting() as counts:
        sparse.gram(backend.full(2000, 1.0))
    assert counts.kernels["gemmEx"] == 1
    assert sparse.gram_cost(2000) > dense.gram_cost(2000) > 2 * 2000**3 * backend.costs.flop


@pytest.mark.parametrize("columns", ["plain", "shifted", "collinear"])
def test_a_consumer_card_forms_heavy_hessians_in_float32(card, monkeypatch, columns):
    """The card is slowed down, so that a small matrix is heavy for it."""
    rng, verdicts, survives = np.random.default_rng(0), [], Formed.survives_single_precision
    X = rng.standard_normal((1500, 24))
    y = rng.random(1500) < expit(X[:, 0] - X[:, 1])
    X = {"plain": X, "shifted": X + 1e5, "collinear": X[:, :1] + 1e-4 * X}[columns]
    monkeypatch.setattr(
        Formed, "survives_single_precision", lambda f: verdicts.append(survives(f)) or verdicts[-1]
    )
    fit = SparseClassifierCV(penalty="l2", alphas=np.geomspace(1, 1e-3, 7), cv=3, backend="cupy")
    card("CONSUMER", slower=3000)
    fit.fit(X, y)
    assert verdicts and all(verdicts) == (columns != "collinear")
    residuals = expit(X @ fit.coef_[0] + fit.intercept_) - y
    gradient = (X - X.mean(axis=0)).T @ residuals / len(y)
    np.testing.assert_allclose(gradient, -fit.alpha_ * fit.coef_[0], atol=1e-8)
    on_host = SparseClassifierCV(**fit.get_params() | {"backend": "numpy"}).fit(X, y)
    np.testing.assert_allclose(fit.cv_losses_, on_host.cv_losses_, rtol=1e-3)


@pytest.fixture
def precisions(monkeypatch):
    """Those of the batches that have been solved, in order."""
    seen, solve = [], ProblemBatch.solve
    monkeypatch.setattr(
        ProblemBatch, "solve", lambda b, *a: seen.append(b._backend.precision) or solve(b, *a)
    )
    return seen


def single(loss, table):
    X, y = whole_jobs.data(loss, table, 600, 8)
    kinds = dict.fromkeys(X.columns[:-1], "float32") if table == "frame" else "float32"
    return X.astype(kinds), y


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("table", whole_jobs.TABLES)
@pytest.mark.parametrize("loss", ["poisson", "huber", "tukey", "student_t", "quantile"])
def test_float32_data_is_cross_validated_in_float32(precisions, loss, table):
    X, y = single(loss, table)
    fit = SparseRegressorCV(loss, cv=3).fit(X, y)
    assert precisions[-1] == "float32" and fit.coef_.dtype == np.float32 and fit.converged_
    kinds = dict.fromkeys(X.columns[:-1], float) if table == "frame" else float
    double = SparseRegressorCV(loss, cv=3, alphas=fit.alphas_).fit(X.astype(kinds), y)
    assert precisions[-1] == "float64"
    np.testing.assert_allclose(fit.cv_losses_.mean(1), double.cv_losses_.mean(1), rtol=0.01)
    same = SparseRegressor(loss, alpha=fit.alpha_).fit(X.astype(kinds), y)
    np.testing.assert_allclose(fit.predict(X), same.predict(X), atol=0.02)


@pytest.mark.parametrize("loss", ["huber", "tukey", "quantile"])
@pytest.mark.parametrize("fault", ["outlier", "shifted y", "years", "far cell", "tiny", "tol"])
def test_float64_takes_over_where_float32_would_lose_the_residuals(precisions, loss, fault):
    X, y = single(loss, "dense")
    y[0] += 1e9 * (fault == "outlier")
    y += 1e6 * (fault == "shifted y")
    X[:, 0] += 2005 * (fault == "years")
    X[0, 1] += 1e8 * (fault == "far cell")
    X[:, 2] *= 1e-25 if fault == "tiny" else 1
    settings = {"cv": 2, "alphas": [0.1, 0.03], "tol": 1e-7 if fault == "tol" else None}
    with warnings.catch_warnings(action="ignore"):
        fit, double = (SparseRegressorCV(loss, **settings).fit(A, y) for A in (X, X.astype(float)))
    # To the quantile loss, one far cell is part of its column's spread.
    assert set(precisions) == {"float64"} or (loss, fault) == ("quantile", "far cell")
    np.testing.assert_allclose(fit.coef_, double.coef_, atol=1e-3)


@pytest.mark.parametrize("loss", ["poisson", "tukey"])
def test_a_float32_frame_stays_float32_on_the_device(cuda, precisions, loss):
    X, y = single(loss, "frame")
    settings = {"cv": 2, "alphas": [0.05, 0.02], "shuffle": False}
    with warnings.catch_warnings(action="ignore"):
        expected = SparseRegressorCV(loss, **settings).fit(X, y)
        fit = SparseRegressorCV(loss, backend="cupy", **settings).fit(X, y)
    assert precisions[-1] == "float32"
    np.testing.assert_allclose(fit.predict(X), expected.predict(X), atol=0.01)
