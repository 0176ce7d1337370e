"""Autocallables, against their raw payoff on stored paths."""

import jax
import numpy as np
import pytest

import ivi_jax as ivi
from ivi_jax.request.checked import make_request
from tests.oracles.term_sheets import note_pays
from tests.support import (
    KEY,
    MARKET,
    MODEL,
    ROOT,
    SPX,
    assert_agrees,
    mean_of,
    over_keys,
    slow,
    validation,
)

DATES = np.array([0.25, 0.5, 0.75, 1.0])
PLAIN = ivi.Autocallable(DATES, 102.0, 0.03, 75.0, strike=100.0)
PHOENIX = PLAIN.replace(coupon_barrier=92.0, step_down=2.0)
MEMORY = PHOENIX.replace(memory=True, unpaid=2.0, coupon=0.1)


def paid(note, spots, market):
    return note_pays(note, note.dates, np.asarray(spots), market.discount)


def test_prices_against_the_term_sheet():
    notes = [PLAIN, PHOENIX, MEMORY]
    spots = ivi.simulate(jax.random.key(1), MODEL, DATES, MARKET, paths=2**19, steps=2).spot
    truth = mean_of(np.transpose([paid(note, spots, MARKET) for note in notes]))
    value, stderr = np.transpose(ivi.price(KEY, MODEL, notes, MARKET, steps=2))
    assert_agrees((value, np.hypot(stderr, truth.stderr)), truth.value, cap=6e-4)


def wide_bumps(model, note, market, paths, **grid):
    """Delta, gamma and the slope in v0, of the raw payoff. Two widths cancel the leading error."""

    def slopes(key):
        def value(spot=1.0, v0=1.0):
            own = market.replace(spot=market.spot * spot)
            spots = ivi.simulate(
                key, model.replace(v0=model.v0 * v0), note.dates, own, paths=paths, **grid
            ).spot
            return paid(note, spots, own).mean()

        def differences(width):
            down, up, step = value(1 - width), value(1 + width), width * market.spot
            return np.array([(up - down) / (2 * step), (up + down - 2 * middle) / step**2])

        middle = value()
        return (4 * differences(0.015) - differences(0.03)) / 3, (value(v0=1.3) - value(v0=0.7)) / (
            0.6 * model.v0
        )

    return over_keys(slopes, 16)


@pytest.mark.parametrize("note", [validation(PLAIN), slow(MEMORY)], ids=["plain", "memory"])
def test_greeks_against_wide_bumps_under_the_spx_fit(note):
    truth = wide_bumps(SPX, note, MARKET, 2**17, steps=16)
    value, stderr = (
        np.array([x.delta, x.gamma, x.model.v0])
        for x in ivi.greeks(KEY, SPX, note, MARKET, steps=16)
    )
    assert_agrees((value, np.hypot(stderr, truth.stderr)), truth.value, cap=[1e-4, 1e-4, 0.02])


@pytest.mark.validation
@pytest.mark.filterwarnings("ignore:the time 1 is far beyond")
@pytest.mark.parametrize("note", [PLAIN, MEMORY], ids=["plain", "memory"])
def test_greeks_against_wide_bumps_under_a_leverage(note):
    fit = ivi.Calibration.load(ROOT / "tests" / "data" / "calibration_v2_lsv.json")
    levels = {
        name: x * fit.market.spot / 100
        for name in ("trigger", "protection", "strike", "coupon_barrier", "step_down")
        if (x := getattr(note, name))
    }
    note, units = (
        note.replace(**levels),
        np.array([fit.market.spot / 100, (fit.market.spot / 100) ** 2, 1]),
    )
    truth = wide_bumps(fit.model, note, fit.market, 2**15)
    value, stderr = (
        np.array([x.delta, x.gamma, x.model.v0])
        for x in ivi.greeks(KEY, fit.model, note, fit.market, paths=2**17)
    )
    assert_agrees(
        (units * value, units * np.hypot(stderr, truth.stderr)),
        units * truth.value,
        cap=[2e-4, 3e-4, 0.03],
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"trigger": 1.0, "protection": 0.7, "strike": 1.0},
            "trigger 1 is far from the spot of 100",
        ),
        ({"trigger": [100.0, 320.0]}, "trigger 320 is far"),
        ({"protection": 0.7}, "protection 0.7 is under a fifth"),
        ({"strike": 1.0}, "strike 1 is under a fifth"),
        ({"coupon_barrier": 0.9}, "coupon_barrier 0.9 is under a fifth"),
        ({"trigger": 70.0, "protection": 100.0}, "protection 100 is above the trigger"),
        ({"coupon": 2.0}, "coupon 2 is for each date, as a fraction"),
    ],
)
def test_a_slip_in_the_terms_is_warned_of_alone_and_in_a_book(changes, message):
    note, usual = PLAIN.replace(**changes), PLAIN.replace(protection=0.0, strike=None)
    for product in (note, ivi.Portfolio([usual, note, MEMORY], [1, 1, 1])):
        with pytest.warns(ivi.IviWarning, match=message) as caught:
            make_request(MODEL, product, MARKET)
        assert len(caught) == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dates": [1.0, 0.5]}, "dates must be"),
        ({"trigger": 0.0}, "trigger must be > 0"),
        ({"step_down": 40.0}, "the last trigger"),
        ({"coupon_barrier": 90.0, "unpaid": 1}, "unpaid needs memory"),
    ],
)
def test_bad_terms_are_named(changes, message):
    with pytest.raises(ivi.InputError, match=message):
        ivi.price(KEY, MODEL, PLAIN.replace(**changes), MARKET)
