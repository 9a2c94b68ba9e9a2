"""Which scout suits some problems, and how far it pays."""

from __future__ import annotations

import functools

import numpy as np

from ..._backend.base import Costs
from ..._terms.groups import LabelledGroups
from ..members import Members
from ..stack import WorkingSet
from .kept_gram import keeps_gram

# Past this support, kinks come too thick to follow one by one.
_MOST_FOLLOWED = 700
# The same for the columns in groups: of one output, and of several.
_MOST_GROUPED, _MOST_JOINT = 300, 1000
# The array calls that one of a tracker's steps may cost.
_STEP_CALLS = 600
# The most entries of a working set's columns that are held dense for a scout.
_MOST_DENSE = 2**19


def follows_kinks(members: Members) -> bool:
    plain = members.separable.concave is None and not members.term.has_ridge
    return members.is_quadratic and plain and not members.term.groups.joined


def follows_norms(members: Members) -> bool:
    """For a quadratic loss, and groups that take in all outputs of their columns."""
    groups, radii = members.term.groups, members.term.radii()
    if radii is None or not (radii.all() and members.samples.loss._quadratic):
        return False
    assert isinstance(groups, LabelledGroups)
    return not np.ptp(groups.labels.reshape(-1, members.samples.outputs), axis=1).any()


def largest_face(members: Members) -> int:
    """The support up to which a scout pays; 0 if none suits these problems."""
    costs, m = members.backend.costs, members.matrix.shape[0]
    if members.thresholds is None:
        suits = costs.free_syncs and follows_norms(members)
        return (
            suits
            * members.samples.outputs
            * (_MOST_JOINT if members.samples.outputs > 1 else _MOST_GROUPED)
        )
    if follows_kinks(members):
        return _MOST_FOLLOWED
    if not costs.free_syncs:
        return 0
    # Where curvature jumps, a stack cannot share Hessians, so a tracker pays for longer.
    jumps = members.samples.loss._flat_in_places or members.separable.concave
    calls = _STEP_CALLS * (3 if jumps else 1) * (1 if members.is_plain else 10)
    largest = _affordable(costs, 0 if members.is_quadratic else m // members.samples.outputs, calls)
    n = members.matrix.shape[1]
    if jumps and members.is_plain and keeps_gram(m, n) and 2 * largest > n:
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
    m, size = working.members.matrix.shape[0], working.block.size
    on_host = working.members.backend.costs.free_syncs
    return (
        m > size
        or (m * size > _MOST_DENSE and size < 4 * m)
        or not (on_host and working.columns.is_at_hand)
    )


def can_reach(working: WorkingSet) -> bool:
    """All other scouts read the columns, which a cluster may keep."""
    reads_gram = working.members.is_quadratic or working.term.groups.joined
    return reads_gram or working.columns.is_at_hand


def spare(members: Members) -> float:
    """A working set's groups for each that is expected to join. Short columns cost little."""
    if members.term.groups.joined:
        return 2.0
    return min(max(600 / members.matrix.shape[0] * members.samples.outputs, 2.0), 9.0)
