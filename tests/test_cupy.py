"""The selector, its errors, and where data goes, on CuPy's test bed."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.fft
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import sbcpn_xp
from sbcpn_xp import (
    BackendError,
    LinearModel,
    Problem,
    SmoothFunction,
    available_backends,
    losses,
    penalties,
    solve,
    solve_path,
)  # fmt: skip
from sbcpn_xp._backend import HostBackend, backend_named, backend_of, selection
from sbcpn_xp._cli import main

from . import problems
from .cpu_cuda import meter

RACES = "dense", "5-fold", "multinomial CV", "frame", "sparse", "DCT", "complex", "streamed"
PACKAGE = Path(sbcpn_xp.__file__).parent


def run_python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


def test_import_leaves_the_optional_packages_alone():
    loaded = run_python("import sys, sbcpn_xp; print(*sys.modules)").stdout.split()
    assert "sbcpn_xp" in loaded
    assert not {"cupy", "cupyx", "sklearn", "matplotlib", "dask", "tqdm"} & set(loaded)


@pytest.mark.parametrize("store", problems.STORES.values())
def test_host_data_is_solved_on_the_device_and_comes_back(cuda, store):
    spec = problems.make(intercept=True)
    result = solve(problems.build(spec, store), backend="cupy", x0=np.ones(20))
    assert result.backend == "cupy" and type(result.x) is np.ndarray
    problems.assert_optimal(spec, result)
    assert available_backends() == ["numpy", "cupy"]


def test_auto_moves_only_what_repays_the_move(cuda, monkeypatch, tmp_path):
    def chosen(side):
        A = np.random.default_rng(0).standard_normal((side, side))
        problem = Problem(LinearModel(A, A[:, 0], losses.Squared()), penalties.L1(0.5))
        return solve(problem, backend="auto").backend

    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path))
    (tmp_path / "other.cubin").write_bytes(b"cupy_add")
    # Only a far larger problem repays the compiling of a machine's first job.
    assert chosen(2000) == "numpy"
    assert backend_named("auto", HostBackend(), product_cost=1.0).name == "cupy"
    (tmp_path / "ours.cubin").write_text(
        sys.modules["sbcpn_xp._backend.cuda_kernels"].gather(2).name
    )
    assert [chosen(side) for side in (60, 1000, 2000)] == ["numpy", "numpy", "cupy"]
    small = problems.build(problems.make(), cuda.dense)
    assert solve(small, backend="auto").backend == "cupy"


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


def test_data_moves_once(bed_cupy):
    spec = problems.make("Logistic", m=400, n=150)
    for run in (
        solve,
        lambda problem, **options: solve_path(problem, n_lams=5, min_ratio=0.1, **options),
    ):
        with meter.counting() as counts:
            run(problems.build(spec), backend="cupy")
        assert spec.A.nbytes < counts.uploaded < 1.2 * spec.A.nbytes


def test_data_stays_on_its_own_gpu(bed_cupy):
    spec = problems.make()
    with bed_cupy.cuda.Device(1):
        A, b = bed_cupy.asarray(spec.A), bed_cupy.asarray(spec.b)
    problem = Problem(LinearModel(A, b, losses.Squared()), penalties.L1(0.1))
    for backend in (None, "cupy", "auto", "numpy"):
        result = solve(problem, backend=backend)
        assert result.x.device.id == 1 and "nonzeros" in repr(result)
    assert solve_path(problem, n_lams=2).coefficients.device.id == 1
    with pytest.raises(ValueError, match=r"b is held by cupy on GPU 0.*one device"):
        LinearModel(A, bed_cupy.asarray(spec.b), losses.Squared())
    with pytest.raises(ValueError, match="one device"):
        LinearModel(spec.A, b, losses.Squared())


def test_host_only_code_is_refused_but_auto_leaves_it_on_the_host(cuda):
    spec, target = problems.make(), np.ones(3)
    function = SmoothFunction(3, lambda x: ((x - target) ** 2).sum(), lambda x: 2 * (x - target))
    for problem in (problems.build(spec, aslinearoperator), Problem(function)):
        with pytest.raises(TypeError, match=r'does not work on cupy.*backend="numpy"'):
            solve(problem, backend="cupy")
        assert solve(problem, backend="auto").backend == "numpy"


def test_out_of_memory_says_what_to_do(bed_cupy):
    pool = bed_cupy.get_default_memory_pool()
    pool.free_all_blocks()
    pool.set_limit(pool.total_bytes() + 1000)
    try:
        with pytest.raises(MemoryError, match=r"GPU 0 is out of memory.*float32"):
            solve(problems.build(problems.make(m=4000, n=100)), backend="cupy")
    finally:
        pool.set_limit(0)


def without_cusolver(patch, cupy):
    def fails(*_):
        raise RuntimeError("libcusolver.so.11: cannot open shared object file")

    selection._run_a_kernel.cache_clear()
    patch.setattr(cupy.linalg, "cholesky", fails)


def without_a_compiler(patch, cupy):
    def fails(*_, **__):
        raise RuntimeError("Failed to find CUDA headers")

    selection._run_a_kernel.cache_clear()
    patch.setattr(cupy, "ElementwiseKernel", fails)


@pytest.mark.parametrize(
    ("fault", "advice"),
    [
        (lambda patch, cupy: patch.setitem(sys.modules, "cupy", None), r"sbcpn_xp\[cuda12\]"),
        (lambda patch, cupy: patch.setattr(cupy, "__version__", "13.6.0"), "too old"),
        (lambda patch, cupy: patch.setattr(cupy, "is_available", lambda: False), "NVIDIA driver"),
        (lambda patch, cupy: patch.setitem(sys.modules, "cupy.cublas", None), r"\[ctk\]"),
        (lambda patch, cupy: patch.setitem(sys.modules, "cupy.cuda.cufft", None), r"\[ctk\]"),
        (lambda patch, cupy: patch.setitem(sys.modules, "cupyx.cusolver", None), r"\[ctk\]"),
        (without_cusolver, r"libcusolver.*\[ctk\]"),
        (without_a_compiler, r"CUDA headers.*\[ctk\]"),
    ],
)
def test_a_backend_that_cannot_run_never_falls_back(bed_cupy, monkeypatch, fault, advice):
    fault(monkeypatch, bed_cupy)
    problem = problems.build(problems.make())
    with pytest.raises(BackendError, match=advice):
        solve(problem, backend="cupy")
    assert available_backends() == ["numpy"]
    assert solve(problem, backend="auto").backend == "numpy"


def test_the_real_wheel_either_passes_the_check_or_says_why_not(bed_cupy):
    run = run_python(
        "import sys, sbcpn_xp._cli as c; sys.exit(c.main(['check', '--backend', 'cupy']))"
    )
    assert (run.returncode, "no usable GPU" in run.stderr) in ((0, False), (2, True))
    assert run.returncode or shutil.which("nvidia-smi")


def test_the_check_command(cuda, capsys):
    assert main(["check", "--backend", "cupy"]) == 0
    assert "All agree on cupy" in capsys.readouterr().out


def test_the_report_command(cuda, tmp_path):
    assert main(["report", "--scale", "0.005", "--out", str(tmp_path / "report.md")]) == 0
    lines = (tmp_path / "report.md").read_text().splitlines()
    assert "All agree on cupy." in lines and len(lines) < 30
    for race, line in zip(RACES, lines[-len(RACES) :], strict=True):
        assert race in line and float(line.split("|")[-2]) < 1e-3


def test_feedback_makes_no_implicit_conversion(device, capsys):
    seen = []
    problem = problems.build(problems.make(), device.dense)
    result = solve(
        problem, progress=True, callback=lambda state: seen.append((repr(state), state.x))
    )
    assert "converged" in repr(result) and "LinearModel" in repr(problem)
    assert all(device.backend().owns(x) for _, x in seen) and "objective" in capsys.readouterr().err


@pytest.mark.parametrize("size", [1, 2, 7, 64])
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_the_cosine_transform(cuda, size, precision):
    backend, x = cuda.backend(precision), np.random.default_rng(0).standard_normal(size)
    for inverse in (False, True):
        expected = scipy.fft.dct(x, 3 if inverse else 2, norm="ortho")
        found = backend.dct(backend.asarray(x), inverse)
        np.testing.assert_allclose(cuda.host(found), expected, atol=30 * backend.eps)


def test_a_strided_matrix_is_copied_once(bed_cupy):
    data = bed_cupy.asarray(np.random.default_rng(0).standard_normal((300, 401)))
    model = LinearModel(data[:, :-1], data[:, -1], losses.Squared())
    with meter.counting() as counts:
        model._matrix.rmatvec(data[:, -1].copy())
    assert counts.launches == 2


def test_uploads_pin_little_memory(bed_cupy):
    A, backend = np.arange(2.0**23 + 2048).reshape(-1, 1024), backend_of(bed_cupy.zeros(1))
    for host in (A, A.T):
        with meter.counting() as counts:
            there = backend.asarray(host)
        assert counts.largest_pinned <= 2**25 and counts.uploaded == A.nbytes
        np.testing.assert_array_equal(there.get(), host)


def test_a_canonical_matrix_is_shared_and_then_multiplied_by_rows(cuda):
    A = cuda.sparse(problems.make().A).tocsc()
    matrix = LinearModel(A, np.ones(60), losses.Squared())._matrix
    assert matrix.entries.data.data.ptr == A.data.data.ptr
    with meter.counting() as counts:
        for _ in range(20):
            matrix.matvec(cuda.dense(np.ones(20)))
    assert counts.kernels["transposed sparse product"] <= 3


@pytest.mark.parametrize(("store", "copies"), [(np.asarray, 1), (scipy.sparse.csc_array, 2)])
def test_the_device_holds_few_copies(bed_cupy, store, copies):
    spec, pool = problems.make(m=1500, n=1500, fraction=0.6), bed_cupy.get_default_memory_pool()
    problem, peak = problems.build(spec, store), [before := pool.used_bytes()]

    class Watch(bed_cupy.cuda.MemoryHook):
        def malloc_postprocess(self, **_):
            peak[0] = max(peak[0], pool.used_bytes())

    with Watch():
        assert solve(problem, backend="cupy").converged
    size = spec.A.nbytes if copies == 1 else 12 * np.count_nonzero(spec.A)
    assert size <= peak[0] - before <= (copies + 0.3) * size


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_long_rows_are_summed_by_a_product(bed_cupy, precision):
    backend = backend_of(bed_cupy.zeros(1, precision))
    x = np.random.default_rng(0).random((2, 3, 2**15)).astype(precision)
    x[0, 0, 5], x[0, 1, 7] = np.inf, np.nan
    with meter.counting() as counts:
        sums = backend.sum(backend.asarray(x))
    assert counts.kernels["gemmEx"] == 1 and counts.launches == 2 and sums.dtype == precision
    np.testing.assert_allclose(sums.get(), x.sum(axis=-1, dtype=float), rtol=100 * backend.eps)


@pytest.mark.parametrize(("order", "calls"), [(32, 1), (33, 3), (257, 3)])
def test_stacks_past_the_batched_routines_limits(bed_cupy, order, calls):
    backend, B = backend_of(bed_cupy.zeros(1)), np.random.default_rng(0).random((3, order, order))
    matrices, rhs = B @ B.mT + np.eye(order), B[:, :, :1]
    with meter.counting() as counts:
        values, vectors = (part.get() for part in backend.eigh(backend.asarray(matrices)))
    assert counts.kernels["eigh"] == calls
    np.testing.assert_allclose(vectors * values[:, None, :] @ vectors.mT, matrices, atol=1e-9)
    solved = backend.solve(backend.asarray(matrices), backend.asarray(rhs)).get()
    np.testing.assert_allclose(matrices @ solved, rhs, atol=1e-9)


def test_cholesky_refuses_nan(cuda):
    backend = cuda.backend()
    assert backend.cholesky(backend.asarray([[2.0, np.nan], [np.nan, 2.0]])) is None


@pytest.mark.parametrize("penalty", ["group", "labelled"])
def test_group_sums_use_no_atomics(bed_cupy, penalty):
    problem = problems.build(problems.make(penalty=penalty, n=90))
    np.testing.assert_array_equal(*(solve(problem, backend="cupy").x for _ in range(2)))
