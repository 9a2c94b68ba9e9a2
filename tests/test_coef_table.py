"""Standard errors: against R's, by their coverage, and what is refused."""

import pickle

import numpy as np
import pandas as pd
import pytest

from sbcpn_xp import ConvergenceWarning, losses, penalties
from sbcpn_xp.estimators import SparseClassifier, SparseCox, SparseRegressor, SparseRegressorCV


def table():
    """By formulas alone, so that R's values below hold for any version of NumPy."""
    i = np.arange(120)
    d = pd.DataFrame({"x": np.sin(i), "kind": np.array(["b", "a", "c"])[i * i % 7 % 3]})
    d["w"], d["o"], d["id"], d["site"] = 1.0 + i % 3, np.cos(2 * i) / 4, i // 5, i % 2
    d["size"] = np.exp(d.x / 2 + np.sin(i * i) + (d.kind == "c"))
    d["count"], d["event"] = np.floor(d["size"]), 1 * (d.x / 2 + np.cos(3 * i * i) > 0)
    d["start"] = i % 4
    d["stop"] = d.start + np.ceil(8 / d["size"])
    return d


def fitted(family, d, columns=("x", "kind"), **settings):
    """The estimator, and the arguments of its fit."""
    data = {"X": d[list(columns)], "sample_weight": d.w, "offset": d.o}
    if family == "cox":
        model = SparseCox(alpha=0, **settings)
        data |= {"y": d[["start", "stop", "event"]], "strata": d.site}
    elif family == "logistic":
        model, data["y"] = SparseClassifier(alpha=0, **settings), d.event
    else:
        model = SparseRegressor(family, alpha=0, **settings)
        data["y"] = d["count" if family == "poisson" else "size"]
    return model.fit(**data), data


# R 4.5's lm, glm and coxph, with the sandwich package's vcovHC and vcovCL.
R = """
squared estimate 1.419627802 0.9459050324 -0.2982663386 1.980687172
squared model 0.1838295994 0.1974054453 0.4017870266 0.318445642
squared robust 0.1386590437 0.2347967822 0.3391109732 0.4327428956
squared clustered 0.1276265652 0.1733090425 0.3600967348 0.4253479166
squared p 4.438368197e-12 4.939509215e-06 0.4593762587 8.120814841e-09
logistic estimate -0.6024841169 1.422511141 -0.259558556 0.6710713238
logistic model 0.197823872 0.2263450208 0.4304075582 0.3380699921
logistic robust 0.3025729307 0.3764771338 0.7459090415 0.5342019366
logistic clustered 0.2322400759 0.4038835134 0.7148528597 0.4914503131
logistic p 0.002322488186 3.284819015e-10 0.5464734521 0.04714368513
poisson estimate -0.1995203225 0.7369993435 -0.4136498902 1.11184428
poisson model 0.09259070755 0.08997709312 0.2308032898 0.113993041
poisson robust 0.1546923432 0.1986367564 0.5912394146 0.2148461693
poisson clustered 0.1472609339 0.1152643668 0.5814324392 0.1952720427
poisson p 0.03117252891 2.591370059e-16 0.07309799707 1.780131582e-22
gamma estimate 0.324889548 0.4841609838 -0.2211273568 0.8698218074
gamma model 0.08762580388 0.0940969838 0.1915192728 0.1517930489
gamma robust 0.09175150527 0.1239384624 0.2601447761 0.1600906353
gamma clustered 0.07820076412 0.07081340165 0.257804946 0.1496845383
gamma p 0.0003222898994 1.099426613e-06 0.2506289913 8.05759689e-08
cox estimate 1.532811388 -0.770433481 1.716842066
cox model 0.1901732394 0.3455350731 0.2630999083
cox robust 0.2824615668 0.4737661539 0.4396453526
cox clustered 0.2648892869 0.5067376523 0.4383783433
"""
EXPECTED = {
    tuple(line.split()[:2]): np.array(line.split()[2:], float) for line in R.strip().split("\n")
}
FAMILIES = ["squared", "logistic", "poisson", "gamma", "cox"]


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_errors_agree_with_r(family, standardize):
    model, data = fitted(family, d := table(), standardize=standardize)
    for kind, options in {
        "robust": {},
        "model": {"cov": "model"},
        "clustered": {"clusters": d.id},
    }.items():
        found = pd.DataFrame(model.coef_table(**data, **options))
        assert list(found) == ["name", "estimate", "std_error", "p_value", "lower", "upper"]
        assert list(found.name) == ["(intercept)"] * (family != "cox") + ["x", "kind=b", "kind=c"]
        np.testing.assert_allclose(found.estimate, EXPECTED[family, "estimate"], atol=1e-6)
        np.testing.assert_allclose(found.std_error, EXPECTED[family, kind], rtol=1e-6)
        if kind == "model" and family != "cox":
            np.testing.assert_allclose(found.p_value, EXPECTED[family, "p"], rtol=1e-4)


def test_an_interval_ends_at_zero_where_its_level_meets_the_p_value():
    for family in "squared", "poisson":
        model, data = fitted(family, table())
        p = model.coef_table(**data)["p_value"][2]
        found = model.coef_table(**data, level=1 - p)
        assert min(abs(found["lower"][2]), abs(found["upper"][2])) < 1e-9


@pytest.mark.parametrize(
    ("family", "ratio"),
    [("logistic", "odds ratio"), ("poisson", "rate ratio"), ("cox", "hazard ratio")],
)
def test_the_print_has_ratios_and_baselines(family, ratio):
    model, data = fitted(family, table())
    text = str(pickle.loads(pickle.dumps(model.coef_table(**data))))
    assert ratio in text and "Baselines: kind=a." in text
    assert f"{np.exp(EXPECTED[family, 'estimate'][-1]):.4g}" in text


@pytest.mark.parametrize("family", ["squared", "cox"])
def test_aliased_columns_are_named_and_change_nothing_else(family):
    d = table().assign(twice=lambda d: 2 * d.x + (d.kind == "b"), same=3.0)
    extra = ["twice", "same"] + ["site"] * (family == "cox")
    model, data = fitted(family, d, ["x", "kind", *extra])
    with pytest.warns(UserWarning, match="Aliased: twice, same"):
        found = pd.DataFrame(model.coef_table(**data))
    assert list(found.name[found.estimate.isna()]) == extra
    np.testing.assert_allclose(found.dropna().estimate, EXPECTED[family, "estimate"], atol=1e-6)
    np.testing.assert_allclose(found.dropna().std_error, EXPECTED[family, "robust"], rtol=1e-6)


def test_baselines_follow_a_declared_order_and_the_intercept():
    d, (c, x, b, last) = table(), EXPECTED["squared", "estimate"]
    model, data = fitted("squared", d, fit_intercept=False)
    np.testing.assert_allclose(
        model.coef_table(**data)["estimate"], [x, c, c + b, c + last], atol=1e-6
    )
    model, data = fitted("squared", d.assign(kind=pd.Categorical(d.kind, ["z", "c", "b", "a"])))
    found = model.coef_table(**data)
    assert list(found["name"][2:]) == ["kind=b", "kind=a"]
    np.testing.assert_allclose(found["estimate"], [c + last, x, b - last, -last], atol=1e-6)


def test_a_level_of_one_row_gets_the_models_variance():
    d = table()
    d.loc[0, "kind"] = "d"
    model, data = fitted("squared", d)
    robust, by_model = model.coef_table(**data), model.coef_table(**data, cov="model")
    assert "passes through 1 row" in str(robust)
    assert robust["std_error"][-1] == pytest.approx(by_model["std_error"][-1], rel=0.05)


@pytest.mark.parametrize("family", ["poisson", "cox"])
@pytest.mark.parametrize("form", ["sparse", "float32"])
def test_other_matrices_give_the_same(sparse_place, family, form):
    model, data = fitted(family, d := table())
    A = np.c_[d.x, d.kind == "b", d.kind == "c"]
    data["X"] = sparse_place.sparse(A) if form == "sparse" else sparse_place.dense(A.astype(form))
    for kind, clusters in ("robust", None), ("clustered", d.id):
        found = model.fit(**data).coef_table(**data, clusters=clusters)
        np.testing.assert_allclose(found["std_error"], EXPECTED[family, kind], rtol=1e-3)


@pytest.mark.parametrize(
    ("family", "clustered"), [("cox", False), ("cox", True), ("squared", True)]
)
def test_a_level_that_one_row_decides_is_not_called_certain(family, clustered):
    d = table()
    d.loc[(d.event * (d.stop == 4)).idxmax(), "kind"] = "d"
    model, data = fitted(family, d)
    found = model.coef_table(**data, clusters=d.id if clustered else None)
    assert "decide the estimates of kind=d," in str(found)
    assert found["std_error"][-1] == model.coef_table(**data, cov="model")["std_error"][-1]


def test_rows_without_weight_do_not_count():
    d = table()
    more = pd.concat([d, d[:30].assign(w=0.0, size=1e3, id=99, kind="_")], ignore_index=True)
    model, data = fitted("squared", more)
    with pytest.warns(UserWarning, match="Aliased: kind=_"):
        found = pd.DataFrame(model.coef_table(**data, clusters=more.id)).dropna()
    np.testing.assert_allclose(found.std_error, EXPECTED["squared", "clustered"], rtol=1e-6)


@pytest.mark.parametrize(("family", "rows"), [("tukey", 50), ("huber", 200)])
def test_robust_intervals_cover_among_outliers(family, rows):
    rng, truth, covered = np.random.default_rng(0), np.array([1.0, -1, 0, 0.5, 2, 0]), []
    for _ in range(60):
        X = rng.standard_normal((rows, 6))
        y = X @ truth + rng.standard_normal(rows)
        y[: rows // 10] += rng.normal(10, 3, rows // 10)
        found = SparseRegressor(family, alpha=0).fit(X, y).coef_table(X, y)
        covered += list((found["lower"][1:] < truth) & (truth < found["upper"][1:]))
    assert 0.92 < np.mean(covered) < 0.985


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (SparseRegressor(alpha=1e-9), "has a penalty.*StabilitySelector"),
        (SparseRegressor(penalty="l2", alpha=1e-6), "has a penalty"),
        (SparseRegressor(penalty="mcp", alpha=1e-3), "has a penalty"),
        (SparseRegressorCV(), "has a penalty"),
        (SparseRegressor(penalty=penalties.Box(-9, 9)), "has a bound"),
        (SparseRegressor(penalty=penalties.L1(0.0, lower=0)), "has a bound"),
        (SparseRegressor("quantile", alpha=0), "quantile loss.*Bootstrap"),
        (SparseRegressor(losses.Quantile(0.5, 0.1), alpha=0), "quantile loss"),
        (SparseClassifier("multinomial", alpha=0), "one output"),
    ],
)
def test_what_has_no_standard_errors_is_refused(model, reason):
    X, y = (d := table())[["x", "kind"]], d.event
    with pytest.raises(ValueError, match=reason):
        model.fit(X, y).coef_table(X, y)


def test_separation_is_refused_with_its_column():
    d = table()
    d.loc[d.kind == "c", "event"] = 1
    with pytest.warns(ConvergenceWarning):
        model, data = fitted("logistic", d)
    with pytest.raises(ValueError, match=r"separated.*kind"):
        model.coef_table(**data)


def test_bad_requests_and_other_data_are_refused():
    model, data = fitted("poisson", d := table())
    for change, reason in (
        ({"sample_weight": None}, "weights summed to 240"),
        ({"sample_weight": 2 * d.w}, "weights summed to 240"),
        ({"offset": None}, "fit had an offset"),
        ({name: pd.concat([part, part]) for name, part in data.items()}, "fit had 120 rows"),
        ({"y": d["count"][::-1]}, "that fit had"),
        ({"X": d[["x", "w"]]}, "data of fit"),
        ({"cov": "HC0"}, "cov must be"),
        ({"cov": "model", "clusters": d.id}, "leave cov out"),
        ({"clusters": d.id[:5]}, "clusters has shape"),
        ({"clusters": 0 * d.id}, "one label"),
        ({"level": 95}, "level"),
    ):
        with pytest.raises(ValueError, match=reason):
            model.coef_table(**data | change)
    with pytest.warns(UserWarning, match="only 2 clusters"):
        model.coef_table(**data, clusters=d.site)


@pytest.mark.parametrize("kind", [SparseRegressor, SparseClassifier, SparseCox])
def test_a_power_that_the_fit_uses_is_not_called_aliased(kind):
    rng = np.random.default_rng(0)
    years = rng.integers(-8, 8, 600).astype(float)
    z = (years / 6) ** 3 + rng.standard_normal(600)
    y = {SparseRegressor: z, SparseClassifier: z > 0, SparseCox: np.c_[np.exp(-z), z < 2]}[kind]
    raw, centred = ((years + origin)[:, None] ** np.arange(1, 4) for origin in (1988, 0))
    with pytest.raises(ValueError, match=r"span x2 too nearly.*Centre"):
        kind(alpha=0).fit(raw, y).coef_table(raw, y)
    assert kind(alpha=0).fit(centred, y).coef_table(centred, y)["p_value"][-1] < 0.05
