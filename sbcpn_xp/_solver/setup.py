"""From a user's arguments to checked options and a starting point."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._backend import Array, Backend, HostBackend, backend_named
from .._backend.memory import require_room
from .._method import Method
from .._optimality import Tolerance
from .._point.iterate import Iterate, NullModel
from .._point.separable import Separable
from .._problem import Problem
from .._smooth.base import Smooth
from .._smooth.linear import LinearSmooth
from .._terms.base import Term
from .restart import restart_if_lost
from .result import State

DEFAULT_METHOD = Method()


@dataclass(frozen=True)
class Options:
    method: Method
    tolerance: Tolerance
    max_iter: int | None
    max_time: float
    # Makes the sampler's generator, which is costly beside a small solve, when it is first needed.
    rng: Callable[[], np.random.Generator]
    callback: Callable[[State], Any] | None


def checked_options(
    method: Any, tol: Any, atol: Any, max_iter: Any, max_time: Any, seed: Any, callback: Any
) -> Options:
    method = DEFAULT_METHOD if method is None else method
    _checks.instance("method", method, Method, "Method() or methods.ipnm()")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one argument; got {callback!r:.80}.")
    tol = _checks.number("tol", tol, at_least=0, below=1)
    unlimited = max_time is None or max_time == math.inf
    seed = None if seed is None else _checks.integer("seed", seed, at_least=0)
    return Options(
        method,
        Tolerance(tol, None if atol is None else _checks.number("atol", atol, at_least=0)),
        None if max_iter is None else _checks.integer("max_iter", max_iter, at_least=0),
        math.inf if unlimited else _checks.number("max_time", max_time, at_least=0),
        functools.cache(lambda: np.random.default_rng(seed)),
        callback,
    )


def backends(problem: Any, name: Any, x0: Any) -> tuple[Backend, Backend]:
    """Where the problem's data is, and where to solve it."""
    _checks.instance("problem", problem, Problem, "Problem(model, penalty)")
    home, product_cost = problem.smooth._home(x0)
    return home, backend_named(name, home, product_cost)


def start(
    problem: Problem, home: Backend, backend: Backend, x0: Any, tolerance: Tolerance
) -> Iterate:
    """The problem on ``backend``, at ``x0`` or zero, projected into the penalty's domain."""
    n = problem.smooth._size
    if isinstance(backend, HostBackend):
        require_room((n,), backend.precision)
    term = problem._g._term(backend, n)
    origin, x = term.project(backend.full(n)), checked_start(x0, problem, home, backend)
    separable = Separable(problem.smooth._ridge, problem._g._concave(backend))
    return placed(problem.smooth._smooth(backend, origin), term, separable, origin, x, tolerance)


def checked_start(x0: Any, problem: Problem, home: Backend, backend: Backend) -> Array | None:
    if x0 is None:
        return None
    holder = backend if isinstance(home, HostBackend) else home
    n, outputs = problem.smooth.n, problem.smooth._outputs
    per = ("coordinate", None) if outputs == 1 else ("column of A", outputs)
    x = _checks.table("x0", x0, n, per[1], per[0], holder)
    return backend.xp.reshape(backend.asarray(x), (-1,))


def placed(
    smooth: Smooth,
    term: Term,
    separable: Separable,
    origin: Array,
    x0: Array | None,
    tolerance: Tolerance,
) -> Iterate:
    backend, x = smooth.backend, origin
    if x0 is not None:
        # Nothing but the penalty would ever move a coordinate that has no effect.
        x = term.project(backend.xp.where(smooth.sizes.norms > 0, x0, origin))
    null_intercept, null_value = smooth.intercept, smooth.value() if smooth.has_rows else math.nan
    is_away = not smooth.has_rows or backend.count(x) > 0
    if is_away:
        smooth.start_at(x)
    usable = math.isfinite(smooth.value())
    if usable:
        iterate = Iterate(smooth, term, separable, x, tolerance)
        if is_away and isinstance(smooth, LinearSmooth):
            iterate.null_model = NullModel(
                origin, null_intercept, null_value, smooth.prediction_norm
            )
            restart_if_lost(iterate)
        gradient = iterate.kkt().gradient
        usable = math.isfinite(iterate.objective + float(backend.largest(gradient)))
    if not usable:
        raise ValueError(
            "The objective or its gradient is not finite at the start. Pass an x0 where both "
            f"are, or rescale data that is too large for {backend.precision}."
        )
    return iterate
