"""The scikit-learn estimators."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn
from sklearn import linear_model
from sklearn.datasets import load_iris
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from sbcpn_xp import losses, penalties
from sbcpn_xp.estimators import (
    SparseClassifier,
    SparseClassifierCV,
    SparseRegressor,
    SparseRegressorCV,
)

from . import problems

SPEC = problems.make(m=80, n=30)
X, Y = SPEC.A + 1, SPEC.b + 4
WEIGHTS = np.random.default_rng(0).random(80)
TIGHT = {"tol": 1e-12, "max_iter": 10**5}


@parametrize_with_checks(
    [
        SparseRegressor(),
        SparseRegressor("student_t"),
        SparseClassifier(),
        SparseRegressorCV(alphas=4),
        SparseClassifierCV(alphas=3),
        SparseClassifier("multinomial", "row_l2"),
        SparseClassifierCV("multinomial", alphas=3),
        SparseRegressor("tweedie", "row_l2", 0.01),
        SparseRegressor(standardize=True),
        SparseRegressor("tukey", standardize=True),
        SparseClassifier(standardize=True),
        SparseRegressorCV(standardize=True),
        SparseClassifierCV(alphas=3, standardize=True),
    ]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def same_fit(ours, theirs, atol=1e-6):
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=atol)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=atol)


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array, pd.DataFrame])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (SparseRegressor(alpha=0.05), linear_model.Lasso(0.05, **TIGHT)),
        (SparseRegressor(penalty=penalties.L1(0.05)), linear_model.Lasso(0.05, **TIGHT)),
        (
            SparseRegressor(losses.Squared(), penalties.L1(9), 0.05, fit_intercept=False),
            linear_model.Lasso(0.05, fit_intercept=False, **TIGHT),
        ),
        (
            SparseRegressor(penalty="elastic_net", alpha=0.05, l1_ratio=0.3),
            linear_model.ElasticNet(0.05, l1_ratio=0.3, **TIGHT),
        ),
        (
            SparseRegressor("poisson", "l2", 0.1),
            linear_model.PoissonRegressor(alpha=0.1, solver="newton-cholesky", **TIGHT),
        ),
    ],
)
def test_alpha_means_what_it_means_in_scikit_learn(ours, theirs, store):
    same_fit(ours.fit(store(X), Y, WEIGHTS), theirs.fit(X, Y, WEIGHTS))
    np.testing.assert_allclose(ours.predict(store(X)), theirs.predict(X), atol=1e-5)


def lasso_cv(count, **options):
    """Before scikit-learn 1.7, a number of alphas had another name."""
    name = "n_alphas" if sklearn.__version__.startswith("1.6.") else "alphas"
    return linear_model.LassoCV(**{name: count}, **options)


def test_cv_agrees_with_lasso_cv():
    theirs = lasso_cv(20, **TIGHT).fit(X, Y)
    ours = SparseRegressorCV(alphas=20).fit(X, Y)
    np.testing.assert_allclose(ours.alphas_, theirs.alphas_)
    np.testing.assert_allclose(2 * ours.cv_losses_, theirs.mse_path_, rtol=1e-2)
    same_fit(ours, theirs)


def test_probabilities_are_logistic_regressions():
    labels = np.where(Y > 4, "high", "low")
    ours = SparseClassifier(penalty="l2", alpha=0.02).fit(X, labels)
    theirs = linear_model.LogisticRegression(
        C=1 / (0.02 * 80), solver="newton-cholesky", **TIGHT
    ).fit(X, labels)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-7)
    assert not hasattr(SparseClassifier("squared_hinge"), "predict_proba")


def test_pipelines_searches_pickles_and_named_classes(capsys):
    iris = load_iris(as_frame=True)
    names = iris.target_names[iris.target]
    pipeline = make_pipeline(StandardScaler(), SparseClassifier())
    search = GridSearchCV(pipeline, {"sparseclassifier__alpha": [1.0, 0.01]}, cv=3).fit(
        iris.data, names
    )
    assert search.best_params_ == {"sparseclassifier__alpha": 0.01}
    assert pickle.loads(pickle.dumps(search)).score(iris.data, names) > 0.9
    fitted = SparseClassifierCV(alphas=5, cv=3, progress=True).fit(iris.data, names)
    assert fitted.score(iris.data, names) > 0.9 and "45/45" in capsys.readouterr().err


@pytest.mark.parametrize("penalty", ["l2", "group_l2", "sparse_group", "mcp", "scad"])
def test_penalties_by_name(penalty):
    assert SparseRegressorCV(penalty=penalty, groups=3, alphas=10, cv=3).fit(X, Y).score(X, Y) > 0.7


def test_warm_start():
    fitted = SparseRegressor("huber", alpha=0.05, warm_start=True).fit(X, Y)
    assert fitted.n_iter_ > 1 and fitted.fit(X, Y).n_iter_ == 1


def test_backend(cuda):
    ours, theirs = (
        SparseRegressorCV("student_t", alphas=3, min_ratio=0.2, cv=2, backend=b)
        for b in ("cupy", None)
    )
    same_fit(ours.fit(X, Y), theirs.fit(X, Y))


def contaminated(share, seed=0):
    rng = np.random.default_rng(seed)
    A, signal = rng.standard_normal((120, 240)), np.zeros(240)
    signal[:6] = 3, -2, 2, -3, 1.5, 2
    y = 100 + A @ signal + 0.5 * rng.standard_normal(120)
    spoilt = rng.permutation(120)[: int(120 * share)]
    y[spoilt] += rng.uniform(50, 200, len(spoilt))
    return A, y, signal


@pytest.mark.parametrize(("loss", "share"), [("student_t", 0.2), ("tukey", 0.1), ("huber", 0.1)])
def test_the_robust_defaults_recover_what_lasso_cv_cannot(loss, share):
    A, y, signal = contaminated(share)
    ours = SparseRegressorCV(loss, alphas=15).fit(A, y)
    theirs = lasso_cv(15, tol=1e-2).fit(A, y)
    errors = [np.linalg.norm(fit.coef_ - signal) / np.linalg.norm(signal) for fit in (ours, theirs)]
    assert errors[0] < 0.2 < 0.7 < errors[1]
    assert ours.coef_[:6].all() and abs(ours.intercept_ - 100) < 0.5 and 0.25 < ours.scale_ < 1.5


@pytest.mark.parametrize("factor", [1e-5, 1e5])
def test_the_units_of_y_only_rescale_the_answer(factor):
    A, y, _ = contaminated(0.15)
    plain, scaled = (
        SparseRegressorCV("student_t", alphas=6, cv=3).fit(A, k * y) for k in (1, factor)
    )
    np.testing.assert_allclose(scaled.coef_ / factor, plain.coef_, atol=1e-5)
    assert (scaled.scale_ / factor, scaled.alpha_ / factor) == pytest.approx(
        (plain.scale_, plain.alpha_), rel=1e-6
    )


def test_the_scale_can_be_set():
    wide = SparseRegressor("student_t", alpha=0.05, scale=1e5).fit(X, Y)
    assert wide.scale_ == 1e5
    same_fit(wide, linear_model.Lasso(0.05, **TIGHT).fit(X, Y))


@pytest.mark.parametrize("y", [np.full(80, 7.0), X[:, 0] * 2, np.where(np.arange(80) < 70, 0.0, Y)])
def test_degenerate_targets_still_get_a_robust_fit(y):
    fitted = SparseRegressorCV("student_t", alphas=5, cv=2).fit(X, y)
    assert fitted.scale_ > 0 and np.median(abs(fitted.predict(X) - y)) < 0.05


@pytest.mark.parametrize(
    ("estimator", "text"),
    [
        (SparseRegressor("t"), "loss must be one of"),
        (SparseRegressor(penalty="l0"), "penalty must be"),
        (SparseRegressor(alpha=-1), "alpha must be"),
        (SparseRegressor(penalty="group_l2"), "groups must be"),
        (SparseRegressor("huber", scale=0), "scale must be"),
    ],
)
def test_bad_settings(estimator, text):
    with pytest.raises(ValueError, match=text):
        estimator.fit(X, Y)
