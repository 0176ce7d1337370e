"""Simulation under a local vol or a leverage, against models that have closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

import ivi_jax as ivi
from ivi_jax.models.base import model_as_arrays, process_of
from ivi_jax.request.checked import make_request, request_for_paths
from tests.oracles.laws import true_greeks, true_price
from tests.support import CALL, KEY, MARKET, assert_agrees, flat, mean_of, over_keys

QUARTERS = [0.25, 0.5, 0.75, 1.0]
STILL = ivi.Market(100.0)
# With these, S + 50 is lognormal, or follows MILD. The spot has no drift in STILL.
SHIFTED = ivi.Market(150.0)
DISPLACED = ivi.LocalVol(ivi.SpotTable.of(lambda t, s: 0.15 * (s + 50) / s, [1.0], 100.0))
MILD = ivi.Heston(0.02, 2.0, 0.02, 0.15, -0.7)
LEVERED = ivi.LocalStochasticVol(
    *vars(MILD).values(), ivi.SpotTable.of(lambda t, s: (s + 50) / s, np.arange(1, 97) / 128, 100.0)
)
STEPPED = ivi.LocalVol(ivi.SpotTable.of(lambda t, s: np.where(t < 0.4, 0.3, 0.2), [0.4, 0.8], 100))
WAVY = ivi.LocalVol(
    ivi.SpotTable.of(lambda t, s: 0.2 + 0.04 * np.sin(25 * np.log(s / 100) + t), QUARTERS, 100.0)
)


def black_greeks(value, spot=150.0, vol=0.15, time=1.0):
    """Price, delta, gamma over 1% of a spot of 100, and theta, of `value(spot, vol, time)`."""
    delta = (value(spot + 1e-3, vol, time) - value(spot - 1e-3, vol, time)) / 2e-3
    gamma = value(spot + 1, vol, time) - 2 * value(spot, vol, time) + value(spot - 1, vol, time)
    theta = (value(spot, vol, time - 1e-5) - value(spot, vol, time + 1e-5)) / 2e-5
    return np.array([value(spot, vol, time), delta, gamma, theta])


def call(spot, vol, time, strike=150.0):
    d1 = np.log(spot / strike) / (vol * time**0.5) + vol * time**0.5 / 2
    return spot * ndtr(d1) - strike * ndtr(d1 - vol * time**0.5)


def knocked_in(spot, vol, time):
    """A call struck at 150, by reflection in a barrier at 140."""
    return spot / 140 * call(140**2 / spot, vol, time)


def four(estimate):
    return [flat([part.price, part.delta, part.gamma, part.theta]) for part in estimate]


def test_the_forward_equation_gives_black_prices_far_into_the_wings(precision):
    times = np.array([1 / 365, 0.1, 0.4, 0.41, 1, 30])[:, None]
    vols = np.sqrt((0.09 * np.minimum(times, 0.4) + 0.04 * np.maximum(times - 0.4, 0)) / times)
    strikes = MARKET.forward(times) * np.exp(vols * times**0.5 * np.array([-3, -1, 0, 0.3, 3]))
    options = ivi.European(strikes, times, strikes >= MARKET.forward(times))
    found = ivi.implied_vol(ivi.pde_price(STEPPED, options, MARKET), options, MARKET)
    np.testing.assert_allclose(found, vols + 0 * strikes, atol=2e-4)
    expired = ivi.European([90.0, 110.0, 0.0], [0, 0, 1])
    np.testing.assert_allclose(ivi.pde_price(STEPPED, expired, STILL), [10, 0, 100], atol=1e-4)


@pytest.mark.slow
def test_the_forward_equation_gives_a_skew_and_its_derivatives():
    strikes = np.array([70.0, 100.0, 130.0])

    def value(spot):
        return ivi.pde_price(DISPLACED, ivi.European(strikes, 1.0), ivi.Market(spot))

    truth = black_greeks(lambda *point: call(*point, strikes + 50))
    orders = value, jax.jacrev(value), jax.jacfwd(jax.jacfwd(value))
    found = jax.jit(lambda spot: [function(spot) for function in orders])(100.0)
    np.testing.assert_allclose(found[:2], truth[:2], rtol=2e-3)
    np.testing.assert_allclose(found[2], truth[2], rtol=0.03)


@pytest.mark.slow
def test_every_product_has_its_price_when_the_vol_depends_on_time_alone():
    heston = ivi.PiecewiseHeston(0.09, 1e5, [0.09, 0.04], 1.0, 0.0, [0.4])
    options = [
        ivi.European([90, 110], [0.3, 1.0], [False, True]),
        ivi.Digital(100.0, 0.75),
        ivi.Asian(100.0, [0.0, *QUARTERS], average="geometric"),
        ivi.ForwardStart(0.95, [0.0, 0.5], 1.0),
    ]
    variances = np.diff(np.interp([0, *QUARTERS], [0, 0.4, 1], [0, 0.036, 0.06]))
    others = [
        (ivi.European(100.0, 0.0), 0.0),
        (ivi.ForwardStart(0.95, 1.0, 1.0), 5 * np.exp(-0.01)),
        (
            ivi.RealisedVarianceSwap(QUARTERS),
            (0.06 + ((0.005 - variances / 2) ** 2).sum()) / np.exp(0.03),
        ),
        (ivi.VarianceSwap(1.0), 0.06 / np.exp(0.03)),
        (ivi.ZeroCouponBond(1.0), np.exp(-0.06)),
    ]
    cases = [(option, true_price(heston, option, MARKET)) for option in options] + others
    products, truth = [case[0] for case in cases], flat([case[1] for case in cases])
    values, errors = zip(*ivi.price(KEY, STEPPED, products, MARKET, paths=2**16), strict=True)
    assert_agrees((values, errors), truth, cap=0.011 * truth + 1e-12, slack=2e-4 * truth)


@pytest.mark.slow
def test_greeks_of_a_call_under_a_skew():
    estimate = ivi.greeks(KEY, DISPLACED, CALL, STILL, paths=2**16)
    truth = black_greeks(call)
    assert_agrees(four(estimate), truth, cap=[0.06, 0.004, 0.001, 0.1])
    assert estimate.value.model.vol is None
    moved = [ivi.pde_price(DISPLACED.replace(shift=x), CALL, STILL) for x in (-1e-3, 1e-3)]
    vega = estimate.value.vega, estimate.stderr.vega
    assert_agrees(vega, (moved[1] - moved[0]) / 2e-3, cap=0.5)


@pytest.mark.validation
@pytest.mark.parametrize(
    "kinds", [["down-and-in"], ["down-and-in", "down-and-out"]], ids=["in", "both"]
)
def test_greeks_of_barriers_under_a_skew(kinds):
    knock_in = black_greeks(knocked_in)
    truths = {"down-and-in": knock_in, "down-and-out": black_greeks(call) - knock_in}
    options = [ivi.Barrier(100.0, 1.0, 90.0, kind) for kind in kinds]
    estimates = ivi.greeks(KEY, DISPLACED, options, STILL, paths=2**16)
    for estimate, kind in zip(estimates, kinds, strict=True):
        assert_agrees(four(estimate), truths[kind], cap=[0.07, 0.008, 0.008, 0.15])


@pytest.mark.slow
def test_a_barrier_moves_by_the_local_vol_on_its_own_path():
    products = [ivi.Barrier(100.0, 1.0, 90.0, kind) for kind in ("down-and-in", "down-and-out")]
    truth = [knocked_in(150, 0.15, 1), call(150, 0.15, 1) - knocked_in(150, 0.15, 1)]
    found = np.transpose(ivi.price(KEY, DISPLACED, products, STILL, paths=2**16))
    assert_agrees(found, truth, cap=0.06)


def test_a_leverage_gives_a_displaced_heston_before_and_after_its_last_time():
    times, strikes = np.array([[0.1], [0.75], [2.0]]), np.array([85.0, 100.0, 110.0])
    options = ivi.European(strikes, times, strikes >= 100)
    truth = true_price(MILD, options.replace(strike=strikes + 50), SHIFTED)
    estimate = ivi.price(KEY, LEVERED, options, STILL, paths=2**17)
    assert_agrees(estimate, truth, cap=0.05, slack=0.01)


@pytest.mark.slow
def test_greeks_under_a_leverage_are_a_displaced_hestons():
    products = [ivi.European(100.0, 0.5), ivi.Digital(95.0, 0.5)]
    shifted = [each.replace(strike=each.strike + 50) for each in products]
    estimates = ivi.greeks(KEY, LEVERED, products, STILL, paths=2**17)
    for estimate, option in zip(estimates, shifted, strict=True):
        truth = true_greeks(MILD, option, SHIFTED)
        found, truth = (
            [flat(part._replace(rho=None)) for part in estimate],
            flat(truth._replace(rho=None)),
        )
        scale = abs(truth) + 0.02 * abs(truth).max()
        assert_agrees(found, truth, cap=0.2 * scale, slack=0.01 * abs(truth))


@pytest.mark.validation
def test_paths_are_martingales_and_price_as_products_do():
    times = np.array([0.0, *QUARTERS])
    paths = ivi.simulate(jax.random.key(1), LEVERED, times, MARKET, paths=2**17)
    spot = np.asarray(paths.spot)
    assert_agrees(mean_of(spot), MARKET.forward(times), cap=0.07)
    np.testing.assert_allclose(paths.variance[:, 0], 1.5**2 * 0.02, rtol=1e-5)
    # U is the spot's own variance, so it replicates the log contract.
    logs = -2 * np.log(spot[:, -1] / MARKET.forward(1.0)) - paths.integrated_variance[:, -1]
    assert_agrees(mean_of(logs), 0.0, cap=0.0013)
    products = [
        ivi.Asian(100, times),
        ivi.Barrier(100, 1, 85, "down-and-in", False, QUARTERS),
        ivi.Payoff(lambda path: path.spot.max(), times),
        ivi.VolatilitySwap(1.0),
    ]
    payoffs = [
        np.maximum(spot.mean(1) - 100, 0),
        np.maximum(100 - spot[:, -1], 0) * (spot.min(1) <= 85),
        spot.max(1),
        np.sqrt(paths.integrated_variance[:, -1]),
    ]
    truth = mean_of(np.exp(-0.03) * np.transpose(payoffs))
    value, stderr = np.transpose(ivi.price(KEY, LEVERED, products, MARKET, paths=2**17))
    assert_agrees((value, np.hypot(stderr, truth.stderr)), truth.value, cap=0.008 * truth.value)


@pytest.mark.slow
def test_the_step_is_of_order_two_where_a_frozen_leverage_is_far_off():
    """On these 12 steps, a leverage frozen at each start is off by about half a vol point."""
    skew = ivi.SpotTable.of(
        lambda t, s: 0.2 * (100 / s).clip(0.5, 2) ** 2, np.arange(1, 13) / 12, 100
    )
    options = ivi.European([75.0, 100.0, 120.0], 1.0, [False, True, True])
    estimate = ivi.price(
        KEY, ivi.LocalStochasticVol(1, 0, 0, 0, 0, skew), options, paths=2**22, market=STILL
    )
    vegas = (ivi.black_price(0.21, options, STILL) - ivi.black_price(0.19, options, STILL)) / 0.02
    truth = ivi.pde_price(ivi.LocalVol(skew), options, STILL)
    assert_agrees(estimate, truth, cap=0.006, slack=8e-4 * vegas)


@pytest.mark.validation
def test_derivatives_under_a_rough_local_vol_are_the_forward_equations():
    """Here the likelihood ratio carries most of each derivative."""
    options = ivi.European([90.0, 110.0], 1.0, [False, True])

    def slopes(value):
        return jax.jacfwd(lambda x: value(WAVY.replace(shift=x[0]), MARKET.replace(spot=x[1])))(
            jnp.array([0.0, 100.0])
        )

    simulated = jax.jit(
        lambda key: slopes(lambda *m: ivi.price(key, m[0], options, m[1], paths=2**12).value)
    )
    truth = flat(slopes(lambda model, market: ivi.pde_price(model, options, market)))
    assert_agrees(over_keys(simulated), truth, cap=0.025 * abs(truth), slack=0.005 * abs(truth))


@pytest.mark.validation
@pytest.mark.parametrize(
    "options",
    [
        {"antithetic": True, "extrapolate": True},
        {"sobol": True},
        {"conditioning": False},
    ],
)
def test_estimators_keep_the_mean(options):
    truth = true_price(MILD, ivi.European(150.0, 0.5), SHIFTED)
    estimate = ivi.price(KEY, LEVERED, ivi.European(100.0, 0.5), STILL, paths=2**16, **options)
    assert_agrees(estimate, truth, cap=0.05)


def test_a_positive_rho_leaves_the_spot_a_martingale_at_any_leverage():
    table = ivi.SpotTable.of(lambda t, s: 10.0, [0.5, 1.0], 100.0)
    model = ivi.LocalStochasticVol(4e-4, 0.1, 4e-4, 0.3, 0.9, table)
    leverage = process_of(model_as_arrays(model)).diffusion()
    squares = leverage.plan(*np.array([[0.5, 1.0], [0.5, 0.5]])[..., None, None])
    assert 0.9 * 0.3 * 0.5 * np.sqrt(1.5 * squares.max()) < 1


@pytest.mark.parametrize("date", [1e-9, 0.25, 0.25 + 1e-7, 0.2538, 0.75, 0.751, 40.0])
def test_no_date_comes_after_a_sliver_of_a_step(date):
    grid = request_for_paths(LEVERED, [date], MARKET).grid
    lengths, (place,) = grid.lengths()[0], grid.places[0]
    assert grid.ends[0, place] == date
    assert lengths[: place + 1].min() >= min(date, 0.499 / 128)
    assert not lengths[place + 1 :].any()


def test_derivatives_in_time_keep_the_legs_that_a_policy_was_fitted_on(precision):
    """A dividend half way through a step is a tie, which rounding could break either way."""
    table = ivi.SpotTable.of(lambda time, spot: 1.0, np.arange(1, 61) * 2 / 365, 100.0)
    model, call = ivi.LocalStochasticVol(*vars(MILD).values(), table), ivi.American(90.0, 0.3)
    moved = jax.jit(
        lambda x: jax.jvp(lambda t: x.aged(t, is_tangent=True).grid.ends, (0.0,), (1.0,))
    )
    for day in range(7, 109, 2):
        market = MARKET.replace(cash_dividends=ivi.Dividends([day / 365], [5.0]))
        request = make_request(model, call, market)
        (ends, speeds), grid = moved(request), request.grid
        np.testing.assert_array_equal(ends, grid.ends.astype(precision))
        np.testing.assert_allclose(speeds[0, grid.ex_dividend[0]], -1)
        np.testing.assert_allclose(speeds[0, grid.ex_dividend[0] - 1], -min(day / 64, 1), atol=0.05)


@pytest.mark.parametrize("model", [STEPPED, MILD], ids=["own grid", "heston"])
def test_dates_that_differ_by_rounding_are_one_date(model, precision):
    """A sliver of a step would smooth nothing, and in float32 would reuse a random number."""
    months, others = np.arange(1, 13) / 12, np.linspace(1 / 12, 1, 12)
    assert (months != others).any()
    products = [ivi.Barrier(100, 1, 120, "up-and-out", monitoring=months), ivi.Asian(100, others)]
    assert make_request(model, products, MARKET).schedule.dates.shape == (1, 12)
    close = [ivi.Asian(100, [0.5, 0.5 + 1e-12]), CALL]
    assert make_request(model, close, MARKET).schedule.dates.shape == (1, 3)


@pytest.mark.validation
def test_in_float32_the_error_of_gamma_includes_its_rounding():
    market, calls = ivi.Market(4147.0), ivi.European(4147.0, [1e-4, 1.0])
    model = ivi.LocalVol(ivi.SpotTable.of(lambda t, s: 0.1, [1.0], 4147.0))
    with jax.enable_x64(False):
        value, stderr = ivi.greeks(KEY, model, calls, market, paths=2**14)
    truth = 1 / np.sqrt(2 * np.pi * np.array(calls.maturity)) / 414.7
    assert_agrees((value.gamma, stderr.gamma), truth, cap=[0.004, 0.003], slack=0.01 * truth)


@pytest.mark.slow
def test_a_sweep_is_a_loop_and_a_bad_point_spoils_itself_alone():
    def value(model):
        return ivi.price(KEY, model, CALL, MARKET, paths=256).value

    with pytest.warns(ivi.IviWarning, match="1 of 3 points are NaN, the first at shift=-1"):
        swept = ivi.sweep(value, STEPPED, shift=[0.0, -1.0, 0.05])
    one, other = (value(STEPPED.replace(shift=shift)) for shift in (0.0, 0.05))
    np.testing.assert_allclose(swept, [one, np.nan, other], 1e-5)


@pytest.mark.validation
@pytest.mark.parametrize("model", [LEVERED, DISPLACED], ids=["leverage", "local vol"])
def test_a_tolerance_is_met(model):
    option = ivi.European(100.0, 0.25)
    result = ivi.price_to_tolerance(KEY, model, option, STILL, tolerance=0.05)
    levered = true_price(MILD, option.replace(strike=150.0), SHIFTED)
    assert result.converged
    assert abs(result.value - (levered if model is LEVERED else call(150, 0.15, 0.25))) < 0.15


def test_a_local_vol_too_rough_for_the_grid_gets_a_warning():
    table = ivi.SpotTable.of(lambda t, s: 0.3 + 0.2 * np.sin(60 * np.log(s)), [1.0], 100.0, 0.1)
    with pytest.warns(ivi.IviWarning, match="local vol bends too much within a step. Give steps="):
        jax.eval_shape(lambda key: ivi.price(key, ivi.LocalVol(table), CALL, MARKET), KEY)


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: ivi.pde_price(DISPLACED, CALL), "spot of 1 is far from 100.*vol was made"),
        (lambda: ivi.price(KEY, LEVERED, CALL), "spot of 1 is far from 100.*leverage was made"),
        (lambda: ivi.simulate(KEY, LEVERED, [1.0], ivi.Market(400), paths=1), "spot of 400 is far"),
        (lambda: ivi.price(KEY, LEVERED, ivi.European(100, 12), STILL), "time 12 is far beyond"),
    ],
)
def test_a_table_is_not_used_far_from_its_market_in_silence(work, message):
    with pytest.raises(ivi.IviWarning, match=message):
        work()


TABLE = STEPPED.vol


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: ivi.fourier_price(LEVERED, CALL, STILL), "no Fourier price"),
        (
            lambda: ivi.price(KEY, LEVERED, CALL, STILL, scheme="qe"),
            "cannot simulate a LocalStochasticVol",
        ),
        (lambda: ivi.pde_price(LEVERED, CALL), "model must be a LocalVol"),
        (lambda: ivi.pde_price(STEPPED, ivi.Digital(1, 1)), "option must be a European"),
        (lambda: ivi.pde_price(STEPPED, ivi.European(1, 365)), "at most 100 years"),
        (lambda: ivi.pde_price(ivi.LocalVol(0.2), CALL), "vol must be a SpotTable"),
        (lambda: ivi.pde_price(STEPPED.replace(shift=-0.2), CALL), "shift must be above"),
        (lambda: ivi.pde_price(ivi.LocalVol(TABLE.replace(times=[1.0])), CALL), "a row for each"),
        (lambda: ivi.SpotTable.of(lambda t, s: 1, [1, 0.5], 1.0), "increasing"),
        (lambda: TABLE.replace(values=-TABLE.values)(0.5, 100), "values of the table must be"),
        (lambda: ivi.sweep(float, STEPPED, vol=[0.1]), "unknown key 'vol'"),
    ],
)
def test_what_cannot_work_is_refused_by_name(work, message):
    with pytest.raises(ivi.InputError, match=message):
        work()
