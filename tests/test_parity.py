"""Every part, dense and sparse and in both precisions, gives NumPy's answer on other backends."""

from dataclasses import replace

import numpy as np
import pytest

from sbcpn_xp import (
    LinearModel,
    Method,
    Problem,
    SmoothFunction,
    curvature,
    datasets,
    lambda_max,
    losses,
    penalties,
    sampling,
    solve,
    solve_path,
    steps,
    subsolvers,
)  # fmt: skip

from . import problems
from .user_parts import AbsoluteCubed, Doubled, LogCosh

TOLERANCES = {"float64": 1e-7, "float32": 1e-3}
# Every combination of storage and precision that a backend has.
pytestmark = pytest.mark.parametrize("precision", list(TOLERANCES))

PARTS = [
    *(Method(sampler=s) for s in (
        sampling.WorkingSet(min_size=2), sampling.Full(), sampling.Uniform(9),
        sampling.Weighted(9, np.arange(1.0, 13)), sampling.Cyclic(6), sampling.Cyclic(6, False),
        sampling.TopK(6), sampling.PartitionedTopK(4, 2),
    )),
    *(Method(subsolver=s) for s in (
        subsolvers.SSN(), subsolvers.CG(), subsolvers.FISTA(), subsolvers.ProximalGradient(),
        subsolvers.SpaRSA(), subsolvers.SSN(stop="paper"),
    )),
    *(Method(step=s) for s in (
        steps.Backtracking(tau=1e-6), steps.Armijo(), steps.UnitStep(), steps.AdaptiveLipschitz(),
    )),
    *(Method(curvature=c) for c in (
        curvature.Clipped(), curvature.Exact(), curvature.Zero(), curvature.Vanishing(),
        curvature.PaperStudentT(), curvature.PaperGemanMcClure(), curvature.PaperBiweight(),
    )),
]  # fmt: skip


def _name(method):
    default = Method()
    return next((repr(v)[:40] for k, v in vars(method).items() if v != getattr(default, k)), "")


def compare(spec, device, precision, method=None):
    spec = replace(spec, A=spec.A.astype(precision), b=spec.b.astype(precision))
    tol = TOLERANCES[precision]
    if spec.penalty == "Box":
        spec.settings = {
            k: np.asarray(v, precision).astype(float) for k, v in spec.settings.items()
        }
    expected = solve(problems.build(spec), method, tol=tol)
    for store in [device.dense, device.sparse][: 1 + device.has_sparse]:
        result = solve(problems.build(spec, store), method, tol=tol)
        assert device.backend().owns(result.x) and str(result.x.dtype).endswith(precision)
        x = device.host(result.x)
        problems.assert_optimal(spec, result, tol, x)
        np.testing.assert_allclose(x, expected.x, atol=30 * tol * abs(expected.x).max())


@pytest.mark.parametrize("loss", problems.ALL_LOSSES)
def test_losses(device, precision, loss):
    weights = np.random.default_rng(0).integers(3, size=80).astype(float)
    compare(problems.make(loss, m=80, n=12, intercept=True, weights=weights), device, precision)


@pytest.mark.parametrize("subsolver", [subsolvers.Auto(), subsolvers.SSN()], ids=["auto", "ssn"])
@pytest.mark.parametrize("penalty", problems.PENALTIES)
def test_penalties(device, precision, penalty, subsolver):
    method = Method(sampling.WorkingSet(min_size=3), subsolver=subsolver)
    compare(problems.make(penalty=penalty, n=14), device, precision, method)


@pytest.mark.parametrize("method", PARTS, ids=_name)
def test_parts(device, precision, method):
    penalty = "ridge" if isinstance(method.subsolver, subsolvers.CG) else "group"
    compare(problems.make("Huber", penalty, m=150, n=12, ridge=0.3), device, precision, method)


def test_more_columns_than_rows(device, precision):
    spec = problems.make(penalty="elastic", m=12, n=90, fraction=0.05, intercept=True)
    compare(spec, device, precision, Method(sampling.Full(), subsolver=subsolvers.SSN()))


def test_blocks_that_touch_few_rows(cuda, precision):
    compare(problems.make(m=300, n=10, density=0.02), cuda, precision, Method(sampling.Cyclic(2)))


@pytest.mark.parametrize("shape", ["tall", "wide"])
def test_dct(cuda, precision, shape):
    data = datasets.student_t_recovery(160, shape=shape, fraction=0.3)
    data.A.dtype = precision
    model = LinearModel(data.A, data.b, losses.StudentT(0.25), reduction="sum")
    problem, tol = Problem(model, data.problem.penalty), TOLERANCES[precision]
    expected, result = (solve(problem, x0=data.x0, tol=tol, backend=b) for b in ("numpy", "cupy"))
    assert result.converged and result.backend == "cupy" and result.x.dtype == precision
    np.testing.assert_allclose(result.x, expected.x, atol=30 * tol * abs(expected.x).max())


def test_a_users_loss_penalty_and_operator(device, precision):
    b, tol = np.linspace(-2, 3, 8).astype(precision), TOLERANCES[precision]

    def answer(b):
        model = LinearModel(Doubled(8, precision), b, LogCosh())
        return solve(Problem(model, AbsoluteCubed(0.1)), tol=tol).x

    np.testing.assert_allclose(device.host(answer(device.dense(b))), answer(b), atol=30 * tol)


def test_a_smooth_function(device, precision):
    target = np.array([3.0, -0.5, 1.5], precision)
    there = device.dense(target)
    f = SmoothFunction(3, lambda x: (x - there) @ (x - there) / 2, lambda x: x - there)
    result = solve(
        Problem(f, penalties.L1(1.0)), x0=device.dense(0 * target), tol=TOLERANCES[precision]
    )
    np.testing.assert_allclose(device.host(result.x), [2, 0, 0.5], atol=3 * TOLERANCES[precision])


def test_paths(device, precision):
    spec, tol = problems.make(penalty="weighted", intercept=True), TOLERANCES[precision]
    spec.A = spec.A.astype(precision)
    here, there = problems.build(spec), problems.build(spec, device.dense)
    assert lambda_max(there) == pytest.approx(lambda_max(here), rel=tol)
    expected, path = (solve_path(p, n_lams=6, min_ratio=0.1, tol=tol) for p in (here, there))
    np.testing.assert_allclose(device.host(path.coefficients), expected.coefficients, atol=30 * tol)
