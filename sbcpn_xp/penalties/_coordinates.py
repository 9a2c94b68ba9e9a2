"""Penalties on single coordinates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._backend import Backend
from .._terms.base import Term
from .._terms.concave import Concave
from .._terms.coordinate import CoordinateTerm
from .._terms.groups import Groups
from ._base import (
    BuiltIn,
    Coordinatewise,
    EqualByValue,
    Scaled,
    bound_on,
    check_length,
    checked_box,
)


@dataclass(frozen=True, eq=False)
class L1(Coordinatewise):
    """``lam * sum(weights * |x|)``, with ``lower <= x <= upper``, and ``x >= 0`` if ``positive``.

    A weight of 0 leaves its coordinate unpenalised, and an infinite one holds it at zero, or as
    near to it as its bounds allow. Each bound is a number or a vector.
    """

    weights: Any = None
    positive: bool = False
    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        _checks.flag("positive", self.positive)
        super().__post_init__()

    def _bounds(self) -> tuple[Any, Any]:
        lower, upper = super()._bounds()
        return np.maximum(_checks.parameter("lower", lower), 0.0) if self.positive else lower, upper


@dataclass(frozen=True, eq=False)
class ElasticNet(EqualByValue, Coordinatewise):
    """``lam * sum(weights * (l1_ratio * |x| + (1 - l1_ratio) / 2 * x**2))``.

    The weights and the bounds are as for ``L1``.
    """

    l1_ratio: float
    weights: Any = None
    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.set_number(self, "l1_ratio", at_least=0, at_most=1)

    @property
    def _l1_ratio(self) -> float:
        return self.l1_ratio


@dataclass(frozen=True)
class SquaredL2(Scaled):
    """``lam / 2 * ||x||**2``."""

    def _term(self, backend: Backend, n: int) -> Term:
        return CoordinateTerm(Groups(backend, n), l2=self.lam or None)


@dataclass(frozen=True, eq=False)
class Box(BuiltIn):
    """The constraint ``lower <= x <= upper``. Each bound is a number or a vector."""

    lower: Any
    upper: Any

    def __post_init__(self) -> None:
        lower, upper = checked_box(self.lower, self.upper)
        vars(self).update(lower=lower, upper=upper)

    def _check_size(self, n: int) -> None:
        check_length("lower", self.lower, n, "coordinate")
        check_length("upper", self.upper, n, "coordinate")

    def _term(self, backend: Backend, n: int) -> Term:
        lower, upper = bound_on(backend, self.lower), bound_on(backend, self.upper)
        return CoordinateTerm(Groups(backend, n), lower=lower, upper=upper)


class _Folded(EqualByValue, Coordinatewise):
    """An L1 norm plus a concave part, which starts at ``_start`` times each ``lam``."""

    gamma: float
    _start: float

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.set_number(self, "gamma", above=self._start)

    def _concave(self, backend: Backend) -> Concave | None:
        if (lams := self._strengths(backend, self.lam)) is None:
            return None
        return Concave(lams, self._start * lams, self.gamma * lams, 1 / (self.gamma - self._start))


@dataclass(frozen=True, eq=False)
class MCP(_Folded):
    """Zhang's minimax concave penalty. Its slope falls from ``lam`` to 0 at ``gamma * lam``.

    ``weights`` are factors on each coordinate's ``lam``, as for ``L1``.
    """

    gamma: float = 3.0
    weights: Any = None

    _start = 0.0


@dataclass(frozen=True, eq=False)
class SCAD(_Folded):
    """Fan and Li's penalty: its slope is ``lam`` up to ``lam``, and 0 from ``gamma * lam``.

    ``weights`` are factors on each coordinate's ``lam``, as for ``L1``.
    """

    gamma: float = 3.7
    weights: Any = None

    _start = 1.0
