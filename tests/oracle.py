"""Objectives and optimality by plain formulas in extended precision, apart from the library."""

from dataclasses import dataclass, field, replace

import numpy as np

WIDE = np.longdouble


def loss_and_slope(name, z, b, p):
    r = z - b
    if name == "Squared":
        return r**2 / 2, r
    if name == "Logistic":
        return np.logaddexp(0, -b * z), -b * np.exp(-np.logaddexp(0, b * z))
    if name == "SquaredHinge":
        short = np.maximum(1 - b * z, 0)
        return short**2, -2 * b * short
    if name == "Binomial":
        up, down = np.logaddexp(0, z), np.logaddexp(0, -z)
        return (1 - b) * up + b * down, (1 - b) * np.exp(-down) - b * np.exp(-up)
    if name == "NegativeBinomial":
        up, down = np.logaddexp(0, z + np.log(WIDE(p))), np.logaddexp(0, -z - np.log(WIDE(p)))
        return up / p + b * down, np.exp(-down) / p - b * np.exp(-up)
    if name == "Poisson" or (name == "Tweedie" and p == 1):
        return np.exp(z) - b * z, np.exp(z) - b
    if name == "Gamma" or (name == "Tweedie" and p == 2):
        return z + b * np.exp(-z), 1 - b * np.exp(-z)
    if name == "Tweedie":
        up, down = np.exp((2 - p) * z), np.where(b > 0, b * np.exp((1 - p) * z * (b > 0)), 0)
        return up / (2 - p) - down / (1 - p), up - down
    if name == "Quantile":
        level, width = p
        soft = np.logaddexp(0, r / width)
        return width * soft - level * r, -np.expm1(-soft) - level
    if name == "StudentT":
        return np.log1p(r**2 / p), 2 * r / (p + r**2)
    if name == "GemanMcClure":
        return 2 * r**2 / (r**2 + 4), 16 * r / (r**2 + 4) ** 2
    if name == "Biweight":
        return r**2 / (r**2 + 1), 2 * r / (r**2 + 1) ** 2
    if name == "Huber":
        return np.where(abs(r) <= p, r**2 / 2, p * (abs(r) - p / 2)), np.clip(r, -p, p)
    assert name == "Tukey"
    inside = np.where(abs(r) <= p, 1 - (r / p) ** 2, 0)
    return p**2 / 6 * (1 - inside**3), r * inside**2


@dataclass
class Spec:
    """A problem as plain data. ``settings`` are the keywords of the penalty's class."""

    A: np.ndarray
    b: np.ndarray
    loss: str = "Squared"
    parameter: float | None = None
    penalty: str | None = None
    settings: dict = field(default_factory=dict)
    weights: np.ndarray | None = None
    intercept: bool = False
    ridge: float = 0.0
    reduction: str = "mean"
    offset: np.ndarray | float = 0.0
    # Whether the library is given only the loss's three formulas, as by a user.
    own: bool = False

    @property
    def shape(self):
        """That of ``x``."""
        return self.A.shape[1:]

    @property
    def row_weights(self):
        w = np.ones(len(self.b), WIDE) if self.weights is None else self.weights.astype(WIDE)
        return w / w.sum() if self.reduction == "mean" else w

    def at(self, z):
        """The rows' losses and slopes, for each unit of their weights."""
        return loss_and_slope(self.loss, z, self.b.astype(WIDE), self.parameter)

    def rows(self, x, c):
        kept = self.row_weights > 0
        z = np.where(kept, self.A.astype(WIDE) @ np.asarray(x, WIDE) + c + self.offset, 0)
        return self.at(z)

    def gradient(self, x, c=0.0):
        u = self.row_weights * self.rows(x, c)[1]
        return u @ self.A.astype(WIDE) + self.ridge * np.asarray(x, WIDE), u.sum()

    def groups(self):
        n, groups = self.A.shape[1], self.settings.get("groups", 1)
        if np.isscalar(groups) and n % groups == 0:
            return np.arange(n).reshape(-1, groups)
        labels = np.arange(n) // groups if np.isscalar(groups) else np.asarray(groups)
        return [np.flatnonzero(labels == label) for label in np.unique(labels)]

    def _norms(self, v):
        groups = self.groups()
        if isinstance(groups, np.ndarray):
            return np.sqrt((v[groups] ** 2).sum(axis=1))
        return np.array([np.sqrt((v[g] ** 2).sum()) for g in groups])

    def parts(self, x):
        """The penalty as slopes on |x_j|, a ridge, radii on the groups, and bounds."""
        s, n, count, size = self.settings, len(x), len(self.groups()), abs(x)
        lam, share = s.get("lam", 0.0), s.get("l1_ratio")
        l1, l2, radii = np.zeros(n, WIDE), 0.0, np.zeros(count)
        lower, upper = np.full(n, s.get("lower", -np.inf)), np.full(n, s.get("upper", np.inf))
        weights = 1.0 if s.get("weights") is None else np.asarray(s["weights"], float)
        # An infinite weight holds its coordinate at zero, or at the bound nearest to it.
        if self.penalty not in ("GroupL2", "GroupElasticNet") and np.isinf(weights).any():
            held, weights = np.isinf(weights), np.where(np.isinf(weights), 0, weights)
            origin = np.clip(0, lower, upper)
            lower, upper = np.where(held, origin, lower), np.where(held, origin, upper)
        if self.penalty == "L1":
            l1 += lam * weights
            lower = np.maximum(lower, 0) if s.get("positive") else lower
        elif self.penalty == "ElasticNet":
            l1, l2 = l1 + lam * share * weights, lam * (1 - share) * weights
        elif self.penalty == "SquaredL2":
            l2 = lam
        elif self.penalty == "GroupL2":
            radii += lam * weights
        elif self.penalty == "GroupElasticNet":
            radii += lam * share * weights
            l2 = lam * (1 - share) * np.nan_to_num(weights * np.ones(count), posinf=0)
            l2 = l2.repeat(n // count)
        elif self.penalty == "SparseGroup":
            l1, radii = l1 + lam * share * weights, radii + lam * (1 - share)
        elif self.penalty == "MCP":
            l1 = np.maximum(lam * weights - size / s["gamma"], 0)
        elif self.penalty == "SCAD":
            l1 = np.clip((s["gamma"] * lam * weights - size) / (s["gamma"] - 1), 0, lam * weights)
        return l1, l2, radii, lower, upper

    def penalty_value(self, x):
        x = np.asarray(x, WIDE)
        l1, l2, radii, lower, upper = self.parts(x)
        if (x < lower).any() or (x > upper).any():
            return np.inf
        lam, gamma, t = self.settings.get("lam"), self.settings.get("gamma"), abs(x)
        if self.penalty in ("MCP", "SCAD") and self.settings.get("weights") is not None:
            lam = lam * np.nan_to_num(self.settings["weights"], posinf=0)
        if self.penalty == "MCP":
            return np.where(t < gamma * lam, lam * t - t**2 / (2 * gamma), gamma * lam**2 / 2).sum()
        if self.penalty == "SCAD":
            middle = (2 * gamma * lam * t - t**2 - lam**2) / (2 * (gamma - 1))
            beyond = np.where(t < gamma * lam, middle, lam**2 * (gamma + 1) / 2)
            return np.where(t <= lam, lam * t, beyond).sum()
        norms = self._norms(x)
        return l1[t > 0] @ t[t > 0] + (l2 * x) @ x / 2 + radii[norms > 0] @ norms[norms > 0]

    def objective(self, x, c=0.0):
        x = np.asarray(x, WIDE)
        smooth = self.row_weights @ self.rows(x, c)[0] + self.ridge / 2 * (x @ x)
        return float(smooth + self.penalty_value(x))

    def violations(self, x, c=0.0):
        """For each group, the distance from minus the gradient to the subdifferential."""
        x = np.asarray(x, WIDE)
        l1, l2, radii, lower, upper = self.parts(x)
        pull, gaps = -(self.gradient(x, c)[0] + l2 * x), []
        low = np.where(x <= lower, -np.inf, np.where(x > 0, l1, -l1))
        high = np.where(x >= upper, np.inf, np.where(x < 0, -l1, l1))
        for g, radius in zip(self.groups(), radii, strict=True):
            norm = np.sqrt((x[g] ** 2).sum())
            left = pull[g] - radius * x[g] / norm if norm else pull[g]
            gap = np.sqrt(((left - np.clip(left, low[g], high[g])) ** 2).sum())
            gaps.append(gap if norm else max(gap - radius, 0))
        return np.array(gaps)

    def rounding(self, z, blur, slopes):
        return abs(self.at(z + blur)[1] - slopes)

    def null_intercept(self):
        if not self.intercept or self.loss in ("Logistic", "Poisson", "Binomial"):
            return 0.0
        has_log_link = self.loss in ("Gamma", "Tweedie", "NegativeBinomial")
        return np.log(self.b.mean() or 1) if has_log_link else np.median(self.b)

    def _worst(self, x, c, each):
        worst = (self.violations(x, c) / (self._norms(each) + 1e-300)).max()
        if self.penalty not in ("GroupL2", "GroupElasticNet", "SparseGroup"):
            return worst
        # A free coordinate stands alone, or its group's larger columns would hide it.
        (l1, _, radii, *_), pulls = self.parts(x), abs(self.gradient(x, c)[0])
        bare = [j for g, radius in zip(self.groups(), radii, strict=True) if not radius for j in g]
        return (pulls / (each + 1e-300))[bare].max(initial=worst, where=l1[bare] == 0)

    def error(self, x, c, tol, eps=2.3e-16, terms=None):
        """The worst violation over what ``tol`` and the rounding of ``x`` allow: at most 1.

        If the offset is a sum, ``terms`` is the size of what was added up.
        """
        x, w, A = np.asarray(x, WIDE), self.row_weights, self.A.astype(WIDE)
        # Beside a perfect null fit a ridge alone pulls, and only an exact zero would pass.
        if not self.rows(0 * x, c)[0].any() and (abs(A) @ abs(x)).max() < eps**1.5 * abs(c):
            x = 0 * x
        slopes, (gradient, intercept_gradient) = self.rows(x, c)[1], self.gradient(x, c)
        blur = 16 * eps * (abs(A) @ abs(x) + abs(c) + abs(self.offset if terms is None else terms))
        # These slopes are differences of two exponentials.
        if self.loss in ("Gamma", "Tweedie", "Binomial", "NegativeBinomial"):
            shift = abs(np.log(self.parameter)) if self.loss == "NegativeBinomial" else 0
            blur = blur + 2 * eps * (1 + shift)
        with np.errstate(over="ignore"):
            z = np.where(w > 0, A @ x + c + self.offset, 0)
            rounding = self.rounding(z, blur, slopes)
        centre = self.null_intercept()
        norms = [np.sqrt(w @ v**2) for v in (slopes, self.rows(0 * x, centre)[1], rounding)]
        floor = (2e-3 * tol + 64 * eps) * norms[0] + (1e-5 * tol + 64 * eps) * norms[1] + norms[2]
        pulls, factors = abs(gradient), self.settings.get("weights")
        if self.penalty in ("MCP", "SCAD"):
            factors = 1 if factors is None else np.nan_to_num(factors, posinf=0)
            pulls = pulls + self.settings["lam"] * factors
        lengths = np.sqrt(w @ A**2)
        worst = self._worst(x, c, 2 * tol * pulls + floor * lengths)
        if self.intercept:
            # A shift of the columns moves only the intercept, so it may not excuse a wrong x.
            means = w @ A / w.sum()
            centred, shifted = replace(self, A=A - means), c + means @ x
            spreads = np.sqrt(w @ centred.A**2) + 4 * np.sqrt(eps) * lengths
            pulls = pulls + abs(centred.gradient(x, shifted)[0]) - abs(gradient)
            each = 2 * tol * pulls + floor * spreads + 16 * eps * norms[0] * lengths
            worst = max(worst, centred._worst(x, shifted, each))
            worst = max(worst, abs(intercept_gradient) / (floor * np.sqrt(w.sum()) + 1e-300))
        return float(worst)


OPEN_ENDED = (
    "Logistic",
    "Poisson",
    "Tweedie",
    "Binomial",
    "NegativeBinomial",
    "Multinomial",
    "Cox",
)
CONVEX = ("Squared", "SquaredHinge", "Huber", "Gamma", "Quantile", *OPEN_ENDED)
