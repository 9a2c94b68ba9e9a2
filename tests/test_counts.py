"""Shares, overdispersed counts, Tweedie's powers and the row elastic net, in the estimators."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.stats
from sklearn.linear_model import MultiTaskElasticNet, TweedieRegressor

from sbcpn_xp import ConvergenceWarning, solve_path
from sbcpn_xp.estimators import SparseClassifier, SparseRegressor, SparseRegressorCV, _dispersion

from . import problems

RNG = np.random.default_rng(0)
X = RNG.standard_normal((400, 6))
Z, YEARS = X[:, :2] @ [0.6, -0.4], RNG.uniform(0.5, 2, 400)
TRIALS = RNG.integers(1, 6, 400)
SUCCESSES = RNG.binomial(TRIALS, 1 / (1 + np.exp(-Z)))
COUNTS = RNG.poisson(RNG.gamma(2.0, 2 * YEARS * np.exp(Z)))
AMOUNTS = RNG.gamma(5, np.exp(Z) / 5)


def test_shares_give_the_fit_on_a_row_for_each_trial():
    rows = np.arange(400).repeat(TRIALS)
    labels = np.concatenate([np.arange(n) < k for n, k in zip(TRIALS, SUCCESSES, strict=True)])
    shares = SparseRegressor("binomial", alpha=0.01).fit(X, SUCCESSES / TRIALS, TRIALS)
    expanded = SparseClassifier(alpha=0.01).fit(X[rows], labels)
    np.testing.assert_allclose(shares.predict(X), expanded.predict_proba(X)[:, 1], 1e-6)


@pytest.mark.parametrize("power", [1, 1.5, 2, 2.5, 3])
def test_tweedies_powers_agree_with_scikit_learn(power):
    ours = SparseRegressor("tweedie", "l2", alpha=0.1, power=power).fit(X, AMOUNTS)
    theirs = TweedieRegressor(power=power, alpha=0.1, link="log", tol=1e-10).fit(X, AMOUNTS)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)


@pytest.mark.parametrize("l1_ratio", [0.3, 1.0])
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
def test_the_row_elastic_net_agrees_with_scikit_learn(l1_ratio, store):
    Y = np.c_[Z, AMOUNTS, SUCCESSES]
    ours = SparseRegressor(penalty="row_elastic_net", alpha=0.3, l1_ratio=l1_ratio).fit(store(X), Y)
    theirs = MultiTaskElasticNet(0.3, l1_ratio=l1_ratio, tol=1e-12).fit(X, Y)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-7)


def test_paths_of_the_row_elastic_net_take_the_group_lassos_solver():
    spec = problems.make_joint("Squared", "elastic_rows", intercept=True)
    spec.settings["weights"] = 1 + np.arange(12) / 4
    path = solve_path(problems.build(spec), n_lams=20)
    assert {result.solver for result in path.results} == {"group_lasso"}
    spec.settings["lam"] = path.lams[-1]
    problems.assert_optimal(spec, path.results[-1])


def minus_log_likelihood(y, z, dispersion, weights=1.0):
    logs = scipy.stats.nbinom.logpmf(y, 1 / dispersion, 1 / (1 + dispersion * np.exp(z)))
    return -np.mean(weights * logs)


@pytest.mark.parametrize("scale", [1, 1000])
def test_the_dispersion_and_the_coefficients_maximise_the_likelihood(scale):
    y, offset = scale * COUNTS, np.log(YEARS)
    fit = SparseRegressor("negative_binomial", alpha=0).fit(X, y, TRIALS, offset=offset)

    def objective(v):
        return minus_log_likelihood(y, X @ v[2:] + v[1] + offset, np.exp(v[0]), TRIALS)

    found = scipy.optimize.minimize(
        objective, np.r_[0, np.log(y.mean()), np.zeros(6)], jac="3-point"
    )
    ours = np.r_[np.log(fit.dispersion_), fit.intercept_, fit.coef_]
    np.testing.assert_allclose(ours, found.x, atol=1e-4)
    assert objective(ours) <= found.fun + 1e-10


@pytest.mark.parametrize("kind", [SparseRegressor, SparseRegressorCV])
def test_counts_without_overdispersion_give_poissons_fit_promptly(kind, monkeypatch):
    y, calls = np.random.default_rng(0).binomial(10, 0.1 * np.exp(Z.clip(-2, 2))), []
    most_likely, options = (
        _dispersion.most_likely,
        {"alpha": 0.01} if kind is SparseRegressor else {},
    )
    monkeypatch.setattr(_dispersion, "most_likely", lambda *a: calls.append(0) or most_likely(*a))
    fit = kind("negative_binomial", **options).fit(X, y)
    assert fit.dispersion_ == 0 and len(calls) <= 4
    np.testing.assert_allclose(fit.coef_, kind("poisson", **options).fit(X, y).coef_, atol=1e-7)


@pytest.mark.parametrize("select", ["best", "1se"])
def test_cross_validation_estimates_the_dispersion(select):
    cv = SparseRegressorCV("negative_binomial", select=select).fit(X, COUNTS, offset=np.log(YEARS))
    z = np.log(cv.predict(X, np.log(YEARS)))
    best = scipy.optimize.minimize_scalar(
        lambda a: minus_log_likelihood(COUNTS, z, a), bounds=(0.1, 2)
    )
    assert cv.dispersion_ == pytest.approx(best.x, 1e-4) and 0.4 < best.x < 0.7
    single = SparseRegressor("negative_binomial", alpha=cv.alpha_, dispersion=cv.dispersion_)
    single.fit(X, COUNTS, offset=np.log(YEARS))
    assert single.dispersion_ == cv.dispersion_
    np.testing.assert_allclose(single.coef_, cv.coef_, atol=1e-6)


@pytest.mark.parametrize("select", ["best", "1se"])
def test_cross_validation_of_the_other_models_keeps_the_signal(select):
    for options, y, weights in (
        ({"loss": "binomial"}, SUCCESSES / TRIALS, TRIALS),
        ({"loss": "tweedie", "power": 3}, AMOUNTS, None),
        ({"penalty": "row_elastic_net", "l1_ratio": [0.3, 0.9]}, np.c_[AMOUNTS, SUCCESSES], None),
    ):
        coef = np.atleast_2d(SparseRegressorCV(select=select, **options).fit(X, y, weights).coef_)
        assert (coef[:, 0] > 0.15).all() and (coef[:, 1] < 0).all()
        assert abs(coef[:, 2:]).max() < 0.12


def test_counts_that_are_all_zero_and_a_dispersion_that_nothing_reads():
    with pytest.warns(ConvergenceWarning, match="intercept"):
        assert SparseRegressor("negative_binomial").fit(X, 0 * COUNTS).dispersion_ == 0
    with pytest.warns(UserWarning, match="dispersion is ignored"):
        SparseRegressor("poisson", dispersion=1.0).fit(X, COUNTS)
    with pytest.raises(ValueError, match=r"dispersion must be .* at least 0"):
        SparseRegressor("negative_binomial", dispersion=-1).fit(X, COUNTS)
