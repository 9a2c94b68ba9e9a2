"""A path under the ordinary driver, each solve starting from the last."""

from __future__ import annotations

import time
from collections.abc import Iterator

import numpy as np

from .._backend import Array, HostArray
from .._point.iterate import Iterate
from .._point.separable import Separable
from .._progress import Bar
from .._run import Run
from .._solver import setup
from .._solver.driver import drive
from .._terms.base import Term
from ..penalties import Penalty
from .solutions import OneSolution, Solutions


def _set_penalty(iterate: Iterate, penalty: Penalty) -> None:
    term = penalty._term(iterate.backend, iterate.term.groups.n)
    iterate.set_penalty(term, Separable(iterate.separable.ridge, penalty._concave(iterate.backend)))


def threshold(penalty: Penalty, iterate: Iterate) -> float:
    """``lambda_max``, from an iterate at zero, which this may move."""
    if unpenalised := penalty._unpenalised_only():
        _set_penalty(iterate, unpenalised)
        options = setup.checked_options(None, 1e-6, None, None, None, 0, None)
        drive(iterate, options, Run(), iterate.backend, time.perf_counter(), Bar())
    gradient = iterate.backend.to_host(iterate.kkt().gradient)
    return penalty._threshold(gradient.astype(np.float64))


class SequentialPath:
    def __init__(
        self, iterate: Iterate, penalty: Penalty, options: setup.Options, deadline: float
    ) -> None:
        self.iterate, self._penalty, self._options = iterate, penalty, options
        self._is_folded = penalty._concave(iterate.backend) is not None
        self._run = Run(deadline)
        self._recent: list[tuple[float, Array, Array]] = []

    def restart(self, x: Array, intercept: Array) -> None:
        self._recent = []
        self.iterate.jump(self.iterate.backend.copy(x), intercept)

    def solve(self, lams: HostArray) -> Iterator[Solutions]:
        for place, lam in enumerate(lams.tolist()):
            yield (solution := self.step(lam, 0, place))
            if solution.status == "callback":
                return

    def step(self, lam: float, problem: int, place: int) -> Solutions:
        iterate, backend, began = self.iterate, self.iterate.backend, time.perf_counter()
        _set_penalty(iterate, self._penalty._with_lam(lam))
        if len(self._recent) == 2 and not self._run.out_of_time():
            self._extrapolate(lam)
        result = drive(iterate, self._options, self._run, backend, began, Bar())
        if iterate.smooth.convex and not self._is_folded:
            self._recent = [
                *self._recent[-1:],
                (lam, backend.copy(iterate.x), iterate.smooth.intercept),
            ]
        return OneSolution(result, backend, problem, place, iterate.smooth.predictions())

    def _extrapolate(self, lam: float) -> None:
        """Follow the line through the last two solutions, as a lasso's path does between kinks."""
        (lam0, x0, c0), (lam1, x1, c1) = self._recent
        if lam0 > lam1 > lam >= lam1 - 2 * (lam0 - lam1):
            reach = (lam1 - lam) / (lam0 - lam1)
            ahead = extrapolated(self.iterate.term, x0, x1, reach)
            self.iterate.jump(ahead, c1 + reach * (c1 - c0), unless_worse=True)


def extrapolated(term: Term, before: Array, last: Array, reach: Array) -> Array:
    """``reach`` times the last move further on, but not across zero."""
    ahead = last + reach * (last - before)
    return term.project(term.backend.xp.where(ahead * last > 0, ahead, 0.0))
