"""The paper's lemmas and special cases."""

import itertools

import numpy as np
import pytest

from sbcpn_xp import Method, curvature, methods, sampling, solve, steps, subsolvers

from . import problems

pytestmark = pytest.mark.filterwarnings("ignore::sbcpn_xp.ConvergenceWarning")
N = 12
SAMPLERS = [sampling.Full(), sampling.Uniform(4), sampling.TopK(4)]


def iterates(spec, method, count=25, x0=None):
    points = [np.zeros(N) if x0 is None else x0]
    result = solve(
        problems.build(spec),
        method,
        x0=x0,
        tol=0,
        max_iter=count,
        callback=lambda s: points.append(s.x),
    )
    return np.array(points), result.history


def hard():
    """A nonconvex problem with a far start, and its gradient's Lipschitz constant."""
    spec = problems.make("StudentT", n=N, fraction=0.05)
    spec.parameter = 0.1
    return spec, np.linspace(-3, 3, N), 2 / 0.1 * np.linalg.norm(spec.A, 2) ** 2 / 60


def falls_and_lengths(spec, points):
    values = np.array([spec.objective(x) for x in points])
    return -np.diff(values), (np.diff(points, axis=0) ** 2).sum(axis=1)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_algorithm_1_keeps_lemma_2(sampler):
    (spec, x0, lipschitz), mu, tau, theta = hard(), 0.02, 0.01, 0.6
    method = Method(
        sampler, curvature.Clipped(mu=mu), subsolvers.SSN(), steps.Backtracking(tau, theta)
    )
    points, history = iterates(spec, method, x0=x0)
    falls, lengths = falls_and_lengths(spec, points)
    alphas, moved = history["step_size"][1:], lengths > 0
    assert 0 < alphas[moved].min() < 1
    assert (alphas[moved] >= min(1, theta * (mu - tau) / lipschitz)).all()
    powers = np.log(alphas[moved]) / np.log(theta)
    np.testing.assert_allclose(powers, powers.round(), atol=1e-9)
    # The step is alpha * d, so this is tau / 2 * alpha * ||d||**2.
    assert (falls[moved] >= tau / 2 * lengths[moved] / alphas[moved] - 1e-15).all()


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("step", [steps.UnitStep(), steps.AdaptiveLipschitz(1e-3)])
def test_unit_steps_give_the_decrease_of_theorem_4(sampler, step):
    (spec, x0, _), mu = hard(), 0.5
    points, history = iterates(spec, Method(sampler, curvature.Clipped(mu=mu), step=step), x0=x0)
    falls, lengths = falls_and_lengths(spec, points)
    assert set(history["step_size"][1:][lengths > 0]) == {1.0}
    assert (falls >= mu / 2 * lengths - 1e-15).all()


@pytest.mark.parametrize("initial", [1e-4, 1.0, 1e3])
def test_algorithm_3_never_overestimates_by_more_than_twice(initial, monkeypatch):
    (spec, x0, lipschitz), estimates, original = hard(), [], steps._with_margin
    monkeypatch.setattr(steps, "_with_margin", lambda c, L: estimates.append(L) or original(c, L))
    iterates(spec, Method(sampling.Uniform(4), step=steps.AdaptiveLipschitz(initial)), 60, x0)
    assert min(estimates) == initial and max(estimates) <= max(initial, 2 * lipschitz)
    assert (max(estimates) > initial) == (initial < lipschitz)


class Listed(sampling.Sampler):
    """Blocks that the independent implementations can follow."""

    listed = ([0, 1, 2, 3], [4, 7, 9], [2, 5, 6, 8], [1, 10, 11])

    def blocks(self, context):
        return itertools.cycle(self.listed)


def follows(spec, method, block_step):
    x, listed = np.zeros(N), Method(Listed(), method.curvature, method.subsolver, method.step)
    points, _ = iterates(spec, listed, 12)
    assert len(points) == 13
    for S, ours in zip(itertools.cycle(Listed.listed), points[1:]):
        x[S] = block_step(x, S, spec.gradient(x)[0].astype(float)[S])
        np.testing.assert_allclose(ours, x, atol=1e-8)


@pytest.mark.parametrize(
    ("penalty", "prox"),
    [
        ("l1", lambda v, cut: np.sign(v) * np.maximum(abs(v) - cut, 0)),
        ("none", lambda v, cut: v),
        ("box", lambda v, cut: np.clip(v, -0.25, 0.5)),
    ],
)
def test_zero_curvature_is_block_coordinate_descent(penalty, prox):
    spec = problems.make(penalty=penalty, n=N)

    def block_step(x, S, g):
        L = np.linalg.norm(spec.A[:, S], 2) ** 2 / 60
        return prox(x[S] - g / L, spec.settings.get("lam", 0) / L)

    follows(spec, methods.rbcd(4), block_step)
    follows(spec, Method(curvature=curvature.Zero(), step=steps.Backtracking(1e-5)), block_step)


def armijo(spec, x, S, g, d, theta):
    for alpha in theta ** np.arange(50):
        trial = x.copy()
        trial[S] += alpha * d
        if spec.objective(trial) <= spec.objective(x) + 1e-4 * alpha * g @ d:
            return trial[S]
    raise AssertionError


def test_exact_curvature_is_randomised_subspace_newton():
    spec = problems.make("Logistic", "none", n=N, ridge=0.01)

    def block_step(x, S, g):
        p, B = 1 / (1 + np.exp(-spec.A @ x)), spec.A[:, S]
        H = B.T @ ((p * (1 - p))[:, None] * B) / 60 + 0.01 * np.eye(len(S))
        return armijo(spec, x, S, g, -np.linalg.solve(H, g), 0.6)

    follows(spec, methods.subspace_newton(4), block_step)


def test_a_shift_gives_regularised_subspace_newton():
    spec, lowest = problems.make("StudentT", "none", n=N), []
    spec.parameter, spec.b = 0.1, 3 + spec.b

    def block_step(x, S, g):
        r2, B = (spec.A @ x - spec.b) ** 2, spec.A[:, S]
        H = B.T @ ((2 * (0.1 - r2) / (0.1 + r2) ** 2)[:, None] * B) / 60
        lowest.append(np.linalg.eigvalsh(H)[0])
        shift = 2 * max(0, -lowest[-1]) + np.linalg.norm(g) ** 0.5
        return armijo(spec, x, S, g, -np.linalg.solve(H + shift * np.eye(len(S)), g), 0.5)

    follows(spec, methods.regularized_subspace_newton(4), block_step)
    assert min(lowest) < 0


def measured_order(residuals):
    """The slope of log r[k+1] against log r[k] over the tail that rounding has not reached."""
    tail = np.log(residuals[(residuals < 1e-2) & (residuals > 1e-14)])
    return np.polyfit(tail[:-1], tail[1:], 1)[0]


@pytest.mark.parametrize("theta", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("sampler", [sampling.Full(), sampling.TopK(10)])
def test_the_vanishing_schedule_has_order_one_plus_theta(theta, sampler):
    spec = problems.make("Logistic", m=200, n=N, fraction=0.2)
    method = Method(sampler, curvature.Vanishing(theta=theta), subsolvers.SSN(), steps.UnitStep())
    points, history = iterates(spec, method, 60)
    assert (falls_and_lengths(spec, points)[0] >= -1e-15).all()
    assert measured_order(history["residual"]) == pytest.approx(1 + theta, abs=0.15)


def test_the_safeguard_keeps_the_vanishing_schedule_descending():
    spec, x0, _ = hard()
    method = Method(sampling.Full(), curvature.Vanishing(1e-3, 1e-3), step=steps.UnitStep())
    assert (falls_and_lengths(spec, iterates(spec, method, x0=x0)[0])[0] >= -1e-15).all()
