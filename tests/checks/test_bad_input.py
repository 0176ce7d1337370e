import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ivi_jax as ivi
from ivi_jax.montecarlo.settings import set_up
from tests.support import CALL, CASES, KEY, MARKET, MODEL, other_models, slow

ENGINES = {
    "price": lambda *inputs: ivi.price(KEY, *inputs, paths=64, steps=4).value,
    "fourier_price": ivi.fourier_price,
    "scheme_price": lambda *inputs: ivi.scheme_price(*inputs, steps=4),
}
each_engine = pytest.mark.parametrize("engine", ENGINES.values(), ids=ENGINES)
STEEP = CASES["case3"][0].replace(rho=0.9)


@each_engine
@pytest.mark.parametrize(
    ("position", "bad", "message"),
    [
        (0, MODEL.replace(v0=-0.01), r"v0 must be finite and >= 0, got -0.01"),
        (0, MODEL.replace(rho=-70), r"rho must be from -1 to 1 .*percent.*got -70"),
        (0, MODEL.replace(sigma=np.nan), "sigma .* got nan"),
        (0, MODEL.replace(kappa=np.inf), "kappa .* got inf"),
        (0, MODEL.replace(theta="0.04"), "theta must be a number"),
        (0, MODEL.replace(v0=[0.1, 0.2]), "v0 must be a single number.*vmap"),
        (0, MODEL.variance, "needs a spot"),
        (0, CALL, "model must be"),
        (1, ivi.European([1, -2], 1), r"strike\[1\] must be finite and >= 0, got -2"),
        (1, ivi.European(1, -1), "maturity"),
        (1, ivi.European(1, 1, "put"), "is_call"),
        (1, ivi.European(1, 1, -1), "is_call must be True or False"),
        (1, ivi.European([1, 2], [1, 2, 3]), "broadcast"),
        (1, ivi.European([], 1), "empty"),
        (1, [], "product"),
        (2, ivi.Market(0), "spot must be finite and > 0"),
        (2, ivi.Market(1, [0.1, 0.2]), "rate must be a number or a Curve"),
        (2, ivi.Market(1, ivi.Curve([2, 1], [0, 0])), "rate.times .* increasing"),
        (2, ivi.Market(1, 0, ivi.Curve([1, 2], [0])), "one zero rate for each time"),
    ],
)
def test_concrete_input_is_named(engine, position, bad, message):
    inputs = [MODEL, CALL, MARKET]
    inputs[position] = bad
    with pytest.raises(ivi.InputError, match=message):
        engine(*inputs)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": [1, 0.5]}, r"times must be .* increasing order, got \[1, 0.5\]"),
        ({"times": [-1, 1]}, "times"),
        ({"times": []}, "times"),
        ({"paths": 0}, "paths must be a whole number from 1"),
        ({"paths": 2.5}, "paths"),
        ({"steps": 0}, "steps"),
        ({"scheme": "milstein"}, "scheme must be one of 'ivi'"),
        ({"key": 0}, "key must be one JAX random key"),
        ({"model": ivi.SquareRoot(0.1, -1, 0, 1)}, "a must be"),
    ],
)
def test_simulate_names_the_cause(changes, message):
    with pytest.raises(ivi.InputError, match=message):
        ivi.simulate(**{"key": KEY, "model": MODEL, "times": [1], "paths": 4} | changes)


def test_a_grid_that_loses_mass_is_refused_with_the_steps_that_would_do():
    # 0.9 (1 - exp(-0.5 dt)) / 0.5 <= 1 holds up to dt = 1.62.
    with pytest.raises(ivi.InputError, match=r"martingale condition.*steps=7 or more"):
        ivi.price(KEY, STEEP, ivi.European(1, 10), steps=6)
    with pytest.raises(ivi.InputError, match="steps=6 or more"):
        ivi.simulate(KEY, STEEP, [1, 10], paths=1)
    assert ivi.scheme_price(STEEP, ivi.European(0, 10), steps=7) == pytest.approx(1)


def test_values_are_checked_under_plain_grad_and_when_closed_over():
    with pytest.raises(ivi.InputError, match="v0"):
        jax.grad(lambda model: ivi.fourier_price(model, CALL))(MODEL.replace(v0=-1.0))
    with pytest.raises(ivi.InputError, match="strike"):
        jax.jit(lambda model: ivi.fourier_price(model, ivi.European(-1, 1)))(MODEL)


@pytest.mark.parametrize("name", [x if x == "price" else slow(x) for x in ENGINES])
def test_traced_input_spoils_its_own_lane_only(name):
    def value(v0, strikes):
        return ENGINES[name](MODEL.replace(v0=v0), ivi.European(strikes, 1), MARKET)

    strikes = np.array([[100.0, 90.0]] * 3 + [[100.0, -1.0]])
    prices = jax.jit(jax.vmap(value))(np.array([0.023, -0.01, np.nan, 0.023]), strikes)
    np.testing.assert_array_equal(np.isnan(prices[:3]), [[False] * 2, [True] * 2, [True] * 2])
    np.testing.assert_allclose(prices[3], [prices[0, 0], np.nan], 1e-7)


def test_a_traced_grid_that_loses_mass_is_nan_and_so_is_its_gradient():
    def value(rho):
        return ENGINES["price"](STEEP.replace(rho=rho), ivi.European(1, 10))

    result = jax.jit(jax.vmap(jax.value_and_grad(value)))(jnp.array([-0.5, 0.9]))
    np.testing.assert_array_equal(np.isnan(result), [[False, True]] * 2)


@pytest.mark.parametrize(
    "product",
    [
        ivi.American(100.0, 1.0, False),
        ivi.Bermudan(100.0, [0.5, 1.0]),
        ivi.Barrier(100.0, 1.0, 130.0, "up-and-out"),
        ivi.DoubleBarrier(100.0, 1.0, 70.0, 130.0),
        ivi.Autocallable([0.5, 1.0], 100.0, 0.02, 70.0),
        ivi.ForwardStart(1.0, 0.5, 1.0),
        ivi.Asian(100.0, [0.5, 1.0]),
    ],
    ids=lambda product: type(product).__name__,
)
@pytest.mark.parametrize("name", ["bates", slow("piecewise"), slow("lsv")])
def test_the_checks_take_any_one_input_traced(name, product):
    """They look at whichever values they can see."""
    market = MARKET.replace(cash_dividends=ivi.Dividends(np.array([0.4]), np.array([1.0])))
    for each in (product, ivi.Portfolio([product], np.ones(1))):
        leaves, structure = jax.tree.flatten((other_models()[name], each, market))
        for index, leaf in enumerate(leaves):

            def paths(x, before=leaves[:index], after=leaves[index + 1 :], structure=structure):
                inputs = jax.tree.unflatten(structure, [*before, x, *after])
                return np.zeros(set_up(*inputs, paths=7)[1].paths)

            assert jax.eval_shape(paths, np.asarray(leaf, float)).shape == (7,)


def test_a_rate_in_percent_warns():
    with pytest.warns(ivi.IviWarning, match="rate 5 means 500% a year"):
        ivi.fourier_price(MODEL, CALL, ivi.Market(100, 5))


def test_a_grid_is_refused_even_if_a_parameter_that_does_not_bear_on_it_is_traced():
    def value(v0):
        model = ivi.Heston(v0, 0.1, 0.04, 3.0, 0.9)
        return ivi.price(KEY, model, ivi.European(100.0, 5.0), MARKET, steps=1)

    with pytest.raises(ivi.InputError, match="use steps=14 or more"):
        jax.eval_shape(value, 0.04)
