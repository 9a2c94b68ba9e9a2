"""Cox's partial likelihood by running sums over the rows, which are sorted once.

Weights follow Therneau and Grambsch: under Efron's rule, tied events share their mean weight.
Arrays run along the rows on their last axis, so they may be stacks.
"""

from __future__ import annotations

import copy
import math

import numpy as np

from .._backend import Array, Backend, HostArray
from .._cached import cached_property


class TimeOrder:
    """The rows from the latest time to the earliest. A *run* is the events of one time."""

    def __init__(self, backend: Backend, times: HostArray, events: HostArray, efron: bool) -> None:
        self.backend, self.times, self.events, self.efron = backend, times, events, efron
        order, m = np.lexsort((events, -times)), len(times)
        times, happened = times[order], events[order] > 0
        begins = np.append(True, (times[1:] != times[:-1]) | ~happened[:-1])
        runs, starts = begins.cumsum() - 1, begins.nonzero()[0]
        first, last = starts[runs], np.append(starts[1:], m)[runs] - 1
        self.tied, self.happened = len(starts) < m, backend.asarray(happened)
        self.is_sorted = bool((order == np.arange(m)).all())
        self._order, self._back = backend.index(order), backend.index(np.argsort(order))
        self.first, self.last = backend.index(first), backend.index(last)
        # The rows next to each run, and whether there are any.
        self.before, self.has_before = backend.index(abs(first - 1)), backend.asarray(first > 0)
        self.after = backend.index(np.minimum(last + 1, m - 1))
        self.has_after = backend.asarray(last + 1 < m)
        self._runs, self._sums = backend.index(runs), backend.segment_sums(runs, len(starts))

    def to(self, backend: Backend) -> TimeOrder:
        return TimeOrder(backend, self.times, self.events, self.efron)

    def for_sorted_rows(self) -> TimeOrder:
        other = copy.copy(self)
        other.is_sorted = True
        return other

    def sort(self, v: Array) -> Array:
        return v if self.is_sorted else self.backend.take_last(v, self._order)

    def unsort(self, v: Array) -> Array:
        return v if self.is_sorted else self.backend.take_last(v, self._back)

    def run_sums(self, v: Array) -> Array:
        return self.backend.take_last(self._sums(v), self._runs)


class Events:
    """The rows' weights in time order. The likelihood's own are ``unit`` times as large."""

    def __init__(self, order: TimeOrder, weights: Array, unit: float = 1.0) -> None:
        backend, xp = order.backend, order.backend.xp
        self.order, self.unit, self.weights = order, unit, order.sort(weights)
        self.counts, self.observed = self.weights > 0, self.weights * order.happened
        # Each event's weight in the likelihood, and the part of its run that has left its risk set.
        self.shares, self.gone = self.observed, None
        if order.tied and order.efron:
            real = backend.floats(self.observed > 0)
            sizes = xp.maximum(order.run_sums(real), 1.0)
            passed = backend.running_sums(real) - real
            self.shares = real * order.run_sums(self.observed) / sizes
            self.gone = real * (passed - backend.take_last(passed, order.first)) / sizes
        self.idle = backend.floats(self.shares == 0)

    def least_value(self) -> Array:
        """A lower bound on the negative log likelihood: that of risk sets with only the events."""
        left = self.order.run_sums(self.observed) * (1.0 if self.gone is None else 1 - self.gone)
        backend = self.order.backend
        return backend.dot(self.shares, backend.xp.log(self.unit * left + self.idle))


class _Sums:
    """Running sums of terms that share one unit."""

    def __init__(self, backend: Backend, levels: Array) -> None:
        self.backend, self.levels = backend, levels

    def forward(self, v: Array) -> Array:
        return self.backend.running_sums(v)

    def backward(self, v: Array) -> Array:
        return self.backend.running_sums(v, backwards=True)

    def ratios(self, rows: Array) -> Array:
        """The smaller over the larger of each row's unit and that of its entry of ``rows``."""
        return 1.0


class _ScaledSums(_Sums):
    """Each row's term and sum are in units of ``exp(levels)``, which never fall along the rows.

    The sums go by doubling, so that no exponential overflows, nor a late risk set underflows.
    """

    def __init__(self, order: TimeOrder, z: Array) -> None:
        backend, xp, m = order.backend, order.backend.xp, z.shape[-1]
        self._reaches = [2**k for k in range((m - 1).bit_length())]
        for k in self._reaches:
            z = xp.concat([z[..., :k], xp.maximum(z[..., k:], z[..., :-k])], axis=-1)
        super().__init__(backend, backend.take_last(z, order.last))

    def _decays(self, k: int) -> Array:
        return self.backend.xp.exp(self.levels[..., :-k] - self.levels[..., k:])

    def forward(self, v: Array) -> Array:
        for k in self._reaches:
            later = v[..., k:] + self._decays(k) * v[..., :-k]
            v = self.backend.xp.concat([v[..., :k], later], axis=-1)
        return v

    def backward(self, v: Array) -> Array:
        for k in self._reaches:
            earlier = v[..., :-k] + self._decays(k) * v[..., k:]
            v = self.backend.xp.concat([earlier, v[..., -k:]], axis=-1)
        return v

    def ratios(self, rows: Array) -> Array:
        xp = self.backend.xp
        return xp.exp(-xp.abs(self.backend.take_last(self.levels, rows) - self.levels))


class RiskSets:
    """The likelihood at the scores ``z``. Vectors come and go in the rows' own order."""

    def __init__(self, events: Events, z: Array) -> None:
        order = self._order = events.order
        backend, xp = order.backend, order.backend.xp
        z = order.sort(z)
        z = xp.where(events.counts, z, backend.min(z)[..., None])
        top = backend.max(z)[..., None]
        is_narrow = not backend.count(top - z > 0.4 * math.log(backend.huge))
        self._sums = _Sums(backend, top) if is_narrow else _ScaledSums(order, z)
        self._events, self._lowered = events, z - self._sums.levels
        self._risks = events.weights * xp.exp(self._lowered)
        self._totals = self._over_risk_sets(self._risks) + events.idle
        self._hazards = events.shares / self._totals

    def _over_risk_sets(self, v: Array) -> Array:
        """For each event, the sum of ``v`` over its risk set."""
        order, gone, take = self._order, self._events.gone, self._order.backend.take_last
        sums = self._sums.forward(v)
        if gone is None:
            return take(sums, order.last) if order.tied else sums
        carried = gone * order.has_before * self._sums.ratios(order.before)
        return (1 - gone) * take(sums, order.last) + carried * take(sums, order.before)

    def _over_events(self, v: Array) -> Array:
        """The adjoint: for each row, the sum of ``v`` over the events that it was at risk of."""
        order, gone, take = self._order, self._events.gone, self._order.backend.take_last
        backward = self._sums.backward
        if gone is None:
            return take(backward(v), order.first) if order.tied else backward(v)
        carried = order.has_after * self._sums.ratios(order.after)
        later = take(backward(gone * v), order.after)
        return take(backward((1 - gone) * v), order.first) + carried * later

    @cached_property
    def _expected(self) -> Array:
        return self._risks * self._over_events(self._hazards)

    def values(self) -> Array:
        events, xp = self._events, self._order.backend.xp
        logs = xp.log(self._totals) + math.log(events.unit)
        return self._order.unsort(events.shares * logs - events.observed * self._lowered)

    def derivatives(self) -> Array:
        return self._order.unsort(self._expected - self._events.observed)

    def expected_events(self) -> Array:
        """The Hessian is the diagonal matrix of these, less ``means' means``."""
        return self._order.unsort(self._expected)

    def _means(self, v: Array) -> Array:
        return self._over_risk_sets(self._risks * v) / self._totals

    def means(self, v: Array) -> Array:
        """In time order, each risk set's mean of ``v``, times the root of its event's weight."""
        return self._order.backend.xp.sqrt(self._events.shares) * self._means(self._order.sort(v))

    def hessian_product(self, v: Array) -> Array:
        v = self._order.sort(v)
        shared = self._over_events(self._hazards * self._means(v))
        return self._order.unsort(self._expected * v - self._risks * shared)

    def log_hazards(self) -> Array:
        """Each row's step of the cumulative hazard at a score of zero, as its logarithm."""
        return self._order.unsort(self._order.backend.xp.log(self._hazards) - self._sums.levels)
