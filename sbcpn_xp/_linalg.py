"""What the single and the batched Newton methods share: conjugate gradients, and damping.

Both solve ``(Q + shift) p = rhs``. ``Q`` is the Hessian, or for a loss with flat or concave parts
a blend of the Hessian and the IRLS matrix. The shift is Levenberg and Marquardt's.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ._backend import Array, Backend, fused, namespace
from ._backend.base import Map

# The blend after the first step that was cut short: enough to give flat rows some curvature.
FIRST_BLEND = 0.05


def least_shift(eps: float) -> float:
    """The fixed shift, relative to the diagonal, that keeps a singular system solvable.

    It clears the rounding of a Gram matrix, and changes steps only past a condition of 1e10.
    """
    return max(1e-10, 30 * eps)


def adapted_blend(blend: Any, misled: Any) -> Any:
    """The IRLS matrix's next weight in ``Q``, for a float or for a host array of them.

    As with Marquardt's damping, it grows where the model ``misled`` the last step, and else
    decays a little more slowly, so that it does not cycle between two values.
    """
    return np.where(misled, np.clip(4 * blend, FIRST_BLEND, 1.0), 0.3 * blend)


class CGIterate(NamedTuple):
    """Scalars stay on the device. For a batch they are columns."""

    solution: Array
    residual: Array
    # r' M r for the preconditioner M: now, before this iteration, and at the start.
    size: Array
    previous_size: Array
    start_size: Array
    # The direction d just searched, and d' Q d.
    direction: Array
    curvature: Array


def conjugate_gradients(
    backend: Backend, product: Map, precondition: Map, rhs: Array, fraction: Array = None
) -> Iterator[CGIterate]:
    """The endless iterates of preconditioned CG from zero, for a vector or for a batch's rows.

    Nothing here syncs: the caller decides when to test and when to stop. A system takes no step
    along a direction without positive curvature, nor once its ``size`` is down to ``fraction``
    of its ``start_size``.
    """

    def dot(u: Array, v: Array) -> Array:
        return backend.dot(u, v) if rhs.ndim == 1 else backend.dot(u, v)[:, None]

    solution, residual = backend.xp.zeros_like(rhs), rhs
    direction = precondition(residual)
    size = start = dot(residual, direction)
    target = None if fraction is None else fraction * start
    while True:
        image = product(direction)
        curvature = dot(direction, image)
        solution, residual = _advanced(
            solution, residual, direction, image, size, curvature, target
        )
        scaled = precondition(residual)
        previous, size = size, dot(residual, scaled)
        yield CGIterate(solution, residual, size, previous, start, direction, curvature)
        direction = _conjugate(scaled, direction, size, previous, backend.tiny)


@fused
def _advanced(
    p: Array, r: Array, d: Array, image: Array, size: Array, curvature: Array, target: Array
) -> tuple[Array, Array]:
    moves = curvature > 0 if target is None else (curvature > 0) & (size > target)
    alpha = namespace(p).where(moves, size / curvature, 0.0)
    return p + alpha * d, r - alpha * image


@fused
def _conjugate(scaled: Array, direction: Array, size: Array, previous: Array, tiny: float) -> Array:
    return scaled + (size / (previous + tiny)) * direction
