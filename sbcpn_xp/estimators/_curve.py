"""The held-out loss along a grid of ``alpha``: its mean over the folds, and its standard error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._backend import HostArray
from .._cached import cached_property


@dataclass(eq=False)
class Curve:
    # A row for each alpha, and a column for each fold.
    losses: HostArray
    # For each fold: its weight; and the part of its loss that no alpha changes, such as the
    # saturated model's. That part varies with y alone, so it is left out of standard errors.
    fold_weights: HostArray
    floors: HostArray
    # How many folds are independent. Repeats of the same rows count once.
    independent: float

    def _mean_and_error(self, values: HostArray) -> tuple[HostArray, HostArray]:
        fold_weights = self.fold_weights / self.fold_weights.sum()
        with np.errstate(invalid="ignore", over="ignore"):
            mean = values @ fold_weights
            variance = np.square(values - mean[..., None]) @ fold_weights
        return mean, np.sqrt(variance / max(self.independent - 1, 1))

    @cached_property
    def mean(self) -> HostArray:
        return self._mean_and_error(self.losses)[0]

    @cached_property
    def error(self) -> HostArray:
        return self._mean_and_error(self.losses - self.floors)[1]

    @cached_property
    def floor(self) -> float:
        return float(self.floors @ self.fold_weights / self.fold_weights.sum())

    @cached_property
    def excess(self) -> HostArray:
        """The mean above the floor: for a likelihood, half of the mean deviance."""
        return np.where(np.isnan(self.mean), np.inf, np.maximum(self.mean - self.floor, 0.0))

    @cached_property
    def best(self) -> int:
        return int(np.nan_to_num(self.mean, nan=np.inf, posinf=np.inf).argmin())

    @property
    def bar(self) -> float:
        """One standard error above the least mean."""
        return float(self.mean[self.best] + np.nan_to_num(self.error[self.best]))

    def choice(self, select: str) -> int:
        """The place of the best ``alpha``, or of the largest within one standard error of it."""
        return (
            self.best if select == "best" else min(self.best, int((self.mean <= self.bar).argmax()))
        )

    def above(self, losses: HostArray, place: int) -> tuple[float, float]:
        """How far the folds' ``losses`` lie above those at a place, with the paired error."""
        with np.errstate(invalid="ignore"):
            mean, error = self._mean_and_error(losses - self.losses[place])
        return float(mean), float(error)
