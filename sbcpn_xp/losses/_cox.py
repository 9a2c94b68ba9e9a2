"""Cox's proportional hazards. The loss couples the rows, and no shift of the scores changes it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._backend import Array, Backend, HostArray, backend_of, namespace
from .._cached import cached_property
from ._base import CoupledLoss, refuse_rows
from ._margins import Margins
from ._risk_sets import Events, RiskSets, TimeOrder
from ._row_losses import RowLosses
from ._samples import Samples

# The most events that the check for separation compares a row with, which bounds its memory.
_MOST_LINKS = 30


@dataclass(frozen=True)
class Cox(CoupledLoss):
    """The negative log partial likelihood of Cox's proportional hazards.

    ``b`` has two columns: the time, and 1 for an event or 0 for a censored row. Or it has three,
    for rows at risk on ``(start, stop]``: start, stop and event. A fourth numbers each row's
    stratum. ``ties`` is ``"efron"`` or ``"breslow"``. ``value`` gives each row's part of the sum.
    """

    ties: str = "efron"

    coupling = "rows"
    rounding_unit = 1.0
    _compares_targets = True

    def __post_init__(self) -> None:
        if self.ties not in ("efron", "breslow"):
            raise ValueError(f'ties must be "efron" or "breslow", not {self.ties!r}.')

    def check_targets(self, b: Array) -> None:
        if b.ndim != 2 or not 2 <= b.shape[1] <= 4:
            raise ValueError(
                f"b has shape {tuple(b.shape)}; for Cox pass two columns: times, and 1 for an "
                "event. Or pass starts, stops, events and, if there are any, strata."
            )
        has_starts, events = b.shape[1] > 2, _events(b)
        refuse_rows(
            (events != 0) & (events != 1),
            f"The targets' {'third' if has_starts else 'second'} column must be 1 for an event "
            "and 0 for a censored row",
            "Put the times first. For another coding, such as R's 1 and 2, pass status == 2 with "
            "the code of your event; any competing events then count as censored.",
        )
        if has_starts:
            remedy = "Put the starts first, and drop rows that are never at risk."
            refuse_rows(b[:, 1] <= b[:, 0], "Each stop must come after its start", remedy)
        else:
            remedy = "Count times from the start of follow-up."
            refuse_rows(b[:, 0] < 0, "A survival time is negative", remedy)

    def value(self, z: Array, b: Array) -> Array:
        return self._at(z, b).values if namespace(b).any(_events(b) > 0) else 0 * z

    def derivative(self, z: Array, b: Array) -> Array:
        return self._at(z, b).derivatives if namespace(b).any(_events(b) > 0) else 0 * z

    def _at(self, z: Array, b: Array) -> RowLosses:
        return self._samples(backend_of(z), b, 1.0, 1.0).at(z)

    def _samples(self, backend: Backend, b: Array, weights: Array, unit: float) -> Samples:
        events = backend.asarray(_events(b))
        if not backend.count(weights * events):
            raise ValueError("There is no event of positive weight. Mark events by 1, not by 0.")
        order = TimeOrder(backend, backend.to_host(b), self.ties == "efron")
        samples = SurvivalSamples(backend, self, events, 1.0, False, order=order, unit=unit)
        return samples.reweighed(weights)


def _events(b: Array) -> Array:
    return b[:, 1 if b.shape[1] == 2 else 2]


def _pieces(backend: Backend, table: Array) -> list[slice]:
    """Of a table's rows. On the host, a few at a time stay in the cache through all passes."""
    count, most = table.shape[0], 2 * backend.costs.cached_entries
    height = max(most // table.shape[1], 1) if most else count
    return [slice(start, min(start + height, count)) for start in range(0, count, height)]


@dataclass(eq=False, kw_only=True)
class SurvivalSamples(Samples):
    """The targets are the events' marks. The user's weights are ``unit`` times these."""

    order: TimeOrder
    unit: float

    @cached_property
    def events(self) -> Events:
        return Events(self.order, self.weight_vector, self.unit)

    def at(self, z: Array) -> PartialLikelihood:
        batch = PartialLikelihood(self, z)
        if z.ndim == 1 or len(parts := _pieces(self.backend, z)) < 3:
            return batch
        # A large batch keeps what a check of its points reads, and none of the running sums.
        tables = [self.backend.xp.empty_like(z) for _ in range(3)]
        for part in parts:
            samples = self if self.weight_vector.ndim == 1 else self.of(part)
            fit = PartialLikelihood(samples, z[part, :])
            formulas = fit.values, fit.derivatives, fit.curvatures
            for table, found in zip(tables, formulas, strict=True):
                table[part, :] = found
        batch.values, batch.derivatives, batch.curvatures = tables
        return batch

    def least_value(self) -> Array:
        return self.events.least_value()

    def for_path_solver(self, columns: Array) -> tuple[Samples, Array]:
        for part in _pieces(self.backend, columns):
            columns[part, :] = self.order.sort(columns[part, :])
        samples = self._mapped(self.backend, self.order.sort)
        return replace(samples, order=self.order.for_path_solver()), columns

    def to(self, backend: Backend) -> SurvivalSamples:
        order = self.order
        if not (backend.same_place(self.backend) and backend.precision == self.backend.precision):
            order = TimeOrder(backend, order.b, order.efron)
        return replace(super().to(backend), order=order)


class PartialLikelihood(RowLosses):
    """Its ``curvatures`` are a diagonal above the Hessian."""

    samples: SurvivalSamples

    @cached_property
    def risks(self) -> RiskSets:
        return RiskSets(self.samples.events, self.z)

    @cached_property
    def values(self) -> Array:
        return self.risks.values()

    @cached_property
    def derivatives(self) -> Array:
        return self.risks.derivatives()

    @cached_property
    def curvatures(self) -> Array:
        return self.risks.expected_events()

    @cached_property
    def safe_curvatures(self) -> Array:
        return self.curvatures

    def row_coupling(self, columns: Array) -> Array:
        backend = self.samples.backend
        parts = [self.risks.run_means(columns[part, :]) for part in _pieces(backend, columns)]
        return backend.xp.concat(parts)

    def hessian_product(self, v: Array) -> Array:
        return self.risks.hessian_product(v)

    def scores(self, columns: Array) -> Array:
        return self.risks.score_residuals(columns)

    def margins(self) -> Margins:
        order, events = self.samples.order, self.samples.events
        rows = order.backend.to_host(order.sort(order.backend.index(np.arange(len(order.b)))))
        hazards = order.backend.to_host(self.risks.log_hazards()).astype(float)
        weights, z = self._on_host(events.weights, order.sort(self.z))
        found = _event_margins(order, weights, z, hazards)
        return replace(found, high=rows[found.high], low=rows[found.low])


def _event_margins(
    order: TimeOrder, weights: HostArray, z: HostArray, log_hazards: HostArray
) -> Margins:
    """Each event over all rows at risk of it, less the pairs that follow from others.

    All is in time order, from the latest. A row is set under the first run in its range. That
    run's events are themselves at risk of the next runs, so the row's next link skips those.
    """
    real = weights[order.happened] > 0
    events = np.flatnonzero(order.happened)[real]
    times, firsts, runs = np.unique(-order.stops[events], return_index=True, return_inverse=True)
    heads, ends = events[firsts], times.searchsorted(-order.starts)
    skips = np.maximum.reduceat(ends[events], firsts)
    steps = np.logaddexp.reduceat(log_hazards[real], firsts)
    later = np.append(np.logaddexp.accumulate(steps[::-1])[::-1], -np.inf)
    # The loss rises as tied events part.
    tied = events != heads[runs]
    fixed, links = [(heads[runs][tied], events[tied])], []
    rows = np.flatnonzero(weights > 0)
    run = times.searchsorted(-order.stops[rows]) + order.happened[rows]
    for _ in range(_MOST_LINKS):
        rows, run = rows[run < ends[rows]], run[run < ends[rows]]
        # The row's expected events over the runs that this link stands for. The difference of the
        # cumulative hazards is shortened by its rounding, since only a lower bound is of use.
        fraction = -np.expm1(later[np.minimum(skips[run], ends[rows])] - later[run]) - 1e-9
        hazard = np.maximum(later[run] + np.log(np.maximum(fraction, 0)), steps[run])
        links.append((heads[run], rows, np.sqrt(weights[rows]) * np.exp(z[rows] + hazard)))
        run = skips[run]
        if not (run < ends[rows]).any():
            break
    else:
        # The events that are left over are held level, so a direction that parts them is missed.
        rows, run = rows[run < ends[rows]], run[run < ends[rows]]
        links.append((heads[run], rows, np.zeros(len(rows))))
        level = np.arange(run.min(), ends[rows].max() - 1)
        fixed.append((heads[level], heads[level + 1]))
    high, low, multipliers = map(np.concatenate, zip(*links, strict=True))
    equal = np.hstack(fixed)
    return Margins(
        np.append(high, equal[0]),
        np.append(low, equal[1]),
        np.arange(len(high) + equal.shape[1]) >= len(high),
        np.append(multipliers, np.zeros(equal.shape[1])),
    )
