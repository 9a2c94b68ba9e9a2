"""A fitted estimator as text for a person."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._backend import HostArray

_MOST_ROWS_NAMED = 20


class _Text(str):
    """It shows as itself at a prompt, not in quotes."""

    def __repr__(self) -> str:
        return str(self)


def summary(estimator: Any) -> str:
    coefficients = np.atleast_2d(estimator.coef_)
    intercepts, classes = np.atleast_1d(estimator.intercept_), getattr(estimator, "classes_", None)
    lines = _report(estimator, coefficients)
    for i, row in enumerate(coefficients):
        lines.append("")
        if classes is not None and estimator._is_multinomial:
            lines.append(f"class {classes[i]}")
        elif classes is not None:
            against = classes[0] if len(classes) == 2 else "the rest"
            lines.append(f"{classes[-1] if len(classes) == 2 else classes[i]} against {against}")
        elif len(coefficients) > 1:
            lines.append(f"output {i}")
        lines += _table(estimator, row, intercepts[i])
    return _Text("\n".join(lines))


def _report(estimator: Any, coefficients: HostArray) -> list[str]:
    kept, rows = int(coefficients.any(axis=0).sum()), estimator._training_rows
    facts = {
        "data": f"{f'{rows} rows, ' if rows else ''}{estimator.n_features_in_} columns"
        + ", standardised" * bool(estimator.standardize),
        "kept": f"{kept} of {coefficients.shape[1]} coefficients",
        "solver": "converged"
        if estimator.converged_
        else "did not converge: see the warning of fit",
    }
    if hasattr(estimator, "alpha_"):
        place = estimator.alphas_.tolist().index(estimator.alpha_)
        folds = estimator.cv_losses_.shape[1]
        mean, error = estimator._curve().mean[place], estimator._curve().error[place]
        rule = "within one standard error of the best" if estimator.select == "1se" else "the best"
        facts["alpha"] = (
            f"{estimator.alpha_:.4g}, {rule} of {len(estimator.alphas_)} on {folds} folds"
        )
        if estimator.penalty in ("elastic_net", "sparse_group"):
            facts["l1_ratio"] = f"{estimator.l1_ratio_:g}"
        name, sign = ("loss", 1) if estimator.scoring is None else ("score", -1)
        facts["held out"] = f"{name} {sign * mean:.4g}, standard error {error:.2g}"
    elif estimator.alpha is not None:
        facts["alpha"] = f"{estimator.alpha:.4g}"
    if getattr(estimator, "scale_", None) is not None:
        facts["scale"] = ", ".join(f"{scale:.4g}" for scale in np.ravel(estimator.scale_))
    if getattr(estimator, "outliers_", None) is not None:
        found = np.unique(np.nonzero(estimator.outliers_)[0]).tolist()
        named = ", ".join(map(str, found[:_MOST_ROWS_NAMED])) + ", ..." * (
            len(found) > _MOST_ROWS_NAMED
        )
        facts["outliers"] = f"{len(found)} rows" + f", at positions {named}" * bool(found)
    title = f"{type(estimator).__name__}: loss {estimator.loss}, penalty {estimator.penalty}"
    return [title, *(f"  {name:<9} {text}" for name, text in facts.items())]


def _table(estimator: Any, coefficients: HostArray, intercept: float) -> list[str]:
    spreads, names = estimator._spreads, estimator.coef_names_
    effects = coefficients if spreads is None else coefficients * spreads
    order = [j for j in np.argsort(-np.abs(effects), kind="stable") if coefficients[j]]
    rows = [("", "coefficient", "" if spreads is None else "x spread")]
    rows += [("(intercept)", f"{intercept:.5g}", "")] if estimator.fit_intercept else []
    rows += [
        (names[j], f"{coefficients[j]:.5g}", "" if spreads is None else f"{effects[j]:.4g}")
        for j in order
    ]
    width = max(len(row[0]) for row in rows)
    return [
        f"  {name:<{width}}  {value:>12}  {effect:>10}".rstrip() for name, value, effect in rows
    ]
