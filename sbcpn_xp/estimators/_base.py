"""What all estimators share: reading the data, one fit for each row of targets, and predicting."""

from __future__ import annotations

import inspect
import time
import warnings
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, check_is_fitted, check_X_y, validate_data

from .. import _checks
from .._backend import Backend, HostArray, HostBackend, backend_named
from .._path import ProblemBatch
from .._solver import setup
from .._solver.driver import solve_silently
from .._solver.messages import with_names
from .._solver.result import ConvergenceWarning, Result
from ..losses import Loss
from ..operators._base import StoredMatrix
from ..operators._convert import as_matrix
from ..operators._host_view import HostView
from ..penalties import Penalty, RowL2
from . import _frames, _placed, _summary
from ._penalty import ignored_arguments, penalty_of
from ._spreads import standard_deviations
from ._task import Task, shares_of

FLOATS = [np.float64, np.float32]


def warn(text: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line outside this package that called it."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals["__name__"].startswith("sbcpn_xp."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)


class SparseEstimator(BaseEstimator):  # type: ignore[misc]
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
    categorical: Any
    coef_: HostArray
    intercept_: Any

    # What a pickle of release 0.1 lacks. The levels are None unless a frame had categories.
    _levels: _frames.Levels | None = None
    _spreads: HostArray | None = None
    _training_rows: int | None = None
    # Held-out rows and their scores, while a scorer looks at them.
    _known_scores: tuple[Any, HostArray] | None = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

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
    def coef_names_(self) -> HostArray:
        """A name for each coefficient: its column's, or ``column=level`` for a category."""
        numbered = [f"x{j}" for j in range(self.n_features_in_)]
        columns = getattr(self, "feature_names_in_", numbered)
        levels = self._levels or [None] * len(columns)
        return np.array(_frames.coefficient_names(columns, levels), dtype=object)

    @property
    def _sources(self) -> HostArray:
        return _frames.sources(self._levels or [None] * self.n_features_in_)

    def summary(self) -> str:
        """How the fit went, and a table of the nonzero coefficients, largest effect first."""
        check_is_fitted(self)
        return _summary.summary(self)

    def _opened(self, X: Any, is_robust: bool = False) -> Any:
        return _placed.opened(X, self.categorical is not None, is_robust)

    def _validated(self, X: Any, y: Any, weights: Any, **checks: Any) -> tuple[Any, Any, Any]:
        _checks.flag("standardize", self.standardize)
        for text in ignored_arguments(self):
            warn(text)
        y, weights = _placed.on_host(y), _placed.on_host(weights)
        frame, self._levels = _frames.as_frame(X), None
        checks |= {"accept_sparse": ["csc", "csr"], "dtype": FLOATS}
        if frame is None and self.categorical is not None:
            raise ValueError("categorical names columns, so X must be a data frame.")
        if isinstance(X, HostView):
            validate_data(self, _placed.outline(X), y, skip_check_array=True)
            y = check_X_y(np.zeros((X.shape[0], 1)), y, estimator=self, **checks)[1]
        elif frame is None or (self.categorical is None and _frames.is_all_numbers(frame)):
            X, y = validate_data(self, X, y, **checks)
        else:
            validate_data(self, X, y, skip_check_array=True)
            if all(isinstance(name, str) for name in frame.columns):
                # Older versions of scikit-learn do not see a Polars frame's names.
                self.feature_names_in_ = np.array(frame.columns, dtype=object)
            self._levels = _frames.learn_levels(frame, self.categorical)
            X, y = check_X_y(_frames.encoded(frame, self._levels), y, estimator=self, **checks)
        if weights is not None:
            weights = np.full(len(y), weights) if np.isscalar(weights) else weights
            weights = check_array(
                weights, ensure_2d=False, dtype=X.dtype, input_name="sample_weight"
            )
            if weights.shape != y.shape[:1]:
                raise ValueError(f"sample_weight has shape {weights.shape}; pass {len(y)} values.")
            if (weights < 0).any():
                raise ValueError("Negative values in sample_weight. Pass weights >= 0.")
            if not weights.any():
                raise ValueError("sample_weight is all zero. Give some rows a positive weight.")
        return X, y, weights

    def _plain_task(
        self,
        X: Any,
        targets: HostArray,
        weights: HostArray | None,
        offset: Any,
        loss: Loss,
        joint: HostArray | None = None,
    ) -> Task:
        matrix = as_matrix(X, HostBackend())
        assert isinstance(matrix, StoredMatrix)
        host, rows = matrix.backend, X.shape[0]
        there = matrix.matrix if isinstance(matrix, HostView) else matrix
        backend = backend_named(self.backend, there.backend, there.product_cost * there.portable)
        offset = None if offset is None else _checked_offset(offset, rows, len(targets), host)
        shares_columns = self.penalty == "row_l2" or isinstance(self.penalty, RowL2)
        if joint is None and len(targets) > 1 and (shares_columns or np.ndim(offset) == 2):
            joint = targets.T
        with host.running():
            spreads = standard_deviations(matrix, shares_of(weights, rows))
        settings = (
            _checks.flag("fit_intercept", self.fit_intercept),
            backend,
        )
        return Task(
            matrix,
            matrix.placed(backend),
            targets,
            weights,
            offset,
            *settings,
            loss,
            loss,
            spreads,
            self.standardize,
            joint,
        )

    def _strata(self, y: HostArray) -> HostArray | None:
        """The labels that each fold should hold its share of, if any."""
        return None

    def _penalty(self, task: Task, alpha: float | None, default: float = 1.0) -> Penalty:
        return penalty_of(self, alpha, default, self.l1_ratio, task.factors)

    def _tolerance(self, task: Task) -> float:
        if self.tol is not None:
            return self.tol
        return 1e-8 if task.backend.precision == "float64" else 1e-4

    def _warm_starts(self, task: Task) -> HostArray | None:
        known = np.atleast_2d(getattr(self, "coef_", []))
        if not (self.warm_start and known.shape == (len(task.targets), len(task.factors))):
            return None
        starts: HostArray = known / np.where(task.factors > 0, task.factors, 1)
        return starts

    def _fit(self, task: Task, penalty: Penalty, starts: HostArray | None, progress: bool) -> None:
        results = self._solved(task, penalty, starts, progress)
        for text in dict.fromkeys(result.message for result in results if not result.converged):
            warn(with_names(text, self.coef_names_), ConvergenceWarning)
        points = [task.on_host(result.x, result.intercept) for result in results]
        x, intercepts = (np.concatenate(part) for part in zip(*points, strict=True))
        self.coef_, self.intercept_ = task.factors * x, intercepts.astype(x.dtype)
        # As scikit-learn counts, the pass that finds a start optimal is an iteration.
        self.n_iter_ = max(1, *(result.n_iter for result in results))
        self.converged_ = all(result.converged for result in results)
        self._spreads, self._training_rows = task.spreads, task.data.shape[0]

    def _solved(
        self, task: Task, penalty: Penalty, starts: HostArray | None, progress: bool
    ) -> list[Result]:
        count, tol = task.problems, self._tolerance(task)
        checked = setup.checked_options(None, tol, None, self.max_iter, None, 0, None)
        if starts is None and task.needs_pilot:
            starts = task.pilot_fit(penalty)
        if count == 1 or progress or not hasattr(penalty, "_strengths"):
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
            batch = ProblemBatch(
                problem, backend, checked, time.perf_counter(), targets=task.targets, starts=starts
            )
            for found in batch.solve(np.array([vars(penalty)["lam"]])):
                results |= dict(zip(found.problems.tolist(), found.results(backend), strict=True))
        return [results[i] for i in range(count)]

    def _check_columns(self, X: Any, names: list[Any]) -> None:
        known = list(getattr(self, "feature_names_in_", ()))
        if names != known:
            validate_data(self, X, skip_check_array=True, reset=False)
            if known and all(isinstance(name, str) for name in names):
                raise ValueError(f"The feature names should match those of fit, in order: {known}.")

    def _on_host(self, X: Any, y: Any, weights: Any) -> tuple[Any, Any, Any]:
        """The arguments of ``score``, such that predictions and targets meet on the host."""
        is_known = self._known_scores is not None and X is self._known_scores[0]
        X = X if is_known else _placed.opened(X, self._levels is not None)
        return X, _placed.on_host(y), _placed.on_host(weights)

    def _scores(self, X: Any, offset: Any = None) -> HostArray:
        if self._known_scores is not None and X is self._known_scores[0] and offset is None:
            return self._known_scores[1]
        check_is_fitted(self)
        X = _placed.opened(X, self._levels is not None)
        if isinstance(X, HostView) and self._levels is None:
            validate_data(self, _placed.outline(X), skip_check_array=True, reset=False)
        elif self._levels is None:
            X = validate_data(
                self, X, accept_sparse=["csr", "csc", "coo"], dtype=FLOATS, reset=False
            )
        elif (frame := _frames.as_frame(X)) is None:
            raise TypeError("X must be a data frame with the columns that it had in fit.")
        else:
            self._check_columns(X, frame.columns)
            X = _frames.encoded(frame, self._levels)
        products = X.matvec(self.coef_).T if isinstance(X, HostView) else X @ self.coef_.T
        scores: HostArray = products + self.intercept_
        if offset is None:
            return scores
        offset = _checked_offset(offset, len(scores), scores[0].size, HostBackend())
        shifted: HostArray = scores + (offset if offset.ndim == scores.ndim else offset[:, None])
        return shifted


def _checked_offset(offset: Any, rows: int, outputs: int, host: Backend) -> Any:
    offset = _placed.on_host(offset)
    width = outputs if np.shape(offset)[1:] > (1,) and outputs > 1 else None
    return _checks.table("offset", offset, rows, width, "row of X", host)
