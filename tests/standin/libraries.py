"""What CUDA's libraries and CuPy's kernels compute, done by NumPy and SciPy."""

import contextlib
import itertools

import numpy as np
import scipy.linalg
import scipy.sparse

from .array import gpu, on_device, unwrap, wrap


@contextlib.contextmanager
def errstate(*, linalg=None):
    before, gpu.checks_linalg = gpu.checks_linalg, linalg == "raise"
    try:
        yield
    finally:
        gpu.checks_linalg = before


def cholesky(a):
    gpu.calls, gpu.syncs = gpu.calls + 1, gpu.syncs + gpu.checks_linalg
    try:
        return wrap(np.linalg.cholesky(unwrap(a)))
    except np.linalg.LinAlgError:
        if gpu.checks_linalg:
            raise
        return wrap(np.tril(unwrap(a)))  # Finite garbage, as cuSOLVER leaves it.


def solve_triangular(a, b, **options):
    return scipy.linalg.solve_triangular(a, b.astype(a.dtype), check_finite=False, **options)


def _rows_rise(indptr, indices, strictly):
    steps = [np.diff(indices[a:b]) for a, b in itertools.pairwise(indptr)]
    return np.array([(step >= strictly).all() for step in steps])


def _starts_new_entry(row, col, size):
    return np.concatenate([[0], (np.diff(row) != 0) | (np.diff(col) != 0)]).astype(row.dtype)


def _sum_repeats(source, source_row, source_col, index, data, row, col):
    np.add.at(data, index, source)
    row[index], col[index] = source_row, source_col


def _twiddles(sign, out, n, factor):
    out[:] = 2 * factor * np.exp(sign * 1j * np.pi * np.arange(len(out)) / (2 * n))


# The kernels that our calls reach, by a phrase of their name or their C body.
_KERNELS = {
    "has_canonical_format": lambda indptr, indices, size: _rows_rise(indptr, indices, 1),
    "has_sorted_indices": lambda indptr, indices, size: _rows_rise(indptr, indices, 0),
    "sum_duplicates_diff": _starts_new_entry,
    "atomicAdd(&data[index], src_data)": _sum_repeats,
    "(R)2.0 * norm_factor * exp": lambda _, n, factor, out: _twiddles(-1, out, n, factor),
    "(R)(2 * N * norm_factor) * exp": lambda _, n, factor, out: _twiddles(1, out, n, n * factor),
}


def ElementwiseKernel(in_params, out_params, operation, name="", **_):
    def launch(*args, **kwargs):
        (kernel,) = (k for phrase, k in _KERNELS.items() if phrase in name + operation)
        return on_device(kernel)(*args, **kwargs)

    return staticmethod(launch)


class Cusparse:
    """The entry points under ``cupyx.cusparse``. A pointer is the NumPy array itself."""

    def __getattr__(self, name):
        if name.startswith("CUSPARSE_"):
            return name
        if name.startswith("destroy") or name.endswith("Get") or "bufferSize" in name:
            return lambda *_: 0
        raise AttributeError(f"the stand-in lacks cuSPARSE's {name}")

    def getVersion(self, *_):
        return 12500

    get_build_version = getVersion

    def is_cuda_python_build(self):
        return False

    def createMatDescr(self):
        return 0

    def createCsr(self, rows, cols, nnz, indptr, indices, data, *_):
        assert indptr.dtype == indices.dtype
        return scipy.sparse.csr_array((data, indices, indptr), shape=(rows, cols))

    def createDnVec(self, size, values, _):
        return values

    def createSpVec(self, size, nnz, indices, values, *_):
        return indices, values

    def spMV(self, handle, operation, alpha, matrix, x, beta, y, *_):
        assert matrix.dtype == x.dtype == y.dtype
        y[:] = (matrix.T if operation == "CUSPARSE_OPERATION_TRANSPOSE" else matrix) @ x

    def createDnMat(self, rows, cols, stride, values, _, order):
        assert order == "CUSPARSE_ORDER_COL" and values.flags.f_contiguous
        return values

    def spMM(self, handle, operation, dense_operation, alpha, matrix, x, beta, y, *_):
        x = x.T if dense_operation == "CUSPARSE_OPERATION_TRANSPOSE" else x
        self.spMV(handle, operation, alpha, matrix, x, beta, y)

    def csr2cscEx2(self, handle, m, n, nnz, data, indptr, indices, *out):
        csc = scipy.sparse.csr_array((data, indices, indptr), shape=(m, n)).tocsc()
        out[0][:], out[1][:], out[2][:] = csc.data, csc.indptr, csc.indices

    def xcsr2coo(self, handle, indptr, nnz, m, rows, _):
        rows[:] = np.arange(m).repeat(np.diff(indptr))

    def xcoo2csr(self, handle, rows, nnz, m, indptr, _):
        indptr[:] = np.searchsorted(rows, np.arange(m + 1))

    def createIdentityPermutation(self, handle, nnz, out):
        out[:] = np.arange(nnz)

    def xcoosortByRow(self, handle, m, n, nnz, rows, cols, permutation, _):
        order = np.lexsort((cols, rows))
        rows[:], cols[:], permutation[:] = rows[order], cols[order], permutation[order]

    def xcoosortByColumn(self, handle, m, n, nnz, rows, cols, permutation, buffer):
        self.xcoosortByRow(handle, n, m, nnz, cols, rows, permutation, buffer)

    def gather(self, handle, dense, sparse):
        sparse[1][:] = dense[sparse[0]]
