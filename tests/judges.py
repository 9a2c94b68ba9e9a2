"""Judges of an answer itself, by SciPy's solvers on the oracle's formulas."""

import numpy as np
import scipy.optimize

from .joint_oracle import Outputs, risk_sets
from .oracle import OPEN_ENDED


def _flattened(spec, x, c):
    """A spec with one output, its matrix with a column for each intercept, and its point."""
    outputs = spec.shape[1] if isinstance(spec, Outputs) else 1
    flat = spec.flat() if outputs > 1 else spec
    ones = np.tile(np.eye(outputs), (len(spec.A), 1))[:, : outputs * spec.intercept]
    point = np.r_[np.ravel(x), np.ravel(c)[: ones.shape[1]]].astype(float)
    return flat, np.c_[flat.A.astype(float), ones], point


def _margins(spec, B):
    """The rows that may grow along an endless slope, and those that must stay zero."""
    seen, b = np.asarray(spec.row_weights > 0), spec.b
    if spec.loss == "Cox" and b.shape[1] > 2:
        events, at_risk = risk_sets(b)
        event, other = np.nonzero(at_risk & (events & seen)[:, None] & seen)
        return B[event] - B[other], B[:0]
    if spec.loss == "Cox":
        pairs = (b[:, None, 0] <= b[:, 0]) & (seen & (b[:, 1] > 0))[:, None] & seen
        # Those with a later event between them follow from the others.
        times = np.unique(b[seen & (b[:, 1] > 0), 0])
        pairs &= b[:, 0] <= np.append(times, np.inf)[times.searchsorted(b[:, 0], "right")][:, None]
        event, other = np.nonzero(pairs)
        return B[event] - B[other], B[:0]
    if spec.loss == "Multinomial":
        table = B.reshape(len(b), -1, B.shape[1])[seen]
        own = table[np.arange(len(table)), b[seen].astype(int)]
        return (own[:, None, :] - table).reshape(-1, B.shape[1]), B[:0]
    b, seen = b.ravel(), seen.repeat(len(B) // len(b))
    if spec.loss == "Logistic":
        return (b[:, None] * B)[seen], B[:0]
    if spec.loss == "Binomial":
        is_extreme = (b == 0) | (b == 1)
        return ((2 * b - 1)[:, None] * B)[seen & is_extreme], B[seen & ~is_extreme]
    return -B[seen & (b == 0)], B[seen & (b > 0)]


def is_separable(spec, x):
    """Whether a move at no cost in penalty lowers the loss for ever. A linear programme decides."""
    if spec.loss not in OPEN_ENDED:
        return False
    flat, B, point = _flattened(spec, x, np.zeros(x.size))
    l1, l2, radii, lower, upper = flat.parts(point[: x.size])
    held = (l1 > 0) | (l2 + flat.ridge + np.zeros(x.size) > 0)
    for group, radius in zip(flat.groups(), radii, strict=True):
        held[group] |= radius > 0
    sides = np.where([np.isinf(lower) & ~held, np.isinf(upper) & ~held], [[-1.0], [1.0]], 0.0)
    sides = np.c_[sides, np.tile([[-1.0], [1.0]], B.shape[1] - x.size)]
    free = sides.any(axis=0)
    if not free.any():
        return False
    rising, level = _margins(spec, B[:, free] / (abs(B[:, free]).max(axis=0) + 1e-300))
    found = scipy.optimize.linprog(
        -rising.sum(axis=0),
        -rising,
        np.zeros(len(rising)),
        level,
        np.zeros(len(level)),
        sides.T[free],
    )
    return found.status == 0 and -found.fun > 1e-5


def _by_lbfgsb(flat, B, point, size):
    """From ``point``, on positive and negative parts, in which an L1 norm is smooth."""
    l1, l2, radii, lower, upper = (np.asarray(a, float) for a in flat.parts(point[:size]))
    w, labels = np.asarray(flat.row_weights, float), np.zeros(size, int)
    for label, group in enumerate(flat.groups()):
        labels[group] = label
    held, radii = np.isinf(radii)[labels], np.nan_to_num(radii, posinf=0)
    more, ridge = np.full(len(point) - size, np.inf), l2 + flat.ridge
    lower, upper = np.r_[np.where(held, 0, lower), -more], np.r_[np.where(held, 0, upper), more]
    units = np.sqrt(w @ B**2)
    units = np.where(units > 0, units, 1.0) / (np.sqrt(w @ (B @ point) ** 2) or 1.0)
    units = np.tile(units, 2)

    def objective(v):
        up, down = np.split(v / units, 2)
        x, sizes = (up - down)[:size], (up + down)[:size]
        values, slopes = flat.at(np.where(w > 0, B @ (up - down) + flat.offset, 0))
        norms = np.sqrt(np.bincount(labels, sizes**2))
        pull, push = np.asarray(w * slopes, float) @ B, np.zeros(len(point))
        pull[:size] += ridge * x
        push[:size] = l1 + radii[labels] * np.where(
            norms[labels] > 0, sizes / (norms[labels] + 1e-300), 1
        )
        value = float(w @ values) + (ridge * x) @ x / 2 + l1 @ sizes + radii @ norms
        return value / scale, np.r_[push + pull, push - pull] / units / scale

    def parts(a, b):
        return units * np.maximum(np.r_[a, -b], 0)

    scale = 1.0
    scale = abs(objective(parts(point, point))[0]) or 1.0
    bounds = scipy.optimize.Bounds(parts(lower, upper), parts(upper, lower))
    options = {"maxfun": 8 if flat.loss == "Cox" else 25, "maxls": 8, "ftol": 0, "gtol": 0}
    found = scipy.optimize.minimize(
        objective, parts(point, point), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return np.clip(np.subtract(*np.split(found.x / units, 2)), lower, upper)


def _by_lstsq(flat, B, size):
    roots = np.sqrt(np.asarray(flat.row_weights, float))
    ridge = flat.ridge + flat.settings.get("lam", 0.0)
    rows = np.r_[roots[:, None] * B, np.sqrt(ridge) * np.eye(size, B.shape[1])]
    misses = np.r_[roots * np.asarray(flat.b - flat.offset, float), np.zeros(size)]
    units = np.linalg.norm(rows, axis=0) + 1e-300
    return np.linalg.lstsq(rows / units, misses, rcond=1e6 * np.finfo(flat.A.dtype).eps)[0] / units


def least_objective(spec, x, c):
    """For a convex problem, the lowest objective that another solver finds."""
    flat, B, point = _flattened(spec, x, c)
    with np.errstate(all="ignore"):
        if spec.loss == "Squared" and spec.penalty in (None, "SquaredL2"):
            found = _by_lstsq(flat, B, x.size)
        else:
            found = _by_lbfgsb(flat, B, point, x.size)
        c_found = found[x.size :].reshape(np.shape(c)) if spec.intercept else c
        return np.nanmin(
            [spec.objective(x, c), spec.objective(found[: x.size].reshape(x.shape), c_found)]
        )
