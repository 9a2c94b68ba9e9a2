"""Standardising, penalty weights, offsets and class weights, in the estimators."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import linear_model
from sklearn.preprocessing import StandardScaler

from sbcpn_xp import penalties
from sbcpn_xp.estimators import (
    SparseClassifier,
    SparseClassifierCV,
    SparseRegressor,
    SparseRegressorCV,
)

from .small_table import COUNTS, LABELS, SEEDED, TIGHT, UNITS, WEIGHTS, X, Y

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    "penalty", ["l1", "l2", "elastic_net", "group_l2", "sparse_group", "mcp", "scad"]
)
def test_standardize_is_a_fit_on_scaled_columns_in_the_datas_units(penalty, store):
    raw, scaler = np.c_[X * UNITS + 5 * UNITS, np.full(150, 0.1)], StandardScaler()
    settings = {"penalty": penalty, "alpha": 0.05} | ({"groups": 3} if "group" in penalty else {})
    ours = SparseRegressor(standardize=True, **settings).fit(store(raw), Y, WEIGHTS)
    expected = SparseRegressor(**settings).fit(
        scaler.fit_transform(raw, sample_weight=WEIGHTS), Y, WEIGHTS
    )
    np.testing.assert_allclose(ours.coef_ * scaler.scale_, expected.coef_, atol=1e-6)
    assert ours.coef_[-1] == 0


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csc_array])
def test_a_long_constant_column_stays_at_zero(store):
    rng = np.random.default_rng(0)
    A = np.c_[rng.standard_normal(70_000), np.ones(70_000)]
    fitted = SparseRegressor(alpha=0, standardize=True).fit(store(A), A[:, 0] + rng.random(70_000))
    assert fitted.coef_[1] == 0 and fitted.intercept_ == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(
    ("estimator", "y"),
    [
        (SparseRegressorCV(), Y),
        (SparseRegressorCV("tukey"), Y),
        (SparseRegressorCV("poisson", "l2"), COUNTS),
        (SparseClassifierCV(), LABELS),
    ],
    ids=["squared", "tukey", "poisson", "logistic"],
)
@settings(**SEEDED)
@given(st.integers(0, 7), st.integers(-6, 6), st.sampled_from([-1, 1]), st.floats(-1e4, 1e4))
def test_standardized_predictions_ignore_a_columns_units(estimator, y, column, power, sign, shift):
    other = X.copy()
    other[:, column] = sign * 10.0**power * (X[:, column] + shift)
    estimator.set_params(standardize=True)
    np.testing.assert_allclose(
        estimator.fit(other, y)._scores(other), estimator.fit(X, y)._scores(X), atol=1e-6
    )


def test_bounds_keep_the_datas_units():
    fitted = SparseRegressor(penalty=penalties.L1(0.01, lower=-1e-5, upper=200.0), standardize=True)
    np.testing.assert_allclose(fitted.fit(X * UNITS, Y).coef_[:2], [200, -1e-5])


def test_penalty_weights_are_a_rescaling_of_columns():
    factors = np.arange(1.0, 9)
    expected = linear_model.Lasso(0.02, **TIGHT).fit(X / factors, Y).coef_ / factors
    np.testing.assert_allclose(
        SparseRegressor(alpha=0.02, penalty_weights=factors).fit(X, Y).coef_, expected, atol=1e-7
    )
    expected = linear_model.Ridge(150 * 0.3).fit(X / factors, Y).coef_ / factors
    ours = SparseRegressor(penalty="l2", alpha=0.3, penalty_weights=factors**2).fit(X, Y)
    np.testing.assert_allclose(ours.coef_, expected, atol=1e-7)


def test_an_offset_of_log_exposure_is_a_weighted_rate():
    ours = SparseRegressor("poisson", "l2", 0.1).fit(X, COUNTS, offset=np.log(WEIGHTS))
    theirs = linear_model.PoissonRegressor(
        alpha=0.1 / WEIGHTS.mean(), solver="newton-cholesky", **TIGHT
    )
    theirs.fit(X, COUNTS / WEIGHTS, WEIGHTS)
    np.testing.assert_allclose(
        ours.predict(X, np.log(WEIGHTS)), theirs.predict(X) * WEIGHTS, rtol=1e-7
    )


@pytest.mark.parametrize(
    "settings", [{}, {"scoring": "neg_mean_absolute_error"}, {"loss": "tukey"}]
)
def test_cross_validation_takes_the_offset_to_the_held_out_rows(settings):
    offset = 50 * WEIGHTS
    ours = SparseRegressorCV(**settings).fit(X, Y + offset, offset=offset)
    expected = SparseRegressorCV(**settings).fit(X, Y)
    np.testing.assert_allclose(ours.cv_losses_, expected.cv_losses_, rtol=1e-3)


@pytest.mark.parametrize("class_weight", ["balanced", {True: 3.0}])
def test_class_weight(class_weight):
    ours = SparseClassifier(penalty="l2", alpha=0.1, class_weight=class_weight).fit(X, LABELS)
    total = 150 if class_weight == "balanced" else 150 + 2 * LABELS.sum()
    theirs = linear_model.LogisticRegression(
        C=10 / total, class_weight=class_weight, solver="newton-cholesky", **TIGHT
    )
    np.testing.assert_allclose(ours.coef_, theirs.fit(X, LABELS).coef_, atol=1e-7)
