"""The ``alpha`` that cross-validation chooses, beside R's cv.glmnet on the same folds and grid."""

from __future__ import annotations

import statistics
import subprocess
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.base import clone
from sklearn.model_selection import PredefinedSplit

from sbcpn_xp.estimators import SparseClassifierCV, SparseCoxCV, SparseRegressorCV

from . import common

# Our estimator, and the family in R.
FAMILIES = {
    "squared": (SparseRegressorCV(), '"gaussian"'),
    "several outputs": (SparseRegressorCV(penalty="row_l2"), '"mgaussian"'),
    "logistic": (SparseClassifierCV(), '"binomial"'),
    "multinomial": (SparseClassifierCV("multinomial"), '"multinomial"'),
    "poisson, with exposures": (SparseRegressorCV("poisson"), '"poisson"'),
    "gamma": (SparseRegressorCV("gamma"), 'Gamma(link = "log")'),
    "cox": (SparseCoxCV(ties="breslow"), '"cox"'),
}
RELAXED = ("squared", "logistic", "poisson, with exposures", "cox")
SHAPES = (300, 20), (1000, 60), (150, 200)
_SCRIPT = """
suppressMessages(library(glmnet))
read <- function(name) as.matrix(read.table(file.path(commandArgs(TRUE)[1], name)))
family <- {family}
y <- read("y")
if (identical(family, "cox")) y <- survival::Surv(y[, 1], y[, 2]) else y <- drop(y)
offset <- if (identical(family, "poisson")) drop(read("offset"))
fit <- cv.glmnet(read("X"), y, offset = offset, family = family, lambda = drop(read("alphas")),
                 foldid = drop(read("folds")), standardize = FALSE, thresh = 1e-10, relax = {relax})
chosen <- if ({relax}) fit$relaxed else c(fit, gamma.min = 1, gamma.1se = 1)
cat(chosen$lambda.min, chosen$gamma.min, chosen$lambda.1se, chosen$gamma.1se)
"""


def _data(family: str, shape: tuple[int, int], seed: int) -> dict[str, Any]:
    rng, m = np.random.default_rng([seed, *shape]), shape[0]
    X = rng.standard_normal(shape) + 0.6 * rng.standard_normal((m, 1))
    z = X[:, :5] @ [1, -1, 0.6, -0.4, 0.2]
    if family.startswith("poisson"):
        offset = rng.normal(1, 1, m)
        return {"X": X, "y": rng.poisson(np.exp(offset + z / 3)), "offset": offset}
    targets = {
        "squared": z + 1.5 * rng.standard_normal(m),
        "several outputs": np.outer(z, [1, 0.5]) + 1.5 * rng.standard_normal((m, 2)),
        "logistic": rng.random(m) < expit(z),
        "multinomial": (np.outer(z, [0, 1, -1]) + rng.gumbel(size=(m, 3))).argmax(axis=1),
        "gamma": rng.gamma(3, np.exp(z / 3)),
        "cox": np.c_[rng.exponential(np.exp(-z / 2)), rng.random(m) < 0.7],
    }
    return {"X": X, "y": targets[family].astype(float)}


def _glmnet(family: str, arrays: dict[str, Any], relax: bool) -> list[float] | None:
    """The best lambda and its blend, and those of the one-error rule; ``None`` on a time-out."""
    with tempfile.TemporaryDirectory() as folder:
        for name, array in arrays.items():
            np.savetxt(Path(folder, name), array)
        script = Path(folder, "fit.R")
        script.write_text(_SCRIPT.format(family=FAMILIES[family][1], relax=str(relax).upper()))
        try:
            done = subprocess.run(
                ["Rscript", script, folder], capture_output=True, timeout=120, check=True
            )
        except subprocess.TimeoutExpired:
            return None
    return [float(word) for word in done.stdout.split()[-4:]]


def _seconds(estimator: Any, data: dict[str, Any]) -> float:
    start = time.perf_counter()
    estimator.fit(**data)
    return time.perf_counter() - start


def _rows(seeds: int, relax: bool) -> Iterator[dict[str, Any]]:
    for family in RELAXED if relax else FAMILIES:
        steps: dict[str, list[int]] = {"best": [], "1se": []}
        blends, costs = [], []
        for shape, seed in ((shape, seed) for shape in SHAPES for seed in range(seeds)):
            data, folds = _data(family, shape, seed), np.arange(shape[0]) % 10
            if family == "cox":  # glmnet's error also holds any difference in the folds' events.
                folds[np.argsort(data["y"][:, 1], kind="stable")] = folds.copy()
            plain = clone(FAMILIES[family][0]).set_params(cv=PredefinedSplit(folds))
            alphas = (
                plain.set_params(min_ratio=0.05 if shape[0] < shape[1] else 0.005)
                .fit(**data)
                .alphas_
            )
            theirs = _glmnet(family, data | {"alphas": alphas, "folds": folds + 1}, relax)
            for rule, alpha, blend in zip(
                steps, *np.reshape(theirs or [], (-1, 2)).T, strict=False
            ):
                ours = clone(plain).set_params(select=rule, relax=relax)
                costs.append(_seconds(ours, data) / _seconds(plain, data))
                places = (np.abs(alphas - value).argmin() for value in (ours.alpha_, alpha))
                steps[rule].append(abs(int(next(places) - next(places))))
                blends.append(ours.relax_ == blend)
        row = {"family": family + ", relaxed" * relax, "cases": len(steps["best"])}
        for rule, found in steps.items():
            row |= {f"same {rule}": found.count(0), f"most steps apart, {rule}": max(found)}
        cost = f"{statistics.geometric_mean(costs):.2f}, at most {max(costs):.2f}"
        yield row | {
            "same blend": f"{sum(blends)} of {len(blends)}" * relax,
            "time over the plain CV's": cost * relax,
        }


def main() -> None:
    parser = common.parser(__doc__, data=False, backend=False)
    parser.add_argument("--seeds", type=int, default=3, help="for each family and shape")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = (row for relax in (False, True) for row in _rows(options.seeds, relax))
    common.report("choice", rows, options.out)


if __name__ == "__main__":
    main()
