"""The large jobs: their data, our calls, and their peers."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from sbcpn_xp import LinearModel, Problem, estimators, losses, penalties, solve_path

from . import cases, path_cases
from . import large_peers as peers
from .large_judge import Objective
from .large_peers import Data, Outcome, timed

Side = Callable[[Data], Outcome]


@dataclass
class Race:
    """``target`` is the least lead wanted: the fastest peer's time over ours."""

    name: str
    data: Data
    ours: Side
    peers: dict[str, Side]
    target: float
    # What both sides minimise, if their accuracy is to be judged.
    objective: Objective | None = None
    # Other data for the peer, such as a smaller problem for our own call.
    peers_data: Data | None = None


# Our side


def cross_validated(data: Data, kind: str, *arguments: Any, **options: Any) -> Outcome:
    def describe(fit: Any) -> dict[str, Any]:
        return peers.chosen(fit) | {"held-out loss": float(fit.cv_losses_.mean(axis=1).min())}

    fit = getattr(estimators, kind)(*arguments, alphas=data.alphas, cv=data.splits, **options)
    return timed(lambda: fit.fit(data.X, data.y, data.weights), describe)


def single_fit(data: Data, power: float, tol: float | None) -> Outcome:
    loss, (alpha,) = {1: "poisson", 1.5: "tweedie", 2: "gamma"}[power], data.alphas
    fit = estimators.SparseRegressor(loss, alpha=alpha, tol=tol)
    return timed(lambda: fit.fit(data.X, data.y, data.weights), peers.deviance(data, power, alpha))


def path(data: Data, loss: tuple[Any, ...], penalty: tuple[Any, ...] = ("L1", 1.0)) -> Outcome:
    """``loss`` and ``penalty`` are a class's name and its arguments."""

    def solved() -> Any:
        f = getattr(losses, loss[0])(*loss[1:])
        model = LinearModel(data.X, data.y, f, intercept=loss[0] != "Cox")
        g = getattr(penalties, penalty[0])(*penalty[1:])
        return solve_path(Problem(model, g), data.alphas, tol=path_cases.ACCURACY)

    def describe(found: Any) -> dict[str, Any]:
        assert all(result.converged for result in found.results)
        last = found.results[-1]
        return peers.last_point(data.alphas[-1], last.x, last.intercept)

    return timed(solved, describe)


_REGRESSION = partial(cross_validated, kind="SparseRegressorCV")
_POISSON = partial(_REGRESSION, loss="poisson")
_CLASSIFICATION = partial(cross_validated, kind="SparseClassifierCV")


# Data


def _grid(X: Any, y: Any, ratio: float, count: int = 100) -> Any:
    """Down from the lasso's ``lambda_max``, for a canonical link and an intercept."""
    return np.abs(X.T @ (y - y.mean())).max() / len(y) * np.geomspace(1, ratio, count)


@functools.cache
def _policies(folder: Path) -> Data:
    """freMTPL2freq as nine categorical columns, with claims for each year, weighted by years."""
    cached = cases.OUT / "cache" / "policies.pickle"
    if not cached.exists():
        from .models import insurance

        cached.parent.mkdir(parents=True, exist_ok=True)
        pd.to_pickle(insurance(folder), cached)
    X, rates, years = pd.read_pickle(cached)
    return Data(X, rates.to_numpy(), years.to_numpy())


def _with_poisson_grid(data: Data) -> Data:
    weights = data.weights / data.weights.sum()
    residuals = weights * (data.y - weights @ data.y)
    top = max(np.abs(np.bincount(data.X[name].cat.codes, residuals)).max() for name in data.X)
    return replace(data, alphas=top * np.geomspace(1, 1e-3, 37))


def _gaussian(m: int, n: int, ratio: float, is_binary: bool = False) -> Data:
    X, y = cases.correlated(m, n, 0.5)
    if is_binary:
        y = 1.0 * (np.random.default_rng(1).random(m) < expit(2 * y / y.std()))
    # Unit variance, since glmnet scales a Gaussian target, which changes its ridge term.
    y = y if is_binary else y / y.std()
    return Data(X, y, alphas=_grid(X, y, ratio))


# The jobs


def poisson_cv(folder: Path) -> Iterator[Race]:
    data = _with_poisson_grid(_policies(folder))
    yield Race(
        "Poisson CV, freMTPL2freq", data, _POISSON, {"glum": peers.glum_cv}, 5, Objective("poisson")
    )


def single_fits(folder: Path, tol: float | None = 1e-3) -> Iterator[Race]:
    """At this ``tol`` our objectives are as low as glum's."""
    cars = pd.read_csv(folder / "tables" / "dataCar.csv.bz2")
    X = cars[["veh_body", "veh_age", "gender", "area", "agecat"]].astype(str).astype("category")
    X["veh_value"] = cars.veh_value
    costs, claims, years = (cars[k].to_numpy(float) for k in ("claimcst0", "numclaims", "exposure"))
    french, some = _policies(folder), claims > 0
    positive = french.y > 0
    for name, power, data in (
        ("Gamma, dataCar", 2, Data(X[some], costs[some] / claims[some], claims[some])),
        ("Tweedie, dataCar", 1.5, Data(X, costs / years, years)),
        (
            "Gamma, freMTPL2freq",
            2,
            Data(french.X[positive], french.y[positive], french.weights[positive]),
        ),
        ("Tweedie, freMTPL2freq", 1.5, french),
        ("Poisson, freMTPL2freq", 1, french),
    ):
        for share in (1e-2, 1e-4):
            alpha = share * np.average(data.y, weights=data.weights) ** (2 - power)
            objective = Objective(name.split(",")[0].lower())
            ours = partial(single_fit, power=power, tol=tol)
            glum = {"glum": partial(peers.glum_fit, power=power)}
            yield Race(
                f"{name}, {share:g}", replace(data, alphas=[alpha]), ours, glum, 1, objective
            )


def single_defaults(folder: Path) -> Iterator[Race]:
    return (replace(race, name=f"{race.name}, default") for race in single_fits(folder, None))


def lasso_cv(_: Path) -> Iterator[Race]:
    data = _gaussian(100_000, 500, 1e-3)
    yield Race(
        "Lasso CV, 100,000 x 500", data, _REGRESSION, {"LassoCV": peers.lasso_cv}, 3, Objective()
    )


_LOGISTIC = Objective("logistic")
_CV_GLMNET = {"cv.glmnet": partial(peers.glmnet, family="binomial", cv=True)}


def logistic_cv(_: Path) -> Iterator[Race]:
    data = _gaussian(100_000, 500, 1e-3, is_binary=True)
    yield Race("Logistic CV, 100,000 x 500", data, _CLASSIFICATION, _CV_GLMNET, 5, _LOGISTIC)


def _texts(folder: Path) -> Iterator[tuple[str, Data]]:
    for name in ("rcv1", "20news"):
        X, labels = cases.load(folder, name)
        yield name, Data(X, 1.0 * (labels > 0))


def text_cv(folder: Path) -> Iterator[Race]:
    for name, data in _texts(folder):
        data.alphas = _grid(data.X, data.y, 1e-2)
        yield Race(
            f"Text CV, {name}, glmnet's grid", data, _CLASSIFICATION, _CV_GLMNET, 1.5, _LOGISTIC
        )


def text_default(folder: Path) -> Iterator[Race]:
    """Each side on its own default grid."""
    for name, data in _texts(folder):
        theirs = replace(data, alphas=_grid(data.X, data.y, 1e-2))
        title = f"Text CV, {name}, default grids"
        yield Race(title, data, _CLASSIFICATION, _CV_GLMNET, 1, _LOGISTIC, theirs)


def _of_case(case: path_cases.PathCase) -> Data:
    return Data(case.X, case.y, alphas=case.lams)


def multinomial(folder: Path) -> Iterator[Race]:
    data = _of_case(path_cases.build("usps-digits", folder))
    glmnet = {"glmnet": partial(peers.glmnet, family="multinomial")}
    ours = partial(path, loss=("Multinomial",))
    yield Race("Multinomial path, usps", data, ours, glmnet, 1.5, Objective("multinomial"))


def cox(folder: Path) -> Iterator[Race]:
    (X, z), rng = cases.correlated(50_000, 100, 0.5), np.random.default_rng(1)
    times, ends = rng.exponential(np.exp(-z / z.std())), rng.exponential(2.0, len(z))
    simulated = path_cases.PathCase(X, np.c_[np.minimum(times, ends), times < ends], "cox")
    rivals = {"Coxnet": peers.coxnet, "glmnet": partial(peers.glmnet, family="cox")}
    ours = partial(path, loss=("Cox", "breslow"))
    for name, case in (
        ("support2", path_cases.build("support2-cox", folder)),
        ("50,000 x 100", simulated),
    ):
        yield Race(f"Cox path, {name}", _of_case(case), ours, rivals, 1, Objective("cox"))


def _wide(name: str, data: Data, penalty: tuple[Any, ...], rivals: dict[str, Side]) -> Race:
    ours = partial(path, loss=("Squared",), penalty=penalty)
    judged = {"GroupL2": "groups", "ElasticNet": "elastic net", "MCP": "mcp"}[penalty[0]]
    return Race(f"{name} path, 1,000 x 10,000", data, ours, rivals, 1, Objective(penalty=judged))


def groups(_: Path) -> Iterator[Race]:
    data = _gaussian(1000, 10_000, 1e-2)
    gradient = data.X.T @ (data.y - data.y.mean()) / len(data.y)
    data.alphas *= np.linalg.norm(gradient.reshape(-1, 4), axis=1).max() / data.alphas[0]
    yield _wide("Group lasso", data, ("GroupL2", 1.0, 4), {"adelie": peers.adelie})


def elastic_net(_: Path) -> Iterator[Race]:
    data = _gaussian(1000, 10_000, 1e-2)
    data.alphas *= 2
    glmnet = {"glmnet": partial(peers.glmnet, family="gaussian", l1_ratio=0.5)}
    yield _wide("Elastic net", data, ("ElasticNet", 1.0, 0.5), glmnet)


def mcp(_: Path) -> Iterator[Race]:
    # The grid ends where ncvreg's does for wide data.
    yield _wide("MCP", _gaussian(1000, 10_000, 0.05), ("MCP", 1.0, 3.0), {"skglm": peers.skglm_mcp})


def ridge_cv(_: Path) -> Iterator[Race]:
    data = replace(_gaussian(200, 2000, 1.0), alphas=np.geomspace(1e4, 1e-2, 73))
    ours = partial(_REGRESSION, penalty="l2")
    yield Race(
        "Ridge CV, 200 x 2,000",
        data,
        ours,
        {"RidgeCV": peers.ridge_cv},
        1 / 3,
        Objective(penalty="ridge"),
    )


def quantile_fit(data: Data, level: float) -> Outcome:
    fit = estimators.SparseRegressor("quantile", alpha=data.alphas[0], quantile=level)
    return timed(
        lambda: fit.fit(data.X, data.y),
        lambda fit: peers.pinball(data, level, fit.coef_, fit.intercept_),
    )


def quantiles(folder: Path) -> Iterator[Race]:
    digits = path_cases.build("usps", folder).X[:5000]
    pixels = digits[:, :100], digits[:, 104]
    for name, (X, y), level, alpha, methods in (
        ("100,000 x 50", cases.correlated(100_000, 50, 0.5), 0.9, 0.0, ["conquer", "pfn"]),
        ("100,000 x 50, exact peer", cases.correlated(100_000, 50, 0.5), 0.9, 0.0, ["pfn"]),
        ("usps", pixels, 0.25, 0.0, ["conquer", "fn"]),
        ("usps, L1", pixels, 0.25, 1e-3, ["lasso"]),
    ):
        rivals = {
            how if how == "conquer" else f"quantreg {how}": partial(
                peers.quantile, level=level, method=how
            )
            for how in methods
        }
        ours = partial(quantile_fit, level=level)
        yield Race(f"Quantile fit, {name}", Data(X, y, alphas=[alpha]), ours, rivals, 1)


def tukey_fit(data: Data) -> Outcome:
    fit = estimators.SparseRegressor("tukey", alpha=0)
    return timed(lambda: fit.fit(data.X, data.y), lambda fit: peers.recovery(fit.coef_, fit.scale_))


def robust(_: Path) -> Iterator[Race]:
    """A tenth of the rows are outliers in ``y``, and half of those are also far out in ``X``."""
    for m, n in (100_000, 20), (5000, 50):
        X, rng = np.array(cases.correlated(m, n, 0.5)[0]), np.random.default_rng(1)
        y = X.sum(axis=1) + rng.standard_normal(m)
        y[::10] += rng.uniform(20, 100, m // 10)
        X[::20] += 5 * rng.standard_normal((m // 20, n))
        yield Race(f"Tukey fit, {m:,} x {n}", Data(X, y), tukey_fit, {"lmrob": peers.lmrob}, 1)


def tukey_cv(_: Path) -> Iterator[Race]:
    """Like a table of taxi trips: two columns of 200 zones of very unequal sizes."""
    rng, m = np.random.default_rng(0), 6433
    X = pd.DataFrame({f"x{j}": rng.lognormal(0, 0.5, m) for j in range(4)})
    y = X.to_numpy() @ [3.0, 1.0, 0.0, -0.5] + rng.standard_normal(m)
    for j, levels in enumerate((200, 200, 5, 5, 3, 2)):
        sizes = 1 / (3 + np.arange(levels))
        codes = rng.choice(levels, m, p=sizes / sizes.sum())
        y += (rng.standard_normal(levels) * (rng.random(levels) < 0.3))[codes]
        X[f"c{j}"] = pd.Categorical([f"level {code}" for code in codes])
    y += (rng.random(m) < 0.05) * rng.normal(15, 5, m)
    squared = partial(_REGRESSION, standardize=True)
    ours = partial(squared, loss="tukey")
    yield Race("Tukey CV, 400 levels", Data(X, y), ours, {"our squared loss": squared}, 1 / 6)


def growth(folder: Path) -> Iterator[Race]:
    whole = _policies(folder)
    tenth = Data(whole.X[::10], whole.y[::10], whole.weights[::10])
    tables = _with_poisson_grid(whole), _with_poisson_grid(tenth)
    tall = (_gaussian(m, 100, 1e-3, is_binary=True) for m in (100_000, 10_000))
    wide = (_gaussian(500, n, 1e-2) for n in (20_000, 2000))
    for name, ours, (large, small) in (
        ("Poisson CV, 67,802 to 678,013 rows", _POISSON, tables),
        ("Logistic CV, 10,000 to 100,000 rows", _CLASSIFICATION, tall),
        ("Lasso CV, 2,000 to 20,000 columns", _REGRESSION, wide),
    ):
        yield Race(name, large, ours, {"a tenth of the size": ours}, 1 / 12, peers_data=small)


JOBS = {
    job.__name__: job
    for job in (
        *(poisson_cv, single_fits, single_defaults, lasso_cv, logistic_cv, text_cv, text_default),
        *(multinomial, cox, groups, elastic_net, mcp, ridge_cv, quantiles),
        *(robust, tukey_cv, growth),
    )
}
