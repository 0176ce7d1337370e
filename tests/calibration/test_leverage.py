"""`calibrate_leverage`, against Heston's own surface, published values and a real file."""

import dataclasses
import functools

import jax
import numpy as np
import pytest

import ivi_jax as ivi
from ivi_jax.calibration.leverage.repricing import Repricer
from ivi_jax.calibration.local.surface_fit import quoted_options, vols_of
from tests.support import (
    KEY,
    MARKET,
    ROOT,
    assert_agrees,
    command,
    command_json,
    exact_surface,
    mean_of,
    other_models,
    published_sets,
    real_surface,
)

HESTON = ivi.Heston(0.04, 2.0, 0.05, 0.6, -0.7)
SMALL = {"particles": 2**15, "paths": 2**18, "corrections": 1}
FRESH = jax.random.key(1)


@functools.cache
def local_fit(model=HESTON, market=MARKET):
    """Many expiries, since the local vol is constant between them."""
    times = np.linspace(0, 1, 25)[1:, None] ** 1.5
    forwards = market.forward(times)
    strikes = forwards * np.exp(np.linspace(-4.5, 2.5, 41) * np.sqrt(model.v0 * times))
    options = ivi.European(strikes, times, strikes >= forwards)
    vols = ivi.implied_vol(ivi.fourier_price(model, options, market), options, market)
    return ivi.calibrate(ivi.Surface(strikes, times, vols, market), model=ivi.LocalVol)


@functools.cache
def own_fit():
    return ivi.calibrate_leverage(KEY, local_fit(), HESTON, particles=2**16, paths=2**19)


def near_errors(surface, vols, target):
    scores = np.log(surface.strike / surface.forward) / surface.maturity**0.5 / surface.implied_vol
    return (vols - target)[abs(scores) <= 2.5]


def priced_vols(fit, surface, paths):
    options = ivi.European(surface.strike, surface.maturity, surface.strike >= surface.forward)
    prices = ivi.price(FRESH, fit.model, options, fit.market, paths=paths).value
    return np.asarray(ivi.implied_vol(np.maximum(prices, 1e-30), options, fit.market))


@pytest.mark.slow
def test_on_hestons_own_surface_the_leverage_is_one():
    fit = own_fit()
    assert fit.converged
    assert fit.repricing.noise / 2 < fit.repricing.rmse < 3 * fit.repricing.noise < 0.003
    assert "as given (v0 0.04, kappa 2, theta 0.05, sigma 0.6, rho -0.7)" in fit.notes[-1]
    times = np.linspace(0.03, 1, 40)[:, None]
    spots = MARKET.forward(times) * np.exp(0.2 * times**0.5 * np.linspace(-2, 1, 13))
    logs = np.log(fit.model.leverage(times, spots))
    assert abs(logs.mean()) < 0.005
    assert np.sqrt((logs**2).mean()) < 0.02


@pytest.mark.validation
def test_on_hestons_own_surface_exotics_are_hestons():
    products = [
        ivi.Barrier(100, 1, 125, "up-and-out"),
        ivi.Asian(100, [0.25, 0.5, 0.75, 1.0]),
        ivi.ForwardStart(1.0, 0.5, 1.0),
        ivi.VolatilitySwap(1.0),
    ]
    ours = np.transpose(ivi.price(FRESH, own_fit().model, products, MARKET, paths=2**17))
    truth = np.transpose(ivi.price(KEY, HESTON, products, MARKET, paths=2**17, steps=32))
    errors = np.hypot(ours[1], truth[1])
    assert_agrees((ours[0], errors), truth[0], cap=0.007 * truth[0], slack=0.003 * truth[0])


@pytest.mark.validation
def test_another_variance_reprices_the_surface_and_no_mixing_is_the_local_vol():
    local = local_fit()
    fit = ivi.calibrate_leverage(KEY, local, ivi.Heston(0.09, 1.0, 0.02, 0.3, 0.3), **SMALL)
    errors = near_errors(fit.surface, priced_vols(fit, fit.surface, 2**18), local.model_vol)
    assert np.sqrt((errors**2).mean()) < 0.002
    plain = ivi.calibrate_leverage(
        KEY, local, HESTON.replace(theta=0.04), mixing=0, **SMALL | {"corrections": 0}
    )
    times, spots = np.array([[0.3], [0.9]]), np.array([85.0, 100.0, 110.0])
    np.testing.assert_allclose(
        0.2 * plain.model.leverage(times, spots), local.model.vol(times, spots), rtol=0.015
    )


@pytest.mark.slow
def test_too_high_a_vol_of_vol_is_named():
    wild = ivi.Heston(0.04, 0.3, 0.01, 6.0, -0.95)
    with pytest.warns(ivi.IviWarning, match="vol-of-vol of 6 is too high.* mixing, such as 0.7"):
        fit = ivi.calibrate_leverage(KEY, local_fit(), wild, **SMALL)
    assert not fit.converged
    with pytest.raises(ivi.InputError, match="need a fit that converged"):
        ivi.quote_vegas(KEY, fit, ivi.European(100, 1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"heston": HESTON.replace(v0=0.0)}, "v0 must be finite and > 0"),
        ({"heston": ivi.Bates(*range(8))}, "heston must be a Heston"),
        ({"mixing": -1}, "mixing must be"),
        ({"particles": 10}, "particles must be a whole number from 1024"),
        ({"surface": "quotes.csv"}, "surface must be a Surface"),
        ({"progress": True}, "progress must be a function"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ivi.InputError, match=message):
        ivi.calibrate_leverage(KEY, **{"surface": exact_surface(HESTON)} | arguments)


@pytest.mark.slow
def test_the_command_chooses_a_variance_says_which_and_saves_it_whole(tmp_path):
    saved, picture = tmp_path / "fit.json", tmp_path / "fit.png"
    flags = [word for name, value in SMALL.items() for word in (f"--{name}", value)]
    quotes = ROOT / "docs" / "synthetic_chain.csv"
    run = command("calibrate", quotes, "--model", "lsv", *flags, "-o", saved, "--plot", picture)
    assert run.status == 0
    assert "correction 1 of 1" in run.err
    assert "Heston's best fit within moderate bounds (v0" in run.out
    assert "on 262,144 fresh paths with a noise of" in run.out
    assert picture.stat().st_size > 10_000
    fit = ivi.Calibration.load(saved)
    fit.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == saved.read_text()
    result = command_json("price", saved, "--maturity", 0.5, "--paths", 2**14)
    assert result["bias"].startswith("none is counted")
    assert result["results"][0]["price"] > 0
    assert "must go with --model lsv" in command("calibrate", quotes, "--mixing", 1).err


def published(name):
    (entry,) = (each for each in published_sets("lsv") if name in each["inputs"])
    inputs = entry["inputs"]
    market = ivi.Market(*(float(inputs[name]) for name in ("spot", "rate", "dividend")))
    return entry, ivi.Heston(**inputs["heston"]), market


@pytest.mark.validation
@pytest.mark.parametrize("index", [None, *range(10)])
def test_published_deltas_by_mixing(index):
    entry, heston, market = published("barrier")
    fit, truth = local_fit(heston, market), entry["published_local_vol_delta"]
    if index is not None:
        mixing, truth = entry["inputs"]["mixing_times_sigma"][index], entry["published"][index]
        fit = ivi.calibrate_leverage(KEY, fit, heston, mixing=mixing, corrections=0, paths=1)
    put = ivi.Barrier(100, 1, 10, "down-and-out", False)
    keys = jax.random.split(FRESH, 16)
    delta = mean_of([simulated_delta(key, fit.model, put, market) for key in keys])
    assert_agrees(delta, truth, cap=4e-4, slack=5e-4)


@jax.jit
def simulated_delta(key, model, product, market):
    def value(spot):
        return ivi.price(
            key, model, product, market.replace(spot=spot), paths=2**16, antithetic=True
        ).value

    return jax.jacfwd(value)(market.spot)


@pytest.mark.validation
def test_published_double_no_touches():
    entry, heston, market = published("barriers_are_spot_plus_minus")
    model = ivi.calibrate_leverage(KEY, local_fit(heston, market), heston, mixing=0.9).model
    widths = np.array(entry["inputs"]["barriers_are_spot_plus_minus"])
    options = ivi.DoubleBarrier.no_touch(1.0, 100 - widths, 100 + widths)
    value, stderr = ivi.price(FRESH, model, options, market, paths=2**15)
    assert stderr.max() < 0.003
    np.testing.assert_allclose(
        value - np.array(entry["black_scholes_prices"]), entry["published"], atol=0.01
    )


@pytest.mark.validation
def test_published_forward_skew():
    entry, heston, market = published("reset")
    times = np.array([[0.1], [0.5], [1.0], [2.0]])
    strikes = market.forward(times) * np.exp(0.3 * times**0.5 * np.linspace(-4, 4, 33))
    model = ivi.calibrate_leverage(KEY, ivi.Surface(strikes, times, 0.3, market), heston).model
    strikes = np.array(entry["inputs"]["relative_strikes"])
    value, stderr = ivi.price(
        FRESH, model, ivi.ForwardStart(strikes, 1, 2, strikes >= 1), market, paths=2**22
    )
    options, scale = ivi.European(100 * strikes, 1.0, strikes >= 1), np.exp(market.dividend)
    vol, above = (ivi.implied_vol(scale * x, options, market) for x in (value, value + stderr))
    assert (above - vol).max() < 5e-4
    np.testing.assert_allclose(vol, entry["published"], atol=2e-3)


@pytest.mark.validation
@pytest.mark.parametrize(
    ("variance", "most", "least_inside"),
    [
        ((0.0249, 3.3, 0.0539, 1.0, -0.68), 7e-4, 0.8),
        ((0.0238, 4.74, 0.0624, 2.08, -0.617), 2e-3, 0.5),
    ],
    ids=["sigma 1", "sigma 2.08"],
)
def test_the_spx_surface_is_repriced_on_a_fresh_key(variance, most, least_inside):
    surface = real_surface("gatheral_spx_ivols_2023-02-15.csv")
    local = ivi.calibrate(surface, model=ivi.LocalVol)
    fit = ivi.calibrate_leverage(KEY, local, ivi.Heston(*variance))
    names = "strike", "maturity", "implied_vol", "bid_vol", "ask_vol"
    surface = dataclasses.replace(surface, **{name: getattr(surface, name)[::16] for name in names})
    vols = priced_vols(fit, surface, 2**23)
    error = np.sqrt((near_errors(surface, vols, local.model_vol[::16]) ** 2).mean())
    inside = ((vols >= surface.bid_vol) & (vols <= surface.ask_vol)).mean()
    assert fit.converged
    assert error < most
    assert inside > least_inside


@pytest.mark.validation
def test_repricing_is_the_same_where_blocks_come_several_at_a_time():
    """As they do on a GPU, and under a mesh."""
    surface, model = exact_surface(HESTON, maturities=[0.25]), other_models()["lsv"]
    reprice = Repricer(surface, surface.implied_vol, ivi.SpotTable.of(lambda *_: 0.2, [1.0], 100.0))
    alone = reprice(KEY, model, 1)
    with jax.set_mesh(jax.make_mesh((1,), ("paths",))):
        together = reprice(KEY, model, 1)
    np.testing.assert_allclose(together.vol, alone.vol, 1e-6)


@pytest.mark.slow
def test_the_repricing_is_unbiased_whatever_its_hedge_and_quiet_with_the_right_one():
    """A leverage of 1 makes the model Heston's, whose scheme has exact prices."""
    surface, steps = exact_surface(HESTON, maturities=[0.25, 1.0]), np.arange(1, 129) / 128
    ones = ivi.SpotTable.of(lambda *_: 1.0, steps, 100.0)
    model, options = ivi.LocalStochasticVol(*vars(HESTON).values(), ones), quoted_options(surface)
    truth = [ivi.scheme_price(HESTON, options, MARKET, steps=steps) for steps in (32, 128)]
    truth = vols_of(np.where(surface.maturity < 1, *truth), surface)
    right = local_fit().model.vol
    good, poor = (
        Repricer(surface, truth, table)(KEY, model, 2**18)
        for table in (right, right.replace(values=right.values / 4))
    )
    assert_agrees(good[:2], truth, cap=0.002)
    assert_agrees(poor[:2], truth, cap=0.003)
    assert good.summary.noise < poor.summary.noise / 1.3


@pytest.mark.slow
def test_quotes_that_no_path_reaches_are_counted_in_a_note():
    surface = ivi.Surface(
        100 * np.exp(0.2 * np.array([-1, 0, 1, 5.5])), 1.0, 0.2, ivi.Market(100.0)
    )
    quick = {"particles": 2**12, "paths": 1, "corrections": 0}
    fit = ivi.calibrate_leverage(KEY, surface, HESTON, **quick)
    assert fit.repricing.paths == 65_536
    assert "too few paths reached 1 quotes" in fit.notes[-2]
