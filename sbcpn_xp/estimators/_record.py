"""What cross-validation keeps of each fold's fits: their held-out losses and scores."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._backend import Array, HostArray
from ._curve import Curve
from ._held_out import Fold, independent_count
from ._task import Task

# From a fold, and a model's coefficients, intercepts and ``Fold.for_scorer``, to a score.
Scorer = Callable[[Fold, HostArray, HostArray, HostArray], float]


def resized(array: HostArray, length: int) -> HostArray:
    """Cut, or filled up with zeros, along the first axis."""
    blank = np.zeros((max(length - len(array), 0), *array.shape[1:]), array.dtype)
    return np.concatenate([array[:length], blank])


class Record:
    """The arrays' axes are ``alpha``, fold and problem."""

    def __init__(self, task: Task, folds: list[Fold], scorer: Scorer | None) -> None:
        self._task, self._folds, self.scorer = task, folds, scorer
        self._fold_weights = np.array([fold.weight for fold in folds])
        self._independent = independent_count(folds)
        with task.backend.running():
            self.floors = np.array([fold.floors.sum() for fold in folds])
        self._losses, self._trimmed = np.empty((2, 0, len(folds), task.problems))
        self._worst_rows = np.empty((0, len(folds), task.problems), int)
        self.scores = np.empty((0, len(folds)))

    def resize(self, length: int) -> None:
        for name in ("_losses", "_trimmed", "_worst_rows", "scores"):
            setattr(self, name, resized(getattr(self, name), length))

    def add(self, fold: int, problem: int, places: HostArray, z: Array) -> None:
        """``z`` has a row for each place, with the predictions that the fold scores."""
        at, found = (places, fold, problem), self._folds[fold].scored_losses(z, problem)
        self._losses[at], self._trimmed[at], self._worst_rows[at] = found

    def add_losses(self, fold: int, places: HostArray, z: Array) -> None:
        """The same for all problems, which are the second axis of ``z``."""
        with self._task.backend.running():
            for problem in range(z.shape[1]):
                self.add(fold, problem, places, z[:, problem, :])

    def add_scores(self, fold: int, places: HostArray, x: HostArray, c: HostArray) -> None:
        """From the solver's coefficients and intercepts: all models' at each place."""
        if self.scorer is not None:
            with self._task.backend.running():
                z = self._folds[fold].for_scorer(self._task.predictions(x, c))
            models = x * self._task.factors, c, z
            for place, *model in zip(places.tolist(), *models, strict=True):
                self.scores[place, fold] = self.scorer(self._folds[fold], *model)

    def _curve_of(self, losses: HostArray) -> Curve:
        total = np.nan_to_num(losses.sum(axis=2), nan=np.inf, posinf=np.inf)
        return Curve(total, self._fold_weights, self.floors, self._independent)

    def loss_curve(self) -> Curve:
        return self._curve_of(self._losses)

    def trimmed_curve(self) -> Curve:
        """The same without the worst row of each fold."""
        return self._curve_of(self._trimmed)

    @property
    def scored(self) -> HostArray:
        """Whether each fold has a score at some ``alpha``. An AUC of one class has none."""
        has_score = np.asarray(~np.isnan(self.scores).all(axis=0))
        return has_score if has_score.any() else ~has_score

    def curve(self) -> Curve:
        """What ``alpha`` is chosen by."""
        if self.scorer is None:
            return self.loss_curve()
        kept = self.scored
        independent = self._independent * kept.mean()
        return Curve(
            -self.scores[:, kept], self._fold_weights[kept], np.zeros(kept.sum()), independent
        )

    def worst_row(self, place: int) -> int:
        with np.errstate(invalid="ignore"):
            largest = np.nan_to_num(self._losses[place] - self._trimmed[place], nan=np.inf)
        return int(self._worst_rows[place].flat[largest.argmax()])
