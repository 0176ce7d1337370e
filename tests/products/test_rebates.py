"""Rebates, touches and double barriers, against closed forms and published values."""

import jax
import numpy as np
import pytest
from scipy.special import ndtr

import ivi_jax as ivi
from tests.support import (
    BLACK,
    KEY,
    MARKET,
    MODEL,
    assert_agrees,
    each_other_model,
    mean_of,
    other_models,
    published_set,
    validation,
)


def touch_chance(barrier, drift=0.0):
    """Of a Brownian motion with a vol of 20%, in a year. Under `MARKET`, log S has no drift."""
    distance = abs(np.log(barrier / 100))
    weight = np.exp(2 * drift * distance / 0.04)
    return ndtr((drift - distance) / 0.2) + weight * ndtr((-drift - distance) / 0.2)


def no_touch_series(lower, upper, spot=100.0):
    width, n = np.log(upper / lower), np.arange(1, 200, 2)
    waves = np.sin(n * np.pi * np.log(spot / lower) / width) / n
    return np.exp(-0.03) * 4 / np.pi * (waves * np.exp(-0.02 * (n * np.pi / width) ** 2)).sum()


@pytest.mark.slow
def test_touches_against_closed_forms():
    products = [
        ivi.Barrier.one_touch(1.0, 115.0, "up"),
        ivi.Barrier.one_touch(1.0, 85.0, "down", rebate_at="maturity"),
        ivi.Barrier.no_touch(1.0, 85.0, "down", payment=2.0),
    ]
    speed = np.sqrt(2 * 0.03 * 0.04)  # Discounting until a touch is a drift towards it.
    at_touch = touch_chance(115.0, speed) * np.exp(-speed * np.log(1.15) / 0.04)
    truth = at_touch, np.exp(-0.03) * touch_chance(85.0), np.exp(-0.06) * (1 - touch_chance(85.0))
    found = ivi.price(KEY, BLACK, products, MARKET, steps=4, paths=2**17)
    assert_agrees(np.transpose(found), truth, cap=0.001, slack=2e-4)


def test_a_late_payment_does_not_delay_a_rebate_at_the_touch():
    touch = ivi.Barrier.one_touch(0.5, 105.0, "up", monitoring=[0.5], payment=2.0)
    truth = np.exp(-0.015) * ndtr(-np.log(1.05) / (0.2 * 0.5**0.5))
    assert_agrees(ivi.price(KEY, BLACK, touch, MARKET, steps=1, paths=64), truth, cap=1e-12)


@pytest.mark.slow
def test_a_double_no_touch_is_exact_in_one_long_step():
    options = ivi.DoubleBarrier.no_touch(1.0, [85.0, 70.0, 101.0], [118.0, 130.0, 120.0])
    truth = no_touch_series(85, 118), no_touch_series(70, 130), 0.0
    assert_agrees(ivi.price(KEY, BLACK, options, MARKET, steps=1), truth, cap=5e-4)


@pytest.mark.validation
def test_its_greeks_against_the_series():
    found = ivi.greeks(
        KEY, BLACK, ivi.DoubleBarrier.no_touch(1.0, 80.0, 115.0), MARKET, steps=16, paths=2**17
    )
    down, middle, up = (no_touch_series(80, 115, spot) for spot in (99.9, 100.0, 100.1))
    truth = middle, (up - down) / 0.2, (up + down - 2 * middle) / 0.01
    assert_agrees([x[:3] for x in found], truth, cap=[0.001, 1e-4, 3e-5])


@pytest.mark.slow
def test_dates_against_stored_paths():
    dates = np.array([0.25, 0.5, 0.75, 1.0])
    spots = np.asarray(
        ivi.simulate(jax.random.key(1), MODEL, dates, MARKET, paths=2**19, steps=4).spot
    )
    alive = np.cumprod((spots > 85) & (spots < 115), 1)
    touches = -np.diff(alive, prepend=1) @ MARKET.discount(dates)
    put = np.maximum(105 - spots[:, -1], 0)
    out, late = alive[:, -1] * put * np.exp(-0.03), np.exp(-0.03)
    truth = mean_of(np.transpose([out + 2 * touches, put * late - out + 2 * late * alive[:, -1]]))
    options = [
        ivi.DoubleBarrier(105.0, 1.0, 85.0, 115.0, kind, False, dates, 2.0)
        for kind in ("knock-out", "knock-in")
    ]
    value, stderr = np.transpose(ivi.price(KEY, MODEL, options, MARKET, steps=4))
    assert_agrees((value, np.hypot(stderr, truth.stderr)), truth.value, cap=0.04)


@pytest.mark.validation
@each_other_model(in_ci=["bates", "rough"])
def test_every_model_gives_the_series(name):
    option = ivi.DoubleBarrier.no_touch(1.0, 80.0, 125.0)
    found = ivi.price(KEY, other_models()[name], option, MARKET, paths=2**14)
    assert_agrees(found, no_touch_series(80, 125), cap=0.004)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "products"),
    [
        ("barrier_up_and_out", [ivi.Barrier(100, 1, 135, "up-and-out")]),
        validation(
            "barrier_rebates",
            [
                ivi.Barrier(100, 1, 85, "down-and-out", rebate=3),
                ivi.Barrier(100, 1, 115, "up-and-out", False, rebate=3),
            ],
        ),
        validation(
            "barrier_rebates_black_scholes_limit",
            [ivi.Barrier(90, 0.5, 95, kind, rebate=3) for kind in ("down-and-out", "down-and-in")],
        ),
        validation(
            "double_barriers",
            [
                ivi.DoubleBarrier.no_touch(1, [80, 70], [120, 130]),
                ivi.DoubleBarrier(100, 1, 80, 130),
            ],
        ),
        validation("double_no_touch_exact", [ivi.DoubleBarrier.no_touch(1, [80, 70], [120, 130])]),
    ],
)
def test_published_values_at_the_defaults(name, products):
    entry, model, market = published_set(name)
    truth = np.array(
        entry.get("values") or entry["quantlib"].get("extrapolated") or entry["published"]
    )
    found = ivi.price(KEY, model, products, market)
    assert_agrees(list(zip(*found, strict=True)), truth, cap=0.0045 * truth, slack=0.003 * truth)


def test_a_released_barrier_has_the_leaves_that_it_had():
    barrier = ivi.Barrier(100.0, 1.0, 120.0, "up-and-out")
    assert barrier.rebate == 0
    assert jax.tree.leaves(barrier) == [100.0, 1.0, 120.0, True]
    assert jax.tree.leaves(MARKET) == [100.0, 0.03, 0.01]


@pytest.mark.parametrize(
    ("product", "message"),
    [
        (ivi.Barrier(1, 1, 2, "up-and-in", rebate=1, rebate_at="touch"), "if never touched"),
        (ivi.Barrier(1, 1, 2, "up-and-out", rebate=-1), "rebate must be finite and >= 0"),
        (ivi.Barrier(1, 1, 2, "up-and-out", rebate_at="hit"), "rebate_at must be one of"),
        (ivi.DoubleBarrier(1, 1, 2, 0.5), "upper must be above lower"),
        (ivi.DoubleBarrier(1, 1, 0.5, 2, "up-and-out"), "kind must be one of 'knock-out'"),
    ],
)
def test_bad_terms_are_named(product, message):
    with pytest.raises(ivi.InputError, match=message):
        ivi.price(KEY, MODEL, product)
