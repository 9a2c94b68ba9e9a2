"""Parts as a user would write them."""

import numpy as np
from array_api_compat import array_namespace

from sbcpn_xp import losses, operators, penalties, sampling, subsolvers


class LogCosh(losses.Loss):
    def value(self, z, b):
        xp = array_namespace(z)
        return xp.logaddexp(z - b, b - z) - 0.6931471805599453

    def derivative(self, z, b):
        return array_namespace(z).tanh(z - b)

    def second_derivative(self, z, b):
        return 1 - self.derivative(z, b) ** 2


class FormulasOnly(losses.Loss):
    """A built-in loss as a user would give it: three formulas on vectors, and no other fact."""

    def __init__(self, loss):
        self.loss = loss

    @property
    def convex(self):
        return self.loss.convex

    def value(self, z, b):
        assert z.ndim == 1 and z.shape == b.shape
        return self.loss.value(z, b)

    def derivative(self, z, b):
        assert z.ndim == 1 and z.shape == b.shape
        return self.loss.derivative(z, b)

    def second_derivative(self, z, b):
        return self.loss.second_derivative(z, b)


class AbsoluteCubed(penalties.Penalty):
    """``lam * sum(|x| + |x|**3 / 3)``."""

    def __init__(self, lam):
        self.lam = lam

    def value(self, x):
        xp = array_namespace(x)
        return self.lam * xp.sum(xp.abs(x) + xp.abs(x) ** 3 / 3)

    def prox(self, v, step):
        xp, t = array_namespace(v), self.lam * step
        over = xp.maximum(xp.abs(v) - t, 0.0)
        return xp.copysign(2 * over / (1 + xp.sqrt(1 + 4 * t * over)), v)


class Doubled(operators.Operator):
    def __init__(self, n, dtype="float64"):
        self.shape, self.dtype = (n, n), dtype

    def matvec(self, x):
        return 2 * x

    def rmatvec(self, u):
        return 2 * u


class EvensThenOdds(sampling.Sampler):
    def blocks(self, context):
        while True:
            yield np.arange(0, context.n_groups, 2)
            yield np.arange(1, context.n_groups, 2)


class OneJacobiStep(subsolvers.Subsolver):
    def solve(self, subproblem):
        step = 1 / (subproblem.size * subproblem.metric)
        return subproblem.prox(subproblem.centre - step * subproblem.gradient, step)
