"""Solve the 14 cases with the default method, and check their accuracy and objectives."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any

from . import cases, common, ours


def _row(folder: Path, key: str, backend: str) -> dict[str, Any]:
    case = cases.build(folder, key)
    if backend == "cupy":
        ours.solve_case(case, backend=backend)  # Kernels compile on first use.
    start = time.perf_counter()
    result = ours.solve_case(case, backend=backend)
    seconds, objective = time.perf_counter() - start, case.objective(result.x)
    low_enough = case.reference is None or objective <= case.reference * (1 + 2e-9)
    return {
        "#": key,
        "case": case.name,
        "seconds": seconds,
        "iterations": result.n_iter,
        "objective": f"{objective:.10g}",
        "residual": result.residual,
        "passes": result.converged and case.error(result.x) <= 1 and low_enough,
    }


def main() -> int:
    options = common.parser(__doc__).parse_args()
    rows = (_row(options.data, key, options.backend) for key in cases.SUITE)
    return int(not all(row["passes"] for row in common.report("suite", rows, options.out)))


if __name__ == "__main__":
    raise SystemExit(main())
