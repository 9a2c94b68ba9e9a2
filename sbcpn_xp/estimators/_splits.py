"""From the arguments ``cv``, ``shuffle`` and ``random_state`` to the folds' rows."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.model_selection import (
    GroupKFold,
    KFold,
    StratifiedGroupKFold,
    StratifiedKFold,
    check_cv,
)

from .._backend import HostArray
from ..operators._host_view import HostView
from ._row_checks import check_row_labels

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

    @property
    def _kind(self) -> Any:
        if self.groups is None:
            return KFold if self.strata is None else StratifiedKFold
        return GroupKFold if self.strata is None else StratifiedGroupKFold

    def splits(self, shuffle: bool) -> Splits:
        X, labels = self.X, self.y if self.strata is None else self.strata
        if isinstance(X, HostView) or not hasattr(X, "shape"):
            X = np.empty((len(labels), 1))
        if not self.is_number:
            splitter = check_cv(self.cv)
        else:
            check_row_labels("groups", self.groups)
            splitter = self._kind(
                5 if self.cv is None else self.cv,
                shuffle=shuffle,
                random_state=self.random_state if shuffle else None,
            )
        # A user's own splitter need not take groups.
        groups = [] if self.groups is None else [self.groups]
        if not (splits := list(splitter.split(X, labels, *groups))):
            raise ValueError(
                "cv gives no splits. A generator is used up by one search for alpha, so pass the "
                "splitter itself, or a list of its splits."
            )
        return splits
