"""Gives public classes their public module's name, so that pickles outlive the private layout."""

from __future__ import annotations

from typing import Any


def publish(namespace: dict[str, Any]) -> None:
    for name in namespace["__all__"]:
        if isinstance(namespace[name], type):
            namespace[name].__module__ = namespace["__name__"]
