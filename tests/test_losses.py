"""The contract of every loss."""

import numpy as np
import pytest

from sbcpn_xp import losses
from sbcpn_xp._backend import HostBackend
from sbcpn_xp.estimators._robust import ROBUST, at_scale

from . import oracle, problems
from .user_parts import FormulasOnly, LogCosh

BUILT_IN = {name: problems.loss_of(problems.make(name)) for name in problems.ALL_LOSSES}
POWERS = {f"power {power}": losses.Tweedie(power) for power in (1, 2, 2.5, 3)}
ALL = BUILT_IN | POWERS | {"user's": LogCosh()} | {name: at_scale(name, 0.6) for name in ROBUST}


def points(name):
    rng = np.random.default_rng(0)
    z = 2 * rng.standard_normal(300)
    if name in POWERS:
        return z, problems.targets("Gamma", z, rng)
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
        np.testing.assert_allclose(
            at(slope, z), (at(f, z + h) - at(f, z - h)) / (2 * h), 1e-7, 1e-6
        )


@pytest.mark.parametrize("name", ALL)
def test_claims_about_curvature_hold(name):
    loss, z, b = ALL[name], np.linspace(-9, 11, 2001), np.ones(2001)
    second = loss.second_derivative(z, b)
    assert (loss._safe_curvature(z, b) >= np.maximum(second, 0) - 1e-12).all()
    if name != "user's":
        assert loss.convex == (second >= 0).all()
    assert not loss.is_strictly_convex or (second > 0).all()
    assert loss.is_quadratic == (second == 1).all()
    if loss.curvature_bound is not None:
        assert abs(second).max() == pytest.approx(loss.curvature_bound)


@pytest.mark.parametrize("name", sorted(set(BUILT_IN) - {"Poisson", "Gamma", "Tweedie"}))
def test_far_predictions_stay_finite_and_single_precision(name):
    loss, z, b = BUILT_IN[name], np.array([-1e6, 0, 1e6], "float32"), np.ones(3, "float32")
    with np.errstate(over="ignore"):
        for values in (loss.value(z, b), loss.derivative(z, b), loss.second_derivative(z, b)):
            assert values.dtype == np.float32 and np.isfinite(values).all()


@pytest.mark.parametrize("name", ALL)
def test_the_stated_facts_are_those_that_the_formulas_show(name, place):
    """The defaults for a user's loss find them numerically, so each checks the other."""
    loss, (z, b) = ALL[name], map(place.dense, points(name))
    probed, saturated = FormulasOnly(loss), place.host(loss.saturated(b))
    np.testing.assert_allclose(saturated, place.host(probed.saturated(b)), atol=1e-12)
    assert (place.host(loss.value(z, b)) >= saturated - 1e-12).all()
    stated, found = (0 * b if s is None else s for s in (loss.recession(b), probed.recession(b)))
    np.testing.assert_array_equal(place.host(stated), place.host(found))


@pytest.mark.parametrize(
    "name", ["Squared", "Poisson", "Gamma", "Tweedie", "Binomial", "NegativeBinomial", *POWERS]
)
def test_the_inverse_link_gives_the_mean_of_the_model(name):
    loss, z = ALL[name], np.linspace(-3, 3, 13)
    means = loss.inverse_link(z)
    np.testing.assert_allclose(loss.derivative(z, means), 0, atol=1e-13)
    # The second derivative is linear in the target, so its mean is its value at the mean.
    np.testing.assert_allclose(loss.information(z, 0.3 + 0 * z), loss.second_derivative(z, means))


@pytest.mark.parametrize("name", ROBUST)
def test_named_robust_losses_are_95_percent_efficient(name):
    r, loss = np.linspace(-9, 9, 20001), at_scale(name, 1.0)
    density = np.exp(-(r**2) / 2) / np.exp(-(r**2) / 2).sum()
    slope = loss.derivative(r, 0 * r)
    assert (density @ (r * slope)) ** 2 / (density @ slope**2) == pytest.approx(0.95, abs=0.002)


class Halved(losses.Poisson):
    def value(self, z, b):
        return super().value(z, b) / 2


@pytest.mark.parametrize(
    "loss", [losses.Poisson(), losses.Gamma(), *map(losses.Tweedie, (1, 1.3, 2, 2.5)), Halved()]
)
def test_a_long_problems_formulas_are_the_same_when_taken_together(loss):
    rng, backend = np.random.default_rng(0), HostBackend()
    z, b, weights = rng.normal(size=40_000), rng.gamma(2, size=40_000), rng.integers(0, 3, 40_000)
    z[weights == 0] = 1e4
    samples = loss._samples(backend, b, 1.0 * weights, 1.0)
    with backend.running():
        rows = samples.at(z)
        found = rows.values, rows.derivatives, rows.curvatures
        expected = [samples.formula(z, f) for f in ("value", "derivative", "second_derivative")]
    assert (rows._all is None) == isinstance(loss, Halved)
    np.testing.assert_allclose(found, expected, rtol=1e-14, atol=1e-15)
