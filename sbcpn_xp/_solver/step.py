"""Lines 3 to 6 of Algorithm 1, on a block that the sampler drew in line 2."""

from __future__ import annotations

import math

from .._local.iterate import Local
from .._local.memory import Memory
from .._local.ray import Ray
from .._local.subproblem import Choice, NegativeCurvature, Subproblem
from .._method import Method

_MOST_SHIFTS = 60


class LineSearchFailed(Exception):
    pass


def step(local: Local, method: Method, memory: Memory) -> float:
    """Move the iterate on this block. Returns the step size: 0 if nothing could be gained."""
    if local.stationarity.is_exact():
        return 0.0
    # Line 3: choose Q_k and eta_k. Algorithms 2 and 3 add a Lipschitz constant to eta_k.
    choice = method.curvature._choose(local, memory)
    memory.step_size = 0.0
    for model in method.step._models(choice, local, memory, method.curvature._vanishes):
        # Lines 4 and 5: minimise q inexactly, which gives the direction d_k.
        ray = _direction(local, model, method, memory)
        if ray is None:
            return 0.0
        # Line 6: find alpha_k, and step to x + alpha_k d_k.
        alpha = method.step._step_size(ray, memory)
        if alpha is not None:
            memory.step_size, memory.bend = alpha, 1 - ray.change(alpha) / alpha / ray.slope
            ray.take(alpha)
            return alpha
    if ray is not None and -ray.slope > 30 * ray.noise:
        raise LineSearchFailed
    return 0.0


def _direction(local: Local, model: Choice, method: Method, memory: Memory) -> Ray | None:
    """A ray of descent. The shift is raised for as long as the model proves not convex."""
    for _ in range(_MOST_SHIFTS):
        try:
            subproblem = Subproblem(local, model, memory, method.subsolver.stop)
            ray = Ray(local, subproblem, method.subsolver.solve(subproblem))
            if -math.inf < ray.slope < 0:
                return ray
            if subproblem.convex or ray.squared_length == 0:
                return None
            lowest = 0.0
        except NegativeCurvature as found:
            lowest = found.lowest
        if memory.out_of_time():
            return None
        model = method.curvature._convexify(model, local, memory, lowest)
    return None
