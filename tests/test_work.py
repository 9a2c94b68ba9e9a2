"""Ceilings on work, about a third above what the default method takes. They guard its speed."""

import collections

import numpy as np
import pytest
import scipy.signal
import scipy.sparse

from sbcpn_xp import (
    LinearModel,
    Problem,
    datasets,
    lambda_max,
    losses,
    penalties,
    solve,
    solve_path,
)
from sbcpn_xp._backend import HostBackend
from sbcpn_xp.operators._dct import CosineMatrix
from sbcpn_xp.operators._dense import DenseMatrix
from sbcpn_xp.operators._sparse import SparseMatrix

TEXT, LABELS = datasets.unit_row_classification(3000, 6000)


@pytest.fixture
def work(monkeypatch):
    counts = collections.Counter()

    def count(owner, name, kind):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a: counts.update([kind]) or original(*a))

    for owner in (DenseMatrix, SparseMatrix, CosineMatrix):
        count(owner, "matvec", "products")
        count(owner, "rmatvec", "products")
    count(HostBackend, "cholesky", "factorisations")
    return counts


def at(fraction, A, b, loss, penalty=penalties.L1, **model):
    model = LinearModel(A, b, loss, **model)
    return Problem(model, penalty(fraction * lambda_max(Problem(model, penalty(1.0))))), None


def monomials():
    rng = np.random.default_rng(0)
    x, powers = rng.uniform(-1, 1, (150, 1, 4)), np.indices([6] * 4).reshape(4, -1).T
    b = np.exp(x[:, 0, 0]) * np.sin(3 * x[:, 0, 1]) + 0.1 * rng.standard_normal(150)
    return at(1e-4, (x**powers).prod(axis=2), b, losses.Squared())


def correlated():
    rng = np.random.default_rng(0)
    A = scipy.signal.lfilter([1], [1, -0.9], rng.standard_normal((400, 150)))
    return at(0.01, A, A[:, ::8].sum(axis=1) + 3 * rng.standard_normal(400), losses.Squared())


def wide_dct(decibels):
    data = datasets.student_t_recovery(4096, shape="wide", decibels=decibels)
    return data.problem, data.x0


def tall():
    A = scipy.sparse.csc_array(np.random.default_rng(0).random((4000, 60)) < 0.2, dtype=float)
    return at(1e-3, A, np.resize(LABELS, 4000), losses.Logistic())


CASES = {
    "lasso": (lambda: at(0.05, TEXT, LABELS, losses.Squared()), (4, 62, 4)),
    "intercept": (lambda: at(0.05, TEXT, LABELS, losses.Squared(), intercept=True), (4, 45, 4)),
    "logistic": (lambda: at(0.05, TEXT, LABELS, losses.Logistic()), (8, 95, 4)),
    "student": (lambda: at(0.2, TEXT, LABELS, losses.StudentT(2.0)), (7, 20, 10)),
    "groups": (
        lambda: at(0.1, TEXT, LABELS, losses.Squared(), lambda lam: penalties.GroupL2(lam, 5)),
        (4, 85, 0),
    ),
    "smooth": (
        lambda: (Problem(LinearModel(TEXT, LABELS, losses.GemanMcClure(), ridge=2e-3)), None),
        (8, 85, 0),
    ),
    "ill conditioned": (monomials, (13, 29, 195)),
    "small and correlated": (correlated, (2, 6, 12)),
    "tall": (tall, (6, 56, 4)),
    "DCT at 20 dB": (lambda: wide_dct(20), (12, 640, 0)),
    # The start's last bits decide between 7 and 8 iterations, and 1,600 to 1,900 products.
    "DCT at 60 dB": (lambda: wide_dct(60), (9, 2300, 0)),
}


@pytest.mark.parametrize("name", CASES)
def test_iterations_products_and_factorisations(name, work):
    make, ceilings = CASES[name]
    problem, x0 = make()
    work.clear()
    result = solve(problem, x0=x0)
    done = result.n_iter, work["products"], work["factorisations"]
    assert result.converged and (np.array(done) <= ceilings).all(), done


def test_a_path_reuses_its_work(work):
    problem, _ = at(1.0, TEXT, LABELS, losses.Squared())
    path = solve_path(problem, n_lams=40, min_ratio=0.1)
    warm, _ = work["products"], work.clear()
    for lam in path.lams:
        solve(Problem(problem.smooth, penalties.L1(lam)))
    assert warm < 0.9 * work["products"]


def test_a_line_search_costs_no_product(work):
    model = LinearModel(np.ones((10, 1)), np.full(10, 1e6), losses.Poisson())
    with pytest.warns(UserWarning, match="iteration limit"):
        history = solve(Problem(model), max_iter=1).history
    assert history["step_size"][1] < 1e-4 and work["products"] <= 5
