"""A stock at a constant vol that pays cash dividends, and its options by QuantLib's solver."""

import datetime
import functools

import numpy as np
import QuantLib as ql

import ivi_jax as ivi

TODAY = datetime.date(2024, 3, 15)
SPOT, RATE, VOL = 100.0, 0.03, 0.25
QUARTERLY = tuple((80 + 91 * quarter, 3.0) for quarter in range(4))  # Days, and amounts.


def market_with(dividends=QUARTERLY, borrow=0.0):
    days, amounts = np.transpose(dividends)
    return ivi.Market(SPOT, RATE, borrow, ivi.Dividends(days / 365, amounts))


@functools.cache
def stock_option(days, strike, sign, dividends=QUARTERLY, borrow=0.0, is_american=True):
    today, count = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(today, x, count)) for x in (borrow, RATE)]
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), VOL, count))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(SPOT)), *curves, vol)
    end = today + int(days)
    exercise = ql.AmericanExercise(today, end) if is_american else ql.EuropeanExercise(end)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(int(sign), float(strike)), exercise)
    due = [(today + day, amount) for day, amount in dividends if day <= days]
    schedule = ql.DividendVector([date for date, _ in due], [amount for _, amount in due])
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, schedule, 400, 400))
    return option.NPV()


def stock_chain(expiries=(30, 63, 91, 182, 273, 365), **terms):
    """Columns for `read_quotes`: calls and puts within two deviations of the spot."""
    rows = [
        (days, strike, sign)
        for days in expiries
        for strike in (SPOT * np.exp(np.linspace(-2, 2, 17) * VOL * (days / 365) ** 0.5)).round(1)
        for sign in (1, -1)
    ]
    return {
        "quote_date": [str(TODAY)] * len(rows),
        "expiry": [str(TODAY + datetime.timedelta(days)) for days, *_ in rows],
        "strike": [strike for _, strike, _ in rows],
        "type": ["call" if sign > 0 else "put" for *_, sign in rows],
        "price": [round(stock_option(*row, **terms), 4) for row in rows],
        "spot": [SPOT] * len(rows),
    }
