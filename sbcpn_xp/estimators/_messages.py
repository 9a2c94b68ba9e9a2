"""Warnings that point at the user's own line, and short lists for their texts."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Sequence
from types import FrameType
from typing import Any


def warn(text: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line outside this package that called it."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("sbcpn_xp."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)


def scorer_frame() -> FrameType | None:
    """The innermost call that one of scikit-learn's scorers makes, if this is within one."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__") != "sklearn.metrics._scorer":
        frame = frame.f_back
    return frame


def is_called_by_scorer() -> bool:
    """Those by name cannot pass an offset."""
    return scorer_frame() is not None


def listed(items: Sequence[Any], most: int = 5) -> str:
    """The first items, and the number of the others."""
    shown = ", ".join(map(str, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
