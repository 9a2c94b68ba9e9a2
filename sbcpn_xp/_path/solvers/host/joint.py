"""The restricted objective of a loss that couples rows or outputs, or that has several outputs."""

from __future__ import annotations

import numpy as np

from ...._backend import HostArray
from ....losses._samples import Samples
from .objectives import Objective


class Joint(Objective):
    """``columns`` are rows here. With several outputs, ``owners`` has each coordinate's column and
    its output. With one it is ``None``, and each column is a coordinate."""

    def __init__(
        self, columns: HostArray, owners: tuple[HostArray, HostArray] | None, samples: Samples
    ) -> None:
        self._samples, self._columns = samples.in_fastest_order(columns)
        self._owners = owners
        # Each coordinate's place in the table of coefficients, which has a row for each output.
        size = len(columns)
        self._places = np.arange(size) if owners is None else owners[1] * size + owners[0]

    def gradient(self, values: HostArray, face: HostArray) -> HostArray:
        samples, table = self._samples, np.zeros((self._samples.outputs, len(self._columns)))
        table.put(self._places[face], values)
        self._fit = samples.at(samples.shifted(table.dot(self._columns).ravel()))
        derivatives = self._fit.derivatives.reshape(len(table), -1)
        gradient: HostArray = derivatives.dot(self._columns.T).take(self._places)
        return gradient

    def hessian(self, face: HostArray, blend: float) -> HostArray:
        columns, outputs = (face, None) if self._owners is None else (a[face] for a in self._owners)
        matrix: HostArray = self._fit.dense_hessian(self._columns.take(columns, 0), outputs, blend)
        return matrix
