"""Problems solved together give the answers of problems solved one by one, for far less work."""

import collections
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from sbcpn_xp import ConvergenceWarning, methods, solve, solve_path
from sbcpn_xp._backend import HostBackend
from sbcpn_xp._path import ProblemBatch, kkt
from sbcpn_xp._path.route import Route
from sbcpn_xp._path.sequential import SequentialPath
from sbcpn_xp._path.solvers.host import homotopy
from sbcpn_xp._solver import setup
from sbcpn_xp.estimators import SparseRegressorCV
from sbcpn_xp.operators._dense import DenseMatrix

from . import problems
from .cpu_cuda import meter
from .random_problems import check_path, path_recipe

KINDS = [k for k in (*problems.PENALTIES, *problems.WEIGHTED) if k != "none" and "box" not in k]


@pytest.fixture
def ordinary(monkeypatch):
    """The lams that went to block Newton."""
    lams, step = [], SequentialPath.step
    monkeypatch.setattr(
        SequentialPath, "step", lambda self, lam, *a: lams.append(lam) or step(self, lam, *a)
    )
    return lams


@pytest.fixture(params=["host solvers", "batched Newton"])
def route(request, monkeypatch):
    if request.param == "batched Newton":
        monkeypatch.setattr("sbcpn_xp._path.route._HOMOTOPY_SUPPORT", 0)
        for limit in ("_group_support", "_step_support"):
            monkeypatch.setattr(Route, limit, 0)


def grid(spec, count=16, ratio=0.1):
    return 10 * spec.settings["lam"] * np.geomspace(1, ratio, count)


def one_by_one(spec, lams):
    return solve_path(problems.build(spec), lams, tol=1e-9, callback=lambda _: False).results


def assert_same_path(spec, lams, results, host=np.asarray):
    for lam, result, expected in zip(lams, results, one_by_one(spec, lams), strict=True):
        at_lam = replace(spec, settings=spec.settings | {"lam": lam})
        problems.assert_optimal(at_lam, result, x=host(result.x))
        assert result.objective == pytest.approx(expected.objective, rel=1e-8)


@pytest.mark.parametrize("penalty", KINDS)
@pytest.mark.parametrize("loss", ["Squared", "Logistic"])
def test_every_penalty_on_every_backend(place, loss, penalty, ordinary):
    spec = problems.make(loss, penalty, m=200, n=24, intercept=True)
    spec.settings |= {"gamma": 40.0} if "gamma" in spec.settings else {}
    lams = grid(spec)
    results = solve_path(problems.build(spec, place.dense), lams).results
    assert len(ordinary) <= 1 and place.backend().owns(results[-1].x)
    assert_same_path(spec, lams, results, place.host)


@pytest.mark.parametrize("penalty", ["l1", "elastic", "group", "ridge"])
@pytest.mark.parametrize("loss", problems.LOSSES)
def test_every_loss_with_weights_and_an_offset(loss, penalty, route, ordinary):
    rng = np.random.default_rng(0)
    more = {"weights": rng.integers(3, size=300).astype(float), "offset": 0.2 * rng.random(300)}
    spec = problems.make(loss, penalty, m=300, n=70, intercept=True, ridge=0.1, **more)
    lams = grid(spec, ratio=0.2)
    results = solve_path(problems.build(spec), lams).results
    assert len(ordinary) <= 4
    assert_same_path(spec, lams, results)


@pytest.mark.parametrize("penalty", ["l1", "group", "ridge"])
@pytest.mark.parametrize("loss", ["Squared", "Logistic"])
def test_sparse_and_wide(sparse_place, loss, penalty, ordinary):
    spec = problems.make(loss, penalty, m=80, n=500, density=0.1, intercept=True)
    lams = grid(spec, 24, 0.2)
    results = solve_path(problems.build(spec, sparse_place.sparse), lams).results
    assert len(ordinary) <= 2
    assert_same_path(spec, lams, results, sparse_place.host)


@pytest.mark.parametrize("shape", [(60, 30), (20, 80)])
@pytest.mark.parametrize("loss", ["Squared", "Logistic"])
def test_repeated_dependent_constant_and_empty_columns(place, loss, shape, route):
    spec = problems.make(loss, m=shape[0], n=shape[1], intercept=True)
    A = spec.A
    A[:, 10:20], A[:, 20:25] = -A[:, :10], (A[:, :5] + A[:, 5:10]) / 2
    A[:, 25], A[:, 26] = 3.0, 0.0
    lams = grid(spec, 30, 0.01)
    assert_same_path(
        spec, lams, solve_path(problems.build(spec, place.dense), lams).results, place.host
    )


@pytest.mark.parametrize("penalty", ["l1", "group"])
@pytest.mark.parametrize("loss", ["Squared", "Huber"])
def test_problems_differ_in_weights_targets_and_starts(place, loss, penalty, route):
    spec, rng = problems.make(loss, penalty, m=120, n=60, intercept=True), np.random.default_rng(0)
    weights = rng.integers(3, size=(3, 120)).astype(float)
    targets = spec.b + rng.standard_normal((3, 120))
    starts = rng.random((3, 60)) * (np.arange(60) < 4)
    lams, backend, found = grid(spec, 12, 0.2), place.backend(), collections.defaultdict(list)
    options = setup.checked_options(None, 1e-6, None, None, None, 0, None)
    problem = problems.build(spec, place.dense)
    with backend.running():
        batch = ProblemBatch(
            problem, backend, options, 0.0, targets=targets, weights=weights, starts=starts
        )
        for solutions in [*batch.solve(lams[:7]), *batch.solve(lams[7:])]:
            for i, result in zip(solutions.problems, solutions.results(backend), strict=True):
                found[i].append(result)
    for i in range(3):
        assert_same_path(
            replace(spec, b=targets[i], weights=weights[i]), lams, found[i], place.host
        )


def test_a_path_solver_that_is_wrong_costs_only_time(monkeypatch):
    follow = homotopy.follow
    monkeypatch.setattr(homotopy, "follow", lambda *a: 1.001 * follow(*a))
    spec = problems.make(m=40, n=400, intercept=True)
    assert_same_path(spec, grid(spec), solve_path(problems.build(spec), grid(spec)).results)


def test_what_no_path_solver_finishes_goes_to_block_newton(monkeypatch, ordinary):
    monkeypatch.setattr(kkt.Batch, "leading", lambda *_: 0)
    spec = problems.make("Logistic", intercept=True)
    results = solve_path(problems.build(spec), grid(spec)).results
    assert ordinary == grid(spec).tolist()
    assert_same_path(spec, grid(spec), results)


@pytest.mark.parametrize(
    ("loss", "penalty"), [("Squared", "mcp"), ("Squared", "scad"), ("Tukey", "l1")]
)
def test_a_nonconvex_point_is_no_worse_than_the_one_before_it(loss, penalty):
    spec = problems.make(loss, penalty, m=50, n=120, density=1.0, intercept=True)
    path = solve_path(problems.build(spec), n_lams=50, min_ratio=0.05)
    for lam, before, result in zip(path.lams[1:], path.results, path.results[1:], strict=False):
        spec.settings["lam"] = lam
        problems.assert_optimal(spec, result)
        assert result.objective <= spec.objective(before.x, before.intercept) + 1e-12


def test_a_segments_results_mean_what_a_solves_do():
    spec = problems.make("Logistic", intercept=True)
    problem = problems.build(spec)
    path = solve_path(problem, n_lams=20, min_ratio=0.1)
    before, result = path.results[9:11]
    spec.settings["lam"] = path.lams[10]
    again = solve(problems.build(spec), x0=result.x)
    assert vars(result).keys() == vars(again).keys() and result.message == again.message
    assert {k: v.dtype for k, v in result.history.items()} == {
        k: v.dtype for k, v in again.history.items()
    }
    objectives = [spec.objective(r.x, r.intercept) for r in (before, result)]
    np.testing.assert_allclose(result.history["objective"], objectives, rtol=1e-12)
    gradient, level = spec.gradient(result.x, result.intercept)
    moved = result.x - problems.penalty_of(spec).prox((result.x - gradient).astype(float), 1.0)
    assert result.residual == pytest.approx(np.linalg.norm([*moved, level]), abs=1e-14)
    assert [len(r.history["time"]) - r.n_iter for r in path.results] == [1] * 20
    assert path.results[0].n_iter == 0 < result.n_iter


@pytest.mark.parametrize(
    "own",
    [{"method": methods.ipnm()}, {"callback": lambda _: False}, {"atol": 1e-8}, {"max_iter": 20}],
)
def test_a_users_own_settings_get_block_newton(own, ordinary):
    assert len(solve_path(problems.build(problems.make()), n_lams=10, **own).lams) == len(ordinary)


def test_no_iterations_means_no_move():
    with pytest.warns(ConvergenceWarning):
        assert not solve_path(problems.build(problems.make()), max_iter=0).coefficients.any()


@pytest.mark.parametrize(
    ("loss", "shape", "ceilings"),
    [
        ("Squared", (60, 2000), (11, 35)),
        ("Squared", (2000, 100), (7, 7)),
        ("Logistic", (60, 2000), (8, 20)),
        ("Logistic", (6000, 400), (60, 170)),
    ],
)
def test_a_paths_passes_over_the_matrix_and_its_products(loss, shape, ceilings, monkeypatch):
    problem = problems.build(problems.make(loss, m=shape[0], n=shape[1], intercept=True))
    counts = [0, 0]

    def counted(product):
        def apply(self, v):
            counts[0] += self.shape == shape
            counts[1] += 1
            return product(self, v)

        return apply

    for name in ("matvec", "rmatvec"):
        monkeypatch.setattr(DenseMatrix, name, counted(getattr(DenseMatrix, name)))
    assert all(r.converged for r in solve_path(problem, min_ratio=0.02, tol=1e-4).results)
    assert (np.array(counts) <= ceilings).all(), counts


@pytest.mark.parametrize(("loss", "ceiling"), [("Squared", 620), ("Logistic", 5150)])
def test_a_paths_array_calls_on_a_device(bed_cupy, loss, ceiling):
    """The ceilings are a quarter above the counts. One by one, these take 13,000 and 26,000."""
    problem = problems.build(problems.make(loss, m=200, n=400, intercept=True))
    with meter.counting() as counts:
        solve_path(problem, min_ratio=0.1, backend="cupy")
    assert counts.launches <= ceiling


def test_segments_shrink_to_fit(monkeypatch):
    monkeypatch.setattr(
        HostBackend, "costs", replace(HostBackend.costs, factor_entries=8 * 5 * 500)
    )
    sizes, init = [], kkt.KKTCheck.__init__
    monkeypatch.setattr(
        kkt.KKTCheck,
        "__init__",
        lambda s, found, *a: sizes.append(found.batch.count) or init(s, found, *a),
    )
    spec = problems.make(m=500, n=20)
    assert_same_path(spec, grid(spec, 40), solve_path(problems.build(spec), grid(spec, 40)).results)
    assert max(sizes) == 5


@pytest.mark.parametrize("standardize", [False, True])
def test_folds_do_not_copy_the_data(standardize):
    X = np.random.default_rng(0).standard_normal((2000, 2500))
    y = X[:, :3].sum(axis=1)
    estimator = SparseRegressorCV(alphas=12, min_ratio=0.2, standardize=standardize)
    estimator.fit(X[:50, :5], y[:50])
    tracemalloc.start()
    with pytest.warns(UserWarning, match="smaller min_ratio"):
        estimator.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.4 * X.nbytes


@pytest.mark.parametrize("seed", range(40))
def test_random_paths(seed):
    assert check_path(path_recipe(seed)) == 0
