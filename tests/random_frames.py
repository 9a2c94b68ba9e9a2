"""Random raw frames with wild units and shifts, and what the estimators must make of them."""

import warnings

import numpy as np
import pandas as pd

from sbcpn_xp import ConvergenceWarning, estimators

from . import judges, problems

KINDS = {
    "Squared": ("SparseRegressor", "squared"),
    "Poisson": ("SparseRegressor", "poisson"),
    "Gamma": ("SparseRegressor", "gamma"),
    "Binomial": ("SparseRegressor", "binomial"),
    "NegativeBinomial": ("SparseRegressor", "negative_binomial"),
    "Logistic": ("SparseClassifier", "logistic"),
    "Multinomial": ("SparseClassifier", "multinomial"),
    **dict.fromkeys(["Cox", *problems.INTERVALS], ("SparseCox", None)),
}
PENALTIES = {
    "l1": ("L1", {}),
    "elastic_net": ("ElasticNet", {"l1_ratio": 0.5}),
    "l2": ("SquaredL2", {}),
}


def check_frame(seed):
    """A fit to the raw frame, with or without CV, solves the problem of the standardised one."""
    rng = np.random.default_rng([seed, 3])
    m, n, family = rng.choice([30, 80, 200]), rng.choice([2, 8, 40]), rng.choice(list(KINDS))
    numbers = rng.standard_normal((m, n)) + rng.choice([0, 1]) * rng.standard_normal((m, 1))
    shifts = rng.choice([0, 1, 1e3, 1e5], n) * rng.standard_normal(n)
    frame = pd.DataFrame((numbers + shifts) * 10 ** rng.uniform(-6, 6, n)).add_prefix("x")
    levels = rng.permutation(np.arange(m) % 3)
    raw = np.c_[frame, np.eye(3)[levels]]
    frame["kind"] = np.array(["a", "b", "c"])[levels]
    weights = rng.uniform(0.2, 3, m) if rng.random() < 0.5 else np.ones(m)
    means = np.average(raw, axis=0, weights=weights)
    spreads = np.sqrt(np.average((raw - means) ** 2, axis=0, weights=weights))
    A = (raw - means) / spreads
    z = A @ (rng.standard_normal((n + 3, 3)) * (rng.random((n + 3, 1)) < 0.3))
    if family in ("Cox", "Multinomial", *problems.INTERVALS):
        spec = problems.joint(family, A, z, rng, weights=weights, intercept=True)
    else:
        b = problems.targets(family, z[:, 0], rng)
        spec = problems.Spec(A, b, str(family), weights=weights, intercept=True)
    (name, loss), penalty = KINDS[family], rng.choice(list(PENALTIES))
    options = {"penalty": str(penalty), "standardize": True} | ({"loss": loss} if loss else {})
    is_cv = rng.random() < 0.3
    options |= {"cv": 3, "alphas": 15} if is_cv else {"alpha": 10 ** rng.uniform(-3, -0.5)}
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("error", ConvergenceWarning)
        fit = getattr(estimators, name + "CV" * is_cv)(**options)
        if "strata" in family:
            fit.fit(frame, spec.b[:, :3], weights, strata=spec.b[:, 3].astype(str))
        else:
            fit.fit(frame, spec.b, weights)
    if family == "NegativeBinomial":
        spec.loss, spec.parameter = family if fit.dispersion_ else "Poisson", fit.dispersion_
    spec.penalty, settings = PENALTIES[penalty]
    spec.settings = settings | {"lam": fit.alpha_ if is_cv else fit.alpha}
    coefficients = np.atleast_2d(fit.coef_)
    x = (coefficients * spreads).T.reshape(spec.shape)
    c = (getattr(fit, "intercept_", 0.0) + coefficients @ means) * spec.intercept
    c = c if family == "Multinomial" else float(c[0])
    objective = spec.objective(x, c)
    assert objective - judges.least_objective(spec, x, c) <= 1e-7 * (1 + abs(objective)), (
        "not least"
    )
