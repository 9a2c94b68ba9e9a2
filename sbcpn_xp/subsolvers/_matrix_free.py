"""The first phase on an operator: short first-order solves on all coordinates.

An operator's product costs the same for any block, so a working set saves nothing, and a model
solved exactly on a small one fits the data with the wrong columns. Until the support settles,
each iteration therefore takes a few more steps of one long run of an accelerated method, or of CG
if the penalty is smooth. Callbacks see that run's iterates.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from .._backend import Array
from .._linalg import CGIterate
from .._model.subproblem import Subproblem
from ._base import Progress
from ._cg import advance_cg, face_cg
from ._fista import Continuation, accelerated

# The support has settled once a solve changes at most this fraction of it.
_SETTLED = 0.002
# Newton's method by factorisations takes about this many products for each free coordinate.
_PRODUCTS_PER_COORDINATE = 4
# The steps over which the preconditioner is phased in, as set on deblurring in wavelet bases.
_PHASE_IN = 100


@dataclass
class Phase:
    # The products with H so far.
    spent: int = 0
    # Whether Newton's method is due.
    settled: bool = False
    # A paused CG: the point that it started from, its iterates, and the point that it reached.
    cg: tuple[Array, Iterator[CGIterate], Array] | None = None

    def record(self, subproblem: Subproblem, progress: Progress) -> None:
        backend, term = subproblem.backend, subproblem.term
        self.spent += subproblem.effort.iterations
        before, after = (term.is_free(y) for y in (subproblem.centre, progress.y))
        free = backend.count(after)
        # Factoring then costs no more than has been spent, so it at most doubles the time.
        is_amortised = _PRODUCTS_PER_COORDINATE * free <= self.spent
        self.settled = is_amortised and free**2 <= backend.costs.factor_entries
        # Early on, a support that fills the rows hardly changes either, but is far from right.
        may_settle = 2 * free <= subproblem.rank or self.spent >= _PHASE_IN
        if may_settle and term.structured and not (self.settled or term.smooth):
            self.settled = backend.count(before != after) <= _SETTLED * free
        subproblem.effort.wants_working_set = self.settled or not subproblem.is_exact


def first_order(subproblem: Subproblem, phase: Phase, limit: int) -> Progress:
    """A few more steps. Their number grows with those so far, so that few iterations are made."""
    if subproblem.term.smooth and subproblem.is_exact:
        return _resumed_cg(subproblem, phase, min(limit, max(3, phase.spent // 3)))
    # A model that is the objective itself costs no product to renew, so it can pause more often.
    steps = max(2, phase.spent // 8) if subproblem.is_exact else max(10, phase.spent // 2)
    start = Progress.at_centre(subproblem)
    return accelerated(
        subproblem,
        start,
        limit,
        continuation=continuation(subproblem),
        pause_at=steps,
        metric=_metric(subproblem, phase.spent),
    )


def _metric(subproblem: Subproblem, spent: int) -> Array:
    """The diagonal preconditioner, phased in from a constant.

    While the residual is large, long steps on weak columns would fill them with entries that
    nearly cancel in the data. A weak penalty removes those only slowly, and they ruin an image.
    """
    if spent >= _PHASE_IN:
        return subproblem.metric
    largest = subproblem.backend.max(subproblem.metric)
    return largest * (subproblem.metric / largest) ** ((spent / _PHASE_IN) ** 2)


def _resumed_cg(subproblem: Subproblem, phase: Phase, steps: int) -> Progress:
    if phase.cg and phase.cg[2] is subproblem.centre:
        origin, iterates, _ = phase.cg
    else:
        origin, violation = subproblem.centre, subproblem.start_violation
        face = subproblem.term.face(origin, violation, subproblem.diagonal)
        iterates = face_cg(subproblem, face, violation)

    def excess(cg: CGIterate) -> Array:
        return subproblem.squared_size(cg.residual) - subproblem.target

    first = subproblem.effort.iterations
    y = origin + advance_cg(subproblem, iterates, excess, steps).solution
    done = subproblem.effort.iterations - first < steps
    phase.cg = None if done else (origin, iterates, y)
    return Progress(y, None, done)


def continuation(subproblem: Subproblem) -> Continuation:
    """With more columns than rows, a weak penalty wears a dense point away only slowly.

    So it starts strong enough to clear all but the largest entries, and fades (Hale, Yin and
    Zhang). The rates were set on partial DCTs.
    """
    backend, term, centre = subproblem.backend, subproblem.term, subproblem.centre
    if subproblem.size <= subproblem.rank or term.has_no_kink or not term.structured:
        return Continuation()
    # The factor at which one step would give zero.
    clearing, rate = 0.0, 0.0
    if backend.count(term.is_free(centre)) > 2 * subproblem.rank:
        size, strength, gradient = backend.fetch(
            backend.largest(subproblem.metric * centre),
            backend.largest(subproblem.start_violation),
            backend.largest(subproblem.gradient),
        )
        # If a dense start fits the data already, its violation is the penalty's subgradient.
        if gradient < 0.1 * strength:
            clearing, rate = size / strength, 0.93
    elif subproblem.run.last is None:
        scaling = term.dual_scaling(subproblem.gradient, backend.xp.zeros_like(centre))
        if scaling is not None and (inverse := float(scaling[0])) > 0:
            clearing, rate = 1 / inverse, 0.7
    # From 0.3 of that factor the largest entries survive. Under 10, fading would gain no steps.
    return Continuation(min(0.3 * clearing, 1e6), rate) if clearing > 10 else Continuation()
