"""American quotes on a stock that pays cash, and the schedules that users give with them."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest

import ivi_jax as ivi
from tests.oracles.stock import QUARTERLY, RATE, TODAY, market_with, stock_chain, stock_option
from tests.support import command, command_json, slow

CASH, ONE = market_with().cash_dividends, ((80, 3.0),)
VOLS = {"expiry": ["2024-06-14", "2025-03-14"], "strike": [100, 100], "iv": [0.25, 0.25]}
KNOWN = {"quote_date": TODAY, "spot": 100.0, "rate": RATE, "dividend": 0.0}


@pytest.mark.parametrize(
    ("borrow", "hints"), [(0.0, {"rate": RATE}), slow(0.0, {}), slow(0.02, {})]
)
def test_americans_give_back_their_forwards_and_their_europeans(borrow, hints):
    chain, market = stock_chain(borrow=borrow), market_with(borrow=borrow)
    surface = ivi.read_quotes(chain, exercise="american", cash_dividends=CASH, **hints)
    np.testing.assert_allclose(surface.forward, market.forward(surface.maturity), 5e-4)
    np.testing.assert_array_equal(surface.market.cash_dividends.amounts, CASH.amounts)
    signs = np.where(surface.strike < market.forward(surface.maturity), -1, 1)
    each = zip((365 * surface.maturity).round(), surface.strike, signs, strict=True)
    prices = np.array([stock_option(*x, borrow=borrow, is_american=False) for x in each])
    options = ivi.European(surface.strike, surface.maturity, signs > 0)
    np.testing.assert_allclose(
        surface.implied_vol, ivi.implied_vol(prices, options, market), atol=0.0015
    )


@pytest.mark.parametrize("hints", [{}, {"rate": RATE}])
@pytest.mark.parametrize("exercise", [None, "american"])
def test_a_missing_schedule_is_named(exercise, hints):
    with warnings.catch_warnings(record=True, action="always") as caught:
        ivi.read_quotes(stock_chain((91,), dividends=ONE), exercise=exercise, **hints)
    assert any("--cash-dividends" in str(warning.message) for warning in caught)


def test_a_dividend_that_the_schedule_lacks_is_placed():
    three = {f"{days}d": amount for days, amount in QUARTERLY[:3]}
    with warnings.catch_warnings(record=True, action="always") as caught:
        ivi.read_quotes(stock_chain(), exercise="american", rate=RATE, cash_dividends=three)
    assert any("from 273 to 365 days the forward falls" in str(x.message) for x in caught)


def test_forwards_that_step_down_at_dividends_are_not_taken_for_a_stale_spot():
    times = np.array([30, 63, 91, 182, 273, 365]) / 365
    columns = {"years": times, "strike": 100 + 0 * times, "iv": 0.25 + 0 * times}
    columns["forward"] = market_with().forward(times)
    market = ivi.read_quotes(columns, spot=100.0, rate=RATE).market
    assert market.forward(7 / 365) == pytest.approx(market_with().forward(7 / 365), 1e-4)


def schedule_of(source, **hints):
    cash = ivi.read_quotes(VOLS, cash_dividends=source, **KNOWN | hints).market.cash_dividends
    return dict(zip((365 * cash.times).round(6), cash.amounts, strict=True))


@pytest.mark.parametrize(
    "text",
    [
        "ex-date,amount\n2024-06-03,0.5\n2024-09-02,1.25\n",
        "2024-09-02,1.25\n2024-06-03,0.5\n",
        "Days;Dividende (EUR)\n80;0,5\n171;1,25\n",
        f"years,dividend\n{80 / 365},0.5\n{171 / 365},1.25\n",
        "Dividend history\nEx/EFF Date,Type,Cash Amount,Record Date,Payment Date\n"
        "09/02/2024,Cash,$1.25,09/03/2024,09/20/2024\n06/03/2024,Cash,$0.50,06/04/2024,06/20/2024\n"
        "02/28/2024,Split,2:1,,\n",
        "Date,Dividends\n2024-03-15,9\n2024-06-03,0.5\n2024-09-02,1\n2024-09-02,0.25\n",
    ],
    ids=range(6),
)
def test_a_file_of_dividends(tmp_path, text):
    (path := tmp_path / "dividends.csv").write_text(text)
    assert schedule_of(path) == {80: 0.5, 171: 1.25}


@pytest.mark.parametrize(
    "source",
    [
        {"2024-06-03": 0.5, "171d": 1.25},
        {datetime.date(2024, 6, 3): 0.5, 171 / 365: 1.25},
        pd.Series([0.5, 1.25], pd.to_datetime(["2024-06-03", "2024-09-02"])),
        pd.DataFrame({"ex_date": ["2024-06-03", "2024-09-02"], "amount": [0.5, 1.25]}),
    ],
    ids=range(4),
)
def test_dividends_in_python(source):
    assert schedule_of(source) == {80: 0.5, 171: 1.25}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("pay date,amount\n2024-06-03,0.5\n", "needs a column of ex-dates"),
        ("date,amount\n2024-06-03,2%\n", "'2%' in row 2 is no amount of cash"),
        ("date,amount\n2024-06-03,-1\n", "no amount of cash"),
        ("date,amount,type\n2024-06-03,2,stock split\n", "no amount of cash"),
        ("date,amount\n2024-06-03,1\n2024-06-03,1\n", "row 3 repeats a dividend"),
        ("date,amount\n2023-06-03,1\n", "no ex-date is after the quote date"),
        ("date,amount\n", "headings, but no dividend"),
        ("time,amount\n80,1\n", "days as in 80d"),
        ("date,amount\n2024-06-03,150\n", "another unit, such as cents"),
        ("ticker,date,amount\nA,2024-06-03,1\nB,2024-06-03,2\n", "--root"),
        ("years,amount\n" + "".join(f"{n / 100},0\n" for n in range(1, 1002)), "limit of 1,000"),
    ],
    ids=range(11),
)
def test_a_doubtful_schedule_is_refused(tmp_path, text, message):
    (path := tmp_path / "dividends.csv").write_text(text)
    with pytest.raises(ivi.InputError, match=message):
        schedule_of(path)


def test_the_commands_take_a_flag_a_file_or_a_config(tmp_path):
    quotes, cash, config = (tmp_path / x for x in ("quotes.csv", "cash.csv", "mine.toml"))
    pd.DataFrame(stock_chain((91,), dividends=ONE)).to_csv(quotes, index=False)
    cash.write_text("ex date,amount\n2024-06-03,3\n")
    config.write_text('[quotes]\ncash_dividends = { "2024-06-03" = 3.0 }\n')
    flags = "--exercise", "american", "--rate", RATE
    for words in ("--cash-dividends", "2024-06-03=3"), ("--cash-dividends", cash), (config,):
        (forward,) = command_json("inspect", quotes, *words, *flags)["expiries"]["forward"]
        assert forward == pytest.approx(market_with(ONE).forward(91 / 365), 5e-4)
    run = command("inspect", quotes, *flags, "--cash-dividends", cash, "-o", cash)
    assert (run.status, "would overwrite" in run.err) == (2, True)
    run = command("calibrate", quotes, *flags, "--cash-dividends", cash)
    assert (run.status, "Heston has no Fourier price under cash" in run.err) == (2, True)
