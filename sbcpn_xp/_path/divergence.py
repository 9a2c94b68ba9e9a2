"""Points of a segment that pass the KKT check, although their problem has no minimiser.

If columns that cost no penalty separate the rows, the gradient fades as their coefficients grow.
Path solvers take undamped steps and extrapolate, so there they would run on without bound.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._backend import HostArray
from .._solver.separation import open_sides, separating_columns
from .kkt import KKTCheck

# Once linear predictors differ by this much, exp() of the difference is lost in float64's rounding.
_FAR = 40.0
# A diverging point that passes the KKT check has margins of at least about this.
_SUSPICIOUS = 10.0


def first_diverging(check: KKTCheck, length: int) -> int | None:
    """The first of ``length`` positions at which a problem has run far along such columns.

    From there on the path is block Newton's, whose damped steps stop once the gradient is small.
    """
    batch, problems = check.batch, check.batch.problems
    has_free_columns = problems.separable.concave or problems.has_unpenalised
    if not (has_free_columns and problems.samples.may_diverge):
        return None
    ranges = _ranges(check)
    firsts = []
    for problem, is_far in enumerate(ranges.reshape(-1, batch.length)[:, :length] > _FAR):
        if len(far := is_far.nonzero()[0]):
            columns = _columns(check, problem * batch.length + int(far[-1]))
            if columns is not None and len(columns):
                firsts.append(int(far[0]))
    return min(firsts, default=None)


def unbounded_rows(check: KKTCheck, rows: HostArray) -> Iterator[tuple[int, HostArray]]:
    """The places in ``rows`` that have no minimiser, each with its ``separating_columns``."""
    batch, problems, backend = check.batch, check.batch.problems, check.batch.backend
    if not problems.samples.may_diverge:
        return
    falls, rises = open_sides(batch.term, batch.separable.concave, check.points.x)
    is_open = backend.to_host(backend.xp.any(falls | rises, axis=1))[rows]
    for problem in range(problems.count):
        one_sided = problems.intercept and problems.samples.of(problem).is_one_sided()
        suspects = np.flatnonzero((batch.owners[rows] == problem) & (is_open | one_sided))
        if not len(suspects):
            continue
        # A convex problem diverges at every lam or at none. A nonconvex one mostly goes on doing
        # so, but may jump back, so its earlier points are searched if they lie far out.
        columns = _columns(check, int(rows[suspects[-1]]))
        is_far = _ranges(check)[rows] > _SUSPICIOUS
        for i in reversed(suspects.tolist()):
            if not problems.is_convex and i != suspects[-1]:
                searches = columns is not None or is_far[i]
                columns = _columns(check, int(rows[i])) if searches else None
            if columns is not None:
                yield i, columns


def _ranges(check: KKTCheck) -> HostArray:
    """Those of each point's linear predictor."""
    backend = check.batch.backend
    return backend.to_host(backend.max(check.rows.z) - backend.min(check.rows.z))


def _columns(check: KKTCheck, row: int) -> HostArray | None:
    batch = check.batch
    x = batch.working.expanded(check.points.x[row : row + 1, :])[0, :]
    problem, lam = int(batch.owners[row]), float(batch.lams[row])
    return separating_columns(batch.problems.iterate(problem, lam, x))
