"""A table's matrix, against the plain one-hot matrix."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse

from sbcpn_xp import LinearModel, Problem, losses, penalties, solve, solve_path
from sbcpn_xp._backend import HostBackend
from sbcpn_xp.operators import _bundles, _table
from sbcpn_xp.operators._convert import as_matrix
from sbcpn_xp.operators._scaled import ScaledMatrix
from sbcpn_xp.operators._table import TableMatrix, indicator_csc, table_matrix
from sbcpn_xp.subsolvers import _auto

LAYOUTS = {
    "mixed": [3, None, 2, 40, None, None, 4, 1, 2],
    "categories": [5, 2, 3, 7, 2, 6, 9, 8],
    "one": [None, 12],
}


def drawn(levels, m, seed=0):
    """The columns, with unseen levels in the first category, and their matrix."""
    rng = np.random.default_rng(seed)
    columns = [rng.normal(5, 1, m) if k is None else rng.integers(0, k, m) for k in levels]
    first = next(column for column, k in zip(columns, levels, strict=True) if k)
    first[first == 1] = -1
    blocks = [
        column[:, None] if k is None else column[:, None] == np.arange(k)
        for column, k in zip(columns, levels, strict=True)
    ]
    return columns, np.hstack(blocks, dtype=float)


@pytest.fixture
def always_coded(monkeypatch):
    monkeypatch.setattr(_table, "_SMALL", 0)
    monkeypatch.setattr(TableMatrix, "_coded_gram_cost", lambda *_: 0.0)


def check(matrix, A, place, tolerance):
    backend, (m, n), rng = matrix.backend, A.shape, np.random.default_rng(1)
    X, U, W = rng.normal(size=(3, n)), rng.normal(size=(3, m)), rng.dirichlet(np.ones(m), 2)
    there, means = backend.asarray, W @ A

    def same(found, expected):
        assert found.dtype == backend.dtype and found.shape == expected.shape
        atol = tolerance * max(1, abs(expected).max())
        np.testing.assert_allclose(place.host(found), expected, rtol=0, atol=atol)

    def gram(w, centre):
        return (A - centre).T @ (w[:, None] * (A - centre))

    for rows in (0, slice(1), slice(3)):
        same(matrix.matvec(there(X[rows])), X[rows] @ A.T)
        same(matrix.rmatvec(there(U[rows])), U[rows] @ A)
    same(matrix.column_squares(), (A**2).sum(axis=0))
    same(matrix.column_squares(there(W)), W @ A**2)
    same(matrix.centred_squares(there(W[0]), there(means[0])), gram(W[0], means[0]).diagonal())
    same(matrix.gram(there(W[0])), gram(W[0], 0))
    same(matrix.gram(there(U[0]), there(X[0])), gram(U[0], X[0]))
    same(matrix.grams(there(W), there(means)), np.array(list(map(gram, W, means))))
    same(matrix.dense(), A)
    same(backend.xp.concat([backend.copy(chunk) for chunk in matrix.row_chunks(m // 2 - 1)]), A)


@pytest.mark.usefixtures("always_coded")
@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 1e-12), ("float32", 2e-5)])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_table_acts_as_its_one_hot_matrix(place, layout, precision, tolerance):
    columns, A = drawn(LAYOUTS[layout], 600)
    matrix = table_matrix(columns, LAYOUTS[layout]).placed(place.backend(precision))
    assert isinstance(matrix, TableMatrix)
    check(matrix, A, place, tolerance)


@pytest.mark.usefixtures("always_coded")
@pytest.mark.parametrize(
    "chosen", [[47, 3, 46], [9, 3, 7], [1], [52, 0], np.arange(55)[::-1], np.arange(5, 40)]
)
def test_blocks_of_columns_and_rows(place, chosen):
    """They hold numbers alone, one bundle of several, an empty column, or a constant one."""
    (columns, A), chosen = drawn(LAYOUTS["mixed"], 600), np.array(chosen)
    matrix = table_matrix(columns, LAYOUTS["mixed"]).placed(place.backend())
    block, rows = matrix.columns(chosen), np.array([5, 5, 599, *range(100, 20, -1)])
    check(block, A[:, chosen], place, 1e-12)
    np.testing.assert_array_equal(place.host(block.rows(rows).dense()), A[rows][:, chosen])


@pytest.mark.usefixtures("always_coded")
def test_scaled_columns_and_bundles_read_in_pairs(monkeypatch):
    monkeypatch.setattr(_bundles, "_PAIRED_ROWS", 0)
    monkeypatch.setattr(_bundles, "_MOST_CODES", 6)
    columns, A = drawn(LAYOUTS["mixed"], 600)
    backend, factors = HostBackend(), np.linspace(0.5, 2, 55)
    backend.costs = replace(backend.costs, chunk_entries=700, factor_entries=4 * 1300)
    matrix = ScaledMatrix(table_matrix(columns, LAYOUTS["mixed"]).to(backend), factors)
    assert {b - a for a, b in matrix._parent._bundles._pairs} == {0, 1}
    check(matrix, A * factors, _Host, 1e-12)


class _Host:
    host = staticmethod(np.asarray)


@pytest.mark.usefixtures("always_coded")
def test_centring_cancels_no_digits():
    """Of numbers far from zero, or of a level that all rows with weight have."""
    rng = np.random.default_rng(0)
    noise, level = rng.normal(size=5000), (np.arange(5000) < 3) * 1
    matrix = table_matrix([1e8 + noise, level, rng.integers(0, 30, 5000)], [None, 2, 30])
    weights = rng.dirichlet(np.ones(5000)) * (level == 0)
    means = matrix.rmatvec(weights) / weights.sum()
    for squares in matrix.centred_squares(weights, means), matrix.gram(weights, means).diagonal():
        assert squares[0] == pytest.approx(np.cov(noise, aweights=weights, ddof=0) * weights.sum())
        assert 0 <= squares[1] < 1e-25 and squares[2] == 0


@pytest.mark.parametrize("m", [1, 40, 3000])
def test_small_tables_are_dense_and_all_convert_to_scipy(m):
    columns, A = drawn(LAYOUTS["mixed"], m)
    matrix = table_matrix(columns, LAYOUTS["mixed"])
    assert matrix.is_dense == (m < 3000)
    check(matrix, A, _Host, 1e-12) if m > 4 else np.testing.assert_array_equal(matrix.dense(), A)
    np.testing.assert_array_equal(indicator_csc(columns, LAYOUTS["mixed"]).toarray(), A)
    if not matrix.is_dense:
        plain = as_matrix(scipy.sparse.csc_array(A), HostBackend())
        found, expected = (sorted(zip(*a.nonzeros(), strict=True)) for a in (matrix, plain))
        assert found == expected


def test_thousands_of_levels_cost_no_more_than_their_codes():
    rng, m, levels = np.random.default_rng(0), 30_000, [6000, 3, None, 5000]
    columns = [rng.normal(size=m) if k is None else rng.integers(0, k, m) for k in levels]
    matrix, A = table_matrix(columns, levels), indicator_csc(columns, levels)
    assert A.nnz == 4 * m and matrix.column_bytes().sum() <= 21 * m
    chosen, weights = np.arange(5900, 6100), rng.random(m)
    block, part = matrix.columns(chosen), A[:, chosen].toarray()
    assert len(block._members) < 210
    np.testing.assert_allclose(block.gram(weights), part.T @ (weights[:, None] * part), atol=1e-9)


def test_few_levels_share_codes():
    levels = [2, 3, 4, 5, 2, 2, 6, 3]
    columns, _ = drawn(levels, 60_000)
    assert table_matrix(columns, levels)._bundles.count == 2


@pytest.mark.parametrize("loss", [losses.Squared(), losses.Poisson()])
def test_paths_agree_with_the_sparse_matrixs(sparse_place, loss):
    columns, A = drawn(LAYOUTS["mixed"], 2000)
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(A @ rng.normal(0, 0.1, 55))).astype(float)
    table = table_matrix(columns, LAYOUTS["mixed"]).placed(sparse_place.backend())
    paths = [
        solve_path(Problem(LinearModel(M, y, loss, intercept=True), penalties.L1(1.0)), n_lams=8)
        for M in (table, scipy.sparse.csc_array(A))
    ]
    np.testing.assert_allclose(*([r.objective for r in path.results] for path in paths), rtol=1e-7)


@pytest.mark.parametrize("order", "CF")
def test_rows_of_other_matrices(sparse_place, order):
    A, rows = drawn(LAYOUTS["one"], 20)[1], np.array([7, 2, 2, 19])
    for given in sparse_place.sparse(A), sparse_place.dense(np.asarray(A, order=order)):
        matrix = as_matrix(given, HostBackend())
        scaled = ScaledMatrix(matrix, matrix.backend.full(13, 2.0))
        np.testing.assert_array_equal(sparse_place.host(scaled.rows(rows).dense()), 2 * A[rows])


def test_pivoting_does_not_cycle_on_all_levels_beside_an_intercept(monkeypatch):
    columns, A = drawn(levels := [None, 6, 4, 2, 13, 6], 4000)
    columns[1] = np.maximum(columns[1], 0)
    y = np.random.default_rng(0).gamma(2, np.exp(A @ np.linspace(0, 0.5, 32)))
    monkeypatch.setattr(_auto, "semismooth_newton", None)
    model = LinearModel(table_matrix(columns, levels), y, losses.Gamma(), intercept=True)
    result = solve(Problem(model, penalties.L1(1e-4)))
    assert result.converged and result.history["inner_iterations"].sum() <= 30
