import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import special, stats

import ivi_jax as ivi
from ivi_jax.montecarlo.random.directions import from_engine, from_table
from ivi_jax.montecarlo.random.noise import (
    JUMP,
    SHOCK,
    STEP,
    PseudoRandom,
    key_for,
    noise_from_words,
    seed_of,
    threefry,
)
from ivi_jax.montecarlo.random.sobol import Sobol
from ivi_jax.schemes.inverse_gaussian import first_passage
from tests.support import KEY, assert_agrees, flat, mean_of


def test_threefry_is_jaxs():
    seed, counters = jnp.uint32([7, 2**32 - 1]), jax.random.bits(KEY, (2, 100), jnp.uint32)
    ours = np.concatenate(threefry(seed, *counters))
    np.testing.assert_array_equal(ours, threefry_2x32(seed, counters.ravel()))


def test_normal_is_the_quantile_of_its_word_out_to_six_deviations():
    low = np.r_[np.arange(100), np.geomspace(100, 2**31, 20_000)].astype(np.uint32)
    words = np.r_[low, ~low]
    noise = noise_from_words(jnp.asarray(words), jnp.asarray(words))
    np.testing.assert_allclose(noise.normal, special.ndtri((words + 0.5) / 2**32), atol=3e-6)
    assert noise.normal.max() > 6.3
    assert 0 < noise.uniform.min() < noise.uniform.max() < 1


@pytest.mark.parametrize(("mean", "shape"), [(1.0, 1.0), (0.02, 5.0), (3.0, 0.01), (1e8, 2.25)])
def test_inverse_gaussian_has_its_law(mean, shape, precision):
    draws = np.asarray(ivi.inverse_gaussian(KEY, mean, shape, 100_000), float)
    assert stats.kstest(draws, stats.invgauss(mean / shape, scale=shape).cdf).pvalue > 1e-3


@pytest.mark.parametrize(("mean", "shape"), [(1.0, 1.0), (0.02, 5.0), (3.0, 0.01)])
def test_inverse_gaussian_derivative_holds_the_quantile(mean, shape):
    def cdf(x, mean, shape):
        return stats.invgauss(mean / shape, scale=shape).cdf(x)

    draws = np.asarray(ivi.inverse_gaussian(KEY, mean, shape, 50))
    slopes = jax.jacfwd(lambda *p: ivi.inverse_gaussian(KEY, *p, 50), (0, 1))(mean, shape)
    density = stats.invgauss(mean / shape, scale=shape).pdf(draws)
    for slope, bump in zip(slopes, np.diag([mean, shape]) * 1e-5, strict=True):
        up, down = (cdf(draws, *(np.array([mean, shape]) + sign * bump)) for sign in (1, -1))
        np.testing.assert_allclose(slope, (down - up) / (2 * bump.sum() * density), 1e-4, 1e-7)


def test_second_derivative_of_a_moment_is_unbiased():
    # E[X^2] = mean^2 + mean^3 / shape.
    def square(mean):
        return ivi.inverse_gaussian(KEY, mean, 4.0, 200_000) ** 2

    assert_agrees(mean_of(jax.jacfwd(jax.jacfwd(square))(1.0)), 2 + 6 / 4, cap=0.05)


@pytest.mark.parametrize(("mean", "shape"), [(1e8, 2.25), (1e-9, 1.0)])
def test_extreme_draws_are_positive_with_finite_derivatives(mean, shape, precision):
    def draw(mean, shape):
        return ivi.inverse_gaussian(KEY, mean, shape, 100_000)

    assert (draw(mean, shape) > 0).all()
    assert np.isfinite(flat(jax.jacfwd(draw, (0, 1))(mean, shape))).all()


@pytest.mark.parametrize("uniform", [1e-9, 0.999])
def test_a_normal_of_exactly_zero_gives_the_mean(uniform, precision):
    def draw(alpha, sigma):
        return first_passage(alpha, sigma, ivi.Noise(jnp.zeros(()), jnp.asarray(uniform)))

    np.testing.assert_allclose(draw(0.3, 0.5), (0.3, 0.0), atol=1e-7)
    assert np.isfinite(flat(jax.jacrev(draw, (0, 1))(0.3, 0.5))).all()


def test_seeds_and_keys_are_jaxs_own():
    assert (seed_of(KEY) == jax.random.bits(KEY, (2,), jnp.uint32)).all()
    assert key_for(KEY, 7) == jax.random.fold_in(KEY, 7)


def test_sobol_directions_from_scipys_table_are_those_of_its_engine():
    np.testing.assert_array_equal(from_table(12), from_engine(12))


@pytest.mark.parametrize("sobol", [False, True])
def test_each_purpose_and_each_asset_has_random_numbers_of_its_own(sobol):
    numbers, seed = jnp.arange(2**7 if sobol else 2**12, dtype=jnp.uint32), np.uint32([1, 2])
    source = Sobol.of(seed, numbers, 2, per_step=8) if sobol else PseudoRandom(seed, numbers)
    draws = jax.jit(lambda n: jnp.array([source.noise(x, n) for x in (STEP, SHOCK, JUMP)]))
    normals, uniforms = np.concatenate([draws(n) for n in np.uint32([0, 1])]).swapaxes(0, 1)
    of_assets = np.vstack([source.normals(n, 8) for n in np.uint32([0, 1])])
    for scores in (np.vstack([normals, (uniforms - 0.5) * 12**0.5]), of_assets):
        np.testing.assert_allclose(np.cov(scores), np.eye(len(scores)), atol=4.5 * 2**0.5 / 64)
