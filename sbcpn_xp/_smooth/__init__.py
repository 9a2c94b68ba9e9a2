"""The kinds of smooth term at a point."""
