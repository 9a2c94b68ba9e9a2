"""A benchmark case in this library's terms."""

from __future__ import annotations

from typing import Any

from sbcpn_xp import LinearModel, Problem, Result, losses, methods, operators, penalties, solve

from .cases import Cosines
from .judge import Case
from .peers import Run

OURS = "sbcpn_xp"


def problem(case: Case) -> Problem:
    loss = {
        "squared": losses.Squared(),
        "logistic": losses.Logistic(),
        "student_t": losses.StudentT(case.nu),
        "geman_mcclure": losses.GemanMcClure(),
        "biweight": losses.Biweight(),
    }[case.loss]
    A = case.A
    if isinstance(A, Cosines):
        A = operators.SubsampledDCT(A.size, rows=A.rows, columns=A.columns)
    model = LinearModel(A, case.b, loss, ridge=case.ridge, reduction="mean" if case.mean else "sum")
    if case.group > 1:
        return Problem(model, penalties.GroupL2(case.lam, case.group))
    return Problem(model, penalties.L1(case.lam) if case.lam else None)


def solve_case(case: Case, tol: float = 1e-5, **options: Any) -> Result:
    """Build the problem and solve it. ``tol`` is 1e-5 for the suite's own accuracy."""
    atol = None if case.atol is None else case.atol * tol / 1e-5
    return solve(problem(case), x0=case.x0, tol=tol, atol=atol, **options)


def runner(case: Case, solver: str, backend: str) -> Run:
    # VM is at its fastest here with blocks of a few thousand coordinates.
    method = methods.vm(5_000) if solver == "vm" else None
    return lambda tol: solve_case(case, tol, method=method, backend=backend).x
