"""The short cuts for many rows change no answer, and save the work that they are meant to."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
import scipy.special

from sbcpn_xp import solve_path
from sbcpn_xp._backend import HostBackend
from sbcpn_xp._path.hessians import Formed
from sbcpn_xp._path.sequential import SequentialPath
from sbcpn_xp._path.solvers.host.objectives import Elementwise
from sbcpn_xp._path.solvers.host.updated_gram import UpdatedGram
from sbcpn_xp.estimators import (
    SparseClassifierCV,
    SparseRegressor,
    SparseRegressorCV,
    _weighted_fits,
)
from sbcpn_xp.estimators._scales import medians
from sbcpn_xp.estimators._weighted_fits import WeightedFits
from sbcpn_xp.operators._convert import as_matrix

from . import problems


def calls(monkeypatch, owner, name):
    """The list of what the method has returned."""
    returned, method = [], getattr(owner, name)

    def recorded(*arguments):
        returned.append(method(*arguments))
        return returned[-1]

    monkeypatch.setattr(owner, name, recorded)
    return returned


def levered(m, n):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((m, n))
    y = X[:, :4] @ [2, -2, 3, 1] + rng.standard_normal(m)
    X[: m // 5] = 5 + 5 * rng.standard_normal((m // 5, n))
    y[: m // 5] += rng.uniform(20, 100, m // 5)
    return X, y


@pytest.mark.parametrize("loss", ["Huber", "Tukey", "StudentT", "SquaredHinge", "Logistic"])
def test_every_point_of_a_tall_path_is_optimal(loss, monkeypatch):
    rng = np.random.default_rng(1)
    spec = problems.make(loss, m=5000, n=24, intercept=True, weights=rng.integers(3, size=5000) / 2)
    lams = 3 * spec.settings["lam"] * np.geomspace(1, 1e-3, 30)
    renewed = calls(monkeypatch, UpdatedGram, "_moved")
    for lam, result in zip(lams, solve_path(problems.build(spec), lams).results, strict=True):
        problems.assert_optimal(replace(spec, settings={"lam": lam}), result)
    assert sum(rows is None for rows in renewed) < len(renewed) / 3


def test_an_updated_gram_matrix_is_exact_for_few_changes_and_near_for_many():
    rng = np.random.default_rng(0)
    columns, weights = rng.standard_normal((20, 4000)), rng.uniform(-0.2, 1, 4000)
    gram, face = UpdatedGram(columns, 1.0), np.arange(0, 20, 2)

    def error(weights):
        gram.follow(weights.copy())
        exact = (columns[face] * weights) @ columns[face].T
        return np.linalg.norm(gram.on(face) - exact, 2) / np.linalg.norm(exact, 2)

    assert error(weights) < 1e-13
    weights[:100] = 0
    assert error(weights) < 1e-13
    assert 0 < error(weights + 0.03 * rng.standard_normal(4000)) < 0.02
    assert error(1.1 * weights + 0.01) < 1e-13


def test_hubers_steps_do_not_cycle_between_levers(monkeypatch):
    gradients, ordinary = (
        calls(monkeypatch, Elementwise, "gradient"),
        calls(monkeypatch, SequentialPath, "step"),
    )
    fit = SparseRegressorCV("huber", shuffle=False).fit(*levered(1000, 50))
    assert not ordinary and len(gradients) < 5.5 * 6 * len(fit.alphas_)


def test_starts_that_meet_go_on_as_one(monkeypatch):
    steps = calls(monkeypatch, WeightedFits, "least_squares")
    fit = SparseRegressor("tukey", alpha=0).fit(*levered(3000, 12))
    np.testing.assert_allclose(fit.coef_, [2, -2, 3, 1] + [0] * 8, atol=0.08)
    assert sum(len(x) for x, _ in steps) <= 22  # Eight starts on their own take 28.


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csc_array])
@pytest.mark.parametrize("most_formed", [0, 300])
@pytest.mark.parametrize("intercept", [False, True])
def test_the_starts_least_squares_with_a_repeated_column(
    store, most_formed, intercept, monkeypatch
):
    monkeypatch.setattr(_weighted_fits, "_MOST_FORMED", most_formed)
    X, y = levered(200, 6)
    X[:, 5], weights = X[:, 0], np.random.default_rng(0).integers(3, size=(3, 200)) / 200
    fits = WeightedFits(as_matrix(store(X), HostBackend()), y, intercept)
    B = np.c_[X, np.full(200, intercept)]
    for roots, residuals in zip(np.sqrt(weights), fits.least_squares(weights)[1], strict=True):
        expected = y - B @ np.linalg.lstsq(roots[:, None] * B, roots * y)[0]
        np.testing.assert_allclose(residuals, expected, atol=1e-3 if not most_formed else 1e-6)


@pytest.mark.parametrize("rows", [7, 8, 101, 1000])
@pytest.mark.parametrize("most", [1, 3])
def test_medians_take_weights_as_repeats(rows, most):
    rng = np.random.default_rng(rows)
    values, counts = rng.standard_normal((3, rows)), rng.integers(most + 1, size=rows)
    expected = np.median(values.repeat(counts, axis=1), axis=1)
    np.testing.assert_array_equal(medians(values, counts / counts.sum()), expected)


@pytest.mark.parametrize("columns", ["plain", "shifted", "collinear", "huge"])
def test_heavy_hessians_use_float32_only_where_it_is_accurate(columns, monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((6000, 260))
    y = 1.0 * (X @ rng.standard_normal(260) + 20 * rng.standard_normal(6000) > 0)
    X[:, :8] = {
        "plain": X[:, :8],
        "shifted": X[:, :8] + 1e5,
        "collinear": X[:, :1] + 1e-4 * X[:, :8],
        "huge": X[:, :8],
    }[columns]
    unit = 1e25 if columns == "huge" else 1.0
    tested = calls(monkeypatch, Formed, "survives_single_precision")
    fit = SparseClassifierCV(penalty="l2", alphas=unit**2 * np.geomspace(10, 1e-3, 13), cv=3)
    fit.fit(unit * X, y)
    assert tested and all(tested) == (columns in ("plain", "shifted"))
    assert tested.count(False) <= 1
    residuals = scipy.special.expit(X @ (unit * fit.coef_[0]) + fit.intercept_) - y
    gradient = (X - X.mean(axis=0)).T @ residuals / len(y)
    np.testing.assert_allclose(gradient, -fit.alpha_ / unit * fit.coef_[0], atol=1e-8)
