"""Race the default method against its peers, at equal accuracy judged outside every solver."""

from __future__ import annotations

import argparse
import json
import statistics
from collections.abc import Iterator
from typing import Any

from . import cases, common
from .ours import OURS
from .runner import Runner

# Where each solver's search for its loosest passing tolerance begins.
_FIRST_TOLERANCE = {OURS: 1e-5, "vm": 1e-5, "skglm": 1e-5, "fista": 1e-2}
# Marks a case that no peer ends. Its lead is only a lower bound, and enters no mean.
_CAPPED = " (capped)"


def _race(
    key: str, solvers: list[str], options: argparse.Namespace, known: dict[str, float]
) -> dict[str, Any]:
    """Each solver's tolerance and median time. One that does not get there counts at the cap."""
    runners, entries = {}, {}
    for solver in solvers:
        backend, label = options.backend if solver == OURS else "numpy", f"{key}/{solver}"
        runner = Runner(options.data, key, solver, backend, options.cap)
        start = known.get(label, _FIRST_TOLERANCE.get(solver, 1e-6))
        tol = runner.loosest_tolerance(start, may_loosen=label not in known)
        entries[solver] = {"tol": tol, "runs": []}
        if tol is None:
            runner.close()
        else:
            runners[solver], known[label] = runner, tol
    for done in range(5 * options.repeats):
        # Solves of a few milliseconds are noisy, and cheap to repeat.
        if done >= options.repeats and min(entries[OURS]["runs"], default=1) > 0.05:
            break
        for solver, runner in list(runners.items()):
            entry = entries[solver]
            # Slow solvers are timed less often.
            if sum(entry["runs"]) > options.cap / 3:
                continue
            if timing := runner.run(entry["tol"]):
                entry["runs"].append(timing.seconds)
                entry |= {"error": timing.error, "objective": timing.objective}
            else:
                del runners[solver]
    for runner in runners.values():
        runner.close()
    for entry in entries.values():
        entry["seconds"] = statistics.median(entry["runs"] or [options.cap])
    return entries


def _shown(entry: dict[str, Any]) -> str:
    return f"{entry['seconds']:.3g}" if entry["runs"] else f"over {entry['seconds']:g}"


def _rows(options: argparse.Namespace, details: dict[str, Any]) -> Iterator[dict[str, Any]]:
    saved = options.out / "tolerances.json"
    known = json.loads(saved.read_text()) if options.reuse_tolerances and saved.exists() else {}
    for key in options.cases:
        case = cases.build(options.data, key)
        transposed = case.A.T
        product = common.alternate({"": lambda A=transposed, b=case.b: A @ b})[""]
        entries = details[key] = _race(key, [OURS, *case.peers], options, known)
        saved.parent.mkdir(parents=True, exist_ok=True)
        saved.write_text(json.dumps(known, indent=1))
        own = entries[OURS]["seconds"]
        is_capped = not any(entries[peer]["runs"] for peer in case.peers)
        yield {
            "#": key,
            "case": case.name + _CAPPED * is_capped,
            "seconds": _shown(entries[OURS]),
            "products": round(own / product),
            "peers' seconds": ", ".join(f"{peer} {_shown(entries[peer])}" for peer in case.peers),
            "lead": min(entries[peer]["seconds"] for peer in case.peers) / own,
        }


def _plot(rows: list[dict[str, Any]], options: argparse.Namespace) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 1 + 0.28 * len(rows)), layout="constrained")
    ax, leads = figure.subplots(), [row["lead"] for row in rows]
    colours = ["tab:blue" if lead > 1 else "tab:red" for lead in leads]
    bars = ax.barh(
        [row["case"] for row in rows], [lead - 1 for lead in leads], left=1, color=colours
    )
    ax.bar_label(bars, [f"{lead:.1f}x" for lead in leads], padding=3)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlabel="the fastest peer's time over ours")
    ax.set_xlim(min(1, *leads) / 2.2, max(leads) * 2.5)
    ax.invert_yaxis()
    figure.savefig(options.out / "race.png", dpi=110)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--cases", nargs="+", default=cases.ALL, choices=cases.ALL)
    parser.add_argument("--cap", type=float, default=30.0, help="the most seconds for one solve")
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument(
        "--reuse-tolerances", action="store_true", help="skip the search for looser ones"
    )
    options, details = parser.parse_args(), {}
    rows = common.report("race", _rows(options, details), options.out, details=details)
    _plot(rows, options)
    ended = (row for row in rows if not row["case"].endswith(_CAPPED))
    if leads := [row["lead"] for row in ended if row["#"] in cases.SUITE]:
        mean = statistics.geometric_mean(leads)
        print(
            f"On {len(leads)} of the 14 cases: geometric mean {mean:.2f}x, least {min(leads):.2f}x"
        )


if __name__ == "__main__":
    main()
