"""Americans around dividends and near their exercise boundary, against finite differences."""

import jax
import numpy as np
import pytest

import ivi_jax as ivi
from ivi_jax.market import DAY
from ivi_jax.montecarlo.pricing import floored
from ivi_jax.request.checked import make_request
from ivi_jax.schemes.stepping import Stepping
from tests.oracles.contracts import Vanilla
from tests.oracles.finite_differences import solve_once
from tests.oracles.fits import FITS
from tests.support import BLACK, KEY, SPX, assert_agrees, other_models, published_set

CALM = ivi.Heston(0.04, 2.5, 0.04, 0.66, -0.8)
QUARTERLY = {(45 + 91 * n) * DAY: 1.5 for n in range(8)}


def market_with(dividends, spot=100.0, rate=0.05, dividend=0.0):
    return ivi.Market(spot, rate, dividend, ivi.Dividends(list(dividends), [*dividends.values()]))


def by_finite_differences(model, option, market):
    cash = market.cash_dividends
    dividends = dict(zip(cash.times, cash.amounts, strict=True)) if cash else {}
    contract = Vanilla(option.strike, option.maturity, option.is_call, dividends=dividends)
    found = solve_once([*vars(model).values()], contract, market.spot, market.rate, market.dividend)
    return np.array(list(found.values()))


def six_greeks(model, option, market, paths=2**14):
    return np.array([part[:6] for part in ivi.greeks(KEY, model, option, market, paths=paths)])


@pytest.mark.slow
def test_the_solver_gives_quantlibs_call_with_dividends():
    entry, model, market = published_set("dividend_others")
    found = by_finite_differences(model, ivi.American(100.0, 1.0), market)[0]
    assert found == pytest.approx(entry["quantlib"]["extrapolated"][2], rel=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("is_call", "truth"), [(False, 10.495), (True, 8.647)])
def test_paths_that_fall_under_a_dividend_spoil_nothing(is_call, truth):
    """The truth is QuantLib's finite differences."""
    option = ivi.American(100.0, 2.0, is_call)
    found = ivi.price(KEY, CALM, option, market_with(QUARTERLY), paths=2**14)
    assert_agrees(found, truth, cap=0.008, slack=0.001 * truth)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("option", "market", "caps", "slacks"),
    [
        pytest.param(
            ivi.American(100.0, 1.0, False),
            market_with({DAY: 2.0}, spot=85.0),
            [0.0005, 0.001, 0.005, 0.03, 0.4, 0.01],
            [0.001, 0.001, 0.001, 0.01, 0.05, 0.02],
            id="a put just after the drop",
        ),
        pytest.param(
            ivi.American(100.0, 5.0, False),
            market_with({DAY: 2.0}, spot=70.0),
            [1e-4, 1e-4, 0.004, 0.003, 0.03, 1e-3],
            [1e-4] * 4 + [0.01, 1e-3],
            id="however long its steps",
        ),
        pytest.param(
            ivi.American(100.0, 30 * DAY, True),
            market_with({DAY: 2.0}, rate=0.03),
            [0.0015, 0.005, 0.025, 0.08, 0.8, 0.03],
            [0.002, 0.002, 0.0, 0.03, 0.3, 0.02],
            id="a call just before it",
        ),
        pytest.param(
            ivi.American(100.0, 1.0, False),
            market_with({0.5: 90.0}),
            [0.03, 0.01, 0.01, 0.3, 0.5, 0.3],
            [0.05, 0.003, 0.001, 0.05, 0.05, 0.2],
            id="a dividend that often takes the whole spot",
        ),
    ],
)
def test_greeks_around_a_dividend(option, market, caps, slacks):
    truth = by_finite_differences(SPX, option, market)
    assert_agrees(six_greeks(SPX, option, market), truth, np.array(caps), np.array(slacks))


@pytest.mark.validation
def test_two_dividends_in_the_last_moment_are_one_on_a_local_vols_own_grid():
    """The truth is that of Black's model, by finite differences in the spot alone."""
    market, put = market_with({1 - DAY / 50: 2.0, 1.0: 2.0}), ivi.American(100.0, 1.0, False)
    found = ivi.price(KEY, other_models()["local"], put, market, paths=2**12)
    assert_agrees(found, 7.398, cap=0.015, slack=0.005)


@pytest.mark.validation
def test_a_rule_is_found_while_the_paths_are_still_close_together():
    """It pays best to exercise tomorrow, whatever happens."""
    put, market = (
        ivi.Bermudan(112.0, [DAY, 7 * DAY, 4, 5], False),
        market_with({DAY: 1.0}, rate=0.08),
    )
    found = ivi.price(KEY, BLACK, put, market, paths=2**12, steps=4)
    assert_agrees(found, 113 * np.exp(-0.08 * DAY) - 100, cap=0.002, slack=0.002)


@pytest.mark.validation
@pytest.mark.parametrize("spot", [86.5, 87.5])
def test_near_the_boundary_the_greeks_do_not_vanish(spot):
    option, market = ivi.American(100.0, 1.0, False), ivi.Market(spot, 0.05)
    truth, found = (
        by_finite_differences(SPX, option, market),
        six_greeks(SPX, option, market, 2**16),
    )
    caps = np.array([0.002, 0.003, 0.05, 0.08, 0.01, 0.05])
    # The grid's bias and the rule's own noise are about a tenth of these small Greeks.
    assert_agrees(found, truth, caps, slack=[0.012, 0.005, 0.0, *0.1 * abs(truth[3:])])


@pytest.mark.slow
def test_beyond_the_boundary_it_is_its_payoff():
    found = six_greeks(CALM, ivi.American(100.0, 1.0, False), ivi.Market(85.0, 0.05))
    np.testing.assert_allclose(found, [[15, -1, 0, 0, 0, 0], [0] * 6], atol=1e-9)


@pytest.mark.validation
def test_no_price_is_under_its_payoff_or_under_zero():
    bates = ivi.Bates(0.02, 3, 0.04, 0.8, -0.7, 0.2, -0.2, 0.15)
    strikes, is_call = np.array([100, 99, 102, 112, 116, 120]), np.arange(6) > 2
    option, market = ivi.American(strikes, 7 * DAY, is_call), ivi.Market(97.0, 0.05)
    for key in jax.random.split(KEY, 3):
        found = ivi.price(key, bates, option, market, paths=2**11).value
        assert (found >= np.where(is_call, 0, strikes - 97.0)).all()
        assert found[0] < 3.05


def test_a_floor_lifts_a_books_rows_and_total_but_no_derivative():
    put, call = ivi.American(100.0, 1.0, False), ivi.Bermudan(90.0, [0.5, 1.0])
    market, trades = ivi.Market(97.0, 0.05), [put, ivi.European(100.0, 1.0), put, call]
    request = make_request(SPX, ivi.Portfolio(trades, [2, 1, -1, 1]), market)
    (book,) = request._replace(products=(request.products[0].replace(itemised=True),)).positions
    least = 97 - 90 * np.exp(-0.05)
    rows = floored(jax.numpy.array([5.9, -1.0, -2.9, 11.0, 13.0]), book, request.market)
    np.testing.assert_allclose(rows, [6, -1, -3, least, 2 + least])
    (alone,) = make_request(SPX, put, market).positions
    assert jax.value_and_grad(lambda x: floored(x, alone, request.market))(2.9) == (3, 1)


def test_the_first_steps_are_short_alone_and_in_a_book():
    put, market = ivi.American(100.0, 2.0, False), ivi.Market(100.0, 0.05)
    stepping = make_request(SPX, put, market).grid.stepping
    alone = 2 * stepping.shares()
    np.testing.assert_allclose(alone[[0, 63, 64, -1]], [2**-14, 127 * 2**-14, 2**-7, 2**-7])
    assert stepping.longest_share() == pytest.approx(alone.max() / 2)
    assert make_request(SPX, put, market, steps=8).grid.stepping == Stepping(8)

    book = ivi.Portfolio([put, ivi.Digital(100.0, 0.1), ivi.European(100.0, 3.0)], [1, 1, 1])
    grid = make_request(SPX, book, market).grid
    (ends,), (lengths,) = grid.ends, grid.lengths()
    own = np.interp(ends[ends <= 2], alone.cumsum(), alone)
    assert (lengths[ends <= 2] <= 1.001 * own).all()
    assert (lengths[ends <= 0.1] <= 1.001 * 0.1 / 128).all()
    assert (lengths > 0).sum() < 288 + 128 + 32


@pytest.mark.validation
def test_a_tolerance_says_that_it_leaves_the_rule_out():
    put = ivi.Bermudan(100.0, [0.5, 1.0], False)
    with pytest.warns(ivi.IviWarning, match="exercise policy leaves behind is not counted"):
        ivi.price_to_tolerance(
            KEY, CALM, put, ivi.Market(100.0, 0.05), tolerance=1e-9, budget=10**5
        )


def random_contract(seed):
    """Under a real fit, with no dividend or with three."""
    random = np.random.default_rng(seed)
    model = ivi.Heston(*list(FITS.values())[seed % len(FITS)])
    maturity = float(np.exp(random.uniform(np.log(5 * DAY), np.log(3.0))))
    spot = 100 * np.exp(0.2 * maturity**0.5 * random.normal())
    option = ivi.American(100.0, maturity, bool(random.random() < 0.35))
    times, amounts = maturity * np.sort(random.random(3)), random.uniform(0, 3, 3)
    dividends = dict(zip(times, amounts, strict=True)) if random.random() < 0.5 else {}
    rates = random.uniform(0, 0.08), random.uniform(0, 0.06) * (random.random() < 0.5)
    return model, option, market_with(dividends, spot, *rates)


@pytest.mark.validation
@pytest.mark.parametrize("seed", range(30))
def test_random_contracts_on_the_real_fits(seed):
    model, option, market = random_contract(seed)
    paths = 2**18 if model.kappa > 20 else 2**14  # Under the fastest fits, gamma is the noisiest.
    truth = by_finite_differences(model, option, market)
    found = six_greeks(model, option, market, paths)
    payoff = max((market.spot - 100) * (1 if option.is_call else -1), 0)
    assert payoff <= found[0, 0] <= (market.spot if option.is_call else 100)
    # Each as it is for an option at the money.
    deviation = 0.2 * option.maturity**0.5
    sizes = np.array([40 * deviation, 0.5, 0.004 / deviation, 10, 20 * deviation, 50])
    sizes[4:] *= 1 / option.maturity, option.maturity
    sizes = np.maximum(sizes, abs(truth))
    # Near the boundary, under the fit whose sigma is 10, gamma is mostly noise at these paths.
    caps, slacks = [0.005, 0.05, 5, 0.1, 0.2, 0.03], [0.006, 0.02, 0.05, 0.02, 0.05, 0.05]
    assert_agrees(found, truth, sizes * caps, sizes * slacks)
