"""Between a user's ``x``, which may be complex or shaped like an image, and the solver's."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypeVar

import array_api_compat
import numpy as np

from .. import _checks
from .._backend import Array, backend_of, is_complex, namespace
from .._pairs import from_pairs, to_pairs
from .._problem import LinearModel, Problem, SmoothFunction
from ..penalties import RowElasticNet, RowL2
from ..penalties._moduli import on_pairs
from .result import Result, State
from .setup import Options

_Point = TypeVar("_Point", Result, State)


class Boundary:
    """``problem`` and ``x0`` are those to solve: real, and flat but for several outputs."""

    def __init__(self, problem: Problem, x0: Any = None) -> None:
        _checks.instance("problem", problem, Problem, "Problem(model, penalty)")
        self.problem, self.x0, model = problem, x0, problem.smooth
        self._shape: tuple[int, ...] | None = None
        self._is_complex = self._has_intercept = False
        # For a function of JAX's arrays: the start, whose library the answer is to have.
        self._like: Array = None
        if isinstance(model, SmoothFunction) and array_api_compat.is_jax_array(x0):
            model = self._on_host(model)
        if isinstance(model, LinearModel) and model._shapes:
            self._flatten(model, model._shapes.domain)
        real = model._real if isinstance(model, LinearModel) else None
        if real and isinstance(model, LinearModel) and not model._has_complex_x:
            self.problem = Problem(real, problem.penalty)
        elif real or is_complex(x0):
            self._embed(model)

    def _on_host(self, function: SmoothFunction) -> SmoothFunction:
        """JAX compiles each operation for each new shape, so only the user's code runs in it."""
        self._like, self.x0 = self.x0, np.asarray(self.x0)

        def moved(call: Any) -> Any:
            return call and (lambda *vectors: call(*map(self._as_given, vectors)))

        parts = function.value, function.gradient, function.hessian_product
        function = SmoothFunction(function.n, *map(moved, parts))
        self.problem = Problem(function, self.problem.penalty)
        return function

    def _as_given(self, x: Array) -> Array:
        return namespace(self._like).asarray(x, device=array_api_compat.device(self._like))

    def _flatten(self, model: LinearModel, shape: tuple[int, ...]) -> None:
        if model._outputs > 1:
            return
        x0 = None if self.x0 is None else _checks.numeric_array("x0", self.x0)
        is_shaped = x0 is not None and tuple(x0.shape) == shape and shape[0] != model.n
        if is_shaped:
            with backend_of(x0).running():
                self.x0 = namespace(x0).reshape(x0, (-1,))
        self._shape = shape if is_shaped or model._has_shaped_data else None
        penalty = self.problem.penalty
        if self._shape and shape[0] != model.n and isinstance(penalty, RowL2 | RowElasticNet):
            raise ValueError(
                f"{type(penalty).__name__} joins outputs, not the rows of an image. For those, "
                f"use penalties.GroupL2(lam, {model.n // shape[0]})."
            )

    def _embed(self, model: LinearModel | SmoothFunction) -> None:
        self._is_complex = True
        self._has_intercept = isinstance(model, LinearModel) and model._intercept
        penalty = self.problem.penalty
        penalty = None if penalty is None else on_pairs(penalty, model.n, self._has_intercept)
        self.problem = Problem(model._on_pairs(), penalty)
        if self.x0 is None:
            return
        x0 = _checks.numeric_array("x0", self.x0)
        if not x0.ndim or x0.shape[0] != model.n:
            raise ValueError(
                f"x0 has shape {tuple(x0.shape)}; pass {model.n} values, one for each coordinate."
            )
        with backend_of(x0).running():
            xp = namespace(x0)
            self.x0 = to_pairs(
                xp.concat([x0, xp.zeros_like(x0[:1, ...])]) if self._has_intercept else x0
            )

    def watched(self, options: Options) -> Options:
        """With a callback that sees the user's ``x``."""
        if (callback := options.callback) is None:
            return options
        return replace(options, callback=lambda state: callback(self.restored(state)))

    def restored(self, point: _Point) -> _Point:
        if not (self._is_complex or self._shape or self._like is not None):
            return point
        x, intercept = point.x, point.intercept
        with backend_of(x).running():
            if self._is_complex:
                x, intercept = self._complex_parts(from_pairs(x), intercept)
            if self._shape:
                x = namespace(x).reshape(x, self._shape)
        return replace(point, x=x if self._like is None else self._as_given(x), intercept=intercept)

    def _complex_parts(self, z: Array, intercept: Array) -> tuple[Array, Array]:
        if not self._has_intercept:
            return z, intercept
        return z[:-1, ...], complex(z[-1]) if z.ndim == 1 else z[-1, :]
