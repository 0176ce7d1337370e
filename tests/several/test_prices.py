"""Prices on several assets: each asset's own law, published values, and raw payoffs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ivi_jax as ivi
from tests.oracles.laws import true_price
from tests.oracles.term_sheets import note_pays
from tests.several.cases import (
    CORRELATION,
    MARKETS,
    NOTE,
    QUARTERS,
    REFERENCES,
    TRIO,
    levered,
    lognormal,
    reference,
    skewed,
)
from tests.support import KEY, MARKET, MODEL, SPX, assert_agrees, mean_of, slow, validation


def test_each_asset_keeps_its_schemes_law(precision):
    """The legs end at the third model's break too, so the truth takes that date from a product."""
    calls = [ivi.European(x.spot * np.array([0.8, 1.0, 1.15]), 1.0) for x in MARKETS.markets]
    found = ivi.price(KEY, TRIO, list(map(ivi.Basket, calls, np.eye(3))), MARKETS, steps=2)
    with jax.enable_x64(True):
        for estimate, model, call, market in zip(
            found, TRIO.models, calls, MARKETS.markets, strict=True
        ):
            truth = ivi.scheme_price(model, [call, ivi.European(1.0, 0.4)], market, steps=2)[0]
            in_paying_currency = MARKETS.discount(1.0) / market.discount(1.0)
            assert_agrees(estimate, truth * in_paying_currency, cap=5e-4 * market.spot)


def test_twins_at_a_correlation_of_one_are_one_asset():
    twins, call = ivi.MultiAsset([SPX, SPX], 1.0), ivi.European(1.0, 1.0)
    spots = ivi.simulate(KEY, twins, QUARTERS, MARKET, paths=1000, steps=4).spot
    assert spots.shape == (1000, 4, 2)
    np.testing.assert_allclose(spots[..., 0], spots[..., 1], rtol=1e-3)
    both = [kind(call, [100.0, 100.0]) for kind in (ivi.WorstOf, ivi.BestOf)]
    truth = true_price(SPX, ivi.European(100.0, 1.0), MARKET, steps=4) / 100
    for estimate in ivi.price(KEY, twins, both, MARKET, steps=4):
        assert_agrees(estimate, truth, cap=3e-4)


@pytest.mark.parametrize("correlation", [-1.0, 0.3, 1.0])
def test_an_exchange_option_has_margrabes_value(correlation):
    exchange, vols = ivi.Basket(ivi.European(0.0, 1.0), [1.0, -1.0]), np.array([0.3, 0.1])
    vol = np.sqrt(vols @ vols - 2 * correlation * vols.prod())
    found = ivi.price(KEY, lognormal(vols, correlation), exchange, steps=1)
    assert_agrees(found, ivi.black_price(vol, ivi.European(1.0, 1.0)), cap=6e-4)


def published_cases():
    """Each has its inputs, its products, and their published values."""
    cases = {each["id"]: (each["inputs"], each["value"]) for each in reference("black_scholes")}

    def options(inputs, is_call=True):
        return ivi.European(np.array(inputs.get("strike", 0.0)), inputs["maturity"], is_call)

    inputs, values = cases["stulz-haug"]
    both = options(inputs, [True, False])
    yield inputs, [ivi.WorstOf(both, [1, 1]), ivi.BestOf(both, [1, 1])], list(values.values())
    for name, product in (("stulz-worst-put", ivi.WorstOf), ("margrabe", ivi.Basket)):
        inputs, values = cases[name]
        trade = product(options(inputs, name == "margrabe"), [1, -1 if name == "margrabe" else 1])
        for correlation, value in zip(inputs["correlation"], values, strict=True):
            yield inputs | {"correlation": correlation}, [trade], value
    for name in ("spread-exact", "basket-krekel", "basket-g7"):
        inputs, values = cases[name]
        yield inputs, [ivi.Basket(options(inputs), inputs.get("weights", [1, -1]))], values


@pytest.mark.filterwarnings("ignore:.*reference")  # These are written on the spots themselves.
@pytest.mark.parametrize("steps", [slow(1), validation(None)])
def test_published_values_under_constant_vols(steps):
    for inputs, products, values in published_cases():
        each = zip(inputs["spots"], inputs["dividends"], strict=True)
        markets = ivi.MultiMarket([ivi.Market(x, inputs["rate"], q) for x, q in each])
        model = lognormal(inputs["vols"], inputs["correlation"])
        found = ivi.price(KEY, model, products, markets, steps=steps)
        caps = 0.005 * np.ravel(values) + 0.002
        assert_agrees(tuple(zip(*found, strict=True)), values, caps, slack=1e-3)


def test_the_published_quanto():
    (case,) = (each for each in reference("black_scholes") if each["id"] == "quanto")
    inputs = case["inputs"]
    market = ivi.Market(inputs["spot"], inputs["foreign_rate"], inputs["dividend"])
    markets = ivi.MultiMarket(
        [MARKET, market],
        rate=inputs["domestic_rate"],
        fx_vols=[0.0, inputs["fx_vol"]],
        fx_correlations=[0.0, inputs["correlation"]],
    )
    options = ivi.Basket(ivi.European(inputs["strike"], inputs["maturity"], [1, 0]), [0, 1])
    found = ivi.price(KEY, lognormal([0.3, inputs["vol"]], 0.9), options, markets, steps=1)
    assert_agrees(found, case["value"], cap=0.012)


@pytest.mark.slow
def test_a_quanto_under_heston_is_the_assets_own_price_over_the_exchange_rate():
    """In the asset's currency, a unit of the paying one is an asset too: the quanto pays those."""
    quanto = ivi.MultiMarket([MARKET] * 2, rate=0.03, fx_vols=[0.3, 0], fx_correlations=[-0.8, 0])
    model = ivi.MultiAsset([MODEL, ivi.Heston(0.09, 1.0, 0.09, 0.0, 0.0)], 0.8, vol_correlation=0)
    markets = ivi.MultiMarket([MARKET, ivi.Market(1.0, 0.03, 0.03)])
    spots = ivi.simulate(jax.random.key(1), model, [1.0], markets, paths=2**19, steps=32).spot[:, 0]
    truth = mean_of(np.maximum(100 - spots[:, 0], 0) * spots[:, 1] * MARKET.discount(1.0))
    put = ivi.Basket(ivi.European(100.0, 1.0, False), [1, 0])
    value, stderr = ivi.price(KEY, model, put, quanto, steps=32)
    assert_agrees((value, np.hypot(stderr, truth.stderr)), truth.value, cap=0.025, slack=0.01)


@pytest.mark.parametrize("number", [validation(0), slow(1), validation(2)])
def test_the_heston_references_at_the_defaults(number):
    case = reference("heston")["sets"][number]
    end, ones = case["maturity"], np.ones(len(case["models"]))
    own = None if case["vol_correlation"] else 0.0
    models = [ivi.Heston(*each) for each in case["models"]]
    model = ivi.MultiAsset(models, case["correlation"], vol_correlation=own)
    note = NOTE.replace(dates=np.arange(1, 4 * end + 1) / 4)
    products = {
        "exchange": ivi.Basket(ivi.European(0.0, end), [1, -1]),
        "worst_put": ivi.WorstOf(ivi.European(1.0, end, False), ones),
        "basket_call": ivi.Basket(ivi.European(1.0, end), ones / len(ones)),
        "best_call": ivi.BestOf(ivi.European(1.0, end), ones),
        "note": ivi.WorstOf(note, ones),
        "note_daily": ivi.WorstOf(note.replace(knock_in=np.arange(1, 252 * end + 1) / 252), ones),
    }
    for name, (truth, noise) in case["values"].items():
        value, stderr = ivi.price(KEY, model, products[name])
        print(name, value, stderr, value / truth - 1)
        slack = (0.015 if name == "exchange" else 0.005) * truth
        assert_agrees((value, np.hypot(stderr, noise)), truth, 0.005 * truth, slack)


def claims():
    """Products on each kind of level, each with its raw payoff on paths at the `QUARTERS`."""
    weights, spread, discount = 1 / 3 / REFERENCES, [1, 1, -1.9] / REFERENCES, MARKETS.discount

    def worst(spots):
        return (spots / REFERENCES).min(-1)

    def at_the_end(amount):
        return lambda spots: amount(spots) * discount(1.0)

    phoenix = NOTE.replace(coupon_barrier=0.85, memory=True, knock_in=QUARTERS[[0, 2, 3]])
    knock_in = ivi.Barrier(1.0, 1.0, 0.85, "down-and-in", False, QUARTERS, payment=1.5)
    yield ivi.WorstOf(NOTE, REFERENCES), lambda x: note_pays(NOTE, QUARTERS, worst(x), discount)
    yield (
        ivi.Basket(phoenix, weights),
        lambda x: note_pays(phoenix, QUARTERS, x @ weights, discount),
    )
    yield (
        ivi.WorstOf(knock_in, REFERENCES),
        lambda x: (worst(x).min(1) < 0.85) * np.maximum(1 - worst(x)[:, -1], 0) * discount(1.5),
    )
    yield (
        ivi.BestOf(ivi.Digital(1.1, 1.0), REFERENCES),
        at_the_end(lambda x: (x[:, -1] / REFERENCES).max(-1) > 1.1),
    )
    for own, strike in ((weights, 1.0), (spread, 0.05)):
        yield (
            ivi.Basket(ivi.Asian(strike, QUARTERS), own),
            at_the_end(lambda x, own=own, strike=strike: np.maximum((x @ own).mean(1) - strike, 0)),
        )
    yield (
        ivi.Payoff(lambda path: jnp.median(path.spot / REFERENCES, -1).max(), QUARTERS),
        at_the_end(lambda x: np.median(x / REFERENCES, -1).max(1)),
    )


def with_cash(markets):
    first, *others = markets.markets
    cash = ivi.Dividends([0.5, 0.6], [3.0, 2.0])
    return markets.replace(markets=[first.replace(cash_dividends=cash), *others])


MIXED = ivi.MultiAsset([levered(100.0), SPX, levered(2000.0)], CORRELATION)


@pytest.mark.parametrize(
    ("model", "markets", "steps"),
    [slow(TRIO, MARKETS, 2), slow(MIXED, with_cash(MARKETS), 1)],
    ids=["heston", "mixed"],
)
@pytest.mark.parametrize("as_book", [False, validation(True)])
def test_prices_against_raw_payoffs(model, markets, steps, as_book):
    products, payoffs = zip(*claims(), strict=True)
    paths = ivi.simulate(jax.random.key(1), model, QUARTERS, markets, paths=2**16, steps=steps)
    paid = np.transpose([payoff(np.asarray(paths.spot)) for payoff in payoffs])
    if as_book:
        sizes = np.array([1.0, -2.0, 3.0, 0.5, 2.0, -1.0, 1.0])
        products, paid = [ivi.Portfolio(products, sizes)], (paid @ sizes)[:, None]
    found = ivi.price(KEY, model, list(products), markets, steps=steps, paths=2**16)
    (value, stderr), truth = np.transpose(found), mean_of(paid)
    assert_agrees(
        (value, np.hypot(stderr, truth.stderr)), truth.value, cap=5e-3 if as_book else 3e-3
    )


@pytest.mark.slow
def test_a_negligible_dividend_changes_no_price_at_a_high_carry():
    """With any cash dividend, a note is walked leg by leg, as it is under a local vol."""
    model, plain = ivi.MultiAsset([MODEL, SPX], 0.6), ivi.Market(1.0, 0.1)
    markets = ivi.MultiMarket([plain.replace(cash_dividends=ivi.Dividends([0.3], [1e-8])), plain])
    note, options = ivi.WorstOf(NOTE, [1, 1]), {"paths": 2**15, "steps": 2}
    spots = ivi.simulate(jax.random.key(1), model, QUARTERS, markets, **options).spot
    truth = mean_of(note_pays(NOTE, QUARTERS, np.min(spots, -1), plain.discount))
    value, stderr = ivi.price(KEY, model, note, markets, **options)
    assert_agrees((value, np.hypot(stderr, truth.stderr)), truth.value, cap=1.5e-3)


def test_a_spread_may_be_struck_below_zero():
    options = ivi.European([-0.1, 0.1], 1.0, [True, False])
    both = [ivi.Basket(options, [1.0, -1.0]), ivi.Basket(options, [-1.0, 1.0])]
    first, second = ivi.price(KEY, lognormal([0.3, 0.1], 0.5), both, steps=1, paths=64)
    np.testing.assert_allclose(first.value, second.value[::-1])


@pytest.mark.validation
def test_a_local_vol_among_others_keeps_its_own_prices():
    model, strikes = ivi.MultiAsset([levered(100.0), skewed(50.0)], 0.8), np.array([40.0, 50, 60])
    markets = ivi.MultiMarket([ivi.Market(100.0), ivi.Market(50.0)])
    found = ivi.price(KEY, model, ivi.Basket(ivi.European(strikes, 1.0), [0, 1]), markets)
    truth = ivi.black_price(0.125, ivi.European(strikes + 50, 1.0), ivi.Market(100.0))
    assert_agrees(found, truth, cap=0.025)


@pytest.mark.parametrize("option", [slow("antithetic"), validation("sobol"), slow("extrapolate")])
def test_each_way_of_sampling_keeps_the_mean(option):
    pair, call = ivi.MultiAsset([MODEL, SPX], 0.7), ivi.European(100.0, 1.0)
    found = ivi.price(KEY, pair, ivi.Basket(call, [0, 1]), MARKET, steps=4, **{option: True})
    coarse, fine = (true_price(SPX, call, MARKET, steps=steps) for steps in (4, 8))
    truth = fine + (fine - coarse) / (2**0.5 - 1) if option == "extrapolate" else coarse
    assert_agrees(found, truth, cap=0.05)


@pytest.mark.slow
def test_a_sweep_over_the_correlation_is_nan_only_where_it_is_invalid():
    put = ivi.WorstOf(ivi.European(1.0, 1.0, False), REFERENCES)

    def value(model):
        return ivi.price(KEY, model, put, MARKETS, paths=2**12, steps=2).value

    with pytest.warns(ivi.IviWarning, match="1 of 3 points are NaN, the first at correlation=-0.6"):
        values = ivi.sweep(value, TRIO, correlation=[-0.6, 0.2, 0.9])
    assert np.isnan(values[0])
    np.testing.assert_allclose(values[2], value(TRIO.replace(correlation=0.9)), rtol=1e-5)


@pytest.mark.validation
def test_price_to_tolerance_counts_the_couplings_bias():
    case = reference("heston")["sets"][1]
    model = ivi.MultiAsset([ivi.Heston(*each) for each in case["models"]], 0.7)
    exchange = ivi.Basket(ivi.European(0.0, 1.0), [1, -1])
    result = ivi.price_to_tolerance(KEY, model, exchange, tolerance=1e-3)
    print(result)
    truth, noise = case["values"]["exchange"]
    assert result.converged
    assert abs(result.value - truth) < 1e-3 + noise
