"""What users of cross-validation expect."""

import inspect
import warnings

import matplotlib.figure
import numpy as np
import pytest
import sklearn
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import linear_model
from sklearn.datasets import load_wine
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sbcpn_xp import estimators, plotting
from sbcpn_xp.estimators import (
    SparseClassifier,
    SparseClassifierCV,
    SparseRegressor,
    SparseRegressorCV,
)

from .small_table import COUNTS, LABELS, SEEDED, SIGNAL, TIGHT, UNITS, X, Y

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(("penalty", "accuracy"), [("l1", 0.985), ("l2", 0.99)])
def test_the_grid_grows_to_the_minimum_on_raw_wine(penalty, accuracy):
    wine, kinds = load_wine(return_X_y=True)
    fitted = SparseClassifierCV(penalty=penalty).fit(wine, kinds)
    assert fitted.score(wine, kinds) > accuracy and fitted.alpha_ > fitted.alphas_[-1]


@pytest.mark.parametrize("penalty", ["l1", "l2", "elastic_net", "mcp"])
@pytest.mark.parametrize("loss", ["squared", "student_t"])
def test_the_grid_crosses_the_plateau_before_a_column_of_small_values(loss, penalty):
    raw = X * UNITS ** (0.5 if penalty in ("l2", "elastic_net") else 1)
    assert SparseRegressorCV(loss, penalty).fit(raw, Y).score(raw, SIGNAL) > 0.97


def test_one_column_in_large_units_does_not_hide_weak_effects_from_a_ridge():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((200, 20))
    y = 0.15 * A.sum(axis=1) + rng.standard_normal(200) > 0
    plain, raw = (
        SparseClassifierCV(penalty="l2").fit(A * [unit, *[1] * 19], y) for unit in (1, 1e4)
    )
    assert 0.5 < raw.alpha_ / plain.alpha_ < 2


@pytest.mark.parametrize(
    "settings", [{}, {"penalty": "l2"}, {"penalty": "elastic_net", "l1_ratio": 0}]
)
def test_a_shift_changes_neither_the_grid_nor_the_fit(settings):
    plain, shifted = (SparseRegressorCV(**settings).fit(A, Y) for A in (X, X + 2000 * np.eye(8)[0]))
    np.testing.assert_allclose(shifted.alphas_, plain.alphas_, rtol=1e-9)
    np.testing.assert_allclose(shifted.coef_, plain.coef_, atol=1e-7)
    assert plain.score(X, SIGNAL) > 0.98


@pytest.mark.parametrize(
    ("settings", "text"),
    [({"min_ratio": 0.3}, "smaller min_ratio"), ({"alphas": [0.8, 0.4]}, "smaller alphas")],
)
def test_a_best_alpha_at_the_small_end_warns(settings, text):
    with pytest.warns(UserWarning, match=text) as caught:
        fitted = SparseRegressorCV(**settings).fit(X, Y)
    assert fitted.alpha_ == fitted.alphas_[-1] and caught[0].filename == __file__


def test_a_best_alpha_at_the_large_end_warns_unless_its_fit_is_zero():
    wide = np.random.default_rng(1).standard_normal((150, 100))
    with pytest.warns(UserWarning, match="larger alphas"):
        SparseRegressorCV(alphas=[1e-2, 1e-3]).fit(wide, Y)
    assert not SparseRegressorCV(alphas=[5.0, 1e-2]).fit(wide, Y).coef_.any()


def test_only_a_default_grid_ends_early():
    wide = np.c_[X, np.random.default_rng(1).standard_normal((150, 500))]
    default, given = (SparseRegressorCV(min_ratio=r).fit(wide, Y) for r in (None, 0.01))
    assert len(default.alphas_) < len(given.alphas_) == 25 and default.alpha_ == given.alpha_


def test_a_row_whose_held_out_loss_explodes_is_named():
    spoilt = X.copy()
    spoilt[7, 0] = 1e5
    with pytest.raises(ValueError, match=r"row 7 .*overflows.*x0 = 100000"):
        SparseRegressorCV("poisson").fit(spoilt, COUNTS)
    spoilt[7, 0] = 300
    with pytest.warns(UserWarning, match=r"row 7 .*decides alpha.*x0 = 300"):
        SparseRegressorCV("poisson").fit(spoilt, COUNTS)


def test_classes_solved_together_equal_classes_solved_apart():
    kinds = np.digitize(Y, [-1, 0, 1])
    together = SparseClassifier().fit(X, kinds).coef_
    np.testing.assert_allclose(
        together, [SparseClassifier().fit(X, kinds == k).coef_[0] for k in range(4)], atol=1e-6
    )


@pytest.mark.parametrize(
    ("scoring", "y"), [("roc_auc", LABELS), ("accuracy", np.digitize(Y, [-1, 1]))]
)
def test_scoring_is_scikit_learns(scoring, y):
    alphas = [0.1, 0.03, 0.01]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        fitted = SparseClassifierCV(alphas=alphas, scoring=scoring, tol=1e-8).fit(X, y)
    expected = [cross_val_score(SparseClassifier(alpha=a), X, y, scoring=scoring) for a in alphas]
    np.testing.assert_allclose(-fitted.cv_losses_, expected)


def test_one_standard_error_and_the_path():
    best, wary = (SparseRegressorCV(select=rule).fit(X, Y) for rule in ("best", "1se"))
    mean, error = best.cv_losses_.mean(axis=1), best.cv_losses_.std(axis=1, ddof=1) / 5**0.5
    assert wary.alpha_ == best.alphas_[mean <= (mean + error)[mean.argmin()]].max() > best.alpha_
    expected = linear_model.lasso_path(
        X - X.mean(axis=0), Y - Y.mean(), alphas=best.alphas_, **TIGHT
    )[1]
    np.testing.assert_allclose(best.coef_path_, expected.T, atol=1e-7)


def test_a_list_of_l1_ratios():
    ratios, alphas = [0.1, 0.5, 1.0], np.geomspace(1, 1e-3, 20)
    ours = SparseRegressorCV(penalty="elastic_net", l1_ratio=ratios, alphas=alphas, tol=1e-8).fit(
        X, Y
    )
    theirs = linear_model.ElasticNetCV(l1_ratio=ratios, alphas=alphas, **TIGHT).fit(X, Y)
    assert (ours.l1_ratio_, ours.alpha_) == (theirs.l1_ratio_, theirs.alpha_)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-7)


@settings(**SEEDED | {"max_examples": 4})
@given(st.sampled_from([2, 3, -1]), st.sampled_from([None, "accuracy"]))
def test_n_jobs_changes_nothing(n_jobs, scoring):
    wide = np.c_[X, np.random.default_rng(1).standard_normal((150, 2000))]
    kinds = np.digitize(Y, [-1, 1])
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        one, many = (
            SparseClassifierCV(alphas=6, min_ratio=0.3, n_jobs=n, scoring=scoring).fit(wide, kinds)
            for n in (1, n_jobs)
        )
    np.testing.assert_allclose(many.cv_losses_, one.cv_losses_, rtol=1e-10)
    np.testing.assert_allclose(many.coef_, one.coef_, atol=1e-10)


def test_groups_of_rows_reach_the_splitter_also_by_routing():
    groups = np.arange(150) % 7
    expected = SparseRegressorCV(cv=list(GroupKFold(5).split(X, Y, groups))).fit(X, Y).cv_losses_
    for cv in (None, 5, GroupKFold(5)):
        np.testing.assert_array_equal(
            SparseRegressorCV(cv=cv).fit(X, Y, groups=groups).cv_losses_, expected
        )
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline("passthrough", SparseRegressorCV(cv=GroupKFold(5))).fit(
            X, Y, groups=groups
        )
    np.testing.assert_array_equal(pipeline[-1].cv_losses_, expected)


def test_splits_may_repeat_rows_or_be_masks():
    train, test = np.r_[0:100, 0:30], np.arange(150) >= 100
    fitted = SparseRegressorCV(alphas=[0.03], cv=[(train, test)]).fit(X, Y)
    errors = SparseRegressor(alpha=0.03).fit(X[train], Y[train]).predict(X[test]) - Y[test]
    assert fitted.cv_losses_[0, 0] == pytest.approx(np.mean(errors**2) / 2)


@pytest.mark.parametrize(
    ("settings", "text"),
    [
        ({"groups": np.arange(150) % 7}, r"groups is ignored.*fit\(X, y, groups="),
        ({"l1_ratio": 0.9}, "l1_ratio is ignored"),
        ({"gamma": 4}, "gamma is ignored"),
        ({"scale": 1.0}, "scale is ignored"),
    ],
)
def test_an_ignored_argument_warns(settings, text):
    with pytest.warns(UserWarning, match=text):
        SparseRegressorCV(**settings).fit(X, Y)


@pytest.mark.parametrize(
    ("settings", "text"),
    [
        ({"select": "min"}, "select must be"),
        ({"n_jobs": 0}, "n_jobs must not"),
        ({"cv": iter([])}, "generator is used up"),
        ({"scoring": ["accuracy"]}, "one scorer"),
        ({"class_weight": "even"}, "class_weight must"),
        ({"class_weight": {"yes": 2}}, "class_weight names"),
        ({"penalty_weights": [1, 2]}, "penalty_weights must be 8"),
        ({"penalty_weights": {"age": 2}}, "not columns of X"),
        (
            {"penalty": "group_l2", "groups": 2, "penalty_weights": range(8)},
            "differ within a group",
        ),
        ({"penalty": "group_l2", "groups": range(150)}, r"fit\(X, y, groups="),
        ({"categorical": ["town"]}, "must be a data frame"),
    ],
)
def test_bad_settings(settings, text):
    with pytest.raises((ValueError, TypeError), match=text):
        SparseClassifierCV(**settings).fit(X, LABELS)


def test_plots_of_estimators_pipelines_and_searches():
    wine = load_wine(as_frame=True)
    pipeline = make_pipeline(StandardScaler(), SparseClassifierCV(select="1se")).fit(
        wine.data, wine.target
    )
    search = GridSearchCV(SparseRegressorCV(), {"standardize": [True]}, cv=KFold(2)).fit(X, Y)
    for model, fitted in ((pipeline, pipeline[-1]), (search, search.best_estimator_)):
        axes = matplotlib.figure.Figure().subplots(2)
        for ax in (plotting.plot_path(model, ax=axes[0]), plotting.plot_cv(model, ax=axes[1])):
            marks = {line.get_label()[:3]: line.get_xdata()[0] for line in ax.lines[-2:]}
            assert marks[fitted.select[:3]] == fitted.alpha_ and marks["1se"] > marks["bes"]
            counts = {int(label.get_text()) for label in ax.child_axes[0].get_xticklabels()}
            assert {0, np.count_nonzero(fitted.coef_path_[-1])} <= counts
    assert any(
        "flavanoids" in line.get_label() for line in plotting.plot_path(pipeline, ax=axes[0]).lines
    )


def test_the_documented_threshold_selects_the_nonzeros():
    selector = SelectFromModel(SparseRegressor(penalty="mcp", alpha=0.15), threshold=1e-300).fit(
        X, Y
    )
    assert selector.get_support(indices=True).tolist() == [0, 1, 2]


@pytest.mark.parametrize("name", [name for name in estimators.__all__ if "Sparse" in name])
def test_help_explains_every_argument(name):
    kind = getattr(estimators, name)
    assert all(
        f"\n    {argument}: " in kind.__doc__ for argument in inspect.signature(kind).parameters
    )
