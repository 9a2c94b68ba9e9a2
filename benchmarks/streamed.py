"""Cross-validation on a memory map of 20,000 x 100,000 genotypes, under a cap of 1 GiB on Linux."""

from __future__ import annotations

import multiprocessing
import os
import resource
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from scipy.special import expit

from sbcpn_xp import _progress
from sbcpn_xp.estimators import SparseClassifierCV, SparseRegressorCV
from tests.genotypes import genotypes, signal

from . import common
from .large_judge import Objective

_ROWS, _COLUMNS, _DISTINCT = 20_000, 100_000, 10_000


def _write(path: Path, block: Any, by_columns: bool) -> None:
    """The block's columns repeat with their rows rotated, which makes them independent."""
    G = np.lib.format.open_memmap(path, "w+", np.int8, (_ROWS, _COLUMNS), by_columns)
    for start in range(0, _COLUMNS, _DISTINCT):
        G[:, start : start + _DISTINCT] = np.roll(block, start // 7, axis=0)
    G.flush()


def _violation(G: Any, y: Any, fit: Any, loss: str) -> float:
    """The gradient is taken in pieces, since ``G`` as floats would not fit."""
    x, objective = np.ravel(fit.coef_), Objective(loss)
    z = G[:, np.flatnonzero(x)] @ x[x != 0] + fit.intercept_
    residuals = objective.derivatives(z, y) / len(y)
    g = np.concatenate([residuals @ G[:, j : j + 500] for j in range(0, _COLUMNS, 500)])
    return objective.distance(g, x, fit.alpha_)


def _fitted(path: Path, y: Any, loss: str) -> dict[str, Any]:
    resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
    G, sizes, shares = np.load(path, mmap_mode="r"), [], []

    def watch() -> None:
        while True:
            sizes.append(common.megabytes("VmData"))
            time.sleep(0.005)

    threading.Thread(target=watch, daemon=True).start()
    fit = (SparseRegressorCV if loss == "squared" else SparseClassifierCV)(min_ratio=0.1)
    with mock.patch.object(_progress, "count_passes", shares.append):
        seconds = common.seconds(lambda: fit.fit(G, y))
    row = {"nonzeros": np.count_nonzero(fit.coef_), "passes": float(sum(shares))}
    row |= {"peak MiB": round(max(sizes)), "seconds": seconds}
    return row | {"violation": _violation(G, y, fit, loss)}


def _rows(path: Path) -> Iterator[dict[str, Any]]:
    block, rng = genotypes(_ROWS, _DISTINCT, 0.95), np.random.default_rng(2)
    for loss, stored in ("squared", "columns"), ("logistic", "rows"):
        _write(path, block, stored == "columns")
        z = signal(np.load(path, mmap_mode="r"), 20)
        y = z + rng.normal(size=_ROWS) if loss == "squared" else rng.random(_ROWS) < expit(2 * z)
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            yield {"loss": loss, "stored by": stored} | pool.apply(_fitted, (path, 1.0 * y, loss))


def main() -> None:
    options = common.parser(__doc__, data=False, backend=False).parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"  # Each thread of BLAS reserves its own buffers.
    with tempfile.TemporaryDirectory() as folder:
        common.report("streamed", _rows(Path(folder, "genotypes.npy")), options.out)


if __name__ == "__main__":
    main()
