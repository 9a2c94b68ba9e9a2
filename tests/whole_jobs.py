"""Whole cross-validations on the test bed: ``python -m tests.whole_jobs`` prints their counts."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.special import expit, softmax

from sbcpn_xp import available_backends
from sbcpn_xp.estimators import SparseClassifierCV, SparseCoxCV, SparseRegressorCV

from . import cpu_cuda
from .cpu_cuda import host_arrays

REGRESSIONS = (
    *("squared", "poisson", "gamma", "tweedie", "binomial", "negative_binomial", "quantile"),
    *("huber", "student_t", "tukey", "biweight", "geman_mcclure"),
)
CLASSIFIERS = (
    *("logistic", "squared_hinge", "multinomial"),
    *("squared labels", "biweight labels", "geman_mcclure labels"),
)
LOSSES = (*REGRESSIONS, *CLASSIFIERS, "cox", "outputs")
TABLES = "dense", "correlated", "sparse", "frame"


def _targets(loss, z, rng):
    """``z`` has three columns of linear predictors."""
    m, first = len(z), z[:, 0]
    if loss in ("poisson", "tweedie", "negative_binomial"):
        return 1.0 * rng.poisson(np.exp(first / 2) * rng.gamma(4, 1 / 4, m))
    if loss == "gamma":
        return np.exp(first / 2) * rng.gamma(4, 1 / 4, m)
    if loss == "multinomial":
        return (rng.random((m, 1)) > softmax(z, axis=1).cumsum(axis=1)).sum(axis=1)
    if loss in ("binomial", *CLASSIFIERS):
        return 1.0 * (rng.random(m) < expit(first))
    if loss == "cox":
        return np.column_stack([rng.exponential(np.exp(-first / 2)), rng.random(m) < 0.7])
    if loss == "outputs":
        return z + rng.standard_normal(z.shape)
    return first + rng.standard_normal(m) + 20 * (loss != "squared") * (rng.random(m) < 0.05)


def data(loss, table, m, n, copies=1):
    """Each row comes ``copies`` times, a little apart, so that more rows pose the same problem."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((m, n))
    if table == "correlated":
        X = 0.3 * X + rng.standard_normal((m, 1))
    if table == "sparse":
        X *= 2 * (rng.random((m, n)) < np.linspace(0.1, 0.6, n))
    codes = rng.integers(12, size=m)
    z = X[:, :4] @ rng.uniform(-1, 1, (4, 3)) + (table == "frame") * (codes % 2)[:, None]
    y, X = _targets(loss, z, rng).repeat(copies, axis=0), X.repeat(copies, axis=0)
    X *= 1 + 1e-6 * rng.standard_normal(X.shape)
    if table == "frame":
        X = (
            pd.DataFrame(X)
            .add_prefix("x")
            .assign(kind=np.char.add("k", codes.astype(str)).repeat(copies))
        )
    return scipy.sparse.csr_array(X) if table == "sparse" else X, y


def estimator(loss, **settings):
    if loss == "cox":
        return SparseCoxCV(**settings)
    if loss == "outputs":
        return SparseRegressorCV(penalty="row_l2", **settings)
    kind = SparseClassifierCV if loss in CLASSIFIERS else SparseRegressorCV
    return kind(loss.removesuffix(" labels"), **settings)


class Work(NamedTuple):
    launches: int
    syncs: int
    downloaded: int
    uploaded: int
    # The bytes of NumPy's new arrays that have at least a byte for each row.
    on_host: int


def work(fit, X, y):
    with cpu_cuda.meter.counting() as counts, host_arrays.counting(len(y)) as made:
        fit.fit(X, y)
    return Work(counts.launches, counts.syncs, counts.downloaded, counts.uploaded, made.total())


# The bed is slow at coupled losses, so they have a short grid, and a logistic job beside them.
SHORT = {"alphas": 6, "min_ratio": 0.1, "cv": 3}
COUNTED = (
    *((loss, "dense", {}) for loss in ("squared", "logistic", "tukey", "quantile")),
    ("poisson", "frame", {}),
    ("logistic", "sparse", {}),
    *((loss, "dense", SHORT) for loss in ("logistic", "cox", "multinomial")),
)

if __name__ == "__main__":
    cpu_cuda.install()
    available_backends()  # It runs a kernel, once.
    warnings.simplefilter("ignore")
    for loss, table, settings in COUNTED:
        done = work(estimator(loss, backend="cupy", **settings), *data(loss, table, 2000, 60))
        figures = done.launches, done.syncs, round(done.downloaded / 1000)
        print(f"| {loss}, {table} {settings or ''} |", *(f"{v:,} |" for v in figures), flush=True)
