"""The cosine transform on CuPy, by Makhoul's reordering and one FFT of the same length."""

from __future__ import annotations

import functools

import cupy
import numpy as np

from .base import Array

# The even entries in order, and then the odd ones backwards.
_PLACE = "const ptrdiff_t n = _ind.size(), j = 2 * i < n ? 2 * i : 2 * (n - i) - 1;"


def _kernel(name: str, inputs: str, output: str, code: str) -> Array:
    return cupy.ElementwiseKernel(inputs, output, code, f"sbcpn_xp_dct_{name}")


_reorder = _kernel("reorder", "raw T x", "C v", _PLACE + "v = C(x[j]);")
_turn = _kernel("turn", "C v, C w", "T y", "y = (v * w).real();")
_turn_back = _kernel(
    "turn_back",
    "raw T y, C w",
    "C v",
    "v = i ? conj(w) * C(y[i], -y[_ind.size() - i]) * T(0.5) : w * y[0];",
)
_restore = _kernel("restore", "C v", "raw T x", _PLACE + "x[j] = v.real();")


@functools.lru_cache(maxsize=4)
def _twiddles(size: int, precision: str, device: int) -> Array:
    turns = np.sqrt(2 / size) * np.exp(-0.5j * np.pi * np.arange(size) / size)
    turns[0] /= np.sqrt(2)
    return cupy.asarray(turns.astype(np.result_type(precision, np.complex64)))


def dct(x: Array, inverse: bool) -> Array:
    """The orthonormal DCT-II or its inverse, in the memory of ``x``."""
    turns = _twiddles(len(x), str(x.dtype), x.device.id)
    spare = cupy.empty_like(turns)
    if inverse:
        return _restore(cupy.fft.ifft(_turn_back(x, turns, spare), norm="forward"), x)
    return _turn(cupy.fft.fft(_reorder(x, spare)), turns, x)
