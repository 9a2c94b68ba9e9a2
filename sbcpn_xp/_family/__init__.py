"""The old names of ``_path``."""
