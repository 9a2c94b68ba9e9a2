"""The relaxed lasso, and paths that end at a number of columns."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.base import clone
from sklearn.linear_model import Lasso, LinearRegression
from sklearn.model_selection import KFold

from sbcpn_xp import penalties
from sbcpn_xp.estimators import (
    SparseClassifier,
    SparseClassifierCV,
    SparseCox,
    SparseCoxCV,
    SparseRegressor,
    SparseRegressorCV,
    _relax,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RNG = np.random.default_rng(3)
X = RNG.standard_normal((200, 30)) + np.arange(30)
SIGNAL = (X[:, :3] - np.arange(3)) @ [1.0, -1, 1]
Y = SIGNAL + RNG.standard_normal(200)


@pytest.mark.parametrize("select", ["best", "1se"])
def test_the_choice_is_that_of_refits_within_each_fold(select):
    alphas, blends = np.geomspace(0.9, 0.02, 14), np.array([1, 0.75, 0.5, 0.25, 0])

    def predictions(alpha, train, test):
        lasso = Lasso(alpha, tol=1e-12).fit(X[train], Y[train])
        used, own = lasso.coef_ != 0, lasso.predict(X[test])
        free = LinearRegression().fit(X[train][:, used], Y[train]) if used.any() else None
        refit = own if free is None else free.predict(X[test][:, used])
        return refit + np.outer(blends, own - refit)

    folds = list(KFold(5).split(X))
    errors = [[predictions(alpha, *fold) - Y[fold[1]] for fold in folds] for alpha in alphas]
    losses = np.square(errors).mean(axis=3).swapaxes(1, 2) / 2
    means, spreads = losses.mean(axis=2), losses.std(axis=2, ddof=1) / 5**0.5
    bar = means.min() + 1e-12 + (select == "1se") * spreads.flat[means.argmin()]
    place, blend = np.argwhere(means <= bar)[0]
    fit = SparseRegressorCV(alphas=alphas, relax=True, select=select, tol=1e-10).fit(X, Y)
    assert (fit.alpha_, fit.relax_) == (alphas[place], blends[blend]) and fit.relax_ < 1
    np.testing.assert_allclose(fit.cv_losses_, losses[:, blend], rtol=1e-7)
    path = [predictions(alpha, slice(None), slice(None))[blend] for alpha in alphas]
    np.testing.assert_allclose(fit.coef_path_ @ X.T + fit.intercept_path_[:, None], path, atol=1e-6)
    np.testing.assert_allclose(fit.predict(X), path[place], atol=1e-6)


TIMES = np.c_[np.ceil(20 * RNG.exponential(np.exp(-SIGNAL))), RNG.random(200) < 0.8]
CLASSES = (np.outer(SIGNAL, [0, 1, -1]) + RNG.gumbel(size=(200, 3))).argmax(axis=1)
FAMILIES = {
    "logistic": (SparseClassifierCV(), SparseClassifier(), Y > 0),
    "poisson": (
        SparseRegressorCV("poisson"),
        SparseRegressor("poisson"),
        RNG.poisson(np.exp(SIGNAL / 2)),
    ),
    "tukey": (SparseRegressorCV("tukey"), SparseRegressor("tukey"), Y),
    "outputs": (
        SparseRegressorCV(penalty="row_l2"),
        SparseRegressor(penalty="row_l2"),
        np.c_[Y, SIGNAL + Y[::-1] / 2],
    ),
    "cox": (SparseCoxCV(), SparseCox(), TIMES),
}


@pytest.mark.parametrize("store", ["dense", "operator"])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_model_blends_two_single_fits(family, store, monkeypatch):
    search, single, y = FAMILIES[family]
    A, data = X, (y, 1 + np.arange(200) % 2)
    if store == "operator":
        A = scipy.sparse.csr_array(X)
        monkeypatch.setattr(_relax, "_SMALL", 0)
    offset = {"offset": np.cos(np.arange(200)) / 5}
    fit = clone(search).set_params(relax=True, standardize=True).fit(A, *data, **offset)
    own = clone(single).set_params(alpha=fit.alpha_, standardize=True).fit(A, *data, **offset)
    kept = np.where(np.atleast_2d(own.coef_).any(axis=0), 0, np.inf)
    free = clone(own).set_params(penalty_weights=kept).fit(A, *data, **offset)
    assert fit.relax_ < 1 and np.count_nonzero(kept == 0) < 8
    for name in "coef_", "intercept_":
        ends = getattr(own, name), getattr(free, name)
        expected = ends[1] + fit.relax_ * (ends[0] - ends[1])
        np.testing.assert_allclose(getattr(fit, name), expected, atol=1e-5)


def test_classes_and_scorers():
    fit = SparseClassifierCV("multinomial", relax=True, scoring="neg_log_loss").fit(X, CLASSES)
    assert fit.relax_ < 1 and fit.coef_.any(axis=0).sum() < 8 and fit.score(X, CLASSES) > 0.6
    assert fit.intercept_path_.shape == (len(fit.alphas_), 3)


@pytest.mark.parametrize("model", [SparseClassifierCV(), SparseCoxCV()])
def test_refits_that_separate_keep_the_penalised_fit(model):
    y = SIGNAL > 0 if hasattr(model, "class_weight") else np.c_[np.exp(-SIGNAL), np.ones(200)]
    fit = clone(model).set_params(relax=True, alphas=[0.2, 0.1, 0.05, 0.02])
    with pytest.warns(UserWarning, match="smallest that was tried"):
        fit.fit(X, y)
    assert np.abs(fit.coef_path_).max() < 50 and fit.converged_ and fit.score(X, y) > 0.95


def test_bounds_are_refused():
    with pytest.raises(ValueError, match="without the penalty's bounds"):
        SparseRegressorCV(penalty=penalties.L1(1, lower=0), relax=True).fit(X, Y)


@pytest.mark.parametrize("most", [0, 2, 5])
def test_max_features_ends_the_grid_and_counts_a_category_once(most):
    frame = pd.DataFrame(X).add_prefix("x").assign(kind=np.array(list("abcd"))[np.arange(200) % 4])
    y = Y + 3 * (np.arange(200) % 4)
    whole, cut = (
        SparseRegressorCV(standardize=True, max_features=n).fit(frame, y) for n in (None, most)
    )
    used = whole.coef_path_ != 0
    counts = used[:, :30].sum(axis=1) + used[:, 30:].any(axis=1)
    length = (counts > most).argmax()
    np.testing.assert_array_equal(cut.alphas_, whole.alphas_[:length])
    np.testing.assert_allclose(cut.cv_losses_, whole.cv_losses_[:length], rtol=1e-6)
    assert np.count_nonzero(cut.column_importances_) <= most


def test_max_features_needs_a_sparse_start():
    with pytest.raises(ValueError, match="Raise max_features"):
        SparseRegressorCV(penalty="l2", max_features=3).fit(X, Y)
