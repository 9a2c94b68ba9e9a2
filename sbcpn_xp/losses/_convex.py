"""Convex losses of a residual or of a margin."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .. import _checks
from .._backend import Array, namespace
from . import _intercept
from ._base import ConvexLoss, StrictlyConvexLoss, refuse_rows


@dataclass(frozen=True)
class Squared(StrictlyConvexLoss):
    """``r**2 / 2``."""

    is_quadratic = True
    regression_name = "squared"
    _intercept_guesses = (_intercept.zero,)

    @property
    def curvature_bound(self) -> float:
        return 1.0

    def value(self, z: Array, b: Array) -> Array:
        r = z - b
        return 0.5 * r * r

    def derivative(self, z: Array, b: Array) -> Array:
        return z - b

    def second_derivative(self, z: Array, b: Array) -> Array:
        return namespace(z).ones_like(z)


class _MarginLoss(ConvexLoss):
    def check_targets(self, b: Array) -> None:
        refuse_rows(
            namespace(b).abs(b) != 1,
            f"b must hold the labels -1 and 1 for {type(self).__name__}",
            "For labels 0 and 1, pass 2 * b - 1.",
        )


@dataclass(frozen=True)
class Logistic(_MarginLoss, StrictlyConvexLoss):
    """``log(1 + exp(-b z))``, for labels -1 and 1."""

    _has_log_odds = True

    unit_dispersion = True
    _intercept_guesses = (_intercept.centring,)

    @property
    def curvature_bound(self) -> float:
        return 0.25

    def value(self, z: Array, b: Array) -> Array:
        xp = namespace(z)
        return xp.log1p(xp.exp(-xp.abs(z))) - xp.minimum(b * z, 0.0)

    def derivative(self, z: Array, b: Array) -> Array:
        return b / (-1 - namespace(z).exp(b * z))

    def second_derivative(self, z: Array, b: Array) -> Array:
        xp = namespace(z)
        odds = xp.exp(-xp.abs(z))
        return odds / xp.square(1 + odds)

    def recession(self, b: Array) -> Array:
        return b

    def _curvature_given(self, derivatives: Array, z: Array, b: Array) -> Array:
        return (-b - derivatives) * derivatives


@dataclass(frozen=True)
class SquaredHinge(_MarginLoss):
    """``max(0, 1 - b z)**2``, for labels -1 and 1."""

    @property
    def curvature_bound(self) -> float:
        return 2.0

    def value(self, z: Array, b: Array) -> Array:
        xp = namespace(z)
        return xp.square(xp.maximum(1 - b * z, 0.0))

    def derivative(self, z: Array, b: Array) -> Array:
        return -2 * b * namespace(z).maximum(1 - b * z, 0.0)

    def second_derivative(self, z: Array, b: Array) -> Array:
        return 2 * namespace(z).astype(b * z < 1, z.dtype)

    def _blend_weights(self, z: Array, b: Array, blend: Array) -> Array:
        # The rows just past the margin are those that cut steps short. Even weights would
        # either miss them or hold the far ones too, and steps would zigzag.
        return 1 / (1 + namespace(z).square((b * z - 1) / blend))


@dataclass(frozen=True)
class Quantile(ConvexLoss):
    """``level * u + width * log(1 + exp(-u / width))``, with ``u = b - z``.

    It is the pinball loss, smoothed, and exceeds that by at most ``width * log(2)``.
    """

    level: float
    width: float

    # Its derivative is bounded, and far rows have no curvature.
    is_robust = True
    _smooths_a_kink = True

    def __post_init__(self) -> None:
        _checks.set_number(self, "level", above=0, below=1)
        _checks.set_number(self, "width", above=0)

    @property
    def curvature_bound(self) -> float:
        return 0.25 / self.width

    def _pinball(self, z: Array, b: Array) -> Array:
        return namespace(z).maximum(self.level * (b - z), (1 - self.level) * (z - b))

    def _odds(self, z: Array, b: Array) -> Array:
        xp = namespace(z)
        return xp.exp(xp.abs(z - b) / -self.width)

    def value(self, z: Array, b: Array) -> Array:
        return self._pinball(z, b) + self.width * namespace(z).log1p(self._odds(z, b))

    def derivative(self, z: Array, b: Array) -> Array:
        return (0.5 - self.level) + 0.5 * namespace(z).tanh((z - b) / (2 * self.width))

    def second_derivative(self, z: Array, b: Array) -> Array:
        odds = self._odds(z, b)
        return odds / (self.width * namespace(z).square(1 + odds))

    def saturated(self, b: Array) -> Array:
        entropy = -self.level * math.log(self.level) - (1 - self.level) * math.log1p(-self.level)
        return 0 * b + self.width * entropy

    def _safe_curvature(self, z: Array, b: Array) -> Array:
        xp = namespace(z)
        return 0.5 / xp.maximum(xp.abs(z - b), 2 * self.width)
