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
_twiddle = _kernel("twiddle", "C v, C w", "T y", "y = (v * w).real();")
_untwiddle = _kernel(
    "untwiddle",
    "raw T y, C w",
    "C v",
    "v = i ? conj(w) * C(y[i], -y[_ind.size() - i]) * T(0.5) : w * y[0];",
)
_restore = _kernel("restore", "C v", "raw T x", _PLACE + "x[j] = v.real();")


@functools.lru_cache(maxsize=4)
def _twiddles(size: int, precision: str, device: int) -> Array:
    factors = np.sqrt(2 / size) * np.exp(-0.5j * np.pi * np.arange(size) / size)
    factors[0] /= np.sqrt(2)
    return cupy.asarray(factors.astype(np.result_type(precision, np.complex64)))


def dct(x: Array, inverse: bool) -> Array:
    """The orthonormal DCT-II or its inverse, in the memory of ``x``."""
    factors = _twiddles(len(x), str(x.dtype), x.device.id)
    spare = cupy.empty_like(factors)
    if inverse:
        return _restore(cupy.fft.ifft(_untwiddle(x, factors, spare), norm="forward"), x)
    return _twiddle(cupy.fft.fft(_reorder(x, spare)), factors, x)
