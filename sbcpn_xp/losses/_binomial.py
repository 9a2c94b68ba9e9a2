"""The binomial loss, for shares of successes."""

from __future__ import annotations

from dataclasses import dataclass

from .._backend import Array, namespace
from . import _intercept
from ._base import StrictlyConvexLoss, refuse_rows


@dataclass(frozen=True)
class Binomial(StrictlyConvexLoss):
    """``log(1 + exp(z)) - b z``, for shares ``b`` from 0 to 1. The weights are the trials."""

    regression_name = "binomial"
    unit_dispersion = True
    curvature_bound = 0.25
    rounding_unit = 1.0
    _intercept_guesses = (_intercept.centring,)

    def value(self, z: Array, b: Array) -> Array:
        xp = namespace(z)
        return xp.log1p(xp.exp(-xp.abs(z))) + xp.maximum((1 - b) * z, -b * z)

    def derivative(self, z: Array, b: Array) -> Array:
        # As two terms, so that a share of 0 or 1 keeps its digits far out.
        xp = namespace(z)
        return (1 - b) / (1 + xp.exp(-z)) - b / (1 + xp.exp(z))

    def second_derivative(self, z: Array, b: Array) -> Array:
        xp = namespace(z)
        odds = xp.exp(-xp.abs(z))
        return odds / xp.square(1 + odds)

    def inverse_link(self, z: Array) -> Array:
        xp = namespace(z)
        return xp.exp(xp.minimum(z, 0.0)) / (1 + xp.exp(-xp.abs(z)))

    def saturated(self, b: Array) -> Array:
        xp = namespace(b)
        return -b * xp.log(xp.where(b > 0, b, 1.0)) - (1 - b) * xp.log1p(-xp.where(b < 1, b, 0.0))

    def recession(self, b: Array) -> Array:
        xp = namespace(b)
        return xp.astype(b == 1, b.dtype) - xp.astype(b == 0, b.dtype)

    def check_targets(self, b: Array) -> None:
        refuse_rows(
            (b < 0) | (b > 1),
            "The targets must be shares from 0 to 1 for Binomial",
            "Divide the successes by the trials, and pass the trials as the weights.",
        )
