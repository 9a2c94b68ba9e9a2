"""Progress bars, which cost nothing and need no tqdm unless they are shown."""

from __future__ import annotations

from typing import Any, Self

from . import _checks


class Bar:
    def __init__(self, shown: bool = False, title: str = "", total: int | None = None) -> None:
        self._bar: Any = None
        if _checks.flag("progress", shown):
            tqdm = _checks.optional_package("tqdm.auto", "progress", "progress=True").tqdm
            self._bar = tqdm(desc=title, total=total)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, steps: int = 1, **figures: float) -> None:
        if self._bar is not None:
            text = ", ".join(f"{name}={value:.8g}" for name, value in figures.items())
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update(steps)
