"""The restricted objective of a loss that couples rows or outputs, or that has several outputs.

Its Hessian costs many gradients, and changes slowly along a path. So it is kept, and after each
step ``s``, over which the gradient changed by ``y``, it gets the BFGS update

    H <- H + y y' / (y' s) - (H s) (H s)' / (s' H s).

A path's steps point much the same way, so that mends the part of ``H`` that the next one needs.
"""

from __future__ import annotations

import numpy as np

from ...._backend import HostArray
from ....losses._samples import Samples
from .objectives import Objective

# A new Hessian also covers the coordinates that are next to join: this many, and a quarter of the
# face. With this many rows for each coordinate its upkeep costs nothing, and it doubles the face.
_SPARE, _TALL = 10, 50
# An update is skipped if the curvature along the step differs from the kept one by more than this
# factor. The step was then too long for one Hessian, or so short that rounding rules.
_PLAUSIBLE = 10.0
# About the array calls of a step. A Hessian that costs less is formed anew each time.
_STEP_CALLS = 200


class Joint(Objective):
    """``columns`` are rows here, and may be overwritten.

    With several outputs, ``owners`` has each coordinate's column and its output. With one it is
    ``None``, and each column is a coordinate.
    """

    def __init__(
        self, columns: HostArray, owners: tuple[HostArray, HostArray] | None, samples: Samples
    ) -> None:
        self._samples, self._columns = samples.for_path_solver(columns)
        self._owners = owners
        # Each coordinate's place in the table of coefficients, which has a row for each output.
        size = len(columns)
        self._places = np.arange(size) if owners is None else owners[1] * size + owners[0]
        self._x = self._gradient = np.zeros(len(self._places))
        # The kept Hessian, its sorted coordinates, and the steps that it may still waste.
        self._kept, self._covered, self._credit = np.empty((0, 0)), np.empty(0, int), 0.0

    def gradient(self, values: HostArray, face: HostArray) -> HostArray:
        samples, table = self._samples, np.zeros((self._samples.outputs, len(self._columns)))
        table.put(self._places[face], values)
        self._fit = samples.at(samples.shifted(table.dot(self._columns).ravel()))
        derivatives = self._fit.derivatives.reshape(len(table), -1)
        gradient: HostArray = derivatives.dot(self._columns.T).take(self._places)
        x = table.take(self._places)
        if len(self._covered):
            self._update((x - self._x)[self._covered], (gradient - self._gradient)[self._covered])
        self._x, self._gradient = x, gradient
        return gradient

    def _update(self, s: HostArray, y: HostArray) -> None:
        image = self._kept.dot(s)
        found, expected = y.dot(s), image.dot(s)
        if expected / _PLAUSIBLE < found < expected * _PLAUSIBLE:
            self._kept += np.array([y, image]).T.dot(np.array([y / found, -image / expected]))
        else:
            self._credit = 0.0

    def hessian(self, face: HostArray, blend: float) -> HostArray:
        is_cheap = self._forming_cost(len(face)) < _STEP_CALLS * self._samples.backend.costs.call
        if blend or is_cheap or not self._samples.loss.is_strictly_convex:
            self._covered = face[:0]
            return self._formed(face, blend)
        self._credit -= not self.may_reuse_hessian
        places = self._covered.searchsorted(face)
        is_covered = places[-1] < len(self._covered) and (self._covered[places] == face).all()
        if not (is_covered and self._credit > 0):
            self._renew(face)
            places = self._covered.searchsorted(face)
        matrix: HostArray = self._kept.take(places, 0).take(places, 1)
        return matrix

    def _renew(self, face: HostArray) -> None:
        sizes = np.abs(self._gradient)
        sizes[face] = np.inf
        is_tall = self._columns.shape[1] > _TALL * len(face)
        size = min(len(face) + _SPARE + len(face) // (1 if is_tall else 4), len(sizes))
        self._covered = np.sort(np.argpartition(-sizes, size - 1)[:size])
        self._kept = self._formed(self._covered, 0.0)
        # It is renewed once the corrections that it needed have cost as much as forming it.
        costs, (width, rows) = self._samples.backend.costs, self._columns.shape
        passes = 2 * width + 100 * self._samples.outputs
        step = rows * passes * costs.dense_entry + costs.factor(size) + _STEP_CALLS * costs.call
        self._credit = self._forming_cost(size) / step

    def _forming_cost(self, size: int) -> float:
        costs, rows = self._samples.backend.costs, self._columns.shape[1]
        return float(rows * size * (2 * costs.flop * size + 40 * costs.dense_entry))

    def _formed(self, chosen: HostArray, blend: float) -> HostArray:
        columns, outputs = chosen, None
        if self._owners is not None:
            columns, outputs = (part[chosen] for part in self._owners)
        matrix: HostArray = self._fit.dense_hessian(self._columns, outputs, blend, columns)
        return matrix
