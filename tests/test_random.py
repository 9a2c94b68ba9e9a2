"""Seeded random problems. ``python -m tests.campaign`` runs many more."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from .random_problems import CHOICES, Recipe, check, check_invariance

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
    assert check(Recipe.drawn(seed))[0].converged


def test_huber_steps_that_overshoot_do_not_zigzag():
    assert check(Recipe.drawn(202990))[0].n_iter < 200


def test_a_step_size_that_underflows_is_no_crash():
    check(Recipe.drawn(104073))


def test_an_endless_slope_with_no_minimiser_ends():
    assert check(Recipe.drawn(100612))[0].n_iter < 2000
