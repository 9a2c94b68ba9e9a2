"""A streamed matrix's problem ``min f(A x) + g(x)``, restricted to ``x_j = 0`` outside a set ``S``.

This is the working-set method, on the level of storage (Duenner, Parnell and Jaggi, 2017):

1. ``S`` is the support, and the columns whose gradients are nearest to the KKT bound;
2. those columns are kept in memory, and the usual solvers certify points on them;
3. one pass gives the gradients of all those points on all columns. Where none outside ``S``
   reaches its bound, their violation is zero: so the point passes the whole problem's KKT test,
   with the same objective, residual and duality gap;
4. else ``S`` is chosen anew, and doubled if that happens twice running.
"""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np

from .._backend import Array, Backend, HostArray, HostBackend
from .._backend.memory import within_memory
from .._cached import cached_property
from .._problem import LinearModel, Problem
from .._smooth.columns import ColumnSizes
from .._terms.base import Term
from .._terms.groups import Block
from ..losses._samples import Samples
from ..operators._base import StoredMatrix
from ..operators._device_view import is_streamed_to
from ..penalties import Penalty
from ..penalties._base import BuiltIn
from ..penalties._groups import GroupL2, _Grouped
from . import setup
from .result import Result

# S starts with this share of the columns, so a product on it is cheap beside a pass; but with at
# least this many, since a small S saves nothing.
_FIRST_SHARE, _FEWEST = 1 / 16, 64
# A gradient outside S must be under its bound by this fraction. That covers rounding, and the
# change that makes a dual point feasible.
_MARGIN = 1e-3
# A gradient that moves only coordinates without a penalty, and that float32 can still square.
_SLIGHT = 1e-18


def is_streamed(problem: Problem, backend: Backend) -> bool:
    model = problem.smooth
    return isinstance(model, LinearModel) and is_streamed_to(backend, model._matrix)


def can_restrict(problem: Problem, options: setup.Options) -> bool:
    """A user's own method, callback or penalty is meant for all columns."""
    is_own = options.method != setup.DEFAULT_METHOD or options.callback is not None
    return isinstance(problem.penalty, BuiltIn) and not is_own


def _placed(model: LinearModel, backend: Backend) -> StoredMatrix:
    assert isinstance(model._matrix, StoredMatrix)
    return model._matrix.placed(backend)


class Restriction:
    """It picks ``columns``, and gives the problem on them. All its own arrays are on the host."""

    def __init__(self, problem: Problem, backend: Backend) -> None:
        model, penalty = problem.smooth, problem.penalty
        assert isinstance(model, LinearModel) and penalty is not None
        self._model, self._penalty = model, penalty
        # Where the problem on S is solved.
        self.backend = within_memory(backend)
        self.host = HostBackend(backend.precision)
        self._placed = _placed(model, backend)
        self._matrix, self.samples, self._norms = model._parts(self.host)
        self.columns = np.empty(0, int)
        # The number of columns that S is to have.
        self._size = min(max(int(_FIRST_SHARE * model.n), _FEWEST), self._placed.capacity)

    @cached_property
    def _sizes(self) -> ColumnSizes:
        return ColumnSizes.of(self._matrix, self.samples, self._norms, self._model._intercept)

    def _term(self, penalty: Penalty) -> Term:
        return Problem(self._model, penalty)._g._term(self.host, self._model._size)

    def _by_column(self, values: HostArray) -> HostArray:
        """The largest for each column, from one row of values for the coordinates or several."""
        largest: HostArray = values.reshape(-1, self._model.n, self._model._outputs).max((0, 2))
        return largest

    def scores(self, gradients: HostArray, penalty: Penalty) -> HostArray:
        """By how much each column at zero passes its bound, at worst, for unit columns."""
        term = self._term(penalty)
        scores = term.scores(self.host.full(self._model._size), (1 + _MARGIN) * gradients, None)
        scores = np.atleast_2d(scores).max(axis=0) / term.groups.norms(self._sizes.units)
        return self._by_column(np.nan_to_num(term.groups.spread(scores), nan=np.inf))

    def origin(self, penalty: Penalty) -> HostArray:
        """The point within the penalty's bounds that is nearest to zero."""
        origin: HostArray = self._term(penalty).project(self.host.full(self._model._size))
        return origin

    def needed(self, penalty: Penalty, x: HostArray | None) -> HostArray:
        """Which columns ``x`` uses, any gradient would move, or bounds keep from zero."""
        slight = self.host.asarray(np.outer([_SLIGHT, -_SLIGHT], np.ones(self._model._size)))
        needed: HostArray = (self.scores(slight, penalty) > 0) | self.used(self.origin(penalty))
        return needed if x is None else needed | self.used(x)

    def used(self, x: HostArray) -> HostArray:
        """Which columns any of these points on all columns uses."""
        return self._by_column(x != 0)

    def null_derivatives(self, samples: Samples) -> HostArray:
        z = samples.shifted(self.host.full(self._matrix.shape[0]))
        c = samples.best_intercept(z) if self._model._intercept else 0.0
        derivatives: HostArray = samples.at(z + samples.per_row(c)).derivatives
        return derivatives

    def derivatives(self, samples: Samples, x: HostArray, intercept: Array) -> HostArray:
        """At one point on all columns."""
        z = samples.shifted(self._matrix.matvec(x.ravel()))
        c = intercept if isinstance(intercept, float) else self.backend.to_host(intercept)
        derivatives: HostArray = samples.at(z + samples.per_row(c)).derivatives
        return derivatives

    def gradients(self, derivatives: HostArray) -> HostArray:
        """One pass, for a stack of the loss's derivatives."""
        gradients: HostArray = self._matrix.rmatvec(derivatives.astype(self.host.dtype, copy=False))
        return gradients

    def is_optimal(self, gradients: HostArray, derivatives: HostArray, penalty: Penalty) -> bool:
        """Whether these points meet the KKT conditions outside S, also for centred columns."""
        if self._model._intercept:
            sums = self.samples.output_sums(derivatives)
            shifts = self._sizes.intercept_term(sums, Block(self.host, self._model._size))
            gradients = np.vstack([gradients, gradients - shifts])
        scores = self.scores(gradients, penalty)
        scores[self.columns] = 0
        return bool(scores.max() <= 0)

    def grow(self) -> None:
        self._size = 2 * max(self._size, len(self.columns), 1)

    def serves(self, scores: HostArray, needed: HostArray) -> bool:
        """Whether S has the columns ``needed``, the likeliest to join, and room for more."""
        columns = self.columns
        best = np.argsort(-scores, kind="stable")[: max(len(columns) // 4, 1)]
        wanted = np.union1d(np.flatnonzero(needed), best[scores[best] > 0])
        has_room = len(columns) >= min(2 * needed.sum(), self._size_for(needed))
        return bool(has_room and np.isin(wanted, columns).all())

    def _size_for(self, needed: HostArray) -> int:
        """Room for the support to triple as far as memory allows, and at least to grow."""
        count = int(needed.sum())
        return max(self._size, min(3 * count, self._placed.capacity), int(1.2 * count) + 1)

    def is_dense(self, needed: HostArray) -> bool:
        """Whether S would be most of the matrix, and so save nothing."""
        return 2 * self._size_for(needed) > self._model.n

    def reuse(self, needed: HostArray) -> bool:
        """Take the columns that the matrix still keeps, if they have those ``needed``."""
        kept = self._placed.kept
        if not (len(kept) and needed[kept].sum() == needed.sum()):
            return False
        self.columns = self.whole_groups(kept)
        return True

    def choose(self, scores: HostArray, needed: HostArray) -> bool:
        """Pick S, unless it ``is_dense``."""
        if self.is_dense(needed):
            return False
        self._size = self._size_for(needed)
        ranked = np.argsort(-np.where(needed, np.inf, scores), kind="stable")
        self.columns = self.whole_groups(ranked[: self._size])
        return True

    def whole_groups(self, columns: HostArray) -> HostArray:
        if not isinstance(self._penalty, _Grouped):
            return np.sort(columns)
        labels = self._penalty._labels(self._model.n)[0]
        return np.flatnonzero(np.isin(labels, labels[columns]))

    def problem(self, penalty: Penalty | None = None) -> Problem:
        """The problem on S, on the solve's backend."""
        model = self._model._on_columns(
            self._placed.keep(self.columns).to(self.backend), self.columns
        )
        return Problem(model, _on_columns(penalty or self._penalty, self.columns, self._model.n))

    def restricted(self, x: HostArray) -> HostArray:
        """A flat point on all columns, or a stack of them, on S."""
        table = x.reshape(*x.shape[:-1], self._model.n, -1)
        return table[..., self.columns, :].reshape(*x.shape[:-1], -1)

    def expanded(self, result: Result) -> Result:
        """A result on S, whose ``x`` is on the host, for all columns."""
        x = np.zeros((self._model.n, *result.x.shape[1:]), result.x.dtype)
        x[self.columns] = result.x

        def renumbered(found: re.Match[str]) -> str:
            return ", ".join(str(self.columns[int(j)]) for j in found[0].split(", "))

        named = r"(?<=column )\d+|(?<=columns )\d+(?:, \d+)*"
        return replace(result, x=x, message=re.sub(named, renumbered, result.message))


def _on_columns(penalty: Any, columns: HostArray, n: int) -> Penalty:
    """A built-in penalty on some of ``n`` columns, which are whole groups."""
    changed = {name: v[columns] for name, v in vars(penalty).items() if np.shape(v) == (n,)}
    if isinstance(penalty, _Grouped):
        changed["groups"] = penalty._labels(n)[0][columns]
    if isinstance(penalty, GroupL2) and penalty.weights is not None:
        changed["weights"] = penalty.weights[np.unique(changed["groups"])]
    restricted: Penalty = replace(penalty, **changed)
    return restricted


def whole_problem(problem: Problem, backend: Backend) -> Problem:
    """For a dense support: with the matrix as floats if they fit, and else still streamed."""
    model = problem.smooth
    assert isinstance(model, LinearModel)
    whole = model._on_columns(_placed(model, backend).in_floats(), np.arange(model.n))
    return Problem(whole, problem.penalty)
