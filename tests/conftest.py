"""The places where arrays can live: NumPy, array-api-strict's device1, CuPy's test bed, a GPU."""

import importlib
import os
from dataclasses import dataclass

import array_api_strict
import numpy as np
import pytest
import scipy.sparse

from sbcpn_xp._backend import backend_of

from . import cpu_cuda

# A process can have the test bed or a real GPU, and must choose before CuPy is imported.
ON_A_GPU = bool(os.getenv("SBCPN_XP_NEED_GPU"))
OBSTACLE = "a real GPU is being tested" if ON_A_GPU else cpu_cuda.obstacle()
if not OBSTACLE:
    cpu_cuda.install()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "bed_cupy" in item.fixturenames:
            item.add_marker(pytest.mark.bed)


@pytest.fixture
def bed_cupy():
    if OBSTACLE:
        (pytest.fail if os.getenv("CI") and not ON_A_GPU else pytest.skip)(OBSTACLE)
    return cpu_cuda.install()


@pytest.fixture
def real_cupy():
    if not ON_A_GPU:
        pytest.skip("set SBCPN_XP_NEED_GPU=1 to test on a real GPU")
    return importlib.import_module("cupy")


@dataclass
class Place:
    name: str
    dense: object
    has_sparse: bool = True

    def sparse(self, A):
        if self.name == "numpy":
            return scipy.sparse.csr_array(A)
        return importlib.import_module("cupyx.scipy.sparse").csr_array(scipy.sparse.csr_array(A))

    def backend(self, precision="float64"):
        return backend_of(self.dense(np.zeros(1, precision)))

    def host(self, x):
        return self.backend().to_host(x)


def _place(request):
    if request.param == "numpy":
        return Place("numpy", np.asarray)
    if request.param == "strict":
        device = array_api_strict.Device("device1")
        return Place("strict", lambda x: array_api_strict.asarray(x, device=device), False)
    cupy = request.getfixturevalue("bed_cupy" if request.param == "bed" else "real_cupy")
    return Place(request.param, cupy.asarray)


BED, GPU = pytest.param("bed", marks=pytest.mark.bed), pytest.param("gpu", marks=pytest.mark.gpu)


@pytest.fixture(params=["numpy", "strict", BED, GPU])
def place(request):
    return _place(request)


@pytest.fixture(params=["strict", BED, GPU])
def device(request):
    return _place(request)


@pytest.fixture(params=["numpy", BED, GPU])
def sparse_place(request):
    return _place(request)


@pytest.fixture(params=[BED, GPU])
def cuda(request):
    return _place(request)
