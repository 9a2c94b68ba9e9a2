"""Losses for counts and amounts, whose mean is ``exp(z)``."""

from __future__ import annotations

from dataclasses import dataclass

from .. import _checks
from .._backend import Array, namespace
from ._base import ConvexLoss


class _LogLinkLoss(ConvexLoss):
    is_strictly_convex = True
    _log_link = True


@dataclass(frozen=True)
class Poisson(_LogLinkLoss):
    """``exp(z) - b z``, for counts ``b >= 0``."""

    _open_ended = True

    def check_targets(self, b: Array) -> None:
        if namespace(b).any(b < 0):
            raise ValueError("b must not be negative for Poisson. Pass counts or rates.")

    def value(self, z: Array, b: Array) -> Array:
        return namespace(z).exp(z) - b * z

    def saturated(self, b: Array) -> Array:
        xp = namespace(b)
        return b - b * xp.log(xp.where(b > 0, b, 1.0))

    def derivative(self, z: Array, b: Array) -> Array:
        xp = namespace(z)
        # Near 0, exp would round away the digits of z that a count of 1 is fitted by.
        return xp.where(xp.abs(z) < 0.5, xp.expm1(z) + (1 - b), xp.exp(z) - b)

    def second_derivative(self, z: Array, b: Array) -> Array:
        return namespace(z).exp(z)

    def _safe_curvature(self, z: Array, b: Array) -> Array:
        xp = namespace(z)
        return xp.maximum(xp.exp(z), b)


@dataclass(frozen=True)
class Gamma(_LogLinkLoss):
    """``z + b exp(-z)``, for amounts ``b > 0``."""

    rounding_unit = 1.0

    def check_targets(self, b: Array) -> None:
        if namespace(b).any(b <= 0):
            raise ValueError(
                "The targets must be positive for Gamma. Drop the other rows, or use the Tweedie "
                "loss, which takes zeros."
            )

    def value(self, z: Array, b: Array) -> Array:
        return z + self.second_derivative(z, b)

    def saturated(self, b: Array) -> Array:
        return 1 + namespace(b).log(b)

    def derivative(self, z: Array, b: Array) -> Array:
        return 1 - self.second_derivative(z, b)

    def second_derivative(self, z: Array, b: Array) -> Array:
        return b * namespace(z).exp(-z)

    def _safe_curvature(self, z: Array, b: Array) -> Array:
        return namespace(z).maximum(self.second_derivative(z, b), 1.0)


@dataclass(frozen=True)
class Tweedie(_LogLinkLoss):
    """``exp((2-p) z) / (2-p) - b exp((1-p) z) / (1-p)``, for amounts ``b >= 0``.

    ``p`` is ``power``, between 1 (Poisson) and 2 (Gamma).
    """

    power: float

    _open_ended = True
    rounding_unit = 1.0

    def __post_init__(self) -> None:
        _checks.set_number(self, "power", above=1, below=2)

    def check_targets(self, b: Array) -> None:
        if namespace(b).any(b < 0):
            raise ValueError(
                "The targets must not be negative for Tweedie. Pass amounts of 0 or more."
            )

    def _parts(self, z: Array, b: Array) -> tuple[Array, Array]:
        xp = namespace(z)
        # A zero amount must stay zero however low z is.
        return xp.exp((2 - self.power) * z), b * xp.exp((1 - self.power) * xp.where(b > 0, z, 0.0))

    def value(self, z: Array, b: Array) -> Array:
        rising, falling = self._parts(z, b)
        return rising / (2 - self.power) + falling / (self.power - 1)

    def saturated(self, b: Array) -> Array:
        return b ** (2 - self.power) / ((2 - self.power) * (self.power - 1))

    def derivative(self, z: Array, b: Array) -> Array:
        rising, falling = self._parts(z, b)
        return rising - falling

    def second_derivative(self, z: Array, b: Array) -> Array:
        rising, falling = self._parts(z, b)
        return (2 - self.power) * rising + (self.power - 1) * falling

    def _safe_curvature(self, z: Array, b: Array) -> Array:
        return namespace(z).maximum(*self._parts(z, b))
