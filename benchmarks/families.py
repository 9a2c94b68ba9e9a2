"""Ridge CV against RidgeCV, CV at ten times the size, and tall single solves against peers."""

from __future__ import annotations

import tracemalloc
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.linear_model import LogisticRegression, RidgeCV

from sbcpn_xp import LinearModel, Problem, lambda_max, losses, penalties, solve
from sbcpn_xp.estimators import SparseRegressorCV

from . import cases, common


def _lead(name: str, ours: Any, peer_name: str, peer: Any, repeats: int = 5) -> dict[str, Any]:
    times = common.alternate({"sbcpn_xp": ours, "peer's seconds": peer}, repeats)
    lead = times["peer's seconds"] / times["sbcpn_xp"]
    return {"problem": name, "peer": peer_name, **times, "lead": lead}


def _ridges() -> Iterator[dict[str, Any]]:
    for m, n in (442, 10), (1000, 200), (200, 2000), (10_000, 300):
        X, y = cases.correlated(m, n, 0.5)
        ours = SparseRegressorCV(penalty="l2").fit(X, y)
        peer = RidgeCV(alphas=m * ours.alphas_)
        yield _lead(
            f"ridge CV, {m} x {n}", partial(ours.fit, X, y), "RidgeCV", partial(peer.fit, X, y)
        )


def _separable() -> dict[str, Any]:
    rng = np.random.default_rng(0)
    A = scipy.sparse.csr_matrix(rng.random((8000, 100)) < 0.15, dtype=float)
    scores = A @ rng.standard_normal(100)
    b = np.where(scores + 0.05 * rng.standard_normal(8000) > 0, 1.0, -1.0)
    lam = 1e-3 * lambda_max(Problem(LinearModel(A, b, losses.Logistic()), penalties.L1(1.0)))

    def ours() -> Any:
        return solve(Problem(LinearModel(A, b, losses.Logistic()), penalties.L1(lam)), tol=1e-5).x

    def error(x: Any) -> float:
        g = A.T @ (-b / (1 + np.exp(b * (A @ x)))) / len(b)
        return np.where(x == 0, abs(g) - lam, abs(g + lam * np.sign(x))).max() / lam

    for tol in 10 ** (-np.arange(8, 24) / 2):
        settings = {"solver": "liblinear", "fit_intercept": False, "max_iter": 1000, "tol": tol}
        peer = LogisticRegression(C=1 / (lam * len(b)), l1_ratio=1, **settings)
        if error(peer.fit(A, b).coef_[0]) <= 1e-5:
            break
    return _lead("nearly separable, 8000 x 100", ours, "LIBLINEAR", partial(peer.fit, A, b))


def _growth() -> Iterator[dict[str, Any]]:
    first = None
    for m, n, folds in (1000, 300, 5), (10_000, 300, 5), (1000, 3000, 5), (1000, 300, 50):
        X, y = cases.correlated(m, n, 0.5)
        fit = partial(SparseRegressorCV(alphas=50, min_ratio=0.02, cv=folds).fit, X, y)
        seconds = common.alternate({"fit": fit})["fit"]
        tracemalloc.start()
        fit()
        figures = np.array([seconds, (tracemalloc.get_traced_memory()[1] + X.nbytes) / 1e6])
        tracemalloc.stop()
        first = figures if first is None else first
        names = "seconds", "peak MB", "seconds ratio", "peak MB ratio"
        row = dict(zip(names, [*figures, *figures / first], strict=True))
        yield {"lasso CV": f"{m} x {n}, {folds} folds", **row}


def _peers() -> Iterator[dict[str, Any]]:
    yield from _ridges()
    yield _separable()


def main() -> None:
    options = common.parser(__doc__, data=False, backend=False).parse_args()
    warnings.simplefilter("ignore")
    common.report("families", _peers(), options.out)
    common.report("growth", _growth(), options.out)


if __name__ == "__main__":
    main()
