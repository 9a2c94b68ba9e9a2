"""The public interface is pinned, and imports run one way."""

import ast
import importlib
import inspect
import io
import pickle
import re
from pathlib import Path

import numpy as np

import sbcpn_xp
from sbcpn_xp.estimators import SparseRegressorCV

from . import problems

PACKAGE = Path(sbcpn_xp.__file__).parent
PINNED = Path(__file__).with_name("public_interface.txt")
# Users get these from the library and never build them.
HANDED_OUT = {"Context", "Subproblem"}
LAYERS = [
    {"_cached", "_labels", "_public", "_run"},
    {"_backend"},
    {"_containers", "_linalg", "_pairs"},
    {"_checks"},
    {"_progress"},
    {"operators", "losses", "_terms"},
    {"penalties", "_smooth"},
    {"_optimality", "_duality"},
    {"_point"},
    {"_model"},
    {"_problem", "sampling", "curvature", "subsolvers", "steps"},
    {"_method"},
    {"methods", "_solver"},
    {"_path"},
    {"datasets", "plotting", "estimators"},
    {"__init__", "_cli"},
    {"__main__"},
]


def _signature(function):
    parameters = [
        p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()
    ]
    return re.sub(r"=[A-Z]\w+\([^)]*\)", "=...", str(inspect.Signature(parameters)))


def _lines(name, value):
    if inspect.isfunction(value):
        yield name + _signature(value)
    elif issubclass(value, BaseException) or value.__name__ in HANDED_OUT:
        yield name
    else:
        yield name + _signature(value)
        ours = [vars(c) for c in value.__mro__ if c.__module__.startswith("sbcpn_xp")]
        for member in sorted({key for members in ours for key in members if key[0] != "_"}):
            found = inspect.getattr_static(value, member)
            if inspect.isfunction(found) and not member.endswith("_request"):
                yield f"{name}.{member}{_signature(found)}"
            elif isinstance(found, property):
                yield f"{name}.{member}"


def public_interface():
    for name in [*sbcpn_xp.__all__, "estimators"]:
        value = (
            importlib.import_module("sbcpn_xp.estimators")
            if name == "estimators"
            else getattr(sbcpn_xp, name)
        )
        members = (
            {f"{name}.{k}": getattr(value, k) for k in value.__all__}
            if inspect.ismodule(value)
            else {name: value}
        )
        for label, member in members.items():
            yield from _lines(label, member)


def test_the_public_interface_is_the_pinned_one():
    """So that no name becomes public by accident. ``test_released`` holds the old ones."""
    assert list(public_interface()) == PINNED.read_text().splitlines()


def test_pickles_name_only_public_modules():
    spec, found = problems.make(penalty="labelled", weights=np.arange(60.0)), set()
    problem = problems.build(spec, problems.STORES["sparse"])
    stored = [
        problem,
        sbcpn_xp.solve_path(problem, n_lams=2),
        sbcpn_xp.methods.vm(3),
        sbcpn_xp.datasets.student_t_recovery(40),
        SparseRegressorCV("tukey", alphas=2, cv=2).fit(spec.A, spec.b),
    ]

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            found.add(f"{module}.{name}")
            return super().find_class(module, name)

    again = Recorder(io.BytesIO(pickle.dumps(stored))).load()
    problems.assert_optimal(spec, sbcpn_xp.solve(again[0], again[2]))
    ours = {name for name in found if name.startswith("sbcpn_xp")}
    assert len(ours) > 10 and not [name for name in ours if "._" in name]


def test_the_members_that_users_parts_are_promised():
    class Checks(sbcpn_xp.sampling.Sampler, sbcpn_xp.subsolvers.Subsolver):
        def blocks(self, context):
            assert context.n_groups == len(context.sizes) == len(context.residuals()) == 20
            while True:
                yield context.rng.permutation(20)

        def solve(self, subproblem):
            assert subproblem.size == len(subproblem.product(subproblem.centre)) == 20
            step = 1 / (subproblem.size * subproblem.metric)
            return subproblem.prox(subproblem.centre - step * subproblem.gradient, step)

    spec, method = problems.make(), sbcpn_xp.Method(Checks(), subsolver=Checks())
    problems.assert_optimal(spec, sbcpn_xp.solve(problems.build(spec), method))


def test_every_other_module_is_private():
    public = {path.stem for path in PACKAGE.iterdir() if path.name[0] != "_"} - {"py"}
    assert public <= {*sbcpn_xp.__all__, "estimators"}


def _imports(path):
    """The top-level parts of the package that a file imports, and its outside modules."""
    depth, inside, outside = len(path.relative_to(PACKAGE).parts), set(), set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            outside |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            outside.add(node.module)
        elif isinstance(node, ast.ImportFrom) and node.level == depth:
            inside |= {node.module.split(".")[0]} if node.module else {a.name for a in node.names}
    return inside, outside


def test_imports_run_one_way_and_only_the_backend_names_device_routines():
    height = {name: i for i, layer in enumerate(LAYERS) for name in layer}
    for path in PACKAGE.rglob("*.py"):
        part, (inside, outside) = Path(path.relative_to(PACKAGE).parts[0]).stem, _imports(path)
        assert all(height[name] < height[part] for name in inside & set(height)), path
        if part != "_backend":
            assert not [
                m for m in outside if m.startswith(("cupy", "scipy.linalg", "scipy.fft"))
            ], path


def test_no_test_draws_from_its_modules_generator():
    """Its data would depend on which tests ran before it, and in which process."""
    for path in Path(__file__).parent.glob("*.py"):
        text = path.read_text(encoding="utf-8")
        if shared := re.findall(r"^([A-Z_]+) = np.random.default_rng\(\d*\)$", text, re.M):
            functions = (n for n in ast.walk(ast.parse(text)) if isinstance(n, ast.FunctionDef))
            used = {n.id for f in functions for n in ast.walk(f) if isinstance(n, ast.Name)}
            assert not used & set(shared), path.name
