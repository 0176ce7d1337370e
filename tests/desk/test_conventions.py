"""`risk`, under sticky strike and moneyness, against Black's formula and the backward equation."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from scipy.stats import norm

import ivi_jax as ivi
from ivi_jax.checks.data import as_arrays
from ivi_jax.desk.ladder import SPOT_MOVES, planned_ladder
from ivi_jax.desk.scenarios.plan import Plan
from ivi_jax.desk.scenarios.revaluation import Revaluation
from ivi_jax.desk.scenarios.smile import smile_of
from ivi_jax.runtime.progress import silent
from tests.oracles.local_vol import by_backward_equation
from tests.support import KEY, MARKET, ROOT, assert_agrees, exact_surface, real_surface, validation

DAY, NAMES = 1 / 365, ("price", "delta", "gamma", "vega", "theta", "rho")
FILES = {
    "2011": "cboe_legacy_spx_2011-01-24.csv",
    "2022": "cboe_spx_quotedata_2022-06-11.csv",
    "Gatheral": "gatheral_spx_ivols_2023-02-15.csv",
}
ASIAN = ivi.Asian(100.0, [0.1, 0.25, 0.5], False, "geometric")
each_chain = pytest.mark.parametrize("chain", ["synthetic", *map(validation, FILES)])


@functools.cache
def local_fit(chain):
    synthetic = ROOT / "docs" / "synthetic_chain.csv"
    surface = real_surface(FILES[chain]) if chain in FILES else ivi.read_quotes(synthetic)
    return ivi.calibrate(surface, model=ivi.LocalVol)


def black(market, strike, time, vol, sign=1):
    forward, deviation = market.forward(time), vol * np.sqrt(time)
    d1 = np.log(forward / strike) / deviation + deviation / 2
    legs = forward * norm.cdf(sign * d1) - strike * norm.cdf(sign * (d1 - deviation))
    return market.discount(time) * sign * legs


def blacks_greeks(market, strike, time, vol):
    """Of a call. The vol stays, and tomorrow's curves are today's."""
    price, spot = black(market, strike, time, vol), market.spot
    root, shares = np.sqrt(time), market.discount(time) * market.forward(time) / spot
    d1 = np.log(market.forward(time) / strike) / (vol * root) + vol * root / 2
    delta, density = shares * norm.cdf(d1), shares * norm.pdf(d1)
    theta = (black(market, strike, time - DAY, vol) - price) / DAY
    gamma, vega = density / (spot * vol * root), density * spot * root
    return np.array([price, delta, gamma, vega, theta, time * (spot * delta - price)])


@each_chain
def test_quoted_europeans_have_blacks_greeks_under_sticky_strike(chain):
    fit = local_fit(chain)
    surface = fit.surface
    scores = np.log(surface.strike / surface.forward) / (fit.model_vol * np.sqrt(surface.maturity))
    chosen = np.flatnonzero((abs(scores) < 1.5) & (surface.maturity > 5 * DAY))
    chosen = chosen[:: 1 + len(chosen) // 200]
    strikes, times = surface.strike[chosen], surface.maturity[chosen]
    value, stderr = ivi.risk(KEY, fit, ivi.European(strikes, times))
    assert value.model is None
    truth = blacks_greeks(fit.market, strikes, times, fit.model_vol[chosen])
    np.testing.assert_allclose(value[:6], truth, 2e-3)
    assert (np.array(stderr[:6]) < 1e-3 * abs(truth)).all()


def test_sticky_moneyness_moves_the_table_and_a_digital_feels_the_skew():
    fit, strikes = local_fit("synthetic"), np.array([3600.0, 4000.0, 4300.0])

    def puts(scale, shift=0.0):
        model = fit.model.replace(vol=fit.model.vol.replace(centre=4000 * scale))
        market = fit.market.replace(spot=4000 * scale)
        return ivi.pde_price(model, ivi.European(strikes + shift, 0.7, False), market)

    put, digital = (kind(strikes, 0.7, False) for kind in (ivi.European, ivi.Digital))
    spread = ivi.Portfolio([put, put.replace(strike=4000.0)], [2, -3])
    own, cash, both = ivi.risk(KEY, fit, [put, digital, spread], sticky="moneyness")
    down, level, up = map(puts, (0.99, 1, 1.01))
    np.testing.assert_allclose(own.value.delta, (up - down) / 80, 3e-3)
    np.testing.assert_allclose(own.value.gamma, (up - 2 * level + down) / 1600, 1e-2)
    np.testing.assert_allclose(cash.value.price, (puts(1, 5) - puts(1, -5)) / 10, 1e-3)
    np.testing.assert_allclose(both.value.vega, 2 * own.value.vega - 3 * own.value.vega[1], 1e-6)


def exotics(spot, elapsed=0.0):
    """The last is a call in disguise, so that it is simulated."""
    maturity, dates = 0.6 - elapsed, np.array([0.15, 0.3, 0.45, 0.6]) - elapsed
    return [
        ivi.Barrier(spot, maturity, 1.15 * spot, "up-and-out"),
        ivi.American(1.04 * spot, maturity, False),
        ivi.Autocallable(dates, spot, 0.02, 0.8 * spot),
        ivi.Barrier(spot, maturity, 30 * spot, "up-and-out"),
    ]


def moved_quotes(fit, scale=1.0, vol=0.0, elapsed=0.0):
    """Each strike keeps its vol, but for `vol`."""
    old = fit.surface
    live, market = old.maturity > elapsed + 1e-9, fit.market.replace(spot=scale * fit.market.spot)
    vols = {n: getattr(old, n)[live] + vol for n in ("implied_vol", "bid_vol", "ask_vol")}
    return ivi.Surface(old.strike[live], old.maturity[live] - elapsed, market=market, **vols)


@functools.cache
def by_fitting_again(chain):
    """For each convention, the first five of `NAMES` of the `exotics`."""
    fit, bump = local_fit(chain), 0.008
    spot = float(fit.market.spot)

    def values(model, market, elapsed=0.0):
        return np.array([by_backward_equation(model, x, market) for x in exotics(spot, elapsed)])

    def refitted(scale=1.0, vol=0.0, elapsed=0.0):
        new = ivi.calibrate(moved_quotes(fit, scale, vol, elapsed), model=ivi.LocalVol)
        return values(new.model, new.market, elapsed)

    def moved(scale):
        table = fit.model.vol.replace(centre=scale * spot)
        return values(fit.model.replace(vol=table), fit.market.replace(spot=scale * spot))

    price = moved(1.0)
    vega = (refitted(vol=0.003) - refitted(vol=-0.003)) / 0.006
    theta, truth = (refitted(elapsed=DAY) - price) / DAY, {}
    for sticky, at in ("strike", refitted), ("moneyness", moved):
        down, up = at(1 - bump), at(1 + bump)
        delta, gamma = (up - down) / (2 * bump * spot), (up - 2 * price + down) / (bump * spot) ** 2
        truth[sticky] = np.array([price, delta, gamma, vega, theta])
    return truth


def in_units_of_the_spot(table, spot):
    return table * spot ** np.array([[0], [1], [2], [0], [0]]) / np.array([spot, spot, 1, spot])


def simulated(key, fit, sticky):
    spot = float(fit.market.spot)
    results = ivi.risk(key, fit, exotics(spot), sticky=sticky)
    each = (np.transpose([part[:5] for part in parts]) for parts in zip(*results, strict=True))
    return ivi.Estimate(*(in_units_of_the_spot(table, spot) for table in each))


CAPS = np.repeat([2e-4, 0.01, 1.0, 0.008, 0.01], 4)


@pytest.mark.slow
@each_chain
@pytest.mark.parametrize("sticky", ["strike", validation("moneyness")])
def test_exotics_agree_with_fitting_again_and_solving_backwards(chain, sticky):
    fit = local_fit(chain)
    truth = in_units_of_the_spot(by_fitting_again(chain)[sticky], float(fit.market.spot))
    assert_agrees(simulated(KEY, fit, sticky), truth, CAPS, slack=0.003 * abs(truth).ravel())


@pytest.mark.slow
@each_chain
def test_a_simulated_call_has_blacks_greeks_under_a_leverage(chain):
    local, quick = local_fit(chain), {"particles": 2**15, "paths": 2**17, "corrections": 0}
    fit = ivi.calibrate_leverage(KEY, local, **({} if chain in FILES else quick))
    spot, times = float(fit.market.spot), fit.surface.maturity
    call = ivi.European(spot, times[abs(times - 0.6).argmin()])
    vol = ivi.implied_vol(ivi.pde_price(local.model, call, fit.market), call, fit.market)
    value, stderr = ivi.risk(KEY, fit, ivi.Barrier(spot, call.maturity, 30 * spot, "up-and-out"))
    truth = blacks_greeks(fit.market, spot, call.maturity, float(vol))
    caps = abs(truth) * [0.003, 0.003, 0.06, 0.01, 0.08, 0.01]
    assert_agrees((value[:6], stderr[:6]), truth, caps, slack=0.005 * abs(truth))


@pytest.mark.slow
def test_a_parametric_fit_is_made_again_for_each_move():
    surface = local_fit("synthetic").surface
    fit, put = ivi.calibrate(surface), ivi.European(3900.0, 0.5, False)

    def refitted(spot=4000.0, vol=0.0):
        market = fit.market.replace(spot=spot)
        moved = dataclasses.replace(surface, market=market, implied_vol=surface.implied_vol + vol)
        return ivi.fourier_price(ivi.calibrate(moved, tolerance=1e-10).model, put, market)

    value = ivi.risk(KEY, fit, put).value
    down, level, up = map(refitted, (3990.0, 4000.0, 4010.0))
    vega = (refitted(vol=1e-3) - refitted(vol=-1e-3)) / 2e-3
    truth = level, (up - down) / 20, (up - 2 * level + down) / 100, vega
    np.testing.assert_allclose(value[:4], truth, 3e-3)
    np.testing.assert_allclose(value.rho, ivi.fourier_greeks(fit.model, put, fit.market).rho, 1e-3)
    with pytest.raises(ivi.InputError, match="jump as the market moves"):
        ivi.risk(KEY, fit, put, scheme="exact")
    held = ivi.risk(KEY, fit, put, sticky="model")
    exact = ivi.fourier_greeks(fit.model, put, fit.market).delta
    assert_agrees((held.value.delta, held.stderr.delta), exact, cap=0.003, slack=0.004)
    np.testing.assert_allclose(held.value.vega, vega, 3e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sticky": "delta"}, "sticky must be one of"),
        ({"extrapolate": True}, "take no extrapolate"),
        ({"control": "model"}, "no other control"),
        ({"path": 10}, "unknown key 'path'"),
        ({"paths": 0}, "paths must be"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(ivi.InputError, match=message):
        ivi.risk(KEY, local_fit("synthetic"), ivi.European(4000.0, 1.0), **options)


def test_it_needs_concrete_inputs_and_a_fit_with_its_quotes():
    fit, call = local_fit("synthetic"), ivi.European(4000.0, 1.0)
    with pytest.raises(ivi.InputError, match="cannot be traced"):
        jax.jit(lambda key: ivi.risk(key, fit, call))(KEY)
    with pytest.raises(ivi.InputError, match="fit must be a Calibration"):
        ivi.risk(KEY, fit.model, call)
    with pytest.raises(ivi.InputError, match="holds no quotes"):
        ivi.risk(KEY, ivi.Calibration.load(ROOT / "tests" / "data" / "calibration_v1.json"), call)
    with pytest.raises(ivi.InputError, match=r"needs a fit: use risk\(\)"):
        ivi.greeks(KEY, fit.model, call, MARKET, sticky="strike")


@pytest.mark.slow
def test_greeks_move_the_table_under_sticky_moneyness():
    fit, call = local_fit("synthetic"), ivi.European(4000.0, 0.6)
    truth = ivi.risk(KEY, fit, call, sticky="moneyness").value
    value, stderr = ivi.greeks(KEY, fit.model, call, fit.market, sticky="moneyness", paths=2**15)
    assert_agrees((value[1:3], stderr[1:3]), truth[1:3], cap=np.array([0.005, 0.05 * truth.gamma]))


@pytest.mark.validation
def test_a_gamma_that_would_hold_a_moving_exercise_policy_is_refused():
    fit, put = local_fit("synthetic"), ivi.Bermudan(4000.0, [0.3, 0.6], False)
    with pytest.warns(ivi.IviWarning, match="exercise policy moves with the spot"):
        value, _ = ivi.greeks(KEY, fit.model, put, fit.market, sticky="moneyness", paths=2**11)
    assert np.isnan(value.gamma)
    assert -0.5 < value.delta < -0.2


def test_a_maturity_in_days_gets_a_warning_though_nothing_is_simulated():
    with pytest.warns(ivi.IviWarning, match="far beyond"):
        ivi.risk(KEY, local_fit("synthetic"), ivi.European(4000.0, 90.0))


@functools.cache
def flat_fit():
    surface = ivi.Surface(np.linspace(70, 130, 13), [[0.25], [0.5], [1.0]], 0.2, MARKET)
    return ivi.calibrate(surface, model=ivi.LocalVol)


def test_an_option_that_expires_tomorrow_loses_all_its_time_value():
    value = ivi.risk(KEY, flat_fit(), ivi.European(100.0, DAY)).value
    np.testing.assert_allclose(value.theta * DAY, -value.price, 3e-4)


@pytest.mark.validation
def test_trades_whose_fate_is_sure():
    dates = [5 * DAY, 0.25, 0.5]
    called = ivi.Autocallable(dates, 85.0, 0.02, 70.0)
    knocked = ivi.Barrier(100.0, 0.5, 85.0, "up-and-out", monitoring=dates, rebate=100.0)
    alive = ivi.Barrier(100.0, 0.5, 120.0, "up-and-in", touched=True)
    *ended, (value, stderr) = ivi.risk(KEY, flat_fit(), [called, knocked, alive], paths=2**13)
    for (own, _), paid in zip(ended, (1.02, 100.0), strict=True):
        np.testing.assert_allclose([own.price, own.theta / 0.03], paid * np.exp(-0.15 * DAY), 1e-3)
    truth = blacks_greeks(MARKET, 100.0, 0.5, 0.2)
    assert_agrees((value[:6], stderr[:6]), truth, 0.03 * abs(truth), slack=0.003 * abs(truth))


@pytest.mark.validation
def test_the_breaks_of_a_piecewise_model_come_nearer():
    model = ivi.PiecewiseHeston(0.03, 2.0, [0.02, 0.12], 0.5, -0.7, times=[0.25])
    surface = exact_surface(model, maturities=(0.1, 0.25, 0.5, 1), variance=0.04)
    fit = ivi.calibrate(surface, start=model)

    def trades(elapsed):
        return [
            ivi.European(100.0, 0.5 - elapsed),
            ivi.ForwardStart(1.0, 0.25 - elapsed, 0.5 - elapsed),
        ]

    today, tomorrow = (
        np.array(ivi.fourier_price(fit.model.replace(times=[0.25 - x]), trades(x), MARKET))
        for x in (0, DAY)
    )
    results = ivi.risk(KEY, fit, trades(0), sticky="moneyness", paths=2**13)
    thetas = np.transpose([(value.theta, stderr.theta) for value, stderr in results])
    assert_agrees(thetas, (tomorrow - today) / DAY, cap=0.5, slack=0.03)


@pytest.mark.validation
def test_a_ladder_far_from_the_spot_keeps_its_controls():
    """Fixed strikes would leave some with a few paths in the money, and wild amounts."""
    plan = Plan(Revaluation(KEY, flat_fit(), [as_arrays(ASIAN)], {"paths": 2**13}))
    find_ladder = planned_ladder(plan, "strike", np.ones(1))
    plan.evaluate(silent)
    spots = 100.0 + np.array(SPOT_MOVES)
    models = [ivi.Heston(vol**2, 1.0, vol**2, 0.0, 0.0) for vol in (0.15, 0.2, 0.25)]
    truth = [[ivi.fourier_price(x, ASIAN, MARKET.replace(spot=s)) for s in spots] for x in models]
    assert_agrees(find_ladder(), truth, cap=0.02, slack=0.002)


@pytest.mark.parametrize("chain", ["synthetic", validation("2011")])
def test_each_strike_keeps_its_vol_on_a_ladders_outer_rungs(chain):
    """At the first expiry, they are many deviations away."""
    fit = local_fit(chain)
    plan = Plan(book := Revaluation(KEY, fit, [as_arrays(ASIAN)], {}))
    planned_ladder(plan, "strike", np.ones(1))
    moves, first = [x for x in plan._moves if abs(x.spot) > 0.15], fit.surface.maturity.min()
    for move in (x for x in moves if x.vol == 0):
        strikes = fit.market.spot * np.exp(move.spot) * np.array([0.95, 1.0, 1.05])
        moved = smile_of(book.refit(move.surface(fit.surface, book.smile), move.clock, first))
        np.testing.assert_allclose(moved(strikes, first), book.smile(strikes, first), atol=0.003)
    assert len(moves) == 6


@pytest.mark.slow
def test_theta_between_two_expiries_holds_the_vol_of_each():
    """Under so steep a term structure, it matters which days are taken to pass."""
    times, vols = np.array([7 * DAY, 0.25, 1.0]), np.array([0.3, 0.24, 0.2])
    strikes = 100 * np.exp(np.linspace(-2.5, 2.5, 13) * (vols * times**0.5)[:, None])
    surface = ivi.Surface(strikes, times[:, None], vols[:, None], MARKET)
    fit, lives = ivi.calibrate(surface, model=ivi.LocalVol), np.array([18, 44, 200]) * DAY

    def swaps(elapsed):
        variances = np.interp(lives, times, vols**2 * (times - elapsed))
        return MARKET.discount(lives - elapsed) * variances

    swap = ivi.VarianceSwap(lives, annualised=False)
    value, stderr = ivi.risk(KEY, fit, swap, sticky="moneyness", paths=2**11)
    truth = (swaps(DAY) - swaps(0.0)) / DAY
    assert_agrees((value.theta, stderr.theta), truth, cap=2e-4, slack=0.003 * abs(truth))


@pytest.mark.validation
def test_past_its_last_expiry_a_leverage_is_not_taken_for_its_local_vol():
    """At five years their puts differ by 3%."""
    quick = {"particles": 2**15, "paths": 2**17, "corrections": 0}
    fit = ivi.calibrate_leverage(KEY, local_fit("synthetic"), **quick)
    put, knock_in = (
        ivi.European(4000.0, 5.0, False),
        ivi.Barrier(4000.0, 5.0, 5000.0, "down-and-in"),
    )
    truth = ivi.price(KEY, fit.model, put, fit.market, control="hedge")
    trades = [put, knock_in.replace(is_call=False)]
    for value, stderr in ivi.risk(KEY, fit, trades, sticky="moneyness", paths=2**14):
        assert_agrees((value.price, np.hypot(stderr.price, truth.stderr)), truth.value, cap=2.0)
