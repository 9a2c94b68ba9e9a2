"""The folds' rows, and the losses of those that they hold out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backend import Array, HostArray
from ..losses import Cox, Multinomial
from ._task import Task


@dataclass
class Fold:
    task: Task
    # Each row's weight in the fit; the rows that are scored, and their weights.
    fitting: HostArray
    rows: HostArray
    shares: HostArray

    def predictions(self, z: Array) -> Array:
        """Those of the scored rows, from a stack for all. The axes are stack, output and row."""
        backend = self.task.backend
        table = backend.xp.reshape(z, (z.shape[0], self.task.outputs, -1))
        return backend.to_host(backend.take_last(table, backend.index(self.rows)))

    def losses(self, z: Array, problem: int) -> HostArray:
        """For each of a stack's predictions, each scored row's part of the mean loss."""
        task, shares = self.task, self.shares / self.shares.sum()
        if not isinstance(task.score, Cox):
            parts: HostArray = task.row_losses(self.predictions(z), self.rows, problem) * shares
            return parts
        # A row's partial likelihood depends on the others, so the fold's is shared out evenly.
        z, together = task.backend.to_host(z), self.fitting.copy()
        together[self.rows] = task.shares[self.rows]
        whole, own = (
            task.samples.reweighed(weights.astype(z.dtype)).at(z).values.sum(axis=1, dtype=float)
            for weights in (together, self.fitting)
        )
        even: HostArray = (whole - own)[:, None] / self.shares.sum() * shares
        return even


def folds_of(task: Task, splits: list[tuple[Any, Any]]) -> list[Fold]:
    """Those that have weight in both of their parts."""
    rows, shares, folds = np.arange(task.data.shape[0]), task.shares, []
    scored = shares if task.inliers is None else shares * task.inliers
    for train, test in splits:
        fitting, test = np.bincount(rows[train], minlength=len(rows)) * shares, rows[test]
        if isinstance(task.score, Multinomial):  # No alpha predicts a class that the fit lacks.
            test = test[(task.targets @ fitting > 0) @ task.targets[:, test] > 0]
        test = test[scored[test] > 0]
        counts = task.targets[0] if isinstance(task.score, Cox) else np.ones(len(rows))
        if counts[test].any() and (fitting * scored * counts).any():
            folds.append(Fold(task, fitting, test, (scored * counts)[test]))
    if not folds:
        what = "an event" if isinstance(task.score, Cox) else "weight"
        raise ValueError(f"No fold has {what} in both of its parts. Change cv or sample_weight.")
    return folds
