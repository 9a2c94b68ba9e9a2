"""Losses that couple a row's outputs, or the rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._backend import Array, Backend, backend_of, namespace
from ._base import ConvexLoss
from ._risk_sets import Events, RiskSets, TimeOrder


class _CoupledLoss(ConvexLoss):
    _open_ended = True
    is_strictly_convex = True

    def __init_subclass__(cls) -> None:
        if cls.__module__ != __name__ and {"value", "derivative"} & set(vars(cls)):
            raise TypeError(
                f"{cls.__name__} changes the formulas of a loss that is not elementwise, which the "
                "solver would ignore. Use a SmoothFunction instead."
            )

    def second_derivative(self, z: Array, b: Array) -> Array:
        raise TypeError(f"{type(self).__name__} is not elementwise: its Hessian is not diagonal.")


class Softmax:
    """The classes' chances at the scores ``z``. Both arrays have a row for each class."""

    def __init__(self, backend: Backend, z: Array, indicators: Array) -> None:
        self._backend, self._indicators = backend, indicators
        self._lowered = z - backend.column_maxima(z)
        odds = backend.xp.exp(self._lowered)
        self._total = backend.column_sums(odds)
        self.chances = odds / self._total
        # One less the true class's chance would lose the digits of a good fit.
        self._wrong = self.chances - self.chances * indicators
        self._missed = backend.column_sums(self._wrong)

    def values(self) -> Array:
        """As a row."""
        xp = self._backend.xp
        far = xp.log(self._total) - self._backend.column_sums(self._indicators * self._lowered)
        return xp.where(self._missed < 0.5, -xp.log1p(-xp.minimum(self._missed, 0.5)), far)

    def derivatives(self) -> Array:
        return self._wrong - self._indicators * self._missed


@dataclass(frozen=True)
class Multinomial(_CoupledLoss):
    """``logsumexp(z) - z[b]``, for class numbers ``b`` from 0. ``z`` has a column for each."""

    coupling = "outputs"

    @property
    def curvature_bound(self) -> float:
        return 0.5

    def check_targets(self, b: Array) -> None:
        classes = np.unique(backend_of(b).to_host(b))
        if len(classes) < 2:
            raise ValueError("b has only one class. Pass two or more for Multinomial.")
        if (wrong := classes != np.arange(len(classes))).any():
            raise ValueError(
                f"b must hold the class numbers 0, 1, ... with no gap for Multinomial; it has "
                f"{classes[wrong][0]:g} where {wrong.argmax()} should come. "
                "Pass numpy.unique(b, return_inverse=True)[1]."
            )

    @staticmethod
    def _indicators(backend: Backend, b: Array, classes: int) -> Array:
        return backend.floats(backend.asarray(b) == backend.asarray(np.arange(classes)[:, None]))

    def _softmax(self, z: Array, b: Array) -> Softmax:
        backend = backend_of(z)
        return Softmax(backend, z.T, self._indicators(backend, b, z.shape[1]))

    def value(self, z: Array, b: Array) -> Array:
        return self._softmax(z, b).values()[0, :]

    def derivative(self, z: Array, b: Array) -> Array:
        return self._softmax(z, b).derivatives().T


@dataclass(frozen=True)
class Cox(_CoupledLoss):
    """The negative log partial likelihood of Cox's proportional hazards.

    ``b`` has two columns: the time, and 1 for an event or 0 for a censored row. ``ties`` is
    ``"efron"`` or ``"breslow"``. ``value`` gives each row's share of the sum.
    """

    ties: str = "efron"

    rounding_unit = 1.0
    coupling = "rows"

    def __post_init__(self) -> None:
        if self.ties not in ("efron", "breslow"):
            raise ValueError(f'ties must be "efron" or "breslow", not {self.ties!r}.')

    def check_targets(self, b: Array) -> None:
        xp, times, events = namespace(b), b[:, 0], b[:, 1]
        if not xp.all((events == 0) | (events == 1)):
            raise ValueError(
                "The targets' second column must be 1 for an event and 0 for a censored row. "
                "Put the times first, and recode the events."
            )
        if xp.any(times < 0):
            raise ValueError(
                "A survival time is negative. Count times from the start of follow-up."
            )

    def _order(self, backend: Backend, b: Array) -> TimeOrder:
        times, events = backend.to_host(b).T
        return TimeOrder(backend, times, events, self.ties == "efron")

    def _risks(self, z: Array, b: Array) -> RiskSets:
        backend = backend_of(z)
        return RiskSets(Events(self._order(backend, b), backend.full(z.shape[0], 1.0)), z)

    def value(self, z: Array, b: Array) -> Array:
        return self._risks(z, b).values()

    def derivative(self, z: Array, b: Array) -> Array:
        return self._risks(z, b).derivatives()
