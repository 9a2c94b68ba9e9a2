"""scikit-learn estimators. They minimise ``mean(loss) + alpha * penalty``, as ``Lasso`` does."""

from .. import _checks
from .._public import publish as _publish

_checks.optional_package("sklearn", "sklearn", "sbcpn_xp.estimators")

from ._classifier import SparseClassifier, SparseClassifierCV  # noqa: E402
from ._cox import SparseCox, SparseCoxCV  # noqa: E402
from ._regressor import SparseRegressor, SparseRegressorCV  # noqa: E402
from ._stability import StabilitySelector  # noqa: E402
from ._wald_table import CoefTable  # noqa: E402

__all__ = [
    "CoefTable",
    "SparseClassifier",
    "SparseClassifierCV",
    "SparseCox",
    "SparseCoxCV",
    "SparseRegressor",
    "SparseRegressorCV",
    "StabilitySelector",
]
_publish(globals())
