"""Related problems on one matrix, solved together. ``family.py`` is the way in."""
