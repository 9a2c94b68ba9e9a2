"""Paths, and the plots."""

import matplotlib.figure
import numpy as np
import pytest

from sbcpn_xp import ConvergenceWarning, lambda_max, methods, plotting, solve, solve_path
from sbcpn_xp.estimators import SparseRegressorCV

from . import problems

matplotlib.use("Agg")


@pytest.mark.parametrize(
    "penalty", ["l1", "weighted", "positive", "elastic", "labelled", "sparse_group", "mcp", "scad"]
)
@pytest.mark.parametrize("loss", ["Squared", "Logistic", "StudentT"])
def test_every_point_is_optimal(loss, penalty):
    spec = problems.make(loss, penalty, m=300, n=70, intercept=True)
    problem = problems.build(spec, problems.STORES["sparse"])
    path = solve_path(problem, n_lams=8, min_ratio=0.1)
    assert path.lams[0] == pytest.approx(lambda_max(problem)) and path.coefficients.shape == (8, 70)
    for lam, result in zip(path.lams, path.results, strict=True):
        spec.settings["lam"] = lam
        problems.assert_optimal(spec, result)


def test_the_default_grid():
    for m, ratio in ((10, 1e-2), (60, 1e-3)):
        path = solve_path(problems.build(problems.make(m=m)))
        assert len(path.lams) == 100 and path.lams[-1] / path.lams[0] == pytest.approx(ratio)
        assert (
            not path.results[0].x.any()
            and path.results[1].x.any()
            and "100 converged" in repr(path)
        )


def test_x0_starts_the_first_solve_and_leaves_the_grid():
    problem = problems.build(problems.make())
    assert solve_path(problem, [problem.penalty.lam], x0=solve(problem).x).results[0].n_iter == 0
    assert solve_path(problem, n_lams=2, x0=np.ones(20)).lams[0] == lambda_max(problem)


def test_lams_are_reported_in_the_order_given():
    spec, lams = problems.make(penalty="ridge"), [0.1, 3.0, 0.0, 0.1, 1.0]
    path = solve_path(problems.build(spec), lams)
    assert path.lams.tolist() == lams
    for lam, result in zip(lams, path.results, strict=True):
        spec.settings["lam"] = lam
        problems.assert_optimal(spec, result)


def test_limits_callbacks_and_progress(capsys):
    problem = problems.build(problems.make())
    with pytest.warns(ConvergenceWarning, match="4 of 5 solves") as caught:
        assert (
            solve_path(problem, n_lams=5, max_time=0, progress=True).results[-1].status
            == "time_limit"
        )
    assert len(caught) == 1 and "5/5" in capsys.readouterr().err
    stopped = solve_path(problem, callback=lambda state: np.count_nonzero(state.x) > 3)
    assert (
        len(stopped.lams) == len(stopped.results) < 100 and stopped.results[-1].status == "callback"
    )


def test_plots_draw_the_data_on_the_axes_given():
    spec = problems.make("Logistic")
    problem, axes = problems.build(spec), matplotlib.figure.Figure().subplots(3)
    runs = {"default": solve(problem), "vm": solve(problem, methods.vm(5))}
    assert plotting.plot_convergence(runs, x="iteration", ax=axes[0]) is axes[0]
    assert [line.get_label() for line in axes[0].lines] == list(runs)
    assert axes[0].lines[1].get_ydata()[-1] == runs["vm"].residual
    path = solve_path(problem, n_lams=10)
    assert len(plotting.plot_path(path, ax=axes[1]).lines) == path.coefficients.any(axis=0).sum()
    fitted = SparseRegressorCV(alphas=5).fit(spec.A, spec.b)
    curve = plotting.plot_cv(fitted, ax=axes[2]).lines[0]
    np.testing.assert_allclose(curve.get_ydata(), fitted.cv_losses_.mean(axis=1))
    assert len(plotting.plot_convergence(runs["vm"], y="objective").lines) == 1
