"""Cox's negative log partial likelihood, from rows that are sorted once:

    sum over events j of  w_j (log(sum of w_i exp(z_i) over the rows at risk of j) - z_j).

A row is at risk on ``(start, stop]``, within its stratum. Under Efron's rule, the k-th of ``d``
tied events (from 0) counts those ``d`` rows by ``1 - k / d``. Weights follow Therneau and
Grambsch: tied events then share their mean weight. Arrays may have a leading batch axis.
"""

from __future__ import annotations

import copy
import math

import numpy as np

from .._backend import Array, Backend, HostArray
from .._cached import cached_property
from ._interval_sums import Gather, Intervals, RunningSums, TreeSums


def on_one_axis(b: HostArray) -> tuple[HostArray, HostArray, HostArray]:
    """From Cox's targets: starts, stops, and which rows end in an event.

    Each stratum gets a stretch of the time axis to itself, after which strata need no more care.
    """
    if b.shape[1] == 2:
        return np.full(len(b), -np.inf), b[:, 0], b[:, 1] > 0
    times = b[:, :2].T
    if b.shape[1] == 4:
        distinct, ranks = np.unique(times, return_inverse=True)
        times = ranks.reshape(2, -1) + len(distinct) * np.unique(b[:, 3], return_inverse=True)[1]
    return times[0], times[1], b[:, 2] > 0


class TimeOrder:
    """The rows from the latest stop to the earliest. A *run* is the events of one time.

    Each run has a risk set. Under Efron's rule with ties it has two: first the rows that outlive
    it, and then those with its own events.
    """

    # Whether small risk sets keep all their digits after large ones.
    is_exact = True

    def __init__(self, backend: Backend, b: HostArray, efron: bool) -> None:
        self.backend, self.b, self.efron = backend, b, efron
        starts, stops, happened = on_one_axis(b)
        order, m = np.lexsort((happened, -stops)), len(b)
        self.sort, self.unsort = Gather(backend, order, m), Gather(backend, np.argsort(order), m)
        self.starts, self.stops, self.happened = starts[order], stops[order], happened[order]
        self.marks = backend.asarray(self.happened)  # Sent to a device once, for all folds.
        rows = np.flatnonzero(self.happened)
        times, firsts, runs = np.unique(-self.stops[rows], return_index=True, return_inverse=True)
        self.is_tied = len(times) < len(rows)
        self.sets_per_run = 2 if efron and self.is_tied else 1
        first = self.sets_per_run * times.searchsorted(-self.stops)
        end = self.sets_per_run * times.searchsorted(-self.starts)
        first = first + (self.sets_per_run - 1) * self.happened
        self.intervals = Intervals(backend, first, end, self.sets_per_run * len(times))
        # Maps between arrays over rows, over events, over runs and over sets.
        self.of_events = Gather(backend, rows, m)
        self.to_rows = Gather(backend, np.where(self.happened, self.happened.cumsum() - 1, -1), m)
        self.of_runs = Gather(backend, runs, len(times))
        self.of_first_in_run = Gather(backend, firsts[runs], len(rows))
        self.by_run = backend.segment_sums(runs, len(times)) if self.is_tied else lambda v: v

    def for_path_solver(self) -> TimeOrder:
        """For rows that are sorted already, and for points that something else will certify."""
        other = copy.copy(self)
        other.is_exact = False
        other.sort = other.unsort = Gather(self.backend, np.arange(len(self.b)), len(self.b))
        return other

    def run_sums(self, v: Array) -> Array:
        """For each event, the sum over its run."""
        return self.of_runs(self.by_run(v))


class Events:
    """The rows' weights in time order. The likelihood's own are ``unit`` times as large."""

    def __init__(self, order: TimeOrder, weights: Array, unit: float = 1.0) -> None:
        backend, xp = order.backend, order.backend.xp
        self.order, self.unit, self.weights = order, unit, order.sort(weights)
        self.observed = self.weights * order.marks
        # Which rows count, unless all do.
        self.counted = self.weights > 0 if backend.count(self.weights == 0) else None
        # Each event's weight: its own, and that on its logarithm. Under Efron's rule, also the
        # fraction of its run that has left its risk set.
        self.own = self.shared = order.of_events(self.weights)
        self.gone = None
        if order.sets_per_run == 2:
            real = backend.floats(self.own > 0)
            sizes = xp.maximum(order.run_sums(real), 1.0)
            passed = backend.running_sums(real) - real
            self.shared = real * order.run_sums(self.own) / sizes
            self.gone = real * (passed - order.of_first_in_run(passed)) / sizes
        total = backend.sum(self.weights)[..., None]
        # It is added to the risk of an event of no weight, whose set may be empty.
        self.padding = total * backend.floats(self.shared == 0)
        self.least_risk = total * order.intervals.resolution

    def least_value(self) -> Array:
        """A lower bound on the negative log likelihood: that of risk sets with only the events."""
        left = self.order.run_sums(self.own) * (1.0 if self.gone is None else 1 - self.gone)
        backend = self.order.backend
        return backend.dot(self.shared, backend.xp.log(self.unit * left + self.padding))


class RiskSets:
    """The likelihood at the scores ``z``. Vectors over rows come and go in the rows' own order."""

    def __init__(self, events: Events, z: Array) -> None:
        self._events, self._order = events, events.order
        order, backend = events.order, events.order.backend
        z = order.sort(z)
        if events.counted is not None:  # A row that does not count must not set a unit.
            z = backend.xp.where(events.counted, z, backend.min(z)[..., None])
        self._z = z
        self._sums: RunningSums | TreeSums = RunningSums(
            order.intervals, events.weights, z, order.is_exact
        )
        self._risks = self._over_risk_sets(None) + events.padding
        if backend.count(self._risks < events.least_risk):
            self._sums = TreeSums(order.intervals, events.weights, z, order.sets_per_run)
            self._risks = self._over_risk_sets(None) + events.padding
        # Each event's step of the cumulative hazard, in its set's unit.
        self._hazards = events.shared / self._risks

    def _over_risk_sets(self, v: Array | None) -> Array:
        """For each event, the sum of ``v`` times the risks over its risk set."""
        sums, gone, of_runs = self._sums.forward(v), self._events.gone, self._order.of_runs
        if gone is None:
            return of_runs(sums)
        return gone * of_runs(sums[..., ::2]) + (1 - gone) * of_runs(sums[..., 1::2])

    def _over_events(self, h: Array) -> Array:
        """The adjoint: each row's risk, times the sum of ``h`` over the events that it risked."""
        gone, by_run, xp = self._events.gone, self._order.by_run, self._order.backend.xp
        if gone is None:
            return self._sums.backward(by_run(h))
        pairs = xp.stack([by_run(gone * h), by_run((1 - gone) * h)], axis=-1)
        return self._sums.backward(xp.reshape(pairs, (*h.shape[:-1], -1)))

    @cached_property
    def _expected(self) -> Array:
        return self._over_events(self._hazards)

    @property
    def _levels(self) -> Array:
        """The logarithm of each event's unit."""
        levels, order = self._sums.levels, self._order
        if levels.shape[-1] == 1:
            return levels
        return order.of_runs(levels[..., :: order.sets_per_run])

    def values(self) -> Array:
        events, order = self._events, self._order
        logs = order.backend.xp.log(self._risks) + math.log(events.unit)
        values = events.shared * logs - events.own * (order.of_events(self._z) - self._levels)
        return order.unsort(order.to_rows(values))

    def derivatives(self) -> Array:
        """Minus the martingale residuals."""
        return self._order.unsort(self._expected - self._events.observed)

    def expected_events(self) -> Array:
        """The Hessian is the diagonal matrix of these, less a term for each risk set's mean."""
        return self._order.unsort(self._expected)

    def hessian_product(self, v: Array) -> Array:
        v = self._order.sort(v)
        means = self._over_risk_sets(v) / self._risks
        return self._order.unsort(self._expected * v - self._over_events(self._hazards * means))

    def run_means(self, v: Array) -> Array:
        """Each run's mean of ``v`` over its risk sets, times the root of the run's weight.

        Under Efron's rule the means within a run differ a little. With their average in their
        place, a Hessian stays above the true one, and costs a term for each run.
        """
        sums = self._sums.forward(self._order.sort(v), exactly=False)
        if self._events.gone is None:
            return sums * self._mean_factors[0]
        outliving, whole = self._mean_factors
        return sums[..., ::2] * outliving + sums[..., 1::2] * whole

    @cached_property
    def _mean_factors(self) -> list[Array]:
        """For each of a run's risk sets."""
        events, by_run, backend = self._events, self._order.by_run, self._order.backend
        roots = backend.xp.sqrt(backend.xp.maximum(by_run(events.shared), backend.tiny))
        parts = [1.0] if events.gone is None else [events.gone, 1 - events.gone]
        return [by_run(self._hazards * part) / roots for part in parts]

    def score_residuals(self, v: Array) -> Array:
        """Each row's part of the log likelihood's derivative along ``v``, with its weight."""
        events, order, v = self._events, self._order, self._order.sort(v)
        means = self._over_risk_sets(v) / self._risks
        weights = order.backend.xp.maximum(order.run_sums(events.shared), order.backend.tiny)
        at_events = order.to_rows(order.run_sums(events.shared * means) / weights)
        expected = self._expected * v - self._over_events(self._hazards * means)
        return order.unsort(events.observed * (v - at_events) - expected)

    def log_hazards(self) -> Array:
        """In time order, each event's step of the cumulative hazard at a score of 0, as its log."""
        return self._order.backend.xp.log(self._hazards) - self._levels
