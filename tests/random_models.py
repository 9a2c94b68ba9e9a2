"""Random tables with a known truth, and whether cross-validation finds that model.

The random problems ask whether a fit is optimal; these ask whether it is right. The truth and the
losses that judge it are written here, and share no code with the library.
"""

import io
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special, stats
from sklearn.base import clone
from sklearn.model_selection import PredefinedSplit

from sbcpn_xp import estimators

ROBUST = ["huber", "tukey", "student_t", "biweight", "geman_mcclure"]
ADDITIVE = ["squared", "quantile", *ROBUST]
LOG_LINK = ["poisson", "gamma", "tweedie", "negative_binomial"]
LABELS = ["logistic", "multinomial", "squared_hinge", "label squared", "label biweight"]
LABELS += ["label geman_mcclure"]
LOSSES = [*ADDITIVE, *LOG_LINK, "binomial", *LABELS, "cox"]
SIGNALS = ["x0", "x1", "x2", "rare"]
# The share of the true model's gain over the null model that a fit may lose. The one-error rule
# may also lose a few standard errors, by its definition.
REGRET, ERRORS = 0.12, {"best": 1.0, "1se": 4.0}
# An effect is strong if the true model without it loses this many standard errors.
STRONG = 8.0


@dataclass
class Case:
    seed: int
    loss: str
    rows: int
    penalty: str
    select: str
    shuffle: bool | None
    order: str | None
    rare: float
    degrees: float
    far: float
    exposure: bool
    gaps: bool
    csv: bool
    outputs: str | None
    level: float
    twin: str

    @staticmethod
    def drawn(seed):
        rng = np.random.default_rng([seed, 11])

        def pick(*choices):
            return choices[rng.integers(len(choices))]

        loss = LOSSES[seed % len(LOSSES)]
        resists = loss in ("quantile", *ROBUST)
        return Case(
            seed=seed,
            loss=loss,
            rows=pick(300, 500, 1000),
            penalty=pick("l1", "l1", "l1", "elastic_net", "group_l2", "mcp"),
            select=pick("best", "1se"),
            shuffle=pick(None, None, True),
            order=pick(None, None, None, "x0", "kind", "y"),
            rare=pick(0.03, 0.1, 0.2),
            degrees=pick(np.inf, 2.0 if resists else 5.0),
            far=pick(0.0, 1e2, 1e8) * resists,
            exposure=pick(False, True) and loss in (*LOG_LINK, "squared", "cox"),
            gaps=pick(False, False, True),
            csv=pick(False, True),
            outputs=pick(None, None, None, "shared", "own") if loss in ADDITIVE else None,
            level=pick(0.1, 0.5, 0.9) if loss == "quantile" else 0.5,
            twin=pick("offset", "weights", "csv", *[None] * 6) if seed % 37 else "dask",
        )


class Table:
    """Rows from the case's model. ``terms`` are the parts of the true linear predictor."""

    def __init__(self, case, rows, stream):
        self.case, rng = case, np.random.default_rng([case.seed, stream])
        fixed = np.random.default_rng([case.seed, 0])
        units, signs = 10 ** fixed.uniform(-3, 4, 7), fixed.choice([-1, 1], 4)
        numbers = rng.standard_normal((rows, 7)) + 0.5 * rng.standard_normal((rows, 1))
        common = (1 - case.rare) / 3
        kinds = rng.choice(["rare", "a", "b", "c"], rows, p=[case.rare, common, common, common])
        self.X = pd.DataFrame((numbers + 5) * units).add_prefix("x")
        self.X["kind"], self.X["flag"] = kinds, rng.random(rows) < 0.4
        self.X["zone"] = rng.integers(1, 5, rows)
        if case.gaps:
            self.X.loc[rng.random(rows) < 0.03, ["x2", "x5"]] = np.nan
            numbers[self.X["x2"].isna(), 2] = 0.0
        sizes = [2, 1, 0.7, 10] if case.loss in ADDITIVE else [1.5, 1, 0.7, 3]
        sizes = [0.5, 0.3, 0.2, 1.5] if case.loss in LOG_LINK else sizes
        self.terms = np.c_[numbers[:, :3], kinds == "rare"] * sizes * signs
        self.steps = np.r_[units[:3], 1.0], np.array(sizes) * signs
        self.offset = rng.normal(0, 1, rows) * case.exposure
        self.weights = rng.integers(1, 20, rows) if case.loss == "binomial" else None
        self.y = self._targets(rng, self.predictor())

    def predictor(self, without=()):
        kept = np.isin(np.arange(4), without, invert=True)
        means = self.terms[:, ~kept].mean(axis=0).sum()
        return self.terms[:, kept].sum(axis=1) + means + self.offset + 1.5 * self._is("log")

    def _is(self, kind):
        return self.case.loss in {"log": LOG_LINK, "additive": ADDITIVE, "labels": LABELS}[kind]

    def _targets(self, rng, z):
        loss, m = self.case.loss, len(z)
        if self._is("additive"):
            # Its quantile at the case's level is zero.
            noise = stats.t(min(self.case.degrees, 1e6))
            return z + noise.rvs(m, random_state=rng) - noise.ppf(self.case.level)
        if loss == "multinomial":
            return (np.outer(z, [0, 1, -1]) + rng.gumbel(size=(m, 3))).argmax(axis=1)
        if self._is("labels"):
            return np.where(rng.random(m) < special.expit(z), "yes", "no")
        if loss == "binomial":
            return rng.binomial(self.weights, special.expit(z)) / self.weights
        if loss == "cox":
            times, ends = rng.exponential(np.exp(-z)), rng.exponential(3, m)
            return np.c_[np.minimum(times, ends), times < ends]
        mean = np.exp(z)
        if loss == "tweedie":  # A Poisson number of exponential claims: the power is 1.5.
            return rng.gamma(rng.poisson(2 * mean**0.5), mean**0.5 / 2)
        mean = mean * rng.gamma(4, 1 / 4, m) if loss != "poisson" else mean
        return mean if loss == "gamma" else rng.poisson(mean).astype(float)

    def losses(self, z):
        """Each row's loss. For the multinomial, ``z`` may have a column for each class."""
        loss, y = self.case.loss, self.y
        if loss == "squared":
            return (y - z) ** 2
        if loss == "quantile":
            return np.maximum(self.case.level * (y - z), (1 - self.case.level) * (z - y))
        if self._is("additive"):
            return np.log1p((y - z) ** 2 / 5)
        if loss == "multinomial":
            z = np.outer(z, [0, 1, -1]) if z.ndim == 1 else z
            return special.logsumexp(z, axis=1) - z[np.arange(len(y)), y]
        if loss == "logistic":
            return np.logaddexp(0, np.where(y == "yes", -z, z))
        if self._is("labels"):  # Their scores have no scale, so only the sign is judged.
            return 1.0 * ((z > 0) != (y == "yes"))
        if loss == "binomial":
            return self.weights * (
                special.rel_entr(y, special.expit(z)) + special.rel_entr(1 - y, special.expit(-z))
            )
        if loss == "cox":
            order = np.argsort(-y[:, 0])
            at_risk = np.logaddexp.accumulate(z[order]) - np.log(np.arange(1, len(z) + 1))
            return (y[order, 1] * (at_risk - z[order]))[np.argsort(order)]
        mean = np.exp(z)
        if loss == "gamma":
            return y / mean - np.log(y / mean) - 1
        if loss == "tweedie":
            return (y**0.5 - mean**0.5) ** 2 / mean**0.5
        if loss == "poisson":
            return special.kl_div(y, mean)
        return special.rel_entr(y, mean) - special.rel_entr(y + 4, mean + 4)


def estimator_of(case):
    options = {"penalty": case.penalty, "select": case.select, "shuffle": case.shuffle}
    options |= {"standardize": True, "categorical": ["zone"]}
    options |= {"missing": "impute"} if case.gaps else {}
    if case.loss == "cox":
        return estimators.SparseCoxCV(**options)
    if case.loss in LABELS:
        return estimators.SparseClassifierCV(case.loss.split()[-1], **options)
    options |= {"quantile": case.level, "alpha_per_output": case.outputs == "own"}
    return estimators.SparseRegressorCV(case.loss, **options)


def through_csv(X):
    return pd.read_csv(io.StringIO(X.to_csv(index=False)))


def training_data(case):
    """The arguments of ``fit``, with far rows, a second output and the file's order."""
    table = Table(case, case.rows, 1)
    X, y = table.X, table.y.copy()
    if case.far:
        y[: case.rows // 100] += case.far * np.resize([1, 2, -1], case.rows // 100)
    by_target = y[:, 0] if y.ndim == 2 else y
    keys = np.zeros(len(y)) if case.order is None else X.get(case.order, by_target)
    order = np.argsort(np.asarray(keys), kind="stable")
    if case.outputs:
        other = Table(replace(case, seed=case.seed + 1), case.rows, 3).y
        y = np.c_[y, 1e3 * (table.terms[:, 0] + other / other.std())]
    X = X.iloc[order].reset_index(drop=True)
    data = {"X": through_csv(X) if case.csv else X, "y": y[order]}
    data |= {"offset": table.offset[order]} if case.exposure else {}
    return data | ({} if table.weights is None else {"sample_weight": table.weights[order]})


def fitted(estimator, data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return clone(estimator).fit(**data), [str(warning.message) for warning in caught]


def predictor(fit, X, offset=0.0):
    z = fit.encode(X) @ np.atleast_2d(fit.coef_).T + fit.intercept_
    # The classes' scores give the same probabilities after any common shift.
    return z - z.mean(axis=1, keepdims=True) if z.shape[1] == 3 else z[:, 0] + offset


def faults(case, fit, data):
    """What is wrong with the fit, judged on fresh rows."""
    fresh, found = Table(case, 3000, 2), []
    truth = fresh.losses(fresh.predictor())
    error = min(truth.std(), 3 * np.abs(truth - np.median(truth)).mean()) / case.rows**0.5
    gain = np.mean(fresh.losses(fresh.predictor(range(4))) - truth)
    regret = np.mean(fresh.losses(predictor(fit, fresh.X, fresh.offset)) - truth)
    if not regret <= REGRET * gain + ERRORS[case.select] * error:
        found.append(f"it loses {regret / gain:.0%} of the gain, or {regret / error:.1f} errors")
    row = fresh.X.dropna().iloc[[0, 0]].assign(kind="a")
    for j, (name, step, size) in enumerate(zip(SIGNALS, *fresh.steps, strict=True)):
        if np.mean(fresh.losses(fresh.predictor([j])) - truth) > STRONG * error:
            moved = {"kind": ["a", "rare"]} if j == 3 else {name: row[name] + [0, step]}
            change = np.diff(predictor(fit, row.assign(**moved)), axis=0)[0]
            share = (change[1] - change[2]) / 2 / size if np.ndim(change) else change / size
            if not share > (0.0 if case.loss in LABELS[2:] else 0.3):
                found.append(f"it finds {share:.0%} of the effect of {name}")
    if case.loss == "quantile":
        y = data["y"] if data["y"].ndim == 1 else data["y"][:, 0]
        below = np.mean(y <= predictor(fit, data["X"]))
        if abs(below - case.level) > 0.01 + np.count_nonzero(np.atleast_2d(fit.coef_)[0]) / len(y):
            found.append(f"{below:.1%} of the rows lie below it")
    return found


def twins(case, estimator, data):
    """Two statements of one problem, as estimators and their data; or None."""
    X, y, rng = data["X"], data["y"], np.random.default_rng([case.seed, 5])
    if case.twin == "csv":
        texts = X.assign(zone=[f"0{zone}" for zone in X["zone"]], kind=X["kind"].astype("category"))
        return (estimator, data | {"X": texts}), (estimator, data | {"X": through_csv(texts)})
    if case.twin == "offset" and case.loss in ("gamma", *ADDITIVE) and not case.outputs:
        shift = rng.normal(0, 2, len(y))
        moved = y * np.exp(shift) if case.loss == "gamma" else y + shift
        other = data | {"y": moved, "offset": data.get("offset", 0) + shift}
        return (estimator, data), (estimator, other)
    if case.twin == "weights" and case.loss != "cox":  # Efron's rule sees repeats as ties.
        counts, folds = rng.integers(1, 4, len(y)), np.arange(len(y)) % 5
        rows = np.arange(len(y)).repeat(counts)
        weighted = data | {"sample_weight": data.get("sample_weight", 1) * counts}
        repeated = {name: np.asarray(part)[rows] for name, part in data.items()}
        return tuple(
            (clone(estimator).set_params(cv=PredefinedSplit(labels), shuffle=None), given)
            for labels, given in [(folds, weighted), (folds[rows], repeated | {"X": X.iloc[rows]})]
        )
    if case.twin == "dask":
        import dask.dataframe as dd

        numbers = pd.get_dummies(X, dtype=float).astype(float).fillna(X.mean(numeric_only=True))
        plain = clone(estimator).set_params(categorical=None, penalty="l1", shuffle=True)
        return (plain, data | {"X": numbers}), (plain, data | {"X": dd.from_pandas(numbers, 3)})
    return None


def check_model(seed):
    """Whether the fit is right and whether it warned, after asserting that it is one of the two."""
    case = Case.drawn(seed)
    estimator, data = estimator_of(case), training_data(case)
    fit, warned = fitted(estimator, data)
    found = faults(case, fit, data)
    assert warned or not found, f"wrong, with no warning: {'; '.join(found)}"
    if pair := twins(case, estimator, data):
        fits = [fitted(*statement)[0] for statement in pair]
        ours, theirs = (predictor(one, pair[0][1]["X"]) for one in fits)
        gap = np.std(ours - theirs) / max(np.std(ours), 1e-3)
        # Folds are solved loosely, so a flat curve may give either of two neighbouring alphas.
        is_same = np.allclose(fits[0].alpha_, fits[1].alpha_, rtol=1e-6)
        assert gap <= (3e-3 if is_same else 0.08), f"its {case.twin} twin is {gap:.1%} off"
    return not found, warned
