"""Penalties ``g(x)``. Each is a setting that holds no state, and can serve any backend."""

from .._public import publish as _publish
from ._base import Penalty
from ._coordinates import L1, MCP, SCAD, Box, ElasticNet, SquaredL2
from ._groups import GroupL2, RowL2, SparseGroup
from ._row_elastic_net import RowElasticNet

__all__ = [
    "L1",
    "MCP",
    "SCAD",
    "Box",
    "ElasticNet",
    "GroupL2",
    "Penalty",
    "RowElasticNet",
    "RowL2",
    "SparseGroup",
    "SquaredL2",
]
_publish(globals())
