"""A short comparison of a backend with NumPy, for a first contact with a GPU."""

from __future__ import annotations

import platform
from collections.abc import Iterator
from importlib.metadata import version

import numpy as np

from .. import LinearModel, Method, Problem, __version__, datasets, losses, penalties, solve
from .._backend import HostBackend, backend_named
from ..sampling import Cyclic
from ..subsolvers import CG, FISTA, SSN


def _cases(dtype: str) -> Iterator[tuple[str, Problem, Method]]:
    sparse, labels = datasets.unit_row_classification(300, 200, per_row=20)
    for storage, A in (("dense", sparse.toarray().astype(dtype)), ("sparse", sparse.astype(dtype))):
        lasso = Problem(LinearModel(A, labels, losses.Squared()), penalties.L1(2e-3))
        logistic = LinearModel(A, labels, losses.Logistic(), intercept=True)
        yield f"{storage} lasso", lasso, Method()
        yield f"{storage} lasso, FISTA, cyclic", lasso, Method(Cyclic(50), subsolver=FISTA())
        yield (
            f"{storage} group logistic, SSN",
            Problem(logistic, penalties.GroupL2(2e-3, 5)),
            Method(subsolver=SSN()),
        )
        yield (
            f"{storage} ridge logistic, CG",
            Problem(logistic, penalties.SquaredL2(1e-3)),
            Method(subsolver=CG()),
        )
    data = datasets.student_t_recovery(512)
    data.A.dtype = np.dtype(dtype)
    model = LinearModel(data.A, data.b, losses.StudentT(0.25), reduction="sum")
    yield "DCT Student-t", Problem(model, data.problem.penalty), Method()


def check(backend: str) -> int:
    """Compare a backend's answers with NumPy's."""
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "scipy", "array-api-compat")
    )
    print(f"sbcpn_xp {__version__}, Python {platform.python_version()}, {packages}")
    chosen = backend_named(backend, HostBackend())
    print(f"Device: {chosen.describe()}")
    failures = 0
    for dtype, tol, allowed in (("float64", 1e-8, 1e-5), ("float32", 1e-4, 2e-2)):
        for name, problem, method in _cases(dtype):
            expected = solve(problem, method, tol=tol, backend="numpy")
            try:
                found = solve(problem, method, tol=tol, backend=chosen.name)
            except Exception as error:  # One failure should not hide the other cases.
                passed, detail = False, repr(error)
            else:
                gap = np.abs(found.x - expected.x).max() / np.abs(expected.x).max()
                passed = found.converged and gap <= allowed
                detail = f"{found.status}, gap {gap:.1e}"
            print(f"{'ok  ' if passed else 'FAIL'} {dtype} {name}: {detail}")
            failures += not passed
    print(
        f"{failures} cases failed on {chosen.name}." if failures else f"All agree on {chosen.name}."
    )
    return 1 if failures else 0
