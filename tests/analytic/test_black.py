import jax
import mpmath
import numpy as np
import pytest

import ivi_jax as ivi
from tests.support import CALL, MARKET


@pytest.fixture(scope="module")
def table():
    """Out-of-the-money prices in 140 digits, for a forward of 1 and one year."""
    random, rows = np.random.default_rng(0), []
    with mpmath.workdps(140):
        for _ in range(1000):
            vol = np.exp(random.uniform(np.log(1e-4), np.log(6)))
            distance = random.choice([0, random.uniform(0, 22), np.exp(random.uniform(-12, 1))])
            strike = np.exp(distance * vol * random.choice([-1, 1]))
            sign, d1 = 1 if strike >= 1 else -1, -mpmath.log(strike) / vol + mpmath.mpf(vol) / 2
            price = sign * (mpmath.ncdf(sign * d1) - strike * mpmath.ncdf(sign * (d1 - vol)))
            rows.append((vol, strike, float(price)))
    vol, strike, price = np.array(rows).T
    return vol, ivi.European(strike, 1, strike >= 1), price


def test_black_price_keeps_its_digits_in_the_wings(table):
    vol, options, price = table
    np.testing.assert_allclose(ivi.black_price(vol, options), price, rtol=1e-7)


def test_implied_vol_down_to_1e_minus_100(table):
    vol, options, price = table
    assert price.min() < 1e-100
    np.testing.assert_allclose(ivi.implied_vol(price, options), vol, rtol=0, atol=1e-10)


def test_tiny_price_at_the_money():
    vol = ivi.implied_vol(1e-100, ivi.European(1, 1))
    np.testing.assert_allclose(vol, 1e-100 * np.sqrt(2 * np.pi), 1e-10)


FORWARD, DISCOUNT = 100 * np.exp(0.02), np.exp(-0.03)
INTRINSIC = DISCOUNT * (FORWARD - 100)


@pytest.mark.parametrize(
    ("price", "option", "reason"),
    [
        (-1.0, CALL.replace(strike=150), "too low, below"),
        (INTRINSIC - 1e-3, CALL, "too low, below"),
        (INTRINSIC, CALL, "too low to tell"),
        (INTRINSIC + 1e-13, CALL, "too low to tell"),
        (0.0, CALL.replace(strike=150), "too low to tell"),
        (0.0, CALL.replace(is_call=False), "too low to tell"),
        (DISCOUNT * FORWARD, CALL, "too high"),
        (DISCOUNT * 100 + 1e-3, CALL.replace(is_call=False), "too high"),
        (np.inf, CALL, "too high"),
        (1.0, CALL.replace(maturity=0), "does not depend on the vol"),
    ],
)
def test_a_price_without_a_vol_is_nan_and_says_why(price, option, reason, precision):
    with pytest.warns(ivi.IviWarning, match=reason) as caught:
        assert np.isnan(ivi.implied_vol(price, option, MARKET))
    assert len(caught) == 1


def test_each_failure_is_counted_and_keeps_to_its_lane():
    prices = np.array([np.nan, 1e3, 0.0, float(ivi.black_price(0.2, CALL, MARKET)), 0.0])
    with pytest.warns(ivi.IviWarning) as caught:
        vols = ivi.implied_vol(prices, CALL, MARKET)
    low, high = (str(warning.message) for warning in caught)
    assert "2 of 5 prices, first at [2]: the price is too low" in low
    assert "1 of 5 prices, first at [1]: the price is too high" in high
    silent = jax.jit(ivi.implied_vol)(prices, CALL, MARKET)
    np.testing.assert_allclose([vols, silent], [[np.nan] * 3 + [0.2, np.nan]] * 2)


def test_float32_gives_the_right_vol_or_none_in_the_money():
    options = ivi.European(np.linspace(40, 100, 200), 0.25)
    prices = np.asarray(ivi.black_price(0.2, options, MARKET))
    with jax.enable_x64(False), pytest.warns(ivi.IviWarning, match="too low"):
        vols = np.asarray(ivi.implied_vol(prices, options, MARKET))
    assert np.isfinite(vols[options.strike > 72]).all()
    np.testing.assert_allclose(vols[np.isfinite(vols)], 0.2, atol=1e-3)


@pytest.mark.parametrize("is_call", [True, False])
def test_round_trip_has_the_identitys_derivatives(is_call, precision):
    def round_trip(vol, strike, maturity, market):
        option = ivi.European(strike, maturity, is_call)
        return ivi.implied_vol(ivi.black_price(vol, option, market), option, market)

    function = jax.jit(jax.value_and_grad(round_trip, (0, 1, 2, 3)))
    for strike in (80.0, 100.0, 130.0):
        result = function(0.3, strike, 0.5, ivi.Market(100.0, 0.02, 0.02))
        tolerance = 1e-11 if precision == "float64" else 2e-4
        np.testing.assert_allclose(jax.tree.leaves(result), [0.3, 1, 0, 0, 0, 0, 0], atol=tolerance)
