"""An estimator's task for some data, built without touching the estimator."""

from __future__ import annotations

import copy
from typing import Any

from ._task import Task


def twin_task(estimator: Any, data: dict[str, Any], **settings: Any) -> tuple[Any, Task]:
    """A copy with these settings that has read ``data``, the arguments of ``fit``; and its task."""
    twin, rest = copy.copy(estimator), dict(data)
    vars(twin).update(settings)
    X, *others = (rest.pop(name, None) for name in ("X", "y", "sample_weight", "offset"))
    if unknown := set(rest) - ({"strata"} if estimator.loss == "cox" else set()):
        raise TypeError(f"{type(estimator).__name__}'s fit takes no {min(unknown)}. Leave it out.")
    found = twin._task(twin._opened(X), *others, **rest)
    return twin, found[0] if isinstance(found, tuple) else found
