"""The problems whose launches are counted: ``python -m tests.launch_cases`` prints the table."""

import operator

import numpy as np
import scipy.signal

from sbcpn_xp import (
    LinearModel,
    Problem,
    available_backends,
    datasets,
    lambda_max,
    losses,
    penalties,
    solve,
    solve_path,
)

from . import cpu_cuda


def _lasso(model, fraction=0.1):
    return Problem(model, penalties.L1(fraction * lambda_max(Problem(model, penalties.L1(1.0)))))


def _dense(m, n):
    rng, x = np.random.default_rng(0), np.zeros(n)
    A, x[: n // 40] = rng.standard_normal((m, n)), rng.standard_normal(n // 40)
    return A, A @ x + 0.5 * rng.standard_normal(m)


def case(name, shrink=1):
    """A function from a backend's name to the coefficients and the outer iterations."""
    if name == "100-point path":
        A, b = _dense(2000 // shrink, 8000 // shrink)
        m, n = 500 // shrink, 2000 // shrink
        path = _lasso(LinearModel(A[:m, :n], b[:m], losses.Squared(), intercept=True))
        return lambda on: (solve_path(path, min_ratio=0.05, tol=1e-3, backend=on).coefficients, 1)
    if name == "dense lasso":
        problem = _lasso(LinearModel(*_dense(2000 // shrink, 8000 // shrink), losses.Squared()))
    elif name == "sparse logistic":
        data = datasets.unit_row_classification(20_000 // shrink, 50_000 // shrink)
        problem = _lasso(LinearModel(*data, losses.Logistic()))
    else:
        problem = datasets.student_t_recovery(2**14 // shrink).problem
    return lambda on: operator.attrgetter("x", "n_iter")(solve(problem, backend=on))


def _design(kind, m, n, rho, rng):
    if kind == "AR":
        return scipy.signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.standard_normal((m, n)))
    if kind == "equicorrelated":
        own = np.sqrt(1 - rho) * rng.standard_normal((m, n))
        return own + np.sqrt(rho) * rng.standard_normal((m, 1))
    powers = np.indices([round(n**0.25)] * 4).reshape(4, -1).T
    return (rng.uniform(-1, 1, (m, 1, 4)) ** powers).prod(axis=2)


def hard_problem(kind, m, n, rho, loss, groups, fraction, intercept):
    """Correlated columns, monomials or text, under an L1 norm or with groups."""
    rng = np.random.default_rng(0)
    if kind == "text":
        A, b = datasets.unit_row_classification(m, n)
    else:
        A, k = _design(kind, m, n, rho, rng), min(m, n) // 10
        z = A[:, rng.choice(n, k, replace=False)] @ rng.standard_normal(k)
        noise = rng.standard_t(3, m) if loss == "Student-t" else rng.standard_normal(m)
        b = z / z.std() + 0.3 * noise
        b = np.sign(b) if loss == "logistic" else b
    model = LinearModel(A, b, _LOSSES[loss], intercept=intercept)
    if groups is None:
        return _lasso(model, fraction)
    if groups == "uneven":
        groups = np.unique(np.sort(rng.integers(0, n // 6, n)), return_inverse=True)[1]
    largest = lambda_max(Problem(model, penalties.GroupL2(1.0, groups)))
    return Problem(model, penalties.GroupL2(fraction * largest, groups))


_LOSSES = {
    "squared": losses.Squared(),
    "logistic": losses.Logistic(),
    "Student-t": losses.StudentT(1.0),
}

# The arguments of ``hard_problem``, and the launches and syncs of release 0.2.
HARD = {
    ("AR", 414, 3833, 0.9, "squared", None, 0.05, False): (5239, 462),
    ("AR", 414, 3833, 0.6, "squared", None, 0.01, True): (6561, 552),
    ("equicorrelated", 2000, 200, 0.8, "logistic", None, 0.01, False): (5752, 479),
    ("monomials", 150, 1296, None, "squared", None, 1e-3, False): (6055, 515),
    ("AR", 400, 2000, 0.7, "logistic", "uneven", 0.1, True): (11814, 329),
    ("AR", 400, 2000, 0.5, "Student-t", 5, 0.15, False): (13684, 327),
    ("equicorrelated", 2000, 300, 0.5, "Student-t", "uneven", 0.03, True): (7797, 210),
    ("text", 3000, 6000, None, "squared", 5, 0.1, False): (3540, 75),
}

# The launches and syncs of release 0.1.
RELEASED = {
    "dense lasso": (1822, 106),
    "sparse logistic": (2098, 127),
    "DCT Student-t": (5709, 191),
    "100-point path": (59766, 4788),
}

if __name__ == "__main__":
    cpu_cuda.install()
    available_backends()  # It runs a kernel, once.
    runs = {name: case(name) for name in RELEASED}
    runs |= {c: lambda on, c=c: solve(hard_problem(*c), backend=on) for c in HARD}
    for name, run in runs.items():
        with cpu_cuda.meter.counting() as counts:
            run("cupy")
        print(f"| {name} | {counts.launches} | {counts.syncs} | {1e3 * counts.floor:.1f} |")
