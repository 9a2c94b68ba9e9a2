"""A first look at the library."""

from __future__ import annotations

import importlib.util
import time

import numpy as np

from .. import LinearModel, Problem, Result, datasets, lambda_max, losses, penalties, solve


def _report(result: Result, seconds: float) -> None:
    print(f"  {result.status} in {result.n_iter} iterations on {result.backend}")
    print(f"  objective {result.objective:.8g}, residual {result.residual:.1e}")
    print(f"  nonzeros {np.count_nonzero(result.x)} of {len(result.x)}, time {seconds:.3f} s")


def _student_t(backend: str) -> bool:
    print("Student-t recovery from 4,096 cosine measurements (Zhu and Qian, section 4.1)")
    data = datasets.student_t_recovery(2048)
    start = time.perf_counter()
    result = solve(data.problem, x0=data.x0, backend=backend)
    _report(result, time.perf_counter() - start)
    found = np.count_nonzero(result.x[data.signal != 0])
    print(f"  found {found} of the signal's {np.count_nonzero(data.signal)} nonzeros")
    return result.converged


def _diabetes(backend: str) -> bool:
    from sklearn.datasets import load_diabetes

    print("\nThe diabetes data of Efron and others, with 15% of the training targets corrupted")
    X, y = load_diabetes(return_X_y=True)
    rng, train = np.random.default_rng(0), np.arange(len(y)) % 3 > 0
    corrupted = y + np.where(rng.random(len(y)) < 0.15, rng.uniform(500, 2000, len(y)), 0)
    converged = True
    for name, loss in (("Lasso", losses.Squared()), ("Student-t", losses.StudentT(nu=120.0**2))):
        start = time.perf_counter()
        model = LinearModel(X[train], corrupted[train], loss, intercept=True)
        lam = 0.1 * lambda_max(Problem(model, penalties.L1(1.0)))
        result = solve(Problem(model, penalties.L1(lam)), backend=backend)
        print(f" {name}")
        _report(result, time.perf_counter() - start)
        errors = X[~train] @ result.x + result.intercept - y[~train]
        print(
            f"  error on clean held-out rows {np.sqrt(np.mean(errors**2)):.1f} (root mean square)"
        )
        converged &= result.converged
    return converged


def demo(backend: str) -> int:
    """Solve the paper's Student-t problem, and a robust fit on real data."""
    converged = _student_t(backend)
    if importlib.util.find_spec("sklearn"):
        converged &= _diabetes(backend)
    else:
        print("\nInstall the extra sbcpn_xp[sklearn] to see a robust fit on real data too.")
    return 0 if converged else 1
