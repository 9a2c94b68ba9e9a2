"""Penalties on groups of coordinates."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .. import _checks
from .._backend import Backend, HostArray, HostBackend, backend_of
from .._terms.base import Term, soft_threshold
from .._terms.group import GroupTerm, NonnegativeGroupTerm
from .._terms.groups import LabelledGroups
from ._base import (
    Penalty,
    Weighted,
    check_length,
    largest_ratio,
    weighted,
)
from ._coordinates import L1


@dataclass(frozen=True, eq=False)
class _Grouped(Weighted):
    groups: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.groups, numbers.Real):
            object.__setattr__(self, "groups", _checks.integer("groups", self.groups))
            return
        try:
            labels = np.array(backend_of(self.groups).to_host(self.groups))
        except ValueError:
            labels = np.empty((0, 0))
        if labels.ndim != 1 or (labels != labels).any():
            raise ValueError("groups must be a group size, or one label for each coordinate.")
        labels.flags.writeable = False
        object.__setattr__(self, "groups", labels)

    def _labels(self, n: int) -> tuple[HostArray, int]:
        if isinstance(self.groups, int):
            return np.arange(n) // self.groups, -(-n // self.groups)
        names, labels = np.unique(self.groups, return_inverse=True)
        return labels, len(names)

    def _check_size(self, n: int) -> None:
        check_length("groups", self.groups, n, "coordinate")

    def _for_outputs(self, n: int, outputs: int) -> Penalty:
        if outputs == 1:
            return self
        labels = (outputs * self._labels(n)[0][:, None] + np.arange(outputs)).ravel()
        weights = None if self.weights is None else self.weights.repeat(outputs)
        changed: Any = {"groups": labels, "weights": weights}
        return replace(self, **changed)

    def _host_groups(self, n: int) -> LabelledGroups:
        return LabelledGroups(HostBackend(), *self._labels(n))


@dataclass(frozen=True, eq=False)
class GroupL2(_Grouped):
    """``lam * sum_g weights[g] * ||x_g||``, with ``x >= 0`` if ``positive``.

    ``groups`` is a size, for consecutive groups, or one label for each coordinate.
    ``weights`` follow the sorted labels, and may be 0 or infinite.
    """

    weights: Any = None
    positive: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        _checks.flag("positive", self.positive)
        super().__post_init__()

    def _check_size(self, n: int) -> None:
        super()._check_size(n)
        if self.weights is not None:
            check_length("weights", self.weights, self._labels(n)[1], "group")

    def _term(self, backend: Backend, n: int) -> Term:
        groups = LabelledGroups(backend, *self._labels(n))
        if self.weights is None:
            radii, frees = backend.full(groups.count, self.lam), not self.lam
        else:
            strengths = weighted(self.lam, self.weights)
            radii, frees = backend.asarray(strengths), not strengths.all()
        vanishes = self._vanishes(self.lam)
        if self.positive:
            return NonnegativeGroupTerm(groups, radii, 0.0, frees=frees, vanishes=vanishes)
        return GroupTerm(groups, radii, frees=frees, vanishes=vanishes)

    def _threshold(self, gradient: HostArray) -> float:
        gradient = np.minimum(gradient, 0.0) if self.positive else gradient
        return largest_ratio(self._host_groups(len(gradient)).norms(gradient), self.weights)


@dataclass(frozen=True, eq=False)
class RowL2(Weighted):
    """``lam * sum_j weights[j] * ||x[j, :]||``, so that all outputs use the same columns.

    The weights are as for ``L1``, which it equals for one output.
    """

    weights: Any = None

    def _for_outputs(self, n: int, outputs: int) -> Penalty:
        if outputs == 1:
            return L1(self.lam, self.weights)
        return GroupL2(self.lam, outputs, self.weights)

    def _term(self, backend: Backend, n: int) -> Term:
        return self._for_outputs(n, 1)._term(backend, n)


@dataclass(frozen=True, eq=False)
class SparseGroup(_Grouped):
    """``lam * (l1_ratio * sum(weights * |x|) + (1 - l1_ratio) * sum_g ||x_g||)``."""

    l1_ratio: float
    weights: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.set_number(self, "l1_ratio", at_least=0, at_most=1)

    def _check_size(self, n: int) -> None:
        super()._check_size(n)
        check_length("weights", self.weights, n, "coordinate")

    def _unpenalised_only(self) -> Penalty | None:
        return super()._unpenalised_only() if self.l1_ratio == 1 else None

    def _term(self, backend: Backend, n: int) -> Term:
        groups, l1 = LabelledGroups(backend, *self._labels(n)), self.lam * self.l1_ratio
        radius = self.lam * (1 - self.l1_ratio)
        radii = backend.full(groups.count, radius)
        vanishes = not radius and self._vanishes(l1)
        if self.weights is None:
            return GroupTerm(groups, radii, l1 or None, frees=vanishes, vanishes=vanishes)
        factors = backend.asarray(weighted(l1, self.weights))
        return GroupTerm(groups, radii, factors, frees=not radius, vanishes=vanishes)

    def _threshold(self, gradient: HostArray) -> float:
        norms = self._host_groups(len(gradient)).norms
        l1_ratio, weights = self.l1_ratio, self.weights
        if l1_ratio == 1:
            return largest_ratio(np.abs(gradient), weights)
        low, high = 0.0, float(norms(gradient).max()) / (1 if weights is None else 1 - l1_ratio)
        for _ in range(80):  # Bisection, to the last bit.
            lam = (low + high) / 2
            l1 = lam * l1_ratio if weights is None else weighted(lam * l1_ratio, weights)
            stays_zero = norms(soft_threshold(gradient, l1)).max() <= lam * (1 - l1_ratio)
            low, high = (low, lam) if stays_zero else (lam, high)
        return high
