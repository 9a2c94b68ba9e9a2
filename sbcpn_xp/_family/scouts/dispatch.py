"""The passage of a wave's data to its scout, and of the scout's points back."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._backend import Array, HostArray, HostBackend
from ..._smooth.samples import Samples
from ..hessians import Formed, Hessians
from ..marks import Mark
from ..members import Members
from ..newton import Descent
from ..stack import Stack, WorkingSet
from . import kinks
from .suitability import follows_kinks, largest_face
from .terrain import Quadratic, Rows, Terrain
from .tracking import Course, Tracker

_HOST = HostBackend()


def scout(
    working: WorkingSet, start: Mark, lams: HostArray, gram: Hessians | None
) -> tuple[Stack, Descent] | None:
    """The wave, as far as all members get, on the coordinates that it uses."""
    members, backend, paths = working.members, working.members.backend, []
    for view in _views(working, start, gram):
        paths.append(_path(members, view, working.coordinates, start.lam, lams))
        lams = lams[: len(paths[-1][0])]
        if not len(lams):
            return None
    x, intercepts = (
        np.concatenate([a[: len(lams)] for a in parts]) for parts in zip(*paths, strict=True)
    )
    if not np.isfinite(intercepts + x.sum(axis=1)).all():
        return None
    # The test must also see the unpenalised coordinates, and the survey the last support.
    used: Array = x.any(axis=0) | ~members.thresholds_on(working.coordinates).any(axis=0)
    used[working.coordinates.searchsorted(start.support)] = True
    if 0 < np.count_nonzero(used) < len(used) / 2:
        working, x = (
            WorkingSet(members, members.term.groups.block(working.coordinates[used])),
            x[:, used],
        )
    x, intercepts = working.term.project(backend.asarray(x)), backend.asarray(intercepts[:, None])
    return Stack.of_wave(working, lams), Descent(
        x, intercepts, None, np.ones(x.shape[0], bool), 0, 0
    )


@dataclass
class _View:
    """One member at the wave's start. ``level`` is its prediction at the columns' means."""

    terrain: Terrain
    x: HostArray
    gradient: HostArray
    means: HostArray | None
    level: Array
    units: HostArray
    slope_size: float


def _views(working: WorkingSet, start: Mark, gram: Hessians | None) -> Iterator[_View]:
    members, backend, take = working.members, working.members.backend, working.block.take

    def host(part: Array) -> HostArray:
        rows = backend.to_host(part).astype(float, copy=False)
        return rows if rows.ndim > 1 else rows[None, :].repeat(members.count, axis=0)

    starts, gradients = host(working.adopt(start.x, start.working)), host(take(start.gradient))
    means, levels = None, np.zeros(members.count)
    if members.sizes.means is not None:
        means = host(take(members.sizes.means))
        gradients = gradients - host(start.levels) * means
        levels = host(start.intercepts)[:, 0] + np.vecdot(means, starts)
    units, slope_sizes = host(take(members.sizes.units)), host(start.slope_size)[:, 0]
    by_gram = isinstance(gram, Formed)
    rows = members.matrix.shape[0]
    data = host(
        gram.matrices if isinstance(gram, Formed) else next(working.columns.row_chunks(rows))
    )
    for i, (x, gradient) in enumerate(zip(starts, gradients, strict=True)):
        mean = None if means is None else means[i]
        if by_gram:
            terrain: Terrain = Quadratic(x, gradient, data[i], is_root=False)
        else:
            terrain = _from_columns(members.samples.of(i).to(_HOST), data.T, mean, x, gradient)
        yield _View(terrain, x, gradient, mean, levels[i], units[i], slope_sizes[i])


def _from_columns(
    samples: Samples, dense: HostArray, means: HostArray | None, x: HostArray, gradient: HostArray
) -> Terrain:
    if samples.has_zeros:
        kept = samples.weights.nonzero()[0]
        samples, dense = samples.subset(kept), dense.take(kept, axis=1)
    quadratic = samples.loss._quadratic
    columns = np.empty((len(dense) + (means is not None and not quadratic), dense.shape[1]))
    np.subtract(dense, 0.0 if means is None else means[:, None], out=columns[: len(dense)])
    columns[len(dense) :] = 1
    if quadratic:
        columns *= np.sqrt(samples.weights)
        return Quadratic(x, gradient, columns, is_root=True)
    return Rows(columns, samples.loss, samples.targets, samples.weights, samples.offset)


def _path(
    members: Members, view: _View, coordinates: HostArray, lam: float, lams: HostArray
) -> tuple[HostArray, HostArray]:
    """One member's points and intercepts."""
    thresholds, x, level = members.thresholds_on(coordinates), view.x, view.level
    if isinstance(view.terrain, Quadratic) and follows_kinks(members):
        path = kinks.follow(view.terrain, members.ridge, x, view.gradient, thresholds, lam, lams)
    else:
        has_level = view.means is not None and not members.is_quadratic
        course = _course(members, coordinates, view.units, view.slope_size / lams[0], has_level)
        if len(x) < members.matrix.shape[1]:
            # Once many of the spare coordinates have joined, others outside will want to.
            support = int(np.count_nonzero(x))
            course.largest_face = min(course.largest_face, support + 2 + (len(x) - support) // 4)
        found = Tracker(view.terrain, course, np.append(x, level) if has_level else x).points(lams)
        path = np.reshape(found, (-1, len(x) + has_level))
        path, level = (path[:, :-1], path[:, -1]) if has_level else (path, level)
    return path, np.zeros(len(path)) if view.means is None else level - path @ view.means


def _course(
    members: Members, coordinates: HostArray, units: HostArray, slopes: float, has_level: bool
) -> Course:
    """``slopes`` is their size for each unit of ``lam``."""
    thresholds, tol = members.thresholds_on(coordinates), members.tolerance.tol
    strengths = np.minimum(thresholds.min(axis=0), 1e300)
    allowed = 0.85 * tol * np.where(strengths > 0, strengths, 3e-4 * slopes * units)
    if has_level:
        # The survey levels the intercept finely, which must move no other gradient by much.
        allowed = np.append(allowed, 0.3 * np.min(allowed / units))
        thresholds = np.append(thresholds, np.zeros((2, 1)), axis=1)

    def each(part: Array) -> HostArray:
        values = np.zeros(len(allowed))
        values[: len(units)] = (
            part if isinstance(part, float) else members.backend.to_host(part)[coordinates]
        )
        return values

    convexity = each(members.term.convexity) if members.term.has_ridge else None
    ridge, concave = each(members.ridge) if members.ridge else None, members.separable.concave
    limits = members.rank + has_level, largest_face(members)
    return Course(thresholds, convexity, concave and concave.mapped(each), allowed, ridge, *limits)
