"""Spherical Bessel functions as plain arithmetic, which XLA vectorises and fuses into one loop."""

import math

import jax
import jax.numpy as jnp

from ivi_jax.numerics.complex_plane import sine_and_cosine
from ivi_jax.numerics.stable import horner
from ivi_jax.runtime.fused_loops import shared

_SWITCH = 8.0  # Above this |x| the upward recurrence is stable, for orders up to twice it.


def spherical_bessel(x: jax.Array, count: int) -> list[jax.Array]:
    """j_n(x) for n below `count`, which is at most 16."""
    small = abs(x) < _SWITCH
    near, far = jnp.where(small, x, 0.0), jnp.where(small, _SWITCH, x)
    inverse = shared(1 / abs(far)) * jnp.where(far < 0, -1.0, 1.0)
    scaled = [_scaled_series(near, count), _scaled_series(near, count - 1)]
    for order in range(count - 1, 0, -1):
        scaled.append((2 * order + 1) * scaled[-1] - near * near * scaled[-2])
    sine, cosine = sine_and_cosine(x)
    below, current, power = cosine * inverse, sine * inverse, jnp.ones_like(x)
    values = []
    for order in range(count):
        values.append(jnp.where(small, scaled.pop() * power, current))
        below, current, power = current, (2 * order + 1) * inverse * current - below, power * near
    return values


def _scaled_series(x: jax.Array, order: int) -> jax.Array:
    """j_n(x) / x^n."""
    terms = [1 / math.prod(range(1, 2 * order + 2, 2))]
    for k in range(1, 16):
        terms.append(-terms[-1] * _SWITCH**2 / (2 * k * (2 * order + 2 * k + 1)))
    return horner(terms, (x / _SWITCH) ** 2)
