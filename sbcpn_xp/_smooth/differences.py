"""A user's function at one point, and its curvature from differences of its gradient.

Nothing here assumes that the coordinates have like units. Each has its own ``length``, a distance
that is typical of it, and its own ``norm``, the root of its curvature.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backend import Array, Backend, HostArray
from .._backend.base import Map
from .._backend.foreign import call_on
from .._cached import cached_property

# A step for differences is changed by this factor, this many times at most, until it suits.
_FACTOR, _MOST_TRIES = 100.0, 8
# The products in a round of equilibration, and the most rounds. Each halves the error's logarithm.
_PROBES, _MOST_ROUNDS = 4, 10


@dataclass
class Callables:
    backend: Backend
    n: int
    value: Callable[[Array], Any]
    gradient: Map
    hessian_product: Callable[[Array, Array], Array] | None
    # The precision that they work in, which may be less than the backend's.
    eps: float


class Point:
    """The function and its derivatives at ``x``, each computed once."""

    def __init__(self, callables: Callables, x: Array) -> None:
        self._callables, self.x, self._backend = callables, x, callables.backend

    @cached_property
    def value(self) -> float:
        try:
            result = call_on(self._backend, "value", self._callables.value, self.x, size=None)
        except OverflowError:
            return math.inf
        try:
            return float(result)
        except TypeError:
            raise TypeError(f"value must return one number; it returned {result!r:.80}.") from None

    @cached_property
    def gradient(self) -> Array:
        callables = self._callables
        return call_on(self._backend, "gradient", callables.gradient, self.x, size=callables.n)

    def is_finite(self) -> bool:
        xp = self._backend.xp
        return math.isfinite(self.value) and bool(xp.all(xp.isfinite(self.gradient)))

    def _gradient_near(self, step: Array) -> Array:
        try:
            return Point(self._callables, self.x + step).gradient
        except (ValueError, ArithmeticError):  # It may lie outside the function's domain.
            return math.nan * step

    def works_in_float32(self) -> bool:
        """Whether a generic point's gradient has about 24 bits, as JAX's has by default."""
        backend = self._backend
        step = math.pi * 1e-7 * backend.xp.where(self.x == 0, 1.0, self.x)
        fractions = np.frexp(backend.to_host(self._gradient_near(step)))[0]
        return bool((fractions * 2**24 % 1 == 0).all() and (fractions * 2**16 % 1 != 0).any())

    def hessian_product(self, v: Array, lengths: Array) -> Array:
        backend, given = self._backend, self._callables.hessian_product
        if given is not None:
            product = call_on(backend, "hessian_product", given, self.x, v, size=self._callables.n)
        else:
            # The root of epsilon balances a forward difference's rounding and its truncation.
            largest = backend.largest(v / lengths) + math.sqrt(backend.tiny)
            gap = math.sqrt(self._callables.eps) / largest
            product = (self._gradient_near(gap * v) - self.gradient) / gap
        # Where curvature is undefined, the shift and the line search stand in for it.
        return backend.xp.where(backend.xp.isfinite(product), product, 0.0)

    def hessian(self, lengths: HostArray) -> HostArray:
        """The whole matrix, on the host, with about two thirds of the gradient's digits."""
        backend, units = self._backend, np.eye(len(lengths))
        if self._callables.hessian_product is None:
            gradient = backend.to_host(self.gradient)
            rows = [self._column(gradient, *pair) for pair in zip(units, lengths, strict=True)]
        else:
            rows = [backend.to_host(self.hessian_product(backend.asarray(e), None)) for e in units]
        matrix = np.array(rows, dtype=float)
        return np.asarray((matrix + matrix.T) / 2)

    def _column(self, gradient: HostArray, unit: HostArray, length: float) -> HostArray:
        """By central differences, with a step that clears rounding but sees a straight line."""
        backend, eps, j = self._backend, self._callables.eps, int(unit.argmax())
        step, last_factor = eps ** (1 / 3) * length, 1.0
        least = 10 * math.sqrt(eps) * abs(float(self.x[j]))
        for _ in range(_MOST_TRIES):
            ahead, behind = (
                (backend.to_host(self._gradient_near(backend.asarray(h * unit))) - gradient) / h
                for h in (step, -step)
            )
            column = (ahead + behind) / 2
            if (step * np.abs(column) <= eps**0.75 * np.abs(gradient)).all():
                factor = _FACTOR
            elif step > least and not abs(ahead[j] - behind[j]) <= 0.02 * abs(column[j]):
                factor = 1 / _FACTOR
            else:
                break
            if factor * last_factor == 1:
                break
            step, last_factor = factor * step, factor
            if factor < 1 and np.isfinite(ahead).all() != np.isfinite(behind).all() and not least:
                break  # Zero is the edge of the domain.
        for found in column, ahead, behind:
            if np.isfinite(found).all():
                return np.asarray(found)
        return np.zeros_like(gradient)

    def first_norms(self) -> tuple[Array, Array]:
        """Rough norms and lengths for many coordinates, from the sizes of x and of the gradient."""
        backend, xp, eps = self._backend, self._backend.xp, self._callables.eps
        sizes, gradients = xp.abs(self.x), xp.abs(self.gradient)
        guesses = (
            xp.sqrt(gradients / sizes) if backend.count(sizes) == sizes.shape[0] else gradients
        )
        # Entries of a random vector differ by this much.
        norms = _evened(backend, guesses, 30.0)
        lengths = (float(backend.largest(norms * sizes)) or _median(backend, norms)) / norms
        # One common factor on the lengths, at which a change of the gradient shows, but is small.
        scaled = self.gradient / norms
        size, last_factor = float(backend.largest(scaled)), 1.0
        for _ in range(_MOST_TRIES if size else 0):
            moved = self._gradient_near(math.sqrt(eps) * lengths * scaled / size)
            change = float(backend.largest(moved / norms - scaled)) / size
            factor = _FACTOR if change < eps**0.75 else 1.0
            if not (change < eps**0.25 or backend.count(sizes)):
                factor = 1 / _FACTOR
            if factor == 1 or factor * last_factor == 1:
                break
            lengths, last_factor = factor * lengths, factor
        return norms, lengths

    def equilibrated(self, norms: Array, lengths: Array) -> Array:
        """Norms ``N`` for which the rows of ``H / (N N')`` have lengths near 1.

        This is Ruiz's scaling, with rows measured by random products as by Bradley and Murray.
        """
        backend, xp, rng = self._backend, self._backend.xp, np.random.default_rng(0)
        for _ in range(_MOST_ROUNDS):
            squares = xp.zeros_like(norms)
            for _ in range(_PROBES):
                v = backend.asarray(rng.standard_normal(norms.shape[0])) / norms
                squares = squares + (self.hessian_product(v, lengths) / norms) ** 2 / _PROBES
            if not backend.count(squares):
                break
            # Noise seldom takes a row's length beyond 9 times the median, or its root beyond 3.
            factors = _evened(backend, squares**0.25, 3.0)
            common = _median(backend, factors)
            norms, lengths = norms * factors, xp.maximum(lengths * common / factors, xp.abs(self.x))
            if float(backend.max(xp.maximum(factors / common, common / factors))) < 10:
                break
        return _evened(backend, norms, 3.0)


def _median(backend: Backend, sizes: Array) -> float:
    """That of the positive and finite ones among a few thousand, or else 1."""
    some = backend.to_host(sizes[:: 1 + sizes.shape[0] // 4000])
    some = some[(some > 0) & (some < np.inf)]
    return float(np.median(some)) if len(some) else 1.0


def _evened(backend: Backend, sizes: Array, noise: float) -> Array:
    """The median in place of all sizes within a factor ``noise`` of it, and of unusable ones."""
    median = _median(backend, sizes)
    is_apart = (sizes > noise * median) | (sizes < median / noise)
    return backend.xp.where(is_apart & (sizes > 0) & (sizes < math.inf), sizes, median)
