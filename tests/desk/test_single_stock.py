"""Fits and risk on a stock that pays cash, against QuantLib's solver and the backward equation."""

import dataclasses
import datetime
import functools

import numpy as np
import pytest

import ivi_jax as ivi
from ivi_jax.desk.explain import _revised
from ivi_jax.market import DAY, with_scaled_cash
from ivi_jax.products.american import _first_exercise_of_a_put
from tests.oracles.local_vol import by_backward_equation
from tests.oracles.stock import (
    QUARTERLY,
    RATE,
    SPOT,
    TODAY,
    VOL,
    market_with,
    stock_chain,
    stock_option,
)
from tests.support import KEY, assert_agrees, command_json, slow, validation

MARKET = market_with()
FLAT = ivi.LocalVol(ivi.SpotTable.of(lambda t, s: VOL + 0 * s, [1.0], SPOT))
SKEWED = ivi.LocalVol(ivi.SpotTable.of(lambda t, s: VOL * (s / SPOT) ** -0.5, [1.0], SPOT))


@functools.cache
def stock_fit(dividends=QUARTERLY):
    cash, chain = market_with(dividends).cash_dividends, stock_chain(dividends=dividends)
    surface = ivi.read_quotes(chain, exercise="american", rate=RATE, cash_dividends=cash)
    return ivi.calibrate(surface, model=ivi.LocalVol)


@pytest.mark.parametrize("dividends", [((91, 3.0), (273, 3.0)), ((365, 5.0),), ((1, 5.0),)])
def test_the_forward_equation_agrees_with_quantlib(dividends):
    strikes, signs = np.array([70.0, 100.0, 100.0, 130.0]), np.array([-1, -1, 1, 1])
    each = zip(strikes, signs, strict=True)
    truth = [stock_option(365, *x, dividends, is_american=False) for x in each]
    found = ivi.pde_price(FLAT, ivi.European(strikes, 1.0, signs > 0), market_with(dividends))
    np.testing.assert_allclose(found, truth, atol=0.003)


@pytest.mark.parametrize("dividends", [((91, 3.0), (273, 3.0)), slow(((200, 70.0),))])
def test_the_forward_equation_and_the_simulation_are_one_model(dividends):
    """The larger dividend ruins one stock in ten."""
    market = market_with(dividends)
    options = ivi.European(np.array([20.0, 90.0, 20.0, 110.0]), 1.0, np.arange(4) > 1)
    truth = ivi.pde_price(SKEWED, options, market)
    assert_agrees(ivi.price(KEY, SKEWED, options, market, paths=2**16), truth, cap=0.1)


def test_the_fit_finds_the_vol_and_reprices_its_americans():
    fit = stock_fit()
    times = np.linspace(0.05, 1, 20)[:, None]
    near = MARKET.forward(times) * np.exp(VOL * times**0.5 * np.linspace(-1, 1, 9))
    np.testing.assert_allclose(fit.model.vol(times, near), VOL, atol=0.005)
    for days, strike, sign in (91, 92.0, 1), (91, 105.0, -1), (365, 90.0, 1), (365, 100.0, -1):
        option = ivi.American(strike, days / 365, sign > 0)
        found = by_backward_equation(fit.model, option, fit.market)
        assert found == pytest.approx(stock_option(days, strike, sign), 0.003, 0.01)


@pytest.mark.validation
@pytest.mark.parametrize("days", [91, 365])
def test_simulated_americans_match_their_quotes(days):
    fit, strikes = stock_fit(), SPOT * np.exp(VOL * (days / 365) ** 0.5 * np.array([-1, 0, 1]))
    options = [ivi.American(strikes, days / 365, is_call) for is_call in (True, False)]
    truth = np.array([[stock_option(days, x, sign) for x in strikes] for sign in (1, -1)])
    found = ivi.price(KEY, fit.model, options, fit.market, paths=2**18, control="hedge")
    allowed = np.maximum(0.003 * truth, 0.01)
    assert (abs(np.array([x.value for x in found]) - truth) < allowed).all(), (found, truth)
    assert (np.array([x.stderr for x in found]) < allowed / 2).all()


@pytest.mark.validation
def test_a_leverage_reprices_the_surface_with_its_dividends():
    fit = ivi.calibrate_leverage(KEY, stock_fit(), ivi.Heston(0.06, 2.0, 0.06, 0.6, -0.6))
    strikes = np.array([80.0, 95.0, 110.0])
    truth = [stock_option(365, strike, 1, is_american=False) for strike in strikes]
    found = ivi.price(KEY, fit.model, ivi.European(strikes, 1.0), fit.market, control="hedge")
    assert fit.converged
    assert_agrees(found, truth, cap=0.02, slack=0.015)


def test_a_saved_fit_keeps_its_schedule(tmp_path):
    stock_fit().save(path := tmp_path / "fit.json")
    saved, call = ivi.Calibration.load(path), ivi.European(100.0, 1.0)
    assert saved.as_dict()["version"] == 3
    np.testing.assert_array_equal(saved.surface.forward, stock_fit().surface.forward)
    truth = stock_option(365, 100.0, 1, is_american=False)
    assert ivi.pde_price(saved.model, call, saved.market) == pytest.approx(truth, abs=0.01)


def test_an_explanation_takes_the_later_amounts_and_warns_of_new_dates():
    later = market_with(((80, 1.0), (170, 2.0), (200, 5.0), (352, 3.0)))  # One day later.
    with pytest.warns(ivi.IviWarning, match="new ex-dividend dates"):
        np.testing.assert_array_equal(_revised(MARKET, later, DAY, 1.0).amounts, [1, 2, 0, 3])


def by_fitting_again(trades, sticky, *dividends):
    """Rows of price, delta, gamma, vega, theta, and the derivative in the dividends."""
    fit = stock_fit(*dividends)
    old, cash = fit.surface, fit.market.cash_dividends

    def values(scale=1.0, vol=0.0, elapsed=0.0, factor=1.0):
        later = cash.replace(times=cash.times - elapsed)
        market = fit.market.replace(spot=SPOT * scale, cash_dividends=later)
        strikes = old.strike * (scale if sticky == "moneyness" else 1.0)
        quotes = strikes, old.maturity - elapsed, old.implied_vol + vol
        surface = ivi.Surface(*quotes, with_scaled_cash(market, factor))
        new = ivi.calibrate(surface, model=ivi.LocalVol)
        aged = (x.replace(maturity=x.maturity - elapsed) for x in trades)
        return np.array([by_backward_equation(new.model, x, new.market) for x in aged])

    down, price, up = map(values, (0.99, 1.0, 1.01))
    vega = (values(vol=0.005) - values(vol=-0.005)) / 0.01
    in_cash = (values(factor=1.05) - values(factor=0.95)) / 0.1
    theta = (values(elapsed=DAY) - price) / DAY
    return np.array([price, (up - down) / 2, up - 2 * price + down, vega, theta, in_cash])


def risk_rows(trades, sticky, *dividends):
    results = zip(*ivi.risk(KEY, stock_fit(*dividends), trades, sticky=sticky), strict=True)
    return [np.transpose([[*x[:5], x.model.cash_dividends] for x in each]) for each in results]


@pytest.mark.parametrize("sticky", [slow("strike"), validation("moneyness")])
def test_a_europeans_risk(sticky):
    trades = [ivi.European(100.0, 182 / 365), ivi.European(90.0, 1.0, False)]
    np.testing.assert_allclose(risk_rows(trades, sticky)[0], by_fitting_again(trades, sticky), 0.01)


@pytest.mark.validation
@pytest.mark.parametrize("sticky", ["strike", "moneyness"])
def test_the_risk_of_americans_and_a_barrier(sticky):
    trades = [ivi.American(95.0, 0.5), ivi.American(100.0, 0.5, False)]
    trades.append(ivi.Barrier(100.0, 0.5, 120.0, "up-and-out"))
    truth, caps = by_fitting_again(trades, sticky), np.repeat([0.02, 0.01, 0.004, 0.5, 1, 0.1], 3)
    assert_agrees(risk_rows(trades, sticky), truth, caps, slack=0.005 * abs(truth).ravel())


@pytest.mark.parametrize(
    ("cash", "borrow", "days"),
    [(1.4, 0.0, 0), (1.6, 0.0, 182), (1.6, -0.02, 0), (2.6, -0.02, 182)],
)
def test_a_put_is_held_for_a_dividend_that_outweighs_its_interest(cash, borrow, days):
    """The strike earns 1.5 in the half year."""
    dividends = ((182, cash),)
    assert _first_exercise_of_a_put(100.0, 1.0, market_with(dividends, borrow)) == days / 365
    deep = stock_option(365, 200.0, -1, ((182, 2 * cash),), borrow)  # The same, at a spot of 50.
    assert (deep < 100.001) == (days == 0)


@pytest.mark.validation
def test_a_puts_delta_and_gamma_stay_quiet_just_before_a_dividend():
    terms = [ivi.American(x, 0.5, False) for x in (100.0, 110.0)], "strike", ((2, 3.0), (93, 3.0))
    found, truth = np.array(risk_rows(*terms))[:, :3], by_fitting_again(*terms)[:3]
    assert_agrees(found, truth, np.repeat([0.02, 0.01, 0.004], 2), slack=0.005 * abs(truth).ravel())


@pytest.mark.validation
def test_with_the_model_held_only_the_dividends_move():
    fit, call = stock_fit(), ivi.European(100.0, 1.0)
    markets = (with_scaled_cash(fit.market, factor) for factor in (0.95, 1.05))
    down, up = (by_backward_equation(fit.model, call, market) for market in markets)
    found = [x.model.cash_dividends for x in ivi.risk(KEY, fit, call, sticky="model")]
    assert_agrees(found, (up - down) / 0.1, cap=0.05)


@pytest.mark.validation
def test_the_report_has_the_dividends_risk_a_ladder_and_an_explanation(tmp_path):
    fit, (first, later, book) = stock_fit(), (tmp_path / x for x in ("0.json", "1.json", "x.csv"))
    fit.save(first)
    old, cash = fit.surface, fit.market.cash_dividends
    raised = ivi.Dividends(cash.times - DAY, 1.1 * cash.amounts)
    changes = {"maturity": old.maturity - DAY, "quote_date": TODAY + datetime.timedelta(1)}
    surface = dataclasses.replace(old, market=old.market.replace(cash_dividends=raised), **changes)
    ivi.calibrate(surface, model=ivi.LocalVol).save(later)
    book.write_text("product,quantity,type,strike,maturity\neuropean,1,call,100,182D\n")
    found = command_json("risk", first, book, "--explain", later, "--ladder")
    price, *_, in_cash = by_fitting_again([ivi.European(100.0, 182 / 365)], "strike")[:, 0]
    assert found["total"]["cash_dividends"] == pytest.approx(in_cash / 100, 0.01)
    assert found["ladder"]["value"][1][3] == pytest.approx(price, 1e-3)
    (trade,) = found["explain"]["trades"]
    assert (trade["rates"], trade["rest"]) == pytest.approx((in_cash / 10, 0), abs=0.01)


@pytest.mark.validation
def test_each_of_several_assets_has_its_own_dividends_risk():
    """A basket that is all in one asset is a call on it."""
    surface = ivi.Surface(np.linspace(70, 130, 9), [[0.5], [1.0]], 0.2, ivi.Market(SPOT, RATE))
    fits, call = [stock_fit(), ivi.calibrate(surface, model=ivi.LocalVol)], ivi.European(100.0, 0.5)
    value, stderr = ivi.risk(KEY, fits, ivi.Basket(call, [1.0, 0.0]), correlation=0.5)
    truth = by_fitting_again([call], "strike")[[1, 5], 0]
    found = [[x.delta[0], x.model.models[0].cash_dividends] for x in (value, stderr)]
    assert_agrees(found, truth, cap=np.array([0.005, 0.05]))
    assert value.model.models[1] is None
