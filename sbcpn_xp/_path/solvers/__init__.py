"""The path solvers: methods that find the points of a segment. ``base.py`` has their interface."""
