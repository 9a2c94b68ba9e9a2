"""Whole solves, checked by the oracle, and what a result tells."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import sbcpn_xp
from sbcpn_xp import (
    ConvergenceWarning,
    LinearModel,
    Method,
    Problem,
    SmoothFunction,
    datasets,
    lambda_max,
    losses,
    penalties,
    sampling,
    solve,
)  # fmt: skip
from sbcpn_xp._cli import main

from . import problems
from .oracle import Spec
from .user_parts import AbsoluteCubed, EvensThenOdds, LogCosh, OneJacobiStep


@pytest.mark.parametrize("penalty", problems.PENALTIES)
@pytest.mark.parametrize("loss", problems.ALL_LOSSES)
def test_every_loss_with_every_penalty(loss, penalty):
    weights = np.random.default_rng(1).random(200)
    spec = problems.make(loss, penalty, m=200, n=70, intercept=True, weights=weights, ridge=0.02)
    for store in problems.STORES.values():
        problems.assert_optimal(spec, solve(problems.build(spec, store)))


@pytest.mark.parametrize("loss", problems.ALL_LOSSES)
@pytest.mark.parametrize("penalty", ["l1", "group"])
def test_tight_tolerances_are_reached(loss, penalty):
    spec = problems.make(loss, penalty, m=50, n=120, intercept=True)
    problems.assert_optimal(spec, solve(problems.build(spec), tol=1e-12), tol=1e-12)


def test_atol_is_the_papers_rule_and_the_residual_is_g():
    spec = problems.make("StudentT")
    result = solve(problems.build(spec), atol=1e-3, tol=1e-14)
    v = result.x - spec.gradient(result.x)[0]
    residual = np.linalg.norm(result.x - np.sign(v) * np.maximum(abs(v) - spec.settings["lam"], 0))
    assert result.converged and 1e-12 < result.residual <= 1e-3
    assert result.residual == pytest.approx(residual)


def test_a_huge_point_does_not_round_the_residual_to_zero():
    f = SmoothFunction(1, lambda x: 1e-9 * x[0], lambda x: np.full(1, 1e-9))
    with pytest.warns(ConvergenceWarning):
        assert solve(Problem(f), x0=[1e12], atol=1e-12, max_iter=0).residual == pytest.approx(1e-9)


@pytest.mark.parametrize("loss", ["Squared", "Logistic", "StudentT"])
def test_a_start_at_the_solution_stops_at_once(loss):
    problem = problems.build(problems.make(loss, intercept=True))
    assert solve(problem, x0=solve(problem).x).n_iter == 0


@pytest.mark.parametrize(
    "penalty",
    ["l1", "weighted", "positive", "elastic", "group", "labelled", "sparse_group", "mcp", "scad"],
)
@pytest.mark.parametrize("loss", ["Squared", "Logistic", "StudentT"])
def test_lambda_max_is_where_the_first_coefficient_enters(loss, penalty):
    spec = problems.make(loss, penalty, m=100, n=30, intercept=True)
    if "weights" in spec.settings:
        spec.settings["weights"][0] = 0
    top, counts = lambda_max(problems.build(spec)), []
    for factor in (1e3, 1.001, 0.99):
        spec.settings["lam"] = factor * top
        counts.append(np.count_nonzero(solve(problems.build(spec)).x))
    assert counts[0] == counts[1] < counts[2]


def test_history_callback_and_summary():
    spec, seen = problems.make("Logistic", intercept=True), []
    result = solve(problems.build(spec), callback=seen.append)
    table = pd.DataFrame(result.history)
    assert table["iteration"].tolist() == list(range(result.n_iter + 1))
    assert table["time"].is_monotonic_increasing
    assert tuple(table.iloc[-1][["objective", "residual"]]) == (result.objective, result.residual)
    assert [state.iteration for state in seen] == list(range(1, result.n_iter + 1))
    for state in seen:
        assert state.objective == pytest.approx(spec.objective(state.x, state.intercept))
    assert len(repr(result).splitlines()) <= 6 and "converged" in repr(result)


@pytest.mark.parametrize(
    ("options", "status", "advice"),
    [
        ({"max_iter": 1}, "iteration_limit", "max_iter"),
        ({"max_time": 0}, "time_limit", "max_time"),
        ({"tol": 0}, "precision_limit", "Loosen"),
    ],
)
def test_an_unconverged_run_warns_once_with_advice(options, status, advice):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = solve(problems.build(problems.make("Logistic")), **options)
    assert (result.status, result.converged) == (status, False) and advice in result.message
    assert [(w.category, w.filename) for w in caught] == [(ConvergenceWarning, __file__)]


@pytest.mark.parametrize("hessian", [scipy.optimize.rosen_hess_prod, None])
@pytest.mark.parametrize("start", [-1.2, 0.0, 3.0])
def test_rosenbrock(hessian, start):
    f = SmoothFunction(3, scipy.optimize.rosen, scipy.optimize.rosen_der, hessian)
    result = solve(Problem(f), x0=np.full(3, start))
    assert result.converged and result.n_iter < 100
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("penalty", ["l1", "group", "mcp"])
def test_a_smooth_function_at_any_scale(scale, penalty):
    spec = problems.make("Huber", penalty, n=70)
    spec.b, spec.parameter = scale * spec.b, scale * spec.parameter
    spec.settings["lam"] *= scale
    smooth = Spec(spec.A, spec.b, "Huber", spec.parameter)
    f = SmoothFunction(70, smooth.objective, lambda x: smooth.gradient(x)[0].astype(float))
    result = solve(Problem(f, problems.penalty_of(spec)))
    assert result.converged and spec.violations(result.x).max() <= 1e-5 * spec.settings["lam"]


@pytest.mark.parametrize(
    "method",
    [
        Method(),
        Method(EvensThenOdds(), subsolver=OneJacobiStep()),
        Method(sampling.Cyclic(3), subsolver=sbcpn_xp.subsolvers.SSN()),
    ],
)
def test_a_users_own_parts(method):
    spec, lam = problems.make(n=6), 0.05
    result = solve(
        Problem(LinearModel(spec.A, spec.b, LogCosh()), AbsoluteCubed(lam)), method, tol=1e-10
    )
    x = result.x
    pull = -spec.A.T @ np.tanh(spec.A @ x - spec.b) / 60
    gaps = np.where(x == 0, abs(pull) - lam, abs(pull - lam * np.sign(x) * (1 + x**2)))
    assert result.converged and gaps.max() < 1e-9 * lam and 0 < np.count_nonzero(x) < 6


@pytest.mark.parametrize("shape", ["tall", "wide"])
def test_the_papers_student_t_problem(shape):
    data, again = (datasets.student_t_recovery(320, shape=shape, seed=4) for _ in range(2))
    A = np.column_stack([data.A.matvec(unit) for unit in np.eye(320)])
    spec = Spec(
        A, data.b, "StudentT", 0.25, "L1", {"lam": data.problem.penalty.lam}, reduction="sum"
    )
    assert spec.settings["lam"] == pytest.approx(0.1 * abs(spec.gradient(np.zeros(320))[0]).max())
    assert np.array_equal(data.b, again.b) and np.count_nonzero(data.signal) == 8
    problems.assert_optimal(spec, solve(data.problem, x0=data.x0))


def test_the_papers_other_problems():
    A, labels = datasets.unit_row_classification(120, 300)
    np.testing.assert_allclose(np.linalg.norm(A.toarray(), axis=1), 1)
    for spec in (
        Spec(A.toarray(), (labels + 1) / 2, "GemanMcClure", ridge=0.002),
        Spec(A.toarray(), labels, "Biweight", None, "GroupL2", {"lam": 1e-3, "groups": 5}),
    ):
        problems.assert_optimal(spec, solve(problems.build(spec, lambda _: A)))


def test_the_demo(capsys):
    assert main(["demo"]) == 0
    printed = capsys.readouterr().out
    assert all(printed.count(word) == 3 for word in ("objective", "residual", "nonzeros ", "time"))


def test_a_result_does_not_alias_the_start():
    x0 = np.zeros(3)
    result = solve(Problem(LinearModel(np.eye(3), x0, losses.Squared()), penalties.L1(1)), x0=x0)
    assert not np.shares_memory(result.x, x0)
