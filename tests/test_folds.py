"""Folds of tall data share their Gram matrices and their passes, and stay certified."""

import collections

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import KFold, ShuffleSplit, TimeSeriesSplit

from sbcpn_xp import LinearModel, Problem, losses, penalties
from sbcpn_xp._backend import HostBackend
from sbcpn_xp._path import ProblemBatch
from sbcpn_xp._path.gram_check import GramCheck
from sbcpn_xp._path.partition import Partition
from sbcpn_xp._path.solvers.newton import outer
from sbcpn_xp._solver import setup
from sbcpn_xp.estimators import SparseClassifierCV, SparseRegressorCV
from sbcpn_xp.operators._base import StoredMatrix
from sbcpn_xp.operators._dense import DenseMatrix
from sbcpn_xp.operators._table import TableMatrix

FOLDS = KFold(5, shuffle=True, random_state=0)


def tall(m, n):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((m, n)) + 0.7 * rng.standard_normal((m, 1)) + 2
    z = (X[:, :6] - 2) @ [1, -1, 0.5, -0.5, 0.2, 0.1]
    return X, z + rng.standard_normal(m), np.sign(z + rng.logistic(size=m))


def fold_weights(m, splitter=FOLDS):
    rows = [np.bincount(train, minlength=m) for train, _ in splitter.split(np.empty(m))]
    weights = np.array(rows) * np.random.default_rng(1).integers(4, size=m)
    return weights / weights.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("splitter", [FOLDS, TimeSeriesSplit(3), ShuffleSplit(3, random_state=0)])
@pytest.mark.parametrize("centred", [False, True])
def test_pooled_gram_matrices_are_each_folds_own(place, splitter, centred):
    X, weights, backend = tall(300, 7)[0], fold_weights(300, splitter), place.backend()
    X[np.flatnonzero((weights[0] == 0) & (weights[-1] > 0))[0], 0] = 1e12
    with backend.running():
        matrix = DenseMatrix(backend.asarray(X), backend)
        grams, means = Partition.of(weights).grams(matrix, backend.asarray(weights), centred)
    np.testing.assert_allclose(place.host(means), weights @ X, rtol=1e-12)
    B = X - centred * (weights[0] @ X)
    np.testing.assert_allclose(place.host(grams)[0], (B.T * weights[0]) @ B, rtol=1e-10)


def test_weights_that_are_no_folds_have_no_partition():
    assert Partition.of(np.random.default_rng(0).random((3, 100))) is None
    assert Partition.of(fold_weights(2000, ShuffleSplit(10, test_size=0.5))) is None


def folds_batch(X, y, loss, penalty, weights, tol=1e-6, **model):
    problem = Problem(LinearModel(X, y, loss, **model), penalty)
    options = setup.checked_options(None, tol, None, None, None, 0, None)
    return ProblemBatch(problem, HostBackend(), options, 0.0, weights=weights)


def assert_kkt(batch, X, derivative, weights, lams, tol, intercept=True, offset=0.0):
    """For the L1 norm, by plain NumPy. The path is taken in two calls."""
    seen = 0
    for part in np.array_split(lams, 2):
        for found in batch.solve(part):
            x, lam = found.coefficients(), part[found.positions, None]
            z = x @ X.T + found.intercepts[:, None] + offset
            rows, sizes = np.arange(0, len(X), 7), 1e-13 * (1 + abs(x) @ abs(X).max(axis=0)).max()
            np.testing.assert_allclose(
                found.predictions_of(slice(0, 2), rows), z[:2, rows], 0, sizes
            )
            slopes = weights[found.problems] * derivative(z)
            g = slopes @ (X - intercept * X.mean(axis=0))
            violations = np.where(x == 0, abs(g) - lam, abs(g + lam * np.sign(x)))
            assert (violations <= 1.01 * tol * lam).all() and found.status == "converged"
            assert not intercept or abs(slopes.sum(axis=1)).max() < tol
            seen += len(x)
    assert seen == len(weights) * len(lams)


@pytest.fixture
def gram_checks(monkeypatch):
    """For each check by Gram matrices, whether all points passed."""
    passed, init = [], GramCheck.__init__
    monkeypatch.setattr(
        GramCheck, "__init__", lambda s, *a: init(s, *a) or passed.append(s.passed.all())
    )
    return passed


@pytest.mark.parametrize("intercept", [False, True])
def test_points_certified_by_gram_matrices_pass_on_the_data(intercept, gram_checks):
    (X, y, _), weights, offset = tall(4000, 60), fold_weights(4000), np.linspace(0, 1, 4000)
    model = {"intercept": intercept, "offset": offset}
    batch = folds_batch(X, y, losses.Squared(), penalties.L1(1.0), weights, 1e-5, **model)
    assert_kkt(batch, X, lambda z: z - y, weights, np.geomspace(1, 1e-3, 20), 1e-5, **model)
    assert gram_checks and all(gram_checks)


def test_where_gram_matrices_cancel_the_data_certifies(gram_checks):
    (X, y, _), weights = tall(4000, 60), fold_weights(4000)
    y = y + 1e7 * X[:, 9]
    batch = folds_batch(X, y, losses.Squared(), penalties.L1(1.0), weights, 1e-4, intercept=True)
    assert_kkt(batch, X, lambda z: z - y, weights, np.geomspace(1e7, 0.01, 40), 1e-4)
    assert gram_checks.count(False) == 1 and not gram_checks[-1]


@pytest.mark.parametrize("signal", [1, 30])
def test_logistic_folds_that_share_hessians_are_optimal(signal):
    X, weights, rng = tall(8000, 60)[0], fold_weights(8000), np.random.default_rng(2)
    b = np.sign(signal * (X[:, 0] - X[:, 1]) + rng.logistic(size=8000))
    batch = folds_batch(X, b, losses.Logistic(), penalties.L1(1.0), weights, intercept=True)
    assert len(batch.batches) == 1
    lams = np.geomspace(0.2, 1e-4, 30)
    assert_kkt(batch, X, lambda z: -b * (1 - np.tanh(b * z / 2)) / 2, weights, lams, 1e-6)


@pytest.mark.parametrize("intercept", [False, True])
def test_interpolated_gradients_save_products_and_stay_optimal(intercept, work, monkeypatch):
    X, weights, rng = tall(8000, 60)[0], fold_weights(8000), np.random.default_rng(2)
    b, vectors = np.sign(X[:, 0] - X[:, 1] + rng.logistic(size=8000)), []
    monkeypatch.setattr(outer, "_predicts", lambda _: True)  # As it is for far more rows.
    for fewest in (outer.FEWEST_LAMS, np.inf):
        monkeypatch.setattr(outer, "FEWEST_LAMS", fewest)
        batch = folds_batch(
            X, b, losses.Logistic(), penalties.L1(1.0), weights, 1e-3, intercept=intercept
        )
        lams, before = np.geomspace(0.2, 1e-3, 80), work(*X.shape)[1]
        with HostBackend().running():
            assert_kkt(batch, X, lambda z: -b / (1 + np.exp(b * z)), weights, lams, 1e-3, intercept)
        vectors.append(work(*X.shape)[1] - before)
    assert vectors[0] < 0.9 * vectors[1], vectors


@pytest.mark.parametrize("penalty", ["l1", "l2", "elastic_net", "group_l2", "mcp"])
def test_sharing_changes_no_held_out_loss(penalty, monkeypatch):
    X, y, _ = tall(3000, 48)
    groups = {"groups": 4} if penalty == "group_l2" else {}
    cv = SparseRegressorCV(penalty=penalty, cv=FOLDS, tol=1e-6, standardize=True, **groups)
    shared = cv.fit(X, y).cv_losses_
    monkeypatch.setattr(ProblemBatch, "_shares_passes", lambda _: False)
    np.testing.assert_allclose(shared, cv.fit(X, y).cv_losses_, rtol=1e-6)


@pytest.fixture
def work(monkeypatch):
    """The entries read by products, those times the vectors, and the flops of Gram matrices."""
    counts = collections.Counter()

    def count(owner, name, amounts):
        original = getattr(owner, name)

        def counted(self, v, *more):
            counts.update(amounts(*self.shape, v.size // v.shape[-1] if v.size else 0))
            return original(self, v, *more)

        monkeypatch.setattr(owner, name, counted)

    for owner in (DenseMatrix, TableMatrix):
        for name in ("matvec", "rmatvec"):
            count(owner, name, lambda m, n, k: {"passes": m * n, "vectors": m * n * k})
    for owner, name in ((StoredMatrix, "dense_gram"), (TableMatrix, "gram")):
        count(owner, name, lambda m, n, _: {"grams": m * n * n})

    def in_units_of(m, n):
        return np.array([counts["passes"], counts["vectors"], counts["grams"] / n]) / (m * n)

    return in_units_of


@pytest.mark.parametrize(
    ("loss", "ceilings"), [("squared", (13, 70, 1.01)), ("logistic", (115, 1400, 4.7))]
)
def test_the_passes_and_gram_matrices_of_a_tall_cv(loss, ceilings, work):
    """Its 6 paths have 37 points each. The ceilings are about a quarter above the counts."""
    X, y, labels = tall(20_000, 100)
    kind, target = (SparseRegressorCV, y) if loss == "squared" else (SparseClassifierCV, labels)
    kind(alphas=37, min_ratio=1e-3, cv=FOLDS).fit(X, target)
    assert (work(*X.shape) <= ceilings).all(), work(*X.shape)


def test_the_passes_and_gram_matrices_of_a_poisson_cv_on_a_frame(work):
    rng = np.random.default_rng(0)
    codes = rng.integers(10, size=(6, 60_000))
    y = rng.poisson(np.exp(0.2 * rng.standard_normal((6, 10))[np.arange(6)[:, None], codes].sum(0)))
    X = pd.DataFrame(
        {
            f"c{j}": pd.Categorical.from_codes(column, list("abcdefghij"))
            for j, column in enumerate(codes)
        }
    )
    SparseRegressorCV("poisson", alphas=37, min_ratio=1e-3, cv=FOLDS).fit(X, y)
    assert (work(60_000, 60)[1:] <= (1450, 75)).all(), work(60_000, 60)


def test_a_continued_path_keeps_its_gram_matrices(work):
    X, y, _ = tall(8000, 100)
    batch = folds_batch(
        X, y, losses.Squared(), penalties.L1(1.0), fold_weights(8000), intercept=True
    )
    lams = np.geomspace(1, 1e-2, 24)
    list(batch.solve(lams[:12]))
    before = work(*X.shape)
    for part in np.split(lams[12:], 6):
        assert sum(len(found.problems) for found in batch.solve(part)) == 10
    assert (work(*X.shape) == before).all()


@pytest.mark.parametrize("outputs", [1, 2])
def test_a_wide_ridge_cv_in_the_row_space_has_the_closed_forms_answers(outputs, work):
    rng, alphas = np.random.default_rng(0), np.geomspace(30, 0.01, 6)
    X = rng.standard_normal((40, 400)) * rng.lognormal(size=400) + 3
    X[1] = X[0]
    Y = X[:, :outputs] + rng.standard_normal((40, outputs))
    cv = SparseRegressorCV(penalty="l2", alphas=alphas, cv=FOLDS, standardize=True, tol=1e-7)
    cv.fit(X, Y.squeeze())

    def fit(rows, alpha):
        B, centred = (
            (X[rows] - X[rows].mean(axis=0)) / X.std(axis=0),
            Y[rows] - Y[rows].mean(axis=0),
        )
        dual = np.linalg.solve(B @ B.T + len(rows) * alpha * np.eye(len(rows)), centred)
        x = B.T @ dual / X.std(axis=0)[:, None]
        return x, Y[rows].mean(axis=0) - X[rows].mean(axis=0) @ x

    train, test = next(FOLDS.split(X))
    for i, alpha in enumerate(alphas):
        expected = fit(np.arange(40), alpha)[0].T
        np.testing.assert_allclose(cv.coef_path_[i].reshape(outputs, -1), expected, atol=1e-6)
        x, c = fit(train, alpha)
        held_out = np.square(X[test] @ x + c - Y[test]).sum() / (2 * len(test))
        assert cv.cv_losses_[i, 0] == pytest.approx(held_out, rel=1e-6)
    assert work(*X.shape)[1] < 80 * outputs
