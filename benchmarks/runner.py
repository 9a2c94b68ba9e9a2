"""One solver on one case, in a process of its own that can be killed at the time cap."""

from __future__ import annotations

import multiprocessing
import time
import warnings
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path

from . import cases
from .peers import PEERS


@dataclass
class Timing:
    seconds: float
    error: float
    objective: float


def _serve(pipe: Connection, folder: Path, key: str, solver: str, backend: str) -> None:
    warnings.simplefilter("ignore")
    case = cases.build(folder, key)
    if solver in PEERS:
        run = PEERS[solver](case)
    else:
        from .ours import runner

        run = runner(case, solver, backend)
    pipe.send("ready")
    while True:
        tol = pipe.recv()
        start = time.perf_counter()
        x = run(tol)
        seconds = time.perf_counter() - start
        pipe.send(Timing(seconds, case.error(x), case.objective(x)))


class Runner:
    def __init__(self, folder: Path, key: str, solver: str, backend: str, cap: float) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, far_end = context.Pipe()
        arguments = far_end, folder, key, solver, backend
        self._process = context.Process(target=_serve, args=arguments, daemon=True)
        self._process.start()
        far_end.close()
        self._pipe.recv()
        self._cap, self._compiles = cap, solver == "skglm"

    def run(self, tol: float, grace: float = 0.0) -> Timing | None:
        """One timed solve, or ``None`` after killing a solve that passed the cap."""
        time.sleep(0.1)  # The last solver's BLAS threads spin for a while.
        self._pipe.send(tol)
        if self._pipe.poll(self._cap + grace):
            return self._pipe.recv()
        self.close()
        return None

    def loosest_tolerance(self, tol: float, may_loosen: bool) -> float | None:
        """The loosest tolerance on a half-decade ladder through ``tol`` that passes, if any."""
        step = 10**0.5
        # The first solve also compiles, which is not held against the cap.
        timing = self.run(tol, grace=30.0 if self._compiles else 0.0)
        if timing and timing.error <= 1:
            while (
                may_loosen and tol < 1e-2 and (looser := self.run(tol * step)) and looser.error <= 1
            ):
                tol *= step
            return tol if self._process.is_alive() else None
        while timing and timing.error > 1 and tol > 1e-16:
            tol /= step
            timing = self.run(tol)
        return tol if timing and timing.error <= 1 else None

    def close(self) -> None:
        self._process.kill()
        self._process.join()
