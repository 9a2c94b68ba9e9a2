"""Each solver does the work that the route table gives it, so that no fallback hides a fault."""

import collections
from dataclasses import replace

import numpy as np
import pytest

from sbcpn_xp import (
    ConvergenceWarning,
    LinearModel,
    Problem,
    losses,
    methods,
    penalties,
    solve_path,
)
from sbcpn_xp._path import route
from sbcpn_xp._path.engine import BatchedPath
from sbcpn_xp._path.solvers.host import restriction
from sbcpn_xp.estimators import SparseCoxCV, SparseRegressorCV

L1, GROUPS = penalties.L1(1.0), penalties.GroupL2(1.0, 4)


class OwnLogistic(losses.Logistic):
    pass


def problem(loss, penalty, m=150, n=40, outputs=1):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((m, n))
    b = (A[:, :5] @ rng.standard_normal((5, outputs)) + rng.standard_normal((m, outputs))) / 2
    if isinstance(loss, losses.Multinomial):
        b = b.argmax(axis=1)
    elif isinstance(loss, losses.Cox):
        b = np.c_[rng.exponential(np.exp(-b)), rng.random(m) < 0.7]
    elif isinstance(loss, losses.Logistic):
        b = np.sign(b)
    elif isinstance(loss, losses.Poisson):
        b = rng.poisson(np.exp(b / 2))
    model = LinearModel(A, b.squeeze(), loss, intercept=not isinstance(loss, losses.Cox))
    return Problem(model, penalty)


JOBS = {
    "lasso": ("homotopy", (losses.Squared(), L1)),
    "wide lasso": ("homotopy", (losses.Squared(), L1, 50, 1000)),
    "group lasso": ("group_lasso", (losses.Squared(), GROUPS)),
    "multi-task": ("group_lasso", (losses.Squared(), penalties.RowL2(1.0), 150, 40, 3)),
    "elastic net": ("predictor_corrector", (losses.Squared(), penalties.ElasticNet(1.0, 0.5))),
    "MCP": ("predictor_corrector", (losses.Squared(), penalties.MCP(1.0))),
    "logistic": ("predictor_corrector", (losses.Logistic(), L1)),
    "a user's loss": ("predictor_corrector", (OwnLogistic(), L1)),
    "Student-t": ("predictor_corrector", (losses.StudentT(2.0), L1)),
    "Cox": ("predictor_corrector", (losses.Cox(), L1)),
    "multinomial": ("predictor_corrector", (losses.Multinomial(), L1, 150, 40, 3)),
    "tall Poisson": ("batched_newton", (losses.Poisson(), L1, 30_000, 8)),
    "logistic groups": ("batched_newton", (losses.Logistic(), GROUPS)),
    "ridge": ("batched_newton", (losses.Squared(), penalties.SquaredL2(1.0))),
    "Cox groups": ("batched_newton", (losses.Cox(), GROUPS)),
    "wide Cox groups": ("block_newton", (losses.Cox(), GROUPS, 60, 40)),
    "classes by rows": ("batched_newton", (losses.Multinomial(), penalties.RowL2(1.0), 150, 20, 3)),
}


def solvers(job, **options):
    ridge = np.geomspace(10, 0.1, 20) if job == "ridge" else None
    path = solve_path(problem(*JOBS[job][1]), ridge, n_lams=20, min_ratio=0.1, **options)
    assert all(result.converged for result in path.results)
    return collections.Counter(result.solver for result in path.results)


@pytest.mark.parametrize("job", JOBS)
def test_the_table(job):
    assert solvers(job) == {JOBS[job][0]: 20}


@pytest.mark.parametrize(
    ("job", "solver"),
    [("lasso", "homotopy")]
    + [
        (job, "batched_newton")
        for job in ("logistic", "group lasso", "Cox", "multinomial", "multi-task")
    ],
)
def test_the_table_on_a_device(bed_cupy, job, solver):
    assert solvers(job, backend="cupy") == {solver: 20}


def test_a_users_method_gets_block_newton():
    assert solvers("lasso", method=methods.ipnm()) == {"block_newton": 20}


def test_a_growing_support_passes_to_batched_newton(monkeypatch):
    monkeypatch.setattr(route, "_HOMOTOPY_SUPPORT", 25)
    path = solve_path(problem(losses.Squared(), L1, 400, 1000), min_ratio=0.03)
    names = [result.solver for result in path.results]
    assert list(dict.fromkeys(names)) == ["homotopy", "batched_newton"]


@pytest.mark.parametrize("job", ["lasso", "group lasso", "logistic", "Cox", "multinomial"])
def test_a_solver_that_returns_nan_is_replaced_and_seldom_retried(job, monkeypatch):
    tries, gather = [], restriction._for_all_problems

    def broken(segment, follow):
        tries.append(segment.lams[0])
        found = gather(segment, follow)
        return found and replace(found, x=np.nan * found.x)

    monkeypatch.setattr(restriction, "_for_all_problems", broken)
    assert JOBS[job][0] not in solvers(job) and 0 < len(tries) <= 4


def test_a_path_stops_where_all_rows_are_separated():
    with pytest.warns(ConvergenceWarning, match="no minimiser"):
        path = solve_path(problem(losses.Logistic(), penalties.MCP(1.0), 60, 100))
    statuses = [result.status for result in path.results]
    first = statuses.index("unbounded")
    assert 0 < first < 60 and set(statuses[first:]) == {"unbounded"}
    assert (path.coefficients[first + 1 :] == path.coefficients[-1]).all()
    assert abs(path.coefficients).max() < 1e4 and path.results[-1].n_iter == 0


def test_an_unpenalised_column_that_separates_does_not_run_on():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 8))
    y = np.c_[rng.exponential(np.exp(-X[:, 1])), rng.random(200) < 0.7]
    X[:, 0] = (y[:, 1] == 0) & (rng.random(200) < 0.5)
    with pytest.warns(ConvergenceWarning, match="no minimiser"):
        fit = SparseCoxCV(penalty_weights=[0] + [1] * 7).fit(X, y)
    assert -100 < fit.coef_path_[..., 0].min() < -10 and 0.5 < fit.coef_[1] < 1.2


@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_a_column_that_a_fold_lacks_keeps_a_ridge_cv_batched(loss, monkeypatch):
    rng = np.random.default_rng(0)
    X = np.c_[rng.standard_normal((100, 10)), np.eye(100)[:, :3]]
    y = rng.poisson(np.exp(X[:, 0] / 2 + X[:, 10]))
    monkeypatch.delattr(BatchedPath, "_by_block_newton")
    assert SparseRegressorCV(loss, penalty="l2", shuffle=False).fit(X, y).converged_
