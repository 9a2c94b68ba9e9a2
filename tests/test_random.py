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


# The campaign's seeds that once failed: a ridge that dwarfs the data, and perfect null fits.
@pytest.mark.parametrize("seed", [18, 78, 580, 646, 934, 952, 1181, 1317])
def test_past_failures(seed):
    assert check(Recipe.drawn(seed))[0].converged
