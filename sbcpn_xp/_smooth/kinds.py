"""From a linear model's arguments to its kind of samples, and from those to its smooth term."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from .. import _checks
from .._backend import Array, Backend
from ..losses import Cox, Loss, Multinomial
from ..losses._samples import Samples
from ..operators._base import Matrix
from .classes import ClassSamples
from .linear import LinearSmooth
from .outputs import OutputsSmooth
from .survival import SurvivalSamples, SurvivalSmooth


def checked_targets(backend: Backend, loss: Loss, b: Array, rows: int) -> Array:
    """A copy of ``b``: a vector, or a matrix of two or more columns."""
    is_table = len(b.shape) == 2 and b.shape[1] > 1
    if isinstance(loss, Cox) and not (is_table and b.shape[1] == 2):
        raise ValueError(
            f"b has shape {tuple(b.shape)}; for Cox pass two columns: times, and 1 for an event."
        )
    if is_table and isinstance(loss, Multinomial):
        raise ValueError("b must be a vector of class numbers for Multinomial. Pass b.argmax(1).")
    b = _checks.table("b", b, rows, b.shape[1] if is_table else None, "row of A", backend)
    loss.check_targets(b if isinstance(loss, Cox) else backend.xp.reshape(b, (-1,)))
    return backend.copy(b)


def samples_of(
    backend: Backend, loss: Loss, b: Array, weights: Any, offset: Any, mean: bool
) -> Samples:
    m, xp = b.shape[0], backend.xp
    weights, unit = _checked_weights(backend, weights, m, mean)
    if isinstance(loss, Cox):
        order = loss._order(backend, b)
        samples: Samples = SurvivalSamples(
            backend, loss, b[:, 1], 1.0, False, order=order, unit=unit
        )
        if not backend.count(weights * samples.targets):
            raise ValueError("There is no event of positive weight. Mark events by 1, not by 0.")
    elif isinstance(loss, Multinomial):
        classes = int(xp.max(b)) + 1
        targets = xp.reshape(loss._indicators(backend, b, classes), (-1,))
        samples = ClassSamples(backend, loss, targets, 1.0, False, outputs=classes)
    else:
        outputs = 1 if b.ndim == 1 else b.shape[1]
        targets = b if b.ndim == 1 else xp.reshape(b.T, (-1,))
        samples = Samples(backend, loss, targets, 1.0, False, outputs=outputs)
    if offset is not None:
        samples = replace(samples, offset=_checked_offset(backend, offset, m, samples.outputs))
    return samples.reweighed(weights)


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
    if samples.outputs > 1:
        return OutputsSmooth(matrix, samples, norms, intercept, origin)
    kind = SurvivalSmooth if isinstance(samples, SurvivalSamples) else LinearSmooth
    return kind(matrix, samples, norms, intercept, origin)
