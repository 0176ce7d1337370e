"""Special functions as plain arithmetic, which XLA vectorises and fuses into one loop."""

import math

import jax
import jax.numpy as jnp

from ivi_jax.numerics.stable import horner

_SINE = [(-1) ** n / math.factorial(2 * n + 1) for n in range(11)]
_COSINE = [(-1) ** n / math.factorial(2 * n) for n in range(11)]
_SWITCH = 8.0  # Bessel's upward recurrence is stable above this, for orders up to twice it.


def sine_and_cosine(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """As accurate as x itself, and ten times faster than XLA's scalar calls."""
    turns = x * (0.5 / math.pi)
    half = (turns - jnp.round(turns)) * math.pi
    sine, cosine = half * horner(_SINE, half * half), horner(_COSINE, half * half)
    return 2 * sine * cosine, 1 - 2 * sine * sine


def spherical_bessel(x: jax.Array, count: int) -> list[jax.Array]:
    """j_n(x) for n below `count`, which is at most 16."""
    small = abs(x) < _SWITCH
    near, inverse = jnp.where(small, x, 0.0), 1 / jnp.where(small, _SWITCH, x)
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
