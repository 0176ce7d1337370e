"""Rough and Volterra Heston."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gamma

import ivi_jax as ivi
from tests.oracles.laws import true_price
from tests.support import (
    CALL,
    KEY,
    MARKET,
    MODEL,
    assert_agrees,
    command_json,
    each_case,
    exact_surface,
    flat,
    from_published,
    published,
)

ROUGH = ivi.RoughHeston(0.02, 0.3, 0.02 / 0.3, 0.3, -0.7, 0.1)
UNEVEN = [0.0, 0.01, 0.5, 0.52, 2.0]
SURFACE = ivi.European([75.0, 100.0, 130.0], [[0.25], [1.0], [2.0]])


def roughened(model, hurst):
    return ivi.RoughHeston(*vars(model).values(), hurst)


@each_case
def test_hurst_one_half_gives_hestons_prices(model, maturity):
    calls = SURFACE.replace(maturity=[[1 / 365], [1.0], [10.0]])
    prices = ivi.fourier_price(roughened(model, 0.5), calls, MARKET)
    np.testing.assert_allclose(prices, true_price(model, calls, MARKET), atol=1e-5, rtol=0)


@pytest.mark.validation
def test_hurst_one_half_gives_the_simple_schemes_paths_and_law():
    rough, simple = roughened(MODEL, 0.5), {"steps": 3, "scheme": "ivi-simple"}
    paths = ivi.simulate(KEY, rough, UNEVEN, paths=100, steps=3)
    truth = ivi.simulate(KEY, MODEL, UNEVEN, paths=100, **simple)
    np.testing.assert_allclose(flat(paths), flat(truth), atol=1e-12)
    asian = ivi.Asian(1.0, UNEVEN, average="geometric")
    np.testing.assert_allclose(
        ivi.scheme_price(rough, asian, steps=3), ivi.scheme_price(MODEL, asian, **simple), 1e-11
    )
    np.testing.assert_allclose(ivi.fourier_price(rough, asian), true_price(MODEL, asian), atol=1e-6)


def test_published_prices():
    (entry,) = published("rough_heston")
    model, market = from_published(entry["params"])
    prices = ivi.fourier_price(roughened(model, entry["params"]["H"]), SURFACE, market)
    np.testing.assert_allclose(prices.ravel(), [row["price"] for row in entry["values"]], atol=1e-4)


@pytest.mark.slow
def test_the_reference_call_and_the_schemes_bias(precision):
    call = ivi.European(1.0, 1.0)
    np.testing.assert_allclose(ivi.fourier_price(ROUGH, call), 0.056832, atol=2e-6)
    np.testing.assert_allclose(
        ivi.scheme_price(ROUGH, call, steps=16), 0.056832 - 6.41e-4, atol=2e-6
    )


def test_the_mean_variance_is_the_mittag_leffler_series():
    v0, kappa, theta, _, _, hurst = vars(ROUGH).values()
    powers = np.arange(60) * (hurst + 0.5)
    series = ((-kappa) ** np.arange(60) * 2 ** (powers + 1) / gamma(powers + 2)).sum()
    truth = 2 * theta + (v0 - theta) * series
    np.testing.assert_allclose(ivi.fourier_price(ROUGH, ivi.VarianceSwap(2.0)), truth, 1e-6)


@functools.partial(jax.jit, static_argnames="steps")
@functools.partial(jax.jacfwd, has_aux=True)
def scheme_slopes(model, product, steps):
    """And then the price."""
    return [ivi.scheme_price(model, product, MARKET, steps=steps)] * 2


@pytest.mark.validation
@pytest.mark.parametrize("hurst", [0.05, 0.1, 0.3])
def test_price_and_six_sensitivities_match_the_exact_law(hurst):
    model, product = ROUGH.replace(hurst=hurst), ivi.Asian(100, [0.1, 1.0], average="geometric")
    value, stderr = ivi.greeks(KEY, model, product, MARKET, steps=6)
    truth = flat(scheme_slopes(model, product, steps=6)[::-1])
    estimate = [(part.price, part.model) for part in (value, stderr)]
    assert_agrees(estimate, truth, cap=0.02 * abs(truth) + 0.01)


@pytest.mark.validation
def test_fourier_slopes_match_differences():
    slopes, point = jax.jacfwd(ivi.fourier_price)(ROUGH, SURFACE, MARKET), flat(ROUGH)
    up, down = (
        np.array(
            [ivi.fourier_price(ivi.RoughHeston(*point + bump), SURFACE, MARKET) for bump in shifts]
        )
        for shifts in (1e-5 * np.eye(6), -1e-5 * np.eye(6))
    )
    np.testing.assert_allclose(flat(slopes), flat((up - down) / 2e-5), 1e-5, 1e-6)


@pytest.mark.slow
def test_path_dependent_products_agree_with_the_paths():
    products = [
        ivi.Barrier(100, 2.0, 95, "down-and-out", monitoring=UNEVEN),
        ivi.ForwardStart(1.0, 0.5, 2.0),
        ivi.VolatilitySwap(0.52),
    ]
    paths = ivi.simulate(KEY, ROUGH, UNEVEN, MARKET, paths=100, steps=3)
    spot = paths.spot
    payoffs = [
        np.exp(-0.06) * np.maximum(spot[:, -1] - 100, 0) * (spot.min(1) > 95),
        np.exp(-0.06) * np.maximum(spot[:, -1] - spot[:, 2], 0),
        np.exp(-0.03 * 0.52) * np.sqrt(paths.integrated_variance[:, 3]),
    ]
    estimates = ivi.price(KEY, ROUGH, products, MARKET, paths=100, steps=3, conditioning=False)
    np.testing.assert_allclose([value for value, _ in estimates], np.mean(payoffs, 1), 1e-9)


class TwoExponentials(ivi.Kernel):
    weight: float

    def integral(self, time):
        return -self.weight * jnp.expm1(-30 * time) / 30 - jnp.expm1(-time)


@pytest.mark.validation
def test_factors_give_the_paths_of_a_users_equal_kernel():
    kernels = ivi.ExponentialKernel([4.0, 1.0], [30.0, 1.0]), TwoExponentials(4.0)
    models = [ivi.VolterraHeston(*vars(MODEL).values(), kernel) for kernel in kernels]
    paths = [flat(ivi.simulate(KEY, model, UNEVEN, paths=100, steps=3)) for model in models]
    np.testing.assert_allclose(*paths, 1e-7, 1e-9)
    value, stderr = ivi.greeks(KEY, models[0], CALL, MARKET, steps=4)
    truth = scheme_slopes(models[0], CALL, steps=4)[0]
    assert_agrees((value.model, stderr.model), truth, cap=0.02 * abs(flat(truth)) + 0.01)


class Rising(ivi.Kernel):
    def integral(self, time):
        return time**2


def test_a_kernel_that_could_make_alpha_negative_is_refused():
    def spot(model):
        return ivi.simulate(KEY, model, UNEVEN, paths=10, steps=3).spot

    model = ivi.VolterraHeston(*vars(MODEL).values(), Rising())
    with pytest.raises(ivi.InputError, match="keeps alpha >= 0"):
        spot(model)
    assert np.isnan(jax.jit(spot)(model)).all()


def test_the_fractional_kernel_is_admissible_on_any_grid():
    random = np.random.default_rng(0)
    for _ in range(30):
        times = np.cumsum(10 ** random.uniform(-4, 1, 5))
        model = roughened(MODEL, random.uniform(0.01, 0.5)).replace(v0=random.choice([0, 0.1]))
        paths = ivi.simulate(KEY, model, times, paths=100, steps=3)
        assert (paths.variance >= 0).all()
        assert np.isfinite(paths.spot).all()


@pytest.mark.parametrize(
    ("model", "scheme", "message"),
    [
        (ROUGH, "qe", 'scheme "qe" cannot simulate a rough'),
        (ROUGH.replace(hurst=0.6), "ivi", "hurst must be above 0 and at most 0.5, got 0.6"),
        (ROUGH.replace(rho=0.9, sigma=3.0), "ivi", "martingale condition.*use steps=6"),
    ],
)
def test_what_cannot_be_simulated_is_refused_by_name(model, scheme, message):
    with pytest.raises(ivi.InputError, match=message):
        ivi.price(KEY, model, CALL, steps=1, scheme=scheme)


@pytest.mark.slow
def test_a_rough_fit_is_recovered_saved_and_priced(tmp_path):
    fit = ivi.calibrate(exact_surface(ROUGH), model=ivi.RoughHeston)
    assert fit.rmse < 1e-6
    np.testing.assert_allclose(flat(fit.model), flat(ROUGH), 1e-3)
    fit.save(tmp_path / "fit.json")
    words = "--maturity", 1, "--steps", 4, "--paths", 20_000
    (row,) = command_json("price", tmp_path / "fit.json", *words)["results"]
    assert_agrees((row["price"], row["stderr"]), row["fourier"] + row["bias"], cap=0.05)
