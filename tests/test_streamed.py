"""Matrices that are read piece by piece: the answers of the same data in memory, in few passes."""

import contextlib
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from sklearn.base import clone

from sbcpn_xp import (
    ConvergenceWarning,
    LinearModel,
    Problem,
    lambda_max,
    losses,
    methods,
    penalties,
    solve,
    solve_path,
)
from sbcpn_xp._backend import HostBackend, memory
from sbcpn_xp.estimators import (
    SparseClassifier,
    SparseClassifierCV,
    SparseCoxCV,
    SparseRegressor,
    SparseRegressorCV,
)
from sbcpn_xp.operators import _reader, _streamed
from sbcpn_xp.operators._convert import as_matrix

from .genotypes import Counted, genotypes, signal

pytestmark = pytest.mark.filterwarnings("ignore:The best alpha")

M, N = 300, 2000
G = genotypes(M, N, linkage=0.9)
FLOATS, Z, _RNG = G.astype(float), signal(G, 6), np.random.default_rng(2)
Y = Z + 0.5 * _RNG.standard_normal(M)
WEIGHTS = _RNG.random(M) * (_RNG.random(M) > 0.1)
COUNTS, CLASSES = _RNG.poisson(np.exp(0.7 * Z)), np.digitize(Y, [-0.5, 0.5])
TIMES = np.column_stack([_RNG.exponential(np.exp(-Z)), _RNG.random(M) < 0.8])
OUTPUTS = np.column_stack([Y, signal(G, 4, seed=5) + 0.5 * _RNG.standard_normal(M)])
# Three columns without a penalty, and one that is excluded.
FACTORS = np.concatenate([[0, 0, 0, np.inf], _RNG.uniform(0.8, 1.2, N - 4)])


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    """So that these matrices count as large, and are read in many pieces."""
    monkeypatch.setattr(_streamed, "SMALL_BYTES", 2**18)
    monkeypatch.setattr(_reader, "_READ_BYTES", 2**17)


def lasso(A, lam=0.1, b=Y):
    return Problem(LinearModel(A, b, losses.Squared(), intercept=True), penalties.L1(lam))


def assert_is_lasso_solution(A, b, x, c, lam, tol=1e-5):
    residuals = A @ x + c - b
    gradient = residuals @ A / len(b)
    assert abs(residuals.mean()) < tol * lam
    assert np.abs(gradient).max() < (1 + tol) * lam
    assert np.abs(gradient + lam * np.sign(x))[x != 0].max(initial=0) < tol * lam


@contextlib.contextmanager
def stored(kind, A, folder):
    if kind in ("C", "F"):
        np.save(folder / "a.npy", np.asarray(A, order=kind))
        yield np.load(folder / "a.npy", mmap_mode="r")
    elif kind.startswith("hdf5"):
        with pytest.importorskip("h5py").File(folder / "a.h5", "w") as file:
            yield file.create_dataset("A", data=A, chunks=(70, 300) if "chunks" in kind else None)
    else:
        array = pytest.importorskip("zarr").create_array(
            folder / "a.zarr", shape=A.shape, dtype=A.dtype, chunks=(128, 700)
        )
        array[:] = A
        yield array


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [
        *[("C", "i1"), ("F", "u2"), ("C", "?"), ("F", "f2"), ("C", ">f8")],
        *[("hdf5", "i1"), ("hdf5 chunks", "f8"), ("hdf5", "f4"), ("zarr", "i1"), ("zarr", "f2")],
    ],
)
def test_each_kind_of_storage(kind, dtype, tmp_path):
    A = G.astype(dtype)
    tol = 1e-3 if dtype in ("f2", "f4") else 1e-5
    with stored(kind, A, tmp_path) as array:
        assert as_matrix(array, HostBackend()).is_streamed
        result = solve(lasso(array, 0.05), tol=tol / 10)
        fitted = SparseRegressor(alpha=0.05, standardize=True).fit(array, Y)
        predictions = fitted.predict(array)
        assert np.array_equal(array[:, :], A)
    assert_is_lasso_solution(A.astype(float), Y, result.x, result.intercept, 0.05, tol)
    plain = clone(fitted).fit(A.astype(float), Y)
    np.testing.assert_allclose(predictions, plain.predict(A.astype(float)), atol=tol)
    # It holds its vectors, and not the file.
    assert len(pickle.dumps(fitted)) < G.nbytes / 10


@pytest.mark.parametrize("chunks", [None, (M, 1), (1, 37), (64, 64), (1000, 5000)])
def test_the_matrix_agrees_with_the_array(chunks):
    A = FLOATS + 1e6 * (np.arange(N) % 7 == 0)
    A[:, 5] = 0.1
    matrix, rng = as_matrix(Counted(A, chunks), HostBackend()), np.random.default_rng(0)
    x, u, w = rng.random((2, N)), rng.standard_normal((3, M)), WEIGHTS / WEIGHTS.sum()
    columns, rows = rng.permutation(N)[:90], rng.integers(M, size=40)
    variances = matrix.centred_squares(w, matrix.rmatvec(w))
    assert variances[5] == 0
    pairs = [
        (variances, w @ (A - w @ A) ** 2),
        (matrix.column_squares(), (A**2).sum(axis=0)),
        (matrix.column_squares(u), u @ A**2),
        (matrix.matvec(x), x @ A.T),
        (matrix.matvec(x[0] * (x[1] < 0.01)), A @ (x[0] * (x[1] < 0.01))),
        (matrix.rmatvec(u), u @ A),
        (matrix.columns(columns).dense(), A[:, columns]),
        (matrix.keep(np.sort(columns)).dense(), A[:, np.sort(columns)]),
        (matrix.columns(columns[:9]).dense(), A[:, columns[:9]]),
        (matrix.rows(rows).dense(), A[rows]),
        (np.vstack(list(matrix.row_chunks(77))), A),
        (np.asarray(_reader.Rows(A, rows)), A[rows]),
    ]
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9)


def test_small_matrices_and_numpy_floats_are_at_hand():
    for A in G[:, :100], Counted(G[:, :100]), FLOATS:
        assert as_matrix(A, HostBackend()).is_at_hand


def test_a_narrow_array_in_memory_is_converted_if_there_is_room(monkeypatch):
    assert as_matrix(G[:, :500], HostBackend()).is_at_hand
    assert as_matrix(Counted(G[:, :500]), HostBackend()).is_streamed
    monkeypatch.setattr(_streamed, "has_room", lambda size, share: False)
    assert as_matrix(G[:, :500], HostBackend()).is_streamed


def test_masked_entries_are_gaps_or_a_warning():
    A = G[:, :20].copy()
    A[::7, 3] = -127
    masked, estimator = np.ma.masked_equal(A, -127), SparseRegressor(alpha=0.01)
    with pytest.warns(UserWarning, match="43 masked values.*impute"):
        estimator.fit(masked, Y)
    estimator, gappy = estimator.set_params(missing="impute"), np.where(A < 0, np.nan, A)
    expected = clone(estimator).fit(gappy, Y).predict(gappy)
    np.testing.assert_allclose(estimator.fit(masked, Y).predict(masked), expected)


def test_a_scorer_predicts_held_out_integers_that_are_streamed_too():
    model = SparseRegressorCV(alphas=3, min_ratio=0.3, cv=3, scoring=lambda m, X, y: m.score(X, y))
    plain = clone(model).fit(FLOATS, Y)
    np.testing.assert_allclose(model.fit(G, Y).coef_, plain.coef_, atol=1e-4)
    rows = _reader.Rows(G, np.arange(0, M, 2))
    np.testing.assert_allclose(model.predict(rows), model.predict(FLOATS[::2]))


def test_a_file_in_place_of_its_array(tmp_path):
    with pytest.importorskip("h5py").File(tmp_path / "a.h5", "w") as file:
        for X in file, "a.npy", tmp_path:
            with pytest.raises(ValueError, match="Pass an array in it"):
                SparseRegressor().fit(X, Y)


def test_a_model_outlives_the_block_in_which_its_file_was_open(tmp_path):
    h5py, path = pytest.importorskip("h5py"), tmp_path / "a.h5"
    with h5py.File(path, "w") as file:
        problem = lasso(file.create_dataset("G", data=G), 0.15)
    assert problem.smooth._matrix.is_streamed
    np.testing.assert_allclose(solve(problem).x, solve(lasso(FLOATS, 0.15)).x, atol=1e-6)
    with h5py.File(path, "w") as file:  # It was closed again.
        file.create_dataset("G", data=G[::-1])
    with pytest.raises(ValueError, match="changed or cannot be opened"):
        solve(problem, x0=np.ones(G.shape[1]))


def test_the_first_pass_also_gives_lambda_max_and_a_solve_takes_two_more():
    array = Counted(G)
    problem = lasso(array)
    assert lambda_max(problem) == pytest.approx(np.abs((Y - Y.mean()) @ FLOATS).max() / M)
    assert array.passes == pytest.approx(1)
    result, plain = solve(lasso(array := Counted(G), 0.15)), solve(lasso(FLOATS, 0.15))
    assert array.passes <= 3.01
    assert array.largest < 0.25
    assert result.objective == pytest.approx(plain.objective, rel=1e-10)
    assert 0 <= result.gap < 1e-5
    assert len(result.history["objective"]) == result.n_iter + 1


PENALTIES = {
    "weights": penalties.L1(0.08, FACTORS),
    "positive": penalties.L1(0.05, positive=True),
    "bounds off zero": penalties.L1(0.1, lower=np.where(np.arange(N) == 1500, 0.2, -0.3)),
    "elastic net": penalties.ElasticNet(0.15, 0.5),
    "scattered groups": penalties.GroupL2(0.15, np.arange(N) % 500, FACTORS[:500]),
    "sparse group": penalties.SparseGroup(0.1, 4, 0.5),
    "ridge": penalties.SquaredL2(1.0),
}


@pytest.mark.parametrize("name", PENALTIES)
def test_solves_and_paths_match_those_in_memory(name):
    settings = {"intercept": True, "weights": WEIGHTS, "offset": 0.1 * COUNTS}
    ours, plain = (
        Problem(LinearModel(A, Y, losses.Squared(), **settings), PENALTIES[name])
        for A in (Counted(G), FLOATS)
    )
    assert solve(ours).objective == pytest.approx(solve(plain).objective, rel=1e-9)
    grid = {"lams": [3.0, 1.0]} if name == "ridge" else {"n_lams": 8, "min_ratio": 0.2}
    paths = solve_path(ours, **grid), solve_path(plain, **grid)
    np.testing.assert_allclose(paths[0].lams, paths[1].lams, rtol=1e-6)
    objectives = ([result.objective for result in path.results] for path in paths)
    np.testing.assert_allclose(*objectives, rtol=1e-6)


def test_a_column_that_only_matters_beside_another_is_found():
    """Its gradient at zero is among the smallest, so the first columns lack it."""
    A, rng = G.copy(), np.random.default_rng(0)
    noise, cause = rng.integers(0, 30, M), rng.integers(0, 10, M)
    A[:, 100], A[:, 1900] = noise + cause, noise
    centred = noise - noise.mean()
    b = cause - centred * (centred @ cause) / (centred @ centred)
    path = solve_path(lasso(A, b=b), lams=[2.0, 1.0, 0.5])
    for result in solve(lasso(A, 0.5, b)), path.results[-1]:
        assert result.x[1900] < -0.5
        assert_is_lasso_solution(A.astype(float), b, result.x, result.intercept, 0.5)


def test_other_endings_report_on_all_columns():
    for limit in {"max_iter": 1}, {"max_time": 0}:
        with pytest.warns(ConvergenceWarning):
            result = solve(lasso(G, 0.02), **limit)
        gradient = (FLOATS @ result.x + result.intercept - Y) @ FLOATS / M
        v = result.x - gradient
        step = result.x - np.sign(v) * np.maximum(np.abs(v) - 0.02, 0)
        assert result.residual == pytest.approx(np.linalg.norm(step), rel=1e-6)
        assert result.n_iter <= 1
    A, factors = G.copy(), np.where(np.arange(N) == 1234, 0.0, 1.0)
    A[:, 1234] = Y > 0
    model = LinearModel(A, np.sign(Y), losses.Logistic(), intercept=True)
    with pytest.warns(ConvergenceWarning, match="column 1234 "):
        solve(Problem(model, penalties.L1(0.1, factors)))


def test_own_methods_callbacks_complex_data_and_pickles():
    expected, seen = solve(lasso(FLOATS)).objective, []
    for result in (
        solve(lasso(G), methods.ipnm()),
        solve(lasso(G), callback=lambda state: seen.append(state.x.shape)),
        solve(pickle.loads(pickle.dumps(lasso(G)))),
        solve(lasso(G, b=1j * Y)),
    ):
        assert result.objective == pytest.approx(expected, rel=1e-8)
    assert set(seen) == {(N,)}


@pytest.mark.parametrize("penalty", [penalties.SquaredL2(1.0), penalties.L1(0.02)])
def test_without_room_for_floats_all_products_are_streamed(penalty, monkeypatch):
    ours, plain = (Problem(lasso(A).smooth, penalty) for A in (Counted(G), FLOATS))
    expected = solve(plain).objective
    monkeypatch.setattr(_streamed, "has_room", lambda size, share: size < 2**15)
    assert solve(ours).objective == pytest.approx(expected, rel=1e-8)
    path = solve_path(ours, [2 * penalty.lam, penalty.lam])
    assert path.results[1].objective == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("penalty", ["l1", "elastic_net"])
def test_a_working_set_without_room_is_never_made_dense(penalty, monkeypatch):
    """Nor is there room for its Gram matrix."""
    estimator = SparseRegressorCV(penalty=penalty, **SHORT)
    expected = clone(estimator).fit(FLOATS, Y).coef_
    monkeypatch.setattr(memory, "room", lambda: 2**16)
    monkeypatch.setattr(_streamed, "has_room", lambda size, share: False)
    monkeypatch.setattr(_streamed.StreamedMatrix, "dense", None)
    np.testing.assert_allclose(estimator.fit(G, Y).coef_, expected, atol=1e-6)


@pytest.mark.parametrize("fault", [np.nan, np.inf])
def test_entries_that_are_not_finite(fault):
    A = G.astype(np.float16)
    A[M - 1, N - 1] = fault
    fitted = SparseRegressor(alpha=0.1).fit(G, Y)
    for use in lasso, fitted.predict, lambda X: clone(fitted).fit(X, Y, WEIGHTS * (X[:, -1] < 9)):
        with pytest.raises(ValueError, match=r"[AX] holds NaN or infinity"):
            use(A)
    if np.isnan(fault):
        assert len(SparseRegressor(alpha=0.1, missing="impute").fit(A, Y).coef_) == N + 1
        imputing = SparseRegressor(alpha=0.1, missing="impute")
        np.testing.assert_allclose(imputing.fit(G, Y).predict(A), fitted.predict(G))


SHORT = {"alphas": 6, "min_ratio": 0.3, "cv": 3, "shuffle": True}
FITS = {
    "scorer": (SparseRegressorCV(standardize=True, scoring="r2", **SHORT), Y, WEIGHTS),
    "unpenalised": (SparseRegressorCV(penalty_weights=FACTORS, **SHORT), Y, None),
    "relaxed": (SparseRegressorCV(relax=True, **SHORT), Y, None),
    "groups": (SparseRegressorCV(penalty="group_l2", groups=4, **SHORT), Y, None),
    "outputs": (SparseRegressorCV(penalty="row_l2", **SHORT), OUTPUTS, None),
    "Poisson": (SparseRegressorCV("poisson", **SHORT), COUNTS, WEIGHTS),
    "Cox": (SparseCoxCV(**SHORT), TIMES, None),
    "one against the rest": (SparseClassifierCV(**SHORT), CLASSES, None),
    "multinomial": (SparseClassifierCV("multinomial", **SHORT), CLASSES, None),
    "classes at one alpha": (SparseClassifier(alpha=0.05), CLASSES, None),
    "Huber": (SparseRegressor("huber", alpha=0.15), Y, None),
}


@pytest.mark.parametrize("name", FITS)
def test_estimators_match_those_in_memory(name):
    estimator, y, weights = FITS[name]
    array = Counted(G)
    ours, plain = (clone(estimator).fit(X, y, sample_weight=weights) for X in (array, FLOATS))
    assert array.passes <= 30
    np.testing.assert_allclose(ours.coef_, plain.coef_, atol=1e-6)
    if hasattr(plain, "cv_losses_"):
        np.testing.assert_allclose(ours.cv_losses_, plain.cv_losses_, rtol=2e-3)
    assert ours.score(array, y) == pytest.approx(plain.score(FLOATS, y))
    assert ours.summary()


@pytest.mark.parametrize("name", ["groups", "outputs", "Poisson", "Cox", "multinomial"])
def test_all_models_do_without_room_for_floats(name, monkeypatch):
    estimator, y, _ = FITS[name]
    estimator, A = clone(estimator).set_params(min_ratio=0.5), G[:, :600]
    expected = estimator.fit(A.astype(float), y).coef_
    monkeypatch.setattr(_streamed, "has_room", lambda size, share: False)
    np.testing.assert_allclose(estimator.fit(A, y).coef_, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("linkage", "causes", "kind", "chunks"),
    [
        (0.0, 8, SparseRegressorCV, (1000, 1)),
        (0.99, 8, SparseRegressorCV, None),
        (0.9, 3, SparseClassifierCV, None),
    ],
)
def test_cross_validation_takes_few_passes_and_little_memory(linkage, causes, kind, chunks):
    A = genotypes(1000, 10_000, linkage)
    y = signal(A, causes) + 0.3 * np.random.default_rng(0).standard_normal(1000)
    y = y if kind is SparseRegressorCV else y > 0
    array, estimator = Counted(A, chunks), kind(min_ratio=0.1)
    memory.keep_temporaries_mapped()  # Its block is never touched.
    tracemalloc.start()
    ours = clone(estimator).fit(array, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert array.passes <= 15
    assert peak < 2 * A.nbytes  # A quarter of its floats.
    plain = estimator.fit(floats := A.astype(float), y)
    assert ours.alpha_ == pytest.approx(plain.alpha_)
    np.testing.assert_allclose(floats @ ours.coef_.T, floats @ plain.coef_.T, atol=1e-5)


def test_the_bar_shows_the_passes(capsys):
    SparseRegressorCV(progress=True, **SHORT).fit(G, Y)
    shown = capsys.readouterr().err
    assert "read" in shown
    assert "passes=" in shown.partition("CV")[2]


@pytest.fixture
def small_card(bed_cupy):
    """It limits the device's memory to that many bytes. Any allocation beyond them fails."""
    pool = bed_cupy.get_default_memory_pool()
    pool.free_all_blocks()
    yield lambda size: pool.set_limit(pool.total_bytes() + size)
    pool.set_limit(0)


@pytest.mark.parametrize("kind", ["floats", "int8", "sparse"])
def test_a_matrix_of_four_times_the_devices_memory(kind, small_card):
    A = genotypes(400, 16_000, linkage=0.9)
    y = signal(A, 5) + 0.3 * np.random.default_rng(0).standard_normal(400)
    X = {"floats": A.astype(float), "int8": A, "sparse": scipy.sparse.csc_array(A, dtype=float)}[
        kind
    ]
    small_card((12 * X.nnz if kind == "sparse" else 8 * A.size) // 4)
    result = solve(lasso(X, 0.05, y), backend="cupy")
    assert result.backend == "cupy"
    assert_is_lasso_solution(A.astype(float), y, result.x, result.intercept, 0.05)
    path = solve_path(lasso(X, b=y), n_lams=6, min_ratio=0.2, backend="cupy")
    for lam, point in zip(path.lams, path.results, strict=True):
        assert point.backend == "cupy"
        assert_is_lasso_solution(A.astype(float), y, point.x, point.intercept, lam)
    estimator = SparseClassifierCV(standardize=True, **SHORT)
    ours, plain = (clone(estimator).set_params(backend=b).fit(X, y > 0) for b in ("cupy", "numpy"))
    np.testing.assert_allclose(ours.coef_, plain.coef_, atol=1e-6)
