"""Paths and ten-fold cross-validation against glmnet, whose compiled core is in glmstar."""

from __future__ import annotations

import multiprocessing
import statistics
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold

from sbcpn_xp import LinearModel, Problem, losses, penalties, solve_path
from sbcpn_xp.estimators import SparseClassifierCV, SparseRegressorCV

from . import common, path_cases
from .path_cases import ACCURACY, PathCase

_DEFAULT_THRESH = 1e-7
# glmnet counts at its last time once a run takes longer than this many seconds.
_CAP = 15
_KINDS = {
    "squared": ("GaussNet", losses.Squared()),
    "logistic": ("LogNet", losses.Logistic()),
    "multinomial": ("MultiClassNet", losses.Multinomial()),
    "cox": ("CoxNet", losses.Cox()),
    "multi-task": ("MultiGaussNet", losses.Squared()),
}


def glmnet(case: PathCase, thresh: float, rows: Any = None) -> Any:
    import glmnet
    from glmnet.cox import CoxFamily
    from glmnet.paths.fastnet import FastNetControl

    X, y = (case.X, case.y) if rows is None else (case.X[rows], case.y[rows])
    kind = getattr(glmnet, _KINDS[case.loss][0])
    if case.loss == "cox":
        kind = partial(kind, family=CoxFamily("efron", event_id="time", status_id="event"))
        y = pd.DataFrame(y, columns=["time", "event"])
    y = (y > 0).astype(int) if case.loss == "logistic" else y
    control = FastNetControl(thresh=thresh, fdev=0.0, devmax=1.0, maxit=10**8)
    return kind(lambda_values=case.lams, standardize=False, control=control).fit(X, y)


def ours(case: PathCase) -> Any:
    model = LinearModel(case.X, case.y, _KINDS[case.loss][1], intercept=case.loss != "cox")
    penalty = penalties.RowL2(1.0) if case.loss == "multi-task" else penalties.L1(1.0)
    return solve_path(Problem(model, penalty), case.lams, tol=0.99 * ACCURACY)


def our_violation(case: PathCase) -> float:
    path = ours(case)
    return case.violation(path.coefficients, np.array([r.intercept for r in path.results]))


def _trial(case: PathCase, thresh: float) -> tuple[float, float]:
    fits: list[Any] = []
    seconds = common.seconds(lambda: fits.append(glmnet(case, thresh)))
    return seconds, case.violation(fits[0].coefs_, fits[0].intercepts_)


def _loosest_thresh(case: PathCase) -> tuple[float, list[float]]:
    """The loosest that passes, runs past the cap or is the last to end; and the violations."""
    found: dict[float, float] = {}
    with multiprocessing.get_context("spawn").Pool(1, warnings.simplefilter, ("ignore",)) as pool:
        for thresh in _DEFAULT_THRESH * 10 ** (-np.arange(24) / 2):
            try:
                seconds, found[thresh] = pool.apply_async(_trial, (case, thresh)).get(4 * _CAP)
            except multiprocessing.TimeoutError:
                break
            if found[thresh] <= ACCURACY or seconds > _CAP:
                break
    return min(found, default=_DEFAULT_THRESH), list(found.values())


def _repeats(run: Any) -> int:
    return int(np.clip(2 / (seconds := common.seconds(run)), 1 if seconds > 10 else 3, 15))


def _path_row(name: str, case: PathCase) -> dict[str, Any]:
    if not our_violation(case) <= ACCURACY:
        raise SystemExit(f"Our path on {name} misses the accuracy.")
    thresh, violations = _loosest_thresh(case)
    runs = {
        "sbcpn_xp": partial(ours, case),
        "glmnet": partial(glmnet, case, thresh),
        "at its default": partial(glmnet, case, _DEFAULT_THRESH),
    }
    if violations:
        seconds = common.alternate(runs, _repeats(runs["glmnet"]))
    else:  # It never ended, and counts at the cap.
        seconds = dict.fromkeys(runs, _CAP) | {"sbcpn_xp": common.seconds(runs["sbcpn_xp"])}
    times, violations = {k: 1e3 * v for k, v in seconds.items()}, violations or [np.inf]
    return {
        "data": name + " (capped)" * (violations[-1] > ACCURACY),
        "shape": "{} x {}".format(*case.X.shape),
        "loss": case.loss,
        **{k: round(v, 1) for k, v in times.items()},
        "default's violation": violations[0],
        "lead": times["glmnet"] / times["sbcpn_xp"],
        "over the default": times["at its default"] / times["sbcpn_xp"],
    }


def _cv_row(name: str, case: PathCase) -> dict[str, Any]:
    folds = list(KFold(10, shuffle=True, random_state=0).split(case.X))
    kind = SparseRegressorCV if case.loss == "squared" else SparseClassifierCV
    runs = {
        "sbcpn_xp": lambda: kind(alphas=case.lams, cv=folds).fit(case.X, case.y),
        "glmnet": lambda: [
            glmnet(case, _DEFAULT_THRESH, rows) for rows in (None, *(train for train, _ in folds))
        ],
    }
    times = common.alternate(runs, _repeats(runs["sbcpn_xp"]))
    return {"data": name, **times, "lead": times["glmnet"] / times["sbcpn_xp"]}


def main() -> None:
    parser = common.parser(__doc__, backend=False)
    everything = [*path_cases.NAMES, *path_cases.JOINT_NAMES]
    parser.add_argument("--cases", nargs="+", default=everything, choices=everything)
    parser.add_argument("--only", choices=["paths", "cv", "joint"])
    options = parser.parse_args()
    warnings.filterwarnings("ignore", module="glmnet")
    chosen = {name: path_cases.build(name, options.data) for name in options.cases}
    plain = {name: case for name, case in chosen.items() if name in path_cases.NAMES}
    tables = {
        "paths": (_path_row(*item) for item in plain.items()),
        "cv": (_cv_row(name, case) for name, case in plain.items() if case.is_dense),
        "joint": (_path_row(name, case) for name, case in chosen.items() if name not in plain),
    }
    for title in [options.only] if options.only else tables:
        rows = common.report(f"glmnet-{title}", tables[title], options.out)
        # A capped run says only that the lead is larger, so it enters no mean.
        ended = [row for row in rows if np.isfinite(row.get("default's violation", 0))]
        accurate = [row for row in ended if "(capped)" not in row["data"]]
        for key, counted in ("lead", accurate), ("over the default", ended):
            if leads := [row[key] for row in counted if key in row]:
                mean = statistics.geometric_mean(leads)
                print(f"{key}: mean {mean:.2f} of {len(leads)}, least {min(leads):.2f}")


if __name__ == "__main__":
    main()
