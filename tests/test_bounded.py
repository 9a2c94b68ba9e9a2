"""Under a cap on memory, an input is solved or is refused at once with the size that it needs."""

import subprocess
import sys

import pytest

SCRIPT = """
import resource, sys
import numpy as np, scipy.sparse
from sbcpn_xp import *

m, n = map(int, sys.argv[1:])
rng = np.random.default_rng(0)
places = rng.integers(m, size=5000), rng.integers(n, size=5000)
A = scipy.sparse.coo_array((rng.random(5000), places), (m, n))
b = np.broadcast_to(1.0, m)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
try:
    problem = Problem(LinearModel(A, b, losses.Squared(), reduction="sum"), penalties.L1(0.5))
    print(solve(problem).status)
except MemoryError as error:
    print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is set through Linux's limits")
@pytest.mark.parametrize(
    ("shape", "outcome"),
    [
        ((200, 4 * 10**6), "converged"),
        ((4 * 10**6, 200), "converged"),
        ((2 * 10**6, 2 * 10**6), "converged"),
        ((200, 10**8), "needs about 14.9 GiB"),
        ((10**10, 200), "needs about 1.49e+03 GiB"),
    ],
)
def test_under_a_cap_of_one_gibibyte(shape, outcome):
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT, *map(str, shape)], capture_output=True, text=True
    )
    assert outcome in run.stdout, run.stderr
