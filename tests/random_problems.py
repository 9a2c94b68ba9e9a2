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

from . import judges, problems
from .joint_oracle import Outputs
from .oracle import CONVEX, OPEN_ENDED, Spec

COUPLED = problems.JOINT[:3]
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
    "loss": [*problems.ALL_LOSSES, "Squared", "Logistic", "Multinomial", "Cox", "breslow"],
    "penalty": [*problems.PENALTIES, *problems.WEIGHTED, "none", "elastic_rows"],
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
    "outputs": [1, 1, 1, 1, 1, 1, 2, 3],
    "offset": [False, False, True],
    "own": [False, False, False, True],
    "power": [1.0, 1.4, 1.4, 1.9, 2.0, 2.5, 3.0],
    "dispersion": [1e-4, 0.6, 0.6, 30.0],
    "intervals": ["", "", *problems.INTERVALS],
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
    outputs: int = 1
    offset: bool = False
    # Whether an elementwise loss is given as a user's.
    own: bool = False
    # For Tweedie's loss, the negative binomial's, and Cox's.
    power: float = 1.4
    dispersion: float = 0.6
    intervals: str = ""

    @staticmethod
    def drawn(seed):
        rng = np.random.default_rng([seed, 1])
        return Recipe(seed, **{k: v[rng.integers(len(v))] for k, v in CHOICES.items()})

    def __post_init__(self):
        """Make the draws fit together, and keep the oracle's matrices small."""
        is_cox = self.loss in ("Cox", "breslow")
        outputs = 1 if is_cox else max(self.outputs, 2 * (self.loss == "Multinomial"))
        vars(self).update(outputs=outputs, intercept=self.intercept and not is_cox)
        vars(self).update(own=self.own and self.loss not in COUPLED)
        if is_cox or outputs > 1:
            vars(self).update(m=min(max(self.m, outputs), 50), n=min(self.n, 80))
        if self.loss in COUPLED and self.method == "uniform":
            vars(self).update(method="vm")

    @property
    def tol(self):
        return 1e-6 if self.precision == "float64" else 1e-3

    @property
    def convex(self):
        if self.loss == "Tweedie" and self.power > 2:
            return False
        return self.loss in (*CONVEX, *COUPLED) and not self.penalty.endswith(("mcp", "scad"))

    def inputs(self):
        return _generated(self)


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
    return recipe.inputs()


def _generated(recipe):
    rng, m, n = np.random.default_rng(recipe.seed), recipe.m, recipe.n
    A = _design(recipe, rng)
    shape = (n, recipe.outputs)[: 1 + (recipe.outputs > 1)]
    z = A @ (rng.standard_normal(shape) * (rng.random(shape) < 0.3))
    if recipe.loss in COUPLED or recipe.outputs > 1:
        spec = problems.joint(recipe.loss, A, z.reshape(m, -1), rng)
    else:
        b = problems.targets(recipe.loss, z, rng)
        spec = Spec(A, b, recipe.loss, problems.ALL_LOSSES[recipe.loss])
    spec.own = recipe.own
    if spec.loss == "Cox" and recipe.intervals:
        spec.b = problems.with_intervals(spec.b, recipe.intervals, rng)
    if spec.loss == "NegativeBinomial":
        spec.parameter = recipe.dispersion
    if spec.loss == "Tweedie":
        spec.parameter, spec.b = recipe.power, spec.b + 0.1 * (recipe.power >= 2)
    unit = 1.0
    if recipe.loss in ("Squared", "Huber", "StudentT", "Tukey", "Quantile"):
        unit = 10.0**recipe.scale_b
        factor = {"StudentT": unit**2, "Quantile": np.array([1, unit])}.get(recipe.loss, unit)
        spec.parameter = spec.parameter and spec.parameter * factor
    columns = 10.0 ** (recipe.scale_A + (recipe.design == "uneven") * rng.uniform(-3, 3, n))
    weights = {
        "none": None,
        "uneven": 10 ** rng.uniform(-2, 2, m),
        "integers": np.maximum(rng.integers(4, size=m), np.arange(m) == 0).astype(float),
    }[recipe.weights]

    def rounded(v):
        return None if v is None else v.astype(recipe.precision)

    spec.A, spec.b = rounded(A * columns), rounded(spec.b * unit)
    if recipe.offset:
        spec.offset = rounded(0.5 * unit * np.cos(np.arange(m)))
    spec.weights = rounded(weights)
    spec.intercept = recipe.intercept
    spec.reduction = recipe.reduction
    extent = unit / 10.0**recipe.scale_A
    pull = float(abs(spec.gradient(np.zeros(shape))[0]).max()) or 1 / extent
    spec.ridge = recipe.ridge * pull / extent
    # A box that excludes zero must not force the predictions out of range.
    box = (
        extent
        if not ("box" in recipe.penalty or "bounded" in recipe.penalty)
        else unit / columns.max() / np.sqrt(n)
    )
    lam, kind = recipe.fraction * pull, recipe.penalty
    if kind == "elastic_rows":
        kind = "weighted_elastic" if recipe.seed % 2 else "elastic"
    spec.penalty, spec.settings = problems.penalty_settings(kind, lam, n, rng, box)
    if recipe.penalty == "elastic_rows" and recipe.outputs > 1:
        spec.penalty = "RowElasticNet"
    for bound in {"lower", "upper"} & set(spec.settings):
        spec.settings[bound] = rounded(np.asarray(spec.settings[bound])).astype(float)
    far = 3.0 if recipe.loss in ("Poisson", "Gamma", "Tweedie", "NegativeBinomial") else 100.0
    reach = {"zero": None, "near": 0.3, "far": far}[recipe.start]
    return spec, reach and (reach * unit * rng.standard_normal(shape).T / columns / np.sqrt(n)).T


def well_posed(recipe, spec):
    """Whether a minimiser is sure to exist."""
    if spec.loss not in (*OPEN_ENDED, "GemanMcClure", "Biweight"):
        return True
    if spec.loss in OPEN_ENDED:  # Far out, MCP and SCAD hold nothing back.
        return not judges.is_separable(spec, np.full(spec.shape, 1e100))
    open_sided = ("none", "weighted", "labelled", "mixed_box", "mcp", "scad", *problems.WEIGHTED)
    return bool(spec.ridge) or recipe.penalty not in open_sided


def run(recipe, spec, x0, limit=None):
    limit = limit if limit is not None or recipe.method == "default" else 100
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", ConvergenceWarning)
        problem = problems.build(spec, STORES[recipe.store])
        return solve(
            problem, METHODS[recipe.method], x0=x0, tol=recipe.tol, max_iter=limit, max_time=60
        )


def _size(spec, x, c):
    """A size for the terms that make up the objective, and for what rounding does to them."""
    if isinstance(spec, Outputs):
        return _size(spec.flat(c), x.ravel(), 0.0)
    values, slopes = spec.rows(x, c)
    spread = abs(spec.A) @ abs(x.astype(float)) + abs(c) + abs(spec.offset)
    spread = spread + (1 if spec.loss == "Cox" else abs(spec.b))
    slopes = abs(slopes) + (2 * spec.events if spec.loss == "Cox" else 0)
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
        and np.isfinite([*x.ravel(), *np.ravel(c), result.objective, result.residual]).all()
    )
    assert np.isfinite(spec.objective(x, c)), "infeasible"
    objectives, size = result.history["objective"], _size(spec, x, c)
    rounding = 100 * eps * (size + abs(objectives).max()) + np.finfo(x.dtype).tiny
    assert abs(result.objective - spec.objective(x, c)) <= rounding, "a wrong objective"
    for k in np.flatnonzero(~(np.diff(objectives) <= rounding)):
        then = run(recipe, spec, x0, limit=int(k))  # A point on the way has its own rounding.
        blur = 100 * eps * _size(spec, then.x, then.intercept)
        assert objectives[k + 1] - objectives[k] <= blur, "the objective rose"
    least = check_answer(recipe, spec, result, size)
    if result.gap is not None:
        early = run(recipe, spec, x0, limit=recipe.seed % 3)
        assert early.gap is None or early.objective - least <= early.gap + rounding / 100, (
            "a false gap"
        )
    return result, well_posed(recipe, spec)


def check_answer(recipe, spec, result, size):
    """Its ending and its gap are true. Returns the least objective that is known."""
    x, c, eps = result.x, result.intercept, np.finfo(recipe.precision).eps
    if result.converged:
        assert spec.error(x, c, recipe.tol, eps) <= 1, "a false converged"
        assert not judges.is_separable(spec, x), "converged with no minimiser"
    if result.status == "unbounded":
        assert judges.is_separable(spec, x), "a false unbounded"
    if spec.penalty in ("MCP", "SCAD") and not np.any(spec.settings.get("weights", 1.0)):
        # With all weights zero there is no penalty, so the problem is judged as that.
        recipe, spec = replace(recipe, penalty="none"), replace(spec, penalty=None, settings={})
    if not (recipe.convex and (result.converged or result.gap is not None)):
        assert result.gap is None, "a gap without convexity"
        return -np.inf
    least = judges.least_objective(spec, x, c)
    assert result.gap is None or result.objective - least <= result.gap + eps * size, "a false gap"
    if result.converged:
        null = abs(spec.objective(0 * x, c))
        allowed = recipe.tol * (size + 1e-3 * (null if np.isfinite(null) else 0.0))
        assert spec.objective(x, c) - least <= allowed, "converged above the minimum"
    return least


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
    for name in ("groups", "lower", "upper", *["weights"] * (spec.penalty != "GroupL2")):
        if np.ndim(settings.get(name)):
            settings[name] = settings[name][columns]
    weights = None if spec.weights is None else spec.weights[rows]
    permuted = replace(
        spec,
        A=spec.A[rows][:, columns],
        b=spec.b[rows],
        weights=weights,
        settings=settings,
        offset=(spec.offset + np.zeros(recipe.m))[rows],
    )
    # The same problem in the variable x / factor.
    settings = {k: v / factor if k in ("lower", "upper") else v for k, v in spec.settings.items()}
    if spec.penalty in ("ElasticNet", "RowElasticNet"):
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
    kinds.append("elastic_rows")
    kind = kinds[np.random.default_rng([seed, 2]).integers(len(kinds))]
    return replace(Recipe.drawn(seed), penalty=kind, method="default")


def check_path(recipe):
    """Every point keeps a solve's promises. Returns those that converge only one by one."""
    spec, x0 = cook(recipe)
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
        assert x.dtype == recipe.precision and np.isfinite(spec.objective(x, c)), "infeasible"
        size = _size(spec, x, c) + abs(result.history["objective"]).max() + np.finfo(x.dtype).tiny
        assert abs(result.objective - spec.objective(x, c)) <= 100 * eps * size, "a wrong objective"
        if lam in lams[recipe.seed % 5 :: 8]:
            check_answer(recipe, spec, result, size)
        elif result.converged:
            assert spec.error(x, c, recipe.tol, eps) <= 1, "a false converged"
        if result.gap is not None:
            assert result.objective - single.objective <= result.gap + 4 * eps * size, "a false gap"
        if recipe.convex and result.converged and single.converged:
            assert result.objective <= single.objective + 10 * recipe.tol * size, "a worse minimum"
    return sum(
        s.converged and r.status not in ("converged", "unbounded")
        for r, s in zip(results, singly, strict=True)
    )
