"""Plots of runs, paths and cross-validation. Each draws on ``ax``, or a new one, and returns it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from . import _checks
from ._backend import HostBackend
from ._path import PathResult
from ._solver.result import Result

__all__ = ["plot_convergence", "plot_cv", "plot_path"]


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


def _strength_axis(ax: Any, label: str) -> None:
    ax.set(xscale="log", xlabel=label)
    ax.xaxis.set_inverted(True)


def plot_path(path: PathResult, *, names: Sequence[str] | None = None, ax: Any = None) -> Any:
    """Each coefficient that is ever nonzero against ``lam``. ``names`` label the ten largest."""
    ax, order = _axes(ax), np.argsort(path.lams)
    coefficients = HostBackend().asarray(path.coefficients)[order]
    peaks = np.abs(coefficients).max(axis=0)
    ranked = np.argsort(-peaks)[: np.count_nonzero(peaks)]
    if len(ranked) > 10:
        ax.plot(path.lams[order], coefficients[:, ranked[10:]], color="0.75", linewidth=0.6)
    for j in ranked[:10]:
        ax.plot(path.lams[order], coefficients[:, j], label=None if names is None else names[j])
    _strength_axis(ax, "lam")
    ax.set_ylabel("coefficient")
    if names is not None and len(ranked):
        ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def plot_cv(estimator: Any, *, ax: Any = None) -> Any:
    """A fitted CV estimator's held-out loss against ``alpha``, with one standard error."""
    if not hasattr(estimator, "cv_losses_"):
        raise ValueError("estimator must be a fitted SparseRegressorCV or SparseClassifierCV.")
    ax, losses, alphas = _axes(ax), estimator.cv_losses_, estimator.alphas_
    mean, error = losses.mean(axis=1), losses.std(axis=1) / np.sqrt(max(losses.shape[1] - 1, 1))
    ax.plot(alphas, mean, label="mean over folds")
    ax.fill_between(alphas, mean - error, mean + error, alpha=0.25)
    ax.axvline(
        estimator.alpha_, color="0.3", linestyle="--", label=f"alpha = {estimator.alpha_:.3g}"
    )
    _strength_axis(ax, "alpha")
    ax.set_ylabel("held-out loss")
    ax.legend()
    return ax
