"""A user's code is compiled again when a value that it reads has changed, and only then."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ivi_jax as ivi
from ivi_jax.request import extensions
from ivi_jax.runtime.fingerprint import fingerprint
from tests.support import KEY, MARKET, MODEL, compilations

SCALE = 1.0
TINY = {"paths": 64, "steps": 1}


def test_a_sweep_sees_a_new_global_closure_attribute_or_element(monkeypatch):
    cell, holder, table = 1.0, types.SimpleNamespace(value=1.0), np.ones(2000)

    def value(market):
        return market.spot * SCALE * cell * holder.value * jnp.max(table)

    def swept():
        return ivi.sweep(value, MARKET, spot=[1.0, 2.0]).tolist()

    assert swept() == [1, 2]
    monkeypatch.setitem(globals(), "SCALE", 2.0)
    assert swept() == [2, 4]
    cell = 3.0
    assert swept() == [6, 12]
    holder.value = 5.0
    assert swept() == [30, 60]
    table[1000] = 7.0
    assert swept() == [210, 420]
    with compilations() as seen:
        assert swept() == [210, 420]
        assert ivi.sweep(lambda x: value(x), MARKET, spot=[3.0, 4.0]).tolist() == [630, 840]
    assert seen == []


@pytest.mark.parametrize("is_swept", [False, True])
def test_a_payoff_sees_a_new_value(is_swept):
    size = 1.0

    def value(model):
        payoff = ivi.Payoff(lambda path: size * jax.nn.relu(path.variance[-1]), [1.0])
        return ivi.price(KEY, model, payoff, **TINY).value

    def run():
        model = MODEL.variance
        return float(ivi.sweep(value, model, v0=[0.04])[0] if is_swept else value(model))

    first = run()
    with compilations() as seen:
        assert run() == first > 0
    assert seen == []
    size = 2.0
    assert run() == pytest.approx(2 * first)


def with_slope(slope):
    function = jax.custom_jvp(jnp.sign)
    function.defjvps(lambda step, _, x: slope(x) * step)
    return function


def with_reverse_slope(slope):
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (x, None), lambda _, step: (slope * step,))
    return function


@pytest.mark.parametrize(
    "make",
    [
        lambda k: lambda x: x * (1 + k * 1e-15),
        lambda k: lambda x: x * (0.0 if k == 1 else -0.0),
        lambda k: lambda x: {f"name{k}": x},
        lambda k: lambda x: x - 1 if k == 1 else 1 - x,
        lambda k: lambda x: jax.random.normal(jax.random.key(k)) * x,
        lambda k: lambda x, key=jax.random.key(k): jax.random.normal(key) * x,  # noqa: B008
        lambda k: jax.jit(lambda x: x * np.full(3, k)),
        lambda k: lambda x: jax.lax.fori_loop(0, 3, lambda _, y: y * k, x),
        lambda k: lambda x: jax.lax.reduce(x[None], 0.0, lambda a, b: a + k * b, (0,)),
        lambda k: with_slope(lambda x: k * x),
        lambda k: with_slope(with_slope(lambda x: k * x)),
        with_reverse_slope,
    ],
)
def test_fingerprints_differ_just_when_the_computations_do(make):
    first, again, other = (fingerprint(make(k), 1.0) for k in (1, 1, 2))
    assert first == again
    assert hash(first) == hash(again)
    assert first != other


def test_a_sweep_can_close_over_what_is_being_differentiated():
    holder = types.SimpleNamespace()

    def value(market):
        return market.spot * holder.size**2

    def total(size):
        holder.size = size
        return ivi.sweep(value, MARKET, spot=[1.0, 2.0]).sum()

    assert [jax.grad(total)(size) for size in (1.0, 2.0)] == [6, 12]


class Steady(ivi.Scheme):
    level = 1.0

    def init(self, model, dt):
        return dt

    def step(self, dt, variance, noise):
        return ivi.Step(variance, self.level * variance * dt, 0 * noise.normal)

    def limits(self, model, dt):
        return {"steps of at most two years": np.asarray(dt) <= 2}


def test_a_scheme_sees_a_new_attribute():
    scheme = Steady()

    def value():
        return ivi.price(KEY, MODEL, ivi.VarianceSwap(1.0), scheme=scheme, **TINY).value

    assert value() == pytest.approx(MODEL.v0)
    with compilations() as seen:
        value()
    assert seen == []
    scheme.level = 2.0
    assert value() == pytest.approx(2 * MODEL.v0)


class Flat(ivi.Kernel):
    height: float

    def integral(self, time):
        return SCALE * self.height * time


def test_a_kernel_sees_a_new_global_and_a_new_parameter_drops_nothing(monkeypatch):
    integral = jax.jit(lambda model: model.kernel.integral(1.0))  # As the engines' own `jit`s do.

    def value(height):
        model = ivi.VolterraHeston(0.04, 2.0, 0.04, 0.5, -0.7, Flat(height))
        extensions.drop_stale_programs([model])
        return float(integral(model))

    assert value(1.0) == 1
    with compilations() as seen:
        assert value(3.0) == 3
    assert seen == []
    monkeypatch.setitem(globals(), "SCALE", 2.0)
    assert value(3.0) == 6
