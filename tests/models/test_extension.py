"""The protocols, as a new model or product would use them."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ivi_jax as ivi
from ivi_jax.checks.data import Field, field_names
from ivi_jax.cli.options import OPTIONS
from ivi_jax.models import MODELS
from ivi_jax.models.base import process_of
from ivi_jax.models.diffusion import Diffusion
from ivi_jax.models.heston import HestonFamily, HestonProcess
from ivi_jax.montecarlo.safeguards.derivatives import bears_on_greeks, payoff_refusals
from ivi_jax.numerics.smoothness.judge import JUMPING
from ivi_jax.products import PRODUCTS
from ivi_jax.products.asian import AsianContract
from ivi_jax.products.base import contract_of
from ivi_jax.request.checked import make_request
from tests.oracles.laws import true_price
from tests.support import CALL, MARKET, MODEL, assert_agrees, command_json, other_models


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
