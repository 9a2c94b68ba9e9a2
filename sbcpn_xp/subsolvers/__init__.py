"""Line 4 of Algorithm 1: the inexact solve of the block's subproblem.

Each takes ``stop``. ``"paper"`` ends on ``||s|| <= mu / 2 * ||y - y_k||`` for a subgradient
``s``. ``"relative"`` ends on a fraction of the starting violation, with a decrease of the
model. By default the curvature rule decides. ``max_iter`` bounds one inner solve.
"""

from .._model.subproblem import Subproblem
from .._public import publish as _publish
from ._auto import Auto
from ._base import Subsolver
from ._cg import CG
from ._fista import FISTA
from ._gradient import ProximalGradient, SpaRSA
from ._ssn import SSN

__all__ = ["CG", "FISTA", "SSN", "Auto", "ProximalGradient", "SpaRSA", "Subproblem", "Subsolver"]
_publish(globals())
