"""A portfolio equals the sum of its trades, on a grid that suits each."""

import jax
import numpy as np
import pytest

import ivi_jax as ivi
from ivi_jax.montecarlo.estimators.estimator import estimate
from ivi_jax.montecarlo.settings import set_up
from ivi_jax.products.base import product_as_arrays
from tests.oracles.laws import true_price
from tests.support import (
    CALL,
    KEY,
    MARKET,
    MODEL,
    SPX,
    assert_agrees,
    other_models,
    slow,
    validation,
)

CASH = MARKET.replace(cash_dividends=ivi.Dividends([0.3], [4.0]))
BATES = ivi.Bates(*vars(MODEL).values(), 0.5, -0.1, 0.1)
EXACT = [
    CALL,
    ivi.European(98.0, 0.02, False, payment=0.5),
    ivi.Asian(100.0, [0.5, 1.0], average="geometric"),
    ivi.Asian(95.0, [0.1, 0.2, 0.3], False, "geometric", past_fixings=[90.0]),
    ivi.ForwardStart(1.0, 2.0, 2.1),
    ivi.VarianceSwap(0.7, realised=0.01),
]
OTHERS = [
    ivi.Asian(100.0, [0.25, 0.5]),
    ivi.Barrier(100.0, 1.0, 85.0, "down-and-out", rebate=3.0),
    ivi.Barrier(100.0, 0.5, 110.0, "up-and-in"),
    ivi.Barrier(100.0, 1.0, 85.0, "down-and-in", False, [0.25, 0.5, 0.75]),
    ivi.Barrier(100.0, 0.5, 115.0, "up-and-out", monitoring=[0.5]),
    ivi.Autocallable([0.25, 0.5, 0.75, 1.0], 100.0, 0.05, 70.0, coupon_barrier=90.0, memory=True),
    ivi.Autocallable([0.5, 1.0], 105.0, 0.05, 80.0, strike=100.0, coupon_barrier=95.0, memory=True),
    ivi.Bermudan(105.0, [0.25, 0.5, 0.75], False),
    ivi.Bermudan(100.0, [0.5, 1.0], False),
    ivi.American(100.0, 0.5, False),
]


def itemised(products):
    return product_as_arrays(ivi.Portfolio(products, np.ones(len(products)))).replace(itemised=True)


@pytest.mark.slow
def test_each_trade_is_right_on_the_default_grid_under_the_spx_fit():
    value, stderr = ivi.price(KEY, SPX, itemised(EXACT), MARKET, paths=2**14)
    truth = np.array(ivi.fourier_price(SPX, EXACT, MARKET))
    assert_agrees((value[:-1], stderr[:-1]), truth, cap=0.03 * truth, slack=0.01 * truth)
    assert value[-1] == pytest.approx(value[:-1].sum())


@pytest.mark.parametrize(
    ("model", "market", "trades"),
    [
        slow(MODEL, MARKET, OTHERS[3:9], id="heston"),
        validation(BATES, CASH, OTHERS[:2], id="bates"),
        validation(other_models()["lsv"], CASH, OTHERS[2::7], id="lsv"),
        validation(MODEL, MARKET, OTHERS, id="heston-all"),
        validation(BATES, CASH, OTHERS, id="bates-all"),
        validation(other_models()["lsv"], CASH, OTHERS, id="lsv-all"),
    ],
)
def test_each_trade_is_what_it_is_alone(model, market, trades):
    value, stderr = ivi.price(KEY, model, itemised(trades), market, paths=2**14)
    alone = np.transpose(
        [ivi.price(jax.random.key(1), model, x, market, paths=2**14) for x in trades]
    )
    errors = np.hypot(stderr[:-1], alone[1])
    assert_agrees((value[:-1], errors), alone[0], cap=0.05 * alone[0], slack=0.003 * alone[0])


@pytest.mark.slow
def test_a_hedge_cancels_in_the_error_bar_and_jit_changes_nothing():
    spread = ivi.Portfolio(
        [ivi.European([100.0, 90.0], 1.0), ivi.Portfolio([ivi.European(101.0, 1.0)], [2.0])],
        [1.0, -0.5],
    )

    def value(portfolio):
        return ivi.price(KEY, MODEL, portfolio, MARKET, paths=2**12)

    truth = true_price(MODEL, ivi.European([100.0, 90.0, 101.0], 1.0), MARKET, steps=32)
    assert_agrees(value(spread), truth[:2] - truth[2], cap=[0.005, 0.07])
    np.testing.assert_allclose(jax.jit(value)(spread), value(spread), rtol=1e-9)
    assert np.isnan(jax.jit(value)(spread.replace(quantities=[1.0, np.inf])).value).all()


@pytest.mark.validation
@pytest.mark.parametrize("count", [3, 4])
def test_greeks_and_reverse_mode_against_fourier(count):
    book = ivi.Portfolio(EXACT[:count], [1.0, -2.0, 3.0, 1.0][:count])
    truth = ivi.fourier_greeks(MODEL, book, MARKET)
    assert truth.price == pytest.approx(
        np.dot(ivi.fourier_price(MODEL, EXACT[:count], MARKET), book.quantities)
    )
    found = ivi.greeks(KEY, MODEL, book, MARKET, paths=2**15)
    sizes = abs(np.array(truth[:6]))
    assert_agrees([x[:6] for x in found], truth[:6], cap=0.2 * sizes, slack=0.005 * sizes)
    slopes = jax.jit(jax.grad(lambda x: ivi.price(KEY, x, book, MARKET, paths=2**15).value))(MODEL)
    np.testing.assert_allclose(
        jax.tree.leaves(slopes), jax.tree.leaves(found.value.model), rtol=1e-5
    )


@pytest.mark.slow
def test_a_users_jump_is_refused_its_greeks_inside_a_portfolio_too():
    steep = ivi.Payoff(lambda path: jax.nn.sigmoid(1e6 * (path.spot[-1] - 100)), [1.0])
    with pytest.warns(ivi.IviWarning, match="Payoff are NaN"):
        value, _ = ivi.greeks(
            KEY, MODEL, ivi.Portfolio([CALL, steep], [1, 1]), MARKET, paths=2**12, steps=2
        )
    assert np.isnan(value.delta)
    assert np.isfinite(value.price)


def test_the_program_does_not_grow_with_the_trades():
    def lines(count):
        asians = [ivi.Asian(90.0 + i, np.arange(1, 3 + i % 9) / 12) for i in range(count)]
        barriers = [
            ivi.Barrier(100.0, 1.0, 130.0, ("up-and-in", "down-and-out")[i % 2])
            for i in range(count)
        ]
        book = ivi.Portfolio(asians + barriers, np.ones(2 * count))
        request, settings = set_up(MODEL, book, MARKET, paths=64, steps=1)
        return str(jax.make_jaxpr(lambda x: estimate(KEY, x, settings))(request)).count(" = ")

    assert lines(300) <= 1.02 * lines(9)


def test_a_trade_that_needs_a_finer_grid_is_named():
    book = ivi.Portfolio([CALL, ivi.Barrier(100.0, 5.0, 102.0, "up-and-out")], [1, 1])
    with pytest.warns(ivi.IviWarning, match='trade 2 of the Portfolio.* grid="by-trade"'):
        set_up(SPX, book, MARKET)


@pytest.mark.parametrize(
    ("portfolio", "message"),
    [
        (ivi.Portfolio([], []), "non-empty list"),
        (ivi.Portfolio([CALL, CALL], [1.0]), "one number for each of the 2 products"),
        (ivi.Portfolio([CALL, ivi.European(-1.0, 1.0)], [1, 1]), r"products\[1\]: strike must be"),
        (ivi.Portfolio([CALL], [np.nan]), r"quantities\[0\] must be finite"),
        (ivi.Portfolio([CALL] * 10_001, np.ones(10_001)), "over the limit of 10,000"),
        (ivi.Portfolio([ivi.Asian(1.0, np.arange(1, 5002))], [1]), "over the limit of 5,000"),
        (ivi.Portfolio([ivi.European([1, 2], 1), ivi.European([1, 2, 3], 1)], [1, 1]), "broadcast"),
    ],
)
def test_bad_portfolios_are_named(portfolio, message):
    with pytest.raises(ivi.InputError, match=message):
        ivi.price(KEY, MODEL, portfolio, MARKET)
