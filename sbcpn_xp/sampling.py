"""Line 2 of Algorithm 1: the choice of the block ``S_k``.

``size`` counts coordinates, and is rounded up to whole groups. Blocks are drawn on the host, so
a seed gives the same ones on every backend.
"""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum
from typing import Any, TypeAlias

import numpy as np

from . import _checks
from ._backend import HostArray
from ._point.iterate import Iterate, KKTCheck
from ._run import DEFAULT_FORCING, Run

__all__ = [
    "Context",
    "Cyclic",
    "Full",
    "PartitionedTopK",
    "Sampler",
    "TopK",
    "Uniform",
    "Weighted",
    "WorkingSet",
]

_Blocks: TypeAlias = Iterator[HostArray | None]


class Context:
    """A sampler's view of a running solve. Without groups, each coordinate is a group."""

    def __init__(self, iterate: Iterate, run: Run, rng: Callable[[], np.random.Generator]) -> None:
        self._iterate, self._run, self._rng = iterate, run, rng
        # What the sampler asks of the next block's inner solve.
        self._forcing = DEFAULT_FORCING
        self.n_groups: int = iterate.term.groups.count

    @property
    def rng(self) -> np.random.Generator:
        """The run's seeded generator."""
        return self._rng()

    @property
    def sizes(self) -> HostArray:
        """The number of coordinates in each group."""
        return self._iterate.term.groups.sizes

    def residuals(self, groups: HostArray | None = None) -> HostArray:
        """The norm of ``G(x)`` on each of these groups, at the cost of their gradient."""
        whole = groups is None or len(groups) == self.n_groups
        state = self._iterate.view(None if whole else groups).stationarity
        norms = self._iterate.backend.to_host(state.term.groups.norms(state.residual_vector))
        return norms[groups] if whole and groups is not None else norms


class Sampler(ABC):
    """Chooses the block of each iteration. Write ``blocks``."""

    @abstractmethod
    def blocks(self, context: Context) -> _Blocks:
        """Yield without end arrays of distinct group numbers, or ``None`` for all groups.

        The solver takes a step after each. Yielding the same array again reuses its columns.
        """

    def _check(self, context: Context) -> None:  # noqa: B027
        """Raise ``ValueError`` unless the settings suit the problem."""

    def _drawn(self, context: Context) -> _Blocks:
        """The blocks; checked, if the sampler is a user's, since a GPU wraps bad indices."""
        if type(self).__module__ == __name__:
            yield from self.blocks(context)
        checked = np.full(1, np.nan)
        for block in self.blocks(context):
            if block is not None and not np.array_equal(block, checked):
                checked = np.array(block)
                valid = checked.ndim == 1 and checked.dtype.kind in "iu" and len(checked) > 0
                valid = valid and 0 <= checked.min() <= checked.max() < context.n_groups
                if not (valid and len(np.unique(checked)) == len(checked)):
                    raise ValueError(
                        "The sampler must yield distinct integers from 0 to "
                        f"{context.n_groups - 1}, or None; it yielded {block!r:.80}."
                    )
            yield None if block is None else checked
        raise ValueError("The sampler ran out of blocks. Its blocks() must yield without end.")


@dataclass(frozen=True)
class Full(Sampler):
    """All coordinates at once."""

    def blocks(self, context: Context) -> _Blocks:
        while True:
            yield None


@dataclass(frozen=True, eq=False)
class _Sized(Sampler):
    size: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", _checks.integer("size", self.size))

    def _head(self, order: HostArray, sizes: HostArray) -> HostArray:
        """The first groups of ``order`` that hold ``size`` coordinates."""
        order = order[: self.size]
        return np.sort(order[: np.searchsorted(sizes[order].cumsum(), self.size) + 1])

    def _cut(self, order: HostArray, sizes: HostArray) -> list[HostArray]:
        """``order`` cut into blocks; the last may be smaller."""
        ends, cuts = sizes[order].cumsum(), [0]
        while cuts[-1] < len(order):
            before = ends[cuts[-1] - 1] if cuts[-1] else 0
            cuts.append(int(ends.searchsorted(before + self.size)) + 1)
        return [np.sort(order[a:b]) for a, b in itertools.pairwise(cuts)]


@dataclass(frozen=True)
class Uniform(_Sized):
    """Groups drawn uniformly; or, if ``contiguous``, one of a fixed set of consecutive blocks."""

    contiguous: bool = False

    def blocks(self, context: Context) -> _Blocks:
        count, sizes, rng = context.n_groups, context.sizes, context.rng
        fixed = self._cut(np.arange(count), sizes) if self.contiguous else None
        while fixed:
            yield fixed[rng.integers(len(fixed))]
        while True:
            yield self._head(rng.choice(count, min(count, self.size), replace=False), sizes)


@dataclass(frozen=True, eq=False)
class Weighted(_Sized):
    """Groups drawn one after another, without replacement, in proportion to ``probabilities``.

    Pass one positive number for each group, or for each coordinate.
    """

    probabilities: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        values = _checks.parameter("probabilities", self.probabilities)
        if values.ndim != 1 or not ((values > 0) & (values < np.inf)).all():
            raise ValueError(
                "probabilities must be a vector of finite positive numbers: "
                "a group that is never drawn is never solved."
            )
        object.__setattr__(self, "probabilities", values)

    def _check(self, context: Context) -> None:
        n = context._iterate.term.groups.n
        if len(self.probabilities) not in (context.n_groups, n):
            raise ValueError(
                f"probabilities has {len(self.probabilities)} entries; pass one for each of the "
                f"{n} coordinates or of the {context.n_groups} groups."
            )

    def blocks(self, context: Context) -> _Blocks:
        sizes, rng, probabilities = context.sizes, context.rng, self.probabilities
        if len(probabilities) != context.n_groups:
            probabilities = context._iterate.term.groups.host_sums(probabilities)
        edges = (probabilities / probabilities.max()).cumsum()
        while True:
            # Dropping the repeats of independent draws takes no pass over all groups.
            draws = edges[:-1].searchsorted(edges[-1] * rng.random(2 * self.size + 8), "right")
            order = draws[np.sort(np.unique(draws, return_index=True)[1])]
            if sizes[order].sum() < self.size:
                waits = rng.exponential(size=len(probabilities)) / probabilities
                waits[order] = np.arange(-len(order), 0)
                order = np.argsort(waits)
            yield self._head(order, sizes)


@dataclass(frozen=True)
class Cyclic(_Sized):
    """Every group once in each cycle, in a new random order.

    The blocks are fixed runs of consecutive groups if ``contiguous``, and else drawn anew. A block
    that is zero and optimal when a cycle starts sits that cycle out.
    """

    contiguous: bool = True

    def blocks(self, context: Context) -> _Blocks:
        count, sizes, rng = context.n_groups, context.sizes, context.rng
        fixed = self._cut(np.arange(count), sizes) if self.contiguous else None
        starts = [block[0] for block in fixed or []]
        while True:
            # The stopping test needs this gradient once a cycle anyway.
            is_candidate = ~(context._iterate.kkt().scores <= 0)
            if not is_candidate.any():  # An intercept may still have to move.
                is_candidate[0] = True
            if fixed:
                order = rng.permutation(len(fixed))
                is_due = np.logical_or.reduceat(is_candidate, starts)
                yield from (fixed[i] for i in order[is_due[order]])
            else:
                blocks = self._cut(rng.permutation(count), sizes)
                yield from (block for block in blocks if is_candidate[block].any())


def _largest_first(scores: HostArray, count: int) -> HostArray:
    """The positions of at least the ``count`` largest scores. Ties go to the earlier one."""
    kept = np.arange(len(scores))
    if count < len(scores):
        kept = np.flatnonzero(scores >= np.partition(scores, -count)[-count])
    return kept[np.argsort(-scores[kept], kind="stable")]


@dataclass(frozen=True)
class TopK(_Sized):
    """The groups with the largest residual ``G(x)``. Needs the whole gradient at each step."""

    def blocks(self, context: Context) -> _Blocks:
        while True:
            yield self._head(_largest_first(context.residuals(), self.size), context.sizes)


@dataclass(frozen=True)
class PartitionedTopK(_Sized):
    """Top-k within one of ``parts`` runs of consecutive groups, drawn uniformly at each step."""

    parts: int

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.integer("parts", self.parts)

    def blocks(self, context: Context) -> _Blocks:
        parts = np.array_split(np.arange(context.n_groups), min(self.parts, context.n_groups))
        while True:
            part = parts[context.rng.integers(len(parts))]
            order = _largest_first(context.residuals(part), self.size)
            yield self._head(part[order], context.sizes)


class _Stage(Enum):
    """How complete a working set is, as the fraction of its violation worth leaving unsolved."""

    GROWING = 0.1  # Violators were left out.
    COMPLETE = 0.05  # It has all violators, some of them new.
    SETTLED = 1e-5  # The last block already had them all.


# The groups of a first block. Solving for fewer takes no less time, since array calls set it.
_FIRST_SIZE = 80
# A Newton step on a loss that is not quadratic seldom gains more than this, however exact.
_NEWTON_GAIN = 0.02
# Newton's method solves a block in fewer. If not, a new KKT check is cheap beside them.
_MOST_STEPS_PER_BLOCK = 10


@dataclass(frozen=True)
class WorkingSet(Sampler):
    """The support and the worst violators: top-k with a ``k`` that grows with the support.

    A block has up to ``growth`` times the support's groups, or ``min_size`` if that is more.
    By default ``min_size`` is 80, or all groups where their whole Hessian is cheap; and on
    a matrix-free operator the block is all groups until the support settles.
    """

    min_size: int | None = None
    growth: float = 1.7

    def __post_init__(self) -> None:
        if self.min_size is not None:
            _checks.integer("min_size", self.min_size)
        _checks.set_number(self, "growth", above=1)

    def blocks(self, context: Context) -> _Blocks:
        iterate, run = context._iterate, context._run
        may_be_last, last_error = False, math.inf
        while True:
            # A run's last KKT check must come from the data. Foreseeing that saves a gradient.
            kkt = iterate.kkt(from_data=may_be_last)
            if self._takes_all(iterate, run):
                context._forcing, may_be_last = _NEWTON_GAIN, False
                yield None
                continue
            groups, stage = self._choose(iterate, kkt)
            context._forcing = max(stage.value, 0.0 if iterate.smooth.quadratic else _NEWTON_GAIN)
            # Newton's method squares the factor by which the last step cut the error.
            error, norm = kkt.stationarity.error, kkt.stationarity.scaled_norm
            will_pass = error * error * error < last_error * last_error < math.inf
            last_error = error
            yield groups
            if _full_gradient_is_cheap(iterate):
                has_aimed_at_tol = run.last is not None and run.last.effort.finishing
                may_be_last = stage is _Stage.SETTLED and (will_pass or has_aimed_at_tol)
                continue
            # Else stay on the block until its violation is down to what its stage is worth.
            goal = 2 * max(stage.value, 1e-3) * norm
            for _ in range(_MOST_STEPS_PER_BLOCK - 1):
                state = iterate.view(groups).stationarity
                may_be_last = state.error <= 1
                if may_be_last or state.scaled_norm <= goal:
                    break
                yield groups

    def _takes_all(self, iterate: Iterate, run: Run) -> bool:
        """Whether ``Auto`` is in its first-order phase on an operator, or may be about to be."""
        if self.min_size is not None or not iterate.smooth.is_matrix_free:
            return False
        return run.last is None or not run.last.effort.wants_working_set

    def _choose(self, iterate: Iterate, kkt: KKTCheck) -> tuple[HostArray | None, _Stage]:
        count, candidates = iterate.term.groups.count, kkt.candidates
        least = self.min_size or (count if iterate.smooth.is_small else _FIRST_SIZE)
        if count <= least or not len(candidates):
            return None, _Stage.SETTLED
        # Spare room holds near-violators, which saves KKT checks. Only stored columns pay for it.
        spare = 0.1 if iterate.smooth.cheaper_blocks else 0.5
        last = iterate.columns.block if iterate.columns else None
        is_covered = last is not None and last.holds(candidates)
        # The last block's columns are at hand, so it serves again unless it is far too large.
        if last and is_covered and last.count <= (1 + 2 * spare) * len(candidates) + 50:
            return last.groups, _Stage.SETTLED
        # Else take the support, whose scores are infinite, and then the worst violators.
        scores = kkt.scores / iterate.group_units
        support = int(np.count_nonzero(scores[candidates] == math.inf))
        size = max(least, math.ceil(self.growth * support))
        if len(candidates) > size:
            return _largest(scores, size), _Stage.GROWING
        if len(candidates) == count and not iterate.term.smooth:
            return None, _Stage.GROWING  # A dense start, most of which may soon be left out.
        if iterate.term.smooth:  # Leaving out under a tenth would not repay the copy.
            return (None if len(candidates) > 0.9 * count else candidates), _Stage.SETTLED
        if is_covered:
            return candidates, _Stage.SETTLED
        size = min(size, int((1 + spare) * len(candidates)) + 20)
        return _largest(scores, size), _Stage.COMPLETE


def _largest(scores: HostArray, count: int) -> HostArray:
    """The positions of the ``count`` largest scores, in rising order."""
    kept = (-scores).argpartition(min(count, len(scores)) - 1)[:count]
    kept.sort()
    return kept


def _full_gradient_is_cheap(iterate: Iterate) -> bool:
    """Whether the whole gradient costs little more than the block's."""
    block_cost = iterate.columns.gradient_cost if iterate.columns else math.inf
    return iterate.smooth.gradient_cost < 3 * block_cost + 200 * iterate.backend.costs.call
