"""Bad input gets an error up front that names the argument."""

import sys

import numpy as np
import pytest
import scipy.sparse as sp

from sbcpn_xp import (
    LinearModel,
    Method,
    Problem,
    SmoothFunction,
    curvature,
    lambda_max,
    losses,
    operators,
    penalties,
    plotting,
    sampling,
    solve,
    solve_path,
    steps,
    subsolvers,
)  # fmt: skip

A, B, SQUARED = np.eye(3), np.array([1.0, 0, 1]), losses.Squared()
SPOILT = np.where(A == 1, [1, np.nan, 1], 0)


def model(A=A, b=B, loss=SQUARED, **more):
    return LinearModel(A, b, loss, **more)


def lasso():
    return Problem(model(), penalties.L1(0.1))


CASES = [
    (lambda: model(SPOILT), "A holds NaN"),
    (lambda: model(sp.csr_array(SPOILT)), "A holds NaN"),
    (lambda: model(SPOILT, weights=[1, 0, 1]), "A holds NaN"),
    (lambda: model(np.where(A == 1, np.inf, 0)), "A holds NaN or infinity"),
    (lambda: model(1e200 * A), "A holds.*too large"),
    (lambda: model(b=[1, np.inf, 0]), "b holds NaN or infinity"),
    (lambda: model(b=B[:2]), "b has shape.*pass 3"),
    (lambda: model(b=A[:2]), "b has shape"),
    (lambda: model(b=A[..., None]), "b has shape"),
    (lambda: model(b=sp.csr_array(A[:, :1])), "b is sparse"),
    (lambda: model(B), "A must have two dimensions"),
    (lambda: model(A[:0], B[:0]), "at least one row"),
    (lambda: model(A[:, :0]), "one column"),
    (lambda: model(weights=1j * B), "weights is complex"),
    (lambda: model(np.ma.masked_equal(A, 0)), "A is a masked array"),
    (lambda: model(b=np.ma.masked_equal(B, 0)), "b is a masked array"),
    (lambda: model([[1, 2], [3]]), "A must be a regular array"),
    (lambda: model(b=["a", "b", "c"]), "b holds.*numbers"),
    (lambda: model(loss=losses.Logistic()), r"b must hold.*2 \* b - 1"),
    (lambda: model(loss=losses.SquaredHinge()), "b must hold the labels"),
    (lambda: model(b=-B, loss=losses.Poisson()), "b must not be negative"),
    (lambda: model(loss=losses.Squared), "loss is the class"),
    (lambda: model(loss="squared"), "loss must be"),
    (lambda: model(weights=[1, -1, 1]), "weights must not be negative"),
    (lambda: model(weights=0 * B), "weights.*all zero"),
    (lambda: model(ridge=-1), "ridge must be"),
    (lambda: model(intercept=0.5), "intercept must be True or False"),
    (lambda: model(reduction="total"), "reduction must be"),
    (lambda: losses.StudentT(0), "nu must be"),
    (lambda: losses.Huber("1"), "delta must be a real number"),
    (lambda: penalties.L1(-1), "lam must be.*at least 0"),
    (lambda: penalties.L1(np.nan), "lam must be a finite"),
    (lambda: penalties.L1(B), "lam must be a real number"),
    (lambda: penalties.L1(1, [1, -1]), "weights must be"),
    (lambda: penalties.ElasticNet(1, 2), "l1_ratio must be"),
    (lambda: penalties.SCAD(1, 1), "gamma must be"),
    (lambda: penalties.Box(1, 0), "lower <= upper"),
    (lambda: penalties.Box(np.nan, 0), "lower holds NaN"),
    (lambda: penalties.GroupL2(1, 0), "groups must be at least 1"),
    (lambda: penalties.GroupL2(1, None), "groups must be"),
    (lambda: penalties.GroupL2(1, [[0, 1], [2]]), "groups must be"),
    (lambda: Problem(model(), penalties.L1(1, [1, 1])), "weights has 2 entries; pass 3"),
    (lambda: Problem(model(), penalties.GroupL2(1, [0, 1])), "groups has 2 entries"),
    (lambda: Problem(model(), penalties.GroupL2(1, 2, B)), "weights has 3 entries; pass 2"),
    (lambda: Problem(model(), penalties.Box([0, 0], 1)), "lower has 2 entries"),
    (lambda: Problem(model(), 0.1), "penalty must be"),
    (lambda: Problem(A), "smooth must be"),
    (lambda: SmoothFunction(3, 1.0, abs), "value must be a function"),
    (lambda: solve(Problem(SmoothFunction(3, abs, abs))), "value must return one number"),
    (lambda: solve(Problem(SmoothFunction(3, sum, lambda x: x[:2]))), "gradient returned shape"),
    (lambda: operators.SubsampledDCT(8, rows=[1, 8]), "rows must be distinct"),
    (lambda: sampling.Uniform(0.5), "size must be an integer"),
    (lambda: sampling.Weighted(1, [1, 0]), "probabilities must be"),
    (lambda: subsolvers.SSN(stop="exact"), "stop must be"),
    (lambda: steps.Backtracking(theta=1), "theta must be"),
    (lambda: curvature.Vanishing(eta=0.1, mu=1), "mu must be"),
    (lambda: Method(sampler=subsolvers.SSN()), "sampler must be"),
    (lambda: solve(model()), "problem must be"),
    (lambda: solve(lasso(), "ipnm"), "method must be"),
    (lambda: solve(lasso(), backend="gpu"), "backend must be"),
    (lambda: solve(lasso(), x0=[0, np.nan, 0]), "x0 holds NaN"),
    (lambda: solve(lasso(), x0=[0]), "x0 has shape"),
    (lambda: solve(lasso(), tol=-1), "tol must be"),
    (lambda: solve(lasso(), max_iter=1.5), "max_iter must be an integer"),
    (lambda: solve(lasso(), max_time=-1), "max_time must be"),
    (lambda: solve(lasso(), seed=-1), "seed must be"),
    (lambda: solve(lasso(), callback=3), "callback must be"),
    (lambda: solve_path(lasso(), [0.1, -1]), "lams must be"),
    (lambda: solve_path(lasso(), []), "lams must be"),
    (lambda: solve_path(Problem(model(), penalties.Box(0, 1)), [1]), "Box has no strength"),
    (lambda: lambda_max(Problem(model())), "needs a problem with a penalty"),
    (lambda: lambda_max(Problem(model(), penalties.SquaredL2(1))), "no lambda_max"),
]


@pytest.mark.parametrize(("call", "text"), CASES, ids=[text for _, text in CASES])
def test_the_error_names_the_cause(call, text):
    with pytest.raises((ValueError, TypeError), match=text):
        call()


@pytest.mark.parametrize(
    ("module", "call", "extra"),
    [
        ("tqdm.auto", lambda: solve(lasso(), progress=True), "progress"),
        ("matplotlib.pyplot", lambda: plotting.plot_convergence(solve(lasso())), "plot"),
        ("sklearn", lambda: __import__("sbcpn_xp.estimators"), "sklearn"),
    ],
)
def test_a_missing_package_names_its_extra(monkeypatch, module, call, extra):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.delitem(sys.modules, "sbcpn_xp.estimators", raising=False)
    with pytest.raises(ImportError, match=rf"sbcpn_xp\[{extra}\]"):
        call()


@pytest.mark.parametrize(
    ("part", "answer", "text"),
    [
        ("curvature", None, "must return a curvature.Choice"),
        ("curvature", curvature.Choice(row_weights=np.ones(2)), "shape of view.row_curvatures"),
        ("step", 2.0, r"step size in \(0, 1\]"),
    ],
)
def test_a_users_rule_that_returns_the_wrong_thing(part, answer, text):
    class Wrong(curvature.Rule, steps.Rule):
        def choose(self, *_):
            return answer

        step_size = choose

    with pytest.raises((TypeError, ValueError), match=text):
        solve(Problem(model()), Method(**{part: Wrong()}))
