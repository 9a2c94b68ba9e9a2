"""The places where arrays can live: NumPy, array-api-strict's device1, the stand-in, a GPU."""

import importlib
import os
from dataclasses import dataclass

import array_api_strict
import numpy as np
import pytest
import scipy.sparse

from sbcpn_xp._backend import backend_of

from . import standin


def _missing(reason, required):
    (pytest.fail if required else pytest.skip)(reason)


@pytest.fixture
def fake_cupy():
    """The stand-in. It cannot share a process with a GPU in use, so there it needs asking for."""
    if standin.wheel() is None:
        _missing("the stand-in needs CuPy's wheel: install the extra 'standin'", os.getenv("CI"))
    if standin.wheel()["has_gpu"] and not os.getenv("SBCPN_XP_STANDIN"):
        _missing("the real GPU is tested; set SBCPN_XP_STANDIN=1 for the stand-in", os.getenv("CI"))
    return standin.install()


@pytest.fixture
def real_cupy():
    if not (standin.wheel() and standin.wheel()["has_gpu"]) or os.getenv("SBCPN_XP_STANDIN"):
        _missing("CuPy finds no GPU, or the stand-in was asked for", os.getenv("SBCPN_XP_NEED_GPU"))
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
    cupy = request.getfixturevalue("fake_cupy" if request.param == "standin" else "real_cupy")
    return Place(request.param, cupy.asarray)


GPU = pytest.param("gpu", marks=pytest.mark.gpu)


@pytest.fixture(params=["numpy", "strict", "standin", GPU])
def place(request):
    return _place(request)


@pytest.fixture(params=["strict", "standin", GPU])
def device(request):
    return _place(request)


@pytest.fixture(params=["numpy", "standin", GPU])
def sparse_place(request):
    return _place(request)


@pytest.fixture(params=["standin", GPU])
def cuda(request):
    return _place(request)
