"""The rows of a linear model: their targets, weights and offsets, and the loss that they share.

This class serves every elementwise loss. A family that couples outputs or rows subclasses it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Self

import numpy as np

from .._backend import Array, Backend, fused
from .._cached import cached_property
from . import _intercept
from ._row_losses import RowLosses

if TYPE_CHECKING:
    from ._base import Loss


@dataclass(eq=False)
class Samples:
    """``weights`` is a vector, or one float for all rows.

    For a batch of problems, the targets or the weights may have a row for each. With several
    ``outputs``, the vectors run through all rows for one output after another.
    """

    backend: Backend
    loss: Loss
    targets: Array
    weights: Array
    has_zeros: bool
    offset: Array | None = None
    outputs: int = 1

    _operands = "backend", "loss", "targets", "weights", "has_zeros"

    @property
    def elementwise(self) -> bool:
        return self.loss.coupling is None

    def at(self, z: Array) -> RowLosses:
        return RowLosses(self, z)

    def reweighed(self, weights: Array) -> Samples:
        """With one float for all rows, or a weight for each that serves all its outputs."""
        if isinstance(weights, float):
            return replace(self, weights=weights, has_zeros=False)
        xp = self.backend.xp
        repeated = weights if self.outputs == 1 else xp.concat([weights] * self.outputs, axis=-1)
        return replace(self, weights=repeated, has_zeros=bool(xp.any(weights == 0)))

    def by_output(self, z: Array) -> Array:
        return self.backend.xp.reshape(z, (*z.shape[:-1], self.outputs, -1))

    def output(self, k: int) -> Samples:
        if self.outputs == 1:
            return self
        return replace(self._mapped(self.backend, lambda a: self.by_output(a)[k, :]), outputs=1)

    def per_row(self, intercepts: Array) -> Array:
        """What intercepts add to the predictions. With several outputs they are the last axis."""
        if self.outputs == 1 or isinstance(intercepts, float):
            return intercepts
        xp, rows = self.backend.xp, self.targets.shape[-1] // self.outputs
        column = self.backend.asarray(intercepts)[..., None]
        table = xp.broadcast_to(column, (*intercepts.shape, rows))
        return xp.reshape(table, (*intercepts.shape[:-1], -1))

    def output_sums(self, v: Array) -> Array:
        """The adjoint of ``per_row``, with an entry on the last axis for each output."""
        if self.outputs == 1:
            return self.backend.sum(v)[..., None]
        return self.backend.sum(self.by_output(v))

    def reported(self, intercepts: Array) -> Array:
        """Where several fit alike, those that users are given."""
        return intercepts

    def best_intercept(self, z: Array) -> Array:
        """For one problem: a float, or a host vector for several outputs."""
        if self.outputs == 1 or not self.elementwise:
            return _intercept.minimise(self, z)[0]
        table = self.by_output(z)
        return np.array([self.output(k).best_intercept(table[k, :]) for k in range(self.outputs)])

    @cached_property
    def weight_vector(self) -> Array:
        if isinstance(self.weights, float):
            return self.backend.full(self.targets.shape[-1], self.weights)
        return self.weights

    @cached_property
    def weight_roots(self) -> Array:
        return self.backend.xp.sqrt(self.backend.xp.maximum(self.weights, self.backend.tiny))

    def formula(self, z: Array, name: str) -> Array:
        """The loss's method of that name, weighted."""
        if not self.is_large(z):
            return self._formula(z, name)
        whole = self.backend.xp.empty_like(z)
        for tile, part in self.tiles(z):
            whole[tile] = part._formula(z[tile], name)
        return whole

    def is_large(self, z: Array) -> bool:
        """Whether a batch is best taken in ``tiles``."""
        return z.ndim == 2 and 0 < 4 * self.backend.costs.cached_entries < z.shape[0] * z.shape[1]

    def tiles(self, z: Array, most: int = 0) -> Iterator[tuple[tuple[slice, slice], Samples]]:
        """Parts of a batch, each with its samples.

        They have at ``most`` so many entries: by default, what keeps temporaries in the cache.
        """
        most = most or self.backend.costs.cached_entries
        count, m = z.shape
        height, width = max(most // m, 1), most if self.elementwise else m
        for first, start in itertools.product(range(0, count, height), range(0, m, width)):
            tile = slice(first, first + height), slice(start, start + width)
            yield tile, self._mapped(self.backend, partial(_tile_of, tile))

    def all_formulas(self, z: Array) -> list[Array] | None:
        """One long problem's weighted values and two derivatives, if they share work."""
        together = self.loss._together
        most = self.backend.costs.cached_entries // 2  # Three formulas have more temporaries.
        if together is None or z.ndim > 1 or not 0 < most < z.shape[0]:
            return None
        whole = [self.backend.xp.empty_like(z) for _ in range(3)]
        for (_, rows), part in self.tiles(z[None, :], most):
            for found, values in zip(whole, together(z[rows], part.targets), strict=True):
                found[rows] = part.weighted(values)
        return whole

    @fused
    def _formula(self, z: Array, name: str) -> Array:
        formula, xp = getattr(self.loss, name), self.backend.xp
        if self.loss._broadcasts or z.ndim == 1:
            return self.weighted(formula(z, self.targets))
        flat = (xp.reshape(part, (-1,)) for part in xp.broadcast_arrays(z, self.targets))
        return self.weighted(xp.reshape(formula(*flat), z.shape))

    def weighted(self, values: Array) -> Array:
        """A row of no weight gives zero, even where its value has overflowed."""
        backend, products = self.backend, self.weights * values
        # Where looking costs no sync, it is ten times cheaper than the mask.
        if not self.has_zeros or (backend.costs.free_syncs and math.isfinite(products.sum())):
            return products
        return backend.xp.where(self.weights > 0, products, 0.0)

    def shifted(self, z: Array) -> Array:
        return z if self.offset is None else z + self.offset

    def _mapped(self, backend: Backend, change: Callable[[Array], Array], axes: int = 1) -> Self:
        """With ``change`` applied to each array of at least that many ``axes``."""
        targets, weights, offset = (
            change(part) if getattr(part, "ndim", 0) >= axes else part
            for part in (self.targets, self.weights, self.offset)
        )
        mapped = replace(self, backend=backend, targets=targets, weights=weights, offset=offset)
        if targets is self.targets and "recession" in vars(self):  # It may have cost a search.
            mapped.recession = self.recession
        return mapped

    def subset(self, rows: Array) -> Samples:
        return self._mapped(self.backend, lambda part: self.backend.take(part, rows))

    def of(self, problems: Array | int | slice) -> Samples:
        """The samples of one problem of a batch, or of several."""
        if isinstance(problems, int | slice):
            return self._mapped(self.backend, lambda part: part[problems, :], 2)
        return self._mapped(self.backend, lambda part: self.backend.take(part, problems), 2)

    def to(self, backend: Backend) -> Self:
        return self._mapped(backend, backend.asarray)

    def for_path_solver(self, columns: Array) -> tuple[Samples, Array]:
        """These samples and some ``columns`` (as rows), in the form that is cheapest to evaluate.

        That may reorder the rows, lose some last digits, and reuse the memory of ``columns``.
        """
        return self, columns

    def least_value(self) -> Array:
        """A lower bound on the sum of the losses."""
        return self.backend.sum(self.weighted(self.loss.saturated(self.targets)))

    def takes_any_rows(self) -> bool:
        """Whether the formulas work on any rows, as a user's with data for each row do not."""
        if self.loss._broadcasts:
            return True
        b = self.backend.xp.reshape(self.targets, (-1,))[:1]
        formulas = self.loss.value, self.loss.derivative, self.loss.second_derivative
        try:
            with self.backend.running():
                return all(formula(0 * b, b).shape == (1,) for formula in formulas)
        except Exception:
            return False

    def constant_curvature(self) -> float | None:
        """The second derivative, if it is the same wherever predictions are likely to lie.

        For a user's loss that is a guess, which may shape a step but never certify one.
        """
        if self.loss._broadcasts or self.loss.is_quadratic:
            return 1.0 if self.loss.is_quadratic else None
        xp, seen = self.backend.xp, set[float]()
        b = xp.reshape(self.targets, (-1,))
        for z in (0 * b, b, 0 * b + xp.min(b), 0 * b + xp.max(b)):
            try:
                found = self.loss.second_derivative(z, b)
            except Exception:  # A loss may refuse predictions that no fit would reach.
                return None
            seen.update(self.backend.fetch(xp.min(found), xp.max(found)))
            if len(seen) > 1:
                return None
        return curvature if 0 < (curvature := seen.pop()) < math.inf else None

    @cached_property
    def recession(self) -> Array | None:
        return self.loss.recession(self.targets) if self.takes_any_rows() else None

    @property
    def may_diverge(self) -> bool:
        """Whether the loss can fall for ever, so that there may be no minimiser."""
        return not self.elementwise or self.recession is not None

    def is_one_sided(self) -> bool:
        """Whether some output's loss falls for ever along its intercept. It ``may_diverge``."""
        floats, stack = self.backend.floats, self.backend.xp.stack
        opposing = stack([self.weighted(floats(self.recession != sign)) for sign in (1, -1)])
        return bool(self.backend.count(self.output_sums(opposing) == 0))

    def median(self, values: Array) -> float:
        xp, take = self.backend.xp, self.backend.take
        order = xp.argsort(values, stable=False)
        passed = xp.cumulative_sum(take(self.weight_vector, order))
        # The slack keeps rounding from choosing between two middle values.
        middle = self.backend.count(passed < passed[-1] * (0.5 - 1e-6))
        return float(values[int(order[middle])])


def _tile_of(tile: tuple[slice, slice], part: Array) -> Array:
    return part[tile[-part.ndim :]]
