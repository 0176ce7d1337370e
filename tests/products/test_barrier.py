"""Barrier options."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ivi_jax as ivi
from experiments import quantlib
from tests.oracles.laws import true_price
from tests.support import KEY, MARKET, MODEL, assert_agrees, flat, over_keys, slow, wide_bumps

STRIKES, CALLS = np.array([80.0, 100.0, 130.0]), np.array([[True], [False]])
LEVELS = {"up": 120.0, "down": 90.0}
each_direction = pytest.mark.parametrize("direction", ["up", slow("down")])


def in_and_out(model, direction, level=None, monitoring=None):
    kinds = [f"{direction}-and-{end}" for end in ("in", "out")]
    level = level or LEVELS[direction]
    options = [ivi.Barrier(STRIKES, 1.0, level, kind, CALLS, monitoring) for kind in kinds]
    vanilla = ivi.European(STRIKES, 1.0, CALLS)
    return ivi.price(KEY, model, [*options, vanilla], MARKET, paths=2**16, steps=4)


def knock_out_by_images(spot, vol, level, strike, is_call):
    """Black-Scholes: the payoff cut off at the barrier, less its reflection."""
    power = 2 * (MARKET.rate - MARKET.dividend) / vol**2 - 1
    sign, side = np.where(is_call, 1, -1), 1 if level < 100 else -1

    def beyond(spot, edge):
        d2 = (jnp.log(spot / edge) + 0.02) / vol - vol / 2
        cdf = jax.scipy.special.ndtr
        return spot * np.exp(-0.01) * cdf(side * (d2 + vol)) - strike * np.exp(-0.03) * cdf(
            side * d2
        )

    def cut_off(spot):
        far = beyond(spot, side * np.maximum(side * strike, side * level))
        return sign * jnp.where(sign == side, far, beyond(spot, level) - far)

    return cut_off(spot) - (level / spot) ** power * cut_off(level**2 / spot)


@each_direction
def test_all_kinds_in_the_black_scholes_limit(direction):
    knock_in, knock_out, _ = in_and_out(ivi.Heston(0.04, 1, 0.04, 0, -0.5), direction)
    truth = knock_out_by_images(100.0, 0.2, LEVELS[direction], STRIKES, CALLS)
    vanilla = ivi.black_price(0.2, ivi.European(STRIKES, 1.0, CALLS), MARKET)
    assert_agrees(knock_out, truth, cap=0.08)
    assert_agrees(knock_in, vanilla - truth, cap=0.08)


@each_direction
def test_in_plus_out_is_the_vanilla(direction):
    knock_in, knock_out, vanilla = in_and_out(MODEL, direction)
    total = knock_in.value + knock_out.value, knock_in.stderr + knock_out.stderr
    truth = true_price(MODEL, ivi.European(STRIKES, 1.0, CALLS), MARKET, steps=4)
    assert_agrees(total, truth, cap=0.15)
    assert_agrees(vanilla, truth, cap=0.06)


@pytest.mark.parametrize(
    ("direction", "level", "monitoring"),
    [
        ("up", 95.0, None),
        ("up", 100.0, None),
        slow("down", 105.0, None),
        slow("down", 100.0, [0, 1]),
    ],
)
def test_a_barrier_already_crossed(direction, level, monitoring):
    knock_in, knock_out, vanilla = in_and_out(MODEL, direction, level, monitoring)
    np.testing.assert_array_equal(flat(knock_out), 0)
    assert_agrees(knock_in, vanilla.value, cap=0.07)


@pytest.mark.validation
@pytest.mark.parametrize(
    "option",
    [
        ivi.Barrier(100.0, 1.0, 130.0, "up-and-out"),
        ivi.Barrier(100.0, 1.0, 85.0, "down-and-in", False),
    ],
    ids=lambda option: option.kind,
)
def test_against_quantlibs_finite_differences(option):
    coarse, fine = (
        quantlib.barrier_by_finite_differences(MODEL, option, MARKET, 100 * n, 200 * n, 60 * n)
        for n in (1, 2)
    )
    assert abs(fine - coarse) < 0.01
    estimate = ivi.price(KEY, MODEL, option, MARKET, paths=2**17, extrapolate=True, sobol=True)
    assert_agrees(estimate, fine, cap=0.025, slack=0.01)


@pytest.mark.slow
def test_continuous_greeks_in_the_black_scholes_limit():
    def exact(spot, vol):
        return knock_out_by_images(spot, vol, 120.0, 100.0, True)

    option, model = ivi.Barrier(100, 1, 120, "up-and-out"), ivi.Heston(0.04, 1, 0.04, 0, -0.5)
    estimate = ivi.greeks(KEY, model, option, MARKET, steps=4)
    delta, vega = jax.grad(exact, (0, 1))(100.0, 0.2)
    truth = [delta, jax.hessian(exact)(100.0, 0.2), vega]
    ours = [[g.delta, g.gamma, 0.4 * (g.model.v0 + g.model.theta)] for g in estimate]
    assert_agrees(ours, truth, cap=[3e-4, 1e-4, 0.1])


@pytest.mark.slow
def test_greeks_on_dates_match_wide_bumps():
    option = ivi.Barrier(100, 1, 88, "down-and-in", False, monitoring=[0.25, 0.5, 0.75, 1])
    options = {"paths": 2**17, "steps": 2}
    estimate = ivi.greeks(KEY, MODEL, option, MARKET, **options)
    assert_agrees(*wide_bumps(estimate, option, options), cap=[0.004, 0.002, 0.1])


@pytest.mark.validation
def test_a_continuous_barriers_gradient_matches_wide_bumps(precision):
    option = ivi.Barrier(100, 1, 120, "up-and-out")

    @jax.jit
    @jax.value_and_grad
    def value(point, key):
        model, market = MODEL.replace(sigma=point[0]), MARKET.replace(spot=point[1])
        return ivi.price(key, model, option, market, paths=2**15, steps=4).value

    def excess(key):
        point, shifts = np.array([0.86, 100]), [[0.05, 0], [0, 0.1], [-0.05, 0], [0, -0.1]]
        bumped = np.array([value(point + shift, key)[0] for shift in shifts])
        return value(point, key)[1] - (bumped[:2] - bumped[2:]) / np.array([0.1, 0.2])

    # The slack is the bump's own error, which falls as its square.
    assert_agrees(over_keys(excess), [0, 0], cap=[0.04, 1e-3], slack=2e-5)
