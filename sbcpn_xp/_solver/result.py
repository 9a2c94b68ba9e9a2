"""What a solve reports, during and after."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from .._backend import Array, HostArray, backend_of

Status: TypeAlias = Literal[
    "converged",
    "iteration_limit",
    "time_limit",
    "callback",
    "line_search_failed",
    "precision_limit",
    "unbounded",
]

# The ``Result.solver`` of the paper's Algorithm 1.
BLOCK_NEWTON = "block_newton"


class ConvergenceWarning(UserWarning):
    """A solve ended before it met its tolerance."""


@dataclass(frozen=True)
class State:
    """What a callback sees after an iteration. ``x`` is a copy, on the solve's backend."""

    x: Array
    intercept: Array
    iteration: int
    objective: float

    def __repr__(self) -> str:
        return f"State(iteration={self.iteration}, objective={self.objective:.10g})"


@dataclass(frozen=True, eq=False)
class Result:
    """The last accepted point. ``objective`` and ``residual`` are recomputed from the data.

    ``residual`` is the paper's ``||G(x)||``, the intercept's gradient included. ``history``
    maps column names to arrays with a row for the start and one for each iteration; its
    ``residual`` is NaN where the whole gradient was not computed. With ``K`` outputs ``x`` is
    ``(n, K)`` and ``intercept`` is ``(K,)``; else that is a float.

    ``gap`` is a duality gap: at any ending, ``objective`` is at most that far above the least
    objective. It is ``None`` unless the loss and the penalty are built in and convex, and the
    penalty or a ridge holds every coordinate back.

    ``solver`` names the algorithm that found the point: ``"block_newton"`` for the paper's, which
    ``solve`` always uses; on a path it may be a path solver. Old pickles say ``"unknown"``.
    """

    x: Array
    intercept: Array
    objective: float
    residual: float
    converged: bool
    status: Status
    message: str
    n_iter: int
    history: dict[str, HostArray]
    backend: str
    gap: float | None = None
    solver: str = "unknown"

    def __repr__(self) -> str:
        backend = backend_of(self.x)
        with backend.running():
            nonzeros = backend.count(self.x)
        seconds = self.history["time"][-1]
        lines = [
            f"Result: {self.status} after {self.n_iter} iterations",
            f"  objective  {self.objective:.10g}"
            + ("" if self.gap is None else f", gap {self.gap:.2g}"),
            f"  residual   {self.residual:.3g}",
            f"  nonzeros   {nonzeros} of {math.prod(self.x.shape)}",
            f"  time       {seconds:.3g} s on {self.backend}",
        ]
        intercepts = np.ravel(
            backend.to_host(self.intercept) if self.x.ndim == 2 else self.intercept
        )
        if intercepts.any():
            shown = ", ".join(f"{c:.6g}" for c in intercepts[:5]) + ", ..." * (len(intercepts) > 5)
            lines.append(f"  intercept  {shown}")
        if not self.converged:
            lines.append(f"  {self.message}")
        return "\n".join(lines)
