"""When a loss that is set to the data's scale may fit float32 data in float32.

A residual is off by about ``eps * (|y| + sum_j |a_j x_j|)``, and the loss tells residuals apart
within its scale. So no target may be far larger than that scale, and no column than its spread.
The scale itself is always found in float64, on a copy that is then dropped.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

import numpy as np

from .._backend.memory import within_memory
from ..operators._base import StoredMatrix
from ..operators._device_view import is_streamed_to
from ..operators._host_view import HostView
from ._inputs import LEAST_SINGLE_TOLERANCE
from ._scales import standard_deviations
from ._task import Task

_Task = TypeVar("_Task", bound=Task)

# Within this ratio, float32's rounding is under its default tolerance of 1e-4.
_LARGEST_RATIO = 800.0
# The squares of sizes from 1 over this up to this are safely within float32's range.
_LARGEST_SIZE = 1e12


def in_double(task: _Task) -> _Task:
    """The same task in float64. A device makes its own copy, if it has the room."""
    if task.backend.precision == "float64":
        return task
    backend = task.backend.with_precision("float64")
    if isinstance(task.data, HostView):
        data: StoredMatrix = HostView(placed := task.placed.placed(backend))
    elif is_streamed_to(backend, data := task.data.astype(float)):
        placed = data.placed(backend := within_memory(backend))
    else:
        placed = data if task.data is task.placed else task.placed.placed(backend)
    scales = standard_deviations(placed, task.row_weights)
    return replace(task, data=data, placed=placed, backend=backend, column_scales=scales)


def is_sound_in_single(task: Task, scale: float, tol: float | None) -> bool:
    """For a loss that tells residuals apart within ``scale``."""
    varies = task.column_scales > 0
    sizes, spreads = np.sqrt(task.column_squares[varies]), task.column_scales[varies]
    largest = max(np.abs(task.targets).max(), np.abs(task.offsets).max())
    return bool(
        (tol is None or tol >= LEAST_SINGLE_TOLERANCE)
        and largest <= _LARGEST_RATIO * scale
        and (sizes <= _LARGEST_RATIO * spreads).all()
        and (np.abs(np.log(np.append(spreads, scale))) < np.log(_LARGEST_SIZE)).all()
    )


def in_own_precision(scaled: _Task, given: Task, scale: float, tol: float | None) -> _Task:
    """``scaled``, made from ``in_double(given)``, on the given matrix if that is sound."""
    if given.backend.precision == "float64" or not is_sound_in_single(scaled, scale, tol):
        return scaled
    return replace(scaled, data=given.data, placed=given.placed, backend=given.backend)
