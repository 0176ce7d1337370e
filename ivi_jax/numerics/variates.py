"""Poisson and gamma variates as increasing functions of their noise, with no loop, in float32.

So XLA vectorises them, and they gain from Sobol points. Each path may have a law of its own.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array
from ivi_jax.numerics.lognormal import normal_cdf
from ivi_jax.numerics.stable import horner
from ivi_jax.runtime.fusion import materialised

# Up to this mean a Poisson law is summed, to this count, and to a chance that rounding can reach.
_SMALL_MEAN, _LARGEST_COUNT, _NEARLY_SURE = 8.0, 26, 1 - 2.0**-20
_DEGREES = 12, 4  # Of the gamma quantile's polynomial: in the scaled normal, and in 1 / shape.


class Variate(NamedTuple):
    value: jax.Array
    excess: jax.Array  # Over the mean. It keeps its digits, however large that is.


def poisson(mean: Array, normal: jax.Array) -> Variate:
    """By summing the law, or for a large mean by Giles's expansion of its quantile (2016)."""
    level, chance = jnp.minimum(normal_cdf(normal), _NEARLY_SURE), jnp.exp(-mean)
    total, count = chance, jnp.zeros_like(chance)
    for n in range(1, _LARGEST_COUNT + 1):
        count, chance = count + (level > total), chance * (mean * (1 / n))
        total += chance
    per_root, square = jax.lax.rsqrt(jnp.maximum(mean, _SMALL_MEAN)), normal * normal
    terms = (2 + square) / 6, -normal * (2 + square) / 72, horner([-16, 7, 3], square) / 810
    part = mean - jnp.floor(mean)
    excess = jnp.floor(part + mean * per_root * normal + horner(terms, per_root)) - part
    excess = jnp.where(mean <= _SMALL_MEAN, count - mean, jnp.maximum(excess, -mean))
    return Variate(*materialised(jnp.round(mean + excess), excess))


def gamma(shape: Array, normal: jax.Array, uniform: jax.Array) -> Variate:
    """Of scale 1. It is one whose shape is larger by 1, times `uniform` ** (1 / shape)."""
    raised = shape + 1
    per_root = jax.lax.rsqrt(raised)
    in_normal = [horner(row, normal * per_root) for row in _gamma_quantile()]
    log_ratio = horner(in_normal, per_root * per_root) + jnp.log(uniform) / shape
    return Variate(*materialised(raised * jnp.exp(log_ratio), raised * jnp.expm1(log_ratio) + 1))


@functools.cache
def _gamma_quantile() -> list[list[float]]:
    """log(quantile / shape) for shapes from 1, as a polynomial: the form of Temme's expansion."""
    from scipy import special  # It is slow to load, and only the exact scheme needs it.

    normal, per_root = (x.ravel() for x in np.meshgrid(np.r_[-6.4:6.4:129j], np.r_[0.02:1:50j]))
    shape, tail = per_root**-2, special.ndtr(-abs(normal))
    below, above = special.gammaincinv(shape, tail), special.gammainccinv(shape, tail)
    logs = np.log(np.where(normal < 0, below, above) / shape)
    basis = np.polynomial.polynomial.polyvander2d(per_root**2, normal * per_root, _DEGREES[::-1])
    weights = (np.exp(-(normal**2) / 4 + logs / 2) + 1e-4) / per_root
    fitted = np.linalg.lstsq(weights[:, None] * basis[:, 1:], weights * logs)[0]
    return np.r_[0.0, fitted].reshape(-1, _DEGREES[0] + 1).tolist()
