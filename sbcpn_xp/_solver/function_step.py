"""Newton's step for a user's function, under a penalty with no kink: a test, and a way to move.

A small gradient proves little in a curved valley, so the step ``d = -H^-1 gradient`` must be small
in each coordinate too. For few coordinates ``H`` is at hand, and the default method takes

    d = -(H + eta S^-2)^-1 gradient,

with the least ``eta >= 0`` that makes the model convex and keeps ``||d / S||`` within a trust
radius, as in Moré and Sorensen's method. ``S`` holds the coordinates' sizes, so no parameter
leaps by many times its size into a region where the function is flat.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._backend import HostArray
from .._cached import cached_property
from .._model.ray import Ray
from .._model.subproblem import NegativeCurvature
from .._point.iterate import Iterate
from .._run import Run
from .._smooth.function import FunctionSmooth
from .newton_step import SMALL_STEP, FaceStep

# Each costs one of the user's gradients. Differences have too few digits for more to help.
_MOST_CG_ITERATIONS = 200
# Each quarters the radius, so these take it below rounding.
_MOST_TRIALS = 30


@dataclass
class _Region:
    # At first no coordinate may move by more than its own size.
    radius: float = 1.0


class FunctionStep(FaceStep):
    def __init__(self, iterate: Iterate, run: Run) -> None:
        super().__init__(iterate, run)
        assert isinstance(iterate.smooth, FunctionSmooth)
        self._smooth, self._matrix = iterate.smooth, iterate.smooth.matrix()
        self._eps, self._extent = self._smooth.callables.eps, self._smooth.extent()

    @property
    def is_direct(self) -> bool:
        return self._matrix is not None

    @property
    def cost(self) -> float:
        return 0.0

    def is_small(self) -> bool:
        tol, face = self._iterate.tolerance.tol, self._face
        sizes = self._host(self._smooth.coordinate_sizes())[face]
        if self.is_direct:
            return bool((np.abs(self._by_eigenvectors()) <= SMALL_STEP * tol * sizes).all())
        # CG's estimate is rough, so it gets more room, and must be borne out by the objective.
        sizes = np.maximum(sizes, 0.1 * self._extent / self._units[face])
        return (
            bool((np.abs(self._by_products) <= SMALL_STEP * tol * sizes).all())
            or self._gains_nothing()
        )

    @cached_property
    def ray(self) -> Ray:
        return self._within_region() if self.is_direct else self._ray_along(self._by_products)

    @cached_property
    def _noise(self) -> float:
        """The gradient's rounding, in units of the norms.

        Residuals add the root of the value. That is capped, since on a plateau it dwarfs all else.
        """
        residuals = min(math.sqrt(abs(self._smooth.value())), 1e3 * self._extent)
        return 4 * self._eps * (self._extent + residuals)

    @cached_property
    def _face_matrix(self) -> HostArray:
        assert self._matrix is not None
        return np.asarray((self._matrix + np.diag(self._ridges))[np.ix_(self._face, self._face)])

    def _by_eigenvectors(self) -> HostArray:
        """Newton's step, without the directions in which the gradient is only rounding."""
        norms = np.hypot(self._units, np.sqrt(self._ridges))[self._face]
        values, vectors = np.linalg.eigh(np.nan_to_num(self._face_matrix / norms / norms[:, None]))
        parts = (self._gradient / norms) @ vectors
        parts = np.where(np.abs(parts) > self._noise, parts, 0.0)
        step: HostArray = -(vectors @ (parts / np.maximum(np.abs(values), self._eps))) / norms
        return step

    @cached_property
    def _by_products(self) -> HostArray:
        face, tol = self._face, self._iterate.tolerance.tol
        # Forward differences resolve no curvature below this.
        least = 10 * math.sqrt(self._eps)
        squares, ridges = self._units[face] ** 2, self._ridges[face]
        # A residual this small can hide no large step.
        target = max(least * tol * self._extent, math.sqrt(len(face)) * self._noise) ** 2
        shift = least * squares + ridges
        try:
            return self._by_cg(shift, squares + ridges, target, _MOST_CG_ITERATIONS)
        except NegativeCurvature:  # A saddle point is stationary too.
            return 0 * self._gradient

    def _within_region(self) -> Ray:
        region, sizes = self._run.state(_Region), self._region_sizes()
        values, vectors = np.linalg.eigh(np.nan_to_num(self._face_matrix * sizes * sizes[:, None]))
        parts = (self._gradient * sizes) @ vectors
        radius, first = region.radius, None
        for _ in range(_MOST_TRIALS):
            step = -parts / _shifted(values, parts, radius)
            ray, length = self._ray_along(sizes * (vectors @ step)), float(np.linalg.norm(step))
            first = first or ray
            linear, quadratic = float(parts @ step), float(step @ (values * step)) / 2
            if not (ray.slope < 0 and linear + quadratic < 0):
                return ray
            if -ray.slope <= 2 * ray.noise < -first.slope / 30:
                break  # No step gains what it should. The line search will tell why.
            # The usual rules, on the ratio of the decrease to the model's, which a bound may cut.
            ratio = ray.change(1.0) / ((linear + quadratic) * min(ray.slope / linear, 1.0))
            if ratio > 0.75:
                radius = max(radius, 2 * length)
            elif not ratio > 0.25:
                radius = length / 4
            if ratio > 0.1:
                region.radius = radius
                return ray
        return first or ray

    def _region_sizes(self) -> HostArray:
        """Each coordinate's size; near zero, the less of its start and its typical length."""
        start, lengths = np.abs(self._host(self._smooth.start)), self._host(self._smooth.lengths)
        least = np.where(start > 0, np.minimum(start, lengths), lengths)
        sizes: HostArray = np.maximum(np.abs(self._x), least)[self._face]
        return sizes


def _shifted(values: HostArray, parts: HostArray, radius: float) -> HostArray:
    """``values + eta``, for the least ``eta`` with ``||parts / (values + eta)|| <= radius``."""
    # Each part alone gives a lower bound, from which Newton's method on 1 / norm rises to eta.
    shifted = values - min(values.min(initial=0.0), 0.0) + np.finfo(float).tiny
    shifted = shifted + (np.abs(parts) / radius - shifted).max(initial=0.0)
    for _ in range(_MOST_TRIALS):
        step = parts / shifted
        length = np.linalg.norm(step)
        if not length > 1.01 * radius:
            break
        shifted = shifted + (length / radius - 1) * length**2 / (step @ (step / shifted))
    return np.asarray(shifted)
