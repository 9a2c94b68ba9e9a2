"""Estimators on data that a GPU holds, or that goes to one."""

import pickle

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

from . import problems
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
