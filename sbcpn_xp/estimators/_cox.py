"""Sparse proportional hazards."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from .. import _checks
from .._backend import HostArray, HostBackend
from ..losses import Cox
from ..losses._risk_sets import Events, RiskSets, TimeOrder
from . import _placed, _strata
from ._base import SparseEstimator
from ._coef_table import coef_table
from ._concordance import concordance
from ._cv import CrossValidated
from ._help import explain
from ._messages import is_called_by_scorer, listed, warn
from ._row_checks import check_row_labels, paired_with
from ._survival_times import ranked, time_unit, times_and_events
from ._task import Task
from ._wald_table import CoefTable


def _idle_columns(task: Task) -> HostArray | None:
    """Those that vary, but within no risk set. The baseline hazards take up their effect.

    They are orthogonal to the range of the loss's Hessian, which a few random vectors show.
    """
    backend, xp, m = task.backend, task.backend.xp, task.data.shape[0]
    with backend.running():
        rows = task.samples(backend, task.loss).at(backend.full(m))
        probes = rows.hessian_product(backend.asarray(np.random.default_rng(0).normal(size=(3, m))))
        found = backend.to_host(xp.max(xp.abs(task.placed.rmatvec(probes)), axis=0))
        # What a product would be if its terms did not cancel. Rounding leaves a fraction of it.
        sizes = np.sqrt(backend.to_host(task.placed.column_squares(xp.max(probes**2, axis=0))))
    idle: HostArray = (found <= max(10 * backend.eps, 1e-11) * sizes) & (task.column_scales > 0)
    return idle if idle.any() else None


class SurvivalCurve:
    """A row's chance of outliving a time: a step function, which falls to ``y`` at ``x``."""

    def __init__(self, x: HostArray, log_hazards: HostArray, score: float) -> None:
        self.x, self._log_hazards, self._score = x, log_hazards, score

    @property
    def y(self) -> HostArray:
        return self(self.x)

    def __call__(self, times: Any) -> HostArray:
        return _survival(self._score + self._log_hazards[self.x.searchsorted(times, "right")])


def _survival(log_hazards: HostArray) -> HostArray:
    with np.errstate(over="ignore"):
        probabilities: HostArray = np.exp(-np.exp(log_hazards))
    return probabilities


class _Cox(SparseEstimator):
    ties: str

    loss = "cox"
    fit_intercept = False

    # The strata's labels, and where each one's part of the baseline ends. Older pickles have none.
    _labels: list[Any] | None = None
    _ends: HostArray | None = None
    # The strata of the held-out rows, while a scorer looks at them.
    _known_strata: HostArray | None = None
    # What a fold's baseline is fitted from, if its scorer asks for one. Most need only the scores.
    _fold_fit: tuple[Task, HostArray, HostArray] | None = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def _task(self, X: Any, y: Any, sample_weight: Any, offset: Any, strata: Any = None) -> Task:
        if unit := time_unit(y):
            warn(
                f"y has durations or dates, which are read as numbers of {unit!r}, and so are the "
                'times of predictions. For days, divide durations by np.timedelta64(1, "D").'
            )
        X, y, weights = self._validated(X, times_and_events(y), sample_weight, multi_output=True)
        check_row_labels("strata", strata)
        self._labels, numbers = (None, None) if strata is None else _strata.numbered(strata, len(y))
        self._times, b = y[:, -2], ranked(y, numbers).astype(X.dtype)
        task = self._plain_task(X, y[:, -1:].T.astype(X.dtype), weights, offset, Cox(self.ties), b)
        task.idle = _idle_columns(task) if b.shape[1] > 2 else None
        self._survival_facts = self._described(y, task.idle)
        return task

    def _continued_rows(self, y: Any) -> HostArray:
        b = times_and_events(y)
        rows = np.flatnonzero((b[1:, 0] == b[:-1, 1]) & (b.shape[1] == 3))
        # With late entry, a few rows start just where the one before them stops by chance.
        return rows if len(rows) > 0.1 * len(b) else rows[:0]

    def _described(self, y: HostArray, idle: HostArray | None) -> dict[str, str]:
        """Lines of the summary."""
        events = f"{np.count_nonzero(y[:, -1]):,}, with {self.ties.title()}'s rule for ties"
        facts = {"events": events + ", in rows at risk on (start, stop]" * (y.shape[1] == 3)}
        if self._labels is not None:
            facts["strata"] = f"{len(self._labels):,}: {listed(list(map(str, self._labels)))}"
        if idle is not None:
            names = listed(self.coef_names_[idle].tolist())
            facts["no effect"] = f"{names}, the same for all rows at risk at one time"
        return facts

    def _fit_baseline(self, task: Task, z: HostArray, weights: HostArray) -> None:
        """Each stratum's cumulative hazard at a score of 0, by Breslow's or Efron's estimator."""
        assert task.joint is not None
        host = HostBackend()
        order = TimeOrder(host, task.joint, self.ties == "efron")
        with host.running():
            steps = RiskSets(Events(order, weights), z.ravel().astype(float)).log_hazards()
        # Reversed, the events go stratum by stratum, and forward in time.
        rows = order.of_events(order.sort(np.arange(len(weights))))
        rows, steps = rows[steps > -np.inf][::-1], steps[steps > -np.inf][::-1]
        numbers = np.zeros(len(rows)) if self._labels is None else task.joint[rows, 3]
        self._ends = numbers.searchsorted(np.arange(len(self._labels or [0])), "right")
        sums = [np.logaddexp.accumulate(part) for part in np.split(steps, self._ends[:-1])]
        self._event_times, self._log_hazards = self._times[rows], np.concatenate([[-np.inf], *sums])

    def _prepare_for_scoring(
        self, task: Task, z: HostArray, weights: HostArray, rows: HostArray
    ) -> None:
        self._fold_fit = task, z, weights
        if self._labels is not None and task.joint is not None:
            self._known_strata = task.joint[rows, 3].astype(int)

    def _finish(self, task: Task) -> Self:
        self.coef_, self.intercept_ = self.coef_[0], 0.0
        z = task.predictions(task.in_solver_units(self.coef_), np.zeros(()))
        self._fit_baseline(task, task.backend.to_host(z), task.row_weights)
        del self._times
        return self

    def _baseline(self, stratum: int) -> tuple[HostArray, HostArray]:
        """Its event times, and the logarithm of its cumulative hazard before and after each."""
        if self._fold_fit is not None:
            self._fit_baseline(*self._fold_fit)
            self._fold_fit = None
        ends = np.array([len(self._event_times)]) if self._ends is None else self._ends
        start, end = ends[stratum - 1] if stratum else 0, ends[stratum]
        logs = np.append(-np.inf, self._log_hazards[start + 1 : end + 1])
        return self._event_times[start:end], logs

    def _by_stratum(
        self, X: Any, offset: Any, strata: Any
    ) -> tuple[HostArray, dict[int, HostArray]]:
        """The risk scores, and the rows of each stratum."""
        if not self._is_known(X):
            X, offset, strata = paired_with(X, offset=offset, strata=strata)
            if self._had_offset and offset is None and not is_called_by_scorer():
                warn("fit had an offset, so these are the chances at an offset of 0. Pass offset=.")
        scores = self._scores(X, offset)
        if self._labels is None and strata is None:
            return scores, {0: np.arange(len(scores))}
        if self._labels is None:
            raise ValueError("fit had no strata, so there is one baseline. Leave strata out.")
        if strata is not None:
            numbers = _strata.among(self._labels, strata, len(scores))
        elif self._known_strata is not None and self._is_known(X):
            numbers = self._known_strata
        else:
            raise ValueError("fit had strata, each with its own baseline. Pass strata here too.")
        order = np.argsort(numbers, kind="stable")
        present, starts = np.unique(numbers[order], return_index=True)
        return scores, dict(zip(present.tolist(), np.split(order, starts[1:]), strict=True))

    @_placed.answers_in_place
    def predict(self, X: Any, offset: Any = None) -> HostArray:
        """The risk score: the logarithm of each row's factor on the baseline hazard."""
        return self._scores(X, offset)

    @_placed.answers_in_place
    def predict_survival(
        self, X: Any, times: Any, offset: Any = None, *, strata: Any = None
    ) -> HostArray:
        """The chance of outliving each of ``times``, with a row for each row of ``X``."""
        scores, members = self._by_stratum(X, offset, strata)
        times = np.atleast_1d(_checks.parameter("times", times))
        logs = np.empty((len(scores), len(times)))
        for stratum, rows in members.items():
            event_times, log_hazards = self._baseline(stratum)
            logs[rows] = scores[rows, None] + log_hazards[event_times.searchsorted(times, "right")]
        return _survival(logs)

    def predict_survival_function(
        self, X: Any, offset: Any = None, *, strata: Any = None
    ) -> HostArray:
        """The same as a function of the times for each row, as scikit-survival's scorers ask."""
        scores, members = self._by_stratum(X, offset, strata)
        curves = np.empty(len(scores), object)
        for stratum, rows in members.items():
            baseline = self._baseline(stratum)
            curves[rows] = [SurvivalCurve(*baseline, score) for score in scores[rows].tolist()]
        return curves

    def coef_table(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        offset: Any = None,
        strata: Any = None,
        cov: str = "robust",
        clusters: Any = None,
        level: float = 0.95,
    ) -> CoefTable:
        """Standard errors and hazard ratios of a fit with no penalty. Pass ``fit``'s data.

        ``cov="robust"`` is Lin and Wei's sandwich, summed within any ``clusters`` that label the
        rows, and ``"model"`` is the inverse of the Hessian.
        """
        data = {"X": X, "y": y, "sample_weight": sample_weight, "offset": offset, "strata": strata}
        return coef_table(self, data, cov, clusters, level)

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, strata: Any = None
    ) -> float:
        """Harrell's concordance, within strata: 1 for the right order of events, 0.5 by chance."""
        is_known = self._is_known(X)
        if strata is not None and not is_known:
            X, y, sample_weight, offset, strata = paired_with(
                X, y=y, sample_weight=sample_weight, offset=offset, strata=strata
            )
        X, y, sample_weight, keywords = self._to_score(X, y, sample_weight, offset)
        scores, host, y = self.predict(X, **keywords), HostBackend(), times_and_events(y)
        y = _checks.table("y", y, len(scores), y.shape[1], "row of X", host)
        numbers = self._known_strata if is_known else None
        if strata is not None:
            numbers = _strata.numbered(strata, len(y))[1]
        elif numbers is None and self._labels is not None:
            warn(
                "fit had strata, but score has none, so it compares rows of different strata. Pass "
                "score(X, y, strata=...); in a search, by set_score_request(strata=True)."
            )
        weights = np.ones(len(y)) if sample_weight is None else sample_weight
        weights = _checks.vector("sample_weight", weights, len(y), "row", host)
        return concordance(ranked(y, numbers), scores, weights)


class SparseCox(_Cox):
    """Cox regression: the negative log partial likelihood over the rows, ``+ alpha * penalty``."""

    alpha: float | None
    _default_alpha = 0.01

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

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, strata: Any = None
    ) -> Self:
        """``y`` has two columns, the times and 1 for an event; or is scikit-survival's array.

        With three columns (start, stop and event), each row is at risk on ``(start, stop]``.
        ``strata`` labels the rows, and each label gets a baseline hazard of its own.
        """
        X, y, sample_weight, offset, strata = paired_with(
            X, y=y, sample_weight=sample_weight, offset=offset, strata=strata
        )
        task = self._task(self._opened(X), y, sample_weight, offset, strata)
        self._fit_one(task, self._penalty(task, self.alpha), self._warm_starts(task))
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
        shuffle: bool | None = None,
        random_state: Any = 0,
        relax: bool = False,
        max_features: int | None = None,
    ) -> None:
        self._keep(locals())

    def _strata(self, y: HostArray) -> HostArray:
        return times_and_events(y)[:, -1].astype(int)

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        offset: Any = None,
        strata: Any = None,
    ) -> Self:
        """As for ``SparseCox``. ``groups`` labels rows that folds keep together, as a subject's."""
        X, y, sample_weight, groups, offset, strata = paired_with(
            X, y=y, sample_weight=sample_weight, groups=groups, offset=offset, strata=strata
        )
        X = self._opened(X)
        task = self._task(X, y, sample_weight, offset, strata)
        is_structured = getattr(getattr(y, "dtype", None), "names", None)
        self._fit_best(task, X, y if is_structured else times_and_events(y), groups, sample_weight)
        self.coef_path_, self.intercept_path_ = self.coef_path_[:, 0], self.intercept_path_[:, 0]
        return self._finish(task)


for _kind in (SparseCox, SparseCoxCV):
    explain(
        _kind,
        "``coef_``, ``coef_names_``, ``n_iter_`` and ``converged_``.",
        ties='``"efron"`` or ``"breslow"``: the rule for events at the same time.',
        alpha="The penalty's ``lam``. By default 0.01, or a penalty object's own.",
    )
