"""A user's loss gets what a built-in one does: a start, a link, the checks and the fast paths."""

import warnings

import numpy as np
import pytest
from scipy.special import expit, log_ndtr, ndtr

from sbcpn_xp import ConvergenceWarning, LinearModel, Problem, losses, penalties, solve, solve_path
from sbcpn_xp.estimators import SparseRegressor, SparseRegressorCV
from sbcpn_xp.losses import _intercept

from . import problems
from .user_parts import FormulasOnly


class Counts(losses.Loss):
    convex = True

    def value(self, z, b):
        return np.exp(z) - b * z

    def derivative(self, z, b):
        return np.exp(z) - b

    def second_derivative(self, z, b):
        return np.exp(z)

    def inverse_link(self, z):
        return np.exp(z)


class Logit(losses.Loss):
    """For labels 0 and 1. Its derivative rounds to zero on one side."""

    def value(self, z, b):
        return np.logaddexp(0, z) - b * z

    def derivative(self, z, b):
        return expit(z) - b

    def second_derivative(self, z, b):
        return expit(z) * expit(-z)


class Probit(losses.Loss):
    """For labels 0 and 1. Far on the wrong side, its derivative is 0 / 0."""

    convex = True

    def value(self, z, b):
        return -log_ndtr((2 * b - 1) * z)

    def derivative(self, z, b):
        return (1 - 2 * b) * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / ndtr((2 * b - 1) * z)

    def second_derivative(self, z, b):
        return self.derivative(z, b) * (self.derivative(z, b) - z)


def counts(mean):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 2))
    return X, rng.poisson(mean * np.exp(X @ [0.5, -0.3]))


@pytest.mark.parametrize("mean", [0.1, 200, 1e9])
@pytest.mark.parametrize("offset", [0.0, 800.0])
def test_a_log_link_starts_safely(mean, offset):
    options = {"intercept": True, "offset": np.full(200, offset)}
    own, stated = (
        solve(Problem(LinearModel(*counts(mean), loss, **options)))
        for loss in (Counts(), losses.Poisson())
    )
    assert own.converged and own.n_iter <= stated.n_iter + 1
    np.testing.assert_allclose([own.intercept, *own.x], [stated.intercept, *stated.x], 1e-6)


def test_a_null_fit_that_failed_sets_no_tolerance(monkeypatch):
    problem = Problem(LinearModel(*counts(200), Counts(), intercept=True), penalties.L1(1.0))
    right = solve(problem)
    monkeypatch.setattr(_intercept, "minimise", lambda samples, z: (70.0, samples.at(z + 70)))
    result = solve(problem)
    assert result.converged and result.objective == pytest.approx(right.objective)


@pytest.mark.parametrize("loss", [Logit(), Probit(), Counts()])
@pytest.mark.parametrize("separates", [False, True])
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_separation_is_found(loss, separates, precision):
    rng = np.random.default_rng(0)
    A = np.c_[rng.standard_normal((200, 2)), np.arange(200) < 10].astype(precision)
    b = (A[:, 0] + rng.standard_normal(200) > 0) & (np.arange(200) >= 10)
    b[0] = not separates
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result = solve(Problem(LinearModel(A, b, loss, intercept=True)), tol=1e-3)
    assert result.status == ("unbounded" if separates else "converged")
    assert not separates or "column 2" in result.message


def test_a_hinge_that_reaches_zero_has_a_minimiser():
    A = np.random.default_rng(0).standard_normal((50, 2))
    model = LinearModel(A, np.sign(A[:, 0]), FormulasOnly(losses.SquaredHinge()))
    assert solve(Problem(model)).converged


@pytest.mark.parametrize("name", ["Logistic", "Poisson", "Huber"])
@pytest.mark.parametrize("penalty", ["l1", "group"])
def test_paths_take_the_routes_of_the_built_in_loss(name, penalty):
    spec = problems.make(name, penalty, m=200, n=30, intercept=True)
    stated = solve_path(problems.build(spec), n_lams=20)
    spec.own = True
    own = solve_path(problems.build(spec), n_lams=20)
    assert {r.solver for r in own.results} == {r.solver for r in stated.results}
    np.testing.assert_allclose(own.coefficients, stated.coefficients, atol=1e-4)


def test_a_loss_with_data_for_each_row_still_has_a_path():
    class Weighted(losses.Squared):
        factors = np.arange(1.0, 61)

        def value(self, z, b):
            return self.factors * (z - b) ** 2 / 2

        def derivative(self, z, b):
            return self.factors * (z - b)

        def second_derivative(self, z, b):
            return self.factors

    spec = problems.make(weights=Weighted.factors, reduction="sum")
    own = Problem(LinearModel(spec.A, spec.b, Weighted(), reduction="sum"), penalties.L1(1.0))
    found, expected = (solve_path(problem, n_lams=5) for problem in (own, problems.build(spec)))
    np.testing.assert_allclose(found.coefficients, expected.coefficients, atol=1e-5)


def test_a_subclass_keeps_only_the_facts_that_still_hold():
    class Same(losses.Poisson):
        pass

    class Raised:
        def value(self, z, b):
            return np.exp(z) - b * z + 7

    class Changed(Raised, losses.Poisson):
        pass

    b, stated = np.array([0.0, 3.0]), losses.Poisson()
    np.testing.assert_allclose(Changed().saturated(b), stated.saturated(b) + 7)
    problems = (LinearModel(*counts(2), loss) for loss in (Same(), Changed()))
    same, changed = (solve(Problem(model, penalties.L1(0.1))) for model in problems)
    assert same.gap < 1e-6 and changed.gap is None


@pytest.mark.parametrize("kind", [SparseRegressor, SparseRegressorCV])
def test_estimators_predict_through_the_link(kind):
    X, y = counts(20)
    options = {"select": "1se"} if kind is SparseRegressorCV else {}
    own, stated = (kind(loss, **options).fit(X, y).predict(X) for loss in (Counts(), "poisson"))
    np.testing.assert_allclose(own, stated, 1e-5)


def test_formulas_that_disagree_are_named():
    class Slip(Counts):
        def derivative(self, z, b):
            return np.exp(z) + b

    class Twice(Counts):
        def second_derivative(self, z, b):
            return 2 * np.exp(z)

    class Halved(losses.Poisson):
        def value(self, z, b):
            return super().value(z / 2, b)

        def derivative(self, z, b):
            return super().derivative(z / 2, b) / 2

    X, y = counts(3)
    with pytest.warns(UserWarning, match="Slip.derivative is not"):
        LinearModel(X, y, Slip())
    with pytest.warns(UserWarning, match="Halved inherits an inverse_link"):
        LinearModel(X, y, Halved())
    with warnings.catch_warnings(action="error"):
        fit = SparseRegressor(Twice(), alpha=0).fit(X, y)
    with pytest.warns(UserWarning, match="Twice.second_derivative is not"):
        fit.coef_table(X, y)


@pytest.mark.parametrize("name", problems.ALL_LOSSES)
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_formulas_that_agree_are_not(name, precision):
    spec = problems.make(name)
    loss = FormulasOnly(problems.loss_of(spec))
    for unit in (1,) if name in ("Logistic", "SquaredHinge", "Binomial") else (1e-6, 1, 1e6):
        assert loss._inconsistency((unit * spec.b).astype(precision), for_inference=True) is None


class Squares(losses.Loss):
    """``(z - b)**2``, which turns linear at residuals of ``kink``."""

    convex = True

    def __init__(self, kink=np.inf):
        self.kink = kink

    def value(self, z, b):
        inner = np.clip(z - b, -self.kink, self.kink)
        return inner * (2 * (z - b) - inner)

    def derivative(self, z, b):
        return 2 * np.clip(z - b, -self.kink, self.kink)

    def second_derivative(self, z, b):
        return 2.0 * (abs(z - b) < self.kink)


@pytest.mark.parametrize("shape", [(200, 30), (40, 300)])
def test_a_quadratic_loss_need_not_say_so(shape):
    spec = problems.make("Squared", m=shape[0], n=shape[1], intercept=True)
    stated = solve_path(problems.build(spec), n_lams=20)
    model = LinearModel(spec.A, spec.b, Squares(), intercept=True)
    own = solve_path(Problem(model, penalties.L1(1.0)), 2 * stated.lams)
    assert {result.solver for result in own.results} == {"homotopy"}
    np.testing.assert_allclose(own.coefficients, stated.coefficients, atol=1e-6)


def test_a_loss_that_only_seems_quadratic_gets_its_own_answer():
    spec = problems.make("Squared", m=200, n=30)
    # The offsets put some rows past a kink that is farther than any target.
    kink = 3 * np.ptp(spec.b)
    offset = 2 * kink * (np.arange(200) < 10)
    own, stated = (
        LinearModel(spec.A, spec.b, loss, intercept=True, offset=offset)
        for loss in (Squares(kink), losses.Huber(kink))
    )
    assert own._samples.constant_curvature() == 2
    expected = solve_path(Problem(stated, penalties.L1(1.0)), n_lams=20, tol=1e-7)
    found = solve_path(Problem(own, penalties.L1(1.0)), 2 * expected.lams, tol=1e-7)
    np.testing.assert_allclose(found.coefficients, expected.coefficients, atol=1e-5)
    assert found.results[-1].solver == "predictor_corrector"
