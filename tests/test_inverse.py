"""Inverse problems: operators as they come, complex data, and the work that they take."""

import math
import pickle

import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
from array_api_compat import array_namespace
from scipy.optimize import brentq
from scipy.sparse.linalg import LinearOperator

from sbcpn_xp import (
    LinearModel,
    Method,
    Problem,
    SmoothFunction,
    lambda_max,
    losses,
    operators,
    penalties,
    plotting,
    sampling,
    solve,
    solve_path,
    subsolvers,
)

from . import random_problems, regressions
from .random_inverse import check_inverse, drawn, stored, violations

RNG = np.random.default_rng(0)
A = RNG.standard_normal((30, 12)) + 1j * RNG.standard_normal((30, 12))
B = A[:, :3] @ [1, 2j, -1 + 1j] + 0.3 * RNG.standard_normal(30)


class Counted(operators.Operator):
    def __init__(self, n, forward, adjoint=None):
        self.shape, self.products = (n, n), 0
        self.forward, self.adjoint = forward, adjoint or forward

    def matvec(self, x):
        self.products += 1
        return self.forward(x)

    def rmatvec(self, u):
        self.products += 1
        return self.adjoint(u)


def squares(A, b, penalty=None, **model):
    return Problem(LinearModel(A, b, losses.Squared(), reduction="sum", **model), penalty)


def blur(width):
    return lambda x: scipy.ndimage.gaussian_filter1d(x, width, mode="constant")


def fista(product, b, lam, steps, positive=False):
    x = y = np.zeros(len(b))
    for k in range(steps):
        v = y - product(product(y) - b)
        x, old = v - np.clip(v, -np.inf, lam) if positive else v - np.clip(v, -lam, lam), x
        y = x + k / (k + 3) * (x - old)
    return x


@pytest.mark.parametrize("seed", range(60))
def test_random_inverse_problems(seed):
    assert check_inverse(drawn(seed)).converged


@pytest.mark.parametrize("seed", [9200291, 9200946, 9212098])
def test_estimated_column_norms_do_not_loosen_the_test(seed):
    assert random_problems.check(regressions.stored(seed))[0].converged


# Work


def test_an_orthonormal_operator_takes_a_handful_of_products():
    b = np.random.default_rng(1).standard_normal(2**12)
    dct = Counted(
        2**12, *(lambda v, f=f: f(v, norm="ortho") for f in (scipy.fft.idct, scipy.fft.dct))
    )
    x, exact = solve(squares(dct, b, penalties.L1(0.5))).x, scipy.fft.dct(b, norm="ortho")
    assert np.allclose(x, exact - np.clip(exact, -0.5, 0.5)) and dct.products <= 20


def test_ssn_forms_no_matrix_of_a_well_conditioned_operator():
    n = 1000
    b, diagonal = np.random.default_rng(1).standard_normal(n), np.linspace(1, 2, n)
    operator = Counted(n, lambda v: diagonal * v)
    method = Method(sampling.Full(), subsolver=subsolvers.SSN())
    x = solve(squares(operator, b, penalties.L1(0.5)), method).x
    exact = (diagonal * b - np.clip(diagonal * b, -0.5, 0.5)) / diagonal**2
    assert np.allclose(x, exact, atol=1e-5) and operator.products < n


@pytest.mark.parametrize("positive", [False, True])
def test_deblurring_keeps_up_with_fista_at_every_callback(positive):
    rng = np.random.default_rng(0)
    b = blur(3)(np.maximum(rng.standard_normal(64), 0).repeat(32)) + 0.01 * rng.standard_normal(
        2048
    )
    op, seen = Counted(2048, blur(3)), []

    def watch(state):
        seen.append((op.products, state.objective))
        return op.products > 400

    solve(squares(op, b, penalties.L1(1e-3, positive=positive)), callback=watch)
    assert np.diff([0] + [products for products, _ in seen]).max() <= 60
    for products, objective in seen[8::4]:
        x = fista(blur(3), b, 1e-3, products // 2, positive)
        assert objective <= 1.01 * (np.sum((blur(3)(x) - b) ** 2) / 2 + 1e-3 * abs(x).sum())


def test_conjugate_gradients_go_on_across_callbacks():
    b, op, steps = (
        blur(3)(np.random.default_rng(1).standard_normal(4096)),
        Counted(4096, blur(3)),
        [],
    )
    result = solve(squares(op, b, penalties.SquaredL2(1e-4)), callback=steps.append)
    normal = LinearOperator(op.shape, lambda x: blur(3)(blur(3)(x)) + 1e-4 * x)
    plain = []
    x = scipy.sparse.linalg.cg(normal, blur(3)(b), rtol=1e-11, callback=plain.append)[0]
    assert np.allclose(result.x, x, atol=1e-5) and len(steps) > 10
    assert result.history["inner_iterations"].sum() <= 1.2 * len(plain)


def test_columns_of_unlike_sizes_are_still_preconditioned():
    """The condition is 1e12. Some 200 of the products go to phasing the preconditioner in."""
    sizes = 10 ** np.random.default_rng(1).uniform(-3, 3, 3000)
    op, b = Counted(3000, lambda x: sizes * x), np.random.default_rng(1).standard_normal(3000)
    x = solve(squares(op, b, penalties.L1(0.5, sizes))).x
    assert np.allclose(sizes * x, b - np.clip(b, -0.5, 0.5), atol=1e-5) and op.products < 430


@pytest.mark.parametrize("n", [100, 10**4, 2**20])
def test_an_adjoint_that_is_wrong_at_the_edges_is_refused_at_any_size(n):
    op = Counted(n, lambda x: scipy.ndimage.uniform_filter1d(x, 5, mode="mirror"))
    with pytest.raises(ValueError, match="not the transpose"):
        squares(op, np.ones(n))
    squares(Counted(n, lambda x: blur(1)(x.astype("float32"))), np.ones(n))


# Complex data


def assert_is_the_lasso(x, lam=5.0, tol=1e-5):
    assert violations(x, A.conj().T @ (A @ x - B), np.full(12, lam), 1, False).max() < tol * lam


@pytest.mark.parametrize("kind", ["complex128", "complex64"])
def test_complex_arrays_on_each_backend(place, kind):
    A_, b = (place.dense(part.astype(kind)) for part in (A, B))
    x = solve(squares(A_, b, penalties.L1(5.0)), x0=b[:12], tol=1e-5).x
    assert type(x) is type(b) and x.dtype == b.dtype
    assert_is_the_lasso(place.host(x), tol=1e-4)


@pytest.mark.parametrize("store", ["sparse", "operator"])
@pytest.mark.parametrize("loss", [losses.Squared(), losses.Huber(0.3)])
def test_complex_sparse_matrices_and_operators_on_each_backend(sparse_place, store, loss):
    place, parts = sparse_place, (sparse_place.dense(A.real), sparse_place.dense(A.imag))

    class Complex(operators.Operator):
        shape, dtype = A.shape, "complex128"

        def matvec(self, x):
            return (parts[0] @ x.real - parts[1] @ x.imag) + 1j * (
                parts[0] @ x.imag + parts[1] @ x.real
            )

        def rmatvec(self, u):
            return (u.real @ parts[0] + u.imag @ parts[1]) + 1j * (
                u.imag @ parts[0] - u.real @ parts[1]
            )

    given = place.sparse(A) if store == "sparse" else Complex()
    found, expected = (
        solve(Problem(LinearModel(*data, loss, intercept=True), penalties.L1(0.05)))
        for data in ((given, place.dense(B)), (A, B))
    )
    assert np.allclose(place.host(found.x), expected.x, atol=1e-5)
    assert np.isclose(found.intercept, expected.intercept, atol=1e-5)


def test_complex_data_moves_to_a_device_and_back(cuda):
    x = solve(squares(A, B, penalties.L1(5.0)), backend="cupy").x
    assert type(x) is np.ndarray
    assert_is_the_lasso(x)


def test_the_type_of_an_operator_is_learnt_from_its_products():
    assert np.iscomplexobj(solve(squares(stored(A, "undeclared"), B.real)).x)
    gains = np.exp(-np.abs(np.fft.fftfreq(64)))
    real_filter = Counted(64, lambda x: np.fft.ifft(gains * np.fft.fft(x)))
    assert solve(squares(real_filter, np.arange(64.0))).x.dtype == float
    assert operators.check_adjoint(stored(A, "undeclared")) < 1e-14
    unconjugated = LinearOperator(A.shape, lambda x: A @ x, lambda u: A.T @ u, dtype=complex)
    assert operators.check_adjoint(unconjugated) > 1e-3
    with pytest.raises(ValueError, match="conjugated"):
        squares(unconjugated, B)


def test_complex_products_are_noticed_in_any_array_library(place):
    real, imaginary = place.dense(A.real), place.dense(A.imag)

    def product(re, im, v):  # The test bed has no complex matrix product.
        return array_namespace(v).sum((re + 1j * im) * v, axis=1)

    class Undeclared(operators.Operator):
        shape = A.shape

        def matvec(self, x):
            return product(real, imaginary, x)

        def rmatvec(self, u):
            return product(real.T, -imaginary.T, u)

    x = solve(squares(Undeclared(), place.dense(B.real))).x
    np.testing.assert_allclose(place.host(x), np.linalg.lstsq(A, B.real)[0], atol=1e-5)


def test_a_complex_start_gives_a_complex_answer():
    x = solve(squares(A.real, B.real), x0=np.full(12, 1j)).x
    assert np.iscomplexobj(x) and np.allclose(x, np.linalg.lstsq(A.real, B.real)[0])
    f = SmoothFunction(
        12, lambda x: np.sum(abs(A @ x - B) ** 2) / 2, lambda x: A.conj().T @ (A @ x - B)
    )
    assert_is_the_lasso(solve(Problem(f, penalties.L1(5.0)), x0=np.zeros(12, complex)).x)
    with pytest.raises(TypeError, match="complex x0"):
        solve(Problem(f))


@pytest.mark.parametrize("loss", [losses.Squared(), losses.Huber(0.5)])
def test_complex_paths_pickles_and_callbacks(loss):
    model = LinearModel(A, B, loss, weights=np.arange(30), intercept=True, offset=A[:, 5])
    problem = pickle.loads(pickle.dumps(Problem(model, penalties.L1(1.0))))
    assert problem.smooth.shape == (30, 12) and "complex" in repr(problem.smooth)
    path, states = solve_path(problem, n_lams=6, min_ratio=0.1), []
    assert np.isclose(path.lams[0], lambda_max(problem)) and abs(path.coefficients[0]).max() < 1e-6
    last = solve(Problem(model, penalties.L1(path.lams[-1])), callback=states.append)
    assert np.allclose(path.coefficients[-1], last.x, atol=1e-5) and last.x.any()
    assert (
        max(line.get_ydata().max() for line in plotting.plot_path(path).lines)
        == abs(path.coefficients).max()
    )
    assert np.allclose(states[-1].x, last.x) and "intercept" in repr(last)


def test_complex_outputs_share_their_rows():
    b = np.stack([B, 1j * B[::-1]], axis=1)
    x = solve(squares(A, b, penalties.RowL2(12.0))).x
    assert violations(x, A.conj().T @ (A @ x - b), np.full(12, 12.0), 2, False).max() < 1e-4
    assert_is_the_lasso(solve(squares(A, b, penalties.L1(5.0))).x[:, 0])


def test_penalties_act_on_moduli():
    class Moduli(penalties.Penalty):
        def value(self, x):
            return 5 * abs(x).sum()

        def prox(self, v, step):
            return v * np.maximum(1 - 5 * step / np.maximum(abs(v), 1e-300), 0)

    assert_is_the_lasso(solve(squares(A, B, Moduli())).x)
    assert np.isclose(penalties.L1(5.0).value(B), Moduli().value(B))
    assert np.allclose(penalties.L1(5.0).prox(B, 0.3), Moduli().prox(B, 0.3))


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda: squares(A, B, penalties.L1(1.0, positive=True)), "no order"),
        (lambda: squares(A, B, penalties.Box(0, 1)), "no order"),
        (lambda: squares(A, B, penalties.MCP(1.0)), "does not take a complex x"),
        (lambda: squares(A, B[1:]), "pass 30 values"),
        (lambda: squares(A, B * np.nan), "NaN"),
        (lambda: squares(A, B, intercept=True, ridge=1.0), "SquaredL2"),
        (lambda: Problem(LinearModel(A, np.sign(B.real), losses.Logistic())), r"of \|z - b\|"),
    ],
)
def test_what_has_no_complex_meaning_is_refused(make, text):
    with pytest.raises(ValueError, match=text):
        solve(make())


# PyLops and SigPy

IMAGE = np.kron(RNG.random((4, 4)) > 0.5, np.ones((4, 4)))


def test_pylops_operators_keep_their_shapes(sparse_place):
    pylops, place = pytest.importorskip("pylops"), sparse_place
    gains, b = 1 + np.random.default_rng(1).random((16, 16)), place.dense(IMAGE)
    op = pylops.Diagonal(place.dense(gains)) @ pylops.Flip((16, 16), axis=0)
    exact = (np.maximum(gains * IMAGE - 0.1, 0) / gains**2)[::-1]
    problem, states = squares(op, b, penalties.L1(0.1), weights=b * 0 + 1), []
    assert np.allclose(place.host(solve(problem, callback=states.append).x), exact, atol=1e-5)
    assert states[0].x.shape == (16, 16)
    flat = squares(op, b.ravel(), penalties.L1(0.1))
    assert solve(flat).x.shape == (256,) and solve(flat, x0=b).x.shape == (16, 16)
    assert solve_path(problem, n_lams=2).coefficients.shape == (2, 16, 16)


@pytest.mark.parametrize("real", [False, True])
def test_pylops_fourier_transforms(real):
    op = pytest.importorskip("pylops").signalprocessing.FFT2D((16, 16), real=real)
    problem = pickle.loads(pickle.dumps(squares(op, op @ IMAGE, penalties.L1(0.1))))
    assert np.allclose(solve(problem).x, 0.9 * IMAGE, atol=1e-5)


def test_a_real_pylops_operator_gets_no_complex_vectors():
    op = pytest.importorskip("pylops").Restriction(8, [1, 5])
    x = solve(squares(op, np.array([3 + 4j, 1j]), penalties.L1(1.0))).x
    assert np.allclose(x, np.eye(8)[1] * (2.4 + 3.2j))


@pytest.mark.filterwarnings("ignore")
def test_sigpy_operators_keep_their_shapes(sparse_place):
    sigpy, place = pytest.importorskip("sigpy"), sparse_place
    phases = np.exp(1j * np.random.default_rng(1).random((16, 16)))
    op = sigpy.linop.Multiply((16, 16), place.dense(phases))
    op = sigpy.linop.FFT((16, 16)) * op if place.name == "numpy" else op
    x = solve(squares(op, op(place.dense(1j * IMAGE)), penalties.L1(0.1))).x
    assert np.allclose(place.host(x), 0.9j * IMAGE, atol=1e-5)
    flip = sigpy.linop.Flip((16, 16))
    x = solve(squares(flip, place.dense(IMAGE.astype("float32")), penalties.L1(0.1))).x
    assert x.dtype == "float32" and np.allclose(place.host(x), 0.9 * IMAGE[::-1, ::-1], atol=1e-5)


# Penalties


@pytest.mark.parametrize("subsolver", [None, subsolvers.SSN(), subsolvers.FISTA()])
def test_nonnegative_groups(place, subsolver):
    weights, b = np.array([0.0, 1, 1, 2]), B.real
    penalty = penalties.GroupL2(3.0, 3, weights, positive=True)
    problem = squares(place.dense(A.real), place.dense(b), penalty)
    x = place.host(solve(problem, Method(subsolver=subsolver)).x)
    assert violations(x, A.real.T @ (A.real @ x - b), 3 * weights, 3, True).max() < 1e-5


def test_a_path_of_nonnegative_groups_screens_by_the_gradients_signs():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 1500))
    y = X[:, :30] @ rng.standard_normal(30)
    path = solve_path(squares(X, y, penalties.GroupL2(1.0, 3, positive=True)), n_lams=30)
    assert abs(path.coefficients[0]).max() < 1e-9 < abs(path.coefficients[1]).max()
    for lam, x in zip(path.lams, path.coefficients, strict=True):
        assert violations(x, X.T @ (X @ x - y), np.full(500, lam), 3, True).max() < 1e-5 * lam


def on_simplex(v):
    ordered = np.sort(v)[::-1]
    return np.maximum(v - np.max((ordered.cumsum() - 1) / np.arange(1, len(v) + 1)), 0)


def shrunk(v, t):
    return v * max(1 - t / (np.linalg.norm(v) + 1e-300), 0)


COUPLED = {
    "ball": (
        lambda x: 0.0 if np.linalg.norm(x) <= 0.5 + 1e-9 else np.inf,
        lambda v, t: v / max(1, 2 * np.linalg.norm(v)),
    ),
    "simplex": (
        lambda x: 0.0 if x.min() >= 0 and abs(x.sum() - 1) < 1e-9 else np.inf,
        lambda v, t: on_simplex(v),
    ),
    "norm": (lambda x: 9 * np.linalg.norm(x), lambda v, t: shrunk(v, 9 * t)),
    "one pair": (
        lambda x: 9 * np.linalg.norm(x[:2]),
        lambda v, t: np.r_[shrunk(v[:2], 9 * t), v[2:]],
    ),
}


@pytest.mark.parametrize("sampler", [None, sampling.Cyclic(3)])
@pytest.mark.parametrize("name", COUPLED)
def test_a_penalty_that_is_not_separable_is_solved_on_the_full_block(name, sampler):
    (value, prox), X, b = COUPLED[name], A.real * np.geomspace(0.3, 3, 12), B.real

    class Coupled(penalties.Penalty):
        def value(self, x):
            return value(x)

        def prox(self, v, step):
            assert np.ptp(step) == 0
            return prox(v, step[0])

    x, t = np.zeros(12), 1 / np.linalg.norm(X, 2) ** 2
    for _ in range(6000):
        x = prox(x - t * X.T @ (X @ x - b), t)
    assert np.allclose(solve(squares(X, b, Coupled()), Method(sampler)).x, x, atol=1e-4)
    with pytest.raises(ValueError, match="separable"):
        solve(squares(X, b, Coupled()), Method(subsolver=subsolvers.SSN()))


@pytest.mark.parametrize("threshold", [lambda step: step, lambda step: 0.2, lambda step: step / 20])
def test_a_prox_that_contradicts_its_value_is_reported(threshold):
    class Mistaken(penalties.Penalty):
        def value(self, x):
            return 0.2 * abs(x).sum()

        def prox(self, v, step):
            return v - np.clip(v, -threshold(step), threshold(step))

    with pytest.warns(UserWarning) as caught:
        solve(squares(A.real, B.real, Mistaken()), max_iter=20)
    assert "prox does not minimise" in str(caught[0].message)


def test_a_prox_that_overflows_far_out_survives_the_search_for_separation():
    class Cosh(penalties.Penalty):
        def value(self, x):
            return np.cosh(x).sum()

        def prox(self, v, step):
            def root(u, t):
                return brentq(lambda x: x - u + t * math.sinh(x), -abs(u) - 1, abs(u) + 1)

            return np.array(list(map(root, v, step)))

    X, y = A.real, np.sign(B.real)
    result = solve(Problem(LinearModel(X, y, losses.Logistic()), Cosh()))
    pull = X.T @ (y / (1 + np.exp(y * (X @ result.x)))) / len(y)
    assert result.converged and np.allclose(np.sinh(result.x), pull, atol=1e-6)


def test_mistakes_with_images_are_named():
    pylops = pytest.importorskip("pylops")
    op, b = pylops.Identity((4, 3)), np.ones((4, 3))
    with pytest.raises(ValueError, match=r"shape \(4, 3\), or 12 values"):
        squares(op, b.T)
    with pytest.raises(ValueError, match="ravel"):
        squares(np.eye(12), b)
    with pytest.raises(ValueError, match=r"GroupL2\(lam, 3\)"):
        solve(squares(op, b, penalties.RowL2(1.0)))


@pytest.mark.parametrize("loss", [losses.Squared(), losses.Huber(100.0)])
def test_a_real_image_from_complex_data(loss):
    fourier = pytest.importorskip("pylops").signalprocessing.FFT2D
    for op in fourier((16, 16), real=True), fourier((16, 16)).toreal(forw=False):
        model = LinearModel(op, op @ (IMAGE - 0.3), loss, reduction="sum")
        x = solve(Problem(model, penalties.L1(0.1, positive=True))).x
        assert x.dtype == float and np.allclose(x, 0.6 * IMAGE, atol=1e-5)
        assert model.shape == op.shape and operators.check_adjoint(op) < 1e-14


def test_the_preconditioner_does_not_ruin_early_iterates():
    """Deblurring in a basis of sums and differences, with hardly any penalty."""
    signal = np.random.default_rng(0).uniform(0, 1, 64).repeat(31)

    def haar(v):
        return (v.reshape(-1, 2) @ [[1, 1], [1, -1]]).ravel() / np.sqrt(2)

    op = Counted(len(signal), lambda x: blur(4)(haar(x)), lambda u: haar(blur(4)(u)))
    problem = squares(op, blur(4)(signal), penalties.L1(1e-6))
    x = solve(problem, callback=lambda _: op.products >= 200).x
    plain = fista(blur(4), blur(4)(signal), 1e-6, 100)
    assert np.linalg.norm(haar(x) - signal) < 1.1 * np.linalg.norm(plain - signal)
