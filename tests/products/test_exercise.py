"""Early exercise, against published values, finite differences and a binomial tree."""

import jax
import numpy as np
import pytest

import ivi_jax as ivi
from ivi_jax.request.checked import make_request
from tests.oracles.fits import FITS
from tests.oracles.laws import true_price
from tests.support import (
    BLACK,
    KEY,
    MARKET,
    MODEL,
    assert_agrees,
    each_other_model,
    other_models,
    published_set,
    validation,
)

RICH = ivi.Market(100.0, 0.06)


def by_tree(strike, is_call, market=RICH, dates=2000, spot=100.0):
    """Under `BLACK`, for one year."""
    steps, sign = 2000, 1 if is_call else -1
    up, growth = np.exp(0.2 / steps**0.5), np.exp((market.rate - market.dividend) / steps)
    odds, values = (growth - 1 / up) / (up - 1 / up), np.zeros(steps + 2)
    for step in range(steps, -1, -1):
        values = (odds * values[1:] + (1 - odds) * values[:-1]) * np.exp(-market.rate / steps)
        if step % (steps // dates) == 0 and (step or dates == steps):
            values = np.maximum(
                values, sign * (spot * up ** np.arange(-step, step + 1, 2) - strike)
            )
    return values[0]


def at_each_spot(inputs, option, model, market, **options):
    """A price is homogeneous in the spot and the strike."""
    scales = np.array(inputs["spots"]) / market.spot
    value, stderr = ivi.price(KEY, model, option(inputs["strike"] / scales), market, **options)
    return value * scales, stderr * scales


@pytest.mark.parametrize(
    "name",
    [
        "american_ikonen_toivanen_v0_0.0625",
        validation("american_ikonen_toivanen_v0_0.25"),
        validation("american_feller_violated"),
    ],
)
def test_published_american_puts(name):
    entry, model, market = published_set(name)
    truth = np.array(entry.get("published") or entry["quantlib"]["extrapolated"])
    found = at_each_spot(
        entry["inputs"], lambda x: ivi.American(x, 0.25, False), model, market, paths=2**14
    )
    assert_agrees(found, truth, cap=0.003 * truth, slack=0.003 * truth)


@pytest.mark.slow
@pytest.mark.parametrize("index", [0, validation(1), validation(2)])
def test_published_bermudan_puts(index):
    entry, model, market = published_set("bermudan_fang_oosterlee")
    dates = np.linspace(0, 0.25, entry["inputs"]["equally_spaced_dates"][index] + 1)[1:]
    truth = np.array(entry["published"][index])
    found = at_each_spot(
        entry["inputs"], lambda x: ivi.Bermudan(x, dates, False), model, market, paths=2**16
    )
    assert_agrees(found, truth, cap=0.003 * truth, slack=0.003 * truth + 1e-3)


@pytest.mark.validation
@pytest.mark.parametrize("name", ["american_quantlib_test", "dividend_american_put"])
def test_the_defaults_give_the_price_delta_and_gamma_of_finite_differences(name):
    entry, model, market = published_set(name)
    truth = np.array(entry["quantlib"]["extrapolated"])
    value, stderr = ivi.greeks(KEY, model, ivi.American(100.0, 1.0, False), market)
    assert abs(value.price / truth[0] - 1) < 0.005
    caps = abs(truth) * [0.0005, 0.003, 0.03]
    assert_agrees((value[:3], stderr[:3]), truth, cap=caps, slack=0.003 * abs(truth))


@pytest.mark.validation
@pytest.mark.parametrize("name", ["american_quantlib_test", "dividend_american_put"])
def test_the_bounds_enclose_the_published_value(name):
    entry, model, market = published_set(name)
    truth = entry["quantlib"]["extrapolated"][0]
    lower, upper = ivi.exercise_bounds(KEY, model, ivi.American(100.0, 1.0, False), market)
    assert lower.value - 2 * lower.stderr < truth < upper.value + 2 * upper.stderr
    assert upper.value - lower.value < 0.005 * truth
    assert upper.stderr < 0.001 * truth


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["learnt", validation("spoilt")])
def test_the_bounds_enclose_a_tree(rule, monkeypatch):
    """A rule that exercises too early must lose by the lower bound, and not by the upper."""
    option, truth = ivi.Bermudan(105.0, np.arange(1, 6) / 5, False), by_tree(105, False, dates=5)
    if rule == "spoilt":
        monkeypatch.setattr("ivi_jax.products.american.boundary_at", lambda _, v: 0.03 + 0 * v)
        monkeypatch.setattr("ivi_jax.runtime.cache.is_enabled", lambda: False)
        jax.clear_caches()
    lower, upper = ivi.exercise_bounds(KEY, BLACK, option, RICH, paths=2**15, steps=1, outer=2048)
    if rule == "spoilt":
        jax.clear_caches()
    assert upper.stderr < 0.04
    assert lower.value - 4 * lower.stderr < truth < upper.value + 4 * upper.stderr
    assert upper.value - lower.value < 0.04 if rule == "learnt" else lower.value < truth - 0.3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fit", "maturity", "rate", "dividend", "truth"),
    [
        ("spx", 1.0, 0.05, 0.01, [6.1546, 12.4314]),
        validation("spx", 5.0, 0.05, 0.01, [13.537, 18.9837]),
        validation("dax", 1.0, 0.04, 0.0, [9.2085, 15.7753]),
    ],
)
def test_real_fits_at_the_default_grid(fit, maturity, rate, dividend, truth):
    """The truth is QuantLib's finite differences, with a European control and extrapolated."""
    options, market = (
        ivi.American([100.0, 112.0], maturity, False),
        ivi.Market(100.0, rate, dividend),
    )
    found = ivi.price(KEY, ivi.Heston(*FITS[fit]), options, market, paths=2**16)
    assert_agrees(found, truth, cap=0.0012 * np.array(truth), slack=0.003 * np.array(truth))


@pytest.mark.slow
def test_a_call_with_no_dividends_is_the_european():
    market, options = ivi.Market(100.0, 0.03), {"paths": 2**12, "steps": 16}
    call = ivi.American([80.0, 110.0], 1.0)
    truth = true_price(MODEL, ivi.European(call.strike, 1.0), market, steps=16)
    assert_agrees(ivi.price(KEY, MODEL, call, market, **options), truth, cap=0.07)


@pytest.mark.validation
def test_with_its_control_that_call_has_no_error_at_all():
    market, call = ivi.Market(100.0, 0.03), ivi.American(110.0, 1.0)
    found = ivi.price(KEY, MODEL, call, market, paths=2**10, steps=16, control="model")
    truth = true_price(MODEL, ivi.European(110.0, 1.0), market)
    assert_agrees(found, truth, cap=1e-9, slack=1e-9)


@pytest.mark.validation
def test_with_the_schemes_control_a_put_is_the_trees():
    put = ivi.price(
        KEY, BLACK, ivi.American(110.0, 1.0, False), RICH, paths=2**14, control="scheme"
    )
    assert_agrees(put, by_tree(110, False), cap=0.02, slack=0.01)


@pytest.mark.validation
def test_calls_with_a_yield_several_maturities_and_edge_cases():
    market = ivi.Market(100.0, 0.01, 0.08)
    options = ivi.American([0.0, 50.0, 100.0], [[0.0], [1.0]])
    found = ivi.price(KEY, BLACK, options, market, paths=2**14)
    truth = [100, 50, 0, 100, 50, by_tree(100, True, market)]
    assert_agrees(found, truth, cap=0.01, slack=0.01)


@pytest.mark.slow
def test_deep_in_the_money_it_is_never_worth_less_than_exercise():
    """With a small yield the edge is far beyond any deviation, near strike rate / yield."""
    calls, market = ivi.American([30.0, 10.0, 45.0], 0.25), ivi.Market(100.0, 0.05, 0.02)
    waits = ivi.black_price(0.2, ivi.European(45.0, 0.25), market)
    assert_agrees(
        ivi.price(KEY, BLACK, calls, market, paths=2**10), [70, 90, waits], cap=0.01, slack=0.004
    )
    strikes = np.array([128.0, 136.0, 151.72])
    puts = ivi.price(
        KEY,
        ivi.Heston(0.04, 2.5, 0.04, 0.66, -0.8),
        ivi.American(strikes, 1.0, False),
        market.replace(dividend=0.0),
        paths=2**10,
    )
    np.testing.assert_allclose(puts.value, strikes - 100)


@pytest.mark.slow
@each_other_model(in_ci=["local"])
def test_every_model_gives_the_trees_price_and_delta(name):
    option, model = ivi.American(100.0, 1.0, False), other_models()[name]

    def value(spot):
        return ivi.price(KEY, model, option, RICH.replace(spot=spot), paths=2**13).value

    price, delta = jax.jit(lambda spot: jax.jvp(value, (spot,), (1.0,)))(100.0)
    assert price == pytest.approx(by_tree(100, False), rel=0.004)
    above, below = (by_tree(100, False, spot=100 + move) for move in (2, -2))
    assert delta == pytest.approx((above - below) / 4, abs=0.02)


@pytest.mark.slow
def test_float32_jit_vmap_and_reverse_mode():
    def value(strike):
        option = ivi.Bermudan(strike, np.arange(1, 6) / 5, False)
        return ivi.price(KEY, BLACK, option, RICH, paths=2**15, steps=1).value

    with jax.enable_x64(False):
        prices, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(np.array([105.0, -1.0]))
    below, truth, above = (by_tree(strike, False, dates=5) for strike in (103, 105, 107))
    assert prices[0] == pytest.approx(truth, abs=0.04)
    assert slopes[0] == pytest.approx((above - below) / 4, abs=0.01)
    assert np.isnan(prices[1])


@pytest.mark.parametrize("put", [ivi.American(100, 1, False), ivi.Bermudan(100, [0.5, 1], False)])
def test_two_boundaries_are_warned_of_wherever_the_trade_stands_in_a_book(put):
    market, call = ivi.Market(100, -0.01, -0.03), put.replace(is_call=True)
    make_request(MODEL, call, market)
    for product in (put, ivi.Portfolio([call, put, call], [1, 1, 1])):
        with pytest.warns(ivi.IviWarning, match="only in a band"):
            make_request(MODEL, product, market)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ivi.fourier_price(MODEL, ivi.American(1, 1)), "American has no Fourier price"),
        (lambda: ivi.price(KEY, MODEL, ivi.Bermudan(1, [1, 0.5])), "dates must be"),
        (lambda: ivi.price(KEY, MODEL.variance, ivi.American(1, 1)), "American needs a spot"),
        (lambda: ivi.exercise_bounds(KEY, MODEL, ivi.European(1, 1)), "an American or a Bermudan"),
        (lambda: ivi.exercise_bounds(KEY, MODEL, ivi.American([1, 2], 1), MARKET), "one strike"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ivi.InputError, match=message):
        call()
