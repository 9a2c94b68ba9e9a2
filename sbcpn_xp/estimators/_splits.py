"""From the arguments ``cv``, ``shuffle`` and ``random_state`` to the folds' rows."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import model_selection

from .._backend import HostArray
from ..operators._host_view import HostView

Splits = list[tuple[Any, Any]]


@dataclass
class Splitter:
    cv: Any
    random_state: Any
    X: Any
    y: HostArray
    # Labels that each fold should hold its share of, and labels whose rows stay together.
    strata: HostArray | None
    groups: Any

    @property
    def is_number(self) -> bool:
        return self.cv is None or isinstance(self.cv, numbers.Integral)

    def splits(self, shuffle: bool) -> Splits:
        X, labels = self.X, self.y if self.strata is None else self.strata
        if isinstance(X, HostView) or not hasattr(X, "shape"):
            X = np.empty((len(labels), 1))
        if not self.is_number:
            splitter = model_selection.check_cv(self.cv)
            return list(splitter.split(X, labels, *[self.groups][: self.groups is not None]))
        name = "Stratified" * (self.strata is not None) + "Group" * (self.groups is not None)
        splitter = getattr(model_selection, f"{name}KFold")(
            5 if self.cv is None else self.cv,
            shuffle=shuffle,
            random_state=self.random_state if shuffle else None,
        )
        return list(splitter.split(X, labels, self.groups))
