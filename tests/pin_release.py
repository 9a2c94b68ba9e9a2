"""``python -m tests.pin_release`` writes this version's files in ``released``.

Run it on the code that is released, and never afterwards: ``test_released`` holds all later code to
these signatures, programs, answers and pickles.
"""

import argparse
import pickle
from pathlib import Path

import numpy as np
import pandas as pd

import sbcpn_xp
from doctools import pages
from sbcpn_xp import LinearModel, Problem, losses, penalties, solve, solve_path
from sbcpn_xp.estimators import (
    SparseClassifier,
    SparseClassifierCV,
    SparseCox,
    SparseCoxCV,
    SparseRegressor,
    SparseRegressorCV,
    StabilitySelector,
)

from .test_structure import public_interface

RELEASED = Path(__file__).with_name("released")
TOL = 1e-9


def programs():
    """The code of each of the manual's pages, by the page's path."""
    return {
        page.relative_to(pages.ROOT).as_posix(): "\n".join(block.code for block in blocks)
        for page in pages.PAGES
        if (blocks := pages.blocks(page))
    }


def fitted_attributes(estimator):
    names = [name for name in dir(estimator) if name.endswith("_") and name[0] != "_"]
    return {name: getattr(estimator, name) for name in names if hasattr(estimator, name)}


class _Data:
    """Small, and well conditioned, so that each problem has one answer."""

    def __init__(self, m=90):
        rng = np.random.default_rng(0)
        self.X = rng.standard_normal((m, 4))
        self.z = self.X @ [0.8, -0.5, 0.3, 0.0]
        self.y = self.z + 0.5 * rng.standard_normal(m)
        self.outputs = np.c_[self.y, 50 * (self.X[:, 1] + rng.standard_normal(m))]
        self.offset = np.log(rng.uniform(0.5, 2, m))
        self.counts = rng.poisson(rng.gamma(2, np.exp(self.z + self.offset))).astype(float)
        self.amounts = rng.gamma(8, np.exp(self.z / 2) / 8)
        self.trials = rng.integers(1, 9, m)
        self.shares = rng.binomial(self.trials, 1 / (1 + np.exp(-self.z))) / self.trials
        self.labels = np.where(self.z + rng.logistic(size=m) > 0, "yes", "no")
        stops = np.ceil(20 * rng.exponential(np.exp(-self.z)))
        self.spells = np.c_[np.floor(stops * rng.uniform(0, 0.5, m)), stops, rng.random(m) < 0.8]
        self.strata = rng.integers(2, size=m)
        self.complex = self.X + 1j * rng.standard_normal((m, 4))
        # A frame is stored as its columns, since pandas' own pickles do not last.
        self.frame = {"u": self.X[:, 0], "v": self.X[:, 1], "kind": rng.choice(list("abc"), m)}
        self.gaps = self.frame | {"v": np.where(np.arange(m) % 9, self.X[:, 1], np.nan)}


def _problems(data):
    def model(b, loss, A=data.X, **keywords):
        return LinearModel(A, b, loss, **{"intercept": True} | keywords)

    l1, survival = penalties.L1(0.02), np.c_[data.spells, data.strata]
    return [
        Problem(model(data.shares, losses.Binomial(), weights=data.trials), l1),
        Problem(model(data.counts, losses.NegativeBinomial(0.5), offset=data.offset), l1),
        Problem(model(data.counts, losses.Tweedie(1)), l1),
        Problem(model(data.amounts, losses.Tweedie(2)), l1),
        Problem(model(survival, losses.Cox(), intercept=False), l1),
        Problem(model(data.outputs / [1, 50], losses.Squared()), penalties.RowElasticNet(0.1, 0.6)),
        Problem(model(data.y, losses.Squared()), penalties.GroupL2(0.1, 2, positive=True)),
        Problem(model(1j * data.y, losses.Huber(1.0), data.complex), l1),
    ]


def _frame(X):
    return pd.DataFrame(X) if isinstance(X, dict) else X


def _estimators(data):
    cv = {"cv": 3, "shuffle": True, "random_state": 1}
    offset, strata = {"offset": data.offset}, {"strata": data.strata}
    trials, relaxed = {"sample_weight": data.trials}, {"relax": True, "standardize": True}
    jobs = [
        (SparseRegressor("binomial", alpha=0.01), data.X, data.shares, trials),
        (SparseRegressor("negative_binomial", alpha=0.02), data.frame, data.counts, offset),
        (SparseRegressor("tweedie", alpha=0.02, power=2.5), data.X, data.amounts, {}),
        (SparseRegressor("tukey", alpha=0.02, missing="impute"), data.gaps, data.y, {}),
        (SparseRegressor(penalty="row_elastic_net", alpha=0.1), data.X, data.outputs, {}),
        (SparseRegressorCV(missing="impute", **relaxed, **cv), data.gaps, data.y, {}),
        (SparseRegressorCV(alpha_per_output=True, **cv), data.X, data.outputs, {}),
        (SparseRegressorCV("negative_binomial", **cv), data.X, data.counts, offset),
        (SparseClassifierCV(max_features=2, **cv), data.frame, data.labels, {}),
        (SparseCox(alpha=0.02), data.frame, data.spells, strata),
        (SparseCoxCV(**cv), data.X, data.spells, strata),
    ]
    for estimator, X, y, keywords in jobs:
        estimator.set_params(tol=TOL).fit(_frame(X), y, **keywords)
        predicted = estimator.predict(_frame(X), **(offset if keywords is offset else {}))
        names = list(X) if isinstance(X, dict) else None
        yield estimator, X, names, y, keywords, predicted, repr(estimator)


def _tables(data):
    jobs = [
        (SparseRegressor("poisson"), data.counts, {"offset": data.offset}, {}),
        (SparseRegressor(), data.y, {}, {"clusters": np.arange(len(data.y)) // 2}),
        (SparseClassifier(), data.labels, {}, {"cov": "model", "level": 0.9}),
        (SparseCox(), data.spells, {"strata": data.strata}, {}),
    ]
    for estimator, y, keywords, options in jobs:
        estimator.set_params(alpha=0, tol=TOL).fit(_frame(data.frame), y, **keywords)
        table = estimator.coef_table(_frame(data.frame), y, **keywords, **options)
        yield estimator, data.frame, y, keywords | options, table


def answers():
    """What this release added. The earlier ones' files go on covering the rest."""
    data = _Data()
    problems, fitted = _problems(data), list(_estimators(data))
    selector = StabilitySelector(SparseRegressor(standardize=True), false_picks=2, n_pairs=10)
    selector.fit(data.X, data.y)
    grid = {"n_lams": 6, "min_ratio": 0.05, "tol": TOL}
    return {
        "solves": [(problem, solve(problem, tol=TOL)) for problem in problems],
        "paths": [(problem, solve_path(problem, **grid)) for problem in problems],
        "estimators": fitted,
        "attributes": [fitted_attributes(estimator) for estimator, *_ in fitted],
        "encoded": [estimator.encode(_frame(X)) for estimator, X, *_ in fitted],
        "tables": list(_tables(data)),
        "selector": (selector, data.X, data.y, fitted_attributes(selector)),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--again", action="store_true", help="for a version not yet released")
    again, version = parser.parse_args().again, sbcpn_xp.__version__.rpartition(".")[0]
    stored = RELEASED / f"answers-{version}.pickle"
    if stored.exists() and not again:
        parser.error(
            f"{version} is pinned. Raise the version, or if it is unreleased pass --again."
        )
    stored.write_bytes(pickle.dumps(answers(), protocol=5))
    texts = {
        "interface": "".join(f"{line}\n" for line in public_interface()),
        "programs": "".join(f"### {page}\n{code}" for page, code in programs().items()),
    }
    for name, text in texts.items():
        (RELEASED / f"{name}-{version}.txt").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
