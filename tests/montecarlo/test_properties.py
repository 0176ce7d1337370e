"""Seeded searches of the whole parameter domain, and inputs that have broken other libraries."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import ivi_jax as ivi
from tests.support import KEY, MARKET, MODEL, assert_agrees, flat

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=150,
    suppress_health_check=list(HealthCheck),
)
STRIKES = np.linspace(50, 200, 7)
OPTIONS = ivi.European(STRIKES, 1.0, np.array([[True], [False]]))


def size(low, high):
    return st.just(0.0) | st.floats(np.log(low), np.log(high)).map(np.exp).map(float)


models = st.builds(
    ivi.Heston,
    size(1e-8, 4),
    size(1e-6, 50),
    size(1e-8, 4),
    size(1e-9, 5),
    st.sampled_from([-1.0, 0.0, 1.0]) | st.floats(-1, 1, allow_subnormal=False, width=32),
)
maturities = size(1 / 3650, 30)


def is_a_martingale(model, dt):
    load = (
        model.rho
        * model.sigma
        * (-np.expm1(-model.kappa * dt) / model.kappa if model.kappa else dt)
    )
    return load <= 1


@jax.jit
def paths_of(model, maturity):
    return ivi.simulate(KEY, model, jnp.array([maturity]), MARKET, paths=256, steps=8)


@seeded
@given(models, maturities)
def test_paths_are_finite_with_non_negative_variance_or_refused(precision, model, maturity):
    paths = paths_of(model, maturity)
    assert np.isfinite(flat(paths[1:])).all() == is_a_martingale(model, maturity / 8)
    assert not (flat([paths.variance, paths.integrated_variance, paths.spot]) < 0).any()


@functools.partial(jax.jit, static_argnames="simulated")
def prices_of(model, maturity, simulated):
    options = OPTIONS.replace(maturity=maturity)
    if simulated:
        return ivi.price(KEY, model, options, MARKET, paths=256, steps=8).value
    return ivi.fourier_price(model, options, MARKET)


@pytest.mark.parametrize("simulated", [False, True])
@seeded
@given(models, maturities)
def test_prices_keep_parity_and_are_monotone_and_convex(precision, simulated, model, maturity):
    if simulated and not is_a_martingale(model, maturity / 8):
        return
    calls, puts = np.asarray(prices_of(model, maturity, simulated), float)
    slack = {"float64": 1e-8, "float32": 2e-3}[precision]
    assert (puts >= 0).all()
    assert (np.diff(calls) <= slack).all()
    assert (np.diff(puts) >= -slack).all()
    assert (np.diff([calls, puts], 2) >= -slack).all()
    # Simulated paths have a forward of their own, the same for all strikes.
    shares = calls - puts + STRIKES * MARKET.discount(maturity)
    np.testing.assert_allclose(
        shares, shares[0] if simulated else 100 * np.exp(-0.01 * maturity), 1e-6, slack
    )


@jax.jit
@jax.grad
def slopes_of(model, maturity):
    return ivi.price(KEY, model, ivi.European(110.0, maturity), MARKET, paths=256, steps=8).value


@seeded
@given(models, maturities)
def test_gradients_are_finite_or_lost_for_a_stated_reason(precision, model, maturity):
    if not is_a_martingale(model, maturity / 8):
        return
    lost = {"rho"} if abs(model.rho) == 1 else set()
    if model.kappa * model.theta == 0:
        lost |= {name for name in ("v0", "kappa", "theta") if getattr(model, name) == 0}
    slopes = vars(slopes_of(model, maturity))
    assert {name for name, slope in slopes.items() if not np.isfinite(slope)} <= lost


def test_a_call_of_one_week():
    model, market = ivi.Heston(0.04, 1.5, 0.04, 0.3, -0.7), ivi.Market(100, 0.05)
    call = ivi.European(100, 0.02)
    assert float(ivi.fourier_price(model, call, market)) == pytest.approx(1.1775, abs=5e-5)
    assert_agrees(ivi.price(KEY, model, call, market), 1.1775, cap=2e-3)


def test_a_one_day_call_at_twice_the_spot_is_zero_and_never_negative():
    model, call = ivi.Heston(0.007, 0.8, 0.007, 0.1, -0.2), ivi.European(2, 1 / 365)
    for price in (ivi.fourier_price(model, call), ivi.price(KEY, model, call).value):
        assert 0 <= price < 1e-15


@pytest.mark.parametrize(
    ("changes", "strike", "maturity", "variance"),
    [
        ({}, 90, 0, 0),
        ({}, 0, 1, 0.04),
        ({"kappa": 0, "sigma": 0}, 90, 1, 0.023),
        ({"sigma": 0}, 90, 1, 0.057 - 0.034 * -np.expm1(-2.15) / 2.15),
        ({"sigma": 1e-9}, 90, 1, 0.057 - 0.034 * -np.expm1(-2.15) / 2.15),
    ],
)
def test_degenerate_inputs_give_the_limit(changes, strike, maturity, variance):
    model, call = MODEL.replace(**changes), ivi.European(strike, maturity)
    truth = ivi.black_price(variance**0.5, call, MARKET)
    np.testing.assert_allclose(ivi.fourier_price(model, call, MARKET), truth, 1e-8)
    assert_agrees(ivi.price(KEY, model, call, MARKET), truth, cap=0.04)


def test_a_correlation_in_percent_says_so():
    with pytest.raises(ivi.InputError, match=r"not a percent.*got -70"):
        ivi.fourier_price(MODEL.replace(rho=-70), OPTIONS)
