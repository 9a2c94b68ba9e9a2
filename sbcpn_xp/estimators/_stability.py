"""Stability selection (Meinshausen and Bühlmann), on Shah and Samworth's complementary pairs.

Each half of the rows follows its path until more than ``q`` columns would be in, and picks the
nonzeros there. Of ``p`` columns, those that a share ``t > 1/2`` of the halves pick are selected.
Then at most ``q^2 / (p (2 t - 1))`` false ones are expected, if the false columns are exchangeable
and a fit picks no worse than chance.
"""

from __future__ import annotations

import math
import textwrap
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special
from sklearn import get_config
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.validation import check_is_fitted, validate_data

from .. import _checks
from .._backend import HostArray, HostBackend, is_dask
from .._solver.result import ConvergenceWarning
from ..penalties import GroupL2, Penalty
from . import _frames, _placed, _strata
from ._base import SparseEstimator
from ._choice_checks import PASS_GROUPS, SEVERAL_ROWS
from ._halves import complementary_pairs, picks
from ._messages import counted, warn
from ._penalty import penalty_of, with_weights
from ._row_checks import paired_with
from ._twin import twin_task
from ._unit_checks import picked_for_units

# A summary shows the selected columns and this many others.
_RUNNERS_UP = 10


class StabilitySelector(SelectorMixin, MetaEstimatorMixin, BaseEstimator):  # type: ignore[misc]
    """Selects the columns that most halves of the rows pick, with a bound on the false ones.

    Args:
        estimator: One of this package's, with a sparse penalty. Its ``alpha`` plays no part.
        false_picks: The most false columns to expect. More lets each half pick more.
        threshold: The share of the halves that must pick a column: above 0.5, and at most 1.
        n_pairs: How often the rows are split in two.
        random_state: The seed of the splits.

    Attributes:
        frequencies_: For each column of ``X``, the share of the halves that picked it. A category
            counts once, and so does a group of the group lasso. A column with no penalty has 1.
        bound_: At most this many of the selected columns are expected to be false.
    """

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": True}

    def __init__(
        self,
        estimator: Any,
        *,
        false_picks: float = 1.0,
        threshold: float = 0.75,
        n_pairs: int = 50,
        random_state: Any = 0,
    ) -> None:
        self.estimator = estimator
        self.false_picks = false_picks
        self.threshold = threshold
        self.n_pairs = n_pairs
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags, own = super().__sklearn_tags__(), get_tags(self.estimator)
        tags.input_tags.sparse = own.input_tags.sparse
        tags.input_tags.allow_nan = own.input_tags.allow_nan
        tags.target_tags.required = True
        tags.target_tags.positive_only = own.target_tags.positive_only
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def get_metadata_routing(self) -> Any:
        mapping = MethodMapping().add(caller="fit", callee="fit")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(estimator=self.estimator, method_mapping=mapping)

    def fit(self, X: Any, y: Any, *, groups: Any = None, **fit_params: Any) -> Self:
        """``groups`` labels rows that a half keeps together, such as a subject's.

        ``fit_params`` are the estimator's: ``sample_weight``, ``offset`` and ``strata``.
        """
        if not isinstance(self.estimator, SparseEstimator):
            raise TypeError(
                "estimator must be a SparseRegressor, a SparseClassifier or a SparseCox, not "
                f"{self.estimator!r}. Put any other steps before the selector, in a pipeline."
            )
        false_picks = _checks.number("false_picks", self.false_picks, above=0)
        threshold = _checks.number("threshold", self.threshold, above=0.5, at_most=1)
        pairs = _checks.integer("n_pairs", self.n_pairs)
        if get_config()["enable_metadata_routing"]:
            fit_params = dict(process_routing(self, "fit", **fit_params).estimator.fit)
        X, y, groups, *others = paired_with(X, y=y, groups=groups, **fit_params)
        data = {"X": X, "y": y, **dict(zip(fit_params, others, strict=True))}
        model, task = twin_task(clone(self.estimator), data)
        penalty = penalty_of(model, 1.0, 1.0, np.ravel(model.l1_ratio)[0].item(), task.factors)
        units, is_free = _units(penalty, model._sources)

        competing = task.column_scales * (units >= 0)
        if model._may_have_units and (
            text := picked_for_units(competing, model._sources, model._column_labels)
        ):
            warn(text)

        if groups is None and len(model._continued_rows(y)):
            warn(f"{SEVERAL_ROWS} Halves that part them void bound_. {PASS_GROUPS}")

        count = int(units.max()) + 1
        allowed = math.sqrt(false_picks * count * (2 * threshold - 1))
        most = min(max(math.floor(allowed + 1e-9), 1), count)
        if model.standardize and hasattr(penalty, "_strengths"):
            penalty = _with_equal_chances(penalty, units, most)
        labels = model._strata(np.asarray(_placed.on_host(y)))
        together = (
            None if groups is None else _strata.numbered(groups, task.data.shape[0], "groups")[1]
        )
        rng = np.random.default_rng(_seed(self.random_state))
        halves = complementary_pairs(task.row_weights > 0, labels, together, pairs, rng)
        picked, failures = picks(task, penalty, halves, units, most, model.tol, model.max_iter)
        if failures:
            text = f"{counted(failures, 'solve')} on the halves did not converge."
            warn(f"{text} Raise the estimator's max_iter.", ConvergenceWarning)

        by_coefficient = np.where(units < 0, is_free, (picked / len(halves))[units])
        self.frequencies_ = np.zeros(model.n_features_in_)
        np.maximum.at(self.frequencies_, model._sources, by_coefficient)
        self.bound_ = most**2 / (count * (2 * threshold - 1))
        self.n_features_in_ = model.n_features_in_
        self.__dict__.pop("feature_names_in_", None)
        if hasattr(model, "feature_names_in_"):
            self.feature_names_in_ = model.feature_names_in_
        self._labels, self._threshold, self._halves = model._column_labels, threshold, len(halves)
        self._most, self._count = most, count
        # Whether the columns that are often picked take most of each half's room.
        self._is_crowded = picked[2 * picked >= len(halves)].sum() >= 0.75 * most * len(halves)
        if self.bound_ > false_picks * (1 + 1e-9):
            warn(
                f"With {counted(count, 'column')}, even one pick for each half gives a bound of "
                f"{self.bound_:.3g} false ones, above false_picks. Raise the threshold."
            )
        return self

    def _get_support_mask(self) -> HostArray:
        check_is_fitted(self)
        mask: HostArray = self.frequencies_ >= self._threshold - 1e-12
        return mask

    def transform(self, X: Any) -> Any:
        """The selected columns. A frame stays a frame, and data elsewhere stays where it is."""
        frame, columns = _frames.as_frame(X), self.get_support(indices=True)
        if frame is None and not (is_dask(X) or _placed.is_on_gpu(X)):
            return super().transform(X)
        validate_data(self, X, skip_check_array=True, reset=False)
        if not len(columns):
            warn("No column was selected. summary() shows how near the best ones came.")
        if hasattr(X, "iloc"):
            return X.iloc[:, columns]
        if frame is not None:
            return frame[:, columns.tolist()].to_native()
        return (X.tocsc() if hasattr(X, "tocsc") else X)[:, columns]

    def _leaders(self) -> HostArray:
        """The selected columns and the next best, in descending order of frequency."""
        count = int(self.get_support().sum()) + _RUNNERS_UP
        count = min(count, max(int(np.count_nonzero(self.frequencies_)), 1))
        return np.argsort(-self.frequencies_, kind="stable")[:count]

    def summary(self) -> str:
        """What was selected, the bound, and the highest frequencies."""
        selected, leaders = self.get_support(), self._leaders()
        opening = (
            f"Selected {selected.sum()} of {counted(len(selected), 'column')}; at most "
            f"{self.bound_:.3g} are expected to be false. Each of {self._halves} halves of the "
            f"rows picked at most {self._most}, and a column needs a frequency of "
            f"{self._threshold:g}."
        )
        width = max(len("column"), *(len(self._labels[j]) for j in leaders))
        lines = [textwrap.fill(opening, 100), f"{'column':{width}}  frequency"]
        lines += [
            f"{self._labels[j]:{width}}  {self.frequencies_[j]:9.2f}"
            + "  selected" * bool(selected[j])
            for j in leaders
        ]
        if others := len(selected) - len(leaders):
            highest = np.delete(self.frequencies_, leaders).max()
            lines.append(f"and {others} more, at {highest:.2f}" + " or less" * bool(highest))
        advice = ""
        if not selected.any():
            advice = (
                "No column is stable. That is common with few rows, or with correlated columns "
                "that share their picks, and does not show that none matters."
            )
        elif self._is_crowded and self._most < self._count:
            advice = (
                "The leaders fill the halves' picks. A larger false_picks may find more columns."
            )
        return "\n".join([*lines, textwrap.fill(advice, 100)]).rstrip()


def _seed(random_state: Any) -> Any:
    if isinstance(random_state, np.random.RandomState):
        return random_state.randint(2**31)
    if random_state is None or isinstance(random_state, np.random.Generator):
        return random_state
    return _checks.integer("random_state", random_state, 0)


def _units(penalty: Penalty, sources: HostArray) -> tuple[HostArray, HostArray]:
    """For each coefficient, the number of the column or group that it counts for, or else -1.

    Those others are never in the model, or always: the second array marks the latter.
    """
    n, host = len(sources), HostBackend()
    term = penalty._term(host, n)

    def zeroes(size: float) -> HostArray:
        up, down = (term.prox(np.full(n, value), np.ones(n)) == 0 for value in (size, -size))
        both: HostArray = up & down
        return both

    with host.running():
        is_free, is_excluded = ~zeroes(1e-100), zeroes(1e100)
    competes = ~is_free & ~is_excluded
    if not competes.any() or not hasattr(penalty, "lam"):
        raise ValueError(
            "The estimator's penalty sets no coefficient to zero, so it picks no columns. Use "
            'penalty="l1", or "elastic_net", "group_l2", "sparse_group", "row_l2", "mcp" or "scad".'
        )
    labels = sources
    if isinstance(penalty, GroupL2):
        firsts = np.unique(sources, return_index=True)[1]
        labels = penalty._labels(n)[0][firsts][sources]
    units = np.full(n, -1)
    units[competes] = np.unique(labels[competes], return_inverse=True)[1]
    return units, is_free


def _with_equal_chances(penalty: Penalty, units: HostArray, most: int) -> Penalty:
    """The penalty, weighted so that a false unit's size does not help it in, as the bound assumes.

    Standardised columns with no effect have Gaussian gradients. A category joins with the largest
    of its levels', and a group with their norm. A unit's weight is the quantile of that figure
    which it passes as often as a half has room for.
    """
    sizes = np.bincount(units[units >= 0])
    if sizes.min() == sizes.max():
        return penalty
    chance = min(most / len(sizes), 0.5)
    if isinstance(penalty, GroupL2):
        quantiles = np.sqrt(special.chdtri(sizes, chance))
    else:  # Two levels mirror each other.
        quantiles = -special.ndtri(chance / 2 / np.where(sizes == 2, 1, sizes))
    return with_weights(penalty, np.where(units >= 0, quantiles[units] / quantiles.min(), 1.0))
