"""Penalties on a complex ``x``, as penalties on its real pairs: a modulus is a pair's norm."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._backend import Array, HostArray, namespace
from .._pairs import from_pairs, to_pairs
from ._base import BuiltIn, Penalty
from ._coordinates import L1, ElasticNet, SquaredL2
from ._groups import GroupL2, RowL2
from ._row_elastic_net import RowElasticNet, _OnGroups


def on_pairs(penalty: Penalty, n: int, intercept: bool = False) -> Penalty:
    """For ``n`` complex coordinates. An intercept is one more, which is left free."""
    if not isinstance(penalty, BuiltIn):
        return _UsersOnPairs(penalty, n)
    _check_has_moduli(penalty)
    settings: Any = penalty
    labels, count = penalty._labels(n) if isinstance(penalty, GroupL2) else (np.arange(n), n)
    weights: HostArray | None = getattr(penalty, "weights", None)
    if intercept:
        labels = np.append(labels, count)
        weights = np.append(np.ones(count) if weights is None else weights, 0.0)
    l1_ratio = 0.0 if isinstance(penalty, SquaredL2) else getattr(penalty, "l1_ratio", 1.0)
    if not l1_ratio:
        return ElasticNet(settings.lam, 0.0, None if weights is None else weights.repeat(2))
    kind = _OnRows if isinstance(penalty, RowL2 | RowElasticNet) else _OnGroups
    return kind(settings.lam, labels.repeat(2), weights, l1_ratio)


def _check_has_moduli(penalty: Penalty) -> None:
    name = type(penalty).__name__
    bounds = (getattr(penalty, side, None) for side in ("lower", "upper"))
    if getattr(penalty, "positive", False) or any(bound is not None for bound in bounds):
        raise ValueError(
            f"{name} has bounds, but x is complex, and complex numbers have no order. For a real "
            "x, pass a PyLops operator's toreal(forw=False), or stack the real and imaginary "
            "parts of the rows of A and b."
        )
    if not isinstance(penalty, L1 | ElasticNet | SquaredL2 | GroupL2 | RowL2 | RowElasticNet):
        raise ValueError(
            f"{name} does not take a complex x. Use L1, ElasticNet, SquaredL2, GroupL2, RowL2 or "
            "a Penalty of your own."
        )


@dataclass(frozen=True, eq=False)
class _OnRows(_OnGroups):
    """A pair's group holds all outputs."""

    def _for_outputs(self, n: int, outputs: int) -> Penalty:
        return replace(self, groups=self.groups.repeat(outputs))


@dataclass(frozen=True)
class _UsersOnPairs(Penalty):
    penalty: Penalty
    n: int

    def value(self, x: Array) -> float:
        return self.penalty.value(from_pairs(x[: 2 * self.n]))

    def prox(self, v: Array, step: Array) -> Array:
        xp, end = namespace(v), 2 * self.n
        moved = to_pairs(xp.asarray(self.penalty.prox(from_pairs(v[:end]), step[:end:2])))
        return moved if end == v.shape[0] else xp.concat([moved, v[end:]])
