"""Seeded random problems. ``python -m tests.campaign`` runs many more."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sbcpn_xp import ConvergenceWarning, LinearModel, Problem, solve
from sbcpn_xp.losses import Squared
from sbcpn_xp.penalties import SparseGroup
from sbcpn_xp.subsolvers import _auto
from sbcpn_xp.subsolvers._base import Progress

from . import problems
from .random_frames import check_frame
from .random_problems import CHOICES, Recipe, check, check_invariance, check_path, cook
from .regressions import stored

RECIPES = st.builds(
    Recipe, st.integers(0, 10**6), **{k: st.sampled_from(v) for k, v in CHOICES.items()}
)
SEEDED = {"derandomize": True, "deadline": None, "database": None}


@settings(max_examples=200, **SEEDED)
@given(RECIPES)
def test_every_solve_keeps_its_promises(recipe):
    check(recipe)


@settings(max_examples=100, **SEEDED)
@given(RECIPES)
def test_storage_order_and_units_leave_a_convex_minimum(recipe):
    check_invariance(recipe)


# Seeds of the campaign that are hard: a ridge that dwarfs the data, perfect null fits, uneven
# columns within groups, and float32 fits that nearly interpolate.
@pytest.mark.parametrize(
    "seed", [18, 78, 580, 646, 934, 952, 1181, 1317, 101387, 104242, 104772, 107176]
)
def test_hard_seeds(seed):
    assert check(stored(seed))[0].converged


@pytest.mark.parametrize("seed", [202990, 207202, 208518, 214326])
def test_steps_that_cross_a_bend_of_huber_or_the_hinge_do_not_zigzag(seed):
    result = check(stored(seed))[0]
    assert result.converged and result.n_iter < 200


@pytest.mark.parametrize("seed", [13002925, 13010393])
def test_the_gap_holds_where_the_derivatives_underflow(seed):
    result = check(stored(seed))[0]
    assert result.status == "unbounded" and result.gap >= result.objective


@pytest.mark.parametrize("seed", [206624, 209780])
def test_a_count_of_one_is_fitted_to_its_last_digits(seed):
    assert check(stored(seed))[0].converged


@pytest.mark.parametrize("seed", [207257, 213098, 213681])
def test_a_ridge_alone_pulls_where_the_loss_is_flat(seed):
    assert check(stored(seed))[0].converged


@pytest.mark.parametrize("seed", [201597, 201952, 300289, 300961])
def test_large_coefficients_that_cancel_converge_to_their_rounding(seed):
    assert check(stored(seed))[0].converged


def test_nearly_singular_models_are_solved_and_do_not_creep():
    result = check(stored(216048))[0]
    assert result.status == "unbounded" and result.residual < 1e-10 and result.n_iter < 200


def test_predictions_that_go_far_out_and_return_keep_their_digits():
    assert check(stored(213485))[0].objective < 45


@pytest.mark.parametrize("seed", [300289, 513951])
def test_a_folded_penalty_keeps_its_digits_for_large_coefficients(seed):
    result, spec = check(stored(seed))[0], cook(stored(seed))[0]
    assert result.objective == pytest.approx(spec.objective(result.x, result.intercept), rel=1e-6)


def test_the_start_does_not_set_the_tolerance():
    check(stored(301892))


def test_a_run_whose_models_cannot_be_solved_ends(monkeypatch):
    def one_short_step(subproblem, *_, **__):
        step = 1e-5 / subproblem.metric
        return Progress(subproblem.prox(subproblem.centre - step * subproblem.gradient, step), None)

    for name in ("pivoting", "_by_products", "semismooth_newton"):
        monkeypatch.setattr(_auto, name, one_short_step)
    with pytest.warns(ConvergenceWarning, match="precision limit"):
        assert solve(problems.build(problems.make())).n_iter == 201


def test_a_step_size_that_underflows_is_no_crash():
    check(stored(104073))


@pytest.mark.parametrize("seed", [100612, 209499, 1007194, 1009091, 1020785])
def test_an_endless_slope_with_no_minimiser_ends(seed):
    assert check(stored(seed))[0].n_iter < 2000


@pytest.mark.parametrize("first", range(1_000_000, 1_000_120, 20))
def test_drawn_problems(first):
    for seed in range(first, first + 20):
        check(Recipe.drawn(seed))


@pytest.mark.parametrize("seed", range(20))
def test_estimators_on_raw_frames(seed):
    check_frame(seed)


# Gaps of huge float32 coefficients; and Newton's step for operators with more columns than rows.
@pytest.mark.parametrize("seed", [1000107, 1000441, 1000731, 1001147, 1001235, 1001993])
def test_gaps_and_exact_steps_at_the_edges(seed):
    assert check(stored(seed))[0].converged


@pytest.mark.parametrize("seed", [1000246, 2000730, 3000854, 3003025])
def test_coupled_losses_recover_from_a_confident_misfit(seed):
    assert check(stored(seed))[0].converged


def test_an_offset_adds_to_the_rounding_of_a_perfect_fit():
    assert check(stored(1001387))[0].converged


def test_a_level_that_all_classes_share_does_not_loosen_the_test():
    check_path(stored("path 1002605"))


# Within bounds; by a move that keeps most margins only to their rounding; and by a column whose
# pull is below the rounding of lam.
@pytest.mark.parametrize("seed", [1024957, 7001205, 7050393])
def test_separation_in_float32(seed):
    assert check(stored(seed))[0].status == "unbounded"


def test_a_perfect_null_fit_leaves_nothing_of_a_far_start():
    assert abs(check(stored(2008756))[0].x).max() < 1e-30


@pytest.mark.parametrize("seed", [2003122, 2003992])
def test_float32_fits_whose_terms_cancel(seed):
    assert check(stored(seed))[0].converged


def test_tied_events_that_zero_fits_best():
    result = check(stored(7011792))[0]
    assert result.converged and abs(result.x).max() < 1e-12


@pytest.mark.parametrize("seed", [7001764, 7009072, 7026803])
def test_an_intercept_moves_also_where_all_rows_of_its_output_curve_down(seed):
    assert check(stored(seed))[0].converged


@pytest.mark.parametrize("seed", [7022424, 7025664])
def test_an_amount_near_one_is_fitted_to_the_last_digit_of_float32(seed):
    assert check(stored(seed))[0].residual < 2 * 1.2e-7 * abs(cook(stored(seed))[0].A).sum()


def test_several_intercepts_beside_terms_that_cancel_in_float32():
    recipe = stored(8407474)
    result, spec = check(recipe)[0], cook(recipe)[0]
    slopes = spec.flat(result.intercept).rows(result.x.ravel(), 0.0)[1].reshape(-1, 2)
    assert result.converged and (abs(slopes.mean(axis=0)) < 1e-4 * spec.parameter).all()


def test_a_gap_counts_the_rounding_of_scores_far_below_the_top():
    assert check(stored(7028503))[0].gap < 1e-9


def test_the_history_falls_after_a_far_start_with_repeated_columns():
    assert check(stored(7046583))[0].converged


def test_large_columns_of_a_free_group_do_not_hide_a_small_one():
    recipe = stored(7066638)
    assert not check(recipe)[0].converged  # A hundred steps of FISTA are too few.
    assert check(replace(recipe, method="default", start="zero"))[0].objective < 3.5e-7


def test_a_sparse_group_without_a_norm_tests_its_free_columns_apart():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(50, 4))
    b = A @ np.ones(4) + rng.normal(size=50)
    A, least = A * [1e6, 1e-6, 1, 1], np.linalg.lstsq(A, b, rcond=None)[1][0] / 100
    x0 = np.insert(np.linalg.lstsq(A[:, [0, 2, 3]], b, rcond=None)[0], 1, 0)
    problem = Problem(LinearModel(A, b, Squared()), SparseGroup(1e-9, 2, 1.0, [0, 0, 0, 1]))
    with pytest.warns(ConvergenceWarning, match="times the tolerance"):
        solve(problem, x0=x0, max_iter=0, tol=1e-4)
    assert solve(problem, x0=x0).objective == pytest.approx(least)


@pytest.mark.parametrize("seed", [7048609, 7067198])
def test_a_run_that_a_far_start_strands_goes_on_from_the_null_model(seed):
    recipe = stored(seed)
    far, near = (check(replace(recipe, start=start))[0] for start in ("far", "zero"))
    assert far.converged and far.objective == pytest.approx(near.objective, rel=1e-5)


# Flights that the predictions show; and stalls at huge coefficients that cancel.
@pytest.mark.parametrize("seed", [7057843, 7018850, 7038004, 7047782])
def test_far_starts_of_nonconvex_problems(seed):
    assert check(stored(seed))[0].converged


def test_a_slow_approach_leaves_newton_steps_for_the_finish():
    result = check(stored(9101594))[0]
    assert result.converged and result.objective < 1e-8  # The rows can be fitted exactly.


def test_a_gap_does_not_underflow():
    assert check(stored(1025795))[0].gap > 0


@pytest.mark.parametrize("seed", [1023136, 1011197])
def test_slopes_that_cancel_count_their_own_rounding(seed):
    assert check(stored(seed))[0].converged


def test_a_path_never_certifies_infinity():
    check_path(stored("path 1000056"))


# A free column's mean; a perfect fit beside a ridge; and columns that no row of weight touches.
@pytest.mark.parametrize("seed", [1011279, 1006298, 1005671, 1004537, 1011955])
def test_columns_with_no_scale_of_their_own(seed):
    assert check(stored(seed))[0].converged


def test_a_hard_path():
    assert check_path(stored("path 448")) == 0


def test_one_far_row_does_not_hide_the_separation_of_classes():
    check_path(stored("path 2000679"))
