"""Frames that are probably misread get one warning, whose remedy works. Tidy ones get none."""

import io
import pickle
import re
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from sklearn import datasets
from sklearn.feature_selection import SelectFromModel

from sbcpn_xp import LinearModel, Problem, losses, solve
from sbcpn_xp.estimators import (
    SparseClassifier,
    SparseCox,
    SparseCoxCV,
    SparseRegressor,
    SparseRegressorCV,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
libraries = pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame], ids=["pandas", "polars"])

RNG = np.random.default_rng(0)
AMOUNTS, OTHER = RNG.integers(-1200, 1200, 600) // 7 * 7, RNG.standard_normal(600)
DAYS = pd.Timestamp("2021-01-01") + pd.to_timedelta(AMOUNTS // 7, "D")


def model(**options):
    return SparseRegressor(alpha=1e-3, standardize=True, **options)


def remedy(message, X):
    """The column that the code at the end of the message gives."""
    code = re.findall(r"(?:leaves:|[Uu]se) (\(?(?:pd\.|pl\.|X\[).*)$", str(message), re.M)[0]
    return eval(code, {"X": X, "pd": pd, "pl": pl})


def replaced(X, name, column):
    return X.assign(**{name: column}) if hasattr(X, "assign") else X.with_columns(**{name: column})


def one_warning(estimator, X, y, text):
    with pytest.warns(UserWarning, match=text) as caught:
        estimator.fit(X, y)
    assert len(caught) == 1 and caught[0].filename == __file__
    return caught[0].message


FORMATS = {
    "thousands": (lambda a: f"{a:,}", 1),
    "spaced": (lambda a: f"{a:,}".replace(",", "\u00a0"), 1),
    "currency": (lambda a: f"{'-' * (a < 0)}${abs(a):,}.00", 1),
    "rupees": (lambda a: f"Rs. {a}", 1),
    "decimal comma": (lambda a: f"{a / 10}".replace(".", ","), 0.1),
    "euros": (lambda a: f"{a:,},00 \u20ac".replace(",", ".", int(abs(a) > 999)), 1),
    "points for thousands": (lambda a: f"{a:,} \u20ac".replace(",", "."), 1),
    "trailing minus": (lambda a: f"{abs(a)}.00{'-' * (a < 0)}", 1),
    "brackets": (lambda a: f"({-a})" if a < 0 else str(a), 1),
    "unit": (lambda a: f"{a} sq. ft.", 1),
    "percent": (lambda a: f"{a / 100}%", 0.01),
    "minus": (lambda a: str(a).replace("-", "\u2212"), 1),
    "marks": (lambda a: "?" if a % 5 < 3 else str(a), 1),
}


@libraries
@pytest.mark.parametrize("form", FORMATS)
def test_formatted_numbers(frame, form):
    write, unit = FORMATS[form]
    X = frame({"amount": [write(a) for a in AMOUNTS.tolist()], "other": OTHER})
    message = one_warning(model(), X, OTHER, r"'amount' was read as \d+ levels, but holds numbers")
    numbers = remedy(message, X)
    known = ~np.isnan(numbers.to_numpy())
    np.testing.assert_allclose(numbers.to_numpy()[known], unit * AMOUNTS[known])
    assert known.all() or form == "marks"
    assert len(model(missing="impute").fit(replaced(X, "amount", numbers), OTHER).coef_) <= 3
    model(categorical=["amount"]).fit(X, OTHER)


@pytest.mark.parametrize("form", ["{0} {2}g", "{1}'{3}\"", "{0}:{3:02}"])
def test_numbers_in_several_units_get_no_code_that_would_mix_them(form):
    entries = [form.format(a % 99, a % 4, "k" * (a % 2), a % 11) for a in AMOUNTS.tolist()]
    X = pd.DataFrame({"size": entries * 2})
    assert "X[" not in str(one_warning(model(), X, np.tile(OTHER, 2), "several units"))


@libraries
def test_months_as_text_and_codes_for_gaps(frame):
    X = frame({"sold": [f"{day:%b}-{20 + day.day % 3}" for day in DAYS]})
    assert 18200 < remedy(one_warning(model(), X, OTHER, "holds dates"), X).min() < 18400
    X = frame({"bmi": np.where(AMOUNTS % 20, OTHER, -999)})
    numbers = remedy(one_warning(model(), X, OTHER, "'bmi' repeats -999"), X)
    assert model(missing="impute").fit(replaced(X, "bmi", numbers), OTHER).coef_[0] > 0.99


@pytest.mark.parametrize("name", ["y", "sample_weight", "offset", "strata", "groups", "clusters"])
def test_every_argument_for_the_rows_is_checked_for_its_order(name):
    X = pd.DataFrame({"a": OTHER})
    y = pd.DataFrame({"time": np.exp(AMOUNTS / 1200 - OTHER), "event": 1})
    data = {"X": X, "y": y}
    fit = SparseCox(alpha=0).fit(**data)
    data[name] = data.get(name, pd.Series(1 + np.arange(600) % 60)).iloc[::-1]
    calls = {"groups": [SparseCoxCV(alphas=[0.01]).fit], "clusters": [fit.coef_table]}
    for call in calls.get(name, [SparseCox().fit, fit.score]):
        with pytest.warns(UserWarning, match=rf"Pass {name}\.loc"):
            call(**data)


@pytest.mark.parametrize("name, labels", [("groups", ["b", "a"]), ("penalty_weights", ["b", "A"])])
def test_a_series_for_the_columns_warns_if_its_labels_are_not_followed(name, labels):
    X, fit = pd.DataFrame({"a": OTHER, "b": AMOUNTS}), model()
    fit.set_params(penalty="group_l2", groups=1).set_params(**{name: pd.Series([1, 2], labels)})
    one_warning(fit, X, OTHER, f"{name} is read by position, so its entry 'b' goes to .* 'a'")
    fit.set_params(**{name: pd.Series([1, 2], X.columns)}).fit(X, OTHER)


def test_faults_of_the_target_and_of_later_frames():
    X, y = pd.DataFrame({"a": OTHER, "kind": ["x", "y"] * 300}), pd.Series(OTHER)
    X = X.sort_values("a")
    one_warning(model(), X, y, r"Pass y\.loc\[X\.index\]; or y\.to_numpy\(\)")
    model().fit(X, y.to_numpy())
    fit = model(missing="impute").fit(X, y.loc[X.index])
    with pytest.warns(UserWarning, match="'a' had no gaps in fit"):
        exec("fit.predict(X)", {"fit": fit, "X": X.assign(a=np.nan)})
    one_warning(SparseClassifier(), X, ["no", "No", "yes"] * 200, "'No' and 'no'")
    with pytest.raises(ValueError, match=r"y holds text, like '\$5'"):
        model().fit(X, ["$5", "$6"] * 300)


@libraries
@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d %b %Y", "%Y-%m-%dT%H:%M"])
def test_dates_as_text(frame, form):
    X = frame({"sold": DAYS.strftime(form).tolist()})
    days = remedy(one_warning(model(), X, OTHER, "'sold' .* holds dates"), X).to_numpy()
    np.testing.assert_array_equal(days - days[0], (DAYS - DAYS[0]).days)


@libraries
def test_times_of_day(frame):
    X = frame({"at": [f"{a % 24}:00" for a in AMOUNTS.tolist()]})
    hours = remedy(one_warning(model(), X, OTHER, "'at' .* holds dates or times"), X)
    np.testing.assert_array_equal(hours.to_numpy(), AMOUNTS % 24)


@libraries
@pytest.mark.parametrize(
    "column", [DAYS.to_pydatetime().tolist(), [" ", *map(str, AMOUNTS[1:])]], ids=["dates", "stray"]
)
def test_the_remedies_of_errors(frame, column):
    X = frame({"odd": column, "kind": ["a", "b"] * 300})
    with pytest.raises(ValueError, match="'odd'") as caught:
        model().fit(X, AMOUNTS)
    X = replaced(X, "odd", remedy(caught.value, X))
    assert model(missing="impute").fit(X, AMOUNTS).score(X, AMOUNTS) > 0.999


@libraries
@pytest.mark.parametrize("other", ["CAFÉ", "café ", unicodedata.normalize("NFD", "café")])
def test_levels_that_differ_only_in_form(frame, other):
    X = frame({"place": ["café", "bar", other] * 200})
    tidy = remedy(one_warning(model(), X, OTHER, "'place' has levels that differ only"), X)
    assert len(model().fit(replaced(X, "place", tidy), OTHER).coef_) == 2


@pytest.mark.parametrize("codes", [pd.Categorical(AMOUNTS % 5), [f"0{a % 5}" for a in AMOUNTS]])
def test_codes_that_are_read_as_one_number(codes):
    X, y = pd.DataFrame({"zone": codes, "other": OTHER}), 1.0 * (AMOUNTS % 5 == 2)
    message = one_warning(model(), X, y, r"'zone' .* read as one number.*categorical=\['zone'\]")
    assert model(categorical=["zone"]).fit(X, y).score(X, y) > 0.99
    model().fit(replaced(X, "zone", remedy(message, X)), y)


def test_totals_identifiers_and_row_numbers_share_one_warning():
    X = pd.DataFrame({"shop": [f"s{i % 400}" for i in range(600)], "kind": ["a", "b"] * 300})
    y = np.abs(AMOUNTS).astype(float)
    X.loc[600], y = ["s0", "Total"], np.append(y, y.sum())
    X = pd.read_csv(io.StringIO(X.to_csv()))
    text = str(one_warning(model(), X, y, "misread"))
    assert all(part in text for part in ("'Unnamed: 0' only", "'shop' was", "'Total', whose rows"))
    one_warning(model(), X[["kind"]].replace("Total", "a"), y, "Row 600 .* sum of all others in y")
    model().fit(X[["kind"]][:-1], y[:-1])


@libraries
def test_tidy_frames_get_no_warning(frame):
    tidy = {
        "rooms": ["1", "2", "3", "4", "5+"],
        "doors": ["2", "3", "4", "5more"],
        "band": [f"{a}-{a + 4}" for a in range(0, 100, 5)],
        "region": [f"R{a}" for a in range(30)],
        "seat": [f"{a}{letter}" for a in range(1, 6) for letter in "ABCDEF"],
        "cover": ["total", "partial", "none"],
        "month": [
            "Jan",
            "Feb",
            "Mar",
            "Apr",
            "May",
            "Jun",
            "Jul",
            "Aug",
            "Sep",
            "Oct",
            "Nov",
            "Dec",
        ],
        "size": ["1.5", "2", "10", "12.25"],
    }
    rng = np.random.default_rng(1)
    X = frame({name: rng.choice(levels, 600).tolist() for name, levels in tidy.items()})
    assert "rooms=5+" in model().fit(X, np.abs(OTHER)).coef_names_
    for load in datasets.load_diabetes, datasets.load_wine, datasets.load_breast_cancer:
        numbers, y = load(return_X_y=True, as_frame=True)
        model().fit(frame(numbers.to_dict("list")), y)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (["01", "02", "03"], [1, 2, 3]),
        ([1, 2, 3], ["1.0", "2.0", "3.0"]),
        ([False, True, None], [0.0, 1.0, np.nan]),
        (["false", "true"], [False, True]),
        ([0.1, 0.2, 0.3], np.float32([0.1, 0.2, 0.3])),
    ],
)
def test_levels_that_are_equal_as_numbers_match(before, after):
    X, later = (pd.DataFrame({"zone": list(levels) * 20}) for levels in (before, after))
    fit = model(categorical=["zone"]).fit(X, np.arange(len(X)) % len(before) == 1)
    np.testing.assert_array_equal(fit.predict(later), fit.predict(X))


def test_a_misspelt_level_is_named_and_long_codes_stay_apart():
    X = pd.DataFrame({"smoker": ["no", "no", "no", "yes"] * 5, "code": [2**60, 2**60 + 2] * 10})
    fit = model(categorical=["code"]).fit(X, 100.0 * (X["smoker"] == "yes"))
    later = pd.DataFrame({"smoker": ["No"], "code": [2**60 + 1]})
    with pytest.warns(UserWarning, match=r"(?s)'No' \(meant as 'no'\?\), in 1 row.*'code' has"):
        assert fit.predict(later) == pytest.approx(25)


@pytest.mark.parametrize("loss", ["squared", "huber"])
@pytest.mark.parametrize("store", ["array", "sparse", "frame", "text"])
def test_gaps_are_imputed_as_by_hand(store, loss):
    numbers, weights = np.c_[np.exp(OTHER), AMOUNTS], 1 + np.arange(600) % 3
    numbers[::9, 0], y = np.nan, np.exp(OTHER) + np.cos(AMOUNTS)
    known = np.repeat(numbers[:, 0], weights)
    fill = (np.nanmean if loss == "squared" else np.nanmedian)(known)
    by_hand = np.c_[np.nan_to_num(numbers, nan=fill), np.isnan(numbers[:, 0])]
    X = scipy.sparse.csr_array(numbers) if store == "sparse" else numbers
    X = pd.DataFrame(X, columns=["a", "b"]) if store in ("frame", "text") else X
    X = X.assign(kind="same") if store == "text" else X
    with pytest.raises(ValueError, match='missing="impute"'):
        model(loss=loss).fit(X, y)
    fit = pickle.loads(pickle.dumps(model(loss=loss, missing="impute").fit(X, y, weights)))
    expected = model(loss=loss).fit(by_hand, y, weights).predict(by_hand)
    np.testing.assert_allclose(fit.predict(X), expected, atol=1e-6)
    np.testing.assert_allclose(fit.encode(X) @ fit.coef_ + fit.intercept_, expected, atol=1e-6)
    assert fit.coef_names_[-1].endswith("=<missing>") and np.isnan(numbers).any()


def test_a_column_without_gaps_in_fit_is_filled_later_and_infinity_is_refused():
    fit = model(missing="impute").fit(OTHER[:, None], AMOUNTS)
    assert fit.predict([[np.nan]]) == pytest.approx(AMOUNTS.mean())
    with pytest.raises(ValueError, match="infinit"):
        fit.predict([[np.inf]])


def test_clear_errors():
    X = pd.DataFrame({"a": OTHER, "kind": ["x", "y"] * 300})
    with pytest.raises(TypeError, match=r"X\.collect\(\)"):
        model().fit(pl.LazyFrame({"a": OTHER}), AMOUNTS)
    with pytest.raises(ValueError, match=r"y contains NaN or None in 1 row \(from 0: 3\)"):
        model().fit(X, np.where(np.arange(600) == 3, np.nan, OTHER))
    with pytest.raises(ValueError, match=r"no exposure, in 600 rows"):
        model().fit(X, OTHER, offset=np.full(600, -np.inf))
    with pytest.raises(ValueError, match="missing must be"):
        model(missing="drop").fit(X, OTHER)
    for given in X, X[["a"]]:
        with pytest.raises(ValueError, match=r"'a' has '41,5'") as caught:
            model().fit(given, OTHER).predict(later := given[:1].assign(a="41,5"))
        assert remedy(caught.value, later).tolist() == [41.5]


def test_columns_with_integer_names():
    X = pd.DataFrame({3: OTHER, 1: AMOUNTS / 1000})
    fit = model(penalty_weights={1: np.inf}).fit(X, X[1] + X[3])
    assert fit.coef_names_.tolist() == ["3", "1"] and fit.coef_[0] and not fit.coef_[1]
    with pytest.warns(UserWarning, match="another order"):
        np.testing.assert_array_equal(fit.predict(X[[1, 3]]), fit.predict(X))


def test_importances_are_the_spreads_of_the_columns_parts():
    X = pd.DataFrame({"a": OTHER, "kind": np.array(list("uvw"))[AMOUNTS % 3], "b": AMOUNTS})
    fit = SparseRegressor(alpha=0.1, standardize=True).fit(X, y := OTHER + 2 * (AMOUNTS % 3))
    parts = np.add.reduceat(fit.encode(X) * fit.coef_, [0, 1, 4], axis=1)
    np.testing.assert_allclose(fit.column_importances_, parts.std(axis=0), atol=1e-12)
    selector = SelectFromModel(fit, threshold=1e-300, importance_getter="column_importances_")
    assert selector.fit(X, y).get_feature_names_out().tolist() == ["a", "kind"]


def test_units_that_decide_the_model_warn():
    X, y = pd.DataFrame({"large": AMOUNTS, "small": OTHER / 1000}), AMOUNTS / 1000 + OTHER
    one_warning(SparseRegressor(alpha=0.1), X, y, "'small' is left out.*standardize=True")
    SparseRegressor(alpha=0.1, standardize=True).fit(X, y)
    wide = pd.DataFrame(np.random.default_rng(1).normal(0, 1e3, (120, 60))).add_prefix("noise")
    wide["signal"], y = OTHER[:120], OTHER[:120] + OTHER[120:240] / 2
    one_warning(SparseRegressorCV(), wide, y, "held-out loss is .* higher.*standardize=True")
    SparseRegressorCV(standardize=True).fit(wide, y)


def test_rows_of_a_joined_dask_frame_stay_paired():
    dd = pytest.importorskip("dask.dataframe")
    keys = np.random.default_rng(1).permutation(600)
    left = pd.DataFrame({"key": keys, "x": OTHER, "y": 3 * OTHER, "w": OTHER**2})
    right = pd.DataFrame({"key": np.arange(600), "z": AMOUNTS / 1000})
    both = dd.from_pandas(left, 6).merge(dd.from_pandas(right, 6), on="key", broadcast=False)
    X = both[["x", "z"]]
    fit = model().fit(X, both["y"], both["w"])
    assert fit.coef_[0] == pytest.approx(3, abs=0.01) and fit.score(X, both["y"]) > 0.999
    assert solve(Problem(LinearModel(X, both["y"], losses.Squared()))).x[0] == pytest.approx(3)
    with pytest.warns(UserWarning, match=r"frame\.persist\(\)"):
        model().fit(X, both["y"].compute())
    both = both.persist()
    assert model().fit(both[["x", "z"]], both["y"].compute()).coef_[0] == pytest.approx(3, abs=0.01)
