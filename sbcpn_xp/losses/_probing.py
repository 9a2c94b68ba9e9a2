"""The facts about a user's loss that are found numerically, from its three formulas.

They depend on the target alone, so each distinct target is probed once. So do the checks that the
formulas agree with each other.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._backend import Array, Backend, HostArray, backend_of

Formula = Callable[[Array, Array], Array]

# Distances at which a derivative is probed, half an octave apart. None is near a round number,
# where the derivative of a hinge would seem to fade.
_DISTANCES = 2 ** (np.arange(-40, 80) / 2 + 0.25)
# Past this, the tail of a loss on the scale of a logit is below the rounding of its other values.
_FAR = 50.0
_MOST_NEWTON_STEPS = 100


def _on_host(formula: Formula, backend: Backend, z: HostArray, b: HostArray) -> HostArray:
    """The formula at host arrays that broadcast. It sees flat arrays of its own backend."""
    z, b = np.broadcast_arrays(z, b)
    with backend.running():
        found = formula(backend.asarray(z.flatten()), backend.asarray(b.flatten()))
    return backend.to_host(found).astype(float).reshape(z.shape)


def _distinct(b: Array) -> tuple[Backend, HostArray, HostArray]:
    """The backend, the distinct targets, and each entry's place among them."""
    backend = backend_of(b)
    host = backend.to_host(b)
    backend = backend.with_precision("float32" if host.dtype == np.float32 else "float64")
    targets = np.unique(host)
    return backend, targets.astype(float), targets.searchsorted(host)


def _some_targets(b: Array) -> tuple[Backend, HostArray]:
    """The backend, and a column of up to ten distinct targets, from the least to the largest."""
    backend, targets, _ = _distinct(b)
    chosen = np.linspace(0, len(targets) - 1, min(len(targets), 10)).astype(int)
    return backend, targets[chosen, None]


def _around(targets: HostArray, offsets: HostArray) -> HostArray:
    """For each target, predictions at these offsets from zero and from itself."""
    return np.hstack([0 * targets + offsets, targets + offsets])


def recession(derivative: Formula, b: Array) -> Array | None:
    """1 or -1 where the loss falls for ever that way, towards a bound; else 0."""
    backend, targets, places = _distinct(b)
    signs = np.zeros(len(targets))
    try:
        for sign in (1.0, -1.0):
            signs[_falls_for_ever(derivative, backend, targets, sign)] = sign
    except Exception:  # A loss may refuse predictions that no fit would reach.
        return None
    return backend.asarray(signs[places]) if signs.any() else None


def _falls_for_ever(derivative: Formula, backend: Backend, b: HostArray, sign: float) -> HostArray:
    """The places of the targets whose loss never rises that way, and levels off gradually."""
    left = np.arange(len(b))
    # Most losses rise just past the target, or far past it, which rules them out at little cost.
    for distance in (1e-4, 1.0, 1e4):
        z = b[left] + sign * distance * (1 + np.abs(b[left]))
        left = left[~(sign * _on_host(derivative, backend, z, b[left]) > 0)]
        if not len(left):
            return left
    falling = []
    for part in np.array_split(left, 1 + len(left) // 1000):
        falls = -sign * _on_host(derivative, backend, sign * _DISTANCES, b[part, None])
        # An overflow in a formula's terms tells nothing. A fall that drops to zero at once, as a
        # hinge's does, ends at a minimum; one that fades into the rounding does not.
        is_known = np.isfinite(falls) & (falls > 0)
        steepest = np.max(falls, axis=1, where=is_known, initial=0.0)
        last = falls[np.arange(len(part)), -1 - is_known[:, ::-1].argmax(axis=1)]
        fades = last < max(1e-6, 100 * backend.eps) * steepest
        falling.append(part[fades & ~(falls < 0).any(axis=1)])
    return np.concatenate(falling)


def least_values(value: Formula, derivative: Formula, second: Formula, b: Array) -> Array:
    """``inf_z value(z, b)`` for each target, by Newton's method from the best of a few starts."""
    backend, targets, places = _distinct(b)

    def at(formula: Formula, z: HostArray) -> HostArray:
        return _on_host(formula, backend, z, targets)

    with backend.running():
        zero = 0 * targets
        starts = np.stack([targets, np.log(np.abs(targets) + (targets == 0)), zero, zero + _FAR])
        starts = np.concatenate([starts, -starts[-1:]])
        values = np.nan_to_num(at(value, starts), nan=np.inf, posinf=np.inf, neginf=np.inf)
        z, least = starts[values.argmin(axis=0), np.arange(len(targets))], values.min(axis=0)
        negligible = backend.eps * (np.abs(least) + np.nan_to_num(np.abs(values[2]), posinf=0.0))
        step_sizes = zero + 1
        for _ in range(_MOST_NEWTON_STEPS):
            first = at(derivative, z)
            steps = np.nan_to_num(-step_sizes * first / np.abs(at(second, z)), posinf=0, neginf=0)
            if not (np.abs(steps * first) > negligible).any():
                break
            trial = at(value, z + steps)
            falls = np.isfinite(trial) & (trial < least)
            z, least = np.where(falls, z + steps, z), np.where(falls, trial, least)
            step_sizes = np.where(falls, np.minimum(2 * step_sizes, 1.0), step_sizes / 4)
    return backend.asarray(least[places])


def is_never_negative(second: Formula, b: Array) -> bool:
    """Whether the second derivative passes for a convex loss's, around zero and some targets."""
    backend, targets = _some_targets(b)
    # Far tails are left out, since their formulas cancel, and no fit goes there.
    offsets = np.outer([-1, 1], _DISTANCES[_FAR * (1 + np.ptp(targets)) > _DISTANCES]).ravel()
    try:
        found = _on_host(second, backend, _around(targets, offsets), targets)
    except Exception:  # A loss may refuse predictions that no fit would reach.
        return False
    found = found[np.isfinite(found)]
    return bool(len(found) and found.min() >= -1e-6 * np.median(np.abs(found)))


def is_derivative(function: Formula, derivative: Formula, b: Array) -> bool:
    """Whether difference quotients lie between the derivatives at their ends, as they must.

    A kink or an overflow may spoil a few, so a tenth of the probes may fail.
    """
    backend, targets = _some_targets(b)
    middles = _around(targets, np.linspace(-2.1, 2.3, 10))
    # As the float type holds them, or the quotients would have the wrong denominators.
    z = np.stack([middles - 0.01, middles, middles + 0.01]).astype(backend.precision).astype(float)
    try:
        values, stated = (_on_host(f, backend, z, targets) for f in (function, derivative))
    except Exception:  # A loss may refuse predictions that no fit would reach.
        return True
    with backend.running():
        quotients = (values[2] - values[0]) / (z[2] - z[0])
        # A formula may cancel terms of the size of the target, or of 1.
        rounding = 1e4 * backend.eps * (np.abs(values).max(axis=0) + np.abs(targets) + 1)
        slack = 0.01 * np.abs(stated).max(axis=0) + rounding
        is_off = (quotients < stated.min(axis=0) - slack) | (quotients > stated.max(axis=0) + slack)
    return bool(is_off.mean() <= 0.1)


def is_inverse_link(inverse_link: Callable[[Array], Array], derivative: Formula, b: Array) -> bool:
    """Whether a target that equals the prediction has no derivative."""
    backend, z = _distinct(b)[0], np.array([-1.3, 0.4, 1.1])
    try:
        means = _on_host(lambda z, _: inverse_link(z), backend, z, z)
        here, beside = (np.abs(_on_host(derivative, backend, z + k, means)) for k in (0, 1))
    except Exception:
        return True
    return not (here > 0.01 * beside).all()
