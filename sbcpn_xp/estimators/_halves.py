"""Random halves of the rows, and the columns that each one's path picks.

A half is a row of weights on the one matrix, so all halves share its products.
"""

from __future__ import annotations

import numpy as np

from .._backend import HostArray
from .._path import ProblemBatch, Solutions, StreamedBatch, batch_of, default_ratio
from .._problem import Problem
from .._solver import setup
from ..losses import Squared
from ..penalties import L1, Penalty
from ._lockstep import last_supports
from ._robust import RobustTask, at_scale
from ._task import Task

# The values of alpha for each factor of ten. A coarser grid would stop halves well short of q.
_PER_DECADE = 24
# The values that are solved before the paths are asked whether they have ended.
_AHEAD = 12
# Only the support is read, as for a fold.
_TOLERANCE = 1e-3
# Up to this many rows, products with all columns cost less than the engine's calls.
_SHORT = 300
# The most entries of the halves' weights, or of their coefficients, that are held at once.
_MOST_WEIGHTS = 2**24


def complementary_pairs(
    is_used: HostArray,
    labels: HostArray | None,
    groups: HostArray | None,
    pairs: int,
    rng: np.random.Generator,
) -> HostArray:
    """A mask of rows for each half. Halves share each label evenly, and split no group."""
    rows = np.flatnonzero(is_used)
    members = (
        np.arange(len(rows)) if groups is None else np.unique(groups[rows], return_inverse=True)[1]
    )
    count = int(members.max()) + 1
    if count < 2:
        what = "1 sample" if groups is None else "one group"
        raise ValueError(f"There is only {what}, which cannot be split in halves. Pass more.")
    strata = np.zeros(count, int)
    if labels is not None:
        # A group counts for the rarest of its labels, such as an event.
        _, numbers, sizes = np.unique(
            np.ravel(labels)[rows], return_inverse=True, return_counts=True
        )
        np.maximum.at(strata, members, np.argsort(np.argsort(-sizes))[numbers])
    halves = np.zeros((pairs, 2, len(is_used)), bool)
    for pair in halves:
        order = rng.permutation(count)
        order = order[np.argsort(strata[order], kind="stable")]
        sides = np.empty(count, int)
        sides[order] = np.arange(count) % 2
        pair[sides[members], rows] = True
    return halves.reshape(2 * pairs, -1)


def picks(
    task: Task,
    penalty: Penalty,
    halves: HostArray,
    units: HostArray,
    most: int,
    tol: float | None,
    max_iter: int | None,
) -> tuple[HostArray, int]:
    """How many halves pick each unit, at the last point with no more than ``most`` of them.

    ``units`` numbers the coefficients, with -1 for those that do not count. The second number is
    that of the solves that failed.
    """
    problem, row_weights, (m, n) = task.problem(penalty), task.row_weights, task.data.shape
    if isinstance(task, RobustTask) and not task.loss.convex:
        # Under so large an alpha a bounded loss rejects good rows, and stays at zero.
        problem = Problem(task.on_inliers(at_scale("huber", task.scale)), penalty)
        row_weights = task.scored_weights
    options = setup.checked_options(None, tol or _TOLERANCE, None, max_iter, None, 0, None)
    # Tall data may need a long path before columns in small units join.
    ratio = default_ratio(True) if m < 2 * n else 1e-6
    fractions = np.geomspace(1, ratio, 1 + round(-_PER_DECADE * np.log10(ratio)))
    counts, failures = np.zeros(units.max() + 1, int), 0
    step = max(_MOST_WEIGHTS // (max(m, n) * task.problems), 1)
    for some in np.split(halves, range(step, len(halves), step)):
        weights = some * row_weights
        weights = weights[weights.any(axis=1)]
        weights = weights / weights.sum(axis=1, keepdims=True)
        if (lasso := _short_lasso(task, penalty, units, most)) is not None:
            with task.backend.running():
                settings = task.intercept, fractions, most, options.tolerance.tol
                supports, is_certified = last_supports(lasso[0], lasso[1], weights, *settings)
            counts += supports[is_certified].sum(axis=0)
            if not len(weights := weights[~is_certified]):
                continue
        targets = None if task.problems == 1 else np.tile(task.targets, (len(weights), 1))
        weights = weights.repeat(task.problems, axis=0)
        found = _Supports(task, units, len(weights), len(fractions), most)
        with task.backend.running():
            paths = batch_of(problem, task.backend, options, 0.0, targets=targets, weights=weights)
            alphas = (paths.lambda_max() or 1.0) * fractions
            failures += sum(_follow(paths, batch, alphas, found) for batch in paths.batches)
        counts += found.counts()
    return counts, failures


def _short_lasso(
    task: Task, penalty: Penalty, units: HostArray, most: int
) -> tuple[HostArray, HostArray] | None:
    """The matrix and the targets, if this is a lasso on a few dense rows of the host."""
    (m, n), host = task.data.shape, task.data.backend
    is_short = m <= min(n, _SHORT) and most < n and m * n <= host.costs.factor_entries
    is_here = task.data.is_dense and task.placed is task.data and task.placed.is_at_hand
    if not (is_short and is_here and type(task.loss) is Squared and len(task.targets) == 1):
        return None
    if type(penalty) is not L1 or not np.array_equal(units, np.arange(n)):
        return None
    thresholds = penalty._term(host, n).thresholds()
    if thresholds is None or (thresholds[0] != thresholds[1]).any():
        return None
    A = task.data.dense() * (task.factors / thresholds[0]).astype(float)
    return np.ascontiguousarray(A), (task.targets - task.offsets)[0].astype(float)


def _follow(
    paths: ProblemBatch | StreamedBatch, batch: range, alphas: HostArray, supports: _Supports
) -> int:
    """Add the batch's points until all its paths have ended. It returns the failures."""
    failures = 0
    for first in range(0, len(alphas), _AHEAD):
        for found in paths.solve(alphas[first : first + _AHEAD], batch):
            failures += found.status not in ("converged", "unbounded")
            supports.add(found, first)
            if supports.have_ended(batch):
                return failures
    return failures


class _Supports:
    """The units that are in along each problem's path. A half has a problem for each model."""

    def __init__(self, task: Task, units: HostArray, problems: int, length: int, most: int) -> None:
        self._task, self._units, self._most = task, units, most
        self._shape = problems // task.problems, length, int(units.max()) + 1
        # Whether a problem has had too many units, or all; and flat indices into that shape.
        self._has_ended = np.zeros(problems, bool)
        self._entries: list[HostArray] = []

    def add(self, found: Solutions, first: int) -> None:
        """``first`` is the place on the grid from which their positions count."""
        backend, x, count = self._task.backend, found.coefficients(), self._shape[2]
        is_in = x != 0 if x.ndim == 2 else backend.xp.any(x != 0, axis=2)
        flat = backend.where_true(backend.xp.reshape(is_in, (-1,)))
        rows, columns = np.divmod(flat, len(self._units))
        units = self._units[columns]
        rows, units = np.divmod(np.unique((rows * count + units)[units >= 0]), count)
        sizes = np.bincount(rows, minlength=len(found.problems))
        self._has_ended[found.problems[sizes > min(self._most, count - 1)]] = True
        places = found.problems[rows] // self._task.problems, first + found.positions[rows], units
        self._entries.append(np.ravel_multi_index(places, self._shape))

    def have_ended(self, problems: range) -> bool:
        return bool(self._has_ended[problems.start : problems.stop].all())

    def counts(self) -> HostArray:
        halves, length, count = self._shape
        points, units = np.divmod(np.unique(np.concatenate(self._entries)), count)
        sizes = np.bincount(points, minlength=halves * length).reshape(halves, length)
        # A path ends before its first point with too many, or else at its first with all.
        is_over, is_full = sizes > self._most, sizes == count
        last = np.where(is_full.any(axis=1), is_full.argmax(axis=1), length - 1)
        last = np.where(is_over.any(axis=1), is_over.argmax(axis=1) - 1, last)
        is_last = points % length == last[points // length]
        return np.bincount(units[is_last], minlength=count)
