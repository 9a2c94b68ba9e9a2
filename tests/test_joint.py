"""Several outputs, classes and survival times, in the solver."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator
from scipy.special import logsumexp, softmax

from sbcpn_xp import (
    LinearModel,
    Method,
    Problem,
    curvature,
    lambda_max,
    losses,
    methods,
    penalties,
    sampling,
    solve,
    solve_path,
    steps,
    subsolvers,
)
from sbcpn_xp._optimality import Tolerance
from sbcpn_xp._solver import setup
from sbcpn_xp.losses import _dense_hessian
from sbcpn_xp.losses._row_losses import RowLosses

from . import problems, user_parts
from .joint_oracle import partial_likelihood
from .problems import INTERVALS, JOINT, assert_optimal, build, make_joint

COUPLED = JOINT[:3]
STORES = problems.STORES | {"operator": aslinearoperator}


def extras(m=60):
    rng = np.random.default_rng(1)
    weights = rng.choice([0.0, 0.5, 1.0, 4.0], m)
    return {"weights": np.r_[np.ones(5), weights[5:]], "offset": rng.normal(0, 0.3, m)}


@pytest.mark.parametrize("family", [*JOINT, INTERVALS[2]])
@pytest.mark.parametrize(
    "penalty", [*problems.PENALTIES, *problems.WEIGHTED, "rows", "elastic_rows"]
)
def test_every_family_with_every_penalty(family, penalty):
    spec = make_joint(family, penalty, m=150, intercept=True, **extras(150))
    result = solve(build(spec))
    assert result.x.shape == spec.shape
    assert_optimal(spec, result)


@pytest.mark.parametrize("family", [*JOINT, INTERVALS[2]])
@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("penalty", ["l1", "rows"])
@pytest.mark.parametrize("intercept", [False, True])
def test_wide_data_in_every_form(family, store, penalty, intercept):
    spec = make_joint(family, penalty, m=40, n=150, intercept=intercept, fraction=0.3)
    spec.settings.pop("weights", None)
    assert_optimal(spec, solve(build(spec, STORES[store])))


@pytest.mark.parametrize("family", [*JOINT[:4], INTERVALS[2]])
@pytest.mark.parametrize("penalty", ["elastic", "rows", "elastic_rows"])
def test_devices_agree_with_the_oracle(family, penalty, device):
    spec = make_joint(family, penalty, n=40, intercept=True, **extras())
    spec.settings.pop("weights", None)
    for store in [device.dense, device.sparse][: 1 + device.has_sparse]:
        result = solve(build(spec, store))
        assert_optimal(spec, result, x=device.host(result.x))


@pytest.mark.parametrize("family", [*JOINT, *INTERVALS])
@pytest.mark.parametrize("shift", [0.0, 0.3])
def test_a_blocks_hessian_is_the_true_one_with_the_intercepts_minimised_out(family, shift):
    spec = make_joint(family, "none", n=4, intercept=True, **extras())
    spec.A += 2
    problem, rng = build(spec), np.random.default_rng(0)
    home = setup.backends(problem, None, None)[0]
    iterate = setup.start(problem, home, home, 0.1 * rng.normal(size=spec.shape), Tolerance(0.1))
    size, levels = iterate.x.size, spec.shape[1] if spec.intercept else 0
    point = np.r_[iterate.x, np.ravel(iterate.smooth.intercept)[:levels]]

    def f(v):
        return spec.objective(v[:size].reshape(spec.shape), v[size:] if levels else 0.0)

    moves, h = 1e-4 * np.eye(len(point)), 1e-4
    full = np.array(
        [
            [
                f(point + a + b) - f(point + a - b) - f(point - a + b) + f(point - a - b)
                for a in moves
            ]
            for b in moves
        ]
    ) / (4 * h * h)
    chosen = np.array([0, 2, 3, 7, 8, 10] if levels else [0, 1, 3])
    cross, pivot = full[chosen, size:], full[size:, size:] + shift * np.eye(levels)
    expected = full[np.ix_(chosen, chosen)] - cross @ np.linalg.pinv(pivot, 1e-6) @ cross.T
    hessian = iterate.view(chosen).smooth.hessian(None, shift)
    np.testing.assert_allclose(hessian.matrix(), expected, atol=2e-5)
    np.testing.assert_allclose(
        [hessian.product(v) for v in np.eye(len(chosen))], expected, atol=2e-5
    )
    np.testing.assert_allclose(
        hessian.restrict(np.array([1, 2])).matrix(), expected[1:3, 1:3], atol=2e-5
    )


@pytest.mark.parametrize("family", JOINT[:4])
@pytest.mark.parametrize(
    "method",
    [
        methods.ipnm(),
        methods.vm(5),
        Method(sampler=sampling.Uniform(8), step=steps.AdaptiveLipschitz()),
        Method(
            sampler=sampling.TopK(6), curvature=curvature.Exact(1e-3), subsolver=subsolvers.SSN()
        ),
        Method(curvature=curvature.Vanishing(), subsolver=subsolvers.FISTA(), step=steps.Armijo()),
    ],
)
def test_the_papers_methods(family, method):
    spec = make_joint(family, intercept=True)
    assert_optimal(spec, solve(build(spec), method, tol=1e-4), tol=1e-4)


@pytest.mark.parametrize("family", ["Multinomial", "Squared"])
def test_unit_steps(family):
    spec = make_joint(family, intercept=True)
    assert_optimal(spec, solve(build(spec), methods.rbcd(12), tol=1e-4), tol=1e-4)


def test_parts_that_do_not_suit_are_refused_with_the_reason():
    with pytest.raises(ValueError, match="not diagonal"):
        solve(build(make_joint("Multinomial")), Method(curvature=curvature.Clipped()))
    with pytest.raises(ValueError, match="needs lipschitz"):
        solve(build(make_joint("Cox")), Method(step=steps.UnitStep()))


@pytest.mark.parametrize("family", [*JOINT, INTERVALS[2]])
@pytest.mark.parametrize("penalty", ["l1", "elastic", "rows", "elastic_rows", "mcp"])
@pytest.mark.parametrize("n", [12, 90])
def test_paths_start_at_zero_and_are_optimal_throughout(family, penalty, n):
    spec = make_joint(family, penalty, n=n, intercept=True, **extras())
    spec.settings.pop("weights", None)
    path = solve_path(build(spec), n_lams=12, min_ratio=0.6 if penalty == "mcp" else 0.1)
    assert path.coefficients.shape == (12, *spec.shape)
    assert path.lams[0] == pytest.approx(lambda_max(build(spec)))
    assert not path.coefficients[0].any() and path.coefficients[1].any()
    for lam, result in zip(path.lams, path.results, strict=True):
        spec.settings["lam"] = lam
        assert_optimal(spec, result)


@pytest.mark.parametrize("penalty", [penalties.L1(0.05), user_parts.AbsoluteCubed(0.05)])
def test_other_penalties_act_on_each_output_apart(penalty):
    spec = make_joint("Squared")
    offset = np.random.default_rng(0).normal(size=spec.b.shape)

    def fit(k):
        model = LinearModel(
            spec.A, spec.b[:, k], losses.Huber(1), intercept=True, offset=offset[:, k]
        )
        return solve(Problem(model, penalty), tol=1e-9)

    together, apart = fit(slice(None)), [fit(k) for k in range(3)]
    np.testing.assert_allclose(together.x.T, [r.x for r in apart], atol=1e-7)
    np.testing.assert_allclose(together.intercept, [r.intercept for r in apart], atol=1e-7)
    assert together.objective == pytest.approx(sum(r.objective for r in apart))
    assert fit([0]).x.shape == (12,)


def test_row_l2_on_its_own_and_for_one_output():
    x, penalty = np.array([[3.0, 4.0], [0.0, 1.0]]), penalties.RowL2(2.0, [1.0, 0.5])
    assert penalty.value(x) == pytest.approx(11) and penalty.value(x[:, 0]) == 6
    np.testing.assert_allclose(penalty.prox(x, 1.0), [[1.8, 2.4], [0, 0]])


@pytest.mark.parametrize("family", JOINT[:4])
@pytest.mark.parametrize("calls_per_block", [0, 1e9])
def test_the_path_solvers_hessian_is_near_the_true_one(family, calls_per_block, monkeypatch):
    monkeypatch.setattr(_dense_hessian, "_CALLS_PER_BLOCK", calls_per_block)
    monkeypatch.setattr(_dense_hessian, "_CALLS_TO_CHOOSE", 0)
    spec, rng = make_joint(family, m=200, n=5, **extras(200)), np.random.default_rng(0)
    x, samples = rng.normal(size=spec.shape), build(spec).smooth._samples
    moves = 1e-6 * np.eye(x.size).reshape(-1, *x.shape)
    differences = [spec.gradient(x + d)[0] - spec.gradient(x - d)[0] for d in moves]
    expected = np.reshape(differences, (x.size, -1)).astype(float) / 2e-6
    columns, outputs = np.divmod(np.arange(x.size), samples.outputs)
    fit = samples.at(samples.shifted((spec.A @ x).T.ravel()))
    found = fit.dense_hessian(spec.A.T.copy(), outputs if x.ndim == 2 else None, 0.0, columns)
    # Efron's ties, and the blocks of classes, are allowed an approximation.
    is_rough = family == "Cox" or (family == "Multinomial" and not calls_per_block)
    np.testing.assert_allclose(found, expected, atol=(0.05 if is_rough else 1e-7) * expected.max())
    assert np.linalg.eigvalsh(found)[0] > -1e-12


@pytest.mark.parametrize("family", ["Multinomial", "Cox", INTERVALS[2]])
def test_a_tall_path_forms_few_hessians(family, monkeypatch):
    formed, form = [], RowLosses.dense_hessian
    monkeypatch.setattr(RowLosses, "dense_hessian", lambda *a: formed.append(0) or form(*a))
    spec = make_joint(family, m=3000, n=30, intercept=True)
    path = solve_path(build(spec), n_lams=100, tol=1e-3)
    assert {result.solver for result in path.results} == {"predictor_corrector"}
    assert 0 < len(formed) < 45  # Not one for each lam. The smallest faces form theirs anew.


def test_two_classes_are_the_logistic_model():
    spec = problems.make("Logistic", intercept=True)
    model = LinearModel(spec.A, spec.b > 0, losses.Multinomial(), intercept=True)
    two, one = solve(Problem(model, problems.penalty_of(spec))), solve(build(spec))
    np.testing.assert_allclose(two.x @ [-1, 1], one.x, atol=1e-5)
    np.testing.assert_allclose(two.intercept, np.array([-0.5, 0.5]) * one.intercept, atol=1e-5)


@pytest.mark.parametrize("family", [*JOINT[:4], INTERVALS[2]])
def test_starts_callbacks_pickles_and_printing(family):
    spec, seen = make_joint(family, intercept=True, **extras()), []
    result = solve(build(spec), callback=seen.append)
    np.testing.assert_allclose(seen[-1].x, result.x)
    np.testing.assert_allclose(seen[-1].intercept, result.intercept)
    again = solve(pickle.loads(pickle.dumps(build(spec))), x0=result.x, tol=1e-5)
    assert again.n_iter <= 1 and again.objective == pytest.approx(result.objective, rel=1e-10)
    assert f"{np.count_nonzero(result.x)} of {result.x.size}" in repr(result)


@pytest.mark.parametrize("family", [*JOINT[:4], INTERVALS[2]])
def test_single_precision_and_columns_of_years(family):
    spec = make_joint(family, intercept=True)
    plain = solve(build(spec))
    single = solve(build(spec, np.float32), tol=1e-3)
    assert single.x.dtype == np.float32 and single.objective == pytest.approx(plain.objective, 1e-4)
    spec.A += 2000
    np.testing.assert_allclose(solve(build(spec)).x, plain.x, atol=1e-4)


@pytest.mark.parametrize("columns", [[1, 2], [0, 1, 2], [0, 1, 2, 3]])
@pytest.mark.parametrize("dtype", [float, int])
def test_a_float32_matrix_does_not_tie_times_or_strata(columns, dtype, place):
    """Times in seconds since 1970, and strata numbered from a billion."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(200, 8)).astype(np.float32)
    stops = 1 + np.round(50 * rng.exponential(np.exp(-A[:, 0])))
    b = np.c_[stops // 3, stops, rng.random(200) < 0.7, np.arange(200) % 2]
    far = (b + np.array([1.7e9, 1.7e9, 0, 1e9]))[:, columns].astype(dtype)
    model = LinearModel(place.dense(A), far, losses.Cox(), reduction="sum")
    for each in (model, pickle.loads(pickle.dumps(model))):
        result = solve(Problem(each, penalties.L1(2.0)), tol=1e-3)
        z = A.astype(float) @ place.host(result.x)
        value, derivatives = partial_likelihood(z, b[:, columns], np.ones(200), "efron")
        assert np.abs(derivatives @ A).max() == pytest.approx(2.0, rel=1e-2)
        assert result.objective == pytest.approx(
            value + 2 * np.abs(place.host(result.x)).sum(), 1e-5
        )


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("size", [1.0, 4.0, 3000.0])
@pytest.mark.parametrize("intervals", ["", *INTERVALS])
def test_cox_is_accurate_for_large_scores(ties, size, intervals, place):
    rng = np.random.default_rng(0)
    b = np.c_[rng.integers(30, size=70), rng.random(70) < 0.7].astype(float)
    z = size * (rng.normal(size=70) - b[:, 0] / 5)
    b = problems.with_intervals(b + np.array([1, 0]), intervals, rng) if intervals else b
    value, gradient = partial_likelihood(z.astype(np.longdouble), b, np.ones(70), ties)
    given = place.dense(z), place.dense(b)
    assert place.host(losses.Cox(ties).value(*given)).sum() == pytest.approx(value, 1e-13)
    np.testing.assert_allclose(
        place.host(losses.Cox(ties).derivative(*given)), gradient, 0, 1e-14 * max(size, 2)
    )


def test_the_multinomial_loss_is_the_stated_one(place):
    z, b = 400 * np.random.default_rng(0).normal(size=(9, 3)) ** 5, np.arange(9) % 3
    loss, given = losses.Multinomial(), (place.dense(z), place.dense(b))
    expected = logsumexp(z, axis=1) - z[np.arange(9), b]
    np.testing.assert_allclose(place.host(loss.value(*given)), expected, atol=1e-11)
    slopes = softmax(z, axis=1) - np.eye(3)[b]
    np.testing.assert_allclose(place.host(loss.derivative(*given)), slopes, atol=1e-15)


@pytest.mark.parametrize(
    ("loss", "b", "options", "remedy"),
    [
        (losses.Cox(), [[-1, 1], [2, 1], [3, 0]], {}, "negative"),
        (losses.Cox(), [[1, 0], [2, 0], [3, 0]], {}, "no event"),
        (losses.Cox(), [[1, 1], [2, 0], [3, 0]], {"weights": [0, 1, 1]}, "no event"),
        (losses.Cox(), [[1, 5], [0, 2], [1, 3]], {}, "times first"),
        (losses.Cox(), [1, 2, 3], {}, "two columns"),
        (losses.Cox(), [[1, 1], [2, 1], [3, 0]], {"intercept": True}, "no intercept"),
        (losses.Cox(), [[0, 1, 1], [2, 2, 1], [0, 3, 0]], {}, "after its start; see row 1 "),
        (losses.Binomial(), [2, 0.5, 3], {}, "see rows 0, 2 .* by the trials"),
        (losses.NegativeBinomial(1), [0, 1, -1], {}, "negative.* see row 2 "),
        (losses.Tweedie(2.5), [1, 0, 2], {}, "see row 1 .* power below 2"),
        (losses.Multinomial(), [0, 1, 3], {}, "no gap"),
        (losses.Multinomial(), [0, 0.5, 1], {}, "return_inverse"),
        (losses.Multinomial(), [0, 0, 0], {}, "one class"),
        (losses.Multinomial(), np.eye(3), {}, "argmax"),
        (losses.Gamma(), [0, 1, 2], {}, "Tweedie"),
        (losses.Tweedie(1.5), [-1, 1, 2], {}, "negative"),
        (losses.Squared(), np.eye(3), {"offset": np.ones((3, 2))}, "3 rows of 3 values"),
    ],
)
def test_targets_outside_the_domain(loss, b, options, remedy):
    with pytest.raises(ValueError, match=remedy):
        LinearModel(np.eye(3), b, loss, **options)


@pytest.mark.parametrize(
    ("family", "m", "n"),
    [("Multinomial", 600, 3000), ("Cox", 40_000, 50), (INTERVALS[2], 40_000, 50)],
)
def test_memory_is_of_the_order_of_the_data_and_the_solution(family, m, n):
    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array((m, n), density=0.02, random_state=rng, format="csc")
    spec = problems.joint(family, A, A @ rng.normal(size=(n, 30)), rng)
    model = LinearModel(A, spec.b, problems.loss_of(spec))
    lam = 0.5 * lambda_max(Problem(model, penalties.L1(1.0)))
    tracemalloc.start()
    assert solve(Problem(model, penalties.L1(lam))).converged
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60e6
