"""The problems whose launches are counted: ``python -m tests.launch_cases`` prints the table."""

import operator

import numpy as np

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
    for name in RELEASED:
        with cpu_cuda.meter.counting() as counts:
            case(name)("cupy")
        print(f"| {name} | {counts.launches} | {counts.syncs} | {1e3 * counts.floor:.1f} |")
