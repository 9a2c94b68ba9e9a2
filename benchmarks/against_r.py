"""Strata, (start, stop] rows, shares and counts against R's survival, MASS, glm and glmnet."""

from __future__ import annotations

import json
import subprocess
import tempfile
import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sbcpn_xp import LinearModel, Problem, losses, penalties, solve_path
from sbcpn_xp.estimators import SparseCox, SparseRegressor

from . import cases, common
from .path_cases import ACCURACY

Row = dict[str, Any]
_TIGHT = "control = glm.control(1e-13, 200)"


def in_r(script: str, table: pd.DataFrame) -> np.ndarray:
    """The numbers that the script's last line gives, with ``table`` as the data frame ``d``."""
    lines = [
        "suppressMessages({library(survival); library(MASS); library(glmnet)})",
        "v <- readBin('d', 'double', file.size('d') / 8)",
        f"d <- setNames(as.data.frame(matrix(v, {len(table)})), scan('names', '', quiet = TRUE))",
        "X <- as.matrix(d[startsWith(names(d), 'x')])",
        f"found <- suppressWarnings({{{script}}})",
        "cat('[', paste(sprintf('%.17g', unlist(found)), collapse = ','), ']')",
    ]
    with tempfile.TemporaryDirectory() as folder:
        table.to_numpy(float).ravel("F").tofile(Path(folder, "d"))
        Path(folder, "names").write_text(" ".join(table.columns))
        Path(folder, "job.R").write_text("\n".join(lines))
        done = subprocess.run(["Rscript", "job.R"], cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"R failed:\n{done.stderr}")
    return np.array(json.loads(done.stdout.splitlines()[-1]))


def _table(X: Any, **columns: Any) -> pd.DataFrame:
    return pd.DataFrame(np.asarray(X, float)).add_prefix("x").assign(**columns)


def _compared(model: str, peer: str, ours: Any, theirs: np.ndarray) -> Row:
    difference = np.abs(np.hstack(ours) - theirs) / np.maximum(np.abs(theirs), 1e-3)
    return {"model": model, "R": peer, "values": len(theirs), "difference": float(difference.max())}


def _cox_row(name: str, X: Any, y: Any, strata: Any, ties: str, weighted: bool) -> Row:
    """The coefficients, the concordance, and the first row's chance of outliving three times."""
    rng, X, y = np.random.default_rng(0), np.asarray(X, float), np.asarray(y, float)
    weights, offset = (
        rng.uniform(1 - weighted / 2, 1, len(y)),
        weighted * rng.normal(0, 0.3, len(y)),
    )
    offset[0], times = 0, np.quantile(y[:, -2], [0.2, 0.5, 0.7])
    fit = SparseCox(alpha=0, ties=ties).fit(X, y, weights, offset=offset, strata=strata)
    score = fit.score(X, y, weights, offset=offset, strata=strata)
    survival = fit.predict_survival(X[:1], times, offset[:1], strata=strata[:1])[0]
    starts = y[:, 0] if y.shape[1] == 3 else 0
    table = _table(X, a=starts, b=y[:, -2], e=y[:, -1], s=strata, w=weights, o=offset)
    terms = " + ".join([*table.columns[: X.shape[1]], *["strata(s)"] * bool(np.ptp(strata))])
    script = f"""
    f <- coxph(Surv(a, b, e) ~ {terms} + offset(o), d, weights = w, ties = "{ties}",
               eps = 1e-12, timefix = FALSE)
    curve <- summary(survfit(f, d[1, ], se.fit = FALSE), extend = TRUE,
                     times = c{tuple(times.tolist())})
    c(coef(f), f$concordance[["concordance"]], curve$surv)"""
    name = f"{name}, {ties}" + ", weights and offsets" * weighted
    return _compared(name, "coxph", [fit.coef_, score, survival], in_r(script, table))


def _glm_row(name: str, X: Any, y: Any, family: str, weights: Any, **options: Any) -> Row:
    fit = SparseRegressor(alpha=0, **options).fit(X, y, weights)
    start = f"start = c(coef(glm(y ~ 1, {family}, d, w)), 0 * X[1, ])"
    script = f"coef(glm(y ~ X, {family}, d, w, {start}, {_TIGHT}))"
    return _compared(
        name, "glm", [fit.intercept_, fit.coef_], in_r(script, _table(X, y=y, w=weights))
    )


def agreement(folder: Path) -> Iterator[Row]:
    heart, veteran = (pd.read_csv(folder / f"{name}.csv") for name in ("heart", "veteran"))
    for ties, weighted in (("efron", False), ("efron", True), ("breslow", True)):
        X, y = heart[["age", "year", "surgery", "transplant"]], heart[["start", "stop", "event"]]
        yield _cox_row("heart, (start, stop]", X, y, np.zeros(len(y)), ties, weighted)
        strata, X = X.surgery.to_numpy(), X.drop(columns="surgery")
        yield _cox_row("heart, with strata too", X, y, strata, ties, weighted)
        X, y = veteran[["trt", "karno", "age"]], veteran[["time", "status"]]
        yield _cox_row("veteran, strata", X, y, pd.factorize(veteran.celltype)[0], ties, weighted)
    car = pd.read_csv(folder / "dataCar.csv.bz2")
    X = pd.get_dummies(car[["veh_value", "area", "gender"]], drop_first=True).to_numpy(float)
    offset = np.log(car.exposure)
    fit = SparseRegressor("negative_binomial", alpha=0).fit(X, car.numclaims, offset=offset)
    script = f"f <- glm.nb(y ~ X + offset(o), d, {_TIGHT}); c(coef(f), 1 / f$theta)"
    theirs = in_r(script, _table(X, y=car.numclaims, o=offset))
    ours = [fit.intercept_, fit.coef_, fit.dispersion_]
    yield _compared("dataCar, negative binomial", "glm.nb", ours, theirs)
    cells = car.groupby(["area", "agecat", "veh_age"]).clm.agg(["mean", "size"]).reset_index()
    shares, trials = cells["mean"], cells["size"]
    columns = cells[["agecat", "veh_age"]].to_numpy(float)
    yield _glm_row(
        "dataCar, shares with a claim", columns, shares, "binomial", trials, loss="binomial"
    )
    paid = car.claimcst0 > 0
    for power, family in ((1, "quasipoisson"), (2, 'Gamma("log")'), (3, 'inverse.gaussian("log")')):
        data = X[paid], car.claimcst0[paid].to_numpy(), family, np.ones(paid.sum())
        yield _glm_row(f"dataCar, Tweedie power {power}", *data, loss="tweedie", power=power)


def _path(X: Any, b: Any, lams: Any = None) -> Any:
    problem = Problem(LinearModel(X, b, losses.Cox()), penalties.L1(1.0))
    if lams is not None:
        return solve_path(problem, lams, tol=ACCURACY)
    return solve_path(problem, min_ratio=0.05 if len(b) < X.shape[1] else 1e-3, tol=ACCURACY)


def _glmnet(X: Any, b: Any, lams: Any) -> tuple[float, np.ndarray]:
    """Its seconds at its default tolerance, and its coefficients at the middle of the path."""
    table = _table(X, **{f"b{j}": column for j, column in enumerate(b.T)})
    y = "Surv(d$b0, d$b1)" if b.shape[1] == 2 else "Surv(d$b0, d$b1, d$b2)"
    if b.shape[1] == 4:
        y = f"stratifySurv({y if b[:, 0].max() >= 0 else 'Surv(d$b1, d$b2)'}, d$b3)"
    script = f"""
    y <- {y}; lams <- exp(seq(log({lams[0]}), log({lams[-1]}), length.out = {len(lams)}))
    run <- function() glmnet(X, y, "cox", lambda = lams, standardize = FALSE, cox.ties = "efron")
    times <- system.time(f <- run())[["elapsed"]]
    if (times < 2) times <- replicate(3, system.time(run())[["elapsed"]])
    c(median(times), f$beta[, {len(lams) // 2 + 1}])"""
    seconds, *middle = in_r(script, table)
    return seconds, np.array(middle)


def speed() -> Iterator[Row]:
    for m, n in ((300, 1000), (2000, 100), (20_000, 50)):
        (X, z), rng = cases.correlated(m, n, 0.5), np.random.default_rng(1)
        times, ends = rng.exponential(np.exp(-z / z.std())), rng.exponential(2.0, m)
        plain = np.c_[np.ceil(1000 * np.minimum(times, ends)), times < ends]
        late = np.floor(plain[:, 0] * rng.uniform(-0.5, 0.9, m).clip(0))
        kinds = {
            "plain": plain,
            "5 strata": np.c_[-np.ones(m), plain, rng.integers(5, size=m)],
            f"{m // 10} strata": np.c_[-np.ones(m), plain, rng.integers(m // 10, size=m)],
            "(start, stop]": np.c_[late, plain],
            "both": np.c_[late, plain, rng.integers(5, size=m)],
        }
        tracemalloc.start()
        paths, peaks = {}, {}
        for name, b in kinds.items():
            tracemalloc.reset_peak()
            before = tracemalloc.get_traced_memory()[0]
            paths[name] = _path(X, b)
            peaks[name] = tracemalloc.get_traced_memory()[1] - before
        tracemalloc.stop()
        runs = {name: partial(_path, X, b, paths[name].lams) for name, b in kinds.items()}
        for name, ours in (seconds := common.alternate(runs, 3)).items():
            path = paths[name]
            assert all(result.converged for result in path.results)
            theirs, middle = _glmnet(X, kinds[name], path.lams)
            yield {
                "shape": f"{m} x {n}",
                "risk sets": name,
                "sbcpn_xp": ours,
                "over plain": ours / seconds["plain"],
                "glmnet": theirs,
                "lead": theirs / ours,
                "difference": float(np.abs(middle - path.coefficients[len(path.lams) // 2]).max()),
                "peak over X": peaks[name] / X.nbytes,
            }


def main() -> None:
    parser = common.parser(__doc__, backend=False)
    parser.add_argument("--only", choices=["agreement", "speed"])
    options = parser.parse_args()
    tables = {"agreement": agreement(options.data / "tables"), "speed": speed()}
    for title in [options.only] if options.only else tables:
        common.report(f"r-{title}", tables[title], options.out)


if __name__ == "__main__":
    main()
