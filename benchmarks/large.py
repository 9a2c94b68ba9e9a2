"""Jobs that take seconds to minutes, against the fastest peers, on the same folds and grids.

Each side runs in a process of its own, which gives its peak memory and can be ended at the cap.
"""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import pickle
import re
import signal
import statistics
import warnings
from argparse import Namespace
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from . import common
from .large_jobs import JOBS, Race, Side
from .large_peers import Data, Outcome

# Those whose work is not done in the process that is measured.
_OTHER_PROCESSES = ("glmnet", "cv.glmnet", "adelie", "conquer", "quantreg", "lmrob")
# A shared machine's speed drifts over seconds. So in a race that is over within this many, the
# sides take that many turns, and each counts at its best.
_QUICK, _ROUNDS = 1.5, 3
# Imported before memory is measured, by the first word of a side's name.
_IMPORTS = {"glum": "glum", "LassoCV": "sklearn.linear_model", "RidgeCV": "sklearn.linear_model"}


def _serve(pipe: Connection, name: str, side: Side) -> None:
    os.setpgid(0, 0)  # So that R's processes end with this one.
    warnings.simplefilter("ignore")
    __import__(_IMPORTS.get(name, "sbcpn_xp.estimators"))
    data = pipe.recv()
    # The peak so far is that of receiving the data, and writing 5 here resets it.
    Path("/proc/self/clear_refs").write_text("5")
    before = common.megabytes("VmRSS")
    pipe.send("ready")
    outcome = side(data)
    if not name.startswith(_OTHER_PROCESSES):
        outcome.megabytes = common.megabytes("VmHWM") - before
    pipe.send(outcome)


def _apart(name: str, side: Side, data: Data, options: Namespace) -> Outcome:
    context = multiprocessing.get_context("spawn")
    pipe, far_end = context.Pipe()
    process = context.Process(target=_serve, args=(far_end, name, side))
    process.start()
    far_end.close()
    try:
        pipe.send(data)
        pipe.recv()
        return pipe.recv() if pipe.poll(options.cap) else Outcome(options.cap, is_capped=True)
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.join()


def _peer(race: Race, name: str, options: Namespace) -> Outcome | None:
    """``None`` for a peer that is left out, or that cannot run here."""
    kept = options.out / "peers" / (re.sub(r"\W+", "-", f"{race.name} {name}") + ".pickle")
    is_ours = race.peers_data is not None or name.startswith("our")
    if options.peers != "run" and not is_ours:
        if kept.exists():
            return pickle.loads(kept.read_bytes())
        if options.peers == "kept":
            return None
    try:
        outcome = _apart(name, race.peers[name], race.peers_data or race.data, options)
    except EOFError:  # Its traceback has been printed.
        return None
    kept.parent.mkdir(parents=True, exist_ok=True)
    kept.write_bytes(pickle.dumps(outcome))
    return outcome


def _answer(outcome: Outcome) -> str:
    figures = (item for item in outcome.answer.items() if item[0] != "point")
    return ", ".join(f"{name} {value:.10g}" for name, value in figures)


def _violation(race: Race, outcome: Outcome) -> str:
    if race.objective is None or "point" not in outcome.answer:
        return ""
    data = race.data
    return f"{race.objective.violation(data.X, data.y, data.weights, outcome.answer['point']):.0e}"


def _faster(outcome: Outcome, other: Outcome | None) -> Outcome:
    return other if other and other.seconds < outcome.seconds else outcome


def _row(race: Race, options: Namespace) -> dict[str, Any]:
    found = {name: out for name in race.peers if (out := _peer(race, name, options))}
    name = min(found, key=lambda name: found[name].seconds, default="none ran")
    peer, data = found.get(name, Outcome(float("nan"))), race.data
    if peer.points is not None and peer.points < len(data.alphas):
        data, name = (
            replace(data, alphas=data.alphas[: peer.points]),
            f"{name}, {peer.points} points",
        )
    ours = _apart("ours", race.ours, data, options)
    if options.peers == "run" and max(ours.seconds, peer.seconds) < _QUICK and name in found:
        for _ in range(_ROUNDS - 1):
            peer = _faster(peer, _peer(race, name, options))
            ours = _faster(ours, _apart("ours", race.ours, data, options))
    memory = ("" if out.megabytes is None else f"{out.megabytes:.0f}" for out in (ours, peer))
    return {
        "job": race.name + " (capped)" * ours.is_capped,
        "seconds": ours.seconds,
        "CPU seconds": ours.cpu_seconds or "",
        "peer": name + " (capped)" * peer.is_capped,
        "its seconds": peer.seconds,
        "lead": peer.seconds / ours.seconds,
        "target": float(race.target),
        "violation, ours / its": " / ".join(_violation(race, out) for out in (ours, peer)),
        "MB, ours / its": " / ".join(memory),
        "our answer": _answer(ours),
        "its answer": _answer(peer),
    }


def main() -> None:
    parser = common.parser(__doc__, backend=False)
    parser.add_argument("--only", nargs="+", choices=JOBS, default=JOBS)
    parser.add_argument("--cap", type=float, default=100.0, help="seconds for each side")
    parser.add_argument(
        "--peers",
        choices=["run", "missing", "kept"],
        default="run",
        help="run all peers; only those with no result from an earlier run; or none",
    )
    options = parser.parse_args()
    races = (race for name in options.only for race in JOBS[name](options.data))
    rows = common.report("large", (_row(race, options) for race in races), options.out)
    fits = [row for row in rows if row["our answer"].startswith("objective")]
    for is_default, name in enumerate(("tol=1e-3", "the default tol")):
        if leads := [row["lead"] for row in fits if row["job"].endswith("default") == is_default]:
            print(f"Single fits at {name}: {statistics.geometric_mean(leads):.2f}x.")


if __name__ == "__main__":
    main()
