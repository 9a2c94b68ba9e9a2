"""Cox's model with strata and with rows at risk on ``(start, stop]``."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.model_selection import KFold, PredefinedSplit

from sbcpn_xp import ConvergenceWarning, losses, solve
from sbcpn_xp.estimators import SparseCox, SparseCoxCV, StabilitySelector
from sbcpn_xp.losses import _cox, _interval_sums

from . import judges, problems
from .joint_oracle import partial_likelihood, risk_sets

RNG = np.random.default_rng(0)
X = RNG.standard_normal((150, 4))
SITE = RNG.choice(["north", "south", "west"], 150)
STOPS = np.ceil(8 * RNG.exponential(np.exp(-X[:, 0]))) * np.where(SITE == "west", 3, 1)
Y = np.c_[np.floor(STOPS * RNG.uniform(0, 0.7, 150)), STOPS, RNG.random(150) < 0.8]
B = np.c_[Y, np.unique(SITE, return_inverse=True)[1]]
WEIGHTS = RNG.choice([0.0, 0.5, 1.0, 3.0], 150)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array, pd.DataFrame])
def test_the_fit_maximises_the_partial_likelihood(ties, store):
    offset = 0.2 * X[:, 1] ** 2
    fit = SparseCox(alpha=0, ties=ties).fit(store(X), Y, WEIGHTS, offset=offset, strata=SITE)
    gradient = partial_likelihood(X @ fit.coef_ + offset, B, WEIGHTS, ties)[1] @ X
    assert abs(gradient).max() < 1e-7


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_splitting_a_row_in_time_changes_nothing(ties):
    middles = Y[:, :2].mean(axis=1)
    split = np.r_[np.c_[Y[:, 0], middles, 0 * middles], np.c_[middles, Y[:, 1:]]]
    whole = SparseCox(alpha=0, ties=ties).fit(X, Y)
    parts = SparseCox(alpha=0, ties=ties).fit(np.r_[X, X], split)
    np.testing.assert_allclose(parts.predict_survival(X, [2, 9]), whole.predict_survival(X, [2, 9]))
    assert parts.score(np.r_[X, X], split) == pytest.approx(whole.score(X, Y))


def test_each_stratum_has_breslows_baseline():
    fit = SparseCox(ties="breslow").fit(X, Y, WEIGHTS, strata=SITE)
    fit, times = pickle.loads(pickle.dumps(fit)), np.array([0.0, 1.0, 4.5, 1e6])
    risks, (events, at_risk) = np.exp(fit.predict(X)), risk_sets(B)
    steps = WEIGHTS * events / np.maximum(at_risk @ (WEIGHTS * risks), 1e-300)
    hazards = (SITE[:, None] == SITE) @ (steps[:, None] * (STOPS[:, None] <= times))
    expected = np.exp(-risks[:, None] * hazards)
    np.testing.assert_allclose(fit.predict_survival(X, times, strata=SITE), expected)
    curves = fit.predict_survival_function(X, strata=SITE)
    np.testing.assert_allclose([curve(times) for curve in curves], expected)


@pytest.mark.parametrize("y", [Y, Y[:, 1:]])
def test_concordance_counts_the_pairs_at_risk_within_strata(y):
    rounded, b = X.round(), B if y is Y else np.c_[-STOPS, B[:, 1:]]
    fit = SparseCox(alpha=0.1).fit(rounded, y, strata=SITE)
    z, (events, at_risk) = fit.predict(rounded), risk_sets(b)
    pairs = np.outer(WEIGHTS * events, WEIGHTS) * (
        at_risk & ~(at_risk.T & events & (STOPS[:, None] == STOPS))
    )
    expected = (pairs * (1 + np.sign(z[:, None] - z)) / 2).sum() / pairs.sum()
    assert fit.score(rounded, y, WEIGHTS, strata=SITE) == pytest.approx(expected)


def test_strata_and_intervals_that_make_no_sense_are_refused():
    fit = SparseCox().fit(X, Y, strata=SITE)
    with pytest.raises(ValueError, match=r"unseen in fit.*'east'; see row 1 "):
        fit.predict_survival(X[:2], 1.0, strata=["west", "east"])
    with pytest.raises(ValueError, match="Pass strata here too"):
        fit.predict_survival(X, 1.0)
    with pytest.warns(UserWarning, match="score has none"):
        fit.score(X, Y)
    with pytest.raises(ValueError, match="Leave strata out"):
        SparseCox().fit(X, Y).predict_survival(X, 1.0, strata=SITE)
    for gap in (None, np.nan, pd.NA):
        with pytest.raises(ValueError, match="missing labels; see row 149 "):
            SparseCox().fit(X, Y, strata=[*SITE[1:], gap])
    with pytest.raises(ValueError, match="one label for each of the 150 rows"):
        SparseCox().fit(X, Y, strata=SITE[1:])
    with pytest.raises(ValueError, match="after its start; see rows 0, 1, 2, 3, 4 and 145 more"):
        SparseCox().fit(X, Y[:, [1, 0, 2]])


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_a_column_that_is_constant_within_strata_is_held_at_zero(precision):
    frame = pd.DataFrame(X + 100).assign(beds=B[:, 3] * 0.7 + 3).astype(precision)
    frame = frame.rename(columns=str)
    fit = SparseCox(alpha=0).fit(frame, Y, strata=SITE)
    assert fit.converged_ and fit.coef_[4] == 0 and "no effect beds" in fit.summary()
    np.testing.assert_allclose(
        fit.coef_[:4], SparseCox(alpha=0).fit(X, Y, strata=SITE).coef_, atol=1e-3
    )
    with pytest.raises(ValueError, match=r"strata=X\['beds'\]"):
        SparseCox().fit(frame, Y, strata="beds")


def test_a_wide_ridge_holds_such_a_column_at_zero_too():
    wide = np.c_[B[:40, 3], X[:40], np.random.default_rng(1).standard_normal((40, 130))]
    fit = SparseCoxCV("l2", alphas=[1.0]).fit(wide, Y[:40, 1:], strata=SITE[:40])
    without = SparseCoxCV("l2", alphas=[1.0]).fit(wide[:, 1:], Y[:40, 1:], strata=SITE[:40])
    np.testing.assert_allclose(fit.coef_, [0, *without.coef_], atol=1e-6)
    np.testing.assert_allclose(fit.cv_losses_, without.cv_losses_, rtol=1e-3)


def test_a_shift_does_not_change_the_grid_of_a_ridge():
    plain, shifted = (SparseCoxCV("l2").fit(A, Y[:, 1:]) for A in (X, X + 2000 * np.eye(4)[0]))
    np.testing.assert_allclose(shifted.alphas_, plain.alphas_, rtol=1e-9)
    np.testing.assert_allclose(shifted.coef_, plain.coef_, atol=1e-6)


def test_cross_validation_asks_for_the_subjects_of_split_rows():
    middles, subjects = Y[:, :2].mean(axis=1), np.arange(150).repeat(2)
    split = np.c_[Y[:, 0], middles, 0 * middles, middles, Y[:, 1:]].reshape(-1, 3)
    with pytest.warns(UserWarning, match="subject as groups"):
        SparseCoxCV(shuffle=True).fit(X[subjects], split)
    with warnings.catch_warnings(action="error"):
        SparseCoxCV(shuffle=True).fit(X[subjects], split, groups=subjects)
        SparseCoxCV(cv=PredefinedSplit(subjects % 5)).fit(X[subjects], split)
    with pytest.warns(UserWarning, match="void bound_.*subject as groups"):
        StabilitySelector(SparseCox(), n_pairs=2).fit(X[subjects], split)
        SparseCoxCV(shuffle=True).fit(X, Y)


def test_held_out_losses_are_what_the_folds_add_to_the_likelihood():
    alphas, splits = [0.3, 0.03, 0.003], list(KFold(3).split(X))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        cv = SparseCoxCV(alphas=alphas, cv=splits, tol=1e-8).fit(X, Y, strata=SITE)
    train, test = splits[1]
    z = SparseCox(alpha=0.03).fit(X[train], Y[train], strata=SITE[train]).predict(X)
    whole, own = (
        partial_likelihood(z[rows], B[rows], np.ones(150)[rows], "efron")[0]
        for rows in (slice(None), train)
    )
    assert cv.cv_losses_[1, 1] == pytest.approx((whole - own) / Y[test, 2].sum(), 1e-5)


def test_scikit_survivals_scorers():
    metrics = pytest.importorskip("sksurv.metrics")
    from sksurv.linear_model import CoxPHSurvivalAnalysis
    from sksurv.util import Surv

    y, times = Surv.from_arrays(Y[:, 2] > 0, STOPS), np.array([2.0, 5.0, 9.0])
    for scorer in (
        metrics.as_integrated_brier_score_scorer,
        metrics.as_cumulative_dynamic_auc_scorer,
    ):
        ours, theirs = (
            scorer(model, times).fit(X, y).score(X, y)
            for model in (SparseCox(alpha=0, ties="breslow"), CoxPHSurvivalAnalysis())
        )
        assert ours == pytest.approx(theirs, 1e-6)


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_small_risk_sets_keep_their_digits_after_large_ones(precision, monkeypatch):
    """Pairs of rows, whose risks span nine decades, and still no more than a pass."""
    monkeypatch.delattr(_interval_sums.Intervals, "tree")
    rng, pairs = np.random.default_rng(0), np.arange(4000) // 2
    z = (rng.uniform(-7, 7, 2000)[pairs] + rng.standard_normal(4000)).astype(precision)
    b = np.c_[0 * pairs, 1 + 0 * pairs, np.arange(4000) % 2, pairs].astype(precision)
    expected = 1 / (1 + np.exp(z[1::2].astype(float) - z[::2]))
    found = losses.Cox().derivative(z, b)[::2]
    np.testing.assert_allclose(found, expected, 40 * np.finfo(precision).eps)


@pytest.mark.parametrize("intervals", problems.INTERVALS)
@pytest.mark.parametrize("links", [1, 30])
def test_separation_is_that_of_the_risk_sets(intervals, links, monkeypatch):
    """With too few links for all comparisons it may be missed, but is never made up."""
    monkeypatch.setattr(_cox, "_MOST_LINKS", links)
    endings = set()
    for seed in range(25):
        spec = problems.make_joint(intervals, "none", m=10 + seed % 9, n=6, seed=seed)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            result = solve(problems.build(spec))
        found, is_true = result.status == "unbounded", judges.is_separable(spec, result.x)
        assert found == is_true or (links == 1 and is_true)
        endings.add(result.status)
    assert endings >= {"converged", "unbounded"}


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_score_residuals_add_up_to_the_score_and_ignore_a_shift(ties):
    spec = problems.make_joint(problems.INTERVALS[2], weights=WEIGHTS[:60])
    spec.parameter, x = ties, np.full(12, 0.1)
    fit = problems.build(spec).smooth._samples.at(spec.A @ x)
    np.testing.assert_allclose(fit.scores(spec.A.T).sum(axis=1), -spec.gradient(x)[0].astype(float))
    np.testing.assert_allclose(fit.scores(spec.A.T + 5), fit.scores(spec.A.T), atol=1e-14)


def test_a_table_with_nothing_to_estimate_is_refused():
    fit = SparseCox(alpha=0).fit(B[:, 3:], Y, strata=SITE)
    with pytest.raises(ValueError, match="nothing to estimate"):
        fit.coef_table(B[:, 3:], Y, strata=SITE)


def test_times_that_differ_by_rounding_are_ties():
    starts, events = np.arange(150) % 37, X[:, 1] < 1
    in_years = np.c_[(starts + STOPS) / 12 - starts / 12, events]
    given = in_years.copy()
    assert len(np.unique(in_years[:, 0])) > len(np.unique(STOPS))
    fit, exact = (SparseCox(alpha=0).fit(X, y) for y in (in_years, np.c_[STOPS, events]))
    np.testing.assert_allclose(fit.coef_, exact.coef_, rtol=1e-9)
    assert fit.score(X, in_years) == exact.score(X, np.c_[STOPS, events])
    np.testing.assert_array_equal(in_years, given)


def test_short_spells_at_large_times_are_kept_apart():
    y = np.c_[0 * STOPS, STOPS, X[:, 1] < 1]
    fit, late = (SparseCox(alpha=0).fit(X, b) for b in (y, y + np.array([1e13, 1e13, 0])))
    np.testing.assert_allclose(late.coef_, fit.coef_, rtol=1e-9)


def test_durations_and_text_in_y_name_their_remedy():
    durations = pd.to_timedelta(STOPS, "D")
    with pytest.raises(TypeError, match=r"\.dt\.days"):
        SparseCox().fit(X, pd.DataFrame({"time": durations, "event": X[:, 1] < 1}))
    with pytest.raises(ValueError, match='status == "dead"'):
        SparseCox().fit(X, pd.DataFrame({"time": STOPS, "status": SITE}))
    y = np.rec.fromarrays([X[:, 1] < 1, durations.to_numpy().astype("m8[ns]")])
    with pytest.warns(UserWarning, match="numbers of 'ns'"):
        SparseCox().fit(X, y)


def test_survival_without_the_offset_of_fit_warns():
    fit = SparseCox().fit(X[:, 1:], np.c_[STOPS, X[:, 1] < 1], offset=X[:, 0])
    with pytest.warns(UserWarning, match="at an offset of 0"):
        plain = fit.predict_survival(X[:, 1:], [5])
    with warnings.catch_warnings(action="error"):
        shifted = fit.predict_survival(X[:, 1:], [5], offset=X[:, 0])
    np.testing.assert_allclose(shifted, plain ** np.exp(X[:, :1]))
