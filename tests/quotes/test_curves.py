"""The curves of a file of quotes: true where the quotes are clean, and calm where they are not."""

import numpy as np
import pytest
from scipy.special import ndtr

import ivi_jax as ivi
from tests.support import REAL_FILES, real_surface

DAY, MORNING = 1 / 365, 6.5 / 24
DAYS = np.array([5, 6, 7, 10, 14, 21, 28, 35, 49, 63, 98, 126, 189, 280, 371, 644, 1008.0])
BOTH_SERIES = np.sort(np.r_[DAYS, DAYS[[2, 7, 9, 10, 12]] - MORNING])
ZERO_RATES = {
    "flat": lambda t: 0.04 + 0 * t,
    "sloped": lambda t: 0.01 + 0.012 * t,
    "humped": lambda t: 0.02 + 0.08 * t * np.exp(-1.5 * t),
    "negative": lambda t: -0.008 + 0.004 * np.tanh(t),
}


def black(forward, strike, deviation, sign):
    d1 = np.log(forward / strike) / deviation + deviation / 2
    return sign * (forward * ndtr(sign * d1) - strike * ndtr(sign * (d1 - deviation)))


def chain(days, discounts, forwards, noise=0.0, seed=0, spot=4000.0):
    """At a vol of 20%, with spreads of 1. Mids err by `noise`, alone and by expiry."""
    random, time = np.random.default_rng(seed), days[:, None, None] * DAY
    scores, sign = np.linspace(-1.5, 1.5, 21)[:, None], np.array([1, -1])
    strike = np.round(4000 * np.exp(0.2 * np.sqrt(time) * scores))
    mid = discounts[:, None, None] * black(forwards[:, None, None], strike, 0.2 * time**0.5, sign)
    level, tilt = random.normal(size=(2, len(days), 1, 1))
    mid = mid + noise * (random.normal(size=mid.shape) + sign * (level + tilt * scores) / 4)
    columns = {"years": time, "strike": strike, "type": np.array(["C", "P"]), "spot": spot}
    columns |= {"bid": mid - 0.5, "ask": mid + 0.5}
    return {name: np.broadcast_to(x, mid.shape).ravel() for name, x in columns.items()}


def true_curves(days, shape="flat", dividend=0.015):
    time = days * DAY
    discounts = np.exp(-ZERO_RATES[shape](time) * time)
    return discounts, 4000 * np.exp(-dividend * time) / discounts


def forward_rates(market, times, span=1e-7):
    """The rate and the yield over the `span` that ends at each time."""
    rate = np.log(market.discount(times - span) / market.discount(times)) / span
    return rate, rate - np.log(market.forward(times) / market.forward(times - span)) / span


@pytest.mark.parametrize("days", [DAYS, BOTH_SERIES, DAYS[7::3]], ids=["one", "both", "sparse"])
@pytest.mark.parametrize("shape", ZERO_RATES)
def test_a_clean_chain_gives_back_its_curves(shape, days):
    discounts, forwards = true_curves(days, shape)
    surface = ivi.read_quotes(chain(days, discounts, forwards))
    np.testing.assert_allclose(surface.market.discount(days * DAY), discounts, 1e-7)
    np.testing.assert_allclose(surface.market.forward(days * DAY), forwards, 1e-7)
    np.testing.assert_allclose(surface.implied_vol, 0.2, atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", ZERO_RATES)
def test_noise_in_parity_leaves_the_forward_rates_near_the_truth(shape, seed):
    discounts, forwards = true_curves(BOTH_SERIES, shape)
    market = ivi.read_quotes(chain(BOTH_SERIES, discounts, forwards, 0.1, seed)).market
    times = BOTH_SERIES[BOTH_SERIES < 200] * DAY
    truth = ZERO_RATES[shape](times) + times * ZERO_RATES[shape](times + 1e-30j).imag / 1e-30
    rates, yields = forward_rates(market, times)
    np.testing.assert_allclose(rates, truth, atol=0.005)
    np.testing.assert_allclose(yields, 0.015, atol=0.005)
    np.testing.assert_allclose(market.forward(BOTH_SERIES * DAY), forwards, atol=0.25)


@pytest.mark.parametrize("noise", [0.0, 0.05])
@pytest.mark.parametrize("stale", [0, 7, 11, 12, 14])
def test_an_expiry_with_a_stale_rate_does_not_bend_the_curve(stale, noise):
    discounts, forwards = true_curves(BOTH_SERIES)
    quoted = discounts * np.where(np.arange(len(discounts)) == stale, 0.995, 1)
    market = ivi.read_quotes(chain(BOTH_SERIES, quoted, forwards, noise)).market
    np.testing.assert_allclose(forward_rates(market, BOTH_SERIES * DAY)[0], 0.04, atol=0.002)


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_lumpy_dividends_stay_in_the_forwards_and_out_of_their_neighbours_yields(noise):
    ex_days = np.arange(31, 1100, 91)
    discounts, forwards = true_curves(BOTH_SERIES, dividend=0.0)
    forwards = forwards * 0.994 ** np.searchsorted(ex_days, BOTH_SERIES)
    market = ivi.read_quotes(chain(BOTH_SERIES, discounts, forwards, noise)).market
    np.testing.assert_allclose(market.forward(BOTH_SERIES * DAY), forwards, atol=1e-4 + 2 * noise)
    calm = np.diff(np.searchsorted(ex_days, DAYS), prepend=0) == 0
    np.testing.assert_allclose(forward_rates(market, DAYS[calm] * DAY)[1], 0, atol=0.005)


@pytest.mark.parametrize("spot", [3990.0, 3996.0, 4005.0])
def test_a_spot_from_another_moment_is_kept_and_makes_no_yield_after_the_first_day(spot):
    discounts, forwards = true_curves(BOTH_SERIES)
    surface = ivi.read_quotes(chain(BOTH_SERIES, discounts, forwards, spot=spot))
    assert surface.market.spot == spot
    assert any("lead back to a spot of 4000" in note for note in surface.notes)
    days = np.arange(1, 1500.0)
    np.testing.assert_allclose(surface.market.forward(days * DAY), true_curves(days)[1], 5e-4)
    np.testing.assert_allclose(
        surface.market.forward(days[:30] * DAY), true_curves(days[:30])[1], 1e-5
    )
    np.testing.assert_allclose(
        forward_rates(surface.market, days[1:] * DAY, DAY)[1], 0.015, atol=0.0015
    )
    np.testing.assert_allclose(
        forward_rates(surface.market, BOTH_SERIES * DAY)[1], 0.015, atol=0.0015
    )


@pytest.mark.parametrize("spot", [3950.0, 3980.0, 4046.0])
@pytest.mark.parametrize("days", [DAYS, DAYS[[2, 10]], DAYS[7::3]], ids=["many", "two", "late"])
def test_a_stale_spot_is_warned_of_and_leaves_the_forwards_between_expiries_right(days, spot):
    with pytest.warns(ivi.IviWarning, match="stale.*--spot.*lead back to 4000"):
        market = ivi.read_quotes(chain(days, *true_curves(days), spot=spot)).market
    between = np.array([3.0, 20, 50])
    np.testing.assert_allclose(market.forward(between * DAY), true_curves(between)[1], 2e-5)


def test_with_no_spot_the_first_expiry_has_its_neighbours_yield():
    quotes = chain(DAYS[7:], *true_curves(DAYS[7:]))
    del quotes["spot"]
    assert ivi.read_quotes(quotes).market.spot == pytest.approx(4000, rel=1e-7)


@pytest.mark.parametrize("stale", [8, 9, 10])
def test_a_stale_expirys_forward_still_agrees_with_its_quotes_and_is_warned_of(stale):
    discounts, forwards = true_curves(BOTH_SERIES)
    forwards[stale] *= 1.008
    with pytest.warns(ivi.IviWarning, match="forward yield is .* may be stale"):
        surface = ivi.read_quotes(chain(BOTH_SERIES, discounts, forwards))
    np.testing.assert_allclose(surface.implied_vol, 0.2, atol=1e-6)


def stated(days, **columns):
    return ivi.read_quotes(
        {"years": days * DAY, "strike": 4000 + 0 * days, "vol": 0.2 + 0 * days} | columns, spot=4000
    )


@pytest.mark.parametrize("name", ["rate", "discount"])
def test_rounding_in_a_stated_rate_makes_no_forward_rate(name):
    days = np.sort(np.r_[np.arange(30, 720, 30.0), np.arange(30, 720, 30) - MORNING, 451, 452])
    discounts, forwards = true_curves(days, "sloped")
    exact = {"rate": ZERO_RATES["sloped"](days * DAY), "discount": discounts}[name]
    market = stated(days, forward=forwards.round(1), **{name: exact.round(4)}).market
    rates, yields = forward_rates(market, days * DAY)
    np.testing.assert_allclose(rates, 0.01 + 0.024 * days * DAY, atol=0.003)
    np.testing.assert_allclose(yields, 0.015, atol=0.005)
    np.testing.assert_allclose(market.forward(days * DAY), forwards, atol=0.1)


def test_stated_values_are_kept_however_they_wiggle():
    random = np.random.default_rng(0)
    forwards = true_curves(DAYS)[1] + random.normal(size=len(DAYS)) / 2
    rates = (0.04 + random.normal(size=len(DAYS)) / 2000).round(4)
    surface = stated(DAYS, forward=forwards, rate=rates)
    np.testing.assert_allclose(surface.forward, forwards, 1e-13)
    np.testing.assert_allclose(surface.discount, np.exp(-rates * DAYS * DAY), 1e-13)
    daily = forward_rates(surface.market, DAYS * DAY, DAY)
    np.testing.assert_allclose(forward_rates(surface.market, DAYS * DAY), daily, atol=0.002)


def test_a_smoothed_surface_reads_back_as_itself():
    first = ivi.read_quotes(
        chain(BOTH_SERIES, *true_curves(BOTH_SERIES, "humped"), 0.1, spot=3992.0)
    )
    again = ivi.read_quotes(first.to_frame())
    np.testing.assert_allclose(again.forward, first.forward, 1e-12)
    np.testing.assert_allclose(again.discount, first.discount, 1e-12)


def test_forwards_of_prices_in_coin_are_smoothed_too():
    forwards = true_curves(DAYS)[1]
    quotes = chain(DAYS, np.ones(len(DAYS)), forwards, 0.1)
    each = np.repeat(forwards, len(quotes["bid"]) // len(DAYS))
    market = ivi.read_quotes(quotes | {x: quotes[x] / each for x in ("bid", "ask")}).market
    np.testing.assert_allclose(forward_rates(market, DAYS * DAY)[1], -0.025, atol=0.003)


def test_hundreds_of_expiries():
    days = np.arange(5, 305.0)
    market = ivi.read_quotes(chain(days, *true_curves(days), 0.1)).market
    rates, yields = forward_rates(market, days * DAY)
    np.testing.assert_allclose(rates, 0.04, atol=0.005)
    np.testing.assert_allclose(yields, 0.015, atol=0.005)


def values(market, time, strike):
    """Black's calls, puts and digitals."""
    forward, deviation = market.forward(time), 0.2 * np.sqrt(time)
    digital = ndtr(np.log(forward / strike) / deviation - deviation / 2)
    vanillas = [black(forward, strike, deviation, sign) / market.spot for sign in (1, -1)]
    return market.discount(time) * np.array([*vanillas, digital])


@pytest.mark.parametrize("name", REAL_FILES)
def test_theta_agrees_with_repricing_a_day_later_on_every_real_expiry(name):
    market = (surface := real_surface(name)).market
    for time in np.unique(surface.maturity):
        strike = market.forward(time) * np.exp(0.2 * np.sqrt(time) * np.linspace(-4, 4, 17))
        now, soon, later = (values(market, time - x, strike) for x in (0, 1e-7, DAY))
        # The ordinary curvature in time is that under the last day's rate and yield, held flat.
        rate, dividend = forward_rates(market, time, DAY)
        flat = ivi.Market(market.forward(time) * np.exp((dividend - rate) * time), rate, dividend)
        plain = np.array([values(flat, time - x, strike) for x in (0, 1e-7, DAY)])
        plain[:, :2] *= flat.spot / market.spot
        plain *= market.discount(time) / flat.discount(time)
        curvature = (plain[1] - plain[0]) / 1e-7 - (plain[2] - plain[0]) / DAY
        miss = (soon - now) / 1e-7 - (later - now) / DAY - curvature
        # What a tenth of a percent in the rate and in the yield would make.
        per_rate = np.array([1 + strike / market.spot] * 2 + [1 + 2 / np.sqrt(time) + 0 * strike])
        assert (abs(miss) < 0.0015 * per_rate * market.forward(time) / market.spot).all(), time


@pytest.mark.parametrize(
    ("name", "least", "most"),
    [
        ("cboe_legacy_spx_2011-01-24.csv", 0.0, 0.03),
        ("cboe_spx_quotedata_2022-06-11.csv", 0.0075, 0.045),
        ("cboe_datashop_spxw_2019-06-26.csv", 0.015, 0.03),
        ("optionmetrics_spx_2020-12-01.csv", 0.0, 0.01),
    ],
)
def test_real_forward_rates_are_near_the_money_markets_of_their_day(name, least, most):
    surface = real_surface(name)
    days = np.arange(2, 365 * surface.maturity.max(), 0.25)
    rates, yields = forward_rates(surface.market, days * DAY)
    assert least < rates.min() <= rates.max() < most
    assert -0.04 < yields.min() <= yields.max() < 0.07
