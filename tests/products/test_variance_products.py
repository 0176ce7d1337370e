"""Products on the integrated variance."""

import jax
import mpmath
import numpy as np
import pytest

import ivi_jax as ivi
from tests.support import KEY, MARKET, MODEL, assert_agrees, each_case, flat

STRIKES = np.array([0.0, 0.01, 0.04, 0.2])
PRODUCTS = [
    ivi.VarianceSwap(2.0, strike=0.01),
    ivi.VolatilitySwap(2.0),
    ivi.ZeroCouponBond(2.0),
    ivi.VarianceOption(STRIKES, 2.0, [[True], [False]]),
]


def laplace(process, time, z):
    """Cox, Ingersoll and Ross's bond formula."""
    v0, a, b, c = vars(process).values()
    root = mpmath.sqrt(b * b + 2 * c * c * z)
    decay = mpmath.exp(-root * time)
    below = (root - b + (root + b) * decay) / (2 * root)
    level = -(b + root) * time / 2 - mpmath.log(below)
    return mpmath.exp(2 * a / c**2 * level - v0 * z * (1 - decay) / (root * below))


def put_by_talbot(process, time, strike):
    with mpmath.workdps(60):
        return float(mpmath.invertlaplace(lambda z: laplace(process, time, z) / z**2, strike))


@each_case
def test_fourier_prices_match_independent_inversions(model, maturity):
    process = model.variance
    with mpmath.workdps(30):
        mean = float(-mpmath.diff(lambda z: laplace(process, 2, z), 0))
        integral = mpmath.quad(
            lambda x: (1 - laplace(process, 2, x * x)) / (x * x), [1e-9, 1, 10, 100, mpmath.inf]
        )
    half_moment = (float(integral) + 1e-9 * mean) / np.sqrt(np.pi)
    puts = np.array([0, *(put_by_talbot(process, 2, strike) for strike in STRIKES[1:])])
    discount, bond = np.exp(-0.06), float(laplace(process, 2, 1))
    truth = [mean - 0.01, half_moment, bond / discount, puts + mean - STRIKES, puts]
    prices = flat(ivi.fourier_price(process, PRODUCTS, MARKET))
    np.testing.assert_allclose(prices, discount * flat(truth), atol=1e-10)


@pytest.mark.slow
def test_quantlibs_cached_call_on_variance():
    option = ivi.VarianceOption(0.05, 1.5)
    price = ivi.fourier_price(ivi.SquareRoot(2, 0.02, -2, 0.1), option)
    assert price == pytest.approx(0.9104619, abs=1e-7)


@pytest.mark.slow
@each_case
def test_simulated_prices_match_the_exact_law(model, maturity):
    estimates = ivi.price(KEY, model, PRODUCTS, MARKET, steps=3)
    truth = ivi.scheme_price(model, PRODUCTS, MARKET, steps=3)
    assert_agrees(list(zip(*estimates, strict=True)), truth, cap=6e-4)


@pytest.mark.validation
def test_simulated_gradients_match_the_exact_law():
    products = [ivi.VolatilitySwap(2.0, annualised=True), ivi.VarianceOption(0.1, 2.0)]
    with pytest.warns(ivi.IviWarning, match="second derivatives of the simulated VarianceOption"):
        jax.jacfwd(
            jax.jacfwd(
                lambda c: ivi.price(KEY, MODEL.replace(sigma=c), products[1], paths=9, steps=1)
            )
        )(0.5)
    estimates = ivi.greeks(KEY, MODEL.variance, products, steps=3, paths=100_000)
    truth = jax.jacfwd(lambda process: ivi.scheme_price(process, products, steps=3))(MODEL.variance)
    for (value, stderr), slopes in zip(estimates, truth, strict=True):
        assert (value.delta, value.gamma) == (0, 0)
        assert_agrees((value.model, stderr.model), slopes, cap=0.02 * abs(flat(slopes)))


@pytest.mark.slow
def test_without_noise_each_product_pays_its_certain_value():
    model, strikes = MODEL.replace(sigma=0.0, theta=0.023), np.array([0.0, 0.01, 0.04, 0.2])
    products = [
        ivi.VarianceSwap(2.0, annualised=True),
        ivi.VolatilitySwap(2.0, strike=0.1, annualised=True),
        ivi.VarianceOption(strikes, 2.0, annualised=True),
    ]
    truth = flat([0.023, 0.023**0.5 - 0.1, np.maximum(0.023 - strikes, 0)])
    np.testing.assert_allclose(flat(ivi.fourier_price(model, products)), truth, atol=1e-9)
    simulated = [value for value, _ in ivi.price(KEY, model, products, paths=10, steps=2)]
    np.testing.assert_allclose(flat(simulated), truth, atol=1e-14)


def test_an_annualised_product_needs_a_period():
    with pytest.raises(ivi.InputError, match="maturity must be finite and > 0"):
        ivi.fourier_price(MODEL, ivi.VarianceSwap(0.0, annualised=True))
