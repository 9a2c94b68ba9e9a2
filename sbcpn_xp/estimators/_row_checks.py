"""Checks of what an estimator is given for each row: targets, weights, offsets and labels."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from scipy.special import kl_div
from sklearn.utils.validation import check_array

from .. import _checks
from .._backend import Backend, HostArray
from .._pairing import paired
from . import _frames, _placed
from ._messages import counted, listed, warn

# A likelihood-ratio statistic of five standard errors, which chance does not give.
_CLEARLY_WORSE = 25.0
# The range and the ratio that positive logarithms of real exposures hardly reach. Unlike exposures,
# they have no reason to stop just short of zero.
_LOG_RANGE, _LOG_RATIO = 20.0, 100.0


def paired_with(X: Any, **others: Any) -> tuple[Any, ...]:
    """``X`` and the others. Rows pair by position, so it warns if pandas' labels disagree."""
    index = getattr(X, "index", None)
    names = [name for name, v in others.items() if _is_reordered(index, getattr(v, "index", None))]
    if names:
        warn(
            f"X and {listed(names)} have the same row labels in another order, and are paired by "
            f"position. Pass {names[0]}.loc[X.index]; or {names[0]}.to_numpy() if that is right."
        )
    return paired(X, *others.values())


def _is_reordered(index: Any, labels: Any) -> bool:
    if not (hasattr(index, "is_unique") and hasattr(labels, "is_unique")):
        return False
    differs = len(labels) == len(index) and not labels.equals(index)
    return bool(differs and index.is_unique and index.isin(labels).all())


def check_no_gaps(y: Any) -> None:
    if hasattr(y, "isna"):
        is_gap = np.asarray(y.isna())
    elif y is None or scipy.sparse.issparse(y) or (values := np.asarray(y)).dtype.kind not in "fO":
        return
    elif values.dtype.kind == "f":
        is_gap = np.isnan(values)
    else:
        is_gap = (values != values) | np.equal(values, None)  # type: ignore[call-overload]
    if is_gap.ndim and is_gap.any():
        rows = np.unique(is_gap.nonzero()[0]).tolist()
        raise ValueError(
            f"y contains NaN or None in {counted(len(rows), 'row')} (from 0: {listed(rows)}). "
            "Drop those rows from X and y: a missing target cannot be imputed."
        )


def check_no_text(y: Any) -> None:
    if y is None or scipy.sparse.issparse(y) or (values := np.asarray(y)).dtype.kind not in "OU":
        return
    texts = (value for value in values.ravel().tolist() if isinstance(value, str))
    if entry := next((text for text in texts if _frames.number_of(text) is None), None):
        raise ValueError(
            f"y holds text, like {entry!r}. Convert it to numbers, or use SparseClassifier if "
            "these are labels."
        )


def check_row_labels(name: str, labels: Any) -> None:
    if np.isscalar(labels):
        raise ValueError(
            f"{name} is {labels!r}; pass a label for each row. For a column of a frame, pass "
            f"{name}=X[{labels!r}]."
        )


def is_plain_vector(values: Any, rows: int, dtype: Any) -> bool:
    """Whether scikit-learn's check would change nothing. It takes a fifth of a small fit's time."""
    is_array = type(values) is np.ndarray and values.shape == (rows,) and values.dtype == dtype
    return is_array and rows > 0 and bool(np.isfinite(values).all())


def checked_weights(weights: Any, rows: int, dtype: Any) -> HostArray | None:
    if weights is None:
        return None
    weights = np.full(rows, weights) if np.isscalar(weights) else weights
    if not is_plain_vector(weights, rows, dtype):
        weights = check_array(weights, ensure_2d=False, dtype=dtype, input_name="sample_weight")
    checked: HostArray = weights
    if checked.shape != (rows,):
        raise ValueError(f"sample_weight has shape {checked.shape}; pass {rows} values.")
    if (checked < 0).any():
        raise ValueError("Negative values in sample_weight. Pass weights >= 0.")
    if not checked.any():
        raise ValueError("sample_weight is all zero. Give some rows a positive weight.")
    return checked


def checked_offset(offset: Any, rows: int, outputs: int, host: Backend) -> Any:
    """A vector, or a column for each output."""
    offset = _checks.real_array("offset", _placed.on_host(offset))
    if isinstance(offset, np.ndarray) and offset.ndim and np.isneginf(offset).any():
        empty = np.unique(np.isneginf(offset).nonzero()[0]).tolist()
        raise ValueError(
            f"offset is minus infinity, the logarithm of no exposure, in "
            f"{counted(len(empty), 'row')} (from 0: {listed(empty)}). Drop those rows."
        )
    width = outputs if np.shape(offset)[1:] > (1,) and outputs > 1 else None
    return _checks.table("offset", offset, rows, width, "row of X", host)


def unlogged_exposure(y: HostArray, offset: HostArray, weights: HostArray) -> str | None:
    """A warning's text, if under a log link a positive offset fits clearly best as an exposure.

    It compares the Poisson deviances of the means ``c * exp(offset)``, ``c * offset`` and ``c``,
    in units of Pearson's dispersion. The last may win where high risks have short exposures, as
    with times to death. Then the offset's own range decides.
    """
    if not (offset.min() > 0 and y.min() >= 0 and weights @ y > 0):
        return None
    y, offset = y.astype(float), offset.astype(float)
    shapes = offset, np.maximum(np.exp(offset - offset.max()), 1e-300), np.ones(len(y))
    means = [shape * ((weights @ y) / (weights @ shape)) for shape in shapes]
    as_exposure, as_given, without = (2 * weights @ kl_div(y, mean) for mean in means)
    dispersion = weights @ (np.square(y - means[0]) / means[0]) / len(y)
    is_wide = np.ptp(offset) > _LOG_RANGE or offset.max() > _LOG_RATIO * offset.min()
    is_exposure = is_wide or as_exposure < without
    if not (is_exposure and as_given - as_exposure > _CLEARLY_WORSE * dispersion):
        return None
    return (
        "offset adds to the logarithm of the mean, but y follows offset itself far better than "
        "exp(offset). If it is an exposure, pass offset=np.log(exposure)."
    )
