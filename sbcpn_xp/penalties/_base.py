"""The penalty that users subclass, and what the built-in ones share."""

from __future__ import annotations

import contextlib
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from .. import _checks
from .._backend import Array, Backend, HostArray, HostBackend, backend_of, is_complex
from .._pairs import doubled, from_pairs, to_pairs
from .._terms.base import Term
from .._terms.concave import Concave
from .._terms.coordinate import CoordinateTerm
from .._terms.custom import CustomTerm
from .._terms.groups import Groups


class Penalty(ABC):
    """A convex penalty. Write ``value`` and ``prox``.

    One that is not a sum over the coordinates is detected, and solved on all of them at once.
    """

    @abstractmethod
    def value(self, x: Array) -> float:
        """``g(x)``; infinity outside its domain."""

    @abstractmethod
    def prox(self, v: Array, step: Array) -> Array:
        """The ``x`` that minimises ``g(x) + sum((x - v)**2 / (2 * step))``.

        ``step`` is a positive vector of the same length as ``v``. If the penalty couples
        coordinates, its entries are all equal.
        """

    def _term(self, backend: Backend, n: int) -> Term:
        """The convex part, for ``n`` coordinates on ``backend``."""
        return CustomTerm(Groups(backend, n), self.value, self.prox)

    def _concave(self, backend: Backend) -> Concave | None:
        """The smooth concave part, which the solver moves into ``f``."""
        return None

    def _check_size(self, n: int) -> None:  # noqa: B027
        """Raise ``ValueError`` unless the settings suit ``n`` coordinates."""

    def _for_outputs(self, n: int, outputs: int) -> Penalty:
        """The same for an ``x`` of ``n`` rows and that many columns, flattened by rows."""
        return self if outputs == 1 else _EachOutput(self, outputs)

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


@dataclass(frozen=True)
class _EachOutput(Penalty):
    penalty: Penalty
    outputs: int

    def _columns(self, x: Array) -> list[Array]:
        return [x[k :: self.outputs] for k in range(self.outputs)]

    def value(self, x: Array) -> float:
        return sum(float(self.penalty.value(column)) for column in self._columns(x))

    def prox(self, v: Array, step: Array) -> Array:
        backend, pairs = backend_of(v), zip(self._columns(v), self._columns(step), strict=True)
        columns = [backend.copy(backend.asarray(self.penalty.prox(*pair))) for pair in pairs]
        return backend.xp.reshape(backend.xp.stack(columns, axis=1), (-1,))


class BuiltIn(Penalty):
    def __init_subclass__(cls) -> None:
        if "value" in vars(cls) or "prox" in vars(cls):
            raise TypeError(
                f"{cls.__name__} changes the value or prox of a built-in penalty, which the solver "
                "would ignore. Subclass penalties.Penalty instead."
            )

    @abstractmethod
    def _term(self, backend: Backend, n: int) -> Term: ...

    def _for_outputs(self, n: int, outputs: int) -> Penalty:
        if outputs == 1:
            return self
        vectors: Any = {k: v.repeat(outputs) for k, v in vars(self).items() if np.ndim(v)}
        return replace(self, **vectors)  # type: ignore[type-var]

    @contextlib.contextmanager
    def _at(self, x: Array) -> Iterator[tuple[Term, Concave | None, Array]]:
        backend = backend_of(x)
        with backend.running():
            x = backend.asarray(x)
            self._check_size(x.shape[0])
            flat = self._for_outputs(x.shape[0], math.prod(x.shape[1:]))
            yield flat._term(backend, math.prod(x.shape)), flat._concave(backend), x

    def _on_pairs(self, z: Array) -> Penalty:
        from ._moduli import on_pairs  # It builds on the penalties that build on this file.

        self._check_size(z.shape[0])
        return on_pairs(self, z.shape[0])

    def value(self, x: Array) -> float:
        if is_complex(x):
            x = _checks.numeric_array("x", x)
            return self._on_pairs(x).value(to_pairs(x))
        with self._at(x) as (term, concave, x):
            xp = term.backend.xp
            x = xp.reshape(x, (-1,))
            if xp.any(term.project(x) != x):
                return math.inf
            return float(concave.folded_value(x) if concave else term.value(x))

    def prox(self, v: Array, step: Array) -> Array:
        """``step`` may also be a number. An array must be constant within each group."""
        if self._concave(HostBackend()):
            raise TypeError(f"{type(self).__name__} is not convex, so it has no unique prox.")
        if is_complex(v):
            v = _checks.numeric_array("v", v)
            step = step if isinstance(step, numbers.Real) else doubled(step)
            return from_pairs(self._on_pairs(v).prox(to_pairs(v), step))
        with self._at(v) as (term, _, v):
            reshape = term.backend.xp.reshape
            step = float(step) if isinstance(step, numbers.Real) else reshape(step, (-1,))
            return reshape(term.prox(reshape(v, (-1,)), step), v.shape)


@dataclass(frozen=True, eq=False)
class Scaled(BuiltIn):
    lam: float

    def __post_init__(self) -> None:
        _checks.set_number(self, "lam", at_least=0)

    def _with_lam(self, lam: float) -> Penalty:
        return replace(self, lam=lam)


class Weighted(Scaled):
    """A penalty with a factor on ``lam`` for each coordinate, or for each group."""

    weights: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weights is not None:
            weights = _checks.parameter("weights", self.weights)
            if weights.ndim != 1 or (weights < 0).any():
                raise ValueError("weights must be a vector with no negative entry.")
            object.__setattr__(self, "weights", weights)

    def _check_size(self, n: int) -> None:
        check_length("weights", self.weights, n, "coordinate")

    def _unpenalised_only(self) -> Penalty | None:
        if self.weights is None or self.weights.all():
            return None
        changed: Any = {"weights": np.where(self.weights > 0, np.inf, 0.0)}
        return replace(self, **changed)

    def _vanishes(self, lam: float) -> bool:
        """Whether at this ``lam`` it does nothing but hold the excluded at zero."""
        return not (lam and (self.weights is None or self.weights.any()))

    def _strengths(self, backend: Backend, lam: float) -> Array:
        """``lam`` times the weights, with zeros for the excluded; ``None`` if there is none."""
        if self._vanishes(lam):
            return None
        if self.weights is None:
            return min(lam, backend.huge)
        strengths = weighted(lam, self.weights)
        return backend.asarray(np.where(strengths >= backend.huge, 0.0, strengths))


class Coordinatewise(Weighted):
    """Any sum of a weighted L1 norm, a ridge with the same weights, and bounds."""

    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lower is not None or self.upper is not None:
            for name, bound in zip(("lower", "upper"), checked_box(*self._bounds()), strict=True):
                if getattr(self, name) is not None:
                    object.__setattr__(self, name, bound)

    @property
    def _l1_ratio(self) -> float:
        return 1.0

    def _bounds(self) -> tuple[Any, Any]:
        return (
            -np.inf if self.lower is None else self.lower,
            np.inf if self.upper is None else self.upper,
        )

    def _check_size(self, n: int) -> None:
        super()._check_size(n)
        check_length("lower", self.lower, n, "coordinate")
        check_length("upper", self.upper, n, "coordinate")

    def _threshold(self, gradient: HostArray) -> float:
        (lower, upper), l1_ratio = self._bounds(), self._l1_ratio
        if not l1_ratio:
            return super()._threshold(gradient)
        origin = np.clip(0.0, lower, upper)
        gradients = np.maximum(
            np.where(origin > lower, gradient, 0), np.where(origin < upper, -gradient, 0)
        )
        return largest_ratio(gradients / (l1_ratio + (1 - l1_ratio) * abs(origin)), self.weights)

    def _term(self, backend: Backend, n: int) -> Term:
        (lower, upper), l1_ratio = self._bounds(), self._l1_ratio
        l1, l2 = (self._strengths(backend, self.lam * share) for share in (l1_ratio, 1 - l1_ratio))
        excluded = self.weights is not None and weighted(self.lam, self.weights) >= backend.huge
        if np.any(excluded):
            origin = np.clip(0.0, lower, upper)
            lower, upper = np.where(excluded, origin, lower), np.where(excluded, origin, upper)
        return CoordinateTerm(
            Groups(backend, n), l1, l2, bound_on(backend, lower), bound_on(backend, upper)
        )


class EqualByValue:
    """Equality and hashing that also hold for fields that are arrays."""

    def _key(self) -> tuple[Any, ...]:
        values = (getattr(self, field.name) for field in fields(self))  # type: ignore[arg-type]
        return type(self), *(v.tobytes() if isinstance(v, np.ndarray) else v for v in values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, EqualByValue) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


def checked_box(lower: Any, upper: Any) -> tuple[Any, Any]:
    lower, upper = _checks.parameter("lower", lower), _checks.parameter("upper", upper)
    if lower.ndim:
        check_length("upper", upper, len(lower), "entry of lower")
    if ((lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        raise ValueError("The box is empty. Pass lower <= upper, with a finite point between.")
    return lower if lower.ndim else float(lower), upper if upper.ndim else float(upper)


def bound_on(backend: Backend, value: Any) -> Array | None:
    if isinstance(value, float):
        return None if math.isinf(value) else float(backend.full(1, value)[0])
    return None if np.isinf(value).all() else backend.asarray(value)


def largest_ratio(gradients: HostArray, weights: HostArray | None) -> float:
    ratios = gradients if weights is None else gradients[weights > 0] / weights[weights > 0]
    return float(ratios.max(initial=0.0))


def weighted(lam: float, weights: HostArray) -> HostArray:
    # An infinite weight excludes its coordinates even at lam = 0.
    return np.where(np.isinf(weights), np.inf, lam * np.where(np.isinf(weights), 0.0, weights))


def check_length(name: str, values: Any, count: int, per: str) -> None:
    if values is not None and np.ndim(values) and len(values) != count:
        raise ValueError(f"{name} has {len(values)} entries; pass {count}, one for each {per}.")
