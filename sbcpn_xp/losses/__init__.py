"""Losses of a prediction ``z`` against a target ``b``, with ``r = z - b``.

All but ``Multinomial`` and ``Cox`` are elementwise.
"""

from .._public import publish as _publish
from ._base import Loss
from ._binomial import Binomial
from ._convex import Logistic, Quantile, Squared, SquaredHinge
from ._cox import Cox
from ._log_link import Gamma, Poisson, Tweedie
from ._multinomial import Multinomial
from ._negative_binomial import NegativeBinomial
from ._robust import Biweight, GemanMcClure, Huber, StudentT, Tukey

__all__ = [
    "Binomial",
    "Biweight",
    "Cox",
    "Gamma",
    "GemanMcClure",
    "Huber",
    "Logistic",
    "Loss",
    "Multinomial",
    "NegativeBinomial",
    "Poisson",
    "Quantile",
    "Squared",
    "SquaredHinge",
    "StudentT",
    "Tukey",
    "Tweedie",
]
_publish(globals())
