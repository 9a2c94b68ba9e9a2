"""The oracle for models with several outputs and for Cox's, by their definitions."""

from dataclasses import dataclass, fields, replace

import numpy as np

from .oracle import WIDE, Spec


def risk_sets(b):
    """Which rows end in an event, and a table of who is at risk (columns) when each row ends."""
    stops, events = b[:, :2].T if b.shape[1] == 2 else b[:, 1:3].T
    at_risk = stops[:, None] <= stops
    if b.shape[1] > 2:
        at_risk &= stops[:, None] > b[:, 0]
    if b.shape[1] > 3:
        at_risk &= b[:, None, 3] == b[:, 3]
    return events > 0, at_risk


def partial_likelihood(z, b, weights, ties):
    """The negative log partial likelihood and its gradient, one event at a time."""
    events, table = risk_sets(b)
    value, gradient = -(weights * events) @ z, -weights * events * WIDE(1)
    left_over = events & (weights > 0)
    while left_over.any():
        row = left_over.argmax()
        at_risk = table[row] & (weights > 0)
        tied, top = at_risk & table[:, row] & events, z[at_risk].max()
        left_over &= ~tied
        risks = at_risk * weights * np.exp(np.where(at_risk, z - top, 0))
        for gone in np.arange(tied.sum()) / WIDE(tied.sum()) * (ties == "efron"):
            left = risks * (1 - gone * tied)
            value += weights[tied].mean() * (np.log(left.sum()) + top)
            gradient += weights[tied].mean() * left / left.sum()
    return value, gradient


class Survival(Spec):
    @property
    def events(self):
        return self.b[:, min(self.b.shape[1] - 1, 2)]

    def at(self, z):
        given, w = np.ones(len(z)) if self.weights is None else self.weights, self.row_weights
        value, gradient = partial_likelihood(z, self.b, given.astype(WIDE), self.parameter)
        return value / given.sum() + 0 * w, gradient / np.where(given > 0, given, np.inf)

    def rounding(self, z, blur, slopes):
        return 2 * blur.max() * (slopes + self.events) + 4 * np.finfo(float).eps * self.events

    def error(self, x, c, tol, eps=2.3e-16):
        """A shift of the columns changes nothing, so it may not excuse a wrong x."""
        means = self.row_weights @ self.A / self.row_weights.sum()
        blur = 1 + np.max(
            abs(means) / (self.A.std(axis=0) + 4 * np.sqrt(eps) * abs(means) + 1e-300)
        )
        centred = Spec.error(replace(self, A=self.A - means), x, c, tol, eps * blur)
        return max(Spec.error(self, x, c, tol, eps), centred)


@dataclass
class _Flat(Spec):
    """A row for each row and output, and a coordinate for each column and output."""

    outputs: int = 1
    centre: np.ndarray | float = 0.0

    def at(self, z):
        if self.loss != "Multinomial":
            return super().at(z)
        z, hot = z.reshape(-1, self.outputs), self.b.reshape(-1, self.outputs)
        z = z - z.max(axis=1, keepdims=True)
        logs = z - np.logaddexp.reduce(z, axis=1, keepdims=True)
        wrong = np.exp(logs) * (1 - hot)
        return (-hot * logs).ravel(), (wrong - hot * wrong.sum(axis=1, keepdims=True)).ravel()

    def rounding(self, z, blur, slopes):
        if self.loss != "Multinomial":
            return super().rounding(z, blur, slopes)
        return 2 * blur.reshape(-1, self.outputs).max(axis=1).repeat(self.outputs) * abs(slopes)

    def null_intercept(self):
        return self.centre


class Outputs(Spec):
    @property
    def shape(self):
        return self.A.shape[1], int(self.b.max()) + 1 if self.b.ndim == 1 else self.b.shape[1]

    def _settings(self):
        (n, outputs), name = self.shape, self.penalty
        if name in ("RowL2", "RowElasticNet"):
            return name.replace("Row", "Group"), self.settings | {"groups": outputs}
        settings = {k: np.repeat(v, outputs) if np.ndim(v) else v for k, v in self.settings.items()}
        if "groups" in settings:
            labels = np.empty(n, int)
            for label, group in enumerate(self.groups()):
                labels[group] = label
            settings["groups"] = (outputs * labels[:, None] + np.arange(outputs)).ravel()
        return name, settings

    def flat(self, c=0.0):
        (m, _), outputs = self.A.shape, self.shape[1]
        b = self.b if self.b.ndim == 2 else np.eye(outputs)[self.b.astype(int)]
        offset = self.offset[:, None] if np.ndim(self.offset) == 1 else self.offset
        given = {f.name: getattr(self, f.name) for f in fields(Spec)}
        nulls = [Spec(**given | {"b": column}).null_intercept() for column in b.T]
        given["penalty"], given["settings"] = self._settings()
        given |= {
            "A": np.kron(self.A, np.eye(outputs)),
            "b": b.ravel(),
            "weights": self.row_weights.repeat(outputs),
            "offset": (np.zeros((m, outputs), WIDE) + offset + c).ravel(),
        }
        centre = np.tile(np.array(nulls) - c, m)
        return _Flat(
            **given | {"intercept": False, "reduction": "sum"}, outputs=outputs, centre=centre
        )

    def gradient(self, x, c=0.0):
        return self.flat(c).gradient(np.ravel(x))[0].reshape(self.shape), None

    def objective(self, x, c=0.0):
        return self.flat(c).objective(np.ravel(x))

    def error(self, x, c, tol, eps=2.3e-16):
        worst = self.flat(c).error(np.ravel(x), 0.0, tol, eps)
        if not self.intercept:
            return worst
        # The intercepts are the free coefficients of a column of ones, beside centred columns.
        means = self.row_weights @ self.A / self.row_weights.sum()
        spreads = self.A.std(axis=0) + 4 * np.sqrt(eps) * abs(means) + 1e-300
        centred = replace(self, A=self.A - means).flat(c + means @ x)
        worst = max(
            worst, centred.error(np.ravel(x), 0.0, tol, eps * (1 + max(abs(means) / spreads)))
        )
        fitted = (self.A.astype(WIDE) @ x).ravel()
        ones = replace(
            self, A=np.ones((len(self.A), 1)), penalty=None, settings={}, ridge=0.0
        ).flat()
        terms = abs(ones.offset) + (abs(self.A) @ abs(x)).ravel()
        # Its null model is the whole problem's: that of x = 0.
        ones = replace(ones, offset=ones.offset + fitted, centre=ones.centre - fitted)
        return max(worst, ones.error(c, 0.0, tol, eps, terms))
