"""European prices and their derivatives, against the scheme's exact law."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ivi_jax as ivi
from experiments.paper.plain_autodiff import PlainAutodiff
from tests.oracles.laws import true_greeks, true_price
from tests.support import (
    CALL,
    KEY,
    MARKET,
    MODEL,
    assert_agrees,
    compilations,
    each_case,
    flat,
    over_keys,
    slow,
)


def value_and_slopes(function, *inputs):
    return jax.value_and_grad(function, tuple(range(len(inputs))))(*inputs)


@functools.partial(jax.jit, static_argnames=("steps", "scheme"))
def simulated(key, model, market, maturity, steps, scheme="ivi"):
    def value(model, market, maturity):
        option = ivi.European(1.0, maturity)
        return ivi.price(key, model, option, market, paths=2**14, steps=steps, scheme=scheme).value

    return value_and_slopes(value, model, market, maturity)


@functools.partial(jax.jit, static_argnames="steps")
def exact(model, market, maturity, steps):
    def value(model, market, maturity):
        return ivi.scheme_price(model, ivi.European(1.0, maturity), market, steps=steps)

    return value_and_slopes(value, model, market, maturity)


def true_slopes(model, market, maturity, steps):
    """The same in NumPy, away from the edges."""
    own = true_greeks(model, ivi.European(1.0, maturity), market, steps)
    in_dividend = -maturity * market.spot * own.delta
    return flat([own.price, own.model, own.delta, own.rho, in_dividend, -own.theta])


@each_case
def test_the_schemes_own_price_and_gradient(model, maturity):
    inputs = (model, ivi.Market(1.0, 0.01, 0.005), maturity, 5)
    np.testing.assert_allclose(flat(exact(*inputs)), true_slopes(*inputs), 1e-6, 1e-9)


@each_case
@pytest.mark.parametrize("steps", [slow(1), 5, slow(50)])
def test_price_and_gradient_match_the_exact_law(model, maturity, steps):
    inputs = (model, ivi.Market(1.0, 0.01, 0.005), maturity, steps)
    truth = true_slopes(*inputs)
    estimate = over_keys(lambda key: simulated(key, *inputs))
    assert_agrees(estimate, truth, cap=0.02 * abs(truth) + 5e-4)


def test_plain_autodiff_has_the_right_price_but_fails_that_check():
    inputs, scheme = (MODEL, ivi.Market(1.0, 0.01, 0.005), 1.0, 5), PlainAutodiff()
    value, stderr = over_keys(lambda key: simulated(key, *inputs, scheme))
    truth = true_slopes(*inputs)
    assert_agrees((value[0], stderr[0]), truth[0], cap=2e-4)
    in_sigma = 4
    assert abs(value[in_sigma] - truth[in_sigma]) > 50 * stderr[in_sigma]


@pytest.mark.parametrize(
    ("edge", "lost"),
    [
        ({"v0": 0.0}, None),
        ({"sigma": 0.0}, None),
        ({"sigma": 1e-9}, None),
        ({"theta": 0.0}, "theta"),
        ({"kappa": 0.0}, "kappa"),
        ({"rho": -1.0}, "rho"),
        ({"rho": 1.0, "sigma": 0.3}, "rho"),
    ],
    ids=str,
)
def test_gradients_on_the_edges_are_right_or_nan(edge, lost, precision):
    inputs = (MODEL.replace(**edge), ivi.Market(1.0, 0.01, 0.005), 1.0, 5)
    value, stderr = over_keys(lambda key: simulated(key, *inputs))
    names = "price", *vars(MODEL), "spot", "rate", "dividend", "maturity"
    known = np.array([name != lost for name in names])
    np.testing.assert_array_equal(np.isfinite(value), known)
    with jax.enable_x64(True):
        truth = flat(exact(*inputs))
    assert_agrees((value[known], stderr[known]), truth[known], cap=0.01, slack=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_a_lost_derivative_says_why_and_spoils_no_other(mode):
    def value(model):
        return ivi.price(KEY, model, CALL, MARKET, paths=100, steps=2).value

    with pytest.warns(ivi.IviWarning, match="derivative in theta is NaN.*absorbed"):
        slopes = mode(value)(MODEL.replace(theta=0.0))
    assert [np.isnan(slope) for slope in vars(slopes).values()] == [
        False,
        False,
        True,
        False,
        False,
    ]


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_are_unbiased(outer):
    def curvature(price):
        def value(point):
            return price(
                MODEL.replace(sigma=point[0]), CALL, MARKET.replace(spot=point[1]), steps=3
            )

        return outer(jax.grad(value))(jnp.array([0.86, 100.0]))

    @jax.jit
    def simulated(key):
        return curvature(lambda *a, **k: ivi.price(key, *a, paths=2**14, **k).value)

    def slope(sigma, spot):
        own = true_greeks(MODEL.replace(sigma=sigma), CALL, MARKET.replace(spot=spot), 3)
        return np.array([own.model.sigma, own.delta])

    truth = [
        (slope(0.86 + ds, 100 + dx) - slope(0.86 - ds, 100 - dx)) / (2 * (ds + dx))
        for ds, dx in ((1e-4, 0), (0, 1e-2))
    ]
    assert_agrees(over_keys(simulated), truth, cap=np.array([0.03, 1e-3, 1e-3, 1e-4]))


def test_the_standard_error_is_the_samples_whatever_the_blocks():
    count = 150_001
    spots = ivi.simulate(KEY, MODEL, [1.0], MARKET, paths=count, steps=2).spot[:, 0]
    payoffs = np.exp(-0.03) * np.maximum(spots - 100, 0)
    estimate = ivi.price(KEY, MODEL, CALL, MARKET, paths=count, steps=2, conditioning=False)
    np.testing.assert_allclose(estimate, (payoffs.mean(), payoffs.std(ddof=1) / count**0.5), 1e-7)


def test_fields_broadcast_and_each_maturity_has_its_own_grid():
    options = ivi.European([90, 100, 110], [[0], [0.5], [2]], np.array([False, True, True]))
    estimate = ivi.price(KEY, MODEL, options, MARKET, paths=100_000, steps=4)
    assert_agrees(estimate, true_price(MODEL, options, MARKET, steps=4), cap=0.04)
    alone = ivi.price(KEY, MODEL, ivi.European(110, 2), MARKET, paths=100_000, steps=4)
    np.testing.assert_allclose(estimate.value[2, 2], alone.value, 1e-7)


def test_repeated_maturities_in_a_flat_list_keep_their_order():
    maturities, strikes = np.tile([2.0, 0.5], 5), np.linspace(80, 120, 10)
    options = ivi.European(strikes, maturities)
    estimate = ivi.price(KEY, MODEL, options, MARKET, paths=50_000, steps=4)
    assert_agrees(estimate, true_price(MODEL, options, MARKET, steps=4), cap=0.1)


def test_a_call_on_a_heavy_tailed_spot_keeps_an_honest_error_bar():
    model, call = ivi.Heston(0.04, 0.5, 0.04, 1.0, 0.9), ivi.European(1.0, 10.0)
    estimate = ivi.price(KEY, model, call, steps=8)
    assert_agrees(estimate, true_price(model, call, steps=8), cap=1e-3)


@pytest.mark.validation
def test_memory_does_not_grow_with_the_paths():
    def scratch(paths, transform):
        def value(model):
            return ivi.price(KEY, model, CALL, MARKET, paths=paths).value

        compiled = jax.jit(transform(value)).lower(MODEL).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    for transform in (lambda function: function, jax.grad):
        assert scratch(2**26, transform) < 1.05 * scratch(2**18, transform)


def test_new_values_and_new_number_types_do_not_recompile():
    options = {"paths": 10, "steps": 2, "scheme": PlainAutodiff()}
    ivi.price(KEY, MODEL, CALL, MARKET, **options)
    model = ivi.Heston(np.float32(0.1), 1, jnp.asarray(0.2), 1, 0)
    key = jax.random.key(1)
    with compilations() as seen:
        ivi.price(key, model, ivi.European(3, 2, False), ivi.Market(), **options)
    assert seen == []
