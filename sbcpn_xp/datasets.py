"""Seeded generators for the problems of section 4 of the paper."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.sparse

from . import _checks
from ._backend import HostArray
from ._path import lambda_max
from ._problem import LinearModel, Problem
from .losses import StudentT
from .operators import SubsampledDCT
from .penalties import L1

__all__ = ["Recovery", "student_t_recovery", "unit_row_classification"]


@dataclass(frozen=True, eq=False)
class Recovery:
    """A problem, its start, the signal to recover, and the data that the problem was built on."""

    problem: Problem
    x0: HostArray
    signal: HostArray
    A: SubsampledDCT
    b: HostArray


def student_t_recovery(
    n: int = 2048,
    *,
    shape: Literal["tall", "wide"] = "tall",
    decibels: float = 20.0,
    fraction: float = 0.1,
    seed: int | None = 0,
) -> Recovery:
    """Section 4.1: a signal with ``n // 40`` nonzeros, seen through a DCT with Student-t noise.

    ``"tall"`` takes ``n`` columns of the DCT of order ``2 n`` and starts at zero. ``"wide"``
    takes ``n // 8`` rows of the DCT of order ``n`` and starts at ``A' b``. The magnitudes span
    ``decibels``, and ``lam`` is ``fraction`` of ``lambda_max``.
    """
    n, rng = _checks.integer("n", n, at_least=40), np.random.default_rng(seed)
    decibels = _checks.number("decibels", decibels, at_least=0)
    if shape == "tall":
        A = SubsampledDCT(2 * n, columns=np.sort(rng.choice(2 * n, n, replace=False)))
    elif shape == "wide":
        A = SubsampledDCT(n, rows=np.sort(rng.choice(n, n // 8, replace=False)))
    else:
        raise ValueError(f'shape must be "tall" or "wide", not {shape!r}.')
    signal, k = np.zeros(n), n // 40
    magnitudes = 10 ** (decibels * rng.random(k) / 20)
    signal[rng.choice(n, k, replace=False)] = rng.choice([-1.0, 1.0], k) * magnitudes
    b = A.matvec(signal) + 0.1 * rng.standard_t(5, A.shape[0])
    model = LinearModel(A, b, StudentT(nu=0.25), reduction="sum")
    lam = _checks.number("fraction", fraction, at_least=0) * lambda_max(Problem(model, L1(1.0)))
    x0 = np.zeros(n) if shape == "tall" else A.rmatvec(b)
    return Recovery(Problem(model, L1(lam)), x0, signal, A, b)


def unit_row_classification(
    m: int, n: int, *, per_row: int = 50, seed: int | None = 0
) -> tuple[Any, HostArray]:
    """Text-like data for sections 4.2 and 4.3: sparse unit rows, and labels -1 and 1.

    Each row draws ``per_row`` features, whose frequencies fall off as words' do. The labels
    are the noisy signs of a sparse linear model.
    """
    m, n, per_row = (_checks.integer(*pair) for pair in (("m", m), ("n", n), ("per_row", per_row)))
    rng = np.random.default_rng(seed)
    frequencies = rng.permutation(1 / (10 + np.arange(n)))
    columns = rng.choice(n, m * per_row, p=frequencies / frequencies.sum())
    entries = 0.1 + rng.random(m * per_row), (np.arange(m).repeat(per_row), columns)
    A = scipy.sparse.csr_array(entries, shape=(m, n))
    A = (scipy.sparse.diags_array(1 / np.sqrt((A * A).sum(axis=1))) @ A).tocsc()
    scores = A @ (rng.standard_normal(n) * (rng.random(n) < 0.2))
    scores += 0.2 * scores.std() * rng.standard_normal(m)
    return A, np.where(scores > np.median(scores), 1.0, -1.0)
