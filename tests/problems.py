"""Small problems for the tests, as plain ``Spec`` data and in the library's terms."""

import numpy as np
import scipy.sparse

from sbcpn_xp import LinearModel, Problem, losses, penalties
from sbcpn_xp._backend import backend_of

from .joint_oracle import Outputs, Survival
from .oracle import Spec
from .user_parts import FormulasOnly

LOSSES = {
    "Squared": None,
    "Logistic": None,
    "SquaredHinge": None,
    "Poisson": None,
    "Huber": 0.7,
    "StudentT": 2.0,
    "GemanMcClure": None,
    "Biweight": None,
    "Tukey": 4.0,
}
# Those that release 0.1 lacked.
ALL_LOSSES = LOSSES | {
    "Gamma": None,
    "Tweedie": 1.4,
    "Quantile": (0.3, 0.2),
    "Binomial": None,
    "NegativeBinomial": 0.6,
}
PENALTIES = [
    "none", "l1", "weighted", "positive", "elastic", "ridge", "group", "labelled",
    "sparse_group", "box", "mixed_box", "mcp", "scad",
]  # fmt: skip
# Those that release 0.1 lacked.
WEIGHTED = [
    "weighted_elastic", "weighted_ridge", "weighted_sparse_group", "weighted_mcp", "weighted_scad",
    "bounded_l1", "bounded_elastic",
]  # fmt: skip


def penalty_settings(kind, lam, n, rng, extent=1.0):
    """The class name and keywords for one kind of penalty. ``extent`` is a size for ``x``."""
    labels = rng.integers(max(1, n // 3), size=n) * 7
    weights = rng.choice([0.0, 0.5, 1.0, 3.0, np.inf], n, p=[0.05, 0.3, 0.3, 0.3, 0.05])
    lower = extent * rng.choice([-np.inf, -0.5, 0.0, 0.1], n)
    upper = np.where(rng.random(n) < 0.3, np.inf, extent * rng.choice([0.1, 0.6], n))
    if kind in WEIGHTED:
        prefix, plain = kind.split("_", 1)
        name, settings = penalty_settings(plain.replace("ridge", "elastic"), lam, n, rng, extent)
        settings |= {"lam": lam / extent, "l1_ratio": 0.0} if plain == "ridge" else {}
        bounds = {"lower": lower, "upper": upper} if prefix == "bounded" else {}
        return name, settings | bounds | {"weights": weights}
    return {
        "none": (None, {}),
        "l1": ("L1", {"lam": lam}),
        "weighted": ("L1", {"lam": lam, "weights": weights}),
        "positive": ("L1", {"lam": lam, "positive": True}),
        "elastic": ("ElasticNet", {"lam": lam, "l1_ratio": 0.7}),
        "ridge": ("SquaredL2", {"lam": lam / extent}),
        "group": ("GroupL2", {"lam": lam, "groups": 3}),
        "labelled": (
            "GroupL2",
            {"lam": lam, "groups": labels, "weights": weights[: len(set(labels))]},
        ),
        "sparse_group": ("SparseGroup", {"lam": lam, "groups": labels, "l1_ratio": 0.4}),
        "box": ("Box", {"lower": -0.25 * extent, "upper": 0.5 * extent}),
        "mixed_box": ("Box", {"lower": lower, "upper": upper}),
        "mcp": ("MCP", {"lam": lam, "gamma": 3.0 * max(1.0, 0.1 * extent / lam)}),
        "scad": ("SCAD", {"lam": lam, "gamma": 3.7 * max(1.0, 0.1 * extent / lam)}),
    }[kind]


def targets(loss, z, rng):
    z = z / (z.std() or 1.0)
    if loss in ("Logistic", "SquaredHinge"):
        return np.where(z + rng.standard_normal(len(z)) > 0, 1.0, -1.0)
    if loss == "Poisson":
        return rng.poisson(np.exp(np.clip(z, -3, 3))).astype(float)
    if loss == "Binomial":
        trials = rng.integers(1, 5, len(z))
        return rng.binomial(trials, 1 / (1 + np.exp(-z))) / trials
    if loss == "NegativeBinomial":
        return rng.poisson(rng.gamma(2.0, 0.5 * np.exp(np.clip(z, -3, 3)))).astype(float)
    if loss in ("Gamma", "Tweedie"):
        claims = 1 if loss == "Gamma" else rng.poisson(1.0, len(z))
        return claims * rng.gamma(2.0, 0.5 * np.exp(np.clip(z, -3, 3)))
    return z + 0.3 * rng.standard_t(4, len(z))


def make(loss="Squared", penalty="l1", m=60, n=20, fraction=0.1, density=0.6, seed=0, **model):
    """A well-scaled problem whose ``lam`` is ``fraction`` of the largest gradient at zero."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n)) * (rng.random((m, n)) < density)
    signal = rng.standard_normal(n) * (rng.random(n) < min(0.4, 0.1 * m / n))
    spec = Spec(A, targets(loss, A @ signal, rng), loss, ALL_LOSSES[loss], **model)
    lam = fraction * float(abs(spec.gradient(np.zeros(n))[0]).max())
    spec.penalty, spec.settings = penalty_settings(penalty, lam, n, rng)
    return spec


JOINT = ["Multinomial", "Cox", "breslow", "Squared", "Logistic", "Poisson", "StudentT"]
# Cox's model with other risk sets than "all who last as long".
INTERVALS = ["strata", "late entry", "strata and late entry"]


def with_intervals(b, kind, rng):
    """Times and events as starts, stops and events, and perhaps strata."""
    starts = np.floor(b[:, 0] * rng.uniform(-0.5, 0.9, len(b))) if "late" in kind else -b[:, 0]
    strata = rng.integers(rng.choice([2, 3, 1 + len(b) // 4]), size=len(b))
    return np.c_[starts, b, strata][:, : 3 + ("strata" in kind)]


def joint(family, A, z, rng, **model):
    """A spec of Cox's model, or of a model with an output for each column of ``z``."""
    m, outputs = z.shape
    if family in INTERVALS:
        spec = joint("Cox", A, z, rng, **model)
        spec.b = with_intervals(spec.b, family, rng)
        return spec
    if family in ("Cox", "breslow"):
        times = rng.exponential(np.exp(-z[:, 0] / (z.std() or 1.0)))
        times = np.minimum(np.ceil(times * rng.choice([3, 1e9])), 1e30)  # Within float32.
        events = (rng.random(m) < 0.7) | (np.arange(m) == 0)
        ties = "efron" if family == "Cox" else family
        return Survival(A, np.c_[times, events], "Cox", ties, **model | {"intercept": False})
    if family == "Multinomial":
        b = (z / (z.std() or 1.0) + rng.gumbel(size=z.shape)).argmax(axis=1)
        b[:outputs] = np.arange(outputs)
        return Outputs(A, b, family, **model)
    b = np.transpose([targets(family, column, rng) for column in z.T])
    return Outputs(A, b, family, ALL_LOSSES[family], **model)


def make_joint(family, penalty="l1", m=60, n=12, outputs=3, fraction=0.15, seed=0, **model):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.6)
    signal = rng.standard_normal((n, outputs)) * (rng.random((n, 1)) < min(0.4, 0.1 * m / n))
    spec = joint(family, A, A @ signal, rng, **model)
    lam = fraction * float(abs(spec.gradient(np.zeros(spec.shape))[0]).max())
    rows = "RowL2" if len(spec.shape) == 2 else "L1", {"lam": lam, "weights": np.arange(n) % 4 / 2}
    net = "RowElasticNet" if len(spec.shape) == 2 else "ElasticNet", rows[1] | {"l1_ratio": 0.6}
    by_rows = {"rows": rows, "elastic_rows": net}
    spec.penalty, spec.settings = by_rows.get(penalty) or penalty_settings(penalty, lam, n, rng)
    return spec


def loss_of(spec):
    kind = getattr(losses, spec.loss)
    loss = kind() if spec.parameter is None else kind(*np.ravel(spec.parameter).tolist())
    return FormulasOnly(loss) if spec.own else loss


def penalty_of(spec):
    return spec.penalty and getattr(penalties, spec.penalty)(**spec.settings)


def build(spec, store=np.asarray):
    """The library's problem, with ``A`` passed through ``store``."""
    model = LinearModel(
        store(spec.A),
        spec.b,
        loss_of(spec),
        weights=spec.weights,
        intercept=spec.intercept,
        ridge=spec.ridge,
        reduction=spec.reduction,
        offset=spec.offset if np.ndim(spec.offset) else None,
    )
    return Problem(model, penalty_of(spec))


STORES = {"dense": np.asarray, "sparse": scipy.sparse.csr_array}


def assert_optimal(spec, result, tol=1e-6, x=None):
    """The result says converged, and the oracle agrees with that and with its objective."""
    x = result.x if x is None else x
    eps = np.finfo(x.dtype).eps
    assert result.converged, result.message
    c = result.intercept
    c = c if isinstance(c, float) else backend_of(c).to_host(c)
    assert spec.error(x, c, tol, eps) <= 1
    expected = spec.objective(x, c)
    assert abs(result.objective - expected) <= 1e3 * eps * (abs(expected) + 1)
