"""The theta of `ivi-jax risk`, against repricing a day later."""

import numpy as np
import pytest
from scipy import integrate, stats

import ivi_jax as ivi
from ivi_jax.desk.one_day import one_day_change
from ivi_jax.market import DAY
from ivi_jax.montecarlo.settings import set_up
from ivi_jax.products.base import product_as_arrays
from tests.oracles.laws import true_price
from tests.support import BLACK, KEY, MARKET, SPX, assert_agrees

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
    return trades, one_day_change(KEY, *set_up(SPX, book, market, 2**18, 16, **options))


def value_of(trade, dates, days=0):
    """The scheme's exact mean that many days later, on a grid through `dates`."""
    if (left := trade.maturity - days * DAY) <= 0:
        return max(100 - trade.strike, 0) if type(trade) is ivi.European else trade.strike < 100
    others = [x - days * DAY for x in dates if days * DAY < x < trade.maturity]
    return float(true_price(SPX, trade.replace(maturity=left), KINKED, 16, others=others))


@pytest.mark.slow
@pytest.mark.parametrize("days", [(1, 2, 10), (0.4, 1, 3), (5, 9.73, 10), (35, 40, 60)])
def test_it_is_the_change_by_tomorrow_however_near_the_expiry_or_kinked_the_curve(days):
    (trades, found), dates = change_of(days, KINKED), np.array(days) * DAY
    truth = np.array([value_of(trade, dates, 1) - value_of(trade, dates) for trade in trades])
    truth = np.append(truth, truth.sum())
    assert_agrees(found, truth, cap=0.01 * abs(truth) + 5e-4, slack=0.002 * abs(truth) + 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("level", [99.5, 99.97, 99.998, 100.1])
def test_a_barrier_that_is_watched_tomorrow_may_lie_however_near(level):
    """Under Black's model, by quadrature over tomorrow's spot. The call itself lives on."""
    market, deviation = ivi.Market(100.0, 0.02), 0.2 * DAY**0.5  # The drift of log S is 0.

    def call(spots):
        later = ivi.European(90.0 / spots, 0.25 - DAY)
        return spots * np.asarray(ivi.black_price(0.2, later, market.replace(spot=1.0)))

    def tomorrow(normals):
        return stats.norm.pdf(normals) * call(100 * np.exp(deviation * normals))

    today = integrate.fixed_quad(tomorrow, np.log(level / 100) / deviation, 7, n=24)[0]
    barrier = ivi.Barrier(90.0, 0.25, level, "down-and-out", monitoring=[DAY])
    found = one_day_change(KEY, *set_up(BLACK, barrier, market, 2**14, 1))
    truth = call(100.0) * (level < 100) - np.exp(-0.02 * DAY) * today
    assert_agrees(found, truth, cap=0.02, slack=0.02)


@pytest.mark.slow
def test_a_dividend_tomorrow_that_drops_the_spot_on_a_barrier_takes_its_whole_value():
    market = ivi.Market(100.0, 0.05, cash_dividends=ivi.Dividends([DAY], [2.0]))
    found = one_day_change(
        KEY, *set_up(BLACK, ivi.Barrier(100.0, 0.25, 98.0, "down-and-out"), market, 2**14, 16)
    )
    assert_agrees(found, -0.431, cap=0.02)  # By finite differences.


def test_it_is_refused_where_the_derivative_in_time_is():
    assert np.isnan(change_of([10], MARKET, scheme="qe")[1]).all()
