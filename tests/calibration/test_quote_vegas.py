"""`quote_vegas`, against Black's vega and against calibrating again."""

import dataclasses
import functools

import jax
import numpy as np
import pytest

import ivi_jax as ivi
from ivi_jax.calibration.vegas import vega_samples_by_asset
from tests.oracles.laws import true_price
from tests.support import (
    KEY,
    MARKET,
    assert_agrees,
    command,
    command_json,
    exact_surface,
    mean_of,
)

HESTON = ivi.Heston(0.04, 2.0, 0.05, 0.6, -0.7)
SURFACE = exact_surface(HESTON, maturities=(0.1, 0.25, 0.5, 1.0))
QUOTE = 26
PUT = ivi.European(SURFACE.strike[QUOTE], SURFACE.maturity[QUOTE], False)
PARTICLES = {"particles": 2**16, "corrections": 0, "paths": 1}
FITS = {
    "heston": ivi.calibrate,
    "local vol": functools.partial(ivi.calibrate, model=ivi.LocalVol),
    "lsv": functools.partial(ivi.calibrate_leverage, KEY, heston=HESTON, mixing=0.7, **PARTICLES),
    "lsv with its own variance": functools.partial(ivi.calibrate_leverage, KEY, **PARTICLES),
}
EXOTICS = {
    "asian": ivi.Asian(100.0, [0.25, 0.5, 0.75, 1.0]),
    "barrier": ivi.Barrier(100.0, 1.0, 125.0, "up-and-out"),
}


@functools.cache
def fitted(name):
    return FITS[name](SURFACE)


def black_vega():
    return float(jax.grad(ivi.black_price)(SURFACE.implied_vol[QUOTE], PUT, MARKET))


@pytest.mark.validation
@pytest.mark.parametrize("name", ["local vol", "lsv"])
def test_a_quoted_europeans_vegas_sum_to_blacks_at_its_own_expiry(name):
    (samples,), own = (
        vega_samples_by_asset(KEY, fitted(name), PUT, paths=2**17),
        SURFACE.maturity == 0.5,
    )
    assert_agrees(mean_of(samples.sum(1)), black_vega(), cap=0.2)
    assert samples.sum(1).mean() == pytest.approx(black_vega(), rel=0.03)
    assert abs(samples.mean(0))[own].sum() > 0.9 * abs(samples.mean(0)).sum()
    assert samples.mean(0).argmax() == QUOTE


@pytest.mark.validation
@pytest.mark.parametrize("product", EXOTICS)
@pytest.mark.parametrize("name", FITS)
def test_an_exotics_vegas_agree_with_calibrating_again(name, product):
    options = {"paths": 2**14} | ({"steps": 8} if name == "heston" else {})
    (samples,) = vega_samples_by_asset(
        KEY, fitted(name), EXOTICS[product], **options | {"paths": 2**18}
    )
    for moved in (np.ones(len(SURFACE)), SURFACE.maturity == 1.0):
        surfaces = [
            dataclasses.replace(SURFACE, implied_vol=SURFACE.implied_vol + x * moved)
            for x in (-0.004, 0.004)
        ]
        models = [FITS[name](surface).model for surface in surfaces]
        keys = jax.random.split(jax.random.key(1), 16)
        prices = [
            [ivi.price(key, model, EXOTICS[product], MARKET, **options).value for model in models]
            for key in keys
        ]
        truth, ours = mean_of(np.diff(prices)[:, 0] / 0.008), mean_of(samples @ moved)
        scale, error = abs(truth.value), np.hypot(truth.stderr, ours.stderr)
        assert_agrees((ours.value, error), truth.value, cap=0.04 * scale, slack=0.03 * scale)


@pytest.mark.slow
def test_a_saved_fit_gives_the_same_vegas_with_an_axis_for_each_element(tmp_path):
    fit = ivi.calibrate(
        SURFACE, fixed={"kappa": 2.5}, bounds={"rho": (-0.6, None)}, weights=SURFACE.maturity
    )
    fit.save(tmp_path / "fit.json")
    calls, options = ivi.European([95.0, 105.0], 1.0), {"paths": 2**10, "steps": 2}
    ours, (loaded,) = (
        ivi.quote_vegas(KEY, fit, calls, **options),
        ivi.quote_vegas(KEY, ivi.Calibration.load(tmp_path / "fit.json"), [calls], **options),
    )
    assert ours.value.shape == ours.stderr.shape == (2, len(SURFACE))
    assert abs(ours.value).min() > 0
    np.testing.assert_allclose(loaded, ours, rtol=1e-6)


def test_a_payoff_that_jumps_has_no_vegas():
    digital = ivi.Payoff(lambda path: 1.0 * (path.spot[-1] > 100), [1.0])
    with pytest.warns(ivi.IviWarning, match="first derivatives of the simulated Payoff are NaN"):
        assert np.isnan(
            ivi.quote_vegas(KEY, fitted("heston"), digital, paths=64, steps=1).value
        ).all()


def test_the_command_prints_writes_and_draws_them(tmp_path):
    saved, table, picture = (tmp_path / name for name in ("fit.json", "vegas.csv", "vegas.png"))
    fitted("heston").save(saved)
    words = (
        "greeks",
        saved,
        "--maturity",
        0.5,
        "--put",
        "--strike",
        PUT.strike,
        "--steps",
        8,
        "--no-bias",
    )
    run = command(*words, "-o", table, "--plot", picture)
    assert "all quotes together: 0.2" in run.out
    assert picture.stat().st_size > 10_000
    vegas = command_json(*words, "--quote-vegas")["quote_vegas"]
    surfaces = (
        dataclasses.replace(SURFACE, implied_vol=SURFACE.implied_vol + x) for x in (-1e-3, 1e-3)
    )
    down, up = (true_price(ivi.calibrate(each).model, PUT, MARKET, steps=8) for each in surfaces)
    assert_agrees(list(vegas["total"].values()), (up - down) / 0.2, cap=0.002, slack=1e-4)
    assert (
        np.loadtxt(table, delimiter=",", skiprows=1, usecols=-2).tolist() == vegas["quotes"]["vega"]
    )
    own = {name: column[QUOTE] for name, column in vegas["quotes"].items()}
    assert own["black_vega"] == pytest.approx(black_vega() / 100)
    assert own["to_buy"] * own["black_vega"] == pytest.approx(-own["vega"])
    assert "with no changes" in command(*words, "--quote-vegas", "--spot", 101).err
    assert "need a saved calibration" in command("greeks", "case2", "--quote-vegas").err
