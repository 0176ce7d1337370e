"""Autocallables with a knock-in, or with a trigger for each date."""

import jax
import numpy as np
import pytest

import ivi_jax as ivi
from tests.oracles.term_sheets import note_pays
from tests.support import (
    BLACK,
    KEY,
    MARKET,
    MODEL,
    SPX,
    assert_agrees,
    mean_of,
    other_models,
    validation,
)

DATES, MONTHS = np.array([0.25, 0.5, 0.75, 1.0]), np.arange(1, 13) / 12
NOTE = ivi.Autocallable(DATES, 102.0, 0.03, 85.0, strike=100.0, knock_in=MONTHS)
REVERSE_CONVERTIBLE = NOTE.replace(trigger=np.inf, coupon_barrier=0.0)
NOTES = [
    NOTE,
    NOTE.replace(touched=True),
    NOTE.replace(knock_in=MONTHS[[0, 5, 9]]),
    NOTE.replace(trigger=np.array([np.inf, 104, 100, 90]), coupon_barrier=92.0, memory=True),
    NOTE.replace(knock_in=None, trigger=np.array([np.inf, 102, 102, 102]), strike=None),
    REVERSE_CONVERTIBLE,
]
CASH = MARKET.replace(cash_dividends=ivi.Dividends([0.4], [3.0]))


def from_term_sheets(model, notes, market, paths=2**18, **grid):
    spots = ivi.simulate(jax.random.key(1), model, MONTHS, market, paths=paths, **grid).spot
    each = [note_pays(note, MONTHS, np.asarray(spots), market.discount) for note in notes]
    return mean_of(np.transpose(each))


@pytest.mark.parametrize("market", [MARKET, validation(CASH)])
def test_prices_against_the_term_sheet(market):
    truth = from_term_sheets(SPX, NOTES, market, steps=2)
    value, stderr = np.transpose(ivi.price(KEY, SPX, NOTES, market, steps=2, paths=2**17))
    assert_agrees((value, np.hypot(stderr, truth.stderr)), truth.value, cap=6e-4)


@pytest.mark.slow
def test_a_book_pads_each_notes_schedules():
    short = NOTE.replace(dates=DATES[:2], knock_in=MONTHS[[0, 2, 3]], trigger=np.array([104, 98]))
    notes, sizes = [short, NOTE.replace(trigger=np.array([110, 104, 100, 95]))], [2.0, -1.0]
    truth = from_term_sheets(BLACK, notes, MARKET)
    value, stderr = ivi.price(KEY, BLACK, ivi.Portfolio(notes, sizes), MARKET, steps=1)
    noise = np.hypot(stderr, truth.stderr @ np.abs(sizes))
    assert_agrees((value, noise), truth.value @ sizes, cap=7e-4)


def test_a_continuous_knock_in_against_a_brownian_bridge():
    note = NOTE.replace(knock_in="continuous", coupon_barrier=92.0, memory=True)
    normals = np.random.default_rng(0).normal(size=(2**19, 4))
    spots = 100 * np.exp(np.cumsum(0.1 * normals, 1))  # At a vol of 20%, the drift is 0.
    heights = np.maximum(np.log(np.c_[np.full(len(spots), 100), spots] / 85), 0)
    is_clear = (-np.expm1(-2 * heights[:, 1:] * heights[:, :-1] / 0.01)).prod(1)
    truth = mean_of(note_pays(note, DATES, spots, MARKET.discount, is_clear))
    value, stderr = jax.jit(lambda x: ivi.price(KEY, BLACK, x, MARKET, steps=2))(note)
    assert_agrees((value, np.hypot(stderr, truth.stderr)), truth.value, cap=3e-4)


@pytest.mark.parametrize(
    ("model", "market", "watched"),
    [
        validation(MODEL, MARKET, MONTHS),
        validation(SPX, MARKET, None),
        validation(MODEL, CASH, None),
        validation(ivi.Bates(0.04, 1.5, 0.04, 0.5, -0.6, 1.0, -0.1, 0.1), MARKET, None),
        validation(other_models()["lsv"].replace(sigma=0.5, rho=-0.6), MARKET, None),
    ],
)
def test_a_reverse_convertible_is_a_bond_less_a_down_and_in_put(model, market, watched):
    note = REVERSE_CONVERTIBLE.replace(knock_in="continuous" if watched is None else watched)
    put = ivi.Barrier(100.0, 1.0, 85.0, "down-and-in", False, monitoring=watched)
    options = {"paths": 2**17, "steps": 1 if isinstance(model, ivi.LocalStochasticVol) else 16}
    ours, theirs = ivi.greeks(KEY, model, [note, put], market, **options)
    bond = market.discount(1.0) + 0.03 * market.discount(DATES).sum()
    for name, held, cap in (("price", bond, 6e-4), ("delta", 0, 1e-4), ("vega", 0, 0.02)):
        (value, of_put), errors = ([getattr(x[i], name) for x in (ours, theirs)] for i in (0, 1))
        assert_agrees((value, np.hypot(errors[0], errors[1] / 100)), held - of_put / 100, cap)


def test_a_list_of_triggers_keeps_its_released_meaning_unless_told():
    note = ivi.Autocallable(DATES, [104.0, 102.0, 100.0, 98.0], 0.03, 75.0, strike=100.0)
    options = {"paths": 64, "steps": 1}
    with pytest.warns(ivi.IviWarning, match="4 triggers make 4 notes"):
        assert ivi.price(KEY, MODEL, note, MARKET, **options).value.shape == (4,)
    both = [note.replace(trigger_by_date=True), note.replace(trigger=104.0, step_down=2.0)]
    np.testing.assert_allclose(*ivi.price(KEY, MODEL, both, MARKET, **options))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"knock_in": "daily"}, "must be one of 'continuous'"),
        ({"knock_in": [0.5, 1.5]}, "no later than the last date"),
        ({"knock_in": [0.5, 0.25]}, "increasing"),
        ({"knock_in": None, "touched": True}, "touched needs a knock_in"),
        ({"trigger": [np.inf, 100.0]}, "one level for each of the 4 dates"),
        ({"trigger": [105, 100, 95, 90], "strike": None}, "unless a strike is given"),
        ({"trigger": np.inf, "strike": None}, "unless a strike is given"),
        ({"trigger": [105, 100, 95, 90], "step_down": 1.0}, "not both"),
    ],
)
def test_bad_terms_are_refused_by_name(changes, words):
    with pytest.raises(ivi.InputError, match=words):
        ivi.price(KEY, MODEL, NOTE.replace(**changes), MARKET)
