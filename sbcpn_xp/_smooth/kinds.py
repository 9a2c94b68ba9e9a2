"""From a linear model's arguments to its samples, and from those to its smooth term."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

from .. import _checks
from .._backend import Array, Backend, backend_of
from ..losses import Loss
from ..losses._samples import Samples
from ..operators._base import Matrix
from .linear import LinearSmooth
from .modulus import ModulusSamples, ModulusSmooth
from .outputs import OutputsSmooth


def checked_targets(backend: Backend, loss: Loss, b: Array, rows: int) -> Array:
    """A copy of ``b``: a vector, or a matrix of two or more columns."""
    if loss._compares_targets:  # They stay where they are, with all their digits.
        backend = backend_of(b)
    columns = b.shape[1] if len(b.shape) == 2 and b.shape[1] > 1 else None
    b = _checks.table("b", b, rows, columns, "row of A", backend)
    loss.check_targets(b)
    if text := loss._inconsistency(b):
        warnings.warn(text, stacklevel=4)
    return backend.copy(b)


def samples_of(
    backend: Backend, loss: Loss, b: Array, weights: Any, offset: Any, mean: bool
) -> Samples:
    samples = loss._samples(backend, b, *_checked_weights(backend, weights, b.shape[0], mean))
    if offset is None:
        return samples
    return replace(samples, offset=_checked_offset(backend, offset, b.shape[0], samples.outputs))


def _checked_weights(backend: Backend, weights: Any, m: int, mean: bool) -> tuple[Array, float]:
    """The rows' factors in the objective, and the user's weights over those."""
    if weights is None:
        return (1 / m, float(m)) if mean else (1.0, 1.0)
    weights = _checks.vector("weights", weights, m, "row of A", backend)
    least, most = backend.fetch(backend.min(weights), backend.max(weights))
    if least < 0 or most == 0:
        raise ValueError("weights must not be negative, nor all zero. Pass weights >= 0.")
    if not mean:
        return backend.copy(weights), 1.0
    total = backend.xp.sum(weights / most)
    return weights / most / total, most * float(total)


def _checked_offset(backend: Backend, offset: Any, m: int, outputs: int) -> Array:
    offset = _checks.real_array("offset", offset)
    if outputs == 1 or tuple(offset.shape) in ((m,), (m, 1)):
        return backend.xp.concat(
            [_checks.vector("offset", offset, m, "row of A", backend)] * outputs
        )
    table = _checks.table("offset", offset, m, outputs, "row of A", backend)
    return backend.copy(backend.xp.reshape(table.T, (-1,)))


def linear_smooth(
    matrix: Matrix, samples: Samples, norms: Array, intercept: bool, origin: Array
) -> LinearSmooth:
    if isinstance(samples, ModulusSamples):
        return ModulusSmooth(matrix, samples, norms, intercept, origin)
    kind = OutputsSmooth if samples.outputs > 1 else LinearSmooth
    return kind(matrix, samples, norms, intercept, origin)
