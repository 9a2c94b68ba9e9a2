"""The folds' rows, and the losses of those that they hold out.

A fold's loss is the weighted mean of its held-out rows' losses. Where the loss couples the rows,
as Cox's does, it is what they add to the loss of the training rows, for each event (Verweij and
van Houwelingen).
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._backend import Array, HostArray
from .._cached import cached_property
from ..losses._samples import Samples
from ._splits import Splits
from ._task import Task

_Value = TypeVar("_Value")

# From this many rows on, vectors of the rows take more memory than a table's matrix does.
MANY_ROWS = 2**19


class Losses(NamedTuple):
    """For a stack of predictions: each loss, the same without its worst row, and that row."""

    mean: HostArray
    trimmed: HostArray
    row: HostArray


class Fold:
    """``samples`` are the scored rows of each problem, on the task's backend."""

    def __init__(
        self, task: Task, samples: list[Samples], times: HostArray, rows: HostArray
    ) -> None:
        self.task = task
        # How often the fit has each row; and the held-out rows.
        self._times = times.astype(np.min_scalar_type(times.max()))
        self.rows = rows.astype(np.int32) if task.outputs * len(times) < 2**31 else rows
        self.weight = float(_counts(task)[rows] @ task.scored_weights[rows])
        self._couples_rows = task.score.coupling == "rows"
        self._all, self._cache = samples, dict[Hashable, Any]()
        # A device would have to be sent the rows again. On the host, they are quickly gathered.
        self._keeps = len(times) < MANY_ROWS or not task.backend.costs.free_syncs

    def _cached(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        """Something of the held-out rows' size, which is kept only if that pays."""
        value: _Value = self._cache[key] if key in self._cache else make()
        if self._keeps:
            self._cache[key] = value
        return value

    def _held_out(self, problem: int) -> Samples:
        def gathered() -> Samples:
            weights = self.task.backend.asarray(self.task.scored_weights[self.rows] / self.weight)
            return self._all[problem].subset(self._index).reweighed(weights)

        return self._cached(("samples", problem), gathered)

    @property
    def fitting(self) -> HostArray:
        """Each row's weight in the fit."""
        weights: HostArray = self._times * self.task.row_weights
        return weights

    @property
    def _index(self) -> Array:
        if self.task.outputs == 1:
            return self.placed_rows
        return self._cached("places", lambda: _places(self.task, self.rows))

    @property
    def placed_rows(self) -> Array:
        return self._cached("rows", lambda: self.task.backend.index(self.rows))

    @property
    def merged_places(self) -> Array | None:
        """Among the merged task's predictions, those that are scored. ``None`` stands for all."""
        task, repeats = self.task, self.task.repeats
        if self._couples_rows:
            return None
        if repeats is None:
            return self._index
        return self._cached("merged", lambda: _places(task.merged, repeats.inverse[self.rows]))

    def sums(self, values: Array) -> Array:
        """Of vectors of all rows, over those that are held out."""
        return self.task.backend.sum(self.task.backend.take_last(values, self.placed_rows))

    @cached_property
    def _with_and_without(self) -> list[Samples]:
        together = self.fitting
        together[self.rows] = self.task.row_weights[self.rows]
        weights = map(self.task.backend.asarray, (together, self.fitting))
        return [self._all[0].reweighed(part) for part in weights]

    def _saturated(self, problem: int) -> Array:
        """Each held-out row's least loss, weighted."""
        samples = self._held_out(problem)
        return samples.weighted(samples.loss.saturated(samples.targets))

    @cached_property
    def floors(self) -> HostArray:
        """For each problem, the loss of the saturated model."""
        if self.task.score.coupling:
            return np.zeros(1)
        sums = (self.task.backend.sum(self._saturated(i)) for i in range(len(self._all)))
        return np.array([float(total) for total in sums])

    @cached_property
    def _row_floors(self) -> list[Array | None]:
        """The same for each row, where the difference of the sums would lack digits."""
        is_single = self.task.backend.precision == "float32"
        return [self._saturated(i) if is_single and f else None for i, f in enumerate(self.floors)]

    def row_losses(self, z: Array, problem: int) -> Array:
        """For a stack of predictions, each held-out row's part of the loss, less its floor."""
        backend, samples = self.task.backend, self._held_out(problem)
        values = samples.at(z).values
        if (floors := self._row_floors[problem]) is not None:
            values = values - floors
        if values.shape[1] == len(self.rows):
            return values
        return backend.xp.sum(backend.xp.reshape(values, (z.shape[0], -1, len(self.rows))), axis=1)

    def losses(self, z: Array, problem: int) -> Losses:
        """For a stack of a problem's predictions of all rows."""
        return self.scored_losses(self.scored(z), problem)

    def predictions(self, x: HostArray, c: HostArray) -> Array:
        """The scored ones, on the backend, from a stack of the solver's points for all models.

        The axes are stack, problem and prediction.
        """
        task, backend = self.task, self.task.backend
        with backend.running():
            if self._couples_rows:
                z = task.predictions(x, c)
            elif not task.placed.is_at_hand:
                z = backend.take_last(task.predictions(x, c), self.placed_rows)
            else:
                flat = backend.asarray((x * task.factors).reshape(-1, x.shape[-1]))
                products = task.placed.rows(self.placed_rows).matvec(flat)
                z = backend.xp.reshape(products, (*c.shape, -1)) + backend.asarray(c[:, :, None])
                if task.offset is not None:
                    z += backend.take_last(task.placed_offsets, self.placed_rows)
            return backend.xp.reshape(z, (len(x), task.problems, -1))

    def for_scorer(self, z: Array) -> HostArray:
        """Of all rows' predictions, the held-out ones; but all if the loss couples the rows."""
        backend = self.task.backend
        return backend.to_host(z if self._couples_rows else backend.take_last(z, self.placed_rows))

    def scored(self, z: Array) -> Array:
        """Of a stack of predictions of all rows, those that are scored."""
        return z if self._couples_rows else self.task.backend.take_last(z, self._index)

    def scored_losses(self, z: Array, problem: int) -> Losses:
        """For a stack of a problem's scored predictions. Only these figures reach the host."""
        backend, xp = self.task.backend, self.task.backend.xp
        if self._couples_rows:
            whole, own = (samples.at(z).values for samples in self._with_and_without)
            mean = backend.to_host(backend.sum(whole - own)).astype(float) / self.weight
            return Losses(mean, mean, np.full(len(mean), self.rows[0]))
        values = self.row_losses(z, problem)
        worst = xp.argmax(values, axis=1)
        figures = xp.stack([backend.sum(values), backend.max(values), backend.floats(worst)])
        mean, largest, place = backend.to_host(figures).astype(float)
        rows = self.rows[np.minimum(place.astype(int), len(self.rows) - 1)]
        if (largest < np.abs(mean) * 0.99).all():
            trimmed = mean - largest
        else:  # The difference would cancel, or has overflowed.
            others = xp.arange(len(self.rows)) != worst[:, None]
            trimmed = backend.to_host(backend.sum(xp.where(others, values, 0.0)))
        floor = 0.0 if self._row_floors[problem] is None else self.floors[problem]
        return Losses(mean + floor, trimmed + floor, rows)


def _places(task: Task, rows: HostArray) -> Array:
    """On the backend, those of the rows among a problem's predictions, output after output."""
    if task.outputs > 1:
        rows = (task.data.shape[0] * np.arange(task.outputs)[:, None] + rows).ravel()
    return task.backend.index(rows)


def _counts(task: Task) -> HostArray:
    """1 for each row that has a loss of its own: for Cox, the events."""
    if task.score.coupling == "rows":
        events: HostArray = task.targets[0]
        return events
    return np.broadcast_to(1.0, task.data.shape[0])


def folds_of(task: Task, splits: Splits) -> list[Fold]:
    """Those that have weight in both of their parts."""
    rows, scored, folds = np.arange(task.data.shape[0]), task.scored_weights, []
    counts = _counts(task)
    is_counted = (scored > 0) & (counts > 0)
    with task.backend.running():
        samples = task.scored_samples()
    for train, test in splits:
        times, test = np.bincount(rows[train], minlength=len(rows)), rows[test]
        if task.score.coupling == "outputs":  # No alpha predicts a class that the fit lacks.
            test = test[(task.targets @ (times * task.row_weights) > 0) @ task.targets[:, test] > 0]
        test = test[scored[test] > 0]
        if counts[test].any() and times.any(where=is_counted):
            folds.append(Fold(task, samples, times, test))
    if not folds:
        what = "an event" if task.score.coupling == "rows" else "weight"
        raise ValueError(f"No fold has {what} in both of its parts. Change cv or sample_weight.")
    return folds


def independent_count(folds: list[Fold]) -> float:
    """How many such folds the rows could fill without overlap; at most their number."""
    total = _counts(folds[0].task) @ folds[0].task.scored_weights
    return float(min(len(folds), len(folds) * total / sum(fold.weight for fold in folds) + 1e-9))
