"""From an estimator's arguments to its penalty on the coefficients."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from .. import _checks, penalties
from .._backend import HostArray
from ..penalties import Penalty


class Settings(Protocol):
    """What an estimator says of its penalty, and of the columns that it has read."""

    penalty: Any
    groups: Any
    gamma: float | None
    standardize: bool
    penalty_weights: Any

    @property
    def _sources(self) -> HostArray: ...

    @property
    def _has_own_groups(self) -> bool: ...

    @property
    def _column_names(self) -> list[Any]: ...


# For each argument: the setting that decides whether it is read, the readers, and its default.
_READERS: dict[str, tuple[str, tuple[str, ...], Any]] = {
    "l1_ratio": ("penalty", ("elastic_net", "sparse_group", "row_elastic_net"), 0.5),
    "groups": ("penalty", ("group_l2", "sparse_group"), None),
    "gamma": ("penalty", ("mcp", "scad"), None),
    "power": ("loss", ("tweedie",), 1.5),
    "dispersion": ("loss", ("negative_binomial",), None),
    "quantile": ("loss", ("quantile",), 0.5),
}
_ROW_LABELS = "To keep groups of rows together in cross-validation, pass fit(X, y, groups=...)."


def by_name(kind: str, name: object, known: dict[str, Any]) -> Any:
    if isinstance(name, type):
        raise ValueError(f"{kind} is the class {name.__name__}; pass an instance of it.")
    if not isinstance(name, str) or name not in known:
        raise ValueError(f"{kind} must be one of {', '.join(known)}, or an object; got {name!r}.")
    return known[name]


def reads(estimator: Any, argument: str) -> bool:
    setting, readers, _ = _READERS[argument]
    return getattr(estimator, setting) in readers


def finite_bounds(penalty: Any) -> HostArray:
    """All those of the argument ``penalty``, lower and upper. ``positive`` is a bound of 0."""
    if not isinstance(penalty, Penalty):
        return np.empty(0)
    given = [getattr(penalty, name, None) for name in ("lower", "upper")]
    given.append(0.0 if getattr(penalty, "positive", False) else None)
    bounds = np.concatenate([[], *(np.ravel(bound) for bound in given if bound is not None)])
    finite: HostArray = bounds[np.isfinite(bounds)]
    return finite


def ignored_arguments(estimator: Settings) -> list[str]:
    """A warning's text for each argument that was set although nothing reads it."""
    texts = []
    for name, (setting, readers, default) in _READERS.items():
        value = getattr(estimator, name, default)
        if getattr(estimator, setting) not in readers and (np.ndim(value) or value != default):
            kinds = " or ".join(f'"{reader}"' for reader in readers)
            hint = f" {_ROW_LABELS}" if name == "groups" else ""
            texts.append(f"{name} is ignored, since only {setting}={kinds} reads it.{hint}")
    return texts


def misplaced_labels(estimator: Settings) -> list[str]:
    """A warning's text for each Series that is read by position, against its columns' names."""
    texts, names = [], estimator._column_names
    for argument in ("groups", "penalty_weights"):
        given = getattr(estimator, argument)
        labels = list(given.index) if hasattr(given, "iloc") else []
        if argument == "penalty_weights" and set(labels) <= set(names):
            continue  # It is read by name.
        wrong = [(a, b) for a, b in zip(labels, names, strict=False) if a != b]
        if wrong and any(isinstance(label, str) and label in names for label in labels):
            texts.append(
                f"{argument} is read by position, so its entry {wrong[0][0]!r} goes to the column "
                f"{wrong[0][1]!r}. Give it the labels of X.columns, in their order."
            )
    return texts


def penalty_of(
    estimator: Settings,
    alpha: float | None,
    default: float,
    l1_ratio: Any,
    factors: HostArray,
) -> Penalty:
    """``factors`` turn the solver's coefficients into the data's."""
    if alpha is not None:
        alpha = _checks.number("alpha", alpha, at_least=0)
    if isinstance(estimator.penalty, Penalty):
        keeps_own = alpha is None or not hasattr(estimator.penalty, "lam")
        penalty = estimator.penalty if keeps_own else estimator.penalty._with_lam(alpha or 0.0)
        penalty._check_size(len(factors))
        penalty = _with_scaled_bounds(penalty, factors) if estimator.standardize else penalty
    else:
        lam, gamma = default if alpha is None else alpha, estimator.gamma
        shape = () if gamma is None else (gamma,)
        makers = {
            "l1": lambda: penalties.L1(lam),
            "l2": lambda: penalties.SquaredL2(lam),
            "elastic_net": lambda: penalties.ElasticNet(lam, l1_ratio),
            "group_l2": lambda: penalties.GroupL2(lam, _groups(estimator)),
            "sparse_group": lambda: penalties.SparseGroup(lam, _groups(estimator), l1_ratio),
            "row_l2": lambda: penalties.RowL2(lam),
            "row_elastic_net": lambda: penalties.RowElasticNet(lam, l1_ratio),
            "mcp": lambda: penalties.MCP(lam, *shape),
            "scad": lambda: penalties.SCAD(lam, *shape),
        }
        penalty = by_name("penalty", estimator.penalty, makers)()
    if estimator.penalty_weights is None:
        return penalty
    return with_weights(penalty, _weights(estimator))


def _groups(estimator: Settings) -> Any:
    """A categorical column's indicators stay together."""
    groups, sources = estimator.groups, estimator._sources
    columns = len(estimator._column_names)
    if np.ndim(groups) == 1 and len(groups) not in (columns, len(sources)):
        raise ValueError(
            f"groups has {len(groups)} entries; pass {columns}, one for each column. {_ROW_LABELS}"
        )
    if len(sources) == columns and groups is not None:
        return groups
    if groups is None:
        return sources if estimator._has_own_groups else None
    if np.ndim(groups) == 0:
        return sources // _checks.integer("groups", groups)
    return np.asarray(groups)[sources] if len(groups) == columns else groups


def _weights(estimator: Settings) -> HostArray:
    """``penalty_weights``, with one for each coefficient."""
    given, sources, names = estimator.penalty_weights, estimator._sources, estimator._column_names
    columns = len(names)
    if hasattr(given, "to_dict") and set(given.to_dict()) <= set(names):
        given = given.to_dict()
    if isinstance(given, Mapping):
        if not (set(given) <= set(names) or isinstance(names[0], str)):
            names = list(range(columns))  # Keys that are no names are positions.
        if unknown := [name for name in given if name not in names]:
            raise ValueError(f"penalty_weights names {unknown}, which are not columns of X.")
        given = [given.get(name, 1.0) for name in names]
    weights = _checks.parameter("penalty_weights", given)
    if weights.shape not in ((columns,), sources.shape) or (weights < 0).any():
        raise ValueError(
            f"penalty_weights must be {columns} numbers, one for each column and none negative, "
            "or a mapping from the columns' names."
        )
    return weights[sources] if len(weights) == columns else weights


def with_weights(penalty: Any, weights: HostArray) -> Penalty:
    if isinstance(penalty, penalties.SquaredL2):
        return penalties.ElasticNet(penalty.lam, 0.0, weights)
    if not hasattr(penalty, "_strengths"):
        raise ValueError(f"{type(penalty).__name__} takes no penalty_weights. Leave them out.")
    if isinstance(penalty, penalties.GroupL2):
        labels, count = penalty._labels(len(weights))
        per_group = np.zeros(count)
        per_group[labels] = weights
        if (per_group[labels] != weights).any():
            raise ValueError("penalty_weights differ within a group. Give its columns one factor.")
        weights = per_group
    if penalty.weights is not None:
        excluded = np.isinf(weights) | np.isinf(penalty.weights)  # Also where the other is 0.
        weights = np.multiply(
            weights, penalty.weights, out=np.full(len(weights), np.inf), where=~excluded
        )
    weighted: Penalty = replace(penalty, weights=weights)
    return weighted


def _with_scaled_bounds(penalty: Any, factors: HostArray) -> Penalty:
    """Bounds are in the data's units, like ``coef_``."""
    if not isinstance(penalty, penalties.Box | penalties.L1 | penalties.ElasticNet):
        same: Penalty = penalty
        return same
    units = np.where(factors > 0, factors, 1.0)
    given = {name: getattr(penalty, name) for name in ("lower", "upper")}
    bounds: dict[str, Any] = {
        name: bound / units for name, bound in given.items() if bound is not None
    }
    return replace(penalty, **bounds)
