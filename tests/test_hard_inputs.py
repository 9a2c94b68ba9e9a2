"""Inputs that have broken other solvers, each with its right outcome."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from sbcpn_xp import (
    ConvergenceWarning,
    LinearModel,
    Method,
    Problem,
    SmoothFunction,
    lambda_max,
    losses,
    methods,
    sampling,
    solve,
    subsolvers,
)  # fmt: skip
from sbcpn_xp.operators import SubsampledDCT
from sbcpn_xp.penalties import L1, MCP, Box, ElasticNet, GroupL2, SparseGroup

from . import problems
from .oracle import Spec

B = np.array([3, -0.5, 1])
EYE = np.eye(3)
UNIT_L1 = L1(1)
stores = pytest.mark.parametrize("store", problems.STORES.values(), ids=problems.STORES)


def base(penalty=UNIT_L1, A=EYE, b=B):
    return Problem(LinearModel(A, b, losses.Squared(), reduction="sum"), penalty)


def answers(result, expected, scale=1.0):
    assert result.converged
    np.testing.assert_allclose(result.x / scale, expected, rtol=2e-6, atol=1e-9)


def unconverged(problem, *method, **options):
    with pytest.warns(ConvergenceWarning):
        result = solve(problem, *method, **options)
    assert (
        not result.converged and np.isfinite([*result.x, result.objective, result.residual]).all()
    )
    return result


@pytest.mark.parametrize("x0", [None, [5.0, 5.0, 5.0]])
@pytest.mark.parametrize("kind", [L1, lambda lam, weights: GroupL2(lam, 1, weights)])
@pytest.mark.parametrize(
    ("weights", "x"), [((0, 0, 0), B), ((1, 0, 1), (2, -0.5, 0)), ((np.inf, 1, 1), (0, 0, 0))]
)
def test_zero_and_infinite_weights(kind, weights, x, x0):
    answers(solve(base(kind(1, weights)), x0=x0), x)


@pytest.mark.parametrize("kind", [L1, lambda lam: GroupL2(lam, 1)])
@pytest.mark.parametrize("scale", [1e-100, 1e-8, 1e8, 1e100])
def test_rescaled_problems(kind, scale):
    answers(solve(base(kind(scale), b=scale * B)), (2, 0, 0), scale)
    answers(solve(base(kind(scale), A=scale * EYE)), (2, 0, 0), 1 / scale)


@pytest.mark.parametrize("kind", [L1, lambda lam: GroupL2(lam, 1)])
@pytest.mark.parametrize("scale", [1e-170, 1e-300])
@pytest.mark.filterwarnings("ignore::sbcpn_xp.ConvergenceWarning")
def test_scales_whose_squares_underflow_are_never_wrongly_converged(kind, scale):
    for problem, size in (
        (base(kind(scale), b=scale * B), scale),
        (base(kind(scale), A=scale * EYE), 1 / scale),
    ):
        result = solve(problem)
        assert not result.converged or result.x[0] / size == pytest.approx(2)


def test_one_huge_coefficient_does_not_hide_the_small_ones():
    answers(solve(base(b=[1e9, -0.5, 1.5])), (1e9 - 1, 0, 0.5))
    answers(
        solve(base(L1(1, [1e8, 1, 1e-8]), A=np.diag([1e8, 1, 1e-8]), b=[3, -0.5, 1.5])),
        (2e-8, 0, 5e7),
    )


@pytest.mark.parametrize("x0", [None, [-4.0, 9.0, 2.0]])
def test_boxes(x0):
    answers(solve(base(Box(0, 1.5)), x0=x0), (1.5, 0, 1))
    answers(solve(base(Box(2, [2, 4, np.inf])), x0=x0), (2, 2, 2))
    answers(solve(base(Box(1, 2), b=0 * B), x0=x0), (1, 1, 1))


def test_either_side_of_lambda_max():
    assert lambda_max(base()) == 3
    assert [np.count_nonzero(solve(base(L1(3 * f))).x) for f in (1.001, 1, 0.99)] == [0, 0, 1]


def repeats(kind, data, index=np.int32):
    indices, indptr = np.array([2, 0, 0, 1, 2], index), np.array([0, 3, 4, 5], index)
    return kind((np.array(data), indices, indptr), shape=(3, 3))


def read_only(A):
    A = A.copy()
    for array in (A.data, A.indices, A.indptr) if sp.issparse(A) else (A,):
        array.flags.writeable = False
    return A


FORMS = [
    *(kind(EYE) for kind in (sp.csr_array, sp.csc_matrix, sp.coo_array, pd.DataFrame, read_only)),
    *(
        EYE.astype(t)
        for t in (int, bool, "uint8", "float16", "float32", ">f8", np.longdouble, object)
    ),
    *(
        kind(EYE.astype(t))
        for kind in (sp.csr_array, sp.coo_matrix, sp.lil_array)
        for t in (int, bool)
    ),
    repeats(sp.csr_array, [0, 0.25, 0.75, 1, 1]),
    repeats(sp.csc_array, [0, 0.25, 0.75, 1, 1], np.int64),
    repeats(sp.csc_matrix, [0, 2, -1, 1, 1]),
    read_only(repeats(sp.csc_array, [0, 0.25, 0.75, 1, 1])),
    read_only(sp.csc_array(EYE)),
    EYE.tolist(),
    np.eye(6)[::-2, ::-2],
    sp.csr_matrix(EYE).todense(),
]


@pytest.mark.parametrize("A", FORMS, ids=lambda A: type(A).__name__)
@pytest.mark.parametrize(
    "method", [Method(), Method(sampling.Cyclic(1), subsolver=subsolvers.SSN())]
)
def test_any_form_of_the_matrix_gives_the_answer_and_is_untouched(A, method):
    def contents():
        return pickle.dumps(
            [getattr(A, name, None) for name in ("data", "indices")] if sp.issparse(A) else A
        )

    before = contents()
    answers(solve(base(A=A), method), (2, 0, 0))
    assert contents() == before


@pytest.mark.parametrize(
    "b", [B[:, None], B.tolist(), pd.Series(B), read_only(B), B.astype("float32")]
)
def test_any_form_of_the_targets(b):
    answers(solve(base(b=b), x0=np.ones((3, 1), int)), (2, 0, 0))


@pytest.mark.parametrize("loss", ["Squared", "Logistic", "Huber"])
@pytest.mark.parametrize("mean", [5.0, 100.0])
def test_column_means_with_uneven_weights_and_an_intercept(loss, mean):
    weights = 10 ** np.random.default_rng(0).uniform(-2, 2, 150)
    spec = problems.make(loss, m=150, n=80, weights=weights, intercept=True)
    centred = solve(problems.build(spec))
    spec.A = spec.A + mean
    for store in problems.STORES.values():
        result = solve(problems.build(spec, store))
        problems.assert_optimal(spec, result)
        np.testing.assert_allclose(result.x, centred.x, atol=1e-4)


@pytest.mark.parametrize("store", [*problems.STORES.values(), aslinearoperator])
@pytest.mark.parametrize("loss", ["Squared", "Logistic", "StudentT"])
@pytest.mark.parametrize("shifted", [1, 20])
@pytest.mark.parametrize("mean", [1e4, 1e7, 1e9])
def test_a_vast_column_mean_only_moves_the_intercept(store, loss, shifted, mean):
    spec, means = problems.make(loss, intercept=True), mean * (np.arange(20) < shifted)
    moved = replace(spec, A=spec.A + means)
    centred = solve(problems.build(replace(spec, A=moved.A - means)))
    result = solve(problems.build(moved, store))
    assert result.converged and result.n_iter < 40
    np.testing.assert_allclose(result.x, centred.x, atol=3e-5)


@pytest.mark.parametrize("penalty", ["l1", "group"])
def test_vast_targets_that_the_penalised_columns_cannot_fit_do_not_loosen_the_test(penalty):
    spec = problems.make(penalty=penalty, reduction="sum")
    with_gross_row = replace(spec, A=np.r_[spec.A, 0 * spec.A[:1]], b=np.r_[spec.b, 1e10])
    expected, result = solve(problems.build(spec)), solve(problems.build(with_gross_row))
    assert result.converged
    np.testing.assert_allclose(result.x, expected.x, atol=3e-5)


def test_a_far_start_does_not_loosen_the_test_for_a_function():
    well = SmoothFunction(3, lambda x: ((x * x - 1) ** 2).sum(), lambda x: 4 * x * (x * x - 1))
    result = solve(Problem(well), x0=[1e10, 2e10, 3e10])
    assert result.converged and abs(abs(result.x) - 1).max() < 1e-8


@pytest.mark.parametrize(
    "penalty",
    [
        L1(0, np.ones(12)),
        L1(1, np.zeros(12)),
        ElasticNet(0, 0.5, np.ones(12)),
        MCP(1, weights=np.zeros(12)),
        GroupL2(0, 3),
        GroupL2(1, 3, np.zeros(4)),
        SparseGroup(0, 3, 0.5),
        SparseGroup(1, 3, 1, np.zeros(12)),
    ],
)
def test_a_penalty_that_vanishes_gives_least_squares_at_a_condition_of_1e8(penalty):
    points = np.linspace(0, 1, 200)
    A, b = np.vander(points, 12), np.random.default_rng(0).normal(np.sin(9 * points), 0.1)
    answers(solve(base(penalty, A, b)), np.linalg.lstsq(A, b)[0])


def test_complex_data_has_a_gap_under_weights_too():
    result = solve(base(L1(1, [1, 2, 0.5]), b=1j * B))
    answers(result, [2j, 0, 0.5j])
    assert result.gap < 1e-6


def test_a_row_whose_weight_makes_it_a_constraint():
    spec = problems.make(penalty="none", weights=np.r_[1e12, np.ones(59)])
    roots = np.sqrt(spec.weights)
    expected = np.linalg.lstsq(roots[:, None] * spec.A, roots * spec.b)[0]
    np.testing.assert_allclose(solve(problems.build(spec)).x, expected, atol=1e-3)


def test_a_column_whose_squares_underflow_is_not_taken_for_empty():
    A = sp.hstack([sp.diags_array([1e-200, 1.0, 1.0]), sp.csc_array((3, 5000))])
    assert unconverged(base(None, A)).status == "precision_limit"


def test_a_column_of_ones_in_place_of_the_intercept():
    spec, weights = problems.make(intercept=True), np.r_[np.ones(20), 0]
    expected, penalty = solve(problems.build(spec)), L1(spec.settings["lam"], weights)
    for A, b in ((spec.A + 1e5 * (np.arange(20) < 2), spec.b), (spec.A, spec.b + 1e10)):
        result = solve(Problem(LinearModel(np.c_[A, np.ones(60)], b, losses.Squared()), penalty))
        assert result.converged
        np.testing.assert_allclose(result.x[:20], expected.x, atol=1e-4)


@pytest.mark.parametrize("loss", ["Squared", "StudentT", "Tukey"])
def test_an_offset_in_the_targets_only_moves_the_intercept(loss):
    spec = problems.make(loss, intercept=True)
    plain, moved = (solve(problems.build(replace(spec, b=spec.b + c))) for c in (0, 1e5))
    np.testing.assert_allclose(
        [*moved.x, moved.intercept - 1e5], [*plain.x, plain.intercept], atol=1e-5
    )


@stores
@pytest.mark.parametrize("loss", problems.LOSSES)
def test_integer_weights_are_repeated_rows(store, loss):
    counts = np.random.default_rng(0).integers(4, size=60)
    spec = problems.make(loss, weights=counts, intercept=True)
    spec.A[counts == 0] *= 1e4  # Rows that do not count may be wild.
    repeated = replace(spec, A=spec.A.repeat(counts, axis=0), b=spec.b.repeat(counts), weights=None)
    first, second = (solve(problems.build(s, store), tol=1e-9) for s in (spec, repeated))
    np.testing.assert_allclose(
        [*first.x, first.intercept], [*second.x, second.intercept], atol=1e-7
    )


def test_a_huge_lam_leaves_the_intercept_free():
    model = LinearModel(
        problems.make(m=100).A, [1] * 90 + [-1] * 10, losses.Logistic(), intercept=True
    )
    result = solve(Problem(model, L1(1e300)))
    assert not result.x.any() and result.intercept == pytest.approx(math.log(9), abs=1e-12)


@stores
@pytest.mark.parametrize("penalty", [None, L1(0.1), GroupL2(0.1, 3)])
@pytest.mark.parametrize("x0", [None, np.ones(20)])
def test_nothing_to_fit_returns_at_once(store, penalty, x0):
    A, ones = problems.make().A, np.ones(60)
    for model in (
        LinearModel(store(A), 0.1 * ones, losses.Squared(), intercept=True),
        LinearModel(store(A), 3 * ones, losses.Poisson(), intercept=True),
        LinearModel(store(A), 1e9 / 7 * ones, losses.StudentT(1), intercept=True),
        LinearModel(store(A), 0 * ones, losses.Squared()),
        LinearModel(store(0 * A), ones, losses.Logistic()),
    ):
        result = solve(Problem(model, penalty), x0=x0)
        assert result.converged and result.n_iter == 0 and not result.x.any()


@stores
@pytest.mark.parametrize("penalty", ["none", "l1", "ridge", "group", "box", "mcp"])
def test_empty_columns_and_groups_end_at_zero(store, penalty):
    spec = problems.make(penalty=penalty)
    spec.A[:, 3:7] = 0
    result = solve(problems.build(spec, store), x0=np.full(20, 4.0))
    problems.assert_optimal(spec, result)
    assert not result.x[3:7].any()


@pytest.mark.parametrize("subsolver", [subsolvers.Auto(), subsolvers.SSN()])
def test_singular_problems(subsolver):
    method, spec = Method(subsolver=subsolver), problems.make()
    twice = replace(spec, A=np.hstack([spec.A, spec.A]))
    expected = solve(problems.build(spec)).objective
    assert solve(problems.build(twice), method).objective == pytest.approx(expected, rel=1e-10)
    assert (
        solve(problems.build(problems.make(penalty="none", m=10, n=90)), method).objective < 1e-20
    )


@pytest.mark.parametrize(("count", "x0"), [(1e6, 0.0), (1e12, 0.0), (5.0, -200.0), (5.0, 200.0)])
def test_poisson_far_from_its_start(count, x0):
    model = LinearModel(np.ones((10, 1)), np.full(10, count), losses.Poisson())
    result = solve(Problem(model), x0=[x0])
    answers(result, [math.log(count)])
    objectives = result.history["objective"]
    assert (np.diff(objectives) <= 1e-14 * abs(objectives[:-1])).all()


@pytest.mark.parametrize("intercept", [False, True])
def test_separable_classes(intercept):
    A = problems.make().A
    result = unconverged(
        Problem(
            LinearModel(
                A, np.where(A.sum(axis=1) > 0, 1, -1), losses.Logistic(), intercept=intercept
            )
        )
    )
    assert result.status == "unbounded" and "separable" in result.message and result.n_iter < 100


@pytest.mark.parametrize(
    ("value", "gradient"),
    [
        (np.sum, np.ones_like),
        (lambda x: -x @ x, lambda x: -2 * x),
        (lambda x: (x**3).sum(), lambda x: 3 * x**2),
        (lambda x: -np.exp(-x).sum(), lambda x: np.exp(-x)),
    ],
)
def test_a_function_unbounded_below(value, gradient):
    result = unconverged(Problem(SmoothFunction(2, value, gradient)), x0=[-1.0, -2.0])
    assert result.status == "unbounded" and result.n_iter < 1000


@pytest.mark.parametrize("penalty", [None, L1(0.1)])
@pytest.mark.parametrize("hessian", [None, lambda x, v: v])
def test_a_gradient_of_the_wrong_sign(penalty, hessian):
    f = SmoothFunction(3, lambda x: (x - B) @ (x - B) / 2, lambda x: B - x, hessian)
    result = unconverged(Problem(f, penalty))
    assert (
        result.status == "line_search_failed"
        and "gradient" in result.message
        and not result.x.any()
    )


@pytest.mark.parametrize("outside", [np.nan, np.inf])
def test_a_function_undefined_at_trial_points(outside):
    trials = []

    def value(x):
        trials.append((x > 0).all())
        return (x - np.log(x)).sum() if trials[-1] else outside

    f = SmoothFunction(2, value, lambda x: 1 - 1 / x)
    answers(solve(Problem(f), x0=[30.0, 8.0]), (1, 1))
    assert not all(trials[1:])  # The first is the origin.
    result = solve(Problem(f), methods.ipnm(), x0=[30.0, 8.0])
    answers(result, (1, 1))
    assert result.history["step_size"][1] < 1
    with pytest.raises(ValueError, match=r"not finite at the start.*x0"):
        solve(Problem(f))


@pytest.mark.parametrize(
    ("value", "gradient", "x0", "solution"),
    [
        (lambda x: (np.exp(50 - x) + x).sum(), lambda x: 1 - np.exp(50 - x), 0.0, 50),
        (lambda x: np.cosh(x).sum(), np.sinh, 60.0, 0),
        (lambda x: ((x - 1e4) ** 4).sum(), lambda x: 4 * (x - 1e4) ** 3, 0.0, 1e4),
        (lambda x: (x**4).sum(), lambda x: 4 * x**3, 1.0, 0),
    ],
)
def test_a_vast_gradient_at_the_start_does_not_loosen_the_tolerance(value, gradient, x0, solution):
    result = solve(Problem(SmoothFunction(1, value, gradient)), x0=[x0])
    assert result.converged and result.x[0] == pytest.approx(solution, rel=1e-6, abs=1e-6)


def test_functions_may_write_to_their_arguments():
    def gradient(x):
        x -= B
        return x

    answers(
        solve(Problem(SmoothFunction(3, lambda x: (gradient(x) ** 2).sum() / 2, gradient), L1(1))),
        (2, 0, 0),
    )


@stores
@pytest.mark.parametrize("loss", ["Squared", "Logistic", "StudentT"])
@pytest.mark.parametrize("fraction", [0.1, 0.003])
def test_float32_meets_the_default_tolerance_and_names_its_limit(store, loss, fraction):
    spec = problems.make(loss, m=300, n=80, intercept=True, fraction=fraction)
    spec.A = spec.A.astype("float32")
    problems.assert_optimal(spec, solve(problems.build(spec, store)))
    result = unconverged(problems.build(spec, store), tol=1e-12)
    assert result.x.dtype == np.float32 and result.status == "precision_limit"
    assert "float64" in result.message and result.n_iter < 60


def test_uneven_columns_do_not_slow_the_solve():
    spec = problems.make(penalty="none", m=200, n=30)
    plain, scales = solve(problems.build(spec)), np.geomspace(1e-8, 1e8, 30)
    scaled = solve(problems.build(Spec(spec.A * scales, spec.b)))
    np.testing.assert_allclose(scaled.x * scales, plain.x, atol=1e-8)
    assert scaled.n_iter <= plain.n_iter + 1


def test_a_subclass_of_a_built_in_part_is_not_taken_for_its_parent():
    class Steep(losses.Squared):
        def value(self, z, b):
            return 2 * (z - b) ** 2

        def derivative(self, z, b):
            return 4 * (z - b)

        def second_derivative(self, z, b):
            return 4 + 0 * z

    answers(solve(Problem(LinearModel(EYE, B, Steep(), reduction="sum"), L1(4))), [2, 0, 0])

    class Negated(SubsampledDCT):
        def matvec(self, x):
            return -super().matvec(x)

        def rmatvec(self, u):
            return -super().rmatvec(u)

    answers(solve(base(A=Negated(3), b=SubsampledDCT(3).matvec(B))), [-2, 0, 0])
    with pytest.raises(TypeError, match="Subclass penalties"):
        type("Halved", (L1,), {"prox": lambda self, v, step: v / 2})
