"""Matrices as the solver sees them. Storage formats end here."""

from .._public import publish as _publish
from ._adjoint import check_adjoint
from ._base import Operator
from ._dct import SubsampledDCT

__all__ = ["Operator", "SubsampledDCT", "check_adjoint"]
_publish(globals())
