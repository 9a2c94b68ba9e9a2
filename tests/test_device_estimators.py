"""Estimators on data that a GPU holds, or that goes to one."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from sbcpn_xp import LinearModel, Problem, losses, penalties, solve
from sbcpn_xp.estimators import (
    SparseClassifier,
    SparseClassifierCV,
    SparseCox,
    SparseCoxCV,
    SparseRegressor,
    SparseRegressorCV,
)

from . import problems, whole_jobs
from .cpu_cuda import meter

SHORT = {"alphas": 6, "min_ratio": 0.1, "cv": 3}
CASES = {
    "lasso": (SparseRegressor(alpha=0.05, standardize=True), "Squared"),
    "lasso CV": (SparseRegressorCV(scoring="r2", standardize=True, **SHORT), "Squared"),
    "ridge CV": (SparseRegressorCV(penalty="l2", **SHORT), "Squared"),
    "Tukey CV": (SparseRegressorCV("tukey", **SHORT), "Squared"),
    "Tweedie": (SparseRegressor("tweedie", alpha=0.05), "Tweedie"),
    "quantile": (SparseRegressor("quantile", alpha=0.05, tol=1e-7), "Squared"),
    "outputs": (SparseRegressorCV(penalty="row_l2", **SHORT), "outputs"),
    "logistic CV": (SparseClassifierCV(scoring="neg_log_loss", **SHORT), "Logistic"),
    "one against the rest": (SparseClassifier(alpha=0.03), "Multinomial"),
    "multinomial": (SparseClassifier("multinomial", alpha=0.03), "Multinomial"),
    "Cox": (SparseCox(alpha=0.03), "Cox"),
    "Cox CV": (SparseCoxCV(**SHORT), "Cox"),
    "late entry": (SparseCox(alpha=0.03), "late entry"),
    "binomial": (SparseRegressor("binomial", alpha=0.03), "Binomial"),
    "negative binomial": (SparseRegressor("negative_binomial", alpha=0.03), "NegativeBinomial"),
    "row elastic net": (SparseRegressor(penalty="row_elastic_net", alpha=0.1), "outputs"),
}


def case(name, m=120, n=12):
    estimator, family = CASES[name]
    if family in problems.ALL_LOSSES:
        spec = problems.make(family, m=m, n=n)
    else:
        spec = problems.make_joint(family.replace("outputs", "Squared"), m=m, n=n)
    return clone(estimator), spec.A, spec.b, np.random.default_rng(0).uniform(0.5, 2, m)


@pytest.mark.parametrize("name", CASES)
def test_they_agree_with_the_host_and_answer_on_the_device(cuda, name):
    estimator, X, y, weights = case(name)
    expected = clone(estimator).fit(X, y, weights)
    for store in (cuda.dense, cuda.sparse):
        fit = estimator.fit(store(X), cuda.dense(y), cuda.dense(weights))
        np.testing.assert_allclose(fit.coef_, expected.coef_, atol=1e-4)
        predictions = fit.predict(store(X))
        assert cuda.backend().owns(predictions)
        np.testing.assert_allclose(cuda.host(predictions), expected.predict(X), atol=1e-3)
        assert fit.score(store(X), cuda.dense(y)) == pytest.approx(expected.score(X, y), abs=1e-3)
    assert b"cupy" not in pickle.dumps(fit) and fit.summary()


def test_text_labels_stay_on_the_host(cuda):
    _, X, y, _ = case("logistic CV")
    fit = SparseClassifier().fit(cuda.dense(X), np.where(y > 0, "yes", "no"))
    assert set(fit.predict(cuda.dense(X))) == {"yes", "no"}
    assert cuda.backend().owns(fit.predict_proba(cuda.dense(X)))


def test_bad_data_on_the_device(cuda):
    _, X, y, _ = case("lasso")
    fit = SparseRegressor().fit(cuda.dense(X), y)
    with pytest.raises(ValueError, match="11 features"):
        fit.predict(cuda.dense(X[:, 1:]))
    with pytest.raises(ValueError, match="inconsistent numbers"):
        fit.fit(cuda.dense(X), y[1:])
    with pytest.raises(ValueError, match="X holds NaN"):
        fit.fit(cuda.dense(np.where(X > 2, np.nan, X)), y)


def test_the_matrix_stays_on_the_device(bed_cupy):
    estimator, X, y, _ = case("lasso CV", 2000, 1000)
    there = bed_cupy.asarray(X)
    with meter.counting() as counts:
        estimator.set_params(min_ratio=0.5).fit(there, y).predict(there)
    assert counts.downloaded + counts.uploaded < 0.3 * X.nbytes


@pytest.mark.parametrize("loss", ["squared", "huber", "quantile"])
def test_cross_validation_moves_host_data_once(bed_cupy, loss):
    _, X, y, _ = case("lasso CV", 1000, 300)
    with meter.counting() as counts:
        SparseRegressorCV(loss, backend="cupy", standardize=True, alphas=[0.3, 0.2], cv=2).fit(X, y)
    assert X.nbytes < counts.uploaded < 1.9 * X.nbytes


def awkward(name):
    """Data that takes the rarer branches of the robust start and of the checks."""
    rng = np.random.default_rng(0)
    m, n = (50, 30) if name == "wide" else (150, 12)
    X, settings = rng.standard_normal((m, n)), {}
    X[:, 1], X[:, 2] = np.arange(m) < 8, rng.random(m) < 0.8
    y = X[:, 0] + 15 * X[:, 1] + 0.3 * rng.standard_normal(m) + 30 * (rng.random(m) < 0.1)
    X[-3:, 3:] += 40
    if name == "tied and weighted":
        y[50:100], settings = 1.0, {"sample_weight": rng.integers(3, size=m), "offset": 0 * y + 1}
    if name == "outputs":
        y = np.column_stack([y, 100 * (X[:, 4] + rng.standard_t(2, m))])
    order = np.argsort(y) if name == "sorted" else np.arange(m)
    return X[order], y[order], settings


@pytest.mark.parametrize(
    ("name", "estimator"),
    [
        ("wide", SparseRegressor("tukey", alpha=0.1)),
        ("tied and weighted", SparseRegressor("huber", alpha=0.1, fit_intercept=False)),
        ("tied and weighted", SparseRegressor("quantile", alpha=0.1, quantile=0.8)),
        ("outputs", SparseRegressorCV("huber", alphas=3, min_ratio=0.1, cv=2)),
        ("sorted", SparseRegressorCV(relax=True, cv=2)),
    ],
    ids=lambda value: value if isinstance(value, str) else value.loss,
)
def test_rare_branches_agree_on_a_second_gpu(bed_cupy, name, estimator):
    X, y, settings = awkward(name)
    with bed_cupy.cuda.Device(1):
        there = bed_cupy.asarray(X)
    fits, texts = [], []
    for A in (X, there):
        with warnings.catch_warnings(record=True, action="always") as caught:
            fits.append(clone(estimator).fit(A, y, **settings))
        texts.append([str(warning.message)[:30] for warning in caught])
    assert texts[0] == texts[1]
    np.testing.assert_allclose(fits[1].coef_, fits[0].coef_, atol=1e-3, rtol=1e-3)
    if fits[0].scale_ is not None:
        np.testing.assert_allclose(fits[1].scale_, fits[0].scale_, rtol=1e-3)
        np.testing.assert_array_equal(fits[1].outliers_, fits[0].outliers_)


@pytest.mark.parametrize(
    ("table", "dtype", "room"), [("dense", "f4", 1.3), ("dense", "f4", 2.5), ("sparse", "f8", 1.3)]
)
def test_a_robust_fit_of_a_matrix_that_the_device_cannot_hold(bed_cupy, table, dtype, room):
    X, y = whole_jobs.data("huber", table, 4000, 200)
    X, pool = X.astype(dtype), bed_cupy.get_default_memory_pool()
    expected = SparseRegressor("huber", alpha=0.2).fit(X, y)
    pool.free_all_blocks()
    pool.set_limit(pool.total_bytes() + int(room * 4 * 4000 * 200))
    try:
        fit = SparseRegressor("huber", alpha=0.2, backend="cupy").fit(X, y)
    finally:
        pool.set_limit(0)
    np.testing.assert_allclose(fit.coef_, expected.coef_, atol=1e-3)


def test_a_search_with_a_named_score(cuda):
    _, X, y, _ = case("lasso")
    search = GridSearchCV(SparseRegressor(), {"alpha": [1.0, 0.05]}, scoring="r2", cv=2)
    expected = search.fit(X, y).cv_results_["mean_test_score"]
    found = search.fit(cuda.dense(X), y).cv_results_["mean_test_score"]
    np.testing.assert_allclose(found, expected, atol=1e-6)
    with pytest.warns(UserWarning) as caught:
        search.fit(cuda.dense(X), cuda.dense(y))
    assert any("Pass y.get()" in str(warning.message) for warning in caught)


def test_a_cudf_frame_is_read_through_pandas():
    """cuDF needs a GPU, so this stands in for it. Like it, it refuses an implicit copy."""

    def refuse(*_, **__):
        raise TypeError("Implicit conversion to a host NumPy array is not allowed.")

    def on_gpu(data):
        members = {"__module__": "cudf.core.frame", "__array__": refuse}
        return type(type(data).__name__, (), members | {"to_pandas": lambda _: data})()

    _, X, y, _ = case("lasso")
    frame, y = pd.DataFrame(X).add_prefix("x").assign(kind=["a", "b"] * 60), pd.Series(y)
    for fit, target in ((SparseRegressor(alpha=0.05), y), (SparseClassifier(alpha=0.05), y > 0)):
        expected = clone(fit).fit(frame, target)
        fit.fit(on_gpu(frame), on_gpu(target))
        np.testing.assert_array_equal(fit.coef_, expected.coef_)
        assert fit.score(on_gpu(frame), on_gpu(target)) == expected.score(frame, target)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("form", ["requires_grad_", "to_sparse", "to_sparse_csr", "bfloat16"])
def test_tensors(form):
    torch = pytest.importorskip("torch")
    _, X, y, weights = case("lasso")
    X = torch.tensor(X).bfloat16().double()
    tensor, tracked = getattr(X.clone(), form)(), torch.tensor(y, requires_grad=True)
    expected = SparseRegressor(alpha=0.05).fit(X.numpy(), y, weights)
    fit = SparseRegressor(alpha=0.05).fit(tensor, tracked, torch.tensor(weights))
    np.testing.assert_allclose(fit.coef_, expected.coef_, atol=1e-3)
    np.testing.assert_allclose(fit.predict(tensor), expected.predict(X.numpy()), atol=1e-2)
    assert fit.score(tensor, tracked) == pytest.approx(expected.score(X.numpy(), y), abs=1e-3)
    plain, found = (
        solve(Problem(LinearModel(A, y, losses.Squared()), penalties.L1(0.05)), tol=1e-5).x
        for A in (X.numpy(), tensor)
    )
    np.testing.assert_allclose(np.asarray(found), plain, atol=1e-3)


@pytest.mark.filterwarnings("error")
def test_a_tensor_takes_reversed_and_read_only_arrays_beside_it():
    torch = pytest.importorskip("torch")
    _, X, y, _ = case("lasso")
    penalty = penalties.L1(0.05, np.broadcast_to(2.0, X.shape[1]))
    plain, found = (
        solve(Problem(LinearModel(A, y[::-1], losses.Squared()), penalty)).x
        for A in (X, torch.tensor(X))
    )
    np.testing.assert_allclose(np.asarray(found), plain, atol=1e-5)
