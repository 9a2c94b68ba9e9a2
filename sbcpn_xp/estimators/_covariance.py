"""The variances of an unpenalised fit's coefficients: by the model, or by the sandwich.

With ``H`` the information matrix and ``s_i`` row i's score, the model's covariance is
``dispersion * inv(H)``, and the sandwich (Huber; White) is ``inv(H) (sum_i s_i s_i') inv(H)``. A
score is linear in the columns, so a coefficient's sandwich variance is the sum of the squared
scores of one vector, ``A`` times its row of ``inv(H)``. Those are products with ``A``, made where
it is, a few at a time. Only matrices of the coefficients' size are NumPy's.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._backend import Array, HostArray
from .._cached import cached_property
from ..losses._row_losses import RowLosses
from ..operators._base import Matrix

# A column is aliased if the earlier ones leave less than this share of its variance. A Gram matrix
# in double precision does not resolve much less.
_ALIASED = 1e-11
# A row whose leverage is this near 1 is fitted exactly, so its residual tells nothing.
_EXACT = 1e-8
# A cluster decides a coefficient if it makes this share of its model-based variance. In a contrast
# of two clusters, the smaller makes at least half.
_DECIDING = 0.45


@dataclass
class Information:
    """A fit's information. The rows' weights in ``rows`` are the user's over ``total_weight``."""

    matrix: Matrix
    rows: RowLosses
    intercept: bool
    total_weight: float

    def __post_init__(self) -> None:
        self.backend, self.samples = self.matrix.backend, self.rows.samples
        self.loss = self.samples.loss

    @cached_property
    def _weights(self) -> Array:
        """IRLS's: Fisher's information, or a robust loss's ``psi(r) / r``. None is negative."""
        samples, z = self.samples, self.rows.z
        if self.loss.coupling:
            return samples.weight_vector
        if self.loss.is_robust:
            return self.rows.safe_curvatures
        information = self.loss.information(z, samples.targets)
        return self.backend.xp.maximum(samples.weighted(information), 0.0)

    def _centred_gram(self, weights: Array) -> tuple[HostArray, HostArray, float]:
        """The Gram matrix about the weighted means, if there is an intercept; those; the weight."""
        host, total = self.backend.to_host, float(self.backend.sum(weights))
        means = self.matrix.rmatvec(weights) / total if self.intercept else None
        gram = host(self.matrix.gram(weights, means))
        return gram, np.zeros(len(gram)) if means is None else host(means), total

    @cached_property
    def _expected(self) -> tuple[HostArray, HostArray, float]:
        if not self.loss.coupling:
            return self._centred_gram(self._weights)
        n, parts = self.matrix.shape[1], []
        # The Hessian is blind to a common shift, and cancels fewer digits without one.
        means = self.backend.to_host(self.matrix.rmatvec(self._weights))
        for columns in self._images(np.eye(n), -means):
            parts.append(self.matrix.stacked(self.rows.hessian_product(columns), adjoint=True))
        hessian = self.backend.to_host(self.backend.xp.concat(parts))
        return (hessian + hessian.T) / 2, np.zeros(n), 1.0

    def _images(self, directions: HostArray, shifts: HostArray) -> Iterator[Array]:
        """``A d + shift`` for the rows ``d`` of ``directions``, as the rows of a few stacks."""
        backend = self.backend
        step = max(backend.costs.factor_entries // 8 // self.matrix.shape[0], 1)
        for start in range(0, len(directions), step):
            some = slice(start, start + step)
            products = self.matrix.stacked(backend.asarray(directions[some]))
            yield products + backend.asarray(shifts[some])[:, None]

    def independent(self, candidates: HostArray, column_scales: HostArray) -> HostArray:
        """Those of these columns that the earlier ones do not span."""
        gram, _, total = self._expected
        # Beside a column's own variance, a diagonal entry that is all rounding shows as such.
        sizes = np.maximum(gram.diagonal(), 1e-3 * total * column_scales**2)
        candidates = candidates[(column_scales[candidates] > 0) & (sizes[candidates] > 0)]
        roots = np.sqrt(sizes[candidates])
        kept: HostArray = candidates[
            _independent(gram[np.ix_(candidates, candidates)] / roots / roots[:, None])
        ]
        return kept

    def on_columns(self, x: HostArray, c: float, kept: HostArray) -> HostArray:
        """Any intercept and the coefficients of the ``kept`` columns, for the same predictions."""
        gram, means, _ = self._expected
        others = np.setdiff1d(np.arange(len(x)), kept)
        root = _inverse_root(gram[np.ix_(kept, kept)])
        estimates = x[kept] + root.T @ (root @ (gram[np.ix_(kept, others)] @ x[others]))
        c += means @ x - means[kept] @ estimates
        return np.append([c] * self.intercept, estimates)

    def distance(self, x: HostArray, dispersion: float) -> float:
        """In standard errors, how far a change ``x`` of the coefficients moves the predictions.

        It is measured on the data, which resolves twice the digits that its Gram matrix does.
        """
        backend, weights = self.backend, self._weights
        z = self.matrix.matvec(backend.asarray(x))
        if self.intercept or self.loss.coupling:
            z = z - backend.dot(weights, z) / backend.sum(weights)
        image = self.rows.hessian_product(z) if self.loss.coupling else weights * z
        return self._in_errors(max(float(backend.dot(z, image)), 0.0), dispersion)

    def _inverse(
        self, centred: tuple[HostArray, HostArray, float], kept: HostArray
    ) -> tuple[HostArray, HostArray]:
        """``R`` with ``R' R = inv(H)``, whose first column is any intercept's; and ``R`` widened.

        The wide one has a first column in any case, and then one for each column of the matrix.
        """
        gram, means, total = centred
        root = _inverse_root(gram[np.ix_(kept, kept)])
        if self.intercept:
            first = np.append(1 / np.sqrt(total), -root @ means[kept])
            root = np.column_stack([first, np.vstack([np.zeros(len(kept)), root])])
        wide = np.zeros((len(root), 1 + len(gram)))
        wide[:, np.append([0] * self.intercept, 1 + kept).astype(int)] = root
        return root, wide

    def newton_decrement(self, kept: HostArray, dispersion: float) -> float:
        """How far Newton's step would move the fit, in standard errors."""
        backend, derivatives = self.backend, self.rows.derivatives
        columns = backend.to_host(self.matrix.rmatvec(derivatives))
        gradient = np.append(float(backend.sum(derivatives)), columns)
        step = self._inverse(self._expected, kept)[1] @ gradient
        return self._in_errors(step @ step, dispersion)

    def _in_errors(self, squared_length: float, dispersion: float) -> float:
        """From a length in the norm of the information."""
        if not self.loss.unit_dispersion:
            # An exact fit's residuals are the solver's own error, which is no measure for it.
            z, backend = self.rows.z, self.backend
            size = float(backend.dot(self._weights * z, z)) + backend.tiny
            dispersion = max(dispersion, 1e-10 * size * self.total_weight / self.matrix.shape[0])
        return float(np.sqrt(self.total_weight * squared_length / dispersion))

    @cached_property
    def _efficiency(self) -> float:
        """A robust loss's mean curvature over its mean weight."""
        if not self.loss.is_robust:
            return 1.0
        return float(self.backend.sum(self.rows.curvatures) / self.backend.sum(self._weights))

    def dispersion(self, residual_degrees: int) -> float:
        """Pearson's estimate, or for a robust loss Huber's, unless the family fixes it at 1."""
        if self.loss.unit_dispersion:
            return 1.0
        backend, xp, information = self.backend, self.backend.xp, self._weights
        if self.loss.is_robust:
            weights = self.samples.weight_vector
            information = weights * (backend.sum(self.rows.curvatures) / backend.sum(weights))
        terms = xp.where(information > 0, xp.square(self.rows.derivatives) / information, 0.0)
        return self.total_weight * float(backend.sum(terms)) / residual_degrees

    def model_variances(self, kept: HostArray, dispersion: float) -> HostArray:
        root = self._inverse(self._expected, kept)[0]
        variances: HostArray = np.square(root).sum(axis=0)
        return variances * dispersion / self._efficiency / self.total_weight

    def _influences(self, kept: HostArray) -> Iterator[Array]:
        """For each coefficient, ``A`` times its row of ``inv(H)``."""
        root, wide = self._inverse(self._expected, kept)
        inverse = root.T @ wide / self._efficiency
        if self.loss.is_robust:
            # The loss's own curvature serves noise of unequal spread too, if it is positive.
            observed = self._centred_gram(self.rows.curvatures)
            gram, floor = observed[0], 0.05 * self._expected[0]
            if _is_definite((gram - floor)[np.ix_(kept, kept)]):
                root, wide = self._inverse(observed, kept)
                inverse = root.T @ wide
        return self._images(inverse[:, 1:], inverse[:, 0])

    def _sums_of_squares(self, stacks: Iterator[Array]) -> HostArray:
        parts = [self.backend.dot(stack, stack) for stack in stacks]
        return self.backend.to_host(self.backend.xp.concat(parts))

    def hc3_variances(self, kept: HostArray, dispersion: float) -> tuple[HostArray, int]:
        """MacKinnon and White's: each score over one less its row's leverage.

        A row with leverage 1 gets the model's variance. With the variances comes their count.
        """
        backend, xp, wide = self.backend, self.backend.xp, self._inverse(self._expected, kept)[1]
        images = self._images(wide[:, 1:], wide[:, 0])
        room = 1 - self._weights * sum(xp.sum(image * image, axis=0) for image in images)
        by_model = xp.sqrt(self._weights * (dispersion * self._efficiency / self.total_weight))
        scores = xp.where(room > _EXACT, self.rows.derivatives / room, by_model)
        variances = self._sums_of_squares(scores * image for image in self._influences(kept))
        return variances, backend.count(room <= _EXACT)

    def sandwich_variances(
        self, kept: HostArray, clusters: HostArray | None, dispersion: float
    ) -> tuple[HostArray, HostArray]:
        """With no correction for the sample's size. ``clusters`` are numbers from 0.

        A cluster that decides a coefficient is fitted exactly, so its score shows nothing. Such a
        coefficient gets the model's variance. With the variances comes a mask of those.
        """
        backend, figures = self.backend, []
        sums = (
            backend.copy
            if clusters is None
            else backend.segment_sums(clusters, int(clusters.max()) + 1)
        )
        for influences in self._influences(kept):
            scores = sums(self.rows.scores(influences))
            if self.loss.coupling:
                weights = self.rows.gram_weights
                centre = backend.dot(influences, weights) / backend.sum(weights)
                parts = sums((influences - centre[:, None]) * self.rows.hessian_product(influences))
            else:
                parts = sums(influences * influences * self._weights)
            largest = backend.max(parts) / backend.sum(parts)
            figures.append(backend.xp.stack([backend.dot(scores, scores), largest]))
        variances, shares = backend.to_host(backend.xp.concat(figures, axis=1))
        by_model = self.model_variances(kept, dispersion)
        is_lone = (shares > _DECIDING) & (variances < by_model / 2)
        return np.where(is_lone, by_model, variances), is_lone


def _is_definite(matrix: HostArray) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def _inverse_root(matrix: HostArray) -> HostArray:
    """The inverse of Cholesky's lower factor. It is formed for a unit diagonal."""
    units = np.sqrt(matrix.diagonal())
    root: HostArray = np.linalg.inv(np.linalg.cholesky(matrix / units / units[:, None])) / units
    return root


def _independent(gram: HostArray) -> HostArray:
    """A mask of the columns that get a pivot in Cholesky's factorisation, in their order."""
    if _is_definite(gram - _ALIASED * np.eye(len(gram))):
        return np.ones(len(gram), bool)
    lower = np.zeros_like(gram)
    for j in range(len(gram)):
        column = gram[j:, j] - lower[j:, :j] @ lower[j, :j]
        if column[0] > _ALIASED:
            lower[j:, j] = column / np.sqrt(column[0])
    kept: HostArray = lower.diagonal() > 0
    return kept
