"""The theta of `ivi-jax risk`, against repricing a day later."""

import numpy as np
import pytest

import ivi_jax as ivi
from ivi_jax.desk.one_day import one_day_change
from ivi_jax.market import DAY
from ivi_jax.montecarlo.settings import make_settings
from ivi_jax.products.base import product_as_arrays
from ivi_jax.request.checked import make_request
from tests.oracles.laws import true_price
from tests.support import KEY, MARKET, SPX, assert_agrees

# A forward rate of -30% between the morning and the evening series of day 10.
_TIMES = np.array([5, 9.73, 10, 40]) * DAY
KINKED = ivi.Market(
    100.0, ivi.Curve(_TIMES, [0.02, 0.03, 0.021, 0.03]), ivi.Curve(_TIMES, [0.01] * 4)
)


def change_of(days, market, **options):
    """Of a call, a digital far in the money and one near it, on each of `days`, and their total."""
    kinds = (ivi.European, 100.0), (ivi.Digital, 70.0), (ivi.Digital, 100.2)
    trades = [kind(strike, day * DAY) for day in days for kind, strike in kinds]
    book = product_as_arrays(ivi.Portfolio(trades, np.ones(len(trades)))).replace(itemised=True)
    request = make_request(SPX, book, market)
    settings = make_settings(request, 2**17, 16, options.pop("scheme", "ivi"), options)
    years = np.array([trade.maturity for trade in trades])
    return trades, one_day_change(KEY, request, settings, years)


def value_of(trade, dates, days=0):
    """The scheme's exact mean that many days later, on a grid through `dates`."""
    if (left := trade.maturity - days * DAY) == 0:
        return max(100 - trade.strike, 0) if type(trade) is ivi.European else trade.strike < 100
    others = [x - days * DAY for x in dates if days * DAY < x < trade.maturity]
    return float(true_price(SPX, trade.replace(maturity=left), KINKED, 16, others=others))


@pytest.mark.slow
@pytest.mark.parametrize("days", [(1, 2, 10), (5, 9.73, 10), (35, 40, 60)])
def test_it_is_the_change_by_tomorrow_however_near_the_expiry_or_kinked_the_curve(days):
    (trades, found), dates = change_of(days, KINKED), np.array(days) * DAY
    truth = np.array([value_of(trade, dates, 1) - value_of(trade, dates) for trade in trades])
    truth = np.append(truth, truth.sum())
    assert_agrees(found, truth, cap=0.01 * abs(truth) + 5e-4, slack=0.002 * abs(truth) + 1e-7)


def test_it_is_refused_where_the_derivative_in_time_is():
    assert np.isnan(change_of([10], MARKET, scheme="qe")[1]).all()
