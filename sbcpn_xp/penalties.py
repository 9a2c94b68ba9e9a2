"""Penalties ``g(x)``. Each is a setting that holds no state, and can serve any backend."""

from __future__ import annotations

import contextlib
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from . import _checks
from ._backend import Array, Backend, HostArray, HostBackend, backend_of
from ._terms.base import Term, soft_threshold
from ._terms.concave import Concave
from ._terms.coordinate import CoordinateTerm
from ._terms.custom import CustomTerm
from ._terms.group import GroupTerm
from ._terms.groups import Groups, LabelledGroups

__all__ = [
    "L1",
    "MCP",
    "SCAD",
    "Box",
    "ElasticNet",
    "GroupL2",
    "Penalty",
    "SparseGroup",
    "SquaredL2",
]


class Penalty(ABC):
    """A convex penalty that is a sum over the coordinates. Write ``value`` and ``prox``."""

    @abstractmethod
    def value(self, x: Array) -> float:
        """``g(x)``; infinity outside its domain."""

    @abstractmethod
    def prox(self, v: Array, step: Array) -> Array:
        """The ``x`` that minimises ``g(x) + sum((x - v)**2 / (2 * step))``.

        ``step`` is a positive vector of the same length as ``v``.
        """

    def _term(self, backend: Backend, n: int) -> Term:
        """The convex part, for ``n`` coordinates on ``backend``."""
        return CustomTerm(Groups(backend, n), self.value, self.prox)

    def _concave(self) -> Concave | None:
        """The smooth concave part, which the solver moves into ``f``."""
        return None

    def _check_size(self, n: int) -> None:  # noqa: B027
        """Raise ``ValueError`` unless the settings suit ``n`` coordinates."""

    def _with_lam(self, lam: float) -> Penalty:
        raise ValueError(
            f"{type(self).__name__} has no strength lam to vary. Use a penalty such as L1."
        )

    def _threshold(self, gradient: HostArray) -> float:
        """The least ``lam`` that holds the penalised coordinates at zero against ``gradient``."""
        raise ValueError(
            f"No lam makes {type(self).__name__} give x = 0, so it has no lambda_max. "
            "Use a sparsity penalty such as L1, or pass the values of lam yourself."
        )

    def _unpenalised_only(self) -> Penalty | None:
        """This penalty with all penalised coordinates held at zero, if any others exist."""
        return None


class _BuiltIn(Penalty):
    def __init_subclass__(cls) -> None:
        if "value" in vars(cls) or "prox" in vars(cls):
            raise TypeError(
                f"{cls.__name__} changes the value or prox of a built-in penalty, which the solver "
                "would ignore. Subclass penalties.Penalty instead."
            )

    @abstractmethod
    def _term(self, backend: Backend, n: int) -> Term: ...

    @contextlib.contextmanager
    def _at(self, x: Array) -> Iterator[tuple[Term, Array]]:
        backend = backend_of(x)
        with backend.running():
            x = backend.asarray(x)
            self._check_size(x.shape[0])
            yield self._term(backend, x.shape[0]), x

    def value(self, x: Array) -> float:
        with self._at(x) as (term, x):
            xp, concave = term.backend.xp, self._concave()
            if xp.any(term.project(x) != x):
                return math.inf
            return float(concave.folded_value(x) if concave else term.value(x))

    def prox(self, v: Array, step: Array) -> Array:
        """``step`` may also be a number. A vector must be constant within each group."""
        if self._concave():
            raise TypeError(f"{type(self).__name__} is not convex, so it has no unique prox.")
        with self._at(v) as (term, v):
            return term.prox(v, float(step) if isinstance(step, numbers.Real) else step)


@dataclass(frozen=True, eq=False)
class _Scaled(_BuiltIn):
    lam: float

    def __post_init__(self) -> None:
        _checks.set_number(self, "lam", at_least=0)

    def _with_lam(self, lam: float) -> Penalty:
        return replace(self, lam=lam)


def _set_weights(penalty: L1 | GroupL2) -> None:
    if penalty.weights is not None:
        weights = _checks.parameter("weights", penalty.weights)
        if weights.ndim != 1 or (weights < 0).any():
            raise ValueError("weights must be a vector with no negative entry.")
        object.__setattr__(penalty, "weights", weights)


def _without_penalised(penalty: L1 | GroupL2) -> Penalty | None:
    if penalty.weights is None or penalty.weights.all():
        return None
    return replace(penalty, weights=np.where(penalty.weights > 0, np.inf, 0.0))


def _largest_ratio(pulls: HostArray, weights: HostArray | None) -> float:
    ratios = pulls if weights is None else pulls[weights > 0] / weights[weights > 0]
    return float(ratios.max(initial=0.0))


def _weighted(lam: float, weights: HostArray) -> HostArray:
    # An infinite weight excludes its coordinates even at lam = 0.
    return np.where(np.isinf(weights), np.inf, lam * np.where(np.isinf(weights), 0.0, weights))


def _check_length(name: str, values: Any, count: int, per: str) -> None:
    if values is not None and np.ndim(values) and len(values) != count:
        raise ValueError(f"{name} has {len(values)} entries; pass {count}, one for each {per}.")


@dataclass(frozen=True, eq=False)
class L1(_Scaled):
    """``lam * sum(weights * |x|)``, with ``x >= 0`` if ``positive``.

    A weight of 0 leaves its coordinate unpenalised, and an infinite one holds it at zero.
    """

    weights: Any = None
    positive: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.flag("positive", self.positive)
        _set_weights(self)

    def _check_size(self, n: int) -> None:
        _check_length("weights", self.weights, n, "coordinate")

    def _threshold(self, gradient: HostArray) -> float:
        return _largest_ratio(-gradient if self.positive else np.abs(gradient), self.weights)

    def _unpenalised_only(self) -> Penalty | None:
        return _without_penalised(self)

    def _term(self, backend: Backend, n: int) -> Term:
        groups, lower = Groups(backend, n), 0.0 if self.positive else None
        if self.weights is None:
            return CoordinateTerm(groups, min(self.lam, backend.huge) or None, lower=lower)
        strengths = _weighted(self.lam, self.weights)
        excluded = strengths >= backend.huge
        l1 = backend.asarray(np.where(excluded, 0.0, strengths))
        if not excluded.any():
            return CoordinateTerm(groups, l1, lower=lower)
        upper = backend.asarray(np.where(excluded, 0.0, np.inf))
        return CoordinateTerm(groups, l1, lower=lower if self.positive else -upper, upper=upper)


@dataclass(frozen=True)
class ElasticNet(_Scaled):
    """``lam * (l1_ratio * |x|_1 + (1 - l1_ratio) / 2 * ||x||**2)``."""

    l1_ratio: float

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.set_number(self, "l1_ratio", at_least=0, at_most=1)

    def _term(self, backend: Backend, n: int) -> Term:
        l1, l2 = self.lam * self.l1_ratio, self.lam * (1 - self.l1_ratio)
        return CoordinateTerm(Groups(backend, n), l1 or None, l2)

    def _threshold(self, gradient: HostArray) -> float:
        if not self.l1_ratio:
            return super()._threshold(gradient)
        return float(np.abs(gradient).max()) / self.l1_ratio


@dataclass(frozen=True)
class SquaredL2(_Scaled):
    """``lam / 2 * ||x||**2``."""

    def _term(self, backend: Backend, n: int) -> Term:
        return CoordinateTerm(Groups(backend, n), l2=self.lam)


@dataclass(frozen=True, eq=False)
class Box(_BuiltIn):
    """The constraint ``lower <= x <= upper``. Each bound is a number or a vector."""

    lower: Any
    upper: Any

    def __post_init__(self) -> None:
        lower, upper = (
            _checks.parameter("lower", self.lower),
            _checks.parameter("upper", self.upper),
        )
        if lower.ndim:
            _check_length("upper", upper, len(lower), "entry of lower")
        if ((lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
            raise ValueError("The box is empty. Pass lower <= upper, with a finite point between.")
        object.__setattr__(self, "lower", lower if lower.ndim else float(lower))
        object.__setattr__(self, "upper", upper if upper.ndim else float(upper))

    def _check_size(self, n: int) -> None:
        _check_length("lower", self.lower, n, "coordinate")
        _check_length("upper", self.upper, n, "coordinate")

    def _term(self, backend: Backend, n: int) -> Term:
        def bound(value: Any) -> Array | None:
            if np.isinf(value).all():
                return None
            return backend.asarray(value) if np.ndim(value) else float(backend.full(1, value)[0])

        lower, upper = bound(self.lower), bound(self.upper)
        return CoordinateTerm(Groups(backend, n), lower=lower, upper=upper)


@dataclass(frozen=True, eq=False)
class _Grouped(_Scaled):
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
        _check_length("groups", self.groups, n, "coordinate")

    def _host_groups(self, n: int) -> LabelledGroups:
        return LabelledGroups(HostBackend(), *self._labels(n))


@dataclass(frozen=True, eq=False)
class GroupL2(_Grouped):
    """``lam * sum_g weights[g] * ||x_g||``.

    ``groups`` is a size, for consecutive groups, or one label for each coordinate.
    ``weights`` follow the sorted labels, and may be 0 or infinite.
    """

    weights: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _set_weights(self)

    def _check_size(self, n: int) -> None:
        super()._check_size(n)
        if self.weights is not None:
            _check_length("weights", self.weights, self._labels(n)[1], "group")

    def _term(self, backend: Backend, n: int) -> Term:
        groups = LabelledGroups(backend, *self._labels(n))
        if self.weights is None:
            return GroupTerm(groups, backend.full(groups.count, self.lam))
        return GroupTerm(groups, backend.asarray(_weighted(self.lam, self.weights)))

    def _threshold(self, gradient: HostArray) -> float:
        return _largest_ratio(self._host_groups(len(gradient)).norms(gradient), self.weights)

    def _unpenalised_only(self) -> Penalty | None:
        return _without_penalised(self)


@dataclass(frozen=True, eq=False)
class SparseGroup(_Grouped):
    """``lam * (l1_ratio * |x|_1 + (1 - l1_ratio) * sum_g ||x_g||)``."""

    l1_ratio: float

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.set_number(self, "l1_ratio", at_least=0, at_most=1)

    def _term(self, backend: Backend, n: int) -> Term:
        groups = LabelledGroups(backend, *self._labels(n))
        radii = backend.full(groups.count, self.lam * (1 - self.l1_ratio))
        return GroupTerm(groups, radii, self.lam * self.l1_ratio)

    def _threshold(self, gradient: HostArray) -> float:
        norms, share = self._host_groups(len(gradient)).norms, self.l1_ratio
        low, high = 0.0, float(norms(gradient).max())
        for _ in range(80):
            lam = (low + high) / 2
            held = norms(soft_threshold(gradient, lam * share)).max() <= lam * (1 - share)
            low, high = (low, lam) if held else (lam, high)
        return high


@dataclass(frozen=True)
class _Folded(_Scaled):
    gamma: float

    def _term(self, backend: Backend, n: int) -> Term:
        return CoordinateTerm(Groups(backend, n), self.lam or None)

    def _threshold(self, gradient: HostArray) -> float:
        return float(np.abs(gradient).max())


@dataclass(frozen=True)
class MCP(_Folded):
    """Zhang's minimax concave penalty. Its slope falls from ``lam`` to 0 at ``gamma * lam``."""

    gamma: float = 3.0

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.set_number(self, "gamma", above=0)

    def _concave(self) -> Concave | None:
        return Concave(self.lam, 0.0, self.gamma * self.lam) if self.lam else None


@dataclass(frozen=True)
class SCAD(_Folded):
    """Fan and Li's penalty: its slope is ``lam`` up to ``lam``, and 0 from ``gamma * lam``."""

    gamma: float = 3.7

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.set_number(self, "gamma", above=1)

    def _concave(self) -> Concave | None:
        return Concave(self.lam, self.lam, self.gamma * self.lam) if self.lam else None
