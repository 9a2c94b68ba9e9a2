"""One cross-validation of one penalty: its paths, and the ``alpha`` that they choose."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backend import Array, HostArray
from .._progress import Bar
from ..penalties import Penalty
from ._curve import Curve
from ._folds import Folds
from ._grid import CLEAR_RISE, Grid
from ._held_out import Fold
from ._record import Record, Scorer
from ._relax import BLENDS, LOOSE, refits
from ._splits import Splits
from ._task import Task

# Under max_features the grid goes this many values at a time, so that little is solved in vain.
_STEP = 4


@dataclass(frozen=True)
class Settings:
    """The estimator's checked arguments. ``sources`` has the column of each coefficient."""

    alphas: Any
    min_ratio: float | None
    select: str
    relax: bool
    max_features: int | None
    sources: HostArray
    tol: float | None
    max_iter: int | None
    n_jobs: int | None
    progress: bool
    scorer: Scorer | None

    def is_too_many(self, x: HostArray) -> bool:
        """Whether the models use more columns than is allowed. A category counts once."""
        most = self.max_features
        return most is not None and len(np.unique(self.sources[x.any(axis=0)])) > most


def _blend(share: float, fit: Array, refit: Array) -> Array:
    return refit + share * (fit - refit)


class Search:
    def __init__(self, task: Task, penalty: Penalty, splits: Splits, settings: Settings) -> None:
        self.task, self.penalty, self.splits, self.settings = task, penalty, splits, settings
        tolerances = settings.tol, settings.max_iter
        self.folds = Folds(task, penalty, splits, *tolerances, settings.scorer, settings.relax)
        self.grid = Grid(self.folds, settings.alphas, settings.min_ratio)
        # Whether max_features ended the grid.
        self.is_cut = False
        self._follow_grid()
        # The share of the penalised fit in the chosen blend, and that blend's record.
        self.blend, self.record = 1.0, self.folds.record
        self.place = self.record.curve().choice(settings.select)
        if settings.relax:
            self._relax()

    def _follow_grid(self) -> None:
        folds, settings = self.folds, self.settings
        total = len(folds.held_out) * len(self.grid.planned) * self.task.problems
        with Bar(settings.progress, "CV", total) as bar:
            while not self.is_cut and len(alphas := self.grid.next_alphas()):
                first = len(folds.alphas)
                limited = settings.max_features is not None
                folds.extend(alphas[:_STEP] if limited else alphas, settings.n_jobs, bar)
                too_many = [settings.is_too_many(x) for x in folds.path[first:]]
                if any(too_many):
                    self._cut(first + too_many.index(True))
        folds.finish()

    def _cut(self, length: int) -> None:
        if not length:
            raise ValueError(
                f"More than max_features={self.settings.max_features} columns are in the model at "
                "the largest alpha. Raise max_features, or use a sparse penalty and larger alphas."
            )
        self.is_cut = True
        self.folds.resize(length)

    @property
    def curve(self) -> Curve:
        return self.record.curve()

    @property
    def least(self) -> float:
        curve = self.curve
        return float(np.nan_to_num(curve.mean[curve.best], nan=np.inf, posinf=np.inf))

    def blended(self, x: HostArray, c: HostArray, tol: float) -> tuple[HostArray, HostArray]:
        """The chosen blend of one fit on all rows with its refit."""
        free, free_c = refits(
            self.task, self.task.row_weights[None], x[None, None], c[None, None], tol
        )
        return _blend(self.blend, x, free[0, 0]), _blend(self.blend, c, free_c[0, 0])

    def path(self) -> tuple[HostArray, HostArray]:
        """The coefficients, in the solver's units, and the intercepts of the chosen blend."""
        x, c = self.folds.path, self.folds.intercepts
        if self.blend == 1:
            return x, c
        return _blend(self.blend, x, self._refitted[0]), _blend(self.blend, c, self._refitted[1])

    def _relax(self) -> None:
        """Choose a blend too, from refits within each fold. Ties go to the more penalised."""
        task, folds, places = self.task, self.folds, np.arange(len(self.folds.alphas))
        records = [folds.record]
        for _ in BLENDS[1:]:
            records.append(record := Record(task, folds.held_out, self.settings.scorer))
            record.floors = folds.record.floors
            record.resize(len(places))
        weights = np.array([*(fold.fitting for fold in folds.held_out), task.row_weights])
        fits = [folds.models(fit, places) for fit in range(len(weights))]
        x, c = (np.array(part) for part in zip(*fits, strict=True))
        free, free_c = refits(task, weights, x, c, self.settings.tol or LOOSE)
        self._refitted = free[-1], free_c[-1]
        for fold, held_out in enumerate(folds.held_out):
            ends = (x[fold], free[fold]), (c[fold], free_c[fold])
            z = held_out.predictions(*(np.concatenate(pair) for pair in ends))
            for blend, record in zip(BLENDS[1:], records[1:], strict=True):
                with task.backend.running():
                    blended = _blend(blend, z[: len(places)], z[len(places) :])
                record.add_losses(fold, places, blended)
                record.add_scores(fold, places, *(_blend(blend, *pair) for pair in ends))
        curves = [record.curve() for record in records]
        means = np.nan_to_num(np.array([curve.mean for curve in curves]), nan=np.inf, posinf=np.inf)
        best = curves[int(means.min(axis=1).argmin())]
        # Refits of one support agree only to the folds' tolerance.
        bar = means.min() + 1e-7 * best.excess[best.best]
        bar = max(bar, best.bar) if self.settings.select == "1se" else bar
        self.place = int((means <= bar).any(axis=0).argmax())
        chosen = int((means[:, self.place] <= bar).argmax())
        self.blend, self.record = BLENDS[chosen], records[chosen]

    def settle(self) -> None:
        """For a nonconvex objective, choose only where no fold does worse than its single fit."""
        folds, tried = self.folds, set[int]()
        while not (folds.is_convex or self.settings.relax):
            self.place = self.curve.choice(self.settings.select)
            self.place = self._caught_up(self.place)
            if not (pending := {self.curve.best, self.place} - tried):
                return
            for place in pending:
                folds.try_single_fits(place)
            tried |= pending

    def _caught_up(self, place: int) -> int:
        """The first place from here whose fit on all rows is as good as the folds promise.

        A nonconvex path jumps, and the one on all rows may do so later than those of the folds.
        """
        task, folds, backend = self.task, self.folds, self.task.backend
        if task.loss.coupling == "rows":  # Its held-out loss cannot be compared with a fit's own.
            return place
        curve = folds.record.loss_curve()
        promised = curve.mean[place] + 3 * curve.error[place] + CLEAR_RISE * curve.excess[place]
        with backend.running():
            samples = task.scored_samples()
            once = np.ones(len(task.row_weights), int)
            everything = Fold(task, samples, once, np.flatnonzero(task.scored_weights))
            for later in range(place, len(folds.alphas)):
                z = task.predictions(folds.path[later], folds.intercepts[later])
                parts = enumerate(backend.xp.reshape(z, (task.problems, 1, -1)))
                if sum(everything.losses(part, i).mean[0] for i, part in parts) <= promised:
                    return later
        return place
