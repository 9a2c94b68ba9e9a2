"""The selector, its errors, and the budgets that suit a GPU, proved on the stand-in."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import sbcpn_xp
from sbcpn_xp import (
    BackendError,
    LinearModel,
    Method,
    Problem,
    SmoothFunction,
    available_backends,
    losses,
    penalties,
    sampling,
    solve,
    solve_path,
    subsolvers,
)  # fmt: skip
from sbcpn_xp._cli import main

from . import problems
from .standin import gpu, wheel

PACKAGE = Path(sbcpn_xp.__file__).parent


def run_python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


def test_import_leaves_the_optional_packages_alone():
    loaded = run_python("import sys, sbcpn_xp; print(*sys.modules)").stdout.split()
    assert "sbcpn_xp" in loaded
    assert not {"cupy", "cupyx", "sklearn", "matplotlib", "dask", "tqdm"} & set(loaded)


@pytest.mark.parametrize("store", problems.STORES.values())
@pytest.mark.parametrize("name", ["cupy", "auto"])
def test_host_data_is_solved_on_the_device_and_comes_back(cuda, store, name):
    spec = problems.make(intercept=True)
    result = solve(problems.build(spec, store), backend=name, x0=np.ones(20))
    assert result.backend == "cupy" and type(result.x) is np.ndarray
    problems.assert_optimal(spec, result)
    assert available_backends() == ["numpy", "cupy"]


def test_device_data_can_be_solved_on_the_host(cuda):
    spec = problems.make()
    for store in (cuda.dense, cuda.sparse):
        result = solve(problems.build(spec, store), backend="numpy", x0=cuda.dense(np.ones(20)))
        assert result.backend == "numpy" and cuda.backend().owns(result.x)
        problems.assert_optimal(spec, result, x=cuda.host(result.x))


@pytest.mark.parametrize("kind", ["csr_matrix", "csc_array", "coo_array"])
@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_device_matrices_with_repeats_are_summed_and_left_alone(cuda, kind, index):
    sparse = sys.modules["cupyx.scipy.sparse"]
    data, minor = np.array([0.5, 0.0, 0.5, 1, 1]), np.array([0, 2, 0, 1, 2], index)
    arrays = data, minor, np.array([0, 3, 4, 5], index)
    if kind.startswith("coo"):
        rows = cuda.dense(np.array([0, 0, 0, 1, 2], index))
        A = sparse.coo_array((cuda.dense(data), (rows, cuda.dense(minor))), shape=(3, 3))
    else:
        A = getattr(sparse, kind)(tuple(map(cuda.dense, arrays)), shape=(3, 3))
    model = LinearModel(A, [3, -0.5, 1], losses.Squared(), reduction="sum")
    x = solve(Problem(model, penalties.L1(1))).x
    np.testing.assert_allclose(cuda.host(x), [2, 0, 0], atol=1e-6)
    np.testing.assert_array_equal(cuda.host(A.data), data)


def test_data_moves_once(fake_cupy):
    spec = problems.make("Logistic", m=400, n=150)
    for run in (
        solve,
        lambda problem, **options: solve_path(problem, n_lams=5, min_ratio=0.1, **options),
    ):
        with gpu.counting() as counts:
            run(problems.build(spec), backend="cupy")
        assert spec.A.nbytes < counts.uploaded < 1.2 * spec.A.nbytes


def test_data_stays_on_its_own_gpu(fake_cupy):
    spec = problems.make()
    with fake_cupy.cuda.Device(1):
        A, b = fake_cupy.asarray(spec.A), fake_cupy.asarray(spec.b)
    problem = Problem(LinearModel(A, b, losses.Squared()), penalties.L1(0.1))
    for backend in (None, "cupy", "auto", "numpy"):
        result = solve(problem, backend=backend)
        assert result.x.device.id == 1 and "nonzeros" in repr(result)
    assert solve_path(problem, n_lams=2).coefficients.device.id == 1
    with pytest.raises(ValueError, match=r"b is held by cupy on GPU 0.*one device"):
        LinearModel(A, fake_cupy.asarray(spec.b), losses.Squared())
    with pytest.raises(ValueError, match="one device"):
        LinearModel(spec.A, b, losses.Squared())


def test_host_only_code_is_refused_but_auto_leaves_it_on_the_host(cuda):
    spec, target = problems.make(), np.ones(3)
    function = SmoothFunction(3, lambda x: ((x - target) ** 2).sum(), lambda x: 2 * (x - target))
    for problem in (problems.build(spec, aslinearoperator), Problem(function)):
        with pytest.raises(TypeError, match=r'does not work on cupy.*backend="numpy"'):
            solve(problem, backend="cupy")
        assert solve(problem, backend="auto").backend == "numpy"


def test_out_of_memory_says_what_to_do(fake_cupy, monkeypatch):
    monkeypatch.setattr(gpu, "largest_array", 1000)
    with pytest.raises(MemoryError, match=r"GPU 0 is out of memory.*float32"):
        solve(problems.build(problems.make()), backend="cupy")


@pytest.mark.parametrize(
    ("fault", "advice"),
    [
        (lambda patch, cupy: patch.setitem(sys.modules, "cupy", None), r"sbcpn_xp\[cuda12\]"),
        (lambda patch, cupy: patch.setattr(cupy, "__version__", "13.6.0"), "too old"),
        (lambda patch, cupy: patch.setattr(cupy, "is_available", lambda: False), "NVIDIA driver"),
        (lambda patch, cupy: patch.setitem(sys.modules, "cupy.cublas", None), r"\[ctk\]"),
    ],
)
def test_a_backend_that_cannot_run_never_falls_back(fake_cupy, monkeypatch, fault, advice):
    fault(monkeypatch, fake_cupy)
    problem = problems.build(problems.make())
    with pytest.raises(BackendError, match=advice):
        solve(problem, backend="cupy")
    assert available_backends() == ["numpy"]
    assert solve(problem, backend="auto").backend == "numpy"


def test_the_real_wheel_either_passes_the_check_or_says_why_not(fake_cupy):
    run = run_python(
        "import sys, sbcpn_xp._cli as c; sys.exit(c.main(['check', '--backend', 'cupy']))"
    )
    assert (run.returncode, "no usable GPU" in run.stderr) == (
        (0, False) if wheel()["has_gpu"] else (2, True)
    )


def test_the_check_command(cuda, capsys):
    assert main(["check", "--backend", "cupy"]) == 0
    assert "All agree on cupy" in capsys.readouterr().out


def test_feedback_makes_no_implicit_conversion(device, capsys):
    seen = []
    problem = problems.build(problems.make(), device.dense)
    result = solve(
        problem, progress=True, callback=lambda state: seen.append((repr(state), state.x))
    )
    assert "converged" in repr(result) and "LinearModel" in repr(problem)
    assert all(device.backend().owns(x) for _, x in seen) and "objective" in capsys.readouterr().err


def inner_counts(monkeypatch, subsolver, problem, sampler=None):
    """Array calls and syncs for each inner iteration of a solve on the stand-in."""
    totals, original = np.zeros(2), type(subsolver).solve

    def counted(self, subproblem):
        with gpu.counting() as counts:
            y = original(self, subproblem)
        totals[:] += counts.calls, counts.syncs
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
def test_one_sync_for_five_iterations_at_most(fake_cupy, monkeypatch, subsolver, penalty, store):
    assert inner_counts(monkeypatch, subsolver, slow_problem(penalty, store=store))[1] <= 1 / 5


@pytest.mark.parametrize("penalty", ["l1", "group", "box"])
def test_newton_cg_on_faces_keeps_the_sync_budget_too(fake_cupy, monkeypatch, penalty):
    monkeypatch.setattr("sbcpn_xp.subsolvers._auto.expected_cost", lambda _: np.inf)
    assert inner_counts(monkeypatch, subsolvers.Auto(), slow_problem(penalty))[1] <= 1 / 5


@pytest.mark.parametrize("penalty", ["l1", "labelled"])
@pytest.mark.parametrize("subsolver", [subsolvers.FISTA(max_iter=20), subsolvers.SSN(max_iter=1)])
@pytest.mark.filterwarnings("ignore::sbcpn_xp.ConvergenceWarning")
def test_array_calls_do_not_grow_with_size(fake_cupy, penalty, subsolver):
    def calls(n):
        problem = problems.build(problems.make(penalty=penalty, m=30, n=n), scipy.sparse.csr_array)
        with gpu.counting() as counts:
            result = solve(
                problem, Method(sampling.Full(), subsolver=subsolver), backend="cupy", max_iter=1
            )
        return counts.calls / result.history["inner_iterations"].sum()

    assert calls(6000) <= 1.2 * calls(300)


def test_costs_come_from_the_backend(fake_cupy):
    problem, method = slow_problem("l1"), Method(sampling.Full())
    host, device = (
        solve(problem, method, backend=b).history["inner_iterations"] for b in ("numpy", "cupy")
    )
    assert host.tolist() != device.tolist()


def test_every_name_that_we_use_is_in_the_real_wheel(fake_cupy):
    names, used = wheel()["names"], set()
    for path in PACKAGE.rglob("*.py"):
        tree = ast.parse(path.read_text())
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute):
                found = re.search(r"(?:^|\.)((?:xp|cupyx?)(?:\.\w+)+)$", ast.unparse(node))
                used |= {found[1]} if found else set()
            elif isinstance(node, ast.ImportFrom) and (node.module or "").startswith("cupy"):
                used |= {f"{node.module}.{alias.name}" for alias in node.names}
    pairs = [name.rpartition(".")[::2] for name in used if "__" not in name]
    assert len(pairs) > 50
    assert [(owner, name) for owner, name in pairs if name not in names.get(owner, {name})] == []
    assert {owner for owner, _ in pairs} <= set(names)


class TestPlantedFaults:
    """The stand-in catches each kind of fault that a GPU would."""

    @pytest.fixture
    def backend_class(self, fake_cupy):
        from sbcpn_xp._backend.cuda import CudaBackend

        return CudaBackend

    @pytest.mark.parametrize(
        ("fault", "error", "text"),
        [
            (lambda self, x: np.asarray(x).sum(), TypeError, "Implicit conversion"),
            (lambda self, x: self.xp.sum(x * np.ones(x.shape)), TypeError, "Unsupported type"),
            (lambda self, x: self.xp.errstate(), AttributeError, "errstate"),
            (lambda self, x: self.xp.sum(x, initial=0.0), TypeError, "takes only"),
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
