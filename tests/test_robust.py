"""Robust fits: bad rows of X and y, the scale, and what must not matter."""

import matplotlib.figure
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import HuberRegressor

from sbcpn_xp import penalties, plotting
from sbcpn_xp.estimators import SparseRegressor, SparseRegressorCV

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def draw(m, n, seed=0, noise=0.5):
    rng, signal = np.random.default_rng(seed), np.r_[3.0, -2, 2, np.zeros(n)][:n]
    X = rng.standard_normal((m, n))
    return X, 10 + X @ signal + noise * rng.standard_normal(m), signal


def spoilt(m, n, where, share=0.2, seed=0):
    (X, y, signal), bad, rng = draw(m, n, seed), int(share * m), np.random.default_rng(seed + 1)
    if where != "X":
        y[:bad] -= rng.uniform(30, 60, bad)
    if where != "y":
        X[:bad] = 8 + rng.standard_normal((bad, n))
    return X, y, signal, bad


@pytest.mark.parametrize("loss", ["tukey", "student_t"])
@pytest.mark.parametrize("where", ["y", "X", "both"])
@pytest.mark.parametrize("shape", [(40, 3), (300, 20), (80, 300)])
def test_a_fifth_of_the_rows_spoilt(shape, where, loss):
    X, y, signal, bad = spoilt(*shape, where)
    fitted, clean = (SparseRegressorCV(loss).fit(X[k:], y[k:]) for k in (0, bad))
    errors = [np.linalg.norm(fit.coef_ - signal) for fit in (fitted, clean)]
    assert errors[0] < 1.5 * errors[1] + 0.05 < 1.2
    assert fitted.outliers_[:bad].all() and fitted.outliers_[bad:].mean() < 0.1


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("loss", ["tukey", "student_t", "biweight", "geman_mcclure"])
@pytest.mark.parametrize("standardize", [False, True])
def test_one_mistyped_cell(loss, store, standardize):
    X, y, signal = draw(100, 4)
    X[5, 0] += 999
    fitted = SparseRegressorCV(loss, standardize=standardize).fit(store(X), y)
    assert abs(fitted.coef_ - signal).max() < 0.2 and fitted.robust_weights_[5] == 0


def test_a_cluster_whose_bad_fit_has_the_lower_objective():
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(4.4, 0.1, 43), np.full(4, 3.49)]
    y = np.r_[2.25 * x[:43] - 5 + 0.35 * rng.standard_normal(43), 5.7, 5.9, 6.0, 6.3]
    for estimator in (SparseRegressor("tukey", alpha=0), SparseRegressorCV("student_t")):
        assert estimator.fit(x[:, None], y).coef_[0] > 1.2 and estimator.outliers_[43:].all()


def test_tukey_is_an_mm_estimate():
    X, y, _, bad = spoilt(60, 3, "y")
    fitted, A = SparseRegressor("tukey", alpha=0).fit(X, y), np.c_[X, np.ones(60)]

    def m_scale(beta):
        def excess(s):
            reach = np.minimum(((y - A @ beta) / (1.548 * s)) ** 2, 1)
            return (1 - (1 - reach) ** 3).sum() / (60 - 4) - 0.5

        return scipy.optimize.brentq(excess, 1e-3, 1e3)

    start = np.linalg.lstsq(A[bad:], y[bad:])[0]
    assert fitted.scale_ == pytest.approx(scipy.optimize.minimize(m_scale, start).fun, rel=0.05)
    residuals = y - fitted.predict(X)
    weights = np.maximum(1 - (residuals / (4.685 * fitted.scale_)) ** 2, 0) ** 2
    np.testing.assert_allclose(fitted.robust_weights_, weights, atol=1e-12)
    np.testing.assert_allclose((weights * residuals) @ A, 0, atol=1e-7)
    np.testing.assert_array_equal(fitted.outliers_, abs(residuals) > 2.5 * fitted.scale_)


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csc_array])
def test_rare_dummies_are_no_outliers(store):
    (X, y, _, bad), levels = spoilt(240, 3, "y", 0.1), np.arange(240) % 40
    effects = np.where(np.arange(40) < 4, 12.0, 0.0)
    fitted = SparseRegressor("tukey", alpha=1e-4).fit(
        store(np.c_[X, np.eye(40)[levels]]), y + effects[levels]
    )
    assert fitted.outliers_[:bad].all() and fitted.outliers_[bad:].mean() < 0.05
    np.testing.assert_allclose(fitted.coef_[3:7] - np.median(fitted.coef_[7:]), 12, atol=1)


def test_sparse_and_dense_columns_measure_alike():
    X, y, _, _ = spoilt(200, 30, "y")
    X[:, 3:] *= np.random.default_rng(0).random((200, 27)) < np.linspace(0, 0.7, 27)
    dense, sparse = (
        SparseRegressor("tukey", alpha=0.03, standardize=True).fit(A, y)
        for A in (X, scipy.sparse.csr_array(X))
    )
    np.testing.assert_allclose(sparse.coef_, dense.coef_, atol=1e-7)


CHANGES = {
    "order": lambda X, y, k: (
        X[(order := np.random.default_rng(k).permutation(len(y)))],
        y[order],
        None,
        1,
    ),
    "column": lambda X, y, k: (X + 2000.0 * (np.arange(X.shape[1]) == k % 3), y, None, 1),
    "shift": lambda X, y, k: (X, y + 1e3 * k, None, 1),
    "units": lambda X, y, k: (X, y * 10.0 ** (k - 5), None, 10.0 ** (k - 5)),
    "weights": lambda X, y, k: (X, y, np.full(len(y), 10.0 ** (k - 5)), 1),
    "float32": lambda X, y, k: (X.astype("float32"), y.astype("float32"), None, 1),
}


@pytest.mark.parametrize("change", CHANGES)
@settings(max_examples=8, derandomize=True, deadline=None, database=None)
@given(
    st.integers(0, 10),
    st.sampled_from([(50, 4), (200, 15), (60, 100)]),
    st.sampled_from(["tukey", "student_t", "huber"]),
)
def test_what_must_not_matter(change, k, shape, loss):
    X, y, _, _ = spoilt(*shape, "both", 0.1, seed=k)
    plain, (*other, factor) = SparseRegressor(loss, alpha=0.05).fit(X, y), CHANGES[change](X, y, k)
    changed = SparseRegressor(loss, alpha=0.05 * factor).fit(*other)
    assert changed.scale_ / factor == pytest.approx(plain.scale_, rel=1e-4)
    np.testing.assert_allclose(changed.coef_ / factor, plain.coef_, atol=1e-4)


def test_equal_weights_leave_cross_validation_alone():
    X, y, _, _ = spoilt(60, 100, "y", 0.1)
    plain, heavy = (SparseRegressorCV("student_t").fit(X, y, w) for w in (None, np.full(60, 10.0)))
    np.testing.assert_allclose(heavy.coef_, plain.coef_, atol=1e-6)


def test_float32_with_a_column_of_years():
    X, y, _, _ = spoilt(300, 3, "y", 0.13)
    fitted = SparseRegressor("tukey", alpha=1e-3).fit(
        (X + np.array([0, 0, 2005])).astype("float32"), y
    )
    assert 0.45 < fitted.scale_ < 0.7 and fitted.coef_.dtype == np.float32


def floored(lift):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 4))
    return X, np.maximum(0, 3 * X[:, 0] + lift + rng.standard_normal(200) / 2)


def test_a_floor_under_y_does_not_collapse_the_scale():
    X, y = floored(0.6)
    fitted = SparseRegressorCV("huber").fit(X, y)
    assert fitted.coef_[0] == pytest.approx(HuberRegressor().fit(X, y).coef_[0], abs=0.15)


@pytest.mark.parametrize("loss", ["student_t", "tukey", "huber"])
def test_targets_that_are_mostly_equal_warn(loss):
    with pytest.warns(UserWarning, match=r"Most of the targets \(\d+%\) are equal"):
        assert SparseRegressorCV(loss).fit(*floored(-1.3)).scale_ > 0.01


def test_an_exact_fit_of_most_rows_is_found():
    X, y, signal = draw(80, 4, noise=0.0)
    y[:15] += 20
    fitted = SparseRegressorCV("tukey").fit(X, y)
    np.testing.assert_allclose(fitted.coef_, signal, atol=1e-4)
    assert np.flatnonzero(fitted.outliers_).tolist() == list(range(15))


def test_an_alpha_that_overwhelms_the_loss_warns():
    with pytest.warns(UserWarning, match="alpha is too large for the noise's scale"):
        SparseRegressor("tukey", alpha=5).fit(*draw(100, 4)[:2])


def test_a_given_scale_is_used_and_fits_repeat():
    X, y, signal, _ = spoilt(100, 4, "X")
    first, second = (SparseRegressorCV("tukey", scale=0.8).fit(X, y) for _ in range(2))
    assert first.scale_ == 0.8 and abs(first.coef_ - signal).max() < 0.2
    np.testing.assert_array_equal(first.coef_, second.coef_)


@pytest.mark.filterwarnings("error::UserWarning")
def test_bounds_that_the_scales_of_several_outputs_stretch_warn():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, 2))
    Y = 3 * X[:, :1] + rng.standard_normal((100, 2)) * [0.1, 3]
    with pytest.warns(UserWarning, match="stretches the bounds"):
        SparseRegressor("huber", penalties.Box(-2, 2)).fit(X, Y)
    fit = SparseRegressor("huber", penalties.Box(-2, 2), scale=1).fit(X, Y)
    np.testing.assert_allclose(fit.coef_[:, 0], 2)
    SparseRegressor("huber", penalties.L1(0.01, positive=True)).fit(X, Y)


def test_outliers_are_shown():
    X, y, _, bad = spoilt(30, 3, "y", 0.1)
    fitted = SparseRegressor("tukey", alpha=0).fit(X, y)
    assert "3 rows, at positions 0, 1, 2\n" in fitted.summary() and "scale" in fitted.summary()
    ax = plotting.plot_residuals(fitted, X, y, ax=matplotlib.figure.Figure().subplots())
    predictions = fitted.predict(X)[:bad]
    np.testing.assert_allclose(
        ax.collections[1].get_offsets(), np.c_[predictions, y[:bad] - predictions]
    )
    assert not hasattr(fitted.set_params(loss="squared").fit(X, y), "outliers_")
