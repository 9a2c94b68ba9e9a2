"""The benchmark problems, by name. Real data is read from a folder of LIBSVM files."""

from __future__ import annotations

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .judge import Case

OUT = Path(__file__).parent / "out"
LASSO = ("celer", "skglm", "scikit-learn")
LOGISTIC = ("liblinear", "skglm")


@functools.cache
def load(folder: Path, name: str) -> tuple[Any, Any]:
    """A data set as CSC and labels. Parsing is slow, so the arrays are cached on disk."""
    cached = OUT / "cache" / f"{name}.npz"
    if not cached.exists():
        from sklearn.datasets import load_svmlight_file

        source = folder / f"{name}.svm.bz2"
        if not source.exists():
            raise SystemExit(f"{source} is missing: see docs/benchmarks.md for the data sets.")
        A, b = load_svmlight_file(str(source))
        A = A.tocsc()
        cached.parent.mkdir(parents=True, exist_ok=True)
        np.savez(cached, data=A.data, indices=A.indices, indptr=A.indptr, b=b)
    with np.load(cached) as f:
        indices, indptr = f["indices"].astype(np.int32), f["indptr"].astype(np.int32)
        shape = len(f["b"]), len(indptr) - 1
        return sp.csc_matrix((f["data"], indices, indptr), shape=shape), f["b"]


def standardised(A: Any, b: Any) -> tuple[Any, Any]:
    A = A.toarray()
    return np.asfortranarray((A - A.mean(axis=0)) / A.std(axis=0)), b


def monomials(A: Any, b: Any) -> tuple[Any, Any]:
    from sklearn.preprocessing import PolynomialFeatures

    return PolynomialFeatures(7, order="F").fit_transform(A.toarray()), b


class Cosines(LinearOperator):
    """Some rows, or some columns, of the orthonormal DCT: for the judge and the peers."""

    def __init__(self, size: int, rows: Any = None, columns: Any = None) -> None:
        shape = [size if kept is None else len(kept) for kept in (rows, columns)]
        super().__init__(np.float64, shape)
        self.size, self.rows, self.columns = size, rows, columns

    def _apply(self, transform: Any, v: Any, source: Any, target: Any) -> Any:
        padded = v
        if source is not None:
            padded = np.zeros(self.size)
            padded[source] = v
        image = transform(padded, norm="ortho", overwrite_x=source is not None)
        return image if target is None else image[target]

    def _matvec(self, x: Any) -> Any:
        return self._apply(scipy.fft.dct, x, self.columns, self.rows)

    def _rmatvec(self, u: Any) -> Any:
        return self._apply(scipy.fft.idct, u, self.rows, self.columns)


def wide_dct(n: int, decibels: float, fraction: float, peers: tuple[str, ...]) -> Case:
    rng = np.random.default_rng(0)
    A = Cosines(n, np.sort(rng.choice(n, n // 8, replace=False)))
    k = n // 40
    x = np.zeros(n)
    sizes = 10 ** (decibels * rng.random(k) / 20)
    x[rng.choice(n, k, replace=False)] = rng.choice([-1.0, 1.0], k) * sizes
    b = A @ x + 0.1 * rng.standard_t(5, n // 8)
    name = f"DCT {decibels:g} dB, Student-t at {fraction:g}"
    case = Case(name, A, b, "student_t", peers, nu=0.25, mean=False, x0=A.T @ b, atol=1e-5)
    return case.at_fraction(fraction)


def correlated(m: int, n: int, rho: float, seed: int = 0) -> tuple[Any, Any]:
    """Gaussian columns with correlation ``rho ** distance``, and a sparse noisy signal."""
    rng = np.random.default_rng(seed)
    A = np.asfortranarray(rng.standard_normal((m, n)))
    for j in range(1, n):
        A[:, j] = rho * A[:, j - 1] + np.sqrt(1 - rho**2) * A[:, j]
    k = min(m, n) // 10
    z = A[:, rng.choice(n, k, replace=False)] @ rng.standard_normal(k)
    return A, z + 0.3 * z.std() * rng.standard_normal(m)


def small(m: int, n: int, rho: float, fraction: float, loss: str = "squared") -> Case:
    A, b = correlated(m, n, rho)
    kind, peers = ("lasso", LASSO) if loss == "squared" else ("logistic", LOGISTIC)
    name = f"{m} x {n}, correlation {rho:g}, {kind} at {fraction:g}"
    return Case(name, A, b if loss == "squared" else np.sign(b), loss, peers).at_fraction(fraction)


def _suite(folder: Path, number: int) -> Case:
    def at(
        name: str, data: Any, loss: str, c: float, value: float, peers: Any, **more: Any
    ) -> Case:
        return Case(f"{name} at {c:g}", *data, loss, peers, reference=value, **more).at_fraction(c)

    data = functools.partial(load, folder)
    pair = LASSO[:2]
    match number:
        case 1:
            return at("rcv1 lasso", data("rcv1"), "squared", 0.05, 0.2722771521, LASSO)
        case 2:
            return at("rcv1 lasso", data("rcv1"), "squared", 0.005, 0.1308879171, LASSO)
        case 3:
            return at("rcv1 logistic", data("rcv1"), "logistic", 0.005, 0.1663389567, LOGISTIC)
        case 4:
            return at("20news logistic", data("20news"), "logistic", 0.01, 0.2077827278, LOGISTIC)
        case 5:
            return at("a9a logistic", data("a9a"), "logistic", 0.001, 0.3315573569, LOGISTIC)
        case 6:
            genes = standardised(*data("leukemia"))
            return at("leukemia lasso", genes, "squared", 0.01, 0.0611924710, pair)
        case 7:
            return at("mpg7 lasso", monomials(*data("mpg")), "squared", 1e-4, 2.271257201, pair)
        case 8 | 9:
            c, value = (1e-3, 5.484044079) if number == 8 else (1e-4, 1.818716175)
            return at("housing7 lasso", monomials(*data("housing")), "squared", c, value, pair)
        case 10:
            return at(
                "rcv1 group lasso", data("rcv1"), "squared", 0.02, 0.1972119771, pair, group=5
            )
        case 11:
            return at("rcv1 Student-t", data("rcv1"), "student_t", 0.02, 0.2679567605, ("skglm",))
        case 12:
            A, b = data("rcv1")
            case = Case("rcv1 Geman-McClure", A, (b + 1) / 2, "geman_mcclure", ridge=0.002)
            case.peers, case.reference, case.atol = ("trust-ncg", "l-bfgs-b"), 0.0766473578, 1e-8
            return case
        case 13:
            case = Case("20news group biweight", *data("20news"), "biweight", lam=0.001, group=5)
            case.peers, case.reference = ("vm", "fista"), 0.3996333499
            return case
    return wide_dct(2**18, 20, 0.1, ("fista", "l-bfgs-b"))


_SYNTHETIC: dict[str, Callable[[], Case]] = {
    "small1": lambda: small(100, 500, 0.0, 0.1),
    "small2": lambda: small(200, 2000, 0.5, 0.05),
    "small3": lambda: small(500, 200, 0.9, 0.01),
    "small4": lambda: small(500, 3000, 0.7, 0.02),
    "small5": lambda: small(300, 1000, 0.5, 0.05, "logistic"),
    "dct40": lambda: wide_dct(2**16, 40, 0.1, ("fista",)),
    "dct60": lambda: wide_dct(2**16, 60, 0.1, ("fista",)),
    "dct80": lambda: wide_dct(2**16, 80, 0.1, ("fista",)),
    "dct20low": lambda: wide_dct(2**16, 20, 0.01, ("fista",)),
}
SUITE = [str(number) for number in range(1, 15)]
ALL = [*SUITE, *_SYNTHETIC]


def build(folder: Path, key: str) -> Case:
    return _suite(folder, int(key)) if key in SUITE else _SYNTHETIC[key]()
