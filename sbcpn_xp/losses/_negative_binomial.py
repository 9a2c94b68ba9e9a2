"""The negative binomial loss, for counts that vary more than Poisson's."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .. import _checks
from .._backend import Array, namespace
from .._cached import cached_property
from ._log_link import LogLinkLoss


@dataclass(frozen=True)
class NegativeBinomial(LogLinkLoss):
    """``log(1 + a mu) / a + b log(1 + 1 / (a mu))``, for counts ``b >= 0`` of mean ``mu = exp(z)``.

    ``a`` is ``dispersion``, and the variance is ``mu + a mu**2``. It is the logistic loss of ``b``
    successes and ``1 / a`` failures at the odds ``a mu``. As ``a`` falls it tends to ``Poisson``,
    up to a constant.
    """

    dispersion: float

    regression_name = "negative_binomial"
    unit_dispersion = True
    _operands = "dispersion", "_shift"

    def __post_init__(self) -> None:
        _checks.set_number(self, "dispersion", above=0)

    @cached_property
    def _shift(self) -> float:
        """What turns ``z`` into the logarithm of the odds."""
        return math.log(self.dispersion)

    @property
    def rounding_unit(self) -> float:
        return 1 + abs(self._shift)

    def value(self, z: Array, b: Array) -> Array:
        xp, logit, failures = namespace(z), z + self._shift, 1 / self.dispersion
        tail = xp.log1p(xp.exp(-xp.abs(logit)))
        return (b + failures) * tail + xp.maximum(failures * logit, -b * logit)

    def _terms(self, z: Array, b: Array) -> tuple[Array, Array]:
        """The derivative is the first less the second."""
        xp = namespace(z)
        return 1 / (self.dispersion + xp.exp(-z)), b / (1 + self.dispersion * xp.exp(z))

    def derivative(self, z: Array, b: Array) -> Array:
        first, second = self._terms(z, b)
        return first - second

    def second_derivative(self, z: Array, b: Array) -> Array:
        xp = namespace(z)
        odds = xp.exp(-xp.abs(z + self._shift))
        return (b + 1 / self.dispersion) * odds / xp.square(1 + odds)

    def saturated(self, b: Array) -> Array:
        xp, odds = namespace(b), self.dispersion * b
        return xp.log1p(odds) / self.dispersion + b * xp.log1p(1 / xp.where(b > 0, odds, 1.0))

    def information(self, z: Array, b: Array) -> Array:
        return self._terms(z, b)[0]

    def _safe_curvature(self, z: Array, b: Array) -> Array:
        return namespace(z).maximum(*self._terms(z, b))
