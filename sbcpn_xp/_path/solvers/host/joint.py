"""The terrains of losses that are no sum over single predictions, or that have several outputs."""

from __future__ import annotations

import numpy as np

from ...._backend import HostArray
from ...._smooth.classes import ClassLosses
from ...._smooth.survival import SurvivalSamples
from ....losses._samples import Samples
from .objectives import Objective, blended


class Risks(Objective):
    """Cox's model. ``columns`` has a row for each coordinate."""

    def __init__(self, columns: HostArray, samples: SurvivalSamples) -> None:
        self._columns, self._samples = samples.order.sort(columns), samples.in_time_order()
        self._face: HostArray | None = None

    def _part(self, face: HostArray) -> HostArray:
        if face is not self._face:
            self._face = face
            self._rows: HostArray = self._columns.take(face, 0)
        return self._rows

    def gradient(self, values: HostArray, face: HostArray) -> HostArray:
        self._risks = self._samples.at(self._samples.shifted(values.dot(self._part(face)))).risks
        gradient: HostArray = self._columns.dot(self._risks.derivatives())
        return gradient

    def hessian(self, face: HostArray, blend: float) -> HostArray:
        rows = self._part(face)
        scaled, means = rows * np.sqrt(self._risks.expected_events()), self._risks.means(rows)
        matrix: HostArray = scaled.dot(scaled.T) - (1 - blend) * means.dot(means.T)
        return matrix


class Outputs(Objective):
    """Each coordinate has one of the rows of ``columns``, and an output: those of ``owners``."""

    def __init__(
        self, columns: HostArray, owners: tuple[HostArray, HostArray], samples: Samples
    ) -> None:
        self._columns, self._owners, self._samples = columns, owners, samples
        self._places = owners[1] * len(columns) + owners[0]

    def gradient(self, values: HostArray, face: HostArray) -> HostArray:
        samples, table = self._samples, np.zeros((self._samples.outputs, len(self._columns)))
        table.put(self._places[face], values)
        fit = self._fit = samples.at(samples.shifted(table.dot(self._columns).ravel()))
        gradient: HostArray = (
            fit.derivatives.reshape(len(table), -1).dot(self._columns.T).take(self._places)
        )
        return gradient

    def hessian(self, face: HostArray, blend: float) -> HostArray:
        fit, outputs = self._fit, self._owners[1][face]
        rows, by_output = self._columns.take(self._owners[0][face], 0), self._samples.by_output
        if isinstance(fit, ClassLosses):
            weights = by_output(fit.masses)
        else:
            at = fit.z, self._samples.targets
            curvatures = blended(
                self._samples.loss, self._samples.loss.second_derivative(*at), *at, blend
            )
            weights = by_output(self._samples.weighted(curvatures))
        matrix: HostArray = (rows * weights[outputs]).dot(rows.T)
        matrix *= outputs[:, None] == outputs
        if isinstance(fit, ClassLosses):
            rows *= np.sqrt((1 - blend) * weights * fit.chances)[outputs]
            matrix -= rows.dot(rows.T)
        return matrix
