"""The rows of a linear model, and their weighted loss ``sum_i w_i loss(z_i, b_i)`` at given ``z``.

These classes serve every elementwise loss. A family that couples outputs or rows subclasses both.
"""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Self

import numpy as np

from .._backend import Array, Backend, HostArray, fused, namespace
from .._cached import cached_property
from . import _dense_hessian, _intercept
from ._margins import Margins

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
        table = xp.broadcast_to(
            self.backend.asarray(intercepts)[..., None], (*intercepts.shape, rows)
        )
        return xp.reshape(table, (*intercepts.shape[:-1], -1))

    def output_sums(self, v: Array) -> Array:
        """The adjoint of ``per_row``, with an entry on the last axis for each output."""
        return (
            self.backend.sum(v)[..., None]
            if self.outputs == 1
            else self.backend.sum(self.by_output(v))
        )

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

    def tiles(self, z: Array) -> Iterator[tuple[tuple[slice, slice], Samples]]:
        """Parts of a batch whose temporaries stay in the host's cache, each with its samples."""
        most, (count, m) = self.backend.costs.cached_entries, z.shape
        height, width = max(most // m, 1), most if self.elementwise else m
        for first, start in itertools.product(range(0, count, height), range(0, m, width)):
            tile = slice(first, first + height), slice(start, start + width)
            yield tile, self._mapped(self.backend, partial(_tile_of, tile))

    def all_formulas(self, z: Array) -> list[Array] | None:
        """One long problem's weighted values and two derivatives, if they share work."""
        most, together = self.backend.costs.cached_entries // 2, self.loss._together
        if together is None or z.ndim > 1 or not 0 < most < z.shape[0]:
            return None
        whole = [self.backend.xp.empty_like(z) for _ in range(3)]
        for start in range(0, z.shape[0], most):
            rows = slice(start, start + most)
            part = self._mapped(self.backend, operator.itemgetter(rows))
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


class RowLosses:
    """The weighted loss and its derivatives at the predictions ``z``, each computed once."""

    def __init__(self, samples: Samples, z: Array) -> None:
        self.samples, self.z = samples, z

    @cached_property
    def _all(self) -> list[Array] | None:
        return self.samples.all_formulas(self.z)

    @cached_property
    def values(self) -> Array:
        return self._all[0] if self._all else self.samples.formula(self.z, "value")

    @cached_property
    def derivatives(self) -> Array:
        if self._tiled:
            return self._tiled[0]
        return self._all[1] if self._all else self.samples.formula(self.z, "derivative")

    @cached_property
    def _tiled(self) -> tuple[Array, Array, Array] | None:
        """A large batch's derivatives; and their norms and sums, taken while they are in cache."""
        samples, backend, z = self.samples, self.samples.backend, self.z
        is_plain = type(self) is RowLosses and samples.outputs == 1 and not samples.has_zeros
        if not (is_plain and samples.loss._broadcasts and samples.is_large(z)):
            return None
        whole, (squares, sums) = backend.xp.empty_like(z), backend.full((2, z.shape[0]))
        for tile, part in samples.tiles(z):
            unweighted = samples.loss.derivative(z[tile], part.targets)
            whole[tile] = weighted = part.weights * unweighted
            squares[tile[0]] += backend.dot(weighted, unweighted)
            sums[tile[0]] += backend.sum(weighted)
        return whole, backend.xp.sqrt(squares), sums[:, None]

    @cached_property
    def derivative_sums(self) -> Array:
        """The intercepts' gradient."""
        return self._tiled[2] if self._tiled else self.samples.output_sums(self.derivatives)

    @cached_property
    def curvatures(self) -> Array:
        samples = self.samples
        if samples.loss.is_quadratic:
            return samples.weight_vector
        return self._all[2] if self._all else samples.formula(self.z, "second_derivative")

    @cached_property
    def safe_curvatures(self) -> Array:
        return self.samples.formula(self.z, "_safe_curvature")

    def blended_curvatures(self, blend: Array) -> Array:
        """From the second derivatives, at 0, to the safe curvatures, at 1."""
        weights = self.samples.loss._blend_weights(self.z, self.samples.targets, blend)
        return _blended(self.curvatures, self.safe_curvatures, weights)

    # The Hessian in z is diag(gram_weights) - B' B, where B is zero for an elementwise loss.

    @property
    def gram_weights(self) -> Array:
        return self.curvatures

    @property
    def output_coupling(self) -> Array | None:
        """Where a row's outputs are coupled: its one row of ``B``, as a column of this table."""
        return None

    def row_coupling(self, columns: Array) -> Array | None:
        """Where the rows are coupled: about ``columns B'``, for columns that are rows here."""
        return None

    def hessian_product(self, v: Array) -> Array:
        return self.curvatures * v

    def dense_hessian(
        self, columns: Array, outputs: Array = None, blend: float = 0.0, chosen: Array = None
    ) -> Array:
        """For a model of a step. Each coordinate has a row of ``columns``, or one ``chosen`` row.

        Any ``blend`` makes it safer: nearer to a matrix above the Hessian, and semidefinite.
        """
        samples, backend, weights = self.samples, self.samples.backend, self.gram_weights
        chosen = np.arange(columns.shape[0]) if chosen is None else chosen
        if blend and samples.elementwise:
            weights = backend.xp.maximum(self.blended_curvatures(blend), 0.0)
        if outputs is not None:
            coupling = self.output_coupling
            coupling = None if coupling is None else (1 - blend) ** 0.5 * coupling
            parts = chosen, backend.to_host(outputs), samples.by_output(weights), coupling
            return _dense_hessian.of_outputs(backend, columns, *parts)
        rows = backend.take(columns, backend.index(chosen))
        if (factor := self.row_coupling(rows)) is None:
            return (rows * weights) @ rows.T
        # A product with its own transpose takes half the flops.
        rows *= backend.xp.sqrt(backend.xp.maximum(weights, 0.0))
        return rows @ rows.T - (1 - blend) * (factor @ factor.T)

    def scores(self, columns: Array) -> Array:
        """For one output: each row's part of minus the gradient, for each row of ``columns``."""
        return -self.derivatives * columns

    def intercept_hessian(self, shift: float = 0.0) -> HostArray:
        """That of several outputs' intercepts, plus ``shift``."""
        backend, table = self.samples.backend, self.output_coupling
        matrix = np.diag(backend.to_host(self.samples.output_sums(self.gram_weights)) + shift)
        return matrix if table is None else matrix - backend.to_host(table @ table.T)

    def intercept_steps(self, gradients: Array) -> Array:
        """Newton's steps for a batch's intercepts alone."""
        curvatures = self.samples.output_sums(self.curvatures)
        return self.samples.backend.xp.where(curvatures > 0, -gradients / curvatures, 0.0)

    def damped_intercept_step(self, *scalars: Array) -> tuple[Array, Array, list[float]]:
        """One problem's intercept's gradient and a step of bounded length, both on the host.

        The ``scalars`` are fetched with them, which spares a device a sync.
        """
        backend, is_quadratic = self.samples.backend, self.samples.loss.is_quadratic
        parts = self.derivatives, self.curvatures, *([] if is_quadratic else [self.safe_curvatures])
        fetched = backend.fetch(*scalars, *map(backend.sum, parts))
        gradient, curvature, *safe = fetched[len(scalars) :]
        # At most a hundred times the safe step, which a few halvings can undo.
        curvature = max(curvature, 0.01 * sum(safe))
        return gradient, -gradient / curvature if curvature > 0 else 0.0, fetched[: len(scalars)]

    def balancing(self) -> Array:
        """The largest fraction by which a derivative must shrink for each output's to sum to 0."""
        backend, sums, xp = self.samples.backend, self.samples.output_sums, self.samples.backend.xp
        excess = xp.abs(sums(self.derivatives))
        fractions = 2 * excess / (sums(xp.abs(self.derivatives)) + excess + backend.tiny)
        return backend.max(fractions)[..., None]

    def _on_host(self, *parts: Array) -> HostArray:
        backend = self.samples.backend
        return backend.to_host(backend.xp.stack(parts)).astype(float)

    def margins(self) -> Margins:
        """Each prediction against zero, in its direction of recession. It ``may_diverge``."""
        samples = self.samples
        signs, weights, derivatives = self._on_host(
            samples.recession, samples.weight_vector, self.derivatives
        )
        rows = np.flatnonzero(weights > 0)
        rises = signs[rows] > 0
        multipliers = np.abs(derivatives[rows]) / np.sqrt(weights[rows])
        high, low = np.where(rises, rows, -1), np.where(rises, -1, rows)
        return Margins(high, low, signs[rows] == 0, multipliers)

    def value(self) -> float:
        return float(self.samples.backend.sum(self.values))

    def norms(self, *errors: Array) -> list[float]:
        """The derivatives' norm; and how far each of these errors in ``z`` can move it."""
        backend, weights = self.samples.backend, self.samples.weights
        weighted = self.derivatives, *(self.curvatures * error for error in errors)
        # Each is sqrt(sum(w * v**2)) from w * v, safe from overflow and underflow.
        if isinstance(weights, float):
            return [norm / math.sqrt(weights) for norm in backend.norms(*weighted)]
        return backend.norms(*(v / self.samples.weight_roots for v in weighted))

    @cached_property
    def derivative_norms(self) -> Array:
        return self._tiled[1] if self._tiled else self.stacked_norms(self.derivatives)

    def stacked_norms(self, derivatives: Array) -> Array:
        """Their norm for each row of a batch. Overflow gives infinity, and underflow zero."""
        backend, weights, xp = self.samples.backend, self.samples.weights, self.samples.backend.xp
        if isinstance(weights, float):
            return xp.sqrt(backend.dot(derivatives, derivatives) / weights)
        if not self.samples.is_large(derivatives):
            return xp.sqrt(
                backend.dot(derivatives, _unweighted(derivatives, weights, backend.tiny))
            )
        squares = backend.full(derivatives.shape[0])
        for tile, part in self.samples.tiles(derivatives):
            own = derivatives[tile]
            squares[tile[0]] += backend.dot(own, _unweighted(own, part.weights, backend.tiny))
        return xp.sqrt(squares)


def _tile_of(tile: tuple[slice, slice], part: Array) -> Array:
    return part[tile[-part.ndim :]]


@fused
def _unweighted(values: Array, weights: Array, tiny: float) -> Array:
    return values / (weights + tiny)


@fused
def _blended(start: Array, end: Array, weights: Array) -> Array:
    return start + weights * (end - start)


def model_curvatures(loss: Loss, derivatives: Array, z: Array, b: Array, blend: float) -> Array:
    """Unweighted, from known ``derivatives``. Any ``blend`` also drops negative curvature."""
    curvatures = loss._curvature_given(derivatives, z, b)
    if not blend:
        return curvatures
    blended = _blended(curvatures, loss._safe_curvature(z, b), loss._blend_weights(z, b, blend))
    return namespace(z).maximum(blended, 0.0)
