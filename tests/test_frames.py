"""Data frames of pandas and Polars, from their raw columns to a summary."""

import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sbcpn_xp.estimators import (
    SparseClassifier,
    SparseClassifierCV,
    SparseRegressor,
    SparseRegressorCV,
)

libraries = pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame], ids=["pandas", "polars"])


def table(seed=0, m=120):
    rng = np.random.default_rng(seed)
    size, town, noise = rng.normal(100, 20, m), rng.integers(3, size=m), rng.integers(4, size=m)
    columns = {
        "size": size,
        "town": [("Ash", "Birch", None)[i] for i in town],
        "noise": ["wxyz"[i] for i in noise],
        "floor": rng.integers(1, 4, m),
    }
    return columns, 0.1 * size + 3.0 * (town == 1) - 2.0 * (town == 2) + 0.3 * rng.standard_normal(
        m
    )


@libraries
@pytest.mark.parametrize("standardize", [False, True])
@settings(max_examples=10, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 999), st.sampled_from(["l1", "l2", "elastic_net", "group_l2"]))
def test_a_frame_equals_its_one_hot_matrix(frame, standardize, seed, penalty):
    columns, y = table(seed)
    arguments = {"penalty": penalty, "alpha": 0.05, "standardize": standardize}
    hot = pd.get_dummies(pd.DataFrame(columns).fillna("~"), dtype=float)
    labels = {"groups": [name.split("_")[0] for name in hot]} if penalty == "group_l2" else {}
    ours = SparseRegressor(**arguments).fit(frame(columns), y)
    expected = SparseRegressor(**arguments, **labels)
    np.testing.assert_allclose(
        ours.predict(frame(columns)), expected.fit(hot, y).predict(hot), atol=1e-6
    )


@libraries
def test_names_groups_and_the_summary(frame):
    columns, y = table()
    fitted = SparseRegressorCV(
        penalty="group_l2", select="1se", standardize=True, categorical=["floor"]
    )
    fitted = pickle.loads(pickle.dumps(fitted.fit(frame(columns), y)))
    kept = ["size", "town=Ash", "town=Birch", "town=<missing>"]
    assert fitted.coef_names_.tolist() == [
        *kept,
        *(f"noise={k}" for k in "wxyz"),
        "floor=1",
        "floor=2",
        "floor=3",
    ]
    used, text = fitted.coef_ != 0, repr(fitted.summary())
    assert used[:4].all() and len(set(used[4:8])) == 1 and not used[8:].any()
    parts = (*kept, f"{used.sum()} of 11", "120 rows", "one standard error", "converged\n")
    assert all(part in text for part in parts)
    assert "floor=" not in text and "floor (3)" in text and f"{fitted.coef_[0]:.5g}" in text


@libraries
def test_an_unseen_level_has_the_average_effect(frame):
    columns, y = table()
    fitted = SparseRegressor(penalty="l2", alpha=0.01).fit(frame(columns), y)
    new = frame(
        {"size": [90.0, 90.0], "town": ["Cedar", None], "noise": [None, "q"], "floor": [2, 2]}
    )
    coefficients = dict(zip(fitted.coef_names_, fitted.coef_, strict=True))
    town = np.mean([coefficients[f"town={name or '<missing>'}"] for name in columns["town"]])
    noise = np.mean([coefficients[f"noise={name}"] for name in columns["noise"]])
    base = fitted.intercept_ + 90 * coefficients["size"] + 2 * coefficients["floor"] + noise
    with pytest.warns(UserWarning, match=r"(?s)'town' has 'Cedar', in 1 row of 2.*'noise' has"):
        predictions, matrix = fitted.predict(new), fitted.encode(new)
    np.testing.assert_allclose(predictions, [base + town, base + coefficients["town=<missing>"]])
    np.testing.assert_allclose(matrix @ fitted.coef_ + fitted.intercept_, predictions)


@libraries
def test_all_faults_are_named_at_once(frame):
    columns, y = table()
    columns |= {
        "age": [None, *range(119)],
        "sold": [datetime.datetime(2020, 1, 1 + i % 28) for i in range(120)],
        "day": [datetime.date(2020, 1, 1 + i % 28) for i in range(120)],
        "fee": [" ", *map(str, range(119))],
        "key": [f"id{i}" for i in range(120)],
    }
    with pytest.raises(ValueError) as caught:
        SparseRegressor().fit(frame(columns), y)
    for text in (
        "['age'] have missing",
        "['sold', 'day'] hold dates",
        "['fee'] hold numbers as text",
        "['key'] have a different",
    ):
        assert text in str(caught.value)
    assert "town" not in str(caught.value)


@libraries
def test_faults_in_later_frames(frame):
    columns, y = table()
    fitted = SparseRegressor().fit(frame(columns), y)
    with pytest.raises(ValueError, match=r"\['size'\] have missing"):
        fitted.predict(frame(columns | {"size": np.full(120, np.nan)}))
    with pytest.raises(ValueError, match="feature names"):
        fitted.predict(frame(dict(reversed(columns.items()))))
    with pytest.raises(TypeError, match="must be a data frame"):
        fitted.predict(np.ones((2, 4)))
    with pytest.raises(ValueError, match=r"categorical names \['storey'\]"):
        SparseRegressor(categorical=["storey"]).fit(frame(columns), y)


def test_what_the_release_read_as_numbers_stays_numbers():
    columns, y = table()
    numbers = pd.DataFrame(
        {"size": columns["size"].astype(str), "floor": pd.Categorical(columns["floor"])}
    )
    expected = SparseRegressor(alpha=0.01).fit(numbers.astype(float), y).coef_
    np.testing.assert_array_equal(SparseRegressor(alpha=0.01).fit(numbers, y).coef_, expected)
    names = SparseRegressor().fit(numbers.assign(noise=columns["noise"]), y).coef_names_
    assert names[:3].tolist() == ["size", "floor=1", "floor=2"]


def test_levels_that_are_numbers_match_across_types_and_the_frame_is_left_alone():
    columns, y = table()
    X = pd.DataFrame(columns)
    fitted = SparseRegressor(penalty="l2", categorical="floor").fit(X, y)
    np.testing.assert_array_equal(fitted.predict(X.astype({"floor": float})), fitted.predict(X))
    pd.testing.assert_frame_equal(X, pd.DataFrame(columns))


@pytest.mark.parametrize(("dtype", "classes"), [("boolean", "[False, True]"), ("Int64", "[0, 1]")])
def test_nullable_labels_keep_their_type(dtype, classes):
    columns, y = table()
    fitted = SparseClassifier().fit(pd.DataFrame(columns), pd.Series(y > 10).astype(dtype))
    assert str(fitted.classes_.tolist()) == classes


@libraries
def test_penalty_weights_by_name_and_scorers_on_frames(frame):
    columns, y = table()
    weights, seen = {"noise": 0, "town": np.inf}, set()

    def scorer(model, X, y):
        seen.add(type(X))
        return model.score(X, y)

    fitted = SparseClassifierCV(penalty_weights=weights, scoring=scorer, alphas=[9.0, 8.0]).fit(
        frame(columns), y > 10
    )
    assert {name.split("=")[0] for name in fitted.coef_names_[fitted.coef_[0] != 0]} == {"noise"}
    assert seen == {frame}


def test_text_in_an_array_names_the_remedy():
    X = np.array([[1.0, "a"], [2.0, "b"], [3.0, "a"]], dtype=object)
    with pytest.raises(ValueError, match=r"'a'.*set_output"):
        SparseRegressor().fit(X, [1, 2, 3])
