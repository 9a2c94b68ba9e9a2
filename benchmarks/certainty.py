"""The coverage of ``coef_table``'s intervals, and stability selection's false picks and speed."""

from __future__ import annotations

import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit

from sbcpn_xp import estimators
from sbcpn_xp.estimators import SparseClassifier, SparseCox, SparseRegressor

from . import common, path_cases

_ROBUST = ("huber", "student_t", "tukey", "biweight", "geman_mcclure")
_FAMILIES = ("squared", "logistic", "binomial", "poisson", "negative_binomial", "gamma", "tweedie")


def _model(family: str, **settings: Any) -> Any:
    if family == "cox":
        return SparseCox(**settings)
    return (SparseClassifier if family == "logistic" else SparseRegressor)(family, **settings)


def _drawn(family: str, z: Any, rng: Any, outliers: float = 0.0) -> tuple[Any, Any]:
    """Targets from the family with the linear predictor ``z``, and any weights."""
    mean, m = np.exp(z), len(z)
    if family == "cox":
        times, ends = rng.exponential(1 / mean), rng.exponential(3.0, m)
        return np.c_[np.minimum(times, ends), times < ends], None
    if family == "binomial":
        trials = rng.integers(1, 10, m)
        return rng.binomial(trials, expit(z)) / trials, trials
    draw = {
        "logistic": lambda: 1 * (rng.random(m) < expit(z)),
        "poisson": lambda: rng.poisson(mean),
        "negative_binomial": lambda: rng.poisson(rng.gamma(2, mean / 2)),
        "gamma": lambda: rng.gamma(2, mean / 2),
        # A Poisson number of exponential amounts has the power 1.5.
        "tweedie": lambda: rng.gamma(rng.poisson(2 * np.sqrt(mean)), np.sqrt(mean) / 2),
    }.get(family, lambda: z + rng.standard_normal(m) + (np.arange(m) < outliers * m) * 10)
    return draw(), None


def _coverage(_: Path, draws: int) -> Iterator[dict[str, Any]]:
    truth = np.array([0.5, -0.5, 0.25, 0.0, 0.0])
    settings = [(family, 200, 0.0) for family in (*_FAMILIES, "cox", *_ROBUST)]
    for family, rows, outliers in [*settings, ("tukey", 200, 0.1), ("tukey", 50, 0.1)]:
        rng, covered = np.random.default_rng(0), {"robust": [], "model": []}
        for _ in range(draws):
            X = rng.standard_normal((rows, 5)) + 0.5 * rng.standard_normal((rows, 1))
            y, weights = _drawn(family, X @ truth + 0.3, rng, outliers)
            fit = _model(family, alpha=0).fit(X, y, weights)
            for cov, found in covered.items():
                table = fit.coef_table(X, y, weights, cov=cov)
                found.append((table["lower"][-5:] < truth) & (truth < table["upper"][-5:]))
        shares = {cov: f"{np.mean(found):.3f}" for cov, found in covered.items()}
        yield {"family": family, "rows": rows, "outliers": f"{outliers:.0%}", **shares}


def _after_selection(_: Path, draws: int) -> Iterator[dict[str, Any]]:
    """Tests of the columns with no effect that a lasso chose, on the same rows and on others."""
    rng, significant = np.random.default_rng(0), {"the same rows": [], "other rows": []}
    for _ in range(max(draws // 4, 1)):
        X = rng.standard_normal((2, 200, 300))
        y = X[:, :, :5].sum(axis=2) + rng.standard_normal((2, 200))
        chosen = estimators.SparseRegressorCV().fit(X[0], y[0]).coef_.nonzero()[0]
        for rows, targets, found in zip(X[:, :, chosen], y, significant.values(), strict=True):
            table = SparseRegressor(alpha=0).fit(rows, targets).coef_table(rows, targets)
            found += list(table["p_value"][1:][chosen >= 5] < 0.05)
    yield {name: f"{np.mean(found):.1%}" for name, found in significant.items()}


def _false_picks(folder: Path, draws: int) -> Iterator[dict[str, Any]]:
    """Five planted columns among real ones, which are correlated."""
    sources = {"eyedata": slice(None), "dlbcl": slice(1000)}
    for name, columns in sources.items():
        X = path_cases.build(name, folder).X[:, columns]
        for family in ("squared", "logistic", "cox", "tukey"):
            rng, counts = np.random.default_rng(0), []
            for _ in range(max(draws // 20, 1)):
                true = rng.choice(X.shape[1], 5, replace=False)
                z = X[:, true] @ rng.choice([-1.0, 1.0], 5)
                y = _drawn(family, z, rng, 0.1 * (family == "tukey"))[0]
                selector = estimators.StabilitySelector(_model(family)).fit(X, y)
                found = selector.get_support()
                counts.append((found[true].sum(), found.sum() - found[true].sum()))
            true_picks, false_picks = np.mean(counts, axis=0).tolist()
            row = {"data": "{}, {} x {}".format(name, *X.shape), "loss": family}
            yield row | {"true": true_picks, "false": false_picks, "bound": selector.bound_}


# As the stabs package calls glmnet: each path ends once too many columns have been in.
_R = """
suppressMessages(library(glmnet))
folder <- commandArgs(TRUE)[1]
y <- scan(file.path(folder, "y"), quiet = TRUE)
X <- matrix(scan(file.path(folder, "X"), quiet = TRUE), length(y), byrow = TRUE)
picks <- function(rows) {
  fit <- suppressWarnings(glmnet(X[rows, ], y[rows], pmax = %d))
  fit$beta[, ncol(fit$beta)] != 0
}
run <- function() {
  halves <- replicate(50, split(sample(length(y)), seq_along(y) %%%% 2), simplify = FALSE)
  rowMeans(sapply(unlist(halves, recursive = FALSE), picks))
}
set.seed(0); leaders <- order(-run())[1:4] - 1
cat(median(replicate(3, system.time(run())[["elapsed"]])), leaders)
"""


def _speed(folder: Path, _: int) -> Iterator[dict[str, Any]]:
    X, y = path_cases.SOURCES["riboflavin"][0](folder)
    selector = estimators.StabilitySelector(SparseRegressor(standardize=True)).fit(X, y)
    ours = common.alternate({"ours": partial(selector.fit, X, y)}, 3)["ours"]
    with tempfile.TemporaryDirectory() as there:
        np.savetxt(Path(there, "X"), X)
        np.savetxt(Path(there, "y"), y)
        Path(there, "job.R").write_text(_R % selector._most)
        output = subprocess.check_output(["Rscript", f"{there}/job.R", there], text=True)
    seconds, *leaders = output.split()
    yield {
        "sbcpn_xp": ours,
        "glmnet": float(seconds),
        "lead": float(seconds) / ours,
        "our leaders": " ".join(map(str, np.argsort(-selector.frequencies_)[:4])),
        "highest frequency": selector.frequencies_.max(),
        "its leaders": " ".join(leaders),
    }


def main() -> None:
    tables = {
        "coverage": _coverage,
        "selection": _after_selection,
        "false-picks": _false_picks,
        "speed": _speed,
    }
    parser = common.parser(__doc__, backend=False)
    parser.add_argument("--only", nargs="+", choices=tables, default=tables)
    parser.add_argument("--draws", type=int, default=400, help="a twentieth for the false picks")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", module="sklearn")
    for name in options.only:
        common.report(f"certainty-{name}", tables[name](options.data, options.draws), options.out)


if __name__ == "__main__":
    main()
