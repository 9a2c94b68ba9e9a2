"""The paths of all folds and of the whole data, with their held-out losses."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from threadpoolctl import threadpool_limits

from .._backend import HostArray
from .._backend.threads import thread_count
from .._path import ProblemBatch, Solutions
from .._progress import Bar
from .._solver import setup
from ..penalties import Penalty
from ._held_out import folds_of
from ._robust import OUTLYING
from ._task import Task

# Held-out losses need far less accuracy than coefficients do.
_FOLD_TOLERANCE = 1e-3
_PATH_TOLERANCES = {"float64": 1e-5, "float32": 1e-3}
# Threads pay once a product with the matrix takes this many array calls' time: with less, they
# mostly wait for the interpreter.
_THREADED_CALLS = 300
# The share of its inliers that a robust fit keeps near, if it has not let go of them.
_HELD = 0.8

# From a fold's rows, and a model's coefficients, intercepts and scores on them, to a score.
Scorer = Callable[[HostArray, HostArray, HostArray, HostArray], float]


class _Paths:
    """A path for each row of ``weights`` and each of the task's problems, in that order."""

    def __init__(
        self,
        task: Task,
        penalty: Penalty,
        weights: HostArray | None,
        options: setup.Options,
        pilot_fit: Callable[[float], HostArray],
    ) -> None:
        self._task, self._pilot_fit, self._holding = task, pilot_fit, set[int]()
        self._weights = task.shares[None, :] if weights is None else weights
        count = task.problems
        targets = None if count == 1 else np.tile(task.targets, (len(self._weights), 1))
        if weights is not None:
            weights = weights / weights.sum(axis=1, keepdims=True)
            weights = weights if task.counted is None else weights * task.counted
            weights = weights.repeat(count, axis=0)
        with task.backend.running():
            problem = task.problem(penalty)
            self.batch = ProblemBatch(
                problem, task.backend, options, 0.0, targets=targets, weights=weights
            )

    def solve(self, alphas: HostArray, stack: range) -> Iterator[Solutions]:
        """Robust fits start from the pilot fit until all hold on to their inliers.

        Under a large ``alpha`` a bounded loss lets go of them, and its path would stay at zero.
        """
        done = 0
        while self._task.needs_pilot and stack.start not in self._holding and done < len(alphas):
            start = self._task.for_solver(self._pilot_fit(float(alphas[done])))
            self.batch.restart(stack, start.ravel())
            found = list(self.batch.solve(alphas[done : done + 1], stack))
            if all(self._hold(solutions) for solutions in found):
                self._holding.add(stack.start)
            yield from _moved(found, done)
            done += 1
        yield from _moved(self.batch.solve(alphas[done:], stack), done)

    def _hold(self, found: Solutions) -> bool:
        task = self._task
        assert task.scale is not None
        z = task.backend.to_host(found.predictions).reshape(-1, *task.targets.shape)
        near = (np.abs(z - task.trusted_targets) <= OUTLYING * task.scale).mean(axis=1)
        shares = self._weights[found.problems] * task.inliers
        return bool((np.vecdot(shares, near) >= _HELD * shares.sum(axis=1)).all())


def _moved(found: Iterable[Solutions], places: int) -> Iterator[Solutions]:
    for solutions in found:
        solutions.positions = solutions.positions + places
        yield solutions


class Folds:
    """``extend`` goes on along the paths. The arrays' first axis is for the ``alphas`` so far."""

    def __init__(
        self,
        task: Task,
        penalty: Penalty,
        splits: list[tuple[Any, Any]],
        tol: float | None,
        max_iter: int | None,
        scorer: Scorer | None,
    ) -> None:
        self._task, self._scorer, (m, n) = task, scorer, task.data.shape
        self._held_out = folds_of(task, splits)
        fitting = [fold.fitting for fold in self._held_out]
        self.shares = np.array([fold.shares.sum() for fold in self._held_out])

        def options(default: float) -> setup.Options:
            return setup.checked_options(
                None, default if tol is None else tol, None, max_iter, None, 0, None
            )

        # By alpha, the starts of a nonconvex robust loss. The grid may know some already.
        pilot_fits = self.pilot_fits = dict[float, HostArray]()

        def pilot_fit(alpha: float) -> HostArray:
            if alpha not in pilot_fits:
                pilot_fits[alpha] = task.pilot_fit(penalty._with_lam(alpha))
            return pilot_fits[alpha]

        tight = options(_PATH_TOLERANCES[task.backend.precision])
        self._whole = _Paths(task, penalty, None, tight, pilot_fit)
        # On a cluster the fit on all rows goes in step with the folds, to share their round trips.
        self._in_step = task.data.is_remote
        weights = np.array(fitting + [task.shares] * self._in_step)
        loose = tight if self._in_step else options(_FOLD_TOLERANCE)
        self._folds = _Paths(task, penalty, weights, loose, pilot_fit)
        models, folds = len(task.targets), len(fitting)
        self.alphas, self.failures = np.empty(0), 0
        self.path = np.empty((0, models, n), task.backend.precision)
        self.intercepts = np.empty((0, models))
        # By alpha, fold and problem: the held-out loss; and without its worst row, which is named.
        self._losses, self._trimmed = np.empty((2, 0, folds, task.problems))
        self._worst_rows = np.empty((0, folds, task.problems), int)
        self.scores = np.empty((0, folds))
        # The predictions of the fits on all rows, at the last alpha.
        self.last_predictions = np.empty((models, m))

    @property
    def losses(self) -> HostArray:
        return _over_models(self._losses)

    @property
    def trimmed_losses(self) -> HostArray:
        return _over_models(self._trimmed)

    def worst_row(self, place: int) -> int:
        excess = np.nan_to_num(self._losses[place] - self._trimmed[place], nan=np.inf)
        return int(self._worst_rows[place].flat[excess.argmax()])

    def lambda_max(self) -> float:
        with self._task.backend.running():
            return self._whole.batch.lambda_max()

    def extend(self, alphas: HostArray, n_jobs: int | None, bar: Bar) -> None:
        first, self.alphas = len(self.alphas), np.concatenate([self.alphas, alphas])
        for name in ("path", "intercepts", "_losses", "_trimmed", "_worst_rows", "scores"):
            known = getattr(self, name)
            blank = np.zeros((len(alphas), *known.shape[1:]), known.dtype)
            setattr(self, name, np.concatenate([known, blank]))
        jobs = [
            partial(self._whole_stack, alphas, first, stack)
            for stack in self._whole.batch.batches
            if not self._in_step
        ]
        pending: dict[tuple[int, int], dict[int, tuple[HostArray, ...]]] = {}
        jobs += [
            partial(self._fold_stack, alphas, first, stack, bar, pending)
            for stack in self._folds.batch.batches
        ]
        threads = min(self._threads(n_jobs), len(jobs))
        with contextlib.ExitStack() as context:
            if threads > 1:
                context.enter_context(threadpool_limits(max(thread_count() // threads, 1), "blas"))
                counts = Parallel(threads, require="sharedmem")(delayed(job)() for job in jobs)
            else:
                counts = [job() for job in jobs]
        self.failures += sum(counts)

    def _threads(self, n_jobs: int | None) -> int:
        backend = self._task.backend
        if not backend.costs.free_syncs or self._task.data.is_remote:
            return 1
        if n_jobs is not None:
            return int(effective_n_jobs(n_jobs))
        is_dear = self._task.matrix.product_cost > _THREADED_CALLS * backend.costs.call
        return thread_count() if is_dear else 1

    def _whole_stack(self, alphas: HostArray, first: int, stack: range) -> int:
        with self._task.backend.running():
            for found in self._whole.solve(alphas, stack):
                self._record_whole(found, found.problems, first)
        return 0

    def _record_whole(self, found: Solutions, problems: HostArray, first: int) -> None:
        """``problems`` has the task's problem for each solution, and is negative for a fold's."""
        task, backend, own = self._task, self._task.backend, problems >= 0
        rows, places = problems[:, None] + np.arange(task.outputs), first + found.positions
        x, intercepts = task.on_host(found.coefficients(), found.intercepts)
        at = places[own, None], rows[own]
        self.path[at], self.intercepts[at] = x[own], intercepts[own]
        if (last := own & (places == len(self.alphas) - 1)).any():
            z = backend.take(found.predictions, backend.index(last.nonzero()[0]))
            self.last_predictions[rows[last]] = backend.to_host(z).reshape(*rows[last].shape, -1)

    def _fold_stack(
        self, alphas: HostArray, first: int, stack: range, bar: Bar, pending: dict[Any, Any]
    ) -> int:
        """The number of solves that failed."""
        backend, failures = self._task.backend, 0
        with backend.running():
            for found in self._folds.solve(alphas, stack):
                # A fold may lack a rare class, which leaves its intercept unbounded.
                failures += found.status not in ("converged", "unbounded")
                self._record(found, first, pending)
                problems = found.problems - len(self._held_out) * self._task.problems
                if self._in_step:
                    self._record_whole(found, problems, first)
                bar.advance(int(np.count_nonzero(problems < 0)))
        return failures

    def _record(self, found: Solutions, first: int, pending: dict[Any, Any]) -> None:
        task = self._task
        assert found.predictions is not None
        members, starts = np.unique(found.problems, return_index=True)
        length = len(found.problems) // len(members)
        points = task.on_host(found.coefficients(), found.intercepts) if self._scorer else None
        for member, start in zip(members.tolist(), starts.tolist(), strict=True):
            (fold, problem), rows = divmod(member, task.problems), slice(start, start + length)
            if fold == len(self._held_out):
                break
            held_out, z = self._held_out[fold], found.predictions[rows, :]
            values, at = held_out.losses(z, problem), (first + found.positions[rows], fold, problem)
            worst = np.nan_to_num(values, nan=np.inf).argmax(axis=1)
            self._losses[at], self._worst_rows[at] = values.sum(axis=1), held_out.rows[worst]
            values[np.arange(length), worst] = 0
            self._trimmed[at] = values.sum(axis=1)
            if points:
                models = points[0][rows] * task.factors, points[1][rows], held_out.predictions(z)
                for place, *model in zip(at[0].tolist(), *models, strict=True):
                    self._score(place, fold, problem, model, pending)

    def _score(
        self, place: int, fold: int, problem: int, model: list[HostArray], pending: dict[Any, Any]
    ) -> None:
        """A scorer needs all of a fold's problems, which may be in different stacks."""
        assert self._scorer is not None
        parts = pending.setdefault((place, fold), {})
        parts[problem] = model
        if len(parts) == self._task.problems:
            together = (np.concatenate(p) for p in zip(*map(parts.get, sorted(parts)), strict=True))
            self.scores[place, fold] = self._scorer(self._held_out[fold].rows, *together)
            pending.pop((place, fold), None)


def _over_models(losses: HostArray) -> HostArray:
    total: HostArray = np.nan_to_num(losses.sum(axis=2), nan=np.inf, posinf=np.inf)
    return total
