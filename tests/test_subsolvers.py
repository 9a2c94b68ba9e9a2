"""The contract of every subsolver."""

from dataclasses import replace

import numpy as np
import pytest

from sbcpn_xp import LinearModel, Problem, SmoothFunction, losses, penalties, solve, subsolvers
from sbcpn_xp._model.subproblem import Choice, NegativeCurvature, Subproblem
from sbcpn_xp._optimality import Tolerance
from sbcpn_xp._run import Effort, Run
from sbcpn_xp._solver import setup
from sbcpn_xp.subsolvers import _newton_system
from sbcpn_xp.subsolvers._base import Progress
from sbcpn_xp.subsolvers._pivoting import pivoting
from sbcpn_xp.subsolvers._ssn import semismooth_newton

from . import problems

KINDS = [
    subsolvers.Auto,
    subsolvers.SSN,
    subsolvers.CG,
    subsolvers.FISTA,
    subsolvers.ProximalGradient,
    subsolvers.SpaRSA,
]
CONVEX = [kind for kind in problems.PENALTIES if kind not in ("mcp", "scad")]
PAIRS = [(k, p) for k in KINDS for p in CONVEX if k is not subsolvers.CG or p in ("none", "ridge")]


def subproblem_of(problem, choice, x0=None, stop=None):
    home, _ = setup.backends(problem, None, x0)
    iterate = setup.start(problem, home, home, x0, Tolerance(1e-12))
    return Subproblem(iterate.view(None), choice, Run(), Effort(), stop)


def run(subsolver, subproblem):
    with subproblem.backend.running():
        return subsolver.solve(subproblem)


def model_of(spec, centre, eta):
    """A least-squares problem's own model, as a problem for the oracle."""
    root, w = np.sqrt(eta) * np.eye(len(centre)), np.sqrt(spec.row_weights).astype(float)
    A, b = np.vstack([w[:, None] * spec.A, root]), np.concatenate([w * spec.b, root @ centre])
    return replace(spec, A=A, b=b, reduction="sum")


@pytest.mark.parametrize("shape", [(60, 20), (12, 40)])
@pytest.mark.parametrize(("kind", "penalty"), PAIRS)
def test_both_stopping_rules(kind, penalty, shape):
    spec, mu = problems.make(penalty=penalty, m=shape[0], n=shape[1]), 1e-3
    for stop in ("paper", "relative"):
        subproblem = subproblem_of(
            problems.build(spec), Choice(eta=0.05, mu=mu), np.ones(shape[1]), stop
        )
        centre, y = subproblem.centre, run(kind(), subproblem)
        model = model_of(spec, centre, 0.05)
        left, start = (np.linalg.norm(model.violations(v)) for v in (y, centre))
        assert model.objective(y) < model.objective(centre)
        # The relative rule's tenth is in a norm that weighs each coordinate.
        assert left <= (mu / 2 * np.linalg.norm(y - centre) if stop == "paper" else 0.3 * start)


@pytest.mark.parametrize("way", ["_by_columns", "_by_rows", "_by_products"])
@pytest.mark.parametrize("penalty", ["elastic", "sparse_group", "box"])
def test_each_newton_system_is_the_same(way, penalty, place):
    spec = problems.make(penalty=penalty, m=8, n=25, intercept=True)
    subproblem = subproblem_of(problems.build(spec, place.dense), Choice(eta=0.1))
    backend, hessian, rng = subproblem.backend, subproblem.hessian, np.random.default_rng(0)
    rhs, step = backend.asarray(0.4 * rng.standard_normal(25)), backend.full(25, 0.5)
    root = subproblem.term.jacobian(rhs, step).root(step)
    r, rhs = rhs, root.apply(hessian.product(rhs))
    arguments = {
        "_by_columns": (hessian, None, root, rhs),
        "_by_rows": (hessian, root, hessian.root_product(r)),
        "_by_products": (subproblem, hessian, None, root, rhs),
    }
    with backend.running():
        z = getattr(_newton_system, way)(*arguments[way])
    image = z + root.apply(hessian.product(root.apply(z)))
    np.testing.assert_allclose(
        place.host(image), place.host(rhs), atol=2e-3 if way == "_by_products" else 1e-12
    )


@pytest.mark.parametrize("shape", [(60, 20), (30, 60)])
@pytest.mark.parametrize("penalty", ["l1", "weighted", "positive", "elastic", "box", "mixed_box"])
def test_pivoting_solves_the_model_in_a_few_factorisations(penalty, shape, place):
    spec = problems.make(penalty=penalty, m=shape[0], n=shape[1])
    subproblem = subproblem_of(problems.build(spec, place.dense), Choice(eta=0.05, mu=0.0))
    subproblem.rank = np.inf  # This shift makes every face regular.
    with subproblem.backend.running():
        progress = pivoting(subproblem, 100)
    assert progress.done and subproblem.effort.iterations <= 8
    centre, y = place.host(subproblem.centre), place.host(progress.y)
    assert model_of(spec, centre, 0.05).violations(y).max() < 1e-12


@pytest.mark.parametrize("penalty", ["weighted", "mixed_box", "ridge", "sparse_group"])
def test_a_models_copy_on_the_host_has_the_same_minimiser(penalty, place):
    spec = problems.make(penalty=penalty, m=60, n=20)
    subproblem = subproblem_of(problems.build(spec, place.dense), Choice(eta=0.05, mu=0.0))
    with subproblem.backend.running():
        y = subsolvers.Auto().solve(subproblem.on_host())
    assert type(y) is np.ndarray
    assert model_of(spec, place.host(subproblem.centre), 0.05).violations(y).max() < 1e-8


def test_ssn_stays_accurate_where_its_proximal_weight_is_tiny():
    t = np.linspace(-1, 1, 30)
    A = t[:, None] ** np.arange(60)
    problem = Problem(LinearModel(A, np.sin(12 * t), losses.Squared()), penalties.Box(-1e5, 1e5))
    subproblem = subproblem_of(problem, Choice(relative_eta=1e-13))
    subproblem.effort.forcing = 1e-7
    with subproblem.backend.running():
        assert semismooth_newton(subproblem, Progress.at_centre(subproblem), 300).done


def test_ssn_takes_few_steps_where_gradients_take_thousands():
    t = np.linspace(-1, 1, 80)
    model = LinearModel(t[:, None] ** np.arange(25), np.sin(6 * t), losses.Squared())
    counts = []
    for subsolver in (subsolvers.SSN(), subsolvers.FISTA()):
        subproblem = subproblem_of(Problem(model, penalties.L1(1e-5)), Choice(eta=1e-9, mu=1e-9))
        run(subsolver, subproblem)
        counts.append(subproblem.effort.iterations)
    assert counts[0] <= 80 and counts[1] >= 2000


@pytest.mark.parametrize("kind", KINDS)
def test_negative_curvature_is_noticed(kind):
    d = np.array([1.0, 2.0, -3.0])
    f = SmoothFunction(3, lambda x: d @ x**2 / 2, lambda x: d * x, lambda x, v: d * v)
    with pytest.raises(NegativeCurvature):
        run(kind(), subproblem_of(Problem(f), Choice(eta=0.1, mu=0.01), np.ones(3)))


def test_a_shift_can_outweigh_an_intercept_that_curves_down():
    spec = problems.make(penalty="none", intercept=True)
    home, _ = setup.backends(problem := problems.build(spec), None, None)
    iterate = setup.start(problem, home, home, None, Tolerance(1e-12))
    iterate.jump(iterate.x, 1.0)
    view, weights = iterate.view(None), np.full(60, -1 / 60)
    with pytest.raises(NegativeCurvature):
        Subproblem(view, Choice(row_weights=weights, eta=0.5), Run(), Effort(), None)
    subproblem = Subproblem(
        view, Choice(row_weights=weights, eta=5.0, mu=0.0), Run(), Effort(), None
    )
    d, A = run(subsolvers.CG(), subproblem), np.c_[spec.A, np.ones(60)]
    gradient = np.append(*spec.gradient(np.zeros(20), 1.0)).astype(float)
    expected = np.linalg.solve(5 * np.eye(21) - A.T @ A / 60, -gradient)
    np.testing.assert_allclose([*d, subproblem.intercept_step(d)], expected, atol=1e-9)


def test_a_block_large_enough_for_numpy_to_reuse_temporaries():
    import scipy.sparse

    n, rng = 40_000, np.random.default_rng(0)
    A = scipy.sparse.diags_array([np.ones(n), np.full(n - 1, 0.5)], offsets=[0, 1])
    model = LinearModel(A, rng.standard_normal(n), losses.Squared(), reduction="sum")
    result = solve(Problem(model, penalties.SquaredL2(0.1)))
    assert result.history["inner_iterations"].sum() <= 60
