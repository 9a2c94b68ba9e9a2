"""What a path solver is given and what it returns.

A solver only proposes points. The KKT check certifies them from the data, so a solver that is
wrong costs time and never accuracy.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ..._backend import Array, HostArray
from ..._run import Run
from ...losses._row_losses import RowLosses
from ..batch import Batch
from ..hessians import HessianCache
from ..warm_start import WarmStart
from ..working_set import WorkingSet

# The factor by which every path solver's line search shortens a step. It is well under a half,
# since a trial costs a gradient, and the next Newton step makes up for a cut that was too deep.
BACKTRACK = 0.3


class Segment(NamedTuple):
    """Consecutive ``lam``s, to be solved for all problems on one working set."""

    working: WorkingSet
    lams: HostArray
    start: WarmStart
    hessians: HessianCache
    run: Run
    # The solver should stop once a problem has more nonzero coordinates than this.
    largest_support: float


@dataclass
class Candidates:
    """Points for all of a segment's ``lam``s, or for its first few, as the rows of ``batch``."""

    batch: Batch
    x: Array
    intercepts: Array
    # Which of them the solver takes to be solutions.
    solved: HostArray
    # The loss on the data's rows, and its gradient, if the solver has evaluated them.
    rows: RowLosses | None = None
    gradient: Array | None = None
    inner_iterations: int = 0
    # The work done, as a multiple of what a good warm start needs.
    effort: float = 0.0


@dataclass(frozen=True, eq=False)
class PathSolver:
    # As in Result.solver.
    name: str
    # None if it found no point.
    solve: Callable[[Segment], Candidates | None]
    # Whether it takes one lam after another, in NumPy; or else all at once, in array API code.
    is_sequential: bool
