"""The current point of a run, which alone decides when its caches are recomputed."""
