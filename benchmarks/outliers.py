"""Recovery of a sparse signal under gross outliers: the robust CV estimators against LassoCV."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from sklearn.linear_model import LassoCV

from sbcpn_xp.estimators import SparseRegressorCV

from . import cases, common


def contaminated(share: float, seed: int) -> tuple[Any, Any, Any]:
    """200 rows, 500 correlated columns, 10 nonzeros, unit noise and an offset of 100."""
    rng, A, signal = (
        np.random.default_rng(seed),
        cases.correlated(200, 500, 0.5, seed + 100)[0],
        np.zeros(500),
    )
    signal[rng.choice(500, 10, replace=False)] = rng.choice([-1, 1], 10) * rng.uniform(1, 3, 10)
    y, spoilt = (
        100 + A @ signal + rng.standard_normal(200),
        rng.permutation(200)[: int(200 * share)],
    )
    y[spoilt] += rng.uniform(30, 300, len(spoilt))
    return A, y, signal


def _row(share: float, trials: int, backend: str) -> dict[str, Any]:
    estimators = {"LassoCV": LassoCV()}
    estimators |= {
        loss: SparseRegressorCV(loss, backend=backend) for loss in ("huber", "student_t", "tukey")
    }
    row: dict[str, Any] = {"outliers": f"{share:.0%}"}
    for name, estimator in estimators.items():
        figures = []
        for seed in range(trials):
            A, y, signal = contaminated(share, seed)
            time = common.seconds(lambda e=estimator, A=A, y=y: e.fit(A, y))
            error = np.linalg.norm(estimator.coef_ - signal) / np.linalg.norm(signal)
            figures.append((error, np.count_nonzero(estimator.coef_ * signal), time))
        row[name] = "{:.2f} ({:.0f} found, {:.1f} s)".format(*np.median(figures, axis=0))
    return row


def main() -> None:
    parser = common.parser(__doc__, data=False)
    parser.add_argument("--trials", type=int, default=3)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", module="sklearn")
    rows = (_row(share, options.trials, options.backend) for share in (0.0, 0.1, 0.2))
    common.report("outliers", rows, options.out)


if __name__ == "__main__":
    main()
