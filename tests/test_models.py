"""The estimators of several outputs, classes, amounts, quantiles and survival times."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from matplotlib.figure import Figure
from sklearn import linear_model
from sklearn.base import clone
from sklearn.metrics import log_loss, mean_pinball_loss
from sklearn.model_selection import GridSearchCV, KFold

from sbcpn_xp import plotting
from sbcpn_xp.estimators import (
    SparseClassifier,
    SparseClassifierCV,
    SparseCox,
    SparseCoxCV,
    SparseRegressor,
    SparseRegressorCV,
)

from .joint_oracle import Survival, partial_likelihood

RNG = np.random.default_rng(0)
X, WEIGHTS = RNG.standard_normal((240, 12)), RNG.uniform(0.2, 2, 240)
SIGNAL = np.r_[
    RNG.uniform(0.5, 1.5, (3, 3)) * [[1, -1, 1], [1, 1, -1], [-1, 1, 1]], np.zeros((9, 3))
]
Z = X @ SIGNAL
OUTPUTS = Z + RNG.standard_normal(Z.shape)
CLASSES = np.array(["a", "b", "c"])[(Z + RNG.gumbel(size=Z.shape)).argmax(axis=1)]
SURVIVAL = np.c_[np.ceil(8 * RNG.exponential(np.exp(-Z[:, 0]))), RNG.random(240) < 0.7]
AMOUNTS = {"gamma": RNG.gamma(6, 150 * np.exp(Z[:, 0] / 3))}
AMOUNTS["tweedie"] = AMOUNTS["gamma"] * (RNG.random(240) < 0.85)
CV_MODELS = {
    "outputs": (SparseRegressorCV(), OUTPUTS),
    "rows": (SparseRegressorCV(penalty="row_l2"), OUTPUTS),
    "robust rows": (SparseRegressorCV("tukey", "row_l2"), OUTPUTS),
    "multinomial": (SparseClassifierCV("multinomial"), CLASSES),
    "multinomial rows": (SparseClassifierCV("multinomial", "row_l2"), CLASSES),
    "multinomial net": (
        SparseClassifierCV("multinomial", "elastic_net", l1_ratio=[0.5, 1]),
        CLASSES,
    ),
    "logistic rows": (SparseClassifierCV("logistic", "row_l2"), CLASSES),
    "cox": (SparseCoxCV(), SURVIVAL),
    "cox mcp": (SparseCoxCV("mcp"), SURVIVAL),
    "gamma": (SparseRegressorCV("gamma"), AMOUNTS["gamma"]),
    "tweedie": (SparseRegressorCV("tweedie", power=1.3), AMOUNTS["tweedie"]),
    "quantile": (SparseRegressorCV("quantile", quantile=0.8), OUTPUTS[:, 0]),
    "quantiles": (SparseRegressorCV("quantile"), OUTPUTS),
}


def test_several_outputs_equal_scikit_learns():
    for penalty, peer in ("row_l2", linear_model.MultiTaskLasso), ("l1", linear_model.Lasso):
        ours = SparseRegressor(penalty=penalty, alpha=0.1).fit(X, OUTPUTS, WEIGHTS)
        theirs = peer(alpha=0.1, tol=1e-12)
        if penalty == "row_l2":
            ours, theirs = ours.fit(X, OUTPUTS), theirs.fit(X, OUTPUTS)
        else:
            theirs.fit(X, OUTPUTS, WEIGHTS)
        np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-7)
        np.testing.assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-6)


@pytest.mark.parametrize("rows", [CLASSES != "d", CLASSES != "c"])
def test_multinomial_equals_scikit_learns(rows):
    data, two = (X[rows], CLASSES[rows]), len(set(CLASSES[rows])) == 2
    ours = SparseClassifier("multinomial", "l2", 0.05).fit(*data)
    theirs = linear_model.LogisticRegression(C=(1 + two) / (0.05 * rows.sum()), tol=1e-12).fit(
        *data
    )
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-6)
    np.testing.assert_allclose(ours.decision_function(X), theirs.decision_function(X), atol=1e-5)
    assert abs(ours.intercept_.sum()) < 1e-12 and "class a" in ours.summary()


@pytest.mark.parametrize(("name", "power"), [("gamma", 2), ("tweedie", 1.5)])
def test_amounts_equal_scikit_learns(name, power):
    ours = SparseRegressor(name, "l2", 0.1).fit(X, AMOUNTS[name], WEIGHTS)
    theirs = linear_model.TweedieRegressor(
        power=power, alpha=0.1, solver="newton-cholesky", tol=1e-12
    )
    np.testing.assert_allclose(
        ours.predict(X), theirs.fit(X, AMOUNTS[name], WEIGHTS).predict(X), 1e-6
    )


@pytest.mark.parametrize("level", [0.02, 0.5, 0.9])
@pytest.mark.parametrize("alpha", [0.0, 0.01, 0.2])
@pytest.mark.parametrize(
    "y", [OUTPUTS[:, 0], AMOUNTS["tweedie"], 1e4 * Z[:, 0] + OUTPUTS[:, 1] ** 3]
)
def test_quantiles_are_within_a_thousandth_of_the_linear_programmes(level, alpha, y):
    def objective(fit):
        pinball = mean_pinball_loss(y, fit.predict(X), alpha=level, sample_weight=WEIGHTS)
        return pinball + alpha * abs(fit.coef_).sum()

    ours = SparseRegressor("quantile", alpha=alpha, quantile=level).fit(X, y, WEIGHTS)
    theirs = linear_model.QuantileRegressor(quantile=level, alpha=alpha).fit(X, y, WEIGHTS)
    assert ours.converged_ and objective(ours) <= 1.001 * objective(theirs)


def test_quantile_cv_sharpens_to_noise_far_below_the_signal():
    y = 300 * Z[:, 0] + OUTPUTS[:, 1] - Z[:, 1]
    fit = SparseRegressorCV("quantile", quantile=0.9).fit(X, y)
    assert 0.86 < np.mean(y <= fit.predict(X)) < 0.94
    assert fit.cv_losses_.mean(axis=1).min() < 0.25


@pytest.mark.parametrize("name", CV_MODELS)
def test_cv_finds_the_signal_with_all_options(name):
    estimator, y = CV_MODELS[name]
    units, offset = 10.0 ** np.arange(-4, 8), 0.1 * X[:, 11]
    frame = pd.DataFrame((X + 5) * units).add_prefix("c").assign(kind=np.tile(["u", "v", None], 80))
    fit = clone(estimator).set_params(standardize=True, penalty_weights={"c3": 0}, select="1se")
    fit.fit(frame, y, WEIGHTS, offset=offset, groups=np.arange(240) // 4)
    effects = np.atleast_2d(fit.coef_)[:, :12] * units
    assert fit.converged_ and effects[:, 3].all()
    assert abs(effects[:, :3]).max(axis=0).min() > 1.5 * abs(effects[:, 4:]).max()
    assert fit.coef_path_.shape == (len(fit.alphas_), *fit.coef_.shape) and "c0" in fit.summary()
    again = pickle.loads(pickle.dumps(fit))
    np.testing.assert_array_equal(again.predict(frame, offset=offset), fit.predict(frame, offset))
    for plot in plotting.plot_path, plotting.plot_cv:
        assert plot(fit, ax=Figure().subplots()).lines


@pytest.mark.parametrize("name", CV_MODELS)
def test_cv_is_alike_for_sparse_data_threads_and_a_scorer(name):
    estimator, y = CV_MODELS[name]
    estimator, thin = clone(estimator).set_params(alphas=6, min_ratio=0.05, cv=3), X * (X > 0)
    dense = clone(estimator).fit(thin, y)
    sparse = clone(estimator).set_params(n_jobs=2).fit(scipy.sparse.csr_array(thin), y)
    np.testing.assert_allclose(sparse.cv_losses_, dense.cv_losses_, rtol=0.02)
    scored = estimator.set_params(scoring=lambda fit, X, y: fit.score(X, y)).fit(thin, y)
    assert -scored.cv_losses_.mean(axis=1).min() > -scored.cv_losses_[0].mean() + 0.05


@pytest.mark.parametrize("name", ["rows", "multinomial", "cox"])
def test_cv_on_a_device(name, cuda):
    estimator, y = CV_MODELS[name]
    host = clone(estimator).set_params(alphas=4, min_ratio=0.1, cv=2).fit(X, y)
    device = clone(host).set_params(backend="cupy").fit(X, y)
    np.testing.assert_allclose(device.cv_losses_, host.cv_losses_, rtol=2e-3)
    np.testing.assert_allclose(device.coef_, host.coef_, atol=1e-6)


def test_held_out_losses_are_those_of_separate_fits():
    splits, alphas = list(KFold(3).split(X)), [0.1, 0.02]
    classes = SparseClassifierCV("multinomial", alphas=alphas, cv=splits, tol=1e-8).fit(X, CLASSES)
    cox = SparseCoxCV(alphas=alphas, cv=splits, tol=1e-8).fit(X, SURVIVAL)
    for k, (train, test) in enumerate(splits):
        fit = SparseClassifier("multinomial", alpha=0.02).fit(X[train], CLASSES[train])
        assert classes.cv_losses_[1, k] == pytest.approx(
            log_loss(CLASSES[test], fit.predict_proba(X[test]))
        )
        z = SparseCox(alpha=0.02).fit(X[train], SURVIVAL[train]).predict(X)
        whole, own = (
            partial_likelihood(z, SURVIVAL, weights, "efron")[0]
            for weights in (np.ones(240), np.isin(np.arange(240), train) * 1.0)
        )
        assert cox.cv_losses_[1, k] == pytest.approx((whole - own) / SURVIVAL[test, 1].sum())


@pytest.mark.filterwarnings("ignore:The least populated class")
@pytest.mark.parametrize("penalty", ["l1", "row_l2"])
def test_many_classes_and_classes_of_one_or_two_rows(penalty):
    rng = np.random.default_rng(1)
    y = np.r_[np.arange(40).repeat(8), 40, 41, 41]
    features = 2 * rng.standard_normal((42, 10))[y] + rng.standard_normal((len(y), 10))
    fit = SparseClassifierCV("multinomial", penalty, alphas=8, min_ratio=0.02).fit(features, y)
    assert fit.coef_.shape == (42, 10) and fit.score(features, y) > 0.9
    assert fit.cv_losses_.max() < 5


def test_robust_outputs_each_have_their_scale_and_their_outliers():
    y, spoilt = OUTPUTS * [1, 100, 0.01], np.random.default_rng(2).random(Z.shape) < 0.15
    y = y + spoilt * [40, 4000, 0.4]
    fit = SparseRegressorCV("tukey", "row_l2").fit(X, y)
    np.testing.assert_allclose(fit.scale_, [1, 100, 0.01], rtol=0.4)
    np.testing.assert_allclose(fit.coef_.T / [1, 100, 0.01], SIGNAL, atol=0.3)
    assert fit.outliers_[spoilt].all() and fit.outliers_[~spoilt].mean() < 0.03
    assert fit.robust_weights_.shape == y.shape
    drawn = plotting.plot_residuals(fit, X, y, ax=Figure().subplots())
    assert len(drawn.collections[1].get_offsets()) == fit.outliers_.sum()


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_is_optimal_and_takes_every_form_of_y(ties):
    fit = SparseCox(alpha=0.03, ties=ties).fit(X, SURVIVAL, WEIGHTS)
    spec = Survival(X, SURVIVAL, "Cox", ties, "L1", {"lam": 0.03}, WEIGHTS)
    assert spec.error(fit.coef_, 0.0, 1e-8) <= 1
    structured = np.rec.fromarrays([SURVIVAL[:, 1] > 0, SURVIVAL[:, 0]], names="event,time")
    for y in structured, pd.DataFrame({"t": SURVIVAL[:, 0], "e": SURVIVAL[:, 1] > 0}):
        np.testing.assert_array_equal(clone(fit).fit(X, y, WEIGHTS).coef_, fit.coef_)
    search = GridSearchCV(SparseCox(ties=ties), {"alpha": [10, 0.03]}, cv=2).fit(X, structured)
    assert search.best_params_ == {"alpha": 0.03}


def test_concordance_counts_all_comparable_pairs():
    fit, (t, event) = SparseCox(alpha=0.2).fit(X, SURVIVAL), SURVIVAL.T
    rounded = X.round()
    z, first = fit.predict(rounded), (t[:, None] < t) | (t[:, None] == t) & (event == 0)
    pairs = first * (event * WEIGHTS)[:, None] * WEIGHTS
    expected = (pairs * (np.sign(z[:, None] - z) + 1) / 2).sum() / pairs.sum()
    assert fit.score(rounded, SURVIVAL, WEIGHTS) == pytest.approx(expected) and expected > 0.7


def test_survival_curves_are_breslows():
    fit, (t, event) = SparseCox(alpha=0.03, ties="breslow").fit(X + 900, SURVIVAL), SURVIVAL.T
    risks, times = np.exp(X @ fit.coef_), np.array([0, 1, 2.5, 9, 1e9])
    hazards = (times[:, None] >= t) @ (event / ((t[:, None] <= t) @ risks))
    expected = np.exp(-risks[:5, None] * hazards)
    np.testing.assert_allclose(fit.predict_survival(X[:5] + 900, times), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("estimator", "y", "remedy"),
    [
        (SparseCox(), SURVIVAL[:, 0], "two columns"),
        (SparseCox(), SURVIVAL[:, ::-1], "times first"),
        (SparseCox(), SURVIVAL - [5, 0], "negative"),
        (SparseCoxCV(), SURVIVAL * [1, 0], "event"),
        (SparseCox(ties="exact"), SURVIVAL, "efron"),
        (SparseRegressor("gamma"), AMOUNTS["tweedie"], "Tweedie"),
        (SparseRegressor("tweedie", power=3.5), AMOUNTS["gamma"], "at most 3"),
        (SparseRegressor("quantile", quantile=1), Z[:, 0], "quantile must"),
    ],
)
def test_refusals_name_the_remedy(estimator, y, remedy):
    with pytest.raises(ValueError, match=remedy):
        estimator.fit(X, y)


def test_a_level_or_a_power_that_nothing_reads_gets_a_warning():
    with pytest.warns(UserWarning, match='only loss="quantile"'):
        SparseRegressor(quantile=0.9).fit(X, Z[:, 0])


def test_the_grid_ends_once_the_classes_are_separated():
    rng = np.random.default_rng(0)
    labels = np.arange(60) % 3
    X = rng.standard_normal((60, 100)) + 8 * np.eye(100)[labels]
    with warnings.catch_warnings(action="error"):
        fit = SparseClassifierCV("multinomial").fit(X, labels)
    assert fit.alpha_ > 1e-4 * fit.alphas_[0] and fit.score(X, labels) == 1
