"""Losses for counts and amounts, whose mean is ``exp(z)``: Tweedie's family, with its two ends."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .. import _checks
from .._backend import Array, namespace
from .._cached import cached_property
from . import _intercept
from ._base import StrictlyConvexLoss, refuse_rows
from ._samples import Samples

# From this length on, the host mends the few entries that need it, and not all under a mask.
_LONG = 3000
# The ``|z|`` below which ``exp(z) - 1`` is taken by ``expm1``. At the first it would lose two bits.
# Mending costs by the entry, so it starts only at the second, where the loss is of four or five.
_NEAR_ZERO, _NEAR_ZERO_MENDED = 0.5, 0.05


class LogLinkLoss(StrictlyConvexLoss):
    """For targets ``b >= 0``. The loss of a zero falls for ever as its mean goes to zero."""

    _intercept_guesses: tuple[_intercept.Guess, ...] = (_intercept.log_ratio,)

    @property
    def _takes_zeros(self) -> bool:
        return True

    def inverse_link(self, z: Array) -> Array:
        return namespace(z).exp(z)

    def recession(self, b: Array) -> Array | None:
        return -namespace(b).astype(b == 0, b.dtype) if self._takes_zeros else None

    def check_targets(self, b: Array) -> None:
        if self._takes_zeros:
            rule = f"The targets b must not be negative for {type(self).__name__}"
            refuse_rows(b < 0, rule, "Pass counts, rates or amounts of 0 or more.")
        else:
            refuse_rows(
                b <= 0,
                f"The targets must be positive for {self!r}".removesuffix("()"),
                "Drop those rows, or use the Tweedie loss with a power below 2, which takes zeros.",
            )


def _mended(derivatives: Array, z: Array, b: Array) -> Array:
    """Poisson's on the host, with those near ``z = 0`` taken by ``expm1``."""
    derivatives, z, b = np.broadcast_arrays(derivatives, z, b)
    near = np.flatnonzero(np.abs(z) < _NEAR_ZERO_MENDED)
    derivatives.flat[near] = np.expm1(z.flat[near]) + (1 - b.flat[near])
    return derivatives


@dataclass(frozen=True)
class Poisson(LogLinkLoss):
    """``exp(z) - b z``, for counts ``b >= 0``."""

    regression_name = "poisson"
    unit_dispersion = True

    def value(self, z: Array, b: Array) -> Array:
        return namespace(z).exp(z) - b * z

    def derivative(self, z: Array, b: Array) -> Array:
        # Near 0, exp would round away the digits of z that a count of 1 is fitted by.
        if type(z) is not np.ndarray or z.size < _LONG:
            xp = namespace(z)
            return xp.where(xp.abs(z) < _NEAR_ZERO, xp.expm1(z) + (1 - b), xp.exp(z) - b)
        return _mended(np.exp(z) - b, z, b)

    def _together(self, z: Array, b: Array) -> tuple[Array, Array, Array]:
        means = np.exp(z)
        return means - b * z, _mended(means - b, z, b), means

    def second_derivative(self, z: Array, b: Array) -> Array:
        return namespace(z).exp(z)

    def saturated(self, b: Array) -> Array:
        xp = namespace(b)
        return b - b * xp.log(xp.where(b > 0, b, 1.0))

    def _safe_curvature(self, z: Array, b: Array) -> Array:
        xp = namespace(z)
        return xp.maximum(xp.exp(z), b)


@dataclass(frozen=True)
class Gamma(LogLinkLoss):
    """``z + b exp(-z)``, for amounts ``b > 0``."""

    regression_name = "gamma"
    rounding_unit = 1.0
    _takes_zeros = False
    _intercept_guesses = (lambda samples, z: _intercept.log_ratio(samples, z, 2.0),)

    def value(self, z: Array, b: Array) -> Array:
        return z + self.second_derivative(z, b)

    def derivative(self, z: Array, b: Array) -> Array:
        return 1 - self.second_derivative(z, b)

    def second_derivative(self, z: Array, b: Array) -> Array:
        return b * namespace(z).exp(-z)

    def _together(self, z: Array, b: Array) -> tuple[Array, Array, Array]:
        ratios = self.second_derivative(z, b)
        return z + ratios, 1 - ratios, ratios

    def saturated(self, b: Array) -> Array:
        return 1 + namespace(b).log(b)

    def information(self, z: Array, b: Array) -> Array:
        return namespace(z).ones_like(z)

    def _safe_curvature(self, z: Array, b: Array) -> Array:
        return namespace(z).maximum(self.second_derivative(z, b), 1.0)


_ENDS: dict[str, Poisson | Gamma] = {"poisson": Poisson(), "gamma": Gamma()}


def _exact_intercept(samples: Samples, z: Array) -> float:
    return _intercept.log_ratio(samples, z, vars(samples.loss)["power"])


@dataclass(frozen=True)
class Tweedie(LogLinkLoss):
    """``exp((2-p) z) / (2-p) - b exp((1-p) z) / (1-p)``, for a variance of ``mean**p``.

    ``p`` is ``power``, from 1 to 3. At 1 it is Poisson's loss, and at 2 Gamma's. Below 2 the
    targets may be zero. Above 2 it is not convex.
    """

    power: float

    regression_name = "tweedie"
    rounding_unit = 1.0
    _intercept_guesses = (_exact_intercept,)
    # A device's kernel may branch on a string, but not on a float.
    _operands = "power", "_end"

    def __post_init__(self) -> None:
        _checks.set_number(self, "power", at_least=1, at_most=3)

    @cached_property
    def _end(self) -> str | None:
        """The loss that stands in where the value's formula would divide by zero."""
        return {1.0: "poisson", 2.0: "gamma"}.get(self.power)

    @property
    def convex(self) -> bool:
        return self.power <= 2

    @property
    def _takes_zeros(self) -> bool:
        return self.power < 2

    def _terms(self, z: Array, b: Array) -> tuple[Array, Array]:
        """The derivative is the first less the second."""
        xp = namespace(z)
        first = xp.exp((2 - self.power) * z)
        # A zero amount must stay zero however low z is.
        second = b * xp.exp((1 - self.power) * (z * xp.astype(b > 0, z.dtype)))
        return first, second

    def value(self, z: Array, b: Array) -> Array:
        if self._end:
            return _ENDS[self._end].value(z, b)
        first, second = self._terms(z, b)
        return first / (2 - self.power) + second / (self.power - 1)

    def derivative(self, z: Array, b: Array) -> Array:
        first, second = self._terms(z, b)
        return first - second

    def second_derivative(self, z: Array, b: Array) -> Array:
        first, second = self._terms(z, b)
        return (2 - self.power) * first + (self.power - 1) * second

    def _together(self, z: Array, b: Array) -> tuple[Array, Array, Array]:
        if self._end:
            return _ENDS[self._end]._together(z, b)
        first, second = self._terms(z, b)
        up, down = 2 - self.power, self.power - 1
        return first * (1 / up) + second * (1 / down), first - second, up * first + down * second

    def saturated(self, b: Array) -> Array:
        if self._end:
            return _ENDS[self._end].saturated(b)
        return b ** (2 - self.power) / ((2 - self.power) * (self.power - 1))

    def information(self, z: Array, b: Array) -> Array:
        return namespace(z).exp((2 - self.power) * z)

    def _safe_curvature(self, z: Array, b: Array) -> Array:
        xp = namespace(z)
        return xp.maximum(xp.maximum(*self._terms(z, b)), self.second_derivative(z, b))
