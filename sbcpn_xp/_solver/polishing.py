"""Undamped Newton steps, which the default method takes where its own are too slow.

Algorithm 1's shift hides the directions of least curvature, and its inner solves square the
condition number. The steps of ``newton_step`` do neither, but cost a factorisation.
"""

from __future__ import annotations

from .._point.iterate import Iterate
from .._run import Run
from .._smooth.linear import LinearSmooth
from .newton_step import FaceStep
from .termination import Monitor, Termination, newton_step

# Newton's method converges in far fewer steps, or not at all.
_MOST_STEPS = 50
# A run that needs more KKT checks than these is ill conditioned. Where the loss may fall for ever,
# it may be diverging instead, so the first search for separation goes first.
_SLOW, _SLOW_IF_SEPARABLE = 8, 60


class Polishing:
    def __init__(self, run: Run, enabled: bool) -> None:
        self._run = run
        # The steps that the test on x may still ask for, and those for being slow. They are counted
        # apart, so that a slow approach cannot use up the steps that finish the run.
        self.steps_left = self._slow_steps_left = _MOST_STEPS if enabled else 0
        # The checks since a step was last taken for being slow.
        self._waited = 0

    def next_step(self, iterate: Iterate, termination: Termination) -> FaceStep | None:
        """After a check that did not end the run: the step to take in place of the method's."""
        if not self.steps_left:
            return None
        if iterate.smooth.is_small and not iterate.smooth.has_rows:
            # A small function's Hessian is at hand, so every step comes from its trust region.
            return termination.large_step or newton_step(iterate, self._run)
        if termination.large_step:
            self.steps_left -= 1
            return termination.large_step
        return self._step_if_slow(iterate, termination.monitor) if self._slow_steps_left else None

    def _step_if_slow(self, iterate: Iterate, monitor: Monitor) -> FaceStep | None:
        smooth = iterate.smooth
        may_diverge = isinstance(smooth, LinearSmooth) and smooth.samples.may_diverge
        is_slow = monitor.checks > (_SLOW_IF_SEPARABLE if may_diverge else _SLOW)
        if not (monitor.failures or is_slow):
            return None
        step = newton_step(iterate, self._run)
        if step is None or not step.is_direct:
            return None
        # A run that still progresses may just be finding its bounds. So it first spends the
        # step's cost on its own iterations, which at most doubles its time. It takes at least
        # one of those, since they pass many bounds at once, and this step may stop at the first.
        self._waited += 1
        if not (monitor.failures or monitor.idle > 1 or self._waited >= 1 + step.cost):
            return None
        self._waited = 0
        self._slow_steps_left -= 1
        return step
