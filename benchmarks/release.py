"""This code against another checkout of it, in turns: paths, and the race's single solves."""

from __future__ import annotations

import itertools
import multiprocessing
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from . import cases, common, path_cases

_PATHS = list(
    itertools.product(
        ["group lasso", "MCP", "Student-t"], ["eyedata", "riboflavin", "dlbcl", "usps"]
    )
)


def _use(checkout: Path) -> None:
    sys.path.insert(0, str(checkout))
    import sbcpn_xp

    if Path(sbcpn_xp.__file__).parents[1] != checkout:
        raise SystemExit(f"{checkout} holds no sbcpn_xp.")


@lru_cache(maxsize=1)
def _run(folder: Path, key: Any) -> Callable[[], Any]:
    from sbcpn_xp import LinearModel, Problem, losses, penalties, solve_path

    from .ours import solve_case

    if isinstance(key, str):
        return partial(solve_case, cases.build(folder, key))
    kind, case = key[0], path_cases.build(key[1], folder)
    loss = losses.StudentT(1.0) if kind == "Student-t" else losses.Squared()
    others = {"group lasso": penalties.GroupL2(1.0, 5), "MCP": penalties.MCP(1.0)}
    y, penalty = case.y / case.y.std(), others.get(kind, penalties.L1(1.0))
    return lambda: solve_path(
        Problem(LinearModel(case.X, y, loss, intercept=True), penalty), min_ratio=0.05
    )


def _seconds(folder: Path, key: Any) -> float:
    run = _run(folder, key)
    time.sleep(0.15)  # The other process's BLAS threads spin for a while.
    return common.seconds(run)


def _rows(
    pools: list[Any], folder: Path, keys: list[Any], repeats: int
) -> Iterator[dict[str, Any]]:
    for key in keys:
        turns = [
            [pool.submit(_seconds, folder, key).result() for pool in pools]
            for _ in range(repeats + 1)
        ]
        old, new = (statistics.median(times) for times in zip(*turns[1:], strict=True))
        name = key if isinstance(key, str) else ", ".join(key)
        yield {"case": name, "other's seconds": old, "seconds": new, "gain": old / new}


def main() -> None:
    parser = common.parser(__doc__, backend=False)
    parser.add_argument("other", type=Path, help="the other checkout")
    parser.add_argument("--only", choices=["paths", "solves"])
    options, context = parser.parse_args(), multiprocessing.get_context("spawn")
    checkouts = options.other.resolve(), Path(__file__).resolve().parents[1]
    pools = [ProcessPoolExecutor(1, context, _use, (checkout,)) for checkout in checkouts]
    solves = [key for key in cases.ALL if not key.startswith("dct")]
    for title, keys, repeats in ("paths", _PATHS, 3), ("solves", solves, 7):
        if options.only in (None, title):
            common.report(
                f"release-{title}", _rows(pools, options.data, keys, repeats), options.out
            )


if __name__ == "__main__":
    main()
