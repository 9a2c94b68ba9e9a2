"""The other solvers. Each takes a case, stores it as it prefers, and returns ``run(tol) -> x``."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse as sp

from .judge import Case

Run = Callable[[float], Any]
MANY = 10**6


def _groups(case: Case) -> list[list[int]]:
    n = case.A.shape[1]
    return [list(range(j, min(j + case.group, n))) for j in range(0, n, case.group)]


def celer(case: Case) -> Run:
    import celer

    options = {"alpha": case.lam, "fit_intercept": False, "max_iter": 1000}
    if case.group == 1:
        return lambda tol: celer.Lasso(tol=tol, **options).fit(case.A, case.b).coef_
    groups = _groups(case)
    return lambda tol: celer.GroupLasso(groups, tol=tol, **options).fit(case.A, case.b).coef_


def scikit_learn(case: Case) -> Run:
    from sklearn.linear_model import Lasso

    options = {"fit_intercept": False, "max_iter": MANY, "copy_X": False}
    return lambda tol: Lasso(case.lam, tol=tol, **options).fit(case.A, case.b).coef_


def liblinear(case: Case) -> Run:
    from sklearn.linear_model import LogisticRegression

    A = case.A.tocsr() if sp.issparse(case.A) else np.ascontiguousarray(case.A)
    options = {"l1_ratio": 1, "solver": "liblinear", "fit_intercept": False, "max_iter": MANY}
    options |= {"C": case.scale / case.lam, "random_state": 0}
    return lambda tol: LogisticRegression(tol=tol, **options).fit(A, case.b).coef_[0]


def skglm(case: Case) -> Run:
    from skglm import datafits, penalties, solvers
    from skglm.utils.data import grp_converter

    from .skglm_datafits import KnownGroups, StudentT

    pointers = members = constants = None
    if case.group > 1:
        members, pointers = grp_converter(_groups(case), case.A.shape[1])
        grams = ((part.T @ part).toarray() for part in (case.A[:, g] for g in _groups(case)))
        constants = case.scale * np.array([np.linalg.eigvalsh(gram)[-1] for gram in grams])

    def run(tol: float) -> Any:
        options = {"tol": tol * case.lam, "fit_intercept": False, "max_iter": 1000}
        penalty = penalties.L1(case.lam)
        if case.group > 1:
            datafit, solver = KnownGroups(pointers, members, constants), solvers.GroupBCD
            weights = np.ones(len(pointers) - 1)
            penalty = penalties.WeightedGroupL2(case.lam, weights, pointers, members)
        elif case.loss == "logistic":
            datafit, solver = datafits.Logistic(), solvers.ProxNewton
        else:
            datafit = datafits.Quadratic() if case.loss == "squared" else StudentT(case.nu)
            solver = solvers.AndersonCD
        return solver(**options).solve(case.A, case.b, datafit, penalty)[0]

    return run


def _start(case: Case) -> Any:
    return np.zeros(case.A.shape[1]) if case.x0 is None else case.x0


def _smooth(case: Case) -> Callable[[Any], tuple[float, Any]]:
    A, At = case.A, case.A.T

    def value_and_gradient(x: Any) -> tuple[float, Any]:
        z = A @ x
        value = case.loss_value(z) + case.ridge / 2 * (x @ x)
        return value, At @ case.loss_slope(z) + case.ridge * x

    return value_and_gradient


def trust_ncg(case: Case) -> Run:
    """SciPy's trust-region Newton-CG, for the Geman-McClure loss."""
    A, At = case.A, case.A.T

    def run(tol: float) -> Any:
        last: dict[str, Any] = {"x": None}

        def hessian_product(x: Any, v: Any) -> Any:
            if not np.array_equal(x, last["x"]):
                r2 = (A @ x - case.b) ** 2
                last.update(x=x.copy(), d=case.scale * 16 * (4 - 3 * r2) / (r2 + 4) ** 3)
            return At @ (last["d"] * (A @ v)) + case.ridge * v

        options = {"jac": True, "hessp": hessian_product, "options": {"gtol": tol}}
        return scipy.optimize.minimize(_smooth(case), _start(case), method="trust-ncg", **options).x

    return run


def l_bfgs_b(case: Case) -> Run:
    """SciPy's L-BFGS-B; with an L1 penalty, on the split ``x = x+ - x-``."""
    smooth, n, x0 = _smooth(case), case.A.shape[1], _start(case)

    def split(w: Any) -> tuple[float, Any]:
        value, g = smooth(w[:n] - w[n:])
        return value + case.lam * w.sum(), np.concatenate([case.lam + g, case.lam - g])

    def run(tol: float) -> Any:
        limits = {"gtol": tol, "ftol": 0, "maxiter": MANY, "maxfun": MANY}
        options = {"jac": True, "method": "L-BFGS-B", "options": limits}
        if not case.lam:
            return scipy.optimize.minimize(smooth, x0, **options).x
        w0 = np.maximum(np.concatenate([x0, -x0]), 0)
        w = scipy.optimize.minimize(split, w0, bounds=scipy.optimize.Bounds(0), **options).x
        return w[:n] - w[n:]

    return run


def fista(case: Case) -> Run:
    """FISTA with gradient restarts and an adaptive step: two products an iteration.

    It stops on the judge's own test, so it runs no longer than it must.
    """
    A, At = case.A, case.A.T

    def run(_tol: float) -> Any:
        x = y = _start(case)
        zx = zy = A @ x
        t, L = 1.0, 1e-6
        for k in range(MANY):
            u = case.loss_slope(zy)
            g = At @ u
            L *= 0.95
            while True:
                new = case.prox(y - g / L, 1 / L)
                z, s = A @ new, new - y
                # Slopes, unlike values, still resolve the curvature near the solution.
                curvature = (case.loss_slope(z) - u) @ (z - zy) / max(s @ s, 1e-300)
                if curvature <= L:
                    break
                L = max(1.5 * L, curvature)
            if k % 10 == 9 and case.error(new, At @ case.loss_slope(z)) <= 1:
                break
            move = new - x
            t = 1.0 if s @ move < 0 else t
            t, previous = (1 + np.sqrt(1 + 4 * t * t)) / 2, t
            beta = (previous - 1) / t
            y, zy, x, zx = new + beta * move, z + beta * (z - zx), new, z
        return new

    return run


def _without_empty_groups(peer: Callable[[Case], Run]) -> Callable[[Case], Run]:
    """skglm divides by an empty group's norm, so both peers get the data without them, free."""

    def prepare(case: Case) -> Run:
        if case.group == 1:
            return peer(case)
        filled = case.norms(np.diff(case.A.indptr).astype(float)) > 0
        kept = filled.repeat(case.group)[: case.A.shape[1]]
        inner = peer(dataclasses.replace(case, A=case.A[:, kept]))

        def run(tol: float) -> Any:
            x = np.zeros(len(kept))
            x[kept] = inner(tol)
            return x

        return run

    return prepare


PEERS: dict[str, Callable[[Case], Run]] = {
    "celer": _without_empty_groups(celer),
    "skglm": _without_empty_groups(skglm),
    "scikit-learn": scikit_learn,
    "liblinear": liblinear,
    "trust-ncg": trust_ncg,
    "l-bfgs-b": l_bfgs_b,
    "fista": fista,
}
