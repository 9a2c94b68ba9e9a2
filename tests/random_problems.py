"""Random problems, and the promises that every solve must keep."""

import copy
import warnings
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from sbcpn_xp import (
    ConvergenceWarning,
    Method,
    curvature,
    methods,
    sampling,
    solve,
    solve_path,
    steps,
)
from sbcpn_xp.subsolvers import FISTA, SSN, SpaRSA

from . import problems
from .oracle import CONVEX, OPEN_ENDED, Spec

METHODS = {
    "default": Method(),
    "ipnm": methods.ipnm(),
    "vm": methods.vm(7),
    "ssn": Method(subsolver=SSN()),
    "fista": Method(sampling.TopK(9), subsolver=FISTA(max_iter=200)),
    "uniform": Method(sampling.Uniform(8), curvature.Clipped(), SpaRSA(max_iter=50)),
    "adaptive": Method(sampling.Cyclic(8, contiguous=False), step=steps.AdaptiveLipschitz()),
}
STORES = {
    **problems.STORES,
    "fortran": np.asfortranarray,
    "coo": scipy.sparse.coo_matrix,
    "operator": aslinearoperator,
}
CHOICES = {
    "loss": list(problems.LOSSES),
    "penalty": problems.PENALTIES,
    "m": [1, 2, 5, 20, 50, 50, 150, 150],
    "n": [1, 3, 10, 30, 30, 80, 200],
    "density": [0.05, 0.3, 1.0],
    "design": ["plain", "plain", "correlated", "repeated", "offset", "uneven"],
    "store": list(STORES),
    "precision": ["float64", "float64", "float64", "float32"],
    "scale_A": [-6, -2, 0, 0, 3, 6],
    "scale_b": [-6, 0, 0, 6],
    "fraction": [1.5, 0.5, 0.1, 0.1, 0.01, 0.001],
    "weights": ["none", "none", "uneven", "integers"],
    "intercept": [False, True],
    "ridge": [0.0, 0.0, 0.01],
    "reduction": ["mean", "sum"],
    "start": ["zero", "zero", "near", "far"],
    "method": ["default"] * 14 + list(METHODS)[1:],
}


@dataclass(frozen=True)
class Recipe:
    seed: int
    loss: str
    penalty: str
    m: int
    n: int
    density: float
    design: str
    store: str
    precision: str
    scale_A: int
    scale_b: int
    fraction: float
    weights: str
    intercept: bool
    ridge: float
    reduction: str
    start: str
    method: str

    @staticmethod
    def drawn(seed):
        rng = np.random.default_rng([seed, 1])
        return Recipe(seed, **{k: v[rng.integers(len(v))] for k, v in CHOICES.items()})

    @property
    def tol(self):
        return 1e-6 if self.precision == "float64" else 1e-3

    @property
    def convex(self):
        return self.loss in CONVEX and not self.penalty.endswith(("mcp", "scad"))


def _design(recipe, rng):
    m, n = recipe.m, recipe.n
    A = rng.standard_normal((m, n))
    if recipe.design == "correlated":
        A = 0.2 * A + rng.standard_normal((m, 1))
    A = (A + 5 * (recipe.design == "offset")) * (rng.random((m, n)) < recipe.density)
    if recipe.design == "repeated":
        A = A[:, rng.integers(n, size=n)]
    return A


def cook(recipe):
    """The problem, and its start."""
    rng, m, n = np.random.default_rng(recipe.seed), recipe.m, recipe.n
    A = _design(recipe, rng)
    b = problems.targets(recipe.loss, A @ (rng.standard_normal(n) * (rng.random(n) < 0.3)), rng)
    parameter, unit = problems.LOSSES[recipe.loss], 1.0
    if parameter or recipe.loss == "Squared":
        unit = 10.0**recipe.scale_b
        parameter = parameter and parameter * unit ** (2 if recipe.loss == "StudentT" else 1)
    columns = 10.0 ** (recipe.scale_A + (recipe.design == "uneven") * rng.uniform(-3, 3, n))
    weights = {
        "none": None,
        "uneven": 10 ** rng.uniform(-2, 2, m),
        "integers": np.maximum(rng.integers(4, size=m), np.arange(m) == 0).astype(float),
    }[recipe.weights]

    def rounded(v):
        return None if v is None else v.astype(recipe.precision)

    spec = Spec(rounded(A * columns), rounded(b * unit), recipe.loss, parameter)
    spec.weights, spec.intercept, spec.reduction = (
        rounded(weights),
        recipe.intercept,
        recipe.reduction,
    )
    extent = unit / 10.0**recipe.scale_A
    pull = float(abs(spec.gradient(np.zeros(n))[0]).max()) or 1 / extent
    spec.ridge = recipe.ridge * pull / extent
    # A box that excludes zero must not force the predictions out of range.
    box = (
        extent
        if not ("box" in recipe.penalty or "bounded" in recipe.penalty)
        else unit / columns.max() / np.sqrt(n)
    )
    lam = recipe.fraction * pull
    spec.penalty, spec.settings = problems.penalty_settings(recipe.penalty, lam, n, rng, box)
    for bound in {"lower", "upper"} & set(spec.settings):
        spec.settings[bound] = rounded(np.asarray(spec.settings[bound])).astype(float)
    far = 3.0 if recipe.loss == "Poisson" else 100.0
    reach = {"zero": None, "near": 0.3, "far": far}[recipe.start]
    return spec, reach and reach * unit * rng.standard_normal(n) / columns / np.sqrt(n)


def well_posed(recipe, spec):
    """Whether a minimiser is sure to exist."""
    if spec.loss not in (*OPEN_ENDED, "GemanMcClure", "Biweight"):
        return True
    seen = spec.b[spec.row_weights > 0]
    if (
        spec.intercept
        and spec.loss in OPEN_ENDED
        and (seen.max() <= 0 or (spec.loss == "Logistic" and seen.min() > 0))
    ):
        return False
    open_sided = ("none", "weighted", "labelled", "mixed_box", "mcp", "scad", *problems.WEIGHTED)
    return bool(spec.ridge) or recipe.penalty not in open_sided


def run(recipe, spec, x0):
    limit = None if recipe.method == "default" else 100
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", ConvergenceWarning)
        problem = problems.build(spec, STORES[recipe.store])
        return solve(
            problem, METHODS[recipe.method], x0=x0, tol=recipe.tol, max_iter=limit, max_time=60
        )


def _size(spec, x, c):
    """A size for the terms that make up the objective, and for what rounding does to them."""
    values, slopes = spec.rows(x, c)
    spread = abs(spec.A) @ abs(x.astype(float)) + abs(c) + abs(spec.b)
    folded = spec.settings["lam"] * abs(x).sum() if spec.penalty in ("MCP", "SCAD") else 0.0
    rows = float(spec.row_weights @ (abs(values) + abs(slopes) * spread))
    return rows + folded + abs(spec.objective(x, c))


def check(recipe):
    """Solve, assert the promises, and return the result and whether it was well posed."""
    spec, x0 = cook(recipe)
    before = copy.deepcopy((spec.A, spec.b, spec.weights, x0))
    result = run(recipe, spec, x0)
    for old, new in zip(before, (spec.A, spec.b, spec.weights, x0), strict=True):
        assert np.array_equal(old, new), "an input changed"
    x, c, eps = result.x, result.intercept, np.finfo(recipe.precision).eps
    assert result.status != "time_limit", "a hang"
    assert (
        x.dtype == recipe.precision
        and np.isfinite([*x, c, result.objective, result.residual]).all()
    )
    assert np.isfinite(spec.penalty_value(x)), "infeasible"
    objectives, size = result.history["objective"], _size(spec, x, c)
    rounding = 100 * eps * (size + abs(objectives).max()) + np.finfo(x.dtype).tiny
    assert abs(result.objective - spec.objective(x, c)) <= rounding, "a wrong objective"
    assert (np.diff(objectives) <= rounding).all(), "the objective rose"
    if result.converged:
        assert spec.error(x, c, recipe.tol, eps) <= 1, "a false converged"
    return result, well_posed(recipe, spec)


def check_invariance(recipe):
    """Storing, permuting or rescaling a convex problem otherwise leaves its minimum."""
    spec, _ = cook(recipe)
    if not (recipe.convex and well_posed(recipe, spec)):
        return
    recipe = replace(recipe, store="dense", method="default")
    rng, first = np.random.default_rng(0), run(recipe, spec, None)
    rows, columns, factor = rng.permutation(recipe.m), rng.permutation(recipe.n), 1024.0
    settings = dict(spec.settings)
    if np.isscalar(settings.get("groups")):
        settings["groups"] = np.arange(recipe.n) // settings["groups"]
    for name in ("groups", "lower", "upper", *["weights"] * (spec.penalty == "L1")):
        if np.ndim(settings.get(name)):
            settings[name] = settings[name][columns]
    weights = None if spec.weights is None else spec.weights[rows]
    permuted = replace(
        spec, A=spec.A[rows][:, columns], b=spec.b[rows], weights=weights, settings=settings
    )
    # The same problem in the variable x / factor.
    settings = {k: v / factor if k in ("lower", "upper") else v for k, v in spec.settings.items()}
    if spec.penalty == "ElasticNet":
        l1, l2 = settings["l1_ratio"] * factor, (1 - settings["l1_ratio"]) * factor**2
        settings.update(lam=settings["lam"] * (l1 + l2), l1_ratio=l1 / (l1 + l2))
    elif "lam" in settings:
        settings["lam"] *= factor ** (2 if spec.penalty == "SquaredL2" else 1)
    scaled = replace(spec, A=spec.A * factor, ridge=spec.ridge * factor**2, settings=settings)
    for other, back in (
        (run(replace(recipe, store="sparse"), spec, None), lambda x: x),
        (run(recipe, permuted, None), lambda x: x[np.argsort(columns)]),
        (run(recipe, scaled, None), lambda x: x * factor),
    ):
        if first.converged and other.converged:
            gap = spec.objective(back(other.x), other.intercept) - spec.objective(
                first.x, first.intercept
            )
            size = _size(spec, first.x, first.intercept) + 1e-3 * abs(first.history["objective"][0])
            assert abs(gap) <= 10 * recipe.tol * size, "equal problems disagree"


def path_recipe(seed):
    """A drawn recipe whose penalty has a ``lam``, for the default method."""
    kinds = [k for k in (*problems.PENALTIES, *problems.WEIGHTED) if k != "none" and "box" not in k]
    kind = kinds[np.random.default_rng([seed, 2]).integers(len(kinds))]
    return replace(Recipe.drawn(seed), penalty=kind, method="default")


def check_path(recipe):
    """Every point keeps a solve's promises. Returns those that converge only one by one."""
    spec, x0 = cook(recipe)
    if recipe.seed % 3 == 0:
        spec.offset = (0.3 * abs(spec.b).max() * np.cos(np.arange(recipe.m))).astype(
            recipe.precision
        )
    top, eps = spec.settings["lam"] / recipe.fraction, np.finfo(recipe.precision).eps
    lams = top * np.geomspace(1.5, min(recipe.fraction, 0.3), (5, 20, 40)[recipe.seed // 3 % 3])
    problem = problems.build(spec, STORES[recipe.store])
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", ConvergenceWarning)
        options = {"x0": x0, "tol": recipe.tol, "max_time": 60}
        results = solve_path(problem, lams, **options).results
        # A callback asks for the ordinary driver.
        singly = solve_path(problem, lams, callback=lambda _: False, **options).results
    for lam, result, single in zip(lams, results, singly, strict=True):
        spec.settings["lam"], x, c = lam, result.x, result.intercept
        assert result.status != "time_limit", "a hang"
        assert x.dtype == recipe.precision and np.isfinite(spec.penalty_value(x)), "infeasible"
        size = _size(spec, x, c) + abs(result.history["objective"]).max() + np.finfo(x.dtype).tiny
        assert abs(result.objective - spec.objective(x, c)) <= 100 * eps * size, "a wrong objective"
        if result.converged:
            assert spec.error(x, c, recipe.tol, eps) <= 1, "a false converged"
        if recipe.convex and well_posed(recipe, spec) and result.converged and single.converged:
            assert result.objective <= single.objective + 10 * recipe.tol * size, "a worse minimum"
    return sum(s.converged and not r.converged for r, s in zip(results, singly, strict=True))
