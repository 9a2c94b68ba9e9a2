"""What all estimators share: one fit for each row of targets, and the linear predictor."""

from __future__ import annotations

import inspect
import time
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .. import _checks
from .._backend import HostArray, HostBackend, backend_named
from .._backend.memory import within_memory
from .._path import batch_of
from .._progress import Bar
from .._solver import setup
from .._solver.driver import solve_silently
from .._solver.messages import with_names
from .._solver.result import ConvergenceWarning, Result
from ..losses import Loss
from ..operators._base import StoredMatrix
from ..operators._convert import as_matrix
from ..operators._device_view import is_streamed_to
from ..operators._host_view import HostView
from ..penalties import Penalty, RowElasticNet, RowL2
from . import _placed, _summary
from ._coef_table import coef_table
from ._encoding import Table
from ._inputs import ReadsData, naming_the_remedy
from ._links import ratio_name
from ._messages import is_called_by_scorer, warn
from ._penalty import ignored_arguments, misplaced_labels, penalty_of
from ._row_checks import checked_offset, paired_with
from ._scales import standard_deviations
from ._task import Task, normalised
from ._unit_checks import dropped_for_units
from ._wald_table import CoefTable

_PASS_OFFSET = (
    "Pass score(X, y, offset=...). In a search, use the default scoring, enable metadata routing, "
    "and call set_fit_request(offset=True) and set_score_request(offset=True)."
)


class SparseEstimator(ReadsData):
    loss: Any
    penalty: Any
    l1_ratio: Any
    groups: Any
    gamma: float | None
    fit_intercept: bool
    backend: str | None
    tol: float | None
    max_iter: int | None
    warm_start: bool
    progress: bool
    standardize: bool
    penalty_weights: Any
    coef_: HostArray
    intercept_: Any

    # The ``lam`` of a penalty by name, if ``alpha`` is None.
    _default_alpha = 1.0
    # What an older release's pickle lacks.
    _had_offset = _had_weights = False
    _ratio: str | None = None
    _output_names: list[str] | None = None
    _spreads: HostArray | None = None
    _training_rows: int | None = None
    _training_weight: float | None = None
    # Held-out rows and their scores, while a scorer looks at them.
    _known_scores: tuple[Any, HostArray] | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An older release's pickle lacks the newer arguments, whose defaults keep its meaning.
        arguments = inspect.signature(type(self)).parameters.values()
        defaults = {a.name: a.default for a in arguments if a.default is not a.empty}
        super().__setstate__(defaults | state)

    def _keep(self, arguments: dict[str, Any]) -> None:
        """Store the constructor's arguments untouched, as scikit-learn asks."""
        for name, value in arguments.items():
            if name not in ("self", "__class__"):
                setattr(self, name, value)

    @property
    def column_importances_(self) -> HostArray:
        """For each column of ``X``, the standard deviation of its part of the linear predictor.

        It is 0 for a column that the model does not use. Outputs and classes add in squares.
        """
        return self._importances(np.atleast_2d(self.coef_).astype(float))

    def _importances(self, coefficients: HostArray) -> HostArray:
        sources = self._sources
        column_scales = 1.0 if self._spreads is None else self._spreads
        variances = np.bincount(sources, np.square(coefficients * column_scales).sum(axis=0))
        for column, frequencies in self._encoding.frequencies.items():
            effects = coefficients[:, sources == column]
            effects = effects - self._has_constant * (effects @ frequencies)[:, None]
            variances[column] = np.sum(np.square(effects) @ frequencies)
        return np.sqrt(variances)

    def summary(self) -> str:
        """How the data was read and the fit went, and the nonzero effects, largest first."""
        check_is_fitted(self)
        return _summary.summary(self)

    def coef_table(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        offset: Any = None,
        cov: str = "robust",
        clusters: Any = None,
        level: float = 0.95,
    ) -> CoefTable:
        """Standard errors, p-values and intervals of a fit with no penalty. Pass ``fit``'s data.

        ``cov="robust"`` is the sandwich, HC3 or by the ``clusters`` that label the rows, and
        ``"model"`` trusts the family's variance. Levels are contrasts with their column's first.
        """
        data = {"X": X, "y": y, "sample_weight": sample_weight, "offset": offset}
        return coef_table(self, data, cov, clusters, level)

    @property
    def _shares_columns(self) -> bool:
        """Whether the penalty couples the outputs."""
        is_named = self.penalty in ("row_l2", "row_elastic_net")
        return is_named or isinstance(self.penalty, RowL2 | RowElasticNet)

    @property
    def _has_constant(self) -> bool:
        """Whether an effect that all levels of a column share can move out of that column."""
        return bool(self.fit_intercept or self.loss == "cox")

    def _contrasts(self, coefficients: HostArray) -> HostArray:
        """With each column of two levels as the second's difference from the first."""
        coefficients = coefficients.copy()
        for column, known in enumerate(self._levels or []):
            if known is not None and len(known) == 2 and self._has_constant:
                own = np.flatnonzero(self._sources == column)[self._encoding.level_order(column)]
                coefficients[..., own] -= coefficients[..., own[:1]]
        return coefficients

    def _plain_task(
        self,
        X: Any,
        targets: HostArray,
        weights: HostArray | None,
        offset: Any,
        loss: Loss,
        joint: HostArray | None = None,
    ) -> Task:
        _checks.flag("standardize", self.standardize)
        for text in ignored_arguments(self) + misplaced_labels(self):
            warn(text)
        matrix = as_matrix(X, HostBackend())
        assert isinstance(matrix, StoredMatrix)
        host, rows = matrix.backend, X.shape[0]
        there = matrix.matrix if isinstance(matrix, HostView) else matrix
        backend = backend_named(self.backend, there.backend, there.product_cost * there.portable)
        host = HostBackend() if targets.dtype == np.float64 else host
        offset = None if offset is None else checked_offset(offset, rows, len(targets), host)
        if joint is None and len(targets) > 1 and (self._shares_columns or np.ndim(offset) == 2):
            joint = targets.T
        if is_streamed_to(backend, there):
            backend = within_memory(backend)
        elif there.is_at_hand and not backend.same_place(there.backend):
            backend = within_memory(backend, reserved=there.column_bytes().sum())
        placed = matrix.placed(backend)
        row_weights = normalised(weights, rows)
        if placed.is_streamed:
            with Bar(self.progress, "read", 0), backend.running(), naming_the_remedy():
                placed.expect(*map(backend.asarray, (row_weights, targets)))
        return Task(
            data=matrix,
            placed=placed,
            targets=targets,
            weights=weights,
            offset=offset,
            intercept=_checks.flag("fit_intercept", self.fit_intercept),
            backend=backend,
            loss=loss,
            score=loss,
            column_scales=standard_deviations(placed, row_weights),
            standardize=self.standardize,
            joint=joint,
        )

    def _output_labels(self) -> list[str]:
        count = len(np.atleast_2d(self.coef_))
        return self._output_names or [f"output {k}" for k in range(count)]

    def _prepare_for_scoring(
        self, task: Task, z: HostArray, weights: HostArray, rows: HostArray
    ) -> None:
        """Learn what else a fold's model needs, from all rows' predictions and its own weights."""

    def _strata(self, y: HostArray) -> HostArray | None:
        """The labels that each fold should hold its share of, if any."""
        return None

    def _continued_rows(self, y: Any) -> HostArray:
        """Those that seem to belong to the same subject as the row after them."""
        return np.zeros(0, int)

    def _penalty(self, task: Task, alpha: float | None) -> Penalty:
        return penalty_of(self, alpha, self._default_alpha, self.l1_ratio, task.factors)

    def _tolerance(self, task: Task) -> float:
        if self.tol is not None:
            return self.tol
        return 1e-8 if task.backend.precision == "float64" else 1e-4

    def _warm_starts(self, task: Task) -> HostArray | None:
        known = np.atleast_2d(getattr(self, "coef_", []))
        if not (self.warm_start and known.shape == (len(task.targets), len(task.factors))):
            return None
        return task.in_solver_units(known)

    def _fit_one(self, task: Task, penalty: Penalty, starts: HostArray | None) -> None:
        """The fit of an estimator that was given its ``alpha``."""
        self._fit(task, penalty, starts, progress=self.progress)
        if self._may_have_units and (text := self._dropped_for_units(task)):
            warn(text)

    @property
    def _may_have_units(self) -> bool:
        """Whether ``X`` is a frame, whose columns the penalty takes in their own units."""
        is_plain = isinstance(self.penalty, str) and self.penalty_weights is None
        has_numbers = self._encoding.names is not None and None in (self._levels or [None])
        return has_numbers and is_plain and not self.standardize

    def _dropped_for_units(self, task: Task) -> str | None:
        is_level = np.isin(self._sources, list(self._encoding.frequencies))
        return dropped_for_units(task, self.coef_, self.intercept_, self.coef_names_, is_level)

    def _fit(self, task: Task, penalty: Penalty, *starts: HostArray | None, progress: bool) -> None:
        """Each problem keeps the lowest of its solutions from these starts."""
        tries = zip(*(self._solved(task, penalty, x, progress) for x in starts), strict=True)
        results = [min(found, key=lambda r: (not r.converged, r.objective)) for found in tries]
        for text in dict.fromkeys(result.message for result in results if not result.converged):
            warn(with_names(text, self.coef_names_), ConvergenceWarning)
        points = [task.on_host(result.x, result.intercept) for result in results]
        x, intercepts = (np.concatenate(part) for part in zip(*points, strict=True))
        self.coef_, self.intercept_ = task.factors * x, intercepts.astype(x.dtype)
        # As scikit-learn counts, the pass that finds a start optimal is an iteration.
        self.n_iter_ = max(1, *(result.n_iter for result in results))
        self.converged_ = all(result.converged for result in results)
        self._spreads, self._training_rows = task.scales, task.data.shape[0]
        self._ratio = ratio_name(task.loss)
        self._training_weight, self._had_weights = task.total_weight, task.weights is not None
        self._had_offset = task.offset is not None and bool(task.offset.any())

    def _solved(
        self, task: Task, penalty: Penalty, starts: HostArray | None, progress: bool
    ) -> list[Result]:
        task = task.merged
        count, tol = task.problems, self._tolerance(task)
        checked = setup.checked_options(None, tol, None, self.max_iter, None, 0, None)
        starts = task.start(penalty) if starts is None else starts
        # A batch tests only the gradient, which is not enough for unpenalised columns.
        is_batched = hasattr(penalty, "_strengths") and penalty._unpenalised_only() is None
        if count == 1 or progress or not is_batched:
            begins = (
                [None] * count if starts is None else map(task.for_solver, np.split(starts, count))
            )
            return [
                solve_silently(task.problem(penalty, i), checked, x0=x, progress=progress)
                for i, x in enumerate(begins)
            ]
        problem, backend = task.problem(penalty), task.backend
        results: dict[int, Result] = {}
        with backend.running():
            batch = batch_of(
                problem, backend, checked, time.perf_counter(), targets=task.targets, starts=starts
            )
            for found in batch.solve(np.array([vars(penalty)["lam"]])):
                results |= dict(zip(found.problems.tolist(), found.results(backend), strict=True))
        return [results[i] for i in range(count)]

    def _is_known(self, X: Any) -> bool:
        return self._known_scores is not None and X is self._known_scores[0]

    def _to_score(self, X: Any, y: Any, weights: Any, offset: Any) -> tuple[Any, Any, Any, Any]:
        """The arguments of ``score`` on the host. The last is the keywords for ``predict``."""
        if not self._is_known(X):
            X, y, weights, offset = paired_with(X, y=y, sample_weight=weights, offset=offset)
            X = self._reopened(X)
            if self._had_offset and offset is None and not is_called_by_scorer():
                warn(f"fit had an offset, but score has none. {_PASS_OFFSET}")
        return X, _placed.on_host(y), _placed.on_host(weights), given_offset(offset)

    def _scores(self, X: Any, offset: Any = None) -> HostArray:
        """The linear predictor, with a column for each row of ``coef_`` if that has rows."""
        if self._known_scores is not None and self._is_known(X) and offset is None:
            return self._known_scores[1]
        if self._had_offset and offset is None and is_called_by_scorer():
            warn(f"fit had an offset, but the scorer predicts without one. {_PASS_OFFSET}")
        X, offset = paired_with(X, offset=offset)
        X = self._encoded(X)
        if isinstance(X, Table):
            products = X.products(self.coef_)
        else:
            products = X.matvec(self.coef_).T if isinstance(X, HostView) else X @ self.coef_.T
        scores: HostArray = products + self.intercept_
        if offset is None:
            return scores
        offset = checked_offset(offset, len(scores), scores[0].size, HostBackend())
        shifted: HostArray = scores + (offset if offset.ndim == scores.ndim else offset[:, None])
        return shifted


def given_offset(offset: Any) -> dict[str, Any]:
    """A subclass may override a method with its released signature, which has no offset."""
    return {} if offset is None else {"offset": offset}
