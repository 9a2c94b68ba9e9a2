"""A batch's Hessians for a loss that couples rows or outputs, or that has several outputs.

The algebra is block Newton's own, in ``_smooth/joint_hessians.py``, with a batch axis.
"""

from __future__ import annotations

from .._backend import Array
from .._smooth.hessians import Hessian
from .._smooth.joint_hessians import CoupledRowsHessian, OutputsHessian
from ..losses._row_losses import RowLosses
from ..operators._outputs import OutputsMatrix
from .hessians import Formed, Hessians
from .working_set import WorkingSet


class JointProducts(Hessians):
    """One for each of ``rows``, never formed. ``weights`` are their ``gram_weights``, or safer."""

    def __init__(self, working: WorkingSet, rows: RowLosses, weights: Array) -> None:
        problems, matrix = working.problems, working.matrix
        xp = problems.backend.xp
        weights = xp.broadcast_to(weights, rows.z.shape)  # A quadratic's is shared.
        self.working, self.weights, self.backend = working, weights, problems.backend
        self.count, self.size, self.means = int(weights.shape[0]), working.block.size, None
        if not isinstance(matrix, OutputsMatrix):  # Such a loss has no intercept.
            self._hessian: Hessian = CoupledRowsHessian(matrix, rows)
            return
        centre = working.block.take(problems.sizes.means)
        if centre is not None and centre.ndim == 2:
            # It only guards digits, so one serves all. But a column that is empty in a fold must
            # stay so: without a kink to hold it at zero, rounding there would fail the KKT check.
            centre = xp.where(xp.all(centre != 0, axis=0), xp.mean(centre, axis=0), 0.0)
        coupled = None if rows.samples.elementwise else rows
        self._hessian = hessian = OutputsHessian(matrix, weights, coupled, centre, 0.0, even=False)
        if problems.intercept:
            self.means, self.inverse_pivots = hessian.intercept_slopes(), hessian.inverse_pivots

    def product(self, v: Array) -> Array:
        return self._hessian.product(v)

    @property
    def diagonal(self) -> Array:
        return self._hessian.diagonal()


class JointFormed(Formed, JointProducts):
    def __init__(self, working: WorkingSet, rows: RowLosses, weights: Array) -> None:
        JointProducts.__init__(self, working, rows, weights)
        self.matrices = self._hessian.matrix()
        del self._hessian  # It holds vectors of the rows.
