import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import ivi_jax as ivi
from ivi_jax.analytic import contours
from ivi_jax.analytic.transforms import Transform
from ivi_jax.calibration.parametric.smiles import SMALLEST_PRICE
from ivi_jax.models.base import model_as_arrays
from ivi_jax.request.time_grid import TimeGrid
from tests.oracles.laws import ivi_interval
from tests.oracles.wings import exponent, out_of_the_money, single
from tests.support import flat, shared, slow

MILD = (0.04, 1.5, 0.04, 0.5, -0.7)
SPX = (0.0238, 4.74, 0.0624, 2.08, -0.617)
DAX = (0.1912, 15.56, 0.0746, 3.295, -0.512)
OPTIONMETRICS = (0.0113, 53.44, 0.059, 10.138, -0.545)
NEARLY_BLACK = (0.04, 1.0, 0.04, 0.02, -0.3)
RELATIVE = {"float64": 1e-7, "float32": 3e-4}

# For each, the logarithms of strikes at which puts, then calls, are near 1e-27 and 1e-9.
WINGS = {
    "spx day": (SPX, 1 / 365, [-0.22, -0.08, 0.09, 0.035]),
    "spx week": (SPX, 7 / 365, [-1.2, -0.35, 0.45, 0.11]),
    "dax year": (DAX, 1.0, [-13.0, -3.7, 6.0, 1.7]),
    "optionmetrics 30 years": (OPTIONMETRICS, 30.0, [-20.0, -9.0, 11.0, 6.0]),
    "nearly black": (NEARLY_BLACK, 0.25, [-1.1, -0.55, 1.05, 0.55]),
}


@functools.cache
def truths(name, digital):
    model, maturity, logs = WINGS[name]
    law = exponent(model, [maturity])
    return np.array([out_of_the_money(law, strike, digital) for strike in single(np.exp(logs))])


@pytest.mark.parametrize("kind", [ivi.European, slow(ivi.Digital)])
@pytest.mark.parametrize("name", WINGS)
def test_far_prices_keep_their_digits(name, kind, precision):
    model, maturity, logs = WINGS[name]
    strikes, truth = single(np.exp(logs)), truths(name, kind is ivi.Digital)
    assert 1e-33 < truth.min() < 1e-20
    prices = ivi.fourier_price(ivi.Heston(*model), kind(strikes, maturity, strikes > 1))
    np.testing.assert_allclose(prices, truth, RELATIVE[precision])


def test_a_far_call_and_its_vol_in_float32():
    option, market = ivi.European(np.full(4, 5400.0), 0.25, [True] * 4), ivi.Market(4000, 0.03)
    with jax.enable_x64(False):
        price = ivi.fourier_price(ivi.Heston(*MILD), option, market)
        np.testing.assert_allclose(price, 0.00665848, 1e-4)
        np.testing.assert_allclose(ivi.implied_vol(price, option, market), 0.1548, atol=5e-5)


def test_what_no_contour_resolves_has_no_vol(precision):
    strikes = np.array([0.01, 0.5, 2, 100])
    options = ivi.European(strikes, 1 / 365, strikes > 1)
    prices = ivi.fourier_price(ivi.Heston(*NEARLY_BLACK), options)
    with pytest.warns(ivi.IviWarning, match="4 of 4 prices.*too low"):
        assert np.isnan(ivi.implied_vol(prices, options)).all()


def test_a_digital_that_float32_cannot_resolve_is_nan():
    strikes = np.array([0.0, 0.5, 1, 2])
    with jax.enable_x64(False):
        model = ivi.Heston(1e-6, 1.0, 1e-6, 1e-3, 0.0)
        prices = ivi.fourier_price(model, ivi.Digital(strikes, 1e-6, strikes >= 0))
    np.testing.assert_array_equal(prices, [1, 1, np.nan, 0])


@pytest.mark.validation
@pytest.mark.parametrize("case", ["forward start", "asian", "scheme"])
def test_other_laws_keep_their_digits(case, precision):
    strikes, model = single(np.exp([-2.5, -1.0, 0.4, 0.8])), ivi.Heston(*MILD)
    if case == "forward start":
        law = exponent(MILD, [1.0, 0.125], lambda z: [1, z])
        prices = ivi.fourier_price(model, ivi.ForwardStart(strikes, 1.0, 1.125, strikes > 1))
    elif case == "asian":
        law = exponent(MILD, [0.125, 0.125], lambda z: [z, z / 2])
        asian = ivi.Asian(strikes, [0.125, 0.25], strikes > 1, "geometric")
        prices = ivi.fourier_price(model, asian)
    else:
        law = exponent(MILD, [0.0625] * 2, lambda z: [z, z], ivi_interval)
        prices = ivi.scheme_price(model, ivi.European(strikes, 0.125, strikes > 1), steps=2)
    truth = [out_of_the_money(law, strike) for strike in strikes]
    assert min(truth) < 1e-14
    np.testing.assert_allclose(prices, truth, RELATIVE[precision])


@pytest.mark.slow
def test_the_rough_solver_reaches_the_wings(precision):
    model, maturity, logs = WINGS["spx day"]
    strikes = single(np.exp(logs))
    options = ivi.European(strikes, maturity, strikes > 1)
    prices = ivi.fourier_price(ivi.RoughHeston(*model, 0.5), options)
    np.testing.assert_allclose(prices, truths("spx day", False), 2e-3)


@functools.cache
def far_greeks():
    """Of a call near 1e-10: the price, delta, gamma, and the slope in sigma."""

    def value(spot=1.0, sigma=0.5):
        law = exponent((*MILD[:3], sigma, MILD[4]), [0.25])
        return spot * out_of_the_money(law, 1.75 / spot, digits=30)

    down, here, up = (value(spot=1 + shift) for shift in (-1e-4, 0, 1e-4))
    in_sigma = (value(sigma=0.5001) - value(sigma=0.4999)) / 2e-4
    return here, (up - down) / 2e-4, (up - 2 * here + down) / 1e-8, in_sigma


@pytest.mark.slow
def test_far_greeks_in_float32():
    with jax.enable_x64(False):
        greeks = ivi.fourier_greeks(ivi.Heston(*MILD), ivi.European(1.75, 0.25))
    np.testing.assert_allclose([*greeks[:3], greeks.model.sigma], far_greeks(), 3e-4)


@pytest.mark.validation
def test_far_derivatives_in_reverse_mode_and_in_lanes():
    def value(point):
        model = ivi.Heston(*MILD).replace(sigma=point[1])
        return ivi.fourier_price(model, ivi.European(1.75, 0.25), ivi.Market(point[0]))

    def orders(point):
        return jax.jvp(jax.grad(value), (point,), (jnp.array([1.0, 0.0]),))

    with jax.enable_x64(False):
        slopes, bends = jax.jit(jax.vmap(orders))(jnp.array([[1, 0.5], [1.75, 0.5], [1, -1]]))
    np.testing.assert_allclose([slopes[0, 0], bends[0, 0], slopes[0, 1]], far_greeks()[1:], 3e-4)
    assert 0.5 < slopes[1, 0] < 0.7
    assert np.isnan(slopes[2]).all()


def test_contours_that_no_lane_needs_do_not_run():
    sides = []

    def best(error):
        def attempt(aim):
            jax.debug.callback(lambda side: sides.append(int(side)), aim.side)
            return contours.Attempt(jnp.ones(()), jnp.where(aim.side == 0, error, 0.0))

        return contours.best_attempt(attempt, -jnp.ones(()), 1e-3).error

    np.testing.assert_array_equal(jax.vmap(best)(jnp.array([1e-4, 1.0])), [1e-4, 0])
    assert sides == [0, -1]


@pytest.mark.parametrize("model", [SPX, (0.04, 0.1, 0.04, 1.0, 0.9), (0.04, 2.0, 0.04, 0.0, 0.0)])
def test_a_real_moment_is_nan_exactly_where_it_is_infinite(model):
    v0, kappa, theta, sigma, rho = model

    def moment(p):
        def slope(_, y):
            bend = sigma**2 * y[1] ** 2 / 2 + (rho * sigma * p - kappa) * y[1]
            return kappa * theta * y[1], bend + p * (p - 1) / 2

        path = integrate.solve_ivp(slope, (0, 1), [0, 0], "DOP853", rtol=1e-10, atol=1e-12)
        return path.y[0, -1] + v0 * path.y[1, -1] if path.success else np.nan

    powers = np.r_[np.linspace(-12, 30, 29), 0.5, 1, 2]
    grid = TimeGrid.through(np.array([[0.5, 1.0]]))
    transform = Transform.on(grid, model_as_arrays(ivi.Heston(*model)))
    (ours,) = jax.jit(Transform.__call__)(transform, np.tile(powers, (2, 1, 1)))
    np.testing.assert_allclose(ours, [moment(p) for p in powers], 1e-7, 1e-10)


@pytest.mark.slow
def test_calibration_sees_far_quotes():
    model, maturity, logs = WINGS["spx week"]
    strikes = single(np.exp(logs))
    vols = ivi.implied_vol(truths("spx week", False), ivi.European(strikes, maturity, strikes > 1))
    surface = ivi.Surface(strikes, maturity, vols)
    held = dict(zip(("v0", "kappa", "theta"), model, strict=False))
    fit = ivi.calibrate(surface, start=ivi.Heston(*model[:3], 2.3, -0.5), fixed=held)
    np.testing.assert_allclose(flat(fit.model), model, 1e-5)


@pytest.mark.validation
@pytest.mark.parametrize("name", ["spx_2023_surface", "gatheral_spx_ivols_2023-02-15"])
def test_the_loss_and_its_gradient_in_float32(name):
    surface = ivi.read_quotes(shared(f"market/{name}.csv"))
    options = ivi.European(surface.strike, surface.maturity, surface.strike >= surface.forward)
    least = SMALLEST_PRICE * np.sqrt(surface.strike * surface.forward)
    least *= surface.market.discount(surface.maturity)

    def loss(point):
        prices = ivi.fourier_price(ivi.Heston(*point), options, surface.market)
        vols = ivi.implied_vol(np.maximum(prices, least), options, surface.market)
        return float(np.mean((vols - surface.implied_vol) ** 2))

    ours = jax.jit(jax.value_and_grad(lambda x: ivi.calibration_loss(ivi.Heston(*x), surface)))
    for point in np.array([SPX, MILD, (0.02, 1.0, 0.02, 0.2, 0.0)]):
        bumps = 1e-6 * np.eye(5)
        truth = [(loss(point + bump) - loss(point - bump)) / 2e-6 for bump in bumps]
        with jax.enable_x64(False):
            value, gradient = map(np.asarray, ours(point))
        assert value == pytest.approx(loss(point), 1e-4)
        np.testing.assert_allclose(gradient, truth, 1e-3, 2e-3 * value)
