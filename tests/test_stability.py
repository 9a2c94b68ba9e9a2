"""Stability selection: its halves, its picks against scikit-learn's paths, and its bound."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from sklearn.linear_model import Lasso, lars_path
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from sbcpn_xp import penalties
from sbcpn_xp.estimators import (
    SparseClassifier,
    SparseCox,
    SparseRegressor,
    SparseRegressorCV,
    StabilitySelector,
    _halves,
    _lockstep,
)
from sbcpn_xp.plotting import plot_stability


def planted(m=160, n=60, seed=0):
    """Correlated columns, of which the first three matter."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((m, n)) + 0.5 * rng.standard_normal((m, 1))
    return X, X[:, :3] @ [1.5, -1.5, 1.5], rng


def frame():
    X, z, rng = planted(300, 30)
    X, codes = pd.DataFrame(X).add_prefix("x"), rng.integers(0, 12, (2, 300))
    X["kind"], X["other"] = ([f"level {k}" for k in row] for row in codes)
    return X, z + 5 * (codes[0] % 2) + rng.standard_normal(300)


def test_halves_are_complementary_and_respect_labels_and_groups():
    rng, rows = np.random.default_rng(0), np.arange(90)
    labels, is_used = 1 * (rows % 9 == 0), rows < 84
    for groups in None, rows // 3:
        halves = _halves.complementary_pairs(is_used, labels, groups, 20, rng)
        assert (halves[::2] ^ halves[1::2] == is_used).all()
        assert (halves @ labels == 5).all() and (halves.sum(axis=1) == 42).all()
        assert len(np.unique(halves, axis=0)) == 40
    assert (halves.reshape(40, 30, 3).sum(axis=2) % 3 == 0).all()


def test_picks_are_those_of_each_halfs_own_exact_path(monkeypatch):
    monkeypatch.setattr(_halves, "_PER_DECADE", 400)
    X, z, rng = planted(60, 40)
    y = z + 3 * rng.standard_normal(60)
    selector = StabilitySelector(SparseRegressor(tol=1e-7), n_pairs=5).fit(X, y)
    halves = _halves.complementary_pairs(y == y, None, None, 5, np.random.default_rng(0))
    expected = np.zeros(40)
    for rows in halves:
        path = lars_path(X[rows] - X[rows].mean(axis=0), y[rows] - y[rows].mean(), method="lasso")[
            2
        ]
        expected += path[:, (np.count_nonzero(path, axis=0) > 4).argmax() - 1] != 0
    assert selector.bound_ == pytest.approx(4**2 / (40 * 0.5))
    # Two columns may join within one step of the grid.
    missed = expected - 10 * selector.frequencies_
    assert missed.min() > -1e-9 and missed.sum() < 1.001


@pytest.mark.parametrize(
    "kind", ["squared", "logistic", "cox", "tukey", "mcp", "classes", "multinomial", "outputs"]
)
def test_planted_columns_are_found_within_the_bound(kind):
    X, z, rng = planted()
    y, model = z + rng.standard_normal(160), SparseRegressor()
    if kind == "logistic":
        y, model = np.where(y > 0, "yes", "no"), SparseClassifier()
    elif kind in ("classes", "multinomial"):
        y = np.digitize(y, [-1, 1])
        model = SparseClassifier("logistic" if kind == "classes" else kind)
    elif kind == "cox":
        y, model = np.c_[rng.exponential(np.exp(-z)), rng.random(160) < 0.7], SparseCox()
    elif kind == "tukey":
        y[:25], X[:10, 10] = 60, 30
        model = SparseRegressor("tukey")
    elif kind == "mcp":
        model = SparseRegressorCV(penalty="mcp")
    elif kind == "outputs":
        y, model = np.c_[y, -y + rng.standard_normal(160)], SparseRegressor(penalty="row_l2")
    selector = StabilitySelector(model, n_pairs=8).fit(X, y)
    assert selector.get_support(indices=True).tolist() == [0, 1, 2]
    assert selector.bound_ <= 1 and selector.frequencies_.sum() <= 5 + 1e-9
    assert not hasattr(model, "n_features_in_")


@pytest.mark.parametrize("case", ["plain", "saturated", "copies", "weighted"])
def test_short_lassos_in_lockstep_pick_as_the_engine_does(monkeypatch, case):
    X, z, rng = planted(16 if case == "saturated" else 50, 200)
    y, data, settings = z + rng.standard_normal(len(z)), {}, {"standardize": True}
    if case == "copies":
        X[:, 9], X[:, 10], X[:, 11] = X[:, 0], 1.0, -X[:, 1]
    if case == "weighted":
        data = {"sample_weight": rng.integers(0, 4, 50), "offset": X[:, 0]}
        settings = {"fit_intercept": False, "penalty_weights": rng.uniform(0.5, 2, 200)}
    selector = StabilitySelector(SparseRegressor(tol=1e-7, **settings), n_pairs=10)
    with monkeypatch.context() as patch:
        patch.setattr(_halves, "batch_of", None)
        found = selector.fit(X, y, **data).frequencies_
    # Where nothing is certified, the engine does the work.
    monkeypatch.setattr(_lockstep, "_MOST_STEPS", 0)
    expected = selector.fit(X, y, **data).frequencies_
    assert found.sum() > 4
    if case == "copies":  # Either may stand for both.
        for frequencies in found, expected:
            frequencies[[0, 1]] += frequencies[[9, 11]]
            frequencies[[9, 11]] = 0
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_paths_stop_at_their_count_of_columns(monkeypatch):
    (X, z, rng), sizes = planted(), []

    def add(self, found, first, original=_halves._Supports.add):
        sizes.append(len(found.problems))
        original(self, found, first)

    monkeypatch.setattr(_halves._Supports, "add", add)
    StabilitySelector(SparseRegressor(), n_pairs=5).fit(X, z + rng.standard_normal(160))
    assert sum(sizes) <= 10 * 1.5 * _halves._PER_DECADE


def test_an_empty_answer_still_shows_frequencies():
    X, _, rng = planted()
    selector = StabilitySelector(SparseRegressor(), threshold=0.95, n_pairs=10)
    selector = pickle.loads(pickle.dumps(selector.fit(X, rng.standard_normal(160))))
    best = selector.frequencies_.argmax()
    assert not selector.get_support().any()
    assert "No column is stable" in selector.summary() and f"\nx{best} " in selector.summary()
    ax = plot_stability(selector)
    assert ax.get_yticklabels()[0].get_text() == f"x{best}"
    assert ax.patches[0].get_width() == selector.frequencies_.max()
    plt.close("all")


@pytest.mark.parametrize("penalty", ["l1", "group_l2"])
@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
def test_a_category_counts_once_and_a_frame_stays_one(library, penalty):
    (X, y), model = frame(), SparseRegressor(penalty=penalty, standardize=True)
    selector = StabilitySelector(model, false_picks=2, n_pairs=8)
    pipeline = make_pipeline(selector, SparseRegressor(alpha=0.01)).fit(X := library(X), y)
    assert selector.bound_ == pytest.approx(5**2 / (32 * 0.5))
    assert list(selector.get_feature_names_out()) == ["x0", "x1", "x2", "kind"]
    assert type(selector.transform(X)) is type(X) and pipeline.score(X, y) > 0.9


def test_a_frame_in_different_units_is_warned_of():
    X, y = frame()
    with pytest.warns(UserWarning, match="units decide.*'x9'.*standardize=True"):
        StabilitySelector(SparseRegressor(), n_pairs=1).fit(X.assign(x9=100 * X.x9), y)


def test_free_columns_and_groups_count_as_they_are_penalised():
    X, z, _ = planted()
    weights = np.r_[np.inf, np.ones(49), np.zeros(10)]
    selector = StabilitySelector(SparseRegressor(penalty_weights=weights), n_pairs=3).fit(X, z)
    assert selector.frequencies_[0] == 0 and (selector.frequencies_[50:] == 1).all()
    assert selector.bound_ == pytest.approx(4**2 / (49 * 0.5))
    selector = StabilitySelector(SparseRegressor(penalty="group_l2", groups=5), n_pairs=3).fit(X, z)
    assert (selector.frequencies_[:5] == 1).all() and selector.bound_ == pytest.approx(4 / 6)


def test_weights_and_offsets_reach_the_halves_also_by_routing():
    X, z, rng = planted()
    y, weights = z + 9 * X[:, 5] + rng.standard_normal(160), 1.0 * (np.arange(160) >= 40)
    y[:40] = 50 * X[:40, 7]
    with sklearn.config_context(enable_metadata_routing=True):
        model = SparseRegressor().set_fit_request(sample_weight=True, offset=True)
        pipeline = make_pipeline(StabilitySelector(model, n_pairs=8), "passthrough")
        pipeline.fit(X, y, sample_weight=weights, offset=9 * X[:, 5], groups=np.arange(160) // 2)
    assert pipeline[0].get_support(indices=True).tolist() == [0, 1, 2]


def test_data_stays_where_it_is(sparse_place):
    X, z, _ = planted(60, 20)
    expected = StabilitySelector(SparseRegressor(), n_pairs=2).fit(X, z).frequencies_
    for given in sparse_place.dense(X), sparse_place.sparse(X):
        selector = StabilitySelector(SparseRegressor(), n_pairs=2).fit(given, z)
        np.testing.assert_array_equal(selector.frequencies_, expected)
        found = selector.transform(given)
        found = sparse_place.host(found @ sparse_place.dense(np.eye(found.shape[1])))
        np.testing.assert_array_equal(found, X[:, expected >= 0.75])


@pytest.mark.parametrize(
    ("model", "settings", "reason"),
    [
        (SparseRegressor(penalty="l2"), {}, "picks no columns"),
        (SparseRegressor(penalty=penalties.Box(0, 1)), {}, "picks no columns"),
        (Lasso(), {}, "estimator must be"),
        (SparseRegressor(), {"threshold": 0.5}, "threshold"),
        (SparseRegressor(), {"false_picks": 0}, "false_picks"),
        (SparseRegressor(), {"n_pairs": 0}, "n_pairs"),
    ],
)
def test_bad_settings_are_refused(model, settings, reason):
    with pytest.raises((TypeError, ValueError), match=reason):
        StabilitySelector(model, **settings).fit(*planted()[:2])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("model", [SparseRegressor(), SparseClassifier()])
def test_scikit_learns_checks(model):
    check_estimator(StabilitySelector(model, n_pairs=2))
