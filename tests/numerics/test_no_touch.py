"""Continuous barriers: the chance of no touch inside a step, and optional stopping."""

import jax
import numpy as np
import pytest
from scipy import special

import ivi_jax as ivi
from ivi_jax.numerics.wedge import no_touch
from tests.support import KEY, MODEL, SPX, assert_agrees, flat, slow

NO_RATES = ivi.Market(100.0)
STOPPED = [
    ivi.Barrier(99.0, 1.0, 99.0, "down-and-out"),
    ivi.Barrier(101.0, 1.0, 101.0, "up-and-out", False),
]
"""Each pays the spot's distance from its barrier, a martingale stopped at 0: it is worth 1."""


def by_bessel_series(x, xi, cosine):
    angle = np.arccos(cosine)
    along = (x + xi * cosine) / np.sin(angle)
    bearing, z = np.arctan2(xi, along), np.hypot(xi, along) / (2 * np.sin(angle))
    n = np.arange(1, 80)[:, None]
    terms = n * np.sin(n * np.pi * bearing / angle) * special.ive(n * np.pi / angle, z)
    scale = 2 * np.pi**2 * np.exp(z * (1 - np.cos(bearing))) / (angle**2 * z * np.sin(bearing))
    return scale * terms.sum(0)


@pytest.mark.parametrize("cosine", [-0.887, -0.617, 0.0, 0.3, 0.7, 0.95])
def test_the_table_matches_the_wedges_bessel_series(cosine, precision):
    x, xi = np.exp(np.random.default_rng(0).uniform([[-6], [-6]], [[1.5], [1.5]], (2, 500)))
    ours = jax.jit(no_touch)(x, 1 / xi, np.array([cosine]))
    np.testing.assert_allclose(ours, by_bessel_series(x, xi, cosine), atol=1e-4, rtol=0)


def test_a_distant_line_leaves_the_brownian_bridge():
    x = np.geomspace(1e-4, 60, 50)
    ours = no_touch(jax.numpy.array(x), 0 * x, jax.numpy.array([0.7]))
    np.testing.assert_allclose(ours, -np.expm1(-x), 1e-6)


@pytest.mark.filterwarnings("ignore:with this positive rho")
@pytest.mark.parametrize("steps", [1, slow(4), slow(32)])
def test_optional_stopping(steps):
    for model in (MODEL, MODEL.replace(rho=0.7), MODEL.replace(rho=-1.0), SPX):
        estimates = ivi.price(KEY, model, STOPPED, NO_RATES, steps=steps)
        assert_agrees(np.transpose(estimates), [1, 1], cap=0.014)


@pytest.mark.validation
@pytest.mark.parametrize(
    "kernel", [ivi.FractionalKernel(0.1), ivi.ExponentialKernel([1.0, 2.0], [0.5, 20.0])]
)
def test_optional_stopping_with_memory_and_on_a_graded_grid(kernel):
    model = ivi.VolterraHeston(0.02, 0.3, 0.06, 0.4, -0.7, kernel)
    estimates = ivi.price(KEY, model, STOPPED, NO_RATES, steps=4, grid="graded")
    assert_agrees(np.transpose(estimates), [1, 1], cap=0.008)


@pytest.mark.slow
def test_the_greeks_of_a_stopped_martingale_are_its_delta_alone():
    value, stderr = ivi.greeks(KEY, MODEL, STOPPED[0], NO_RATES, steps=4)
    free_of_rates = [flat(part._replace(rho=None)) for part in (value, stderr)]
    caps = [0.006, 0.008, 0.015, 0.04, 0.006, 0.12, 0.003, 0.1, 0.008, 0.015]
    assert_agrees(free_of_rates, [1, 1, *[0] * 8], cap=caps)
