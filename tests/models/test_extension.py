"""The protocols, as a new model or product would use them."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ivi_jax as ivi
from ivi_jax.checks.data import Field, field_names
from ivi_jax.cli.options import OPTIONS
from ivi_jax.market import market_as_arrays
from ivi_jax.models import MODELS
from ivi_jax.models.base import process_of
from ivi_jax.models.diffusion import Diffusion
from ivi_jax.models.heston import HestonFamily, HestonProcess
from ivi_jax.montecarlo.random.noise import JUMP, SHOCK, STEP, PseudoRandom
from ivi_jax.montecarlo.random.sobol import Sobol
from ivi_jax.montecarlo.safeguards.derivatives import bears_on_greeks, payoff_refusals
from ivi_jax.numerics.smoothness.judge import JUMPING
from ivi_jax.products import PRODUCTS
from ivi_jax.products.asian import AsianContract
from ivi_jax.products.base import contract_of
from ivi_jax.products.european import EuropeanContract
from ivi_jax.request.checked import make_request
from tests.oracles.laws import true_price
from tests.support import CALL, KEY, MARKET, MODEL, assert_agrees, command_json, other_models


class Displaced(HestonFamily):
    """S + shift follows Heston: a leverage function with a known price."""

    shift: Field


class Displacement(Diffusion):
    is_local = True

    def __init__(self, shift):
        self.shift = shift

    def step(self, constants, memory, log_spot, driver):
        return driver.levered(1 + self.shift * jnp.exp(-log_spot)), memory


@process_of.register(Displaced)
class DisplacedProcess(HestonProcess):
    fitting = None

    def diffusion(self):
        return Displacement(self.model.shift)


class Pair(HestonFamily):
    """Two independent assets. The second is piecewise, and pays a cash dividend."""

    second: ivi.PiecewiseHeston


SECOND_MARKET = ivi.Market(50.0, 0.03, cash_dividends=ivi.Dividends([0.7], [0.0]))


@process_of.register(Pair)
class PairProcess(HestonProcess):
    def factors(self, market):
        first = ivi.Heston(*list(vars(self.model).values())[:5])
        return [(first, market), (self.model.second, market_as_arrays(SECOND_MARKET))]


class OnTheSecond(ivi.European):
    pass


@contract_of.register(OnTheSecond)
class OnTheSecondContract(EuropeanContract):
    def traits(self):
        return super().traits()._replace(factor=1)


PIECES = ivi.PiecewiseHeston(0.09, 1.0, [0.09, 0.02], 0.4, -0.3, times=[0.4])
PAIR = Pair(*vars(MODEL).values(), PIECES)


def test_each_factor_keeps_its_own_law():
    """The legs end at 0.4, 0.7 and 1, so the truth takes those dates from a second product."""
    products = [CALL, OnTheSecond(50.0, 1.0)]
    found = ivi.price(KEY, PAIR, products, MARKET, steps=2)
    plain = SECOND_MARKET.replace(cash_dividends=None)
    for estimate, model, market in zip(found, (MODEL, PIECES), (MARKET, plain), strict=True):
        call, dates = ivi.European(market.spot, 1.0), ivi.ForwardStart(1.0, 0.4, 0.7)
        truth, _ = ivi.scheme_price(model, [call, dates], market, steps=2)
        assert_agrees(estimate, truth, cap=0.02)


@pytest.mark.parametrize("sobol", [False, True])
def test_each_factor_and_purpose_has_random_numbers_of_its_own(sobol):
    uses = list(itertools.product((STEP, SHOCK, JUMP), (0, 1)))
    numbers, seed = jnp.arange(2**7 if sobol else 2**12, dtype=jnp.uint32), np.uint32([1, 2])
    source = Sobol.of(seed, numbers, steps=2, factors=2) if sobol else PseudoRandom(seed, numbers)
    draws = jax.jit(lambda n: jnp.array([source.noise(x, n, factor) for x, factor in uses]))
    normals, uniforms = np.concatenate([draws(np.uint32(n)) for n in (0, 1)]).swapaxes(0, 1)
    scores = np.vstack([normals, (uniforms - 0.5) * 12**0.5])
    np.testing.assert_allclose(np.cov(scores), np.eye(len(scores)), atol=4.5 * 2**0.5 / 64)


def test_a_model_with_a_leverage_function_is_one_class_and_one_line(monkeypatch):
    monkeypatch.setitem(MODELS, "displaced", Displaced)
    mild = ivi.Heston(0.04, 1.5, 0.04, 0.3, -0.6)
    flags = [word for name, value in vars(mild).items() for word in (f"--{name}", value)]
    flags += ["--model", "displaced", "--shift", -50, "--spot", 100, "--strike", 105]
    (row,) = command_json("price", *flags, "--maturity", 1, "--no-bias")["results"]
    truth = true_price(mild, ivi.European(55.0, 1.0), ivi.Market(50.0))
    assert_agrees((row["price"], row["stderr"]), truth, cap=0.01, slack=0.005)
    with pytest.raises(ivi.InputError, match="no transform"):
        ivi.fourier_price(Displaced(*vars(mild).values(), -50.0), CALL)


class DigitalStrip(ivi.Asian):
    """As far as refusals go: a payoff that jumps on each fixing."""


@contract_of.register(DigitalStrip)
class DigitalStripContract(AsianContract):
    def flaws(self):
        return [JUMPING]


@pytest.mark.parametrize(
    ("model", "fixings", "is_refused"),
    [("local", [0.5, 1.0], True), ("local", [1.0], False), ("bates", [0.5, 1.0], False)],
)
def test_a_jump_on_a_date_that_nothing_smooths_is_refused(model, fixings, is_refused):
    request = make_request(other_models()[model], DigitalStrip(100.0, fixings), MARKET)
    (refusal,) = payoff_refusals(request, 0, conditioning=True)
    assert (refusal.order, bool(refusal.when)) == (1, is_refused)


@pytest.mark.parametrize("name", PRODUCTS)
def test_the_commands_know_every_product_and_its_fields(name):
    options = {each.key: each for each in OPTIONS if each.section == "product"}
    assert name in re.findall(r"[a-z-]+", options["type"].help)
    assert set(field_names(PRODUCTS[name])) <= {*options, "is_call"}


def test_a_copy_of_a_request_is_refused_the_same_derivatives():
    request = make_request(MODEL, CALL, MARKET)
    (refusal,) = payoff_refusals(request, 0, conditioning=False)
    assert [refusal] == payoff_refusals(jax.tree.map(np.copy, request), 0, conditioning=False)
    assert bears_on_greeks(refusal)


def test_users_see_data_and_no_hooks():
    for data in (MODEL, ivi.Bates(*range(8)), CALL, ivi.Barrier(1, 1, 1, "up-and-in")):
        names = {name for name in dir(data) if not name.startswith("__")}
        assert names - set(vars(data)) <= {
            "replace",
            "has_spot",
            "variance",
            "one_touch",
            "no_touch",
        }
