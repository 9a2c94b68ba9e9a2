"""The problem at the current point: its caches, its restriction to a block, and its models."""
