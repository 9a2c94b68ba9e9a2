"""Classes, several outputs and survival times on real data, against peers."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn import linear_model
from sklearn.model_selection import train_test_split

from sbcpn_xp.estimators import (
    SparseClassifier,
    SparseClassifierCV,
    SparseCox,
    SparseCoxCV,
    SparseRegressor,
    SparseRegressorCV,
)

from . import common, path_cases


def insurance(folder: Path) -> tuple[Any, Any, Any]:
    """The French policies' columns as categories, their claims for each year, and those years."""
    table = pd.read_csv(folder / "tables" / "freMTPL2freq.csv.bz2")
    X = table[["Area", "VehPower", "VehBrand", "VehGas", "Region"]].astype(str)
    for name in ("VehAge", "DrivAge", "BonusMalus", "Density"):
        X[name] = pd.qcut(table[name], 12, duplicates="drop").astype(str)
    return X.astype("category"), table.ClaimNb / table.Exposure, table.Exposure


def _agreement(folder: Path) -> Iterator[dict[str, Any]]:
    from statsmodels.duration.hazard_regression import PHReg

    def row(model: str, peer: str, ours: Any, theirs: Any) -> dict[str, Any]:
        return {
            "model": model,
            "peer": peer,
            "difference": abs(ours - theirs).max() / abs(theirs).max(),
        }

    khan, yeast, support = (path_cases.build(n, folder) for n in ("khan", "yeast", "support2-cox"))
    ours = SparseClassifier("multinomial", "l2", 0.1).fit(khan.X, khan.y)
    theirs = linear_model.LogisticRegression(C=10 / 83, solver="newton-cg", tol=1e-12)
    yield row("multinomial, khan", "scikit-learn", ours.coef_, theirs.fit(khan.X, khan.y).coef_)
    ours = SparseRegressor(penalty="row_l2", alpha=0.05).fit(yeast.X, yeast.y)
    theirs = linear_model.MultiTaskLasso(0.05, tol=1e-13, max_iter=10**5).fit(yeast.X, yeast.y)
    yield row("multi-task, yeast", "scikit-learn", ours.coef_, theirs.coef_)
    X, y = support.X[:3000, :10], support.y[:3000]
    for ties in ("efron", "breslow"):
        theirs = PHReg(y[:, 0], X, y[:, 1], ties=ties).fit().params
        ours = SparseCox(alpha=0, ties=ties).fit(X, y)
        yield row(f"Cox with {ties}, part of support2", "statsmodels", ours.coef_, theirs)


def _held_out(folder: Path) -> Iterator[dict[str, Any]]:
    """Each set in its own units, cross-validated at the defaults on three quarters of its rows."""
    kinds = {
        "multinomial": (partial(SparseClassifierCV, "multinomial"), "accuracy"),
        "cox": (SparseCoxCV, "concordance"),
        "multi-task": (partial(SparseRegressorCV, penalty="row_l2"), "R2"),
    }
    for name in path_cases.JOINT_NAMES:
        source, loss = path_cases.SOURCES[name]
        X, unseen, y, wanted = train_test_split(*source(folder), random_state=0)
        fit = kinds[loss][0](standardize=True)
        seconds = common.seconds(partial(fit.fit, X, y))
        kept, score = np.atleast_2d(fit.coef_).any(axis=0).sum(), fit.score(unseen, wanted)
        yield {
            "data": name,
            "seconds": seconds,
            "columns kept": kept,
            "score": f"{kinds[loss][1]} {score:.3f}",
        }


def main() -> None:
    tables = {
        "agreement": _agreement,
        "cv": _held_out,
    }
    parser = common.parser(__doc__, backend=False)
    parser.add_argument("--only", nargs="+", choices=tables, default=tables)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", module="sklearn")
    for name in options.only:
        common.report(f"models-{name}", tables[name](options.data), options.out)


if __name__ == "__main__":
    main()
