"""Sparse proportional hazards."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_array

from .. import _checks
from .._backend import HostArray, HostBackend
from .._pairing import paired
from ..losses import Cox
from ..losses._risk_sets import Events, RiskSets
from . import _placed
from ._base import SparseEstimator
from ._concordance import concordance
from ._cv import CrossValidated
from ._help import explain
from ._task import Task


def _times_and_events(y: Any) -> HostArray:
    y = _placed.on_host(y)
    if (names := getattr(getattr(y, "dtype", None), "names", None)) and len(names) == 2:
        # scikit-survival puts the event first.
        y = np.transpose([y[name] for name in sorted(names, key=lambda n: y.dtype[n].kind == "b")])
    if y is None or np.ndim(y) != 2 or np.shape(y)[1] != 2:
        raise ValueError(
            "y must have two columns: the times, and 1 for an event or 0 for a censored row."
        )
    b: HostArray = check_array(y, dtype=float, input_name="y")
    Cox().check_targets(b)
    return b


class _Cox(SparseEstimator):
    ties: str

    loss = "cox"
    fit_intercept = False

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def _task(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> Task:
        X, b, weights = self._validated(X, _times_and_events(y), sample_weight, multi_output=True)
        # Single precision would tie times that differ.
        ranks = np.unique(b[:, 0], return_inverse=True)[1]
        self._times, b = b[:, 0], np.c_[ranks, b[:, 1]].astype(X.dtype)
        return self._plain_task(X, b[:, 1:].T, weights, offset, Cox(self.ties), b)

    def _finish(self, task: Task) -> Self:
        self.coef_, self.intercept_ = self.coef_[0], 0.0
        assert task.joint is not None
        host, times = HostBackend(), self.__dict__.pop("_times")
        z = (task.data.matvec(self.coef_) + task.offsets).ravel().astype(float)
        events = Events(Cox(self.ties)._order(host, task.joint), task.shares)
        with host.running():
            steps = RiskSets(events, z).log_hazards()
            rows = np.flatnonzero(steps > -np.inf)
        rows = rows[np.argsort(times[rows], kind="stable")]
        self._event_times = times[rows]
        self._log_hazards = np.append(-np.inf, np.logaddexp.accumulate(steps[rows]))
        return self

    @_placed.answers_in_place
    def predict(self, X: Any, offset: Any = None) -> HostArray:
        """The risk score: the logarithm of each row's factor on the baseline hazard."""
        return self._scores(X, offset)

    @_placed.answers_in_place
    def predict_survival(self, X: Any, times: Any, offset: Any = None) -> HostArray:
        """The chance of outliving each of ``times``, with a row for each row of ``X``."""
        scores, times = self._scores(X, offset), np.atleast_1d(_checks.parameter("times", times))
        logs = self._log_hazards[self._event_times.searchsorted(times, "right")]
        with np.errstate(over="ignore"):
            chances: HostArray = np.exp(-np.exp(scores[:, None] + logs))
        return chances

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> float:
        """Harrell's concordance: 1 if risk scores order the events rightly, and 0.5 by chance."""
        X, y, sample_weight, keywords = self._to_score(X, y, sample_weight, offset)
        scores, host = self.predict(X, **keywords), HostBackend()
        b = _checks.table("y", _times_and_events(y), len(scores), 2, "row of X", host)
        weights = np.ones(len(b)) if sample_weight is None else sample_weight
        return concordance(b, scores, _checks.vector("sample_weight", weights, len(b), "row", host))


class SparseCox(_Cox):
    """Cox regression: the negative log partial likelihood over the rows, ``+ alpha * penalty``."""

    alpha: float | None

    def __init__(
        self,
        penalty: Any = "l1",
        alpha: float | None = None,
        *,
        ties: str = "efron",
        l1_ratio: float = 0.5,
        groups: Any = None,
        gamma: float | None = None,
        backend: str | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        warm_start: bool = False,
        progress: bool = False,
        standardize: bool = False,
        penalty_weights: Any = None,
        categorical: Any = None,
        missing: str = "error",
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> Self:
        """``y`` has two columns, the times and 1 for an event; or is scikit-survival's array."""
        X, y, sample_weight, offset = paired(X, y, sample_weight, offset)
        task = self._task(self._opened(X), y, sample_weight, offset)
        penalty = self._penalty(task, self.alpha, default=0.01)
        self._fit(task, penalty, self._warm_starts(task), self.progress)
        return self._finish(task)


class SparseCoxCV(_Cox, CrossValidated):
    """A ``SparseCox`` whose ``alpha`` has the best cross-validated partial likelihood.

    A fold's loss is what its rows add to the likelihood of the others, for each of its events, as
    Verweij and van Houwelingen proposed. Folds share out the events evenly.
    """

    def __init__(
        self,
        penalty: Any = "l1",
        *,
        alphas: Any = None,
        min_ratio: float | None = None,
        cv: Any = None,
        ties: str = "efron",
        l1_ratio: Any = 0.5,
        groups: Any = None,
        gamma: float | None = None,
        backend: str | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        warm_start: bool = False,
        progress: bool = False,
        standardize: bool = False,
        penalty_weights: Any = None,
        categorical: Any = None,
        select: str = "best",
        scoring: Any = None,
        n_jobs: int | None = None,
        missing: str = "error",
    ) -> None:
        self._keep(locals())

    def _strata(self, y: HostArray) -> HostArray:
        return _times_and_events(y)[:, 1].astype(int)

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, offset: Any = None
    ) -> Self:
        """``y`` is as for ``SparseCox``. ``groups`` labels rows that folds keep together."""
        X, y, sample_weight, groups, offset = paired(X, y, sample_weight, groups, offset)
        X = self._opened(X)
        task = self._task(X, y, sample_weight, offset)
        is_structured = getattr(getattr(y, "dtype", None), "names", None)
        self._fit_best(task, X, y if is_structured else _times_and_events(y), groups, sample_weight)
        self.coef_path_ = self.coef_path_[:, 0]
        return self._finish(task)


for _kind in (SparseCox, SparseCoxCV):
    explain(
        _kind,
        "``coef_``, ``coef_names_``, ``n_iter_`` and ``converged_``.",
        ties='``"efron"`` or ``"breslow"``: the rule for events at the same time.',
        alpha="The penalty's ``lam``. By default 0.01, or a penalty object's own.",
    )
