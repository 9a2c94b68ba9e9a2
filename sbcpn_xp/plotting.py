"""Plots of runs, paths, folds and residuals. Each draws on ``ax``, or a new one, and returns it."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from . import _checks
from ._backend import HostArray, HostBackend, is_complex
from ._labels import add_legend, label_points
from ._path import PathResult
from ._solver.result import Result

__all__ = ["plot_convergence", "plot_cv", "plot_path", "plot_residuals", "plot_stability"]

# As many as matplotlib has colours.
_MOST_LABELS = 10
# More points than this merge into a blot, so they are drawn smaller and fainter.
_MOST_SOLID_POINTS = 1000
_BESIDE: dict[str, Any] = {"fontsize": "small", "loc": "upper left", "bbox_to_anchor": (1, 1)}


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


def _mark_choices(ax: Any, estimator: Any) -> list[Any]:
    lines = []
    for name, style in ("best", "--"), ("1se", ":"):
        chosen = ", chosen" * (estimator.select == name)
        alpha = estimator.alpha_ if chosen else estimator.alphas_[estimator._curve().choice(name)]
        label = f"{name}: {alpha:.3g}{chosen}"
        lines.append(ax.axvline(alpha, color="0.3", linestyle=style, label=label))
    return lines


def _pipeline_names(pipeline: Any, step: Any, own: Sequence[str]) -> list[str]:
    """The earlier steps may have names for columns that this one saw only as numbers."""
    steps = [each for _, each in getattr(pipeline, "steps", [])]
    # A step that is not among them lies within the last, as in a search.
    place = steps.index(step) if step in steps else len(steps) - 1
    if not hasattr(step, "feature_names_in_") and place > 0:
        with contextlib.suppress(AttributeError, ValueError):
            return list(pipeline[:place].get_feature_names_out())
    return list(own)


def plot_path(path: PathResult | Any, *, names: Sequence[str] | None = None, ax: Any = None) -> Any:
    """Each coefficient that is ever nonzero against ``lam``. ``names`` label the ten largest.

    ``path`` may also be a fitted CV estimator, or a pipeline that ends in one. The labels then go
    to the largest terms of the chosen model. With ``standardize=True`` its coefficients are shown
    times their columns' spreads. A column of two levels has one line, for their difference.
    """
    if isinstance(path, PathResult):
        solutions = abs(path.coefficients) if is_complex(path.coefficients) else path.coefficients
        ax, coefficients = _axes(ax), HostBackend().asarray(solutions).swapaxes(1, -1)
        names = None if names is None else _each_output(names, coefficients, None)
        coefficients = coefficients.reshape(len(path.lams), -1)
        lines = _draw_path(ax, path.lams, coefficients, np.abs(coefficients).max(axis=0), names)
        _strength_axis(ax, "lam", path.lams, np.count_nonzero(coefficients, axis=1))
        ax.set_ylabel("coefficient")
        add_legend(ax, lines, keeps_formulas=True, **_BESIDE)
        return ax
    estimator = _final_step(path, "coef_path_", "a PathResult or a CV estimator with coef_path_")
    ax, given, lines = _axes(ax), names is not None, []
    names = _pipeline_names(path, estimator, estimator.coef_names_) if names is None else names
    outputs = getattr(estimator, "_outputs", None)
    for part, prefix in zip(outputs or [estimator], estimator._output_labels(), strict=False):
        coefficients, count = part._contrasts(part.coef_path_), len(part.alphas_)
        kinds = getattr(part, "classes_", part._output_labels())
        labels = _each_output(names, coefficients, kinds)
        labels = [f"{prefix}: {name}" for name in labels] if outputs else labels
        spreads = 1 if part._spreads is None else part._spreads
        effects = np.abs(part._contrasts(part.coef_) * spreads).ravel()
        coefficients = (coefficients * (spreads if part.standardize else 1)).reshape(count, -1)
        most = max(_MOST_LABELS // len(outputs or [part]), 1)
        lines += _draw_path(ax, part.alphas_, coefficients, effects, labels, most)
        if outputs:
            ax.axvline(part.alpha_, color="0.3", linestyle="--")
    lines = lines[:_MOST_LABELS] + ([] if outputs else _mark_choices(ax, estimator))
    counts = None if outputs else np.count_nonzero(part.coef_path_.reshape(count, -1), axis=1)
    _strength_axis(ax, "alpha", part.alphas_, counts)
    ax.set_ylabel("coefficient x spread" if estimator.standardize else "coefficient")
    add_legend(ax, lines, keeps_formulas=given, **_BESIDE)
    return ax


def _each_output(names: Sequence[str], coefficients: HostArray, kinds: Any) -> Sequence[str]:
    """A name for each entry of a path's point."""
    if coefficients.ndim < 3 or coefficients.shape[1] == 1 or len(names) == coefficients[0].size:
        return names
    kinds = range(coefficients.shape[1]) if kinds is None else kinds
    return [f"{kind}: {name}" for kind in kinds for name in names]


def _draw_path(
    ax: Any,
    lams: HostArray,
    coefficients: HostArray,
    sizes: HostArray,
    names: Sequence[str] | None,
    most: int = _MOST_LABELS,
) -> list[Any]:
    """Colour those of the largest nonzero ``sizes``, and return their lines if they have names."""
    order = np.argsort(lams)
    lams, coefficients = lams[order], coefficients[order]
    leading = np.argsort(-sizes, kind="stable")[: min(np.count_nonzero(sizes), most)]
    if len(others := np.setdiff1d(np.flatnonzero(coefficients.any(axis=0)), leading)):
        ax.plot(lams, coefficients[:, others], color="0.75", linewidth=0.6)
    lines = []
    for j in leading.tolist():
        lines += ax.plot(lams, coefficients[:, j], label=None if names is None else str(names[j]))
    return [] if names is None else lines


def plot_cv(estimator: Any, *, ax: Any = None) -> Any:
    """A fitted CV estimator's held-out loss against ``alpha``, with one standard error.

    ``estimator`` may also be a pipeline that ends in one.
    """
    estimator = _final_step(
        estimator, "cv_losses_", "a fitted CV estimator, such as SparseRegressorCV"
    )
    if outputs := getattr(estimator, "_outputs", None):
        return _plot_outputs(_axes(ax), outputs, estimator._output_labels())
    ax, alphas, curve = _axes(ax), estimator.alphas_, estimator._curve()
    mean, error = curve.mean, curve.error
    mean = mean if estimator.scoring is None else -mean
    ax.plot(alphas, mean, label="mean over folds")
    ax.fill_between(alphas, mean - error, mean + error, alpha=0.25, label="one standard error")
    _mark_choices(ax, estimator)
    path = getattr(estimator, "coef_path_", None)
    counts = None if path is None else np.count_nonzero(path.reshape(len(alphas), -1), axis=1)
    _strength_axis(ax, "alpha", alphas, counts)
    score = estimator.scoring if isinstance(estimator.scoring, str) else "score"
    ax.set_ylabel(f"held-out {'loss' if estimator.scoring is None else score}")
    if estimator.scoring is None and (measure := estimator._held_out):
        factor, floor = measure["factor"], measure["floor"]
        scales = (lambda loss: factor * (loss - floor)), (lambda value: value / factor + floor)
        ax.secondary_yaxis("right", functions=scales).set_ylabel(measure["name"])
    ax.legend()
    return ax


def _plot_outputs(ax: Any, outputs: list[Any], names: list[str]) -> Any:
    """Each has its own units, so each curve is shown relative to its range."""
    lines = []
    for output, name in zip(outputs, names, strict=True):
        curve = output._curve()
        heights = curve.mean - curve.mean[curve.best]
        heights = heights / (heights[np.isfinite(heights)].max() or 1.0)
        chosen = [output.alphas_.tolist().index(output.alpha_)]
        lines += ax.plot(output.alphas_, heights, label=name, marker="o", markevery=chosen)
    _strength_axis(ax, "alpha", outputs[0].alphas_, None)
    ax.set_ylabel("held-out loss, from its least to its largest")
    add_legend(ax, lines[:_MOST_LABELS], **_BESIDE)
    return ax


def _reaching_the_end(estimator: Any, X: Any) -> Any:
    """``X`` as the last step of a pipeline or a search gets it."""
    while not hasattr(estimator, "scale_"):
        if hasattr(estimator, "steps"):
            X = estimator[:-1].transform(X) if len(estimator.steps) > 1 else X
            estimator = estimator.steps[-1][1]
        else:
            estimator = estimator.best_estimator_
    return X


def _row_names(table: Any) -> list[str] | None:
    """Integer labels are not taken, since they could be mistaken for the summary's positions."""
    index = getattr(table, "index", None)
    return list(table.index) if getattr(index, "inferred_type", None) == "string" else None


def plot_residuals(
    estimator: Any, X: Any, y: Any, *, offset: Any = None, sample_weight: Any = None, ax: Any = None
) -> Any:
    """A fitted regressor's residuals against its predictions, also for a pipeline.

    For a robust loss, those past 2.5 scales are marked. The five largest are named by a pandas
    index of text, if ``y`` or ``X`` has one, and else numbered from 0.
    Several outputs are shown together, each in units of its own scale. For counts, amounts and
    shares they are deviance residuals, which grow with the root of any ``sample_weight``, such as
    a share's trials.
    """
    model = _final_step(estimator, "scale_", "a fitted SparseRegressor or SparseRegressorCV")
    row_names = _row_names(y) or _row_names(X)
    X, scale, host = _reaching_the_end(estimator, X), model.scale_, HostBackend()
    predictions = model.predict(X, **({} if offset is None else {"offset": offset}))
    predictions, y = (host.asarray(_checks.real_array("y", v)) for v in (predictions, y))
    rows, outputs = len(predictions), predictions.shape[1] if predictions.ndim == 2 else None
    y = _checks.table("y", y, rows, outputs, "row of X", host)
    by_deviance = model._plotted_residuals(X, y, offset)
    if by_deviance is not None and sample_weight is not None:
        weights = _checks.vector("sample_weight", sample_weight, rows, "row of X", host)
        by_deviance = (by_deviance.T * np.sqrt(weights)).T
    residuals = y - predictions if by_deviance is None else by_deviance
    if np.ndim(scale):
        residuals, predictions, scale = residuals / scale, predictions / scale, 1.0
    residuals, predictions = residuals.ravel(), predictions.ravel()
    ax, outlying = _axes(ax), np.abs(residuals) > 2.5 * (scale or np.inf)
    ax.axhline(0, color="0.3", linewidth=0.8)
    crowding = max(1.0, (len(residuals) / _MOST_SOLID_POINTS) ** 0.5)
    style = {"s": max(20 / crowding, 4), "alpha": max(1 / crowding, 0.15), "linewidths": 0}
    ax.scatter(predictions[~outlying], residuals[~outlying], label="inliers", **style)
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
        largest = np.argsort(-np.abs(residuals))[: min(5, int(outlying.sum()))]
        names = [str((row_names or range(rows))[i // (outputs or 1)]) for i in largest]
        label_points(ax, names, predictions[largest], residuals[largest])
        ax.legend()
    ax.set(xlabel="prediction", ylabel="residual" if by_deviance is None else "deviance residual")
    if by_deviance is not None and predictions.min() > 0 and np.ptp(np.log10(predictions)) > 1:
        ax.set_xscale("log")
    return ax


def plot_stability(selector: Any, *, ax: Any = None) -> Any:
    """A fitted ``StabilitySelector``'s highest frequencies, also if none reaches the threshold.

    ``selector`` may also be a pipeline that holds one.
    """
    pipeline = selector
    steps = [step for _, step in getattr(pipeline, "steps", [("", pipeline)])]
    selector = next((step for step in steps if hasattr(step, "frequencies_")), None)
    if selector is None:
        raise ValueError("Pass a fitted StabilitySelector, or a pipeline that holds one.")
    ax, leaders = _axes(ax), selector._leaders()[:40]
    colours = np.where(selector.get_support()[leaders], "C0", "0.7")
    names = _pipeline_names(pipeline, selector, selector._labels)
    labels = [name if len(name) <= 30 else name[:29] + "…" for name in names]
    ax.barh(np.arange(len(leaders)), selector.frequencies_[leaders], color=colours)
    ax.set_yticks(np.arange(len(leaders)), [labels[j] for j in leaders], parse_math=False)
    ax.axvline(selector._threshold, color="0.3", linestyle="--", label="threshold")
    ax.legend(loc="lower right")
    ax.set(xlim=(0, 1), ylim=(len(leaders) - 0.4, -0.6), xlabel="share of the halves that pick it")
    count = selector.get_support().sum()
    ax.set_title(f"{count} selected; at most {selector.bound_:.2g} expected to be false")
    return ax
