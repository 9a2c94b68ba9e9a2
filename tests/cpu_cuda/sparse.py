"""What cuSPARSE computes, by SciPy on the device's memory."""

import itertools

import numpy as np
import scipy.sparse

from .dense import provide
from .meter import meter
from .runtime import FLOATS, matrix, vector

_INDICES = {2: np.int32, 3: np.int64}
# The arrays that descriptors stand for.
_described, _handles = {}, itertools.count(1)


def _describe(value):
    _described[handle := next(_handles)] = value
    return handle


def _ints(pointer, size):
    return vector(pointer, size, np.int32)


def _csr(m, n, count, starts, columns, data, start_kind, kind, _base, float_kind):
    assert start_kind == kind
    found = scipy.sparse.csr_array((m, n), dtype=FLOATS[float_kind])
    found.indptr = vector(starts, m + 1, _INDICES[kind])
    found.indices = vector(columns, count, _INDICES[kind])
    found.data = vector(data, count, FLOATS[float_kind])
    assert found.indptr[0] == 0 and found.indptr[-1] == count
    return found


def _product(turned, dense_turned, _one, sparse, x, _zero, y, *_):
    sparse, x, y = _described[sparse], _described[x], _described[y]
    assert sparse.dtype == x.dtype == y.dtype
    meter.launch("transposed sparse product" if turned else "sparse product")
    y[:] = (sparse.T if turned else sparse) @ (x.T if dense_turned else x)


def _to_csc(m, n, count, data, starts, columns, new_data, new_starts, rows, kind, *_):
    csc = _csr(m, n, count, starts, columns, data, 2, 2, 0, kind).tocsc()
    vector(new_data, count, FLOATS[kind])[:] = csc.data
    _ints(new_starts, n + 1)[:], _ints(rows, count)[:] = csc.indptr, csc.indices


def _rows_of(starts, count, m, rows, _base):
    _ints(rows, count)[:] = np.arange(m).repeat(np.diff(_ints(starts, m + 1)))


def _starts_of(rows, count, m, starts, _base):
    _ints(starts, m + 1)[:] = _ints(rows, count).searchsorted(np.arange(m + 1))


def _identity(count, order):
    _ints(order, count)[:] = np.arange(count)


def _sort(_m, _n, count, major, minor, order, _buffer):
    parts = [_ints(pointer, count) for pointer in (order, minor, major)]
    places = np.lexsort(parts[1:])
    for part in parts:
        part[:] = part[places]


def _gather(dense, sparse):
    places, values = _described[sparse]
    values[:] = _described[dense][places]


def _sparse_vector(_size, count, places, values, kind, _base, float_kind):
    return _describe(
        (vector(places, count, _INDICES[kind]), vector(values, count, FLOATS[float_kind]))
    )


def install():
    buffers = (
        "spMV_bufferSize",
        "spMM_bufferSize",
        "csr2cscEx2_bufferSize",
        "xcoosort_bufferSizeExt",
    )
    launching = {
        "csr2cscEx2": _to_csc,
        "xcsr2coo": _rows_of,
        "xcoo2csr": _starts_of,
        "createIdentityPermutation": _identity,
        "xcoosortByRow": _sort,
        "xcoosortByColumn": lambda m, n, count, rows, columns, *more: _sort(
            n, m, count, columns, rows, *more
        ),
        "gather": _gather,
    }
    provide(
        "cusparse",
        launching,
        **dict.fromkeys((*buffers, "createMatDescr"), lambda *_: 8),
        **{f"destroy{kind}": _described.pop for kind in ("SpMat", "SpVec", "DnMat", "DnVec")},
        destroyMatDescr=lambda _: None,
        getVersion=lambda *_: 12500,
        createCsr=lambda *parts: _describe(_csr(*parts)),
        createSpVec=_sparse_vector,
        createDnVec=lambda size, data, kind: _describe(vector(data, size, FLOATS[kind])),
        createDnMat=lambda m, n, stride, data, kind, _: _describe(
            matrix(data, m, n, stride, FLOATS[kind])
        ),
        spMV=lambda _, turned, *more: _product(turned, False, *more),
        spMM=lambda _, *arguments: _product(*arguments),
    )
