"""What cuBLAS, cuSOLVER, cuFFT and Thrust compute, by NumPy and SciPy on the device's memory."""

import functools
import importlib
import sys
import types

import numpy as np
import scipy.fft
from scipy.linalg import get_lapack_funcs, solve_triangular

from .meter import meter
from .runtime import FLOATS, matrix, vector


def provide(library, launching, **others):
    """Put these into one of CUDA's libraries. A call of the ``launching`` ones is counted."""

    def counted(name, function):
        def call(_handle, *arguments):
            meter.launch(name)
            with np.errstate(all="ignore"):
                function(*arguments)

        call.__name__ = name
        return call

    members = vars(importlib.import_module(f"cupy_backends.cuda.libs.{library}"))
    members |= {name: counted(name, function) for name, function in launching.items()}
    members |= {"create": lambda: 1, "destroy": lambda _: None} | others


def _operand(turned, pointer, rows, columns, stride, dtype):
    if turned:
        return matrix(pointer, columns, rows, stride, dtype).T
    return matrix(pointer, rows, columns, stride, dtype)


def _product(turn_a, turn_b, m, n, k, _one, a, kind, lda, b, _, ldb, _zero, c, __, ldc, *___):
    left = _operand(turn_a, a, m, k, lda, FLOATS[kind])
    matrix(c, m, n, ldc, FLOATS[kind])[:] = left @ _operand(turn_b, b, k, n, ldb, FLOATS[kind])


def _products(turn_a, turn_b, m, n, k, one, *arguments):
    a, kind, lda, step_a, b, _, ldb, step_b, zero, c, _, ldc, step_c, count = arguments[:14]
    for size in range(0, count * FLOATS[kind]().itemsize, FLOATS[kind]().itemsize):
        operands = a + size * step_a, kind, lda, b + size * step_b, kind, ldb
        _product(turn_a, turn_b, m, n, k, one, *operands, zero, c + size * step_c, kind, ldc)


def _triangular(dtype, _left, upper, turned, _unit, m, n, _one, a, lda, b, ldb):
    factor, rhs = matrix(a, m, m, lda, dtype), matrix(b, m, n, ldb, dtype)
    rhs[:] = solve_triangular(factor, rhs, turned, lower=not upper, check_finite=False)


def _sum(dtype, turn_a, _turn_b, m, n, _one, a, lda, _zero, _b, _ldb, c, ldc):
    """CuPy uses it only to transpose."""
    matrix(c, m, n, ldc, dtype)[:] = _operand(turn_a, a, m, n, lda, dtype)


def _cholesky(dtype, upper, n, a, lda, _work, _size, info):
    """Like cuSOLVER's, it leaves finite rubbish if it fails, and does not fail on NaN."""
    entries, routine = matrix(a, n, n, lda, dtype), get_lapack_funcs("potrf", dtype=dtype)
    has_nan = np.isnan(entries).any()
    entries[:], failed = routine(entries, lower=not upper, clean=False)
    vector(info, 1, np.int32)[0] = 0 if has_nan else failed


def _factor(dtype, m, n, a, lda, _work, pivots, info):
    entries = matrix(a, m, n, lda, dtype)
    found = get_lapack_funcs("getrf", dtype=dtype)(entries)
    entries[:], vector(pivots, n, np.int32)[:], vector(info, 1, np.int32)[0] = found


def _solve(dtype, turned, n, count, a, lda, pivots, b, ldb, info):
    rhs, factors = matrix(b, n, count, ldb, dtype), matrix(a, n, n, lda, dtype)
    found = get_lapack_funcs("getrs", dtype=dtype)(
        factors, vector(pivots, n, np.int32), rhs, turned
    )
    rhs[:], vector(info, 1, np.int32)[0] = found


def _factor_each(dtype, n, pointers, lda, pivots, info, batch):
    for i, a in enumerate(vector(pointers, batch, np.uintp).tolist()):
        _factor(dtype, n, n, a, lda, None, pivots + 4 * n * i, info + 4 * i)


def _solve_each(dtype, turned, n, count, matrices, lda, pivots, sides, ldb, info, batch):
    pointers = (vector(table, batch, np.uintp).tolist() for table in (matrices, sides))
    for i, (a, b) in enumerate(zip(*pointers, strict=True)):
        _solve(dtype, turned, n, count, a, lda, pivots + 4 * n * i, b, ldb, info)


def _typed(**functions):
    return {
        letter + name: functools.partial(function, dtype)
        for name, function in functions.items()
        for letter, dtype in (("s", np.float32), ("d", np.float64))
    }


def install_libraries():
    solves = _typed(
        geam=_sum, trsm=_triangular, getrfBatched=_factor_each, getrsBatched=_solve_each
    )
    products = {"gemmEx": _product, "gemmStridedBatchedEx": _products}
    provide("cublas", products | solves, getVersion=lambda _: 120900)
    sizes = _typed(potrf_bufferSize=lambda *_: 1, getrf_bufferSize=lambda *_: 1)
    provide("cusolver", _typed(potrf=_cholesky, getrf=_factor, getrs=_solve), **sizes)


def _view(array):
    assert array.flags.c_contiguous
    return vector(array.data.ptr, array.size, array.dtype).reshape(array.shape)


def _sort(dtype, data, _keys, shape, descending=False):
    assert not descending
    meter.launch("sort")
    vector(data, np.prod(shape), dtype).reshape(shape).sort()


def _argsort(dtype, places, data, _keys, shape, descending=False):
    assert not descending
    meter.launch("sort")
    values = vector(data, np.prod(shape), dtype).reshape(shape)
    vector(places, values.size, np.int64)[:] = values.argsort(kind="stable").ravel()


def install_routines(cupy):
    """Those that CuPy reaches from compiled code, and so are replaced a level higher."""

    def eigh(matrices, UPLO="L"):
        meter.launch("eigh")
        found = np.linalg.eigh(_view(cupy.ascontiguousarray(matrices)), UPLO)
        results = [cupy.empty(part.shape, part.dtype) for part in found]
        for result, part in zip(results, found, strict=True):
            _view(result)[:] = part
        return results

    class Plan:
        """A transform from complex numbers to complex ones, which is not normalised."""

        get_output_array = staticmethod(cupy.empty_like)

        @classmethod
        def _create(cls, *_, **__):
            return cls()

        def fft(self, source, target, sign):
            meter.launch("fft")
            transform = (
                scipy.fft.fft if sign < 0 else functools.partial(scipy.fft.ifft, norm="forward")
            )
            _view(target)[:] = transform(_view(source))

    cupy.linalg.eigh, cupy.linalg.eigvalsh = eigh, lambda matrices: eigh(matrices)[0]
    cupy.cuda.thrust.sort, cupy.cuda.thrust.argsort = _sort, _argsort
    codes = {"FORWARD": -1, "INVERSE": 1, "C2C": 0x29, "R2C": 0x2A, "C2R": 0x2C}
    codes |= {"Z2Z": 0x69, "D2Z": 0x6A, "Z2D": 0x6C}
    cufft = cupy.cuda.cufft = sys.modules["cupy.cuda.cufft"] = types.ModuleType("cupy.cuda.cufft")
    vars(cufft).update({f"CUFFT_{name}": code for name, code in codes.items()})
    cufft.Plan1d, cufft.get_current_plan = Plan, lambda: None
    sys.modules["cupy.fft._fft"].get_plan_cache = dict
