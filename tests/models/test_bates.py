"""Bates's model, beyond what every model promises."""

import jax
import numpy as np
import pytest
from scipy import stats

import ivi_jax as ivi
from tests.oracles.laws import true_price
from tests.support import (
    CALL,
    KEY,
    MARKET,
    MODEL,
    assert_agrees,
    flat,
    mean_of,
    over_keys,
    published_sets,
    shared,
    slow,
)

FIVE = list(vars(MODEL).values())
RARE = ivi.Bates(0.025, 3.3, 0.054, 0.3, -0.68, 0.003, -2.7, 1.5)
"""Its sigma is small, so that the farthest put is worth its jumps alone."""
PUTS = ivi.European([20.0, 60.0, 90.0, 110.0, 150.0], 1.0, False)


def test_a_published_price():
    """Broadie and Kaya (2006), the case with jumps in the spot."""
    model = ivi.Bates(0.008836, 3.99, 0.014, 0.27, -0.79, 0.11, np.log(0.88) - 0.15**2 / 2, 0.15)
    calls = ivi.European(np.full(5, 100.0), 5.0)
    np.testing.assert_allclose(
        ivi.fourier_price(model, calls, ivi.Market(100, 0.0319)), 20.1642, 3e-6
    )


def test_the_reference_values():
    for entry in published_sets("bates"):
        terms = entry["inputs"]
        strikes = np.resize(terms.get("strikes", terms.get("strike")), 5)
        option = ivi.European(strikes, terms["maturity"], terms["type"] == "call")
        for case in entry.get("cases") or [terms | entry["quantlib"]]:
            model = ivi.Bates(*case["heston"].values(), *terms["jumps"].values())
            market = ivi.Market(terms["spot"], case["rate"], case["dividend"])
            ours = ivi.fourier_price(model, option, market)
            np.testing.assert_allclose(ours, np.resize(case["values"], 5), 0, 6e-8)


@pytest.mark.parametrize(
    "jumps", [(0.003, -2.7, 1.5), (0.5, -0.3, 0.0), (0.1, -2.0, 0.01), (12.0, 0.05, 0.002)]
)
def test_at_constant_vol_the_price_is_mertons_series(jumps):
    """Jumps of nearly one size make the transform oscillate."""
    intensity, mean, deviation = jumps
    counts, growth = np.arange(80)[:, None], np.exp(mean + deviation**2 / 2)
    forwards = MARKET.forward(1.0) * growth**counts * np.exp(intensity * (1 - growth))
    width = np.sqrt(0.03**2 + counts * deviation**2)
    d = np.log(PUTS.strike / forwards) / width + width / 2
    puts = PUTS.strike * stats.norm.cdf(d) - forwards * stats.norm.cdf(d - width)
    truth = np.exp(-0.03) * (stats.poisson.pmf(counts, intensity) * puts).sum(0)
    model = ivi.Bates(0.03**2, 1.0, 0.03**2, 0.0, 0.0, *jumps)
    np.testing.assert_allclose(ivi.fourier_price(model, PUTS, MARKET), truth, 1e-7, 1e-9)


@pytest.mark.slow
def test_with_no_jumps_it_is_heston_path_by_path():
    calm = ivi.Bates(*FIVE, 0.0, -0.2, 0.3)
    ours, hestons = (ivi.price(KEY, m, PUTS, MARKET, paths=4096, steps=2) for m in (calm, MODEL))
    np.testing.assert_allclose(ours, hestons, 1e-12)
    ours, hestons = (ivi.fourier_price(model, PUTS, MARKET) for model in (calm, MODEL))
    np.testing.assert_allclose(ours, hestons, 1e-12)


@jax.jit
def two_slopes(key, intensity, mean):
    @jax.jacfwd
    def slope(x):
        return ivi.price(key, ivi.Bates(*FIVE, x, mean, 0.05), CALL, MARKET, paths=2**16, steps=2)[
            0
        ]

    return jax.jvp(slope, (intensity,), (1.0,))


@pytest.mark.slow
@pytest.mark.parametrize(("intensity", "mean"), [(0.0, -0.5), (0.003, -0.5), (3.0, -0.3)])
def test_two_derivatives_in_the_intensity(intensity, mean):
    down, middle, up = (
        true_price(ivi.Bates(*FIVE, intensity + x, mean, 0.05), CALL, MARKET, steps=2)
        for x in (-1e-3, 0, 1e-3)
    )
    truth = np.array([(up - down) / 2e-3, (up - 2 * middle + down) / 1e-6])
    estimate = over_keys(lambda key: two_slopes(key, intensity, mean), 64)
    assert_agrees(estimate, truth, cap=0.1 * abs(truth))


@pytest.mark.parametrize("options", [{}, slow({"sobol": True, "extrapolate": True})], ids=str)
def test_error_bars_are_honest_for_rare_huge_jumps(options):
    """Plain sampling would put a jump on only 12 of these paths."""
    products = [PUTS, ivi.RealisedVarianceSwap([1.0])]

    def exact(steps):
        swap = ivi.scheme_price(RARE, products[1], MARKET, steps=steps)
        return flat([true_price(RARE, PUTS, MARKET, steps), swap])

    runs = [
        ivi.price(key, RARE, products, MARKET, paths=4096, steps=2, **options)
        for key in jax.random.split(KEY, 200)
    ]
    value, stderr = (np.array([flat([x[i] for x in run]) for run in runs]) for i in (0, 1))
    truth = 2 * exact(4) - exact(2) if options else exact(2)
    coverage = (abs(value - truth) <= 1.96 * stderr).mean(0)
    assert ((coverage >= 0.88) & (coverage <= 0.99)).all(), coverage
    assert_agrees(mean_of(value), truth, cap=0.005 * truth)


@pytest.mark.slow
def test_realised_variance_counts_jumps_and_the_products_on_u_do_not():
    jumpy, fixings = ivi.Bates(*FIVE, 0.8, -0.15, 0.1), np.arange(1, 13) / 12
    swaps = [ivi.VarianceSwap(1.0), ivi.RealisedVarianceSwap(fixings)]
    excess = np.subtract(*(ivi.fourier_price(model, swaps) for model in (jumpy, MODEL)))
    np.testing.assert_allclose(excess, [0, 0.8 * (0.15**2 + 0.1**2)], 0.005, 1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("deviation", [0.0, 0.1])
def test_a_jump_can_cross_a_continuous_barrier(deviation):
    """Every jump knocks out, so this is a barrier without jumps, at a rate raised by them."""
    intensity, mean = 0.5, -3.0
    model = ivi.Bates(0.04, 1.0, 0.04, 0.0, -0.5, intensity, mean, deviation)
    option = ivi.Barrier(100.0, 1.0, 90.0, "down-and-out")
    shifted = ivi.Market(
        100.0, 0.03 + intensity, 0.01 + intensity * np.exp(mean + deviation**2 / 2)
    )
    call, mirrored = (ivi.black_price(0.2, CALL, shifted.replace(spot=s)) for s in (100.0, 81.0))
    truth = call - 0.9 ** (2 * (shifted.rate - shifted.dividend) / 0.04 - 1) * mirrored
    assert_agrees(ivi.price(KEY, model, option, MARKET, steps=4), truth, cap=0.06)


@pytest.mark.validation
@pytest.mark.parametrize("kind", ["up-and-out", "down-and-out"])
def test_optional_stopping_where_jumps_lead_away_from_the_barrier(kind):
    side = 1 if kind.startswith("down") else -1
    model = ivi.Bates(0.02, 2.0, 0.02, 0.3, -0.7, 3.0, 0.1 * side, 0.0)
    option = ivi.Barrier(100.0 - side, 0.5, 100.0 - side, kind, side > 0)
    estimate = ivi.price(KEY, model, option, ivi.Market(100.0), steps=32, paths=2**16)
    assert_agrees(estimate, 1.0, cap=0.015, slack=0.02)
    with pytest.warns(ivi.IviWarning, match="too coarse.*when in a step a jump comes"):
        jax.eval_shape(
            lambda k: ivi.price(k, model, option.replace(maturity=5), ivi.Market(100)), KEY
        )


@pytest.mark.validation
@pytest.mark.parametrize("jumps", [(20.0, -0.05, 0.02), (100.0, -0.04, 0.01), (0.5, 1.0, 0.5)])
def test_greeks_stay_sharp_with_many_jumps_or_large_ones(jumps):
    """The spot that never jumps drifts to exp(20) forwards, which float32 could not cancel."""
    call = ivi.European(100.0, 5.0)
    model = ivi.Bates(0.04, 1.0, 0.04, 0.0, 0.0, *jumps)
    truth = ivi.fourier_greeks(model, call, MARKET)
    with jax.enable_x64(False):
        value, stderr = ivi.greeks(KEY, model, call, MARKET, steps=1)
    ours = [[x.price, x.delta, x.theta, x.model.intensity] for x in (value, stderr, truth)]
    assert_agrees(ours[:2], ours[2], cap=np.array([0.01, 0.01, 0.6, 0.6]) * abs(flat(ours[2])))


def test_large_jumps_up_are_flagged_as_a_heavy_tail():
    model, option = ivi.Bates(*FIVE, 0.5, 1.0, 0.5), ivi.ForwardStart(1.0, 1.0, 5.0)
    with pytest.warns(ivi.IviWarning, match="with these jumps the spot has a very heavy tail"):
        jax.eval_shape(lambda key: ivi.price(key, model, option, steps=2), KEY)


@pytest.mark.slow
def test_a_short_product_listed_with_a_long_one_still_sees_rare_jumps():
    model, day = RARE.replace(jump_std=0.1), 1 / 365
    products = [ivi.European(80.0, day, False), ivi.European(100.0, 10.0)]
    estimate = ivi.price(KEY, model, products, ivi.Market(100.0), steps=1, paths=10_000)[0]
    truth = 0.003 * day * (80 - 100 * np.exp(-2.7 + 0.1**2 / 2))
    assert_agrees(estimate, truth, cap=0.02 * truth)


@pytest.mark.slow
def test_whole_paths_have_no_derivative_in_the_intensity():
    def mean_spot(intensity):
        return ivi.simulate(KEY, RARE.replace(intensity=intensity), [1.0], paths=8).spot.mean()

    with pytest.warns(ivi.IviWarning, match="number of jumps is whole"):
        assert np.isnan(jax.grad(mean_spot)(0.5))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"intensity": -0.1}, r"intensity must be >= 0.*got -0.1"),
        ({"jump_std": -0.1}, "jump_std must be finite and >= 0"),
        ({"jump_mean": np.nan}, "jump_mean must be finite"),
    ],
)
def test_bad_jumps_are_named(change, message):
    with pytest.raises(ivi.InputError, match=message):
        ivi.price(KEY, RARE.replace(**change), CALL)


@pytest.mark.slow
def test_real_fits_and_their_doubts():
    fit = ivi.calibrate(ivi.read_quotes(shared("market/dax_2002_surface.csv")), model=ivi.Bates)
    assert fit.converged
    assert fit.rmse <= 0.00633
    with pytest.warns(ivi.IviWarning, match="jumps are implausible.*one in 32. years"):
        fit = ivi.calibrate(ivi.read_quotes(shared("market/spx_2023_surface.csv")), model=ivi.Bates)
    assert fit.converged
    assert fit.rmse <= 0.0094
    assert "implausible" in fit.notes[-1]
