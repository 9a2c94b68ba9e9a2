"""Dask collections whose rows belong together, computed in one pass.

A join or a shuffle orders its rows anew each time that it runs. So a matrix and its targets, if
computed one after the other, would pair each row with another's target.
"""

from __future__ import annotations

import importlib
import warnings
from typing import Any

_REMEDY = "Persist the joined frame first, as in frame = frame.persist(), and take all from that."


def _barriers(value: Any) -> set[Any]:
    """The tasks at which a collection's unordered shuffles, on disk or between workers, meet."""
    if not hasattr(value, "__dask_graph__") or (graph := value.__dask_graph__()) is None:
        return set()
    return {key for key in graph if "barrier" in str(key)}


def _steps(value: Any) -> set[str]:
    """The expressions that a Dask frame or series is made of. Anything else has none."""
    if not type(value).__module__.startswith("dask.dataframe"):
        return set()
    return {step._name for step in value.expr.walk()}


def _side_by_side(*parts: Any) -> Any:
    pandas = importlib.import_module("pandas")
    frames = [pandas.DataFrame(part).reset_index(drop=True) for part in parts]
    together = pandas.concat(frames, axis=1)
    return together.set_axis([f"c{j}" for j in range(together.shape[1])], axis=1)


def _persisted_frames(parts: list[Any]) -> list[Any]:
    """As one expression, which Dask's optimiser cannot split into a shuffle for each."""
    meta = _side_by_side(*(part._meta for part in parts))
    whole = parts[0].map_partitions(_side_by_side, *parts[1:], meta=meta).persist()
    found, start = [], 0
    for part in parts:
        if part.ndim == 1:
            found.append(whole[f"c{start}"].rename(part.name))
            start += 1
        else:
            names = {f"c{start + j}": name for j, name in enumerate(part.columns)}
            found.append(whole[list(names)].rename(columns=names))
            start += len(names)
    return found


def paired(*values: Any) -> tuple[Any, ...]:
    """The same values, but persisted together if a shuffle orders their rows.

    Where that cannot keep them paired, it warns.
    """
    barriers = [_barriers(value) for value in values]
    if not any(barriers):
        return values
    given = [i for i, value in enumerate(values) if hasattr(value, "__len__")]
    parts, first = [values[i] for i in given], values[given[0]]
    if len(parts) > 1 and all(
        _steps(part) & _steps(first) and part.npartitions == first.npartitions for part in parts
    ):
        parts = _persisted_frames(parts)
    elif len(parts) > 1 and all(barriers[i] == barriers[given[0]] for i in given):
        import dask

        parts = list(dask.persist(*parts))
    else:
        warnings.warn(
            "A join or a shuffle orders the rows of this Dask data anew at each pass, so they may "
            f"not be paired with their targets or predictions. {_REMEDY}",
            stacklevel=3,
        )
    replaced = dict(zip(given, parts, strict=True))
    return tuple(replaced.get(i, value) for i, value in enumerate(values))
