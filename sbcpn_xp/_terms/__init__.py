"""Penalties as the solver sees them: on one backend, for all coordinates or for a block."""
