"""Cash dividends, against published values and quadrature."""

import jax
import numpy as np
import pytest

import ivi_jax as ivi
from ivi_jax.request.bumps import bumped_gammas, gamma_error
from ivi_jax.request.checked import make_request
from tests.oracles.laws import true_greeks
from tests.support import (
    BLACK,
    CALL,
    KEY,
    MARKET,
    MODEL,
    SPX,
    assert_agrees,
    command_json,
    each_other_model,
    flat,
    mean_of,
    other_models,
    published_set,
)

CASH = MARKET.replace(cash_dividends=ivi.Dividends([0.5, 3.0], [6.0, 6.0]))
NORMALS = np.linspace(-8, 8, 4001)


def by_quadrature(later, spot=100.0, elapsed=0.0, amount=6.0, survives=lambda spots: 1.0):
    """Under `BLACK` and `CASH`. `later` values the product just after the dividend."""
    time = 0.5 - elapsed
    spots = spot * np.exp(0.2 * time**0.5 * NORMALS)  # The drift is 0.
    values = survives(spots) * later(np.maximum(spots - amount, 1e-9))
    return np.exp(-0.03 * time) * np.average(values, weights=np.exp(-(NORMALS**2) / 2))


def option(spots, strike=100.0, is_call=True):
    return spots * ivi.black_price(
        0.2, ivi.European(strike / spots, 0.5, is_call), MARKET.replace(spot=1.0)
    )


def test_the_forward_is_the_mean_of_the_spot_and_a_date_sees_the_drop():
    times = np.array([0.25, 0.5, 1.0])
    forwards = 100 * np.exp(0.02 * times) - 6 * np.exp(0.02 * (times - 0.5)) * (times >= 0.5)
    np.testing.assert_allclose(CASH.forward(times), forwards)
    paths = ivi.simulate(KEY, MODEL, times, CASH, paths=2**16, steps=4)
    assert_agrees(mean_of(paths.spot), forwards, cap=0.08)


@pytest.mark.slow
def test_greeks_against_quadrature():
    found = ivi.greeks(KEY, BLACK, CALL, CASH, paths=2**16, steps=1)
    down, middle, up = (by_quadrature(option, spot) for spot in (99.0, 100.0, 101.0))
    theta = (by_quadrature(option, elapsed=1e-4) - middle) / 1e-4
    ours = [[x.price, x.delta, x.gamma, x.theta] for x in found]
    assert_agrees(
        ours,
        [middle, (up - down) / 2, up + down - 2 * middle, theta],
        cap=[0.04, 0.002, 1e-4, 0.06],
        slack=1e-4,
    )


@pytest.mark.parametrize(
    "product",
    [ivi.European(100.0, [0.1, 0.25]), ivi.Asian(100.0, [0.1, 0.4]), ivi.American(100.0, 0.4)],
)
def test_one_that_no_product_lives_through_changes_nothing(product):
    first = MARKET.replace(cash_dividends=ivi.Dividends([0.05], [1.0]))
    both = MARKET.replace(cash_dividends=ivi.Dividends([0.05, 0.5], [1.0, 6.0]))
    for market, same in ((CASH, MARKET), (both, first)):
        found, wanted = (make_request(MODEL, product, x) for x in (market, same))
        assert jax.tree.structure(found) == jax.tree.structure(wanted)
        np.testing.assert_array_equal(flat(found), flat(wanted))


@pytest.mark.slow
def test_a_months_gamma_has_no_bias_from_its_bump():
    """A dividend on the last date adds to the strike. The SPX fit's density is sharp near 102."""
    month, strikes = 30 / 365, np.array([98.0, 100.0, 103.0])
    market = MARKET.replace(cash_dividends=ivi.Dividends([month], [2.0]))
    value, stderr = ivi.greeks(KEY, SPX, ivi.European(strikes, month), market, paths=2**19)
    truth = true_greeks(SPX, ivi.European(strikes + 2, month), MARKET, steps=32).gamma
    assert_agrees((value.gamma, stderr.gamma), truth, cap=0.0015)


def test_a_bumps_error_bar_covers_its_bias():
    """Where the bump is far too wide for the bend, and there is no noise."""
    request = make_request(MODEL, ivi.Digital(100.0, 1.0), CASH)
    for width, tolerance in ((10.0, 1e-4), (2.0, 0.02), (0.7, 0.3)):

        def bend(moved, width=width):
            return [width * jax.nn.softplus((moved.market.spot - 100) / width)]

        (gamma,) = bumped_gammas(bend, request, bend(request))
        error, truth = gamma_error(request, gamma, *jax.numpy.array([0.0, 0.5])), 0.25 / width
        assert abs(gamma.value - truth) < min(error, tolerance * truth)


def test_the_spot_stops_at_zero():
    ruinous = MARKET.replace(cash_dividends=ivi.Dividends([0.5, 3.0], [100.0, 6.0]))
    found = ivi.price(KEY, BLACK, ivi.European(10.0, 1.0, [True, False]), ruinous, steps=1)
    truth = [by_quadrature(lambda x, c=c: option(x, 10.0, c), amount=100.0) for c in (True, False)]
    assert_agrees(found, truth, cap=0.02)


@pytest.mark.validation
def test_a_drop_can_knock_a_barrier_out():
    barrier = ivi.Barrier(100.0, 1.0, 88.0, "down-and-out")

    def later(spots):
        return np.where(spots > 88, option(spots) - option(88**2 / spots), 0.0)

    def value(spot, elapsed=0.0):
        def survives(spots):
            return np.maximum(
                -np.expm1(-2 * np.log(spot / 88) * np.log(spots / 88) / (0.04 * (0.5 - elapsed))), 0
            )

        return by_quadrature(later, spot, elapsed, survives=survives)

    def simulated(spot):
        return ivi.price(KEY, BLACK, barrier, CASH.replace(spot=spot), paths=64, steps=2).value

    found = ivi.greeks(KEY, BLACK, barrier, CASH, paths=2**17, steps=8)
    down, middle, up = map(value, (99.0, 100.0, 101.0))
    truth = middle, (up - down) / 2, up + down - 2 * middle, (value(100.0, 1e-4) - middle) / 1e-4
    assert_agrees(
        [[x.price, x.delta, x.gamma, x.theta] for x in found],
        truth,
        cap=[0.05, 0.005, 0.002, 0.15],
        slack=1e-4,
    )
    with pytest.warns(ivi.IviWarning, match="use greeks"):
        gamma = jax.jit(jax.jacfwd(jax.jacfwd(simulated)))(100.0)
    assert np.isnan(gamma)


@pytest.mark.slow
def test_a_digital_on_an_ex_dividend_date_has_a_delta():
    digital, shifted = ivi.Digital(100.0, 0.5), ivi.Digital(106.0, 0.5)
    found, truth = ivi.greeks(KEY, MODEL, digital, CASH), true_greeks(MODEL, shifted, MARKET)
    assert_agrees([x[:2] for x in found], truth[:2], cap=[0.001, 0.003], slack=[0.002, 0.0])


@pytest.mark.slow
@each_other_model(in_ci=["bates", "rough", "local"])
def test_every_model_takes_them(name):
    products = [CALL, ivi.Barrier(100.0, 1.0, 1.0, "down-and-out", monitoring=[0.25, 0.75])]
    found = ivi.price(KEY, other_models()[name], products, CASH, paths=2**15)
    assert_agrees(np.transpose(found), [by_quadrature(option)] * 2, cap=0.07)


@pytest.mark.validation
def test_published_values():
    entry, model, market = published_set("dividend_others")
    truth = np.array(entry["quantlib"]["extrapolated"])
    europeans = ivi.price(KEY, model, ivi.European(100.0, 1.0, [True, False]), market, paths=2**20)
    assert_agrees(europeans, truth[:2], cap=0.012, slack=0.003 * truth[:2])
    call = ivi.price(KEY, model, ivi.American(100.0, 1.0), market)
    assert_agrees(call, truth[2], cap=0.002, slack=0.003 * truth[2])
    entry, model, market = published_set("dividend_european_call")
    call = ivi.price(
        KEY, model, ivi.European(95.0, entry["inputs"]["maturity"]), market, paths=2**20
    )
    assert_agrees(call, entry["published"], cap=0.02, slack=0.005)


@pytest.mark.slow
def test_there_is_a_fourier_price_only_where_they_play_no_part():
    for product in (ivi.European(100.0, 0.4), ivi.VarianceSwap(1.0)):
        assert ivi.fourier_price(MODEL, product, CASH) == pytest.approx(
            ivi.fourier_price(MODEL, product, MARKET)
        )
    for refused in (
        lambda: ivi.fourier_price(MODEL, CALL, CASH),
        lambda: ivi.scheme_price(MODEL, CALL, CASH),
        lambda: ivi.price(KEY, MODEL, ivi.Asian(100.0, [0.5, 1.0]), CASH, control="model"),
        lambda: ivi.calibrate(ivi.Surface(np.linspace(80, 120, 9), 1.0, 0.2, CASH)),
    ):
        with pytest.raises(ivi.InputError, match=r"cash.dividends"):
            refused()
    assert np.isnan(jax.jit(ivi.fourier_price)(MODEL, CALL, CASH))


@pytest.mark.parametrize(
    ("cash", "message"),
    [
        (ivi.Dividends([0.0, 1.0], [1.0, 1.0]), "after today"),
        (ivi.Dividends([1.0, 0.5], [1.0, 1.0]), "increasing"),
        (ivi.Dividends([1.0], [-1.0]), "amounts must be finite and >= 0"),
        (ivi.Dividends([1.0], [1.0, 2.0]), "one amount for each time"),
        ([(1.0, 2.0)], r"must be Dividends\(times, amounts\)"),
    ],
)
def test_bad_ones_are_named(cash, message):
    with pytest.raises(ivi.InputError, match=message):
        ivi.price(KEY, MODEL, CALL, MARKET.replace(cash_dividends=cash))


@pytest.mark.slow
def test_the_command_takes_them():
    flags = [
        word
        for name, value in (vars(BLACK) | vars(MARKET)).items()
        if value is not None
        for word in (f"--{name}", value)
    ]
    result = command_json(
        "price", *flags, "--maturity", 1, "--cash-dividends", "0.5=6", "--steps", 1
    )
    (row,) = result["results"]
    assert result["bias"].startswith("fitted")
    assert_agrees((row["price"], row["stderr"]), by_quadrature(option), cap=0.02)
