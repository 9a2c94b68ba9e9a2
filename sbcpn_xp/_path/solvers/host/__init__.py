"""Scouts run ahead along a working set's path, one small step after another.

There array calls cost more than arithmetic, so they are lean, and in float64 on the host. They
only predict: the check certifies their points, or else the batch's Newton steps take over.
"""

from .dispatch import scout
from .suitability import can_reach, follows_kinks, largest_face, needs_gram, spare

__all__ = ["can_reach", "follows_kinks", "largest_face", "needs_gram", "scout", "spare"]
