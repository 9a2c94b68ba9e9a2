from .._path import Solutions

__all__ = ["Solutions"]
