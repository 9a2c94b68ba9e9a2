"""Problems with no minimiser, ill-conditioned ones, and duality gaps."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from sbcpn_xp import (
    ConvergenceWarning,
    LinearModel,
    Problem,
    SmoothFunction,
    losses,
    methods,
    penalties,
    solve,
    solve_path,
)
from sbcpn_xp._solver.newton_step import NewtonStep
from sbcpn_xp.estimators import SparseClassifier, SparseClassifierCV, SparseRegressor

from . import judges, problems
from .user_parts import AbsoluteCubed, LogCosh

STORES = problems.STORES | {"operator": aslinearoperator}
OPEN = ["Logistic", "Poisson", "Tweedie", "Binomial", "NegativeBinomial", "Multinomial", "Cox"]


def quietly(run, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return run(*arguments, **options)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_complete_separation(seed, precision):
    A = np.random.default_rng(seed).standard_normal((300, 6)).astype(precision)
    model = LinearModel(A, np.sign(A[:, 0]), losses.Logistic(), intercept=True)
    with pytest.warns(ConvergenceWarning, match="separable.* by columns 0, "):
        assert solve(Problem(model), tol=1e-4).status == "unbounded"


def with_dummy(family, separates=True, m=200):
    """Column 4 marks rows that all go one way, or all but one."""
    rng = np.random.default_rng(0)
    A = np.c_[rng.standard_normal((m, 4)), np.arange(m) < 10]
    if family in ("Multinomial", "Cox"):
        spec = problems.joint(family, A, A[:, :3], rng, intercept=True)
    else:
        b = problems.targets(family, A[:, 0], rng)
        spec = problems.Spec(A, b, family, problems.ALL_LOSSES[family], intercept=True)
    values = spec.b[:, 1] if family == "Cox" else spec.b
    values[:10] = {"Logistic": -1, "Multinomial": np.arange(10) % 2}.get(family, 0)
    values[0] = values[0] if separates else 1 + (family == "Multinomial")
    return spec


@pytest.mark.parametrize("family", OPEN)
@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize(
    ("penalty", "settings"),
    [
        (None, {}),
        ("L1", {"lam": 0.01, "weights": np.array([1, 1, 1, 1, 0.0])}),
        ("GroupL2", {"lam": 0.01, "groups": 2, "weights": np.array([1, 1, 0.0])}),
        ("Box", {"lower": -np.inf, "upper": 3.0}),
        ("MCP", {"lam": 0.001, "gamma": 3.0}),
    ],
)
def test_partial_separation_names_the_column(family, store, penalty, settings):
    for separates in (True, False):
        spec = with_dummy(family, separates)
        spec.penalty, spec.settings = penalty, settings
        result = quietly(solve, problems.build(spec, STORES[store]))
        assert judges.is_separable(spec, result.x) == separates
        assert result.status == ("unbounded" if separates else "converged")
        assert ("by column 4 (" in result.message) == separates


@pytest.mark.parametrize("family", OPEN)
def test_partial_separation_on_devices(family, device):
    assert quietly(solve, problems.build(with_dummy(family), device.dense)).status == "unbounded"


@pytest.mark.parametrize("family", OPEN)
def test_a_ridge_or_a_bound_in_the_way_gives_a_minimiser(family):
    spec = with_dummy(family)
    for spec.penalty, spec.settings in (
        ("SquaredL2", {"lam": 1e-6}),
        ("Box", {"lower": -9.0, "upper": 9.0}),
    ):
        problems.assert_optimal(spec, solve(problems.build(spec)))


def test_a_level_without_a_column_of_its_own():
    spec = with_dummy("Logistic")
    spec.A[:, 4] = 1 - spec.A[:, 4]
    assert "by column 4 (" in quietly(solve, problems.build(spec)).message


def test_thousands_of_free_columns():
    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array((20_000, 1600), density=0.01, random_state=rng)
    A, b = scipy.sparse.hstack([A, np.arange(20_000)[:, None] < 5]), rng.choice([-1, 1], 20_000)
    for first, ending in ((1, "by column 1600 ("), (-1, "Converged")):
        b[:5] = first, 1, 1, 1, 1
        model = LinearModel(A, b, losses.Logistic(), intercept=True)
        assert ending in quietly(solve, Problem(model)).message


def test_nearly_separable_data_converges():
    A = np.random.default_rng(0).standard_normal((2000, 3))
    b = np.sign(A[:, 0])
    b[np.argsort(abs(A[:, 0]))[:10:2]] *= -1
    spec = problems.Spec(A, b, "Logistic", intercept=True)
    result = solve(problems.build(spec))
    problems.assert_optimal(spec, result)
    assert result.x[0] > 100


def test_a_class_of_no_weight():
    spec = problems.make_joint("Multinomial", intercept=True)
    spec.weights = 1.0 * (spec.b != 1)
    assert "an intercept diverges" in quietly(solve, problems.build(spec)).message
    path = quietly(solve_path, problems.build(spec), n_lams=10, min_ratio=0.3)
    assert {result.status for result in path.results} == {"unbounded"}


@pytest.mark.parametrize("kind", ["mcp", "scad"])
def test_a_folded_path_that_comes_to_separate(kind):
    spec = problems.make("Logistic", kind, m=60, n=100, density=1, intercept=True)
    with pytest.warns(ConvergenceWarning, match="separable"):
        path = solve_path(problems.build(spec), n_lams=15)
    for spec.settings["lam"], result in zip(path.lams, path.results, strict=True):
        assert result.status == (
            "unbounded" if judges.is_separable(spec, result.x) else "converged"
        )
    assert path.results[0].converged and not path.results[-1].converged


@pytest.mark.parametrize("family", OPEN)
def test_a_path_with_a_free_column_that_separates(family):
    spec = with_dummy(family)
    spec.penalty, spec.settings = "L1", {"lam": 1.0, "weights": np.array([1, 1, 1, 1, 0.0])}
    path = quietly(solve_path, problems.build(spec), n_lams=30, tol=1e-3)
    assert all("by column 4 (" in result.message for result in path.results)


@pytest.mark.parametrize("kind", [SparseClassifier, SparseClassifierCV])
def test_estimators_name_the_level_once(kind):
    spec = with_dummy("Logistic")
    frame = pd.DataFrame({"size": spec.A[:, 0], "ward": np.where(spec.A[:, 4], "icu", "other")})
    with pytest.warns(ConvergenceWarning, match=r"by column ward=icu\.") as caught:
        fit = kind(penalty_weights={"ward": 0}).fit(frame, spec.b)
    assert len(caught) == 1 and not fit.converged_


def powers():
    t = np.linspace(0, 1, 200)
    noise = 0.01 * np.random.default_rng(0).standard_normal(200)
    return t[:, None] ** np.arange(15), np.sin(25 * t) + noise


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("intercept", [False, True])
def test_least_squares_matches_lstsq_at_a_condition_of_1e10(store, intercept):
    A, b = powers()
    expected = np.linalg.lstsq(A, b)[0]
    result = solve(
        Problem(
            LinearModel(STORES[store](A[:, intercept:]), b, losses.Squared(), intercept=intercept)
        )
    )
    assert result.converged and result.n_iter < 30
    assert result.objective == pytest.approx(np.mean((A @ expected - b) ** 2) / 2, rel=1e-6)
    np.testing.assert_allclose(result.x, expected[intercept:], atol=1e-5 * abs(expected).max())


def test_several_outputs_do_too():
    A, b = powers()
    b = np.c_[b, b[::-1]]
    expected = np.linalg.lstsq(A, b)[0]
    x = solve(Problem(LinearModel(A, b, losses.Squared()))).x
    np.testing.assert_allclose(x, expected, atol=1e-5 * abs(expected).max())


@pytest.mark.parametrize("digits", [7, 10])
def test_bounds_are_found_with_few_of_newtons_own_steps(digits, monkeypatch):
    rng = np.random.default_rng(1)
    left, right = (np.linalg.qr(rng.standard_normal((m, 300)))[0] for m in (1500, 300))
    A = 40 * left * np.logspace(0, -digits, 300) @ right
    b = A @ rng.standard_normal(300) + 0.01 * rng.standard_normal(1500)
    steps, solved = [], NewtonStep._solved
    monkeypatch.setattr(NewtonStep, "_solved", lambda *a: steps.append(1) or solved(*a))
    result = solve(Problem(LinearModel(A, b, losses.Squared()), penalties.Box(0, np.inf)))
    expected = scipy.optimize.nnls(A, b, maxiter=10_000)[0]
    assert result.converged and len(steps) <= 12
    np.testing.assert_allclose(result.x, expected, atol=1e-5 * expected.max())


def test_a_method_that_cannot_get_there_does_not_say_converged():
    problem = Problem(LinearModel(*powers(), losses.Squared()))
    assert not quietly(solve, problem, methods.ipnm(), tol=0.1, max_iter=30).converged


@pytest.mark.parametrize("alone", [0.0, 1.0])
def test_one_huge_target_hides_no_other(alone):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((50, 8)) + 2, rng.standard_normal(50)
    A[0], A[:, 0] = 0, 0
    A[0, 0], b[0] = alone, 1e10
    x = solve(Problem(LinearModel(A, b, losses.Squared()))).x
    np.testing.assert_allclose(x[1:], np.linalg.lstsq(A[1:, 1:], b[1:])[0], atol=1e-5)


def test_light_rows_decide_what_heavy_ones_leave_open():
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((50, 8)), rng.standard_normal(50)
    roots = np.where(np.arange(50) < 3, 1e8, 1.0)
    x = solve(Problem(LinearModel(A, b, losses.Squared(), weights=roots**2))).x
    np.testing.assert_allclose(x, np.linalg.lstsq(roots[:, None] * A, roots * b)[0], atol=1e-6)


@pytest.mark.parametrize("shape", [(20, 100), (100, 3000)])
def test_a_faint_ridge_picks_the_shortest_fit(shape):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal(shape) * rng.uniform(0.3, 3, shape[1]), rng.standard_normal(shape[0])
    expected, plain = np.linalg.pinv(A) @ b, LinearModel(A, b, losses.Squared())
    for result in (
        solve(Problem(LinearModel(A, b, losses.Squared(), ridge=1e-13))),
        solve_path(Problem(plain, penalties.SquaredL2(1)), np.geomspace(1, 1e-13, 9)).results[-1],
    ):
        np.testing.assert_allclose(result.x, expected, atol=1e-3 * abs(expected).max())


HOLDING = ["l1", "positive", "elastic", "ridge", "group", "sparse_group", "box"]
CONVEX = ["Squared", "Logistic", "SquaredHinge", "Poisson", "Huber", "Gamma", "Tweedie", "Quantile"]


def assert_gaps_bound_the_error(spec):
    problem = problems.build(spec)
    last = solve(problem, tol=1e-9)
    least = judges.least_objective(spec, last.x, last.intercept)
    assert 0 <= last.gap <= 1e-7 * max(abs(last.objective), 1) and "gap" in repr(last)
    for limit in range(4):
        early = quietly(solve, problem, max_iter=limit)
        assert early.objective - least <= early.gap


@pytest.mark.parametrize("loss", CONVEX)
@pytest.mark.parametrize("penalty", HOLDING)
@pytest.mark.parametrize("intercept", [False, True])
def test_gaps(loss, penalty, intercept):
    rng = np.random.default_rng(0)
    more = {"weights": rng.integers(3, size=60) * 1.0, "offset": rng.normal(0, 0.3, 60)}
    assert_gaps_bound_the_error(problems.make(loss, penalty, intercept=intercept, **more))


@pytest.mark.parametrize("family", problems.JOINT[:6])
@pytest.mark.parametrize("penalty", ["l1", "elastic", "group"])
def test_gaps_of_joint_models(family, penalty):
    weights = np.random.default_rng(0).uniform(0.01, 1, 60)
    assert_gaps_bound_the_error(
        problems.make_joint(family, penalty, intercept=True, weights=weights)
    )


@pytest.mark.parametrize("penalty", ["l1", "elastic", "group"])
@pytest.mark.parametrize("loss", ["Squared", "Logistic"])
def test_gaps_along_a_path(loss, penalty, place):
    problem = problems.build(problems.make(loss, penalty, n=400, intercept=True), place.dense)
    loose, tight = (solve_path(problem, n_lams=12, min_ratio=0.3, tol=t) for t in (1e-2, 1e-8))
    for rough, exact in zip(loose.results, tight.results, strict=True):
        assert rough.objective - exact.objective <= rough.gap < 0.1 * rough.objective
        assert exact.gap < 1e-7 * exact.objective


def test_where_there_is_no_gap():
    spec = problems.make()
    for problem in (
        *(
            problems.build(problems.make(*kind))
            for kind in (("Tukey",), ("Squared", "mcp"), ("Squared", "none"))
        ),
        Problem(LinearModel(spec.A, spec.b, LogCosh()), penalties.L1(0.1)),
        Problem(LinearModel(spec.A, spec.b, losses.Squared()), AbsoluteCubed(0.1)),
        Problem(SmoothFunction(1, lambda x: x @ x, lambda x: 2 * x), penalties.L1(1.0)),
    ):
        result = solve(problem)
        assert result.gap is None and "gap" not in repr(result)


@pytest.mark.parametrize("degree", [3, 4])
@pytest.mark.parametrize("family", ["Cox", "strata", "Multinomial", "complex"])
def test_coupled_losses_see_the_powers_of_a_calendar_year(family, degree):
    """The top power's coefficient does not depend on the year from which they count."""
    rng, m = np.random.default_rng(1), 600
    years, noise = rng.integers(-8, 8, m).astype(float), rng.standard_normal((2, m))
    z = years**degree / 8**degree - 0.01 * years**2
    times = np.c_[rng.exponential(np.exp(-z)).round(2), rng.random(m) < 0.7]
    loss, b = {
        "Cox": (losses.Cox(), times),
        "strata": (losses.Cox(), np.c_[-np.ones(m), times, np.arange(m) % 3]),
        "Multinomial": (
            losses.Multinomial(),
            (np.outer(z, [0, 1, -1]) + rng.gumbel(size=(m, 3))).argmax(axis=1),
        ),
        "complex": (losses.Huber(1.0), z + noise[0] + 1j * noise[1]),
    }[family]
    tops = []
    for origin in (0, 1988):
        A = (years + origin)[:, None] ** np.arange(family != "complex", degree + 1)
        top = solve(Problem(LinearModel(A, b, loss, intercept=family == "Multinomial"))).x[-1]
        tops.append(np.diff(top) if family == "Multinomial" else top)
    np.testing.assert_allclose(*tops, rtol=1e-3)


def fit_beside_powers(degree, origin, outputs=1, penalty="l1"):
    """The unpenalised powers of a year come first, and then six penalised columns."""
    rng = np.random.default_rng(0)
    years, others = rng.integers(-8, 8, 600).astype(float), rng.standard_normal((600, 6))
    y = (others[:, 0] + (years / 8) ** degree + rng.standard_normal((outputs, 600))).T.squeeze()
    X = np.c_[(years + origin)[:, None] ** np.arange(1, degree + 1), others]
    groups = np.r_[[0] * degree, 1, 1, 2, 2, 3, 3] if penalty == "group_l2" else None
    weights = [0] * degree + [1] * 6
    fit = SparseRegressor(penalty=penalty, alpha=0.05, penalty_weights=weights, groups=groups)
    return fit.fit(X, y), X


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("penalty", ["l1", "elastic_net", "group_l2", "mcp"])
def test_unpenalised_powers_of_a_year_are_fitted_beside_penalised_columns(penalty, outputs):
    centred, raw = (fit_beside_powers(3, origin, outputs, penalty)[0] for origin in (0, 1988))
    np.testing.assert_allclose(raw.coef_[..., 2], centred.coef_[..., 2], rtol=2e-3)
    np.testing.assert_allclose(raw.coef_[..., 3:], centred.coef_[..., 3:], atol=1e-4)


def test_a_fourth_power_at_the_precision_limit_is_not_dropped_in_silence():
    centred, raw = (quietly(fit_beside_powers, 4, origin) for origin in (0, 1988))
    error = np.abs(raw[0].predict(raw[1]) - centred[0].predict(centred[1])).max()
    assert error < 0.01 or not raw[0].converged_
