"""Redraw the paper's four figures, and save their numbers beside them."""

from __future__ import annotations

import argparse
import json
import warnings
from pathlib import Path
from statistics import median_high
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from sbcpn_xp import ConvergenceWarning, Method, State, solve
from sbcpn_xp._backend import HostBackend
from sbcpn_xp.sampling import Full, TopK

from . import common, ours
from .experiments import FIGURES, Row
from .judge import Case

PANELS = (("time", "residual"), ("iteration", "residual"), ("iteration", "distance"))
LABELS = {"time": "seconds", "residual": r"$\|G(x^k)\|$", "distance": r"$\|x^k - \bar x\|$"}


def _curve(
    case: Case, method: Method, best: Any, row: Row, seed: int, options: argparse.Namespace
) -> dict[str, Any]:
    """One run. Its residuals are computed outside the solver, off its clock."""
    points: list[tuple[float, float, float]] = []

    def observe(x: Any, iteration: int) -> bool:
        points.append((iteration, case.error(x) * case.atol, np.linalg.norm(x - best)))
        return points[-1][1] <= case.atol

    def callback(state: State) -> bool:
        return state.iteration % row.every == 0 and observe(
            HostBackend().asarray(state.x), state.iteration
        )

    observe(np.zeros(len(best)), 0)
    limits = {"atol": case.atol, "max_time": options.cap, "backend": options.backend}
    result = solve(ours.problem(case), method, seed=seed, callback=callback, **limits)
    if points[-1][0] != result.n_iter:
        observe(HostBackend().asarray(result.x), result.n_iter)
    curve = dict(zip(("iteration", "residual", "distance"), np.array(points).T, strict=True))
    return curve | {"time": result.history["time"][curve["iteration"].astype(int)]}


def _average(curves: list[dict[str, Any]]) -> dict[str, list[float]]:
    """Means over the trials, of logarithms for the errors, until the median trial ends.

    A finished run keeps its last point.
    """
    length, mean = median_high(len(curve["time"]) for curve in curves), {}
    for name in curves[0]:
        table = np.array([np.pad(c[name], (0, length), "edge")[:length] for c in curves])
        if name in ("residual", "distance"):
            values = np.exp(np.log(np.maximum(table, 1e-16)).mean(axis=0))
        else:
            values = table.mean(axis=0) if name == "time" else table.max(axis=0)
        mean[name] = [float(f"{value:.6g}") for value in values]
    return mean


def _order(curve: dict[str, Any], every: int) -> float:
    """The slope of each log distance against the one before, over the last four points."""
    distances = curve["distance"][curve["iteration"] % every == 0]
    logs = np.log(np.maximum(distances[-4:], 1e-16))
    return float(np.polyfit(logs[:-1], logs[1:], 1)[0]) if len(logs) == 4 else np.nan


def _run(
    row: Row, options: argparse.Namespace, title: str
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    runs = ({"IPNM": row.reference} if row.shows_reference else {}) | row.methods
    curves: dict[str, list[dict[str, Any]]] = {name: [] for name in runs}
    for seed in tqdm(range(min(row.trials, 2 if options.quick else 10)), f"{title}: {row.title}"):
        case = row.draw(seed)
        # The limit point is IPNM's, solved far beyond the tolerance of the curves.
        best = solve(
            ours.problem(case), row.reference, atol=1e-5 * case.atol, backend=options.backend
        ).x
        for name, method in runs.items():
            curves[name].append(_curve(case, method, best, row, seed, options))
    summary = [
        {
            "row": row.title,
            "method": name,
            "reached": f"{sum(c['residual'][-1] <= case.atol for c in trials)}/{len(trials)}",
            "seconds": float(np.median([c["time"][-1] for c in trials])),
            "iterations": int(np.median([c["iteration"][-1] for c in trials])),
            "residual": float(np.median([c["residual"][-1] for c in trials])),
            # Single steps on random blocks vary too much to have an order.
            "order": float(np.median([_order(c, row.every) for c in trials]))
            if row.every > 1 or isinstance(runs[name].sampler, Full | TopK)
            else "",
        }
        for name, trials in curves.items()
    ]
    return {name: _average(trials) for name, trials in curves.items()}, summary


def _draw(rows: dict[str, dict[str, Any]], path: Path) -> None:
    figure = Figure(figsize=(11, 0.4 + 2.5 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), 3, squeeze=False)
    for axes, (title, curves) in zip(grid, rows.items(), strict=True):
        for ax, (x, y) in zip(axes, PANELS, strict=True):
            for name, curve in curves.items():
                style = {"color": "black", "linestyle": "--"} if name == "IPNM" else {}
                ax.semilogy(
                    curve[x], curve[y], label=name, marker="." * (len(curve[x]) < 40), **style
                )
            ax.set(xlabel=LABELS.get(x, x), ylabel=LABELS[y])
            ax.locator_params(axis="x", nbins=5, integer=x == "iteration")
        axes[1].set_title(title)
        axes[0].legend(fontsize="small")
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = common.parser(__doc__, data=False)
    parser.add_argument("data", type=Path, nargs="?", help="the folder of .svm.bz2 files")
    parser.add_argument("--quick", action="store_true", help="small synthetic data and two trials")
    parser.add_argument("--figures", nargs="+", default=list(FIGURES), choices=FIGURES)
    parser.add_argument("--cap", type=float, default=90.0, help="the most seconds for one run")
    options = parser.parse_args()
    if options.data is None and not options.quick:
        parser.error("pass the data's folder, or --quick")
    warnings.simplefilter("ignore", ConvergenceWarning)
    for name in options.figures:
        rows = FIGURES[name](None if options.quick else options.data, options.quick)
        outcomes = {row.title: _run(row, options, name) for row in rows}
        curves = {title: outcome[0] for title, outcome in outcomes.items()}
        common.report(name, (line for _, lines in outcomes.values() for line in lines), options.out)
        (options.out / f"{name}-curves.json").write_text(json.dumps(curves) + "\n")
        _draw(curves, options.out / f"{name}.png")


if __name__ == "__main__":
    main()
