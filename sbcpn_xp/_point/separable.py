"""The parts of ``f`` that need no data."""

from __future__ import annotations

from .._backend import Array
from .._terms.base import Term
from .._terms.concave import Concave
from .._terms.groups import Block


class Separable:
    """The parts of ``f`` that are sums over coordinates: a ridge, and a penalty's concave part."""

    def __init__(self, ridge: float, concave: Concave | None) -> None:
        self.ridge, self.concave = ridge, concave

    def __bool__(self) -> bool:
        return bool(self.ridge or self.concave)

    def restrict(self, block: Block) -> Separable:
        return Separable(self.ridge, self.concave.mapped(block.take)) if self.concave else self

    def add_gradient(self, gradient: Array, x: Array) -> Array:
        gradient = gradient + self.ridge * x if self.ridge else gradient
        return gradient + self.concave.derivative(x) if self.concave else gradient

    def value_with(self, term: Term, x: Array) -> Array:
        """These parts and the convex penalty together."""
        total = self.concave.folded_value(x) if self.concave else term.value(x)
        return total + 0.5 * self.ridge * term.backend.dot(x, x) if self.ridge else total

    def change(self, term: Term, x: Array, y: Array) -> Array:
        total = 0.5 * self.ridge * term.backend.dot(y - x, y + x) if self.ridge else 0.0
        return total + self.concave.change(x, y) if self.concave else total
