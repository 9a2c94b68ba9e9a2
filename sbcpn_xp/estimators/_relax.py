"""The refits of the relaxed lasso (Meinshausen; Hastie, Tibshirani and Tibshirani).

For each support ``S`` along a path they solve ``min loss(A[:, S] x + c)``: by the normal equations,
or by Newton's method with Armijo's line search. Neighbouring supports then share their passes over
the data, and one Hessian for as long as it serves.
The systems, of the supports' size, are solved by NumPy on the host.
"""

from __future__ import annotations

import itertools

import numpy as np

from .._backend import Array, HostArray
from .._cached import cached_property
from .._path.partition import Partition
from ..operators._base import StoredMatrix
from ._task import Task

# The shares of the penalised fit in the blends, as in glmnet.
BLENDS = 1.0, 0.75, 0.5, 0.25, 0.0
# A larger support keeps its penalised fit: the refit would cost its cube, and overfit.
_MOST_REFITTED = 1500
# The tolerance of the folds' refits. A last step follows the test, and about squares the error.
LOOSE = 1e-2
# The supports that go in step, unless one Hessian suits the whole path.
_TOGETHER = 8
# With this many rows for each column, that is so.
_TALL = 20
# A Hessian is renewed if a step leaves more than this share of the Newton decrement.
_STALE = 0.02
# Below this share of the first loss above the saturated one, the rows count as separated.
_SEPARATED = 1e-3
# Relative to the diagonal. It settles aliased columns, such as all levels beside the intercept.
_DAMPING = 1e-10
# Up to this many entries, dense columns give Hessians in fewer calls than an operator does.
_SMALL = 2**18
_MOST_STEPS, _MOST_HALVINGS, _ARMIJO = 50, 30, 1e-4


def refits(
    task: Task, weights: HostArray, x: HostArray, c: HostArray, tol: float
) -> tuple[HostArray, HostArray]:
    """For paths of the solver's coefficients and intercepts, with a row of ``weights`` for each.

    Their axes are path, place and model. Where a refit has no minimiser, since it separates the
    rows, the point stays as it is.
    """
    x, c, supports = x.copy(), c.copy(), x != 0
    groups = np.split(np.arange(x.shape[2]), 1 if task.loss.coupling else x.shape[2])
    union = np.flatnonzero(supports.any(axis=(0, 1, 2)))
    is_direct = task.loss.is_quadratic and 0 < len(union) <= _MOST_REFITTED
    with task.backend.running():
        normal = _NormalEquations(task, weights, union) if is_direct else None
        for path, models in itertools.product(range(len(x)), groups):
            own = supports[path][:, models]
            sizes = own.any(axis=1).sum(axis=1)
            is_new = np.append(True, (own[1:] != own[:-1]).any(axis=(1, 2)))
            fits = (sizes > 0) & (sizes <= _largest_support(task, weights[path]))
            places = np.flatnonzero(is_new & fits & (own.sum(axis=(1, 2)) <= _MOST_REFITTED))
            points = x[path], c[path]
            if normal is not None:
                normal.refit(path, int(models[0]), places, *points)
            else:
                part = task if len(groups) == 1 else task.only(int(models[0]))
                places = _by_newton(part, weights[path], models, places, *points, tol)
            # A support that repeats has the same refit.
            firsts = np.maximum.accumulate(np.where(is_new, np.arange(len(own)), 0))
            repeats = np.flatnonzero(np.isin(firsts, places))
            for array in points:
                array[np.ix_(repeats, models)] = array[np.ix_(firsts[repeats], models)]
    return x, c


def _largest_support(task: Task, weights: HostArray) -> int:
    """As in glmnet, three below the rows. With under two events a column, Cox's refits diverge."""
    if task.loss.coupling == "rows":
        return int(np.count_nonzero(weights * task.targets[0])) // 2
    return int(np.count_nonzero(weights)) - 3


class _NormalEquations:
    """For the squared loss, one Gram matrix for each fold serves all supports."""

    def __init__(self, task: Task, weights: HostArray, columns: HostArray) -> None:
        backend, block = task.backend, task.matrix.columns(columns)
        assert isinstance(block, StoredMatrix)
        self._columns, weights = columns, weights / weights.sum(axis=1, keepdims=True)
        there, partition = backend.asarray(weights), Partition.of(weights)
        if partition is not None and block.is_at_hand and task.is_large:
            grams, means = partition.grams(block, there, task.intercept)
        else:
            means = block.rmatvec(there)
            grams = block.grams(there, means if task.intercept else None)
        self._grams, self._means = backend.to_host(grams), task.intercept * backend.to_host(means)
        targets = task.targets - task.offsets
        self._target_means = task.intercept * weights @ targets.T
        self._sides = [
            backend.to_host(block.rmatvec(backend.asarray(weights * (y - mean[:, None]))))
            for y, mean in zip(targets, self._target_means.T, strict=True)
        ]

    def refit(self, path: int, model: int, places: HostArray, x: HostArray, c: HostArray) -> None:
        """Overwrite these places of a path."""
        for place in places.tolist():
            used = np.flatnonzero(x[place, model, self._columns])
            gram = self._grams[path].take(used, axis=0).take(used, axis=1)
            found = _newton_step(gram, -self._sides[model][path, used])
            x[place, model, self._columns[used]] = found
            c[place, model] = self._target_means[path, model] - self._means[path, used] @ found


def _by_newton(
    task: Task,
    weights: HostArray,
    models: HostArray,
    places: HostArray,
    x: HostArray,
    c: HostArray,
    tol: float,
) -> HostArray:
    """Overwrite these places of a path, and return those that have a refit."""
    largest = x[:, models].any(axis=1).sum(axis=1).max()
    step = max(len(places), 1) if task.data.shape[0] >= _TALL * largest else _TOGETHER
    done = np.zeros(len(x), bool)
    for window in (places[start : start + step] for start in range(0, len(places), step)):
        at = np.ix_(window, models)
        x[at], c[at], done[window] = _Refit(task, weights, x[at], c[at]).solved(tol)
        if not done[window[-1]]:  # Larger supports separate the rows too.
            break
    return np.flatnonzero(done)


class _Refit:
    """A point has a row for each output: the centred columns' coefficients, then the intercept."""

    def __init__(self, task: Task, weights: HostArray, x: HostArray, c: HostArray) -> None:
        backend = self._backend = task.backend
        self._task, self._x, self._c = task, x, c
        self._columns = np.flatnonzero(x.any(axis=(0, 1)))
        self._block, fitted = task.matrix.columns(self._columns), task.fitted_weights(weights)
        self._samples = task.samples(backend, task.loss).reweighed(backend.asarray(fitted))
        means = self._block.rmatvec(backend.asarray(fitted / fitted.sum()))
        self._means = task.ignores_shifts * means
        self._offsets = backend.asarray(np.asarray(task.offsets))

    def _predictions(self, points: HostArray) -> Array:
        backend, xp = self._backend, self._backend.xp
        flat = backend.asarray(points.reshape(-1, points.shape[-1]))
        x = backend.copy(flat[:, :-1])
        z = self._block.matvec(x) + (flat[:, -1] - x @ self._means)[:, None]
        z = xp.reshape(z, (*points.shape[:2], -1)) + self._offsets
        return xp.reshape(z, (len(points), -1))

    def _values(self, z: Array) -> HostArray:
        return self._backend.to_host(self._backend.sum(self._samples.at(z).values)).astype(float)

    def _gradients(self, z: Array) -> HostArray:
        backend, xp = self._backend, self._backend.xp
        u = xp.reshape(self._samples.at(z).derivatives, (-1, self._block.shape[0]))
        sums = backend.sum(u)[:, None]
        table = xp.concat([self._block.rmatvec(u) - sums * self._means, sums], axis=1)
        return backend.to_host(table).astype(float).reshape(z.shape[0], -1)

    @cached_property
    def _dense(self) -> Array:
        """The centred columns and one of ones, as rows."""
        backend, m = self._backend, self._block.shape[0]
        columns = backend.transposed(self._block.dense() - self._means)
        return backend.xp.concat([columns, backend.full((1, m), 1.0)])

    def _hessian(self, z: Array, free: HostArray) -> HostArray:
        """On the coordinates that ``free`` marks."""
        backend, loss, rows = self._backend, self._task.loss, self._samples.at(z)
        (m, n), blend = self._block.shape, 0.0 if loss.is_strictly_convex else 0.05
        outputs, columns = np.divmod(np.flatnonzero(free), n + 1)
        if loss.coupling or m * n <= _SMALL:
            dense = backend.take(self._dense, backend.index(columns))
            which = backend.index(outputs) if self._task.outputs > 1 else None
            return np.asarray(backend.to_host(rows.dense_hessian(dense, which, blend)), float)
        weights = rows.blended_curvatures(blend) if blend else rows.curvatures
        weights = backend.xp.maximum(weights, 0.0)
        matrix, total = np.empty((n + 1, n + 1)), backend.sum(weights)
        matrix[:n, :n] = backend.to_host(self._block.gram(weights, self._means))
        mixed = backend.to_host(self._block.rmatvec(weights) - total * self._means)
        matrix[n, :] = matrix[:, n] = np.append(mixed, float(total))
        return np.asarray(matrix[np.ix_(columns, columns)])

    def solved(self, tol: float) -> tuple[HostArray, HostArray, HostArray]:
        """The coefficients, the intercepts, and whether each point is a refit."""
        task, backend = self._task, self._backend
        x, means = self._x[:, :, self._columns].astype(float), backend.to_host(self._means)
        points = np.concatenate([x, (self._c + x @ means)[:, :, None]], axis=2)
        free = np.concatenate([x != 0, np.full((*x.shape[:2], 1), task.intercept)], axis=2)
        free, union = free.reshape(len(x), -1), free.any(axis=0).ravel()
        z = self._predictions(points)
        values, floor = self._values(z), float(self._samples.least_value())
        if task.loss.convex and len(x) > 1:
            # The last point is the least shrunk, so its part is often the better start.
            others = points[-1] * free.reshape(points.shape)
            other_z = self._predictions(others)
            is_better = (other_values := self._values(other_z)) < values
            points[is_better], values[is_better] = others[is_better], other_values[is_better]
            z = backend.xp.where(backend.asarray(1.0 * is_better[:, None]) > 0, other_z, z)
        shared = self._hessian(z[-1, :], union)
        hessians = [shared[np.ix_(kept[union], kept[union])] for kept in free]
        excess = np.maximum(values - floor, 0.0)
        decrements, going = np.full(len(x), np.inf), np.arange(len(x))
        is_separated = np.zeros(len(x), bool)
        for _ in range(_MOST_STEPS):
            # 1. Newton's steps, from a new Hessian wherever the last step fell short.
            gradients = self._gradients(z)
            steps = np.zeros_like(gradients)
            for row, i in enumerate(going.tolist()):
                gradient = gradients[row, free[i]]
                step = _newton_step(hessians[i], gradient)
                if -step @ gradient > max(_STALE * decrements[i], tol * tol * excess[i]):
                    hessians[i] = self._hessian(z[row, :], free[i])
                    step = _newton_step(hessians[i], gradient)
                steps[row, free[i]], decrements[i] = step, -step @ gradient
            steps = steps.reshape(len(going), *points.shape[1:])
            # 2. A step within the tolerance is the last.
            is_last = decrements[going] <= max(tol * tol, backend.eps) * excess[going]
            points[going[is_last]] += steps[is_last]
            going, steps = going[~is_last], steps[~is_last]
            if not len(going):
                break
            # 3. The others are halved until the loss falls by Armijo's rule, up to its rounding.
            sizes, rounding = np.ones(len(going)), 10 * backend.eps * np.abs(values[going])
            for _ in range(_MOST_HALVINGS):
                z = self._predictions(points[going] + sizes[:, None, None] * steps)
                trials = self._values(z)
                passes = trials <= values[going] - _ARMIJO * sizes * decrements[going] + rounding
                if passes.all():
                    break
                sizes[~passes] /= 2
            points[going[passes]] += (sizes[:, None, None] * steps)[passes]
            values[going[passes]] = trials[passes]
            is_separated = self._samples.may_diverge & (values - floor < _SEPARATED * excess)
            kept = np.flatnonzero(passes & ~is_separated[going])
            going, z = going[kept], backend.take(z, backend.index(kept))
            if not len(going):
                break
        found, c, done = self._x.copy(), self._c.copy(), ~is_separated
        found[np.ix_(done, np.arange(x.shape[1]), self._columns)] = points[done, :, :-1]
        if task.intercept:
            c[done] = (points[:, :, -1] - points[:, :, :-1] @ means)[done]
        return found, c, done


def _newton_step(hessian: HostArray, gradient: HostArray) -> HostArray:
    damped = hessian + np.diag(_DAMPING * hessian.diagonal() + np.finfo(float).tiny)
    return np.linalg.solve(damped, -gradient)
