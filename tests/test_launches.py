"""The launches and syncs that a GPU would wait for, and the test bed's own honesty."""

import itertools
import re
import shutil
import subprocess

import numpy as np
import pytest
import scipy.sparse

from sbcpn_xp import Method, losses, penalties, sampling, solve, subsolvers
from sbcpn_xp._backend import backend_of, fused, namespace

from . import launch_cases, problems
from .cpu_cuda import meter
from .cpu_cuda.meter import Counts


@pytest.mark.parametrize(("name", "released"), launch_cases.RELEASED.items())
def test_floors_beside_those_of_the_release(bed_cupy, name, released):
    before, share = Counts(syncs=released[1]), 1 / 8 if "path" in name else 0.4
    before.kernels["all"] = released[0]
    for shrink in (1, 4):
        run = launch_cases.case(name, shrink)
        with meter.counting() as counts:
            x, iterations = run("cupy")
        np.testing.assert_allclose(x, run("numpy")[0], atol=1e-5 * abs(x).max())
        if shrink == 1:
            assert counts.floor <= share * before.floor
            each = counts.floor / iterations
    assert each <= 1.3 * counts.floor / iterations


@pytest.mark.parametrize(("case", "released"), launch_cases.HARD.items(), ids=str)
def test_floors_on_correlated_columns_and_groups_are_half_of_release_two(bed_cupy, case, released):
    before, problem = Counts(syncs=released[1]), launch_cases.hard_problem(*case)
    before.kernels["all"] = released[0]
    with meter.counting() as counts:
        result = solve(problem, backend="cupy")
    assert result.converged and counts.floor <= 0.5 * before.floor
    assert result.objective == pytest.approx(solve(problem).objective, rel=1e-9)


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("positive", [False, True])
def test_a_group_penalty_is_a_launch_or_two_with_the_hosts_values(bed_cupy, precision, positive):
    rng = np.random.default_rng(0)
    labels, weights = rng.permutation(np.arange(40) % 13 % 9), np.r_[0.0, np.inf, np.ones(7)]
    penalty = penalties.GroupL2(1.5, labels, weights=weights, positive=positive)
    x = np.abs(rng.standard_normal(40)) * (labels % 3 != 1)
    vectors = [v.astype(precision) for v in (x, rng.standard_normal(40), 1.0 + labels)]

    @np.errstate(over="ignore")  # The excluded group's radius is the largest float.
    def results(x, gradient, step):
        term = penalty._term(backend_of(x), 40)
        face = term.face(x, violation := term.violation(x, gradient, None), step)
        with meter.counting() as counts:
            found = [violation, term.prox(gradient, step), term.scores(x, gradient, None)]
            found += [part(gradient) for part in (face.precondition, face.curvature, face.project)]
        assert counts.launches <= 5 + 3 * positive
        return found

    pairs = zip(results(*vectors), results(*map(bed_cupy.asarray, vectors)), strict=True)
    for expected, found in pairs:
        assert found.dtype == precision
        np.testing.assert_allclose(found.get(), expected, atol=100 * np.finfo(precision).eps)


def inner_counts(monkeypatch, subsolver, problem, sampler=None):
    """Launches and syncs for each inner iteration of a solve on the test bed."""
    totals, original = np.zeros(2), type(subsolver).solve

    def counted(self, subproblem):
        with meter.counting() as counts:
            y = original(self, subproblem)
        totals[:] += counts.launches, counts.syncs
        return y

    with monkeypatch.context() as patch:
        patch.setattr(type(subsolver), "solve", counted)
        result = solve(
            problem, Method(sampler or sampling.Full(), subsolver=subsolver), backend="cupy"
        )
    return totals / result.history["inner_iterations"].sum()


def slow_problem(penalty, n=80, store=np.asarray):
    spec = problems.make(penalty=penalty, m=100, n=n, fraction=0.002)
    spec.A = spec.A + 0.5 * np.roll(spec.A, 1, axis=1)
    return problems.build(spec, store)


@pytest.mark.parametrize("store", problems.STORES.values())
@pytest.mark.parametrize(
    ("subsolver", "penalty"),
    [(subsolvers.CG(), "ridge"), (subsolvers.FISTA(), "l1"), (subsolvers.FISTA(), "group")],
)
def test_one_sync_for_five_iterations_at_most(bed_cupy, monkeypatch, subsolver, penalty, store):
    assert inner_counts(monkeypatch, subsolver, slow_problem(penalty, store=store))[1] <= 1 / 5


@pytest.mark.parametrize("penalty", ["l1", "group", "box"])
def test_newton_cg_on_faces_keeps_the_sync_budget_too(bed_cupy, monkeypatch, penalty):
    monkeypatch.setattr("sbcpn_xp.subsolvers._auto.product_budget", lambda _: np.inf)
    for direct in ("is_faster_on_host", "pivots_pay"):
        monkeypatch.setattr(f"sbcpn_xp.subsolvers._auto.{direct}", lambda _: False)
    assert inner_counts(monkeypatch, subsolvers.Auto(), slow_problem(penalty))[1] <= 1 / 5


@pytest.mark.parametrize("penalty", ["l1", "labelled"])
@pytest.mark.parametrize("subsolver", [subsolvers.FISTA(max_iter=20), subsolvers.SSN(max_iter=1)])
@pytest.mark.filterwarnings("ignore::sbcpn_xp.ConvergenceWarning")
def test_array_calls_do_not_grow_with_size(bed_cupy, penalty, subsolver):
    def calls(n):
        problem = problems.build(problems.make(penalty=penalty, m=30, n=n), scipy.sparse.csr_array)
        with meter.counting() as counts:
            result = solve(
                problem, Method(sampling.Full(), subsolver=subsolver), backend="cupy", max_iter=1
            )
        return counts.launches / result.history["inner_iterations"].sum()

    assert calls(6000) <= 1.2 * calls(300)


def test_costs_come_from_the_backend(bed_cupy):
    problem, method = slow_problem("l1", n=600), Method(sampling.Full())
    host, device = (
        solve(problem, method, backend=b).history["inner_iterations"] for b in ("numpy", "cupy")
    )
    assert host.tolist() != device.tolist()


class TestPlantedFaults:
    """The test bed catches each kind of fault that a GPU would."""

    @pytest.fixture
    def backend_class(self, bed_cupy):
        from sbcpn_xp._backend.cuda import CudaBackend

        return CudaBackend

    @pytest.mark.parametrize(
        ("fault", "error", "text"),
        [
            (lambda self, x: np.asarray(x).sum(), TypeError, "Implicit conversion"),
            (lambda self, x: self.xp.sum(x * np.ones(x.shape)), TypeError, "Unsupported type"),
            (lambda self, x: self.xp.errstate(), AttributeError, "errstate"),
            (lambda self, x: self.xp.sum(x, initial=0.0), TypeError, "initial"),
        ],
        ids=["host leak", "host operand", "NumPy-only name", "NumPy-only keyword"],
    )
    def test_host_habits(self, backend_class, monkeypatch, fault, error, text):
        monkeypatch.setattr(backend_class, "sum", fault)
        with pytest.raises(error, match=text):
            solve(problems.build(problems.make()), backend="cupy")

    def test_an_unchecked_cholesky(self, backend_class, monkeypatch):
        backend = backend_class()
        indefinite = backend.asarray([[1.0, 2.0], [2.0, 1.0]])
        assert backend.cholesky(indefinite) is None
        monkeypatch.setattr("cupyx.errstate", lambda **_: np.errstate())
        assert backend.cholesky(indefinite) is not None

    def test_a_sync_in_a_loop(self, backend_class, monkeypatch):
        monkeypatch.setattr(
            backend_class, "choose", lambda self, flag, a, b: a if flag else b + 0 * a
        )
        assert inner_counts(monkeypatch, subsolvers.FISTA(), slow_problem("l1"))[1] > 1


@pytest.mark.parametrize("name", problems.ALL_LOSSES)
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_a_loss_is_one_launch_with_the_hosts_values(bed_cupy, name, precision):
    spec = problems.make(name)
    spec.A = spec.A.astype(precision)
    z = np.r_[np.linspace(-30, 30, 59), np.nan].astype(precision)
    here, there = (problems.build(spec, s).smooth._samples for s in (np.asarray, bed_cupy.asarray))
    for formula in ("value", "derivative", "second_derivative", "_safe_curvature"):
        placed = bed_cupy.asarray(z)
        with meter.counting() as counts:
            found = there.formula(placed, formula)
        assert counts.launches == 1 and found.dtype == precision
        expected = here.formula(z, formula)
        np.testing.assert_allclose(found.get(), expected, 100 * here.backend.eps, here.backend.eps)


def test_a_fused_function_cannot_branch_on_values(bed_cupy):
    with pytest.raises(TypeError, match="cannot branch"):
        fused(lambda x: x if x > 0 else namespace(x).abs(x))(bed_cupy.ones(1))


def test_a_users_subclass_is_not_traced(bed_cupy):
    class Peeking(losses.Huber):
        def derivative(self, z, b):
            assert z.shape == (60,)
            return super().derivative(z, b)

    spec = problems.make("Huber")
    problem = problems.build(spec)
    problem.smooth._samples.loss = Peeking(spec.parameter)
    problems.assert_optimal(spec, solve(problem, backend="cupy"))


@pytest.mark.skipif(not shutil.which("nvcc"), reason="nvcc is not installed")
def test_nvcc_compiles_the_kernels_of_our_own_making(bed_cupy, tmp_path):
    from .cpu_cuda import kernels, native

    for precision in ("float32", "float64"):
        for loss, penalty in zip(problems.ALL_LOSSES, itertools.cycle(problems.PENALTIES[1:])):
            spec = problems.make(loss, penalty, n=200, ridge=0.1, intercept=True)
            spec.A = spec.A.astype(precision)
            solve(problems.build(spec, scipy.sparse.csc_array), backend="cupy", tol=1e-2)
    launch_cases.case("DCT Student-t", 64)("cupy")
    ours = sorted({source for source in kernels.sources if "void sbcpn_xp_" in source})
    assert len(ours) > 100
    # One file for all, since the headers take most of the time.
    pattern, parts = r"^\s*#include.*$", []
    for k, source in enumerate(ours):
        body = re.sub(pattern, "", source, flags=re.M).replace('extern "C"', "")
        parts.append(f"namespace kernel{k} {{{body}}}")
    includes = dict.fromkeys(re.findall(pattern, "\n".join(ours), re.M))
    (tmp_path / "all.cu").write_text("\n".join([*includes, *parts]))
    command = ["nvcc", "-std=c++17", "-ptx", f"-I{native.HEADERS}", "all.cu"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[:3000]
