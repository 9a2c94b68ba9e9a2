"""A segment's problems, restricted to the working set and copied to the host for its solvers.

The columns are centred, ``z = (A - 1 u') x + c0`` with ``c0 = c + u' x``. A quadratic loss's
``c0`` is then constant along the path, and any other's is nearly uncoupled from ``x``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...._backend import Array, HostArray, HostBackend
from ...._terms.groups import LabelledGroups
from ....operators._outputs import OutputsMatrix
from ...batch import Batch
from ...hessians import Formed
from ...working_set import WorkingSet
from ..base import Candidates, Segment
from . import group_lasso, homotopy
from .joint import Joint
from .objectives import Elementwise, Objective, Quadratic
from .predictor_corrector import PredictorCorrector, Settings

# The fraction of the tolerance that a solver aims at, which leaves room to refit the intercept.
_GOAL = 0.85
# The most entries of a wide working set's columns that are held dense, in place of its Gram matrix.
_MOST_DENSE = 2**19
_HOST = HostBackend()


@dataclass
class _Start:
    """One problem at the path's last point, for centred columns."""

    problem: int
    x: HostArray
    gradient: HostArray
    # Each coordinate's mean, in the column of its output. They are 0 without an intercept.
    means: HostArray
    # c0, for each output.
    intercepts: HostArray
    units: HostArray
    derivative_norm: float


# From a start and some lams, the points found as rows; and their c0, or one for all of them.
_Follow = Callable[[_Start, HostArray], tuple[HostArray, HostArray]]


def by_homotopy(segment: Segment) -> Candidates | None:
    problems, gram = segment.working.problems, _grams(segment)
    if gram is None and segment.working.columns.is_streamed:  # There is no room for its columns.
        return None
    thresholds = problems.thresholds_on(segment.working.coordinates)

    def follow(start: _Start, lams: HostArray) -> tuple[HostArray, HostArray]:
        objective = _objective(segment.working, start, gram)
        assert isinstance(objective, Quadratic)
        point = homotopy.Minimiser(start.x, start.gradient, segment.start.last.lam)
        return homotopy.follow(objective, problems.ridge, thresholds, point, lams), start.intercepts

    return _for_all_problems(segment, follow)


def by_group_lasso(segment: Segment) -> Candidates | None:
    working, problems = segment.working, segment.working.problems
    backend, outputs = problems.backend, problems.samples.outputs
    groups, radii = working.term.groups, working.term.radii()
    assert isinstance(groups, LabelledGroups) and radii is not None
    grams = _grams(segment) if problems.partition else None

    def follow(start: _Start, lams: HostArray) -> tuple[HostArray, HostArray]:
        if grams is None:
            weights = problems.samples.of(start.problem).output(0).weight_vector
            centre = backend.asarray(start.means[::outputs, 0]) if problems.intercept else None
            gram = backend.to_host(working.columns.gram(weights, centre)).astype(float)
        else:
            gram = grams[start.problem].copy()
        x = start.x.reshape(-1, outputs)
        linear = start.gradient.reshape(x.shape) - gram @ x
        gram = _HOST.add_diagonal(gram, problems.ridge)
        model = group_lasso.Model(gram, linear, groups.labels[::outputs], radii)
        if working.term.has_ridge:
            model.convexity = (working.term.convexity + np.zeros(x.size))[::outputs]
        limits = _GOAL * problems.tolerance.tol, segment.largest_support / outputs
        found = group_lasso.follow(model, x, segment.start.last.lam, lams, *limits)
        return np.reshape(found, (-1, len(start.x))), start.intercepts

    return _for_all_problems(segment, follow)


def by_predictor_corrector(segment: Segment) -> Candidates | None:
    working, problems = segment.working, segment.working.problems
    if not (problems.is_quadratic or working.columns.is_at_hand):  # A cluster keeps them.
        return None
    grams, size = _grams(segment), working.block.size
    if grams is None and working.columns.is_streamed:
        return None

    def follow(start: _Start, lams: HostArray) -> tuple[HostArray, HostArray]:
        # The intercepts that are not minimised out are coordinates, after the working set's.
        free = start.intercepts if _has_intercept_columns(working) else start.intercepts[:0]
        settings = _settings(segment, start, len(free))
        objective = _objective(working, start, grams)
        solver = PredictorCorrector(objective, settings, np.append(start.x, free))
        path = np.reshape(solver.points(lams), (-1, size + len(free)))
        return path[:, :size], path[:, size:] if len(free) else start.intercepts

    return _for_all_problems(segment, follow)


def _for_all_problems(segment: Segment, follow: _Follow) -> Candidates | None:
    """The segment, as far as all problems get."""
    working, lams, problems = segment.working, segment.lams, segment.working.problems
    paths, intercepts = [], []
    for start in _starts(segment):
        path, centred = follow(start, lams)
        if not len(lams := lams[: len(path)]):
            return None
        paths.append(path)
        intercepts.append(centred - path @ start.means)
    x, c = (np.concatenate([a[: len(lams)] for a in parts]) for parts in (paths, intercepts))
    if not np.isfinite(c.sum() + x.sum()):
        return None
    if not problems.term.groups.joined:
        working, x = _narrowed(segment, x)
    x = working.term.project(problems.backend.asarray(x))
    c = problems.backend.asarray(c if problems.intercept else 0 * c)
    return Candidates(Batch.of_segment(working, lams), x, c, np.ones(x.shape[0], bool))


def _narrowed(segment: Segment, x: HostArray) -> tuple[WorkingSet, HostArray]:
    """On the coordinates in use, if those are few: the KKT check screens the rest more cheaply."""
    working, coordinates = segment.working, segment.working.coordinates
    # The check must also see the unpenalised coordinates, and the last point's support.
    used: Array = x.any(axis=0) | ~working.problems.thresholds_on(coordinates).any(axis=0)
    used[coordinates.searchsorted(segment.start.last.support)] = True
    if not 0 < np.count_nonzero(used) < len(used) / 2:
        return working, x
    return WorkingSet.of(working.problems, coordinates[used]), x[:, used]


def _starts(segment: Segment) -> Iterator[_Start]:
    working, last, problems = segment.working, segment.start.last, segment.working.problems
    take, sizes, outputs = working.block.take, problems.sizes, problems.samples.outputs

    def host(part: Array) -> HostArray:
        rows = problems.backend.to_host(part).astype(float, copy=False)
        return rows if rows.ndim > 1 else rows[None, :].repeat(problems.count, axis=0)

    points, gradients = host(working.adopt(last.x, last.working)), host(take(last.gradient))
    means = (np.zeros(points.shape) if sizes.means is None else host(take(sizes.means)))[:, :, None]
    if outputs > 1:
        means = means * (working.coordinates[:, None] % outputs == np.arange(outputs))
    if problems.intercept:
        gradients = gradients - np.vecdot(host(last.intercept_gradient)[:, None, :], means)
    intercepts, units = host(last.intercepts), host(take(sizes.units))
    norms = host(last.derivative_norm)[:, 0]
    for i, x in enumerate(points):
        yield _Start(i, x, gradients[i], means[i], intercepts[i] + x @ means[i], units[i], norms[i])


def _grams(segment: Segment) -> HostArray | None:
    """A quadratic's Gram matrix for each problem, unless its columns serve better."""
    working, problems = segment.working, segment.working.problems
    if not problems.is_quadratic:
        return None
    m, size = problems.matrix.shape[0], working.block.size
    is_near = problems.backend.costs.free_syncs and working.columns.is_at_hand
    # Of a wide set's Gram matrix only the support's rows are ever needed.
    if is_near and m <= size and (m * size <= _MOST_DENSE or 4 * m <= size):
        return None
    if not isinstance(gram := segment.hessians.gram(working, for_entries=True), Formed):
        return None
    matrices = problems.backend.to_host(gram.matrices).astype(float, copy=False)
    return np.broadcast_to(matrices, (problems.count, size, size))


def _has_intercept_columns(working: WorkingSet) -> bool:
    return working.problems.intercept and not working.problems.is_quadratic


def _objective(working: WorkingSet, start: _Start, grams: HostArray | None) -> Objective:
    if grams is not None:
        return Quadratic(start.x, start.gradient, grams[start.problem], is_root=False)
    problems, matrix, means = working.problems, working.matrix, start.means
    samples, dense = problems.samples.of(start.problem).to(_HOST), working.host_columns
    if samples.has_zeros and problems.is_plain:
        kept = samples.weights.nonzero()[0]
        samples, dense = samples.subset(kept), dense.take(kept, axis=1)
    if isinstance(matrix, OutputsMatrix):  # From a mean for each coordinate to one for each column.
        means = np.zeros((len(dense), 1))
        means[matrix.owners[0], 0] = start.means.sum(axis=1)
    columns = np.empty((len(dense) + _has_intercept_columns(working), dense.shape[1]))
    np.subtract(dense, means, out=columns[: len(dense)])
    columns[len(dense) :] = 1
    if isinstance(matrix, OutputsMatrix):  # All intercepts share the last column, of ones.
        outputs = np.arange(samples.outputs * problems.intercept)
        own_columns = np.append(matrix.owners[0], np.full_like(outputs, len(dense)))
        return Joint(columns, (own_columns, np.append(matrix.owners[1], outputs)), samples)
    if not samples.elementwise:
        return Joint(columns, None, samples)
    if problems.is_quadratic:
        columns *= np.sqrt(problems.curvature * samples.weights)
        return Quadratic(start.x, start.gradient, columns, is_root=True)
    return Elementwise(columns, samples)


def _settings(segment: Segment, start: _Start, intercepts: int) -> Settings:
    problems, coordinates = segment.working.problems, segment.working.coordinates
    thresholds, size = problems.thresholds_on(coordinates), len(coordinates)
    # The stopping test's scale: a coordinate's threshold, or for an unpenalised one a third of its
    # floor, since the derivatives shrink along the segment.
    strengths = np.minimum(thresholds.min(axis=0), 1e300)
    floors = 3e-4 * start.derivative_norm / segment.lams[0] * start.units
    allowed = _GOAL * problems.tolerance.tol * np.where(strengths > 0, strengths, floors)
    if intercepts:  # The KKT check refits them, which must move no other gradient by much.
        allowed = np.append(allowed, [0.3 * np.min(allowed / start.units)] * intercepts)
        thresholds = np.append(thresholds, np.zeros((2, intercepts)), axis=1)

    def each(part: Array) -> HostArray:
        """A penalty's parameter for each coordinate, and 0 for the intercepts."""
        values = np.zeros(size + intercepts)
        is_even = isinstance(part, float)
        values[:size] = part if is_even else problems.backend.to_host(part)[coordinates]
        return values

    largest_face = segment.largest_support
    if not segment.working.is_whole:
        # Once a quarter of the spare coordinates have joined, others outside will want to.
        support = int(np.count_nonzero(start.x))
        largest_face = min(largest_face, support + intercepts + 1 + (size - support) // 4)
    concave = problems.separable.concave
    return Settings(
        thresholds=thresholds,
        convexity=each(problems.term.convexity) if problems.term.has_ridge else None,
        concave=concave and concave.mapped(each),
        allowed=allowed,
        ridge=each(problems.ridge) if problems.ridge else None,
        rank=problems.rank + intercepts,
        largest_face=largest_face,
        ends_in_intercept=intercepts == 1,
    )
