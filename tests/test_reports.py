"""Summaries and plots say what the model is, in the user's own names."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import special
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sbcpn_xp import plotting
from sbcpn_xp.estimators import SparseCox, SparseRegressor, SparseRegressorCV, StabilitySelector

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RNG = np.random.default_rng(0)
NUMBERS, CODES = RNG.standard_normal((300, 12)), RNG.integers(0, 6, 300)
NOISE = RNG.standard_normal(300) / 10


def test_a_summary_has_one_line_for_each_effect():
    grades = pd.Categorical.from_codes(CODES // 2, ["low", "middle", "high"], ordered=True)
    X = pd.DataFrame(
        {"smoker": np.where(CODES % 2, "yes", "no"), "grade": grades, "age": NUMBERS[:, 0]}
    )
    y = pd.Series(7 + 20 * (CODES % 2) + 3 * (CODES // 2) + NUMBERS[:, 0], name="cost")
    text = SparseRegressor(penalty="l2", alpha=1e-9).fit(X, y).summary()
    head, table = text.split("\n\ncost\n")
    assert "numbers   age" in head and "levels    smoker (2), grade (3)" in head
    rows = [line.split()[:2] for line in table.splitlines()[1:]]
    expected = {
        "(intercept)": 7,
        "smoker=yes": 20,
        "grade=low": 0,
        "grade=middle": 3,
        "grade=high": 6,
        "age": 1,
    }
    assert [(name, round(float(value), 3)) for name, value in rows] == list(expected.items())


def test_the_held_out_measure_stands_beside_the_null_models():
    y = NUMBERS[:, 0] + NOISE
    fit = SparseRegressorCV(penalty="l2").fit(NUMBERS, y)
    parts = y.reshape(5, -1)
    null = np.mean((parts - (y.sum() - parts.sum(axis=1, keepdims=True)) / 240) ** 2)
    error = 2 * fit.cv_losses_.mean(axis=1).min()
    assert f"mean squared error {error:.5g} (" in fit.summary()
    assert f"null model {null:.5g}" in fit.summary()


def test_a_summary_is_short_for_many_outputs_and_columns():
    rng = np.random.default_rng(1)
    Y = pd.DataFrame(NUMBERS @ rng.standard_normal((12, 83))).add_prefix("gene ")
    text = SparseRegressor(alpha=1e-3).fit(NUMBERS, Y).summary()
    assert len(text.splitlines()) < 100 and "gene 7\n" in text and "70 more" in text
    wide = SparseRegressor(penalty="l2").fit(rng.standard_normal((300, 500)), NOISE)
    assert len(wide.summary().splitlines()) < 80


def test_wide_characters_keep_the_table_straight():
    X = pd.DataFrame(NUMBERS[:, :2], columns=["年齢", "size"])
    lines = SparseRegressor(alpha=0).fit(X, NUMBERS[:, :2] @ [2, 1]).summary().splitlines()
    assert lines[-2].index("2") + 2 == lines[-1].index("1")


def test_names_in_a_legend_stay_text():
    names = ["cost_$_per_$", "$25k-$50k", "_BMI", "Возраст", "very long name " * 9 + "end"]
    X = pd.DataFrame(NUMBERS[:, :5], columns=names)
    figure = Figure(layout="constrained")
    ax = plotting.plot_path(
        SparseRegressorCV().fit(X, X @ [5, 4, 3, 2, 1] + NOISE), ax=figure.subplots()
    )
    figure.savefig(io.BytesIO())
    texts = ax.get_legend().get_texts()
    assert [text.get_text() for text in texts[:4]] == names[:4] and texts[4].get_text().endswith(
        "end"
    )
    assert not any(text.get_parse_math() for text in texts) and ax.get_position().width > 0.5


def test_a_path_labels_the_chosen_models_terms():
    fit = SparseRegressorCV(select="1se").fit(NUMBERS, NUMBERS[:, 4] + 9 * NOISE)
    legend = plotting.plot_path(fit, ax=Figure().subplots()).get_legend()
    assert [text.get_text() for text in legend.get_texts()][:-2] == ["x4"]


def test_a_path_draws_two_levels_as_their_difference():
    X = pd.DataFrame({"x": NUMBERS[:, 0], "smoker": np.where(NUMBERS[:, 1] > 0, "yes", "no")})
    fit = SparseRegressorCV(penalty="l2").fit(X, X["x"] + 5 * (X["smoker"] == "yes") + NOISE / 9)
    lines = plotting.plot_path(fit, ax=Figure().subplots()).lines
    ends = {line.get_label(): line.get_ydata()[0] for line in lines[:-2]}
    assert ends == pytest.approx({"smoker=yes": 5, "x": 1}, abs=0.1)


def test_a_category_s_importance_in_cox_is_the_spread_of_its_effect():
    X = pd.DataFrame({"stage": np.array(list("aaabbc"))[CODES]})
    y = np.c_[np.exp(NUMBERS[:, 0] - (CODES > 2)), np.ones(300)]
    fit = SparseCox().fit(X, y)
    assert fit.column_importances_[0] == pytest.approx(fit.predict(X).std())


def test_a_summary_names_the_default_alpha_that_left_it_empty():
    assert "1, the default; it keeps nothing" in SparseRegressor().fit(NUMBERS, NOISE).summary()


@pytest.mark.parametrize("loss", ["poisson", "gamma", "negative_binomial"])
@pytest.mark.parametrize("unit", [0.05, 1, 20])
def test_an_exposure_without_its_logarithm_gets_a_warning(loss, unit):
    exposure = unit * np.geomspace(0.05, 3, 300)
    y = 1.0 + np.random.default_rng(1).poisson(20 * exposure / unit * np.exp(NUMBERS[:, 0] / 3))
    fit = SparseRegressor(loss, alpha=0.01)
    for shift in (0, 9):  # The second makes every offset positive.
        fit.fit(NUMBERS, y, offset=np.log(exposure) + shift)
    with pytest.warns(UserWarning, match=r"np\.log\(exposure\)"):
        fit.fit(NUMBERS, y, offset=exposure)


def test_times_to_death_without_their_logarithm_get_a_warning():
    times = np.random.default_rng(1).exponential(8 * np.exp(-NUMBERS[:, 0] / 2))
    years, died = np.clip(times, 0.05, 12), 1.0 * (times < 12)
    fit = SparseRegressor("poisson", alpha=0.01)
    for unit in (1, 365):  # The second makes every offset positive.
        fit.fit(NUMBERS, died, offset=np.log(unit * years))
    with pytest.warns(UserWarning, match=r"np\.log\(exposure\)"):
        fit.fit(NUMBERS, died, offset=years)


def test_plots_of_outputs_with_their_own_alphas():
    Y = pd.DataFrame({"cost": 1e3 * (NUMBERS[:, 0] + NOISE), "days": NUMBERS[:, 1] + NOISE})
    fit = SparseRegressorCV(alpha_per_output=True).fit(NUMBERS, Y)
    for plot, label in (plotting.plot_path, "days: x1"), (plotting.plot_cv, "days"):
        texts = plot(fit, ax=Figure().subplots()).get_legend().get_texts()
        assert label in [text.get_text() for text in texts]


def test_counts_get_deviance_residuals():
    y = np.random.default_rng(1).poisson(np.exp(NUMBERS[:, 0]))
    model = make_pipeline(StandardScaler(), SparseRegressor("poisson", alpha=0.01)).fit(NUMBERS, y)
    ax, mean = (
        plotting.plot_residuals(model, NUMBERS, y, ax=Figure().subplots()),
        model.predict(NUMBERS),
    )
    expected = np.sign(y - mean) * np.sqrt(2 * special.kl_div(y, mean))
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], expected, atol=1e-7)
    assert ax.get_ylabel() == "deviance residual"


def test_the_residuals_of_shares_sum_to_their_deviance():
    trials = 1 + 5 * CODES
    y = np.random.default_rng(1).binomial(trials, special.expit(NUMBERS[:, 0])) / trials
    fit = SparseRegressor("binomial", alpha=0.01).fit(NUMBERS, y, trials)
    ax = plotting.plot_residuals(fit, NUMBERS, y, sample_weight=trials, ax=Figure().subplots())
    p, residuals = np.asarray(ax.collections[0].get_offsets()).T
    deviance = 2 * trials @ (special.rel_entr(y, p) + special.rel_entr(1 - y, 1 - p))
    assert np.square(residuals).sum() == pytest.approx(deviance)


def test_outliers_are_named_by_their_rows_and_apart():
    y = pd.Series(NUMBERS[:, 0] + NOISE, index=[f"shop {i}" for i in range(300)])
    twins = np.argsort(NUMBERS[:, 0])[150:152]
    y.iloc[twins] = 30.0
    fit = SparseRegressor("tukey", alpha=0).fit(NUMBERS[:, :1], y)
    ax = plotting.plot_residuals(fit, NUMBERS[:, :1], y, ax=Figure().subplots())
    first, second = ax.texts[:2]
    assert {first.get_text(), second.get_text()} == set(y.index[twins])
    assert not first.get_window_extent().overlaps(second.get_window_extent())


def test_a_summary_keeps_each_name_on_one_line():
    X = pd.DataFrame(NUMBERS).add_prefix("years over ")
    title, *head = SparseRegressor(alpha=0).fit(X, NOISE).summary().split("\n\n")[0].splitlines()
    assert all(any(name in line for line in head) for name in X) and title.endswith("no penalty")


def test_a_summary_counts_the_coefficients_of_all_outputs():
    fit = SparseRegressor(alpha=0.3).fit(NUMBERS, NUMBERS[:, [0, 0, 1]])
    assert "2 of 12 columns, 3 of 36 coefficients" in fit.summary()


def test_a_selector_within_a_pipeline_is_plotted_with_its_names():
    X, selector = pd.DataFrame(NUMBERS).add_prefix("gene "), StabilitySelector(SparseRegressor())
    model = make_pipeline(StandardScaler(), selector, SparseRegressor()).fit(X, X["gene 3"] + NOISE)
    ax = plotting.plot_stability(model, ax=Figure().subplots())
    assert ax.get_yticklabels()[0].get_text() == "gene 3"


def test_a_summary_says_that_rows_were_weighted():
    fit, y = SparseRegressor(alpha=0.1), NUMBERS[:, 0] + NOISE
    assert "300 weighted rows" in fit.fit(NUMBERS, y, 1.0 + CODES).summary()
    assert "300 rows" in fit.fit(NUMBERS, y).summary()
