"""How an estimator checks and encodes ``X``, in ``fit`` and afterwards."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, check_X_y, validate_data

from .. import _checks
from .._backend import HostArray
from ..operators._host_view import HostView
from ..operators._streamed import StreamedMatrix
from . import _frames, _gaps, _placed
from ._encoding import Encoding, Table
from ._frames import Column
from ._levels import FEWEST_ROWS, IMPUTE, Levels, learn_levels, number_fault, refuse
from ._messages import listed, warn
from ._misreadings import misreadings
from ._row_checks import check_no_gaps, check_no_text, checked_weights, is_plain_vector
from ._task import normalised

FLOATS = [np.float64, np.float32]
# ``encode`` gives a frame with more coefficients than this as a sparse matrix.
_MOST_DENSE = 1000
# float32 cannot certify a smaller ``tol``, so a frame with categories is then fitted in float64.
LEAST_SINGLE_TOLERANCE = 1e-5


class ReadsData(BaseEstimator):  # type: ignore[misc]
    categorical: Any
    missing: str
    tol: float | None

    # That of arrays, and of all data in release 0.1.
    _encoding = Encoding()
    _is_robust = False

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing == "impute"
        return tags

    def __getstate__(self) -> dict[str, Any]:
        # A pickle may name no private class.
        state = dict(super().__getstate__())
        if "_encoding" in state:
            state["_encoding"] = vars(state["_encoding"])
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "_levels" in state:  # Release 0.2 kept only the levels.
            state["_encoding"] = {"levels": state.pop("_levels")}
        if "_encoding" in state:
            state["_encoding"] = Encoding(**state["_encoding"])
        super().__setstate__(state)

    @property
    def _levels(self) -> Levels | None:
        return self._encoding.levels

    @property
    def _sources(self) -> HostArray:
        return self._encoding.sources(self.n_features_in_)

    @property
    def _has_own_groups(self) -> bool:
        return self._encoding.levels is not None or bool(self._encoding.gaps)

    @property
    def _column_names(self) -> list[Any]:
        """As the user knows them: a frame's names, or else the positions."""
        names = getattr(self, "feature_names_in_", self._encoding.names)
        return list(range(self.n_features_in_) if names is None else names)

    @property
    def _column_labels(self) -> list[str]:
        names = self._column_names
        return [f"x{j}" for j in names] if _is_default(names) else [str(name) for name in names]

    @property
    def coef_names_(self) -> HostArray:
        """A name for each coefficient: its column's, or ``column=level`` for a category."""
        return np.array(self._encoding.coefficient_names(self._column_labels), dtype=object)

    def encode(self, X: Any) -> Any:
        """The matrix that ``coef_`` multiplies, with a column for each of ``coef_names_``.

        It is a NumPy array, but in CSR format for sparse ``X``, and for a frame whose categories
        make more than 1,000 columns. Data on a GPU or a cluster stays as it is.
        """
        matrix = self._encoded(X)
        if isinstance(matrix, HostView):
            return matrix.source
        if isinstance(matrix, Table):
            matrix = matrix.sparse()
            if matrix.shape[1] <= _MOST_DENSE:
                return matrix.toarray()
        return scipy.sparse.csr_matrix(matrix) if scipy.sparse.issparse(matrix) else matrix

    def _imputes(self) -> bool:
        if not (isinstance(self.missing, str) and self.missing in ("error", "impute")):
            raise ValueError(f'missing must be "error" or "impute", not {self.missing!r}.')
        return self.missing == "impute"

    def _opened(self, X: Any) -> Any:
        """The ``X`` of ``fit``, where it will be used."""
        return _placed.opened(X, self.categorical is not None, self._is_robust, self._imputes())

    def _reopened(self, X: Any) -> Any:
        """The same after ``fit``."""
        encoding = self._encoding
        return _placed.opened(X, self._has_own_groups, imputes=encoding.fills is not None)

    def _validated(self, X: Any, y: Any, weights: Any, **checks: Any) -> tuple[Any, Any, Any]:
        """The encoded matrix, the targets and the weights. It sets what is learnt of ``X``."""
        y, weights = _placed.on_host(y), _placed.on_host(weights)
        check_no_gaps(y)
        if checks.get("y_numeric"):
            check_no_text(y)
        frame, imputes = _frames.as_frame(X), self._imputes()
        if frame is None and self.categorical is not None:
            raise ValueError("categorical names columns, so X must be a data frame.")
        self._encoding = Encoding(names=None if frame is None else _frames.names_of(frame))
        columns, named = [] if frame is None else Column.all_of(frame), self._named_columns()
        if isinstance(X, HostView):
            validate_data(self, _placed.outline(X), y, skip_check_array=True)
            y = check_X_y(np.zeros((X.shape[0], 1)), y, estimator=self, **checks)[1]
            weights = checked_weights(weights, len(y), X.dtype)
            if imputes and X.is_streamed:  # It has no gaps, but a later X may.
                self._encoding.fills = X.rmatvec(normalised(weights, len(y))).astype(float)
            return X, y, weights
        if frame is None or (self.categorical is None and _frames.is_all_numbers(frame, columns)):
            with naming_the_remedy():
                X, y = validate_data(self, X, y, **_array_checks(imputes), **checks)
        else:
            if y is not None and all(isinstance(name, str) for name in frame.columns):
                # Older versions of scikit-learn do not see a Polars frame's names.
                self.feature_names_in_ = np.array(frame.columns, dtype=object)
                self.n_features_in_ = len(columns)
            else:
                validate_data(self, X, y, skip_check_array=True)
            levels = learn_levels(columns, named, imputes)
            if not is_plain_vector(y, len(frame), np.float64):
                y = check_X_y(np.zeros((len(frame), 1)), y, estimator=self, **checks)[1]
            if any(known is not None for known in levels):
                self._encoding.levels = levels
            else:
                X = np.array([column.numbers for column in columns]).T
        if frame is not None and (text := misreadings(frame, columns, self._levels, named, y)):
            warn(text)
        weights = checked_weights(weights, len(y), np.float64 if self._levels else X.dtype)
        X = self._learnt(X, columns, normalised(weights, len(y)))
        return X, y, None if weights is None else weights.astype(X.dtype, copy=False)

    def _learnt(self, X: Any, columns: list[Column], row_weights: HostArray) -> Any:
        """The training matrix, after learning the levels' frequencies and what fills gaps."""
        encoding = self._encoding
        if encoding.levels is not None:
            encoding.learn(columns, row_weights, self._imputes(), self._is_robust)
            table = encoding.table(columns, is_training=True)
            if isinstance(self.tol, float) and self.tol < LEAST_SINGLE_TOLERANCE:
                table = table._replace(precision="float64")
            matrix = table.matrix()
            encoding.learn_frequencies(matrix, row_weights)
            return matrix
        if not self._imputes():
            return X
        encoding.fills, encoding.gaps = _gaps.fills_and_gaps(X, row_weights, self._is_robust)
        return _gaps.imputed(X, encoding.fills, encoding.gaps)

    def _named_columns(self) -> list[Any]:
        given = self.categorical
        named = [] if given is None else [given] if np.isscalar(given) else list(given)
        if unknown := [name for name in named if name not in (self._encoding.names or [])]:
            raise ValueError(f"categorical names {unknown}, which are not columns of X.")
        return named

    def _encoded(self, X: Any) -> Any:
        """A later ``X`` as an array, a sparse matrix, a ``HostView`` or a ``Table``."""
        check_is_fitted(self)
        encoding, X = self._encoding, self._reopened(X)
        if isinstance(X, HostView) and encoding.levels is None:
            validate_data(self, _placed.outline(X), skip_check_array=True, reset=False)
            if isinstance(X.matrix, StreamedMatrix) and not X.matrix.is_finite():
                raise _checks.not_finite("X", X.backend)
            return X
        frame, imputes = _frames.as_frame(X), encoding.fills is not None
        if frame is None and encoding.levels is not None:
            raise TypeError("X must be a data frame with the columns that it had in fit.")
        if frame is not None:
            frame = self._with_known_columns(frame)
            X = frame.to_native()
            if encoding.levels is not None:
                self._check_columns(X, frame.columns)
                columns = Column.all_of(frame)
                table = encoding.table(columns)
                if imputes:
                    pairs = zip(columns, encoding.levels, strict=True)
                    shares = [0 if known else np.isnan(c.numbers).mean() for c, known in pairs]
                    self._check_new_gaps(np.array(shares), len(frame))
                return table
        if frame is None or _frames.is_all_numbers(frame):
            with naming_the_remedy():
                X = validate_data(self, X, reset=False, **_array_checks(imputes))
        else:
            self._check_columns(X, frame.columns)
            columns = Column.all_of(frame)
            refuse([(column, number_fault(column, imputes)) for column in columns])
            X = np.array([column.numbers for column in columns]).T
        if encoding.fills is None:
            return X
        if not scipy.sparse.issparse(X):
            self._check_new_gaps(np.isnan(X).mean(axis=0), len(X))
        return _gaps.imputed(X, encoding.fills, encoding.gaps)

    def _check_new_gaps(self, gap_shares: HostArray, rows: int) -> None:
        """A column that was complete in ``fit``, and is now mostly empty, was probably lost."""
        lost = np.setdiff1d(np.flatnonzero(gap_shares > 0.5), self._encoding.gaps).astype(int)
        if rows >= FEWEST_ROWS and len(lost):
            names = listed([repr(self._column_labels[j]) for j in lost])
            warn(
                f"{names} had no gaps in fit, but now most rows are imputed. Check how X was made."
            )

    def _with_known_columns(self, frame: Any) -> Any:
        """scikit-learn compares only names that are text, so others are matched here."""
        known, names = self._encoding.names, _frames.names_of(frame)
        if known is None or names == known or hasattr(self, "feature_names_in_"):
            return frame
        if len(names) == len(known) and set(names) == set(known):
            warn(f"The columns are in another order than in fit, {known}. They are taken by name.")
            return frame[:, [names.index(name) for name in known]]
        if len(names) == len(known) and not (_is_default(names) or _is_default(known)):
            warn(f"The columns were {known} in fit, but are {names}. They are taken in order.")
        return frame

    def _check_columns(self, X: Any, names: list[Any]) -> None:
        known = list(getattr(self, "feature_names_in_", ()))
        if names != known:
            validate_data(self, X, skip_check_array=True, reset=False)
            if known and all(isinstance(name, str) for name in names):
                raise ValueError(f"The feature names should match those of fit, in order: {known}.")


def _is_default(names: list[Any]) -> bool:
    return names == list(range(len(names)))


def _array_checks(imputes: bool) -> dict[str, Any]:
    finite = "allow-nan" if imputes else True
    return {"accept_sparse": ["csc", "csr"], "dtype": FLOATS, "ensure_all_finite": finite}


@contextlib.contextmanager
def naming_the_remedy() -> Iterator[None]:
    """scikit-learn's own error for gaps sends the user to other estimators."""
    try:
        yield
    except ValueError as error:
        if "X contains NaN" in str(error):
            raise ValueError(f"X contains NaN. {IMPUTE}.") from None
        if "X holds NaN" in str(error):
            raise ValueError(f"X holds NaN or infinity. {IMPUTE}.") from None
        if "could not convert string to float" in str(error):
            raise ValueError(
                f"X is an array with text ({error}). Pass a data frame, whose text is encoded. In "
                'a pipeline, call set_output(transform="pandas") on the earlier steps.'
            ) from None
        raise
