"""Dense, sparse and DCT problems large enough for a GPU to matter, against NumPy."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sbcpn_xp import LinearModel, Problem, datasets, lambda_max, losses, penalties, solve
from sbcpn_xp._backend import HostBackend, backend_named, is_sparse

from . import cases, common


def _problems(scale: float) -> Iterator[tuple[str, Any, Any, Any, Any]]:
    """Each one's name, matrix, targets, loss and start."""
    dense = cases.correlated(int(20_000 * scale), int(20_000 * scale), 0.5)
    yield "dense lasso", *dense, losses.Squared(), None
    sparse = datasets.unit_row_classification(
        int(500_000 * scale), int(500_000 * scale), per_row=100
    )
    yield "sparse logistic", *sparse, losses.Logistic(), None
    data = datasets.student_t_recovery(2 ** round(np.log2(2**21 * scale)), shape="wide")
    yield "DCT Student-t", data.A, data.b, losses.StudentT(0.25), data.x0


def _row(name: str, A: Any, b: Any, loss: Any, x0: Any, backend_name: str) -> dict[str, Any]:
    backend = backend_named(backend_name, HostBackend())
    on_host = Problem(LinearModel(A, b, loss), penalties.L1(1.0))
    on_host = replace(on_host, penalty=penalties.L1(0.1 * lambda_max(on_host)))

    def transfer() -> tuple[Any, Any]:
        move = (
            backend.to_csc
            if is_sparse(A)
            else backend.asarray
            if isinstance(A, np.ndarray)
            else None
        )
        moved = move(A) if move else A, backend.asarray(b)
        backend.synchronize()
        return moved

    there, results = Problem(LinearModel(*transfer(), loss), on_host.penalty), {}

    def run(problem: Problem) -> None:
        results[problem is there] = solve(problem, x0=x0, tol=1e-5)
        backend.synchronize()

    run(there)  # Kernels compile on first use.
    times = common.alternate(
        {"numpy": lambda: run(on_host), "transfer": transfer, "solve": lambda: run(there)}, 3
    )
    gap = abs(results[True].objective / results[False].objective - 1)
    agrees = results[True].converged and gap < 1e-6
    return (
        {"problem": f"{name} {A.shape}"}
        | times
        | {"gain": times["numpy"] / times["solve"], "agrees": agrees}
    )


def main() -> int:
    parser = common.parser(__doc__, data=False)
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on each dimension")
    parser.set_defaults(backend="cupy")
    options = parser.parse_args()
    device = backend_named(options.backend, HostBackend()).describe()
    print(device)
    rows = (_row(*problem, options.backend) for problem in _problems(options.scale))
    return int(
        not all(row["agrees"] for row in common.report("gpu", rows, options.out, device=device))
    )


if __name__ == "__main__":
    raise SystemExit(main())
