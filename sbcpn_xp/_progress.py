"""Progress bars, which cost nothing and need no tqdm unless they are shown."""

from __future__ import annotations

from contextvars import ContextVar
from typing import Any, Self

from . import _checks

_SHOWN: ContextVar[Bar | None] = ContextVar("shown", default=None)


class Bar:
    def __init__(self, shown: bool = False, title: str = "", total: int | None = None) -> None:
        self._bar: Any = None
        self._figures: dict[str, float] = {}
        self._passes = 0.0
        if _checks.flag("progress", shown):
            tqdm = _checks.optional_package("tqdm.auto", "progress", "progress=True").tqdm
            self._bar = tqdm(desc=title, total=total, miniters=0)

    def __enter__(self) -> Self:
        if self._bar is not None:
            self._token = _SHOWN.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            _SHOWN.reset(self._token)
            self._bar.close()

    def advance(self, steps: int = 1, **figures: float) -> None:
        if self._bar is not None:
            self._figures |= figures
            text = ", ".join(f"{name}={value:.8g}" for name, value in self._figures.items())
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update(steps)


def count_passes(fraction: float) -> None:
    """Tell the bar that is shown, if any, that this much of a streamed matrix has been read."""
    if (bar := _SHOWN.get()) is not None:
        bar._passes += fraction
        bar.advance(0, passes=round(bar._passes, 2))
