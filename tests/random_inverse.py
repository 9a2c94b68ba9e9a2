"""Random inverse problems, real and complex, and random badly scaled functions.

Answers are judged by their optimality conditions in plain NumPy, with no real pairs.
"""

import warnings
from types import SimpleNamespace

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from sbcpn_xp import (
    ConvergenceWarning,
    LinearModel,
    Problem,
    SmoothFunction,
    lambda_max,
    losses,
    penalties,
    solve,
)

# Each loss of a modulus r, and its derivative over r.
LOSSES = {
    "squared": (losses.Squared(), lambda r: r * r / 2, np.ones_like),
    "huber": (
        losses.Huber(1.0),
        lambda r: np.where(r < 1, r * r / 2, r - 0.5),
        lambda r: 1 / np.maximum(r, 1),
    ),
    "student": (losses.StudentT(2.0), lambda r: np.log1p(r * r / 2), lambda r: 2 / (2 + r * r)),
}


def _normal(rng, is_complex, *shape):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)


def _matrix(rng, d):
    m, n = d.m, d.n
    if d.design == "blur":
        A = np.exp(-0.5 * ((np.linspace(0, n, m)[:, None] - np.arange(n)) / 1.5) ** 2)
        return A * np.exp(0.3j * np.arange(n)) if d.complex_A else A
    if d.design == "orthonormal":
        return np.linalg.qr(_normal(rng, d.complex_A, max(m, n), max(m, n)))[0][:m, :n]
    A = _normal(rng, d.complex_A, m, n) / np.sqrt(m)
    if d.design == "uneven":
        return A * 10 ** rng.uniform(-2, 2, n)
    return A * (rng.random((m, n)) < 0.2) * (rng.random(n) < 0.9) if d.design == "sparse" else A


def drawn(seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    d = SimpleNamespace(seed=seed, method="default", m=pick(8, 40, 150), n=pick(6, 36, 120))
    d.design = pick("gaussian", "blur", "orthonormal", "uneven", "sparse")
    d.complex_A, d.complex_b = pick((0, 0), (0, 0), (1, 1), (1, 1), (1, 0), (0, 1))
    is_complex = d.complex_A or d.complex_b
    d.store = pick("dense", "sparse", "operator", "undeclared") if is_complex else "operator"
    d.loss, d.penalty = pick("squared", "squared", *LOSSES), pick("l1", "l1", "net", "groups", "l2")
    d.positive = not is_complex and d.penalty in ("l1", "groups") and pick(True, False)
    d.intercept, d.ridge = pick((False, 0.0), (False, 0.0), (True, 0.0), (False, 0.01))
    d.weighted, d.offset, d.start = pick(0, 0, 1), pick(0, 0, 1), pick(0, 0, 1)
    d.reduction, d.fraction = pick("sum", "mean"), pick(0.5, 0.1, 0.01)
    return d


def stored(A, store):
    if store in ("dense", "sparse"):
        return A if store == "dense" else scipy.sparse.csr_array(A)
    dtype = A.dtype if store == "operator" else float
    return LinearOperator(A.shape, lambda x: A @ x, lambda u: A.conj().T @ u, dtype=dtype)


def _penalty(d, lam, weights):
    return {
        "l1": lambda: penalties.L1(lam, weights, d.positive),
        "net": lambda: penalties.ElasticNet(lam, 0.5, weights),
        "groups": lambda: penalties.GroupL2(lam, 3, weights, positive=d.positive),
        "l2": lambda: penalties.SquaredL2(lam),
    }[d.penalty]()


def violations(x, gradient, radii, size, positive):
    """Each group's distance from minus the gradient to the subdifferential of its norm."""
    if positive:
        assert (x >= 0).all()
        gradient = np.where(x > 0, gradient, np.minimum(gradient, 0))
    x, gradient = x.reshape(-1, size), gradient.reshape(-1, size)
    norms = np.linalg.norm(x, axis=1)
    inside = gradient + x * (radii / np.where(norms > 0, norms, 1))[:, None]
    at_zero = np.maximum(np.linalg.norm(gradient, axis=1) - radii, 0)
    return np.where(norms > 0, np.linalg.norm(inside, axis=1), at_zero)


def check_inverse(d):
    rng, is_complex = np.random.default_rng([d.seed, 1]), d.complex_A or d.complex_b
    A, (loss, value, weight) = _matrix(rng, d), LOSSES[d.loss]
    truth = _normal(rng, is_complex, d.n) * (rng.random(d.n) < 0.2) / np.abs(A).max()
    b = A @ truth + 0.3 * _normal(rng, is_complex, d.m) + d.intercept
    b = b if d.complex_b else b.real
    w = rng.integers(0, 4, d.m) + (np.arange(d.m) < 4) if d.weighted else None
    offset = _normal(rng, is_complex, d.m) if d.offset else None
    settings = {"intercept": d.intercept, "ridge": d.ridge, "reduction": d.reduction}
    model = LinearModel(stored(A, d.store), b, loss, weights=w, offset=offset, **settings)
    size = 3 if d.penalty == "groups" else 1
    factors = rng.uniform(0.5, 2, d.n // size) if d.weighted and d.penalty != "l2" else None
    top = 0.1 if d.penalty == "l2" else lambda_max(Problem(model, _penalty(d, 1.0, factors)))
    lam = d.fraction * (top or 1.0)
    x0 = _normal(rng, is_complex, d.n) / np.abs(A).max() if d.start else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = solve(Problem(model, _penalty(d, lam, factors)), x0=x0, max_time=20)

    x, w = result.x, np.ones(d.m) if w is None else w
    assert x.shape == (d.n,) and np.iscomplexobj(x) == bool(is_complex and (A.any() or d.complex_b))
    w = w / w.sum() if d.reduction == "mean" else w
    r = A @ x + result.intercept + (0 if offset is None else offset) - b
    strengths = lam * (np.ones(d.n // size) if factors is None else factors)
    l1_ratio = {"net": 0.5, "l2": 0.0}.get(d.penalty, 1.0)
    ridges = d.ridge + (1 - l1_ratio) * strengths.repeat(size)
    norms = np.linalg.norm(x.reshape(-1, size), axis=1)
    objective = w @ value(abs(r)) + l1_ratio * strengths @ norms + ridges @ abs(x) ** 2 / 2
    assert np.isclose(result.objective, objective, rtol=1e-9, atol=1e-12)
    if result.converged:
        derivatives = w * weight(abs(r)) * r
        gradient = A.conj().T @ derivatives + ridges * x
        left = violations(x, gradient, l1_ratio * strengths, size, d.positive)
        scale = strengths if l1_ratio else (abs(A).T @ abs(derivatives)).max()
        assert (left <= 1e-5 * scale + 1e-13).all(), (left / scale).max()
        assert not d.intercept or abs(derivatives.sum()) <= 1e-5 * abs(derivatives).sum() + 1e-13
    return result


def check_function(seed):
    """A function with a known minimiser, whose coordinates have units from 1e-6 to 1e6."""
    rng = np.random.default_rng(seed)
    n, kind = rng.choice([2, 5, 12, 40, 150]), rng.integers(3)
    units = 10 ** rng.uniform(-1, 1, n) ** rng.choice([1, 3])
    units = units ** rng.choice([0, 2, 6])
    best = rng.uniform(0.5, 2, n) * rng.choice([-1, 1], n) * (rng.random(n) < 0.9)
    B, height = rng.standard_normal((3 * n, n)) / np.sqrt(n), 10 ** rng.uniform(-6, 6)
    floor = rng.choice([0.0, 10.0])
    value, derivative = (
        (lambda r: r * r / 2, lambda r: r),
        (lambda r: np.hypot(1, r) - 1, lambda r: r / np.hypot(1, r)),
        (lambda r: np.expm1(r) - r, np.expm1),
    )[kind]
    f = SmoothFunction(
        int(n),
        lambda x: height * (floor + value(B @ (x / units - best)).sum()),
        lambda x: height * (derivative(B @ (x / units - best)) @ B) / units,
    )
    x0 = None if rng.random() < 0.3 else units * (best + rng.standard_normal(n))
    box = penalties.Box(-5 * units, 5 * units) if rng.random() < 0.3 else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = solve(Problem(f, box), x0=x0, max_time=20)
    assert not result.converged or np.allclose(result.x / units, best, rtol=0, atol=1e-4)
    return result
