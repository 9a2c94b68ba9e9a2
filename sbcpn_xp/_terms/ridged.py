"""A penalty on groups plus a ridge: ``g(x) + sum(l2 * x**2) / 2``, with ``l2`` even in each group.

``g`` is a sum of norms, so the prox is that of ``g`` divided by ``1 + step * l2``.
"""

from __future__ import annotations

from dataclasses import replace

from .._backend import Array, Backend, HostArray
from .base import Face, Jacobian, Term
from .groups import Block


class RidgedTerm(Term):
    has_ridge = True
    _operands = "_norms", "convexity"

    def __init__(self, norms: Term, l2: Array) -> None:
        super().__init__(norms.groups)
        self._norms, self.convexity, self.has_free_groups = norms, l2, norms.has_free_groups
        self.is_symmetric = norms.is_symmetric

    def restrict(self, block: Block) -> Term:
        return RidgedTerm(self._norms.restrict(block), block.take(self.convexity))

    def on_host(self, host: Backend) -> Term:
        return RidgedTerm(self._norms.on_host(host), *self.backend.to_hosts(self.convexity))

    def scaled(self, factors: Array) -> Term:
        return RidgedTerm(self._norms.scaled(factors), self.convexity * factors)

    @property
    def kinkless(self) -> Array:
        return self._norms.kinkless

    def radii(self) -> HostArray | None:
        return self._norms.radii()

    def value(self, x: Array) -> Array:
        return self._norms.value(x) + self.backend.dot(x, self.convexity * x) / 2

    def change(self, x: Array, y: Array) -> Array:
        return self._norms.change(x, y) + self.backend.dot(y - x, self.convexity * (y + x)) / 2

    def project(self, x: Array) -> Array:
        return self._norms.project(x)

    def prox(self, v: Array, step: Array) -> Array:
        return self._norms.prox(v, step) / (1 + step * self.convexity)

    def jacobian(self, v: Array, step: Array) -> Jacobian:
        plain, divisor = self._norms.jacobian(v, step), 1 + step * self.convexity
        return Jacobian(plain.diagonal / divisor, plain.vector / divisor**0.5, plain.groups)

    def violation(self, x: Array, gradient: Array, step: Array) -> Array:
        return self._norms.violation(x, gradient + self.convexity * x, step)

    def scores(self, x: Array, gradient: Array, step: Array) -> Array:
        return self._norms.scores(x, gradient, step)

    def face(self, x: Array, violation: Array, diagonal: Array) -> Face:
        face = self._norms.face(x, violation, diagonal + self.convexity)
        of_norms = face.curvature
        assert of_norms is not None
        return replace(face, curvature=lambda p: of_norms(p) + self.convexity * p)
