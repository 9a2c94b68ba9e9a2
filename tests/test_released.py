"""What a release offered keeps working, and what it stored still opens.

The files in ``released`` were written by the release in their name, as ``pin_release`` does.
Never write them again.
"""

import ast
import dataclasses
import pickle
import re
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import InconsistentVersionWarning

import sbcpn_xp
from sbcpn_xp import estimators, losses, penalties, solve, solve_path

from . import problems
from .pin_release import RELEASED, fitted_attributes, programs
from .test_structure import public_interface

VERSIONS = ["0.1", "0.2", "0.3"]
# A page that is still as it was released is run by test_docs.
TODAY = set(programs().values())
PROGRAMS = {
    f"{version}-{page}": text
    for version in VERSIONS
    for page, text in re.findall(
        r"^### (\S+)\n(.*?)(?=^### |\Z)",
        (RELEASED / f"programs-{version}.txt").read_text(encoding="utf-8"),
        re.S | re.M,
    )
    if text not in TODAY
}
versions = pytest.mark.parametrize("version", VERSIONS)


def load(name):
    with warnings.catch_warnings(action="ignore", category=InconsistentVersionWarning):
        return pickle.loads((RELEASED / name).read_bytes())


def parameters(line):
    """The positional and the keyword-only parameters, each as names with their defaults."""
    arguments = ast.parse(f"def f({line.partition('(')[2] or ')'}: pass").body[0].args
    defaults = [None] * (len(arguments.args) - len(arguments.defaults)) + arguments.defaults
    return [
        [(a.arg, d and ast.unparse(d)) for a, d in zip(*pair, strict=True)]
        for pair in ((arguments.args, defaults), (arguments.kwonlyargs, arguments.kw_defaults))
    ]


def breaks(old, new):
    """Whether some call of the signature ``old`` would fail, or mean another thing, on ``new``."""
    (old_places, old_keywords), (places, keywords) = parameters(old), parameters(new)
    added = {*places, *keywords} - {*old_places, *old_keywords}
    return (
        places[: len(old_places)] != old_places
        or not {*old_keywords} <= {*places, *keywords}
        or any(default is None for _, default in added)
    )


@versions
def test_every_released_signature_takes_its_old_calls(version):
    today = {line.partition("(")[0]: line for line in public_interface()}
    for old in (RELEASED / f"interface-{version}.txt").read_text().splitlines():
        assert not breaks(old, today[old.partition("(")[0]]), old


@pytest.mark.parametrize(
    "new",
    [
        "f(b, a=1, *, c=2)",
        "f(a, *, b=1, c=2)",
        "f(a, b=1)",
        "f(a, b=1, *, c=3)",
        "f(a, b=1, *, c=2, d)",
    ],
)
def test_a_broken_signature_is_noticed(new):
    assert breaks("f(a, b=1, *, c=2)", new)
    assert not breaks("f(a, b=1, *, c=2)", "f(a, b=1, e=0, *, d=None, c=2)")


@pytest.mark.parametrize("page", PROGRAMS)
def test_the_released_manual_still_runs(page, request, capsys):
    plt.switch_backend("Agg")
    if 'backend="cupy"' in PROGRAMS[page]:
        request.getfixturevalue("bed_cupy")
    if "import pylops" in PROGRAMS[page]:
        pytest.importorskip("pylops", exc_type=ImportError)
    exec(compile(PROGRAMS[page], page, "exec"), {"__name__": "__main__"})
    plt.close("all")
    assert capsys.readouterr().out


def assert_whole(stored):
    """It has every field of today's class, and prints."""
    if dataclasses.is_dataclass(stored):
        for field in dataclasses.fields(stored):
            assert_whole(getattr(stored, field.name))
        assert repr(dataclasses.replace(stored)) == repr(stored)


@versions
def test_released_answers_stay_the_same(version):
    stored = load(f"answers-{version}.pickle")
    for problem, result in stored["solves"]:
        assert_whole(problem), assert_whole(result)
        again = solve(problem, tol=1e-9)
        np.testing.assert_allclose(again.x, result.x, atol=1e-7)
        np.testing.assert_allclose(again.intercept, result.intercept, atol=1e-7)
    for problem, path in stored["paths"]:
        assert_whole(path)
        again = solve_path(problem, n_lams=6, min_ratio=0.05, tol=1e-9)
        np.testing.assert_allclose(again.lams, path.lams)
        np.testing.assert_allclose(again.coefficients, path.coefficients, atol=1e-7)


def test_released_methods_still_solve():
    spec = problems.make("Huber", "ridge", n=6, ridge=0.3)
    for method in load("answers-0.1.pickle")["methods"]:
        assert_whole(method)
        problems.assert_optimal(spec, solve(problems.build(spec), method))


@versions
def test_released_estimators_predict_print_clone_and_refit(version):
    stored = load(f"answers-{version}.pickle")["estimators"]
    for estimator, X, names, y, keywords, predicted, text in stored:
        offset = {"offset": keywords["offset"]} if "offset" in keywords else {}
        X, coefficients = X if names is None else pd.DataFrame(X, columns=names), estimator.coef_
        if predicted.dtype == float:
            np.testing.assert_allclose(estimator.predict(X, **offset), predicted, rtol=1e-12)
        else:
            np.testing.assert_array_equal(estimator.predict(X), predicted)
        assert repr(estimator).partition("(")[0] == text.partition("(")[0]
        for again in (clone(estimator), estimator):
            np.testing.assert_allclose(again.fit(X, y, **keywords).coef_, coefficients, atol=1e-6)


def test_released_estimators_keep_their_fitted_attributes():
    stored = load("answers-0.3.pickle")
    for (estimator, X, names, y, keywords, *_), attributes, encoded in zip(
        stored["estimators"], stored["attributes"], stored["encoded"], strict=True
    ):
        X = X if names is None else pd.DataFrame(X)
        np.testing.assert_allclose(estimator.encode(X), encoded, rtol=1e-12)
        assert "converged" in estimator.summary()
        refitted = fitted_attributes(clone(estimator).fit(X, y, **keywords))
        assert set(attributes) <= set(refitted)
        for name, value in attributes.items():
            if name == "column_importances_":  # It is computed, so may round otherwise.
                np.testing.assert_allclose(estimator.column_importances_, value, rtol=1e-12)
            else:
                np.testing.assert_equal(getattr(estimator, name), value)
        for name in {"alpha_", "relax_", "dispersion_", "column_importances_"} & set(attributes):
            if attributes[name] is not None:
                np.testing.assert_allclose(refitted[name], attributes[name], rtol=1e-5, atol=1e-7)


def test_released_tables_print_and_stay_the_same():
    for estimator, X, y, keywords, table in load("answers-0.3.pickle")["tables"]:
        again = estimator.coef_table(pd.DataFrame(X), y, **keywords)
        pd.testing.assert_frame_equal(pd.DataFrame(again), pd.DataFrame(table), rtol=1e-6)
        assert "kind=b" in str(table)


def test_a_released_selector_selects_prints_and_refits():
    selector, X, y, attributes = load("answers-0.3.pickle")["selector"]
    for again in selector, clone(selector).fit(X, y):
        np.testing.assert_array_equal(again.frequencies_, attributes["frequencies_"])
        np.testing.assert_array_equal(again.transform(X), X[:, attributes["frequencies_"] >= 0.75])
        assert again.bound_ == pytest.approx(attributes["bound_"]) and "Selected" in again.summary()


def test_an_estimator_opens_after_its_class_has_gained_an_argument():
    state = estimators.SparseRegressor(alpha=0.1).fit(np.eye(3), [1, 2, 4]).__getstate__()
    older = {name: value for name, value in state.items() if name != "l1_ratio"}
    estimator = estimators.SparseRegressor.__new__(estimators.SparseRegressor)
    estimator.__setstate__(older)
    assert clone(estimator).l1_ratio == 0.5 and repr(estimator) == "SparseRegressor(alpha=0.1)"


def test_a_released_subsolver_may_wrap_a_built_in_one():
    class Wrapped(sbcpn_xp.subsolvers.Subsolver):
        def solve(self, subproblem):
            return sbcpn_xp.subsolvers.Auto().solve(subproblem)

    model = sbcpn_xp.LinearModel(np.eye(3), [3, -0.5, 1], losses.Squared(), reduction="sum")
    result = solve(sbcpn_xp.Problem(model, penalties.L1(1)), sbcpn_xp.Method(subsolver=Wrapped()))
    np.testing.assert_allclose(result.x, [2, 0, 0], atol=1e-6)


def test_what_release_0_1_stored_still_opens():
    stored = load("stored-0.1.pickle")
    assert len(stored["solves"]) == len(problems.PENALTIES)
    for problem, method, result in stored["solves"]:
        again = sbcpn_xp.solve(problem, method, x0=result.x, tol=1e-4)
        assert again.converged and again.objective == pytest.approx(result.objective, rel=1e-9)
        assert "converged" in repr(result) and len(result.history["time"]) == result.n_iter + 1
    assert stored["path"].coefficients.shape == (3, 5)
    for estimator, X, predicted in stored["estimators"]:
        np.testing.assert_allclose(estimator.predict(X), predicted, rtol=1e-12)
        assert clone(estimator).fit(X, predicted).converged_
