"""The paths of all folds and of the whole data."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from threadpoolctl import threadpool_limits

from .._backend import Array, HostArray
from .._backend.threads import thread_count
from .._path import Solutions, batch_of
from .._progress import Bar
from .._solver import setup
from .._solver.driver import solve_silently
from ..penalties import Penalty
from ._held_out import MANY_ROWS, folds_of
from ._pilot import PilotPath
from ._record import Record, Scorer, resized
from ._robust import RobustTask
from ._row_space import in_row_space
from ._scales import medians
from ._splits import Splits
from ._task import Task

# Held-out losses need far less accuracy than coefficients do.
_FOLD_TOLERANCE = 1e-3
_PATH_TOLERANCES = {"float64": 1e-5, "float32": 1e-3}
# At the folds' tolerance, objectives that differ by less than this share are the same minimum's.
_SAME_OBJECTIVE = 1e-5
# A row is far if its loss is this many times the median. Gaussian noise gives next to none.
_FAR = 20.0
# The memory that a thread takes for each row.
_THREAD_BYTES = 128


class _Paths:
    """A path for each row of ``weights`` and each of the task's problems, in that order.

    The rows belong to the fits from number ``first`` on. ``None`` stands for the task's own.
    """

    def __init__(
        self,
        task: Task,
        penalty: Penalty,
        weights: Iterable[HostArray] | None,
        first: int,
        options: setup.Options,
        pilot: PilotPath | None,
    ) -> None:
        self.first, self._pilot, self._holding = first, pilot, set[int]()
        repeats, task, count = task.repeats, task.merged, task.problems
        fitted = None
        if weights is not None:
            merged = weights if repeats is None else map(repeats.summed, weights)
            row = np.dtype((float, len(task.row_weights)))
            fitted = np.fromiter(map(task.fitted_weights, merged), row)
        self._weights = task.row_weights[None, :] if fitted is None else fitted
        targets = None if count == 1 else np.tile(task.targets, (len(self._weights), 1))
        if fitted is not None and count > 1:
            fitted = fitted.repeat(count, axis=0)
        if pilot is not None:  # Each restart reads them again, and no fold shares a Gram matrix.
            self._weights = task.backend.asarray(self._weights)
            fitted = None if fitted is None else self._weights
        with task.backend.running():
            self.engine = batch_of(
                task.problem(penalty), task.backend, options, 0.0, targets=targets, weights=fitted
            )

    def solve(self, alphas: HostArray, batch: range) -> Iterator[tuple[Solutions, HostArray]]:
        """The solutions, each with its place among ``alphas``."""
        pilot, done = self._pilot, 0
        while pilot is not None and batch.start not in self._holding and done < len(alphas):
            self.engine.restart(batch, pilot.start(alphas[done:]).ravel())
            parts = list(self.engine.solve(alphas[done : done + 1], batch))
            if all(pilot.holds_inliers(found, self._weights) for found in parts):
                self._holding.add(batch.start)
            yield from ((found, done + found.positions) for found in parts)
            done += 1
        for found in self.engine.solve(alphas[done:], batch):
            yield found, done + found.positions


class Folds:
    """``extend`` goes on along the paths. The arrays' first axis is for the ``alphas`` so far.

    The fits are numbered as the folds are, and that of the whole data comes last.
    """

    def __init__(
        self,
        task: Task,
        penalty: Penalty,
        splits: Splits,
        tol: float | None,
        max_iter: int | None,
        scorer: Scorer | None,
        keeps_models: bool,
    ) -> None:
        self.task, self.penalty, self.held_out = task, penalty, folds_of(task, splits)
        self.record = Record(task, self.held_out, scorer)
        self.saturated = self.record.floors
        self.is_convex = task.seems_convex and penalty._concave(task.data.backend) is None
        self.pilot: PilotPath | None = None
        if isinstance(task, RobustTask) and not task.loss.convex:
            self.pilot = PilotPath(task, penalty)

        self._options, tight = (
            setup.checked_options(
                None, default if tol is None else tol, None, max_iter, None, 0, None
            )
            for default in (_FOLD_TOLERANCE, _PATH_TOLERANCES[task.backend.precision])
        )
        folds = len(self.held_out)
        # On large data the whole data's path is one more fold, so that it shares their passes.
        weights = chain(
            (fold.fitting for fold in self.held_out), [task.row_weights] * task.is_large
        )
        solved, self._basis = in_row_space(task, penalty)
        self._paths = [_Paths(solved, penalty, weights, 0, self._options, self.pilot)]
        if not task.is_large:
            self._paths.append(_Paths(solved, penalty, None, folds, tight, self.pilot))

        n, models = task.data.shape[1], len(task.targets)
        self.alphas, self.failures = np.empty(0), 0
        self.path = np.empty((0, models, n), task.backend.precision)
        self.intercepts = np.empty((0, models))
        self._last: dict[int, Array] = {}
        # By place, fold and problem: the objective; and the support, its values and the intercepts.
        self._objectives = np.empty((0, folds, task.problems))
        self._keeps_models = keeps_models or scorer is not None or not self.is_convex
        self._models: dict[tuple[int, int, int], tuple[HostArray, HostArray, HostArray]] = {}

    @property
    def last_predictions(self) -> Array:
        """Those of the whole data's fit at the last ``alpha``, for the merged task's rows."""
        with self.task.backend.running():
            return self.task.backend.xp.concat([z for _, z in sorted(self._last.items())])

    def lambda_max(self) -> float:
        """That of the whole data."""
        if self.pilot is not None:
            return self.pilot.lambda_max()
        task, paths = self.task, self._paths[-1]
        if task.is_large:
            paths = _Paths(task, self.penalty, None, 0, self._options, None)
        with task.backend.running():
            return paths.engine.lambda_max()

    def resize(self, length: int) -> None:
        for name in ("alphas", "path", "intercepts", "_objectives"):
            setattr(self, name, resized(getattr(self, name), length))
        self.record.resize(length)

    def extend(self, alphas: HostArray, n_jobs: int | None, bar: Bar) -> None:
        first = len(self.alphas)
        self.resize(first + len(alphas))
        self.alphas[first:] = alphas
        jobs = [
            partial(self._follow, paths, batch, first, bar)
            for paths in self._paths
            for batch in paths.engine.batches
        ]
        threads = min(self._threads(n_jobs), len(jobs))
        if threads > 1:
            with threadpool_limits(max(thread_count() // threads, 1), "blas"):
                failures = Parallel(threads, require="sharedmem")(delayed(job)() for job in jobs)
        else:
            failures = [job() for job in jobs]
        self.failures += sum(failures)
        places = np.arange(first, len(self.alphas))
        for fold in range(len(self.held_out)) if self.record.scorer else []:
            self.record.add_scores(fold, places, *self.models(fold, places))
        if self.task.score.is_robust and not isinstance(self.task, RobustTask):
            self.record.floors = self.saturated + self._far_losses()

    def finish(self) -> None:
        """Free what only ``extend`` needs, such as each fold's weights."""
        self._paths = []

    def _threads(self, n_jobs: int | None) -> int:
        if not self.task.backend.costs.free_syncs or self.task.data.is_remote:
            return 1
        if n_jobs is not None:
            return int(effective_n_jobs(n_jobs))
        task, rows = self.task, self.task.data.shape[0]
        # Each thread holds vectors of the rows, which for a tall table outweigh the matrix.
        is_thin = rows > MANY_ROWS and task.data.column_bytes().sum() < _THREAD_BYTES * rows
        return thread_count() if task.is_large and not is_thin else 1

    def _follow(self, paths: _Paths, batch: range, first: int, bar: Bar) -> int:
        """Solve and record a batch's problems. It returns the number of the folds' failures."""
        task, failures = self.task, 0
        with task.backend.running():
            for found, places in paths.solve(self.alphas[first:], batch):
                fits = paths.first + found.problems // task.problems
                self._record(found, fits, first + places)
                in_folds = int(np.count_nonzero(fits < len(self.held_out)))
                # A fold may lack a rare class, which leaves its intercept unbounded.
                failures += bool(in_folds) and found.status not in ("converged", "unbounded")
                bar.advance(in_folds)
        return failures

    def _record(self, found: Solutions, fits: HostArray, places: HostArray) -> None:
        task, whole = self.task, len(self.held_out)
        if self._keeps_models or fits[-1] == whole:
            x, c = task.on_host(self._coefficients(found), found.intercepts)
        objectives = None if self.is_convex else found.objectives()
        # The rows of each problem follow one another.
        bounds = [0, *(np.flatnonzero(np.diff(found.problems)) + 1).tolist(), len(fits)]
        for rows in map(slice, bounds, bounds[1:]):
            fit, problem = int(fits[rows.start]), int(found.problems[rows.start]) % task.problems
            at = places[rows]
            if fit == whole:
                models = slice(problem, problem + task.outputs)
                self.path[at, models], self.intercepts[at, models] = x[rows], c[rows]
                if at[-1] == len(self.alphas) - 1:
                    z = found.predictions_of(slice(rows.stop - 1, rows.stop))
                    self._last[problem] = task.backend.copy(z).reshape(task.outputs, -1)
                continue
            z = found.predictions_of(rows, self.held_out[fit].merged_places)
            self.record.add(fit, problem, at, z)
            if objectives is not None:
                self._objectives[at, fit, problem] = objectives[rows]
            for i in range(rows.start, rows.stop) if self._keeps_models else []:
                self._keep(int(places[i]), fit, problem, x[i], c[i])

    def _coefficients(self, found: Solutions) -> Array:
        x, basis = found.coefficients(), self._basis
        if basis is None:
            return x
        return x @ basis if self.task.outputs == 1 else basis.T @ x

    def _keep(self, place: int, fold: int, problem: int, x: HostArray, c: HostArray) -> None:
        nonzeros = np.flatnonzero(x)
        self._models[place, fold, problem] = nonzeros, x.ravel()[nonzeros], c

    def models(self, fit: int, places: HostArray) -> tuple[HostArray, HostArray]:
        """A fit's coefficients, in the solver's units, and its intercepts."""
        if fit == len(self.held_out):
            return self.path[places], self.intercepts[places]
        x, c = np.zeros_like(self.path[places]), np.zeros_like(self.intercepts[places])
        for i, place in enumerate(places.tolist()):
            for problem in range(self.task.problems):
                models = slice(problem, problem + self.task.outputs)
                nonzeros, values, c[i, models] = self._models[place, fit, problem]
                x[i, models].flat[nonzeros] = values
        return x, c

    def try_single_fits(self, place: int) -> None:
        """Give each fold the single fit's solution instead, where that has the lower objective."""
        task, penalty = self.task, self.penalty._with_lam(float(self.alphas[place]))
        start = None if self.pilot is None else self.pilot.start(self.alphas[place:])
        for fold, held_out in enumerate(self.held_out):
            improved = False
            for problem, known in enumerate(self._objectives[place, fold]):
                single = task.problem(penalty, problem, held_out.fitting)
                result = solve_silently(single, self._options, x0=start)
                if result.converged and result.objective < known - _SAME_OBJECTIVE * abs(known):
                    self._keep(place, fold, problem, *task.on_host(result.x, result.intercept))
                    improved = True
            if improved:
                places = np.array([place])
                models = self.models(fold, places)
                self.record.add_losses(fold, places, held_out.predictions(*models))
                self.record.add_scores(fold, places, *models)

    def _far_losses(self) -> HostArray:
        """For each fold, what its far rows lose beyond the others, under the whole data's fit.

        Under a loss that grows at most linearly, such a row adds nearly the same at every
        ``alpha``. Left in the standard error, its size alone would decide the one-error rule.
        """
        task, backend, z = self.task, self.task.backend, self.last_predictions
        with backend.running():
            if task.repeats is not None:
                z = backend.take_last(z, backend.index(task.repeats.inverse))
            values = sum(map(task.score.value, z, task.placed_targets))
            excess = values - _FAR * medians(values, task.placed_weights)
            far = backend.xp.maximum(excess, 0.0) * task.placed_weights
            sums = backend.fetch(*(fold.sums(far) for fold in self.held_out))
        return np.divide(sums, [fold.weight for fold in self.held_out])

    def null_losses(self) -> HostArray:
        """Each fold's held-out loss with no coefficient, but the intercept and the offset."""
        task, backend = self.task, self.task.backend
        total = np.zeros(len(self.held_out))
        if task.is_large and not self.path[0].any():
            return np.array(self.record.loss_curve().losses[0])
        offsets = np.broadcast_to(task.offsets, task.targets.shape)
        with backend.running():
            for problem, part in enumerate(np.split(offsets, task.problems)):
                samples = task.samples(backend, task.loss, problem)
                z = backend.asarray(part.ravel())
                for i, fold in enumerate(self.held_out):
                    fitting = samples.reweighed(backend.asarray(fold.fitting))
                    c = fitting.best_intercept(z) if task.intercept else 0.0
                    total[i] += fold.losses((z + samples.per_row(c))[None, :], problem).mean[0]
        return total
