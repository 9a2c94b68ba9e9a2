"""The runs of section 4 of the paper: each figure's panels, methods and trials."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from sbcpn_xp import Method, curvature, datasets, methods, steps, subsolvers
from sbcpn_xp.sampling import Cyclic, Full, Sampler, TopK, Uniform

from . import cases
from .judge import Case

PAPER_STEP = steps.Backtracking(tau=1e-5, theta=0.6)
REAL_SIM_COLUMNS = 20_958


@dataclass
class Row:
    """One row of a figure: methods on the instance that ``draw`` makes for each trial."""

    title: str
    draw: Callable[[int], Case]
    reference: Method
    methods: dict[str, Method]
    trials: int = 10
    # Iterations between two points of a curve.
    every: int = 1
    shows_reference: bool = True


def _student_t(n: int, seed: int, stored: bool = False) -> Case:
    data = datasets.student_t_recovery(n, seed=seed)
    A = cases.Cosines(2 * n, columns=data.A.columns)
    if stored:  # A block then costs less than all columns, as the paper's comparison supposes.
        A = np.stack([A @ unit for unit in np.eye(n)]).T
    return Case(
        "", A, data.b, "student_t", lam=data.problem.penalty.lam, nu=0.25, mean=False, atol=1e-4
    )


def student_t(_folder: Path | None, quick: bool) -> Iterator[Row]:
    n = 256 if quick else 2048

    def method(sampler: Sampler) -> Method:
        return Method(
            sampler, curvature.PaperStudentT(orthonormal=True), subsolvers.SSN(), PAPER_STEP
        )

    large, small = (n // 4, n // 2, 3 * n // 4), (n // 128, n // 64, n // 16)
    for title, sampler, sizes in (
        ("cyclic, contiguous", Cyclic, large),
        ("cyclic, random", lambda size: Cyclic(size, contiguous=False), large),
        ("top-k", TopK, large),
        ("top-k, small", TopK, small),
    ):
        runs = {f"size {size}": method(sampler(size)) for size in sizes}
        yield Row(title, lambda seed: _student_t(n, seed), method(Full()), runs)
    runs = {f"cyclic, {size}": method(Cyclic(size)) for size in large[:2]}
    runs |= {f"top-k, {size}": method(TopK(size)) for size in (small[-1], large[0])}
    yield Row("stored matrix", lambda seed: _student_t(n, seed, True), method(Full()), runs, 3)


def _text(folder: Path | None, name: str) -> tuple[Any, Any]:
    """Unit rows as CSR. 20news is cut to real-sim's width. No folder means synthetic data."""
    if folder is None:
        A, b = datasets.unit_row_classification(2000, 1000, seed=len(name))
        return A.tocsr(), b
    A, b = cases.load(folder, name)
    if name == "20news":
        A = A[:, np.sort(np.argsort(-np.diff(A.indptr), kind="stable")[:REAL_SIM_COLUMNS])]
        norms = np.sqrt(np.asarray(A.multiply(A).sum(axis=1)).ravel())
        A = scipy.sparse.diags_array(1 / np.where(norms > 0, norms, 1)) @ A
    return A.tocsr(), b


def _classification(A: Any, b: Any, m: int, larger: int, share: float) -> Iterator[Row]:
    n = A.shape[1]

    def draw(rows: int) -> Callable[[int], Case]:
        def case(seed: int) -> Case:
            kept = np.random.default_rng(seed).choice(len(b), rows, replace=False)
            return Case(
                "", A[kept].tocsc(), (b[kept] + 1) / 2, "geman_mcclure", ridge=0.002, atol=1e-8
            )

        return case

    def method(sampler: Sampler) -> Method:
        return Method(sampler, curvature.PaperGemanMcClure(), subsolvers.CG(), PAPER_STEP)

    named = [round(share * n * k / 4) for k in (2, 3, 4)]
    fractions = [round(n * k / 10) for k in (3, 4, 5)]
    for title, rows, sampler, sizes in (
        ("uniform", m, Uniform, named),
        ("top-k", m, TopK, named),
        ("top-k, 30 to 50%", m, TopK, fractions),
        ("top-k", larger, TopK, fractions),
    ):
        runs = {f"size {size}": method(sampler(size)) for size in sizes}
        yield Row(f"{title}, {rows} rows", draw(rows), method(Full()), runs)


def rcv1(folder: Path | None, _quick: bool) -> Iterator[Row]:
    return _classification(*_text(folder, "rcv1"), 240, 2000, 28_000 / 47_236)


def news(folder: Path | None, _quick: bool) -> Iterator[Row]:
    return _classification(*_text(folder, "20news"), 180, 1500, 16_000 / REAL_SIM_COLUMNS)


def groups(folder: Path | None, _quick: bool) -> Iterator[Row]:
    A, b = _text(folder, "20news")
    case = Case("", A.tocsc(), b, "biweight", lam=0.001, group=5, atol=1e-6)
    rule, vm = curvature.PaperBiweight(), methods.vm(5)
    runs = {
        "SBCPNM": Method(Cyclic(5), rule, subsolvers.SSN(), PAPER_STEP),
        "VM, same model": Method(vm.sampler, rule, vm.subsolver, vm.step),
        "SBCPNM, adaptive model": Method(Cyclic(5), subsolver=subsolvers.SSN()),
        "VM, adaptive model": vm,
    }
    # Once zero blocks are skipped, a cycle has a few dozen iterations.
    yield Row("groups of 5, cyclic", lambda _: case, methods.ipnm(), runs, 1, 250, False)


FIGURES = {"figure1": student_t, "figure2": rcv1, "figure3": news, "figure4": groups}
