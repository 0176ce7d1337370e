"""A trade under way, or paid late, equals the fresh one that it reduces to."""

import jax
import numpy as np
import pytest

import ivi_jax as ivi
from tests.oracles.laws import true_price
from tests.support import CALL, KEY, MARKET, MODEL, assert_agrees, mean_of

DATES, LATE = [0.5, 1.0], np.exp(-0.03 * 0.5)
SMALL = {"paths": 2**10, "steps": 2}


def simulated(*products):
    return np.array([each.value for each in ivi.price(KEY, MODEL, products, MARKET, **SMALL)])


def test_on_the_same_paths():
    pairs = [
        (ivi.Asian(100.0, DATES, past_fixings=[90.0, 120.0]), 0.5, ivi.Asian(95.0, DATES)),
        (ivi.ForwardStart(1.1, -0.3, 1.0, fixing=90.0), 1.0, ivi.European(99.0, 1.0)),
        (
            ivi.VarianceOption(0.05, 1.0, annualised=True, realised=0.03, elapsed=1.0),
            0.5,
            ivi.VarianceOption(0.07, 1.0),
        ),
        (ivi.Digital(100.0, 1.0, payment=1.5), LATE, ivi.Digital(100.0, 1.0)),
    ]
    under_way, shares, fresh = zip(*pairs, strict=True)
    values = simulated(*under_way, *fresh).reshape(2, -1)
    np.testing.assert_allclose(values[0], np.array(shares) * values[1], rtol=1e-10)


@pytest.mark.slow
def test_a_touched_barrier():
    touched = ivi.Barrier(100.0, 1.0, 80.0, "down-and-out", rebate=2.0, touched=True)
    products = [touched, touched.replace(rebate_at="maturity"), touched.replace(kind="down-and-in")]
    truth = 0.0, 2 * np.exp(-0.03), true_price(MODEL, CALL, MARKET, steps=2)
    assert_agrees(np.transpose(ivi.price(KEY, MODEL, products, MARKET, steps=2)), truth, cap=0.02)


@pytest.mark.slow
def test_exact_prices_and_simulated_ones_against_stored_paths():
    paths = ivi.simulate(jax.random.key(1), MODEL, DATES, MARKET, paths=2**19, steps=2)
    (first, last), total = np.transpose(paths.spot), paths.integrated_variance[:, -1]
    squares = np.log(first / 95) ** 2 + np.log(last / first) ** 2
    past = {"realised": 0.03, "elapsed": 0.5, "annualised": True}
    cases = [
        (
            ivi.Asian(100.0, DATES, average="geometric", past_fixings=[120.0], payment=1.5),
            LATE * np.maximum((120 * first * last) ** (1 / 3) - 100, 0),
        ),
        (ivi.VarianceSwap(1.0, strike=0.04, **past), (total + 0.03) / 1.5 - 0.04),
        (ivi.VolatilitySwap(1.0, **past), np.sqrt((total + 0.03) / 1.5)),
        (ivi.VarianceOption(0.01, 1.0, **past), (total + 0.03) / 1.5 - 0.01),
        (ivi.VarianceOption(0.05, 1.0, False, **past), np.maximum(0.05 - (total + 0.03) / 1.5, 0)),
        (ivi.RealisedVarianceSwap(DATES, last_fixing=95.0, **past), (squares + 0.03) / 1.5),
    ]
    products, payoffs = zip(*cases, strict=True)
    stored, exact = (
        mean_of(np.exp(-0.03) * np.transpose(payoffs)),
        np.array(ivi.scheme_price(MODEL, products, MARKET, steps=2)),
    )
    assert_agrees(stored, exact, cap=0.012 * abs(exact))
    assert_agrees(
        np.transpose(ivi.price(KEY, MODEL, products, MARKET, steps=2)), exact, cap=0.02 * abs(exact)
    )


@pytest.mark.slow
def test_a_late_payment_comes_nearer_with_time_and_reaches_blacks_formula():
    late = CALL.replace(payment=1.5)
    ours, plain = (ivi.fourier_greeks(MODEL, option, MARKET) for option in (late, CALL))
    assert ours.theta == pytest.approx(LATE * plain.theta)
    assert ours.rho == pytest.approx(LATE * (plain.rho - 0.5 * plain.price))
    assert ivi.implied_vol(ours.price, late, MARKET) == pytest.approx(
        ivi.implied_vol(plain.price, CALL, MARKET)
    )
    assert ivi.black_price(0.2, late, MARKET) == pytest.approx(
        LATE * ivi.black_price(0.2, CALL, MARKET)
    )


@pytest.mark.parametrize(
    ("product", "message"),
    [
        (CALL.replace(payment=0.5), "payment must be .* no earlier than"),
        (ivi.Asian(1, DATES, past_fixings=[1, 0]), "past_fixings must be finite and > 0"),
        (ivi.Asian(1, DATES, past_fixings=1), "past_fixings must be a list"),
        (ivi.ForwardStart(1, 0.5, 1, fixing=1), "start must be 0 or earlier"),
        (ivi.ForwardStart(1, -0.5, 1), "start must be from 0"),
        (ivi.VarianceSwap(1, annualised=True, realised=0.1), "needs both realised and elapsed"),
        (ivi.Barrier(1, 1, 2, "up-and-in", touched=2), "touched must be True or False"),
    ],
)
def test_bad_terms_are_named(product, message):
    with pytest.raises(ivi.InputError, match=message):
        ivi.price(KEY, MODEL, product)
