"""Lines 3 to 6 of Algorithm 1, on a block that the sampler drew in line 2."""

from __future__ import annotations

import math

from .._method import Method
from .._model.ray import Ray
from .._model.subproblem import Choice, NegativeCurvature, Subproblem
from .._point.iterate import BlockView
from .._run import Effort, Report, Run

# Each at least doubles the shift, so these span more than float64's digits.
_MOST_SHIFTS = 60


class LineSearchFailed(Exception):
    pass


def step(view: BlockView, method: Method, run: Run, effort: Effort) -> Report:
    """Move the iterate on this block, if anything can be gained."""
    # Line 3: choose Q_k and eta_k. Algorithms 2 and 3 add a Lipschitz constant to eta_k.
    choice = _checked(method.curvature.choose(view, run), view)
    for model in method.step._models(choice, view, run, method.curvature._vanishes):
        # Lines 4 and 5: minimise q inexactly, which gives the direction d_k.
        ray = _direction(view, model, method, run, effort)
        if ray is None:
            break
        # Line 6: find alpha_k, and step to x + alpha_k d_k.
        alpha = method.step.step_size(ray, run)
        if alpha is not None:
            return Report(alpha, ray.take(alpha), effort)
    # A decrease near rounding may be out of any step's reach. A clear one must not be.
    if ray is not None and -ray.slope > 30 * ray.noise:
        raise LineSearchFailed
    return Report(0.0, math.nan, effort)


def undamped_step(ray: Ray, method: Method, run: Run, effort: Effort) -> float:
    """Line 6 alone, along Newton's undamped step. Returns the step size, or 0 for no step."""
    alpha = method.step.step_size(ray, run) if -math.inf < ray.slope < 0 else None
    if alpha is not None:
        report = Report(alpha, ray.take(alpha), effort)
        # A short step here is no fault of the curvature rule's model, so must not damp that.
        run.last = report if alpha == 1 else None
    return alpha or 0.0


def _checked(choice: object, view: BlockView) -> Choice:
    if not isinstance(choice, Choice):
        raise TypeError(f"A curvature rule must return a curvature.Choice; got {choice!r:.80}.")
    weights, rows = choice.row_weights, view.smooth.row_losses
    if weights is not None and (rows is None or getattr(weights, "shape", 0) != rows.z.shape):
        raise ValueError(
            "row_weights needs a LinearModel with an elementwise loss, "
            "and the shape of view.row_curvatures."
        )
    return choice


def _direction(
    view: BlockView, model: Choice, method: Method, run: Run, effort: Effort
) -> Ray | None:
    """A ray of descent. The shift is raised for as long as the model proves not convex."""
    for _ in range(_MOST_SHIFTS):
        try:
            subproblem = Subproblem(view, model, run, effort, method.subsolver.stop)
            ray = Ray(view, subproblem, method.subsolver.solve(subproblem))
            if -math.inf < ray.slope < 0:
                return ray
            if subproblem.convex or ray.squared_length == 0:
                return None
            lowest = 0.0
        except NegativeCurvature as found:
            lowest = found.lowest
        if run.out_of_time():
            return None
        model = method.curvature._convexify(model, view, run, lowest)
    return None
