"""A host stand-in for CuPy's compiled core, under the installed wheel's real Python layers.

The wheel's sparse classes, ``cupyx.cusparse``, its DCT and ``array_api_compat.cupy`` run
unmodified. It proves API use, types and sync counts: never results or speed on a GPU.
"""

from .array import gpu
from .install import install
from .wheel import wheel

__all__ = ["gpu", "install", "wheel"]
