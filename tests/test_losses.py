"""The contract of every loss."""

import numpy as np
import pytest

from sbcpn_xp import losses
from sbcpn_xp.estimators._robust import ROBUST, at_scale

from . import oracle, problems
from .user_parts import LogCosh

BUILT_IN = {name: problems.loss_of(problems.make(name)) for name in problems.ALL_LOSSES}
ALL = BUILT_IN | {"user's": LogCosh()} | {name: at_scale(name, 0.6) for name in ROBUST}


def points(name):
    rng = np.random.default_rng(0)
    z = 2 * rng.standard_normal(300)
    return z, problems.targets(name, z, rng) if name in BUILT_IN else z[::-1].copy()


def test_every_loss_is_covered():
    assert set(BUILT_IN) == set(losses.__all__) - {"Loss", "Multinomial", "Cox"}


@pytest.mark.parametrize("name", BUILT_IN)
def test_values_are_the_stated_ones(name, place):
    z, b = points(name)
    value = BUILT_IN[name].value(place.dense(z), place.dense(b))
    expected = oracle.loss_and_slope(name, z, b, problems.ALL_LOSSES[name])[0]
    np.testing.assert_allclose(place.host(value), expected, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("name", ALL)
def test_derivatives_match_differences(name, place):
    loss, (z, b), h = ALL[name], points(name), 1e-6

    def at(function, z):
        return place.host(function(place.dense(z), place.dense(b)))

    for f, slope in ((loss.value, loss.derivative), (loss.derivative, loss.second_derivative)):
        np.testing.assert_allclose(at(slope, z), (at(f, z + h) - at(f, z - h)) / (2 * h), atol=1e-6)


@pytest.mark.parametrize("name", ALL)
def test_claims_about_curvature_hold(name):
    loss, z, b = ALL[name], np.linspace(-9, 11, 2001), np.ones(2001)
    second = loss.second_derivative(z, b)
    assert (loss._safe_curvature(z, b) >= np.maximum(second, 0) - 1e-12).all()
    if name != "user's":
        assert loss.convex == (second >= 0).all()
    if loss.curvature_bound is not None:
        assert abs(second).max() == pytest.approx(loss.curvature_bound)


@pytest.mark.parametrize("name", sorted(set(BUILT_IN) - {"Poisson", "Gamma", "Tweedie"}))
def test_far_predictions_stay_finite_and_single_precision(name):
    loss, z, b = BUILT_IN[name], np.array([-1e6, 0, 1e6], "float32"), np.ones(3, "float32")
    with np.errstate(over="ignore"):
        for values in (loss.value(z, b), loss.derivative(z, b), loss.second_derivative(z, b)):
            assert values.dtype == np.float32 and np.isfinite(values).all()


@pytest.mark.parametrize("name", ROBUST)
def test_named_robust_losses_are_95_percent_efficient(name):
    r, loss = np.linspace(-9, 9, 20001), at_scale(name, 1.0)
    density = np.exp(-(r**2) / 2) / np.exp(-(r**2) / 2).sum()
    slope = loss.derivative(r, 0 * r)
    assert (density @ (r * slope)) ** 2 / (density @ slope**2) == pytest.approx(0.95, abs=0.002)
