"""Raw tables against a careful scikit-learn pipeline, and answers against glmnet's and glum's."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn import linear_model, metrics
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.model_selection import GridSearchCV, ShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from sbcpn_xp.estimators import (
    SparseClassifier,
    SparseClassifierCV,
    SparseRegressor,
    SparseRegressorCV,
)

from . import common

# Each table's target, and the columns that our errors name or that are outcomes too.
_TABLES = {
    "ames.csv": ("SalePrice", []),
    "titanic.csv": ("survived", ["name"]),
    "TopGear.csv": ("MPG", ["Model", "Type"]),
    "dataCar.csv.bz2": ("numclaims", ["clm", "claimcst0", "exposure"]),
}


def _pipeline(model: Any) -> Any:
    numbers = make_column_selector(dtype_include="number")
    encoder = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    return make_pipeline(
        make_column_transformer((StandardScaler(), numbers), remainder=encoder), model
    )


def _errors(target: str, X: Any, y: Any, exposure: Any, train: Any, test: Any) -> dict[str, float]:
    """The held-out error of each model."""
    X = X.fillna(X.iloc[train].median(numeric_only=True))
    fitting, unseen = (X.iloc[train], y[train]), X.iloc[test]
    if target == "survived":
        settings = {"l1_ratios": [1], "solver": "liblinear", "scoring": "neg_log_loss", "Cs": 20}
        models = (
            SparseClassifierCV(standardize=True),
            _pipeline(linear_model.LogisticRegressionCV(**settings)),
        )
        found = [metrics.log_loss(y[test], m.fit(*fitting).predict_proba(unseen)) for m in models]
    elif target == "numclaims":
        ours = SparseRegressorCV("poisson", standardize=True).fit(
            *fitting, offset=np.log(exposure[train])
        )
        search = GridSearchCV(
            linear_model.PoissonRegressor(solver="newton-cholesky"),
            {"alpha": np.geomspace(1e-5, 1, 11)},
        )
        theirs = _pipeline(search).fit(
            fitting[0], (y / exposure)[train], gridsearchcv__sample_weight=exposure[train]
        )
        found = [
            metrics.mean_poisson_deviance(y[test], m.predict(unseen) * exposure[test])
            for m in (ours, theirs)
        ]
    else:
        models = SparseRegressorCV(standardize=True), _pipeline(linear_model.LassoCV(max_iter=5000))
        found = [
            metrics.root_mean_squared_error(y[test], m.fit(*fitting).predict(unseen))
            for m in models
        ]
    return dict(zip(("sbcpn_xp", "scikit-learn"), found, strict=True))


def _held_out(folder: Path, splits: int) -> Iterator[dict[str, Any]]:
    for name, (target, dropped) in _TABLES.items():
        table = pd.read_csv(folder / "tables" / name).dropna(subset=target)
        X, y = table.drop(columns=[target, *dropped]), table[target].to_numpy()
        y, exposure = np.log(y) if target == "SalePrice" else y, np.asarray(table.get("exposure"))
        parts = ShuffleSplit(splits, test_size=0.25, random_state=0).split(X)
        means = pd.DataFrame([_errors(target, X, y, exposure, *part) for part in parts]).mean()
        yield {"table": name.split(".")[0], **{k: f"{v:.4g}" for k, v in means.items()}}


def _agreement() -> Iterator[dict[str, Any]]:
    """With standardising, an offset, weights and penalty factors, all at once."""
    from glmnet import FishNet, GaussNet, LogNet
    from glmnet.paths.fastnet import FastNetControl
    from glum import GeneralizedLinearRegressor

    rng, alpha = np.random.default_rng(0), 0.02
    Z, units = rng.standard_normal((400, 10)), 10 ** rng.uniform(-2, 2, 10)
    X, offset, weights = (Z + 3) * units, rng.normal(0, 0.3, 400), rng.uniform(0.5, 2, 400)
    z, factors = Z[:, :4] @ [0.6, -0.5, 0.3, 0.1] + offset, np.linspace(0, 2, 10)
    for loss, y, theirs, family in (
        ("squared", z + rng.standard_normal(400), GaussNet, "normal"),
        ("logistic", (z + rng.logistic(size=400) > 0) * 1, LogNet, "binomial"),
        ("poisson", rng.poisson(np.exp(z)), FishNet, "poisson"),
    ):
        kind = SparseClassifier if loss == "logistic" else SparseRegressor
        ours = kind(loss, alpha=alpha, standardize=True, penalty_weights=factors).fit(
            X, y, weights, offset=offset
        )
        control = FastNetControl(thresh=1e-16)
        names = {"response_id": "y", "weight_id": "w", "offset_id": "o"}
        glmnet = theirs(
            lambda_values=np.array([alpha]), penalty_factor=factors.copy(), control=control, **names
        )
        glmnet.fit(X.copy(), pd.DataFrame({"y": y, "w": weights, "o": offset}))
        glum = GeneralizedLinearRegressor(
            family=family,
            alpha=alpha,
            l1_ratio=1,
            P1=factors,
            scale_predictors=True,
            gradient_tol=1e-10,
        ).fit(X, y, sample_weight=weights, offset=offset)
        peers = {"glmnet": glmnet.coefs_[-1], "glum": glum.coef_}
        yield {"loss": loss, **{k: abs((v - ours.coef_) * units).max() for k, v in peers.items()}}


def main() -> None:
    parser = common.parser(__doc__, backend=False)
    parser.add_argument("--splits", type=int, default=5)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", module="sklearn")
    common.report("agreement", _agreement(), options.out)
    common.report("tables", _held_out(options.data, options.splits), options.out)


if __name__ == "__main__":
    main()
