"""What a cross-validation on the test bed leaves to the host, for every loss that has a name.

Each loss meets one kind of table here, and all of them with ``SBCPN_XP_ALL_JOBS=1``.
"""

import itertools
import os

import numpy as np
import pytest

from sbcpn_xp.estimators import _classifier, _held_out, _regressor, _robust

from .whole_jobs import CLASSIFIERS, LOSSES, REGRESSIONS, TABLES, Work, data, estimator, work

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FLOAT, ROWS, COLUMNS = 8, 1500, 5
# Each kind of table, and whether the device holds it from the start. It never holds a frame.
INPUTS = [(table, False) for table in TABLES] + [(t, True) for t in TABLES if t != "frame"]
JOBS = list(zip(LOSSES, itertools.cycle(INPUTS)))
if os.getenv("SBCPN_XP_ALL_JOBS"):
    JOBS = list(itertools.product(LOSSES, INPUTS))


def job(cupy, loss, table, is_there, copies, alphas):
    """The fit, its work in floats for each row, and a function that fits the same on the host."""
    # A shorter frame would be made dense.
    X, y = data(loss, table, ROWS, COLUMNS, copies * (2 if table == "frame" else 1))
    # With max_features the grid is extended a few values at a time, as a default one is.
    settings = {"cv": 2, "shuffle": False, "alphas": alphas, "min_ratio": 0.1, "max_features": 99}
    fit, there = estimator(loss, backend=None if is_there else "cupy", **settings), X
    if is_there:
        import cupyx.scipy.sparse

        there = cupyx.scipy.sparse.csr_array(X) if table == "sparse" else cupy.asarray(X)
    per_row = Work(*(count / FLOAT / len(y) for count in work(fit, there, y)))
    return fit, per_row, lambda: estimator(loss, **settings).fit(X, y)


def test_every_name_is_counted():
    assert set(REGRESSIONS) == {*_regressor._PLAIN, *_robust.ROBUST, "quantile"}
    assert {name.removesuffix(" labels") for name in CLASSIFIERS} == set(_classifier._LOSSES)


@pytest.mark.parametrize(
    ("loss", "given"), JOBS, ids=lambda v: v if v in LOSSES else f"{v[0]}{v[1]:d}"
)
def test_the_rows_stay_on_the_device(bed_cupy, loss, given):
    small = job(bed_cupy, loss, *given, copies=2, alphas=2)[1]
    fit, large, on_host = job(bed_cupy, loss, *given, copies=4, alphas=6)
    # At both heights, even with the part that does not grow with the rows.
    assert small.downloaded <= 4 and large.downloaded <= 4
    # One vector of the held-out rows for each fold and each further alpha would add 4.
    assert large.on_host < small.on_host + 0.5 and large.uploaded < small.uploaded + 0.5
    expected = on_host()
    np.testing.assert_allclose(fit.alphas_, expected.alphas_, rtol=1e-6)
    np.testing.assert_allclose(fit.cv_losses_, expected.cv_losses_, rtol=2e-3)
    np.testing.assert_allclose(fit.coef_, expected.coef_, atol=1e-4)


def test_planted_arithmetic_on_the_host_is_seen(bed_cupy, monkeypatch):
    scored_losses = _held_out.Fold.scored_losses

    def wasteful(fold, z, problem):
        np.ones((z.shape[0], len(fold.rows))).sum()
        return scored_losses(fold, z, problem)

    monkeypatch.setattr(_held_out.Fold, "scored_losses", wasteful)
    small, large = (job(bed_cupy, "squared", "dense", False, *s)[1] for s in ((2, 2), (4, 6)))
    assert large.on_host > small.on_host + 3
