"""Newton's equations ``A' H A d = -A' u`` as least squares, ``min ||root d + residuals||``.

``u`` and ``H`` are the loss's gradient and Hessian in the predictions. Since
``root' root = A' H A``, the root has only the square root of the equations' condition number.
This is NumPy code, for blocks whose SVD the host can afford.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._backend import Array, HostArray
from ..losses._row_losses import RowLosses

# In multiples of eps and of the largest, the least eigenvalue that has three digits, and the least
# singular value that is more than rounding.
LEAST_EIGENVALUE, LEAST_SINGULAR_VALUE = 1e3, 30.0


class LeastSquares(NamedTuple):
    root: HostArray
    residuals: HostArray
    # The part of the gradient that ``root' residuals`` leaves out.
    other_gradient: HostArray


def least_squares(
    rows: RowLosses, columns: HostArray, intercept: bool, largest_residual: float
) -> LeastSquares:
    """With any intercepts minimised out."""
    outputs = rows.samples.outputs
    if intercept or rows.samples.loss.coupling == "rows":  # The latter ignores a constant.
        table = columns.reshape(outputs, -1, columns.shape[1])
        weights = _host(rows, rows.curvatures).reshape(outputs, 1, -1)
        means = weights @ table / (weights.sum(axis=2, keepdims=True) + 1e-300)
        columns = (table - means).reshape(columns.shape)
    if rows.samples.elementwise:
        return _of_diagonal(rows, columns, largest_residual)
    return _of_coupled(rows, columns, intercept and outputs > 1)


def unit_columns(matrix: HostArray) -> tuple[HostArray, HostArray]:
    """The matrix with columns of norm 1, and the norms that they had."""
    norms = np.linalg.norm(matrix, axis=0)
    norms = np.where(norms > 0, norms, 1.0)
    return np.nan_to_num(matrix / norms), norms


def _host(rows: RowLosses, values: Array) -> HostArray:
    return rows.samples.backend.to_host(values).astype(float)


def _of_diagonal(rows: RowLosses, columns: HostArray, largest_residual: float) -> LeastSquares:
    """``root = sqrt(H) A``, with the working residuals of IRLS.

    In a row with next to no curvature such a residual would swamp the others, so it is left out.
    """
    roots, derivatives = np.sqrt(_host(rows, rows.curvatures)), _host(rows, rows.derivatives)
    is_curved = roots > np.abs(derivatives) / largest_residual
    residuals = np.where(is_curved, derivatives, 0.0) / np.where(is_curved, roots, 1.0)
    flat_gradient = np.where(is_curved, 0.0, derivatives) @ columns
    return LeastSquares(roots[:, None] * columns, residuals, flat_gradient)


def _of_coupled(rows: RowLosses, columns: HostArray, has_intercepts: bool) -> LeastSquares:
    """Such an ``H`` has only products, so it is formed in a well-conditioned basis.

    Write ``A = B C``, where ``B`` is orthonormal under a diagonal matrix above ``H``. With
    ``B' H B = Q L Q'``, the root is ``sqrt(L) Q' C``, and the residuals are ``Q' B' u / sqrt(L)``.
    """
    backend, outputs = rows.samples.backend, rows.samples.outputs

    def products(stack: HostArray) -> HostArray:
        return _host(rows, rows.hessian_product(backend.asarray(stack)))

    weighted, norms = unit_columns(np.sqrt(_host(rows, rows.gram_weights))[:, None] * columns)
    _, values, vectors = np.linalg.svd(np.linalg.qr(weighted, "r"), full_matrices=False)
    kept = values > LEAST_SINGULAR_VALUE * backend.eps * values[0]
    values, vectors = values[kept, None], vectors[kept]
    if not kept.any():
        return LeastSquares(np.zeros((1, len(norms))), np.zeros(1), np.zeros(len(norms)))
    basis = (vectors / values / norms) @ columns.T
    if has_intercepts:  # They are coupled too, so centring has only roughly minimised them out.
        ones = np.eye(outputs).repeat(len(columns) // outputs, axis=1)
        images = products(ones)
        least = LEAST_EIGENVALUE * backend.eps
        basis -= np.linalg.lstsq(images @ ones.T, images @ basis.T, least)[0].T @ ones
    eigenvalues, rotation = np.linalg.eigh(np.nan_to_num(products(basis) @ basis.T))
    # None is above 1. The others belong to directions that the loss ignores, as a common shift.
    is_curved = eigenvalues > LEAST_EIGENVALUE * backend.eps
    roots, rotation = np.sqrt(np.where(is_curved, eigenvalues, 0.0)), rotation.T
    gradient = rotation @ (basis @ _host(rows, rows.derivatives))
    residuals = gradient / np.where(is_curved, roots, np.inf)
    root = roots[:, None] * rotation @ (values * vectors * norms)
    return LeastSquares(root, residuals, np.zeros(len(norms)))
