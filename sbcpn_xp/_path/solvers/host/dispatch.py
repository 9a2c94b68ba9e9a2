"""The passage of a wave's data to its scout, and of the scout's points back."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...._backend import Array, HostArray, HostBackend
from ...._terms.groups import LabelledGroups
from ....operators._outputs import OutputsMatrix
from ...batch import Batch, WorkingSet
from ...hessians import Formed, Hessians
from ...problems import Problems
from ...warm_start import PathPoint
from ..newton.outer import Descent
from . import group_lasso, homotopy
from .joint import Joint
from .objectives import Objective, Quadratic, Rows
from .predictor_corrector import PredictorCorrector, Settings
from .suitability import follows_kinks, largest_face

_HOST = HostBackend()


def scout(
    working: WorkingSet, start: PathPoint, lams: HostArray, gram: Hessians | None
) -> tuple[Batch, Descent] | None:
    """The wave, as far as all problems get, on the coordinates that it uses."""
    problems, backend, paths = working.problems, working.problems.backend, []
    joined = problems.term.groups.joined
    for view in _views(working, start):
        path, level = (
            (_by_norms(working, view, start.lam, lams), view.level)
            if joined
            else _by_coordinates(working, view, gram, start.lam, lams)
        )
        paths.append((path, np.zeros((len(path), 1)) + (level - path @ view.means)))
        lams = lams[: len(path)]
        if not len(lams):
            return None
    x, intercepts = (
        np.concatenate([a[: len(lams)] for a in parts]) for parts in zip(*paths, strict=True)
    )
    if not np.isfinite(intercepts.sum() + x.sum()):
        return None
    if not joined:
        working, x = _narrowed(working, x, start)
    intercepts = backend.asarray(intercepts if problems.intercept else 0 * intercepts)
    solved = np.ones(len(x), bool)
    descent = Descent(working.term.project(backend.asarray(x)), intercepts, None, solved, 0, 0)
    return Batch.of_segment(working, lams), descent


def _narrowed(working: WorkingSet, x: HostArray, start: PathPoint) -> tuple[WorkingSet, HostArray]:
    problems = working.problems
    # The test must also see the unpenalised coordinates, and the check the last support.
    used: Array = x.any(axis=0) | ~problems.thresholds_on(working.coordinates).any(axis=0)
    used[working.coordinates.searchsorted(start.support)] = True
    if not 0 < np.count_nonzero(used) < len(used) / 2:
        return working, x
    return WorkingSet(problems, problems.term.groups.block(working.coordinates[used])), x[:, used]


@dataclass
class _View:
    """One problem at the wave's start. ``level`` is its predictions at the columns' means."""

    problem: int
    x: HostArray
    gradient: HostArray
    # Each coordinate's mean, in the column of its output. They are 0 where no shift is free.
    means: HostArray
    level: HostArray
    units: HostArray
    slope_size: float


def _views(working: WorkingSet, start: PathPoint) -> Iterator[_View]:
    problems, backend, take = working.problems, working.problems.backend, working.block.take

    def host(part: Array) -> HostArray:
        rows = backend.to_host(part).astype(float, copy=False)
        return rows if rows.ndim > 1 else rows[None, :].repeat(problems.count, axis=0)

    starts, gradients = host(working.adopt(start.x, start.working)), host(take(start.gradient))
    outputs, sizes, levels = problems.samples.outputs, problems.sizes, host(start.intercepts)
    means = (np.zeros(starts.shape) if sizes.means is None else host(take(sizes.means)))[:, :, None]
    if outputs > 1:
        means = means * (working.coordinates[:, None] % outputs == np.arange(outputs))
    if problems.intercept:
        gradients = gradients - np.vecdot(host(start.levels)[:, None, :], means)
    units, slope_sizes = host(take(sizes.units)), host(start.slope_size)[:, 0]
    for i, x in enumerate(starts):
        yield _View(
            i, x, gradients[i], means[i], levels[i] + x @ means[i], units[i], slope_sizes[i]
        )


def _by_norms(working: WorkingSet, view: _View, lam: float, lams: HostArray) -> HostArray:
    problems, backend, groups = working.problems, working.problems.backend, working.term.groups
    outputs, radii = problems.samples.outputs, working.term.radii()
    assert isinstance(groups, LabelledGroups) and radii is not None
    weights = problems.samples.of(view.problem).output(0).weight_vector
    centre = backend.asarray(view.means[::outputs, 0]) if problems.intercept else None
    gram = backend.to_host(working.columns.gram(weights, centre)).astype(float)
    x = view.x.reshape(-1, outputs)
    pull = view.gradient.reshape(x.shape) - gram @ x
    model = group_lasso.Grouped(
        _HOST.add_diagonal(gram, problems.ridge), pull, groups.labels[::outputs], radii
    )
    limits = 0.85 * problems.tolerance.tol, largest_face(problems) // outputs
    return np.reshape(group_lasso.follow(model, x, lam, lams, *limits), (-1, len(view.x)))


def _objective(working: WorkingSet, view: _View, gram: Hessians | None) -> Objective:
    problems, matrix = working.problems, working.matrix
    if isinstance(gram, Formed):
        formed = problems.backend.to_host(gram.matrices[view.problem, :, :]).astype(
            float, copy=False
        )
        return Quadratic(view.x, view.gradient, formed, is_root=False)
    samples = problems.samples.of(view.problem).to(_HOST)
    dense = working.host_columns
    means = view.means
    if samples.has_zeros and problems.is_plain:
        kept = samples.weights.nonzero()[0]
        samples, dense = samples.subset(kept), dense.take(kept, axis=1)
    if isinstance(matrix, OutputsMatrix):
        means = np.zeros((len(dense), 1))
        means[matrix.owners[0], 0] = view.means.sum(axis=1)
    columns = np.empty((len(dense) + _has_levels(problems), dense.shape[1]))
    np.subtract(dense, means, out=columns[: len(dense)])
    columns[len(dense) :] = 1
    if isinstance(matrix, OutputsMatrix):
        levels = np.arange(samples.outputs * problems.intercept)
        owners = (
            np.append(matrix.owners[0], len(dense) + 0 * levels),
            np.append(matrix.owners[1], levels),
        )
        return Joint(columns, owners, samples)
    if not samples.elementwise:
        return Joint(columns, None, samples)
    if problems.is_quadratic:
        columns *= np.sqrt(samples.weights)
        return Quadratic(view.x, view.gradient, columns, is_root=True)
    return Rows(columns, samples.loss, samples.targets, samples.weights, samples.offset)


def _has_levels(problems: Problems) -> bool:
    """Whether there are intercepts that are not minimised out."""
    return problems.intercept and not problems.is_quadratic


def _by_coordinates(
    working: WorkingSet, view: _View, gram: Hessians | None, lam: float, lams: HostArray
) -> tuple[HostArray, HostArray]:
    """One problem's points and levels."""
    problems, objective, x = working.problems, _objective(working, view, gram), view.x
    if isinstance(objective, Quadratic) and follows_kinks(problems):
        thresholds = problems.thresholds_on(working.coordinates)
        return homotopy.follow(
            objective, problems.ridge, x, view.gradient, thresholds, lam, lams
        ), view.level
    levels = len(view.level) * _has_levels(problems)
    settings = _settings(
        problems, working.coordinates, view.units, view.slope_size / lams[0], levels
    )
    if len(x) < problems.matrix.shape[1]:
        # Once many of the spare coordinates have joined, others outside will want to.
        support = int(np.count_nonzero(x))
        most = support + levels + 1 + (len(x) - support) // 4
        settings.largest_face = min(settings.largest_face, most)
    found = PredictorCorrector(objective, settings, np.append(x, view.level[:levels])).points(lams)
    path = np.reshape(found, (-1, len(x) + levels))
    return path[:, : len(x)], path[:, len(x) :] if levels else view.level


def _settings(
    problems: Problems, coordinates: HostArray, units: HostArray, slopes: float, levels: int
) -> Settings:
    """``slopes`` is their size for each unit of ``lam``."""
    thresholds, tol = problems.thresholds_on(coordinates), problems.tolerance.tol
    strengths = np.minimum(thresholds.min(axis=0), 1e300)
    allowed = 0.85 * tol * np.where(strengths > 0, strengths, 3e-4 * slopes * units)
    if levels:
        # The check levels the intercept finely, which must move no other gradient by much.
        allowed = np.append(allowed, [0.3 * np.min(allowed / units)] * levels)
        thresholds = np.append(thresholds, np.zeros((2, levels)), axis=1)

    def each(part: Array) -> HostArray:
        values = np.zeros(len(allowed))
        values[: len(units)] = (
            part if isinstance(part, float) else problems.backend.to_host(part)[coordinates]
        )
        return values

    convexity = each(problems.term.convexity) if problems.term.has_ridge else None
    ridge, concave = each(problems.ridge) if problems.ridge else None, problems.separable.concave
    limits = problems.rank + levels, largest_face(problems), levels == 1
    return Settings(
        thresholds, convexity, concave and concave.mapped(each), allowed, ridge, *limits
    )
