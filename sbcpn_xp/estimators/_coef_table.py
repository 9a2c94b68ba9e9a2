"""An estimator's ``coef_table``: which fits have standard errors, and which kind they get."""

from __future__ import annotations

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .. import _checks
from .._backend import HostArray, HostBackend
from .._solver import setup
from .._solver.driver import solve_silently
from .._solver.messages import with_names
from ..penalties import Penalty
from . import _strata
from ._covariance import Information
from ._links import ratio_name
from ._messages import counted, listed, warn
from ._penalty import penalty_of
from ._row_checks import paired_with
from ._survival_times import times_and_events
from ._task import Task
from ._twin import twin_task
from ._wald_table import CoefTable, wald_table

# In standard errors, how far the coefficients may lie from the minimiser for the data passed.
_FARTHEST = 0.1
# With fewer clusters, their sandwich is known to be too small.
_FEW_CLUSTERS = 20
_ON_OTHER_ROWS = (
    "For standard errors, fit columns that were chosen beforehand, or on other rows, with alpha=0. "
    "To learn which columns can be trusted, use StabilitySelector."
)


class _Errors(NamedTuple):
    variances: HostArray
    # The estimates that one or two rows or clusters decide, whose variances are the model's.
    is_lone: HostArray
    kind: str
    # Those of the t tests.
    degrees: int
    notes: tuple[str, ...] = ()


def coef_table(
    estimator: Any,
    data: dict[str, Any],
    cov: str,
    clusters: Any,
    level: float,
) -> CoefTable:
    """``data`` has the arguments of ``fit``."""
    check_is_fitted(estimator)
    level = _checks.number("level", level, above=0, below=1)
    _check_request(estimator, cov, clusters)
    *values, clusters = paired_with(**data, clusters=clusters)
    task, penalty = _training_task(estimator, dict(zip(data, values, strict=True)))
    x, c = np.ravel(estimator.coef_).astype(float), float(np.ravel(estimator.intercept_)[0])
    candidates, baselines = _contrasts(estimator, task)
    names = estimator.coef_names_
    if text := task.loss._inconsistency(task.backend.asarray(task.b(0)), for_inference=True):
        warnings.warn(text, stacklevel=3)

    with task.backend.running():
        information = _information(task, penalty, x, c)
        kept = information.independent(candidates, task.scales)
        if not (len(kept) or task.intercept):
            raise ValueError(
                "The fit has nothing to estimate: it has no intercept, and no column varies, at "
                "least within strata. Fit columns that do."
            )
        is_counted = information.backend.to_host(information.samples.weight_vector) > 0
        rows = int(np.count_nonzero(is_counted))
        degrees = rows - len(kept) - task.intercept
        if degrees <= 0:
            raise ValueError(
                f"The fit has as many coefficients as its {rows} rows, so its residuals say "
                f"nothing of the noise. {_ON_OTHER_ROWS}"
            )
        dispersion = information.dispersion(degrees)
        estimates = information.on_columns(x, c, kept)
        aliased = names[np.setdiff1d(candidates, kept)].tolist()
        if aliased:
            lost = x - np.bincount(kept, estimates[task.intercept :], len(x))
            _check_aliasing(information.distance(lost, dispersion), aliased)
        _check_minimiser(information, kept, dispersion)

        if clusters is not None:
            errors = _clustered(information, kept, dispersion, degrees, clusters, is_counted)
        else:
            errors = _unclustered(information, kept, dispersion, degrees, cov)

    notes = list(errors.notes)
    has_starts = task.loss.coupling and times_and_events(data["y"]).shape[1] == 3
    if has_starts and cov == "robust" and clusters is None:
        notes.append("Rows count as independent. If a subject has several, pass clusters=.")
    is_normal = task.loss.unit_dispersion and clusters is None
    places = np.append([True] * task.intercept, np.isin(candidates, kept)).astype(bool)
    labels = [*["(intercept)"] * task.intercept, *names[candidates]]
    t_degrees = None if is_normal else errors.degrees
    table = wald_table(labels, places, estimates, errors.variances, t_degrees, level)
    if lone := table["name"][places][errors.is_lone].tolist():
        unit = "row" if clusters is None else "cluster"
        notes.append(
            f"One or two {unit}s decide the estimates of {listed(lone, 30)}, which the sandwich "
            "cannot measure. Their errors are model-based."
        )
    if baselines:
        notes.insert(0, f"Baselines: {listed(names[baselines].tolist(), 30)}.")
    constant = "constant" if data.get("strata") is None else "constant within the strata"
    if aliased:
        notes.append(
            f"Aliased: {listed(aliased, 30)}. The columns before them span them, or they are "
            f"{constant}, so they have no estimate of their own, and the others take their part."
        )
        warn(notes[-1])
    tests = "z tests" if is_normal else f"t tests on {t_degrees} degrees of freedom"
    table._title, table._notes = f"{counted(rows, 'row')}; {errors.kind}; {tests}", tuple(notes)
    table._level, table._ratio, table._has_intercept = level, ratio_name(task.loss), task.intercept
    return table


def _clustered(
    information: Information,
    kept: HostArray,
    dispersion: float,
    degrees: int,
    clusters: Any,
    is_counted: HostArray,
) -> _Errors:
    loss, (numbers, count) = information.loss, _cluster_numbers(clusters, is_counted)
    # R's defaults: coxph corrects nothing, and vcovCL more for lm than for glm.
    factor = 1.0 if loss.coupling else count / (count - 1)
    factor *= (int(np.count_nonzero(is_counted)) - 1) / degrees if loss.is_quadratic else 1.0
    variances, is_lone = information.sandwich_variances(kept, numbers, dispersion)
    variances = variances * np.where(is_lone, 1.0, factor)
    return _Errors(variances, is_lone, f"sandwich errors for {count} clusters", count - 1)


def _unclustered(
    information: Information, kept: HostArray, dispersion: float, degrees: int, cov: str
) -> _Errors:
    loss, none_lone = information.loss, np.zeros(len(kept) + information.intercept, bool)
    if cov == "model":
        kind = "model-based errors"
        kind += "" if loss.unit_dispersion else f", dispersion {dispersion:.6g}"
        return _Errors(information.model_variances(kept, dispersion), none_lone, kind, degrees)
    if loss.coupling:
        variances, is_lone = information.sandwich_variances(kept, None, dispersion)
        return _Errors(variances, is_lone, "sandwich errors by score residuals", degrees)
    variances, exact = information.hc3_variances(kept, dispersion)
    note = (
        f"The fit passes through {counted(exact, 'row')}, such as a level's only one. "
        "The model's variance stands in for those residuals."
    )
    return _Errors(variances, none_lone, "sandwich errors (HC3)", degrees, (note,) if exact else ())


def _check_request(estimator: Any, cov: object, clusters: Any) -> None:
    if not (isinstance(cov, str) and cov in ("robust", "model")):
        raise ValueError(f'cov must be "robust" or "model", not {cov!r}.')
    if cov == "model" and clusters is not None:
        raise ValueError('cov="model" takes the rows as independent. With clusters, leave cov out.')
    if estimator.loss == "quantile" or getattr(estimator.loss, "_smooths_a_kink", False):
        raise ValueError(
            "coef_table does not serve the quantile loss, whose standard errors depend on the "
            "noise's density at the quantile. Bootstrap the fit, or use statsmodels' QuantReg."
        )
    if len(np.atleast_2d(estimator.coef_)) > 1:
        raise ValueError(
            "coef_table needs a fit with one output. Fit each output alone, or two classes at a "
            'time with loss="logistic".'
        )
    if cov == "model" and getattr(estimator, "class_weight", None) is not None:
        warn('cov="model" takes class_weight for counts of rows, which it is not. Leave cov out.')


def _training_task(estimator: Any, data: dict[str, Any]) -> tuple[Task, Penalty]:
    """That of ``fit``, in the data's units, if the fit was one that has standard errors."""
    alpha = getattr(estimator, "alpha_", getattr(estimator, "alpha", None))
    ratio = getattr(estimator, "l1_ratio_", estimator.l1_ratio)
    ones = np.ones(len(estimator.coef_names_))
    penalty = penalty_of(estimator, alpha, 1.0, ratio, ones)
    _check_no_penalty(penalty, len(ones))
    settings: dict[str, Any] = {"standardize": False}
    if getattr(estimator, "dispersion_", None) is not None:
        settings["dispersion"] = estimator.dispersion_
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # fit has given them.
        twin, task = twin_task(estimator, data, **settings)
    if difference := _difference(estimator, twin, task):
        raise ValueError(f"coef_table needs the data of fit, but {difference}.")
    if not estimator.converged_:
        options = setup.checked_options(None, estimator._tolerance(task), None, None, None, 0, None)
        result = solve_silently(task.problem(penalty), options)
        if result.status == "unbounded":
            raise ValueError(
                "The data is separated, so some estimates are infinite, and have no standard "
                "errors. Drop the columns or merge the levels that separate, and fit again. "
                + with_names(result.message, estimator.coef_names_)
            )
        raise ValueError("The fit did not converge. Fit again with a larger max_iter or tol.")
    return task, penalty


def _difference(estimator: Any, twin: Any, task: Task) -> str | None:
    """What plainly differs from the data of ``fit``. Older pickles know less of that."""
    rows, weight = estimator._training_rows, estimator._training_weight
    if len(task.targets) > 1 or twin.coef_names_.tolist() != estimator.coef_names_.tolist():
        return "these columns or levels differ from those"
    if rows not in (None, task.data.shape[0]):
        return f"fit had {rows} rows, and this has {task.data.shape[0]}"
    if weight is not None and not math.isclose(weight, task.total_weight, rel_tol=1e-6):
        return (
            f"its weights summed to {weight:.6g}, and these sum to {task.total_weight:.6g}. Pass "
            "the sample_weight that fit had"
        )
    if estimator._had_offset and task.offset is None:
        return "fit had an offset. Pass offset= here too"
    if getattr(estimator, "_labels", None) is not None and twin._labels is None:
        return "fit had strata. Pass strata= here too"
    return None


def _check_no_penalty(penalty: Penalty, n: int) -> None:
    """No penalty and no bound is there if the prox moves no point, however small or large."""
    term = penalty._term(host := HostBackend(), n)
    points = (np.full(n, value) for value in (1e-100, -1e-100, 1e100, -1e100))
    with host.running():
        if all((term.prox(v, np.ones(n)) == v).all() for v in points):
            return
    is_box = not hasattr(penalty, "lam") and hasattr(penalty, "lower")
    if is_box or getattr(penalty, "lam", None) == 0:
        raise ValueError(
            "The fit has a bound on its coefficients, and an estimate near a bound is not "
            "Gaussian, so Wald intervals would be wrong. Fit without the bound, or bootstrap."
        )
    raise ValueError(
        "The fit has a penalty, which shrinks the estimates and picks columns by the same data, so "
        f"standard errors and p-values would be wrong. {_ON_OTHER_ROWS}"
    )


def _contrasts(estimator: Any, task: Task) -> tuple[HostArray, list[int]]:
    """The coefficients that get a row, in its order; and those of the baseline levels."""
    encoding, sources = estimator._encoding, estimator._sources
    order, baselines = np.arange(len(sources)), []
    # As in R, the first category of a model without an intercept keeps all its levels.
    has_constant = task.ignores_shifts
    for column, levels in enumerate(encoding.levels or ()):
        if levels is None:
            continue
        own, ranked = np.flatnonzero(sources == column), np.array(encoding.level_order(column))
        order[own] = own[ranked]
        if has_constant:
            occurs = encoding.frequencies.get(column, np.ones(len(own)))[ranked] > 0
            baselines.append(int(own[ranked][occurs.argmax()]))
        has_constant = True
    return order[~np.isin(order, baselines)], baselines


def _information(task: Task, penalty: Penalty, x: HostArray, c: float) -> Information:
    # An inverse loses too many digits in single precision.
    backend, model = task.backend.with_precision("float64"), task.problem(penalty).smooth
    matrix, samples, _ = model._parts(backend)  # type: ignore[union-attr]
    z = samples.shifted(matrix.matvec(backend.asarray(x))) + c
    return Information(matrix, samples.at(z), task.intercept, task.total_weight)


def _check_aliasing(distance: float, aliased: list[str]) -> None:
    """``distance`` is that between the fit and the table's model, which lacks these columns."""
    if not distance <= _FARTHEST:
        raise ValueError(
            f"The other columns span {listed(aliased)} too nearly for standard errors, yet the fit "
            "uses the difference. Centre columns before you take their powers or products, or "
            "drop these, and fit again."
        )


def _check_minimiser(information: Information, kept: HostArray, dispersion: float) -> None:
    distance = information.newton_decrement(kept, dispersion)
    if not distance <= _FARTHEST:
        raise ValueError(
            f"The coefficients are {distance:.2g} standard errors from the best fit of this data. "
            "Pass the X, y, sample_weight, offset and strata that fit had. If these are the same, "
            "fit again with a smaller tol, in float64."
        )


def _cluster_numbers(clusters: Any, is_counted: HostArray) -> tuple[HostArray, int]:
    numbers = _strata.numbered(clusters, len(is_counted), "clusters")[1]
    count = len(np.unique(numbers[is_counted]))
    if count < 2:
        raise ValueError("clusters has one label. Pass one for each row, with many distinct ones.")
    if count < _FEW_CLUSTERS:
        warn(f"With only {count} clusters, the standard errors are uncertain and often too small.")
    return numbers, count
