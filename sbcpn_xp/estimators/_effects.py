"""A model's coefficients as a statistician reads them: levels as contrasts with a baseline."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._backend import HostArray
from ._encoding import level_name
from ._messages import counted, listed

# Of a column with more levels than this, those with the largest effects are listed.
_MOST_LEVELS = 15


class Effect(NamedTuple):
    name: str
    # None for a baseline.
    value: float | None
    # The value times its column's spread, where that is known.
    standardised: float | None
    note: str = ""


def effects_of(estimator: Any, model: int) -> tuple[float, list[Effect]]:
    """The intercept at the baselines, and the nonzero effects. The strongest columns come first."""
    x = np.atleast_2d(estimator.coef_)[model].astype(float)
    intercept = float(np.atleast_1d(estimator.intercept_)[model])
    names, column_scales, sources = estimator.coef_names_, estimator._spreads, estimator._sources
    levels = estimator._levels or [None] * estimator.n_features_in_
    sizes = estimator._importances(x[None, :])
    effects = []
    for column in sorted(np.unique(sources[x != 0]).tolist(), key=lambda j: -sizes[j]):
        own, note = np.flatnonzero(sources == column), ""
        if (known := levels[column]) is not None and estimator._has_constant:
            order = np.array(estimator._encoding.level_order(column))
            frequencies = estimator._encoding.frequencies.get(column, np.ones(len(own)))
            base = _baseline(x[own], order, frequencies)
            intercept += x[own[base]]
            x[own] -= x[own[base]]
            alike = [level_name(known[k]) for k in order.tolist() if k != base and not x[own[k]]]
            if len(own) == 2:
                note = f"against {level_name(known[base])}"
            elif x[own].any():
                effects.append(Effect(names[own[base]], None, None, _baseline_note(alike)))
            own = own[order]
        own = own[x[own] != 0]
        scaled = x[own] * (1.0 if column_scales is None else column_scales[own])
        kept = np.sort(np.argsort(-np.abs(scaled), kind="stable")[:_MOST_LEVELS])
        for j, size in zip(own[kept].tolist(), scaled[kept].tolist(), strict=True):
            effects.append(Effect(names[j], x[j], None if column_scales is None else size, note))
        if len(own) > len(kept):
            note = f"{len(own) - len(kept)} smaller ones not shown"
            effects[-1] = effects[-1]._replace(note=note)
    return intercept, effects


def _baseline(x: HostArray, order: HostArray, frequencies: HostArray) -> int:
    """Of the levels that the penalty left at zero, the commonest; or else the first level."""
    zeros = order[x[order] == 0]
    return int(zeros[frequencies[zeros].argmax()] if len(x) > 2 and len(zeros) else order[0])


def _baseline_note(alike: list[str]) -> str:
    """``alike`` are the other levels with the baseline's effect."""
    if not alike:
        return "baseline"
    is_short = len("".join(alike[:3])) < 30
    return f"baseline, like {listed(alike, 3) if is_short else counted(len(alike), 'other level')}"
