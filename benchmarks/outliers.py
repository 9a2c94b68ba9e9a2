"""Recovery of a sparse signal when rows are spoilt in y, in X or in both, and what it costs."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.linear_model import LassoCV

from sbcpn_xp.estimators import SparseRegressorCV

from . import cases, common

SHAPES = (100, 1000), (1000, 50)


def contaminated(shape: tuple[int, int], share: float, where: str, seed: int) -> tuple[Any, ...]:
    """Correlated columns, 5 nonzeros, unit noise and an offset of 100. Also the clean rows."""
    (m, n), rng = shape, np.random.default_rng(seed)
    X, signal = np.array(cases.correlated(m, n, 0.5, seed + 100)[0]), np.zeros(n)
    signal[rng.choice(n, 5, replace=False)] = rng.choice([-1, 1], 5) * rng.uniform(1, 3, 5)
    y, order = 100 + X @ signal + rng.standard_normal(m), rng.permutation(m)
    spoilt, clean = np.split(order, [int(m * share)])
    if where != "X":
        y[spoilt] += rng.uniform(20, 100, len(spoilt))
    if where != "y":
        X[spoilt] = 5 + 5 * rng.standard_normal((len(spoilt), n))
    return X, y, signal, np.sort(clean)


def _error(estimator: Any, X: Any, y: Any, signal: Any) -> float:
    return float(np.linalg.norm(estimator.fit(X, y).coef_ - signal) / np.linalg.norm(signal))


def _accuracy(options: Any) -> Iterator[dict[str, Any]]:
    spoilings = [(0.0, "y"), *itertools.product((0.1, 0.2, 0.3), ("y", "X", "both"))]
    for shape, (share, where) in itertools.product(SHAPES, spoilings):
        errors: dict[str, list[Any]] = {"LassoCV": [], "tukey": [], "student_t": []}
        for seed in range(options.trials):
            X, y, signal, clean = contaminated(shape, share, where, seed)
            for name, found in errors.items():
                estimator = LassoCV() if name == "LassoCV" else SparseRegressorCV(name)
                rows = (slice(None), clean) if name != "LassoCV" else (slice(None),)
                found.append([_error(estimator, X[kept], y[kept], signal) for kept in rows])
        row = {
            "shape": "{} x {}".format(*shape),
            "spoilt": f"{share:.0%}" + f" in {where}" * bool(share),
        }
        for name, found in errors.items():
            error, *on_clean = np.mean(found, axis=0)
            row[name] = f"{error:.3f}" + "".join(f" ({error / e:.2f}x)" for e in on_clean if share)
        yield row


def _times() -> Iterator[dict[str, Any]]:
    for shape, share in itertools.product([(24, 5), *SHAPES, (10_000, 50)], (0.0, 0.2)):
        X, y, *_ = contaminated(shape, share, "both", 0)
        estimators = {"LassoCV": LassoCV()}
        estimators |= {loss: SparseRegressorCV(loss) for loss in ("tukey", "student_t", "huber")}
        times = common.alternate(
            {k: lambda e=e, X=X, y=y: e.fit(X, y) for k, e in estimators.items()}, 5
        )
        peer = times.pop("LassoCV")
        row = {
            "shape": "{} x {}".format(*shape),
            "spoilt": f"{share:.0%}",
            "LassoCV's seconds": peer,
        }
        yield row | {name: time / peer for name, time in times.items()}


def main() -> None:
    parser = common.parser(__doc__, data=False, backend=False)
    parser.add_argument("--trials", type=int, default=5)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", module="sklearn")
    common.report("outliers-time", _times(), options.out)
    common.report("outliers", _accuracy(options), options.out)


if __name__ == "__main__":
    main()
