"""Products with an operator or its adjoint, for the default method and for FISTA."""

from __future__ import annotations

import statistics
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from sbcpn_xp import LinearModel, Problem, State, losses, penalties, solve

from . import common
from .operator_cases import CASES, Case

# FISTA's step size takes ten power iterations.
POWER_PRODUCTS = 20
IMAGE_PRODUCTS = 200
GAPS = {"1%": 1e-2, "1e-6": 1e-6}


class Curve(NamedTuple):
    products: list[int]
    objectives: list[float]
    # The last point within IMAGE_PRODUCTS.
    early: Any

    def products_to(self, goal: float) -> float:
        return next((p for p, f in zip(*self[:2], strict=True) if f <= goal), np.inf)


def ours(case: Case, cap: int) -> Curve:
    """All products count, from building the model on, and only callbacks see the iterates."""
    count, products, objectives, early = [0], [], [], [None]

    def counted(product: Any) -> Any:
        def call(v: Any) -> Any:
            count[0] += 1
            return product(v)

        return call

    def watch(state: State) -> bool:
        products.append(count[0])
        objectives.append(state.objective)
        early[0] = state.x if count[0] <= IMAGE_PRODUCTS else early[0]
        return count[0] >= cap

    A = LinearOperator(case.shape, counted(case.forward), counted(case.adjoint), dtype=case.dtype)
    model = LinearModel(A, case.b, losses.Squared(), reduction="sum")
    result = solve(Problem(model, penalties.L1(case.lam, positive=case.positive)), callback=watch)
    assert np.isclose(objectives[-1], case.objective(result.x), rtol=1e-9)
    return Curve(products, objectives, early[0])


def fista(case: Case, cap: int, goal: float) -> Curve:
    """Beck and Teboulle's, with O'Donoghue and Candès' gradient restart. Objectives are free."""
    v = np.random.default_rng(0).standard_normal(case.shape[1]).astype(case.dtype)
    for _ in range(POWER_PRODUCTS // 2):
        v = case.adjoint(case.forward(v / np.linalg.norm(v)))
    step = 1 / (1.05 * np.linalg.norm(v))  # Power iteration approaches from below.
    x = y = 0 * v
    residual = ahead = -case.b
    t, early, products, objectives = 1.0, x, [], []
    for count in range(POWER_PRODUCTS + 2, cap + 1, 2):
        v = y - step * case.adjoint(ahead)
        v = np.maximum(v, 0) if case.positive else v
        new = v * np.maximum(1 - step * case.lam / np.maximum(np.abs(v), 1e-300), 0)
        new_residual = case.forward(new) - case.b
        t = 1.0 if np.vdot(y - new, new - x).real > 0 else t
        t, before = 0.5 + np.sqrt(0.25 + t * t), t
        beta = (before - 1) / t
        y, ahead = new + beta * (new - x), new_residual + beta * (new_residual - residual)
        x, residual = new, new_residual
        products.append(count)
        objectives.append(np.linalg.norm(residual) ** 2 / 2 + case.lam * np.abs(x).sum())
        early = x if count <= IMAGE_PRODUCTS else early
        if objectives[-1] <= goal:
            break
    return Curve(products, objectives, early)


def _row(name: str, case: Case, cap: int) -> dict[str, Any]:
    mine = ours(case, 2 * cap)
    peer = fista(case, cap, min(mine.objectives) * (1 + min(GAPS.values())))
    least, row = min(mine.objectives + peer.objectives), {"problem": name}
    for label, gap in GAPS.items():
        counts = [min(curve.products_to(least * (1 + gap)), cap) for curve in (mine, peer)]
        row[f"to {label}"] = ", ".join(f"over {cap}" if c == cap else str(c) for c in counts)
        row[f"ratio, {label}"] = counts[0] / counts[1] if min(counts) < cap else ""
    images = () if case.image is None else (mine.early, peer.early)
    return row | {
        f"dB after {IMAGE_PRODUCTS}": ", ".join(f"{case.decibels(x):.1f}" for x in images)
    }


def main() -> None:
    parser = common.parser(__doc__, data=False, backend=False)
    parser.add_argument("--seed", type=int, default=1, help="the method was tuned on 0")
    parser.add_argument("--cap", type=int, default=12_000, help="the most products that count")
    options = parser.parse_args()
    warnings.simplefilter("ignore", FutureWarning)
    cases = ((name, make(np.random.default_rng(options.seed))) for name, make in CASES.items())
    rows = common.report("inverse", (_row(*case, options.cap) for case in cases), options.out)
    for label in GAPS:
        ratios = [ratio for row in rows if (ratio := row[f"ratio, {label}"])]
        mean = statistics.geometric_mean(ratios)
        print(f"to {label}: geometric mean {mean:.2f}, worst {max(ratios):.2f}")


if __name__ == "__main__":
    main()
