"""Tall tables are solved on their distinct rows, with the same answers."""

import numpy as np
import pandas as pd
import pytest

from sbcpn_xp import estimators
from sbcpn_xp.operators import _repeats
from sbcpn_xp.operators._table import TableMatrix

ROWS = 3000


@pytest.fixture
def data(monkeypatch):
    monkeypatch.setattr(_repeats, "_FEWEST_ROWS", ROWS)
    rng = np.random.default_rng(0)
    codes = rng.integers(0, [20, 3, 2, 2], (ROWS, 4)).T
    X = pd.DataFrame({"a": [f"a{k}" for k in codes[0]], "b": np.array(["u", "v", "w"])[codes[1]]})
    X["x"], offset = 0.5 * codes[2], 0.3 * codes[3]
    y = np.minimum(rng.poisson(np.exp(np.sin(codes[0]) / 2 + X.x - 1 + offset)), 2)
    return X, y, rng.integers(0, 3, ROWS), offset


def test_repeats_are_exactly_the_equal_rows(monkeypatch, data):
    rng = np.random.default_rng(0)
    columns = [rng.integers(0, 30, ROWS, np.int32), rng.integers(0, 9, ROWS) * 2.0**40]
    found = _repeats.repeats_of(columns)
    assert len(found.distinct) == len(set(zip(*columns, strict=True)))
    assert _repeats.repeats_of([*columns, rng.random(ROWS)]) is None
    # Equal hashes may cost merges, but never join different rows.
    monkeypatch.setattr(_repeats, "_hashes", lambda parts: np.zeros(len(parts[0]), np.uint64))
    ordered = [np.sort(columns[0]), np.arange(ROWS) // 50 % 2 * 1.0]
    for given, repeats in (columns, found), (ordered, _repeats.repeats_of(ordered)):
        for column in given:
            np.testing.assert_array_equal(column[repeats.distinct][repeats.inverse], column)


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("SparseRegressor", {"loss": "poisson", "alpha": 1e-3, "standardize": True}),
        ("SparseClassifier", {"loss": "multinomial", "alpha": 1e-3}),
        ("SparseRegressorCV", {"loss": "poisson", "tol": 1e-7}),
        ("SparseClassifierCV", {"loss": "multinomial", "alphas": 4, "tol": 1e-7}),
        ("SparseClassifierCV", {"alphas": 4, "tol": 1e-7, "scoring": "neg_log_loss"}),
    ],
)
def test_fits_pass_over_distinct_rows_and_agree(monkeypatch, data, kind, settings):
    (X, y, weights, offset), heights = data, []

    def fit():
        return getattr(estimators, kind)(**settings).fit(X, y, weights, offset=offset)

    def gram(self, *arguments, original=TableMatrix.gram):
        heights.append(self.shape[0])
        return original(self, *arguments)

    monkeypatch.setattr("sbcpn_xp.operators._table._SMALL", 0)
    monkeypatch.setattr(TableMatrix, "gram", gram)
    merged = fit()
    assert max(heights, default=0) <= 20 * 3 * 2 * 2 * 3
    monkeypatch.setattr(_repeats, "_FEWEST_ROWS", ROWS + 1)
    plain, scores = fit(), getattr(merged, "predict_proba", merged.predict)(X)
    np.testing.assert_allclose(scores, getattr(plain, "predict_proba", plain.predict)(X), atol=1e-5)
    if kind.endswith("CV"):
        np.testing.assert_allclose(merged.cv_losses_, plain.cv_losses_, rtol=1e-6)
