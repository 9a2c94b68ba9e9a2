"""A fit and a scale that up to half of the rows cannot spoil: an S-estimate, from several starts.

The S-estimator is Rousseeuw and Yohai's. Its steps are reweighted least squares, which all starts
take together. With many columns they are lassos, penalised as in Sun and Zhang's scaled lasso.
Nothing is random, so neither the order of the rows nor their units matter.

Vectors of the rows stay on the matrix's backend. Coefficients and scales are on the host.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._backend import Array, Backend, HostArray
from ..operators._base import StoredMatrix
from ..operators._scaled import ScaledMatrix
from ._indicators import is_indicator
from ._scales import GAUSSIAN_MAD, RobustColumns, medians
from ._weighted_fits import WeightedFits

# The width of Tukey's loss, in scales, at which its mean for Gaussian noise is half its height;
# and the one that is 95% efficient.
_S_WIDTH, EFFICIENT_WIDTH = 1.548, 4.685
# The wider one for many columns, where half of the rows are too few to choose among them.
_WIDE_WIDTH = 3.5
# With this many rows for each number and for each level, the steps go without a penalty.
_ROWS_PER_COEFFICIENT, _ROWS_PER_LEVEL = 3, 1.7
# With more columns than this, a fit can adapt to many far rows at no cost to the others. So the
# search leaves out the rows that lie this many spreads further out than is usual.
_FEW_COLUMNS, _REMOTE = 10, 6.0
# The lasso's lam, as a share of the universal one.
_LAM_SHARE = 0.3
# A lasso that keeps more coefficients than this for each row is on its way to fit them all.
_SATURATED = 0.65
# The weight that a rejected row keeps, so that a rare category's rows can still be fitted.
_FAINT = 1e-3
# The steps that all starts take, the most for the best, and the gain in scale that ends them.
_FIRST_STEPS, _MOST_STEPS, _SETTLED = 3, 25, 0.03
# In scales, the root mean square by which the predictions of two starts count as the same.
_NEAR = 0.25
# The most weight that one value of y may have. More would pass for a perfect fit.
_MOST_TIED = 0.2
# Scales below this share of y's spread are rounding, and an exact fit gets the second share.
_EXACT, _NOMINAL = 1e-7, 1e-3


@dataclass
class Start:
    residuals: Array
    scale: float
    # The share of the weight that the commonest value of y has.
    tied: float = 0.0
    # The rows that lie so far out in X that the search went without them.
    remote: Array | None = None


def distinct_rows(matrix: StoredMatrix, y: Array, row_weights: Array) -> int:
    """The rows that count. Weights act as repeats, and no factor on them may matter."""
    backend, xp, take = matrix.backend, matrix.backend.xp, matrix.backend.take
    with backend.running():
        kept = xp.nonzero(row_weights > 0)[0]
        direction = np.random.default_rng(0).uniform(1, 2, matrix.shape[1])
        keys = matrix.matvec(backend.asarray(direction))
        order = take(kept, backend.lexical_order(take(y, kept), take(keys, kept)))
        y, keys = take(y, order), take(keys, order)
        # Equal rows may get keys that differ by rounding.
        apart = xp.abs(keys[1:] - keys[:-1]) > max(1e-12, 16 * backend.eps) * xp.abs(keys[1:])
        return 1 + backend.count(apart | (y[1:] != y[:-1]))


def m_scales(backend: Backend, residuals: Array, row_weights: Array, means: HostArray) -> HostArray:
    """For each row of ``residuals``, the scale at which Tukey's loss has that of the ``means``."""
    xp, squares = backend.xp, residuals * residuals
    typical = backend.to_host(medians(squares, row_weights))
    logs = np.log(typical * (_S_WIDTH / GAUSSIAN_MAD) ** 2 + 1e-30)
    for _ in range(60):
        reach = xp.minimum(squares * backend.asarray(np.exp(-logs))[:, None], 1.0)
        room = xp.square(1 - reach)
        below, slopes = backend.to_hosts(
            (room * (1 - reach)) @ row_weights, (room * reach) @ row_weights
        )
        step = np.clip((1 - below - means) / (3 * slopes + 1e-12), -1.0, 2.0)
        logs = logs + step
        if np.abs(step).max() < 1e-5:
            break
    scales: HostArray = np.exp(logs / 2) / _S_WIDTH
    return scales


def robust_start(
    matrix: StoredMatrix, columns: RobustColumns, y: Array, row_weights: Array, intercept: bool
) -> Start:
    backend, xp = matrix.backend, matrix.backend.xp
    y = y - medians(y, row_weights) if intercept else y
    values, places = xp.unique_inverse(y)
    masses = backend.bin_sums(places, row_weights, values.shape[0])
    mode = int(xp.argmax(masses))
    tied, commonest = backend.fetch(masses[mode], values[mode])
    if tied > 1 - 1e-9:
        return Start(y, abs(commonest) or 1.0, 0.0)
    if tied > _MOST_TIED and backend.count(masses) > 1 / _MOST_TIED:
        row_weights = xp.where(
            places == mode,
            row_weights * _MOST_TIED / tied,
            row_weights * (1 - _MOST_TIED) / (1 - tied),
        )
    remote = columns.far_rows(row_weights, _REMOTE) if matrix.shape[1] > _FEW_COLUMNS else None
    if remote is not None:
        row_weights = row_weights * ~remote
        row_weights = row_weights / backend.sum(row_weights)
    unit = float(medians(xp.abs(y), row_weights * (y != 0))) / GAUSSIAN_MAD
    residuals, scale = _Search(matrix, columns, y / unit, row_weights, intercept).best()
    return Start(unit * residuals, unit * (scale if scale > _EXACT else _NOMINAL), tied, remote)


class _Fits(NamedTuple):
    """A row for each start."""

    backend: Backend
    x: HostArray | None
    residuals: Array
    scales: HostArray

    def _only(self, kept: HostArray) -> _Fits:
        x = None if self.x is None else self.x[kept]
        residuals = self.backend.take(self.residuals, self.backend.index(kept))
        return _Fits(self.backend, x, residuals, self.scales[kept])

    def leading(self, count: int | None) -> _Fits:
        order = np.argsort(self.scales, kind="stable")[:count]
        return self._only(order[np.isfinite(self.scales[order])])

    def distinct(self, row_weights: Array) -> _Fits:
        """Without those that have come near a better one, which they would only follow."""
        backend, fits, kept = self.backend, self.leading(None), [0]
        if len(fits.scales) < 2:
            return fits
        for i in range(1, len(fits.scales)):
            better = backend.take(fits.residuals, backend.index(np.array(kept)))
            apart = backend.xp.square(better - fits.residuals[i, :]) @ row_weights
            if (backend.to_host(apart) > np.square(_NEAR * fits.scales[kept])).all():
                kept.append(i)
        return fits._only(np.array(kept, int))


class _Search:
    """``y`` and the columns have unit spread."""

    def __init__(
        self,
        matrix: StoredMatrix,
        columns: RobustColumns,
        y: Array,
        row_weights: Array,
        intercept: bool,
    ) -> None:
        self._y, self._row_weights, self._columns = y, row_weights, columns
        self._backend = backend = matrix.backend
        column_scales = columns.column_scales
        if not intercept:  # A constant column then stands in for it.
            sizes = np.sqrt(backend.to_host(matrix.column_squares(row_weights)))
            column_scales = np.where(column_scales > 0, column_scales, sizes)
        factors = 1 / np.where(column_scales > 0, column_scales, np.inf)
        scaled = ScaledMatrix(matrix, backend.asarray(factors))
        self._rows, self._intercept = float(distinct_rows(scaled, y, row_weights)), intercept
        self._kept = 1.0
        self._size = np.count_nonzero(column_scales) + intercept
        # As in Maronna and Yohai's M-S estimate, levels go unpenalised even if their rows are few.
        levels = np.count_nonzero(is_indicator(matrix, row_weights) & (column_scales > 0))
        needed = _ROWS_PER_COEFFICIENT * (self._size - levels) + _ROWS_PER_LEVEL * levels
        self._is_tall = needed <= self._rows
        self._matrix = scaled
        self._steps = WeightedFits(scaled, y, intercept)

    def best(self) -> tuple[Array, float]:
        """The residuals and the scale of the start that ends with the least scale."""
        backend, weights = self._backend, self._first_weights()
        fits = self._stepped(_Fits(backend, None, None, np.ones(weights.shape[0])), weights)
        for step in range(1, _MOST_STEPS):
            # All starts take a few steps, then the best two, and then the best.
            going = None if step < _FIRST_STEPS else 2 if step < 2 * _FIRST_STEPS else 1
            fits = fits.distinct(self._row_weights).leading(going)
            if fits.scales[0] <= _EXACT:
                break
            if len(fits.scales) == 1 and not self._is_tall:
                self._drop(backend.xp.abs(fits.residuals[0, :]) > _WIDE_WIDTH * fits.scales[0])
            width = _S_WIDTH if self._is_tall else _WIDE_WIDTH
            before = fits
            fits = self._stepped(fits, self._weights(fits.residuals, fits.scales, width))
            if not np.isfinite(fits.scales).any():
                fits = before
                break
            is_late = step >= (1 if self._is_tall else 2) * _FIRST_STEPS
            if is_late and (fits.scales > (1 - _SETTLED) * before.scales).all():
                break
        *_, residuals, scales = fits.leading(1)
        # An S-estimate is noisy, and would pass good rows off as outliers.
        for _ in range(2 * (self._is_tall and scales[0] > _EXACT)):
            weights = self._weights(residuals, scales, EFFICIENT_WIDTH)
            residuals = self._fits(weights, scales, None)[1]
        return residuals[0, :], float(scales[0])

    def _stepped(self, fits: _Fits, weights: Array) -> _Fits:
        """A later step that has lost its way gets an infinite scale."""
        x, residuals = self._fits(weights, fits.scales, fits.x)
        used = self._size if self._is_tall else np.count_nonzero(x, axis=1) + self._intercept
        crowding = used / self._rows + np.zeros(len(x))
        means = (1 - np.minimum(crowding, _SATURATED)) / 2
        scales = np.maximum(m_scales(self._backend, residuals, self._row_weights, means), _EXACT)
        lost = (crowding > _SATURATED) & (fits.x is not None)
        return _Fits(self._backend, x, residuals, np.where(lost, np.inf, scales))

    def _drop(self, rows: Array) -> None:
        """Outliers inflate the scale, and so the penalty, which inflates the scale again."""
        if (kept := float(self._backend.sum(self._row_weights * ~rows))) * self._kept > 0.5:
            self._row_weights = self._row_weights * ~rows / kept
            self._rows, self._kept = self._rows * kept, self._kept * kept

    def _weights(self, residuals: Array, scales: HostArray, width: float) -> Array:
        xp = self._backend.xp
        reach = xp.square(residuals / self._backend.asarray(scales)[:, None])
        return xp.square(xp.maximum(1 - reach / width**2, 0.0)) + self._faint(reach)

    def _faint(self, reach: Array) -> Array:
        return _FAINT / (1 + reach + self._backend.xp.square(self._columns.peaks))

    def _first_weights(self) -> Array:
        """Sets of rows, of which some should be clean: central in ``X``, in ``y``, or in both."""
        y, row_weights, columns = self._y, self._row_weights, self._columns
        backend, xp = self._backend, self._backend.xp

        def lower_half(values: Array) -> Array:
            middle = medians(values, row_weights)
            # With slack, so that rounding does not part tied rows.
            return values <= middle + 1e-5 * (xp.abs(middle) + 1)

        def bulk(values: Array) -> Array:
            middle = medians(values, row_weights)
            spread = medians(xp.abs(values - middle), row_weights)
            return values <= middle + 4 * spread + 1e-5 * middle

        usual_x, usual_y = bulk(columns.distances) & bulk(columns.peaks), xp.abs(y) < 2.5
        central = lower_half(self._depths(usual_x))
        sets = [usual_y, usual_x & usual_y, central & usual_y, usual_x & lower_half(xp.abs(y))]
        sets += [usual_x & lower_half(y), usual_x & lower_half(-y)]
        sets += [usual_x, lower_half(columns.peaks)] if self._is_tall else []
        members = backend.floats(xp.stack(sets))
        # Equal sets, and no others, have equal overlaps with all sets.
        firsts = np.unique(backend.to_host(members @ members.T), axis=0, return_index=True)[1]
        return backend.take(members, backend.index(np.sort(firsts))) + self._faint(y * y)

    def _depths(self, usual: Array) -> Array:
        """Each row's distance from the bulk: with few columns, by the bulk's own correlations."""
        backend, matrix, n = self._backend, self._matrix, self._matrix.shape[1]
        weights = self._row_weights * usual
        if not (self._is_tall and 1 < n <= 200 and backend.count(weights)):
            return self._columns.distances
        weights = weights / backend.sum(weights)
        means = matrix.rmatvec(weights)
        values, vectors = np.linalg.eigh(backend.to_host(matrix.gram(weights, means)))
        whitening = backend.asarray(vectors / np.sqrt(np.abs(values) + 1e-6))
        chunks = matrix.row_chunks(max(backend.costs.chunk_entries // n, 1))
        whitened = ((chunk - means) @ whitening for chunk in chunks)
        return backend.xp.concat([backend.dot(rows, rows) for rows in whitened])

    def _fits(
        self, weights: Array, scales: HostArray, x: HostArray | None
    ) -> tuple[HostArray, Array]:
        """The coefficients and the residuals for each row of ``weights``."""
        weights = weights * self._row_weights
        if self._is_tall:
            return self._steps.least_squares(weights)
        universal = math.sqrt(2 * math.log(self._matrix.shape[1] + 1) / self._rows)
        return self._steps.lassos(weights, _LAM_SHARE * universal * scales, x)
