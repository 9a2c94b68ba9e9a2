"""Cross-validation chooses the right model, or says why it may not have."""

import pickle
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy import special
from sklearn import linear_model
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    LeaveOneGroupOut,
    RepeatedKFold,
    cross_val_score,
)

from sbcpn_xp import losses
from sbcpn_xp.estimators import (
    SparseClassifier,
    SparseClassifierCV,
    SparseCoxCV,
    SparseRegressor,
    SparseRegressorCV,
    _order_check,
)
from sbcpn_xp.estimators._curve import Curve

from . import random_models

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def draw(m, n, seed=0):
    rng = np.random.default_rng(seed)
    return rng, rng.standard_normal((m, n))


@pytest.mark.parametrize(
    "seed",
    [*range(3 * len(random_models.LOSSES)), 259, 434, 1000107, 1000301, 2000808, 2002639, 2004881],
)
def test_random_models(seed):
    random_models.check_model(seed)


def test_the_standard_error_is_that_of_the_deviances():
    rng, X = draw(500, 10)
    years = rng.lognormal(3, 1, 500)
    y = rng.poisson(years * np.exp(X[:, :3] @ [0.3, -0.2, 0.1]))
    fit = SparseRegressorCV("poisson", select="1se", tol=1e-8).fit(X, y, offset=np.log(years))
    saturated = (y - special.xlogy(y, y)).reshape(5, -1).mean(axis=1)
    deviances = 2 * (fit.cv_losses_ - saturated)
    mean, error = deviances.mean(axis=1), deviances.std(axis=1, ddof=1) / 5**0.5
    place = (mean <= (mean + error)[mean.argmin()]).argmax()
    assert fit.alpha_ == fit.alphas_[place] and f"deviance {mean[place]:.5g}" in fit.summary()
    np.testing.assert_allclose(fit.coef_[:3], [0.3, -0.2, 0.1], atol=0.05)


def test_repeats_of_the_same_folds_change_nothing():
    rng, X = draw(200, 8)
    y, splits = 2 * X[:, 0] + rng.standard_normal(200), list(KFold(5).split(X))
    once, often, drawn = (
        SparseRegressorCV(cv=cv, select="1se").fit(X, y).alpha_
        for cv in (splits, 20 * splits, RepeatedKFold(n_splits=5, n_repeats=20, random_state=0))
    )
    assert once == often and drawn > once / 1.5


@pytest.mark.parametrize("kind", ["poisson", "levels", "cox"])
def test_sorted_rows_warn_and_shuffling_mends_them(kind):
    rng, X = draw(8000, 2)
    X[:, 0].sort()
    y = rng.poisson(np.exp(X @ [-0.7, 0.3] - 3))
    model = SparseRegressorCV("poisson", select="1se")
    if kind != "poisson":
        X, model = np.eye(40)[np.arange(400) // 10], SparseRegressorCV(select="1se")
        y = X @ rng.normal(0, 2, 40) + rng.standard_normal(400)
    if kind == "cox":
        y, model = np.c_[np.exp(y), np.ones(400)], SparseCoxCV()
    with pytest.warns(UserWarning, match="Pass shuffle=True; or shuffle=False"):
        ordered = model.fit(X, y).alpha_
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", '.*Pass select="best"')
        assert model.set_params(shuffle=False).fit(X, y).alpha_ == ordered
    assert model.set_params(shuffle=True).fit(X, y).alpha_ < ordered / 2


@pytest.mark.parametrize("is_sorted", [False, True])
def test_far_rows_are_no_order_and_cost_no_second_search(is_sorted):
    rng, X = draw(300, 40)
    if is_sorted:
        X[:, 5].sort()
    y = 2 * X[:, 0] + rng.standard_normal(300)
    X[rng.choice(300, 30, replace=False), 6:] += 10 * rng.standard_normal((30, 34))
    with mock.patch.object(_order_check, "Search", wraps=_order_check.Search) as search:
        SparseRegressorCV("tukey").fit(X, y)
    assert search.call_count == is_sorted


def test_shuffled_folds_are_scikit_learns_and_need_a_number():
    rng, X = draw(100, 4)
    y, folds = X[:, 0] + rng.standard_normal(100), KFold(3, shuffle=True, random_state=7)
    ours = SparseRegressorCV(cv=3, shuffle=True, random_state=7).fit(X, y)
    np.testing.assert_array_equal(ours.cv_losses_, SparseRegressorCV(cv=folds).fit(X, y).cv_losses_)
    with pytest.warns(UserWarning, match="shuffle is ignored"):
        SparseRegressorCV(cv=folds, shuffle=True).fit(X, y)


def test_the_one_error_rule_says_when_it_gives_up_the_signal():
    rng, X = draw(1000, 3)
    y = X[:, 0] + rng.standard_normal(1000)
    y[5] += 90
    with pytest.warns(UserWarning, match='gives up .* Pass select="best"'):
        assert not SparseRegressorCV(select="1se", shuffle=True).fit(X, y).coef_.any()
    assert SparseRegressorCV(shuffle=True).fit(X, y).coef_[0] > 0.8


@pytest.mark.parametrize("select", ["best", "1se"])
@pytest.mark.parametrize("shape", [(400, 1), (150, 200)])
@pytest.mark.parametrize("loss", ["tukey", "geman_mcclure"])
def test_a_bounded_loss_keeps_a_rare_level_with_a_large_effect(loss, shape, select):
    rng, X = draw(*shape)
    rare = np.arange(len(X)) % 13 == 0
    y = 2 * X[:, 0] + 15 * rare + rng.standard_normal(len(X))
    fit = SparseRegressorCV(loss, standardize=True, select=select).fit(np.c_[X, rare], y)
    assert fit.coef_[-1] > 12 and fit.outliers_[rare].mean() < 0.4


def test_a_level_that_a_bounded_loss_loses_is_named():
    rng, X = draw(400, 1)
    X = pd.DataFrame({"x": X[:, 0], "kind": np.where(np.arange(400) % 25, "usual", "rare")})
    y = X["x"] + 15 * (X["kind"] == "rare") + rng.standard_normal(400)
    with pytest.warns(UserWarning, match="Most rows with 'kind=rare' are outliers"):
        SparseRegressor("tukey", alpha=0.3).fit(X, y)
    SparseRegressor("tukey", alpha=0.01).fit(X, y)
    SparseRegressor("huber", alpha=0.3).fit(X, y)


@pytest.mark.parametrize("spacing", [21, 23, 25, 27])
def test_a_lost_level_is_named_in_float32_too(spacing):
    rng, X = draw(400, 1)
    rare = np.arange(400) % spacing == 0
    y = X[:, 0] + 15 * rare + rng.standard_normal(400)
    with pytest.warns(UserWarning, match="Most rows with 'x1' are outliers"):
        SparseRegressor("tukey", alpha=0.3).fit(np.c_[X, rare].astype(np.float32), y)


def test_huber_warns_if_only_some_rows_choose_its_alpha():
    rng, X = draw(400, 4)
    logs = 4 * X[:, 0] + X[:, 1] + rng.standard_normal(400) / 2
    fit = SparseRegressorCV("huber", shuffle=True, scoring="neg_mean_absolute_error")
    with pytest.warns(UserWarning, match="rows are gross outliers, so the others alone"):
        fit.fit(X, np.exp(logs))
    np.testing.assert_allclose(fit.fit(X, logs).coef_, [4, 1, 0, 0], atol=0.2)
    assert " on the inliers, standard error" in fit.summary()


def test_an_empty_model_of_a_table_of_frequencies_warns():
    X = pd.DataFrame({"site": np.repeat(list("abcd"), 4), "sex": np.resize(list("ffmm"), 16)})
    y, counts = np.resize([1, 0], 16), np.array([[70, 30], [60, 40], [40, 60], [30, 70]])
    counts = counts.repeat(2, axis=0).ravel()
    fit = SparseClassifierCV(standardize=True, shuffle=True)
    with pytest.warns(UserWarning, match="if the weights count observations"):
        fit.fit(X, y, counts)
    assert not fit.fit(X, y, np.full(16, 50)).coef_.any()
    rows = np.arange(16).repeat(counts)
    assert fit.fit(X.iloc[rows], y[rows]).score(X, y, counts) == pytest.approx(0.65)


def test_a_limit_on_columns_that_leaves_the_model_empty_warns():
    rng, X = draw(2000, 5)
    y = X[:, 0] + X[:, 1] + rng.standard_normal(2000)
    with pytest.warns(UserWarning, match="Raise max_features"):
        SparseRegressorCV(max_features=1).fit(X, y)
    assert not SparseRegressorCV(max_features=0).fit(X, y).coef_.any()
    with pytest.raises(ValueError, match=r"groups=X\['site'\]"):
        SparseRegressorCV().fit(X, y, groups="site")


def test_a_bounded_loss_warns_where_least_squares_fails_too():
    rng, X = draw(1000, 3)
    X[:, 0] = np.exp(2 * X[:, 0])
    y = X[:, 0] > 0.3 * rng.uniform(0.8, 1.2, 1000)
    options = {"alpha": 1e-5, "standardize": True}
    assert SparseClassifier("squared", **options).fit(X, y).score(X, y) < 0.8
    assert SparseClassifier(**options).fit(X, y).score(X, y) > 0.95
    with pytest.warns(UserWarning, match="taken good rows for outliers"):
        SparseClassifier("geman_mcclure", class_weight="balanced", **options).fit(X, y)


def test_a_class_that_a_bounded_loss_loses_is_named():
    rng, X = draw(300, 3)
    y = np.where(X[:, 0] + rng.standard_normal(300) > 0.8, "ill", "well")
    with pytest.warns(UserWarning, match="rows of class ill for outliers"):
        SparseClassifier("biweight").fit(X, y)
    assert SparseClassifier("squared_hinge").fit(X, y).score(X, y) > 0.78


@pytest.mark.parametrize("weights", [None, np.resize([10, 11], 500)])
def test_a_bounded_loss_that_gives_up_good_labels_warns(weights):
    case = random_models.Case.drawn(4001340)
    fit, data = random_models.estimator_of(case), random_models.training_data(case)
    with pytest.warns(UserWarning, match=r"classifies 6\d% .* and the logistic loss [78]\d%"):
        fit.fit(**data, sample_weight=weights)
    single = SparseClassifier("biweight", alpha=fit.alpha_, standardize=True, categorical=["zone"])
    with pytest.warns(UserWarning, match="taken good rows for outliers"):
        single.fit(**data, sample_weight=weights)
    for loss in "logistic", "squared_hinge":
        assert fit.set_params(loss=loss).fit(**data).score(**data) > 0.78


@pytest.mark.parametrize(("shape", "classes"), [((120, 400), 2), ((600, 5), 2), ((600, 5), 3)])
def test_a_bounded_loss_may_give_up_wrong_labels(shape, classes):
    rng, X = draw(*shape)
    truth = np.arange(len(X)) % classes
    X[:, :classes] += 5 * np.eye(classes)[truth]
    y = (truth + (rng.random(len(X)) < 0.15)) % classes
    assert SparseClassifierCV("biweight").fit(X, y).score(X, truth) > 0.95


@pytest.mark.parametrize("rows", [2, 3])
def test_tukey_fits_many_small_levels(rows):
    for seed in range(6):
        rng, x = draw(30 * rows, 1, seed)
        levels = np.eye(30).repeat(rows, axis=0)
        X, mean = np.c_[x, levels], levels @ rng.normal(0, 10, 30) + 2 * x[:, 0]
        fit = SparseRegressor("tukey", alpha=0).fit(X, mean + rng.standard_normal(len(X)))
        assert np.std(fit.predict(X) - mean) < 1


@pytest.mark.parametrize("seed", range(6))
def test_a_nonconvex_choice_is_never_worse_than_single_fits(seed):
    rng, X = draw(50, 60, seed)
    X = (X + 1.5 * rng.standard_normal((50, 1))) / 1.8
    y, seen = X[:, :6] @ np.resize([2, -2], 6) + rng.standard_normal(50), {}

    def objective(model, alpha, rows):
        sizes = np.minimum(np.abs(model.coef_), 3 * alpha)
        errors = y[rows] - X[rows] @ model.coef_ - model.intercept_
        return np.mean(errors**2) / 2 + np.sum(alpha * sizes - sizes**2 / 6)

    def scorer(model, held_out, targets):
        seen[score := model.score(held_out, targets), targets[0]] = model
        return score

    with warnings.catch_warnings(action="ignore"):
        fit = SparseRegressorCV(penalty="mcp", scoring=scorer, alphas=15, min_ratio=0.05).fit(X, y)
    scores = -fit.cv_losses_[fit.alphas_ == fit.alpha_][0]
    models = [(fit, np.arange(50))] + [
        (seen[score, y[test[0]]], train)
        for score, (train, test) in zip(scores, KFold(5).split(X), strict=True)
    ]
    for model, rows in models:
        single = SparseRegressor(penalty="mcp", alpha=fit.alpha_).fit(X[rows], y[rows])
        assert objective(model, fit.alpha_, rows) <= objective(single, fit.alpha_, rows) * 1.0001


def test_only_a_loss_that_bends_down_is_searched_for_better_minima():
    class Quiet(losses.Logistic):
        convex = False

    assert Quiet()._seems_convex(np.array([-1.0, 1.0]))
    for loss in losses.Tukey(1e-3), losses.StudentT(1e4), losses.Biweight():
        assert not loss._seems_convex(np.linspace(0, 300, 50))


@pytest.mark.parametrize("level", [0.1, 0.9])
@pytest.mark.parametrize("select", [None, "best", "1se"])
def test_a_quantile_ignores_the_size_of_far_rows(level, select):
    rng, X = draw(500, 3)
    y, fits = X @ [30, -2, 0] + rng.standard_normal(500), []
    for size in 1e3, 1e9:
        y[:4] = size * np.array([1, 2, 3, -1])
        model = SparseRegressorCV(select=select) if select else SparseRegressor(alpha=0)
        fits.append(model.set_params(loss="quantile", quantile=level).fit(X, y).predict(X))
    assert np.mean(y <= fits[1]) == pytest.approx(level, abs=0.015)
    np.testing.assert_allclose(*fits, atol=0.02)


def test_quantiles_of_skewed_tied_and_unlike_targets():
    rng, X = draw(2000, 3)
    y = np.exp(X[:, 0] + 3 * rng.standard_normal(2000))
    for model in SparseRegressor("quantile", alpha=0), SparseRegressorCV("quantile"):
        below = y <= model.set_params(quantile=0.1).fit(X, y).predict(X)
        assert below.mean() == pytest.approx(0.1, abs=0.01)
    claims = SparseRegressor("quantile", alpha=0, quantile=0.1).fit(X, np.maximum(1e3 * y, 200))
    np.testing.assert_allclose(claims.predict(X), 200, atol=0.5)
    Y = np.outer(X[:, 0] + rng.standard_normal(2000), [1, 1e4])
    both = SparseRegressor("quantile", "row_l2", alpha=0.01, quantile=0.9).fit(X, Y)
    np.testing.assert_allclose(np.mean(both.predict(X) >= Y, axis=0), 0.9, atol=0.01)


@pytest.mark.parametrize("loss", ["squared", "quantile", "huber"])
def test_each_output_may_have_its_own_alpha(loss):
    rng, X = draw(300, 6)
    Y = pd.DataFrame(
        (X[:, :2] + rng.standard_normal((300, 2))) * [1e4, 1], columns=["cost", "days"]
    )
    if loss == "squared":
        with pytest.warns(UserWarning, match="too large for days.*alpha_per_output=True"):
            SparseRegressorCV(loss).fit(X, Y)
    fit = pickle.loads(pickle.dumps(SparseRegressorCV(loss, alpha_per_output=True).fit(X, Y)))
    for k, name in enumerate(Y):
        alone = SparseRegressorCV(loss).fit(X, Y[name])
        assert fit.alpha_[k] == pytest.approx(alone.alpha_) and f"\n{name}\n" in fit.summary()
        np.testing.assert_allclose(fit.predict(X)[:, k], alone.predict(X), rtol=1e-6)
        np.testing.assert_allclose(fit.cv_losses_[k], alone.cv_losses_)
    with pytest.raises(ValueError, match="leaves the outputs apart"):
        SparseRegressorCV(loss, "row_l2", alpha_per_output=True).fit(X, Y)


def test_outputs_that_share_their_columns_must_share_their_units():
    rng, X = draw(300, 6)
    Y = (X[:, :2] + rng.standard_normal((300, 2))) * [1e4, 1]
    with pytest.warns(UserWarning, match="Divide each output by its spread"):
        SparseRegressorCV(penalty="row_l2").fit(X, Y)
    assert SparseRegressorCV(penalty="row_l2").fit(X, Y / Y.std(axis=0)).coef_[1, 1] > 0.5


def test_scores_take_the_offset_or_warn():
    rng, X = draw(1000, 4)
    offset = rng.normal(0, 0.3, 1000) - X[:, 0] / 2
    y = rng.poisson(np.exp(1 + X[:, 0] / 2 + offset))
    fit = SparseRegressor("poisson", alpha=0.01).fit(X, y, offset=offset)
    with pytest.warns(UserWarning, match="fit had an offset, but score has none"):
        assert fit.score(X, y) < 0 < fit.score(X, y, offset=offset)
    with pytest.warns(UserWarning, match="the scorer predicts without one"):
        cross_val_score(fit, X, y, scoring="r2", params={"offset": offset})
    with sklearn.config_context(enable_metadata_routing=True):
        fit.set_fit_request(offset=True).set_score_request(offset=True)
        search = GridSearchCV(fit, {"alpha": [0.01, 1]}).fit(X, y, offset=offset)
    assert search.best_params_ == {"alpha": 0.01}
    labels = SparseClassifier().fit(X[:, 1:], X[:, 0] > 0, offset=9 * X[:, 0])
    assert labels.score(X[:, 1:], X[:, 0] > 0, offset=9 * X[:, 0]) > 0.97


def test_metrics_that_cannot_score_every_fold_as_it_is():
    rng, X = draw(300, 3)
    with pytest.warns(UserWarning, match="takes no weights"):
        fit = SparseRegressorCV(scoring="neg_max_error").fit(X, X[:, 0], rng.uniform(1, 2, 300))
    assert fit.coef_[0] > 0.9
    y, site = (2 * X + rng.gumbel(size=(300, 3))).argmax(axis=1), np.arange(300) // 60
    with pytest.warns(UserWarning, match="least populated class"):
        fit = SparseClassifierCV("multinomial", scoring="neg_log_loss", alphas=8)
        assert fit.fit(X, np.r_[3, 3, y[2:]]).score(X, y) > 0.6
    fit = SparseClassifierCV(scoring="roc_auc", cv=LeaveOneGroupOut(), alphas=8)
    with pytest.warns(UserWarning, match="undefined on the folds 0 "):
        assert fit.fit(X, (y == 0) & (site > 0), groups=site).coef_[0, 0] > 0


def test_a_column_of_ones_survives_standardising():
    rng, X = draw(200, 1)
    model = SparseRegressor(alpha=1e-3, fit_intercept=False, standardize=True)
    fit = model.fit(np.c_[np.full(200, 2), X], 100 + X[:, 0] + rng.standard_normal(200))
    assert fit.coef_[0] == pytest.approx(50, abs=0.2) and fit.column_importances_.all()


def test_the_manuals_recipe_for_logistic_regression():
    rng, X = draw(200, 3)
    y = (X + rng.gumbel(size=(200, 3))).argmax(axis=1)
    for labels, loss in (y, "multinomial"), (y > 0, "logistic"):
        ours = SparseClassifier(loss, "l2", alpha=1 / (0.5 * 200)).fit(X, labels)
        theirs = linear_model.LogisticRegression(C=0.5, tol=1e-10).fit(X, labels)
        np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-6)


@pytest.mark.parametrize("noise, is_clear", [(0.004, True), (0.05, False)])
def test_a_small_loss_from_the_rows_order_counts_if_it_is_far_beyond_its_error(noise, is_clear):
    # As for Cox's model on the flchain study, which is sorted by age: 8% of the gain is lost.
    best = np.full(5, 8.92)
    losses = np.array([best + 0.05 + noise * np.array([-1, 1, 0, 1, -1]), best])
    curve = Curve(losses, np.ones(5), np.zeros(5), 5)
    assert _order_check._clearly_above(curve, 0, 1, best + 0.67) == is_clear


def test_a_quantile_among_mostly_equal_targets_warns():
    rng, X = draw(300, 3)
    y = np.maximum(0.3 * X[:, 0] + rng.standard_normal(300) - 0.5, 0)
    with pytest.warns(UserWarning, match="are equal, and their 0.5 quantile is among them"):
        SparseRegressor("quantile", alpha=0.01).fit(X, y)
    with warnings.catch_warnings(action="error"):
        assert SparseRegressor("quantile", alpha=0.01, quantile=0.9).fit(X, y).coef_[0] > 0.1
