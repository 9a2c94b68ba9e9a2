"""A ``SmoothFunction`` in any units, in single precision, and on a plateau."""

import numpy as np
import pytest

from sbcpn_xp import Method, Problem, SmoothFunction, penalties, sampling, solve

from .random_inverse import check_function

T = np.linspace(0.1, 1, 20)
# Each curve, its true parameters, and a start.
CURVES = {
    "saturation": (lambda b: b[0] * (1 - np.exp(-800 * b[1] * T)), [240, 5.5e-4], [500, 1e-4]),
    "early plateau": (lambda b: b[0] * (1 - np.exp(-10 * b[1] * T)), [210, 0.55], [1, 1]),
    "curved valley": (
        lambda b: b[0] * np.exp(b[1] / (100 * T + b[2])),
        [5e-3, 6e3, 350],
        [0.02, 4e3, 250],
    ),
    "peak": (
        lambda b: b[0] * np.exp(-(((T + 50 - b[1]) / b[2]) ** 2)),
        [3, 50.5, 0.2],
        [1, 50.7, 0.5],
    ),
}


def curve_fit(name, units=1.0):
    curve, truth, _ = CURVES[name]
    y = curve(truth)

    def gradient(p):
        jacobian = np.array([curve(p * units + 1e-100j * e).imag for e in np.eye(len(p))])
        return 1e100 * units * (jacobian @ (curve(p * units) - y))

    return SmoothFunction(len(truth), lambda p: np.sum((curve(p * units) - y) ** 2) / 2, gradient)


@pytest.mark.parametrize("penalty", [None, penalties.Box(0, np.inf)])
@pytest.mark.parametrize("decades", [0, -7, 7])
@pytest.mark.parametrize("name", CURVES)
def test_curve_fits_in_any_units(name, decades, penalty):
    _, truth, start = CURVES[name]
    units = np.geomspace(10.0**decades, 10.0**-decades, len(truth))
    result = solve(Problem(curve_fit(name, units), penalty), x0=start / units)
    np.testing.assert_allclose(result.x * units, truth, rtol=1e-5)


@pytest.mark.parametrize("parts", [(Method(sampling.Full()), None), (None, penalties.L1(1e-9))])
def test_algorithm_1_itself_is_free_of_units(parts):
    result = solve(Problem(curve_fit("saturation"), parts[1]), parts[0], x0=[500, 1e-4], tol=1e-2)
    np.testing.assert_allclose(result.x, [240, 5.5e-4], rtol=1e-3)


def test_a_start_on_a_plateau_is_not_called_converged():
    """The objective's slope there is 1e-40 of its value."""
    result = solve(Problem(curve_fit("peak")), x0=[1, 52.5, 0.15])
    np.testing.assert_allclose(abs(result.x), CURVES["peak"][1], rtol=1e-5)


@pytest.mark.parametrize("seed", range(30))
def test_random_badly_scaled_functions(seed):
    assert check_function(seed).converged


@pytest.mark.parametrize("n", [10, 100])
@pytest.mark.parametrize("penalty", [None, penalties.L1(0.005)])
def test_a_function_that_works_in_float32_inside(n, penalty):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((5 * n, n)).astype("float32")
    y = np.tanh(X[:, :4].sum(axis=1) / 2) + 0.05 * rng.standard_normal(5 * n).astype("float32")

    def z(p):
        return np.tanh(X @ p.astype("float32"))

    f = SmoothFunction(
        n,
        lambda p: np.mean((z(p) - y) ** 2) / 2,
        lambda p: (X.T @ ((z(p) - y) * (1 - z(p) ** 2)) / len(y)).astype(float),
    )
    result = solve(Problem(f, penalty), max_iter=20)
    expected = solve(Problem(f, penalty), x0=np.zeros(n, "float32"))
    np.testing.assert_allclose(result.x, expected.x, atol=1e-4)


@pytest.mark.parametrize("n", [10, 100])
def test_minimisers_that_are_not_isolated(n):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((n // 2, n)), rng.standard_normal(n // 2)
    f = SmoothFunction(n, lambda x: np.sum((A @ x - b) ** 2) / 2, lambda x: A.T @ (A @ x - b))
    np.testing.assert_allclose(A @ solve(Problem(f)).x, b, atol=1e-7)


@pytest.mark.parametrize("n", [3, 60])
def test_unlike_units_on_each_backend(place, n):
    units = np.geomspace(1e-6, 1e6, n)
    there, xp = place.dense(units), place.backend().xp
    f = SmoothFunction(
        n, lambda x: xp.sum(xp.cosh(x / there - 1)), lambda x: xp.sinh(x / there - 1) / there
    )
    np.testing.assert_allclose(place.host(solve(Problem(f), x0=3 * there).x), units, rtol=1e-6)


def test_only_the_users_code_runs_in_jax():
    jax = pytest.importorskip("jax")
    seen = []

    class Zero(penalties.Penalty):
        def value(self, x):
            return 0.0

        def prox(self, v, step):
            return v

    def value(x):
        seen.append(isinstance(x, jax.Array))
        return ((x.at[0].add(-2.0) - 1) ** 2).sum()

    for penalty in None, Zero():
        result = solve(
            Problem(SmoothFunction(3, value, jax.grad(value)), penalty), x0=jax.numpy.ones(3)
        )
        assert all(seen) and isinstance(result.x, jax.Array) and result.backend == "numpy"
        np.testing.assert_allclose(result.x, [3, 1, 1], rtol=1e-5)
