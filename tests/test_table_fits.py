"""Estimators on frames that stay tables, against the same fits of the one-hot matrix."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from sbcpn_xp import estimators
from sbcpn_xp.operators._table import TableMatrix

FITS = {
    "poisson": ("SparseRegressor", {"loss": "poisson", "alpha": 0.01, "standardize": True}),
    "tukey": ("SparseRegressor", {"loss": "tukey", "alpha": 0.01}),
    "lasso CV": ("SparseRegressorCV", {"alphas": [0.1, 0.01, 0.001], "cv": 3, "tol": 1e-8}),
    "classes": ("SparseClassifier", {"loss": "multinomial", "alpha": 0.01}),
    "cox": ("SparseCox", {"alpha": 0.01}),
}


def data(name, rows=1600, dtype="float64"):
    rng = np.random.default_rng(0)
    codes = rng.integers(0, [40, 3, 2], (rows, 3)).T
    X = pd.DataFrame({f"c{j}": [f"level {k}" for k in row] for j, row in enumerate(codes)})
    X.insert(1, "x", rng.normal(3, 1, rows).astype(dtype))
    z = np.sin(codes[0]) + X.x.to_numpy() / 2 - codes[1] / 2 + rng.standard_normal(rows) / 2
    targets = {"poisson": np.floor(np.exp(z)), "classes": np.digitize(z, [0.5, 1.5])}
    return X, (targets | {"cox": np.c_[np.exp(-z), codes[2]]}).get(name, z)


@pytest.mark.filterwarnings("ignore:The best alpha")
@pytest.mark.parametrize("name", FITS)
def test_a_frame_is_fitted_as_codes_with_the_same_answer(monkeypatch, sparse_place, name):
    (X, y), (kind, settings), places = data(name), FITS[name], set()

    def rmatvec(self, u, original=TableMatrix.rmatvec):
        places.add(self.backend.name)
        return original(self, u)

    monkeypatch.setattr(TableMatrix, "rmatvec", rmatvec)
    backend, kind = sparse_place.backend().name, getattr(estimators, kind)
    fit = kind(**settings, backend=backend).fit(X, y)
    assert backend in places
    plain = kind(**settings).fit(A := fit.encode(X), y)
    gaps = fit._scores(X) - plain._scores(A)
    if name == "cox":
        # A shift of all 40 levels changes neither the loss nor, within a range, the penalty.
        assert np.abs(fit.coef_).sum() == pytest.approx(np.abs(plain.coef_).sum(), rel=1e-6)
        gaps -= gaps.mean()
    np.testing.assert_allclose(gaps, 0, atol=1e-4)


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
def test_float32_frames_stay_float32_unless_tol_needs_more(library):
    X, y = data("poisson", 50_000, "float32")
    X = library(X)
    short, exact = (
        estimators.SparseRegressor("poisson", alpha=1e-3, tol=tol).fit(X, y) for tol in (None, 1e-9)
    )
    assert short.converged_ and exact.converged_ and exact.coef_.dtype == np.float64
    assert short.coef_.dtype == short.predict(X).dtype == short.encode(X[:9]).dtype == np.float32
    np.testing.assert_allclose(short.predict(X), exact.predict(X), rtol=1e-3)


def test_a_cv_on_a_device_makes_no_product_with_the_hosts_copy(monkeypatch, cuda):
    (X, y), places = data("lasso CV"), set()
    for name in "matvec", "rmatvec", "deviations":

        def spied(self, *arguments, original=getattr(TableMatrix, name)):  # noqa: B008
            places.add(self.backend.name)
            return original(self, *arguments)

        monkeypatch.setattr(TableMatrix, name, spied)
    # Encoding the frame counts its levels on the host.
    monkeypatch.setattr("sbcpn_xp.estimators._encoding.Encoding.learn_frequencies", lambda *_: None)
    estimators.SparseRegressorCV(cv=3, backend="cupy").fit(X, y)
    assert places == {"cupy"}
