"""The rule that picks a segment's working set. It is a heuristic, which the KKT check backs.

As in the strong rules of Tibshirani and others, a group is expected to join the support if its
gradient is predicted to pass the penalty's bound by the segment's last ``lam``. The prediction
is linear in ``lam``, through the path's last two points.
"""

from __future__ import annotations

import math

import numpy as np

from .._backend import HostArray
from .._cached import cached_property
from .problems import Problems
from .warm_start import WarmStart
from .working_set import WorkingSet

# The groups that may join in any segment, unforeseen.
_UNFORESEEN = 20
# Beyond this fraction of all groups, gathering a working set's columns does not pay.
_NEARLY_ALL = 0.7
# Folds that share their passes gain sooner: on all columns their last gradient serves the KKT
# check, and their Hessian outlives the segment.
_NEARLY_ALL_SHARED = 0.4


class Screening:
    def __init__(self, problems: Problems) -> None:
        self._problems = problems
        self.working: WorkingSet | None = None
        # The groups that the last segment's failed points used or lacked.
        self.needed = np.empty(0, int)

    def working_set(self, start: WarmStart, lam: float, spare: float) -> WorkingSet:
        """For a segment that ends at ``lam``, with ``spare`` groups for each expected to join.

        The last working set is kept if it serves, and with it any Hessian on it.
        """
        problems, groups = self._problems, None
        if not (problems.term.smooth or problems.is_narrow):
            groups = self._likely_groups(start, lam, spare)
        if self.working is None or not self._serves(self.working, groups):
            if self.working is not None:  # A kept Hessian would hold on to its columns.
                self.working.release()
            self.working = WorkingSet.of(problems, groups)
        return self.working

    def _serves(self, working: WorkingSet, groups: HostArray | None) -> bool:
        if groups is None:
            return working.is_whole
        return _NEARLY_ALL * working.block.count <= len(groups) and working.block.holds(groups)

    def _likely_groups(self, start: WarmStart, lam: float, spare: float) -> HostArray | None:
        """The support, the needed groups, and the best of the rest; ``None`` for all."""
        scores = self._scores(start, lam)
        # The warm start's line needs the supports of both its points.
        for groups in (start.before.support, start.last.support, self.needed):
            scores[groups] = math.inf
        kept = int(np.count_nonzero(scores == math.inf))
        # Correlated columns all pass the bound, but few of them join: the support at most doubles.
        joining = min(int(np.count_nonzero(scores > 0)) - kept, _UNFORESEEN + kept)
        size = kept + int(spare * (_UNFORESEEN + joining))
        if size > (_NEARLY_ALL_SHARED if self._problems.partition else _NEARLY_ALL) * len(scores):
            return None
        return np.sort(np.argpartition(-scores, size)[:size])

    def _scores(self, start: WarmStart, lam: float) -> HostArray:
        """By how much each group may pass its bound in any problem, for unit columns."""
        last, before, problems = start.last, start.before, self._problems
        xp = problems.backend.xp
        # The penalty is that for lam = 1, so gradients are in units of lam.
        gradients = last.gradient / (lam if before is last else last.lam)
        if steps := float(start.steps_ahead(np.array([lam]))[0]):
            ahead = last.gradient + steps * (last.gradient - before.gradient)
            gradients = xp.concat([gradients, ahead / lam])
        scores = problems.term.scores(xp.zeros_like(gradients[0, :]), gradients, None)
        return np.array(problems.backend.to_host(xp.max(scores, axis=0) / self._group_units))

    @cached_property
    def _group_units(self) -> HostArray:
        units, xp = self._problems.sizes.units, self._problems.backend.xp
        units = units if units.ndim == 1 else xp.max(units, axis=0)
        norms: HostArray = self._problems.term.groups.norms(units)
        return norms
