"""Which scout suits some problems, and how far it pays."""

from __future__ import annotations

import functools

import numpy as np

from ...._backend.base import Costs
from ...._terms.groups import LabelledGroups
from ...batch import WorkingSet
from ...problems import Problems
from .updated_gram import keeps_gram

# Past this support, kinks come too thick to follow one by one.
_MOST_FOLLOWED = 700
# The same for the columns in groups: of one output, and of several.
_MOST_GROUPED, _MOST_JOINT = 300, 1000
# The array calls that one of a tracker's steps may cost.
_STEP_CALLS = 600
# The most entries of a working set's columns that are held dense for a scout.
_MOST_DENSE = 2**19


def follows_kinks(problems: Problems) -> bool:
    plain = problems.separable.concave is None and not problems.term.has_ridge
    return problems.is_quadratic and plain and not problems.term.groups.joined


def follows_norms(problems: Problems) -> bool:
    """For a quadratic loss, and groups that take in all outputs of their columns."""
    groups, radii = problems.term.groups, problems.term.radii()
    if radii is None or not (radii.all() and problems.samples.loss.is_quadratic):
        return False
    assert isinstance(groups, LabelledGroups)
    return not np.ptp(groups.labels.reshape(-1, problems.samples.outputs), axis=1).any()


def largest_face(problems: Problems) -> int:
    """The support up to which a scout pays; 0 if none suits these problems."""
    costs, m = problems.backend.costs, problems.matrix.shape[0]
    if problems.thresholds is None:
        suits = costs.free_syncs and follows_norms(problems)
        return (
            suits
            * problems.samples.outputs
            * (_MOST_JOINT if problems.samples.outputs > 1 else _MOST_GROUPED)
        )
    if follows_kinks(problems):
        return _MOST_FOLLOWED
    if not costs.free_syncs:
        return 0
    # Where curvature jumps, a batch cannot share Hessians, so a tracker pays for longer.
    jumps = not problems.samples.loss.is_strictly_convex or problems.separable.concave
    calls = _STEP_CALLS * (3 if jumps else 1) * (1 if problems.is_plain else 10)
    largest = _affordable(
        costs, 0 if problems.is_quadratic else m // problems.samples.outputs, calls
    )
    n = problems.matrix.shape[1]
    if jumps and problems.is_plain and keeps_gram(m, n) and 2 * largest > n:
        return max(largest, 2 * n)  # Past half of the columns, steps get no dearer.
    return largest


@functools.lru_cache
def _affordable(costs: Costs, rows: int, calls: int) -> int:
    """The largest face whose Hessian and factor cost no more than these calls."""
    sizes = 2 ** (np.arange(4, 40) / 4)
    steps = rows * (costs.flop * 2 * sizes**2 + costs.dense_entry * (100 + 10 * sizes))
    steps += costs.flop * sizes**3 / 2 + 20 * costs.dense_entry * sizes**2
    return int(sizes[steps < calls * costs.call].max(initial=0))


def needs_gram(working: WorkingSet) -> bool:
    """Whether a quadratic's scout reads its Gram matrix, and not its columns."""
    if working.term.groups.joined:
        return False
    m, size = working.problems.matrix.shape[0], working.block.size
    on_host = working.problems.backend.costs.free_syncs
    return (
        m > size
        or (m * size > _MOST_DENSE and size < 4 * m)
        or not (on_host and working.columns.is_at_hand)
    )


def can_reach(working: WorkingSet) -> bool:
    """All other scouts read the columns, which a cluster may keep."""
    reads_gram = working.problems.is_quadratic or working.term.groups.joined
    return reads_gram or working.columns.is_at_hand


def spare(problems: Problems) -> float:
    """A working set's groups for each that is expected to join. Short columns cost little."""
    if problems.term.groups.joined:
        return 2.0
    return min(max(600 / problems.matrix.shape[0] * problems.samples.outputs, 2.0), 9.0)
