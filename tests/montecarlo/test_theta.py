"""Theta: every future date comes nearer, and nothing else changes."""

import numpy as np
import pytest

import ivi_jax as ivi
from tests.oracles.laws import true_price
from tests.support import KEY, MARKET, MODEL, assert_agrees, slow, validation

MILD = ivi.Heston(0.04, 1.5, 0.04, 0.5, -0.7)
CURVED = ivi.Market(
    100, ivi.Curve([0.25, 1, 2], [0.01, 0.04, 0.05]), ivi.Curve([0.25, 2], [0, 0.02])
)
INSTANT = 1e-6
ANNUALISED_AND_PLAIN = {
    "variance": [ivi.VarianceSwap(2.0, annualised=True), ivi.VarianceSwap(2.0)],
    "volatility": [ivi.VolatilitySwap(4.0, annualised=True), ivi.VolatilitySwap(4.0)],
    "option": [ivi.VarianceOption(0.05, 2.0, annualised=True), ivi.VarianceOption(0.1, 2.0)],
    "realised": [
        ivi.RealisedVarianceSwap([1, 2], annualised=True),
        ivi.RealisedVarianceSwap([1, 2]),
    ],
}


@pytest.mark.slow
def test_on_a_pillar_theta_takes_the_side_that_time_goes_to():
    pillars = np.array([0.25, 1.0, 2.0])
    for market in (CURVED, CURVED.replace(dividend=ivi.Curve([0.25, 2], [0, 0]))):
        now, later = (
            true_price(MILD, ivi.European(100, pillars - dt), market) for dt in (0, INSTANT)
        )
        theta = ivi.fourier_greeks(MILD, ivi.European(100, pillars), market).theta
        np.testing.assert_allclose(theta, (later - now) / INSTANT, 1e-4)
    assert theta[1] == pytest.approx(-8.177, abs=5e-4)


@pytest.mark.slow
def test_time_passing_leaves_an_annualised_divisor_alone():
    annualised, plain = zip(*ANNUALISED_AND_PLAIN.values(), strict=True)
    each = ivi.greeks(KEY, MODEL, [*annualised, *plain], MARKET, paths=1000, steps=2)
    scaled, whole = np.reshape([own.value.theta for own in each], (2, -1))
    np.testing.assert_allclose(2 * scaled, whole, 1e-9)


@pytest.mark.parametrize(
    "name", [slow(x) if x == "option" else validation(x) for x in ANNUALISED_AND_PLAIN]
)
def test_the_fourier_theta_leaves_an_annualised_divisor_alone(name):
    scaled, whole = ivi.fourier_greeks(MODEL, ANNUALISED_AND_PLAIN[name], MARKET)
    np.testing.assert_allclose(2 * scaled.theta, whole.theta, 1e-6)


def test_an_annualised_swap_loses_its_last_instant_of_variance():
    last = MODEL.theta + (MODEL.v0 - MODEL.theta) * np.exp(-2 * MODEL.kappa)
    value, stderr = ivi.greeks(KEY, MODEL, ivi.VarianceSwap(2.0, annualised=True), steps=2)
    assert_agrees((value.theta, stderr.theta), -last / 2, cap=2e-4)
