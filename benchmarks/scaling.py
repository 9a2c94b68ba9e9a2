"""The cost of features, of a first call, of threads, and of size."""

from __future__ import annotations

import os
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse
from threadpoolctl import ThreadpoolController

from sbcpn_xp import LinearModel, Problem, Result, lambda_max, losses, penalties, solve

from . import cases, common, ours
from .judge import Case

Rows = Iterator[dict[str, Any]]


def _at(model: LinearModel, penalty: Any, fraction: float) -> Problem:
    return Problem(model, replace(penalty, lam=fraction * lambda_max(Problem(model, penalty))))


def features(folder: Path) -> Rows:
    """Seconds for each inner iteration, over the plain lasso's, on blocks of a like size."""
    data = {
        "rcv1": (*cases.load(folder, "rcv1"), 0.01),
        "dense 2000 x 8000": (*cases.correlated(2000, 8000, 0.3), 0.05),
    }
    for name, (A, b, fraction) in data.items():
        model, l1 = partial(LinearModel, A, b, losses.Squared()), penalties.L1(1.0)
        lasso = _at(model(), l1, fraction)
        signs = np.sign(solve(lasso).x)
        problems = {
            "lasso": lasso,
            "groups of 5": _at(model(), penalties.GroupL2(1.0, 5), 4 * fraction),
            # A box that frees the lasso's support, so that the blocks are alike.
            "box": Problem(model(), penalties.Box(np.minimum(signs, 0), np.maximum(signs, 0))),
            "elastic net": _at(model(), penalties.ElasticNet(1.0, 0.9), fraction),
            "intercept": _at(model(intercept=True), l1, fraction),
            "weights": _at(
                model(weights=np.random.default_rng(0).uniform(0.5, 2, len(b))), l1, fraction
            ),
        }
        times = common.alternate({k: partial(solve, p) for k, p in problems.items()}, 7)
        each = {
            k: times[k] / solve(p).history["inner_iterations"].sum() for k, p in problems.items()
        }
        yield {"data": name} | {k: each[k] / each["lasso"] for k in list(each)[1:]}


def _python(code: str) -> None:
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def startup(_: Path) -> Rows:
    """A new process that imports the library and fits a small lasso."""
    data = "import numpy as np; X = np.random.default_rng(0).normal(size=(100, 500)); y = X[:, 0]\n"
    codes = {
        "sbcpn_xp": "from sbcpn_xp import *\n"
        "solve(Problem(LinearModel(X, y, losses.Squared()), penalties.L1(0.1)))",
        "skglm": "from skglm import Lasso\nLasso(0.1, fit_intercept=False).fit(X, y)",
    }
    times = common.alternate({k: partial(_python, data + code) for k, code in codes.items()}, 3)
    yield times | {"lead": times["skglm"] / times["sbcpn_xp"]}


def _timed_with(count: int, case: Case, pools: ThreadpoolController) -> float:
    time.sleep(0.15)  # The last run's BLAS threads spin for a while.
    with pools.limit(limits=count), mock.patch.dict(os.environ, OMP_NUM_THREADS=str(count)):
        return common.seconds(lambda: ours.solve_case(case))


def threads(folder: Path) -> Rows:
    """Median seconds with one thread and with two, and the median gain over 11 pairs of runs."""
    for key in [*cases.SUITE, *(key for key in cases.ALL if key.startswith("small"))]:
        case, pools = cases.build(folder, key), ThreadpoolController()
        pairs = np.array([[_timed_with(n, case, pools) for n in (1, 2)] for _ in range(11)])
        one, two = np.median(pairs, axis=0)
        gain = np.median(pairs[:, 0] / pairs[:, 1])
        yield {"#": key, "one thread": one, "two threads": two, "gain": gain}


def _planted(m: int, n: int, per_column: int | None) -> tuple[Any, Any]:
    """Independent columns, of which 50 make the targets."""
    rng = np.random.default_rng(0)
    if per_column is None:
        A = rng.standard_normal((n, m)).T
    else:
        gap = m // per_column
        rows = rng.integers(gap, size=(n, per_column), dtype=np.int32)
        rows += np.arange(per_column, dtype=np.int32) * gap
        starts = np.arange(n + 1, dtype=np.int32) * per_column
        A = scipy.sparse.csc_array(
            (rng.standard_normal(rows.size), rows.ravel(), starts), shape=(m, n)
        )
    z = A[:, :50] @ rng.uniform(1, 2, 50)
    return A, z + 0.1 * z.std() * rng.standard_normal(m)


def _fit(A: Any, b: Any) -> Result:
    return solve(_at(LinearModel(A, b, losses.Squared()), penalties.L1(1.0), 0.1))


def _measured(A: Any, b: Any) -> dict[str, float]:
    seconds = common.alternate({"": lambda: _fit(A, b)}, 3)[""]
    tracemalloc.start()
    assert _fit(A, b).converged
    workspace = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    size = A.data.nbytes + A.indices.nbytes if scipy.sparse.issparse(A) else A.nbytes
    return {"seconds": seconds, "input MB": size / 1e6, "peak MB": (size + workspace) / 1e6}


def size(_: Path) -> Rows:
    """Time and peak memory, the input included, over those of the first problem of each kind."""
    for kind, shapes in {
        "dense": [(4000, 4000, None), (40_000, 4000, None), (4000, 40_000, None)],
        "sparse": [(50_000, 50_000, 100), (500_000, 50_000, 1000), (50_000, 500_000, 100)],
    }.items():
        first = None
        for m, n, per_column in shapes:
            row = _measured(*_planted(m, n, per_column))
            first = first or row
            growth = {f"{k} ratio": row[k] / first[k] for k in ("seconds", "peak MB")}
            yield {"problem": f"{kind} {m} x {n}"} | row | growth
    A, b = _planted(*shapes[-1])
    yield {"problem": "the last as CSR"} | _measured(A.tocsr(), b) | dict.fromkeys(growth, "")


def main() -> None:
    parts = {part.__name__: part for part in (features, startup, threads, size)}
    parser = common.parser(__doc__, backend=False)
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=parts)
    options = parser.parse_args()
    for name in options.parts:
        print(parts[name].__doc__)
        common.report(name, parts[name](options.data), options.out)


if __name__ == "__main__":
    main()
