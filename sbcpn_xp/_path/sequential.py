"""A path by the paper's block Newton method, each solve starting from the last."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._backend import Array, HostArray
from .._point.iterate import Iterate
from .._point.separable import Separable
from .._progress import Bar
from .._run import Run
from .._solver import setup
from .._solver.driver import drive
from .._solver.history import History
from .._solver.result import Result
from .._terms.base import Term
from ..penalties import Penalty
from .solutions import OneSolution, Solutions

# A diverging fit whose loss derivatives are this fraction of the null model's separates all rows.
_SEPARATED = 1e-3


def threshold(penalty: Penalty, iterate: Iterate) -> float:
    """``lambda_max``, from an iterate at zero, which this may move."""
    if unpenalised := penalty._unpenalised_only():
        _set_penalty(iterate, unpenalised)
        options = setup.checked_options(None, 1e-6, None, None, None, 0, None)
        drive(iterate, options, Run(), iterate.backend, time.perf_counter(), Bar())
    gradient = iterate.backend.to_host(iterate.kkt().gradient)
    return penalty._threshold(gradient.astype(np.float64))


def same_signs(term: Term, ahead: Array, last: Array) -> Array:
    """The extrapolated point ``ahead``, stopped at zero and at the penalty's bounds."""
    return term.project(term.backend.xp.where(ahead * last > 0, ahead, 0.0))


def _set_penalty(iterate: Iterate, penalty: Penalty) -> None:
    term = penalty._term(iterate.backend, iterate.term.groups.n)
    iterate.set_penalty(term, Separable(iterate.separable.ridge, penalty._concave(iterate.backend)))


class SequentialPath:
    def __init__(
        self, iterate: Iterate, penalty: Penalty, options: setup.Options, deadline: float
    ) -> None:
        self.iterate, self._penalty, self._options = iterate, penalty, options
        self._is_convex = iterate.smooth.convex and penalty._concave(iterate.backend) is None
        self._run = Run(deadline)
        # The last two minimisers, each as lam, x and the intercept.
        self._recent: list[tuple[float, Array, Array]] = []
        # The result at which the rows were all separated. No smaller lam has a minimiser either.
        self.separated: Result | None = None

    def lambda_max(self) -> float:
        return threshold(self._penalty, self.iterate)

    def restart(self, x: Array, intercept: Array) -> None:
        self._recent, self.separated = [], None
        self.iterate.jump(self.iterate.backend.copy(x), intercept)

    def solve(self, lams: HostArray) -> Iterator[Solutions]:
        for position, lam in enumerate(lams.tolist()):
            yield (solution := self.step(lam, 0, position))
            if solution.status == "callback":
                return

    def step(self, lam: float, problem: int, position: int) -> Solutions:
        iterate, began = self.iterate, time.perf_counter()
        _set_penalty(iterate, self._penalty._with_lam(lam))
        if self.separated:
            result = self._repeated(self.separated, began)
        else:
            result = self._solved(lam, began)
        return OneSolution(result, iterate.backend, problem, position, iterate.smooth.predictions())

    def _solved(self, lam: float, began: float) -> Result:
        iterate, backend = self.iterate, self.iterate.backend
        if len(self._recent) == 2 and not self._run.out_of_time():
            self._extrapolate(lam)
        result = drive(iterate, self._options, self._run, backend, began, Bar())
        if result.status == "unbounded":  # A line through such points would only run further out.
            self._recent = []
            if iterate.derivative_norms.now < _SEPARATED * iterate.derivative_norms.null:
                self.separated = result
        elif self._is_convex:
            point = lam, backend.copy(iterate.x), iterate.smooth.intercept
            self._recent = [*self._recent[-1:], point]
        return result

    def _repeated(self, result: Result, began: float) -> Result:
        """The same point, with its figures for the present ``lam``."""
        objective, residual = self.iterate.objective, self.iterate.kkt().stationarity.residual
        history = History(began)
        history.add(objective)
        history.measured(objective, residual)
        result = replace(result, objective=objective, residual=residual, history=history.columns())
        return replace(result, x=self.iterate.backend.copy(result.x), n_iter=0)

    def _extrapolate(self, lam: float) -> None:
        """Follow the line through the last two solutions, for at most twice their distance."""
        (lam0, x0, c0), (lam1, x1, c1) = self._recent
        if lam0 > lam1 > lam >= lam1 - 2 * (lam0 - lam1):
            steps = (lam1 - lam) / (lam0 - lam1)
            ahead = same_signs(self.iterate.term, x1 + steps * (x1 - x0), x1)
            self.iterate.jump(ahead, c1 + steps * (c1 - c0), unless_worse=True)
