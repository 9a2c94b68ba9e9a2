"""Options, timing and reports that the benchmarks share."""

from __future__ import annotations

import argparse
import json
import os
import platform
import re
import statistics
import sys
import time
from collections.abc import Callable, Iterable
from importlib import metadata
from pathlib import Path
from typing import Any

from .cases import OUT

_PINS = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")


def parser(
    description: str | None, data: bool = True, backend: bool = True
) -> argparse.ArgumentParser:
    """A benchmark's options. First restarts the process if OpenBLAS is pinned to an old kernel."""
    if any(name in os.environ for name in _PINS):
        free = {name: value for name, value in os.environ.items() if name not in _PINS}
        os.execve(sys.executable, sys.orig_argv, free)
    options = argparse.ArgumentParser(description=description)
    if data:
        options.add_argument("data", type=Path, help="the folder of .svm.bz2 files")
    if backend:
        options.add_argument("--backend", choices=["numpy", "cupy"], default="numpy")
    options.add_argument("--out", type=Path, default=OUT, help="the folder for the results")
    return options


def machine() -> dict[str, Any]:
    import threadpoolctl

    packages = {
        "sbcpn_xp",
        "numpy",
        "scipy",
        "scikit-learn",
        "celer",
        "skglm",
        "dask",
        "glmstar",
        "glum",
        "scikit-survival",
        "statsmodels",
    }
    versions = {d.name: d.version for d in metadata.distributions() if d.name in packages}
    pools = [
        {k: p.get(k) for k in ("internal_api", "num_threads", "architecture")}
        for p in threadpoolctl.threadpool_info()
    ]
    return {
        "python": platform.python_version(),
        "cores": os.cpu_count(),
        "versions": versions,
        "threads": pools,
    }


def seconds(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def megabytes(field: str) -> float:
    """One of Linux's figures for this process's memory."""
    status = Path("/proc/self/status").read_text()
    return int(re.findall(rf"{field}:\s+(\d+)", status)[0]) / 1024


def alternate(runs: dict[str, Callable[[], Any]], repeats: int = 5) -> dict[str, float]:
    """Median seconds of each run, taken in turns."""
    times: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(repeats):
        for name, run in runs.items():
            time.sleep(0.05)  # The last run's BLAS threads spin for a while.
            times[name].append(seconds(run))
    return {name: statistics.median(values) for name, values in times.items()}


def _cell(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def report(
    name: str, rows: Iterable[dict[str, Any]], out: Path, **more: Any
) -> list[dict[str, Any]]:
    """Print the rows as they come as a Markdown table, and save that and their JSON."""
    kept, lines = [], []
    for row in rows:
        new = [] if kept else [" | ".join(row), " | ".join("---" for _ in row)]
        new = [f"| {line} |" for line in (*new, " | ".join(map(_cell, row.values())))]
        print(*new, sep="\n", flush=True)
        kept.append(row)
        lines += new
    out.mkdir(parents=True, exist_ok=True)
    (out / f"{name}.md").write_text("\n".join(lines) + "\n")
    record = {"machine": machine(), "rows": kept, **more}
    (out / f"{name}.json").write_text(json.dumps(record, indent=1, default=float) + "\n")
    print()
    return kept
