"""The elastic net for several outputs that share their columns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .. import _checks
from .._backend import Backend, HostArray
from .._terms.base import Term
from .._terms.ridged import RidgedTerm
from ._base import Penalty, Weighted
from ._coordinates import ElasticNet
from ._groups import GroupL2


@dataclass(frozen=True, eq=False)
class RowElasticNet(Weighted):
    """``lam * sum_j weights[j] * (l1_ratio * ||x[j, :]|| + (1 - l1_ratio) / 2 * ||x[j, :]||**2)``.

    It is the penalty of scikit-learn's ``MultiTaskElasticNet``, and ``ElasticNet`` for one output.
    """

    l1_ratio: float
    weights: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.set_number(self, "l1_ratio", at_least=0, at_most=1)

    @property
    def _l1_ratio(self) -> float:
        return self.l1_ratio

    def _for_outputs(self, n: int, outputs: int) -> Penalty:
        if outputs == 1 or not self.l1_ratio:
            return ElasticNet(self.lam, self.l1_ratio, self.weights)._for_outputs(n, outputs)
        if self.l1_ratio == 1:
            return GroupL2(self.lam, outputs, self.weights)
        return _OnGroups(self.lam, outputs, self.weights, self.l1_ratio)

    def _term(self, backend: Backend, n: int) -> Term:
        return self._for_outputs(n, 1)._term(backend, n)


@dataclass(frozen=True, eq=False)
class _OnGroups(GroupL2):
    """The same on the solver's flat ``x``, where a row is a group."""

    l1_ratio: float = 0.5

    def _term(self, backend: Backend, n: int) -> Term:
        norms = GroupL2(self.lam * self.l1_ratio, self.groups, self.weights)._term(backend, n)
        l2 = self._strengths(backend, self.lam * (1 - self.l1_ratio))
        if l2 is None:
            return norms
        return RidgedTerm(norms, l2 if self.weights is None else norms.groups.spread(l2))

    def _threshold(self, gradient: HostArray) -> float:
        return super()._threshold(gradient) / self.l1_ratio
