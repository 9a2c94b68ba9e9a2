"""The check for separation: whether the gradient is small only because the point has diverged.

There is no minimiser if some direction of recession exists: one that costs no penalty, widens a
margin, and narrows none. The loss's derivative along it is minus the sum of each margin's widening
times its multiplier. So near a stationary point only margins with tiny multipliers can widen, and
the others' null space is searched: it is small, and mostly empty.
"""

from __future__ import annotations

import math

import numpy as np

from .._backend import Array, HostArray
from .._point.iterate import Iterate
from .._smooth.linear import LinearSmooth
from .._terms.base import Term
from .._terms.concave import Concave

# A multiplier is tiny below this many times the gradient that is left. The factor allows for a
# direction of unit length that widens its margins only slightly.
_SLACK = 1e4
# A move that is too small to name in a message, as a fraction of the largest.
_UNNAMED = 1e-3


def open_sides(term: Term, concave: Concave | None, x: Array) -> tuple[Array, Array]:
    """Which coordinates can fall, and which can rise, for ever and at no cost."""
    falls, rises = (term.is_flat_towards(sign, x) for sign in (-1.0, 1.0))
    if concave is None:
        return falls, rises
    is_flat = _is_flat(concave, x)
    return falls | is_flat, rises | is_flat


def _is_flat(concave: Concave, x: Array) -> Array:
    return (abs(x) >= concave.end) & (x != 0)


def separating_columns(iterate: Iterate) -> HostArray | None:
    """The coordinates that diverge, fastest first; none if only an intercept does.

    ``None`` means that no direction of recession was found.
    """
    smooth, backend = iterate.smooth, iterate.backend
    if not (isinstance(smooth, LinearSmooth) and smooth.samples.may_diverge):
        return None
    if smooth.sizes.intercept and smooth.samples.is_one_sided():
        return np.empty(0, int)
    if iterate.separable.ridge:
        return None
    sides = backend.xp.stack(open_sides(iterate.term, iterate.separable.concave, iterate.x))
    sides = backend.to_host(sides & (smooth.sizes.norms > 0))
    if not len(free := np.flatnonzero(sides.any(axis=0))):
        return None
    margins = smooth.fit.margins()
    loose = ~margins.fixed & (margins.multipliers <= _tiny_multiplier(iterate, free))
    if not loose.any():
        return None
    from .recession import Directions  # It loads scipy.optimize, which most programs never need.

    moves = Directions(smooth, margins, free, sides[:, free], iterate.x)
    move = moves.separating(loose)
    if move is None:
        return None
    sizes = np.abs(move[: len(free)])
    order = np.argsort(-sizes, kind="stable")
    named: HostArray = free[order[sizes[order] > _UNNAMED * np.abs(move).max()]]
    return named


def _tiny_multiplier(iterate: Iterate, free: HostArray) -> float:
    state, backend = iterate.kkt().whole(iterate), iterate.backend
    violation, concave = state.violation, iterate.separable.concave
    if concave is not None:  # A small gradient is lost in the rounding of the penalty's two parts.
        gradient = iterate.kkt().data_gradient
        violation = backend.xp.where(_is_flat(concave, iterate.x), gradient, violation)
    left = float(np.linalg.norm(backend.to_host(violation / state.units)[free]))
    left += float(np.linalg.norm(state.intercept_gradient)) / (state.columns.intercept or 1.0)
    # The geometric mean serves where the tolerance is so tight that little gradient is left.
    now = iterate.derivative_norms.now
    left = max(left, backend.eps * max(now, iterate.derivative_norms.null))
    return max(_SLACK * left, math.sqrt(left * now))
