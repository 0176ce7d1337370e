"""Derivative rules that are written by hand, each against a plainer way to the same number."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.tree_util import Partial

import ivi_jax as ivi
from ivi_jax.montecarlo.random.noise import PseudoRandom, Stream
from ivi_jax.numerics.stable import exprel, exprel2
from ivi_jax.numerics.truncated import truncated_normal
from ivi_jax.schemes.even_leg import Chain, cross_evenly
from ivi_jax.schemes.inverse_gaussian import first_passage
from tests.oracles.laws import true_greeks
from tests.support import KEY, MARKET, SPX, assert_agrees, flat

STREAM = Stream(PseudoRandom(np.uint32([1, 2]), np.arange(64, dtype=np.uint32)))
CHAINS = [
    (7e-4, 0.93, 1.2e-4, 0.026),
    (1e-4, 0.2, 3e-3, 0.2),  # Fast reversion, far from the Feller condition.
    (1e-3, 1.0, 0.0, 0.0),  # Black's model.
    (1e-3, 1.1, 1e-9, -0.01),
]


def in_one_rule(chain):
    first = jnp.full(64, chain[0])
    return jnp.stack(
        cross_evenly(Chain(first, *chain[1:]), Partial(Stream.step_noise, STREAM), 6, False)
    )


def step_by_step(chain):
    def step(alpha, index):
        u, z = first_passage(alpha, chain[3], STREAM.step_noise(index))
        return chain[1] * u + chain[2], (u, z)

    u, z = jax.lax.scan(step, jnp.full(64, chain[0]), np.arange(6, dtype=np.uint32))[1]
    return jnp.stack([u[-1], u.sum(0), z.sum(0)])


@pytest.mark.parametrize("slopes", [jax.jacfwd, pytest.param(jax.hessian, marks=pytest.mark.slow)])
def test_an_even_leg_has_the_derivatives_of_its_steps(slopes):
    ours, plain = jax.jit(slopes(in_one_rule)), jax.jit(slopes(step_by_step))
    for chain in map(np.array, CHAINS):
        # The slope of the fitted Mills ratio is exact only to float32.
        wanted = np.asarray(plain(chain))
        scale = abs(wanted).max(1, keepdims=True) + 1e-6
        np.testing.assert_allclose(ours(chain) / scale, wanted / scale, atol=2e-5, equal_nan=False)


@pytest.mark.slow
def test_a_variance_that_starts_at_0_is_felt_on_the_shortest_steps(precision):
    model, call = ivi.Heston(0.0, 1.0, 0.02, 0.05, -0.7), ivi.European(100.0, 1 / 365)
    value, stderr = ivi.greeks(KEY, model, call, ivi.Market(100.0), paths=2**14, steps=256)
    with jax.enable_x64(True):
        exact = float(ivi.fourier_greeks(model, call, ivi.Market(100.0)).model.v0)
    assert_agrees((value.model.v0, stderr.model.v0), exact, cap=3)


@pytest.mark.parametrize("x", [-300.0, -2.0, -0.26, -1e-9, 0.0, 0.24, 5.0])
def test_exprel_and_two_derivatives(x):
    for function, order in ((exprel, 1), (exprel2, 2)):
        ours = [function(x), jax.grad(function)(x), jax.grad(jax.grad(function))(x)]
        with mpmath.workdps(40):
            wanted = mpmath.diffs(lambda y, n=order: mpmath.hyp1f1(1, n + 1, y) / n, x, 2)
            np.testing.assert_allclose(ours, list(map(float, wanted)), 1e-10)


@pytest.mark.parametrize("normal", [-5.0, 0.3, 5.0])
def test_a_truncated_draw_has_the_derivatives_of_its_quantile(normal):
    def exact(mean, variance, low, high):
        ends = [mpmath.ncdf(end, mean, mpmath.sqrt(variance)) for end in (low, high)]
        share = ends[0] + (ends[1] - ends[0]) * mpmath.ncdf(normal)
        return ends[1] - ends[0], mean + mpmath.sqrt(2 * variance) * mpmath.erfinv(2 * share - 1)

    def ours(x):
        return jnp.stack(truncated_normal(x[0], x[1], jnp.asarray(normal), x[2], x[3]))

    point = 0.1, 0.04, 0.0, 0.7
    slopes = jax.jit(lambda x: jnp.c_[jax.jacrev(ours)(x), jax.hessian(ours)(x)[:, 0, 0]])
    orders = [*np.eye(4, dtype=int).tolist(), [2, 0, 0, 0]]
    with mpmath.workdps(40):
        wanted = [
            [mpmath.diff(lambda *x, i=i: exact(*x)[i], point, n) for n in orders] for i in (0, 1)
        ]
    np.testing.assert_allclose(slopes(np.array(point)), np.array(wanted, float), 1e-4, 2e-4)


@pytest.mark.validation
def test_many_parameters_go_in_reverse_with_the_same_greeks_and_honest_errors():
    v0, *others = vars(SPX).values()
    levels = (x * np.linspace(0.9, 1.1, 10) for x in others)
    model, call = ivi.PiecewiseHeston(v0, *levels, np.arange(1, 10) / 10.5), ivi.European(100, 1)
    options = {"paths": 2**16, "steps": 4}
    reverse = ivi.greeks(KEY, model, call, MARKET, **options)
    forward = ivi.greeks(KEY, model, call.replace(strike=[100, 100]), MARKET, **options)
    value, stderr = (flat(jax.tree.map(lambda x: x[..., 0], part)) for part in forward)
    np.testing.assert_allclose(flat(reverse.value), value, 1e-8, 1e-10)
    np.testing.assert_allclose(flat(reverse.stderr), stderr, 0.15)
    assert not np.allclose(flat(reverse.stderr), stderr, 1e-6)
    exact = true_greeks(model, call, MARKET, steps=4).model
    assert_agrees([part.model for part in reverse], exact, cap=0.25)
