"""Weights on the penalties, bounds beside them, and offsets."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse

from sbcpn_xp import (
    LinearModel,
    Method,
    Problem,
    lambda_max,
    losses,
    penalties,
    sampling,
    solve,
    subsolvers,
)

from . import problems


@pytest.mark.parametrize(
    "subsolver",
    [subsolvers.Auto(), subsolvers.SSN(), subsolvers.FISTA()],
    ids=["auto", "ssn", "fista"],
)
@pytest.mark.parametrize("penalty", problems.WEIGHTED)
def test_solves_are_optimal(place, penalty, subsolver):
    spec = problems.make(
        penalty=penalty, m=120, n=40, intercept=True, offset=np.cos(np.arange(120))
    )
    result = solve(
        problems.build(spec, place.dense),
        Method(sampling.WorkingSet(min_size=4), subsolver=subsolver),
    )
    problems.assert_optimal(spec, result, x=place.host(result.x))


@pytest.mark.parametrize("penalty", [k for k in problems.WEIGHTED if k != "weighted_ridge"])
def test_lambda_max_is_where_the_first_penalised_coordinate_moves(penalty):
    spec = problems.make(penalty=penalty, m=120, n=40, intercept=True)
    top, settings = lambda_max(problems.build(spec)), spec.settings
    origin = np.clip(0, settings.get("lower", 0), settings.get("upper", 0))
    held = (settings["weights"] > 0) | (spec.penalty == "SparseGroup")
    for factor, moves in ((1.001, False), (0.99, True)):
        x = solve(
            problems.build(replace(spec, settings=settings | {"lam": factor * top})), tol=1e-9
        ).x
        assert (x != origin)[held].any() == moves


def test_penalties_with_arrays_compare_and_hash_by_value():
    assert len({penalties.MCP(1, weights=[1, 2]), penalties.MCP(1, weights=[1.0, 2.0])}) == 1
    assert (
        penalties.ElasticNet(1, 0.5)
        == penalties.ElasticNet(1, 0.5)
        != penalties.ElasticNet(1, 0.5, [1])
    )
    assert penalties.MCP(1, 3.7) != penalties.SCAD(1, 3.7)


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda: penalties.L1(1, lower=2, upper=1), "box is empty"),
        (lambda: penalties.L1(1, positive=True, upper=-1), "box is empty"),
        (lambda: penalties.SCAD(1, weights=[-1]), "no negative"),
        (
            lambda: Problem(
                problems.build(problems.make()).smooth, penalties.ElasticNet(1, 0.5, upper=[1, 2])
            ),
            "upper has 2",
        ),
        (lambda: LinearModel(np.eye(2), [1, 2], losses.Squared(), offset=[1]), "offset has shape"),
        (
            lambda: LinearModel(np.eye(2), [1, 2], losses.Squared(), offset=[1, np.inf]),
            "offset holds NaN",
        ),
    ],
)
def test_bad_input(make, text):
    with pytest.raises(ValueError, match=text):
        make()


@pytest.mark.parametrize("loss", problems.LOSSES)
def test_offsets_with_every_loss_on_blocks_of_few_rows_and_in_pickles(loss):
    spec = problems.make(loss, m=300, n=10, density=0.03, offset=np.sin(np.arange(300)) / 2)
    problem = pickle.loads(pickle.dumps(problems.build(spec, problems.STORES["sparse"])))
    problems.assert_optimal(spec, solve(problem, Method(sampling.Cyclic(2))))


def test_the_intercept_takes_up_a_vast_offset():
    spec = problems.make("Poisson", intercept=True)
    plain, shifted = (
        solve(problems.build(replace(spec, offset=np.full(60, c))), tol=1e-9) for c in (0.0, 900.0)
    )
    np.testing.assert_allclose(
        [*shifted.x, shifted.intercept + 900], [*plain.x, plain.intercept], atol=1e-7
    )


def test_a_bound_off_zero_is_no_kink_that_holds():
    """Among so many coordinates, the test looks only at those that seem to pull."""
    b = np.r_[0.6, np.zeros(2999)]
    model = LinearModel(scipy.sparse.eye_array(3000), b, losses.Squared(), reduction="sum")
    x = solve(Problem(model, penalties.L1(0.4, upper=0.5)), x0=b).x
    np.testing.assert_allclose(x[:2], [0.2, 0])
