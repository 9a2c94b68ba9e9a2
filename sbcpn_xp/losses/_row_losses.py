"""The weighted loss ``sum_i w_i loss(z_i, b_i)`` of some ``Samples``, at given predictions ``z``.

This class serves every elementwise loss. A family that couples outputs or rows subclasses it.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from .._backend import Array, HostArray, fused, namespace
from .._cached import cached_property
from . import _dense_hessian
from ._margins import Margins

if TYPE_CHECKING:
    from ._base import Loss
    from ._samples import Samples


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
        backend, xp = self.samples.backend, self.samples.backend.xp
        excess = xp.abs(self.derivative_sums)
        sizes = self.samples.output_sums(xp.abs(self.derivatives))
        return backend.max(2 * excess / (sizes + excess + backend.tiny))[..., None]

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
            unweighted = _unweighted(derivatives, weights, backend.tiny)
            return xp.sqrt(backend.dot(derivatives, unweighted))
        squares = backend.full(derivatives.shape[0])
        for tile, part in self.samples.tiles(derivatives):
            own = derivatives[tile]
            squares[tile[0]] += backend.dot(own, _unweighted(own, part.weights, backend.tiny))
        return xp.sqrt(squares)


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
