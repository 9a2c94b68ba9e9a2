"""Plots of runs, paths, folds and residuals. Each draws on ``ax``, or a new one, and returns it."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from . import _checks
from ._backend import HostArray, HostBackend
from ._path import PathResult
from ._solver.result import Result

__all__ = ["plot_convergence", "plot_cv", "plot_path", "plot_residuals"]


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    pyplot = _checks.optional_package("matplotlib.pyplot", "plot", "Plotting")
    return pyplot.subplots(layout="constrained")[1]


def plot_convergence(
    results: Result | Sequence[Result] | Mapping[str, Result],
    *,
    x: Literal["time", "iteration"] = "time",
    y: Literal["residual", "objective"] = "residual",
    ax: Any = None,
) -> Any:
    """The residual of one or several runs, or their objective above the lowest that any reached.

    A mapping's keys label its runs.
    """
    if x not in ("time", "iteration") or y not in ("residual", "objective"):
        raise ValueError('x must be "time" or "iteration", and y "residual" or "objective".')
    if not isinstance(results, Mapping):
        runs = [results] if isinstance(results, Result) else results
        results = {f"run {i + 1}": result for i, result in enumerate(runs)}
    ax = _axes(ax)
    base = min(result.objective for result in results.values()) if y == "objective" else 0.0
    for label, result in results.items():
        heights = result.history[y] - base
        shown = heights > 0
        ax.plot(
            result.history[x][shown],
            heights[shown],
            label=label,
            marker="." * int(shown.sum() < 50),
        )
    ax.set(yscale="log", xlabel="seconds" if x == "time" else x)
    ax.set_ylabel(r"residual $\|G(x)\|$" if y == "residual" else "objective above the lowest")
    if len(results) > 1:
        ax.legend()
    return ax


def _strength_axis(ax: Any, label: str, lams: HostArray, counts: HostArray | None) -> None:
    """Strengths fall to the right. Above them stand the numbers of nonzero coefficients."""
    ax.set(xscale="log", xlabel=label)
    ax.xaxis.set_inverted(True)
    if counts is not None and len(shown := np.flatnonzero(lams > 0)):
        places = shown[np.unique(np.linspace(0, len(shown) - 1, 9).round().astype(int))]
        top = ax.secondary_xaxis("top")
        top.set_xticks(lams[places], [str(count) for count in counts[places]])
        top.minorticks_off()
        top.set_xlabel("nonzero coefficients")


def _final_step(estimator: Any, attribute: str, what: str) -> Any:
    """The estimator itself, or the one at the end of a pipeline or a search."""
    while not hasattr(estimator, attribute):
        if hasattr(estimator, "steps"):
            estimator = estimator.steps[-1][1]
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            raise ValueError(f"Pass {what}, or a pipeline that ends in one.")
    return estimator


def _mark_choices(ax: Any, estimator: Any) -> None:
    for name, style in ("best", "--"), ("1se", ":"):
        place = estimator._curve().choice(name)
        chosen = ", chosen" * (estimator.select == name)
        alpha = estimator.alpha_ if chosen else estimator.alphas_[place]
        ax.axvline(alpha, color="0.3", linestyle=style, label=f"{name}: {alpha:.3g}{chosen}")


def _pipeline_names(pipeline: Any, estimator: Any) -> list[str]:
    """The earlier steps may have names for columns that the estimator saw only as numbers."""
    if not hasattr(estimator, "feature_names_in_") and len(getattr(pipeline, "steps", [])) > 1:
        with contextlib.suppress(AttributeError, ValueError):
            return list(pipeline[:-1].get_feature_names_out())
    return list(estimator.coef_names_)


def plot_path(path: PathResult | Any, *, names: Sequence[str] | None = None, ax: Any = None) -> Any:
    """Each coefficient that is ever nonzero against ``lam``. ``names`` label the ten largest.

    ``path`` may also be a fitted CV estimator, or a pipeline that ends in one. With
    ``standardize=True`` its coefficients are shown times their columns' spreads.
    """
    estimator, label = None, "coefficient"
    if isinstance(path, PathResult):
        lams, coefficients = path.lams, HostBackend().asarray(path.coefficients)
        coefficients = coefficients.swapaxes(1, -1)
    else:
        estimator = _final_step(
            path, "coef_path_", "a PathResult or a CV estimator with coef_path_"
        )
        lams, coefficients = estimator.alphas_, estimator.coef_path_
        names = _pipeline_names(path, estimator) if names is None else names
        if estimator.standardize:
            coefficients, label = coefficients * estimator._spreads, "coefficient x spread"
    if names is not None and coefficients.ndim == 3 and coefficients.shape[1] > 1:
        kinds = getattr(estimator, "classes_", range(coefficients.shape[1]))
        is_each = len(names) == coefficients[0].size
        names = names if is_each else [f"{kind}: {name}" for kind in kinds for name in names]
    ax, order = _axes(ax), np.argsort(lams)
    lams, coefficients = lams[order], coefficients.reshape(len(lams), -1)[order]
    peaks = np.abs(coefficients).max(axis=0)
    ranked = np.argsort(-peaks)[: np.count_nonzero(peaks)]
    if len(ranked) > 10:
        ax.plot(lams, coefficients[:, ranked[10:]], color="0.75", linewidth=0.6)
    for j in ranked[:10]:
        ax.plot(lams, coefficients[:, j], label=None if names is None else names[j])
    if estimator is not None:
        _mark_choices(ax, estimator)
    counts = np.count_nonzero(coefficients, axis=1)
    _strength_axis(ax, "lam" if estimator is None else "alpha", lams, counts)
    ax.set_ylabel(label)
    if names is not None and len(ranked):
        ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def plot_cv(estimator: Any, *, ax: Any = None) -> Any:
    """A fitted CV estimator's held-out loss against ``alpha``, with one standard error.

    ``estimator`` may also be a pipeline that ends in one.
    """
    estimator = _final_step(
        estimator, "cv_losses_", "a fitted CV estimator, such as SparseRegressorCV"
    )
    ax, alphas, curve = _axes(ax), estimator.alphas_, estimator._curve()
    mean, error = curve.mean, curve.error
    mean = mean if estimator.scoring is None else -mean
    ax.plot(alphas, mean, label="mean over folds")
    ax.fill_between(alphas, mean - error, mean + error, alpha=0.25)
    _mark_choices(ax, estimator)
    path = getattr(estimator, "coef_path_", None)
    counts = None if path is None else np.count_nonzero(path.reshape(len(alphas), -1), axis=1)
    _strength_axis(ax, "alpha", alphas, counts)
    ax.set_ylabel("held-out loss" if estimator.scoring is None else "held-out score")
    ax.legend()
    return ax


def plot_residuals(estimator: Any, X: Any, y: Any, *, offset: Any = None, ax: Any = None) -> Any:
    """A fitted regressor's residuals against its predictions, also for a pipeline.

    For a robust loss, those past 2.5 scales are marked, and the five largest numbered from 0.
    Several outputs are shown together, each in units of its own scale.
    """
    scale = _final_step(estimator, "scale_", "a fitted SparseRegressor or SparseRegressorCV").scale_
    predictions = estimator.predict(X, **({} if offset is None else {"offset": offset}))
    predictions, y = (HostBackend().asarray(_checks.real_array("y", v)) for v in (predictions, y))
    rows, outputs = len(predictions), predictions.shape[1] if predictions.ndim == 2 else None
    residuals = _checks.table("y", y, rows, outputs, "row of X", HostBackend()) - predictions
    if np.ndim(scale):
        residuals, predictions, scale = residuals / scale, predictions / scale, 1.0
    residuals, predictions = residuals.ravel(), predictions.ravel()
    ax, outlying = _axes(ax), np.abs(residuals) > 2.5 * (scale or np.inf)
    ax.axhline(0, color="0.3", linewidth=0.8)
    ax.scatter(predictions[~outlying], residuals[~outlying], s=14, label="inliers")
    if scale:
        ax.axhspan(-2.5 * scale, 2.5 * scale, color="0.9", zorder=0, label="within 2.5 scales")
        ax.scatter(
            predictions[outlying],
            residuals[outlying],
            s=24,
            marker="x",
            color="C3",
            label="outliers",
        )
        for i in np.argsort(-np.abs(residuals))[: min(5, int(outlying.sum()))]:
            ax.annotate(
                str(i // (outputs or 1)),
                (predictions[i], residuals[i]),
                (4, 2),
                textcoords="offset points",
                fontsize="small",
            )
        ax.legend()
    ax.set(xlabel="prediction", ylabel="residual")
    return ax
