"""`calibrate` for a `LocalVol`."""

import dataclasses
import functools

import numpy as np
import pytest

import ivi_jax as ivi
from tests.oracles.laws import true_price
from tests.support import (
    MARKET,
    MODEL,
    REAL_FILES,
    ROOT,
    command,
    command_json,
    exact_surface,
    real_surface,
    validation,
)

SURFACE = exact_surface(MODEL, maturities=(0.1, 0.25, 0.5, 1.0))


@functools.cache
def exact_fit():
    return ivi.calibrate(SURFACE, model=ivi.LocalVol)


def with_vols(changes, **fields):
    vols = SURFACE.implied_vol.copy()
    for quote, change in changes.items():
        vols[quote] += change
    return dataclasses.replace(SURFACE, implied_vol=vols, **fields)


def assert_has_no_arbitrage(fit):
    times = np.geomspace(1e-3, 2 * fit.expiries[-1].maturity, 300)[:, None]
    forwards, moneyness = fit.market.forward(times), np.linspace(0.2, 2.5, 1151)
    calls = ivi.pde_price(fit.model, ivi.European(forwards * moneyness, times), fit.market)
    calls /= forwards * fit.market.discount(times)
    assert np.diff(calls, 2, axis=1).min() > -1e-13
    assert np.diff(calls, axis=1).max() < 1e-13
    assert np.diff(calls, axis=0).min() > -1e-13


def test_a_fit_to_hestons_quotes_gives_hestons_vols_between_them():
    fit = exact_fit()
    assert fit.converged
    assert fit.rmse < 2e-4
    assert fit.arbitrage == ()
    strikes = np.linspace(80, 120, 9)
    options = ivi.European(strikes, np.array([[0.5], [1.0]]), strikes > 100)
    prices = ivi.pde_price(fit.model, options, MARKET), true_price(MODEL, options, MARKET)
    np.testing.assert_allclose(*(ivi.implied_vol(x, options, MARKET) for x in prices), atol=4e-4)
    assert_has_no_arbitrage(fit)


def test_the_order_of_the_quotes_is_kept_and_changes_nothing():
    order = np.random.default_rng(0).permutation(len(SURFACE))
    columns = (getattr(SURFACE, name)[order] for name in ("strike", "maturity", "implied_vol"))
    fit = ivi.calibrate(ivi.Surface(*columns, MARKET), model=ivi.LocalVol)
    np.testing.assert_allclose(fit.model_vol, exact_fit().model_vol[order], atol=1e-6)


@pytest.mark.parametrize("vol", [0.005, 0.2, 4.0])
def test_a_flat_surface_of_any_level_gives_a_flat_local_vol(vol):
    fit = ivi.calibrate(dataclasses.replace(SURFACE, implied_vol=vol), model=ivi.LocalVol)
    forwards = MARKET.forward(np.array([0.05, 0.7]))
    np.testing.assert_allclose(fit.model.vol([0.05, 0.7], forwards), vol, rtol=5e-3)


def test_a_stale_quote_is_listed_and_smoothed_over():
    fit = ivi.calibrate(with_vols({27: 0.05}), model=ivi.LocalVol)
    assert fit.arbitrage == ((27, "butterfly"),)
    assert "1 quotes hold an arbitrage (1 butterfly)" in fit.notes[-1]
    np.testing.assert_allclose(fit.model_vol, SURFACE.implied_vol, atol=0.003)
    assert_has_no_arbitrage(fit)


def test_a_calendar_arbitrage_is_listed_unless_the_spreads_cover_it():
    vols = np.array([[0.3], [0.2]]) + np.zeros(3)
    surface = ivi.Surface([95, 100, 105], [[0.5], [0.6]], vols, ivi.Market(100))
    fit = dataclasses.replace(exact_fit(), surface=surface)
    assert fit.arbitrage == tuple((quote, "calendar") for quote in range(3))
    wide = dataclasses.replace(surface, bid_vol=vols.ravel() - 0.05, ask_vol=vols.ravel() + 0.05)
    assert dataclasses.replace(fit, surface=wide).arbitrage == ()


@pytest.mark.parametrize("ignored", [[27], range(11), range(33, 44)])
def test_quotes_of_no_weight_have_no_say(ignored):
    weights = ~np.isin(np.arange(len(SURFACE)), ignored)
    wild = with_vols(dict.fromkeys(ignored, 1.5))
    fits = [ivi.calibrate(each, model=ivi.LocalVol, weights=weights) for each in (wild, SURFACE)]
    np.testing.assert_array_equal(*(fit.model.vol.values for fit in fits))
    np.testing.assert_allclose(fits[0].model_vol[weights], SURFACE.implied_vol[weights], atol=1e-3)


def test_the_local_vol_falls_back_after_an_event():
    times = np.array([[2], [9], [16], [30]]) / 365
    vols = np.sqrt(0.1**2 + 0.1**2 / times)
    strikes = np.exp(0.1 * np.linspace(-2, 2, 11))
    assert ivi.calibrate(ivi.Surface(strikes, times, vols), model=ivi.LocalVol).rmse < 5e-4


@pytest.mark.parametrize("option", [{"feller": True}, {"errors": "price"}, {"start": MODEL}])
def test_options_of_parametric_fits_are_refused(option):
    with pytest.raises(ivi.InputError, match=f"fitted with no {next(iter(option))}"):
        ivi.calibrate(SURFACE, model=ivi.LocalVol, **option)


def test_a_fit_that_runs_out_of_iterations_says_so():
    fit = ivi.calibrate(SURFACE, model=ivi.LocalVol, max_iterations=1)
    assert not fit.converged
    assert "ran out at the maturities 0.1," in fit.message


@pytest.mark.slow
def test_a_saved_fit_keeps_its_quotes_and_feeds_the_commands(tmp_path):
    saved, table, picture = (tmp_path / name for name in ("fit.json", "errors.csv", "fit.png"))
    quotes = ROOT / "docs" / "synthetic_chain.csv"
    files = "-o", saved, "--residuals", table, "--plot", picture
    run = command("calibrate", quotes, "--model", "local-vol", *files)
    assert run.status == 0
    assert "fitting a local vol" in run.err
    assert "100.0% inside bid-ask" in run.out
    assert table.read_text().partition("\n")[0].endswith("error,arbitrage")
    assert picture.stat().st_size > 10_000
    fit, surface = ivi.Calibration.load(saved), ivi.read_quotes(quotes)
    np.testing.assert_equal(vars(fit.surface) | {"market": 0}, vars(surface) | {"market": 0})
    assert surface.quote_date is not None
    (row,) = command_json("price", saved, "--maturity", 1, "--paths", 2**14, "--no-bias")["results"]
    truth = ivi.pde_price(fit.model, ivi.European(fit.market.spot, 1.0), fit.market)
    assert abs(row["price"] - truth) < 4 * row["stderr"] < 0.05 * truth


MOST_RMSE = {"dax": 0.0015, "spx": 0.0015, "ivgrid": 0.002}


@pytest.mark.slow
@pytest.mark.parametrize("name", [x if "cboe" in x else validation(x) for x in REAL_FILES])
def test_real_files(name):
    fit = ivi.calibrate(surface := real_surface(name), model=ivi.LocalVol)
    assert fit.converged
    if surface.bid_vol is None:
        assert fit.rmse < MOST_RMSE[name.partition("_")[0]]
    else:
        inside = (fit.model_vol >= surface.bid_vol) & (fit.model_vol <= surface.ask_vol)
        assert inside.mean() > (0.9 if name.startswith("yfinance") else 0.98)
    assert fit.model.vol(surface.maturity, surface.strike).max() < 5
    assert_has_no_arbitrage(fit)
