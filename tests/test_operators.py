"""The contract of every operator."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from sbcpn_xp import LinearModel, losses, operators
from sbcpn_xp._backend import HostBackend, backend_named, host
from sbcpn_xp.operators import _chunks, _complex, _sparse, _streamed
from sbcpn_xp.operators._convert import as_matrix

from .user_parts import Doubled


def sparse_entries():
    """Column 4 is empty."""
    rng = np.random.default_rng(0)
    return rng.standard_normal((40, 9)) * (rng.random((40, 9)) < 0.3) * (np.arange(9) != 4)


A = sparse_entries()
FORMATS = ["csr", "csc", "coo", "bsr", "dia", "dok", "lil"]


def cosines(n):
    k, j = np.ogrid[:n, :n]
    return np.sqrt((2 - (k == 0)) / n) * np.cos(np.pi * k * (2 * j + 1) / (2 * n))


def check_contract(given, dense, place, exact_norms=True):
    backend = place.backend()
    backend.costs = replace(backend.costs, chunk_entries=50)
    matrix, (m, n) = as_matrix(given, backend).to(backend), dense.shape
    rng = np.random.default_rng(1)
    x, u, w = rng.standard_normal(n), rng.standard_normal(m), rng.random(m)

    def same(found, expected):
        np.testing.assert_allclose(place.host(found), expected, atol=1e-12)

    same(matrix.matvec(backend.asarray(x)), dense @ x)
    same(matrix.rmatvec(backend.asarray(u)), u @ dense)
    chosen = np.array([7, 1, 4, 2])
    block = matrix.columns(chosen)
    same(block.matvec(backend.asarray(x[:4])), dense[:, chosen] @ x[:4])
    same(block.columns(np.array([1, 2])).rmatvec(backend.asarray(u)), u @ dense[:, [1, 4]])
    same(matrix.columns(np.array([4])).rmatvec(backend.asarray(u)), u @ dense[:, [4]])
    for weights, centre in ((w, None), (u, x[:4])):
        B = dense[:, chosen] - (0 if centre is None else centre)
        gram = block.gram(
            backend.asarray(weights), None if centre is None else backend.asarray(centre)
        )
        same(gram, B.T @ (weights[:, None] * B))
    for weights, centre in itertools.product((w, u), (None, x[:4])) if block.is_at_hand else ():
        B = dense[:, chosen] - (0 if centre is None else centre)
        there = backend.asarray(weights), None if centre is None else backend.asarray(centre)
        rough = place.host(block.dense_gram(*there, backend.xp.float32))
        assert rough.dtype == np.float64
        np.testing.assert_allclose(rough, B.T @ (weights[:, None] * B), atol=1e-4)
    if exact_norms:
        same(matrix.column_squares(), (dense**2).sum(axis=0))
        same(matrix.column_squares(backend.asarray(w)), w @ dense**2)
    else:
        total = place.host(matrix.column_squares(backend.asarray(w))).sum()
        assert total == pytest.approx((w @ dense**2).sum(), rel=0.4)
    if compact := matrix.compact_columns(np.array([1, 4])):
        same(
            compact[1].matvec(backend.asarray(x[:2])),
            dense[place.host(compact[0])][:, [1, 4]] @ x[:2],
        )
        assert len(place.host(compact[0])) == np.count_nonzero(dense[:, 1])


@pytest.mark.parametrize("order", "CF")
def test_dense(place, order):
    check_contract(place.dense(np.asarray(A, order=order)), A, place)


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("form", FORMATS)
def test_scipy_formats(sparse_place, form, kind):
    check_contract(getattr(scipy.sparse, f"{form}_{kind}")(A), A, sparse_place)


def test_large_sparse_matrices_go_piece_by_piece(sparse_place, monkeypatch):
    monkeypatch.setattr(_sparse, "_SQUARES_KEPT", 25)
    monkeypatch.setattr(_sparse, "_SMALL_DENSE_BLOCK", 0)
    check_contract(sparse_place.sparse(A), A, sparse_place)


def test_threads_share_a_sparse_product(monkeypatch):
    shares = []
    monkeypatch.setattr(host, "thread_count", lambda: shares.append(3) or 3)
    wide = scipy.sparse.random_array((500, 3000), density=0.5, format="csc", random_state=0)
    matvec, rmatvec = HostBackend().sparse_products(wide)
    rng = np.random.default_rng(1)
    x, u = rng.standard_normal(3000), rng.standard_normal(500)
    np.testing.assert_allclose(matvec(x), wide @ x, atol=1e-10)
    np.testing.assert_allclose(rmatvec(u), wide.T @ u, atol=1e-10)
    assert shares


@pytest.mark.parametrize("n", [24, 25])
def test_dct_in_both_shapes(sparse_place, n):
    kept = np.random.default_rng(1).permutation(n)[:10]
    check_contract(operators.SubsampledDCT(n, rows=kept), cosines(n)[kept], sparse_place, False)
    check_contract(
        operators.SubsampledDCT(n, columns=kept), cosines(n)[:, kept], sparse_place, False
    )


@pytest.mark.parametrize("side", ["rows", "columns"])
def test_the_dcts_own_products_take_complex_vectors_and_columns(sparse_place, side):
    dct = operators.SubsampledDCT(8, **{side: [1, 4, 3]})
    dense = cosines(8).take([1, 4, 3], axis=int(side == "columns"))
    for product, expected in (dct.matvec, dense), (dct.rmatvec, dense.T):
        v = np.arange(expected.shape[1])
        there = sparse_place.dense(v.astype(float))
        for given, plain in (there, v), (there[:, None], v[:, None]), (1 + 2j * there, 1 + 2j * v):
            found = sparse_place.host(product(given))
            np.testing.assert_allclose(found, expected @ plain, atol=1e-12, strict=True)
        rows = sparse_place.host(product(sparse_place.dense(np.array([v, -v], float))))
        np.testing.assert_allclose(rows, [expected @ v, expected @ -v], atol=1e-12)
        assert product(there[None][:0]).shape == (0, len(expected))
        constant = sparse_place.host(product(there[2]))
        np.testing.assert_allclose(constant, 2 * expected.sum(axis=1), atol=1e-12)
        with pytest.raises(ValueError, match=f"Pass {len(v)} entries"):
            product(there[:1])
    np.testing.assert_allclose(aslinearoperator(dct) @ np.eye(dense.shape[1]), dense, atol=1e-12)


class Sliced:
    """As a variable of a netCDF file, whose slices are masked arrays."""

    def __init__(self, entries, dtype=float):
        self.entries, self.shape, self.dtype = entries, entries.shape, np.dtype(dtype)

    def __getitem__(self, key):
        return self.entries[key]

    def __array__(self, dtype=None, copy=None):
        return self.entries


@pytest.mark.parametrize("small_bytes", [0, 2**20])
def test_a_files_masked_entries_are_refused(monkeypatch, small_bytes):
    monkeypatch.setattr(_streamed, "SMALL_BYTES", small_bytes)
    whole = as_matrix(Sliced(np.ma.masked_greater(A, 100)), HostBackend())
    np.testing.assert_array_equal(whole.dense(), A)
    with pytest.raises(ValueError, match="A has masked entries"):
        LinearModel(Sliced(np.ma.masked_greater(A, 1)), np.ones(40), losses.Squared())


def test_packed_data_is_not_cut_to_its_declared_type(monkeypatch):
    monkeypatch.setattr(_streamed, "SMALL_BYTES", 0)
    matrix = as_matrix(Sliced(A, "int16"), HostBackend())
    np.testing.assert_array_equal(matrix.columns(np.arange(3)).dense(), A[:, :3])


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csc_array])
def test_a_mask_is_not_lost_when_chunks_are_joined(store):
    with pytest.raises(TypeError, match="masked array"):
        _chunks.join("float64", None, store(A), np.ma.masked_greater(A, 1))


def test_a_mask_that_hides_nothing_is_no_fault():
    whole = np.ma.masked_greater(A, 100)
    np.testing.assert_array_equal(_chunks.join("float64", None, whole), A)
    np.testing.assert_array_equal(_chunks.join("float64", None, A, whole), np.hstack([A, A]))
    found = operators.SubsampledDCT(9).matvec(whole[0])
    np.testing.assert_allclose(found, cosines(9) @ A[0], atol=1e-12)


def test_the_mask_of_a_files_targets_is_not_lost():
    b = np.arange(40.0)
    LinearModel(A, Sliced(np.ma.masked_greater(b, 100)), losses.Squared())
    with pytest.raises(TypeError, match="b is a masked array"):
        LinearModel(A, Sliced(np.ma.masked_greater(b, 30)), losses.Squared())


def test_a_complex_problem_sums_repeated_small_integers_as_floats():
    repeated = scipy.sparse.coo_array((np.array([100, 100], "int8"), ([0, 0], [0, 0])))
    np.testing.assert_array_equal(_complex.on_pairs(repeated, False).toarray(), 200 * np.eye(2))


def test_auto_does_without_a_home_directory(monkeypatch):
    monkeypatch.setenv("CUPY_CACHE_DIR", "~no-such-user/kernel_cache")
    home = HostBackend()
    assert backend_named("auto", home, product_cost=0.01) is home


def test_a_users_operator(place):
    check_contract(Doubled(9), 2 * np.eye(9), place, exact_norms=False)


@pytest.mark.parametrize("place", ["numpy"], indirect=True)
def test_scipys_linear_operator(place):
    check_contract(aslinearoperator(A), A, place, exact_norms=False)


def test_a_wrong_or_missing_adjoint_is_refused():
    wrong = LinearOperator(A.shape, lambda x: A @ x, lambda u: 2 * A.T @ u)
    assert operators.check_adjoint(wrong) > 1e-3 > 1e-14 > operators.check_adjoint(Doubled(5))
    with pytest.raises(ValueError, match="not the transpose"):
        LinearModel(wrong, np.ones(40), losses.Squared())
    with pytest.raises(TypeError, match="no rmatvec"):
        LinearModel(LinearOperator(A.shape, lambda x: A @ x), np.ones(40), losses.Squared())


def test_cholesky_reports_failure(place):
    backend = place.backend()
    assert backend.cholesky(backend.asarray([[1.0, 2.0], [2.0, 1.0]])) is None
    solve = backend.cholesky(backend.asarray([[4.0, 2.0], [2.0, 3.0]]))
    np.testing.assert_allclose(place.host(solve(backend.asarray([8.0, 8.0]))), [1, 2])
