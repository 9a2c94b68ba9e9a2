"""Inverse problems on PyLops' and SigPy's operators: ``min ||A x - b||^2 / 2 + lam ||x||_1``.

The first four are of the kinds in PyLops' tutorials. All images and signals are synthetic.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

# PyLops fails to import beside a CuPy that has no CUDA, which the tests install.
os.environ.setdefault("CUPY_PYLOPS", "0")

import numpy as np
import pylops
import scipy.fft
import scipy.ndimage
from pylops.signalprocessing import DWT2D, FFT2D, Convolve1D, Convolve2D, Radon2D
from pylops.utils.wavelets import ricker


@dataclass
class Case:
    """The two products on flat vectors. ``lam`` is ``fraction`` of the least that gives zero."""

    forward: Callable[[Any], Any]
    adjoint: Callable[[Any], Any]
    b: Any
    fraction: float
    positive: bool = False
    # For deblurring: the true image, and the map from x to an image.
    image: Any = None
    synthesis: Callable[[Any], Any] = np.asarray

    def __post_init__(self) -> None:
        gradient = self.adjoint(self.b)
        self.shape, self.dtype = (len(self.b), len(gradient)), np.result_type(gradient, self.b)
        self.lam = self.fraction * float(np.abs(gradient).max())

    def objective(self, x: Any) -> float:
        return float(np.linalg.norm(self.forward(x) - self.b) ** 2 / 2 + self.lam * np.abs(x).sum())

    def decibels(self, x: Any) -> float:
        error = np.linalg.norm(self.synthesis(x) - self.image)
        return float(20 * np.log10(np.linalg.norm(self.image) / error))


def _scene(rng: Any, size: int) -> Any:
    """Overlapping ellipses on a dark ground, with a faint texture."""
    u, v = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    image = np.zeros((size, size))
    for _ in range(14):
        (cu, cv), (ru, rv) = rng.uniform(-0.6, 0.6, 2), rng.uniform(0.05, 0.4, 2)
        image[((u - cu) / ru) ** 2 + ((v - cv) / rv) ** 2 < 1] = rng.uniform(0.2, 1)
    return image * (1 + 0.3 * scipy.ndimage.gaussian_filter(rng.standard_normal(u.shape), 2))


def _spikes(rng: Any, size: int, count: int) -> Any:
    x = np.zeros(size)
    x[rng.choice(size, count, replace=False)] = rng.standard_normal(count)
    return x


def _noisy(rng: Any, b: Any, level: float) -> Any:
    noise = rng.standard_normal(b.shape)
    if np.iscomplexobj(b):
        noise = (noise + 1j * rng.standard_normal(b.shape)) / np.sqrt(2)
    return b + level * np.sqrt(np.mean(np.abs(b) ** 2)) * noise


def _case(A: Any, b: Any, fraction: float, **more: Any) -> Case:
    return Case(A.matvec, A.rmatvec, b, fraction, **more)


def _blur(size: int, widths: tuple[float, float]) -> Any:
    rows, columns = (np.exp(-0.5 * (np.arange(-7, 8) / width) ** 2) for width in widths)
    kernel = np.outer(rows, columns)
    return Convolve2D((size, size), kernel / kernel.sum(), offset=(7, 7))


def wavelet_deblurring(rng: Any) -> Case:
    image, blur = _scene(rng, 128).ravel(), _blur(128, (2.2, 1.3))
    wavelets = DWT2D((128, 128), wavelet="haar", level=3)
    b = _noisy(rng, blur @ image, 0.002)
    return _case(blur @ wavelets.H, b, 3e-5, image=image, synthesis=wavelets.rmatvec)


def radon(rng: Any) -> Case:
    times, offsets, slopes = np.arange(128) * 0.004, np.arange(41) * 2.0, np.linspace(-2, 2, 41)
    A = Radon2D(times, offsets, 1e-3 * slopes, kind="linear", engine="numba", dtype="float64")
    events = scipy.ndimage.convolve1d(_spikes(rng, A.shape[1], 12), ricker(times[:15], 25)[0])
    return _case(A, _noisy(rng, A @ events, 0.05), 0.005)


def kirchhoff(rng: Any) -> Case:
    x, z, times = np.arange(48) * 4.0, np.arange(40) * 4.0, np.arange(160) * 0.004
    sources, receivers = (np.stack([np.linspace(20, 170, k), np.full(k, 8.0)]) for k in (5, 9))
    wavelet, _, centre = ricker(times[:31], 20)
    A = pylops.waveeqprocessing.Kirchhoff(
        z, x, times, sources, receivers, 1000.0, wavelet, centre, mode="analytic", engine="numba"
    )
    reflectivity = np.zeros((48, 40))
    reflectivity[:, 18], reflectivity[:, 31] = -1.0, 0.5
    return _case(A, _noisy(rng, A @ reflectivity.ravel(), 0.02), 0.002)


def fk_interpolation(rng: Any) -> Case:
    offsets, times = np.mgrid[:64, :96]
    events = ((20, 0.5, 1.0), (45, 0.2, -0.7), (75, -0.4, 0.5))
    phases = [((times - start - slope * offsets) / 2.5, size) for start, slope, size in events]
    gather = sum(size * (1 - 2 * p**2) * np.exp(-(p**2)) for p, size in phases)
    kept = np.sort(rng.choice(64, 24, replace=False))
    traces = pylops.Restriction((64, 96), kept, axis=0, dtype="complex128")
    A = traces @ FFT2D((64, 96), nffts=(128, 128)).H
    return _case(A, _noisy(rng, gather[kept].ravel() + 0j, 0.01), 0.005)


def mri(rng: Any) -> Case:
    import sigpy
    import sigpy.mri

    image, coils = _scene(rng, 96) + 0j, sigpy.mri.birdcage_maps((4, 96, 96))
    lines = rng.random(96) < 0.2 + np.exp(-((np.arange(-48, 48) / 8) ** 2))
    sense = sigpy.mri.linop.Sense(coils, weights=np.outer(lines, np.ones(96)))
    A = sense * sigpy.linop.Wavelet((96, 96), level=3).H
    return Case(
        lambda x: A(x.reshape(A.ishape)).ravel(),
        lambda u: A.H(u.reshape(A.oshape)).ravel(),
        _noisy(rng, sense(image), 0.01).ravel() * np.tile(lines.repeat(96), 4),
        1e-3,
    )


def spike_deconvolution(rng: Any) -> Case:
    wavelet, _, centre = ricker(np.arange(41) * 0.004, 20)
    A = Convolve1D(4096, wavelet, offset=centre)
    return _case(A, _noisy(rng, A @ _spikes(rng, 4096, 160), 0.03), 0.005)


def denoising(rng: Any) -> Case:
    A = DWT2D((128, 128), wavelet="haar", level=3).H
    return _case(A, _noisy(rng, _scene(rng, 128).ravel(), 0.2), 0.02)


def inpainting(rng: Any) -> Case:
    pixels = pylops.Restriction(128**2, np.flatnonzero(rng.random(128**2) < 0.5))
    A = pixels @ DWT2D((128, 128), wavelet="db2", level=3).H
    return _case(A, _noisy(rng, pixels @ _scene(rng, 128).ravel(), 0.02), 0.005)


def nonnegative_deblurring(rng: Any) -> Case:
    image, A = _scene(rng, 96).ravel(), _blur(96, (2.0, 2.0))
    return _case(A, _noisy(rng, A @ image, 0.01), 1e-4, positive=True, image=image)


def _partial(rng: Any, transform: Any, inverse: Any, x: Any, rows: int) -> Case:
    kept = rng.choice(len(x), rows, replace=False)

    def adjoint(u: Any) -> Any:
        padded = np.zeros_like(x)
        padded[kept] = u
        return inverse(padded, norm="ortho")

    def forward(v: Any) -> Any:
        return transform(v, norm="ortho")[kept]

    return Case(forward, adjoint, _noisy(rng, forward(x), 0.01), 0.005)


def partial_dct(rng: Any) -> Case:
    return _partial(rng, scipy.fft.dct, scipy.fft.idct, _spikes(rng, 2**14, 300), 2**11)


def partial_fourier(rng: Any) -> Case:
    x = _spikes(rng, 2**13, 400) * np.exp(2j * np.pi * rng.random(2**13))
    return _partial(rng, scipy.fft.fft, scipy.fft.ifft, x, 2**11)


CASES = {
    "deblurring in a wavelet basis": wavelet_deblurring,
    "Radon transform": radon,
    "Kirchhoff migration": kirchhoff,
    "f-k interpolation, complex": fk_interpolation,
    "MRI with four coils, complex": mri,
    "spike deconvolution": spike_deconvolution,
    "wavelet denoising": denoising,
    "wavelet inpainting": inpainting,
    "nonnegative deblurring": nonnegative_deblurring,
    "partial DCT": partial_dct,
    "partial Fourier, complex": partial_fourier,
}
